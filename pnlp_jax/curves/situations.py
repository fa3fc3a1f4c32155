"""Where JUMP II* can leave a component, and why it cannot elsewhere."""

import enum

import numpy as np

from ..backend.trees import replace, take
from ..continuation import tolerances
from ..continuation.batches import Examined
from ..continuation.fritz_john import System, held_labels
from ..continuation.report import is_feasible, separation, signed_forces
from ..core.classification import Kind
from .arcs import Ending
from .curve import Curve
from .jump import Leap, Situation

_SLICES = 9  # values of t across the component, besides one inside each branch
_MOST_CLIMBS = 64  # points of one component that are left uphill
_MOST_TUNNELS = 4  # from one point
_BESIDE = 1e-3  # how far along t a type 4 point is left before the jump


class NoJump(enum.IntEnum):
    """The cases in which JUMP II* has no jump from the lowest point of a component."""

    MINIMISER = 1  # a regular local minimiser; the curve goes on
    PASSING = 2  # type 2, and the stationary points go on
    VANISHING = 3  # type 4: the feasible set shrinks to this point and is empty beyond
    CLOSING = 4  # type 5 without MFCQ: the same
    KINK = 5  # type 5 with MFCQ; the curve goes on


def _leap(point: Examined, situation: Situation, sense: int, label: int = 0, turn: int = 1) -> Leap:
    return Leap(
        point.w,
        point.sheet,
        np.int64(situation),
        np.float64(sense),
        np.int64(label),
        np.float64(turn),
    )


def _descents(system: System, point: Examined, sense: int) -> tuple[bool, int]:
    """Whether a multiplier has the wrong sign for this sense, and how many eigenvalues do."""
    wrong = np.any(sense * signed_forces(system, point) < 0)
    return bool(wrong), int(point.inertia[0 if sense > 0 else 2])


def _from_regular(
    system: System, point: Examined, sense: int, as_: Situation | None = None
) -> list[Leap]:
    wrong_sign, concave = _descents(system, point, sense)
    if wrong_sign:
        return [_leap(point, as_ or Situation.WRONG_SIGN, sense)]
    situation = as_ or Situation.NEGATIVE_CURVATURE
    return [_leap(point, situation, sense, turn=turn) for turn in (1, -1) if concave]


