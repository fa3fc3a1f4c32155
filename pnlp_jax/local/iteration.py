"""One step of the local solver.

An interior-point method with a filter line search (`barrier`) finds the basin and the active set,
and Newton's method on that set finishes (`polish`). Each states its equations, and then takes its
step. The Hessian and the factorisation stand once for both, as each place is compiled anew.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import either, one_of
from ..backend.trees import replace, select
from ..core.classification import classify_minimiser
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import active_set, barrier, interior, polish
from .active_set import Iterate
from .barrier import Barrier
from .certificate import kkt_residual
from .inertia import Equations, NewtonStep, newton_step
from .log import Method, Visit
from .polish import Polish
from .retreat import retreat
from .scales import measure_scales
from .state import RUNNING, UNPROVEN, State

_LONGEST_WARM_STEP = 0.03  # a guess is a warm start if Newton's steps from it are shorter than this
_LONGEST_POLISH_STEP = 0.5  # in sizes of x. A longer one shows that the active set is wrong
_FAR = 1e40  # times the guess. A count of molecules, or a star's mass in kilograms, stays below it
_NEAR_OVERFLOW = 0.24  # a power of the largest number: see `_has_diverged`


def iterate(nlp: Instance, tol: ArrayLike, state: State, live: Array) -> State:
    """Evaluate the derivatives, and take a step or else retreat from where they are not finite.

    Lanes that are not `live` stay as they are, and prolong no inner loop.
    """
    point = _current_point(nlp, state)
    lin = nlp.linearise(point.x, point.y)
    is_finite = lin.is_finite()
    return either(
        is_finite,
        lambda state: _step(nlp, tol, state, point, lin, live & is_finite),
        lambda state: retreat(nlp, state, point.x, lin.value.f),
        state,
        among=live,
    )


def _step(
    nlp: Instance, tol: ArrayLike, state: State, point: Iterate, lin: Linearisation, live: Array
) -> State:
    state = _update_scales(nlp, state, point, lin)
    state = _record_outcome(nlp, state, state.scales.poles.released(nlp, point), lin)
    scales, residual, is_polishing = state.scales, state.outcome.residual, state.is_polishing

    def of_polish() -> tuple[Equations, Barrier, Array]:
        wanted = live & is_polishing
        converged = polish.has_converged(nlp, state.polish, lin, scales, residual, tol, wanted)
        return polish.equations(nlp, state.polish, lin, scales, converged), state.barrier, converged

    def of_barrier() -> tuple[Equations, Barrier, Array]:
        inner = barrier.update_problem(nlp, state.barrier, lin, scales)
        equations = interior.equations(nlp, inner.problem, inner.point, lin, scales.scale)
        return equations, inner, nlp.full(False)

    equations, inner, converged = one_of(is_polishing, of_polish, of_barrier)
    state, scale = replace(state, barrier=inner), scales.scale
    last_shift = state.last_shift / scale.typical_f
    # Harder rows could hide negative curvature from the second-order test.
    softness = jnp.where(converged, 1.0, state.softness)
    newton = newton_step(nlp, lin, scale, equations, last_shift, state.factor, live, softness)
    moved = either(
        is_polishing,
        lambda state: _polish_step(nlp, state, lin, newton, converged, tol),
        lambda state: _barrier_step(nlp, state, lin, newton, live & ~is_polishing),
        replace(state, factor=None),
        among=live,
    )
    moved = replace(moved, factor=newton.factor, metric=newton.metric, softness=newton.softness)
    return replace(moved, last_finite_x=point.x, retreats=nlp.full(0))


def visit_of(nlp: Instance, before: State, after: State) -> Visit:
    """What a log keeps of a step."""
    point, is_inside = _current_point(nlp, before), ~before.is_polishing
    method = jnp.where(is_inside, Method.BARRIER, Method.NEWTON)
    is_finite = jnp.all(after.last_finite_x == point.x) & (after.retreats == 0)
    return Visit(
        jnp.where(is_finite, method, Method.RETREAT),
        point.x,
        point.y,
        after.outcome.residual,
        after.scales.scale,
        jnp.where(is_inside & is_finite, after.barrier.problem.barrier, 0.0),
        jnp.where(is_inside & is_finite, after.shift, 0.0),
    )


def _current_point(nlp: Instance, state: State) -> Iterate:
    inner = replace(Iterate.at(nlp, state.barrier.point.x), y=state.barrier.point.y)
    return select(state.is_polishing, state.polish.point, inner)


def _update_scales(nlp: Instance, state: State, point: Iterate, lin: Linearisation) -> State:
    problem, has_begun = state.barrier.problem, state.barrier.has_begun
    least_f = (
        jnp.where(state.is_polishing, problem.mu, jnp.maximum(problem.mu, problem.least_f))
        * has_begun
    )
    least_f = jnp.maximum(least_f, nlp.smoothing)
    restart = ~state.is_polishing & ~has_begun
    measured = measure_scales(nlp, state.scales, point, lin, least_f, restart)
    return replace(state, scales=measured)


def _record_outcome(nlp: Instance, state: State, point: Iterate, lin: Linearisation) -> State:
    """Record this point and its KKT residual as what the run would return, unless a leap
    has left it high on a wall."""
    unit = state.scales.unit
    point = active_set.add_violated(point, lin.value, unit)
    point = active_set.with_bound_multipliers(point, lin.value.gradient)
    binding, binding_side = active_set.binding(nlp, point, lin.value, unit)
    outcome = replace(
        state.outcome,
        point=active_set.with_right_signs(nlp, point),
        f=lin.value.f,
        residual=kkt_residual(nlp, point, lin.value, unit),
        binding=binding,
        binding_side=binding_side,
    )
    if watchdog := state.barrier.watchdog:
        outcome = select(watchdog.is_watching, state.outcome, outcome)
    outcome = replace(outcome, steps=outcome.steps + 1)
    return replace(state, outcome=outcome, polish=replace(state.polish, point=point))


def _polish_step(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    newton: NewtonStep,
    converged: Array,
    tol: ArrayLike,
) -> State:
    """End at a strict minimiser, hand any other solution to the probe, or else step on."""
    scales, inner, residual = state.scales, state.barrier, state.outcome.residual

    def tested(state: State) -> State:
        after, point, is_strict = polish.tested(nlp, state.polish, scales, newton)
        status = jnp.where(state.polish.needs_probe, UNPROVEN, RUNNING)
        status = jnp.where(is_strict, Status.SUCCESS, status)
        is_bottomless = after.has_no_floor & active_set.is_held_off(nlp, point).any(axis=0)
        state = replace(
            state,
            polish=after,
            outcome=replace(state.outcome, point=point, kind=classify_minimiser(is_strict)),
        ).with_status(jnp.where(is_bottomless, Status.UNBOUNDED, status))
        # A doubtful warm start gets a run of the barrier, which is repelled by saddle points.
        return state.leaving_polish(nlp, ~is_strict & ~inner.has_begun)

    def stepped(state: State) -> State:
        lateness = inner.last_tries > 1, state.has_stalled
        moved = polish.step(nlp, state.polish, lin, scales, newton, residual, tol, *lateness)
        warm = _LONGEST_WARM_STEP * inner.first_radius * scales.unit.x + scales.unit.x_rounding
        longest = jnp.where(inner.has_begun, _LONGEST_POLISH_STEP * scales.size, warm)
        failed = moved.steps.diverges | ~jnp.all(jnp.abs(moved.steps.last) <= longest, axis=0)
        failed |= ~newton.was_convex & (residual > Tolerances.of(nlp.dtype).residual)
        return replace(state, polish=moved).leaving_polish(nlp, failed)

    return one_of(converged, lambda: tested(state), lambda: stepped(state))


def _barrier_step(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    newton: NewtonStep,
    live: Array,
) -> State:
    moved, progress = barrier.step(nlp, state.barrier, lin, state.scales, newton, live)
    status = jnp.where(progress.is_exhausted, Status.STALLED, RUNNING)
    status = jnp.where(progress.is_blocked, Status.NONSMOOTH, status)
    status = jnp.where(progress.is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(
        _has_diverged(nlp, state, lin, progress.is_exhausted), Status.UNBOUNDED, status
    )
    unit = state.scales.scale.typical_f
    most_f = lin.value.f + jnp.abs(lin.value.f) + nlp.layout.variables * state.scales.scale.f
    return replace(
        state.with_status(status),
        is_polishing=progress.should_polish,
        polish=Polish.at(nlp, progress.guess, most_f),
        barrier=moved,
        shift=~newton.was_convex * newton.shift * unit,
        last_shift=newton.last_shift * unit,
    )


def _has_diverged(nlp: Instance, state: State, lin: Linearisation, is_exhausted: Array) -> Array:
    """Whether x or -f is many orders beyond its first size, at a nearly feasible point."""
    tolerances, scales, x = Tolerances.of(nlp.dtype), state.scales, state.barrier.point.x
    sizes = jnp.abs(x) / jnp.maximum(scales.first_size, 1.0)
    growth = largest(sizes)
    fall = (scales.first_f - lin.value.f) / jnp.maximum(scales.first_terms, 1.0)
    # In float32, fourth powers of x overflow before it has grown by that much.
    far = min(_FAR, float(jnp.finfo(x.dtype).max) ** _NEAR_OVERFLOW)
    # Where f has risen by orders of magnitude, the rows have called for that growth.
    diverged = (growth > far) & (fall > -1 / tolerances.short_step) | (fall > min(_FAR, far**2))
    # On a ray, rounding can stop the steps earlier, and on a logarithm the barrier's damping can.
    is_on_ray = jnp.minimum(growth, fall) > 1 / tolerances.rounding
    diverged |= is_exhausted & (is_on_ray | (growth > tolerances.divergence) & (fall > 0))
    # Along exp(-u) the objective fades away long before x overflows, and then looks flat.
    least = jnp.minimum(scales.first_terms, 1.0) / tolerances.divergence**2
    fades = (lin.value.f > 0) & (jnp.maximum(scales.scale.terms, lin.value.f) < least)
    diverged |= fades & (growth > 1) & _is_ray(nlp, lin, jnp.where(sizes > 1, x, 0.0))
    return diverged & (scales.violation <= tolerances.short_step)


def _is_ray(nlp: Instance, lin: Linearisation, direction: Array) -> Array:
    """Whether no bound, and no linearised row, limits a move in this direction."""
    is_bounded = jnp.isfinite(jnp.where(direction > 0, nlp.upper, nlp.lower)) & (direction != 0)
    rise = active_set.violation(nlp.is_equality, times(lin.jacobian, direction))
    allowed = Tolerances.of(nlp.dtype).short_step * times(abs(lin.jacobian), jnp.abs(direction))
    return ~jnp.any(is_bounded, axis=0) & jnp.all(rise <= allowed, axis=0)
