"""Finish the nodes of a skeleton: add those that no edge stops at, undo the tie-breaking, and
merge the nodes that then coincide."""

import dataclasses

import numpy as np
import scipy

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import concatenate
from ...continuation.fritz_john import NEGATIVE, NULL, System
from ...continuation.queries import Examined, Query, correct_onto_fold, correct_points
from ...continuation.report import no_points, separation
from ...continuation.ties import Tied, without_perturbation
from ..growth.front import Front
from ..growth.skeleton import SAME_BIFURCATION, SLACK, Role

_LONGEST_RETURN = 1e-2  # undoing the tie-breaking moves a node by less, even beside a fold


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


class Inertias:
    """The inertia at each node on each sheet that meets there. A sheet is named by the bits, one
    for each of the node's codes, of the tight constraints that it lets go."""

    def __init__(self, front: Front):
        self._front, self._known = front, np.zeros((0, 2**front.skeleton.d, 3), np.int16)
        self.update()

    def __call__(self, node: np.ndarray, bits: np.ndarray | int) -> np.ndarray:
        return self._known[node, bits]

    def update(self) -> None:
        front, skeleton, nodes = self._front, self._front.skeleton, self._front.skeleton.nodes
        new = np.arange(len(self._known), nodes.count)
        table = np.repeat(nodes.inertia[new, None], 2**skeleton.d, axis=1).astype(np.int16)
        is_row = nodes.codes[new] < skeleton.lam0  # constraints come first among the codes
        node, bits = np.nonzero(
            is_row.any(axis=1)[:, None] & (np.arange(table.shape[1]) < 2 ** is_row.sum(1)[:, None])
        )
        if len(node):
            held = let_go(nodes.held[new[node]], nodes.codes[new[node]], bits)
            query = Query.at_fixed_alpha(front.system, nodes.w[new[node]], skeleton.sheet(held), 0)
            table[node, bits] = correct_points(front.system, query, front.width).inertia
        self._known = np.concatenate([self._known, table])


def let_go(held: np.ndarray, codes: np.ndarray, bits: np.ndarray) -> np.ndarray:
    row, position = np.nonzero((bits[:, None] >> np.arange(codes.shape[1])) & 1)
    held[row, codes[row, position]] = False
    return held


def bits_at(position: np.ndarray, slack: np.ndarray | bool, others: np.ndarray | int) -> np.ndarray:
    """From the bits of an edge's d - 1 codes to those of the d codes of the node at its end."""
    low = others & ((1 << position) - 1)
    return low | (others ^ low) << 1 | np.asarray(slack, int) << position


def add_neighbouring_folds(front: Front, inertias: Inertias) -> None:
    """An edge in a boundary follows the most constrained sheet there. Put a node where the
    fold of another sheet meets it."""
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    for others in range(1, 2 ** (skeleton.d - 1)):
        ends = skeleton.edges.ends
        rows = np.sum(nodes.codes[ends[:, 0, 0]] < skeleton.lam0, axis=1)
        loosens_row = nodes.codes[ends[..., 0], ends[..., 1]] < skeleton.lam0
        edges = np.flatnonzero(others < 2 ** (rows - loosens_row[:, 0]))
        node, position, slot = ends[edges].transpose(2, 0, 1)
        inertia = inertias(node, bits_at(position, loosens_row[edges] & (slot >= SLACK), others))
        least, most = inertia[..., NEGATIVE], inertia[..., NEGATIVE] + inertia[..., NULL]
        edges = edges[
            (least.max(axis=1) > most.min(axis=1)) & np.all(nodes.role[node] > Role.BIFURCATION, 1)
        ]
        if not len(edges):
            continue
        edge, (a, b) = skeleton.along(ends[edges, 0]), nodes.w[ends[edges, :, 0].T]
        held = let_go(edge["held"], edge["codes"], np.full(len(edges), others))
        walls, middle = front.grid.walls(edge["place"]), (a + b) / 2
        query = front.query(middle, skeleton.sheet(held), walls, edge["codes"], 0 * middle, 0)
        w, found = correct_onto_fold(front.system, query, front.fold_width)
        found &= separation(front.system, w, middle) <= separation(front.system, a, b)
        skeleton.split_edges(edges[found], w[found], Role.FOLD, np.zeros(3, int))
        inertias.update()


