"""What is known in advance of an array that does not depend on the tangent.

Of integers and flags that is their values, which index and select. Of floats it is only where
they may differ from zero: their values, rounded in another order, could pick another index.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from ...backend import jaxprs
from ...backend.jaxprs import is_exact
from . import movement

Known = np.ndarray | None

_EXACT: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "convert_element_type": lambda x: x,
    "select_n": movement.choose,
}
_SUPPORT: dict[str, Any] = {
    "mul": np.logical_and,
    "div": lambda top, _: top,
    "neg": lambda x: x,
    "convert_element_type": lambda x: x != 0,
} | dict.fromkeys(("add", "add_any", "sub"), np.logical_or)


def of_constant(value: Any) -> Known:
    if isinstance(value, jax.core.Tracer) or not isinstance(jax.typeof(value).dtype, np.dtype):
        return None
    array = np.asarray(value)
    if array.dtype.kind in "biu":
        return array
    # A few zeros are likely to be chance, and should not make a new pattern for each new array.
    return np.asarray(array != 0) if 2 * np.count_nonzero(array) <= array.size else None


def evaluate(within: Jaxpr, equation: JaxprEqn, inputs: list[Known]) -> list[Known]:
    results: list[Any] | None = None
    if all(map(is_exact, (*equation.invars, *equation.outvars))):
        if all(x is not None for x in inputs) and not equation.effects:
            results = _exactly(within, equation, inputs)
    elif not any(map(is_exact, equation.outvars)) and any(x is not None for x in inputs):
        results = _support(equation, inputs)
    if results is None:
        return [None] * len(equation.outvars)
    arrays = [
        np.broadcast_to(np.asarray(x, var.aval.dtype if is_exact(var) else bool), var.aval.shape)  # type: ignore[attr-defined]
        for x, var in zip(results, equation.outvars, strict=True)
    ]
    return [
        x if is_exact(v) or not x.all() else None
        for x, v in zip(arrays, equation.outvars, strict=True)
    ]


def _exactly(within: Jaxpr, equation: JaxprEqn, inputs: list[Any]) -> list:
    name, parameters = equation.primitive.name, equation.params
    if name in movement.MOVES:
        return movement.moving(name, parameters)(*inputs)
    if name in _EXACT:
        return [np.asarray(_EXACT[name](*inputs)).astype(equation.outvars[0].aval.dtype)]  # type: ignore[attr-defined]
    if name == "iota":
        return [np.indices(parameters["shape"], sparse=True)[parameters["dimension"]]]
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    typed = [np.asarray(x, kind.dtype) for x, kind in zip(inputs, kinds, strict=True)]
    with jax.core.eval_context():
        return jaxprs.apply(within, equation, typed)


def _support(equation: JaxprEqn, inputs: list[Known]) -> list | None:
    name, parameters = equation.primitive.name, equation.params
    arrays = [
        np.broadcast_to(True, atom.aval.shape) if x is None else x  # type: ignore[attr-defined]
        for x, atom in zip(inputs, equation.invars, strict=True)
    ]
    if name in movement.MOVES:
        return movement.moving(name, parameters)(*arrays)
    if name in _SUPPORT:
        return [_SUPPORT[name](*arrays)]
    if name == "select_n":
        is_chosen = inputs[0] is not None
        return [_EXACT[name](*arrays) if is_chosen else functools.reduce(np.logical_or, arrays[1:])]
    if name in ("scatter", "scatter-add") and inputs[1] is not None:
        if jaxprs.applies_function(equation):
            return None
        operand, indices, updates = arrays
        window = movement.scatter_as_gather(
            operand.shape, updates.shape, parameters["dimension_numbers"]
        )
        targets = movement.window_positions(operand.shape, indices, *window, parameters["mode"])
        support = np.append(operand.ravel(), False)
        support[targets[updates]] = True
        return [support[:-1].reshape(operand.shape)]
    return None
