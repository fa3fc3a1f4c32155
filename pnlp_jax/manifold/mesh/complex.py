"""The finished simplicial complex, with its regions, its boundaries and its gaps."""

import dataclasses
import math
from functools import partial

import numpy as np

from ...backend.trees import take
from ...continuation.fritz_john import NEGATIVE, NULL, POSITIVE, System
from ...continuation.queries import Examined
from ...core.classification import classify
from ..growth.front import Front
from ..growth.skeleton import SLACK, Role
from . import nodes as finishing
from .cells import Cells, sheets_of, triangulate
from .centres import add_centres
from .facets import Facets, row_groups
from .nodes import components

_NO_VOLUME = 1e-13  # of the box


@dataclasses.dataclass
class Complex:
    """Simplices twice over: on the nodes of their own sheets, and on the merged points."""

    points: Examined  # one for each node
    point_of: np.ndarray  # each node's merged point, or -1
    leaders: np.ndarray  # each merged point's node
    own: np.ndarray
    simplices: np.ndarray
    region: np.ndarray
    grid_cell: np.ndarray
    filler: np.ndarray  # flat simplices that only keep the complex conforming
    volumes: np.ndarray  # in parameter space
    region_held: np.ndarray
    region_kind: np.ndarray
    region_feasible: np.ndarray
    loose_facets: np.ndarray  # rows of nodes along which the complex ends for no reason


def build(front: Front, exact: System) -> Complex:
    """Finish the nodes, triangulate, drop what has collapsed, and group the rest into regions."""
    skeleton, nodes, d = front.skeleton, front.skeleton.nodes, front.skeleton.d
    inertias = finishing.Inertias(front)
    finishing.add_neighbouring_folds(front, inertias)
    finishing.add_middles(front)
    inertias.update()
    finished = finishing.finish(front, exact)
    centres = partial(add_centres, front, exact, finished)
    cells = triangulate(front, _ranks(front, finished), centres)
    sheets = sheets_of(skeleton, cells)
    inertia, known = _inertia_of_simplices(front, cells, inertias)
    kept = known & ((inertia[:, NEGATIVE] == 0) | (front.keep != "minima"))
    loose = _loose_facets(front, cells.simplices[kept])

    merged = finished.cluster[cells.simplices]
    kept &= np.all(np.diff(np.sort(merged, axis=1), axis=1) > 0, axis=1)
    own, merged, cell, inertia = take((cells.simplices, merged, cells.cell, inertia), kept)
    corners = finished.points.w[finished.leader, -d:][merged]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(d)

    sheet = row_groups(np.hstack([sheets["held"], sheets["signs"] < 0]))
    label = row_groups(np.column_stack([sheet[cell], inertia]))
    region = _regions(label, merged, nodes.role[own])
    # With dependent gradients only the multipliers move, and the sheet has no extent in (u, alpha).
    dependent = inertia.sum(axis=1) > exact.sizes.n - sheets["held"].sum(axis=1)[cell]
    thin = np.bincount(region, volumes)[region] <= _NO_VOLUME * np.prod(exact.alpha_scale)
    filler = dependent | (thin & (inertia[:, NULL] == 0))
    kept, region = _absorb(merged, region, filler)
    own, merged, cell, inertia, volumes, filler, region = take(
        (own, merged, cell, inertia, volumes * ~filler, filler, region), kept
    )

    _, first, region = np.unique(region, True, True)
    first[region[~filler]] = np.flatnonzero(~filler)
    held, signs, inertia = sheets["held"][cell[first]], sheets["signs"][cell[first]], inertia[first]
    forces = signs * held * exact.watchable(skeleton.sheet(held))[:, : skeleton.lam0]
    counts = (
        np.sum(forces < 0, axis=1),
        np.sum(forces > 0, axis=1),
        inertia[:, NEGATIVE],
        inertia[:, POSITIVE],
    )
    used, simplices = np.unique(merged, return_inverse=True)
    point_of = np.full(len(finished.leader), -1)
    point_of[used] = np.arange(len(used))
    return Complex(
        points=finished.points,
        point_of=point_of[finished.cluster],
        leaders=finished.leader[used],
        own=own,
        simplices=simplices.reshape(merged.shape).astype(np.int32),
        region=region,
        grid_cell=front.grid.leaves_at(sheets["place"])[1][cell],
        filler=filler,
        volumes=volumes,
        region_held=held,
        region_kind=np.asarray(classify(*counts, inertia[:, NULL] > 0)),
        region_feasible=~np.any(~held & (signs < 0), axis=1),
        loose_facets=loose,
    )


