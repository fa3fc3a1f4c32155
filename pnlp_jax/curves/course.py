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
from ..continuation.roots import root_multipliers, stand_in
from ..continuation.scales import system_at
from ..core.classification import Singularity
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.minimise import MAX_STEPS, Limits, minimise
from ..model.instance import Instance
from ..model.model import Model
from ..search.jump import departure
from ..search.situations import JumpOrigin, Situation
from .route import Guesses, Route, independent_sheet

_TURN = 0.3  # radians of a step: twice those of `trace`, whose points are kept
_NEWTON_STEPS = 20
_WARM_STEPS = 300  # of the solver, from the end of a branch
_RESTARTS = 6  # ever further off, as curved rows may leave another part of the feasible set
_REACH = 10  # resolutions, within which a bifurcation must lie
# Shares of the range of t, by which the solver looks beyond the end of a branch. The first lets it
# tell a new minimiser from the saddle that is left. After the last, it takes the next value of t.
_BEYOND = np.array([1e-5, 1e-4])
_GENTLE_RADIUS = 0.01  # of the solver, which then stays with a minimiser that has gone on
_JUMP = 0.05  # in sizes of x. Even beside a pitchfork, a minimiser that goes on moves less
_SAME_PLACE = 1e-9  # as a share of the range of t


class _Next(enum.IntEnum):
    FOLLOW = 0
    SOLVE = 1
    DONE = 2


class Marks(NamedTuple):
    """The events of a course."""

    definition: Definition
    type: Array
    jumped: Array
    is_sharp: Array  # located by Newton's method, and not only bracketed
    residual: Array


class Course(NamedTuple):
    guesses: Guesses
    marks: Marks
    marked: Array  # how many events
    has_gaps: Array  # where no branch could be followed, and events may have been missed


class _State(NamedTuple):
    course: Course
    here: Definition  # the scales and the latest point
    branch: Any  # a `MonitoredBranch`
    next: Array
    row: Array  # the first that has no guess yet
    situation: Array  # from which the solver starts
    failures: Array  # calls of the solver since the branch last got on
    flips: Array  # at this place
    has_minimiser: Array
    steps: Array


def run_course(
    model: Model, x0: Array, ts: Array, max_step: Any, max_points: Any, max_events: int
) -> Course:
    """Under `vmap`, a lane costs the others a solve or a location only when it needs one."""
    runner = _Runner(model, x0, Route.of(ts), Controls(max_step, _TURN, True), max_points)

    def one_round(state: _State) -> _State:
        state = control.once_if(state.next == _Next.SOLVE, runner.solve, state)
        state = control.while_loop(runner.is_following, runner.advance, state)
        state = state._replace(steps=state.steps + 1)
        return select(state.next == _Next.FOLLOW, runner.arrive(state), state)

    def goes_on(state: _State) -> Array:
        return (state.next != _Next.DONE) & (state.row < len(ts)) & (state.steps < max_points)

    return control.while_loop(goes_on, one_round, runner.start(max_events)).course


