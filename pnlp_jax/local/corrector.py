"""Correct a predicted minimiser with one Hessian, and verify it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes
from ..backend.trees import joined, replace, select
from ..core import scaling
from ..core.classification import classify_minimiser
from ..core.scaling import ResidualScale, Scale
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set, smoothing
from .active_set import Iterate, Outcome
from .certificate import (
    Evidence,
    error_in_x,
    is_attainable,
    is_solution,
    kkt_residual,
    relative_change,
)
from .curvature import has_inverse, least_curvature
from .subproblem import QPStep, solve_subproblem

_CHORD_STEPS = 4  # the most evaluations for each factorisation
_CONTRACTION = 0.1  # of chord steps, without which a new Hessian is the cheaper way on
_CHORDS_PER_ROUND = 10  # by cost. Fewer lanes than one in so many are left for the next round
_CLOSE = 1e-3  # the residual of a point that is good enough to predict from
_LEAST_FALL = 100  # from Newton's step to the last chord step, which shows a regular solution
_MOST_SHRINKING = 100.0  # of x, beyond which the units of the start would excuse any error
# The Hessian was taken at the prediction. Its least curvature must exceed this multiple of the
# distance moved since, or the point needs another.
_CURVATURE_DRIFT = 4.0


class Correction(NamedTuple):
    outcome: Outcome  # its status is SUCCESS for verified points
    next_point: Iterate  # from which the others should go on, with its new working set
    lengths: Array
    size: Array  # of Newton's step
    changes: Array  # of the working set
    is_close: Array  # good enough to predict from
    is_too_far: Array  # the functions are not finite here, or not convex
    is_stalled: Array  # no further round can help: see `correct`
    slopes: Array  # of (x, y, z) stacked, in each parameter; empty unless asked for


class _Chord(NamedTuple):
    """A point, its functions, and the step from it."""

    x: Array
    y: Array
    value: Evaluation
    dx: Array
    dy: Array


def correct(
    nlp: Instance,
    point: Iterate,
    lengths: Array | None,
    tol: ArrayLike,
    live: Array,
    predicts: Array | None = None,
    is_patient: bool = False,
) -> Correction:
    """One step of SQP, chord steps with its factorisation, and the tests of first and second order.

    Without `lengths` from a neighbour, they are read off the point. Slopes are found for the
    verified lanes that `predicts` marks. The method stalls on an inconsistent working set, where
    second derivatives leave a doubt, and far from a smoothed problem's solution. If it
    `is_patient`, no lane's way depends on the others.
    """
    tolerances = Tolerances.of(nlp.dtype)
    lin = nlp.linearise(point.x, point.y, in_alpha=predicts is not None)
    extent = scaling.extent_at(nlp, point.x, point.y, lin)
    width, is_cold = nlp.upper - nlp.lower, lengths is None
    if lengths is None:
        lengths = scaling.lengths_at(width, extent, point.y, lin)
    scale, unit = _measure_scales(nlp, point, extent, lin, lengths)

    newton = solve_subproblem(nlp, point, lin, scale, unit, live, is_patient)
    is_far = smoothing.is_step_too_long(nlp, newton.start, lin.value.c, newton.dx, newton.dy, unit)
    is_settled = live & newton.is_convex & ~newton.is_inconsistent & ~newton.is_changing & ~is_far
    last = _chord_steps(nlp, newton, lin.value, unit, is_settled, is_patient)
    end = replace(newton.start, x=active_set.within_bounds(nlp, last.x), y=last.y)
    end = active_set.with_bound_multipliers(end, last.value.gradient)

    # The first-order test.
    residual = kkt_residual(nlp, end, last.value, unit)
    error, size = (
        _error(nlp, end, last, lin, unit),
        largest((newton.start.x + newton.dx - point.x) / unit.x),
    )
    # Steps that are short but do not shrink are those towards a singular point.
    is_noise = (error <= tolerances.amplified_noise) | (residual <= tolerances.noise)
    bound = jnp.where((error <= size / _LEAST_FALL) | is_noise, error, jnp.inf)
    evidence = Evidence(end, last.value, residual, last.dx, bound)
    # Units that were read off a larger point are too coarse for this one.
    end_size, end_lengths = jnp.minimum(jnp.abs(last.x), extent), lengths
    if is_cold:
        there = scaling.natural_lengths(width, end_size, last.y, replace(lin, value=last.value))
        end_lengths = jnp.minimum(lengths, largest(there))
    shrinking = jnp.maximum(largest(unit.x / scaling.error_size(end_size, end_lengths)), 1.0)
    verified = is_solution(nlp, evidence, unit, tol / shrinking, is_settled)
    verified &= largest((last.x - end.x) / unit.x) <= tolerances.rounding
    verified &= (shrinking <= _MOST_SHRINKING) & _rows_are_foreseen(nlp, point, last, lin, unit)
    verified &= active_set.strictly_complementary(nlp, end, unit)

    # The second-order test.
    curvature, is_strict = least_curvature(nlp, newton, lin, scale, verified)
    is_flat = verified & ~(curvature > tolerances.strict_curvature)
    verified &= curvature > tolerances.strict_curvature + _curvature_drift(nlp, point, last, scale)

    # Far from the solution chord steps may diverge; then only Newton's own step is kept.
    improved = is_settled & (error < _CONTRACTION * size) & jnp.isfinite(residual)
    improved &= jnp.all(end.x == last.x, axis=0)
    chorded = replace(end, x=last.x + last.dx, y=last.y + last.dy)
    next_point = select(improved, active_set.update_working_set(nlp, chorded, unit), newton.end)

    slopes = nlp.full(0.0, len(lin.c_by_alpha), 2 * len(end.x) + len(end.y))
    if predicts is not None:
        slopes = in_lanes(
            verified & predicts, lambda _: _slopes(newton.start, lin, newton.factor), slopes
        )
    status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    binding = active_set.binding(nlp, end, last.value, unit)
    kind = classify_minimiser(verified & is_strict)
    is_inconsistent = newton.is_convex & newton.is_inconsistent & ~newton.is_changing
    return Correction(
        # The caller counts the steps, so any integer serves for them here.
        outcome=Outcome(end, last.value.f, residual, *binding, kind, status, steps=status),
        next_point=smoothing.off_bounds(nlp, next_point),
        lengths=lengths,
        size=size,
        changes=newton.changes,
        is_close=verified | improved & (residual < _CLOSE),
        is_too_far=~newton.is_convex,
        is_stalled=is_inconsistent | is_flat | is_far,
        slopes=slopes,
    )


def _measure_scales(
    nlp: Instance, point: Iterate, extent: Array, lin: Linearisation, lengths: Array
) -> tuple[Scale, ResidualScale]:
    given = extent, point.y, lin, lengths, nlp.smoothing
    scale = scaling.measure_scale(*given, typical=not has_inverse(nlp))
    return scale, scaling.measure_residual_scale(point.x, *given)


def _error(
    nlp: Instance, end: Iterate, last: _Chord, lin: Linearisation, unit: ResidualScale
) -> Array:
    """The size of the last correction, which is no evidence if it leaves the working set unmet.

    One Hessian cannot show where there is a pole. So the correction must be negligible beside the
    distance to each bound and each slack row, and to zero while a variable still feels a force.
    """
    tolerances, moves = Tolerances.of(nlp.dtype), times(lin.jacobian, last.dx)
    error = error_in_x(last.dx, unit)
    if not nlp.is_quadratic:
        room = jnp.minimum(end.x - nlp.lower, nlp.upper - end.x)
        is_pushed = jnp.abs(last.value.gradient) > tolerances.short_step * jnp.abs(last.value.f)
        is_pushed &= unit.x < tolerances.short_step
        room = jnp.where(is_pushed, jnp.minimum(room, jnp.abs(end.x)), room)
        of_rows = relative_change(
            moves, unit.c_rounding, jnp.where(end.active, jnp.inf, last.value.c)
        )
        error = jnp.maximum(
            jnp.maximum(error, of_rows), relative_change(last.dx, unit.x_rounding, room)
        )
    return jnp.where(is_attainable(nlp, end, last.value.c + moves, unit), error, jnp.inf)


def _rows_are_foreseen(
    nlp: Instance, start: Iterate, end: _Chord, lin: Linearisation, unit: ResidualScale
) -> Array:
    """Whether the slack rows have about the values that the linearisation predicts. If not, one
    may have reached a pole, which only units measured there can show."""
    if nlp.is_quadratic:
        return nlp.full(True)
    surprise = jnp.abs(end.value.c - lin.value.c - times(lin.jacobian, end.x - start.x))
    allowed = Tolerances.of(nlp.dtype).residual * unit.c + unit.c_rounding
    return ~jnp.any((end.y == 0) & (surprise > jnp.abs(end.value.c) / 2 + allowed), axis=0)


def _chord_steps(
    nlp: Instance,
    newton: QPStep,
    value: Evaluation,
    unit: ResidualScale,
    live: Array,
    is_patient: bool,
) -> _Chord:
    """Newton's steps with the old factor, while they help enough lanes. Returns the last."""
    rounding = Tolerances.of(nlp.dtype).rounding

    def step(carry: tuple[_Chord, Array, Array]) -> tuple[_Chord, Array, Array]:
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
        goes_on = was_wanted & is_left & (error <= jnp.maximum(_CONTRACTION * before, rounding))
        value = replace(value, f=last.value.f) if nlp.is_quadratic else value
        new = _Chord(x, y, value, dx, dy)
        return select(was_wanted, new, last) if is_patient else new, goes_on, count + 1

    def is_worth_it(carry: tuple[_Chord, Array, Array]) -> Array:
        _, goes_on, count = carry
        is_wanted = _CHORDS_PER_ROUND * goes_on.sum() > live.sum() * (count > 1) * (not is_patient)
        return is_wanted & (count < _CHORD_STEPS)

    first = _Chord(newton.start.x, newton.start.y, value, newton.dx, newton.dy)
    last, _, _ = jax.lax.while_loop(is_worth_it, step, (first, live, jnp.int32(0)))
    if nlp.is_quadratic:  # only f needs the user's functions, so once is enough
        f, _ = nlp.values(active_set.within_bounds(nlp, last.x))
        return last._replace(value=replace(last.value, f=f))
    return last


def _curvature_drift(nlp: Instance, start: Iterate, end: _Chord, scale: Scale) -> Array | float:
    """How much the least curvature may have changed since the Hessian was taken at the `start`."""
    if nlp.is_quadratic:
        return 0.0
    moved = jnp.maximum(
        largest((end.x - start.x) / scale.x), largest((end.y - start.y) * scale.c) / scale.f
    )
    return _CURVATURE_DRIFT * moved * scale.f / scale.typical_f


def _slopes(point: Iterate, lin: Linearisation, factor: Factor) -> Array:
    """The tangent of the solution, which predicts its neighbours."""
    origin = replace(point, x=jnp.zeros_like(point.x), y=jnp.zeros_like(point.y))

    def slope(by_alpha: tuple[Array, Array]) -> Array:
        gradient, c = by_alpha
        moving = replace(lin, value=Evaluation(gradient, lin.value.f, c))
        change = active_set.after_step(origin, moving, *factor.solve(-gradient, -c))
        return joined([change.x, change.y, change.z])

    return jax.lax.map(slope, (lin.gradient_by_alpha, lin.c_by_alpha))
