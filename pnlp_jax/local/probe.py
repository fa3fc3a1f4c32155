"""Look for a lower feasible point where derivatives up to second order cannot rule one out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.kkt import softest_mode
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.instance import Instance
from . import smoothing
from .active_set import Iterate, violation, within_bounds, without_weak
from .scales import RunScales

# As shares of the size of x. The second ladder is for directions that the first has found level.
_DISTANCES = 0.1 * 10.0 ** np.array([-np.arange(7), 1 + np.arange(7)])
_INVERSE_ITERATIONS = (10, 10, 1, 1)  # for each direction: many leave only the flattest modes
_DESCENDS = (0, 0, 1, 1, 0, 0)  # which steps from a trial point lower f, besides restoring the rows
_ROW_ERROR = 1e-6  # that an active row may keep, for each unit of distance


class Escape(NamedTuple):
    """A lower feasible point, if one exists."""

    exists: Array
    x: Array
    distance: Array


class _Trial(NamedTuple):
    gain: Array
    x: Array
    is_level: Array  # feasible, and f is the same within its rounding


def probe(
    nlp: Instance, point: Iterate, f: Array, scales: RunScales, factor: Factor, metric: Array
) -> Escape:
    """Step along flat directions, and minimise across them, so as to follow a curved valley.

    The `factor` is that of the active set, made convex by a multiple of the `metric`. There are no
    lanes here.
    """
    point, scale, size = without_weak(nlp, point, scales.unit), scales.scale, scales.size
    tolerances = Tolerances.of(f.dtype)
    start = nlp.evaluate(point.x, point.y)
    slope = jnp.where(point.side == 0, abs(smoothing.smoothed(nlp, point, start).gradient), 0.0)
    slope += tolerances.noise * scales.unit.z + scales.unit.gradient_rounding
    noise = tolerances.amplified_noise * jnp.abs(f)
    row_size = scale.c * largest(size / scale.x)
    rounding = tolerances.eps * row_size + scales.unit.c_rounding
    # With smoothing, rows that have room count through their barrier, and the rest are held.
    has_room = smoothing.row_gaps(nlp.is_equality, point.y, nlp.smoothing) > _ROW_ERROR * scale.c
    held = point.active & ~has_room
    if nlp.is_smoothed:
        f = smoothing.objective(nlp, point, start, has_room)

    def best_trial(distance: Array, direction: Array, normal: Array) -> _Trial:
        def newton_step(k: int, carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
            x, best = carry
            value = nlp.evaluate(x, point.y)
            objective = smoothing.objective(nlp, replace(point, x=x), value, has_room)
            errors = smoothing.smoothed(nlp, replace(point, x=x), value)
            error = jnp.where(held, jnp.abs(errors.c), violation(nlp.is_equality, value.c))
            move, away = jnp.abs(x - point.x), largest((x - point.x) / size)
            # A gain counts only beyond what the errors that remain could explain, and only as far
            # as the slopes bear it out: a model may have more rounding than its terms show.
            doubt = 2 * jnp.abs(point.y) @ (error + rounding) + 4 * slope @ move + noise
            gain = jnp.fmin(f - objective - doubt, 4 * jnp.abs(errors.gradient) @ move - doubt)
            allowed = jnp.where(held, _ROW_ERROR * away * row_size, 0.0) + rounding
            is_valid = jnp.all(error <= allowed) & (away < jnp.maximum(10 * distance, 1.0))
            is_level = is_valid & (jnp.abs(f - objective) <= doubt) & (2 * away > distance)
            is_level |= best.is_level
            best = select(is_valid & (gain > best.gain), _Trial(gain, x, is_level), best)
            # Newton's step, less what would move along the direction.
            dx, _ = factor.solve(-errors.gradient * jnp.asarray(_DESCENDS, f.dtype)[k], -errors.c)
            dx -= direction * (normal @ dx) / (normal @ direction)
            stepped = within_bounds(nlp, x + jnp.where(jnp.isfinite(dx), dx, 0.0))
            return stepped, best._replace(is_level=is_level)

        x = within_bounds(nlp, point.x + distance * direction)
        first = x, _Trial(jnp.zeros_like(f), x, jnp.array(False))
        return jax.lax.fori_loop(0, len(_DESCENDS), newton_step, first)[1]

    random = np.random.default_rng(0).normal(size=(len(_INVERSE_ITERATIONS), size.size))
    # Where f is flat, nothing tells a large variable from a distant origin. So both are tried.
    shares = jnp.where(np.arange(len(random))[:, None] % 2, scales.start_size / size, 1)
    starts = shares * random.astype(f.dtype)
    directions, _, normals = jax.vmap(
        lambda start, steps: softest_mode(factor, metric, start, len(point.y), size, steps)
    )(starts / jnp.sqrt(metric), jnp.asarray(_INVERSE_ITERATIONS))
    directions, normals = (jnp.vstack([part, -part]) for part in (directions, normals))

    def climb(carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        ladder, before = carry
        distances = jnp.asarray(_DISTANCES, f.dtype)[ladder]
        trials = jax.vmap(jax.vmap(best_trial, (None, 0, 0)), (0, None, None))(
            distances, directions, normals
        )
        # Outwards, a rung counts only if all nearer ones were level.
        is_near = jnp.cumprod(jnp.vstack([before.is_level, trials.is_level[:-1]]), axis=0) > 0
        gains = jnp.where(is_near | (ladder == 0), trials.gain, 0.0).ravel()
        best = jnp.argmax(gains)
        return ladder + 1, _Trial(
            gains[best], trials.x.reshape(len(gains), -1)[best], trials.is_level[0]
        )

    def goes_on(carry: tuple[Array, _Trial]) -> Array:
        ladder, best = carry
        return (ladder < len(_DISTANCES)) & (best.gain <= 0) & best.is_level.any()

    none = _Trial(jnp.zeros_like(f), point.x, jnp.ones(len(directions), bool))
    _, best = jax.lax.while_loop(goes_on, climb, (jnp.int32(0), none))
    return Escape(best.gain > 0, best.x, largest((best.x - point.x) / size))
