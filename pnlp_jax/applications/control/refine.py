"""Refine the mesh of a control problem until its solution is that of the continuous one.

Each round puts nodes on the switching times by making them variables, measures the errors, and
spreads new nodes so that all intervals err alike (Betts, Practical Methods for Optimal Control,
section 4.7). What a finer control would gain is measured by a solve on a far finer mesh.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import run_once
from ...backend.strictness import lenient
from ...backend.trees import replace
from ...continuation.start import require_concrete
from ...core.points import Solution
from ...core.status import Status
from ...model.checks import require_positive
from ...model.problem import Problem
from ...model.soft import as_written
from ...sweeps.solve import solve
from . import mesh
from .accuracy import errors_of, overshoots
from .nature import limits_in_time
from .problem import require_counts
from .transcription import Transcription, require_solution, transcription_of

_ROUNDS = 40
_AIM = 0.6  # the share of a tolerance that a new mesh is made for
_REACH = 0.45  # in one solve, a switching time moves at most this share of the way to the next
_SLIGHT = 0.2  # the share of a tolerance at which switching times have settled
_MOST_SUBSTEPS = 64
_DOUBLINGS = 5  # a problem that fails on its first mesh may be feasible on a much finer one


class _Stage(NamedTuple):
    nodes: np.ndarray  # from 0 to 1
    substeps: int
    solution: Solution


class _Survey(NamedTuple):
    """With a row for each interval."""

    local: Any  # the errors of the states, and then that of the cost
    above: Any  # the largest violation of a limit
    states: Any


class _Error(NamedTuple):
    name: str
    size: float
    allowed: float
    parts: np.ndarray  # into which each interval should be cut
    steps: float = (
        0.0  # the least factor on the steps of the integration, apart from their own need
    )

    @property
    def is_missed(self) -> bool:
        return not self.size <= self.allowed


@lenient
def refine_mesh(
    problem: Problem,
    solution: Solution,
    *,
    tol: float = 1e-4,
    gain_tol: float | None = None,
    max_intervals: int | None = None,
) -> tuple[Problem, Solution]:
    """Move and split the intervals of a `control_problem` until its solution meets a tolerance.

    Nodes are put on the times at which a control jumps. Each solve starts from the last. In
    shooting, `substeps` is adapted too. For hundreds of intervals, collocation is far quicker.

    Args:
        problem: As `control_problem` returned it. It may be varied, but not softened.
        solution: One solution of it. The mesh is made for its parameters.
        tol: The largest error, in your own units, of each state and of the cost, summed over the
            intervals as `discretisation_error` gives them. Also the most by which a path
            constraint or a bound on a state may be violated at any time.
        gain_tol: The most by which a finer control may still change `f`. By default it is `tol`.
            A smooth control needs ten times the intervals for each two digits of this; `inf` asks
            only that the controls which were found be simulated well.
        max_intervals: The budget: by default 1,000 for shooting, and 5,000 for collocation.

    Returns:
        The new pair ``(problem, solution)``; `trajectory` gives its times. If the tolerances were
        not met, a warning says which, and the solution is the last that was found. Its status is
        then ``BUDGET``, or that of the solve that failed.

    Raises:
        ValueError: If the problem has data for each interval or counts moves, as its meaning
            would then change with the mesh.

    Example:
        A cart stops in the least time, braking a third as hard as it can push.

        >>> problem, guess = pn.control_problem(
        ...     lambda x, u: jnp.array([x[1], u[0]]), lambda x, u: 1.0, [0, 0], 0, duration=2.0,
        ...     duration_bounds=(0.1, 10), intervals=5, terminal_equalities=lambda x: x,
        ...     lower=-1.0, upper=3.0)
        >>> problem, best = pn.refine_mesh(problem, pn.solve(problem, guess, [-1.5, 0]), tol=1e-8)
        >>> round(float(best.u["duration"]), 7), len(best.u["controls"])
        (2.0, 5)
    """
    run = _Refinement(problem, solution)
    require_positive(tol=tol, gain_tol=1.0 if gain_tol == np.inf else gain_tol)
    if max_intervals is None:
        max_intervals = 1000 if run.parts.method == "shooting" else 5000
    require_counts(max_intervals=max_intervals)

    nodes = np.append(0.0, np.cumsum(run.parts.shares))
    stage = _Stage(nodes / nodes[-1], run.parts.substeps, solution)
    stage, status, reason = run.refined(stage, tol, gain_tol or tol, max_intervals)
    if status != Status.SUCCESS:
        warnings.warn(
            f"`refine_mesh` stopped at {len(stage.nodes) - 1} intervals. {reason}", stacklevel=3
        )
    found = replace(stage.solution, status=jnp.full_like(stage.solution.status, status))
    return run.on(stage.nodes, stage.substeps), found


class _Refinement:
    def __init__(self, problem: Problem, solution: Solution):
        self.parts, self.all_of = transcription_of(problem)
        require_solution(solution, self.parts)
        require_concrete("refine_mesh", problem, solution)
        if not isinstance(solution, Solution) or np.ndim(solution.f):
            raise ValueError("`solution` must be one result of `solve`. Of many, pick one.")
        self.problem, self.alpha = problem, solution.alpha
        self.whole_alpha = self.all_of(jnp.asarray(self.alpha))
        self.start = np.asarray(self.parts.split(self.whole_alpha).state)
        self._require_any_mesh()
        points = solution.u["stages"].shape[1] + 1 if "stages" in solution.u else 1
        self.order = {"shooting": 4, "trapezoidal": 2, "radau": 2 * points - 1}[self.parts.method]

    def _require_any_mesh(self) -> None:
        problem, parts = self.problem, self.parts
        if as_written(problem)[1] is not None:
            raise ValueError("`problem` is softened, at a price for each node. Refine it first.")
        bounds = [(bound, self.alpha) for bound in (problem.lower, problem.upper)]
        bounds += [(limit.bound, self.whole_alpha) for limit in parts.state_limits]
        values = [_evaluated(bound, jnp.asarray(alpha)) for bound, alpha in bounds]
        has_rows = any(np.ndim(leaf) > 1 and len(leaf) > 1 for leaf in jax.tree.leaves(values))
        if parts.has_moves or parts.varying or has_rows:
            raise ValueError(
                "`problem` counts moves, or has parameters or bounds for each interval, so its "
                "intervals cannot change. For accuracy, raise `substeps` or `order` instead."
            )

    def on(self, nodes: Any, substeps: int) -> Problem:
        """The problem on another mesh, whose nodes may be traced."""

        def remeshed(part: Any) -> Any:
            shares = nodes[1:] - nodes[:-1]
            return replace(part, shares=shares, substeps=substeps) if _is_whole(part) else part

        old = self.problem
        f, g, h = jax.tree.map(remeshed, (old.f, old.g, old.h), is_leaf=_is_whole)
        names = {key: own for key, own in old.names if key == "alpha"}
        return Problem(f, g, h, old.lower, old.upper, names=names)

    def refined(
        self, stage: _Stage, tol: float, gain_tol: float, most: int
    ) -> tuple[_Stage, Status, str]:
        """The last stage, and why the run ended there."""
        reason = "The switching times did not settle."
        if not stage.solution.success:
            # Its states mean nothing, so they start again as the guess of `control_problem` did.
            u = jax.tree.map(np.nan_to_num, jax.device_get(stage.solution.u))
            u |= {key: 0 * u[key] + self.start for key in u.keys() & {"states", "stages"}}
            blank = replace(jax.tree.map(np.zeros_like, stage.solution), u=u)
            stage = self._first_solved(stage._replace(solution=blank), most)
            if not stage.solution.success:
                return stage, Status(int(stage.solution.status)), stage.solution.message
        has_settled = False
        for _ in range(_ROUNDS):
            survey = self._survey(stage)
            needs = np.array(
                [mesh.parts_for_sum(e, _AIM * tol, self.order) for e in survey.local.T]
            )
            # Switching times that were free before the integration is right would exploit it.
            missed = self._of_integration(stage, survey, needs, tol)
            if not missed and not has_settled and len(self._switches(stage.solution)):
                if moved := self._on_switches(stage, min(tol, gain_tol)):
                    stage, has_settled = moved
                    continue
                missed = [_Error("the error of a switching time", np.nan, tol, 0 * needs[0] + 2)]
            if not (missed := missed or self._of_control(stage, survey, tol, gain_tol)):
                return stage, Status.SUCCESS, ""
            sizes = (f"{e.name} is {e.size:.2g}, not {e.allowed:.2g}" for e in missed)
            reason = f"There {', and '.join(sizes)}."
            parts = np.max([mesh.graded(error.parts, stage.nodes) for error in missed], axis=0)
            nodes = mesh.spread(stage.nodes, parts, self._switches(stage.solution), most)
            steps = np.maximum(needs.max(axis=0), max(error.steps for error in missed))
            substeps = self._substeps(stage, steps, nodes)
            if len(nodes) <= len(stage.nodes) and substeps <= stage.substeps:
                break
            finer = self._moved(stage._replace(substeps=substeps), nodes)
            if not finer.solution.success:
                reason += f" On a finer mesh the solve failed. {finer.solution.message}"
                return stage, Status(int(finer.solution.status)), reason
            stage, has_settled = finer, False
        return stage, Status.BUDGET, f"{reason} Raise `max_intervals`, `tol` or `gain_tol`."

    def _first_solved(self, last: _Stage, most: int) -> _Stage:
        stage = self._moved(last, last.nodes)
        for _ in range(_DOUBLINGS):
            nodes = mesh.halved(stage.nodes)
            if stage.solution.success or len(nodes) > most + 1:
                break
            stage = self._moved(last, nodes)
        return stage

    def _moved(self, last: _Stage, nodes: np.ndarray) -> _Stage:
        guess = mesh.carried_over(last.solution, self.start, last.nodes, nodes)
        found = solve(self.on(nodes, last.substeps), guess, self.alpha)
        return _Stage(nodes, last.substeps, found)

    def _switches(self, solution: Solution) -> np.ndarray:
        active = np.asarray(solution.active)[limits_in_time(solution.layout)]
        return mesh.switches(np.asarray(solution.u["controls"]), active.T)

    def _on_switches(self, stage: _Stage, allowed: float) -> tuple[_Stage, bool] | None:
        """With the best switching times nearby, and whether they need not move any further.

        The nodes between two of them keep their proportions, and controls on a bound stay there.
        None if a solve fails.
        """
        free = self._switches(stage.solution)
        times = stage.nodes[np.array([0, *free, -1])]
        pulls = np.stack([np.interp(stage.nodes, times, row) for row in np.eye(len(times))[1:-1]])
        room, (low, high) = _REACH * np.diff(times), self._holding(stage.solution)
        room[[0, -1]] *= 2  # the ends of the horizon do not come to meet them

        def moving(name: str) -> Any:
            def function(v: dict, alpha: Array) -> Any:
                problem = self.on(stage.nodes + v["moves"] @ pulls, stage.substeps)
                return getattr(problem, name)(v["u"], alpha)

            return None if getattr(self.problem, name) is None else function

        bounds = {"u": low, "moves": -room[:-1]}, {"u": high, "moves": room[1:]}
        guess = {"u": stage.solution.u, "moves": np.zeros(len(free))}
        found = solve(Problem(moving("f"), moving("g"), moving("h"), *bounds), guess, self.alpha)
        if not found.success:
            return None
        moves, warm = np.asarray(found.u["moves"]), replace(stage.solution, u=found.u["u"])
        nodes = stage.nodes + moves @ pulls
        released = solve(self.on(nodes, stage.substeps), warm, self.alpha)
        if not released.success:
            return None
        goes_on = np.any((moves <= -room[:-1]) | (moves >= room[1:]))
        # An arc that shrinks to nothing is held back each time, for ever less gain.
        goes_on &= abs(float(stage.solution.f - found.f)) > _SLIGHT * allowed
        goes_on |= abs(float(released.f - found.f)) > _SLIGHT * allowed
        return _Stage(nodes, stage.substeps, released), not goes_on

    def _holding(self, solution: Solution) -> list[dict]:
        """The bounds of u, closed around the controls that press on one."""
        controls, forces = np.asarray(solution.u["controls"]), solution.multipliers
        is_held = np.asarray(forces.lower["controls"]) + np.asarray(forces.upper["controls"]) > 0
        bounds = []
        for bound, absent in ((self.problem.lower, -np.inf), (self.problem.upper, np.inf)):
            own = _evaluated(bound, jnp.asarray(self.alpha)) or dict.fromkeys(solution.u)
            of_controls = np.array(own["controls"], float)  # with NaN for None
            of_controls = np.where(np.isnan(of_controls), absent, of_controls)
            bounds.append(own | {"controls": np.where(is_held, controls, of_controls)})
        return bounds

    def _survey(self, stage: _Stage) -> _Survey:
        parts = transcription_of(self.on(stage.nodes, stage.substeps))[0]

        def measured(u: dict, alpha: Array) -> _Survey:
            path = parts.intervals(u, alpha)
            errors, steps = errors_of(parts, path, alpha)
            has_limits = parts.constraints is not None or parts.state_limits
            above = overshoots(parts, path, steps, alpha) if has_limits else 0 * errors
            return _Survey(errors, jnp.maximum(above, 0).max(axis=1), path.end)

        return jax.device_get(run_once(measured, stage.solution.u, self.whole_alpha))

    def _of_integration(
        self, stage: _Stage, survey: _Survey, needs: np.ndarray, tol: float
    ) -> list[_Error]:
        """The errors that are too large. In shooting, substeps meet the need that is typical."""
        if self.parts.method == "shooting":
            typical = np.median(np.nan_to_num(needs.max(axis=0), nan=1.0))
            needs = needs / max(min(typical, _MOST_SUBSTEPS / stage.substeps), 1)
        sums = survey.local.sum(axis=0)
        errors = [
            _Error("the error of a state", sums[:-1].max(), tol, needs[:-1].max(axis=0)),
            _Error("the error of the cost", sums[-1], tol, needs[-1]),
        ]
        return [error for error in errors if error.is_missed]

    def _substeps(self, stage: _Stage, needs: np.ndarray, nodes: np.ndarray) -> int:
        """Enough for the new nodes, given the parts that each old interval needs."""
        if self.parts.method != "shooting":
            return stage.substeps
        steps = np.cumsum(np.append(0, stage.substeps * np.nan_to_num(needs, nan=2.0)))
        most = np.diff(np.interp(nodes, stage.nodes, steps)).max()
        return int(np.clip(np.ceil(most - _SLIGHT), 1, max(_MOST_SUBSTEPS, stage.substeps)))

    def _of_control(self, stage: _Stage, survey: _Survey, tol: float, gain: float) -> list[_Error]:
        """The errors that are too large, of those that come from holding the control constant."""
        local, above, states = survey
        errors = [
            _Error("the violation between nodes", above.max(), tol, np.sqrt(above / (_AIM * tol)))
        ]
        if gain < np.inf:
            blame = _relative(local[:, :-1], states).sum(axis=1) + np.diff(stage.nodes) * above
            errors.append(self._gain(stage, np.nan_to_num(blame), gain))
        return [error for error in errors if error.is_missed]

    def _gain(self, stage: _Stage, blame: np.ndarray, allowed: float) -> _Error:
        """An interval's share of it grows with its other errors, and as a finer control strays."""
        nodes, fewest = mesh.probing(stage.nodes)
        shorter = stage._replace(substeps=-(-2 * stage.substeps // fewest))
        other = self._moved(shorter, nodes)
        share = fewest / (fewest - 1)  # with what remains beyond that mesh, even at first order
        found = other.solution
        gain = share * abs(float(found.f - stage.solution.f)) if found.success else np.nan
        nodes = np.union1d(stage.nodes, other.nodes)
        old, new = (mesh.containing(each.nodes, nodes) for each in (stage, other))
        controls = np.asarray(found.u["controls"])[new]
        strays = _relative(controls - np.asarray(stage.solution.u["controls"])[old], controls) ** 2
        own = np.bincount(old, np.diff(nodes) * (strays.sum(axis=1) + np.finfo(float).eps))
        gains, goal = gain * (blame + own) / (blame + own).sum(), _AIM * allowed
        # The optimum may amplify errors of the states that are within their own tolerance.
        steps = (gain / goal) ** (1 / self.order) if blame.sum() > own.sum() else 0.0
        return _Error(
            "the gain of a finer control", gain, allowed, mesh.parts_for_sum(gains, goal, 2), steps
        )


def _is_whole(part: Any) -> bool:
    return isinstance(part, Transcription)


def _evaluated(bound: Any, alpha: Array) -> Any:
    return jax.tree.map(lambda v: v(alpha) if callable(v) else v, bound, is_leaf=callable)


def _relative(changes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Beside the range of each column."""
    floor = np.finfo(values.dtype).eps ** 0.5 * np.abs(values).max() + np.finfo(values.dtype).tiny
    return changes / (np.ptp(values, axis=0) + floor)
