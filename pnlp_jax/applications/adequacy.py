"""How wrong may the parameters be before the solution changes in kind?"""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..core.points import Points, inequality_labels
from ..core.status import Status
from ..manifold.atlas import atlas as build_atlas
from ..manifold.regions import Meaning, Region
from ..manifold.result import Atlas
from ..model.problem import Problem


class Adequacy(eqx.Module):
    """The region around a nominal parameter, and its nearest boundary.

    Attributes:
        nominal: The solution at the nominal parameter; None if there is none.
        region: Where its active set and kind persist; None if there is no solution.
        distance: To the nearest boundary, in units of `scale`. Infinite if the region meets
            none but the box.
        alpha: The nearest point of that boundary, as accurate as the atlas's mesh.
        cause: Its `Meaning`; `BOX` if there is none.
        constraints: The names of those that become active or inactive there.
        status: That of the atlas.
        atlas: The whole map.
    """

    nominal: Points | None
    region: Region | None
    distance: float
    alpha: np.ndarray
    cause: Meaning
    constraints: tuple[str, ...] = eqx.field(static=True)
    status: Status
    atlas: Atlas

    @property
    def success(self) -> bool:
        return self.status == Status.SUCCESS

    def __repr__(self) -> str:
        lines = [f"Adequacy: {Status(self.status).name.lower()}", repr(self.region)]
        if np.isfinite(self.distance):
            cause = ", ".join([Meaning(self.cause).name.lower(), *self.constraints])
            lines.append(
                f"nearest boundary ({cause}) at {self.alpha.round(6)}, distance {self.distance:.4g}"
            )
        elif self.region is not None:
            lines.append("no boundary within the box")
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


def adequacy(
    problem: Problem,
    u0: PyTree,
    nominal: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    *,
    scale: ArrayLike = 1.0,
    **options: Any,
) -> Adequacy:
    """Find how far the parameters can move before the active set or the kind of solution changes.

    Args:
        problem: The model.
        u0: A guess at the nominal parameter.
        nominal: The nominal parameter.
        box: ``(low, high)``: the parameters that are thought possible.
        scale: The unit of distance on each axis, such as each parameter's uncertainty.
        **options: Passed to `atlas`.
    """
    centre, units = np.ravel(np.asarray(nominal, float)), np.ravel(np.asarray(scale, float))
    if units.size not in (1, centre.size) or not np.all(units > 0):
        raise ValueError("`scale` must be one positive number, or one for each parameter.")
    mapped = build_atlas(problem, u0, nominal, box, **options)
    points, nowhere = mapped.at(nominal), np.full(centre.size, np.nan)
    if not len(points):
        status = Status.NOT_FOUND if mapped.success else mapped.status
        return Adequacy(None, None, np.nan, nowhere, Meaning.GAP, (), status, mapped)
    home, alphas = (
        _region_of(mapped, points[0], centre),
        np.asarray(mapped.points.alpha).reshape(-1, centre.size),
    )
    nearest: tuple[float, np.ndarray, Meaning, tuple[str, ...]] = (np.inf, nowhere, Meaning.BOX, ())
    for boundary in mapped.boundaries:
        if home in boundary.regions and boundary.meaning != Meaning.BOX:
            offset, facet = _nearest_on((alphas[boundary.facets] - centre) / units)
            if (distance := float(np.linalg.norm(offset))) < nearest[0]:
                beyond = [mapped.regions[k].active for k in boundary.regions if k != home]
                touching = np.all(np.asarray(mapped.points.active)[boundary.facets[facet]], axis=0)
                changes = np.any(
                    np.array([*beyond, touching]) != mapped.regions[home].active, axis=0
                )
                names = tuple(np.array(inequality_labels(points.layout), str)[changes].tolist())
                nearest = distance, centre + offset * units, boundary.meaning, names
    return Adequacy(points[0], mapped.regions[home], *nearest, mapped.status, mapped)


def _region_of(mapped: Atlas, point: Points, alpha: np.ndarray) -> int:
    """Of the regions whose active set fits the point, that with the nearest node."""
    system, packing, nodes = mapped._system, point.layout.u, mapped.points
    x, others = packing.pack(point.u, float), packing.pack(nodes.u, float, (len(nodes),))
    gaps = np.max(np.abs(others - x) / np.maximum(np.abs(x), system.lengths[: x.size]), axis=1)
    gaps += np.max(
        np.abs(np.reshape(nodes.alpha, (len(nodes), -1)) - alpha) / system.alpha_scale, axis=1
    )
    active = np.asarray(point.active)
    misfit = np.array([np.sum(r.active != active) + (r.volume == 0) for r in mapped.regions])
    order = np.lexsort((gaps[mapped.simplices].mean(axis=1), misfit[mapped.simplex_regions]))
    return int(mapped.simplex_regions[order[0]])


def _nearest_on(facets: np.ndarray) -> tuple[np.ndarray, int]:
    """The point of the simplices nearest to zero, and its simplex: it is the projection onto
    some face, and lies within that face."""
    best, owner, size = np.full(facets.shape[-1], np.inf), 0, facets.shape[1]
    for face in itertools.chain(*(itertools.combinations(range(size), k + 1) for k in range(size))):
        base, spans = facets[:, face[0]], facets[:, list(face[1:])] - facets[:, [face[0]]]
        shares = -np.einsum("fd,fdk->fk", base, np.linalg.pinv(spans))
        points = base + np.einsum("fk,fkd->fd", shares, spans)
        inside = np.all(shares >= 0, axis=1) & (shares.sum(axis=1) <= 1)
        lengths = np.where(inside, np.linalg.norm(points, axis=1), np.inf)
        if lengths.min() < np.linalg.norm(best):
            best, owner = points[np.argmin(lengths)], int(np.argmin(lengths))
    return best, owner
