"""JAX's operations that only copy entries, in NumPy, so that they compile nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

_Mode = jax.lax.GatherScatterMode


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(np.array(broadcast_dimensions, int)))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(x: np.ndarray, *, new_sizes: tuple, dimensions: tuple | None, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        count = x.shape[axis]
        size = low + high + count + between * max(count - 1, 0)
        places = low + np.arange(count) * (between + 1)
        inside = (places >= 0) & (places < size)
        wider = np.full((*x.shape[:axis], size, *x.shape[axis + 1 :]), value, x.dtype)
        wider[(slice(None),) * axis + (places[inside],)] = x.compress(inside, axis)
        x = wider
    return x


# Each takes the arrays and the parameters of its primitive, and returns an array or a list.
MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
} | dict.fromkeys(
    ("copy", "stop_gradient", "optimization_barrier", "device_put", "sharding_constraint", "name"),
    lambda *arrays, **_: list(arrays),
)


def moving(name: str, parameters: dict) -> Callable[..., list[np.ndarray]]:
    def move(*arrays: np.ndarray) -> list[np.ndarray]:
        result = MOVES[name](*arrays, **parameters)
        return list(map(np.asarray, result if isinstance(result, list) else [result]))

    return move


def window_positions(
    shape: Sequence[int], indices: np.ndarray, numbers: Any, sizes: Sequence[int], mode: Any
) -> np.ndarray:
    """The flat position in the operand that each entry of a gather reads, or -1 for none."""
    batch, rank = indices.shape[:-1], len(shape)
    starts = [np.zeros(batch, int)] * rank
    inside = np.ones(batch, bool)
    for k, axis in enumerate(numbers.start_index_map):
        starts[axis] = np.clip(indices[..., k].astype(int), 0, shape[axis] - sizes[axis])
        inside = inside & (starts[axis] == indices[..., k])
    grids = np.indices(batch, sparse=True)
    for axis, source in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        starts[axis] = grids[source]
    strides = np.cumprod([1, *shape[:0:-1]])[::-1][:rank]
    first = sum((s * stride for s, stride in zip(starts, strides, strict=True)), 0 * inside)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    axes = [axis for axis in range(rank) if axis not in dropped]
    offsets = np.zeros((), int)
    for axis in axes:
        offsets = offsets[..., None] + np.arange(sizes[axis]) * strides[axis]
    positions = np.add.outer(first, offsets)
    if mode == _Mode.FILL_OR_DROP:
        positions = np.where(np.reshape(inside, batch + (1,) * len(axes)), positions, -1)
    return np.moveaxis(positions, range(len(batch), np.ndim(positions)), numbers.offset_dims)


def scatter_as_gather(
    shape: Sequence[int], update_shape: Sequence[int], numbers: Any
) -> tuple[Any, list[int]]:
    """The axes and the window of the gather that reads where a scatter writes."""
    gather = jax.lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    window = iter(update_shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    return gather, [1 if axis in single else next(window) for axis in range(len(shape))]


def whole_window(rank: int) -> Any:
    """The axes of the gather that a dynamic slice is."""
    return jax.lax.GatherDimensionNumbers(tuple(range(rank)), (), tuple(range(rank)))


def choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """`numpy.choose` takes only 64 cases."""
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = np.where(which >= k, case, chosen)
    return chosen


def read(array: np.ndarray, positions: np.ndarray, fill: Any = 0) -> np.ndarray:
    return np.append(array.ravel(), np.asarray(fill, array.dtype))[positions]
