"""The three methods of `local`, each run on all rows of a chunk that wait for it.

Each gives `run_lanes` a `begin`, which starts a row, and a `step`, which takes one Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.status import Status
from ..local import active_set, central_path, corrector, minimise
from ..local.active_set import Iterate
from ..local.central_path import Path
from ..local.log import Method, Visit
from ..local.minimise import LocalSearch
from ..model.instance import Instance
from ..model.rows import in_lanes_at
from .lanes import run_lanes
from .neighbours import COLD_STARTS
from .state import (
    Chunk,
    ChunkState,
    RowProgress,
    RowResult,
    Stage,
    needs_corrector,
    needs_full_solver,
)
from .substeps import Substeps

_ADMITTED_PER_RESOLVED = 64  # more rows would start from distant neighbours
_PAUSE_SHARE = 4  # the corrector pauses once it has passed on one row for so many resolved


class _Correcting(NamedTuple):
    progress: RowProgress
    point: Iterate
    lengths: Array
    substeps: Substeps


def correct(chunk: Chunk, state: ChunkState) -> ChunkState:
    """Predict each row from its nearest solved neighbour, if it has one, and correct that."""
    rows, near = chunk.rows, chunk.neighbours
    # The Hessian of a quadratic program holds at any distance.
    may_substep = near is not None and not rows.is_quadratic

    def begin(state: ChunkState, row: Array) -> _Correcting:
        nlp, progress = rows.at(row), state.progress.read(row)
        if near is not None:
            nearest = near.nearest(row, state.stages, Stage.SOLVED, state.latest)
            parent = jnp.where(progress.stage == Stage.NEIGHBOUR, nearest, progress.parent)
            progress = progress._replace(parent=parent)
        source = jnp.where(progress.stage == Stage.FINISH, row, progress.parent)
        known = state.results.read(source)
        point = known.outcome.point
        substeps = Substeps.at(nlp, point if may_substep else None)
        if chunk.plan.slopes:
            shift = nlp.own.alpha - in_lanes_at(rows.own.alpha, source)
            point = select(source != row, _predicted(nlp, known, shift), point)
        return _Correcting(progress, point, known.lengths, substeps)

    def step(state: ChunkState, lane: _Correcting, row: Array, busy: Array) -> tuple:
        limits, goal = chunk.limits_at(row), lane.substeps.goal
        progress = lane.progress._replace(steps=lane.progress.steps + 1)
        nlp = rows.between(progress.parent, row, goal) if may_substep else rows.at(row)
        lengths = None if chunk.corrects_guesses and chunk.lengths is None else lane.lengths
        # The later half of the rows are the finest level, which is nobody's parent.
        predicts = 2 * row <= len(rows) if chunk.plan.slopes else None
        start = lane.point.on_bounds(nlp) if nlp.own.bounds else lane.point
        found = corrector.correct(
            nlp, start, lengths, limits.tol, busy, predicts, chunk.plan.is_patient
        )
        end = found.outcome
        state = state.with_visit(
            nlp, lambda: Visit(Method.NEWTON, end.point.x, end.point.y, end.residual)
        )

        solved = (end.status == Status.SUCCESS) & (goal >= 1)
        substeps, point, gives_up = lane.substeps.after(found, progress.stage == Stage.NEIGHBOUR)
        is_late = progress.steps >= limits.max_steps
        skips_path = is_late | (progress.stage == Stage.FINISH)
        fallback = jnp.where(skips_path, progress.first_full_stage(row), Stage.PATH)
        after = progress._replace(stage=jnp.where(solved, Stage.SOLVED, fallback))
        ends, result = solved | gives_up | is_late, RowResult(end, found.lengths, found.slopes)
        state = state.with_ended(row, after, busy & ends, result, keeps=solved)
        return state, _Correcting(progress, point, lane.lengths, substeps), ~ends

    def admits(state: ChunkState, row: Array) -> Array:
        """Rows wait while their neighbours would be far, or would mostly be those passed on."""
        has_paused = state.passed_on >= jnp.maximum(
            chunk.plan.lanes, state.resolved // _PAUSE_SHARE
        )
        is_near = row < COLD_STARTS + _ADMITTED_PER_RESOLVED * state.resolved
        return (near is None) | is_near & ~has_paused

    return run_lanes(chunk.plan.lanes, needs_corrector(state.stages), state, begin, step, admits)


def _predicted(nlp: Instance, known: RowResult, shift: Array) -> Iterate:
    """Along the tangent of a known solution, for this shift of the parameters."""
    point, n = known.outcome.point, nlp.layout.variables
    change = jnp.sum(known.slopes * shift[:, None], axis=0)
    change = jnp.where(jnp.isfinite(change), change, 0.0)
    moved = replace(
        point, x=point.x + change[:n], y=point.y + change[n:-n], z=point.z + change[-n:]
    )
    return active_set.update_working_set(nlp, moved, None)


class _Following(NamedTuple):
    progress: RowProgress
    path: Path
    lengths: Array


def follow_path(chunk: Chunk, state: ChunkState) -> ChunkState:
    """Find a better working set for the rows on which the corrector gave up."""

    def begin(state: ChunkState, row: Array) -> _Following:
        progress = state.progress.read(row)
        known = state.results.read(progress.parent)
        nlp, start = chunk.rows.at(row), known.outcome.point
        start = start.on_bounds(nlp) if nlp.own.bounds else start
        return _Following(progress, Path.at(nlp, start), known.lengths)

    def step(state: ChunkState, lane: _Following, row: Array, busy: Array) -> tuple:
        nlp, progress = chunk.rows.at(row), lane.progress._replace(steps=lane.progress.steps + 1)
        path = central_path.step(nlp, lane.path, lane.lengths, busy)
        state = state.with_visit(nlp, lambda: central_path.visit_of(nlp, lane.path, lane.lengths))

        is_late = progress.steps >= chunk.limits_at(row).max_steps
        ends = path.has_active_set | path.has_failed | is_late
        succeeds = path.has_active_set & ~is_late
        stage = jnp.where(succeeds, Stage.FINISH, progress.first_full_stage(row))
        blank = state.results.blank(row.shape)
        outcome = replace(blank.outcome, point=path.guess(nlp))
        result = blank._replace(outcome=outcome, lengths=lane.lengths)
        state = state.with_ended(row, progress._replace(stage=stage), busy & ends, result, succeeds)
        return state, _Following(progress, path, lane.lengths), ~ends

    return run_lanes(chunk.plan.lanes, state.stages == Stage.PATH, state, begin, step)


class _Solving(NamedTuple):
    progress: RowProgress
    search: LocalSearch


def solve_in_full(chunk: Chunk, state: ChunkState, lanes: int) -> ChunkState:
    """Run the full solver from the neighbour's solution, and if that fails from the guess."""

    def as_written(row: Array) -> Instance:
        return replace(chunk.rows.at(row), expands=False)

    def begin(state: ChunkState, row: Array) -> _Solving:
        nlp, progress, limits = chunk.rows.at(row), state.progress.read(row), chunk.limits_at(row)
        guess = chunk.guess_at(nlp, row)
        if chunk.neighbours is not None:
            from_neighbour = progress.stage == Stage.FULL_FROM_NEIGHBOUR
            theirs = state.results.read(progress.parent).outcome.point.x
            guess = select(from_neighbour, theirs, guess)
            # Two starts that both end infeasible are evidence enough, and need no restart.
            was_infeasible = state.results.read(row).outcome.status == Status.INFEASIBLE
            has_another = from_neighbour | was_infeasible & (progress.parent != row)
            limits = limits._replace(has_other_start=has_another)
        return _Solving(progress, LocalSearch.at(nlp, guess, limits, state.log))

    def step(state: ChunkState, lane: _Solving, row: Array, busy: Array) -> tuple:
        nlp, progress = as_written(row), lane.progress
        if nlp.lanes:
            search = minimise.step(nlp, lane.search, busy, lambda k: as_written(row[k]))
        else:
            search = minimise.run_to_end(nlp, lane.search)
        state = replace(state, log=search.log)

        outcome, ends = search.result, busy & ~search.goes_on
        # No other start can make a convex problem feasible.
        is_hopeless = chunk.is_convex(row) & (outcome.status == Status.INFEASIBLE)
        stage = jnp.where((progress.stage == Stage.FULL) | is_hopeless, Stage.FAILED, Stage.FULL)
        stage = jnp.where(outcome.status == Status.SUCCESS, Stage.SOLVED, stage)
        after = progress._replace(stage=stage, steps=progress.steps + outcome.steps)
        blank = state.results.blank(row.shape)
        result = blank._replace(outcome=outcome, lengths=search.state.scales.lengths)
        state = state.with_ended(row, after, ends, result, keeps=ends)
        return state, _Solving(progress, search), search.goes_on

    return run_lanes(lanes, needs_full_solver(state.stages), state, begin, step)
