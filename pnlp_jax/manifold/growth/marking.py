"""Choose the cells to halve: those beside which the edges bend most, as far as the budget goes."""

import numpy as np

from ..mesh.cells import polygons
from .front import Front
from .grid import TIE_BREAK
from .skeleton import Role

_NARROWEST = 100 * TIE_BREAK  # of the box; what is narrower may be an artefact of breaking ties
_LEAST_ROOM = 0.1  # a smaller share of the budget is not worth another pass


def _bends(front: Front, target: float) -> np.ndarray:
    """For each cell and axis, how far an edge along that axis strays, if by more than `target`."""
    skeleton, grid = front.skeleton, front.grid
    ends = skeleton.edges.ends
    extent = np.abs(np.diff(skeleton.nodes.w[:, -skeleton.d :][ends[..., 0]], axis=1))[:, 0]
    extent[extent <= _NARROWEST * np.ptp(grid.box, axis=0)] = 0.0
    edges = np.flatnonzero((skeleton.edges.error > target) & extent.any(axis=1))
    place = skeleton.along(ends[edges, 0])["place"]
    axis = np.argmax(extent[edges] / np.diff(grid.walls(place), axis=1)[:, 0], axis=1)
    row, leaf = grid.leaves_at(place)
    errors = np.zeros((len(grid.spans), skeleton.d))
    np.maximum.at(errors, (leaf, axis[row]), skeleton.edges.error[edges[row]])
    return errors


def _twists(front: Front, target: float) -> np.ndarray:
    """The same for how far the nodes of a polygon lie from a plane. Where the solution is like
    the product of two parameters, only the diagonals bend; and so it is where smaller
    neighbours have cut all the edges short."""
    skeleton, grid, (n, _, d) = front.skeleton, front.grid, front.system.sizes
    errors = np.zeros((len(grid.spans), d))
    if d == 1 or not skeleton.edges.count:
        return errors
    place, face, edge = polygons(front)
    order = np.argsort(face, kind="stable")
    face, node = np.repeat(face[order], 2), skeleton.edges.ends[edge[order], :, 0].ravel()
    starts, counts = np.searchsorted(face, np.arange(len(place))), np.bincount(face)

    def mean(rows: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(rows, starts).T / counts).T

    shown = front.system.primal_entries
    w, metric = (
        v[:, shown][node]
        for v in (skeleton.nodes.w, front.system.for_mesh.metric(skeleton.nodes.w))
    )
    offsets = (w - mean(w)[face]) / mean(metric)[face]
    alpha = offsets[:, -d:]
    variances, directions = np.linalg.eigh(mean(alpha[:, :, None] * alpha[:, None]))
    # A polygon that reaches round a fold is meant to bend.
    is_plain = (variances[:, -2] > _NARROWEST**2) & (
        mean(skeleton.nodes.role[node] < Role.MIDDLE) == 0
    )
    steepness = np.ones((len(place), n + d))
    for k in (-1, -2):
        direction, variance = directions[..., k], np.maximum(variances[:, k], _NARROWEST**2)
        along = np.sum(alpha * direction[face], axis=1, keepdims=True)
        slopes = mean(offsets * along) / variance[:, None]
        offsets = offsets - slopes[face] * along
        steepness += np.abs(slopes)
    twist = np.max(np.maximum.reduceat(np.abs(offsets), starts) / steepness, axis=1) * is_plain
    twisted = np.flatnonzero(twist > target)
    extent = np.maximum.reduceat(np.abs(alpha), starts)[twisted] * front.system.alpha_scale
    axes = np.argsort(extent / np.diff(grid.walls(place[twisted]), axis=1)[:, 0], axis=1)[:, -2:]
    row, leaf = grid.leaves_at(place[twisted])
    np.maximum.at(errors, (leaf[:, None], axes[row]), twist[twisted[row], None])
    return errors


def to_halve(front: Front, target: float, max_nodes: int) -> np.ndarray:
    """For each cell, the axes along which to halve it."""
    # Inside a polygon the bends of two edges add up, so as much is allowed of its twist.
    errors = np.maximum(_bends(front, target), _twists(front, 2 * target) / 2)
    nodes = front.skeleton.nodes
    node, leaf = front.grid.leaves_at(nodes.place)
    load = np.bincount(leaf, 1 / np.bincount(node)[node], len(errors))
    # A cell's nodes double with each axis, and it needs some more where its neighbours stay whole.
    added = 1.5 * load[:, None] * 2.0 ** np.argsort(np.argsort(-errors, axis=1), axis=1)
    order = np.argsort(-errors, axis=None, kind="stable")[: np.sum(errors > target)]
    total, room = np.cumsum(added.ravel()[order]), max_nodes - nodes.count
    if len(order) and total[-1] > room:  # half is kept for the halves that will still be worst
        order = order[(total <= room / 2) & (room > _LEAST_ROOM * max_nodes)]
    wanted = np.zeros(errors.shape, bool)
    wanted.reshape(-1)[order] = True
    return wanted
