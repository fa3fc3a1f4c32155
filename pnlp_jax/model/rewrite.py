"""Rewrite a traced function, with the same values, so that its derivatives compile and run fast.

- What is computed twice is computed once. Often f and g both simulate the same dynamics.
- An array that is read entry by entry is split once, so its gradient is one concatenation.
- Empty parts of concatenations are dropped: see `joined`.
- Sines, and values at the end of long chains, are marked as costly. Otherwise XLA computes them
  again for every use, and the code for a Python loop grows with the square of its length.
"""

import collections
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from ..backend.fusion import costly, costly_cos, costly_sin, opaque_one
from ..backend.trees import joined
from .fingerprint import fingerprint

_LONGEST_CHAIN = 24  # cheap operations that may be repeated for each use of their result
_CHEAP = {"add", "add_any", "sub", "mul", "neg", "integer_pow", "square", "max", "min", "select_n"}
_CHEAP |= {"abs", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice"}
_CHEAP |= {"concatenate", "stack", "pad", "transpose"}
_WAVES = {"sin": costly_sin, "cos": costly_cos}
_LOOPS = {"scan", "jit"}


def rewritten(closed: ClosedJaxpr) -> ClosedJaxpr:
    def run(*arguments: Array) -> list[Array]:
        return _Rewriter(closed.jaxpr, [*closed.consts, *arguments]).run()

    with jax.core.eval_context():
        return jax.make_jaxpr(run)(*closed.in_avals)


def _without_repeats(jaxpr: Jaxpr) -> tuple[list[tuple[JaxprEqn, list, list]], list]:
    """Each distinct equation with its inputs and outputs, and the results. Values are numbered."""
    numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    count, steps = len(numbers), []
    known: dict[Hashable, list[int]] = {}

    def number(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        inputs = list(map(number, equation.invars))
        key = equation.primitive, fingerprint(inputs), fingerprint(sorted(equation.params.items()))
        if key not in known or equation.effects:
            known[key] = list(range(count, count := count + len(equation.outvars)))
            steps.append((equation, inputs, known[key]))
        numbers.update(zip(equation.outvars, known[key], strict=True))
    return steps, list(map(number, jaxpr.outvars))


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
        self._values: dict[int, Any] = dict(enumerate(inputs))
        self._steps, self._results = _without_repeats(jaxpr)
        self._entries: dict[int, list[Array]] = {}
        self._reads = collections.Counter(
            k for e, inputs, _ in self._steps if _entry_read(e) is not None for k in _named(inputs)
        )

    def run(self) -> list[Array]:
        uses = collections.Counter(k for _, inputs, _ in self._steps for k in _named(inputs))
        chain: dict[Any, int] = collections.defaultdict(int)
        for equation, inputs, outputs in self._steps:
            self._values.update(zip(outputs, self._apply(equation, inputs), strict=True))
            if equation.primitive.name in _CHEAP:
                (k,) = outputs
                chain[k] = 1 + sum(chain[i] for i in _named(inputs))
                if chain[k] > _LONGEST_CHAIN and uses[k] > 1 and _is_real(self._values[k]):
                    self._values[k], chain[k] = costly(self._values[k], self._one), 0
        return list(map(self._read, self._results))

    @functools.cached_property
    def _one(self) -> Array:
        return opaque_one([value for value in self._inputs if _is_real(value)])

    def _read(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else self._values[atom]

    def _apply(self, equation: JaxprEqn, inputs: list) -> list[Array]:
        name, values = equation.primitive.name, list(map(self._read, inputs))
        if name in _WAVES and _is_real(values[0]):
            return [_WAVES[name](values[0], self._one)]
        if name == "concatenate":
            return [joined(values, equation.params["dimension"])]
        entry = _entry_read(equation)
        if (
            entry is not None
            and _named(inputs)
            and 2 * self._reads[inputs[0]] >= len(values[0]) > 1
        ):
            if inputs[0] not in self._entries:
                self._entries[inputs[0]] = jnp.split(values[0], len(values[0]))
            return [self._entries[inputs[0]][entry]]
        if name in _LOOPS:
            body = rewritten(equation.params["jaxpr"])
            equation = equation.replace(params=equation.params | {"jaxpr": body})
        given = {
            v: x for v, x in zip(equation.invars, values, strict=True) if type(v) is not Literal
        }
        alone = self._jaxpr.replace(
            constvars=[], invars=list(given), eqns=[equation], outvars=equation.outvars
        )
        return jax.core.eval_jaxpr(alone, (), *given.values())


def _named(inputs: list) -> list[int]:
    return [k for k in inputs if not isinstance(k, Literal)]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)
