"""By LU factors and singular values."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ...backend.devices import is_cpu
from ...core.spectral import TANGENT_CURVATURE, count_curvatures
from ...core.tolerances import Tolerances
from ..fritz_john import kkt_parts
from .interface import Algebra, IsLast, Solved


def _eliminated(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """The LU factors, their pivots, and the right sides after the forward substitution."""
    if is_cpu():  # which is free if they are factored too. A GPU batches only square matrices
        lu, pivots, _ = jax.lax.linalg.lu(jnp.hstack([matrix, right]))
        return lu[:, : len(matrix)], pivots, lu[:, len(matrix) :]
    lu, pivots, order = jax.lax.linalg.lu(matrix)
    return lu, pivots, solve_triangular(lu, right[order], lower=True, unit_diagonal=True)


class DenseAlgebra(Algebra):
    def solve(
        self, matrix: Array, rows: Array, right: Array, is_last: IsLast, may_be_singular: bool
    ) -> Solved:
        """The volume is the product of the singular values."""
        matrix, right = matrix / rows[:, None], right / rows[:, None]
        if may_be_singular:
            finite = jnp.isfinite(matrix).all()
            solution = jnp.linalg.lstsq(jnp.where(finite, matrix, 0.0), right, rcond=1e-13)[0]
            solution = jnp.where(finite, solution, jnp.nan)
            return Solved(solution[:, 0], solution[:, 1:], jnp.zeros(()), jnp.zeros(()))
        lu, pivots, forward = _eliminated(matrix, right)
        solution = solve_triangular(lu, forward)
        flips = jnp.sum(pivots != jnp.arange(pivots.size)) + jnp.sum(jnp.diag(lu) < 0)
        log_determinant = jnp.sum(jnp.log(jnp.abs(jnp.diag(lu)))) + jnp.sum(jnp.log(rows))
        log_volume = log_determinant + jnp.log(jnp.linalg.norm(solution[:, -1]))
        orientation = jnp.where(flips % 2 == 0, 1.0, -1.0)
        return Solved(solution[:, 0], solution[:, 1:], orientation, log_volume)

    def inertia(self) -> Array:
        tolerance = Tolerances.of(self.local.w.dtype).curvature
        limits = jnp.array([-tolerance, tolerance, TANGENT_CURVATURE])
        parts = kkt_parts(self.system, self.sheet, self.local)
        return jnp.diff(count_curvatures(*parts, limits), prepend=0)

    def _softest_mode(self, square: Array, rows: Array) -> tuple[Array, Array]:
        balanced = square / rows[:, None]
        left, _, right = jnp.linalg.svd(jnp.where(jnp.isfinite(balanced), balanced, 0.0))
        return left[:, -1], right[-1]

    def solve_square(
        self,
        matrix: Array,
        rows: Array,
        right: Array,
        transposed: bool,
        may_be_singular: bool = False,
    ) -> Array:
        if not may_be_singular:
            return jnp.linalg.solve(matrix.T if transposed else matrix, right)
        inverse = jnp.linalg.pinv(matrix / rows[:, None], rtol=1e-12) / rows
        return right @ inverse if transposed else inverse @ right
