"""Newton's steps with an old factor, and what they show of the error that is left.

The Hessian was taken at the start, so the last step is evidence only where that still holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set, smoothing
from .active_set import Iterate
from .certificate import Evidence, error_in_x, kkt_residual, relative_change, unmet
from .subproblem import QPStep

CONTRACTION = 0.1  # without which a new Hessian is the cheaper way on
_MAX_STEPS = 4
_STEPS_PER_ROUND = 10  # by cost. Fewer lanes than one in so many are left for the next round
_LEAST_FALL = 100  # from Newton's step to the last, which shows a regular solution
_MOST_SHRINKING = 100.0  # of x, beyond which the units of the start would excuse any error
_CURVATURE_DRIFT = 4.0  # over the distance moved


class Chord(NamedTuple):
    """A point, its functions, and the step from it."""

    x: Array
    y: Array
    value: Evaluation
    dx: Array
    dy: Array


def steps(
    nlp: Instance,
    newton: QPStep,
    value: Evaluation,
    unit: ResidualScale,
    live: Array,
    is_patient: bool,
) -> Chord:
    """They go on while they help enough lanes. Returns the last."""
    rounding = Tolerances.of(nlp.dtype).rounding

    def step(carry: tuple[Chord, Array, Array]) -> tuple[Chord, Array, Array]:
        last, was_wanted, count = carry
        x, y = last.x + last.dx, last.y + last.dy
        inside = active_set.within_bounds(nlp, x)
        value = nlp.evaluate(inside, y)
        # Beyond a bound the functions may be undefined, so no step is taken from there.
        outside = jnp.any(inside != x, axis=0)
        errors = smoothing.smoothed(nlp, replace(newton.start, x=inside, y=y), value)
        change = newton.factor.solve(-errors.gradient, -errors.c)
        dx, dy = (jnp.where(outside, 0.0, part) for part in change)
        error, before = (error_in_x(d, unit) for d in (dx, last.dx))
        is_left = (error > rounding) | (largest(dy / (jnp.abs(y) + unit.y)) > rounding)
        goes_on = was_wanted & is_left & (error <= jnp.maximum(CONTRACTION * before, rounding))
        value = replace(value, f=last.value.f) if nlp.is_quadratic else value
        new = Chord(x, y, value, dx, dy)
        return select(was_wanted, new, last) if is_patient else new, goes_on, count + 1

    def is_worth_it(carry: tuple[Chord, Array, Array]) -> Array:
        _, goes_on, count = carry
        is_wanted = _STEPS_PER_ROUND * goes_on.sum() > live.sum() * (count > 1) * (not is_patient)
        return is_wanted & (count < _MAX_STEPS)

    first = Chord(newton.start.x, newton.start.y, value, newton.dx, newton.dy)
    last, _, _ = jax.lax.while_loop(is_worth_it, step, (first, live, jnp.int32(0)))
    if nlp.is_quadratic:  # only f needs the user's functions, so once is enough
        f, _ = nlp.values(active_set.within_bounds(nlp, last.x))
        return last._replace(value=replace(last.value, f=f))
    return last


def evidence(
    nlp: Instance,
    start: Iterate,
    newton: QPStep,
    last: Chord,
    lin: Linearisation,
    unit: ResidualScale,
    shrinking: Array,
) -> tuple[Evidence, Array]:
    """That of the `last` point, and the length of its step.

    The `unit` was measured at the start, and is too coarse by the `shrinking` since.
    """
    tolerances = Tolerances.of(nlp.dtype)
    end = replace(newton.start, x=active_set.within_bounds(nlp, last.x), y=last.y)
    end = active_set.with_bound_multipliers(end, last.value.gradient)
    end = active_set.with_right_signs(nlp, end) if nlp.holds_ties else end
    residual, length = kkt_residual(nlp, end, last.value, unit), _length(nlp, end, last, lin, unit)
    # Steps that are short but do not shrink are those towards a singular point.
    counts = length <= first_length(start, newton, unit) / _LEAST_FALL
    counts |= (length <= tolerances.amplified_noise) | (residual <= tolerances.noise)
    counts &= largest((last.x - end.x) / unit.x) <= tolerances.rounding
    counts &= (shrinking <= _MOST_SHRINKING) & _rows_are_foreseen(nlp, start, last, lin, unit)
    error = jnp.where(counts, shrinking * jnp.maximum(length, residual), jnp.inf)
    return Evidence(end, last.value, residual, last.dx, error), length


def first_length(start: Iterate, newton: QPStep, unit: ResidualScale) -> Array:
    return largest((newton.start.x + newton.dx - start.x) / unit.x)


def curvature_drift(nlp: Instance, start: Iterate, end: Chord, scale: Scale) -> Array | float:
    """How much the least curvature may have changed since the `start`."""
    if nlp.is_quadratic or nlp.holds_ties:
        return 0.0
    moved = jnp.maximum(
        largest((end.x - start.x) / scale.x), largest((end.y - start.y) * scale.c) / scale.f
    )
    return _CURVATURE_DRIFT * moved * scale.f / scale.typical_f


def _length(
    nlp: Instance, end: Iterate, last: Chord, lin: Linearisation, unit: ResidualScale
) -> Array:
    """That of the last step, or infinity if it leaves the working set unmet.

    One Hessian cannot show where there is a pole. So the step is also set against the distance to
    each bound and each slack row, and to zero while a variable still feels a force.
    """
    tolerances, moves = Tolerances.of(nlp.dtype), times(lin.jacobian, last.dx)
    length = error_in_x(last.dx, unit)
    if not (nlp.is_quadratic or nlp.holds_ties):
        room = jnp.minimum(end.x - nlp.lower, nlp.upper - end.x)
        is_pushed = jnp.abs(last.value.gradient) > tolerances.short_step * jnp.abs(last.value.f)
        is_pushed &= unit.x < tolerances.short_step
        room = jnp.where(is_pushed, jnp.minimum(room, jnp.abs(end.x)), room)
        slack = jnp.where(end.active, jnp.inf, last.value.c)
        length = jnp.maximum(length, relative_change(moves, unit.c_rounding, slack))
        length = jnp.maximum(length, relative_change(last.dx, unit.x_rounding, room))
    is_met = unmet(nlp, end, last.value.c + moves, unit) <= tolerances.noise / 2
    return jnp.where(is_met, length, jnp.inf)


def _rows_are_foreseen(
    nlp: Instance, start: Iterate, end: Chord, lin: Linearisation, unit: ResidualScale
) -> Array:
    """Whether the slack rows have about the values that the linearisation predicts. If not, one
    may have reached a pole, which only units measured there can show. Nor may one be violated
    beside its own terms, which for a trace are far below its neighbour's units."""
    if nlp.is_quadratic:
        return nlp.full(True)
    surprise = jnp.abs(end.value.c - lin.value.c - times(lin.jacobian, end.x - start.x))
    tolerances = Tolerances.of(nlp.dtype)
    allowed = tolerances.residual * unit.c + unit.c_rounding
    is_off = surprise > jnp.abs(end.value.c) / 2 + allowed
    if not nlp.holds_ties:
        is_off |= ~nlp.is_equality & (
            tolerances.last_digits * end.value.c > tolerances.residual * unit.c_rounding
        )
    return ~jnp.any((end.y == 0) & is_off, axis=0)
