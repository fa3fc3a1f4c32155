"""Solve a chunk of rows, each by the cheapest method that verifies it.

A row goes down the list of `Stage`s until one succeeds. Each method is a kernel of `stages` that
takes all rows that wait for it. The corrector pauses when it has passed many rows on, so that the
later ones can have those as neighbours.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import is_traced, replace, take
from ..local.active_set import Iterate, Outcome
from ..local.log import Log
from ..local.minimise import Limits
from ..model.rows import Rows
from . import neighbours, stages
from .neighbours import Neighbours
from .packed import PackedRows
from .plan import Plan
from .state import Chunk, ChunkState, Pending, RowProgress, RowResult, Stage

_RETRIED_SHARE = 16  # the first rows, one in so many, had only distant neighbours


def solve_chunk(
    rows: Rows, guess: Array | Iterate, wanted: ArrayLike, limits: Limits, *, related: bool
) -> Outcome:
    """An outcome for each row, with the rows first. `wanted` is a mask, or else says how many
    come before the padding.

    `related` rows have one guess, and start from each other's solutions. Else each has its own.
    Outside `jit`, a method is compiled only once a row needs it.
    """
    chunk, state = _begin(rows, guess, wanted, limits, plan=Plan.of(rows, related))
    return _results(chunk.neighbours, _run_stages(chunk, state))


def solve_row(
    rows: Rows, guess: Array | Iterate, limits: Limits, log: Log | None
) -> tuple[Outcome, Log | None]:
    """The same for a single row."""
    chunk, state = _begin(rows, guess, 1, limits, log, plan=Plan.of(rows, False))
    state = _run_stages(chunk, state)
    return _only_result(state), state.log


def correct_chunk(
    rows: Rows,
    guesses: Iterate,
    lengths: Array,
    wanted: Array,
    limits: Limits,
    needs_more: Callable[[Outcome], Array],
) -> Outcome:
    """The same for guesses that a path would lead astray. The corrector takes them all, and then
    the full solver those of whose outcomes `needs_more` says so."""
    plan = Plan.of(rows, False)._replace(is_patient=False)
    chunk, state = _begin(rows, guesses, wanted, limits, lengths=lengths, plan=plan)
    state = stages.correct(chunk, state)
    is_open = needs_more(state.results.whole().outcome)
    state = state.with_stages(jnp.where(is_open, Stage.FULL, Stage.FAILED))
    return _results(None, stages.solve_in_full(chunk, state, lanes=1))


def _run_stages(chunk: Chunk, state: ChunkState) -> ChunkState:
    correct, follow_path, solve_in_full = (
        functools.partial(method, chunk) for method in (_correct, _follow_path, _solve_in_full)
    )

    def advance(state: ChunkState) -> ChunkState:
        if chunk.has_warm_starts:
            state = control.only_if(state.pending.corrector, correct, state)
            state = control.only_if(state.pending.path, follow_path, state)
        return control.only_if(state.pending.full, solve_in_full, state)

    # Each pass takes rows to a later stage, and only one retry takes any back, so this ends.
    return control.repeat(lambda state: state.pending.any, advance, state)


@functools.partial(kernel, static=("plan",))
def _begin(
    rows: Rows,
    guess: Array | Iterate,
    wanted: ArrayLike,
    limits: Limits,
    log: Log | None = None,
    lengths: Array | None = None,
    *,
    plan: Plan,
) -> tuple[Chunk, ChunkState]:
    """Put the rows in the order of their turns, each at its guess, and admit the first."""
    count = len(rows)
    turn = jnp.arange(count, dtype=jnp.int32)
    near = Neighbours.of(rows.own.alpha, plan.cold_starts == 1) if plan.cold_starts else None
    order = turn if near is None else near.order
    if near is not None:
        rows = replace(rows, own=take(rows.own, order))
    rows = rows.with_constant_derivatives(plan.lanes)
    chunk = Chunk(rows, guess, lengths, limits, near, plan)

    def first_result(index: Array, guess: Array | Iterate) -> RowResult:
        return RowResult.unsolved(Iterate.of_guess(rows.at(index), guess), lengths, plan.slopes)

    dtype = rows.own.alpha.dtype
    if chunk.shares_guess:
        results = PackedRows.of(take(first_result(turn[0], guess), None), dtype).repeated(count)
    else:
        results = PackedRows.of(jax.vmap(first_result)(turn, guess), dtype)
    is_wanted = jnp.asarray(wanted)[order] if jnp.ndim(wanted) else order < wanted
    stage = jnp.where(is_wanted, Stage.WAITING, Stage.FAILED).astype(jnp.int32)
    progress = PackedRows.of(RowProgress(stage, turn, 0 * turn), jnp.int32)
    zero = jnp.int32(0)
    state = ChunkState(
        results,
        progress,
        resolved=zero,
        passed_on=zero,
        latest=zero,
        has_retried=zero > 0,
        pending=Pending.of(stage),
        log=log,
    )
    return chunk, _scheduled(chunk, state)


@functools.partial(kernel, donated=1)
def _correct(chunk: Chunk, state: ChunkState) -> ChunkState:
    return _scheduled(chunk, stages.correct(chunk, state))


@functools.partial(kernel, donated=1)
def _follow_path(chunk: Chunk, state: ChunkState) -> ChunkState:
    return _scheduled(chunk, stages.follow_path(chunk, state))


def _solve_in_full(chunk: Chunk, state: ChunkState) -> ChunkState:
    """A few rows leave most lanes idle, and do not repay their compiling."""
    rows = len(chunk.rows) if is_traced(state) else int(state.pending.full_rows)
    lanes = chunk.plan.full_lanes if rows > chunk.plan.in_turn else 1
    return _solve_in_lanes(chunk, state, lanes=lanes)


@functools.partial(kernel, static=("lanes",), donated=1)
def _solve_in_lanes(chunk: Chunk, state: ChunkState, *, lanes: int) -> ChunkState:
    return _scheduled(chunk, stages.solve_in_full(chunk, state, lanes))


def _scheduled(chunk: Chunk, state: ChunkState) -> ChunkState:
    """Admit more rows if none is in progress, and say which methods have work."""
    progress, row = state.progress.whole(), jnp.arange(len(chunk.rows), dtype=jnp.int32)
    stage = progress.stage
    if chunk.neighbours is None:
        stage = jnp.where(stage == Stage.WAITING, chunk.first_stage(row), stage)
    else:
        stage, has_retried = _admitted(chunk, state, progress, row)
        latest = jnp.max(jnp.where(stage == Stage.SOLVED, row, 0))
        state = replace(state, latest=latest, has_retried=has_retried)
    if fewest := chunk.plan.fewest_on_path:
        skips_path = (stage == Stage.PATH) & (jnp.sum(stage == Stage.PATH) < fewest)
        stage = jnp.where(skips_path, progress.first_full_stage(row), stage)
    return replace(
        state.with_stages(stage),
        resolved=jnp.sum(stage >= Stage.SOLVED, dtype=jnp.int32),
        passed_on=jnp.int32(0),
        pending=Pending.of(stage),
    )


def _admitted(
    chunk: Chunk, state: ChunkState, progress: RowProgress, row: Array
) -> tuple[Array, Array]:
    """The stages, and whether the one retry has been given.

    Rows start from the guess in growing numbers until one is solved, and then all others are
    admitted. Last come early rows that failed, which by then have near neighbours.
    """
    stage, waits = progress.stage, progress.stage == Stage.WAITING
    is_idle, has_solved = jnp.all(waits | (stage >= Stage.SOLVED)), jnp.any(stage == Stage.SOLVED)
    has_failed = (stage == Stage.FAILED) & (progress.steps > 0)  # padding has none
    cold_starts = waits & (jnp.cumsum(waits) <= chunk.plan.cold_starts * (1 + jnp.sum(has_failed)))
    is_done = is_idle & ~waits.any()
    had_no_neighbour = (progress.parent == row) | (row < len(row) // _RETRIED_SHARE)
    retries = is_done & ~state.has_retried & has_failed & had_no_neighbour & ~chunk.is_convex(row)
    stage = jnp.where(is_idle & has_solved & (waits | retries), Stage.NEIGHBOUR, stage)
    stage = jnp.where(is_idle & ~has_solved & cold_starts, chunk.first_stage(row), stage)
    return stage, state.has_retried | is_done


@kernel
def _results(near: Neighbours | None, state: ChunkState) -> Outcome:
    outcome = replace(state.results.whole().outcome, steps=state.progress.whole().steps)
    return outcome if near is None else take(outcome, neighbours.inverse(near.order))


@kernel
def _only_result(state: ChunkState) -> Outcome:
    return take(_results(None, state), 0)
