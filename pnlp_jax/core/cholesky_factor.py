"""The Newton system of `factors`, for a trailing batch of points near strict minimisers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..backend.fusion import stored
from ..linalg.matrices import times, transpose_times
from ..model.linearisation import Linearisation, along
from .factors import (
    Weights,
)
from .scaling import Scale
from .tolerances import Tolerances

# Above this many variables LAPACK, point by point, beats a loop that is vectorised over points.
_LARGEST_VECTORISED = 40


class CholeskyFactor(eqx.Module):
    """The system for a batch of points near strict minimisers. Cheap; NaN for other points."""

    inverse_root: Array
    jacobian: Array
    stiffness: Array
    least_curvature: Array  # a lower bound on the scaled eigenvalues of the reduced Hessian, or 0

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        force = top + transpose_times(self.jacobian, self.stiffness * bottom)
        dx = transpose_times(self.inverse_root, times(self.inverse_root, force))
        return dx, self.stiffness * (times(self.jacobian, dx) - bottom)


def cholesky_factor(lin: Linearisation, scale: Scale, weights: Weights) -> CholeskyFactor:
    n, free = scale.x.shape[0], ~weights.pinned
    tolerances = Tolerances.of(scale.x.dtype)
    cap = tolerances.cholesky_stiffness
    stiffness = jnp.minimum(weights.stiffness, cap * scale.f / scale.c / scale.c)
    stiffness, free = stored((stiffness, free))
    weighted = stored(lin.jacobian * stiffness[:, None])
    if max(lin.jacobian.shape[:2]) <= _LARGEST_VECTORISED:
        # Written out, because XLA hands a reduction of this shape to a library that is slow at it.
        rows = zip(weighted, lin.jacobian, strict=True)
        matrix = sum((left[:, None] * right[None] for left, right in rows), lin.hessian)
    else:
        matrix = lin.hessian + jnp.einsum("kib,kjb->ijb", weighted, lin.jacobian)
    identity = along(jnp.eye(n, dtype=matrix.dtype), scale.x)
    matrix = stored(jnp.where(free[:, None] & free[None], matrix, identity))
    invert = _inverse_root_vectorised if n <= _LARGEST_VECTORISED else _inverse_root_lapack
    root = stored(invert(matrix) * free[None])
    inverse_diagonal = stored(jnp.sum(root**2, axis=0))
    least_curvature = 1 / (jnp.sum(inverse_diagonal / scale.x**2, axis=0) * scale.f)
    # Rounding goes by each variable's own diagonal entry, which active rows make large.
    condition = jnp.sum(inverse_diagonal * jnp.sum(matrix * identity, axis=0), axis=0)
    trusted = 100 * tolerances.eps * condition < 1
    return CholeskyFactor(root, lin.jacobian, stiffness, jnp.where(trusted, least_curvature, 0.0))


def _inverse_root_vectorised(matrix: Array) -> Array:
    """inv(L) for matrix = L L', by elimination in place: column k is free once it is a pivot."""
    n = matrix.shape[0]
    index = jnp.arange(n)[:, None]

    def eliminate(work: Array, k: Array) -> tuple[Array, Array]:
        row = work[k]
        # Stored, so that the update reads no other entry than its own, and can work in place.
        multipliers, row, pivot = stored(
            (jnp.where(index > k, row * (1 / row[k]), 0.0), jnp.where(index == k, 1.0, row), row[k])
        )
        return work * (index != k)[None] - multipliers[:, None] * row[None], pivot

    work, pivots = jax.lax.scan(eliminate, matrix, jnp.arange(n))
    on_diagonal = index[:, None] == index[None]
    unit_lower = jnp.where(index[:, None] > index[None], work, on_diagonal.astype(work.dtype))
    return unit_lower * jax.lax.rsqrt(pivots)[:, None]


def _inverse_root_lapack(matrix: Array) -> Array:
    def invert(one: Array) -> Array:
        identity = jnp.eye(one.shape[0], dtype=one.dtype)
        return solve_triangular(jnp.linalg.cholesky(one), identity, lower=True)

    return jax.vmap(invert, in_axes=-1, out_axes=-1)(matrix)
