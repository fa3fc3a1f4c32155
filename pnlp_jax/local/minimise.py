"""The local solver on flat vectors: a barrier phase, a Newton finish, and a final probe.

Both phases share one loop, because each place that takes the Hessian of the user's functions
compiles them anew.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace, select
from ..core.classification import classify_minimiser
from ..core.factorise import blank_factor, factorise
from ..core.factors import SpectralFactor
from ..core.scaling import (
    Scale,
    Yardstick,
    curb,
    measure_scale,
    measure_yardstick,
    natural_lengths,
    objective_terms,
)
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times, transpose_times, without
from ..model.linearisation import Linearisation, linearise
from ..model.model import Model
from . import active_set, barrier, finish
from .active_set import Iterate, Outcome
from .barrier import Barrier
from .finish import Finish
from .probe import probe

_RUNNING, _CONVERGED = -1, -2  # statuses that never leave this file
_FINISH_BELOW = 1e-3  # the scaled barrier weight from which on the active set is worth a guess
_WARM_REACH = 0.03  # a guess is a warm start if Newton's steps from it are shorter than this
_FINISH_REACH = 0.5
_LAST_TRIES = 6  # finishes tried after the barrier weight has reached rounding level
_MAX_SETBACKS = 12  # retreats in a row from points whose derivatives are not finite
_LENGTH_MEMORY = 1e-5  # natural lengths fall at most this far below their first value


class _State(eqx.Module):
    finishing: Array
    finish: Finish
    barrier: Barrier
    barrier_begun: Array
    boldness: Array
    previous_x: Array
    setbacks: Array
    centrings: Array
    last_tries: Array
    finish_gate: Array  # after a failed finish, wait for a barrier step shorter than this
    first_scale: Scale
    first_f: Array
    outcome: Outcome
    # Kept for the probe and for the caller.
    lengths: Array
    scale: Scale
    f_terms: Array
    factor: SpectralFactor

    @property
    def size(self) -> Array:
        """The scale of x, kept from shrinking with x on its way to zero."""
        return jnp.maximum(self.scale.x, jnp.minimum(self.first_scale.x, 1.0))


def minimise(
    model: Model,
    x0: Array,
    alpha: Array,
    tol: ArrayLike,
    max_steps: ArrayLike,
    restarts: ArrayLike = 0,
    boldness: ArrayLike = 1.0,
) -> tuple[Outcome, Array]:
    """A local minimiser, and the natural lengths of the variables there.

    A run that ends infeasible, stalled or on a plateau is restarted from a displaced guess, and
    stands unless a restart does better. `boldness` below 1 keeps the first steps near the guess.
    """

    blank = blank_factor(model)

    def running(state: _State) -> Array:
        return (state.outcome.status == _RUNNING) & (state.outcome.steps < max_steps)

    def attempt(carry: tuple[_State, Outcome, Array]) -> tuple[_State, Outcome, Array]:
        state, kept, runs = carry
        state = jax.lax.while_loop(running, lambda s: _step(model, alpha, tol, s), state)
        state = _accept_or_escape(model, alpha, state)
        status, steps = state.outcome.status, state.outcome.steps
        outcome, solved = state.outcome, status == Status.SUCCESS
        lower = outcome.f < kept.f - 1e-6 * (jnp.abs(kept.f) + state.first_scale.f * tol)
        improves = jnp.where(
            kept.status == Status.SUCCESS, solved & lower, solved | (status == Status.UNBOUNDED)
        )
        kept = replace(select(improves | (runs == 0), outcome, kept), steps=steps)
        plateau = (kept.status == Status.SUCCESS) & (kept.kind != classify_minimiser(True))
        doubtful = plateau | (kept.status == Status.INFEASIBLE) | (kept.status == Status.STALLED)
        doubtful &= status != _RUNNING
        fresh = _initial_state(model, _displace(x0, state.first_scale.x, runs), 1.0, blank)
        fresh = replace(fresh, outcome=replace(fresh.outcome, steps=steps))
        return select(doubtful & (runs < restarts), fresh, state), kept, runs + doubtful

    state = _initial_state(model, x0, boldness, blank)
    state, outcome, _ = jax.lax.while_loop(
        lambda carry: running(carry[0]), attempt, (state, state.outcome, jnp.int32(0))
    )
    status = jnp.where(outcome.status == _RUNNING, Status.MAX_STEPS, outcome.status)
    status = jnp.where(jnp.any(model.lower > model.upper), Status.INFEASIBLE, status)
    kind = jnp.where(status == Status.SUCCESS, outcome.kind, classify_minimiser(False))
    return replace(outcome, status=status, kind=kind), state.lengths


def _displace(x: Array, size: Array, count: Array) -> Array:
    """Opposite, growing moves along one fixed direction, which keeps the solver pure."""
    direction = np.random.default_rng(0).uniform(0.5, 1.5, x.size).astype(x.dtype)
    return x + direction * size * jnp.where(count % 2 == 0, 1, -1) * (1 + count // 2)


def _initial_state(model: Model, x0: Array, boldness: ArrayLike, factor: SpectralFactor) -> _State:
    point = Iterate.at(model, x0)
    x, y, nan = point.x, point.y, jnp.array(jnp.nan, x0.dtype)
    zero, one = jnp.int32(0), jnp.ones_like(nan)
    scale = Scale(jnp.ones_like(x), jnp.ones_like(y), one)
    return _State(
        finishing=jnp.array(True),
        finish=Finish.begin(point),
        barrier=barrier.at_rest(model, x),
        barrier_begun=jnp.array(False),
        boldness=jnp.asarray(boldness, x.dtype),
        previous_x=x,
        setbacks=zero,
        centrings=zero,
        last_tries=zero,
        finish_gate=one,
        first_scale=scale,
        first_f=nan,
        outcome=Outcome(point, nan, nan, point.active, point.side, zero, zero + _RUNNING, zero),
        lengths=scale.x,
        scale=scale,
        f_terms=one,
        factor=factor,
    )


def _step(model: Model, alpha: Array, tol: ArrayLike, state: _State) -> _State:
    """Linearise and factorise for whichever phase is running, then take that phase's step."""
    tolerances = Tolerances.of(alpha.dtype)
    x = jnp.where(state.finishing, state.finish.point.x, state.barrier.x)
    y = jnp.where(state.finishing, state.finish.point.y, state.barrier.y)
    inset = jnp.where(state.finishing, finish.inset(model, state.finish), 0.0)
    lin = linearise(model, x + inset, y, alpha, sparse=True)
    lin = replace(lin, hessian=without(lin.hessian, rows=inset != 0, columns=inset != 0))
    finite = lin.is_finite()
    beginning = ~state.finishing & ~state.barrier_begun & finite

    unmeasured = jnp.isnan(state.first_f)
    least = jnp.where(unmeasured, 0.0, _LENGTH_MEMORY * jnp.minimum(state.first_scale.x, 1.0))
    earlier = jnp.where(unmeasured, jnp.nan, state.first_scale.x)
    lengths = jnp.maximum(natural_lengths(model, x, y, lin, earlier), least)
    lengths = jnp.where(unmeasured, lengths, curb(lengths, x, y, lin, state.first_scale.f))
    lengths = jnp.where(inset != 0, jnp.abs(inset) * tolerances.eps**-0.6, lengths)
    scale = measure_scale(x, y, lin, lengths)
    scale = replace(scale, f=jnp.maximum(scale.f, state.barrier.mu * state.barrier_begun))
    first_scale, first_f = select(
        beginning | (unmeasured & finite & ~state.finish.off_bounds),
        (replace(scale, x=jnp.fmax(scale.x, jnp.minimum(earlier, 1.0))), lin.value.f),
        (state.first_scale, state.first_f),
    )
    least_f = tolerances.eps * first_scale.f * state.barrier_begun
    yardstick = measure_yardstick(x, y, lin, lengths, least_f)

    begun = barrier.begin(model, state.barrier, lin, scale, state.boldness)
    interior = select(beginning, begun, state.barrier)
    point = select(state.finishing, state.finish.point, replace(Iterate.at(model, x), y=y))
    point = active_set.hold_violated(point, lin.value, yardstick)
    weights = select(state.finishing, point.weights, barrier.weights(model, interior, lin))
    state = replace(
        state,
        barrier=interior,
        barrier_begun=state.barrier_begun | beginning,
        first_scale=first_scale,
        first_f=first_f,
        outcome=_report(model, state.outcome, point, lin, yardstick, finite),
        lengths=lengths,
        scale=scale,
        f_terms=objective_terms(y, lin, scale.x + jnp.abs(inset) / tolerances.eps),
        factor=factorise(model, lin, scale, weights),
    )
    # Along exp(-u) the objective underflows long before x overflows, and then looks flat.
    faded = (state.f_terms > 0) & (state.f_terms < jnp.finfo(x.dtype).tiny ** 0.75)
    faded &= (lin.value.f > 0) & (state.boldness < 1) & (largest(x) > tolerances.eps**0.25)
    state = jax.lax.cond(
        state.finishing,
        lambda: _finish_step(model, tol, state, lin, yardstick),
        lambda: select(
            finite, _barrier_step(model, alpha, state, lin, y), _retreat(model, state, lin)
        ),
    )
    return select(faded, _with_status(state, Status.UNBOUNDED), state)


