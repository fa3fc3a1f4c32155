"""Ranks, null spaces and determinants on the host, of NumPy arrays and SciPy's sparse ones."""

from typing import Any, NamedTuple

import numpy as np
import scipy

HostMatrix = Any  # a NumPy array or a sparse array in rows

_BLOCK = 8  # singular values that are sought at first
_DAMPING = 1e-8  # those below it are told apart by the final projection alone
_ITERATIONS = 3  # of inverse subspace iteration
_SHORT_LINES = 16  # a row or column with more than so many times the mean of entries is long
_LONG_ROW_DIVISOR = 2.0**100  # so that no long row is taken as a pivot until it must be


class Modes(NamedTuple):
    values: np.ndarray  # ascending, with a zero for each row beyond the number of columns
    vectors: np.ndarray  # columns: the combinations of rows that are this small


def least_singular(matrix: HostMatrix) -> Modes:
    """Every singular value of a dense matrix, and the least few of a sparse one.

    A fine mesh makes many of them small, and none the less regular. So those of a sparse matrix
    are given relative to the largest that was found, if that is below 1.
    """
    count, block = matrix.shape[0], _BLOCK
    if scipy.sparse.issparse(matrix) and count > 4 * block:
        damped = Damped(matrix)
        while 4 * block < count:
            basis = np.random.default_rng(0).normal(size=(count, block))
            for _ in range(_ITERATIONS):
                basis, _ = scipy.linalg.qr(
                    damped.amplify(basis), mode="economic", check_finite=False
                )
            values, mixtures = _all_modes((matrix.T @ basis).T)
            if values[block // 2] > _DAMPING:
                return Modes(values / min(values[-1], 1.0), basis @ mixtures)
            block *= 4
    return _all_modes(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _all_modes(matrix: np.ndarray) -> Modes:
    rows, columns = matrix.shape
    if not matrix.size:
        return Modes(np.zeros(rows), np.eye(rows))
    left, values, _ = scipy.linalg.svd(matrix, full_matrices=rows > columns, check_finite=False)
    return Modes(np.append(np.zeros(rows - len(values)), values[::-1]), left[:, ::-1])


class Damped:
    """The factor of ``[[d I, A], [A', -d I]]``, which is regular for any sparse A."""

    def __init__(self, matrix: "scipy.sparse.csr_array"):
        (self._rows, self._columns), found = matrix.shape, matrix.tocoo()
        every, shifted = np.arange(sum(matrix.shape)), found.col + self._rows
        values = np.r_[found.data, found.data, np.where(every < self._rows, _DAMPING, -_DAMPING)]
        places = np.r_[found.row, shifted, every], np.r_[shifted, found.row, every]
        self._factor = _Factor(scipy.sparse.csr_array((values, places)))

    def amplify(self, vectors: np.ndarray) -> np.ndarray:
        """In proportion to the inverse of ``A A' + d^2``."""
        right = np.vstack([vectors, np.zeros((self._columns, vectors.shape[1]))])
        return self._factor.solve(right)[: self._rows]

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(np.append(right, np.zeros(self._columns)))[self._rows :]


class _Factor:
    """L U. A long row or column would fill it if it came early, so those are put last."""

    def __init__(self, matrix: "scipy.sparse.csr_array"):
        self._matrix = matrix = matrix.copy()
        matrix.eliminate_zeros()
        size, found = matrix.shape[0], matrix.tocoo()
        longest = _SHORT_LINES * matrix.nnz / size
        long_row, long_column = (np.bincount(k, minlength=size) > longest for k in found.coords)
        short = ~long_row[found.row] & ~long_column[found.col]
        # SciPy gives its order only with a factor: here that of a matrix that needs no pivoting.
        pattern = scipy.sparse.csc_array(
            (np.ones(short.sum()), (found.row[short], found.col[short])), matrix.shape
        )
        pattern += size * scipy.sparse.eye_array(size, format="csc")
        self.order = np.lexsort([scipy.sparse.linalg.splu(pattern).perm_c, long_column])
        self.rows = np.where(long_row, _LONG_ROW_DIVISOR, 1.0)
        ordered = divided(matrix, self.rows)[self.order].tocsc()[:, self.order]
        self.lu = scipy.sparse.linalg.splu(ordered, permc_spec="NATURAL")

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Refined once, which makes up for the pivots that the long rows could not give."""

        def rough(right: np.ndarray) -> np.ndarray:
            return self.lu.solve((right.T / self.rows).T[self.order])[np.argsort(self.order)]

        first = rough(right)
        return first + rough(right - self._matrix @ first)


def least_squares(matrix: HostMatrix, right: np.ndarray) -> np.ndarray:
    """The shortest solution, with singular values that are only rounding left out."""
    if scipy.sparse.issparse(matrix):
        return Damped(matrix).solve(right)
    return scipy.linalg.lstsq(matrix, right, _DAMPING, check_finite=False)[0]


def log_determinant(matrix: HostMatrix) -> tuple[float, float]:
    """Its sign, and the logarithm of its size."""
    if not scipy.sparse.issparse(matrix):
        return np.linalg.slogdet(matrix)
    try:
        factor = _Factor(matrix)
    except RuntimeError:  # it is exactly singular
        return 0.0, -np.inf
    pivots, every = factor.lu.U.diagonal(), np.arange(matrix.shape[0])
    moves = scipy.sparse.csr_array((np.ones(len(every)), (factor.lu.perm_r, factor.lu.perm_c)))
    swaps = len(every) - scipy.sparse.csgraph.connected_components(moves)[0]
    return (-1.0) ** (swaps + np.sum(pivots < 0)), np.log(np.abs(pivots) * factor.rows).sum()


def stacked(*parts: HostMatrix) -> HostMatrix:
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.vstack([*map(scipy.sparse.csr_array, parts)], format="csr")
    return np.vstack(parts)


def row_norms(matrix: HostMatrix) -> np.ndarray:
    return np.sqrt((matrix * matrix) @ np.ones(matrix.shape[1]))


def divided(matrix: HostMatrix, rows: np.ndarray) -> HostMatrix:
    if not scipy.sparse.issparse(matrix):
        return matrix / rows[:, None]
    values = matrix.data / np.repeat(rows, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def is_finite(matrix: HostMatrix) -> bool:
    return bool(np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all())
