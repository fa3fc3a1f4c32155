"""The Newton system of `kkt` in a basis of eigenvectors, for dense methods that follow saddles.

Curves, atlases and bilevel programs need the eigenvalues of the reduced Hessian whatever their
signs. Active rows enter with a large but finite weight, which makes redundant ones harmless.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.devices import is_cpu
from ..backend.trees import joined
from ..model.linearisation import Linearisation
from .kkt import Weights
from .scaling import Scale
from .tolerances import Tolerances

# Shrinks the Hessian's eigenvalues until they cannot mix with those of the active rows, at 1.
HEADROOM = 8.0
# Modes in the tangent space have less curvature than this, and the others at least 1/2.
TANGENT_CURVATURE = 0.25


class SpectralFactor(eqx.Module):
    """The system in a basis of modes, in which it is diagonal. Accurate, for any inertia.

    A mode within the tangent space has scaled length 1 and, as its curvature, an eigenvalue of
    the reduced Hessian. Modes normal to it are short and have curvature 1.
    """

    modes: Array  # columns, in the units of x
    dual_modes: Array  # the change in y that goes with each mode
    curvatures: Array  # ascending
    lengths: Array
    row_weights: Array  # the inverse of the dual diagonal, kept finite
    unit: Array  # of f

    def components(self, top: Array, bottom: Array) -> Array:
        """Those of a right side along the modes."""
        return (top @ self.modes + bottom @ self.dual_modes) / self.unit

    def solve(self, top: Array, bottom: Array, inverses: Array) -> tuple[Array, Array]:
        """The solution with `inverses` in place of the inverse curvatures."""
        amplitudes = self.components(top, bottom) * inverses
        return self.modes @ amplitudes, self.dual_modes @ amplitudes - self.row_weights * bottom

    def pseudo_inverse(self) -> Array:
        curved = jnp.abs(self.curvatures) > Tolerances.of(self.modes.dtype).flat
        return jnp.where(curved, 1 / self.curvatures, 0.0)


class _Condensed(NamedTuple):
    """The scaled system with its rows eliminated."""

    matrix: Array
    basis: Array  # in which it is written, as changes of the scaled x
    row_changes: Array  # of the weighted rows, along that basis
    row_weights: Array


def _orthonormal(matrix: Array) -> Array:
    """The Q of a QR factorisation. A GPU forms that of Householder's one matrix at a time, so there
    it is Gram and Schmidt's, with the second pass that makes it as orthogonal."""
    if is_cpu():
        return jnp.linalg.qr(matrix)[0]

    def add_column(k: Array, q: Array) -> Array:
        column = matrix[:, k]
        for _ in range(2):
            column -= q @ (column @ q)
        return q.at[:, k].set(column / jnp.linalg.norm(column))

    return jax.lax.fori_loop(0, matrix.shape[1], add_column, jnp.zeros_like(matrix))


def _condensed(lin: Linearisation, scale: Scale, weights: Weights) -> _Condensed:
    """A QR factorisation takes the heavy rows out first, so that they cost no accuracy."""
    m = lin.jacobian.shape[0]
    unit = HEADROOM * scale.f
    size = jnp.where(weights.pinned, 0.0, scale.x)
    row_unit = unit / scale.c / scale.c
    heaviest = Tolerances.of(size.dtype).active_row_weight
    row_weights = jnp.minimum(1 / (weights.dual_diagonal * row_unit), heaviest)
    barrier = jnp.where(weights.pinned, 1.0, weights.primal_diagonal * size / unit * size)
    rows = (jnp.sqrt(row_weights) / scale.c)[:, None] * lin.jacobian * size
    q = _orthonormal(joined([rows, jnp.diag(jnp.sqrt(1 + barrier))]))
    row_changes, basis = q[:m], q[m:] / jnp.sqrt(1 + barrier)[:, None]
    hessian = size[:, None] * (lin.hessian / unit) * size + jnp.diag(barrier)
    matrix = row_changes.T @ row_changes + basis.T @ hessian @ basis
    return _Condensed(jnp.where(jnp.isfinite(matrix), matrix, 0.0), basis, row_changes, row_weights)


def spectral_factor(lin: Linearisation, scale: Scale, weights: Weights) -> SpectralFactor:
    matrix, basis, row_changes, row_weights = _condensed(lin, scale, weights)
    curvatures, vectors = jnp.linalg.eigh(matrix)
    modes, unit = basis @ vectors, HEADROOM * scale.f
    return SpectralFactor(
        modes=jnp.where(weights.pinned, 0.0, scale.x)[:, None] * modes,
        dual_modes=(jnp.sqrt(row_weights) * unit / scale.c)[:, None] * (row_changes @ vectors),
        curvatures=curvatures,
        lengths=jnp.linalg.norm(modes, axis=0),
        row_weights=row_weights * (unit / scale.c / scale.c),
        unit=unit,
    )


def count_curvatures(lin: Linearisation, scale: Scale, weights: Weights, limits: Array) -> Array:
    """How many curvatures of the `spectral_factor` lie below each limit.

    A Sturm sequence tells that, at a fraction of the eigenvalues' cost. A GPU batches the
    eigenvalues, but not the reduction to three diagonals.
    """
    reduced = _condensed(lin, scale, weights).matrix
    if len(reduced) == 1:
        return (reduced[0] < limits).astype(int)
    if not is_cpu():
        return jnp.sum(jnp.linalg.eigvalsh(reduced)[:, None] < limits, axis=0)
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal((reduced + reduced.T) / 2)

    def eliminate(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        on_diagonal, off_diagonal = row
        pivot = on_diagonal - limits - off_diagonal**2 / last
        return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).tiny, pivot), pivot < 0

    rows = diagonal, jnp.pad(beside, (1, 0))
    _, is_negative = jax.lax.scan(eliminate, jnp.ones_like(limits), rows)
    return is_negative.sum(axis=0)
