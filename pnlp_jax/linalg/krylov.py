"""Solve a system with the factor of a regularised one, by generalised conjugate residuals.

Plain refinement stalls on each eigenvalue below the regularisation. A Krylov method spends about
one more step on it. (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983.)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import joined
from .system import Factor, SaddlePointSystem

_MEMORY = 8  # earlier directions to which a new one is made orthogonal
_NOISE = 3  # a product below this many roundings of its vector shows that the system is singular


class Refined(NamedTuple):
    x: Array
    y: Array
    error: Array  # the relative residual


class _Search(NamedTuple):
    solution: Array
    residual: Array
    directions: Array
    images: Array  # of the directions; orthonormal
    steps: Array
    running: Array


def solve(
    system: SaddlePointSystem,
    factor: Factor,
    units: Array,
    top: Array,
    bottom: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Refined:
    """Reduce the residual by the `tolerance`, or as far as a singular system allows.

    `units` scale the unknowns, and the equations likewise, so that entries are at most about 1.
    """
    columns = len(top)

    def times(vector: Array) -> Array:
        vector *= units
        return joined(system.times(vector[:columns], vector[columns:])) * units

    def precondition(residual: Array) -> Array:
        residual /= units
        return joined(factor.solve(residual[:columns], residual[columns:])) / units

    right = jnp.where(joined([system.pinned, system.absent]), 0.0, joined([top, bottom])) * units
    solution, error = minimise_residual(times, precondition, right, tolerance, max_steps)
    solution *= units
    return Refined(solution[:columns], solution[columns:], error)


def minimise_residual(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> tuple[Array, Array]:
    """The solution and its relative residual, for any square matrix with entries up to about 1."""
    eps = jnp.finfo(right.dtype).eps

    def norm(vector: Array) -> Array:
        return jnp.sqrt(jnp.sum(vector**2, axis=0))

    def step(search: _Search) -> _Search:
        direction = precondition(search.residual)
        image = times(direction)
        noise = _NOISE * eps * norm(direction)
        overlaps = jnp.sum(search.images * image, axis=1, keepdims=True)
        direction -= jnp.sum(overlaps * search.directions, axis=0)
        image -= jnp.sum(overlaps * search.images, axis=0)
        useful = search.running & (norm(image) > noise)
        direction, image = (jnp.where(useful, v / norm(image), 0.0) for v in (direction, image))
        length = jnp.sum(image * search.residual, axis=0)
        residual, slot = search.residual - length * image, search.steps % _MEMORY
        return _Search(
            search.solution + length * direction,
            residual,
            search.directions.at[slot].set(direction),
            search.images.at[slot].set(image),
            search.steps + 1,
            useful & (norm(residual) > tolerance) & (search.steps + 1 < max_steps),
        )

    size = jnp.max(jnp.abs(right), axis=0)
    right /= jnp.where(size > 0, size, 1.0)
    memory = jnp.zeros((_MEMORY, *right.shape), right.dtype)
    start = _Search(jnp.zeros_like(right), right, memory, memory, jnp.int32(0), size > 0)
    end = jax.lax.while_loop(lambda search: search.running.any(), step, start)
    return end.solution * size, norm(end.residual)
