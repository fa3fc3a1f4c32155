"""The full solver on flat vectors: runs of `iteration`, with what is decided between them.

A run that ends at a KKT point which is not a strict minimiser is followed by `probe`, and goes on
if that finds a lower point. One that ends infeasible or stalled is restarted from another guess,
and so is one whose point deserves a `SecondLook`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.tracing import is_outermost
from ..backend.trees import replace, select
from ..core import kkt
from ..core.classification import Kind, classify_minimiser
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..model.instance import Instance
from . import interior
from .active_set import Iterate, Outcome, violation
from .barrier import Barrier
from .iteration import iterate, visit_of
from .log import Log
from .probe import Escape, probe
from .restarts import SecondLook, next_start
from .state import RUNNING, UNPROVEN, State

MAX_STEPS = 1000
# The bound push and the first radius at a point that the probe found, over its distance.
_ESCAPE_PUSH, _ESCAPE_RADIUS = 1e-3, 0.1
_PROBED_SHARE = 16  # one lane in so many is probed at once, as each takes many times the memory


class Limits(NamedTuple):
    tol: ArrayLike
    max_steps: ArrayLike = MAX_STEPS
    restarts: ArrayLike = 2
    first_radius: ArrayLike = 1.0  # below 1, it keeps the first steps near the guess
    has_other_start: ArrayLike = False  # so that a run which fails needs no restart

    @classmethod
    def of(cls, dtype: Any, tol: float | None, max_steps: int) -> "Limits":
        """From the user's options."""
        return cls(Tolerances.of(dtype).residual if tol is None else tol, max_steps)


class LocalSearch(eqx.Module):
    """The current run, and what the earlier ones have left."""

    guess: Array
    limits: Limits
    state: State
    first: Outcome  # the result of the earlier runs, which stands unless this one does better
    lowest_f: Array  # of the runs that ended at a feasible point
    restarts: Array  # so far
    result: Outcome  # what to return, if the search ends here
    goes_on: Array
    is_unproven: Array
    second_look: SecondLook  # at the result
    may_restart: Array
    log: Log | None

    @classmethod
    def at(
        cls, nlp: Instance, guess: Array | Iterate, limits: Limits, log: Log | None = None
    ) -> "LocalSearch":
        state = State.at(nlp, guess, limits.first_radius, kkt.blank_factor(nlp))
        x0, no = guess.x if isinstance(guess, Iterate) else guess, nlp.full(False)
        kinds: tuple = x0.dtype, jnp.int32, jnp.int32, x0.dtype, bool
        limits = Limits(*(jnp.asarray(v, kind) for v, kind in zip(limits, kinds, strict=True)))
        return cls(
            x0,
            limits,
            state,
            first=state.outcome,
            lowest_f=nlp.full(jnp.inf),
            restarts=nlp.full(0),
            result=state.outcome,
            goes_on=~no,
            is_unproven=no,
            second_look=SecondLook.none(nlp),
            may_restart=no,
            log=log,
        )


def minimise(nlp: Instance, guess: Array | Iterate, limits: Limits) -> Outcome:
    """Find a local minimiser. If the guess is an `Iterate`, its working set is tried first."""
    return search_from(nlp, guess, limits).result


def search_from(
    nlp: Instance, guess: Array | Iterate, limits: Limits, log: Log | None = None
) -> LocalSearch:
    if not is_outermost():
        return run_to_end(nlp, LocalSearch.at(nlp, guess, limits, log))
    # Most solves have one run, and handing its state from kernel to kernel would cost them more.
    return run_to_end(nlp, _after_run(nlp, _first_run(nlp, guess, limits, log)))


def run_to_end(nlp: Instance, search: LocalSearch) -> LocalSearch:
    """Without lanes. Outside `jit`, the probe and the restart are compiled only if needed."""
    # Each run takes a step, so `max_steps` ends this.
    return control.repeat(
        lambda search: search.goes_on, lambda search: _after_run(nlp, _run(nlp, search)), search
    )