def candidates(
    system: System, curve: Curve, senses: tuple[int, ...], climb: bool
) -> tuple[list[Leap], list[tuple[np.ndarray, NoJump]]]:
    """The leaps from the lowest (or highest) points of a curve, and the points without one."""
    times, singular_times = np.asarray(curve.points.alpha), np.asarray(curve.singular.alpha)
    starts, stops = curve.branches.offsets[:-1], curve.branches.offsets[1:] - 1
    inside = (times[starts] + times[stops]) / 2
    inside = np.sort(inside)[:: -(-len(inside) // (2 * _SLICES))]
    ts = np.unique(np.append(np.linspace(times.min(), times.max(), _SLICES), inside))
    ts = np.append(singular_times, ts)
    points, is_singular, which, branch = curve.slices(ts)
    usable = is_feasible(system, points)
    leaps: list[Leap] = []
    no_jumps: list[tuple[np.ndarray, NoJump]] = []
    for sense in senses:
        resting: dict[int, list[Examined]] = {}
        for k in range(len(ts)):
            here = np.flatnonzero((which == k) & usable)
            if not len(here):
                continue
            best = here[np.argmin(sense * points.f[here])]
            if k < len(singular_times):
                w = np.asarray(curve.singular.definition.w[k])
                meets = here[separation(system, w, points.w[here]) <= 1e-3]
                slack = tolerances.ZERO * system.f_scale
                if len(meets) and sense * (points.f[meets[0]] - points.f[best]) <= slack:
                    found, case = _from_singular(system, curve, k, sense)
                    leaps += found
                    no_jumps += [(w, case)] if case and sense > 0 else []
            elif not is_singular[best]:
                found = _from_regular(system, take(points, best), sense)
                leaps += found
                if not found and sense > 0:
                    resting.setdefault(int(branch[best]), []).append(take(points, best))
        for minimisers in resting.values():
            no_jumps.append((minimisers[len(minimisers) // 2].w, NoJump.MINIMISER))
    return leaps + (_climbs(system, curve) if climb else []), no_jumps


def _climbs(system: System, curve: Curve) -> list[Leap]:
    """Climbs from every branch of minimisers: a high valley may be the only neighbour of a low."""
    branches, chosen = curve.branches, []
    for k in np.flatnonzero(branches.kind == Kind.MINIMUM).tolist():
        rows = branches.rows(k)
        # Next to a singular end the softest direction leads only to the rest of this curve.
        ends = np.array([rows.start, rows.stop - 1])[branches.ending[k] == Ending.INTERVAL]
        chosen += [(rows.start + rows.stop) // 2, *ends]
    points = curve.stored(np.array(chosen, int))
    usable = np.flatnonzero(is_feasible(system, points))
    usable = usable[:: max(-(-len(usable) // _MOST_CLIMBS), 1)]
    leaps = []
    for index in usable:
        point = take(points, index)
        turns = (1, -1) if point.inertia.any() else (1,)  # a vertex has one way up
        leaps += [_leap(point, Situation.CLIMB, 1, turn=turn) for turn in turns]
        walls = np.flatnonzero(point.sheet.active & ~system.model.layout.is_equality)
        leaps += [_leap(point, Situation.TUNNEL, 1, int(row)) for row in walls[:_MOST_TUNNELS]]
    return leaps


def _from_singular(
    system: System, curve: Curve, k: int, sense: int
) -> tuple[list[Leap], NoJump | None]:
    w, type_ = np.asarray(curve.singular.definition.w[k]), int(curve.singular.type[k])
    if type_ == 5:
        return [], NoJump.KINK if curve.singular.mfcq[k] else NoJump.CLOSING
    halves = curve.half_branches(w)
    if not halves:
        return [], None
    if type_ == 3:
        return [_leap(halves[0][0], Situation.FOLD, sense)], None
    if type_ == 4:
        return _from_dependence(system, curve, w, halves, sense)
    stationary = [pair for pair in halves if not _descents(system, pair[1], sense)[0]]
    sides = {np.sign(inner.w[-1] - w[-1]) for _, inner in stationary}
    if not stationary or len(sides) > 1:
        return [], NoJump.PASSING
    label = int(curve.singular.definition.label[k])
    holding = [end for end, _ in halves if held_labels(end.sheet)[label : label + 1].any()]
    return [_leap(end, Situation.CORNER, sense, label) for end in holding[:1]], None


def _from_dependence(
    system: System, curve: Curve, w: np.ndarray, halves: list, sense: int
) -> tuple[list[Leap], NoJump | None]:
    """Jump from just beside a type 4 point, on the halves that offer a way down."""
    side = np.sign(halves[0][1].w[-1] - w[-1])
    points, *_ = curve.slices(w[-1:] + side * _BESIDE * system.alpha_scale)
    beside = [take(points, i) for i in np.argsort(separation(system, w, points.w))[: len(halves)]]
    minimisers = [point for point in beside if _descents(system, point, sense) == (False, 0)]
    if not minimisers:
        lower = sorted(beside, key=lambda point: sense * point.f)[:1]
        return [
            j for p in lower for j in _from_regular(system, p, sense, Situation.DEPENDENCE)
        ], None
    # Minimisers that climb into the point are being squeezed out with the feasible set.
    if sense * (minimisers[0].f - halves[0][0].f) < 0:
        return [], NoJump.VANISHING
    others = [point for point in beside if point is not minimisers[0]]
    if not others:  # only minimisers were kept, so step through the point to its other side
        mirrored = minimisers[0].w.copy()
        mirrored[: system.sizes[0]] += 2 * (w - mirrored)[: system.sizes[0]]
        mirrored[-2] *= -1
        return [_leap(replace(minimisers[0], w=mirrored), Situation.OPENING, sense)], None
    return [j for p in others for j in _from_regular(system, p, sense, Situation.OPENING)], None
