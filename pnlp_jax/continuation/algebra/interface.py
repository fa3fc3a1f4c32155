"""What continuation asks of the matrices at one point."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.matrices import Matrix, block, column_range, entrywise
from ..fritz_john import Local, Sheet, System

SMALL_ROW = 1e-4  # a smaller row shows a loss of rank, and is not scaled up any further

IsLast = Callable[[Array], Array]


class Solved(NamedTuple):
    step: Array
    responses: Array  # a column for each of the further right sides
    orientation: Array  # the sign of the determinant, up to one that the sheet fixes
    # The logarithm of a volume that is smooth along a branch, and vanishes at bifurcations but
    # not at folds.
    log_volume: Array


class Border(NamedTuple):
    """A column and a row with which the square part of the matrix is regular, even at a fold."""

    column: Array
    row: Array


@dataclasses.dataclass(frozen=True)
class Algebra(abc.ABC):
    system: System
    sheet: Sheet
    local: Local

    @abc.abstractmethod
    def solve(
        self, matrix: Matrix, rows: Array, right: Array, is_last: IsLast, may_be_singular: bool
    ) -> Solved:
        """For the system's matrix with the closing equations below it; `rows` are their sizes.

        The first column of `right` gives Newton's step, and the last raises the last equation by
        1. Unless that step `is_last`, all other results may be left as NaN.
        """

    @abc.abstractmethod
    def inertia(self) -> Array:
        """The numbers of negative, zero and positive eigenvalues of the reduced Hessian."""

    @abc.abstractmethod
    def _softest_mode(self, square: Matrix, rows: Array) -> tuple[Array, Array]:
        """The left and right singular vectors of the least singular value, roughly, once the
        rows are divided by their sizes."""

    @abc.abstractmethod
    def solve_square(
        self,
        matrix: Matrix,
        rows: Array,
        right: Array,
        transposed: bool,
        may_be_singular: bool = False,
    ) -> Array:
        """For a matrix that begins with the system's; `rows` are the sizes of its rows."""

    @property
    def load(self) -> Array:
        """A fixed right side of unit length with a share in every mode."""
        load = np.random.default_rng(0).normal(size=self.local.errors.size)
        n = self.system.sizes.n
        counts = jnp.pad(self.sheet.active, (n, 1), constant_values=True)
        return jnp.where(counts, load / np.linalg.norm(load), 0.0)

    @functools.cached_property
    def _row_sizes(self) -> Array:
        matrix = self.local.matrix
        squares = entrywise(jnp.square, matrix) @ jnp.ones(matrix.shape[1])
        return jnp.maximum(jnp.sqrt(squares), SMALL_ROW)

    def border(self) -> Border:
        square = column_range(self.local.matrix, 0, self.local.errors.size)
        left, right = self._softest_mode(square, self._row_sizes)
        return Border(left * self._row_sizes, right)

    def bordered(self, border: Border) -> Matrix:
        square = column_range(self.local.matrix, 0, self.local.errors.size)
        return block([[square, border.column[:, None]], [jnp.append(border.row, 0.0)[None]]])

    def bordered_null_vectors(self) -> tuple[Array, Array]:
        """The left and the right solution of the bordered system of `folds`, with gamma last."""
        bordered, rows = self.bordered(self.border()), jnp.append(self._row_sizes, 1.0)
        last = jnp.zeros_like(rows).at[-1].set(-1.0)
        left, right = (self.solve_square(bordered, rows, last, flag) for flag in (True, False))
        # On a fine mesh gamma is tiny. This leaves it the product of the two solutions' errors.
        return left, right.at[-1].add(left @ (bordered @ right - last))