def _report(
    model: Model,
    last: Outcome,
    point: Iterate,
    lin: Linearisation,
    yardstick: Yardstick,
    finite: Array,
) -> Outcome:
    """The latest finite point, which is what a run that ends now returns."""
    point = active_set.with_bound_multipliers(point, lin.value.gradient)
    residual = active_set.kkt_residual(model, point, lin.value, yardstick)
    touching = active_set.touching(model, point, lin.value, yardstick)
    latest = Outcome(point, lin.value.f, residual, *touching, last.kind, last.status, last.steps)
    return replace(select(finite, latest, last), steps=last.steps + 1)


def _with_status(state: _State, status: ArrayLike) -> _State:
    return replace(state, outcome=replace(state.outcome, status=jnp.asarray(status, jnp.int32)))


def _finish_step(
    model: Model, tol: ArrayLike, state: _State, lin: Linearisation, yardstick: Yardstick
) -> _State:
    """A Newton step on the guessed active set. If the guess fails, the barrier takes over."""
    begun = state.barrier_begun
    warm_reach = _WARM_REACH * state.boldness * yardstick.x
    reach = jnp.where(begun, _FINISH_REACH * state.size, warm_reach)
    # Only when the barrier has nothing more to give is stagnation put down to noise.
    noise = jnp.where(state.last_tries > 1, tol, 100 * Tolerances.of(reach.dtype).eps)
    onward, verdict = finish.step(
        model,
        state.finish,
        state.outcome,
        lin,
        state.factor,
        state.scale,
        yardstick,
        finish.Limits(tol, noise, reach),
    )
    # A doubtful warm start gets a run of the barrier, which is repelled by saddle points.
    converged = verdict.converged & (verdict.strict | begun)
    failed = verdict.failed | verdict.converged
    push = 1e-2 * state.boldness * jnp.minimum(state.first_scale.x, 1.0)
    inside = barrier.push_inside(model, state.barrier.x, push)
    state = replace(
        state,
        finishing=~failed,
        finish=replace(onward, off_bounds=onward.off_bounds & ~failed),
        barrier=replace(state.barrier, x=jnp.where(failed & ~begun, inside, state.barrier.x)),
        outcome=replace(state.outcome, kind=classify_minimiser(verdict.strict)),
    )
    # On a ray, rounding can stop the steps before x has grown enough to count as divergent.
    first, eps = state.first_scale, Tolerances.of(reach.dtype).eps
    ran_off = eps * largest(state.barrier.x / jnp.maximum(first.x, 1.0)) > 1
    ran_off &= eps * (state.first_f - state.outcome.f) > first.f
    stopped = jnp.where(ran_off, Status.UNBOUNDED, Status.STALLED)
    status = jnp.where(failed & (state.last_tries >= _LAST_TRIES), stopped, _RUNNING)
    return _with_status(state, jnp.where(converged, _CONVERGED, status))


