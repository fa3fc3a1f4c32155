"""The nearest point at which the two lowest minimisers of an atlas have the same f."""

from typing import NamedTuple

import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.report import distinct
from ..reading.layers import Layers
from ..regions import Meaning
from .arcs import ArcEnd
from .events import correct_in_place
from .nearest import BoundaryPoint, Frame, minimise_distance
from .search import Candidate

_NEWTON_STEPS = 12
_STARTS = 8


def nearest_switch(layers: Layers, switches: np.ndarray, frame: Frame) -> Candidate | None:
    """Descend from the nearest of the parameters `switches`. A point here is alpha alone."""
    system, d = layers.system, len(frame.centre)

    def project(guess: np.ndarray, walls: list[int], normals: np.ndarray) -> BoundaryPoint | None:
        alpha, on_walls = guess.copy(), np.vstack([np.eye(d), -np.eye(d)])[walls]
        for _ in range(_NEWTON_STEPS):
            if (lead := _lead(layers, np.clip(alpha, *frame.box))) is None:
                return None
            matrix = np.vstack([on_walls, normals, lead.normal])
            drift = normals @ ((alpha - guess) / system.alpha_scale)
            inverse = np.linalg.pinv(matrix)
            step = inverse @ np.concatenate([frame.gaps(alpha)[walls], drift, [lead.distance]])
            alpha -= step * system.alpha_scale
            if np.abs(step).max() <= tolerances.CONVERGED_STEP:
                return BoundaryPoint(alpha, alpha, system.alpha_scale, inverse.T[:-1])
        return None

    candidates = []
    for alpha in sorted(switches, key=frame.distance)[:_STARTS]:
        lead = _lead(layers, alpha)
        point = lead and project(alpha, [], np.linalg.svd(lead.normal[None])[2][1:])
        if point:
            point, converged = minimise_distance(project, point, frame)
        candidates.append(
            Candidate(
                ArcEnd(point.w if point else alpha, Meaning.SWITCH), bool(point) and converged
            )
        )
    return min(candidates, key=lambda candidate: candidate.rank(frame), default=None)


class _Lead(NamedTuple):
    """The difference of the two lowest values of f."""

    distance: float  # scaled, to where it vanishes
    normal: np.ndarray  # the direction in which it grows


def _lead(layers: Layers, alpha: np.ndarray) -> _Lead | None:
    system, points = layers.system, layers.over(alpha[None], "minima").points
    lowest = distinct(system, points, tolerances.GRAZING)[:2]
    if len(lowest) < 2:
        return None
    first, second = (correct_in_place(system, points.w[k], take(points.sheet, k)) for k in lowest)
    gradient = second.f_slopes - first.f_slopes
    if not (size := np.linalg.norm(gradient)) > 0:
        return None
    return _Lead(float((second.point.f - first.point.f) / size), gradient / size)
