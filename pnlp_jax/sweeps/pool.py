"""Solve a chunk of rows, each by the cheapest method that verifies it.

A row goes down the list of `Stage`s until one succeeds. Each method is a kernel of `stages` that
takes all rows that wait for it. Rows that start from neighbours are admitted in growing waves, so
that the hard rows of one wave are solved before the next needs them.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import is_traced, replace, take
from ..local.active_set import Iterate, Outcome
from ..local.minimise import Limits, run_to_end
from ..model.instance import Instance
from ..model.rows import Rows
from . import neighbours, stages
from .neighbours import Neighbours
from .plan import Plan
from .stages import Job, Ledger, Pool, Record, Stage
from .table import Table

_RETRIED_SHARE = 16  # the first rows, one in so many, had only distant neighbours


def solve_chunk(
    rows: Rows, guess: Array | Iterate, wanted: ArrayLike, limits: Limits, *, related: bool
) -> Outcome:
    """An outcome for each row, with the rows first. Those after the first `wanted` are padding.

    `related` rows have one guess, and start from each other's solutions. Else each has its own.
    Outside `jit`, a method is compiled only once a row needs it.
    """
    job, pool = _begin(rows, guess, wanted, limits, plan=Plan.of(rows, related))

    def advance(pool: Pool) -> Pool:
        if job.has_warm_starts:
            pool = control.only_if(pool.due.corrector, functools.partial(_correct, job), pool)
            pool = control.only_if(pool.due.path, functools.partial(_follow_path, job), pool)
        return control.only_if(pool.due.full, functools.partial(_solve_in_full, job), pool)

    # Each pass takes rows to a later stage, and only one retry takes any back, so this ends.
    return _results(job.neighbours, control.repeat(lambda pool: pool.due.any, advance, pool))


@functools.partial(kernel, static=("plan",))
def _begin(
    rows: Rows, guess: Array | Iterate, wanted: Array, limits: Limits, *, plan: Plan
) -> tuple[Job, Pool]:
    count = len(rows)
    turn = jnp.arange(count, dtype=jnp.int32)
    near = Neighbours.of(rows.own.alpha) if plan.anchors else None
    order = turn if near is None else near.order
    if near is not None:
        rows = replace(rows, own=take(rows.own, order))
    rows = rows.with_constant_derivatives(plan.lanes)
    is_warm = isinstance(guess, Iterate)
    x0 = guess.x if isinstance(guess, Iterate) else guess
    job = Job(rows, x0, limits, near, plan, is_warm)

    def first_record(index: Array, guess: Array | Iterate) -> Record:
        nlp = rows.at(index)
        point = Iterate.at(nlp, guess) if not isinstance(guess, Iterate) else guess.within(nlp)
        return Record.unsolved(point, plan.slopes)

    records = jax.vmap(first_record, (0, 0 if x0.ndim > 1 else None))(turn, guess)
    stage = jnp.where(order < wanted, Stage.WAITING, Stage.FAILED).astype(jnp.int32)
    ledger = Table.of(Ledger(stage, turn, 0 * turn), jnp.int32)
    pool = Pool(Table.of(records, x0.dtype), ledger, jnp.int32(0), jnp.int32(0), None)
    return job, _scheduled(job, pool)


@functools.partial(kernel, donated=1)
def _correct(job: Job, pool: Pool) -> Pool:
    return _scheduled(job, stages.correct(job, pool))


@functools.partial(kernel, donated=1)
def _follow_path(job: Job, pool: Pool) -> Pool:
    return _scheduled(job, stages.follow_path(job, pool))


def _solve_in_full(job: Job, pool: Pool) -> Pool:
    """A few rows do not repay the compiling of lanes, and share the kernels of `solve`."""
    rows = len(job.rows) if is_traced(pool) else int(pool.due.full_rows)
    if job.plan.full_lanes > 1 and rows > job.plan.in_turn:
        return _solve_in_lanes(job, pool)
    nlp, lane, row = _first_for_full(job, pool)
    return _note_full(job, pool, lane._replace(search=run_to_end(nlp, lane.search)), row)


@functools.partial(kernel, donated=1)
def _solve_in_lanes(job: Job, pool: Pool) -> Pool:
    return _scheduled(job, stages.solve_in_full(job, pool))


@kernel
def _first_for_full(job: Job, pool: Pool) -> tuple[Instance, stages.Solving, Array]:
    row = jnp.argmax(stages.is_for_full(pool.stages())).astype(jnp.int32)
    return job.rows.at(row), stages.begin_full(job, pool, row), row


@functools.partial(kernel, donated=1)
def _note_full(job: Job, pool: Pool, lane: stages.Solving, row: Array) -> Pool:
    return _scheduled(job, stages.end_full(job, pool, lane, row, jnp.array(True)))


def _scheduled(job: Job, pool: Pool) -> Pool:
    """Admit more rows if none is in progress, and say which methods have work."""
    ledger = pool.ledger.whole()
    stage, turn = ledger.stage, jnp.arange(len(job.rows), dtype=jnp.int32)
    if job.neighbours is None:
        stage = jnp.where(stage == Stage.WAITING, job.first_stage(turn), stage)
    else:
        is_idle = jnp.all((stage == Stage.WAITING) | (stage >= Stage.SOLVED))
        pool, admitted = _next_wave(job, pool, ledger, is_idle)
        has_solved = jnp.any(stage == Stage.SOLVED)
        stage = jnp.where(admitted, jnp.where(has_solved, Stage.NEIGHBOUR, job.first_stage(turn)), stage)
        latest = jnp.max(jnp.where(stage == Stage.SOLVED, turn, 0))
        pool = replace(pool, latest=latest)
    ledger = Table.of(ledger._replace(stage=stage.astype(jnp.int32)), jnp.int32)
    return replace(pool, ledger=ledger, due=stages.Due.of(stage))


def _next_wave(job: Job, pool: Pool, ledger: Ledger, is_idle: Array) -> tuple[Pool, Array]:
    """The anchors, then waves that grow. Last come early rows that failed, which by then have
    near neighbours. `pool.admitted` counts the waves' rows, and exceeds the count after that."""
    count, turn = len(job.rows), jnp.arange(len(job.rows))
    waits = ledger.stage == Stage.WAITING
    # Counted among the rows that wait, so that a wave is never all padding.
    size = jnp.maximum(job.plan.growth * pool.admitted, job.plan.anchors)
    wave = waits & (jnp.cumsum(waits) <= size)
    had_no_help = (ledger.parent == turn) | (turn < count // _RETRIED_SHARE)
    retries = (ledger.stage == Stage.FAILED) & (ledger.steps > 0) & had_no_help
    retries &= jnp.any(ledger.stage == Stage.SOLVED) & (pool.admitted <= count)
    admitted = jnp.where(waits.any(), pool.admitted + jnp.sum(wave, dtype=jnp.int32), count + 1)
    pool = replace(pool, admitted=jnp.where(is_idle, admitted, pool.admitted))
    return pool, is_idle & jnp.where(waits.any(), wave, retries)


@kernel
def _results(near: Neighbours | None, pool: Pool) -> Outcome:
    outcome = replace(pool.records.whole().outcome, steps=pool.ledger.whole().steps)
    return outcome if near is None else take(outcome, neighbours.inverse(near.order))