class _Runner(NamedTuple):
    model: Model
    x0: Array
    route: Route
    controls: Controls
    max_points: Any

    def start(self, max_events: int) -> _State:
        n, m = self.model.layout.variables, self.model.layout.constraints
        w = jnp.concatenate([self.x0, jnp.zeros(m + n), jnp.ones(1), self.route.ts[:1]])
        sheet, no, zero = Sheet(jnp.zeros(m, bool), jnp.zeros(n)), jnp.array(False), jnp.int32(0)
        scales = jnp.ones(n), jnp.ones(()), jnp.ones(m), self.route.width[None]
        here = Definition(
            w, sheet, zero, *scales, origin=jnp.zeros(n), stand_in=stand_in(self.model, *scales[:2])
        )
        marks = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (max_events, *leaf.shape)),
            Marks(here, zero + Singularity.REGULAR, no, no, jnp.zeros(())),
        )
        course = Course(Guesses.none(self.route, w, sheet), marks, zero, no)
        branch = self._fresh(here, zero, 0 * w, -1, 0.0)
        solve, restart = zero + _Next.SOLVE, zero + Situation.RESTART
        failures = zero + len(_BEYOND) + 1
        return _State(course, here, branch, solve, zero, restart, failures, zero, no, zero)

    def _fresh(self, at: Definition, row: Array, tangent: Array, label: Any, step: Any) -> Any:
        """A branch that leaves along the tangent, or else so that this watched function rises."""
        system, blank = at.system(self.model), np.zeros((1, len(at.w)))
        first = jnp.minimum(tolerances.BLIND_STEP, self.controls.max_step)
        branch = new_branches(system, blank, take(at.sheet, None), np.zeros((2, 1)), 0.0)
        branch = replace(
            take(monitored(branch, 0.0), 0),
            w=at.w,
            beyond=at.w,
            walls=self.route.walls(row),
            tangent=tangent,
            label=jnp.asarray(label, int),
            step=first,
            earlier_step=jnp.asarray(step, float),
        )
        return jax.tree.map(strongly_typed, branch)

    def is_following(self, state: _State) -> Array:
        is_running = (state.next == _Next.FOLLOW) & (state.branch.end == End.RUNNING)
        return is_running & (state.steps < self.max_points)

    def advance(self, state: _State) -> _State:
        system, before = state.here.system(self.model), state.branch
        after, moved, _ = advance(system, self.controls, before)
        rate = self.route.heading(state.row) * after.tangent[-1] / self.route.width
        turns_back = (after.end == End.RUNNING) & (rate < -tolerances.GRAZING)
        after = replace(after, end=jnp.where(turns_back, End.UNWANTED, after.end))
        moved |= before.fresh & ~after.fresh & (after.end == End.RUNNING)
        start = select(before.fresh, (after.w, after.tangent), (before.w, before.tangent))
        state = select(moved, self._passed(state, *start, after.w, after.tangent), state)
        gets_on = jnp.abs(after.w[-1] - state.here.w[-1]) > _BEYOND[0] * self.route.width
        failures = jnp.where(gets_on, 0, state.failures)
        return state._replace(branch=after, failures=failures, steps=state.steps + 1)

    def _passed(self, state: _State, *ends: Array) -> _State:
        """With guesses for the rows between two points, each given with its tangent."""
        system, sheet = state.here.system(self.model), state.branch.sheet
        rows = self.route.passed(state.row, ends[2][-1])
        guesses = state.course.guesses.between(system, sheet, self.route, rows, *ends)
        course = state.course._replace(guesses=guesses)
        return state._replace(course=course, row=state.row + jnp.sum(rows, dtype=jnp.int32))

    def arrive(self, state: _State) -> _State:
        """Decide what follows the end of a branch."""
        system, branch = state.here.system(self.model), state.branch
        count, label, end = system.lam0_label, branch.label, branch.end
        is_event = end == End.EVENT
        at_wall = is_event & (label > count)
        state = state._replace(situation=state.situation * 0 + Situation.RESTART)
        there = replace(state.here, w=branch.w, sheet=branch.sheet, label=label.astype(jnp.int32))

        cannot_flip = (label == count) | _is_other_bound(system, branch.sheet, label)
        cannot_flip |= state.flips > 2 * count
        is_overdetermined = jnp.sum(held_labels(branch.sheet)) > system.sizes.n
        dependence = jnp.where(
            is_overdetermined, Singularity.OVERDETERMINED, Singularity.DEPENDENCE
        )
        kind = jnp.where(label == count, dependence, Singularity.ZERO_MULTIPLIER)
        marked = self._marked(state, there, kind, is_sharp=True)
        exchanged = select(cannot_flip, _to_solver(marked), self._flipped(marked))

        # A constraint was dropped, and f falls along the way that this has opened.
        is_corner = (end == End.UNWANTED) & (state.flips > 0) & (state.failures == 0)
        is_corner &= self._is_same_place(branch.w, state.here.w)
        is_corner &= held_labels(state.here.sheet)[jnp.clip(state.here.label, 0, count - 1)]
        cornered = _to_solver(state, Situation.CORNER)
        lost = select(is_corner, cornered, _to_solver(state._replace(here=there)))

        is_singular = (state.next == _Next.FOLLOW) & ((end == End.FOLD) | (end == End.BIFURCATION))
        located = control.once_if(is_singular, self._located, state)
        after = select(is_event, select(at_wall, self._turned(state), exchanged), lost)
        return select(end == End.RUNNING, state, select(is_singular, located, after))

    def _is_same_place(self, w: Array, other: Array) -> Array:
        return jnp.abs(w[-1] - other[-1]) <= _SAME_PLACE * self.route.width

    def _marked(self, state: _State, there: Definition, kind: Any, is_sharp: Any) -> _State:
        """With this event. It is a part of the last one if that has the same t."""
        marks, count, is_new = state.course.marks, state.course.marked, state.flips == 0
        is_new |= ~self._is_same_place(there.w, state.here.w)
        is_new &= ~self._is_same_place(there.w, self.route.ts[:1]) | (count > 0) | (state.row > 1)
        slots = jnp.arange(len(marks.type))
        new = Marks(
            there, jnp.int32(kind), jnp.array(False), jnp.asarray(is_sharp), state.branch.residual
        )
        marks = _with_row(marks, is_new & (slots == count), new)
        is_pivot = jnp.sum(held_labels(there.sheet)) > len(there.lengths)
        merges = ~is_new & (slots == count - 1)
        kinds = jnp.where(is_pivot, Singularity.OVERDETERMINED, Singularity.DEPENDENCE)
        is_dependent = is_pivot | (kind == Singularity.DEPENDENCE)
        marks = marks._replace(
            type=jnp.where(merges & is_dependent, kinds, marks.type).astype(jnp.int32),
            jumped=marks.jumped | merges & self._is_far(state, there.w),
        )
        is_full = is_new & (count == len(slots))
        return state._replace(
            course=state.course._replace(marks=marks, marked=count + (is_new & ~is_full)),
            here=there,
            next=jnp.where(is_full, _Next.DONE, state.next).astype(jnp.int32),
            flips=jnp.where(is_new, 0, state.flips) + 1,
        )

    def _is_far(self, state: _State, w: Array) -> Array:
        system, n = state.here.system(self.model), len(self.x0)
        return largest(((w - state.here.w) / system.metric(state.here.w))[:n]) > _JUMP

    def _flipped(self, state: _State) -> _State:
        here, system = state.here, state.here.system(self.model)
        held = held_labels(here.sheet) ^ (jnp.arange(system.lam0_label) == here.label)
        there = replace(here, sheet=sheet_of(held, system.sizes.m))
        step = jnp.maximum(state.branch.step, state.branch.earlier_step)
        return state._replace(branch=self._fresh(there, state.row, 0 * here.w, here.label, step))

    def _turned(self, state: _State) -> _State:
        """At the end of a stretch of the route, whose last row a step may miss by rounding."""
        branch = state.branch
        there = replace(state.here, w=branch.w, sheet=branch.sheet)
        back = self._fresh(there, state.row, -branch.tangent, -1, branch.step)
        return state._replace(branch=back, flips=0 * state.flips)

    def _located(self, state: _State) -> _State:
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

        resolution = branch.resolution / jnp.where(is_fold, 1.0, tolerances.REFINEMENT)
        has_room = jnp.where(is_fold, ~branch.careful, resolution > 10 * tolerances.LEAST_STEP)
        narrower = replace(branch, careful=is_fold, resolution=resolution, end=0 * branch.end)

        w = jnp.where(is_sharp, found.w, branch.w)
        length = jnp.linalg.norm((w - branch.w) / metric)
        arrival = 2 * (w - branch.w) / jnp.maximum(length, tolerances.LEAST_STEP) - branch.tangent
        arrival = jnp.where(is_fold, arrival.at[-1].set(0.0), branch.tangent)
        residual = jnp.where(is_sharp, found.residual, branch.residual)
        state = state._replace(branch=replace(branch, residual=residual))
        passed = self._passed(state, branch.w, branch.tangent, w, arrival)
        marked = self._marked(passed, replace(there, w=w), Singularity.FOLD, is_sharp)
        situation = jnp.where(is_fold, Situation.FOLD, Situation.NEGATIVE_CURVATURE)
        is_first = is_sharp & (state.failures == 0)
        ended = _to_solver(marked, jnp.where(is_first, situation, Situation.RESTART))
        # The route may turn back just before the fold.
        turns = self.route.heading(passed.row) != self.route.heading(state.row)
        last = self.route.ts[passed.row - 1]
        inside = take(passed.course.guesses.point.x, passed.row - 1)
        back = replace(there, w=w.at[: len(inside)].set(inside).at[-1].set(last))
        ended = select(
            turns | (passed.row == len(self.route.ts)),
            _to_solver(passed._replace(here=back)),
            ended,
        )
        return select(~is_sharp & has_room, state._replace(branch=narrower), ended)

    def solve(self, state: _State) -> _State:
        """Descend from the end of a branch to a minimiser, at its own t or further on."""
        here, route, row = state.here, self.route, state.row
        system, t, n = here.system(self.model), here.w[-1], len(self.x0)
        is_jump = (state.situation == Situation.FOLD) | (state.situation == Situation.CORNER)
        x, radius = control.once_if(
            state.situation != Situation.RESTART,
            lambda _: _departure(system, here, state.situation),
            (here.w[:n], jnp.where(state.has_minimiser, _GENTLE_RADIUS, 1.0)),
        )

        shares = jnp.append(_BEYOND, jnp.inf)[jnp.minimum(state.failures, len(_BEYOND))]
        is_at_row = ~is_jump & (shares * route.width >= jnp.abs(route.ts[row] - t))
        beyond = t + jnp.where(is_jump, 0.0, route.heading(row) * shares * route.width)
        alpha = jnp.where(is_at_row, route.ts[row], beyond)[None]
        steps = jnp.where(state.has_minimiser, _WARM_STEPS, MAX_STEPS)
        nlp = Instance.of(self.model, alpha)
        restarts = is_at_row * jnp.where(state.has_minimiser, _RESTARTS * nlp.has_curved_rows, 2)
        outcome = minimise(nlp, x, Limits(Tolerances.of(x.dtype).residual, steps, restarts, radius))

        failures = state.failures + ~is_jump * (~is_at_row | (state.failures >= len(_BEYOND)))
        state = state._replace(failures=failures, situation=state.situation * 0 + Situation.RESTART)
        return select(
            outcome.status == Status.SUCCESS,
            self._landed(state, outcome.point, alpha, is_jump, is_at_row),
            select(is_at_row, self._failed(state, outcome.status), state),
        )

    def _landed(
        self, state: _State, point: Any, alpha: Array, is_jump: Array, is_at_row: Array
    ) -> _State:
        route, course, row = self.route, state.course, state.row

        def with_scales(here: Definition) -> Definition:
            least = jnp.minimum(jnp.abs(self.x0), 1.0)
            system = system_at(self.model, point.x, alpha, route.width[None], least)
            return Definition.of(system, here.w, here.sheet, here.label)

        # If the last branch failed at its start, the scales or the working set may be to blame.
        is_retry = state.has_minimiser & ((state.flips == 0) | (state.failures > 1))
        system = control.once_if(~state.has_minimiser | is_retry, with_scales, state.here).system(
            self.model
        )
        sheet = Sheet(point.active, point.side)
        sheet = control.once_if(is_retry, lambda _: independent_sheet(system, point, alpha), sheet)
        forces = point.y * sheet.active * system.c_scale, point.z * system.lengths, system.f_scale
        if system.stand_in is not None:
            sheet, y = root_multipliers(system, point.x, alpha)
            forces = y * system.c_scale, 0 * point.z, system.f_scale
        size = jnp.linalg.norm(jnp.hstack(forces))
        w = joined([point.x, jnp.hstack(forces) / size, alpha])
        there = Definition.of(system, w, sheet, jnp.int32(FOLD))

        is_last = (jnp.arange(len(course.marks.type)) == course.marked - 1) & (state.flips > 0)
        jumped = course.marks.jumped | is_last & (is_jump | self._is_far(state, w))
        is_gap = jnp.abs(alpha[0] - state.here.w[-1]) > 2 * _BEYOND[-1] * route.width
        rows = route.passed(row, alpha[0])
        course = course._replace(
            guesses=course.guesses.with_point(rows, point),
            marks=course.marks._replace(jumped=jumped),
            has_gaps=course.has_gaps | is_gap & state.has_minimiser,
        )
        row += jnp.sum(rows, dtype=jnp.int32)
        onward = jnp.zeros_like(w).at[-1].set(route.heading(row) * route.width)
        return state._replace(
            course=course,
            here=there,
            branch=self._fresh(there, row, onward, -1, self.controls.max_step / 2),
            next=0 * state.next + _Next.FOLLOW,
            row=row,
            failures=jnp.where(state.has_minimiser, state.failures, 0),
            flips=0 * state.flips,
            has_minimiser=jnp.array(True),
        )

    def _failed(self, state: _State, status: Array) -> _State:
        """The solver's verdict on the next row. If that is final, it holds for all beyond, until
        the route comes back."""
        route, row, t = self.route, state.row, state.here.w[-1]
        # Where lam0 has vanished, the branch itself has shown the end of feasibility.
        has_ended = state.here.label == state.here.system(self.model).lam0_label
        has_ended &= (status == Status.STALLED) | (status == Status.MAX_STEPS)
        status = jnp.where(has_ended, jnp.int32(Status.INFEASIBLE), status)
        is_final = jnp.isin(
            status, np.array([Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE])
        )
        is_final &= state.has_minimiser
        rows = jnp.where(is_final, route.beyond(row, t), jnp.arange(len(route.ts)) == row)
        guesses = state.course.guesses.with_failure(rows, status)
        return state._replace(
            course=state.course._replace(guesses=guesses),
            row=row + jnp.sum(rows, dtype=jnp.int32),
            failures=jnp.where(is_final, 0, state.failures),
            flips=jnp.where(is_final, 0, state.flips),
        )


