"""Many runs, in rounds: random starts, then repairs after refutations, then exchanges.

Each turn of the loop solves the follower for one batch, either to start a round of runs or to
check a candidate, so that the follower's solver is compiled once. Outside `jit`, a kind of turn
that never comes is never compiled.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.devices import IN_LOCKSTEP, is_cpu, map_lanes
from ..backend.kernel import kernel
from ..backend.trees import replace, select, take
from ..core.status import Status
from ..local.active_set import Outcome
from . import follower
from .candidates import LANES, Candidates
from .problem import Lifted
from .run import Run, run
from .starting_points import (
    Starts,
    at_random,
    exchange_count,
    exchanges,
    guessed_size,
    with_repairs,
)

_REACH = 0.3  # of the follower's solves that start a run
_LOWER = 1e-7  # a smaller relative fall of F may come from the tolerance on feasibility


class _State(eqx.Module):
    candidates: Candidates
    round: Array
    exchanged: Array  # exchanges tried in all
    unimproved: Array  # and since F last fell
    turns: Array
    finished: Array
    goes_on: Array


class _Turn(eqx.Module):
    """A check of one candidate, or else a round of runs."""

    key: Array
    checks: Array
    row: Array  # of that candidate
    to_check: follower.Guesses
    batch: Starts
    repairs: Array  # whether some runs of the round resume refuted points
    exchanges: Array  # whether all are exchanges


def search(
    model: Lifted,
    w0: Array,
    key: Array,
    starts: int,
    extra_rounds: int,
    max_steps: Array,
    report: Callable[[Candidates], None],
) -> tuple[Candidates, Array]:
    """The candidates, whose first rows are the starts, and whether the rounds were enough."""

    def advance(state: _State) -> _State:
        turn = _next_turn(model, state, w0, key, starts=starts)
        turn = control.only_if(turn.repairs, functools.partial(_with_repairs, model, state), turn)
        responses = _respond(model, turn)
        state = _take_turn(model, state, turn, responses, max_steps, starts=starts)
        report(state.candidates)
        return state

    state = _begin(model, w0, rounds=_first_rounds(starts) + extra_rounds)
    state = control.repeat(lambda state: state.goes_on, advance, state)
    return state.candidates, state.finished


def _first_rounds(starts: int) -> int:
    return -(-starts // LANES)


@functools.partial(kernel, static=("rounds",))
def _begin(model: Lifted, w0: Array, *, rounds: int) -> _State:
    zero, no = jnp.int32(0), jnp.array(False)
    candidates = Candidates.empty(model, w0, rounds * LANES)
    return _State(candidates, zero, zero, zero, zero, finished=no, goes_on=~no)


@functools.partial(kernel, static=("starts",))
def _next_turn(model: Lifted, state: _State, w0: Array, key: Array, *, starts: int) -> _Turn:
    key, candidates, runs = (
        jax.random.fold_in(key, state.turns),
        state.candidates,
        state.candidates.runs,
    )
    unchecked = candidates.unchecked(starts)
    row, checks = candidates.lowest(unchecked), unchecked.any()
    current = model.with_cuts(take(candidates.cuts, row))
    to_check = follower.check_starts(
        current, key, runs.w[row], runs.size[row], guessed_size(model, w0), LANES
    )

    # From the second round on, the user's run has measured the variables.
    measured = (state.round > 0) & (runs.status[0] == Status.SUCCESS)
    size = jnp.where(measured, runs.size[0], guessed_size(model, w0))
    batch = at_random(model, w0, size, key, with_guess=state.round == 0)
    is_later = ~checks & (state.round >= _first_rounds(starts))
    repairs = is_later & candidates.needs_repair.any()
    exchanging = is_later & ~repairs & candidates.verified.any()
    batch = select(
        exchanging, exchanges(model, candidates, key, state.exchanged, state.unimproved), batch
    )
    return _Turn(key, checks, row, to_check, batch, repairs, exchanging)


@kernel
def _with_repairs(model: Lifted, state: _State, turn: _Turn) -> _Turn:
    return replace(turn, batch=with_repairs(model, state.candidates, turn.batch, turn.key))


@kernel
def _respond(model: Lifted, turn: _Turn) -> Outcome:
    x, y, _ = model.split(turn.batch.w)
    to_start = follower.Guesses(x, y, jnp.full(LANES, _REACH))
    return follower.respond(model, select(turn.checks, turn.to_check, to_start))


@functools.partial(kernel, static=("starts",))
def _take_turn(
    model: Lifted, state: _State, turn: _Turn, responses: Outcome, max_steps: Array, *, starts: int
) -> _State:
    first_rounds = _first_rounds(starts)
    wanted = (state.round >= first_rounds) | (state.round * LANES + np.arange(LANES) < starts)
    after = jax.lax.cond(
        turn.checks,
        lambda: _check(model, state, turn.row, responses),
        lambda: _run_round(model, state, turn.batch, responses, wanted * max_steps),
    )
    candidates, tried = after.candidates, jnp.int32(LANES) * turn.exchanges
    improved = candidates.best_F + _LOWER * jnp.abs(candidates.best_F) < state.candidates.best_F
    unimproved = jnp.where(improved, 0, state.unimproved + tried)
    promising = jnp.where(
        candidates.verified.any(),
        unimproved < exchange_count(model),
        after.round < 2 * first_rounds,
    )
    wants_round = (after.round < first_rounds) | candidates.needs_repair.any() | promising
    has_room = after.round * LANES < len(candidates.checks)
    return replace(
        after,
        exchanged=state.exchanged + tried,
        unimproved=unimproved,
        turns=state.turns + 1,
        finished=~wants_round,
        goes_on=candidates.unchecked(starts).any() | (wants_round & has_room),
    )


def _run_round(
    model: Lifted, state: _State, batch: Starts, responses: Outcome, max_steps: Array
) -> _State:
    answered = jnp.hstack([model.split(batch.w).x, responses.point.x, responses.point.y])
    usable = batch.responds & (responses.status == Status.SUCCESS)
    batch = replace(batch, w=jnp.where(usable[:, None], answered, batch.w))

    def one(model: Lifted, lane: tuple[Starts, Array]) -> Run:
        start, steps = lane
        model = model.with_cuts(start.cuts)
        return run(model, start.w, start.weight, start.imposed, steps, cutoff=start.cutoff)

    # Runs that go together all last as long as the slowest, and take twice as long to compile.
    with jax.named_scope(IN_LOCKSTEP):
        runs = map_lanes(one, model, (batch, max_steps), together=not is_cpu())
    candidates = state.candidates.with_runs(
        model, state.round * LANES, runs, batch.cuts, batch.repaired
    )
    return replace(state, candidates=candidates, round=state.round + 1)


def _check(model: Lifted, state: _State, row: Array, responses: Outcome) -> _State:
    run, cuts = take((state.candidates.runs, state.candidates.cuts), row)
    verdict = follower.judge(model.with_cuts(cuts), run.w, run.size, responses)
    return replace(state, candidates=state.candidates.with_verdict(model, row, verdict))
