"""The local solver on flat vectors: runs of `iteration`, with what is decided between them."""

from functools import partial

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
from ..model.model import Model
from . import interior
from .active_set import Outcome
from .barrier import Barrier
from .iteration import iterate
from .probe import probe
from .state import RUNNING, UNPROVEN, State

_ESCAPE_PUSH, _ESCAPE_REACH = 1e-3, 0.1  # shares of the distance to the lower point


class _Search(eqx.Module):
    state: State
    first: Outcome  # that of the first run, which stands unless a restart does better
    restarts: Array  # so far
    result: Outcome  # what to return, if the search ends here
    goes_on: Array
    is_unproven: Array
    may_restart: Array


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

    A `reach` below 1 keeps the first steps near the guess. Outside `jit`, the probe and the
    restart are compiled only if they are needed.
    """
    limits = max_steps, restarts

    def advance(search: _Search) -> _Search:
        search = _run(model, alpha, tol, limits, search)
        search = control.only_if(search.is_unproven, partial(_probe, model, alpha, limits), search)
        return control.only_if(search.may_restart, partial(_restart, model, x0), search)

    # Each run takes a step, so `max_steps` ends this.
    search = control.repeat(lambda search: search.goes_on, advance, _begin(model, x0, reach))
    return search.result, search.state.units.lengths


@kernel
def _begin(model: Model, x0: Array, reach: ArrayLike) -> _Search:
    state, no = State.at(model, x0, reach, kkt.blank_factor(model)), jnp.array(False)
    return _Search(state, state.outcome, jnp.int32(0), state.outcome, ~no, no, no)


@kernel
def _run(model: Model, alpha: Array, tol: ArrayLike, limits: tuple, search: _Search) -> _Search:
    def is_running(state: State) -> Array:
        return (state.outcome.status == RUNNING) & (state.outcome.steps < limits[0])

    state = jax.lax.while_loop(is_running, partial(iterate, model, alpha, tol), search.state)
    return _reviewed(model, limits, search, state)


@kernel
def _probe(model: Model, alpha: Array, limits: tuple, search: _Search) -> _Search:
    """Accept a solution that is not strict, unless there is a lower point nearby to start from."""
    state, size = search.state, search.state.units.size
    escape = probe(model, alpha, state.outcome, state.units.scale, size, state.factor)
    x = interior.push_inside(model, escape.x, _ESCAPE_PUSH * escape.distance * size)
    state = replace(
        state.with_status(jnp.where(escape.exists, RUNNING, Status.SUCCESS)),
        is_polishing=jnp.array(False),
        barrier=Barrier.at(model, x, _ESCAPE_REACH * escape.distance),
    )
    return _reviewed(model, limits, search, state)


@kernel
def _restart(model: Model, x0: Array, search: _Search) -> _Search:
    """From opposite, growing moves along one fixed direction, which keeps the solver pure.

    A guess on a line of symmetry, or on the wrong side of a pole, can make a feasible problem
    look infeasible.
    """
    state, count = search.state, search.restarts
    direction = np.random.default_rng(0).uniform(0.5, 1.5, x0.size).astype(x0.dtype)
    move = direction * jnp.nan_to_num(state.units.first_size, nan=1.0) * (1 + count // 2)
    fresh = State.at(model, jnp.where(count % 2 == 0, x0 + move, x0 - move), 1.0, state.factor)
    fresh = replace(fresh, outcome=replace(fresh.outcome, steps=state.outcome.steps))
    return replace(search, state=fresh, first=search.result, restarts=count + 1)


def _reviewed(model: Model, limits: tuple, search: _Search, state: State) -> _Search:
    """The search, now that a run has come to this state."""
    (max_steps, restarts), outcome = limits, state.outcome
    is_final = (outcome.status == Status.SUCCESS) | (outcome.status == Status.UNBOUNDED)
    is_open, has_steps = outcome.status == RUNNING, outcome.steps < max_steps
    result = select(is_final | (search.restarts == 0), outcome, search.first)
    status = jnp.where(result.status == RUNNING, Status.MAX_STEPS, result.status)
    is_doubtful = (status == Status.INFEASIBLE) | (status == Status.STALLED)
    is_unproven = outcome.status == UNPROVEN
    may_restart = is_doubtful & ~is_open & ~is_unproven & (search.restarts < restarts) & has_steps
    status = jnp.where(jnp.any(model.lower > model.upper), Status.INFEASIBLE, status)
    kind = jnp.where(status == Status.SUCCESS, result.kind, classify_minimiser(False))
    return replace(
        search,
        state=state,
        result=replace(result, status=status, kind=kind, steps=outcome.steps),
        goes_on=may_restart | is_open & has_steps,
        is_unproven=is_unproven,
        may_restart=may_restart,
    )