def _after_run(nlp: Instance, search: LocalSearch) -> LocalSearch:
    search = control.only_if(search.is_unproven, partial(_probe, nlp), search)
    return control.only_if(search.may_restart, partial(_restart, nlp), search)


def step(
    nlp: Instance, search: LocalSearch, live: Array, some: Callable[[Array], Instance]
) -> LocalSearch:
    """One Hessian for each `live` lane. `some` gives the instance of some of the lanes."""
    search = _with_next_action(nlp, search, iterate(nlp, search.limits.tol, search.state, live))
    unproven = live & search.is_unproven
    escape = _probe_lanes(search.state, unproven, some)
    search = control.in_lanes(unproven, lambda search: _after_probe(nlp, search, escape), search)
    return control.in_lanes(live & search.may_restart, partial(_restarted, nlp), search)


@kernel
def _first_run(
    nlp: Instance, guess: Array | Iterate, limits: Limits, log: Log | None
) -> LocalSearch:
    return _run(nlp, LocalSearch.at(nlp, guess, limits, log))


@kernel
def _run(nlp: Instance, search: LocalSearch) -> LocalSearch:
    def is_running(carry: tuple[State, Log | None]) -> Array:
        state, _ = carry
        return (state.outcome.status == RUNNING) & (state.outcome.steps < search.limits.max_steps)

    def one_step(carry: tuple[State, Log | None]) -> tuple[State, Log | None]:
        before, log = carry
        after = iterate(nlp, search.limits.tol, before, nlp.full(True))
        return after, log and log.with_visit(nlp, visit_of(nlp, before, after))

    state, log = jax.lax.while_loop(is_running, one_step, (search.state, search.log))
    return _with_next_action(nlp, replace(search, log=log), state)


@kernel
def _probe(nlp: Instance, search: LocalSearch) -> LocalSearch:
    return _after_probe(nlp, search, probe(nlp, *search.state.for_probe))


@kernel
def _restart(nlp: Instance, search: LocalSearch) -> LocalSearch:
    return _restarted(nlp, search)


