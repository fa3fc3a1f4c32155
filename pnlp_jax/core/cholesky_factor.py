"""The Newton system of `factors`, for a trailing batch of points near strict minimisers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .factors import (
    Weights,
)
from .fusion import stored
from .linearisation import Linearisation, along
from .matrices import times, transpose_times
from .scaling import Scale
from .tolerances import Tolerances

# Above this many variables LAPACK, point by point, beats a loop that is vectorised over points.
_LARGEST_VECTORISED = 40


class CholeskyFactor(eqx.Module):
    """The system for a batch of points near strict minimisers. Cheap; NaN for other points."""

    inverse_root: Array
    jacobian: Array
    stiffness: Array
    least_curvature: Array  # a lower bound on the scaled eigenvalues of the reduced Hessian
    noise: float = eqx.field(static=True)  # below which that bound means nothing

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        force = top + transpose_times(self.jacobian, self.stiffness * bottom)
        dx = transpose_times(self.inverse_root, times(self.inverse_root, force))
        return dx, self.stiffness * (times(self.jacobian, dx) - bottom)


def cholesky_factor(lin: Linearisation, scale: Scale, weights: Weights) -> CholeskyFactor:
    n, free = scale.x.shape[0], ~weights.pinned
    cap = Tolerances.of(scale.x.dtype).cholesky_stiffness
    stiffness = jnp.minimum(weights.stiffness, cap * scale.f / scale.c / scale.c)
    stiffness, free = stored((stiffness, free))
    weighted = stored(lin.jacobian * stiffness[:, None])
    if n <= _LARGEST_VECTORISED:
        matrix = lin.hessian + stored(jnp.sum(weighted[:, :, None] * lin.jacobian[:, None], axis=0))
    else:
        matrix = lin.hessian + jnp.einsum("kib,kjb->ijb", weighted, lin.jacobian)
    identity = along(jnp.eye(n, dtype=matrix.dtype), scale.x)
    matrix = jnp.where(free[:, None] & free[None], matrix, identity)
    invert = _inverse_root_vectorised if n <= _LARGEST_VECTORISED else _inverse_root_lapack
    root = stored(invert(matrix) * free[None])
    trace_of_inverse = jnp.sum(stored(jnp.sum(root**2, axis=0)) / scale.x**2, axis=0) * scale.f
    noise = 100 * Tolerances.of(root.dtype).eps * cap
    return CholeskyFactor(root, lin.jacobian, stiffness, 1 / trace_of_inverse, noise)


def _inverse_root_vectorised(matrix: Array) -> Array:
    """inv(L) for matrix = L L', by elimination in place: column k is free once it is a pivot."""
    n = matrix.shape[0]
    index = jnp.arange(n)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        row = work[k]
        inverse_pivot = 1 / row[k]
        multipliers = jnp.where(index > k, row * inverse_pivot, 0.0)
        cleared = jnp.where((index > k)[:, None] & (index == k)[None], 0.0, work)
        return cleared - multipliers[:, None] * jnp.where(index == k, 1.0, row)[None]

    work = jax.lax.fori_loop(0, n, eliminate, matrix, unroll=2)
    on_diagonal = index[:, None] == index[None]
    pivots = jnp.sum(jnp.where(on_diagonal, work, 0.0), axis=1)
    unit_lower = jnp.where(index[:, None] > index[None], work, on_diagonal.astype(work.dtype))
    return unit_lower * jax.lax.rsqrt(pivots)[:, None]


def _inverse_root_lapack(matrix: Array) -> Array:
    def invert(one: Array) -> Array:
        identity = jnp.eye(one.shape[0], dtype=one.dtype)
        return solve_triangular(jnp.linalg.cholesky(one), identity, lower=True)

    return jax.vmap(invert, in_axes=-1, out_axes=-1)(matrix)
