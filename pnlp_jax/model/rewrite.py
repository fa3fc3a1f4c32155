"""Rewrite a traced function, with the same values, so that its derivatives compile and run fast.

- An array that is read entry by entry is split once, so its gradient is one concatenation.
- Empty parts of concatenations are dropped: see `joined`.
- Sines, and values at the end of long chains, are marked as costly. Otherwise XLA computes them
  again for every use, and the code for a Python loop grows with the square of its length.
"""

import collections
import functools
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from ..backend import jaxprs
from ..backend.fusion import costly, costly_cos, costly_sin, opaque_one
from ..backend.trees import is_floating, joined

_LONGEST_CHAIN = 24  # cheap operations that may be repeated for each use of their result
_CHEAP = {"add", "add_any", "sub", "mul", "neg", "integer_pow", "square", "max", "min", "select_n"}
_CHEAP |= {"abs", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice"}
_CHEAP |= {"concatenate", "stack", "pad", "transpose"}
_TRIGONOMETRIC = {"sin": costly_sin, "cos": costly_cos}


def rewritten(closed: Any) -> Any:
    jaxpr, consts = jaxprs.opened(closed)
    shapes = [var.aval for var in jaxpr.invars]
    return jaxprs.trace(lambda *given: _Rewriter(jaxpr, [*consts, *given]).run(), *shapes)


def _entry_read(equation: JaxprEqn) -> int | None:
    """k, if the equation is ``array[k:k + 1]``."""
    if equation.primitive.name != "slice":
        return None
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    taken = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    return equation.params["start_indices"][0] if shape and taken == (1, *shape[1:]) else None


class _Rewriter:
    def __init__(self, jaxpr: Jaxpr, inputs: list[Array]):
        self._jaxpr, self._inputs = jaxpr, inputs
        self._values: dict[Var, Any] = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True)
        )
        self._entries: dict[Var, list[Array]] = {}
        self._reads = collections.Counter(
            var for e in jaxpr.eqns if _entry_read(e) is not None for var in _variables(e)
        )

    def run(self) -> list[Array]:
        uses = collections.Counter(var for e in self._jaxpr.eqns for var in _variables(e))
        chain: dict[Var, int] = collections.defaultdict(int)
        for equation in self._jaxpr.eqns:
            self._values.update(zip(equation.outvars, self._apply(equation), strict=True))
            if equation.primitive.name in _CHEAP:
                (var,) = equation.outvars
                chain[var] = 1 + sum(chain[given] for given in _variables(equation))
                if chain[var] > _LONGEST_CHAIN and uses[var] > 1 and is_floating(self._values[var]):
                    self._values[var], chain[var] = costly(self._values[var], self._one), 0
        return list(map(self._read, self._jaxpr.outvars))

    @functools.cached_property
    def _one(self) -> Array:
        return opaque_one([value for value in self._inputs if is_floating(value)])

    def _read(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else self._values[atom]

    def _apply(self, equation: JaxprEqn) -> list[Array]:
        name, values = equation.primitive.name, list(map(self._read, equation.invars))
        if name in _TRIGONOMETRIC and is_floating(values[0]):
            return [_TRIGONOMETRIC[name](values[0], self._one)]
        if name == "concatenate":
            return [joined(values, equation.params["dimension"])]
        entry = _entry_read(equation)
        for var in _variables(equation) if entry is not None else ():
            if 2 * self._reads[var] >= len(values[0]) > 1:
                if var not in self._entries:
                    self._entries[var] = jnp.split(values[0], len(values[0]))
                return [self._entries[var][entry]]  # type: ignore[index]
        if name == "scan":
            body = rewritten(equation.params["jaxpr"])
            equation = equation.replace(params=equation.params | {"jaxpr": body})
        return jaxprs.apply(self._jaxpr, equation, values)


def _variables(equation: JaxprEqn) -> list[Var]:
    return [atom for atom in equation.invars if not isinstance(atom, Literal)]
