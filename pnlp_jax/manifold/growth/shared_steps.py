"""Up to d edges of the grid end in each new vertex, and one corrector run serves them all.

The first to arrive brings the derivatives in every parameter. The others then know both their
ends to first order, which is all that a step of their own would have told them.
"""

from typing import NamedTuple

import numpy as np

from ...backend.trees import replace
from ...continuation import tolerances
from ...continuation.branch import End
from ...continuation.fritz_john import NULL, System, held_labels
from ..mesh.facets import row_keys
from .edges import OpenEdges, Rates, chord_error

# Stricter than the tests of a step: an edge in any doubt takes its own.
_MAX_TURN = 0.3  # the change of the slopes, beside their size
_MAX_MISFIT = 0.5  # the error of the trapezoidal rule, beside that of the predictor


class Pairs(NamedTuple):
    delayed: np.ndarray  # edges that wait
    partner: np.ndarray  # for each, the edge that goes ahead to its vertex
    label: np.ndarray  # of the wall that the waiting edge will reach


def pair_up(system: System, edges: OpenEdges) -> Pairs:
    """Among the edges whose next step should end at a vertex of the grid."""
    branch, d, first_wall = edges.branch, system.sizes.d, system.lam0_label + 1
    axis = np.argmax(edges.place % 2, axis=1)
    rows = np.arange(len(axis))
    rate = branch.tangent[rows, axis - d]
    upper = (rate > 0).astype(int)
    goal = branch.walls[:, 0].copy()
    goal[rows, axis] = branch.walls[rows, upper, axis]
    near = np.abs(goal[rows, axis] - branch.w[rows, axis - d]) < np.abs(rate) * branch.step
    near &= np.all(edges.codes >= first_wall, axis=1) & ~branch.fresh & (branch.label < 0)
    rows = np.flatnonzero(near & np.isinf(branch.ceiling))
    held = np.packbits(held_labels(branch.sheet)[rows], axis=1)
    keys = row_keys(np.hstack([goal[rows].view(np.int64), held, branch.inertia[rows]]))
    _, first, group = np.unique(keys, True, True)
    waits = first[group] != np.arange(len(rows))
    label = system.wall_label(axis, upper)[rows[waits]]
    return Pairs(rows[waits], rows[first[group[waits]]], label)


def finish_waiting(
    system: System, waiting: OpenEdges, label: np.ndarray, arrived: OpenEdges, rates: Rates
) -> OpenEdges:
    """Move each waiting edge to its partner's point, if that surely is its end."""
    start, end, d, count = waiting.branch, arrived.branch, system.sizes.d, system.lam0_label + 1
    rows, axis = np.arange(len(label)), (label - count) % d
    condition = np.argmax(np.abs(rates.unknowns[rows, :, axis - d]), axis=1)
    tangent = system.tangent(end.sheet, end.w, rates.unknowns[rows, condition])
    tangent *= (metric := system.metric(end.w))
    move = end.w - start.w
    with np.errstate(all="ignore"):
        # From here on, slopes are by the whole edge.
        lengths = [
            (move[rows, axis - d] / t[rows, axis - d])[:, None] for t in (start.tangent, tangent)
        ]
        before, after = lengths[0] * start.tangent / metric, lengths[1] * tangent / metric
        turn = np.abs(after - before).max(axis=1)
        misfit = np.abs(move / metric - (before + after) / 2).max(axis=1)
        sure = turn <= _MAX_TURN * np.abs(before).max(axis=1)
        sure &= misfit <= _MAX_MISFIT * turn / 2 + tolerances.WATCH_NOISE

        values = [start.signs[:, :count] * b.values[:, :count] for b in (start, end)]
        rise = end.values[:, :count] - start.values[:, :count]
        slopes = (
            lengths[0] * start.slopes[:, :count],
            lengths[1] * rates.watched[rows, condition, :count],
        )
        dip = np.abs(slopes[0] - rise) + np.abs(slopes[1] - rise)
        clear = np.minimum(*values) - dip > tolerances.WATCH_NOISE
    sure &= np.all(clear | ~system.watchable(start.sheet)[:, :count], axis=1)
    sure &= (end.end == End.EVENT) & (end.label >= count)
    sure &= np.all(end.inertia == start.inertia, axis=1) & (end.inertia[:, NULL] == 0)
    bend = np.sqrt(chord_error(system, start, replace(end, tangent=tangent)))
    branch = replace(
        start,
        w=np.where(sure[:, None], end.w, start.w),
        label=np.where(sure, label, start.label),
        end=np.where(sure, int(End.EVENT), start.end),
    )
    return replace(waiting, branch=branch, bend=waiting.bend + np.where(sure, bend, 0.0))