def _barrier_step(
    model: Model, alpha: Array, state: _State, lin: Linearisation, linearised_y: Array
) -> _State:
    """A step of the barrier method. Each time it centres, mu falls and the finish gets a try."""
    tolerances = Tolerances.of(alpha.dtype)
    scale, first = state.scale, state.first_scale
    gradient = lin.value.gradient + transpose_times(lin.jacobian, state.barrier.y - linearised_y)
    f_slope = largest(lin.objective_gradient(linearised_y) * scale.x)
    objective_scale = jnp.maximum(f_slope, jnp.minimum(first.f, scale.f))
    moved, progress = barrier.step(
        model, alpha, state.barrier, lin, gradient, scale, state.factor, objective_scale
    )
    centred = progress.centred | progress.blocked
    least_mu = tolerances.eps * scale.f
    spent = centred & (moved.mu <= 10 * least_mu)
    mu = jnp.where(centred, moved.mu * jnp.where(moved.mu < 1e-5 * scale.f, 0.02, 0.1), moved.mu)
    length = largest((moved.x - state.barrier.x) / state.size)
    late = (mu < _FINISH_BELOW * scale.f) | (state.centrings >= 3)
    finishing = spent | centred & late & progress.feasible & (length <= state.finish_gate)

    # In float32, fourth powers of x overflow before it has grown by that much.
    reach = min(tolerances.divergence, float(jnp.finfo(mu.dtype).max) ** 0.24)
    far = largest(moved.x / jnp.maximum(first.x, 1.0)) > reach
    deep = lin.value.f < state.first_f - tolerances.divergence * jnp.maximum(first.f, 1.0)
    lost = jnp.where(progress.yielding, Status.INFEASIBLE, Status.UNBOUNDED)
    status = jnp.where(far, lost, _RUNNING)
    status = jnp.where((far | deep) & progress.feasible, Status.UNBOUNDED, status)
    status = jnp.where(centred & progress.infeasible, Status.INFEASIBLE, status)
    c = lin.value.c + times(lin.jacobian, moved.x - state.barrier.x)
    # A multiplier at rounding level never outgrows its gap, so the last tries guess more freely.
    lateness = jnp.maximum(state.last_tries - 1, 0).astype(c.dtype) / (_LAST_TRIES - 1)
    generous = replace(scale, f=scale.f * tolerances.eps**lateness)
    state = replace(
        state,
        finishing=finishing,
        finish=Finish.begin(barrier.guess_active_set(model, moved, c, generous)),
        barrier=replace(moved, mu=jnp.maximum(mu, least_mu)),
        centrings=state.centrings + centred,
        last_tries=state.last_tries + spent,
        finish_gate=jnp.where(
            finishing, length / 2, jnp.where(centred, 1.05, 1) * state.finish_gate
        ),
        previous_x=state.barrier.x,
        setbacks=jnp.int32(0),
    )
    return _with_status(state, status)


