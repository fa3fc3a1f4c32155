"""Reading and writing at computed places.

A gather or a scatter is two calls: one finds flat positions, and one moves the entries. The first
is made only once where the indices are constants.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from ..jaxprs import applies_function
from .graph import ARRAY_CALL, ENTRY, Graph, Memory, Shape, Value

_INDEX, _FLAG = np.dtype(np.intp), np.dtype(bool)
_MOVED_ENTRY = 3 * ENTRY
_COMBINED = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


class _Windows(NamedTuple):
    """Which parts of an operand the rows of an array of indices pick, and how they are laid out."""

    operand: Shape
    batch: Shape  # the shape of the indices, without their last axis
    sizes: Shape  # of a window, along each axis of the operand
    started: Shape  # the axis of the operand that each column of the indices refers to
    paired: tuple[tuple[int, int], ...]  # axes of the operand that go with one of the batch
    kept: tuple[tuple[int, int], ...]  # axes of a window, each with its place in the layout

    @property
    def limits(self) -> list[int]:
        return [self.operand[axis] - self.sizes[axis] for axis in self.started]

    @property
    def starts_layout(self) -> Shape:
        """The shape of the batch, with a 1 for each axis of a window."""
        lengths, places = iter(self.batch), [place for _, place in self.kept]
        rank = len(self.batch) + len(places)
        return tuple(1 if place in places else next(lengths) for place in range(rank))

    @property
    def layout(self) -> Shape:
        lengths = {place: self.sizes[axis] for axis, place in self.kept}
        return tuple(lengths.get(k, length) for k, length in enumerate(self.starts_layout))

    @property
    def taken_axis(self) -> int | None:
        """The axis, if the windows are what `numpy.take` gives along it."""
        if len(self.started) != 1 or self.paired:
            return None
        (axis,), others = (
            self.started,
            [k for k in range(len(self.operand)) if k != self.started[0]],
        )
        kept = tuple((k, k if k < axis else k - 1 + len(self.batch)) for k in others)
        is_whole = all(self.sizes[k] == self.operand[k] for k in others)
        return axis if is_whole and kept == self.kept else None


@functools.lru_cache(256)
def _positions(windows: _Windows) -> Callable[[np.ndarray], Any]:
    """Windows that stick out are moved inside."""
    strides = [math.prod(windows.operand[axis + 1 :]) for axis in range(len(windows.operand))]
    shape = windows.starts_layout
    zero, limits = np.zeros((), np.intp), np.array(windows.limits, np.intp)
    started = [strides[axis] for axis in windows.started]
    steps = None if started == [1] else np.array(started, np.intp)
    batch_places = [k for k in range(len(shape)) if k not in dict(windows.kept).values()]
    along = [*windows.kept, *((axis, batch_places[k]) for axis, k in windows.paired)]
    offsets: Any = np.zeros((1,) * len(shape), np.intp)
    for axis, place in along:
        line = np.arange(windows.layout[place]) * strides[axis]
        offsets = offsets + line.reshape([-1 if k == place else 1 for k in range(len(shape))])

    def positions(indices: np.ndarray) -> Any:
        inside = np.minimum(np.maximum(indices.astype(np.intp), zero), limits)
        starts = (inside if steps is None else inside @ steps).reshape(shape)
        return starts + offsets if along else starts

    return positions


@functools.lru_cache(256)
def _fitting(windows: _Windows) -> Callable[[np.ndarray], Any]:
    limits, shape = np.array(windows.limits, np.uintp), windows.starts_layout

    def fits(indices: np.ndarray) -> Any:
        inside = indices.astype(np.uintp) <= limits  # a negative index becomes a huge one
        return (inside if len(limits) == 1 else inside.all(-1)).reshape(shape)

    return fits


def _flat_positions(graph: Graph, windows: _Windows, indices: Value) -> Value:
    cost = 5 * ARRAY_CALL + ENTRY * math.prod(windows.layout)
    return graph.call(_positions(windows), [indices], windows.layout, _INDEX, cost=cost)


def _fits(graph: Graph, windows: _Windows, indices: Value) -> Value | None:
    """Whether each window lies inside the operand. None if all are known to."""
    held, cost = windows.starts_layout, 4 * ARRAY_CALL + ENTRY * math.prod(indices.shape)
    fits = graph.call(_fitting(windows), [indices], windows.layout, _FLAG, held=held, cost=cost)
    return None if fits.constant is not None and fits.constant.all() else fits


def _windows(operand: Value, indices: Value, sizes: Any, *axes: Any) -> _Windows:
    started, left_out, paired, partners, places = (tuple(map(int, group)) for group in axes)
    own = [k for k in range(len(operand.shape)) if k not in (*left_out, *paired)]
    if sizes is None or len(sizes) != len(operand.shape):
        given = dict(zip(own, sizes, strict=True))
        sizes = [given.get(k, 1) for k in range(len(operand.shape))]
    pairs = tuple(zip(paired, partners, strict=True)), tuple(zip(own, places, strict=True))
    return _Windows(operand.shape, indices.shape[:-1], tuple(map(int, sizes)), started, *pairs)


def _gather(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    (operand, indices), given = map(graph.full, values), equation.params
    if 0 in operand.shape or indices.dtype == np.uint64:
        return None
    axes = given["dimension_numbers"]
    windows = _windows(
        operand,
        indices,
        given["slice_sizes"],
        axes.start_index_map,
        axes.collapsed_slice_dims,
        axes.operand_batching_dims,
        axes.start_indices_batching_dims,
        axes.offset_dims,
    )
    shape, dtype = windows.layout, operand.dtype
    cost = 2 * ARRAY_CALL + _MOVED_ENTRY * math.prod(shape)
    if (axis := windows.taken_axis) is not None:
        code = f"{{0}}.take({{1}}[..., 0], {axis}, None, 'clip')"
    else:
        code = "{0}.take({1})"
    where = indices if axis is not None else _flat_positions(graph, windows, indices)
    taken = graph.call(code, [operand, where], shape, dtype, cost=cost)
    if given["mode"] == GatherScatterMode.FILL_OR_DROP and (fits := _fits(graph, windows, indices)):
        fill = graph.constant(given["fill_value"], dtype)
        taken = graph.call("np.where({0}, {1}, {2})[()]", [fits, taken, fill], shape, dtype)
    return [taken]


@functools.cache
def _scatterer(combine: np.ufunc | None) -> Callable[..., np.ndarray]:
    def scatter(target: np.ndarray, positions: Any, updates: Any, fits: Any = None) -> np.ndarray:
        if fits is not None and np.count_nonzero(fits) < fits.size:
            chosen = np.broadcast_to(fits, positions.shape)
            positions, updates = positions[chosen], updates[chosen]
        target = np.ascontiguousarray(target)
        # `ufunc.at` is fast only on vectors.
        if combine is None:
            target.reshape(-1)[positions.ravel()] = updates.ravel()
        else:
            combine.at(target.reshape(-1), positions.ravel(), updates.ravel())
        return target

    return scatter


def _window_scatterer(windows: _Windows, combine: np.ufunc | None, is_dropped: bool) -> Callable:
    """For a single window, which is a slice. One that sticks out is dropped, or else moved."""
    sizes, limits = windows.sizes, windows.limits

    def scatter(target: np.ndarray, indices: np.ndarray, updates: Any) -> np.ndarray:
        place = [slice(size) for size in sizes]
        for axis, start, limit in zip(windows.started, indices.tolist(), limits, strict=True):
            inside = min(max(start, 0), limit)
            if is_dropped and inside != start:
                return target
            place[axis] = slice(inside, inside + sizes[axis])
        window, updates = target[tuple(place)], updates.reshape(sizes)
        window[...] = updates if combine is None else combine(window, updates)
        return target

    return scatter


def _scatter(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    name, given = equation.primitive.name, equation.params
    if 0 in values[2].shape:
        return values[:1]
    if applies_function(equation) or not values[0].shape or values[1].dtype == np.uint64:
        return None
    (operand, indices, updates), axes = map(graph.full, values), given["dimension_numbers"]
    windows = _windows(
        operand,
        indices,
        [updates.shape[place] for place in axes.update_window_dims],
        axes.scatter_dims_to_operand_dims,
        axes.inserted_window_dims,
        axes.operand_batching_dims,
        axes.scatter_indices_batching_dims,
        axes.update_window_dims,
    )
    is_dropped = given["mode"] != GatherScatterMode.CLIP
    if not windows.batch:
        code = _window_scatterer(windows, _COMBINED.get(name), is_dropped)
        cost = 2 * ARRAY_CALL + ENTRY * math.prod(updates.shape)
        arguments, whole = [operand, indices, updates], (operand.shape, operand.dtype)
        return [graph.call(code, arguments, *whole, memory=Memory.FIRST, cost=cost)]
    arguments = [operand, _flat_positions(graph, windows, indices), updates]
    if is_dropped and (fits := _fits(graph, windows, indices)):
        arguments.append(fits)
    code = _scatterer(_COMBINED.get(name))
    cost = 5 * ARRAY_CALL + _MOVED_ENTRY * math.prod(updates.shape)
    return [
        graph.call(code, arguments, operand.shape, operand.dtype, memory=Memory.FIRST, cost=cost)
    ]


def _window(graph: Graph, whole: Shape, sizes: Shape, starts: list[Value]) -> tuple[str, list]:
    """Slices in terms of {1}, {2}, ..., and those starts, which are moved inside."""
    parts, moved = [], []
    for length, size, start in zip(whole, sizes, starts, strict=True):
        if size == length:
            parts.append(":")
            continue
        code = f"min(max(int({{0}}), 0), {length - size})"
        moved.append(graph.call(code, [start], (), _INDEX, cost=ARRAY_CALL / 2))
        parts.append(f"{{{len(moved)}}}:{{{len(moved)}}} + {size}")
    return ", ".join(parts), moved


def _dynamic_slice(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    operand, sizes = values[0], tuple(map(int, equation.params["slice_sizes"]))
    if sizes == operand.shape or not operand.held:
        return [operand.seen_as(sizes)]
    window, starts = _window(graph, operand.shape, sizes, values[1:])
    # A copy, so that the operand may still be overwritten.
    code = f"{{0}}[{window}].copy()"
    return [graph.call(code, [graph.full(operand), *starts], sizes, operand.dtype)]


@functools.lru_cache(256)
def _updater(window: str, count: int) -> Callable[..., np.ndarray]:
    names, scope = [f"a{k}" for k in range(count + 1)], dict[str, Any]()
    body = f"a0[{window.format(*names)}] = update; return a0"
    exec(f"def updated({', '.join(names)}, update): {body}", scope)
    return scope["updated"]


def _dynamic_update(graph: Graph, _: JaxprEqn, values: list[Value]) -> list:
    operand, update = values[:2]
    if update.shape == operand.shape or 0 in update.shape:
        return [update if update.shape == operand.shape else operand]
    window, starts = _window(graph, operand.shape, update.shape, values[2:])
    code, given = _updater(window, len(starts)), [graph.full(operand), *starts, update]
    cost = ARRAY_CALL + ENTRY * math.prod(update.shape)
    return [graph.call(code, given, operand.shape, operand.dtype, memory=Memory.FIRST, cost=cost)]


MOVES = {"dynamic_slice": _dynamic_slice, "dynamic_update_slice": _dynamic_update}
RULES = {"gather": _gather, **dict.fromkeys(["scatter", *_COMBINED], _scatter)}
