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
from . import active_set, barrier, interior, polish, units
from .active_set import Iterate
from .certificate import kkt_residual
from .inertia import Convexified, convexify
from .interior import Equations
from .log import Method, Visit
from .polish import Polish
from .retreat import retreat
from .state import RUNNING, UNPROVEN, State

_WARM_REACH = 0.03  # a guess is a warm start if Newton's steps from it are shorter than this
_POLISH_REACH = 0.5
_REFINEMENTS = 30


def iterate(nlp: Instance, tol: ArrayLike, state: State, live: Array) -> State:
    """Lanes that are not `live` stay as they are, and prolong no inner loop."""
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
    state, unit = _measure_scales(nlp, state, point, lin)
    state = _report(nlp, state, point, lin, unit)
    converged = _has_converged(state, tol)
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
    return replace(moved, factor=state.factor, last_finite_x=point.x, setbacks=nlp.full(0))


def visit_of(nlp: Instance, before: State, after: State) -> Visit:
    """What a log keeps of a step."""
    point, is_inside = _current_point(nlp, before), ~before.is_polishing
    method = jnp.where(is_inside, Method.BARRIER, Method.NEWTON)
    is_finite = jnp.all(after.last_finite_x == point.x) & (after.setbacks == 0)
    return Visit(
        jnp.where(is_finite, method, Method.RETREAT),
        point.x,
        point.y,
        after.outcome.residual,
        after.units.scale,
        jnp.where(is_inside & is_finite, after.barrier.problem.barrier, 0.0),
        jnp.where(after.last_shift == before.last_shift, 0.0, after.last_shift),
    )


def _current_point(nlp: Instance, state: State) -> Iterate:
    inner = replace(Iterate.at(nlp, state.barrier.point.x), y=state.barrier.point.y)
    return select(state.is_polishing, state.polish.point, inner)


def _measure_scales(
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
    measured, unit = units.measure(
        nlp, state.units, point.x, point.y, lin.without(is_inset), least_f, restart
    )
    return replace(state, units=measured), unit


def _report(
    nlp: Instance, state: State, point: Iterate, lin: Linearisation, unit: ResidualScale
) -> State:
    point = active_set.hold_violated(point, lin.value, unit)
    point = active_set.with_bound_multipliers(point, lin.value.gradient)
    touching, touching_side = active_set.touching(nlp, point, lin.value, unit)
    outcome = replace(
        state.outcome,
        point=active_set.with_right_signs(nlp, point),
        f=lin.value.f,
        residual=kkt_residual(nlp, point, lin.value, unit),
        touching=touching,
        touching_side=touching_side,
        steps=state.outcome.steps + 1,
    )
    return replace(state, outcome=outcome, polish=replace(state.polish, point=point))


def _has_converged(state: State, tol: ArrayLike) -> Array:
    is_last_try = state.barrier.last_tries > 1
    return state.is_polishing & polish.has_converged(
        state.polish, state.outcome.residual, tol, is_last_try
    )


def _update_barrier(nlp: Instance, state: State, lin: Linearisation) -> State:
    updated = barrier.update_subproblem(nlp, state.barrier, lin, state.units)
    return replace(state, barrier=select(state.is_polishing, state.barrier, updated))


def _equations(nlp: Instance, state: State, lin: Linearisation, converged: Array) -> Equations:
    scale, inner = state.units.scale, state.barrier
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
    tolerances, is_surveying = (
        Tolerances.of(nlp.dtype),
        state.is_polishing & state.polish.is_surveying,
    )
    system = NewtonSystem.assemble(lin, state.units.scale, equations.weights)
    insists = live & (~state.is_polishing | is_surveying)
    unit = state.units.scale.typical_f
    factored = convexify(
        nlp,
        system,
        equations.least_shift,
        state.last_shift / unit,
        insists,
        is_surveying,
        state.factor,
    )
    accuracy = jnp.where(converged, tolerances.balance, tolerances.step_accuracy)
    accuracy = jnp.where(live, accuracy, jnp.inf)
    solution = system.solve(
        factored.factor, equations.top, equations.bottom, accuracy, _REFINEMENTS, factored.shift
    )
    shifted = (factored.tries > 1) & ~state.is_polishing
    last_shift = jnp.where(shifted, factored.shift * unit, state.last_shift)
    return replace(state, last_shift=last_shift, factor=factored.factor), factored, solution


def _polish_step(
    nlp: Instance,
    state: State,
    lin: Linearisation,
    unit: ResidualScale,
    factored: Convexified,
    solution: Refined,
    converged: Array,
) -> State:
    """End at a strict minimiser, survey any other solution, or else step on."""
    scale, has_begun, is_convex = state.units.scale, state.barrier.has_begun, factored.was_convex
    curvature = kkt.least_curvature(scale, solution)
    is_strict = is_convex & polish.is_strict(nlp, state.polish, unit, curvature)
    warm_reach = _WARM_REACH * state.barrier.reach * unit.x
    reach = jnp.where(has_begun, _POLISH_REACH * state.units.size, warm_reach)
    change = jnp.where(is_convex, solution.x, 0.0), jnp.where(is_convex, solution.y, 0.0)
    onward, failed = polish.step(nlp, state.polish, lin, scale, unit, change, reach)
    failed |= ~is_convex & (state.outcome.residual > Tolerances.of(nlp.dtype).residual)
    # A doubtful warm start gets a run of the barrier, which is repelled by saddle points.
    failed = jnp.where(converged, ~is_strict & ~has_begun, failed)
    status = jnp.where(state.polish.is_surveying, UNPROVEN, RUNNING)
    state = replace(
        state,
        polish=select(converged, replace(state.polish, is_surveying=nlp.full(True)), onward),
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
    scale = state.units.scale
    moved, progress = barrier.step(
        nlp, state.barrier, lin, scale, unit, factored.factor, (solution.x, solution.y), live
    )
    status = jnp.where(progress.is_exhausted, Status.STALLED, RUNNING)
    status = jnp.where(progress.is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(
        _has_diverged(nlp, state, lin, progress.is_exhausted), Status.UNBOUNDED, status
    )
    guess = Polish.at(progress.guess)
    state = replace(state, is_polishing=progress.is_ripe, polish=guess, barrier=moved)
    return state.with_status(status)


def _has_diverged(nlp: Instance, state: State, lin: Linearisation, is_exhausted: Array) -> Array:
    """Whether x or -f has outgrown its start beyond all reason, at a nearly feasible point."""
    tolerances, known, x = Tolerances.of(nlp.dtype), state.units, state.barrier.point.x
    growth = largest(x / jnp.maximum(known.first_size, 1.0))
    fall = (known.first_f - lin.value.f) / jnp.maximum(known.first_terms, 1.0)
    # In float32, fourth powers of x overflow before it has grown by that much.
    far = min(tolerances.divergence, float(jnp.finfo(x.dtype).max) ** 0.24)
    diverged = (growth > far) | (fall > tolerances.divergence)
    # On a ray, rounding can stop the steps earlier.
    diverged |= is_exhausted & (tolerances.rounding * jnp.minimum(growth, fall) > 1)
    # Along exp(-u) the objective underflows long before x overflows, and then looks flat.
    has_faded = (known.scale.terms > 0) & (known.scale.terms < jnp.finfo(x.dtype).tiny ** 0.75)
    diverged |= has_faded & (lin.value.f > 0) & (growth > 1)
    violated = largest(active_set.violation(nlp.is_equality, lin.value.c) / known.scale.c)
    return diverged & (violated <= tolerances.short_step)
