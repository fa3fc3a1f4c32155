"""The scales of the single-level form, and its violation beside them."""

import jax.numpy as jnp
from jaxtyping import Array

from ..core.scaling import Scale, measure_scale, natural_lengths
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.linearisation import Linearisation
from .penalty import Terms
from .problem import Lifted

FEASIBLE = 1e-8  # the largest relative violation of a solution
_OVERLONG = 100.0  # times its unit, from which a multiplier's length is a mistake


def scale_at(model: Lifted, w: Array, lin: Linearisation) -> Scale:
    extent = jnp.abs(w - model.origin)
    return measure_scale(extent, jnp.zeros_like(lin.value.c), lin, _lengths(model, extent, lin))


def violation_at(model: Lifted, terms: Terms, w: Array, lin: Linearisation, first: Scale) -> Array:
    """The rows' scales here may be far below the `first`. An equation with a multiple root needs
    those, but they must not excuse an inequality that was merely steep at the start."""
    extent, slopes = jnp.abs(w - model.origin), jnp.abs(lin.jacobian)
    size = jnp.maximum(extent, first.x)
    units = jnp.maximum(slopes @ size, 1e-3 * first.c)
    own = slopes @ jnp.maximum(extent, 1e-3 * size) + jnp.finfo(w.dtype).tiny ** 0.5
    units = jnp.where(model.layout.is_equality, units, own)
    units += slopes @ jnp.abs(model.origin) * (Tolerances.of(w.dtype).last_digits / FEASIBLE)
    return largest(terms.values(lin.value.c / units))


def _lengths(model: Lifted, w: Array, lin: Linearisation) -> Array:
    """Natural lengths, except that a multiplier has the unit of the follower's f over its row's.

    That ratio can be so small that it would pass for rounding, and any multiplier for zero.
    """
    lengths = natural_lengths(model.upper - model.lower, w, jnp.zeros_like(lin.value.c), lin)
    x, y, multipliers = model.split(jnp.maximum(jnp.abs(w), lengths))
    slopes, gradient = jnp.abs(lin.jacobian[-y.size :]), jnp.abs(lin.value.c[-y.size :])
    terms = gradient + slopes @ jnp.concatenate([x, y, jnp.abs(model.split(w).multipliers)])
    units = largest(terms * y) / largest(model.split(slopes).multipliers * y[:, None], axis=0)
    overlong = (units > 0) & (multipliers > _OVERLONG * units)
    return lengths.at[x.size + y.size :].min(jnp.where(overlong, units, jnp.inf))
