"""Regions, the boundaries between them, and what could not be resolved."""

import enum

import equinox as eqx
import numpy as np

from ..continuation.follow import End
from ..core.classification import Kind
from ..core.points import describe_active
from ..model.layout import Layout
from .complex import Complex
from .facets import Facets, row_groups
from .front import Front
from .skeleton import Role

_HOPELESS_ERROR = 0.25  # an edge that strays this far says nothing of the sheet beside it


class Meaning(enum.IntEnum):
    """What happens at a boundary of an atlas, or at a place that it could not resolve."""

    ACTIVE_SET = 0  # a constraint becomes active or inactive
    FOLD = 1  # the reduced Hessian is singular
    DEPENDENCE = 2  # lam0 = 0: the active gradients become dependent and the multipliers infinite
    FEASIBILITY = 3  # the constraints cannot all hold beyond
    BOX = 4
    BIFURCATION = 5  # sheets cross, or several eigenvalues vanish; some sheets may be missing
    INFINITY = 6  # the solution runs off to infinity
    DOMAIN = 7  # the functions are not finite beyond
    GAP = 8  # the corrector failed, the grid is too coarse, or the run was cut short


class Region(eqx.Module):
    """A connected part of an atlas with one active set and one kind of point.

    Attributes:
        active: As `Points.active`.
        kind: A `Kind`.
        volume: In parameter space.
        feasible: False only with ``keep="all"``.
    """

    active: np.ndarray
    kind: Kind
    volume: float
    feasible: bool
    layout: Layout = eqx.field(static=True)

    def __repr__(self) -> str:
        kind = Kind(self.kind).name.lower() + ", infeasible" * (not self.feasible)
        active = describe_active(self.layout, self.active)
        return f"Region({kind}, volume {self.volume:.6g}, active: {active})"


class Boundary(eqx.Module):
    """Where regions meet or end.

    Attributes:
        meaning: A `Meaning`.
        regions: The indices of the regions that it bounds.
        facets: Rows of d indices into the atlas's points.
    """

    meaning: Meaning
    regions: np.ndarray
    facets: np.ndarray

    def __repr__(self) -> str:
        meaning = Meaning(self.meaning).name.lower()
        return f"Boundary({meaning}, regions {self.regions.tolist()}, {len(self.facets)} facets)"


class Unresolved(eqx.Module):
    """The grid cells in which the atlas may be incomplete.

    Attributes:
        alpha: A point in each at which the trouble was met.
        size: The widths of each cell.
        meaning: A `Meaning` for each.
    """

    alpha: np.ndarray
    size: np.ndarray
    meaning: np.ndarray

    def __len__(self) -> int:
        return len(self.meaning)

    def __repr__(self) -> str:
        return f"Unresolved({len(self)} cells)"


def regions_of(front: Front, mesh: Complex) -> tuple[Region, ...]:
    model = front.system.model
    layout, rows = model.layout, model.layout.constraints
    fixed = np.tile(np.asarray(model.lower) == np.asarray(model.upper), 2)
    volumes = np.bincount(mesh.region, mesh.volumes, len(mesh.region_kind))
    return tuple(
        Region(
            np.append(held[: layout.inequalities], layout.shown_bounds(held[rows:] | fixed)),
            Kind(kind),
            float(volume),
            bool(feasible),
            layout,
        )
        for held, kind, volume, feasible in zip(
            mesh.region_held, mesh.region_kind, volumes, mesh.region_feasible, strict=True
        )
    )


def _node_meanings(front: Front) -> np.ndarray:
    """For each node, which meanings it has. Each wall of the box has a column of its own."""
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    has = np.zeros((nodes.count, len(Meaning)), bool)
    has[:, Meaning.ACTIVE_SET] = nodes.codes[:, 0] < skeleton.lam0
    has[:, Meaning.FOLD] = nodes.role == Role.FOLD
    has[:, Meaning.BIFURCATION] = nodes.role == Role.BIFURCATION
    has[:, Meaning.DEPENDENCE] = np.any(nodes.codes == skeleton.lam0, axis=1)
    node, end = front.failures.T
    for meaning, cause in (
        (Meaning.INFINITY, End.INFINITY),
        (Meaning.DOMAIN, End.NONFINITE),
        (Meaning.GAP, End.STALLED),
    ):
        has[node[end == cause], meaning] = True
    return np.hstack([has, nodes.place == 0, nodes.place == 2 * front.grid.cells])


