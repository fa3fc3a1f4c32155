"""Look for a lower feasible point where derivatives up to second order cannot rule one out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.instance import Instance
from . import smoothing
from .active_set import Outcome, violation, within_bounds

_DISTANCES = (1e-1, 1e-2, 3e-4)
_INVERSE_ITERATIONS = (10, 10, 1, 1)  # for each direction: many leave only the softest modes
_SETTLING_STEPS = 4
_ROW_ERROR = 1e-6  # that an active row may keep, for each unit of distance


class Escape(NamedTuple):
    exists: Array
    x: Array
    distance: Array


def _soft_directions(factor: Factor, scale: Scale, size: Array) -> tuple[Array, Array]:
    """Mixtures of the soft modes, each with the force that gives it. Fixed, to stay pure."""
    rounds = jnp.asarray(_INVERSE_ITERATIONS)
    start = np.random.default_rng(0).normal(size=(len(rounds), size.size)).astype(size.dtype)

    def iterate(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        force = last[0] / scale.x / scale.x * scale.f
        response = jax.vmap(lambda top: factor.solve(top, 0 * scale.c)[0])(force)
        length = jnp.maximum(largest(response / size, axis=1), jnp.finfo(size.dtype).tiny)[:, None]
        return jax.tree.map(
            lambda new, old: jnp.where((k < rounds)[:, None], new / length, old),
            (response, force),
            last,
        )

    return jax.lax.fori_loop(0, max(_INVERSE_ITERATIONS), iterate, (start * size, start * size))


def probe(nlp: Instance, outcome: Outcome, scale: Scale, size: Array, factor: Factor) -> Escape:
    """Step out along soft directions, and let the rest settle, so as to follow a curved valley.

    Distances are shares of `size`. The `factor` is that of the active set, made convex. There
    are no lanes here.
    """
    point, f = outcome.point, outcome.f
    tolerances = Tolerances.of(f.dtype)
    noise = 100 * tolerances.eps * (jnp.abs(f) + scale.terms) + 4 * outcome.residual * scale.terms
    row_size = scale.c * largest(size / scale.x)
    # With smoothing, rows that have room count through their barrier, and the rest are held.
    has_room = smoothing.row_gaps(nlp.is_equality, point.y, nlp.smoothing) > _ROW_ERROR * scale.c
    held = point.active & ~has_room
    if nlp.is_smoothed:
        f = smoothing.objective(nlp, point, nlp.evaluate(point.x, point.y), has_room)

    def best_gain(distance: Array, direction: Array, force: Array) -> tuple[Array, Array]:
        def settle(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, best, best_x = carry
            value = nlp.evaluate(x, point.y)
            level = smoothing.objective(nlp, replace(point, x=x), value, has_room)
            errors = smoothing.smoothed(nlp, replace(point, x=x), value)
            error = jnp.where(held, jnp.abs(errors.c), violation(nlp.is_equality, value.c))
            # The violation that remains must not be what pays for the gain.
            doubt = 2 * jnp.abs(point.y) @ (error + 4 * tolerances.eps * scale.c)
            gain, away = f - level - doubt - noise, largest((x - point.x) / size)
            allowed = (jnp.where(held, _ROW_ERROR * away, 0.0) + tolerances.eps) * row_size
            better = jnp.all(error <= allowed) & (gain > best) & (away < 1)
            # Newton's step, less what would move along the direction.
            dx = factor.solve(-errors.gradient, -errors.c)[0]
            dx -= direction * (force @ dx) / (force @ direction)
            onward = within_bounds(nlp, x + jnp.where(jnp.isfinite(dx), dx, 0.0))
            return onward, jnp.where(better, gain, best), jnp.where(better, x, best_x)

        start = within_bounds(nlp, point.x + distance * direction)
        return jax.lax.fori_loop(0, _SETTLING_STEPS, settle, (start, jnp.zeros_like(f), start))[1:]

    distances = np.outer([1, -1], _DISTANCES).astype(f.dtype).ravel()
    distance, which = (k.ravel() for k in np.meshgrid(distances, range(len(_INVERSE_ITERATIONS))))
    directions, forces = _soft_directions(factor, scale, size)
    gains, ends = jax.vmap(best_gain)(jnp.asarray(distance), directions[which], forces[which])
    best = jnp.argmax(gains)
    return Escape(gains[best] > 0, ends[best], largest((ends[best] - point.x) / size))
