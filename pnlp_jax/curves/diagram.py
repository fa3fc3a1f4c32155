"""The result of `explore`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array

from ..backend.strictness import lenient
from ..backend.trees import refuse_masked, take
from ..continuation import tolerances
from ..continuation.batches import concatenate
from ..continuation.definitions import FOLD, Definition
from ..continuation.fritz_john import System
from ..continuation.implicit import model_like
from ..continuation.margins import NearestPoint, switch
from ..continuation.queries import Examined
from ..continuation.report import (
    fields_of,
    is_minimiser,
    no_points,
    separation,
)
from ..core.classification import Kind
from ..core.points import Points, Solution, tally
from ..core.status import Status
from ..model.checks import refuse_pytrees, require_float64
from ..model.problem import Problem
from ..search.situations import Situation
from .curve import Curve, Slices, distinct_at
from .situations import NoJump

_ENVELOPE_SLICES = 101


class Jump(eqx.Module):
    """A jump that led from one component to another, at a fixed value of t.

    Attributes:
        situation: The `Situation` from which it started.
        sense: 1 for a descent on f, -1 for one on -f.
        source: The index in `Diagram.curves` of the component left; -1 for a random restart.
        target: That of the component reached.
        origin: Where it started: a single point. For a restart only `u` and `alpha` have meaning.
        landing: The critical point that it reached.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> diagram = pn.explore(well, 1.0, 0.1, (-0.2, 0.2))
        >>> jump = diagram.jumps[0]
        >>> jump.source, jump.target, bool(jump.origin.u > 0 > jump.landing.u)
        (0, 1, True)
    """

    situation: Situation
    sense: int
    source: int
    target: int
    origin: Points
    landing: Points

    def __repr__(self) -> str:
        source = f"curve {self.source}" if self.source >= 0 else "a random point"
        return (
            f"Jump ({Situation(self.situation).name.lower()}) from {source} to curve "
            f"{self.target} at t = {float(self.landing.alpha):.6g}"
        )


class NoJumps(eqx.Module):
    """Lowest points of components from which no jump exists. ``len`` gives their number.

    Attributes:
        case: A `NoJump` for each point.
        curve: The index of its component in `Diagram.curves`.
        t: Its parameter.
    """

    case: np.ndarray
    curve: np.ndarray
    t: np.ndarray

    def __len__(self) -> int:
        return len(self.case)


class Diagram(eqx.Module):
    """Components of the critical set, and the jumps that found them.

    It is the result of `explore`. That search is a heuristic: it may miss components, and proves
    no global optimality.

    Attributes:
        curves: A `Curve` for each component, in the order of discovery.
        jumps: A `Jump` for each way found from one component to another.
        no_jumps: The `NoJumps`: where no jump exists, and why.
        status: A `Status`. It is ``SUCCESS`` if the search ran out of places to jump from.
        interval: The ``(t_min, t_max)`` of the call.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> diagram = pn.explore(well, 1.0, 0.0, (-1.0, 1.0))
        >>> print(diagram.lowest([-0.1, 0.1]).u.round(4), diagram.switches.round(9) + 0)
        [ 1.0467 -1.0467] [0.]
        >>> len(diagram.at(0.1))
        3
    """

    curves: tuple[Curve, ...]
    jumps: tuple[Jump, ...]
    no_jumps: NoJumps
    status: Status
    interval: np.ndarray
    _system: System

    @property
    def success(self) -> bool:
        """Whether `status` is ``SUCCESS``."""
        return self.status == Status.SUCCESS

    @lenient
    def at(self, t: float) -> Points:
        """Find every distinct point of all the curves at one value of the parameter.

        Args:
            t: The parameter, a number.

        Returns:
            `Points` of all kinds, corrected to full accuracy, by rising f. There may be none.

        Raises:
            ValueError: If `t` is not one finite number.
        """
        return distinct_at(self._system, self.slices, t)

    @lenient
    def slices(self, ts: np.ndarray) -> Slices:
        """Cut all curves at many values of t, in the library's flat form. Programs should use `at`.

        Args:
            ts: The values of t.

        Returns:
            As `Curve.slices`, with the branches of all curves numbered consecutively.
        """
        none = np.zeros(0, int)
        parts, first = [Slices(no_points(self._system), none != 0, none, none)], 0
        for curve in self.curves:
            cut = curve.slices(ts)
            parts.append(cut._replace(branch=cut.branch + first))
            first += len(curve.branches)
        return concatenate(parts)

    def _lowest(self, ts: np.ndarray) -> tuple[Examined, np.ndarray, np.ndarray]:
        """All points at `ts` with their branches, and for each t the row of the lowest minimiser
        (-1 for none)."""
        points, singular, which, branch = self.slices(ts)
        kinds = np.concatenate([np.zeros(0), *(curve.branches.kind for curve in self.curves)])
        rows = np.full(len(ts), -1)
        # The end of a branch of minimisers counts with it; alone, a singular point says little.
        fit = np.flatnonzero(
            is_minimiser(self._system, points) & (~singular | (kinds[branch] == Kind.MINIMUM))
        )
        fit = fit[np.argsort(-points.f[fit], kind="stable")]
        rows[which[fit]] = fit
        return points, branch, rows

    @lenient
    def lowest(self, t: Any) -> Solution:
        """Find the lowest of the minimisers that the curves hold.

        Args:
            t: The parameter: a number, or an array of any shape.

        Returns:
            A `Solution` with the batch shape of `t`. Where the curves hold no minimiser, its
            status is ``NOT_FOUND`` and its numbers are NaN.
        """
        refuse_masked(t, "t")
        refuse_pytrees(t=t)
        ts = np.asarray(t, float)
        points, _, rows = self._lowest(ts.ravel())
        missing = no_points(self._system, 1)
        chosen = take(concatenate([points, missing]), rows.reshape(ts.shape))
        fields = fields_of(self._system, chosen, rows.reshape(ts.shape) < 0)
        status = np.where(rows < 0, Status.NOT_FOUND, Status.SUCCESS).reshape(ts.shape)
        fields.update(alpha=ts, status=status, steps=np.zeros_like(status))
        return jax.device_put(Solution(**fields))

    @property
    @lenient
    def switches(self) -> np.ndarray:
        """The values of t at which the lowest minimiser passes to another branch, in order."""
        system, margin = self._system, tolerances.ZERO * self._system.alpha_scale[0]
        ends = np.concatenate([np.zeros(0), *(curve.singular.alpha for curve in self.curves)])
        ts = np.concatenate(
            [
                np.linspace(self.interval[0], self.interval[1], _ENVELOPE_SLICES),
                ends - margin,
                ends + margin,
            ]
        )
        ts = np.unique(np.clip(ts, *self.interval))
        points, branch, rows = self._lowest(ts)
        found: list[float] = []
        for k in np.flatnonzero((rows[:-1] >= 0) & (rows[1:] >= 0)):
            left, right = rows[k], rows[k + 1]
            if branch[left] == branch[right]:
                continue
            if ts[k + 1] - ts[k] > 3 * margin:
                found += self._crossings(ts[k], ts[k + 1], branch[left], branch[right], 8)
            elif separation(system, points.w[left], points.w[right]) > 10 * tolerances.BRACKET:
                found.append(float(ts[k] + ts[k + 1]) / 2)
        return np.array([t for k, t in enumerate(found) if k == 0 or t - found[k - 1] > 3 * margin])

    @lenient
    def locate_switch(self, problem: Problem, index: int = 0) -> Array:
        """Find one of the `switches` on a changed problem, as a differentiable function of it.

        It works under `jit`, `vmap` and `grad`, as `locate_singular` does.

        Args:
            problem: The one that was explored, with the same shapes but perhaps other constants.
            index: Which of the switches.

        Returns:
            The value of t at which the same two minimisers have the same f. It is NaN if Newton's
            method fails, or if either has changed its active set.

        Raises:
            IndexError: If there is no such switch.
            ValueError: If one of the two minimisers ends there. Its end is a singular point.

        Example:
            >>> well = lambda k: pn.Problem(lambda u, t: (u**2 - 1) ** 2 + (t - k**2) * u)
            >>> diagram = pn.explore(well(0.5), 1.0, 0.0, (-1.0, 1.0))
            >>> round(float(jax.grad(lambda k: diagram.locate_switch(well(k)))(0.5)), 9)
            1.0
        """
        require_float64("locate_switch")
        with jax.core.eval_context():
            near, example = self._switch(index), self.curves[0].points[0]
        return switch(model_like(problem, example), near)[0]

    def _switch(self, index: int) -> NearestPoint:
        system, switches = self._system, self.switches
        if not -len(switches) <= index < len(switches):
            raise IndexError(f"`index` is {index}, but the diagram has {len(switches)} switches.")
        t, width = switches[index], system.alpha_scale[0]
        points, _, rows = self._lowest(t + np.array([-1, 1]) * tolerances.SAME_POINT * width)
        pair = take(points, rows)
        if rows.min() < 0 or abs(pair.f[0] - pair.f[1]) > tolerances.BRACKET * system.f_scale:
            raise ValueError(
                f"At switch {index} a minimiser ends, and f jumps. Give that end, which is among "
                "the singular points of its curve, to `locate_singular`."
            )
        both = Definition.of(system, pair.w, pair.sheet, np.full(2, FOLD))
        none = np.zeros((0, 1)), np.zeros(0, int)
        return NearestPoint(both, *none, np.array([t]), np.ones(1), self.interval[:, None])

    def _crossings(self, a: float, b: float, left: int, right: int, depth: int) -> list[float]:
        """Where f on two branches is equal, unless a third lies lower there."""

        def advantage(t: float) -> float:
            cut = self.slices(np.array([t]))
            low, high = (cut.points.f[cut.branch == k].min(initial=np.inf) for k in (left, right))
            return float(np.nan_to_num(low - high))

        tie = tolerances.WATCH_NOISE * self._system.f_scale
        before, after = advantage(a), advantage(b)
        if max(abs(before), abs(after)) <= tie:
            return []  # f is equal all along, as by symmetry
        if before * after >= 0:
            return [a if abs(before) < abs(after) else b]
        t = scipy.optimize.brentq(advantage, a, b, xtol=1e-13 * self._system.alpha_scale[0])
        _, branch, (row,) = self._lowest(np.array([t]))
        if depth == 0 or row < 0 or branch[row] in (left, right):
            return [t]
        third = int(branch[row])
        return self._crossings(a, t, left, third, depth - 1) + self._crossings(
            t, b, third, right, depth - 1
        )

    def __repr__(self) -> str:
        low, high = self.interval
        singular = sum(len(curve.singular) for curve in self.curves)
        lines = [
            f"Diagram: {Status(self.status).name.lower()}, {len(self.curves)} curves with "
            f"{singular} singular points, for t from {low:.6g} to {high:.6g}",
            f"jumps: {tally([jump.situation for jump in self.jumps], Situation) or 'none'}",
            f"no jump from: {tally(self.no_jumps.case, NoJump) or 'nowhere'}",
        ]
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))
