"""Look for a lower feasible point where derivatives up to second order cannot rule one out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.factors import SpectralFactor
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.linearisation import evaluate
from ..model.model import Model
from .active_set import Outcome, within_bounds
from .barrier import violation

_DISTANCES = (1e-1, 1e-2, 3e-4)
_STRICT_REACH = 1e-3  # around a strict minimiser, a long probe could only find another basin
_SOFT = 1e-5  # modes with less curvature than this are probed in combination
_MIXTURES = 8
_RESTORING_STEPS = 5


def probe(
    model: Model,
    alpha: Array,
    outcome: Outcome,
    scale: Scale,
    size: Array,
    f_terms: Array,
    factor: SpectralFactor,
    strict: Array,
) -> tuple[Array, Array, Array]:
    """Step out along the softest modes, and let the others settle, so as to follow a valley.

    Distances are shares of `size`. Returns whether a lower point was found, the lowest
    one, and its distance.
    """
    point, f = outcome.point, outcome.f
    n, dtype = point.x.size, point.x.dtype
    tolerances = Tolerances.of(dtype)
    modes = factor.curvatures.size
    softest = jnp.arange(modes) == 0
    tangent = factor.lengths > 0.9
    soft = tangent & (softest | (factor.curvatures < _SOFT))
    # Fixed mixtures keep the function pure. The first is the softest mode alone; the later half
    # take in every mode, as curvatures mean little where they all vanish together.
    mixtures = np.vstack(
        [np.eye(1, modes), np.random.default_rng(0).normal(size=(_MIXTURES - 1, modes))]
    )
    moving = jnp.where(np.arange(_MIXTURES)[:, None] < _MIXTURES // 2, soft, tangent)
    directions = (jnp.asarray(mixtures, dtype) * moving) @ factor.modes.T
    directions /= jnp.maximum(largest(directions / size, axis=1), jnp.finfo(dtype).tiny)[:, None]
    distances = jnp.asarray(_DISTANCES, dtype) * jnp.where(strict, _STRICT_REACH, 1.0)
    starts = point.x + jnp.concatenate([distances, -distances])[:, None, None] * directions
    compliances = jnp.broadcast_to(
        jnp.where(moving, 0.0, factor.pseudo_inverse()), (*starts.shape[:2], modes)
    )
    noise = 100 * tolerances.eps * (jnp.abs(f) + f_terms) + 4 * outcome.residual * f_terms
    row_size = scale.c * largest(size / scale.x)

    def lowest_gain(start: Array, compliance: Array) -> tuple[Array, Array]:
        def settle(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, best_gain, best_x = carry
            value = evaluate(model, x, point.y, alpha)
            error = jnp.where(point.active, jnp.abs(value.c), violation(model, value.c))
            # The violation that remains must not be what pays for the gain.
            doubt = 2 * jnp.abs(point.y) @ (error + 4 * tolerances.eps * scale.c)
            gain = f - value.f - doubt - noise
            distance = largest((x - point.x) / size)
            allowed = (jnp.where(point.active, 1e-6 * distance, 0.0) + tolerances.eps) * row_size
            better = jnp.all(error <= allowed) & (gain > best_gain) & (distance < 1)
            dx = factor.solve(-value.gradient, -value.c, compliance)[0]
            return (
                within_bounds(model, x + dx),
                jnp.where(better, gain, best_gain),
                jnp.where(better, x, best_x),
            )

        start = within_bounds(model, start)
        return jax.lax.fori_loop(0, _RESTORING_STEPS, settle, (start, jnp.zeros_like(f), start))[1:]

    gains, ends = jax.vmap(lowest_gain)(starts.reshape(-1, n), compliances.reshape(-1, modes))
    best = jnp.argmax(gains)
    return gains[best] > 0, ends[best], largest((ends[best] - point.x) / size)
