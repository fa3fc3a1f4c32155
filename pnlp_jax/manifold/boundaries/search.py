"""Search for the boundary nearest to a solution, in any number of parameters.

Arcs leave the solution along the axes, at random, towards corners of the box, and towards the
places where linear models of the events vanish. From where they end, the distance is minimised
along each boundary. A last arc checks that the solution really reaches the nearest point found,
and meets nothing on its way.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend.trees import replace
from ...continuation import tolerances
from ...continuation.fritz_john import Sheet, System
from ...continuation.queries import Examined
from ...continuation.report import separation
from ..regions import Meaning
from .arcs import ArcEnd, follow_arc
from .events import (
    FOLD,
    Event,
    EventPoint,
    correct_in_place,
    correct_onto_event,
    is_sound,
    nearby_event_point,
)
from .nearest import BoundaryPoint, Frame, minimise_distance

_ROUNDS = 3  # of aiming by linear models, each from the ends of the last round's arcs
_PROMISING = 2.0  # a linear model is tried if it promises at most this times the best distance
_TILT = 1e-3  # arcs are turned by this, off lines of symmetry that would hold them on a saddle
_SHORT = 1e-7  # the last arc stops short of its target by this share
_SAME_SHEET = 0.05  # even beside a cusp, where x goes as the cube root of alpha
_FEWEST_RANDOM = 16  # lines, each followed both ways
_CHECKS = 64


class Candidate(NamedTuple):
    arrival: ArcEnd
    converged: bool  # the distance is least there along the boundary

    def rank(self, frame: Frame) -> float:
        """Of candidates that are equally near, one that converged comes first."""
        return frame.distance(self.arrival.w) * (1 - _SHORT * self.converged)


class BoundarySearch:
    def __init__(self, system: System, start: Examined, frame: Frame, seed: int):
        self.system, self.start, self.frame = system, start, frame
        self.d, self._random = system.sizes.d, np.random.default_rng(seed)
        self._reached: list[ArcEnd] = []  # on a boundary
        self._unchecked: list[Candidate] = []
        self._best = np.inf
        # The error of a located event, as a distance.
        self._noise = tolerances.ZERO / 10 * np.min(system.alpha_scale / frame.units)

    def nearest(self, hints: np.ndarray, folds: np.ndarray) -> Candidate | None:
        """`hints` holds parameters that are thought to lie near a boundary, and `folds` points
        that are thought to lie on a fold."""
        d, frame = self.d, self.frame
        spread = self._random.normal(size=(max(d, _FEWEST_RANDOM), d)) * (d > 1)
        spread = np.vstack([np.eye(d), spread]) * frame.units
        upper = np.unique(self._random.random((2 * _FEWEST_RANDOM, d)) < 0.5, axis=0)
        corners = np.where(upper, *frame.box[::-1]) - frame.centre
        ends = self._follow_arcs(np.vstack([spread, -spread, corners]))
        centre = ArcEnd(self.start.w, Meaning.BOX, sheet=self.start.sheet)
        places = [centre, *ends, *self._follow_arcs(hints - frame.centre)]
        for _ in range(_ROUNDS):
            places = self._follow_arcs(self._aims(places))
        return self._settle(ends, folds)

    def _settle(self, ends: list[ArcEnd], folds: np.ndarray) -> Candidate | None:
        """From the boundaries that were met to the nearest point."""
        hidden = [ArcEnd(w, Meaning.FOLD, Event(self.start.sheet, FOLD), w) for w in folds]
        self._minimise_from(self._reached + hidden + self._round_corners(ends), 4 * self.d + 16)
        return self._checked()

    def _round_corners(self, ends: list[ArcEnd]) -> list[ArcEnd]:
        """The events that second arcs meet, from the ends of the first to random places. Seen from
        in front of a cusp, its folds are hidden behind its tip."""
        arrivals = []
        for w, *_ in ends if self.d > 1 else []:
            if self.frame.gaps(w).min() <= tolerances.ZERO:
                way = self._random.uniform(*self.frame.box) - w[-self.d :]
                arrivals.append(
                    follow_arc(self.system, replace(self.start, w=w), way, self.frame.box)
                )
        return [arrival for arrival in arrivals if arrival.event is not None]

    def _follow(self, direction: np.ndarray, box: np.ndarray) -> ArcEnd:
        return follow_arc(self.system, self.start, direction, box)

    def _follow_arcs(self, directions: np.ndarray) -> list[ArcEnd]:
        """Follow arcs. Returns their ends, where the solution is regular."""
        ends = []
        for direction in directions[np.any(directions != 0, axis=1)]:
            arrival = self._follow(self._perturbed(direction), self.frame.box)
            if arrival.meaning != Meaning.BOX:
                self._reached.append(arrival)
                self._best = min(self._best, self.frame.distance(arrival.w))
            if arrival.meaning in (Meaning.BOX, Meaning.ACTIVE_SET):
                ends.append(arrival)
        return ends

    def _perturbed(self, direction: np.ndarray) -> np.ndarray:
        """From a wall of the box, it turns along that wall instead of through it."""
        frame = self.frame
        size = _TILT * np.linalg.norm(direction / frame.units)
        direction = direction + size * self._random.normal(size=self.d) * frame.units
        on_low, on_high = np.split(frame.gaps(frame.centre) <= tolerances.ZERO, 2)
        inward = np.where(on_low, 1, np.where(on_high, -1, 0))
        return np.where(inward * direction < 0, inward * size * frame.units, direction)

    def _aims(self, places: list[ArcEnd]) -> np.ndarray:
        """For each event, towards the nearest zero of its linear models at the places."""
        frame = self.frame
        aims: dict[int, tuple[float, np.ndarray]] = {}
        for k, place in enumerate(places):
            labels, normals, levels = self._linear_models(place.w, place.sheet)
            offsets, distances = _nearest_on_planes(normals, levels, frame.offset(frame.box))
            for label, offset, distance in zip(labels, offsets, distances, strict=True):
                key = label if label != FOLD else -1 - k  # folds of different modes share a label
                if distance < aims.get(key, (_PROMISING * self._best,))[0]:
                    aims[key] = distance, offset
        chosen = sorted(aims.values(), key=lambda aim: aim[0])[: 2 * self.d + 8]
        return np.reshape([offset for _, offset in chosen], (-1, self.d)) * frame.units

    def _labels(self, sheet: Sheet, values: np.ndarray) -> np.ndarray:
        """Of the watched functions whose zeros are boundaries."""
        return np.flatnonzero(self.system.watchable(sheet)[: self.system.lam0_label + 1])

    def _linear_models(self, w: np.ndarray, sheet: Sheet) -> tuple[np.ndarray, ...]:
        """Labels, and for each the plane ``normal . offset = level`` on which it would vanish."""
        system, frame = self.system, self.frame
        stretch, here = (
            frame.units / system.alpha_scale,
            correct_in_place(system, w, sheet, steps=1),
        )
        labels = self._labels(sheet, here.point.values)
        normals = here.slopes[:, labels].T * stretch
        levels = normals @ frame.offset(w) - here.point.values[labels]
        # One Newton step towards a fold ends on gamma's plane.
        planes = self._random.normal(size=(self.d - 1, len(w))) * (
            np.arange(len(w)) >= len(w) - self.d
        )
        towards = correct_onto_event(system, Event(sheet, FOLD), w, frame.box, planes, steps=1)
        if np.isfinite(towards.tangents).all() and np.isfinite(towards.onward).all():
            normal = np.linalg.pinv(towards.tangents[:, -self.d :])[:, -1] * stretch
            labels, normals = np.append(labels, FOLD), np.vstack([normals, normal])
            levels = np.append(levels, normal @ frame.offset(towards.onward))
        return labels, normals, levels

    def _minimise_from(self, arrivals: list[ArcEnd], budget: int) -> None:
        """Each event gets a first try before any gets a second, the more promising first."""
        system, frame, starts = self.system, self.frame, []
        for arrival in arrivals:
            event = arrival.event
            found = event and nearby_event_point(system, event, arrival.beside, frame.box)
            if event and found and (point := _boundary_point(system, found)):
                starts.append((arrival, event, point))
        promises = [frame.to_tangent_plane(point) for _, _, point in starts]
        starts = [starts[k] for k in np.argsort(promises, kind="stable")]
        labels = [event.label for _, event, _ in starts]
        tries = [labels[:k].count(label) for k, label in enumerate(labels)]
        chosen = np.argsort(tries, kind="stable")[:budget]
        closest = np.argsort([frame.distance(arrival.w) for arrival, _, _ in starts])[:1]
        for arrival, event, point in (starts[k] for k in np.union1d(chosen, closest)):
            point, converged = minimise_distance(partial(self._project, event), point, frame)
            moved = arrival._replace(w=point.exact, beside=point.w)
            self._unchecked.append(Candidate(moved, converged))

    def _project(
        self, event: Event, w: np.ndarray, walls: list[int], normals: np.ndarray
    ) -> BoundaryPoint | None:
        system, zeros = self.system, self.system.wall_label(np.array(walls, int), 0)
        return _boundary_point(
            system, correct_onto_event(system, event, w, self.frame.box, normals, zeros=zeros)
        )

    def _checked(self) -> Candidate | None:
        """The nearest candidate that the solution reaches, or else the nearest arc's end."""
        frame = self.frame
        for _ in range(_CHECKS):
            if not self._unchecked:
                break
            self._unchecked.sort(key=lambda candidate: candidate.rank(frame))
            candidate = self._unchecked.pop(0)
            target = candidate.arrival.w
            if self._is_nearer(self._best, target):
                break
            end = self._towards(target)
            if end.meaning != Meaning.BOX and self._is_nearer(frame.distance(end.w), target):
                self._reached.append(end)
                self._best = min(self._best, frame.distance(end.w))
                self._minimise_from([end], budget=1)
            elif separation(self.system, end.w, target) <= _SAME_SHEET:
                return candidate
            self._unchecked = [
                other
                for other in self._unchecked
                if separation(self.system, other.arrival.w, target) > tolerances.GRAZING
            ]
        arrival = min(self._reached, key=lambda arrival: frame.distance(arrival.w), default=None)
        return arrival and Candidate(arrival, self.d == 1 and arrival.event is not None)

    def _is_nearer(self, distance: float, w: np.ndarray) -> bool:
        """By more than the error of a located event."""
        return bool(distance < (1 - 3 * _SHORT) * self.frame.distance(w) - self._noise)

    def _towards(self, target: np.ndarray) -> ArcEnd:
        """Follow an arc to a wall that is put just short of the target."""
        way, box = target[-self.d :] - self.frame.centre, self.frame.box.copy()
        shares = np.abs(way) / self.system.alpha_scale
        if shares.max() <= tolerances.ZERO:
            return ArcEnd(self.start.w, Meaning.BOX)
        axis = np.argmax(shares)
        box += np.outer([-1, 1], self.system.alpha_scale)  # the target may lie on a true wall
        box[int(way[axis] > 0), axis] = self.frame.centre[axis] + (1 - _SHORT) * way[axis]
        return follow_arc(self.system, self.start, way, box)


