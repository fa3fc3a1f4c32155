"""The scales of a run: read anew at each point, within the limits that its start has set."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core import scaling
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .active_set import Iterate, is_held_off, violation
from .poles import Poles

# On the way to a minimiser at zero all terms vanish together, so that only the start can tell
# when they are small. The lengths that judge errors fall at most this far below their first value.
# Those that measure steps do not fall below any size that the variable has had, or one that nears
# zero would be frozen. But neither may outlast the curvature, or the scale of f would drown the
# other variables.
_LENGTH_MEMORY = 1e-5


class RunScales(eqx.Module):
    extent: Array
    lengths: Array  # those that judge errors
    scale: Scale
    unit: ResidualScale
    poles: Poles
    first_size: Array  # NaN until a point has been measured
    greatest_size: Array  # since then. Unlike a length, it does not explode on a plateau
    first_terms: Array  # the first scale of f
    first_f: Array
    violation: Array  # the largest here, over the scale of its row

    @classmethod
    def unknown(cls, nlp: Instance) -> "RunScales":
        x, c = nlp.full(1.0, nlp.layout.variables), nlp.full(1.0, nlp.layout.constraints)
        one, nan = nlp.full(1.0), nlp.full(jnp.nan)
        return cls(
            x,
            x,
            Scale.plain(x, c, one),
            ResidualScale(x, c, x, x, c, x, x, c, x),
            Poles.unknown(nlp),
            nan * x,
            nan * x,
            nan,
            nan,
            nan,
        )

    @property
    def start_size(self) -> Array:
        """The first size, or 1 if that is less."""
        return jnp.fmin(self.first_size, 1.0)

    @property
    def size(self) -> Array:
        """The scale of x, kept from shrinking with x on its way to zero."""
        return jnp.maximum(self.scale.x, self.start_size)


def measure_scales(
    nlp: Instance,
    last: RunScales,
    point: Iterate,
    lin: Linearisation,
    least_f: Array,
    restart: Array,
) -> RunScales:
    """With `restart`, this point counts as the start from now on."""
    x, y, width, is_first = point.x, point.y, nlp.upper - nlp.lower, jnp.isnan(last.first_f)
    poles = last.poles.seen_from(nlp, x, lin)
    # The slopes beside a singular bound are huge, and say nothing of the other variables.
    lin = lin.without(is_held_off(nlp, point))
    extent = scaling.extent_at(nlp, x, y, lin)
    # As f vanishes so does the extent, until the rounding of x would look like a long step.
    extent = jnp.maximum(extent, ~is_first * Tolerances.of(x.dtype).last_step * jnp.abs(x))
    lengths = scaling.natural_lengths(width, extent, y, lin, last.first_size)
    for_errors = _LENGTH_MEMORY * last.start_size
    if not nlp.is_quadratic and len(y):
        for_errors = jnp.minimum(for_errors, scaling.room_beside(poles.repel, x, lin))
    floors = jnp.stack([for_errors, jnp.fmin(last.greatest_size, 1.0)])
    floored = jnp.maximum(lengths, floors)
    remembered = _LENGTH_MEMORY * jnp.minimum(last.first_terms, 1.0)
    least = jnp.stack([_LENGTH_MEMORY * remembered, remembered])[:, None]
    bounded = scaling.shortened_at_poles(
        floored, extent, y, lin, jnp.abs(lin.value.f) + least_f + least
    )
    lengths, step_lengths = jnp.where(is_first, lengths, bounded)
    scale = scaling.measure_scale(extent, y, lin, step_lengths, least_f, typical=True)
    size = jnp.fmax(scale.x, jnp.minimum(last.first_size, 1.0))
    greatest_size = jnp.fmax(last.greatest_size, extent)
    scales = replace(last, lengths=lengths, scale=scale, poles=poles, greatest_size=greatest_size)
    anew = replace(
        scales, first_size=size, greatest_size=size, first_terms=scale.f, first_f=lin.value.f
    )
    scales = select(is_first | restart, anew, scales)
    floor = Tolerances.of(x.dtype).eps * jnp.minimum(scales.first_terms, 1.0)
    floor = jnp.maximum(floor, nlp.smoothing)
    unit = scaling.measure_residual_scale(x, extent, y, lin, lengths, floor)
    violated = largest(violation(nlp.is_equality, lin.value.c) / scale.c)
    return replace(scales, extent=extent, unit=unit, violation=violated)
