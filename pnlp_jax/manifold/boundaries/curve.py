"""Follow the curve of an event through two parameters, round its corners and through its cusps.

In all the unknowns the curve is smooth at a cusp. Only alpha stands still there, and turns back.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...continuation import tolerances
from ...continuation.events import SAMPLES, hermite, leaps
from ...continuation.fritz_john import System, held_labels
from ...continuation.periods import differ_by_a_period
from ...continuation.queries import Examined
from ...continuation.report import separation
from ...continuation.ties import Tied, perturbed
from ..regions import Meaning
from .events import (
    FOLD,
    Event,
    EventPoint,
    correct_onto_event,
    exact_point,
    is_sound,
    kept_signs,
    nearby_event_point,
)
from .pivots import sheet_beyond

_TURN = 0.1  # radians: what a step aims at. One that turns three times as far is refused.
_MAX_DRIFT = 0.3  # the corrector's move over the step; more may mean a neighbouring curve
_ROOT_STEPS = 60
_TRIES_PER_POINT = 8


class CurvePoint(NamedTuple):
    """A point of the curve, with rates by arclength in the direction of travel."""

    event: Event
    found: EventPoint
    tangent: np.ndarray
    slopes: np.ndarray

    @property
    def w(self) -> np.ndarray:
        return self.found.point.w

    def reversed(self) -> "CurvePoint":
        return self._replace(tangent=-self.tangent, slopes=-self.slopes)


@dataclasses.dataclass
class Half:
    """The curve on one side of its start, which it leaves out."""

    path: list[CurvePoint] = dataclasses.field(default_factory=list)
    cusps: list[CurvePoint] = dataclasses.field(default_factory=list)
    end: Meaning | None = None  # None while it runs, and if it has closed
    closed: bool = False


class EventCurve:
    """The curve of an event through a point. It keeps what it found if `run` is interrupted."""

    def __init__(self, system: System, box: np.ndarray, max_step: float):
        self.system, self.box, self.max_step = system, box, max_step
        self.start: CurvePoint | None = None
        self.halves = Half(), Half()

    def run(self, event: Event, w: np.ndarray, max_points: int) -> None:
        self.start = _curve_point(event, nearby_event_point(self.system, event, w, self.box))
        for half, sense in zip(self.halves, (1, -1), strict=True):
            if self.start is None:
                half.end = Meaning.GAP
            elif not self.closed:
                self._follow_half(
                    half, self.start if sense > 0 else self.start.reversed(), max_points // 2
                )

    @property
    def closed(self) -> bool:
        return self.halves[0].closed

    def path(self) -> list[CurvePoint]:
        """From the end of the second half to that of the first."""
        ahead, behind = (half.path for half in self.halves)
        return [*behind[::-1], self.start, *ahead] if self.start else []

    def cusps(self) -> list[CurvePoint]:
        return self.halves[1].cusps[::-1] + self.halves[0].cusps

    def points(self, path: list[CurvePoint]) -> list[Examined]:
        return [exact_point(self.system, s.event, s.found, self.box) for s in path]

    def _follow_half(self, half: Half, start: CurvePoint, max_points: int) -> None:
        """Predict and correct; locate what the step crossed; look for a cusp; pivot."""
        here, step = start, min(tolerances.BLIND_STEP, self.max_step)
        signs, pivots, finite = kept_signs(start.found.point), 0, True
        for _ in range(_TRIES_PER_POINT * max_points):
            if half.end is not None or half.closed or len(half.path) >= max_points:
                return
            there, found = self._step(here, step)
            label, finite = None, finite and bool(np.isfinite(found.point.f))
            if there is not None:
                there, label = self._stop_at_crossing(here, there, signs)
            if there is None:
                step /= 2
                if step < tolerances.LEAST_STEP:
                    half.end = Meaning.GAP if finite else Meaning.DOMAIN
                continue
            if there is not here:
                if len(half.path) > 1 and (again := self._start_again(here, there, start)):
                    there, label, half.closed = again, None, True
                self._record(half, here, there)
                growth = _TURN / max(_turn(here, there), _TURN / 2)
                # By its largest entry, or the number of steps would grow with that of variables.
                longest = self.max_step / np.abs(there.tangent).max()
                step, pivots = min(step * max(growth, 0.5), longest), 0
                finite |= bool(step > tolerances.BRACKET)  # what was not finite is left behind
            here = there
            x = self.system.from_origin(self.system.split(here.w).x)
            if np.any(np.abs(x) > tolerances.DIVERGENCE * self.system.lengths):
                half.end = Meaning.INFINITY
            elif label is not None:
                pivots += 1
                turned = self._round_corner(here, label, may_pivot=pivots <= len(signs))
                here, half.end = (here, turned) if isinstance(turned, Meaning) else (turned, None)

    def _ahead(
        self, here: CurvePoint, step: float
    ) -> tuple[CurvePoint | None, EventPoint, np.ndarray]:
        guess = here.w + step * here.tangent * self.system.metric(here.w)
        found = correct_onto_event(self.system, here.event, guess, self.box, [here.tangent])
        return _curve_point(here.event, found, here), found, guess

    def _step(self, here: CurvePoint, step: float) -> tuple[CurvePoint | None, EventPoint]:
        there, found, guess = self._ahead(here, step)
        if there is None:
            return None, found
        drift = self._length(guess, there.w)
        smooth = drift <= _MAX_DRIFT * step
        smooth &= bool(np.linalg.norm(there.tangent - here.tangent) <= 3 * _TURN)
        rise, n = (there.w - here.w) / self.system.metric(here.w), self.system.sizes.n
        smooth &= not leaps(rise[:n], step * here.tangent[:n], step * there.tangent[:n])
        resolved = _turn(here, there) <= 3 * _TURN and not self._may_hide_cusps(here, there)
        return there if smooth and (resolved or step < tolerances.BRACKET) else None, found

    def _length(self, w: np.ndarray, other: np.ndarray) -> float:
        return float(np.linalg.norm((other - w) / self.system.metric(w)))

    def _may_hide_cusps(self, here: CurvePoint, there: CurvePoint) -> bool:
        """Whether alpha's speed sags so far below its chord that it may pass zero twice more."""
        heading = _heading(here, there)
        first, last = (point.tangent[-2:] @ heading for point in (here, there))
        rise = (there.w - here.w)[-2:] / self.system.alpha_scale @ heading
        sag = first + last - 2 * rise / self._length(here.w, there.w)
        return bool(sag > max(min(first, last) / 2, abs(first - last) / 10) + tolerances.ZERO)

    def _stop_at_crossing(
        self, here: CurvePoint, there: CurvePoint, signs: np.ndarray
    ) -> tuple[CurvePoint | None, int | None]:
        """The first point of the step at which a watched function vanishes, and its label. No
        point means that the step is too long to tell."""
        label, share = self._first_crossing(here, there, signs)
        if label is None:
            return there, None
        length = self._length(here.w, there.w)
        if abs(here.found.point.values[label]) <= _noise(here)[label]:
            if length > tolerances.BRACKET:
                return None, None
            return here, self._first_of_tied(here, label, signs)
        guess = here.w + share * (there.w - here.w)
        found = correct_onto_event(self.system, here.event, guess, self.box, zeros=[label])
        corner = _curve_point(here.event, found, here)
        if corner is None or self._length(guess, corner.w) > length / 10 + tolerances.SAME_POINT:
            # A function that only grazes zero cannot be solved for, but steps can approach it.
            return (here, label) if length <= tolerances.SAME_POINT else (None, None)
        if self._first_crossing(here, corner, signs)[0] not in (None, label):
            return None, None
        return corner, label

    def _first_crossing(
        self, here: CurvePoint, there: CurvePoint, signs: np.ndarray
    ) -> tuple[int | None, float]:
        """By Hermite's cubic, so that a function that comes back within the step is seen too."""
        watching = self.system.watchable(here.event.sheet)
        watching &= np.arange(len(signs)) != here.event.label
        first, last = (signs * point.found.point.values for point in (here, there))
        length, s = self._length(here.w, there.w), SAMPLES
        leaving, arriving = (signs * length * point.slopes for point in (here, there))
        samples = hermite(first, leaving, last, arriving)
        # Within the step, the cubic's own error must not pass for a dip.
        doubt = _noise(here) + np.minimum(s, 1 - s) * np.abs(leaving - arriving) / 50
        negative = (samples < -doubt) & watching & (s > 0)
        if not negative.any():
            return None, 1.0
        after = int(np.argmax(negative.any(axis=1)))
        labels = np.flatnonzero(negative[after])
        above, below = np.maximum(samples[after - 1, labels], 0), samples[after, labels]
        shares = (after - 1 + above / (above - below)) * s[1, 0]
        return int(labels[np.argmin(shares)]), float(shares.min())

    def _first_of_tied(self, here: CurvePoint, label: int, signs: np.ndarray) -> int:
        """Where minimisers tie, several functions fall from zero at once. They vanish one by one
        on the perturbed program, whose order makes the choice that an atlas makes."""
        falls = signs * here.slopes < -tolerances.ZERO
        falls &= np.abs(here.found.point.values) <= _noise(here)
        falls &= self.system.watchable(here.event.sheet)
        if not isinstance(self.system.model, Tied) or falls.sum() < 2:
            return label
        beside = correct_onto_event(
            perturbed(self.system), here.event, here.w, self.box, [here.tangent]
        )
        distances = -beside.point.values[falls] / here.slopes[falls]
        return int(np.flatnonzero(falls)[np.argmin(distances)]) if is_sound(beside) else label

    def _round_corner(self, here: CurvePoint, label: int, may_pivot: bool) -> CurvePoint | Meaning:
        """The same event on the working set beyond, or why the curve ends here. A fold ends: the
        reduced Hessian of another working set is not singular with it."""
        system = self.system
        if label >= system.lam0_label:
            return Meaning.BOX if label > system.lam0_label else Meaning.DEPENDENCE
        sheet = sheet_beyond(system, here.w, here.event.sheet, label)
        if sheet is None:
            return Meaning.FEASIBILITY
        if not may_pivot:
            return Meaning.GAP
        event = here.event._replace(sheet=sheet)
        turned = _curve_point(event, nearby_event_point(system, event, here.w, self.box))
        if turned is None or separation(system, here.w, turned.w) > tolerances.RANK + event.offset:
            return Meaning.ACTIVE_SET
        # The constraint's new watched function must rise: from zero, or where constraints were
        # exchanged, that of the one that gave way.
        changed = held_labels(sheet) != held_labels(here.event.sheet)
        changed &= np.arange(len(changed)) != event.label
        labels = np.flatnonzero(changed)
        sizes = np.maximum(np.abs(turned.found.point.values) - _noise(turned), 0.0)[labels]
        # Among tied minimisers the new multiplier is zero too, but stays so.
        slope = max(turned.slopes[labels[sizes == sizes.min()]], key=abs)
        return turned if slope > 0 else turned.reversed()

    def _start_again(
        self, here: CurvePoint, there: CurvePoint, start: CurvePoint
    ) -> CurvePoint | None:
        """The start, if the step goes through it, or its copy after a turn of an angle. The
        multipliers may have changed sign."""
        system = self.system
        if separation(system, start.w, there.w) <= tolerances.SAME_POINT:
            return start
        if self._passing(here, there, start, system.primal_entries):
            return start
        copy = self._passing(here, there, start, np.arange(-2, 0))
        return copy if copy and differ_by_a_period(system, copy.w, start.w) else None

    def _passing(
        self, here: CurvePoint, there: CurvePoint, start: CurvePoint, shown: np.ndarray
    ) -> CurvePoint | None:
        """The point of the step that agrees with the start in the `shown` entries of w."""
        metric = self.system.metric(here.w)
        chord, way = (((w - here.w) / metric)[shown] for w in (there.w, start.w))
        share = way @ chord / max(chord @ chord, np.finfo(float).tiny)
        if not (0 < share < 1 and np.linalg.norm(way - share * chord) < np.linalg.norm(chord) / 4):
            return None
        guess, normal = here.w + share * (there.w - here.w), np.zeros_like(here.w)
        guess[shown], normal[shown] = start.w[shown], chord
        found = correct_onto_event(self.system, here.event, guess, self.box, [normal])
        agrees = np.abs((found.point.w - start.w) / metric)[shown].max() <= tolerances.RANK
        return _curve_point(here.event, found, here) if agrees else None

    def _record(self, half: Half, here: CurvePoint, there: CurvePoint) -> None:
        cusp = self._cusp_between(here, there) if here.event.label == FOLD else None
        known = [point.w for point in self.cusps()]
        if cusp and all(self._length(w, cusp.w) > tolerances.SAME_POINT for w in known):
            half.cusps.append(cusp)
            if min(self._length(cusp.w, end.w) for end in (here, there)) > tolerances.SAME_POINT:
                half.path.append(cusp)
        half.path.append(there)

    def _cusp_between(self, here: CurvePoint, there: CurvePoint) -> CurvePoint | None:
        """Find the zero of alpha's speed by the Illinois method. The speed is exact, since it
        comes from gamma's gradient, so no fourth derivative is needed."""
        heading = _heading(here, there)
        speeds = [point.tangent[-2:] @ heading for point in (here, there)]
        if min(speeds) > tolerances.WATCH_NOISE or here.event.offset:
            return None
        best = (here, there)[np.argmin(np.abs(speeds))]
        steps = [0.0, (there.w - here.w) / self.system.metric(here.w) @ here.tangent]
        for _ in range(_ROOT_STEPS):
            if speeds[0] * speeds[1] >= 0 or abs(steps[1] - steps[0]) <= tolerances.WATCH_NOISE:
                break
            step = (steps[0] * speeds[1] - steps[1] * speeds[0]) / (speeds[1] - speeds[0])
            if (point := self._ahead(here, step)[0]) is None:
                break
            best, speed = point, point.tangent[-2:] @ heading
            if speed * speeds[1] < 0:
                steps, speeds = [steps[1], step], [speeds[1], speed]
            else:
                steps, speeds = [steps[0], step], [speeds[0] / 2, speed]
        return best if np.linalg.norm(best.tangent[-2:]) <= tolerances.RANK else None


