"""Where the situations of JUMP II* arise on the sheets of an atlas."""

import numpy as np

from ...backend.trees import replace, take
from ...continuation import tolerances
from ...continuation.batches import concatenate
from ...continuation.queries import correct_points
from ...continuation.report import is_feasible, separation
from ...search.situations import JumpOrigin, Situation
from ..growth.front import Front
from ..growth.skeleton import SLACK, TRIED, Role

_BESIDE = 0.02  # the value of lam0 at which a point of dependence is left


def from_singular_nodes(front: Front, first: int, most: int) -> list[JumpOrigin]:
    """Jumps from the nodes with an index from `first` on: at most so many nodes of each type."""
    skeleton, nodes = front.skeleton, front.skeleton.nodes

    def some(is_wanted: np.ndarray) -> np.ndarray:
        found = np.argwhere(is_wanted)
        found = found[found[:, 0] >= first]
        return found[:: max(-(-len(found) // most), 1)]

    def origin(node: int, situation: Situation, label: int = 0) -> JumpOrigin:
        return JumpOrigin.of(
            nodes.w[node], skeleton.sheet(nodes.held[node]), situation, label=label
        )

    is_vertex = (nodes.role == Role.VERTEX)[:, None]
    # Where letting go of a constraint leads to no minimisers, no edge has come of it.
    corners = is_vertex & (nodes.codes < skeleton.lam0) & (nodes.links[..., SLACK] == TRIED)
    return [
        *(origin(node, Situation.FOLD) for (node,) in some(nodes.role == Role.FOLD)),
        *(origin(node, Situation.CORNER, nodes.codes[node, k]) for node, k in some(corners)),
        *_from_dependence(front, some(is_vertex & (nodes.codes == skeleton.lam0))[:, 0]),
    ]


def _from_dependence(front: Front, which: np.ndarray) -> list[JumpOrigin]:
    """The sheet turns back where lam0 changes sign. If f falls on through the turn, the feasible
    set goes on, and there is a way down from the points beyond."""
    if not len(which):
        return []
    system, query = front.system, front.query_nodes(which, 12)
    before, beyond = (
        correct_points(replace(system, lam0_floor=side * _BESIDE), query, front.width)
        for side in (1, -1)
    )
    # Where only the multipliers move, constraints have closed in, and nothing lies beyond.
    turns = separation(system, before.w, beyond.w) > tolerances.RANK
    turns &= before.converged & beyond.converged
    starts = take(beyond, turns & (beyond.f < before.f))
    if front.keep != "minima":  # the half in front need not hold minimisers
        starts = concatenate([starts, take(before, turns & (beyond.f >= before.f))])
    return [
        JumpOrigin.of(starts.w[k], take(starts.sheet, k), Situation.OPENING, turn=turn)
        for k in np.flatnonzero(is_feasible(system, starts))
        for turn in (1, -1)
    ]
