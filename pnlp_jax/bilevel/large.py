"""The search for a large follower: descents in x, then runs of the penalty method, then repairs.
Every run is finished on the faces, and checked.

Outside `jit` the host drives these loops, so each solver is compiled once.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import joined, replace, select, take
from ..local.active_set import Outcome
from ..model.guard import guarded
from ..model.structure import find_structure
from . import follower
from .candidates import Candidates
from .descent import Point, descend
from .faces import Faces, finish
from .penalty import HOLD_G, HOLD_MU
from .problem import Lifted
from .run import Run
from .sparse_penalty import minimise_penalty
from .starting_points import guessed_size, leaders_near

_CHECK_STARTS = 6  # of one batch
_AGREEMENT = 1e-4  # in F
_SPREADS = np.array([0.3, 1.0, 3.0])  # of the starts, in sizes of x
_WEIGHT_SPREADS = np.array([1.0, 0.3])  # of the logarithms of the penalty's weights


class _State(eqx.Module):
    candidates: Candidates
    count: Array  # of runs
    repairs: Array  # how many of them resumed a refuted point
    turns: Array
    checks: Array  # whether the next turn is a check
    penalises: Array  # whether the next run is one of the penalty method
    goes_on: Array


class _Start(eqx.Module):
    w: Array
    choice: Array  # the face on which it is finished
    steps: Array  # that it took to get here
    parent: Array  # the row that it resumes, or -1
    spread: Array  # of the penalty's weights
    key: Array


def with_sparse_follower(model: Lifted, w0: Array) -> Lifted:
    inner, layout = model.follower, model.follower.layout
    if inner.program.is_plain:
        return model
    structure = find_structure(inner.program, inner.constants, layout.variables, layout.constraints)
    sparse, (x, y, _) = (
        replace(inner, program=inner.program.with_structure(structure)),
        model.split(w0),
    )
    return replace(model, follower=guarded(sparse, inner.program.as_source(inner.constants), y, x))


def search(
    faces: Faces,
    w0: Array,
    key: Array,
    starts: int,
    repairs: int,
    max_steps: Array,
    report: Callable[[Candidates], None],
) -> tuple[Candidates, Array]:
    """The candidates, whose first rows are the starts, and whether the repairs were enough."""
    model, size, repairs = faces.lifted, _guessed_size(faces.lifted, w0), min(repairs, starts)

    def by_descent(start: _Start) -> _Start:
        x, y, _ = model.split(start.w)
        point, steps = descend(model, x, y, model.split(w0).x, model.split(size).x, max_steps)
        return _after_descent(start, point, steps)

    def by_penalty(start: _Start) -> _Start:
        w, choice = minimise_penalty(faces, start.w, size, start.key, start.spread)
        return replace(start, w=w, choice=choice)

    def one_run(state: _State) -> _State:
        start = _next_start(model, state, w0, size, key, starts=starts)
        start = control.only_if(state.penalises, by_penalty, start)
        start = control.only_if(~state.penalises, by_descent, start)
        run = finish(faces, start.w, start.choice, size, key, max_steps)
        return _with_run(model, state, start, run)

    def check(state: _State) -> _State:
        row, guesses = _check_starts(model, state, size, key, starts=starts)
        return _with_check(model, state, row, follower.respond_in_turn(model, guesses))

    def turn(state: _State) -> _State:
        checks = state.checks
        state = control.only_if(~checks, one_run, control.only_if(checks, check, state))
        report(state.candidates)
        return _reviewed(state, starts=starts)

    state = _begin(model, w0, rows=2 * starts + repairs)
    state = control.repeat(lambda state: state.goes_on, turn, state)
    return state.candidates, ~state.candidates.needs_repair.any()


_guessed_size = kernel(guessed_size)


@functools.partial(kernel, static=("rows",))
def _begin(model: Lifted, w0: Array, *, rows: int) -> _State:
    zero, no = jnp.int32(0), jnp.array(False)
    candidates = Candidates.empty(model, w0, rows)
    return _State(
        candidates, count=zero, repairs=zero, turns=zero, checks=no, penalises=no, goes_on=~no
    )


@functools.partial(kernel, static=("starts",))
def _reviewed(state: _State, *, starts: int) -> _State:
    candidates = state.candidates
    checks = candidates.unchecked(starts).any()
    repairs = candidates.needs_repair.any() & (2 * starts + state.repairs < len(candidates.checks))
    # A descent is blind to ties, and stops at kinks. So the penalty method runs once, and goes on
    # while the runs disagree, which is a sign of many local minima.
    excess = candidates.runs.F - candidates.best_F
    agree = candidates.verified & (excess <= _AGREEMENT * jnp.abs(candidates.best_F))
    is_settled = (state.count > starts) & (agree.sum() >= max(starts // 4, 2))
    penalises = (state.count >= starts) & (state.count < 2 * starts) & ~is_settled
    penalises &= state.repairs == 0
    goes_on = checks | penalises | repairs | (state.count < starts)
    return replace(
        state, turns=state.turns + 1, checks=checks, penalises=penalises, goes_on=goes_on
    )


@functools.partial(kernel, static=("starts",))
def _next_start(
    model: Lifted, state: _State, w0: Array, size: Array, key: Array, *, starts: int
) -> _Start:
    """Descents start at the guess, then at random x, then at refuted points with the response that
    beat them. The penalty starts at the guess, then with random weights at the best point."""
    candidates, (x0, y0, multipliers) = state.candidates, model.split(w0)
    key = jax.random.fold_in(key, state.turns)
    spread = jnp.asarray(_SPREADS)[state.count % len(_SPREADS)] * (state.count > 0)
    x = leaders_near(model, key, x0, y0[None], spread * model.split(size).x[None])[0]
    parent = candidates.lowest(candidates.needs_repair)
    repairs, is_later = (state.count >= starts) & ~state.penalises, state.count > starts
    x, y = select(
        repairs, (model.split(candidates.runs.w[parent]).x, candidates.response[parent]), (x, y0)
    )
    best = jnp.where(is_later & candidates.verified.any(), candidates.runs.w[candidates.best], w0)
    return _Start(
        w=jnp.where(state.penalises, best, joined([x, y, multipliers])),
        choice=jnp.full(model.pair_count, HOLD_MU, int),
        steps=jnp.int32(0),
        parent=jnp.where(repairs, parent, -1),
        spread=jnp.asarray(_WEIGHT_SPREADS)[state.count % len(_WEIGHT_SPREADS)] * is_later,
        key=key,
    )


@kernel
def _after_descent(start: _Start, end: Point, steps: Array) -> _Start:
    response = end.response.point
    choice = jnp.where(response.active[: start.choice.size], HOLD_G, HOLD_MU).astype(int)
    return replace(start, w=joined([end.x, response.x, response.y]), choice=choice, steps=steps)


@kernel
def _with_run(model: Lifted, state: _State, start: _Start, run: Run) -> _State:
    run, cuts = replace(run, steps=run.steps + start.steps), jax.tree.map(jnp.asarray, model.cuts)
    candidates = state.candidates.with_runs(
        model, state.count, *take((run, cuts), None), start.parent
    )
    repairs = state.repairs + (start.parent >= 0)
    return replace(state, candidates=candidates, count=state.count + 1, repairs=repairs)


@functools.partial(kernel, static=("starts",))
def _check_starts(
    model: Lifted, state: _State, size: Array, key: Array, *, starts: int
) -> tuple[Array, follower.Guesses]:
    row = state.candidates.lowest(state.candidates.unchecked(starts))
    run, key = take(state.candidates.runs, row), jax.random.fold_in(key, state.turns)
    return row, follower.check_starts(model, key, run.w, run.size, size, _CHECK_STARTS)


@kernel
def _with_check(model: Lifted, state: _State, row: Array, responses: Outcome) -> _State:
    run = take(state.candidates.runs, row)
    # These runs know no cuts, so a repair starts only from the better response.
    verdict = replace(follower.judge(model, run.w, run.size, responses), cuts=model.cuts)
    return replace(state, candidates=state.candidates.with_verdict(model, row, verdict))
