"""Search for the nearest boundary of a region that is a union of many working sets.

Lines from the centre pass every event that keeps the solution's nature. The boundary that they
meet has creases, and the nearest point may lie on one. So the distance is minimised by cutting
planes (Kelley), each the tangent plane at the end of a line.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.fritz_john import NULL, Sheet, System
from ...continuation.queries import Examined
from ...continuation.report import is_minimiser
from ...continuation.seeds import held_by_solver, seed_points
from ...continuation.start import first_minimiser
from ...core.status import Status
from ..regions import Meaning
from .arcs import ArcEnd, follow_arc
from .events import correct_in_place, is_sound, nearby_event_point
from .nearest import Frame
from .pivots import sheet_beyond
from .search import BoundarySearch, Candidate

_EVENTS_PER_LABEL = 4  # on one line
_NUDGES = (1e-6, 1e-4)  # shares of the box, past an event that no pivot can pass
_FIRST_STEP = 0.02  # after an event; the next is seldom nearer
_CUTS = 60
_GAP = 1e-8  # between the distance and its lower bound by the planes, as a share
_NEAR = 1.5  # lines that end within this times the best distance start a descent
_OUTLINE_LINES, _OUTLINE_CHORD = 40, 0.08  # in two parameters; the second is a share of its size


class Nature(Protocol):
    def is_kept(self, sheet: Sheet, values: np.ndarray) -> bool: ...
    def is_slight(self, x: np.ndarray, other: np.ndarray) -> bool: ...
    def may_count(self, sheet: Sheet, values: np.ndarray) -> np.ndarray: ...


class _Cut(NamedTuple):
    """Beyond the boundary near this end, ``normal . offset >= level``."""

    end: ArcEnd
    normal: np.ndarray
    level: float


class PassingSearch(BoundarySearch):
    def __init__(self, system: System, start: Examined, frame: Frame, seed: int, nature: Nature):
        super().__init__(system, start, frame, seed)
        self.nature, self._ends = nature, [start.w[-self.d :]] * (self.d == 1)

    @property
    def outline(self) -> np.ndarray | None:
        """With one or two parameters, the ends of all lines, in order around the centre."""
        if self.d > 2:
            return None
        ends = np.clip(self._ends, *self.frame.box)
        if self.d == 1:
            return np.array([ends.min(axis=0), ends.max(axis=0)])
        return ends[np.argsort(np.arctan2(*(ends - self.frame.centre).T))]

    def _follow(self, direction: np.ndarray, box: np.ndarray) -> ArcEnd:
        """Where no outline is drawn, a line stops once it is too far to matter."""
        if self.d > 2:
            reach = 2 * _NEAR * self._best * self.frame.units
            box = np.clip(box, self.frame.centre - reach, self.frame.centre + reach)
        here: Examined | ArcEnd = self.start
        for _ in range(_EVENTS_PER_LABEL * self.system.label_count):
            if isinstance(here, ArcEnd):
                break
            end = follow_arc(self.system, here, direction, box, _FIRST_STEP)
            here = self._passed(here, end, direction)
        end = here if isinstance(here, ArcEnd) else ArcEnd(here.w, Meaning.GAP, sheet=here.sheet)
        self._ends.append(end.w[-self.d :])
        return end

    def _passed(self, last: Examined, end: ArcEnd, direction: np.ndarray) -> Examined | ArcEnd:
        """The solution just beyond the end of an arc, if it has the same nature. Else that end."""
        system, sheet = self.system, last.sheet
        if end.meaning not in (Meaning.ACTIVE_SET, Meaning.DEPENDENCE, Meaning.GAP):
            return end
        moved = np.abs((end.w - last.w)[-self.d :] / system.alpha_scale).max() > tolerances.ZERO
        if end.event is not None and end.meaning == Meaning.ACTIVE_SET:
            beyond = sheet_beyond(system, end.w, sheet, end.event.label)
            end = end._replace(beyond=beyond)
            if beyond is None or not self.nature.is_kept(beyond, end.values):
                return end
            found = correct_in_place(system, end.w, beyond)
            point = found.point
            if (
                moved
                and is_sound(found)
                and is_minimiser(system, point)
                and not point.inertia[NULL]
            ):
                return point
        return self._after_jump(end, direction)

    def _after_jump(self, end: ArcEnd, direction: np.ndarray) -> Examined | ArcEnd:
        """Where events tie, or a control that enters linearly must jump, the solver goes on."""
        system, (x, *_, alpha) = self.system, self.system.split(end.w)
        heading = direction / np.abs(direction / system.alpha_scale).max()
        for nudge in _NUDGES:
            status, found = first_minimiser(system.model, x, there := alpha + nudge * heading)
            if status == Status.INFEASIBLE:
                return end._replace(meaning=Meaning.FEASIBILITY)
            if status != Status.SUCCESS:
                continue
            held = held_by_solver(found)[None]
            points, moved = seed_points(system, found.x[None], there[None], held, 1)
            if not np.isfinite(moved[0]):
                continue
            point = take(points, 0)
            if not self.nature.is_slight(x, found.x):
                return end._replace(meaning=Meaning.FOLD)
            if not self.nature.is_kept(point.sheet, point.values):
                return end._replace(beyond=point.sheet)
            is_inside = self.frame.gaps(there).min() >= 0
            return point if is_inside else ArcEnd(end.w, Meaning.BOX, sheet=end.sheet)
        return ArcEnd(end.w, Meaning.GAP, sheet=end.sheet)

    def _labels(self, sheet: Sheet, values: np.ndarray) -> np.ndarray:
        labels = super()._labels(sheet, values)
        return labels[self.nature.may_count(sheet, values)[labels]]

    def _settle(self, ends: list[ArcEnd], folds: np.ndarray) -> Candidate | None:
        frame = self.frame
        self._fill_outline()
        found: list[Candidate] = []
        cuts: list[_Cut] = []
        for end in sorted(self._reached, key=lambda end: frame.distance(end.w)):
            offset = frame.offset(end.w)
            if len(found) > self.d + 2 or frame.distance(end.w) > _NEAR * self._best:
                break
            # An end about as far out as a minimum's own plane is on the same stretch of boundary.
            if not any(cut.normal @ offset >= cut.level / _NEAR**0.25 for cut in cuts):
                found.append(self._descend(end))
                cuts += filter(None, [self._cut(found[-1].arrival)])
                self._best = min(self._best, frame.distance(found[-1].arrival.w))
        return min(found, key=lambda candidate: candidate.rank(frame), default=None)

    def _fill_outline(self) -> None:
        """Send more lines between those whose ends are far apart."""
        for _ in range(_OUTLINE_LINES * (self.d == 2)):
            ends = np.asarray(self.outline) - self.frame.centre
            size = np.ptp(ends, axis=0) + tolerances.ZERO * self.system.alpha_scale
            ways = ends / size / np.linalg.norm(ends / size, axis=1, keepdims=True).clip(1e-300)
            chords, angles = (
                np.linalg.norm(np.roll(v, -1, 0) - v, axis=1) for v in (ends / size, ways)
            )
            chords[(angles < _OUTLINE_CHORD / 10) | (angles > 2 - _OUTLINE_CHORD)] = (
                0.0  # along a wall
            )
            if chords.max() <= _OUTLINE_CHORD:
                break
            k = int(np.argmax(chords))
            self._follow_arcs(((ways[k] + ways[(k + 1) % len(ways)]) * size)[None])

    def _cut(self, end: ArcEnd) -> _Cut | None:
        if end.event is None:
            return None
        offset, normal = self.frame.offset(end.w), np.ones(1)
        if self.d > 1:
            found = nearby_event_point(self.system, end.event, end.beside, self.frame.box)
            if not is_sound(found):
                return None
            rates = found.tangents[:-1, -self.d :] * self.system.alpha_scale / self.frame.units
            normal = np.linalg.svd(rates)[2][-1]
        normal = normal * np.copysign(1, normal @ offset)
        return _Cut(end, normal, normal @ offset)

    def _descend(self, best: ArcEnd) -> Candidate:
        frame, cuts, share = self.frame, [*filter(None, [self._cut(best)])], 1.0
        wider = frame.box + np.outer([-1, 1], self.system.alpha_scale) * tolerances.BRACKET
        for _ in range(_CUTS):
            offset, distance = frame.offset(best.w), frame.distance(best.w)
            # A plane that cuts off the best point is that of a boundary which bends the other way.
            cuts = [c for c in cuts if c.normal @ offset >= c.level - _GAP * distance]
            if not cuts or share < tolerances.BRACKET:
                break
            target = _nearest_beyond(cuts, frame.offset(frame.box))
            if np.linalg.norm(target) >= (1 - _GAP) * distance - self._noise:
                return Candidate(best, True)
            end = self._follow((offset + share * (target - offset)) * frame.units, wider)
            cut = self._cut(end)
            cuts += filter(None, [cut])
            is_inside = frame.gaps(end.w).min() >= -tolerances.ZERO
            if end.meaning != Meaning.BOX and is_inside and frame.distance(end.w) < distance:
                best, share = end, min(2 * share, 1.0)
            elif cut is None or cut.normal @ offset < cut.level - _GAP * distance:
                share /= 4
        return Candidate(best, False)


def _nearest_beyond(cuts: list[_Cut], box: np.ndarray) -> np.ndarray:
    """The point of a polytope that is nearest to zero, by Lawson and Hanson's transformation."""
    size, axes = max(cut.level for cut in cuts) or 1.0, np.eye(box.shape[1])
    normals = np.vstack([*(cut.normal for cut in cuts), axes, -axes])
    levels = np.array([*(cut.level for cut in cuts), *box[0], *-box[1]]) / size
    matrix, goal = np.vstack([normals.T, levels]), np.append(0 * box[0], 1.0)
    residual = matrix @ scipy.optimize.nnls(matrix, goal)[0] - goal
    return -size * residual[:-1] / residual[-1]
