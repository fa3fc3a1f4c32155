"""Many runs, in rounds: random starts, then repairs after refutations, then exchanges.

Each turn of the loop solves the follower for one batch, either to start a round of runs or to
check a candidate, so that the follower's solver is compiled once.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.devices import map_lanes
from ..backend.trees import replace, select, take
from ..core.status import Status
from ..local.active_set import Outcome
from . import follower, plans
from .archive import LANES, Archive
from .plans import Plan
from .problem import Lifted
from .run import Run, run

_REACH = 0.3  # of the follower's solves that start a run
# Batched runs all last as long as the slowest, which a CPU repays only for small matrices.
_LARGEST_BATCHED = 32


class _State(eqx.Module):
    archive: Archive
    round: Array
    exchanged: Array  # exchanges tried in all
    unimproved: Array  # and since the record last changed
    turns: Array


def search(
    model: Lifted,
    x0: Array,
    y0: Array,
    key: Array,
    starts: int,
    extra_rounds: int,
    max_steps: Array,
) -> tuple[Archive, Array]:
    """The archive, whose first rows are the starts, and whether the rounds were enough."""
    first_rounds = -(-starts // LANES)
    rounds = first_rounds + extra_rounds
    w0 = jnp.concatenate([x0, y0, jnp.zeros(model.follower.layout.constraints)])

    def wants_round(state: _State) -> Array:
        archive = state.archive
        promising = jnp.where(
            archive.verified.any(),
            state.unimproved < plans.exchange_count(model),
            state.round < 2 * first_rounds,
        )
        return (state.round < first_rounds) | archive.troubled.any() | promising

    def has_work(state: _State) -> Array:
        waiting = state.archive.next_candidate(starts)[1]
        return waiting | (wants_round(state) & (state.round < rounds))

    def turn(state: _State) -> _State:
        turn_key = jax.random.fold_in(key, state.turns)
        row, checking = state.archive.next_candidate(starts)
        w, size = state.archive.runs.w[row], state.archive.runs.size[row]
        current = model.with_cuts(take(state.archive.cuts, row))
        plan, exchanging = _plan(model, state, w0, turn_key, first_rounds)

        to_check = follower.check_starts(current, turn_key, w, size, _guessed_size(w0), LANES)
        to_start = (*model.split(plan.w)[:2], jnp.full(LANES, _REACH))
        responses = follower.respond(model, *select(checking, to_check, to_start))

        wanted = (state.round >= first_rounds) | (state.round * LANES + np.arange(LANES) < starts)
        after = jax.lax.cond(
            checking,
            lambda: _check(current, state, row, responses),
            lambda: _play_round(model, state, plan, responses, wanted * max_steps),
        )
        tried = jnp.int32(LANES) * (exchanging & ~checking)
        unchanged = after.archive.record == state.archive.record
        return replace(
            after,
            exchanged=state.exchanged + tried,
            unimproved=jnp.where(unchanged, state.unimproved + tried, 0),
            turns=state.turns + 1,
        )

    zero = jnp.int32(0)
    state = _State(Archive.empty(model, w0, rounds), zero, zero, zero, zero)
    state = jax.lax.while_loop(has_work, turn, state)
    return state.archive, ~wants_round(state)


def _guessed_size(w0: Array) -> Array:
    return jnp.where(w0 == 0, 1, jnp.abs(w0))


def _plan(
    model: Lifted, state: _State, w0: Array, key: Array, first_rounds: int
) -> tuple[Plan, Array]:
    """The starts of the next round, and whether they are exchanges."""
    archive, later = state.archive, state.round >= first_rounds
    # From the second round on, the user's run has measured the variables.
    measured = (state.round > 0) & (archive.runs.status[0] == Status.SUCCESS)
    size = jnp.where(measured, archive.runs.size[0], _guessed_size(w0))
    plan = plans.random_starts(model, w0, size, key, with_guess=state.round == 0)
    plan = select(later, plans.with_repairs(model, archive, plan), plan)
    exchanging = later & archive.verified.any() & ~archive.troubled.any()
    exchanges = plans.exchanges(model, archive, key, state.exchanged, state.unimproved)
    return select(exchanging, exchanges, plan), exchanging


def _play_round(
    model: Lifted, state: _State, plan: Plan, responses: Outcome, max_steps: Array
) -> _State:
    answered = jnp.hstack([model.split(plan.w)[0], responses.point.x, responses.point.y])
    usable = plan.responds & (responses.status == Status.SUCCESS)
    starts = jnp.where(usable[:, None], answered, plan.w)

    def one(model: Lifted, lane: tuple) -> Run:
        cuts, *arguments = lane
        return run(model.with_cuts(cuts), *arguments)

    lanes = plan.cuts, starts, plan.weight, plan.guide, max_steps
    batched = starts.shape[1] <= _LARGEST_BATCHED or jax.default_backend() != "cpu"
    runs = map_lanes(one, model, lanes, together=batched)
    archive = state.archive.with_round(model, state.round, runs, plan.cuts, plan.repaired)
    return replace(state, archive=archive, round=state.round + 1)


def _check(model: Lifted, state: _State, row: Array, responses: Outcome) -> _State:
    runs = state.archive.runs
    verdict = follower.judge(model, runs.w[row], runs.size[row], responses)
    return replace(state, archive=state.archive.with_verdict(row, verdict))