def _retreat(model: Model, state: _State, lin: Linearisation) -> _State:
    """Leave a point whose derivatives are not finite: back along the last step, or, at the
    start, a little way in a fixed direction (the guess may sit on the tip of a norm)."""
    x = state.barrier.x
    nudge = np.random.default_rng(0).uniform(0.5, 1.0, x.size).astype(x.dtype)
    nudge = nudge * 1e-3 * jnp.maximum(jnp.abs(x), 1.0) * (-2.0) ** state.setbacks.astype(x.dtype)
    nudged = barrier.push_inside(model, x + nudge, jnp.abs(nudge))
    x = jnp.where(state.barrier_begun, (x + state.previous_x) / 2, nudged)
    has_values = jnp.isfinite(lin.value.f) & jnp.isfinite(lin.value.c).all()
    allowed = jnp.where(state.barrier_begun, _MAX_SETBACKS, 4 * (has_values | (state.setbacks > 0)))
    state = replace(state, barrier=replace(state.barrier, x=x), setbacks=state.setbacks + 1)
    return _with_status(state, jnp.where(state.setbacks > allowed, Status.NONFINITE, _RUNNING))


def _accept_or_escape(model: Model, alpha: Array, state: _State) -> _State:
    """Accept a converged point, unless the probe finds a lower one to start again from."""
    outcome = state.outcome
    strict = outcome.kind == classify_minimiser(True)
    found, x, distance = probe(
        model, alpha, outcome, state.scale, state.size, state.f_terms, state.factor, strict
    )
    x = barrier.push_inside(model, x, 1e-3 * distance * state.size)
    escaped = replace(
        _with_status(state, _RUNNING),
        finishing=jnp.array(False),
        barrier=barrier.at_rest(model, x),
        barrier_begun=jnp.array(False),
        boldness=distance / 10,
        centrings=jnp.int32(0),
        last_tries=jnp.int32(0),
        finish_gate=jnp.ones_like(distance),
    )
    judged = select(found, escaped, _with_status(state, Status.SUCCESS))
    return select(outcome.status == _CONVERGED, judged, state)
