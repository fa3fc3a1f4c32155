"""By the sparse factor of the local methods, with lam0 and the parameters as its border."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.trees import joined, replace
from ...core.kkt import NewtonSystem
from ...core.tolerances import Tolerances
from ...linalg.bordered import Bordered
from ...linalg.matrices import Sparse, diagonal, entrywise, times, transpose_times, without
from ...linalg.sparse import SparseFactor
from ...linalg.system import SaddlePointSystem
from .. import tolerances
from ..fritz_john import kkt_parts
from .interface import Algebra, IsLast, Solved

_INVERSE_ITERATIONS = 3
_STEP_ACCURACY, _ACCURACY = 1e-7, 1e-10  # relative residuals; the next step mends a step's


class SparseAlgebra(Algebra):
    def solve(
        self, matrix: Sparse, rows: Array, right: Array, is_last: IsLast, may_be_singular: bool
    ) -> Solved:
        """The volume is about the least singular value: the inverse size of the response to the
        `load`. The product of them all would vary with every mode, and keep the steps short."""
        bordered, right = self._bordered(matrix, rows), right / rows[:, None]
        is_finite = jnp.isfinite(jnp.sum(matrix.data) + jnp.sum(right))

        def solve_column(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, found, _ = carry
            # The residual is amplified as the columns before it were.
            amplified = _ACCURACY / jnp.linalg.norm(jnp.nan_to_num(found[:, 1:]))
            accuracy = jnp.where(k == 0, _STEP_ACCURACY, jnp.minimum(amplified, _ACCURACY))
            column, error = bordered.solve(right[:, k], accuracy)
            is_solved = is_finite & ((k == 0) | may_be_singular | (error < tolerances.RANK))
            found = found.at[:, k].set(jnp.where(is_solved, column, jnp.nan))
            return k + 1, found, is_last(found[:, 0]) & (k + 1 < right.shape[1])

        start = jnp.int32(0), jnp.full_like(right, jnp.nan), jnp.array(True)
        found = jax.lax.while_loop(lambda carry: carry[2], solve_column, start)[1]
        step, found = found[:, 0], found[:, 1:]
        loaded, tangent = found[:, 0], found[:, -1] / jnp.linalg.norm(found[:, -1])
        log_volume = -jnp.log(jnp.linalg.norm(loaded - (loaded @ tangent) * tangent))
        unknowns = jnp.sum(self.sheet.side == 0) + jnp.sum(self.sheet.active)
        flips = self._factor.negative_pivots + (self._sign < 0) * unknowns
        return Solved(step, found, bordered.sign * jnp.where(flips % 2, -1.0, 1.0), log_volume)

    def inertia(self) -> Array:
        """Curvatures within the regularisation, either way, count as zero."""
        band = self._regularised.primal_diagonal
        counts = jax.lax.map(
            lambda shift: self._factorise(shift).negative_pivots, jnp.stack([band, -band])
        )
        negative, not_positive = jnp.maximum(jnp.sort(counts) - self.system.sizes.m, 0)
        freedom = jnp.sum(self.sheet.side == 0) - jnp.sum(self.sheet.active)
        positive = jnp.maximum(freedom - not_positive, 0)
        return jnp.array([negative, not_positive - negative, positive], int)

    def _softest_mode(self, square: Sparse, rows: Array) -> tuple[Array, Array]:
        bordered = self._bordered(square, rows)

        def iterate(_: Array, mode: tuple[Array, Array]) -> tuple[Array, Array]:
            right = bordered.estimate(mode[0])
            left = bordered.estimate(right, transposed=True)
            return left / jnp.linalg.norm(left), right / jnp.linalg.norm(right)

        return jax.lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, (self.load, self.load))

    def solve_square(
        self,
        matrix: Sparse,
        rows: Array,
        right: Array,
        transposed: bool,
        may_be_singular: bool = False,
    ) -> Array:
        bordered = self._bordered(matrix, rows)
        if transposed:
            return bordered.solve(right, _ACCURACY, transposed=True)[0] / rows
        return bordered.solve(right / rows, _ACCURACY)[0]

    @property
    def _sign(self) -> Array:
        return jnp.where(self.system.split(self.local.w).lam0 < 0, -1.0, 1.0)

    @functools.cached_property
    def _regularised(self) -> SaddlePointSystem:
        lin, scale, weights = kkt_parts(self.system, self.sheet, self.local)
        lin = lin.without(weights.pinned)
        kkt = NewtonSystem.assemble(lin, scale, weights)
        small, d = Tolerances.of(scale.x.dtype), self.system.sizes.d
        # A line may have entries only off the diagonal or in the border: a variable in cross terms
        # alone, or a row whose gradient in x vanishes. Its pivot must not vanish beside them.
        in_x, in_c = (
            self.system.alpha_scale @ jnp.abs(part[:d])
            for part in (lin.gradient_by_alpha, lin.c_by_alpha)
        )
        least = small.last_step * (times(abs(lin.hessian), scale.x) + in_x) / scale.x
        own = jnp.abs(diagonal(lin.hessian))
        guard = jnp.where(own < least, 2 * least, 0.0) + small.curvature * kkt.metric
        return replace(
            kkt.regularised,
            primal_diagonal=kkt.regularised.primal_diagonal + guard,
            dual_diagonal=kkt.regularised.dual_diagonal
            + small.curvature * in_c**2 / scale.typical_f,
        )

    def _factorise(self, shift: Array) -> SparseFactor:
        elimination = self.system.model.program.structure.elimination
        return elimination.factorise(replace(self._regularised, primal_diagonal=shift))

    @functools.cached_property
    def _factor(self) -> SparseFactor:
        return self._factorise(self._regularised.primal_diagonal)

    def _bordered(self, matrix: Sparse, rows: Array) -> Bordered:
        """For a matrix that begins with the system's, once its rows are divided by their sizes."""
        system, lin, active = self.system, self.local.lin, self.sheet.active
        (n, m, _), factor, sign = system.sizes, self._factor, self._sign
        size, pinned = system.metric(self.local.w)[:n], self.sheet.side != 0
        hessian, jacobian = without(lin.hessian, columns=pinned), lin.jacobian

        def inverse(right: Array) -> Array:
            right *= rows[: n + m]
            top, bottom = right[:n] / system.lengths, right[n:]
            x, y = factor.solve(sign * top, bottom * system.c_scale)
            y = jnp.where(active, sign * y, bottom / system.c_scale)
            z = (top - times(hessian, x) - transpose_times(jacobian, y)) * system.lengths
            return joined([jnp.where(pinned, z, x / size), y * system.c_scale])

        return Bordered(entrywise(jnp.divide, matrix, rows=rows), inverse, n + m)
