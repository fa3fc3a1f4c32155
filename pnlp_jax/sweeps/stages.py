"""The methods of a `pool`, each run on all rows that wait for it."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.status import Status
from ..local import active_set, corrector, minimise, path
from ..local.active_set import Iterate, Outcome
from ..local.log import Log, Method, Visit
from ..local.minimise import Limits, Search
from ..local.path import Path
from ..model.instance import Instance
from ..model.rows import Rows, in_lanes_at
from .lanes import run_lanes
from .neighbours import ANCHORS, Neighbours
from .plan import Plan
from .table import Table
from .walk import Walk

_RAMP = 64  # rows admitted for each that is resolved
_SET_ASIDE_SHARE = 4


class Stage(enum.IntEnum):
    WAITING = 0
    NEIGHBOUR = 1  # correct the prediction from the nearest solved row
    GUESS = 2  # correct the row's own guess
    PATH = 3  # follow the central path from the same start
    FINISH = 4  # correct the end of that path
    FULL_FROM_NEIGHBOUR = 5
    FULL = 6
    SOLVED = 7
    FAILED = 8


class Record(NamedTuple):
    outcome: Outcome
    lengths: Array
    slopes: Array

    @classmethod
    def unsolved(cls, point: Iterate, slopes: int) -> "Record":
        nan, zero = jnp.array(jnp.nan, point.x.dtype), jnp.int32(0)
        outcome = Outcome(
            point, nan, nan, point.active, point.side, zero, zero + Status.STALLED, zero
        )
        size = 2 * point.x.size + point.y.size
        return cls(outcome, jnp.ones_like(point.x), jnp.zeros((slopes, size), nan.dtype))


class Ledger(NamedTuple):
    stage: Array
    parent: Array  # the row whose record this one starts from, which may be itself
    steps: Array


class Due(NamedTuple):
    corrector: Array
    path: Array
    full: Array
    full_rows: Array
    any: Array

    @classmethod
    def of(cls, stage: Array) -> "Due":
        corrector, path = _is_to_correct(stage).any(), jnp.any(stage == Stage.PATH)
        rows = jnp.sum(_is_for_full(stage), dtype=jnp.int32)
        # Unless other rows need them as neighbours, the hard ones are gathered into one batch.
        is_time = jnp.any(stage == Stage.NEIGHBOUR) | ~(corrector | path)
        return cls(corrector, path, (rows > 0) & is_time, rows, corrector | path | (rows > 0))


def _is_to_correct(stage: Array) -> Array:
    return (stage == Stage.NEIGHBOUR) | (stage == Stage.GUESS) | (stage == Stage.FINISH)


def _is_for_full(stage: Array) -> Array:
    return (stage == Stage.FULL_FROM_NEIGHBOUR) | (stage == Stage.FULL)


class Job(eqx.Module):
    """What does not change while a chunk is solved."""

    rows: Rows
    x0: Array  # one for all rows, or one for each
    limits: Limits
    neighbours: Neighbours | None
    plan: Plan = eqx.field(static=True)
    is_warm: bool = eqx.field(static=True)  # the guesses have multipliers and active sets

    @property
    def corrects_guesses(self) -> bool:
        return self.is_warm or self.rows.is_convex is not None

    @property
    def has_warm_starts(self) -> bool:
        return self.corrects_guesses or self.neighbours is not None

    def is_convex(self, row: Array) -> Array:
        """Whether the row is known to be a convex quadratic program."""
        return (
            jnp.zeros(row.shape, bool) if self.rows.is_convex is None else self.rows.is_convex[row]
        )

    def first_stage(self, row: Array) -> Array:
        """Of rows without a neighbour. A convex problem has no basin that a guess could leave."""
        return jnp.where(self.is_warm | self.is_convex(row), Stage.GUESS, Stage.FULL)

    def limits_at(self, row: Array) -> Limits:
        return jax.tree.map(
            lambda v: v[row] if jnp.ndim(v) else jnp.full(row.shape, v), self.limits
        )


class Pool(eqx.Module):
    records: Table[Record]
    ledger: Table[Ledger]
    resolved: Array  # how many rows are solved or have failed
    set_aside: Array  # how many others this pass of a method has ended
    latest: Array  # a solved row, for those that have no solved relative
    has_retried: Array
    due: Due
    log: Log | None  # of a pool with one row

    def logging(self, nlp: Instance, visit: Callable[[], Visit]) -> "Pool":
        return self if self.log is None else replace(self, log=self.log.noting(nlp, visit()))

    def stages(self) -> Array:
        return self.ledger.whole().stage

    def noting(
        self, row: Array, entry: Ledger, ends: Array, record: Record, keeps: Array
    ) -> "Pool":
        """With the lanes that end, and the records of those that it `keeps` of them."""
        is_resolved = entry.stage >= Stage.SOLVED
        return replace(
            self,
            records=self.records.write(row, record, ends & keeps),
            ledger=self.ledger.write(row, entry, ends),
            resolved=self.resolved + jnp.sum(ends & is_resolved, dtype=jnp.int32),
            set_aside=self.set_aside + jnp.sum(ends & ~is_resolved, dtype=jnp.int32),
        )


def first_of_full(entry: Ledger, row: Array) -> Array:
    return jnp.where(entry.parent == row, Stage.FULL, Stage.FULL_FROM_NEIGHBOUR)


class _Correcting(NamedTuple):
    entry: Ledger
    point: Iterate
    lengths: Array
    walk: Walk


def correct(job: Job, pool: Pool) -> Pool:
    rows, near = job.rows, job.neighbours
    # No start is too far for the Hessian of a quadratic program.
    walks = near is not None and not rows.is_quadratic

    def begin(pool: Pool, row: Array) -> _Correcting:
        nlp, entry = rows.at(row), pool.ledger.read(row)
        if near is not None:
            nearest = near.nearest(row, pool.ledger.rows[:, 0], Stage.SOLVED, pool.latest)
            entry = entry._replace(
                parent=jnp.where(entry.stage == Stage.NEIGHBOUR, nearest, entry.parent)
            )
        source = jnp.where(entry.stage == Stage.FINISH, row, entry.parent)
        record = pool.records.read(source)
        point = base = record.outcome.point
        if job.plan.slopes:
            shift = nlp.own.alpha - in_lanes_at(rows.own.alpha, source)
            point = select(source != row, _predicted(nlp, record, shift), point)
        return _Correcting(entry, point, record.lengths, Walk.at(nlp, base if walks else None))

    def step(pool: Pool, lane: _Correcting, row: Array, busy: Array) -> tuple:
        limits, entry = job.limits_at(row), lane.entry._replace(steps=lane.entry.steps + 1)
        nlp = rows.between(entry.parent, row, lane.walk.goal) if walks else rows.at(row)
        lengths = None if job.corrects_guesses else lane.lengths
        # The later half of the rows are the finest level, which is nobody's parent.
        predicts = 2 * row <= len(rows) if job.plan.slopes else None
        start = lane.point.on_bounds(nlp) if nlp.own.bounds else lane.point
        found = corrector.correct(nlp, start, lengths, limits.tol, busy, predicts)
        end = found.outcome
        pool = pool.logging(
            nlp, lambda: Visit(Method.NEWTON, end.point.x, end.point.y, end.residual)
        )
        solved = (found.outcome.status == Status.SUCCESS) & (lane.walk.goal >= 1)
        walk, point, gives_up = lane.walk.after(found, may_retreat=entry.stage == Stage.NEIGHBOUR)
        is_late = entry.steps >= limits.max_steps
        onward = jnp.where(
            is_late | (entry.stage == Stage.FINISH), first_of_full(entry, row), Stage.PATH
        )
        after, ends = (
            entry._replace(stage=jnp.where(solved, Stage.SOLVED, onward)),
            solved | gives_up | is_late,
        )
        record = Record(found.outcome, found.lengths, found.slopes)
        return (
            pool.noting(row, after, busy & ends, record, solved),
            _Correcting(entry, point, lane.lengths, walk),
            ~ends,
        )

    def admits(pool: Pool, row: Array) -> Array:
        """Rows wait while their neighbours would be far, or would mostly be those set aside."""
        has_paused = pool.set_aside >= jnp.maximum(
            job.plan.lanes, pool.resolved // _SET_ASIDE_SHARE
        )
        return (near is None) | (row < ANCHORS + _RAMP * pool.resolved) & ~has_paused

    return run_lanes(job.plan.lanes, _is_to_correct(pool.stages()), pool, begin, step, admits)


def _predicted(nlp: Instance, record: Record, shift: Array) -> Iterate:
    point, n = record.outcome.point, nlp.layout.variables
    change = jnp.sum(record.slopes * shift[:, None], axis=0)
    change = jnp.where(jnp.isfinite(change), change, 0.0)
    moved = replace(
        point, x=point.x + change[:n], y=point.y + change[n:-n], z=point.z + change[-n:]
    )
    return active_set.release_and_pin(nlp, moved, None)


class _Following(NamedTuple):
    entry: Ledger
    path: Path
    lengths: Array


def follow_path(job: Job, pool: Pool) -> Pool:
    def begin(pool: Pool, row: Array) -> _Following:
        entry = pool.ledger.read(row)
        record = pool.records.read(entry.parent)
        nlp, start = job.rows.at(row), record.outcome.point
        start = start.on_bounds(nlp) if nlp.own.bounds else start
        return _Following(entry, Path.at(nlp, start), record.lengths)

    def step(pool: Pool, lane: _Following, row: Array, busy: Array) -> tuple:
        nlp, entry = job.rows.at(row), lane.entry._replace(steps=lane.entry.steps + 1)
        moved = path.step(nlp, lane.path, lane.lengths, busy)
        pool = pool.logging(nlp, lambda: path.visit_of(nlp, lane.path, lane.lengths))
        is_late = entry.steps >= job.limits_at(row).max_steps
        ends, is_ripe = moved.is_ripe | moved.has_failed | is_late, moved.is_ripe & ~is_late
        after = entry._replace(stage=jnp.where(is_ripe, Stage.FINISH, first_of_full(entry, row)))
        blank = pool.records.blank(row.shape)
        record = blank._replace(
            outcome=replace(blank.outcome, point=moved.guess(nlp)), lengths=lane.lengths
        )
        return (
            pool.noting(row, after, busy & ends, record, is_ripe),
            _Following(entry, moved, lane.lengths),
            ~ends,
        )

    return run_lanes(job.plan.lanes, pool.stages() == Stage.PATH, pool, begin, step)


class _Solving(NamedTuple):
    entry: Ledger
    search: Search


def solve_in_full(job: Job, pool: Pool, lanes: int) -> Pool:
    def begin(pool: Pool, row: Array) -> _Solving:
        nlp, entry, limits = job.rows.at(row), pool.ledger.read(row), job.limits_at(row)
        x = nlp.along(job.x0) if job.x0.ndim == 1 else in_lanes_at(job.x0, row)
        if job.neighbours is not None:
            earlier, is_near = (
                pool.records.read(row).outcome,
                entry.stage == Stage.FULL_FROM_NEIGHBOUR,
            )
            x = jnp.where(is_near, pool.records.read(entry.parent).outcome.point.x, x)
            # Two starts that both end infeasible are evidence enough.
            has_another = is_near | (earlier.status == Status.INFEASIBLE) & (entry.parent != row)
            limits = limits._replace(restarts=jnp.where(has_another, 0, limits.restarts))
        return _Solving(entry, Search.at(nlp, x, limits, pool.log))

    def step(pool: Pool, lane: _Solving, row: Array, busy: Array) -> tuple:
        nlp, entry = job.rows.at(row), lane.entry
        if nlp.lanes:
            search = minimise.step(nlp, lane.search, busy, lambda k: job.rows.at(row[k]))
        else:
            search = minimise.run_to_end(nlp, lane.search)
        pool = replace(pool, log=search.log)
        result, ends = search.result, busy & ~search.goes_on
        # On a convex problem no other start can change this verdict.
        is_final = (entry.stage == Stage.FULL) | job.is_convex(row) & (
            result.status == Status.INFEASIBLE
        )
        stage = jnp.where(is_final, Stage.FAILED, Stage.FULL)
        stage = jnp.where(result.status == Status.SUCCESS, Stage.SOLVED, stage)
        after = entry._replace(stage=stage, steps=entry.steps + result.steps)
        record = pool.records.blank(row.shape)._replace(
            outcome=result, lengths=search.state.units.lengths
        )
        return pool.noting(row, after, ends, record, ends), _Solving(entry, search), search.goes_on

    return run_lanes(lanes, _is_for_full(pool.stages()), pool, begin, step)
