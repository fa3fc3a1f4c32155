"""Powers, in forms that have their derivatives at zero.

JAX gives ``u ** 1.0`` the second derivative ``0 * u ** -1``. And ``abs(z) ** 2`` and
``norm(u) ** 2`` are smooth, but the chain rule leads through a root that is not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from ..backend import jaxprs

_WHOLE = range(7)  # exponents below the order of any derivative that is likely to be taken
_FURTHEST = 6  # operations between a root and its square. They are repeated on the square
_MOVES = {"broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "reshape", "rev"}
_MOVES |= {"slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"}


class _Multiple(NamedTuple):
    """An array that is a factor times a root. Neither part is computed until it is needed."""

    square: Callable[[], Array]  # of the root, and shared by all its multiples
    factor: Callable[[], Any] = lambda: 1
    distance: int = 0


class Powers:
    """Runs the equations of one program, and keeps track of its roots."""

    def __init__(self) -> None:
        self._multiples: dict[int, tuple[Array, _Multiple]] = {}  # an array keeps its id alive

    def apply(self, within: Jaxpr, equation: JaxprEqn, values: list) -> list:
        if (smooth := self._restated(equation, values)) is not None:
            kind = jaxprs.shape_of(equation.outvars[0])
            return [jnp.broadcast_to(smooth, kind.shape).astype(kind.dtype)]
        results = jaxprs.apply(within, equation, values)
        for place, result in enumerate(results):
            multiple = self._as_multiple(within, equation, values, place)
            if multiple is not None and multiple.distance <= _FURTHEST:
                self._multiples[id(result)] = result, multiple
        return results

    def _of(self, value: Any) -> _Multiple | None:
        return self._multiples.get(id(value), (None, None))[1]

    def _squared(self, value: Any) -> Array:
        multiple = self._of(value)
        square = value * value if multiple is None else multiple.factor() ** 2 * multiple.square()
        return jnp.broadcast_to(square, jnp.shape(value))

    def _restated(self, equation: JaxprEqn, values: list) -> Array | None:
        name = equation.primitive.name
        exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
        if name == "pow" and not isinstance(values[1], jax.core.Tracer) and not np.ndim(values[1]):
            exponent = next((k for k in _WHOLE if values[1] == k), None)
        if exponent is not None and exponent > 0 and exponent % 2 == 0 and self._of(values[0]):
            return self._squared(values[0]) ** (exponent // 2)
        if exponent is not None and name == "pow":
            return jax.lax.integer_pow(values[0], exponent)
        if name not in ("mul", "dot_general"):
            return None
        left, right = map(self._of, values)
        is_inner = name == "dot_general" and not equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        is_entrywise = name == "mul" or (is_inner and jnp.ndim(values[0]) == 1)
        if not (left and right and left.square is right.square and is_entrywise):
            return None
        terms = left.factor() * right.factor() * left.square()
        return jnp.sum(jnp.broadcast_to(terms, jnp.shape(values[0]))) if is_inner else terms

    def _as_multiple(
        self, within: Jaxpr, equation: JaxprEqn, values: list, place: int
    ) -> _Multiple | None:
        """The result at that place, if it is one."""
        name = equation.primitive.name
        if name == "abs" and jnp.iscomplexobj(z := values[0]):
            return _Multiple(lambda: z.real**2 + z.imag**2)
        if name == "sqrt" and jaxprs.is_floating(equation.outvars[0]):
            return _Multiple(lambda: jnp.where(values[0] < 0, jnp.nan, values[0]))
        multiples = list(map(self._of, values))
        if not any(multiples) or not jaxprs.is_floating(equation.outvars[place]):
            return None
        distance = 1 + max(each.distance for each in multiples if each)
        if name == "mul" and all(multiples):
            return _Multiple(
                lambda: self._squared(values[0]) * self._squared(values[1]), distance=distance
            )
        if name in ("mul", "div", "neg", "convert_element_type"):
            side = 0 if multiples[0] else 1
            if (own := multiples[side]) is None or (name == "div" and any(multiples[1:])):
                return None
            return _Multiple(
                own.square, functools.partial(_scaled, name, own, values[1 - side :]), distance
            )
        if name in _MOVES and equation.params.get("mode") != jax.lax.GatherScatterMode.FILL_OR_DROP:

            def moved() -> Array:
                pairs = zip(values, map(jaxprs.is_floating, equation.invars), strict=True)
                squares = [self._squared(value) if is_real else value for value, is_real in pairs]
                return jaxprs.apply(within, equation, squares)[place]

            return _Multiple(moved, distance=distance)
        return None


def _scaled(name: str, multiple: _Multiple, others: list) -> Any:
    if name in ("mul", "div"):
        return multiple.factor() * others[0] if name == "mul" else multiple.factor() / others[0]
    return -multiple.factor() if name == "neg" else multiple.factor()
