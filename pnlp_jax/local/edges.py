"""Steps along which f falls but does not curve, as along an edge of a linear program.

Only its damping limits such a step, so beside far larger terms it is short however far the
minimiser lies. It goes on to the first constraint instead, as in the simplex method. Rounding gives
a tie a slope too, but not the same one at both ends of a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined
from ..core.scaling import ResidualScale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .active_set import Iterate
from .contraction import Contraction, least_fall

_SAME_SLOPE = 0.1
_MOST_SLIDES = 2  # for each variable, lest they cycle


class Edges(NamedTuple):
    fall: Array  # of f along the latest step, if that lay on an edge; else zero
    slides: Array  # so far

    @classmethod
    def none(cls, nlp: Instance) -> "Edges":
        return cls(nlp.full(0.0), nlp.full(0))


class Slide(NamedTuple):
    edges: Edges
    multiple: Array  # of the step, to take
    is_taken: Array
    is_open: Array  # the step lies on an edge that is not known to be level


def slide(
    nlp: Instance,
    edges: Edges,
    point: Iterate,
    lin: Linearisation,
    unit: ResidualScale,
    before: Array,
    steps: Contraction,
    damping: Array,
) -> Slide:
    """For the last of the `steps`, to whose curvature `damping` was added, and the one `before`."""
    dx, gradient = steps.last, lin.value.gradient
    fall, multiple = -inner(gradient, dx), _to_first_constraint(nlp, point, lin, dx, unit)
    is_edge = jnp.abs(steps.curvature) * jnp.maximum(multiple, 1.0) < damping
    is_edge &= (fall < 2 * damping) & (damping < 2 * fall) & (nlp.smoothing == 0)
    is_edge &= damping > least_fall(unit, dx)
    is_real = jnp.abs(edges.fall + inner(gradient, before)) < _SAME_SLOPE * edges.fall
    is_taken = is_edge & (is_real | (multiple < 1)) & (edges.slides < _MOST_SLIDES * len(dx))
    return Slide(
        Edges(jnp.where(is_edge, fall, 0.0), edges.slides + is_taken),
        jnp.where(is_taken, multiple, 1.0),
        is_taken,
        is_open=is_edge & (is_real | (edges.fall == 0)),
    )


def _to_first_constraint(
    nlp: Instance, point: Iterate, lin: Linearisation, dx: Array, unit: ResidualScale
) -> Array:
    """The multiple of dx that just violates a constraint, which so joins the working set."""
    slacks = joined([jnp.where(dx < 0, point.x - nlp.lower, nlp.upper - point.x), -lin.value.c])
    margins = Tolerances.of(dx.dtype).residual * (joined([unit.x, unit.c]) + slacks)
    margins += 2 * joined([unit.x_rounding, unit.c_rounding])
    rates = joined([jnp.abs(dx), jnp.where(point.active, 0.0, times(lin.jacobian, dx))])
    return jnp.min(jnp.where(rates > 0, (slacks + margins) / rates, jnp.inf), axis=0)
