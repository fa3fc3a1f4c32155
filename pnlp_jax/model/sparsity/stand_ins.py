"""The products of `jax.experimental.sparse`, as gathers and scatters with the same dependence."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def _coordinates(indices: Array, shape: Sequence[int]) -> list[Array]:
    """Of each stored entry, along each axis. They broadcast to the shape of the data."""
    batch, indexed = indices.ndim - 2, indices.shape[-1]
    dense = shape[batch + indexed :]
    grids = jnp.indices((*shape[:batch], indices.shape[-2], *dense), sparse=True)
    stored = [indices[(..., k, *[None] * len(dense))] for k in range(indexed)]
    return [*grids[:batch], *stored, *grids[batch + 1 :]]


def _read(array: Array, leading: Sequence[int], coordinates: list[Array]) -> Array:
    moved = jnp.moveaxis(array, tuple(leading), tuple(range(len(leading))))
    return moved.at[tuple(coordinates)].get(mode="fill", fill_value=0)


def _bcoo_dot(
    data: Array, indices: Array, right: Array, *, dimension_numbers: Any, lhs_spinfo: Any, **_: Any
) -> list[Array]:
    (inner, right_inner), (batch, right_batch) = dimension_numbers
    shape = lhs_spinfo.shape
    data, *at = jnp.broadcast_arrays(data, *_coordinates(indices, shape))
    read = _read(right, (*right_batch, *right_inner), [at[k] for k in (*batch, *inner)])
    free = right.ndim - len(batch) - len(inner)
    terms = data.reshape(data.shape + (1,) * free) * read
    kept = [*batch, *(k for k in range(len(shape)) if k not in (*batch, *inner))]
    # One more axis lets a product that keeps none be scattered too.
    total = jnp.zeros((1, *(shape[k] for k in kept), *terms.shape[data.ndim :]), terms.dtype)
    return [total.at[(0 * at[0], *(at[k] for k in kept))].add(terms, mode="drop")[0]]


def _bcsr_dot(
    data: Array, indices: Array, starts: Array, right: Array, **given: Any
) -> list[Array]:
    search = functools.partial(jnp.searchsorted, side="right")
    rows = (
        jnp.vectorize(search, signature="(r),(e)->(e)")(starts, jnp.arange(indices.shape[-1])) - 1
    )
    pairs = jnp.stack(jnp.broadcast_arrays(rows, indices), axis=-1)
    return _bcoo_dot(data, pairs, right, **given)


def _sampled_dot(
    left: Array, right: Array, indices: Array, *, dimension_numbers: Any
) -> list[Array]:
    inner, batch = dimension_numbers
    free = [
        [k for k in range(array.ndim) if k not in (*batch[side], *inner[side])]
        for side, array in enumerate((left, right))
    ]
    shape = [left.shape[k] for k in (*batch[0], *free[0])] + [right.shape[k] for k in free[1]]
    at = jnp.broadcast_arrays(*_coordinates(indices, shape))
    split, whole = len(batch[0]) + len(free[0]), (*at[0].shape, -1)
    # The first axis serves an operand that has none but the contracted ones.
    lefts = _read(
        left[None], [0, *(k + 1 for k in (*batch[0], *free[0]))], [0 * at[0], *at[:split]]
    )
    own = [0 * at[0], *at[: len(batch[0])], *at[split:]]
    rights = _read(right[None], [0, *(k + 1 for k in (*batch[1], *free[1]))], own)
    return [jnp.sum(lefts.reshape(whole) * rights.reshape(whole), axis=-1)]


def _to_dense(data: Array, indices: Array, *, spinfo: Any) -> list[Array]:
    at = tuple(_coordinates(indices, spinfo.shape))
    return [jnp.zeros(spinfo.shape, data.dtype).at[at].add(data, mode="drop")]


def _extract(indices: Array, array: Array, **_: Any) -> list[Array]:
    return [_read(array, range(array.ndim), _coordinates(indices, array.shape))]


def _transpose(data: Array, indices: Array, *, permutation: Any, spinfo: Any) -> list[Array]:
    batch, indexed = indices.ndim - 2, indices.shape[-1]
    first, middle = permutation[:batch], permutation[batch : batch + indexed]
    last = [k - indexed + 1 for k in permutation[batch + indexed :]]
    columns = jnp.stack([indices[..., k - batch] for k in middle], axis=-1)
    return [data.transpose(*first, batch, *last), columns.transpose(*first, batch, batch + 1)]


STAND_INS: dict[str, Callable[..., list[Array]]] = {
    "bcoo_dot_general": _bcoo_dot,
    "bcsr_dot_general": _bcsr_dot,
    "bcoo_dot_general_sampled": _sampled_dot,
    "bcoo_todense": _to_dense,
    "bcoo_extract": _extract,
    "bcoo_transpose": _transpose,
}
