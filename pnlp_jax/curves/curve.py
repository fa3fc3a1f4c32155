"""The result of `trace`."""

import collections
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..backend.trees import take
from ..continuation import tolerances
from ..continuation.batches import Examined, concatenate
from ..continuation.fritz_john import Sheet, System
from ..continuation.report import distinct, separation, to_points
from ..core.classification import Kind
from ..core.points import Points, shorten, tally
from ..core.status import Status
from .arcs import Ending
from .between import point_between

_LARGEST_TABLE = 2**22  # pairs of a slice and a stored point that are compared at once
_DETOUR = 1.02  # the way from one stored point to the next, through a point between, over the chord


class Definition(eqx.Module):
    """The equations of a singular point, from which `locate_singular` finds it again."""

    w: Array
    sheet: Sheet
    label: Array
    lengths: Array
    f_scale: Array
    c_scale: Array
    alpha_scale: Array


class SingularPoints(Points):
    """`Points` at which a curve turns, branches or changes its active set.

    Attributes:
        type: 2 where a multiplier is zero, 3 where the reduced Hessian is singular, 4 and 5
            where the active gradients are dependent (5 if they span the gradient of f).
        degenerate: More happens here than the type says: simultaneous events, a bifurcation,
            repeated or parallel constraints, or the end of a branch at constant t.
        delta: At type 4, the sign of ``q . d(g, h)/dt``, where q combines the active gradients
            to zero with positive weights on the inequalities. 0 where there is no such q.
        mfcq: Whether the Mangasarian-Fromovitz constraint qualification holds.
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

    Attributes:
        offsets: Branch k is ``curve.points[offsets[k]:offsets[k + 1]]``, in order, with its ends.
        kind: A `Kind` for each branch.
        ending: Two `Ending`s for each branch, which say what its first and last points are.
    """

    offsets: np.ndarray
    kind: np.ndarray
    ending: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    def rows(self, branch: int) -> slice:
        return slice(int(self.offsets[branch]), int(self.offsets[branch + 1]))


class Curve(eqx.Module):
    """A connected component of the critical set of a problem with one parameter.

    Attributes:
        points: The points of all branches, one branch after another.
        singular: Each singular point once, by rising t.
        branches: Which points form a branch, and how each branch ends.
        status: A `Status`. It is `UNBOUNDED` if all was followed but a branch runs to infinity.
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
        return self.status == Status.SUCCESS

    def at(self, t: float) -> Points:
        """Every distinct point of the curve at `t`, to full accuracy, by rising f."""
        return distinct_at(self._system, self.slices, t)

    def stored(self, rows: np.ndarray) -> Examined:
        """Some of `points`, in the form that the kernels use."""
        return take(self._examined, rows)

    def half_branches(self, w: np.ndarray) -> list[tuple[Examined, Examined]]:
        """For each branch that ends at w, that end and the point next to it."""
        first, last = self.branches.offsets[:-1], self.branches.offsets[1:] - 1
        ends, inner = np.append(first, last), np.append(first + 1, last - 1)
        meets = separation(self._system, w, self._examined.w[ends]) <= tolerances.BRACKET
        meets &= np.tile(last > first, 2)
        pairs = zip(ends[meets], inner[meets], strict=True)
        return [(take(self._examined, end), take(self._examined, next_)) for end, next_ in pairs]

    def holds(self, w: np.ndarray) -> np.ndarray:
        """Which rows of w, critical points all, lie on this curve."""
        system, stored, held = self._system, self._examined.w, np.zeros(len(w), bool)
        points, _, which, _ = self.slices(w[:, -1], near=w)
        held[which[separation(system, w[which], points.w) <= tolerances.GRAZING]] = True
        # A branch at one value of t has no single point in that slice.
        level = np.abs(stored[:, -1] - w[:, -1:]) <= tolerances.ZERO * system.alpha_scale
        joined = ~np.isin(np.arange(1, len(stored)), self.branches.offsets)
        row, left = np.nonzero(level[:, :-1] & level[:, 1:] & joined)
        a, b, n = stored[left], stored[left + 1], system.sizes[0]
        to_a, to_b, chord = (
            np.linalg.norm((v / system.metric(a))[:, :n], axis=1)
            for v in (w[row] - a, w[row] - b, b - a)
        )
        held[row[to_a + to_b <= _DETOUR * chord]] = True
        return held

    def slices(
        self, ts: np.ndarray, near: np.ndarray | None = None
    ) -> tuple[Examined, np.ndarray, np.ndarray, np.ndarray]:
        """The points at each of `ts`, singular ones first and perhaps repeated; which are
        singular; the index into `ts` of each; and its branch. With a point `near` for each t,
        those far from it are skipped."""
        system, stored = self._system, self._examined
        times = stored.w[:, -1]
        if len(ts) > 1 and len(ts) * len(times) > _LARGEST_TABLE:
            half = len(ts) // 2
            early, late = (
                self.slices(ts[part], None if near is None else near[part])
                for part in (slice(half), slice(half, None))
            )
            return concatenate([early, (*late[:2], late[2] + half, late[3])])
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
        return concatenate(parts), singular, which, branch[np.append(exact, left[good])]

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
        if self.status not in (Status.SUCCESS, Status.UNBOUNDED) or not len(self.points):
            lines.append(Status(self.status).advice)
        return "\n  ".join(lines)


def distinct_at(system: System, slices: Callable[[np.ndarray], tuple], t: float) -> Points:
    points, singular, _, _ = slices(np.array([checked_scalar(t, "t")]))
    kept = distinct(system, points)
    return to_points(system, take(points, kept), singular[kept])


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
    try:
        number = float(np.asarray(value, float).reshape(()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be one number, but it is {value!r}. For several parameters use `atlas`."
        ) from error
    if not np.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but it is {number}.")
    return number
