"""What it takes to find the nearest point of a boundary again: see `continuation.margins`."""

import numpy as np
import scipy

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.definitions import BIFURCATION, FOLD, Definition
from ...continuation.fritz_john import System
from ...continuation.margins import NearestPoint
from ...continuation.report import distinct
from ..reading.layers import Layers
from ..regions import Meaning
from .arcs import ArcEnd
from .events import correct_in_place, is_sound, nearby_event_point
from .nearest import Frame


def on_event(system: System, arrival: ArcEnd, frame: Frame) -> NearestPoint | None:
    if (event := arrival.event) is None:
        return None
    beside = nearby_event_point(system, event, arrival.beside, frame.box)
    if not is_sound(beside):
        return None
    label = BIFURCATION if arrival.meaning == Meaning.BIFURCATION else event.label
    definition = Definition.of(system, arrival.w, event.sheet, np.int64(label))
    return _with_planes(definition, beside.tangents[:-1], arrival.w, frame)


def on_switch(layers: Layers, alpha: np.ndarray, frame: Frame) -> NearestPoint | None:
    system, points = layers.system, layers.over(alpha[None], "minima").points
    pair = take(points, distinct(system, points, tolerances.GRAZING)[:2])
    if len(pair.f) < 2:
        return None
    slopes = [correct_in_place(system, *take((pair.w, pair.sheet), k)).f_slopes for k in range(2)]
    tangents = scipy.linalg.null_space(np.diff(slopes, axis=0)).T
    return _with_planes(
        Definition.of(system, pair.w, pair.sheet, np.full(2, FOLD)), tangents, alpha, frame
    )


def _with_planes(
    definition: Definition, tangents: np.ndarray, w: np.ndarray, frame: Frame
) -> NearestPoint:
    """The walls that the point lies on, and planes across the rest of the boundary."""
    d, tangents = len(frame.centre), np.linalg.qr(tangents.T)[0].T
    walls = np.flatnonzero(frame.gaps(w) <= tolerances.ZERO)[: d - 1]
    inwards = np.pad(np.vstack([np.eye(d), -np.eye(d)])[walls], [(0, 0), (len(w) - d, 0)])
    free = np.linalg.svd(inwards @ tangents.T)[2][len(walls) :] @ tangents
    walls = np.append(walls, np.full(len(free), -1))
    return NearestPoint(definition, np.vstack([inwards, free]), walls, *frame)
