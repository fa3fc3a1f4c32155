"""Find the stage structure that discretised dynamics give a problem.

In the right order, each variable meets only near ones, apart from a few that meet all (such as a
final time). Then derivatives take a number of passes that does not grow with the problem, and
the Newton matrix is block tridiagonal with a border.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg.matrices import Pattern, group_table
from .program import Program
from .sparsity import find_dependence, known_constants

_FEWEST_VARIABLES = 64  # below this, dense kernels are as fast
_LEAST_BLOCK = 16  # smaller blocks cost more in calls than they save
_MAX_BORDER = 16


class Stages:
    """Static index tables. An index one past the end stands for a zero."""

    def __init__(
        self, hessian: Any, jacobian: Any, band: np.ndarray, border: np.ndarray, width: int
    ):
        n, m = hessian.shape[0], jacobian.shape[0]
        self.hessian, self.jacobian = _pattern(hessian), _pattern(jacobian)
        size = max(width, _LEAST_BLOCK)
        count = -(-len(band) // size)
        self.blocks = np.append(band, np.full(count * size - len(band), n)).reshape(count, size)
        self.border = border
        self.place = np.argsort(np.append(self.blocks, border), kind="stable")[:n]
        # Variables of one colour never meet in a row, so one pass serves them all.
        self.colour = np.zeros(n, int)
        self.colour[band], self.colour[border] = (
            np.arange(len(band)) % (2 * width + 1),
            2 * width + 1 + np.arange(len(border)),
        )

        in_border = np.isin(np.arange(n), border)
        rows, columns = self.hessian.indices
        mirrored = in_border[rows] & ~in_border[columns]
        self.hessian_source = (
            self.colour[np.where(mirrored, rows, columns)],
            np.where(mirrored, columns, rows),
        )
        self.jacobian_source = self.colour[self.jacobian.indices[1]], self.jacobian.indices[0]

        # Each row of the Jacobian lies within a window: one block, the next, and the border.
        following = np.vstack([self.blocks[1:], np.full(size, n)])
        self.windows = np.hstack([self.blocks, following, np.tile(border, (count, 1))])
        stage = np.full(m, count)
        rows, columns = self.jacobian.indices
        np.minimum.at(stage, rows, np.where(in_border[columns], count, self.place[columns] // size))
        self.rows = group_table(np.where(stage < count, stage, np.arange(m) % count), count)

    def __hash__(self) -> int:
        return hash((self.hessian, self.jacobian))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stages) and (self.hessian, self.jacobian) == (
            other.hessian,
            other.jacobian,
        )


def _pattern(matrix: Any) -> Pattern:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    return Pattern(entries.row.astype(int), entries.col.astype(int), matrix.shape)


def find_stages(program: Program, constants: tuple, n: int, d: int, dtype: Any) -> Stages | None:
    """The stages, or None if the problem is small or has none."""
    if n < _FEWEST_VARIABLES:
        return None
    hessian, jacobian = find_dependence(program.jaxpr, known_constants(constants))
    if hessian.counts.sum() > n * n / 4:
        return None
    hessian, jacobian = hessian.matrix().astype(float), jacobian.matrix().astype(float)
    hessian = hessian + hessian.T
    graph = scipy.sparse.csr_array(hessian + jacobian.T @ jacobian + scipy.sparse.eye_array(n))
    degree = np.diff(graph.indptr)
    is_border = degree > max(3 * np.median(degree), _LEAST_BLOCK)
    band, border = np.flatnonzero(~is_border), np.flatnonzero(is_border)
    if len(border) > _MAX_BORDER:
        return None

    def width(order: np.ndarray) -> int:
        entries = graph[order][:, order].tocoo()
        return int(np.abs(entries.row - entries.col).max())

    band = min(band, band[reverse_cuthill_mckee(graph[band][:, band], True)], key=width)
    return Stages(hessian, jacobian, band, border, width(band)) if 6 * width(band) <= n else None
