"""The few operations that the solvers need of a matrix, dense or sparse. Batch axes trail."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.fusion import stored
from ..backend.trees import joined

_LONG_LINE = 32


class Pattern:
    """Where a sparse matrix has entries."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        self.indices, self.shape = (rows, columns), shape
        self._key = shape, rows.tobytes(), columns.tobytes()
        self._lines = [_line_tables(index, n) for index, n in zip(self.indices, shape, strict=True)]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The index of each entry, or that after the last if there is none. Entries are sorted."""
        keys = np.append(self.indices[0] * self.shape[1] + self.indices[1], np.iinfo(int).max)
        inside = (rows < self.shape[0]) & (columns < self.shape[1])
        found = np.searchsorted(keys, rows * self.shape[1] + columns)
        return np.where(
            inside & (keys[found] == rows * self.shape[1] + columns), found, len(keys) - 1
        )

    def reduce(self, operation: Callable[..., Array], data: Array, keep: int) -> Array:
        """Reduce each row (`keep` = 0) or column. It gathers, because XLA scatters slowly."""
        tables, order = self._lines[keep]
        return joined([operation(padded(data)[table], axis=1) for table in tables])[order]


def padded(data: Array, value: float = 0.0) -> Array:
    return joined([data, jnp.full((1, *data.shape[1:]), value, data.dtype)])


def group_table(group: np.ndarray, count: int) -> np.ndarray:
    """A row for each group with the indices of its members, filled up with ``len(group)``."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=count)
    table = np.full((count, max(sizes.max(initial=0), 1)), len(group))
    table[group[order], np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group[order]]] = order
    return table


def _line_tables(index: np.ndarray, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Short lines and long ones apart, so that a few long ones do not pad all the rest."""
    table = group_table(index, count)
    is_long = np.bincount(index, minlength=count) > _LONG_LINE
    short = table[~is_long]
    width = max(np.sum(short < len(index), axis=1).max(initial=0), 1)
    return [short[:, :width], table[is_long]], np.argsort(np.argsort(is_long, kind="stable"))


class Sparse(eqx.Module):
    data: Array
    pattern: Pattern = eqx.field(static=True)

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.data), self.pattern)


Matrix = Any  # an Array or a Sparse


def entries(matrix: Matrix) -> Array:
    return matrix.data if isinstance(matrix, Sparse) else matrix


def entrywise(
    function: Callable[..., Array], matrix: Matrix, *, rows: Any = None, columns: Any = None
) -> Matrix:
    """`function` of each entry and of the given vectors' values at its row and its column."""
    given = [(vector, axis) for axis, vector in enumerate((rows, columns)) if vector is not None]
    if isinstance(matrix, Sparse):
        spread = (vector[matrix.pattern.indices[axis]] for vector, axis in given)
        return Sparse(function(matrix.data, *spread), matrix.pattern)
    return function(matrix, *(jnp.expand_dims(vector, 1 - axis) for vector, axis in given))


def without(matrix: Matrix, **lines: Array) -> Matrix:
    """With the given `rows` and `columns` set to zero, even if they are not finite."""
    return entrywise(
        lambda a, *masks: jnp.where(functools.reduce(jnp.logical_or, masks), 0.0, a),
        matrix,
        **lines,
    )


def times(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.pattern.reduce(jnp.sum, matrix.data * vector[matrix.pattern.indices[1]], 0)
    return matrix @ vector if matrix.ndim == 2 else stored(jnp.sum(matrix * vector[None], axis=1))


def transpose_times(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.pattern.reduce(jnp.sum, matrix.data * vector[matrix.pattern.indices[0]], 1)
    if matrix.ndim == 2:
        return vector @ matrix
    return stored(jnp.sum(matrix * vector[:, None], axis=0))


def largest(values: Matrix, axis: int = 0) -> Array:
    """The largest magnitude, which is zero for no values."""
    if isinstance(values, Sparse):
        return values.pattern.reduce(largest, values.data, 1 - axis)
    return jnp.max(jnp.abs(values), axis=axis, initial=0.0)


def diagonal(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        index = np.arange(matrix.pattern.shape[0])
        return padded(matrix.data)[matrix.pattern.find(index, index)]
    return jnp.diag(matrix)
