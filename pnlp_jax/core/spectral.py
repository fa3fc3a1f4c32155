"""The Newton system of `kkt` in a basis of modes, for the dense methods that follow saddle points.

Curves, atlases and bilevel programs need the eigenvalues of the reduced Hessian whatever their
signs. The stiffness of active rows is capped, which makes redundant ones harmless.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined
from ..model.linearisation import Linearisation
from .kkt import Weights
from .scaling import Scale
from .tolerances import Tolerances

# Shrinks the Hessian's eigenvalues until they cannot mix with the stiff modes, which lie at 1.
HEADROOM = 8.0
# Modes in the tangent space have less curvature than this, and the others at least 1/2.
TANGENT_CURVATURE = 0.25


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

    def pseudo_inverse(self) -> Array:
        curved = jnp.abs(self.curvatures) > Tolerances.of(self.modes.dtype).flat
        return jnp.where(curved, 1 / self.curvatures, 0.0)


def _reduce(lin: Linearisation, scale: Scale, weights: Weights) -> tuple[Array, ...]:
    """The scaled system, the change of x and of the rows along its basis, and the rows' stiffness.

    A QR factorisation takes the stiff rows out first, so that they cost no accuracy.
    """
    m = lin.jacobian.shape[0]
    unit = HEADROOM * scale.f
    size = jnp.where(weights.pinned, 0.0, scale.x)
    row_unit = unit / scale.c / scale.c
    stiffness = jnp.minimum(1 / (weights.softness * row_unit), Tolerances.of(size.dtype).stiffness)
    barrier = jnp.where(weights.pinned, 1.0, weights.curvature * size / unit * size)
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
