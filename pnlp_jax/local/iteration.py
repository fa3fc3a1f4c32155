"""One step of the local solver.

An interior-point method with a filter line search (`barrier`) finds the basin and the active set,
and Newton's method on that set finishes (`polish`). Both phases share one loop, because each place
that takes the Hessian of the user's functions, or factorises, is compiled anew.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import either
from ..backend.fusion import keeping_loop_apart
from ..backend.trees import replace, select
from ..core import kkt
from ..core.classification import classify_minimiser
from ..core.kkt import NewtonSystem
from ..core.scaling import ResidualScale
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.krylov import Refined
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import active_set, barrier, interior, polish
from .active_set import Iterate
from .certificate import kkt_residual
from .inertia import Convexified, convexify
from .interior import Equations
from .log import Method, Visit
from .polish import Polish
from .retreat import retreat
from .scales import measure_scales
from .state import RUNNING, UNPROVEN, State

_LONGEST_WARM_STEP = 0.03  # a guess is a warm start if Newton's steps from it are shorter than this
_LONGEST_POLISH_STEP = 0.5  # in sizes of x. A longer one shows that the active set is wrong
_REFINEMENTS = 30  # Krylov steps for each Newton system
# Powers of the largest and the least number: see `_has_diverged`.
_NEAR_OVERFLOW, _NEAR_UNDERFLOW = 0.24, 0.75


def iterate(nlp: Instance, tol: ArrayLike, state: State, live: Array) -> State:
    """Evaluate the derivatives, and take a step or else retreat from where they are not finite.

    Lanes that are not `live` stay as they are, and prolong no inner loop.
    """
    point = _current_point(nlp, state)
    lin = nlp.linearise(point.x, point.y)
    is_finite = keeping_loop_apart(lin.is_finite())
    return either(
        is_finite,
        lambda state: _step(nlp, tol, state, point, lin, live & is_finite),
        lambda state: retreat(nlp, state, point.x, lin),
        state,
        among=live,
    )


def _step(
    nlp: Instance, tol: ArrayLike, state: State, point: Iterate, lin: Linearisation, live: Array
) -> State:
    poles = state.scales.poles.seen_from(nlp, point.x, lin)
    state, point = replace(state, scales=replace(state.scales, poles=poles)), poles.released(nlp, point)
    state, unit = _update_scales(nlp, state, point, lin)
    state = _record_outcome(nlp, state, point, lin, unit)
    converged = state.is_polishing & polish.has_converged(nlp, state.polish, lin, state.scales.scale, state.outcome.residual, tol)
    state = _update_barrier(nlp, state, lin)
    equations = _equations(nlp, state, lin, converged)
    state, factored, solution = _newton_direction(nlp, state, lin, equations, converged, live)
    is_inside = live & ~state.is_polishing
    moved = either(
        state.is_polishing,
        lambda state: _polish_step(nlp, state, lin, unit, factored, solution, converged),
        lambda state: _barrier_step(nlp, state, lin, unit, factored, solution, is_inside),
        replace(state, factor=None),
        among=live,
    )
    return replace(moved, factor=state.factor, last_finite_x=point.x, retreats=nlp.full(0))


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
        jnp.where(after.last_shift == before.last_shift, 0.0, after.last_shift),
    )


def _current_point(nlp: Instance, state: State) -> Iterate:
    inner = replace(Iterate.at(nlp, state.barrier.point.x), y=state.barrier.point.y)
    return select(state.is_polishing, state.polish.point, inner)


def _update_scales(
    nlp: Instance, state: State, point: Iterate, lin: Linearisation
) -> tuple[State, ResidualScale]:
    problem, has_begun = state.barrier.problem, state.barrier.has_begun
    # The slopes beside a singular bound are huge, and say nothing of the other variables.
    is_inset = (point.side != 0) & (point.x != nlp.lower) & (point.x != nlp.upper)
    least_f = (
        jnp.where(state.is_polishing, problem.mu, jnp.maximum(problem.mu, problem.least_f))
        * has_begun
    )
    least_f = jnp.maximum(least_f, nlp.smoothing)
    restart = ~state.is_polishing & ~has_begun
    measured, unit = measure_scales(
        nlp, state.scales, point.x, point.y, lin.without(is_inset), least_f, restart
    )
    return replace(state, scales=measured), unit


def _record_outcome(
    nlp: Instance, state: State, point: Iterate, lin: Linearisation, unit: ResidualScale
) -> State:
    """Record this point and its KKT residual as what the run would return."""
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
        steps=state.outcome.steps + 1,
    )
    return replace(state, outcome=outcome, polish=replace(state.polish, point=point))


def _update_barrier(nlp: Instance, state: State, lin: Linearisation) -> State:
    updated = barrier.update_problem(nlp, state.barrier, lin, state.scales)
    return replace(state, barrier=select(state.is_polishing, state.barrier, updated))


def _equations(nlp: Instance, state: State, lin: Linearisation, converged: Array) -> Equations:
    scale, inner = state.scales.scale, state.barrier
    return select(
        state.is_polishing,
        polish.equations(nlp, state.polish, lin, scale, converged),
        interior.equations(nlp, inner.problem, inner.point, lin, scale),
    )


def _newton_direction(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    equations: Equations,
    converged: Array,
    live: Array,
) -> tuple[State, Convexified, Refined]:
    """Factorise with inertia correction, and solve. The polish takes no shift but for the probe."""
    tolerances = Tolerances.of(nlp.dtype)
    needs_probe = state.is_polishing & state.polish.needs_probe
    system = NewtonSystem.assemble(lin, state.scales.scale, equations.weights)
    may_raise = live & (~state.is_polishing | needs_probe)
    unit = state.scales.scale.typical_f
    factored = convexify(
        nlp,
        system,
        equations.least_shift,
        state.last_shift / unit,
        may_raise,
        needs_probe,
        state.factor,
    )
    accuracy = jnp.where(converged, tolerances.singular_residual, tolerances.step_accuracy)
    accuracy = jnp.where(live, accuracy, jnp.inf)
    solution = system.solve(
        factored.factor, equations.top, equations.bottom, accuracy, _REFINEMENTS, factored.shifts
    )
    shifted = (factored.tries > 1) & ~state.is_polishing
    last_shift = jnp.where(shifted, factored.shift * unit, state.last_shift)
    return replace(state, last_shift=last_shift, factor=factored.factor, metric=factored.metric), factored, solution


def _polish_step(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    unit: ResidualScale,
    factored: Convexified,
    solution: Refined,
    converged: Array,
) -> State:
    """End at a strict minimiser, hand any other solution to the probe, or else step on."""
    scale, has_begun, is_convex = state.scales.scale, state.barrier.has_begun, factored.was_convex
    curvature = kkt.least_curvature(scale, solution)
    is_strict = is_convex & polish.is_strict(nlp, state.polish, unit, curvature)
    warm_limit = _LONGEST_WARM_STEP * state.barrier.first_radius * unit.x
    longest = jnp.where(has_begun, _LONGEST_POLISH_STEP * state.scales.size, warm_limit)
    change = jnp.where(is_convex, solution.x, 0.0), jnp.where(is_convex, solution.y, 0.0)
    stepped, failed = polish.step(nlp, state.polish, lin, state.scales, unit, change, factored.shift, factored.metric, longest, state.barrier.last_tries > 1, state.outcome.residual)
    stepped = replace(stepped, most_bend=jnp.where(is_convex | (state.outcome.residual <= Tolerances.of(nlp.dtype).residual), stepped.most_bend, -jnp.inf))
    failed |= ~is_convex & (state.outcome.residual > Tolerances.of(nlp.dtype).residual)
    # A doubtful warm start gets a run of the barrier, which is repelled by saddle points.
    failed = jnp.where(converged, ~is_strict & ~has_begun, failed)
    status = jnp.where(state.polish.needs_probe, UNPROVEN, RUNNING)
    state = replace(
        state,
        polish=select(converged, replace(state.polish, needs_probe=nlp.full(True)), stepped),
        outcome=replace(state.outcome, kind=classify_minimiser(is_strict)),
    )
    state = state.with_status(jnp.where(converged & is_strict, Status.SUCCESS, status))
    return state.leaving_polish(nlp, failed)


def _barrier_step(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    unit: ResidualScale,
    factored: Convexified,
    solution: Refined,
    live: Array,
) -> State:
    scale = state.scales.scale
    moved, progress = barrier.step(
        nlp, state.barrier, lin, scale, unit, factored.factor, (solution.x, solution.y), live, state.scales.poles.repel
    )
    status = jnp.where(progress.is_exhausted, Status.STALLED, RUNNING)
    status = jnp.where(progress.is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(
        _has_diverged(nlp, state, lin, progress.is_exhausted), Status.UNBOUNDED, status
    )
    guess = Polish.at(progress.guess)
    state = replace(state, is_polishing=progress.should_polish, polish=guess, barrier=moved)
    return state.with_status(status)


def _has_diverged(nlp: Instance, state: State, lin: Linearisation, is_exhausted: Array) -> Array:
    """Whether x or -f is many orders beyond its first size, at a nearly feasible point."""
    tolerances, scales, x = Tolerances.of(nlp.dtype), state.scales, state.barrier.point.x
    growth = largest(x / jnp.maximum(scales.first_size, 1.0))
    fall = (scales.first_f - lin.value.f) / jnp.maximum(scales.first_terms, 1.0)
    # In float32, fourth powers of x overflow before it has grown by that much.
    far = min(tolerances.divergence, float(jnp.finfo(x.dtype).max) ** _NEAR_OVERFLOW)
    diverged = (growth > far) | (fall > tolerances.divergence)
    # On a ray, rounding can stop the steps earlier.
    diverged |= is_exhausted & (tolerances.rounding * jnp.minimum(growth, fall) > 1)
    # Along exp(-u) the objective underflows long before x overflows, and then looks flat.
    underflows = (scales.scale.terms > 0) & (
        scales.scale.terms < jnp.finfo(x.dtype).tiny ** _NEAR_UNDERFLOW
    )
    diverged |= underflows & (lin.value.f > 0) & (growth > 1)
    violated = largest(active_set.violation(nlp.is_equality, lin.value.c) / scales.scale.c)
    return diverged & (violated <= tolerances.short_step)
