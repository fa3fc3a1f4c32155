"""The few operations that the solvers need of a matrix, dense or sparse. Batch axes trail."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..backend.fusion import stored

# Index tables are built on the host and are right, so XLA need not check them.
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def gather(values: Array, index: Any) -> Array:
    return jnp.asarray(values).at[index].get(**_TRUSTED)


def scatter_add(values: Array, index: Any, terms: Array) -> Array:
    return values.at[index].add(terms, **_TRUSTED)


def scatter(values: Array, index: Any, entries: Array) -> Array:
    return values.at[index].set(entries, **_TRUSTED)


class Pattern:
    """Where a sparse matrix has entries."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        self.rows, self.columns = self.indices = rows.astype(np.int32), columns.astype(np.int32)
        self.shape, self.size = shape, len(rows)
        self._key = self.shape, *(index.tobytes() for index in self.indices)

    @classmethod
    def of(cls, matrix: "scipy.sparse.csr_array") -> "Pattern":
        """Row by row."""
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        return cls(entries.row, entries.col, matrix.shape)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


class Sparse(eqx.Module):
    """If it is symmetric, it holds both triangles and its whole diagonal."""

    data: Array
    pattern: Pattern = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> "Sparse":
        return Sparse(self.data, Pattern(*self.pattern.indices[::-1], self.shape[::-1]))

    def __matmul__(self, other: Array) -> Array:
        """With a vector or a dense matrix, and without batch axes."""
        if other.ndim == 1:
            return self.contract(other, 1)
        return jax.vmap(self.__matmul__, 1, 1)(other)

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.data), self.pattern)

    def zeros(self, axis: int) -> Array:
        return jnp.zeros((self.pattern.shape[axis], *self.data.shape[1:]), self.data.dtype)

    def contract(self, vector: Array, axis: int) -> Array:
        terms = self.data * gather(vector, self.pattern.indices[axis])
        return scatter_add(self.zeros(1 - axis), self.pattern.indices[1 - axis], terms)


Matrix = Any  # an Array or a Sparse


def entries(matrix: Matrix) -> Array:
    return matrix.data if isinstance(matrix, Sparse) else matrix


def as_dense(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return matrix
    return jnp.zeros(matrix.shape, matrix.data.dtype).at[matrix.pattern.indices].add(matrix.data)


def on_host(matrix: Matrix) -> Any:
    """As a NumPy array or a SciPy one, without batch axes."""
    if not isinstance(matrix, Sparse):
        return np.asarray(matrix)
    return scipy.sparse.csr_array((np.asarray(matrix.data), matrix.pattern.indices), matrix.shape)


def diagonal_like(matrix: Matrix, values: Array) -> Matrix:
    """A diagonal matrix, which is sparse if `matrix` is."""
    if not isinstance(matrix, Sparse):
        return jnp.diag(values)
    index = np.arange(len(values))
    return Sparse(values, Pattern(index, index, (len(values), len(values))))


def with_diagonal(matrix: Matrix, values: Array) -> Matrix:
    """A symmetric pattern, with these added on its diagonal."""
    index = jnp.arange(len(values))
    return entrywise(
        lambda entry, row, column: entry + jnp.where(row == column, values[row], 0.0),
        matrix,
        rows=index,
        columns=index,
    )


def block(blocks: list[list[Matrix]]) -> Matrix:
    """As `jnp.block`, and sparse if any block is."""
    if not any(isinstance(part, Sparse) for row in blocks for part in row):
        return jnp.block(blocks)
    data, places, top = [], [], 0
    for row in blocks:
        left = 0
        for part in row:
            own = part.pattern.indices if isinstance(part, Sparse) else np.indices(part.shape)
            places.append(np.reshape(own, (2, -1)) + np.array([[top], [left]]))
            data.append(entries(part).reshape(-1))
            left += part.shape[1]
        top += row[0].shape[0]
    rows, columns = np.hstack(places)
    return Sparse(stored(jnp.concatenate(data)), Pattern(rows, columns, (top, left)))


def column_range(matrix: Matrix, start: int, stop: int) -> Matrix:
    if not isinstance(matrix, Sparse):
        return matrix[:, start:stop]
    rows, columns = matrix.pattern.indices
    kept = np.flatnonzero((start <= columns) & (columns < stop)).astype(np.int32)
    pattern = Pattern(rows[kept], columns[kept] - start, (matrix.shape[0], stop - start))
    return Sparse(gather(matrix.data, kept), pattern)


def entrywise(
    function: Callable[..., Array], matrix: Matrix, *, rows: Any = None, columns: Any = None
) -> Matrix:
    """`function` of each entry and of the given vectors' values at its row and its column."""
    given = [(vector, axis) for axis, vector in enumerate((rows, columns)) if vector is not None]
    if isinstance(matrix, Sparse):
        spread = (gather(vector, matrix.pattern.indices[axis]) for vector, axis in given)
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
        return matrix.contract(vector, 1)
    return matrix @ vector if matrix.ndim == 2 else stored(jnp.sum(matrix * vector[None], axis=1))


def transpose_times(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.contract(vector, 0)
    if matrix.ndim == 2:
        return vector @ matrix
    return stored(jnp.sum(matrix * vector[:, None], axis=0))


def inner(left: Array, right: Array) -> Array:
    return left @ right if left.ndim == 1 else jnp.sum(left * right, axis=0)


def largest(values: Matrix, axis: int = 0) -> Array:
    """The largest magnitude, which is zero for no values."""
    if isinstance(values, Sparse):
        lines = values.zeros(1 - axis).at[values.pattern.indices[1 - axis]]
        return lines.max(jnp.abs(values.data), **_TRUSTED)
    return jnp.max(jnp.abs(values), axis=axis, initial=0.0)


def diagonal(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        rows, columns = matrix.pattern.indices
        return gather(matrix.data, np.flatnonzero(rows == columns).astype(np.int32))
    return jnp.moveaxis(jnp.diagonal(matrix), -1, 0)
