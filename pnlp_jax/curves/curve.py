"""The result of `trace`."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..backend.strictness import lenient
from ..backend.trees import refuse_complex, refuse_masked, take
from ..continuation import tolerances
from ..continuation.batches import concatenate
from ..continuation.definitions import Definition
from ..continuation.fritz_john import System
from ..continuation.queries import Examined
from ..continuation.report import distinct, separation, to_points
from ..core.classification import Kind
from ..core.points import Points, shorten, tally
from ..core.status import Status
from ..model.checks import refuse_pytrees
from .arcs import Ending
from .between import point_between

_LARGEST_TABLE = 2**22  # pairs of a slice and a stored point that are compared at once
_DETOUR = 1.02  # the way from one stored point to the next, through a point between, over the chord


class Slices(NamedTuple):
    """The points of a curve at several values of t."""

    points: Examined
    is_singular: np.ndarray
    which: np.ndarray  # the index of each point's t
    branch: np.ndarray


class SingularPoints(Points):
    """`Points` at which a curve turns, branches or changes its active set.

    They have the fields of `Points` and the following, and are indexed in the same way.

    Attributes:
        type: A `Singularity` for each point, as an integer from 2 to 5.
        degenerate: Whether more happens here than the type says: simultaneous events, a
            bifurcation, repeated or parallel constraints, or the end of a branch at constant t.
        delta: At type 4, the sign of ``q . d(g, h)/dt``, where q combines the active gradients
            to zero with positive weights on the inequalities. 0 where there is no such q.
        mfcq: Whether the Mangasarian-Fromovitz constraint qualification holds.
        definition: What `locate_singular` needs to find the point again.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> curve = pn.trace(well, 1.0, 0.0, (-1.0, 1.0))
        >>> print(curve.singular)
        SingularPoints: 2 points (2 singular)
          singular points: type 3 at t = -0.384900179, type 3 at t = 0.384900179
    """

    type: Array
    degenerate: Array
    delta: Array
    mfcq: Array
    definition: Definition

    __repr__ = Points.__repr__

    def _details(self) -> list[str]:
        lines = [describe_singular(self)] if np.size(self.f) else []
        return lines + (super()._details() if np.ndim(self.f) == 0 else [])


class Branches(eqx.Module):
    """The smooth pieces of a curve. Along each, the active set and the kind are constant.

    ``len(branches)`` is their number.

    Attributes:
        offsets: Branch k is ``curve.points[offsets[k]:offsets[k + 1]]``, in order, with its ends.
        kind: A `Kind` for each branch.
        ending: Two values of `Ending` for each branch, for its first and its last point.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> curve = pn.trace(well, 1.0, 0.0, (-1.0, 1.0))
        >>> [pn.Kind(kind).name for kind in curve.branches.kind]
        ['MINIMUM', 'MAXIMUM', 'MINIMUM']
        >>> maxima = curve.points[curve.branches.rows(1)]
        >>> print(abs(maxima.u).max().round(4))
        0.5774
    """

    offsets: np.ndarray
    kind: np.ndarray
    ending: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    def rows(self, branch: int) -> slice:
        """Find the points of one branch.

        Args:
            branch: The index of the branch.

        Returns:
            The slice of ``curve.points`` that holds it, with both its ends.
        """
        return slice(int(self.offsets[branch]), int(self.offsets[branch + 1]))


class Curve(eqx.Module):
    """A connected component of the critical set of a problem with one parameter.

    It is the result of `trace`: a graph whose edges are smooth branches, which meet in singular
    points.

    Attributes:
        points: The `Points` of all branches, one branch after another. Their `alpha` is t.
        singular: The `SingularPoints`, each once, by rising t.
        branches: The `Branches`: which points form each, of what kind they are, and how it ends.
        status: A `Status`. It is ``UNBOUNDED`` if all was followed but a branch runs to infinity.
        interval: The ``(t_min, t_max)`` of the call.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> curve = pn.trace(well, 1.0, 0.0, (-1.0, 1.0))
        >>> curve.success, len(curve.branches), len(curve.singular)
        (True, 3, 2)
        >>> print(curve.at(0.1).u.round(4))
        [-1.0467  0.9456  0.101 ]
    """

    points: Points
    singular: SingularPoints
    branches: Branches
    status: Status
    interval: np.ndarray
    _system: System
    _examined: Examined
    _is_singular: np.ndarray
    _width: int = eqx.field(static=True)

    @property
    def success(self) -> bool:
        """Whether every branch was followed to a singular point or to an end of the interval."""
        return self.status == Status.SUCCESS

    @lenient
    def at(self, t: float) -> Points:
        """Find every distinct point of the curve at one value of the parameter.

        Args:
            t: The parameter, a number.

        Returns:
            `Points` of all kinds, corrected to full accuracy, by rising f. There may be none.

        Raises:
            ValueError: If `t` is not one finite number.
        """
        return distinct_at(self._system, self.slices, t)

    def stored(self, rows: np.ndarray) -> Examined:
        """Give some of `points` in the library's own flat form. Programs should index `points`.

        Args:
            rows: Indices into `points`.

        Returns:
            The points as vectors like ``singular.definition.w``, with their working sets.
        """
        return take(self._examined, rows)

    def half_branches(self, w: np.ndarray) -> list[tuple[Examined, Examined]]:
        """Find the branches that end at a point, in the flat form of `stored`.

        Args:
            w: The point, such as a row of ``singular.definition.w``.

        Returns:
            For each such branch, that end and the point next to it.
        """
        first, last = self.branches.offsets[:-1], self.branches.offsets[1:] - 1
        ends, inner = np.append(first, last), np.append(first + 1, last - 1)
        meets = separation(self._system, w, self._examined.w[ends]) <= tolerances.BRACKET
        meets &= np.tile(last > first, 2)
        pairs = zip(ends[meets], inner[meets], strict=True)
        return [(take(self._examined, end), take(self._examined, next_)) for end, next_ in pairs]

    def holds(self, w: np.ndarray) -> np.ndarray:
        """Tell which critical points lie on this curve.

        Args:
            w: One point in each row, in the flat form of ``singular.definition.w``.

        Returns:
            A Boolean for each row.
        """
        system, stored, held = self._system, self._examined.w, np.zeros(len(w), bool)
        cut = self.slices(w[:, -1], near=w)
        held[cut.which[separation(system, w[cut.which], cut.points.w) <= tolerances.GRAZING]] = True
        # A branch at one value of t has no single point in that slice.
        level = np.abs(stored[:, -1] - w[:, -1:]) <= tolerances.ZERO * system.alpha_scale
        joined = ~np.isin(np.arange(1, len(stored)), self.branches.offsets)
        row, left = np.nonzero(level[:, :-1] & level[:, 1:] & joined)
        a, b, n = stored[left], stored[left + 1], system.sizes.n
        to_a, to_b, chord = (
            np.linalg.norm((v / system.metric(a))[:, :n], axis=1)
            for v in (w[row] - a, w[row] - b, b - a)
        )
        held[row[to_a + to_b <= _DETOUR * chord]] = True
        return held

    @lenient
    def slices(self, ts: np.ndarray, near: np.ndarray | None = None) -> Slices:
        """Cut the curve at many values of t, in the flat form of `stored`. Programs use `at`.

        Args:
            ts: The values of t.
            near: A flat point for each value. Points that are far from it are skipped.

        Returns:
            Four parts, with a row for each point found: the points, singular ones first and
            perhaps repeated; whether each is singular; its index into `ts`; and its branch.
        """
        system, stored = self._system, self._examined
        times = stored.w[:, -1]
        if len(ts) > 1 and len(ts) * len(times) > _LARGEST_TABLE:
            half = len(ts) // 2
            early, late = (
                self.slices(ts[part], None if near is None else near[part])
                for part in (slice(half), slice(half, None))
            )
            return concatenate([early, late._replace(which=late.which + half)])
        branch = np.repeat(np.arange(len(self.branches)), np.diff(self.branches.offsets))
        offset = (times - ts[:, None]) / system.alpha_scale
        hits = np.abs(offset) <= 1e-14 * (1 + np.abs(times) / system.alpha_scale)
        hits |= self._is_singular & (np.abs(offset) <= tolerances.WATCH_NOISE)
        merged = self._merged(offset, hits & self._is_singular, branch)
        exact_t, exact = np.nonzero(hits & ~merged)
        order = np.argsort(~self._is_singular[exact], kind="stable")
        exact_t, exact = exact_t[order], exact[order]
        hits |= merged
        spans = (offset[:, :-1] * offset[:, 1:] < 0) & ~hits[:, :-1] & ~hits[:, 1:]
        between_t, left = np.nonzero(spans & (branch[:-1] == branch[1:]))
        if near is not None:
            span = separation(system, stored.w[left], stored.w[left + 1])
            close = separation(system, stored.w[left], near[between_t]) <= 2 * span
            between_t, left = between_t[close], left[close]
        parts, good = [take(stored, exact)], np.zeros(0, int)
        if len(left):
            ends, sheet = (stored.w[left], stored.w[left + 1]), take(stored.sheet, left)
            corrected, found = point_between(system, *ends, sheet, ts[between_t], self._width)
            good = np.flatnonzero(found)
            parts.append(take(corrected, good))
        singular = np.append(self._is_singular[exact], np.zeros(len(good), bool))
        which = np.append(exact_t, between_t[good])
        return Slices(concatenate(parts), singular, which, branch[np.append(exact, left[good])])

    def _merged(self, offset: np.ndarray, singular: np.ndarray, branch: np.ndarray) -> np.ndarray:
        """For each t, the points next to a `singular` one that only rounding parts from it in t.
        A branch that leaves it flatly enough has many, and they are no further solutions."""
        merged = np.zeros_like(singular)
        for row, end in np.argwhere(singular):
            rows = np.flatnonzero(branch == branch[end])
            rows = rows if rows[0] == end else rows[::-1]
            level = np.abs(offset[row, rows]) <= tolerances.WATCH_NOISE
            merged[row, rows[1 : np.argmin(level)]] = True  # none of a branch at one t
        return merged

    def __repr__(self) -> str:
        lines = [f"Curve: {Status(self.status).name.lower()}, {len(self.points)} points"]
        if len(self.points):
            t = np.asarray(self.points.alpha)
            lines[0] += f" for t from {t.min():.6g} to {t.max():.6g}"
            lines.append(f"{len(self.branches)} branches: {tally(self.branches.kind, Kind)}")
            lines.append(describe_singular(self.singular))
        for k, last in np.argwhere(self.branches.ending >= Ending.INFINITY)[:4]:
            t_end = float(self.points.alpha[self.branches.offsets[k + last] - last])
            reason = Ending(self.branches.ending[k, last]).name.lower()
            lines.append(f"branch {k} ends at t = {t_end:.6g}: {reason}")
        is_explained = self.status == Status.UNBOUNDED and Ending.INFINITY in self.branches.ending
        if not (self.status == Status.SUCCESS or is_explained) or not len(self.points):
            lines.append(Status(self.status).advice)
        return "\n  ".join(lines)


def distinct_at(system: System, slices: Callable[[np.ndarray], Slices], t: float) -> Points:
    cut = slices(np.array([checked_scalar(t, "t")]))
    kept = distinct(system, cut.points)
    return to_points(system, take(cut.points, kept), cut.is_singular[kept])


def describe_singular(points: SingularPoints) -> str:
    types, times, flags = (np.ravel(v) for v in (points.type, points.alpha, points.degenerate))
    if len(types) > 6:
        counts = sorted(collections.Counter(types.tolist()).items())
        entries = [f"{count} of type {type_}" for type_, count in counts]
        return f"singular points: {', '.join(entries)}; {flags.sum()} degenerate"
    entries = [
        f"type {type_}{' (degenerate)' * bool(flag)} at t = {round(t, 12) + 0:.9g}"
        for type_, t, flag in zip(types, times, flags, strict=True)
    ]
    return f"singular points: {shorten(entries) or 'none'}"


def checked_scalar(value: Any, name: str) -> float:
    refuse_masked(value, name)
    refuse_complex(**{name: value})
    refuse_pytrees(**{name: value})
    try:
        number = float(np.asarray(value, float).reshape(()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be one number, but it is {value!r}. For several parameters use "
            "`atlas`, or hold all but one with `pn.vary`."
        ) from error
    if not np.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but it is {number}.")
    return number