def _curve_point(
    event: Event, found: EventPoint, behind: CurvePoint | None = None
) -> CurvePoint | None:
    if not is_sound(found):
        return None
    stretch = 1 / np.linalg.norm(found.tangents[0])
    point = CurvePoint(event, found, stretch * found.tangents[0], stretch * found.slopes[0])
    return point.reversed() if behind and point.tangent @ behind.tangent < 0 else point


def _noise(point: CurvePoint) -> np.ndarray:
    return tolerances.ZERO / 10 * point.found.point.units


def _heading(here: CurvePoint, there: CurvePoint) -> np.ndarray:
    """The direction of alpha at the end of a step where it moves faster."""
    faster = max(here.tangent[-2:], there.tangent[-2:], key=lambda v: v @ v)
    return faster / max(np.linalg.norm(faster), np.finfo(float).tiny)


def _turn(here: CurvePoint, there: CurvePoint) -> float:
    """The angle of a step in all the unknowns, or that of its line in alpha if it is larger."""
    (a, b), (c, e) = here.tangent[-2:], there.tangent[-2:]
    in_alpha = abs(a * e - b * c) / (np.hypot(a, b) * np.hypot(c, e) + tolerances.ZERO)
    return float(max(np.linalg.norm(there.tangent - here.tangent), in_alpha))
