"""Operations that rearrange arrays, or that reduce and sort along their axes."""

import itertools
import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxprs import shape_of
from .graph import ARRAY_CALL, ENTRY, Code, Graph, Memory, Shape, Value

_SORTED_ENTRY = 40 * ENTRY
_FEW_TERMS, _MANY_SUMS = 8, 24


def _result(equation: JaxprEqn, k: int = 0) -> tuple[Shape, Any]:
    kind: Any = equation.outvars[k].aval
    return kind.shape, kind.dtype


def _reshaped(graph: Graph, value: Value, shape: Shape, held: Shape | None = None) -> Value:
    """With its entries, as they are held, in the shape `held`."""
    held = shape if held is None else held
    if not value.held or value.held == held:
        return value.seen_as(shape)
    origin = graph.reshaped.get(value.source, value)
    if origin.held == held:
        return origin.seen_as(shape)
    code = f"{{0}}.reshape({held})" if held else f"{{0}}[{(0,) * len(origin.held)}]"
    result = graph.view(code, origin, shape, held)
    if result.constant is None:
        graph.reshaped[result.source] = origin
    return result


def _broadcast(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    (value,), (shape, _) = values, _result(equation)
    axes = list(equation.params["broadcast_dimensions"])
    if axes != sorted(axes):
        return None
    lengths = dict(zip(axes, value.held, strict=False))
    return [_reshaped(graph, value, shape, tuple(lengths.get(k, 1) for k in range(len(shape))))]


def _reshape(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    value = values[0]
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        value = _transposed(graph, value, equation.params["dimensions"])
    return [_reshaped(graph, graph.full(value) if value.held else value, _result(equation)[0])]


def _transposed(graph: Graph, value: Value, order: Any) -> Value:
    order = tuple(map(int, order))
    shape = tuple(value.shape[k] for k in order)
    if not value.held:
        return value.seen_as(shape)
    held, moved = tuple(value.held[k] for k in order), [k for k in order if value.held[k] != 1]
    if moved == sorted(moved):
        return _reshaped(graph, value, shape, held)
    return graph.view(f"{{0}}.transpose({order})", value, shape, held)


def _indexed(graph: Graph, value: Value, shape: Shape, index: dict[int, str]) -> Value:
    """With a slice or an integer on some axes."""
    if not value.held:
        return value.seen_as(shape)
    parts = [index.get(axis, ":") for axis in range(max(index, default=0) + 1)]
    return graph.view(f"{{0}}[{', '.join(parts)}]", graph.full(value), shape)


def _slice(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (shape, _), given = _result(equation), equation.params
    if shape == values[0].shape:
        return values
    ranges = given["start_indices"], given["limit_indices"], given["strides"] or [1] * len(shape)
    index = {k: f"{a}:{b}:{c}" for k, (a, b, c) in enumerate(zip(*ranges, strict=True))}
    return [_indexed(graph, values[0], shape, index)]


def _split(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    ends = itertools.pairwise(itertools.accumulate(equation.params["sizes"], initial=0))
    axis = equation.params["axis"]
    return [
        _indexed(graph, values[0], _result(equation, k)[0], {axis: f"{start}:{stop}"})
        for k, (start, stop) in enumerate(ends)
    ]


def _unstack(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (shape, _), axis = _result(equation), equation.params["axis"]
    return [_indexed(graph, values[0], shape, {axis: str(k)}) for k in range(len(equation.outvars))]


def _reverse(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    index = dict.fromkeys(equation.params["dimensions"], "::-1")
    return [_indexed(graph, values[0], values[0].shape, index)]


def _places(count: int) -> str:
    return "".join(f"{{{k}}}, " for k in range(count))


def _concatenate(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    parts = [value for value in values if 0 not in value.shape]
    if len(parts) == 1:
        return parts
    code = f"np.concatenate(({_places(len(parts))}), {equation.params['dimension']})"
    return [graph.call(code, list(map(graph.full, parts)), *_result(equation))]


def _stack(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (shape, dtype), axis = _result(equation), equation.params["axis"]
    code, rank = f"np.array(({_places(len(values))}))", len(shape)
    first = graph.call(code, list(map(graph.full, values)), (len(values), *values[0].shape), dtype)
    order = *range(1, axis + 1), 0, *range(axis + 1, rank)
    return [_transposed(graph, first, order) if axis else first]


def _tile(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    code = f"np.tile({{0}}, {tuple(map(int, equation.params['reps']))})"
    return [graph.call(code, [graph.full(values[0])], *_result(equation))]


def _pad(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (shape, dtype), operand = _result(equation), values[0]
    source, target = [], []
    widths = equation.params["padding_config"]
    for (low, _, gap), size, whole in zip(widths, operand.shape, shape, strict=True):
        step = int(gap) + 1
        first = max(-(int(low) // step), 0)
        count = max(min(size, -((int(low) - whole) // step)) - first, 0)
        start = int(low) + first * step
        source.append(slice(first, first + count))
        target.append(slice(start, start + count * step, step))
    read, written = tuple(source), tuple(target)

    def padded(array: Any, fill: Any) -> Any:
        whole = np.empty(shape, dtype)
        whole[...] = fill
        whole[written] = array[read]
        return whole

    cost = 2 * ARRAY_CALL + ENTRY * math.prod(shape)
    return [graph.call(padded, [graph.full(operand), values[1]], shape, dtype, cost=cost)]


def _iota(graph: Graph, equation: JaxprEqn, _: list[Value]) -> list:
    (shape, dtype), axis = _result(equation), equation.params["dimension"]
    held = [length if k == axis else 1 for k, length in enumerate(shape)]
    return [graph.constant(np.arange(shape[axis]).astype(dtype).reshape(held)).seen_as(shape)]


def _empty(graph: Graph, equation: JaxprEqn, _: list[Value]) -> list:
    shape, dtype = _result(equation)
    return [graph.constant(0, dtype).seen_as(shape)]


def _bitcast(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    (value,), (shape, dtype) = values, _result(equation)
    if dtype.itemsize != value.dtype.itemsize:
        return None
    code = f"{{0}}.view('{dtype}')"
    return [graph.call(code, values, shape, dtype, held=value.held, memory=Memory.SHARED)]


def _over_all(graph: Graph, code: Code, equation: JaxprEqn, value: Value) -> list:
    cost = 2 * ARRAY_CALL + ENTRY * math.prod(value.shape)
    return [graph.call(code, [graph.full(value)], *_result(equation), cost=cost)]


_REDUCTIONS = {
    "reduce_sum": "add", "reduce_prod": "multiply", "reduce_max": "maximum",
    "reduce_min": "minimum", "reduce_and": "bitwise_and", "reduce_or": "bitwise_or",
}  # fmt: skip
_RUNNING = {"cumsum": "add", "cumprod": "multiply", "cummax": "maximum", "cummin": "minimum"}


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (-np.inf, np.inf) if dtype.kind == "f" else (False, True)


def _reduce(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (value,), axes = values, tuple(map(int, equation.params["axes"]))
    name, (shape, dtype) = _REDUCTIONS[equation.primitive.name], _result(equation)
    if not axes:
        return values
    if 0 in value.shape and name in ("maximum", "minimum"):
        return [graph.constant(_extremes(dtype)[name == "minimum"], dtype).seen_as(shape)]
    terms = math.prod(value.shape[axis] for axis in axes)
    if terms == 1:
        return _reshape(graph, equation, values)
    if len(axes) == 1 and axes[0] and 1 < terms <= min(_FEW_TERMS, math.prod(shape) / _MANY_SUMS):
        # NumPy would start its inner loop anew for each of so short sums.
        parts = [_indexed(graph, value, shape, {axes[0]: str(k)}) for k in range(terms)]
        for part in parts[1:]:
            parts[0] = graph.call(getattr(np, name), [parts[0], part], shape, dtype, held=part.held)
        return parts[:1]
    code = f"np.{name}.reduce({{0}}, {axes}, np.{dtype.type.__name__})"
    return _over_all(graph, code, equation, value)


def _running(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    name, axis = _RUNNING[equation.primitive.name], equation.params["axis"]
    turn = f"[{':, ' * axis}::-1]" * equation.params["reverse"]
    code = f"np.{name}.accumulate({{0}}{turn}, {axis}, '{values[0].dtype}'){turn}"
    return _over_all(graph, code, equation, values[0])


def _place_of_extreme(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (axis,), dtype = equation.params["axes"], _result(equation)[1]
    code = f"{{0}}.{equation.primitive.name}({axis}).astype('{dtype}')"
    return _over_all(graph, code, equation, values[0])


def _sorted_by(graph: Graph, equation: JaxprEqn, code: Code, values: list[Value]) -> list:
    kinds = [(kind.shape, kind.dtype) for kind in map(shape_of, equation.outvars)]
    cost = 8 * ARRAY_CALL + _SORTED_ENTRY * math.prod(values[0].shape)
    return graph.call_for_many(code, list(map(graph.full, values)), kinds, cost)


def _sort(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def in_order(*arrays: np.ndarray) -> list:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return _sorted_by(graph, equation, in_order, values)


def _totally_ordered(array: Any) -> Any:
    """Integers in the order of IEEE 754, in which the sign counts on zero and NaN too."""
    if array.dtype.kind != "f":
        return array
    bits = array.view(f"i{array.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _precedes(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    compare = np.less if equation.primitive.name == "lt_to" else np.less_equal

    def code(a: Any, b: Any) -> Any:
        return compare(_totally_ordered(a), _totally_ordered(b))

    cost = 8 * (ARRAY_CALL + ENTRY * math.prod(values[0].shape))
    return [graph.call(code, list(map(graph.full, values)), *_result(equation), cost=cost)]


def _top(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    axis, count = equation.params["axis"], equation.params["k"]

    def largest(array: np.ndarray) -> tuple:
        order = np.argsort(~_totally_ordered(array), axis, kind="stable").take(range(count), axis)
        return np.take_along_axis(array, order, axis), order.astype(np.int32)

    return _sorted_by(graph, equation, largest, values)


def _platform(graph: Graph, equation: JaxprEqn, _: list[Value]) -> list | None:
    """The branch for a CPU, or else that for any platform."""
    options = list(enumerate(equation.params["platforms"]))
    fitting = [k for k, names in options if names and "cpu" in names]
    fitting += [k for k, names in options if names is None]
    return [graph.constant(fitting[0], np.int32)] if fitting else None


# These move entries without reading them, so they serve random keys too.
MOVES = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda graph, e, values: [_transposed(graph, values[0], e.params["permutation"])],
    "unstack": _unstack,
}
RULES = {
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(_RUNNING, _running),
    "argmax": _place_of_extreme,
    "argmin": _place_of_extreme,
    "bitcast_convert_type": _bitcast,
    "empty": _empty,
    "iota": _iota,
    "le_to": _precedes,
    "lt_to": _precedes,
    "pad": _pad,
    "platform_index": _platform,
    "sort": _sort,
    "top_k": _top,
}