def _departure(system: System, here: Definition, situation: Array) -> tuple[Array, Array]:
    """Past a bifurcation, a minimiser that goes on lies on the side opposite to a fold's jump."""
    branches = situation == Situation.NEGATIVE_CURVATURE
    situation = jnp.where(branches, Situation.FOLD, situation)
    origin = JumpOrigin(here.w, here.sheet, situation, 1.0, here.label, 1.0)
    (start, radius), x = departure(system, origin), system.split(here.w).x
    aside = jnp.nan_to_num((x - start) / largest((x - start) / system.size_of(x)))
    start = jnp.where(branches, x + tolerances.PICK_UP * aside, start)
    return start, jnp.where(branches, _GENTLE_RADIUS, radius)


def _to_solver(state: _State, situation: Any = Situation.RESTART) -> _State:
    following = jnp.where(state.next == _Next.DONE, state.next, _Next.SOLVE)
    return state._replace(next=following, situation=0 * state.situation + situation)


def _is_other_bound(system: System, sheet: Sheet, label: Array) -> Array:
    """Whether the label is the second bound of a variable that is held at its first."""
    others = jnp.concatenate([jnp.zeros_like(sheet.active), sheet.side > 0, sheet.side < 0])
    return jnp.any(others & (jnp.arange(system.lam0_label) == label))


def _with_row(rows: Any, chosen: Array, new: Any) -> Any:
    def put(old: Array, one: Array) -> Array:
        return jnp.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), one, old).astype(old.dtype)

    return jax.tree.map(put, rows, new)
