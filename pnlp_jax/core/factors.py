"""The Newton system of the optimality conditions,

    [ H + diag(barrier)   J' ] [dx]   [top   ]
    [ J          -1/stiffness ] [dy] = [bottom],

with dx = 0 for pinned variables. A row has stiffness 0 if it is inactive and infinity if it is
active, so one compiled kernel serves every active set. Each factorisation caps the stiffness, which
makes redundant rows harmless, and eliminates dy. What remains is positive definite exactly when H
is so on the tangent space of the active rows: the factorisation is the second-order test too.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined
from ..linalg.matrices import largest, times, transpose_times
from ..model.linearisation import Linearisation
from .scaling import Scale
from .tolerances import Tolerances

# Shrinks the Hessian's eigenvalues until they cannot mix with the stiff modes, which lie at 1.
HEADROOM = 8.0
# Modes in the tangent space have less curvature than this, and the others at least 1/2.
TANGENT_CURVATURE = 0.25
_LEAST_ROUNDS = 4  # of refinement, which the multipliers need even when x no longer moves


class Weights(eqx.Module):
    stiffness: Array
    barrier: Array
    pinned: Array

    @classmethod
    def of_active_set(cls, active: Array, pinned: Array, dtype: jnp.dtype) -> "Weights":
        stiffness = jnp.where(active, jnp.inf, 0.0).astype(dtype)
        return cls(stiffness, jnp.zeros(pinned.shape, dtype), pinned)


class SpectralFactor(eqx.Module):
    """The system in a basis of modes, in which it is diagonal. Accurate, for any inertia.

    A mode within the tangent space has scaled length 1 and, as its curvature, an eigenvalue of
    the reduced Hessian. Modes across it are short and have curvature 1.
    """

    modes: Array  # columns, in the units of x
    reactions: Array  # the change in y that each mode brings
    curvatures: Array  # ascending
    lengths: Array
    stiffness: Array
    unit: Array  # of f

    def forces(self, top: Array, bottom: Array) -> Array:
        return (top @ self.modes + bottom @ self.reactions) / self.unit

    def solve(self, top: Array, bottom: Array, compliance: Array) -> tuple[Array, Array]:
        """The solution with `compliance` in place of the inverse curvatures."""
        amplitudes = self.forces(top, bottom) * compliance
        return self.modes @ amplitudes, self.reactions @ amplitudes - self.stiffness * bottom

    def work(self, top: Array, bottom: Array, compliance: Array, dx: Array) -> Array:
        """What the forces do along their solution `dx`, in the scaled units of f."""
        return jnp.sum(self.forces(top, bottom) ** 2 * compliance)

    def pseudo_inverse(self) -> Array:
        curved = jnp.abs(self.curvatures) > Tolerances.of(self.modes.dtype).flat
        return jnp.where(curved, 1 / self.curvatures, 0.0)

    def solve_exactly(
        self,
        lin: Linearisation,
        top: Array,
        bottom: Array,
        rounds: int = 2,
        frozen: Array | bool = False,
    ) -> tuple[Array, Array]:
        """Refine away the cap on the stiffness of active rows, in at most so many `rounds`.

        Flat and `frozen` modes stay.
        """
        compliance = jnp.where(frozen, 0.0, self.pseudo_inverse())

        def refine(carry: tuple) -> tuple:
            dx, dy, done, _ = carry
            more_x, more_y = self.solve(
                top - times(lin.hessian, dx) - transpose_times(lin.jacobian, dy),
                bottom - times(lin.jacobian, dx),
                compliance,
            )
            dx, dy = dx + more_x, dy + more_y
            matters = largest(more_x) > Tolerances.of(dx.dtype).rounding * largest(dx)
            return dx, dy, done + 1, (done + 1 < rounds) & (matters | (done < _LEAST_ROUNDS - 1))

        start = jnp.zeros_like(top), jnp.zeros_like(bottom), 0, True
        return jax.lax.while_loop(lambda carry: carry[-1], refine, start)[:2]


def _reduce(lin: Linearisation, scale: Scale, weights: Weights) -> tuple[Array, ...]:
    """The scaled system, the change of x and of the rows along its basis, and the rows' stiffness.

    A QR factorisation takes the stiff rows out first, so that they cost no accuracy.
    """
    m = lin.jacobian.shape[0]
    unit = HEADROOM * scale.f
    size = jnp.where(weights.pinned, 0.0, scale.x)
    row_unit = unit / scale.c / scale.c
    stiffness = jnp.minimum(weights.stiffness / row_unit, Tolerances.of(size.dtype).stiffness)
    barrier = jnp.where(weights.pinned, 1.0, weights.barrier * size / unit * size)
    rows = (jnp.sqrt(stiffness) / scale.c)[:, None] * lin.jacobian * size
    q, _ = jnp.linalg.qr(joined([rows, jnp.diag(jnp.sqrt(1 + barrier))]))
    across, basis = q[:m], q[m:] / jnp.sqrt(1 + barrier)[:, None]
    hessian = size[:, None] * (lin.hessian / unit) * size + jnp.diag(barrier)
    reduced = across.T @ across + basis.T @ hessian @ basis
    return jnp.where(jnp.isfinite(reduced), reduced, 0.0), basis, across, stiffness


def spectral_factor(lin: Linearisation, scale: Scale, weights: Weights) -> SpectralFactor:
    reduced, basis, across, stiffness = _reduce(lin, scale, weights)
    curvatures, vectors = jnp.linalg.eigh(reduced)
    modes, unit = basis @ vectors, HEADROOM * scale.f
    return SpectralFactor(
        modes=jnp.where(weights.pinned, 0.0, scale.x)[:, None] * modes,
        reactions=(jnp.sqrt(stiffness) * unit / scale.c)[:, None] * (across @ vectors),
        curvatures=curvatures,
        lengths=jnp.linalg.norm(modes, axis=0),
        stiffness=stiffness * (unit / scale.c / scale.c),
        unit=unit,
    )


def count_curvatures(lin: Linearisation, scale: Scale, weights: Weights, limits: Array) -> Array:
    """How many curvatures of the `spectral_factor` lie below each limit.

    The signs of a tridiagonal matrix's pivots tell that, at a fraction of the eigenvalues' cost.
    """
    reduced = _reduce(lin, scale, weights)[0]
    if len(reduced) == 1:
        return (reduced[0] < limits).astype(int)
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal((reduced + reduced.T) / 2)

    def eliminate(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - limits - row[1] ** 2 / last
        return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).tiny, pivot), pivot < 0

    rows = diagonal, jnp.pad(beside, (1, 0))
    return jax.lax.scan(eliminate, jnp.ones_like(limits), rows)[1].sum(axis=0)