def add_middles(front: Front) -> None:
    """Split edges that a pair of nodes would not name uniquely, or that join two folds."""
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    pairs = np.sort(skeleton.edges.ends[..., 0], axis=1).astype(np.int64)
    _, group, counts = np.unique(pairs[:, 0] * nodes.count + pairs[:, 1], False, True, True)
    edges = np.flatnonzero((counts[group] > 1) | np.all(nodes.role[pairs] <= Role.DEAD_END, axis=1))
    edge = skeleton.along(skeleton.edges.ends[edges, 0]) if len(edges) else None
    if edge is None:
        return
    a, b = nodes.w[pairs[edges].T]
    middle, sheet = (a + b) / 2, skeleton.sheet(edge["held"])
    normal = (b - a) / front.system.metric(middle)
    query = front.query(middle, sheet, front.grid.walls(edge["place"]), edge["codes"], normal, 12)
    points = correct_points(front.system, query, front.width)
    near = separation(front.system, points.w, middle) <= 2 * separation(front.system, a, b)
    # Of two edges with the same ends, one along the grid is straight and needs no middle.
    straight = np.all(edge["codes"] >= skeleton.first_wall, axis=1) & (counts[group[edges]] > 1)
    found = points.converged & near & ~straight
    skeleton.split_edges(edges[found], points.w[found], Role.MIDDLE, points.inertia[found])


@dataclasses.dataclass
class Finished:
    points: Examined  # on the problem as it was given
    cluster: np.ndarray  # nodes with the same number are one point
    leader: np.ndarray  # for each cluster, the node that stands for it


def finish(front: Front, exact: System) -> Finished:
    points, returned = _move_back(front, exact)
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    a, b = np.vstack([skeleton.edges.ends[..., 0], front.mirrors]).T
    same = separation(exact, points.w[a], points.w[b]) <= tolerances.ZERO
    blurred = ~(returned[a] & returned[b]) & (
        separation(exact, nodes.w[a], nodes.w[b]) <= tolerances.TIE_SHIFT
    )
    c = np.flatnonzero((nodes.role == Role.BIFURCATION) & (nodes.twin >= 0))
    c = c[separation(exact, nodes.w[c], nodes.w[nodes.twin[c]]) <= SAME_BIFURCATION]
    a, b = np.append(a[same | blurred], c), np.append(b[same | blurred], nodes.twin[c])
    cluster = components(nodes.count, a, b)
    on_box = np.sum((nodes.place == 0) | (nodes.place == 2 * front.grid.cells), axis=1)
    events = np.sum(nodes.codes < skeleton.lam0, axis=1)
    has_kkt = np.all(nodes.codes != skeleton.lam0, axis=1)
    order = np.lexsort((-events, ~has_kkt, -on_box, ~returned, cluster))
    return Finished(points, cluster, order[np.unique(cluster[order], return_index=True)[1]])


def _move_back(front: Front, exact: System) -> tuple[Examined, np.ndarray]:
    """Solve each node's own equations on the true problem and box. Where they are singular
    there, correct it at the right alpha, or at last keep the node as it is."""
    nodes, d = front.skeleton.nodes, front.skeleton.d
    query = front.query_nodes(np.arange(nodes.count), 8, true_box=True)
    if isinstance(exact.model, Tied):
        query.w[:] = without_perturbation(exact, query.w)
    start, extra = query.w.copy(), nodes.role < Role.VERTEX
    folds = np.flatnonzero(nodes.role == Role.FOLD)
    if len(folds):
        w, found = correct_onto_fold(exact, take(query, folds), front.fold_width)
        found &= separation(exact, w, start[folds]) <= tolerances.TIE_SHIFT
        query.w[folds[found]] = w[found]
    query.steps[extra] = 0
    points = _in_pieces(exact, query, front.width)
    returned = points.converged | (extra & (points.residual <= tolerances.ZERO / 100))
    returned &= separation(exact, points.w, start) <= _LONGEST_RETURN
    done = returned
    for steps in (8, 0):
        if (left := np.flatnonzero(~done)).size:
            w = start[left]
            inside = nodes.place[left] % 2 == 1
            w[:, -d:] = np.where(inside, w[:, -d:], query.walls[left, 0])
            fallback = Query.at_fixed_alpha(exact, w, take(query.sheet, left), steps)
            others = _in_pieces(exact, fallback, front.width)
            index = np.arange(nodes.count)
            index[left] = nodes.count + np.arange(len(left))
            points = take(concatenate([points, others]), index)
        done = returned | points.converged & (
            separation(exact, points.w, start) <= tolerances.TIE_SHIFT
        )
    return points, returned


def _in_pieces(system: System, query: Query, width: int) -> Examined:
    pieces = (take(query, slice(k, k + 4096)) for k in range(0, len(query.w), 4096))
    return concatenate(
        [no_points(system), *(correct_points(system, piece, width) for piece in pieces)]
    )