def _boundary_point(system: System, found: EventPoint) -> BoundaryPoint | None:
    if not is_sound(found):
        return None
    return BoundaryPoint(
        found.point.w, found.onward, system.metric(found.point.w), found.tangents[:-1]
    )


def _nearest_on_planes(
    normals: np.ndarray, levels: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point in the box nearest to zero of each plane ``normal . p = level``, and its distance.
    For a plane outside, the corner nearest to it, and the distance to the plane by that way.

    The point is ``clip(t * normal)``, whose level rises with t and is linear between the kinks.
    """
    normals, levels = normals * np.where(levels < 0, -1, 1)[:, None], np.abs(levels)
    with np.errstate(all="ignore"):
        kinks = np.nan_to_num(np.where(normals > 0, box[1], box[0]) / normals, posinf=0, neginf=0)
        kinks = np.sort(np.column_stack([np.zeros(len(levels)), kinks]), axis=1)
        corners = np.clip(kinks[..., None] * normals[:, None], *box)
        heights = np.sum(corners * normals[:, None], axis=2)
        t = [np.interp(*row) for row in zip(levels, heights, kinks, strict=True)]
        points = np.clip(np.reshape(t, (-1, 1)) * normals, *box)
        return points, np.linalg.norm(points, axis=1) * np.maximum(levels / heights[:, -1], 1)