def _probe_lanes(state: State, wanted: Array, some: Callable[[Array], Instance]) -> Escape:
    """Probe the `wanted` lanes, a few at a time."""

    def one(lane: Array) -> Escape:
        return probe(some(lane), *jax.tree.map(lambda leaf: leaf[..., lane], state.for_probe))

    def several(escape: Escape, waiting: Array) -> tuple[Escape, Array]:
        if len(waiting) <= _PROBED_SHARE:
            found = one(lanes := jnp.argmax(waiting))
        else:
            lanes = jnp.argsort(~waiting)[: len(waiting) // _PROBED_SHARE]
            found = jax.vmap(one, out_axes=-1)(lanes)
        escape = jax.tree.map(lambda all_, new: all_.at[..., lanes].set(new), escape, found)
        return escape, waiting.at[lanes].set(False)

    blank = Escape(wanted, state.outcome.point.x, state.outcome.f)
    return control.until_none_waits(several, blank, wanted)


def _after_probe(nlp: Instance, search: LocalSearch, escape: Escape) -> LocalSearch:
    """Accept a solution that is not strict, unless there is a lower point nearby to start from."""
    state, look = search.state, None
    status: ArrayLike = Status.SUCCESS
    if not nlp.is_quadratic:  # which has no terms of higher order to look for
        look = SecondLook.at(nlp, state, search.guess, search.restarts == 0)
        status = jnp.where(look.has_run_off, Status.UNBOUNDED, status)
    x = interior.push_inside(nlp, escape.x, _ESCAPE_PUSH * escape.distance * state.scales.size)
    state = replace(
        state.with_status(jnp.where(escape.exists, RUNNING, status)),
        is_polishing=nlp.full(False),
        last_shift=nlp.full(0.0),
        barrier=Barrier.at(nlp, x, _ESCAPE_RADIUS * escape.distance),
    )
    if look:
        is_result = ~escape.exists & ((search.restarts == 0) | _settles(nlp, search, state.outcome))
        search = replace(search, second_look=select(is_result, look, search.second_look))
    return _with_next_action(nlp, search, state)


def _restarted(nlp: Instance, search: LocalSearch) -> LocalSearch:
    state, count, x0, look = search.state, search.restarts, search.guess, search.second_look
    fresh = State.at(nlp, *next_start(nlp, state, look, x0, count), state.factor)
    outcome = replace(fresh.outcome, steps=state.outcome.steps)
    fresh = replace(fresh, outcome=outcome, has_stalled=search.result.status == Status.STALLED)
    f, c = nlp.values(state.outcome.point.x)
    allowed = Tolerances.of(x0.dtype).residual * state.scales.unit.c + state.scales.unit.c_rounding
    is_feasible = jnp.all(violation(nlp.is_equality, c) <= allowed, axis=0)
    lowest_f = jnp.fmin(search.lowest_f, jnp.where(is_feasible, f, jnp.inf))
    return replace(search, state=fresh, first=search.result, lowest_f=lowest_f, restarts=count + 1)


def _settles(nlp: Instance, search: LocalSearch, outcome: Outcome) -> Array:
    """Whether a restart's outcome replaces that of the earlier runs."""
    tolerances, first_f = Tolerances.of(nlp.dtype), search.first.f
    is_answer = (outcome.status == Status.SUCCESS) | (outcome.status == Status.UNBOUNDED)
    # One that ends above a feasible point has found a plateau, unless it proves a minimum.
    is_proven = (outcome.status == Status.SUCCESS) & (outcome.kind == Kind.MINIMUM)
    is_plateau = outcome.f > search.lowest_f + tolerances.short_step * jnp.abs(search.lowest_f)
    is_lower = outcome.f < first_f - tolerances.amplified_noise * jnp.abs(first_f)
    is_plateau |= search.first.status == Status.UNBOUNDED
    return is_answer & jnp.where(
        search.first.status == Status.SUCCESS, is_lower, is_proven | ~is_plateau
    )


def _with_next_action(nlp: Instance, search: LocalSearch, state: State) -> LocalSearch:
    """Decide what follows this state of a run: more steps, a probe, a restart, or the end."""
    limits, outcome = search.limits, state.outcome
    is_final = _settles(nlp, search, outcome)
    is_open = outcome.status == RUNNING
    has_steps = (outcome.steps < limits.max_steps) & ~nlp.has_crossed_bounds
    result = select(is_final | (search.restarts == 0), outcome, search.first)
    status = jnp.where(result.status == RUNNING, Status.MAX_STEPS, result.status)
    is_unproven = outcome.status == UNPROVEN
    # A restart gives a failure another chance, and a success without proof its second look.
    has_failed = (status == Status.INFEASIBLE) | (status == Status.STALLED)
    has_failed |= (status == Status.NONFINITE) & jnp.isfinite(result.f)
    # Variables that run off while f levels off may only be adrift on a plateau.
    is_level = state.scales.first_f - outcome.f <= state.scales.first_terms
    has_failed |= (status == Status.UNBOUNDED) & is_level
    is_verified = (status == Status.UNBOUNDED) | (result.kind == Kind.MINIMUM)
    is_untried = search.second_look.is_due & ~is_verified
    is_doubtful = jnp.where(limits.has_other_start, False, has_failed) | is_untried
    may_restart = is_doubtful & ~is_open & ~is_unproven & (search.restarts < limits.restarts)
    # Without the steps to finish that look, the point is no success.
    is_cut_short = is_untried & (may_restart | is_open | is_unproven) & ~has_steps
    status = jnp.where(is_cut_short, Status.MAX_STEPS, status)
    status = jnp.where(nlp.has_crossed_bounds, Status.INFEASIBLE, status)
    kind = jnp.where(status == Status.SUCCESS, result.kind, classify_minimiser(False))
    return replace(
        search,
        state=state,
        result=replace(result, status=status, kind=kind, steps=outcome.steps),
        goes_on=(may_restart | is_open) & has_steps,
        is_unproven=is_unproven,
        may_restart=may_restart & has_steps,
    )
