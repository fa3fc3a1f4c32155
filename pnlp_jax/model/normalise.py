"""Separate what a traced function computes from the numbers that it computes with.

Functions that differ only in their numbers then have one jaxpr, and share compiled code.

- Inner calls of `jit` are written out, and the arrays that they close over become arguments.
- So do the Python numbers in the function, packed into one vector.
- What is computed twice is computed once. Often f and g both simulate the same dynamics.
- Equinox's runtime errors become NaN: see `runtime_errors`.
- Powers take forms that have their derivatives at zero: see `powers`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, subjaxprs

from ..backend import jaxprs
from . import runtime_errors
from .fingerprint import fingerprint, of_parameters
from .kinks.forms import NAMED_CALLS
from .powers import Powers

_ARITHMETIC = {"add", "sub", "mul", "div", "eq", "ne"}


def normalised(closed: Any) -> tuple[Jaxpr, tuple]:
    """A jaxpr that closes over nothing, and the constants that go before its arguments.

    The last constant is the vector of numbers.
    """
    numbers = np.zeros(_count_literals(jaxprs.opened(closed)[0]), jnp.result_type(float))

    def run(slots: Any, *arguments: Any) -> list:
        interpreter = _Interpreter(slots, numbers)
        return interpreter.arrays(closed, arguments)

    shape = jax.ShapeDtypeStruct(numbers.shape, numbers.dtype)
    jaxpr, consts = jaxprs.lifted(jax.make_jaxpr(run)(shape, *closed.in_avals))
    return jaxpr, (*consts, numbers)


def _count_literals(jaxpr: Jaxpr) -> int:
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return sum(type(atom) is Literal for atom in atoms) + sum(
        map(_count_literals, subjaxprs(jaxpr))
    )


class _Number(NamedTuple):
    """A literal on its way to the operation that decides whether it stays one."""

    value: np.ndarray
    original: Any


class _Interpreter:
    def __init__(self, slots: Any, numbers: np.ndarray):
        self._slots, self._numbers, self._used = slots, numbers, 0
        self._powers = Powers()

    def arrays(self, closed: Any, arguments: Sequence[Any]) -> list:
        """The results of a jaxpr, computed in a scope of its own."""
        return [self._array(value) for value in self._run(closed, arguments, {})]

    def _run(self, closed: Any, arguments: Sequence[Any], done: dict) -> list:
        jaxpr, consts = jaxprs.opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

        def read(atom: Any) -> Any:
            if type(atom) is not Literal:
                return values[atom]
            kind: Any = atom.aval
            if kind.shape or not isinstance(kind.dtype, np.dtype):
                return atom.val
            return _Number(np.asarray(atom.val, kind.dtype), atom.val)

        for equation in jaxpr.eqns:
            results = self._once(jaxpr, equation, list(map(read, equation.invars)), done)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _once(self, jaxpr: Jaxpr, equation: JaxprEqn, inputs: list, done: dict) -> list:
        """The results of an earlier equation that is proved the same, or else new ones."""
        name = equation.primitive.name
        if name == "jit" and (flagged := runtime_errors.as_nan(equation)):
            return flagged(*map(self._array, inputs))
        if name == "jit" and equation.params["name"] not in NAMED_CALLS:
            return self._run(equation.params["jaxpr"], inputs, done)
        casts = name == "convert_element_type" and equation.params["new_dtype"].kind == "f"
        if casts and isinstance(inputs[0], _Number) and inputs[0].value.dtype.kind != "c":
            value = inputs[0].value.astype(equation.params["new_dtype"])
            return [_Number(value, value)]
        key: Hashable = equation.primitive, tuple(map(_identity, inputs))
        candidates = [] if equation.effects else done.setdefault(key, [])
        parameters = of_parameters(jaxpr, equation) if candidates else None
        for earlier in candidates:
            if earlier.parameters is None:
                earlier.parameters = of_parameters(earlier.jaxpr, earlier.equation)
            if earlier.parameters == parameters and earlier.equation.ctx == equation.ctx:
                return earlier.results
        results = self._apply(jaxpr, equation, inputs)
        candidates.append(_Done(jaxpr, equation, inputs, results, parameters))
        return results

    def _apply(self, jaxpr: Jaxpr, equation: JaxprEqn, inputs: list) -> list:
        """Control flow is built anew, so that its bodies are normalised too."""
        name, parameters = equation.primitive.name, equation.params

        def body(closed: Any, *given: Any) -> Callable[..., list]:
            return lambda *more: self.arrays(closed, [*given, *more])

        if name == "scan" and (parts := jaxprs.scan_parts(equation)):
            step = body(parameters["jaxpr"], *inputs[parts.constants])

            def scanned(carry: list, stacked: list) -> tuple[list, list]:
                results = step(*carry, *stacked)
                return results[: parts.carry_count], results[parts.carry_count :]

            options = {key: parameters[key] for key in ("length", "reverse", "unroll")}
            start = self._carry(inputs[parts.carry])
            end, stacked = jax.lax.scan(scanned, start, inputs[parts.stacked], **options)
            return [*end, *stacked]
        if name == "while":
            first = parameters["cond_nconsts"]
            second = first + parameters["body_nconsts"]
            goes_on = body(parameters["cond_jaxpr"], *inputs[:first])
            step = body(parameters["body_jaxpr"], *inputs[first:second])
            start = self._carry(inputs[second:])
            is_batched = jaxprs.opened(parameters["cond_jaxpr"])[0].outvars[0].aval.shape  # type: ignore[attr-defined]
            loop: Any = _batched_while if is_batched else jax.lax.while_loop
            return loop(lambda c: goes_on(*c)[0], lambda c: step(*c), start)
        if name == "cond" and set(parameters) == {"branches"}:
            branches = [body(branch, *inputs[1:]) for branch in parameters["branches"]]
            return jax.lax.switch(self._array(inputs[0]), branches)
        if name == "remat2" and isinstance(parameters["prevent_cse"], bool):
            options = {key: parameters[key] for key in ("prevent_cse", "policy")}
            return jax.checkpoint(body(parameters["jaxpr"], *inputs), **options)()
        values = [self._array(value, name, place) for place, value in enumerate(inputs)]
        return self._powers.apply(jaxpr, equation, values)

    def _carry(self, inputs: list) -> list:
        """Without weak types, for which JAX would trace the body twice."""
        arrays = map(self._array, inputs)
        return [
            x.astype(x.dtype) if jax.typeof(x).weak_type else x for x in map(jnp.asarray, arrays)
        ]

    def _array(self, item: Any, consumer: str = "", place: int = 0) -> Any:
        if not isinstance(item, _Number):
            return item
        value = item.value
        # Zeros shape the sparsity and the kinks, and XLA has faster code for round powers.
        stays = value.dtype.kind != "f" or (value == 0 and consumer not in _ARITHMETIC)
        if stays or ((consumer, place) == ("pow", 1) and 2 * value == np.round(2 * value)):
            return item.original
        if self._used == len(self._numbers):
            return item.original
        self._numbers[self._used] = value
        self._used += 1
        return jax.lax.index_in_dim(self._slots, self._used - 1, keepdims=False).astype(value.dtype)


def _batched_while(
    goes_on: Callable[[list], Any], step: Callable[[list], list], start: list
) -> list:
    """Under `vmap` the flag has batch axes, and each entry's part of the carry stops by itself."""

    def masked(carry: list) -> list:
        flags = goes_on(carry)
        return [
            jnp.where(jnp.expand_dims(flags, range(flags.ndim, old.ndim)), new, old)
            for new, old in zip(step(carry), carry, strict=True)
        ]

    return jax.lax.while_loop(lambda carry: goes_on(carry).any(), masked, start)


class _Done:
    """An equation that has run. It keeps its inputs alive, as they are known by their ids."""

    def __init__(self, jaxpr: Jaxpr, equation: JaxprEqn, inputs: list, results: list, known: Any):
        self.jaxpr, self.equation, self.inputs, self.results = jaxpr, equation, inputs, results
        self.parameters = known


def _identity(value: Any) -> Hashable:
    return fingerprint(value.value) if isinstance(value, _Number) else id(value)
