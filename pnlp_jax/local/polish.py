"""The local phase of `minimise`: Newton's method on a guessed active set, while it contracts.

It makes the active constraints hold exactly, and the others' multipliers exactly zero. Its steps
are damped in proportion to the residual, in x (Levenberg and Marquardt) and in the multipliers
(Wright, "Superlinear convergence of a stabilized SQP method to a degenerate solution", 1998). So
it converges fast even where minimisers or multipliers are not unique.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes
from ..backend.trees import replace, select
from ..core import kkt
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest, times, transpose_times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import active_set, certificate, smoothing
from .active_set import Iterate
from .contraction import Contraction
from .edges import Edges, slide
from .inertia import Equations, NewtonStep
from .scales import RunScales

_STEP_DAMPING, _MULTIPLIER_DAMPING = 1e-2, 1e-4  # over the residual
_MOST_DAMPING = 1e-2  # over the curvature along a step, which in a long valley is far less
_TURNING = 10  # times the largest force of the damping: what it may add to a multiplier
_PROBE_SHIFT = 1e-5  # of the factor for `probe`, which keeps its steps along flat directions short


class Polish(eqx.Module):
    point: Iterate
    steps: Contraction
    most_shift: Array
    leaves_rows: Array  # as they are, if they are met: see `_is_carried_off`
    needs_probe: Array  # the point is a solution, but not a strict one: `probe` comes next
    is_flat: Array  # and some direction has no curvature at all
    has_no_floor: Array  # f was minus infinity where it had to retreat
    most_f: Array  # above this, it has left the minimiser that the barrier was near
    edges: Edges

    @classmethod
    def at(cls, nlp: Instance, point: Iterate, most_f: ArrayLike = jnp.inf) -> "Polish":
        inf, no = nlp.full(jnp.inf), nlp.full(False)
        steps, most_f = Contraction.none(nlp), jnp.fmin(inf, most_f)
        return cls(point, steps, inf, no, no, no, no, most_f, Edges.none(nlp))


def has_converged(
    nlp: Instance,
    state: Polish,
    lin: Linearisation,
    scales: RunScales,
    residual: Array,
    tol: ArrayLike,
    live: Array,
) -> Array:
    def is_solution(_: Array) -> Array:
        error = state.steps.error(nlp, state.point, lin, scales.scale)
        evidence = certificate.Evidence(state.point, lin.value, residual, state.steps.last, error)
        return certificate.is_solution(nlp, evidence, scales.unit, tol, live)

    is_near = live & (residual <= tol) & (lin.value.f <= state.most_f)
    return state.needs_probe | in_lanes(is_near, is_solution, nlp.full(False))


def equations(
    nlp: Instance, state: Polish, lin: Linearisation, scales: RunScales, converged: Array
) -> Equations:
    """Those of the next step or, once no step is needed, those of the second-order test."""
    point, scale, tolerances = state.point, scales.scale, Tolerances.of(nlp.dtype)
    value, exact = smoothing.smoothed(nlp, point, lin.value), smoothing.weights(nlp, point)
    gradient = jnp.where(point.side == 0, value.gradient, 0.0) * scale.x / scale.f
    rows = jnp.abs(jnp.where(point.active, value.c, 0.0)) / scale.c
    if nlp.is_smoothed:  # a smoothed row's error goes with a small change of its multiplier
        rows /= jnp.maximum(
            jnp.where(point.active, exact.dual_diagonal, 0) * scale.f / scale.c**2, 1
        )
    error = jnp.maximum(largest(gradient), largest(rows))
    damping = _MULTIPLIER_DAMPING * error * scale.c / scale.f * scale.c
    shift = jnp.minimum(_STEP_DAMPING * error + tolerances.least_shift, state.most_shift)
    weights = replace(exact, dual_diagonal=exact.dual_diagonal + damping)
    is_met = jnp.abs(value.c) <= tolerances.residual * scales.unit.c + scales.unit.c_rounding
    bottom = jnp.where(state.leaves_rows & is_met, 0.0, -value.c)
    no, probes = nlp.full(False), state.needs_probe
    accuracy, rough = nlp.full(tolerances.step_accuracy), nlp.full(tolerances.singular_residual)
    step = Equations(weights, -value.gradient, bottom, shift, no, no, accuracy)
    right = kkt.random_right_side(scale), 0 * value.c
    released = smoothing.weights(nlp, active_set.without_weak(nlp, point, scales.unit))
    test = Equations(released, *right, _PROBE_SHIFT * probes, probes, probes, rough)
    return select(converged, test, step)


def tested(
    nlp: Instance, state: Polish, scales: RunScales, test: NewtonStep
) -> tuple[Polish, Iterate, Array]:
    """The next state, the solution, and whether the second-order sufficient conditions hold.

    The test lets go of all weak multipliers. The solution does so only as far as that would not
    move it, since a slight force goes far along a soft direction.
    """
    curvature = kkt.least_curvature(scales.scale, test.solution)
    is_evidence = test.was_convex & state.steps.is_regular & ~state.needs_probe
    share = jnp.where(is_evidence, jnp.clip(curvature, 0.0, 1.0), 0.0)
    point = active_set.without_weak(nlp, state.point, scales.unit, share)
    is_flat = ~(test.was_convex & (curvature > Tolerances.of(nlp.dtype).flat))
    is_flat = state.is_flat | is_flat & ~state.needs_probe
    state = replace(state, needs_probe=nlp.full(True), is_flat=is_flat)
    return state, point, is_evidence & certificate.is_curved(curvature)


def step(
    nlp: Instance,
    state: Polish,
    lin: Linearisation,
    scales: RunScales,
    newton: NewtonStep,
    residual: Array,
    tol: ArrayLike,
    is_last_try: Array,
    has_stalled: Array,
) -> Polish:
    """Take the step and update the working set. Where f is not convex there is no step.

    Of rows that meet only within `tol`, one may truly pass by, which a smaller barrier would show.
    So they count as met only at the last try, or if an earlier run `has_stalled`.
    """
    point, unit, is_met = state.point, scales.unit, residual <= tol
    dx, dy = (jnp.where(newton.was_convex, part, 0.0) for part in newton.solution[:2])
    rows_after, weight = lin.value.c + times(lin.jacobian, dx), inner(newton.metric * dx, dx)
    tolerances, unmet = Tolerances.of(nlp.dtype), certificate.unmet(nlp, point, rows_after, unit)
    rows_agree = (unmet <= tolerances.disagreement) | (is_last_try | has_stalled) & (unmet <= tol)

    # Where the step ends, and which constraints it keeps.
    end = _end_of_step(nlp, point, lin, scales.scale, dx, dy)
    is_carried_off = rows_agree & _is_carried_off(nlp, point, end, lin, scales)
    is_carried_off &= ~state.leaves_rows
    end = select(is_carried_off, replace(point, x=end.x), end)
    kept = _released(nlp, end, scales.scale, newton.shift * newton.metric * dx)

    # What it shows: how the steps contract, an edge to follow, and the damping that is due.
    to_poles = scales.poles.distances(nlp, point.x)
    steps = state.steps.with_step(nlp, point, lin, unit, dx, to_poles, tol, is_last_try)
    edge = slide(nlp, state.edges, point, lin, unit, state.steps.last, steps, newton.shift * weight)
    most_shift, is_damped, is_unsolved = _next_damping(state, newton, steps, weight)

    # Whether it is evidence. It may fail to shrink only because the one before aimed elsewhere.
    is_stuck = rows_agree & (steps.has_failed | state.leaves_rows) | steps.has_crept
    changes_set = ~_is_same(kept, end)
    is_wrong_set = ~((unmet <= tolerances.noise / 2) | is_stuck) | changes_set
    steps = replace(steps, is_rounding=steps.is_rounding & is_met & (state.steps.length < jnp.inf))
    is_misdirected = is_wrong_set | is_carried_off & ~is_met | is_unsolved | edge.is_open
    steps = steps.unless(is_damped | edge.is_taken, is_misdirected, changes_set)

    moved = _within_domain(nlp, point, replace(kept, x=point.x + edge.multiple * dx), dx, scales)
    # Towards a minimiser without multipliers they grow at each step too, unless x comes to rest.
    leaves_rows = steps.is_final & steps.has_crept
    leaves_rows |= is_carried_off | state.leaves_rows & ~is_wrong_set
    state = replace(state, most_shift=most_shift, leaves_rows=leaves_rows, edges=edge.edges)
    return replace(state, point=moved, steps=steps)


def _is_same(kept: Iterate, end: Iterate) -> Array:
    rows = jnp.all((kept.y == end.y) & (kept.active == end.active), axis=0)
    return rows & jnp.all((kept.z == end.z) & (kept.side == end.side), axis=0)


def _within_domain(
    nlp: Instance, start: Iterate, end: Iterate, dx: Array, scales: RunScales
) -> Iterate:
    """Bounds stop the step and poles bend it. A variable held just off a singular bound stays."""
    end = active_set.pinned(nlp, end, scales.unit)
    stays = (start.side != 0) & (end.side * start.side >= 0)
    end = replace(end, x=jnp.where(stays, start.x, end.x))
    return smoothing.off_bounds(nlp, scales.poles.after_step(nlp, start, end, dx, scales.scale.x))


def _end_of_step(
    nlp: Instance, point: Iterate, lin: Linearisation, scale: Scale, dx: Array, dy: Array
) -> Iterate:
    """With no slope in f the multipliers are exactly zero, which rounding would hide."""
    tolerances = Tolerances.of(nlp.dtype)
    is_level = largest(lin.objective_gradient(point.y) * scale.x) <= tolerances.flat * scale.f
    is_level &= (nlp.smoothing == 0) & (largest(dx / scale.x) < tolerances.short_step)
    return active_set.after_step(point, lin, dx, jnp.where(is_level, -point.y, dy))


def _is_carried_off(
    nlp: Instance, start: Iterate, end: Iterate, lin: Linearisation, scales: RunScales
) -> Array:
    """Whether multipliers have gone to wrong signs, with no effect on x or on its forces.

    Redundant rows agree only to the digits of their data. No step can mend that, and the attempt
    drives the multipliers along the set of all that fit.
    """
    tolerances, scale, unit = Tolerances.of(nlp.dtype), scales.scale, scales.unit
    force = largest((start.side == 0) * transpose_times(lin.jacobian, end.y - start.y) * scale.x)
    is_idle = force <= tolerances.short_step * scale.slope + tolerances.eps * scale.f
    is_idle &= certificate.error_in_x(end.x - start.x, unit) <= tolerances.last_step
    return is_idle & active_set.has_wrong_signs(nlp, end, unit)


def _released(nlp: Instance, end: Iterate, scale: Scale, damping_force: Array) -> Iterate:
    """Beside a stiff term even a decisive multiplier looks weak, so only its sign releases a
    constraint, and only if the damping cannot have turned that."""
    kept = active_set.without_weak(nlp, end, None)
    most = _TURNING * largest(damping_force * scale.x)
    rows = end.active & (end.y < 0) & (-end.y * scale.c < most)
    bounds = (end.side * end.z < 0) & (jnp.abs(end.z) * scale.x < most)
    return replace(kept, active=kept.active | rows, side=jnp.where(bounds, end.side, kept.side))


def _next_damping(
    state: Polish, newton: NewtonStep, steps: Contraction, weight: Array
) -> tuple[Array, Array, Array]:
    """The most shift from now on, and whether this step had too much or too little.

    It stays below the curvature along each step, over that step's `weight` in the metric, unless
    the system then cannot be solved.
    """
    tolerances, own = Tolerances.of(weight.dtype), steps.curvature / weight
    own = jnp.where(steps.is_curved & (own > tolerances.eps), own, jnp.inf)
    is_unsolved = ~newton.was_convex | (newton.solution.error > tolerances.singular_residual)
    is_unsolved &= newton.shift < tolerances.least_shift
    most = jnp.minimum(state.most_shift, _MOST_DAMPING * own)
    most = jnp.where(is_unsolved, newton.shift / _MOST_DAMPING, most)
    return most, own < newton.shift, is_unsolved
