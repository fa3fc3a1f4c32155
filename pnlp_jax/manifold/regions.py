"""Regions, the boundaries between them, and what could not be resolved."""

import dataclasses
import enum

import equinox as eqx
import numpy as np

from ..continuation.branch import End
from ..core.classification import Kind
from ..core.points import describe_active, working_set
from ..model.layout import LATER, Layout
from .growth.front import Front
from .growth.skeleton import Role
from .mesh.complex import Complex
from .mesh.facets import Facets, row_groups

_USELESS_ERROR = 0.25  # an edge that strays this far says nothing of the sheet beside it


class Meaning(enum.IntEnum):
    """What happens at a boundary of an atlas, or at a place that it could not resolve.

    Attributes:
        ACTIVE_SET: A constraint becomes active or inactive.
        FOLD: The reduced Hessian is singular, and the solution set turns back.
        DEPENDENCE: The active gradients become dependent, and the KKT multipliers infinite.
        FEASIBILITY: The constraints cannot all hold beyond.
        BOX: The box of parameters ends.
        BIFURCATION: Parts of the solution set cross, or several eigenvalues of the reduced
            Hessian vanish together. Some of those parts may be missing.
        INFINITY: The solution runs off to infinity.
        DOMAIN: The problem's functions are not finite beyond.
        GAP: The corrector failed, the grid is too coarse, a minimiser is not isolated, or the run
            was cut short.
        SWITCH: Another minimiser becomes the lowest. Only `adequacy` reports it as a boundary; an
            atlas lists such points in `Atlas.switches`.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> sorted({boundary.meaning.name for boundary in mapped.boundaries})
        ['ACTIVE_SET', 'BOX']
    """

    ACTIVE_SET = 0
    FOLD = 1
    DEPENDENCE = 2
    FEASIBILITY = 3
    BOX = 4
    BIFURCATION = 5
    INFINITY = 6
    DOMAIN = 7
    GAP = 8
    SWITCH = 9


class Region(eqx.Module):
    """A connected part of an atlas with one active set and one kind of point.

    Attributes:
        active: Which rows of g, and then which bounds, hold with equality, as in `Points`.
        kind: The `Kind` of its points.
        volume: Its volume in the space of the parameters.
        feasible: Whether its points satisfy all constraints. False only with ``keep="all"``.
        layout: The shapes and names of the problem's variables and constraints.
        kinks: Which kinks hold, as in `Points`.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> [region for region in mapped.regions if not region.active.any()]
        [Region(minimum, volume 1, active: none)]
    """

    active: np.ndarray
    kind: Kind
    volume: float
    feasible: bool
    layout: Layout = eqx.field(static=True)
    kinks: np.ndarray | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    def __repr__(self) -> str:
        kind = Kind(self.kind).name.lower() + ", infeasible" * (not self.feasible)
        active = describe_active(self.layout, working_set(self))
        return f"Region({kind}, volume {self.volume:.6g}, active: {active})"


class Boundary(eqx.Module):
    """A surface on which regions of an atlas meet or end.

    Attributes:
        meaning: The `Meaning`: what happens there.
        regions: The indices into `Atlas.regions` of those that it bounds.
        facets: Its simplices, as rows of d indices into `Atlas.points`.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> boundary = mapped.boundaries[0]
        >>> boundary.meaning.name, len(boundary.regions), boundary.facets.shape[1]
        ('ACTIVE_SET', 2, 2)
    """

    meaning: Meaning
    regions: np.ndarray
    facets: np.ndarray

    def __repr__(self) -> str:
        meaning = Meaning(self.meaning).name.lower()
        return f"Boundary({meaning}, regions {self.regions.tolist()}, {len(self.facets)} facets)"


class Unresolved(eqx.Module):
    """The grid cells in which an atlas may be incomplete. ``len`` gives their number.

    Attributes:
        alpha: For each cell, the parameters at which the trouble was met.
        size: Its width along each parameter.
        meaning: The `Meaning` of the trouble.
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
            kinks=layout.held_kinks(held[rows : rows + layout.variables]),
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
    """`lost` holds the parameters of other gaps, such as minimisers that no front could leave."""
    nodes, edges, d = front.skeleton.nodes, front.skeleton.edges, front.skeleton.d
    troubles = np.arange(Meaning.BIFURCATION, Meaning.GAP + 1)
    node, column = np.nonzero(_node_meanings(front)[:, troubles])
    rough = edges.ends[edges.error > _USELESS_ERROR, :, 0]
    gaps = np.vstack([nodes.w[rows, -d:].mean(axis=1) for rows in (mesh.loose_facets, rough)])
    alpha = np.vstack([nodes.w[node, -d:], gaps, lost])
    meaning = np.append(troubles[column], np.full(len(gaps) + len(lost), Meaning.GAP))
    place = front.grid.place_of(alpha)
    _, first = np.unique(row_groups(place), return_index=True)
    size = np.diff(front.grid.walls(place[first]), axis=1)[:, 0]
    return Unresolved(alpha[first], size, meaning[first].astype(int))
