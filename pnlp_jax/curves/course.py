"""Carry one minimiser along given values of t, in fixed shape.

The follower of `trace` takes its own steps, and leaves a guess for each value that it passes. An
event of a constraint flips that in the working set. At a fold or a corner, the minimiser jumps.
Wherever else the branch ends, the full solver looks for one a little further on.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.trees import joined, replace, select, strongly_typed, take
from ..continuation import tolerances
from ..continuation.branch import Controls, End, monitored, new_branches
from ..continuation.definitions import BIFURCATION, FOLD, Definition, towards_curve
from ..continuation.follow import advance
from ..continuation.fritz_john import Sheet, System, held_labels, sheet_of
from ..continuation.implicit import find
from ..continuation.roots import lacks_objective, stand_in
from ..core.classification import Singularity
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Iterate
from ..local.minimise import MAX_STEPS, Limits, minimise
from ..model.instance import Instance
from ..model.model import Model
from ..search.situations import Situation
from .landing import landed, take_off
from .marks import Mark, Marks
from .route import Guesses, Route

_TURN = 0.3  # radians of a step: twice those of `trace`, whose points are kept
_NEWTON_STEPS = 20
_REACH = 10  # resolutions, within which a bifurcation must lie
# Shares of the range of t, by which the solver looks beyond the end of a branch. The first lets it
# tell a new minimiser from the saddle that is left. After the last, it takes the next value of t.
_BEYOND = np.array([1e-5, 1e-4])
_WARM_STEPS = 300  # of the solver, from the end of a branch
_RESTARTS = 6  # ever further off, as curved rows may leave another part of the feasible set
_JUMP = 0.05  # in sizes of x. Even beside a pitchfork, a minimiser that goes on moves less
_SAME_PLACE = 1e-9  # as a share of the range of t
_FINAL = np.array([Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE])


class _Next(enum.IntEnum):
    FOLLOW = 0
    SOLVE = 1
    DONE = 2


class Course(NamedTuple):
    marks: Marks
    status: Array  # of each row: SUCCESS where it has a guess
    has_gaps: Array  # where no branch could be followed, and events may have been missed


class _State(NamedTuple):
    guesses: Guesses
    marks: Marks
    here: Definition  # the scales, and the point at which the branch began or ended
    branch: Any  # a `MonitoredBranch`
    next: Any = _Next.SOLVE
    situation: Any = Situation.RESTART  # from which the solver starts
    row: Any = 0  # the first that has no guess yet
    solves: Any = len(_BEYOND)  # since a branch last got on
    flips: Any = 0  # events at this place
    steps: Any = 0
    has_minimiser: Any = False
    has_gaps: Any = False

    def to_solver(self, situation: Any = Situation.RESTART) -> "_State":
        return self._replace(next=jnp.maximum(self.next, _Next.SOLVE), situation=situation)


def run_course(
    model: Model, x0: Array, ts: Array, max_step: Any, max_points: Any, max_events: int
) -> tuple[Course, Iterate]:
    """Also the guesses. Under `vmap`, a lane holds the others up only for what it needs."""
    runner = _Runner(model, x0, Route.of(ts), Controls(max_step, _TURN, True))

    def is_following(state: _State) -> Array:
        is_running = (state.next == _Next.FOLLOW) & (state.branch.end == End.RUNNING)
        return is_running & (state.steps < max_points)

    def one_round(state: _State) -> _State:
        state = control.once_if(state.next == _Next.SOLVE, runner.solve, state)
        state = control.while_loop(is_following, runner.advance, state)
        has_ended = (state.next == _Next.FOLLOW) & (state.branch.end != End.RUNNING)
        is_singular = (state.branch.end == End.FOLD) | (state.branch.end == End.BIFURCATION)
        located = control.once_if(has_ended & is_singular, runner.locate, state)
        state = select(has_ended & ~is_singular, runner.arrive(state), located)
        return state._replace(steps=state.steps + 1)

    def goes_on(state: _State) -> Array:
        return (state.next != _Next.DONE) & (state.row < len(ts)) & (state.steps < max_points)

    end = control.while_loop(goes_on, one_round, runner.start(max_events))
    return Course(end.marks, end.guesses.status, end.has_gaps), end.guesses.point


class _Runner(NamedTuple):
    model: Model
    x0: Array
    route: Route
    controls: Controls

    def start(self, max_events: int) -> _State:
        n, m = self.model.layout.variables, self.model.layout.constraints
        w = joined([self.x0, jnp.zeros(m + n), jnp.ones(1), self.route.ts[:1]])
        sheet, zero = Sheet(jnp.zeros(m, bool), jnp.zeros(n)), jnp.int32(0)
        scales = jnp.ones(n), jnp.ones(()), jnp.ones(m), self.route.width[None]
        gradient = stand_in(lacks_objective(self.model), *scales[:2])
        here = Definition(w, sheet, zero, *scales, origin=jnp.zeros(n), stand_in=gradient)
        guesses, marks = Guesses.none(self.route, w, sheet), Marks.none(here, max_events)
        state = _State(guesses, marks, here, self._fresh(here, zero, 0 * w, -1, 0.0))
        return jax.tree.map(jnp.asarray, state)

    def _fresh(self, at: Definition, row: Array, tangent: Array, label: Any, step: Any) -> Any:
        """A branch that leaves along the tangent, or else so that this watched function rises."""
        system, blank = at.system(self.model), np.zeros((1, len(at.w)))
        branch = new_branches(system, blank, take(at.sheet, None), np.zeros((2, 1)), 0.0)
        branch = replace(
            take(monitored(branch, 0.0), 0),
            w=at.w,
            beyond=at.w,
            walls=self.route.walls(row),
            tangent=tangent,
            label=jnp.asarray(label, int),
            step=jnp.minimum(tolerances.BLIND_STEP, self.controls.max_step),
            earlier_step=jnp.asarray(step, float),
        )
        return jax.tree.map(strongly_typed, branch)

    def advance(self, state: _State) -> _State:
        before = state.branch
        after, moved, _ = advance(state.here.system(self.model), self.controls, before)
        rate = self.route.heading(state.row) * after.tangent[-1] / self.route.width
        turns_back = (after.end == End.RUNNING) & (rate < -tolerances.GRAZING)
        after = replace(after, end=jnp.where(turns_back, End.UNWANTED, after.end))
        moved |= before.fresh & (after.end == End.RUNNING)
        start = select(before.fresh, (after.w, after.tangent), (before.w, before.tangent))
        state = select(moved, self._passed(state, *start, after.w, after.tangent), state)
        gets_on = jnp.abs(after.w[-1] - state.here.w[-1]) > _BEYOND[0] * self.route.width
        return state._replace(branch=after, solves=state.solves * ~gets_on, steps=state.steps + 1)

    def _passed(
        self, state: _State, start: Array, leaving: Array, stop: Array, arriving: Array
    ) -> _State:
        """With guesses for the rows between two points, each given with its tangent."""
        system, rows = state.here.system(self.model), self.route.passed(state.row, stop[-1])
        ends = start, leaving, stop, arriving
        guesses = state.guesses.between(system, state.branch.sheet, self.route, rows, *ends)
        return state._replace(guesses=guesses, row=state.row + rows.sum())

    def arrive(self, state: _State) -> _State:
        """What follows the end of a branch at a watched function, or its failure."""
        system, branch = state.here.system(self.model), state.branch
        count, label = system.lam0_label, branch.label
        there = replace(state.here, w=branch.w, sheet=branch.sheet, label=label.astype(jnp.int32))

        kind = jnp.where(label == count, Singularity.DEPENDENCE, Singularity.ZERO_MULTIPLIER)
        is_pivot = jnp.sum(held_labels(branch.sheet)) > system.sizes.n
        kind = jnp.where(is_pivot, Singularity.OVERDETERMINED, kind)
        marked = self._marked(state, Mark(there, kind, True, branch.residual))
        cannot_flip = (label == count) | _is_other_bound(system, branch.sheet, label)
        cannot_flip |= state.flips > 2 * count  # the flips cycle
        exchanged = select(cannot_flip, marked.to_solver(), self._flipped(marked))
        back = self._fresh(there, state.row, -branch.tangent, -1, branch.step)
        at_event = select(label > count, state._replace(branch=back, flips=0), exchanged)

        # A constraint was dropped, and f falls along the way that this has opened.
        is_corner = (branch.end == End.UNWANTED) & (state.flips > 0) & (state.solves == 0)
        is_corner &= self._is_same_place(branch.w, state.here.w)
        is_corner &= held_labels(state.here.sheet)[jnp.clip(state.here.label, 0, count - 1)]
        lost = state._replace(here=replace(there, label=jnp.int32(FOLD))).to_solver()
        lost = select(is_corner, state.to_solver(Situation.CORNER), lost)
        return select(branch.end == End.EVENT, at_event, lost)

    def _flipped(self, state: _State) -> _State:
        here, system = state.here, state.here.system(self.model)
        held = held_labels(here.sheet) ^ (jnp.arange(system.lam0_label) == here.label)
        there = replace(here, sheet=sheet_of(held, system.sizes.m))
        step = jnp.maximum(state.branch.step, state.branch.earlier_step)
        return state._replace(branch=self._fresh(there, state.row, 0 * here.w, here.label, step))

    def _marked(self, state: _State, mark: Mark) -> _State:
        """With this event. It is a part of the last one if that has the same t, and none at all if
        it only mends the working set at the start."""
        w = mark.definition.w
        is_sequel = (state.flips > 0) & self._is_same_place(w, state.here.w)
        is_at_start = self._is_same_place(w, self.route.ts[:1]) & (state.row <= 1)
        is_new = ~is_sequel & ~is_at_start
        marks = state.marks.with_sequel(is_sequel, self._is_far(state, w), mark.type)
        return state._replace(
            marks=marks.with_new(mark, is_new),
            here=mark.definition,
            next=jnp.where(is_new & marks.is_full, _Next.DONE, state.next),
            flips=state.flips * is_sequel + 1,
        )

    def _is_same_place(self, w: Array, other: Array) -> Array:
        return jnp.abs(w[-1] - other[-1]) <= _SAME_PLACE * self.route.width

    def _is_far(self, state: _State, w: Array) -> Array:
        metric = state.here.system(self.model).metric(state.here.w)
        return largest(((w - state.here.w) / metric)[: len(self.x0)]) > _JUMP

    def locate(self, state: _State) -> _State:
        """From a bracket to its fold or bifurcation. If there is none, the bracket is narrowed."""
        branch, is_fold = state.branch, state.branch.end == End.FOLD
        label = jnp.where(is_fold, FOLD, BIFURCATION).astype(jnp.int32)
        middle = jnp.where(is_fold, (branch.w + branch.beyond) / 2, branch.w)
        there = replace(state.here, w=middle, sheet=branch.sheet, label=label)
        found = find(self.model, there, towards_curve, label, _NEWTON_STEPS, rough=False)
        metric = there.system(self.model).metric(middle)
        bracket = 0.7 * largest((branch.beyond - branch.w) / metric) + tolerances.SAME_POINT
        reach = jnp.where(is_fold, bracket, _REACH * branch.resolution)
        is_sharp = found.is_located & (largest((found.w - middle) / metric) <= reach)
        w, residual = select(is_sharp, (found.w, found.residual), (branch.w, branch.residual))
        ended = self._ended(state, Mark(replace(there, w=w), Singularity.FOLD, is_sharp, residual))

        resolution = branch.resolution / jnp.where(is_fold, 1.0, tolerances.REFINEMENT)
        has_room = jnp.where(is_fold, ~branch.careful, resolution > 10 * tolerances.LEAST_STEP)
        narrower = replace(branch, careful=is_fold, resolution=resolution, end=End.RUNNING)
        return select(~is_sharp & has_room, state._replace(branch=narrower), ended)

    def _ended(self, state: _State, mark: Mark) -> _State:
        """At a fold or a bifurcation, unless the route turns back or ends just before it."""
        branch, there, route = state.branch, mark.definition, self.route
        chord, is_fold = there.w - branch.w, there.label == FOLD
        length = jnp.linalg.norm(chord / there.system(self.model).metric(branch.w))
        parabola = 2 * chord / jnp.maximum(length, tolerances.LEAST_STEP) - branch.tangent
        arriving = jnp.where(is_fold, parabola.at[-1].set(0.0), branch.tangent)
        passed = self._passed(state, branch.w, branch.tangent, there.w, arriving)

        situation = jnp.where(is_fold, Situation.FOLD, Situation.NEGATIVE_CURVATURE)
        situation = jnp.where(mark.is_sharp & (state.solves == 0), situation, Situation.RESTART)
        last = passed.row - 1
        w = there.w.at[: len(self.x0)].set(passed.guesses.point.x[last]).at[-1].set(route.ts[last])
        back = passed._replace(here=replace(there, w=w), flips=0).to_solver()
        # The fold itself is no minimiser, so a route that turns on it has passed it.
        turns = (last == route.ends[state.row]) & ~(is_fold & route.is_on(last, there.w[-1]))
        return select(turns, back, self._marked(passed, mark).to_solver(situation))

    def solve(self, state: _State) -> _State:
        """Descend from the end of a branch to a minimiser, at its own t or further on."""
        route, row, t, is_warm = self.route, state.row, state.here.w[-1], state.has_minimiser
        is_jump = (state.situation == Situation.FOLD) | (state.situation == Situation.CORNER)
        shares = jnp.append(_BEYOND, jnp.inf)[jnp.minimum(state.solves, len(_BEYOND))]
        distance = jnp.where(is_jump, 0.0, shares * route.width)
        is_at_row = ~is_jump & (distance >= jnp.abs(route.ts[row] - t))
        alpha = jnp.where(is_at_row, route.ts[row], t + route.heading(row) * distance)[None]

        nlp, (x, radius) = (
            Instance.of(self.model, alpha),
            take_off(self.model, state.here, state.situation),
        )
        tol, restarts = Tolerances.of(x.dtype).residual, _RESTARTS * nlp.has_curved_rows
        warm = Limits(tol, _WARM_STEPS, restarts * (is_at_row | (state.solves > 0)), radius)
        outcome = minimise(nlp, x, select(is_warm, warm, Limits(tol, MAX_STEPS)))
        state = state._replace(solves=state.solves + 1, situation=Situation.RESTART)
        failed = select(is_at_row, self._failed(state, outcome.status), state)
        landed = self._landed(state, outcome.point, alpha, is_jump)
        return select(outcome.status == Status.SUCCESS, landed, failed)

    def _landed(self, state: _State, point: Iterate, alpha: Array, is_jump: Array) -> _State:
        route, is_warm = self.route, state.has_minimiser
        is_retry = is_warm & ((state.flips == 0) | (state.solves > 1))
        there = landed(self.model, state.here, point, alpha, self.x0, ~is_warm, is_retry)
        is_gap = is_warm & (jnp.abs(alpha[0] - state.here.w[-1]) > 2 * _BEYOND[-1] * route.width)
        has_moved = self._is_far(state, there.w)
        is_gap |= is_warm & has_moved & (state.flips == 0)  # a jump, but from no known event
        rows = route.passed(state.row, alpha[0])
        row = state.row + rows.sum()
        onward = jnp.zeros_like(there.w).at[-1].set(route.heading(row) * route.width)
        return state._replace(
            guesses=state.guesses.with_point(rows, point),
            marks=state.marks.with_sequel(state.flips > 0, is_jump | has_moved),
            here=there,
            branch=self._fresh(there, row, onward, -1, self.controls.max_step / 2),
            next=_Next.FOLLOW,
            row=row,
            solves=state.solves * is_warm,
            flips=0,
            has_minimiser=True,
            has_gaps=state.has_gaps | is_gap,
        )

    def _failed(self, state: _State, status: Array) -> _State:
        """The solver's verdict on the next row. If that is final, it holds for all beyond, until
        the route comes back."""
        route, row, here = self.route, state.row, state.here
        # Where lam0 has vanished, the branch itself has shown the end of feasibility.
        has_ended = state.has_minimiser & (here.label == here.system(self.model).lam0_label)
        status = jnp.where(has_ended & ~jnp.isin(status, _FINAL), Status.INFEASIBLE, status)
        is_final = state.has_minimiser & jnp.isin(status, _FINAL)
        rows = jnp.where(is_final, route.beyond(row, here.w[-1]), jnp.arange(len(route.ts)) == row)
        return state._replace(
            guesses=state.guesses.with_failure(rows, status),
            row=row + rows.sum(),
            solves=state.solves * ~is_final,
            flips=state.flips * ~is_final,
        )


def _is_other_bound(system: System, sheet: Sheet, label: Array) -> Array:
    """Whether the label is the second bound of a variable that is held at its first."""
    others = joined([jnp.zeros_like(sheet.active), sheet.side > 0, sheet.side < 0])
    return jnp.any(others & (jnp.arange(system.lam0_label) == label))
