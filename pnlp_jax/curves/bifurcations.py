"""Branch switching: the ways out of a point at which a sheet has no single tangent."""

import numpy as np

from ..backend.trees import take
from ..continuation.batches import Examined, Query, settle_with_derivatives, stack
from ..continuation.fritz_john import System
from .junctions import Junction, null_directions

_RADIUS = 3e-3  # how far from a bifurcation its branches are picked up
_TRIES = 64


def switch_branches(
    system: System,
    junction: Junction,
    point: Examined,
    basis: np.ndarray,
    walls: np.ndarray,
    width: int,
) -> list[tuple]:
    """Pick up the branches of a bifurcation where they cross planes around it.

    Returns a point and an outward tangent for each.
    """
    size = len(basis)
    if size == 2:
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False) + 0.1
        mixtures = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        junction.complete = False
        mixtures = np.random.default_rng(0).normal(size=(_TRIES, size))
    directions = mixtures @ basis / np.linalg.norm(mixtures, axis=1, keepdims=True)
    count, metric = len(directions), system.metric(point.w)
    query = Query(
        point.w + _RADIUS * directions * metric,
        stack([point.sheet] * count),
        np.broadcast_to(walls, (count, 2, 1)),
        np.full((count, 1), -1),
        directions[:, None],
        np.full(count, 40),
    )
    found, derivatives = settle_with_derivatives(system, query, width)
    offsets = (found.w - point.w) / metric
    distances = np.linalg.norm(offsets, axis=1)
    ways: list[tuple] = []
    for k in np.argsort(distances):
        if not (found.converged[k] and distances[k] < 3 * _RADIUS):
            continue
        tangents = null_directions(system, point.sheet, derivatives.matrix[k], False)
        if len(tangents) > 1:  # a surface of critical points, which no curve can describe
            junction.complete = False
            continue
        outward = offsets[k] / distances[k]
        if all(outward @ other < 0.995 for *_, other in ways):
            ways.append((take(found, k), tangents[0] * np.sign(tangents[0] @ outward), outward))
    junction.complete &= len(ways) >= 2
    return [way[:2] for way in ways]
