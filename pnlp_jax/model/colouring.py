"""Read a sparse Hessian and Jacobian off a few directional derivatives.

Columns that never meet in a row share a colour, and one forward pass serves them all (Curtis,
Powell and Reid, 1974). A long row would force many colours. So one of the Hessian is read from its
own column, by symmetry, and one of the Jacobian takes a reverse pass.
"""

import numpy as np
import scipy

from ..linalg.matrices import Pattern


class Colouring:
    """Entries are numbered within the flattened results: the forward passes of the gradient for
    the Hessian; those of the constraints, then the reverse passes, for the Jacobian."""

    def __init__(self, hessian: Pattern, jacobian: Pattern):
        m, n = jacobian.shape
        rows = np.append(hessian.rows, n + jacobian.rows)
        columns = np.append(hessian.columns, jacobian.columns)
        is_long = _long_rows(np.bincount(rows, minlength=n + m))
        alone, self.reversed_rows = is_long[:n], np.flatnonzero(is_long[n:])
        shared = ~is_long[rows] & ~alone[columns]
        self.colour = greedy_colours(rows[shared], columns[shared], (n + m, n))
        self.colour[alone] = self.colour.max() + 1 + np.arange(alone.sum())
        self.forward_passes = count = int(self.colour.max()) + 1

        rows, columns = hessian.indices
        mirrored = alone[rows] & ~alone[columns]
        rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
        self.hessian_sources = (self.colour[columns] + count * rows).astype(np.int32)
        rows, columns = jacobian.indices
        backwards = m * count + np.searchsorted(self.reversed_rows, rows) * n + columns
        forwards = self.colour[columns] + count * rows
        self.jacobian_sources = np.where(is_long[n + rows], backwards, forwards).astype(np.int32)

    @property
    def passes(self) -> int:
        return self.forward_passes + len(self.reversed_rows)


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """Each costs a pass of its own, and the longest of the others about a pass for each entry."""
    longest = np.argsort(-lengths, kind="stable")
    passes = 2 * np.arange(len(lengths) + 1) + np.pad(lengths[longest], (0, 1))
    return np.isin(np.arange(len(lengths)), longest[: np.argmin(passes)])


def greedy_colours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    matrix = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    indices, starts = matrix.indices.tolist(), matrix.indptr.tolist()

    def coloured_in(order: np.ndarray) -> np.ndarray:
        colours, taken = np.zeros(shape[1], int), [0] * shape[0]  # a bit for each colour
        for column in order.tolist():
            own, used = indices[starts[column] : starts[column + 1]], 0
            for row in own:
                used |= taken[row]
            lowest_free = ~used & (used + 1)
            colours[column] = lowest_free.bit_length() - 1
            for row in own:
                taken[row] |= lowest_free
        return colours

    # The given order suits grids and chains, and the fullest columns first suits networks.
    orders = np.arange(shape[1]), np.argsort(-np.diff(matrix.indptr), kind="stable")
    return min(map(coloured_in, orders), key=np.max)
