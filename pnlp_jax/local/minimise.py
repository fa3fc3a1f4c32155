"""The local solver on flat vectors: runs of `iteration`, with what is decided between them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import replace, select
from ..core import kkt
from ..core.classification import classify_minimiser
from ..core.status import Status
from ..model.instance import Instance
from . import interior
from .active_set import Outcome
from .barrier import Barrier
from .iteration import iterate, visit_of
from .log import Log
from .probe import Escape, probe
from .state import RUNNING, UNPROVEN, State

_ESCAPE_PUSH, _ESCAPE_REACH = 1e-3, 0.1  # shares of the distance to the lower point
MAX_STEPS = 1000
_PROBED_SHARE = 8  # one lane in so many is probed at once, as each takes many times the memory


class Limits(NamedTuple):
    tol: ArrayLike
    max_steps: ArrayLike = MAX_STEPS
    restarts: ArrayLike = 2
    reach: ArrayLike = 1.0  # below 1, it keeps the first steps near the guess


class Search(eqx.Module):
    guess: Array
    limits: Limits
    state: State
    first: Outcome  # that of the first run, which stands unless a restart does better
    restarts: Array  # so far
    result: Outcome  # what to return, if the search ends here
    goes_on: Array
    is_unproven: Array
    may_restart: Array
    log: Log | None

    @classmethod
    def at(cls, nlp: Instance, x0: Array, limits: Limits, log: Log | None = None) -> "Search":
        state, no = State.at(nlp, x0, limits.reach, kkt.blank_factor(nlp)), nlp.full(False)
        kinds: tuple = x0.dtype, jnp.int32, jnp.int32, x0.dtype
        limits = Limits(*(jnp.asarray(v, kind) for v, kind in zip(limits, kinds, strict=True)))
        return cls(x0, limits, state, state.outcome, nlp.full(0), state.outcome, ~no, no, no, log)


def minimise(nlp: Instance, x0: Array, limits: Limits) -> Outcome:
    return search_from(nlp, x0, limits).result


def search_from(nlp: Instance, x0: Array, limits: Limits, log: Log | None = None) -> Search:
    return run_to_end(nlp, _begin(nlp, x0, limits, log))


def run_to_end(nlp: Instance, search: Search) -> Search:
    """Without lanes. Outside `jit`, the probe and the restart are compiled only if needed."""

    def advance(search: Search) -> Search:
        search = _run(nlp, search)
        search = control.only_if(search.is_unproven, partial(_probe, nlp), search)
        return control.only_if(search.may_restart, partial(_restart, nlp), search)

    # Each run takes a step, so `max_steps` ends this.
    return control.repeat(lambda search: search.goes_on, advance, search)


def step(nlp: Instance, search: Search, live: Array, some: Callable[[Array], Instance]) -> Search:
    """One Hessian for each `live` lane. `some` gives the instance of some of the lanes."""
    search = _reviewed(nlp, search, iterate(nlp, search.limits.tol, search.state, live))
    unproven = live & search.is_unproven
    escape = _probe_lanes(search.state, unproven, some)
    search = control.in_lanes(unproven, lambda search: _escaped(nlp, search, escape), search)
    return control.in_lanes(live & search.may_restart, partial(_restarted, nlp), search)


@kernel
def _begin(nlp: Instance, x0: Array, limits: Limits, log: Log | None) -> Search:
    return Search.at(nlp, x0, limits, log)


@kernel
def _run(nlp: Instance, search: Search) -> Search:
    def is_running(carry: tuple[State, Log | None]) -> Array:
        outcome = carry[0].outcome
        return (outcome.status == RUNNING) & (outcome.steps < search.limits.max_steps)

    def one_step(carry: tuple[State, Log | None]) -> tuple[State, Log | None]:
        before, log = carry
        after = iterate(nlp, search.limits.tol, before, nlp.full(True))
        return after, log and log.noting(nlp, visit_of(nlp, before, after))

    state, log = jax.lax.while_loop(is_running, one_step, (search.state, search.log))
    return _reviewed(nlp, replace(search, log=log), state)


@kernel
def _probe(nlp: Instance, search: Search) -> Search:
    return _escaped(nlp, search, _look_around(nlp, search.state))


@kernel
def _restart(nlp: Instance, search: Search) -> Search:
    return _restarted(nlp, search)


def _look_around(nlp: Instance, state: State) -> Escape:
    return probe(nlp, state.outcome, state.units.scale, state.units.size, state.factor)


def _probe_lanes(state: State, wanted: Array, some: Callable[[Array], Instance]) -> Escape:
    def one(lane: Array) -> Escape:
        return _look_around(some(lane), jax.tree.map(lambda leaf: leaf[..., lane], state))

    def several(carry: tuple[Escape, Array]) -> tuple[Escape, Array]:
        escape, waiting = carry
        if len(waiting) <= _PROBED_SHARE:
            found = one(lanes := jnp.argmax(waiting))
        else:
            lanes = jnp.argsort(~waiting)[: len(waiting) // _PROBED_SHARE]
            found = jax.vmap(one, out_axes=-1)(lanes)
        escape = jax.tree.map(lambda all_, new: all_.at[..., lanes].set(new), escape, found)
        return escape, waiting.at[lanes].set(False)

    blank = Escape(wanted, state.outcome.point.x, state.outcome.f)
    return jax.lax.while_loop(lambda carry: carry[1].any(), several, (blank, wanted))[0]


def _escaped(nlp: Instance, search: Search, escape: Escape) -> Search:
    """Accept a solution that is not strict, unless there is a lower point nearby to start from."""
    state = search.state
    x = interior.push_inside(nlp, escape.x, _ESCAPE_PUSH * escape.distance * state.units.size)
    state = replace(
        state.with_status(jnp.where(escape.exists, RUNNING, Status.SUCCESS)),
        is_polishing=nlp.full(False),
        barrier=Barrier.at(nlp, x, _ESCAPE_REACH * escape.distance),
    )
    return _reviewed(nlp, search, state)


def _restarted(nlp: Instance, search: Search) -> Search:
    """From opposite, growing moves along one fixed direction, which keeps the solver pure.

    A guess on a line of symmetry, or on the wrong side of a pole, can make a feasible problem
    look infeasible.
    """
    state, count, x0 = search.state, search.restarts, search.guess
    direction = nlp.along(np.random.default_rng(0).uniform(0.5, 1.5, len(x0)).astype(x0.dtype))
    move = direction * jnp.nan_to_num(state.units.first_size, nan=1.0) * (1 + count // 2)
    fresh = State.at(nlp, jnp.where(count % 2 == 0, x0 + move, x0 - move), 1.0, state.factor)
    fresh = replace(fresh, outcome=replace(fresh.outcome, steps=state.outcome.steps))
    return replace(search, state=fresh, first=search.result, restarts=count + 1)


def _reviewed(nlp: Instance, search: Search, state: State) -> Search:
    """The search, now that a run has come to this state."""
    limits, outcome = search.limits, state.outcome
    is_final = (outcome.status == Status.SUCCESS) | (outcome.status == Status.UNBOUNDED)
    is_open = outcome.status == RUNNING
    has_steps = (outcome.steps < limits.max_steps) & ~nlp.has_crossed_bounds
    result = select(is_final | (search.restarts == 0), outcome, search.first)
    status = jnp.where(result.status == RUNNING, Status.MAX_STEPS, result.status)
    is_doubtful = (status == Status.INFEASIBLE) | (status == Status.STALLED)
    is_unproven = outcome.status == UNPROVEN
    may_restart = is_doubtful & ~is_open & ~is_unproven & (search.restarts < limits.restarts)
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
