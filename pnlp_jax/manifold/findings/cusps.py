"""The cusps of an atlas of two parameters. Its folds are followed afresh from its nodes, so a
pair of cusps within one simplex is found too."""

import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import stack
from ...continuation.fritz_john import Sheet, System, held_labels
from ...continuation.queries import Examined
from ...continuation.report import distinct, is_kept, no_points
from ..boundaries.curve import EventCurve
from ..boundaries.events import FOLD, Event
from ..regions import Meaning

_MAX_STEP = 0.1
_MAX_POINTS = 2000  # on one curve
_MAX_CURVES = 200
_SAG = 0.05  # a node this near to a step's chord, beside its length, lies on that curve


def find_cusps(
    system: System, nodes: np.ndarray, sheets: Sheet, box: np.ndarray, keep: str
) -> tuple[Examined, np.ndarray]:
    """Those on the curves of folds through the nodes, each of which has its own working set.

    Also the parameters at which such a curve was lost, so that cusps beyond may be missing.
    """
    cusps, lost, lines, left = [], [], [], np.ones(len(nodes), bool)
    unstarted = ~left
    for _ in range(_MAX_CURVES):
        if not left.any():
            break
        first, curve = int(np.argmax(left)), EventCurve(system, box, _MAX_STEP)
        sheet = take(sheets, first)
        curve.run(Event(sheet, FOLD), nodes[first], _MAX_POINTS)
        cusps += curve.points(curve.cusps())
        path = curve.path()
        left[first], unstarted[first] = (
            False,
            not path or (len(path) == 1 and any(half.end == Meaning.GAP for half in curve.halves)),
        )
        if len(path) > 1:
            lines.append(np.array([s.w for s in path]))
            for half, end in zip(curve.halves, lines[-1][[-1, 0]], strict=True):
                lost += [end] * (half.end in (None, Meaning.GAP) and not curve.closed)
            same = left & np.all(held_labels(sheets) == held_labels(sheet), axis=1)
            left[same] = ~_lie_on(system, nodes[same], lines[-1])
    for line in lines:  # at a corner, the fold may go on only on another sheet
        unstarted[unstarted] = ~_lie_on(system, nodes[unstarted], line)
    places = np.vstack([*lost, nodes[left | unstarted]])[:, -2:]
    places = places[np.all((box[0] <= places) & (places <= box[1]), axis=1)]
    if not cusps:
        return no_points(system), places
    found = stack(cusps)
    found = take(found, is_kept(system, found, keep))
    return take(found, distinct(system, found, tolerances.RANK)), places


def _lie_on(system: System, nodes: np.ndarray, line: np.ndarray) -> np.ndarray:
    shown, near = system.primal_entries, np.zeros(len(nodes), bool)
    for start, stop, metric in zip(line, line[1:], system.metric(line), strict=False):
        chord, ways = (((w - start) / metric)[..., shown] for w in (stop, nodes))
        shares = np.clip(ways @ chord / max(chord @ chord, np.finfo(float).tiny), 0, 1)
        misses = np.linalg.norm(ways - shares[:, None] * chord, axis=1)
        near |= misses <= _SAG * np.linalg.norm(chord) + tolerances.RANK
    return near
