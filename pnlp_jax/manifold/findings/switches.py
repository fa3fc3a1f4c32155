"""Where the lowest minimiser of an atlas passes from one sheet to another.

A node is beaten if another sheet has a lower minimiser over it. On each edge with one beaten end,
the two values of f are made equal. As in marching simplices, those points are joined into facets.
"""

import itertools

import numpy as np
import scipy

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import concatenate
from ...continuation.fritz_john import NULL
from ...continuation.queries import Examined
from ...continuation.report import no_points, separation
from ..mesh.nodes import components
from ..reading.layers import Layers

_SAME_MINIMISER = 1e-5  # two runs of Newton's method agree this well even beside a fold
# Differences of f, beside its size: one that is only rounding, and the largest of a switch.
_ROUNDING, _EQUAL = 4e-15, 1e-11
_ROOT_STEPS, _BISECTIONS = 24, 10


def find_switches(layers: Layers, minimal: np.ndarray) -> tuple[Examined, np.ndarray]:
    """The points, and rows of d indices into them. `minimal` marks the regions of minimisers."""
    system, index, d = layers.system, layers.index, layers.system.sizes.d
    simplices = np.flatnonzero(minimal[index.region]) if minimal.any() else np.zeros(0, int)
    excess = _excess_at_nodes(layers, np.unique(index.corners[simplices]))
    beaten = excess > _EQUAL * (np.abs(index.f) + system.f_scale)
    count = beaten[index.corners[simplices]].sum(axis=1)
    cut = (count > 0) & (count <= d)
    if not cut.any():
        return no_points(system), np.zeros((0, d), int)
    owners, edges = _sections(index.corners, simplices[cut], beaten)
    edges, first, facets = np.unique(edges.reshape(-1, 2), True, True, axis=0)
    found, points = _equalise(layers, np.repeat(owners, d)[first], edges, excess[edges])

    # Both sheets show each switch, mostly on the same edge of the grid.
    pairs = scipy.spatial.KDTree(points.w[:, -d:] / system.alpha_scale).query_pairs(
        tolerances.ZERO, output_type="ndarray"
    )
    place = components(len(found), *pairs.T)
    number = np.full(len(edges), -1)
    number[found] = place
    facets = np.sort(number[facets.reshape(-1, d)], axis=1)
    whole = np.all(np.diff(facets, axis=1, prepend=-1) > 0, axis=1)
    return take(points, np.unique(place, return_index=True)[1]), np.unique(facets[whole], axis=0)


def _excess_at_nodes(layers: Layers, nodes: np.ndarray) -> np.ndarray:
    """By how much each node's f exceeds that of the lowest other minimiser; -inf without one."""
    system, index, d = layers.system, layers.index, layers.system.sizes.d
    excess = np.full(len(index.w), -np.inf)
    # Sheets lie over each other only where a cell holds several, or where one folds.
    folded = np.append(0, np.cumsum(index.turning[index.corners].any(axis=1)))[index.ranges]
    sheets = np.count_nonzero(np.diff(index.sheets, axis=-1)[..., 0], axis=1)
    layered = (sheets > 1) | (folded[:, 1] > folded[:, 0])
    if not layered.any():
        return excess
    nodes = nodes[layered[index.cell_of(index.w[nodes, -d:].T)]]
    alphas = index.w[nodes, -d:]
    rows, simplices = layers.simplices_over(alphas)
    others = ~np.any(index.corners[simplices] == nodes[rows, None], axis=1)
    rows, competing = layers.corrected(alphas, rows[others], simplices[others], "minima")
    node = nodes[rows]
    apart = separation(system, competing.w, index.w[node]) > _SAME_MINIMISER
    np.maximum.at(excess, node[apart], (index.f[node] - competing.f)[apart])
    return excess


def _sections(
    corners: np.ndarray, simplices: np.ndarray, beaten: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each facet its simplex, and its d edges, each from an unbeaten node to a beaten one."""
    nodes = np.sort(corners[simplices], axis=1)
    nodes = np.take_along_axis(nodes, np.argsort(beaten[nodes], axis=1, kind="stable"), axis=1)
    unbeaten, owners, edges = np.sum(~beaten[nodes], axis=1), [], []
    for count, low, high in staircases(nodes.shape[1]):
        mine = nodes[unbeaten == count]
        owners.append(simplices[unbeaten == count])
        edges.append(np.stack([mine[:, low], mine[:, high]], axis=-1))
    return np.concatenate(owners), np.concatenate(edges)


def staircases(size: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """A section that parts the first `count` corners of a simplex from the rest is a product of
    two simplices, which staircases fill. For each: `count`, and the ends of the edges it meets."""
    found = []
    for count in range(1, size):
        for rises in itertools.combinations(range(size - 2), count - 1):
            low = np.cumsum([0, *(step in rises for step in range(size - 2))])
            found.append((count, low, count + np.arange(size - 1) - low))
    return found


def _equalise(
    layers: Layers, simplices: np.ndarray, edges: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, Examined]:
    """The edges on which the excess has a zero, and the points there: the Illinois method, with
    bisection while an end has no other minimiser. One that is lower from where it begins gives
    no zero."""
    system, index, d = layers.system, layers.index, layers.system.sizes.d
    ends, shares = index.w[edges][..., -d:], np.tile([0.0, 1.0], (len(edges), 1))
    size = np.abs(index.f[edges]).max(axis=1) + system.f_scale
    least, best, moved = _EQUAL * size, np.full(len(edges), -1), np.full(len(edges), -1)
    live, seen = np.arange(len(edges)), no_points(system)
    for step in range(_ROOT_STEPS):
        if not len(live):
            break
        (start, stop), (below, above) = shares[live].T, excess[live].T
        secant = stop - above * (stop - start) / (above - below)
        share = np.where(np.isfinite(below), np.clip(secant, start, stop), (start + stop) / 2)
        alphas = ends[live, 0] + share[:, None] * (ends[live, 1] - ends[live, 0])
        value, own, points = _excess_at(layers, alphas, simplices[live])
        better = np.abs(value) < least[live]
        least[live[better]] = np.abs(value[better])
        best[live[better]] = len(seen.w) + np.arange(better.sum())
        seen = concatenate([seen, take(points, own[better])])
        side = (value > 0).astype(int)
        excess[live, 1 - side] /= np.where(moved[live] == side, 2, 1)
        shares[live, side], excess[live, side], moved[live] = share, value, side
        going = (np.abs(value) > _ROUNDING * size[live]) & (share > start) & (share < stop)
        going &= (better | (best[live] < 0)) & (np.isfinite(excess[live, 0]) | (step < _BISECTIONS))
        live = live[going]
    found = np.flatnonzero(best >= 0)
    return found, take(seen, best[found])


def _excess_at(
    layers: Layers, alphas: np.ndarray, simplices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Examined]:
    """The excess of each simplex's own minimiser, its index, and all the minimisers."""
    rows, points = layers.over(alphas, "minima")
    # On a fold, or just beyond it, Newton's method leaves one point in several places.
    rows, points = take((rows, points), points.converged & (points.inertia[:, NULL] == 0))
    misses = separation(layers.system, points.w, layers.guess(alphas, simplices)[rows])
    order = np.lexsort((misses, rows))
    nearest = order[np.diff(rows[order], prepend=-1) != 0]
    own, excess = np.zeros(len(alphas), int), np.full(len(alphas), -np.inf)
    own[rows[nearest]] = nearest
    apart = separation(layers.system, points.w, points.w[own[rows]]) > _SAME_MINIMISER
    np.maximum.at(excess, rows[apart], (points.f[own[rows]] - points.f)[apart])
    return excess, own, points