def _ranks(front: Front, finished: finishing.Finished) -> np.ndarray:
    """Folds come first, so that no simplex reaches across one. Nodes that are one point stay
    together, so that what lies between them collapses. Hanging nodes precede the corners of
    their cells, so that few cells need a centre."""
    nodes, leader = front.skeleton.nodes, finished.leader[finished.cluster]
    events = np.sum(nodes.codes < front.skeleton.first_wall, axis=1)
    place = nodes.place[leader]
    order = np.lexsort((leader, *place.T, -front.grid.levels(place), -events[leader], nodes.role))
    return np.argsort(order)


def _inertia_of_simplices(
    front: Front, cells: Cells, inertias: finishing.Inertias
) -> tuple[np.ndarray, np.ndarray]:
    """Read off an end of each simplex's own edge that is no fold; and whether there is one."""
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    ends = skeleton.edges.ends[cells.edge]
    clarity = 2 * nodes.role[ends[..., 0]] - np.any(nodes.codes == skeleton.lam0, 1)[ends[..., 0]]
    node, position, slot = ends[np.arange(len(ends)), np.argmax(clarity, axis=1)].T
    # Only constraints have the slots from SLACK on.
    others = (cells.edge_slots >= SLACK) @ (1 << np.arange(skeleton.d - 1))
    bits = finishing.bits_at(position, slot >= SLACK, others)
    return inertias(node, bits).astype(int), nodes.role[node] > Role.BIFURCATION


def connected(label: np.ndarray, simplices: np.ndarray, joins: np.ndarray) -> np.ndarray:
    """Number the groups of simplices with one label that are joined through shared nodes."""
    rows, columns = np.nonzero(joins)
    shared = (
        label[rows].astype(np.int64) * (simplices.max(initial=0) + 1) + simplices[rows, columns]
    )
    names, shared = np.unique(shared, return_inverse=True)
    return components(len(label) + len(names), rows, len(label) + shared)[: len(label)]


def _regions(label: np.ndarray, simplices: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """Folds part regions. But a piece between two folds with no vertex of its own, as in the tip
    of a cusp, is joined to the rest by fold nodes alone."""
    plain = roles > Role.BIFURCATION
    region = connected(label, simplices, plain)
    without_vertex = np.bincount(region, np.any(roles == Role.VERTEX, axis=1))[region] == 0
    if not without_vertex.any():
        return region
    bridges = np.isin(simplices, simplices[without_vertex]) & (roles == Role.FOLD)
    return connected(label, simplices, plain | bridges)


def _absorb(
    merged: np.ndarray, region: np.ndarray, filler: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Peel off the fillers that join nothing, and give the others to a neighbouring region."""
    kept, region = np.ones(len(region), bool), np.where(filler, -1, region)
    if not filler.any():
        return kept, region
    facets = Facets(merged)
    for _ in range(filler.sum()):
        counts = np.bincount(facets.of[kept].ravel(), minlength=facets.count)
        if not (dangling := kept & filler & np.any(counts[facets.of] == 1, axis=1)).any():
            break
        kept &= ~dangling
    for _ in range(filler.sum()):
        beside = np.full(facets.count, -1)
        np.maximum.at(beside, facets.of[kept], region[kept, None])
        if not (taken := kept & (region < 0) & (beside[facets.of].max(axis=1) >= 0)).any():
            break
        region[taken] = beside[facets.of[taken]].max(axis=1)
    return kept & (region >= 0), region


def _loose_facets(front: Front, simplices: np.ndarray) -> np.ndarray:
    skeleton, nodes, facets = front.skeleton, front.skeleton.nodes, Facets(simplices)
    free = facets.rows(np.flatnonzero(facets.uses == 1))
    place, codes = nodes.place[free], nodes.codes[free]
    on_box = np.any(np.all(place == 0, axis=1) | np.all(place == 2 * front.grid.cells, axis=1), 1)
    common = np.all(np.any(codes[:, :1, :, None] == codes[:, :, None, :], axis=3), axis=1)
    on_event = np.any(common & (codes[:, 0] <= skeleton.lam0), axis=1)
    # Dead ends count too, as failures are listed by their nodes.
    on_fold = np.all(nodes.role[free] <= Role.DEAD_END, axis=1)
    return free[~(on_box | on_event | on_fold)]