def point_meanings(front: Front, mesh: Complex) -> np.ndarray:
    by_node, used = _node_meanings(front), mesh.point_of >= 0
    has = np.zeros((len(mesh.leaders), by_node.shape[1]), bool)
    node, column = np.nonzero(by_node & used[:, None])
    has[mesh.point_of[node], column] = True
    # Where lam0 vanishes while u and alpha stand still, constraints have closed in.
    has[:, Meaning.FEASIBILITY] = (
        has[:, Meaning.DEPENDENCE] & ~by_node[mesh.leaders, Meaning.DEPENDENCE]
    )
    skeleton, nodes = front.skeleton, front.skeleton.nodes
    pinched = skeleton.is_pinched(nodes.held, nodes.codes).any(axis=1)
    pinched |= skeleton.holds_both_bounds(nodes.codes)
    has[mesh.point_of[pinched & used], Meaning.FEASIBILITY] = True
    return has


def boundaries_of(mesh: Complex, has: np.ndarray) -> tuple[Boundary, ...]:
    facets = Facets(mesh.simplices)
    facet, region = facets.of.ravel(), np.repeat(mesh.region, facets.of.shape[1])
    low, high = np.full(facets.count, len(mesh.region_kind)), np.full(facets.count, -1)
    np.minimum.at(low, facet, region)
    np.maximum.at(high, facet, region)
    chosen = np.flatnonzero((facets.uses != 2) | (low != high))
    rows = facets.rows(chosen)
    shared = np.all(has[rows], axis=1)
    shared[:, Meaning.BOX] = shared[:, len(Meaning) :].any(axis=1) & (facets.uses[chosen] == 1)
    shared[:, Meaning.ACTIVE_SET] |= facets.uses[chosen] > 1
    meaning = np.full(len(rows), Meaning.GAP)
    for candidate in (*Meaning,)[: Meaning.GAP]:  # the later ones say more
        meaning[shared[:, candidate]] = candidate
    sides = np.unique(np.column_stack([facet, region])[np.isin(facet, chosen)], axis=0)
    starts = np.searchsorted(sides[:, 0], chosen)
    total = np.add.reduceat(sides[:, 1], starts) if len(chosen) else starts
    group = row_groups(np.column_stack([meaning, low[chosen], high[chosen], total]))
    order = np.argsort(group, kind="stable")
    stops = np.append(starts[1:], len(sides))
    boundaries = [
        Boundary(Meaning(meaning[ks[0]]), sides[starts[ks[0]] : stops[ks[0]], 1], rows[ks])
        for ks in np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        if len(ks)
    ]
    return tuple(sorted(boundaries, key=lambda b: (b.meaning, b.regions.tolist())))


def unresolved_of(front: Front, mesh: Complex, lost: np.ndarray) -> Unresolved:
    """`lost` holds the parameters of minimisers from which no front could start."""
    nodes, edges, d = front.skeleton.nodes, front.skeleton.edges, front.skeleton.d
    troubles = np.arange(Meaning.BIFURCATION, len(Meaning))
    node, column = np.nonzero(_node_meanings(front)[:, troubles])
    rough = edges.ends[edges.error > _HOPELESS_ERROR, :, 0]
    gaps = np.vstack([nodes.w[rows, -d:].mean(axis=1) for rows in (mesh.loose_facets, rough)])
    alpha = np.vstack([nodes.w[node, -d:], gaps, lost])
    meaning = np.append(troubles[column], np.full(len(gaps) + len(lost), Meaning.GAP))
    place = front.grid.place_of(alpha)
    _, first = np.unique(row_groups(place), return_index=True)
    size = np.diff(front.grid.walls(place[first]), axis=1)[:, 0]
    return Unresolved(alpha[first], size, meaning[first].astype(int))
