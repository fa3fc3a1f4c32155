"""The dense factorisation: eliminate the rows, then Cholesky."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..backend.fusion import stored
from .matrices import times, transpose_times
from .system import System

# Above this many columns LAPACK, item by item, beats a loop that is vectorised over a batch.
_LARGEST_VECTORISED = 40


class DenseFactor(eqx.Module):
    inverse_root: Array  # NaN unless the system is convex
    jacobian: Array
    stiffness: Array
    matrix_diagonal: Array  # with the rows eliminated

    @property
    def is_convex(self) -> Array:
        return jnp.isfinite(jnp.sum(self.inverse_root, axis=(0, 1)))

    @property
    def inverse_diagonal(self) -> Array:
        return stored(jnp.sum(self.inverse_root**2, axis=0))

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        force = top + transpose_times(self.jacobian, self.stiffness * bottom)
        x = transpose_times(self.inverse_root, times(self.inverse_root, force))
        return x, self.stiffness * (times(self.jacobian, x) - bottom)


class Dense:
    @staticmethod
    def cost(columns: int, rows: int) -> float:
        """Of a factorisation, in nanoseconds on one core."""
        return 0.1 * columns**2 * (rows + columns)

    @staticmethod
    def factorise(system: System) -> DenseFactor:
        jacobian, n = system.jacobian, len(system.pinned)
        is_batch = jacobian.ndim > 2
        keep = stored if is_batch else lambda tree: tree
        stiffness, free = keep((1 / system.softness, ~system.pinned))
        weighted = keep(jacobian * stiffness[:, None])
        if is_batch and max(jacobian.shape[:2]) <= _LARGEST_VECTORISED:
            # Written out, because XLA hands such a reduction to a library that is slow at it.
            rows = zip(weighted, jacobian, strict=True)
            matrix = sum((left[:, None] * right[None] for left, right in rows), system.hessian)
        else:
            matrix = system.hessian + jnp.einsum("ki...,kj...->ij...", weighted, jacobian)
        identity = jnp.eye(n, dtype=matrix.dtype).reshape(n, n, *[1] * is_batch)
        matrix += identity * system.diagonal
        matrix = keep(jnp.where(free[:, None] & free[None], matrix, identity))
        invert = _inverse_root_lapack
        if is_batch:
            small = n <= _LARGEST_VECTORISED
            invert = _inverse_root_vectorised if small else jax.vmap(invert, -1, -1)
        root = keep(invert(matrix) * free[None])
        return DenseFactor(root, jacobian, stiffness, jnp.sum(matrix * identity, axis=0))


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
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
