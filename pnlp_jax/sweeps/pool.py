"""Solve a chunk of rows, each by the cheapest method that verifies it.

A row goes down the list of `Stage`s until one succeeds. Each method is a kernel of `stages` that
takes all rows that wait for it. The corrector pauses when it has set many rows aside, so that the
later ones can have those as neighbours.
"""

import functools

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
    job, pool = _begin(rows, guess, wanted, limits, None, plan=Plan.of(rows, related))
    return _results(job.neighbours, _worked_off(job, pool))


def solve_row(
    rows: Rows, guess: Array | Iterate, limits: Limits, log: Log | None
) -> tuple[Outcome, Log | None]:
    """The same for a single row."""
    job, pool = _begin(rows, guess, 1, limits, log, plan=Plan.of(rows, False))
    pool = _worked_off(job, pool)
    return _only_result(pool), pool.log


def _worked_off(job: Job, pool: Pool) -> Pool:
    def advance(pool: Pool) -> Pool:
        if job.has_warm_starts:
            pool = control.only_if(pool.due.corrector, functools.partial(_correct, job), pool)
            pool = control.only_if(pool.due.path, functools.partial(_follow_path, job), pool)
        return control.only_if(pool.due.full, functools.partial(_solve_in_full, job), pool)

    # Each pass takes rows to a later stage, and only one retry takes any back, so this ends.
    return control.repeat(lambda pool: pool.due.any, advance, pool)


@functools.partial(kernel, static=("plan",))
def _begin(
    rows: Rows,
    guess: Array | Iterate,
    wanted: ArrayLike,
    limits: Limits,
    log: Log | None,
    *,
    plan: Plan,
) -> tuple[Job, Pool]:
    count = len(rows)
    turn = jnp.arange(count, dtype=jnp.int32)
    near = Neighbours.of(rows.own.alpha, plan.anchors == 1) if plan.anchors else None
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

    if x0.ndim > 1:
        records = Table.of(jax.vmap(first_record)(turn, guess), x0.dtype)
    else:
        records = Table.of(take(first_record(turn[0], guess), None), x0.dtype).repeated(count)
    stage = jnp.where(order < wanted, Stage.WAITING, Stage.FAILED).astype(jnp.int32)
    ledger = Table.of(Ledger(stage, turn, 0 * turn), jnp.int32)
    zero = jnp.int32(0)
    pool = Pool(records, ledger, zero, zero, zero, zero > 0, stages.Due.of(stage), log)
    return job, _scheduled(job, pool)


@functools.partial(kernel, donated=1)
def _correct(job: Job, pool: Pool) -> Pool:
    return _scheduled(job, stages.correct(job, pool))


@functools.partial(kernel, donated=1)
def _follow_path(job: Job, pool: Pool) -> Pool:
    return _scheduled(job, stages.follow_path(job, pool))


def _solve_in_full(job: Job, pool: Pool) -> Pool:
    """A few rows leave most lanes idle, and do not repay their compiling."""
    rows = len(job.rows) if is_traced(pool) else int(pool.due.full_rows)
    return _solve_in_lanes(job, pool, lanes=job.plan.full_lanes if rows > job.plan.in_turn else 1)


@functools.partial(kernel, static=("lanes",), donated=1)
def _solve_in_lanes(job: Job, pool: Pool, *, lanes: int) -> Pool:
    return _scheduled(job, stages.solve_in_full(job, pool, lanes))


def _scheduled(job: Job, pool: Pool) -> Pool:
    """Admit more rows if none is in progress, and say which methods have work."""
    ledger, row = pool.ledger.whole(), jnp.arange(len(job.rows), dtype=jnp.int32)
    stage = ledger.stage
    if job.neighbours is None:
        stage = jnp.where(stage == Stage.WAITING, job.first_stage(row), stage)
    else:
        stage, has_retried = _admitted(job, pool, ledger, row)
        latest = jnp.max(jnp.where(stage == Stage.SOLVED, row, 0))
        pool = replace(pool, latest=latest, has_retried=has_retried)
    skips_path = (stage == Stage.PATH) & (jnp.sum(stage == Stage.PATH) < job.plan.fewest_on_path)
    stage = jnp.where(skips_path, stages.first_of_full(ledger, row), stage).astype(jnp.int32)
    return replace(
        pool,
        ledger=Table.of(ledger._replace(stage=stage), jnp.int32),
        resolved=jnp.sum(stage >= Stage.SOLVED, dtype=jnp.int32),
        set_aside=jnp.int32(0),
        due=stages.Due.of(stage),
    )


def _admitted(job: Job, pool: Pool, ledger: Ledger, row: Array) -> tuple[Array, Array]:
    """The stages, and whether the one retry has been given.

    Anchors come in growing numbers until one is solved, and then all other rows. Last come early
    rows that failed, which by then have near neighbours.
    """
    stage, waits = ledger.stage, ledger.stage == Stage.WAITING
    is_idle, has_solved = jnp.all(waits | (stage >= Stage.SOLVED)), jnp.any(stage == Stage.SOLVED)
    has_failed = (stage == Stage.FAILED) & (ledger.steps > 0)  # padding has none
    anchors = waits & (jnp.cumsum(waits) <= job.plan.anchors * (1 + jnp.sum(has_failed)))
    is_through = is_idle & ~waits.any()
    had_no_help = (ledger.parent == row) | (row < len(row) // _RETRIED_SHARE)
    retries = is_through & ~pool.has_retried & has_failed & had_no_help & ~job.is_convex(row)
    stage = jnp.where(is_idle & has_solved & (waits | retries), Stage.NEIGHBOUR, stage)
    stage = jnp.where(is_idle & ~has_solved & anchors, job.first_stage(row), stage)
    return stage, pool.has_retried | is_through


@kernel
def _results(near: Neighbours | None, pool: Pool) -> Outcome:
    outcome = replace(pool.records.whole().outcome, steps=pool.ledger.whole().steps)
    return outcome if near is None else take(outcome, neighbours.inverse(near.order))


@kernel
def _only_result(pool: Pool) -> Outcome:
    return take(_results(None, pool), 0)
