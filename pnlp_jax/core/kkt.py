"""The Newton system of the optimality conditions, which every local method solves:

    [ H + diag(primal_diagonal) + shift   J'                   ] [dx]   [top   ]
    [ J                                   -diag(dual_diagonal) ] [dy] = [bottom],

with dx = 0 for pinned variables, which are those held at a bound. The dual diagonal is 0 for an
active row and infinite for an inactive one; a barrier gives the values between. The inertia is
right exactly when H is positive definite on the tangent space of the active rows, so the
factorisation is the second-order test too. Batch axes trail.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.trees import joined, replace, zeros_like_result
from ..linalg import krylov
from ..linalg.matrices import Sparse, diagonal, entrywise, largest, times, transpose_times
from ..linalg.system import Factor, SaddlePointSystem
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .scaling import Scale
from .tolerances import Tolerances


class Weights(eqx.Module):
    """The part of the system in which active-set and barrier methods differ."""

    dual_diagonal: Array
    primal_diagonal: Array
    pinned: Array

    @classmethod
    def of_active_set(cls, active: Array, pinned: Array, dtype: jnp.dtype) -> "Weights":
        dual_diagonal = jnp.where(active, 0.0, jnp.inf).astype(dtype)
        return cls(dual_diagonal, jnp.zeros(pinned.shape, dtype), pinned)


class NewtonSystem(eqx.Module):
    """The exact system, and the nearby one that can be factorised without pivoting."""

    exact: SaddlePointSystem
    regularised: SaddlePointSystem
    units: Array  # that equilibrate it
    metric: Array  # what a shift of 1 adds to the diagonal

    @classmethod
    def assemble(
        cls, lin: Linearisation, scale: Scale, weights: Weights, softness: ArrayLike = 1.0
    ) -> "NewtonSystem":
        """The `softness` multiplies the regularisation of the rows: see `balanced`."""
        tolerances = Tolerances.of(scale.x.dtype)
        from_hessian = jnp.abs(diagonal(lin.hessian)) + weights.primal_diagonal
        plain = scale.typical_f / scale.x / scale.x
        x_unit = jnp.where(weights.pinned, 0.0, 1 / jnp.sqrt(from_hessian + plain))
        squares = entrywise(
            lambda entry, row, unit: (entry / row * unit) ** 2,
            lin.jacobian,
            rows=scale.c,
            columns=x_unit,
        )
        # The diagonal of the Schur complement J inv(H) J', were H diagonal.
        schur = times(squares, jnp.ones_like(x_unit)) + tolerances.eps / scale.typical_f
        dual_diagonal = weights.dual_diagonal / scale.c / scale.c
        least_dual = softness * tolerances.dual_regularisation * schur
        regularised_dual = jnp.maximum(dual_diagonal, least_dual)
        from_rows = transpose_times(squares, 1 / regularised_dual) * (from_hessian + plain)
        # A variable that is far lighter than the typical one must not drown in its own shift.
        own = (
            from_hessian + times(abs(lin.hessian), x_unit) ** 2 + abs(lin.value.gradient) / scale.x
        )
        own += transpose_times(squares, 1 / (schur + dual_diagonal)) * (from_hessian + plain)
        is_curved = jnp.abs(diagonal(lin.hessian)) > tolerances.lightest * plain
        metric = jnp.where(is_curved, jnp.minimum(own, plain), plain)
        x_unit = jnp.where(weights.pinned, scale.x, 1 / jnp.sqrt(from_hessian + metric))
        # Without this regularisation, rounding would give a flat direction a pivot of either sign.
        guard = tolerances.pivot_guard * (from_hessian + from_rows) + tolerances.eps * metric
        exact = SaddlePointSystem(
            lin.hessian,
            lin.jacobian,
            weights.primal_diagonal,
            weights.dual_diagonal,
            weights.pinned,
        )
        regularised = replace(
            exact,
            primal_diagonal=weights.primal_diagonal + guard,
            dual_diagonal=regularised_dual * scale.c * scale.c,
        )
        y_unit = 1 / (scale.c * jnp.sqrt(schur + jnp.where(exact.absent, 0.0, dual_diagonal)))
        return cls(exact, regularised, joined([x_unit, y_unit]), metric)

    def factorise(self, nlp: Instance, shift: ArrayLike = 0.0) -> Factor:
        return nlp.factorise(self._shifted(self.regularised, shift))

    def solve(
        self,
        factor: Factor,
        top: Array,
        bottom: Array,
        accuracy: ArrayLike,
        max_steps: ArrayLike,
        shift: ArrayLike = 0.0,
    ) -> krylov.Refined:
        """The solution of the exact system with that shift."""
        n = len(top)
        shrink = 1 / jnp.sqrt(1 + shift * self.metric * self.units[:n] ** 2)
        units = joined([self.units[:n] * shrink, self.units[n:]])
        exact = self._shifted(self.exact, shift)
        return krylov.solve(exact, factor, units, top, bottom, accuracy, max_steps)

    def balanced(self, softness: ArrayLike, x: Array, y: Array) -> Array:
        """The softness at which the factor would err alike in both blocks, along this solution.

        Softer rows hide the slow modes of a long chain, such as the second differences that a limit
        on a position leads to. Harder ones add their rounding to the Hessian.
        """
        exact, near, n = self.exact, self.regularised, len(x)
        in_hessian = (near.primal_diagonal - exact.primal_diagonal) * x * self.units[:n]
        in_rows = jnp.where(exact.absent, 0.0, near.dual_diagonal - exact.dual_diagonal)
        ratio = largest(in_hessian) / largest(in_rows * y * self.units[n:])
        least = Tolerances.of(x.dtype).least_softness
        return jnp.clip(softness * jnp.sqrt(jnp.where(ratio > 0, ratio, 1.0)), least, 1.0)

    def _shifted(self, system: SaddlePointSystem, shift: ArrayLike) -> SaddlePointSystem:
        return replace(system, primal_diagonal=system.primal_diagonal + shift * self.metric)


def blank_factor(nlp: Instance) -> Factor:
    """Zeros in the shape of a factor, to start a loop that carries one."""
    n, m = nlp.layout.variables, nlp.layout.constraints
    x, y = nlp.full(0.0, n), nlp.full(0.0, m)
    hessian: Any
    jacobian: Any
    if nlp.structure is None:
        hessian, jacobian = nlp.full(0.0, n, n), nlp.full(0.0, m, n)
    else:
        patterns = nlp.structure.hessian, nlp.structure.jacobian
        hessian, jacobian = (Sparse(nlp.full(0.0, p.size), p) for p in patterns)
    return zeros_like_result(nlp.factorise, SaddlePointSystem(hessian, jacobian, x, y, x > 0))


def random_right_side(scale: Scale) -> Array:
    """A fixed vector with a part in every eigenvector, to start inverse iteration."""
    entries = np.random.default_rng(0).normal(size=len(scale.x)).astype(scale.x.dtype)
    return entries.reshape(-1, *[1] * scale.f.ndim) * scale.typical_f / scale.x


def softest_mode(
    factor: Factor, metric: Array, start: Array, rows: int, size: Array, steps: ArrayLike
) -> tuple[Array, Array, Array]:
    """By inverse iteration: the changes of x and y along the direction of least curvature, and the
    force on x that they answer. No variable changes by more than its `size`. There are no lanes."""

    def iterate(_: Array, mode: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        force = metric * mode[0]
        x, y = factor.solve(force, 0 * mode[1])
        length = jnp.maximum(largest(x / size), jnp.finfo(x.dtype).tiny)
        return x / length, y / length, force / length

    return jax.lax.fori_loop(0, steps, iterate, (start, jnp.zeros(rows, start.dtype), start))


def least_curvature(scale: Scale, solution: krylov.Refined, counted: ArrayLike = True) -> Array:
    """Estimate the least eigenvalue of the scaled reduced Hessian by one inverse iteration.

    It is the Rayleigh quotient of the `solution` for the `random_right_side`: infinite where the
    constraints leave no freedom, and zero where the system is singular. If only some variables
    were loaded and are `counted`, a direction that moves none of them may be flat.
    """
    x = jnp.where(counted, solution.x, 0.0)
    product = jnp.sum(random_right_side(scale) * x, axis=0) / scale.typical_f
    quotient = (1 + product) / jnp.sum((x / scale.x) ** 2, axis=0)
    is_solved = solution.error <= Tolerances.of(scale.x.dtype).singular_residual
    return jnp.where(is_solved, quotient, 0.0)
