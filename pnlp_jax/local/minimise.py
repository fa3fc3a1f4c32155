"""The local solver on flat vectors.

A filter interior-point method (`barrier`) finds the basin and the active set, Newton's method on
that set finishes (`polish`), and where second order does not prove a minimiser, `probe` looks for
a way down. Both phases share one loop, because each place that takes the Hessian of the user's
functions, or factorises, is compiled anew.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace, select
from ..core import kkt
from ..core.classification import classify_minimiser
from ..core.kkt import NewtonSystem
from ..core.scaling import ResidualScale
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.krylov import Refined
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.linearisation import Linearisation, linearise
from ..model.model import Model
from . import active_set, barrier, interior, polish, units
from .active_set import Iterate, Outcome
from .barrier import Barrier
from .certificate import kkt_residual
from .inertia import Convexified, convexify
from .interior import Equations
from .polish import Polish
from .probe import probe
from .units import Units

_RUNNING, _UNPROVEN = -1, -2  # statuses that never leave this file
_WARM_REACH = 0.03  # a guess is a warm start if Newton's steps from it are shorter than this
_POLISH_REACH = 0.5
_MAX_SETBACKS = 12  # retreats in a row from points whose derivatives are not finite
_REFINEMENTS = 30


class _State(eqx.Module):
    is_polishing: Array
    polish: Polish
    barrier: Barrier
    units: Units
    outcome: Outcome  # what a run that ends now returns
    last_shift: Array
    last_finite_x: Array
    setbacks: Array
    factor: Factor  # the latest, for the probe


def minimise(
    model: Model,
    x0: Array,
    alpha: Array,
    tol: ArrayLike,
    max_steps: ArrayLike,
    restarts: ArrayLike = 0,
    reach: ArrayLike = 1.0,
) -> tuple[Outcome, Array]:
    """A local minimiser, and the natural lengths of the variables there.

    A run that ends infeasible or stalled is restarted from a displaced guess, and stands unless a
    restart does better. A `reach` below 1 keeps the first steps near the guess.
    """

    def running(state: _State) -> Array:
        return (state.outcome.status == _RUNNING) & (state.outcome.steps < max_steps)

    def run(carry: tuple[_State, Outcome, Array]) -> tuple[_State, Outcome, Array]:
        state, kept, runs = carry
        state = jax.lax.while_loop(running, lambda s: _iterate(model, alpha, tol, s), state)
        is_unproven = state.outcome.status == _UNPROVEN
        state = jax.lax.cond(
            is_unproven, lambda: _accept_or_escape(model, alpha, state), lambda: state
        )
        status, steps = state.outcome.status, state.outcome.steps
        replaces = (runs == 0) | (status == Status.SUCCESS) | (status == Status.UNBOUNDED)
        kept = replace(select(replaces, state.outcome, kept), steps=steps)
        doubtful = (kept.status == Status.INFEASIBLE) | (kept.status == Status.STALLED)
        doubtful &= status != _RUNNING
        fresh = _initial_state(model, _displaced(x0, state.units, runs), 1.0, state.factor)
        fresh = replace(fresh, outcome=replace(fresh.outcome, steps=steps))
        return _select(doubtful & (runs < restarts), fresh, state), kept, runs + doubtful

    state = _initial_state(model, x0, reach, kkt.blank_factor(model))
    start = state, state.outcome, jnp.int32(0)
    state, outcome, _ = jax.lax.while_loop(lambda carry: running(carry[0]), run, start)
    status = jnp.where(outcome.status == _RUNNING, Status.MAX_STEPS, outcome.status)
    status = jnp.where(jnp.any(model.lower > model.upper), Status.INFEASIBLE, status)
    kind = jnp.where(status == Status.SUCCESS, outcome.kind, classify_minimiser(False))
    return replace(outcome, status=status, kind=kind), state.units.lengths


def _iterate(model: Model, alpha: Array, tol: ArrayLike, before: _State) -> _State:
    """One step of whichever phase is running."""
    point, lin = _linearise(model, alpha, before)
    state, unit = _measure(model, before, point, lin)
    state = _report(model, state, point, lin, unit)
    converged = _has_converged(state, tol)
    state = _update_barrier(model, state, lin)
    equations = _equations(model, state, lin, converged)
    state, factored, solution = _newton_direction(model, state, lin, equations, converged)
    state = jax.lax.cond(
        state.is_polishing,
        lambda: _polish_step(model, state, lin, unit, factored, solution, converged),
        lambda: _barrier_step(model, alpha, state, lin, unit, solution),
    )
    state = replace(state, last_finite_x=point.x, setbacks=jnp.int32(0))
    return _select(lin.is_finite(), state, _retreat(model, before, point.x, lin))


def _select(condition: Array, chosen: _State, otherwise: _State) -> _State:
    """The factor is large, and only the latest matters."""
    light = (replace(state, factor=None) for state in (chosen, otherwise))
    return replace(select(condition, *light), factor=chosen.factor)


def _initial_state(model: Model, x0: Array, reach: ArrayLike, factor: Factor) -> _State:
    """The guess is first tried as a warm start."""
    point, zero = Iterate.at(model, x0), jnp.int32(0)
    nan = jnp.array(jnp.nan, x0.dtype)
    return _State(
        is_polishing=jnp.array(True),
        polish=Polish.at(point),
        barrier=Barrier.at(model, point.x, jnp.asarray(reach, x0.dtype)),
        units=Units.unknown(model),
        outcome=Outcome(point, nan, nan, point.active, point.side, zero, zero + _RUNNING, zero),
        last_shift=jnp.zeros_like(nan),
        last_finite_x=point.x * nan,
        setbacks=zero,
        factor=factor,
    )


def _displaced(x: Array, known: Units, count: Array) -> Array:
    """Opposite, growing moves along one fixed direction, which keeps the solver pure."""
    direction = np.random.default_rng(0).uniform(0.5, 1.5, x.size).astype(x.dtype)
    size = jnp.nan_to_num(known.first_size, nan=1.0)
    return x + direction * size * jnp.where(count % 2 == 0, 1, -1) * (1 + count // 2)


def _with_status(state: _State, status: ArrayLike) -> _State:
    return replace(state, outcome=replace(state.outcome, status=jnp.asarray(status, jnp.int32)))


def _linearise(model: Model, alpha: Array, state: _State) -> tuple[Iterate, Linearisation]:
    inner = replace(Iterate.at(model, state.barrier.point.x), y=state.barrier.point.y)
    point = select(state.is_polishing, state.polish.point, inner)
    return point, linearise(model, point.x, point.y, alpha, sparse=True)


def _measure(
    model: Model, state: _State, point: Iterate, lin: Linearisation
) -> tuple[_State, ResidualScale]:
    problem, has_begun = state.barrier.problem, state.barrier.has_begun
    # The slopes beside a singular bound are huge, and say nothing of the other variables.
    is_inset = (point.side != 0) & (point.x != model.lower) & (point.x != model.upper)
    least_f = (
        jnp.where(state.is_polishing, problem.mu, jnp.maximum(problem.mu, problem.least_f))
        * has_begun
    )
    restart = ~state.is_polishing & ~has_begun
    measured, unit = units.measure(
        model, state.units, point.x, point.y, lin.without(is_inset), least_f, restart
    )
    return replace(state, units=measured), unit


def _report(
    model: Model, state: _State, point: Iterate, lin: Linearisation, unit: ResidualScale
) -> _State:
    point = active_set.hold_violated(point, lin.value, unit)
    point = active_set.with_bound_multipliers(point, lin.value.gradient)
    touching, touching_side = active_set.touching(model, point, lin.value, unit)
    outcome = replace(
        state.outcome,
        point=active_set.with_right_signs(model, point),
        f=lin.value.f,
        residual=kkt_residual(model, point, lin.value, unit),
        touching=touching,
        touching_side=touching_side,
        steps=state.outcome.steps + 1,
    )
    return replace(state, outcome=outcome, polish=replace(state.polish, point=point))


def _has_converged(state: _State, tol: ArrayLike) -> Array:
    is_last_try = state.barrier.last_tries > 1
    return state.is_polishing & polish.has_converged(
        state.polish, state.outcome.residual, tol, is_last_try
    )


def _update_barrier(model: Model, state: _State, lin: Linearisation) -> _State:
    updated = barrier.update_subproblem(model, state.barrier, lin, state.units.scale)
    return replace(state, barrier=select(state.is_polishing, state.barrier, updated))


def _equations(model: Model, state: _State, lin: Linearisation, converged: Array) -> Equations:
    scale, inner = state.units.scale, state.barrier
    return select(
        state.is_polishing,
        polish.equations(state.polish, lin, scale, converged),
        interior.equations(model, inner.problem, inner.point, lin, scale),
    )


def _newton_direction(
    model: Model, state: _State, lin: Linearisation, equations: Equations, converged: Array
) -> tuple[_State, Convexified, Refined]:
    tolerances, is_surveying = (
        Tolerances.of(model.dtype),
        state.is_polishing & state.polish.is_surveying,
    )
    system = NewtonSystem.assemble(lin, state.units.scale, equations.weights)
    insists = (~state.is_polishing | is_surveying) & lin.is_finite()
    unit = state.units.scale.typical_f
    factored = convexify(
        model,
        system,
        equations.least_shift,
        state.last_shift / unit,
        insists,
        is_surveying,
        state.factor,
    )
    accuracy = jnp.where(converged, tolerances.balance, tolerances.step_accuracy)
    solution = system.solve(
        factored.factor, equations.top, equations.bottom, accuracy, _REFINEMENTS, factored.shift
    )
    shifted = (factored.tries > 1) & ~state.is_polishing
    last_shift = jnp.where(shifted, factored.shift * unit, state.last_shift)
    return replace(state, last_shift=last_shift, factor=factored.factor), factored, solution


def _polish_step(
    model: Model,
    state: _State,
    lin: Linearisation,
    unit: ResidualScale,
    factored: Convexified,
    solution: Refined,
    converged: Array,
) -> _State:
    """End at a strict minimiser, survey any other solution, or else step on."""
    scale, has_begun, is_convex = state.units.scale, state.barrier.has_begun, factored.was_convex
    curvature = kkt.least_curvature(scale, solution)
    is_strict = is_convex & polish.is_strict(model, state.polish, unit, curvature)
    warm_reach = _WARM_REACH * state.barrier.radius * unit.x
    reach = jnp.where(has_begun, _POLISH_REACH * state.units.size, warm_reach)
    change = select(is_convex, (solution.x, solution.y), (0.0, 0.0))
    onward, failed = polish.step(model, state.polish, lin, scale, unit, change, reach)
    failed |= ~is_convex & (state.outcome.residual > Tolerances.of(model.dtype).residual)
    # A doubtful warm start gets a run of the barrier, which is repelled by saddle points.
    failed = jnp.where(converged, ~is_strict & ~has_begun, failed)
    status = jnp.where(state.polish.is_surveying, _UNPROVEN, _RUNNING)
    state = replace(
        state,
        polish=select(converged, replace(state.polish, is_surveying=jnp.array(True)), onward),
        outcome=replace(state.outcome, kind=classify_minimiser(is_strict)),
    )
    state = _with_status(state, jnp.where(converged & is_strict, Status.SUCCESS, status))
    return _select(failed, _back_to_barrier(model, state), state)


def _back_to_barrier(model: Model, state: _State) -> _State:
    inner = state.barrier
    push = interior.BOUND_PUSH * inner.reach * state.units.start_size
    x = jnp.where(inner.has_begun, inner.point.x, interior.push_inside(model, inner.point.x, push))
    inner = replace(inner, point=replace(inner.point, x=x))
    return replace(state, is_polishing=jnp.array(False), barrier=inner)


def _barrier_step(
    model: Model,
    alpha: Array,
    state: _State,
    lin: Linearisation,
    unit: ResidualScale,
    solution: Refined,
) -> _State:
    scale = state.units.scale
    moved, progress = barrier.step(
        model, alpha, state.barrier, lin, scale, unit, state.factor, (solution.x, solution.y)
    )
    status = jnp.where(progress.is_exhausted, Status.STALLED, _RUNNING)
    status = jnp.where(progress.is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(
        _has_diverged(model, state, lin, progress.is_exhausted), Status.UNBOUNDED, status
    )
    guess = Polish.at(progress.guess)
    state = replace(state, is_polishing=progress.is_ripe, polish=guess, barrier=moved)
    return _with_status(state, status)


def _has_diverged(model: Model, state: _State, lin: Linearisation, is_exhausted: Array) -> Array:
    """Whether x or -f has outgrown its start beyond all reason, at a nearly feasible point."""
    tolerances, known, x = Tolerances.of(model.dtype), state.units, state.barrier.point.x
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
    violated = largest(active_set.violation(model, lin.value.c) / known.scale.c)
    return diverged & (violated <= tolerances.short_step)


def _retreat(model: Model, state: _State, x: Array, lin: Linearisation) -> _State:
    """Leave a point whose derivatives are not finite, back along the last step: at first by a few
    roundings, which is enough for the tip of a norm or a bound of a root, and then by halves."""
    eps, setbacks = Tolerances.of(x.dtype).eps, state.setbacks
    back = state.last_finite_x - x
    share = jnp.where(setbacks == 0, eps, jnp.where(setbacks == 1, eps**0.5, 0.5))
    back *= jnp.clip(
        4 * eps * jnp.abs(x / back),
        share,
        1.0,
    ).astype(x.dtype)
    retreated = x + jnp.where(jnp.isfinite(back), back, 0.0)
    # At the start there is no way back, so a fixed direction is tried both ways.
    nudge = np.random.default_rng(0).uniform(0.5, 1.0, x.size).astype(x.dtype)
    nudge = nudge * 1e-3 * jnp.maximum(jnp.abs(x), 1.0) * (-2.0) ** setbacks.astype(x.dtype)
    inner, has_begun = state.barrier, state.barrier.has_begun
    nudged = interior.push_inside(model, x + nudge, jnp.abs(nudge))
    inner_x = jnp.where(state.is_polishing, inner.point.x, jnp.where(has_begun, retreated, nudged))
    state = replace(
        state,
        polish=replace(state.polish, point=replace(state.polish.point, x=retreated)),
        barrier=replace(inner, point=replace(inner.point, x=inner_x)),
        outcome=replace(state.outcome, steps=state.outcome.steps + 1),
        setbacks=setbacks + 1,
    )
    has_values = jnp.isfinite(lin.value.f) & jnp.isfinite(lin.value.c).all()
    allowed = jnp.where(has_begun, _MAX_SETBACKS, 4 * (has_values | (setbacks > 0)))
    gives_up = _with_status(state, jnp.where(setbacks >= allowed, Status.NONFINITE, _RUNNING))
    abandoned = replace(_back_to_barrier(model, state), setbacks=jnp.int32(0))
    is_hopeless = (setbacks > 1) | jnp.isnan(state.last_finite_x).any()
    return _select(state.is_polishing, _select(is_hopeless, abandoned, state), gives_up)


def _accept_or_escape(model: Model, alpha: Array, state: _State) -> _State:
    """Accept a solution that is not strict, unless the probe finds a lower point to start from."""
    size = state.units.size
    escape = probe(model, alpha, state.outcome, state.units.scale, size, state.factor)
    x = interior.push_inside(model, escape.x, 1e-3 * escape.distance * size)
    escaped = replace(
        _with_status(state, _RUNNING),
        is_polishing=jnp.array(False),
        barrier=Barrier.at(model, x, escape.distance / 10),
    )
    return _select(escape.exists, escaped, _with_status(state, Status.SUCCESS))
