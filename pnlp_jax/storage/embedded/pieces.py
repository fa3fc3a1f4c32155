"""The interpolant of an atlas in few pieces: an affine law for each region that has one, and one
polytope for such a region if it is convex and nothing else lies over it.

Coordinates are shares of the box.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ...manifold.reading.lookup import Index

FLAT = 1e-11  # the distance within which a node lies on a plane, or a value on a law
_ROUNDING = 100 * np.finfo(float).eps
_SLIVER = 1e-9  # a smaller overlap or hole does not count, as in the atlas's own lookup
_FACETS_PER_AXIS = 16  # with more, the grid finds a simplex sooner than all are tested


class Pieces(NamedTuple):
    """Rows of `laws` and `planes` hold slopes and then a constant. The first laws are those of
    the polytopes. Pieces are numbered with the polytopes first, and then the simplices."""

    laws: np.ndarray
    planes: list[np.ndarray]  # of each polytope, at most 0 inside; without the box's walls
    simplices: np.ndarray  # of the index
    simplex_laws: np.ndarray  # len(laws) for one that interpolates its corners
    piece_of: np.ndarray  # each simplex of the index; -1 if it holds no minimisers


class _Hull(NamedTuple):
    planes: np.ndarray
    vertices: np.ndarray


def find_pieces(index: Index, values: np.ndarray, sizes: np.ndarray) -> Pieces:
    """`values` has a row for each node, and `sizes` a typical magnitude for each column."""
    (low, high), used = index.box, np.zeros(len(index.corners), bool)
    for start, stop in index.sheets.reshape(-1, 2):
        used[start:stop] = True
    used &= np.isfinite(np.column_stack([values, index.f])).all(axis=1)[index.corners].all(axis=1)
    places = (index.w[:, -len(low) :] - low) / (high - low)
    corners, region = index.corners[used], index.region[used]
    sizes = np.maximum(sizes, np.abs(values[np.unique(corners)]).max(axis=0, initial=0))
    tolerance = np.maximum(FLAT * np.minimum(sizes, 1), _ROUNDING * sizes)

    laws, planes, simplices = {}, {}, places[corners]
    for k in np.unique(region):
        nodes = np.unique(corners[region == k])
        if (law := _affine_law(places[nodes], values[nodes], tolerance)) is not None:
            laws[k] = law
            hull = _polytope(places[nodes], simplices[region == k])
            if hull is not None and not _overlaps(*hull, simplices[region != k]):
                planes[k] = hull.planes[~_is_wall(hull.planes)]

    order = [*planes, *(k for k in laws if k not in planes)]
    law_of = np.full(len(index.active), len(order))
    law_of[order] = np.arange(len(order))
    piece_of = np.where(used, law_of[index.region], -1)
    rest = np.flatnonzero(piece_of >= len(planes))
    simplex_laws = piece_of[rest]
    piece_of[rest] = len(planes) + np.arange(len(rest))
    table = np.reshape([laws[k] for k in order], (len(order), values.shape[1], len(low) + 1))
    return Pieces(table, list(planes.values()), rest, simplex_laws, piece_of)


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)


def _affine_law(places: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> np.ndarray | None:
    # About a node, so that a control on its bound is that bound exactly.
    slopes = np.linalg.lstsq(places - places[0], values - values[0])[0]
    law = np.vstack([slopes, values[0] - places[0] @ slopes])
    return law.T if np.all(np.abs(_with_ones(places) @ law - values) <= tolerance) else None


def _polytope(places: np.ndarray, simplices: np.ndarray) -> _Hull | None:
    """The convex hull of the simplices, if they fill it and it has few facets."""
    d = places.shape[1]
    filled = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])).sum() / math.factorial(d)
    if d == 1:
        low, high = places.min(), places.max()
        hull = _Hull(np.array([[-1, low], [1, -high]]), np.array([[low], [high]]))
        return hull if abs(high - low - filled) <= _SLIVER * filled else None
    try:
        convex = scipy.spatial.ConvexHull(places)
    except scipy.spatial.QhullError:  # too thin to tell, and its simplices will do
        return None
    if abs(convex.volume - filled) > _SLIVER * filled:
        return None
    # Qhull cuts a facet into simplices, of which the largest gives the plane best.
    facets, planes = places[convex.simplices], []
    spans = np.concatenate([facets[:, 1:] - facets[:, :1], convex.equations[:, None, :d]], axis=1)
    pending = np.argsort(-np.abs(np.linalg.det(spans)))
    for _ in range(_FACETS_PER_AXIS * d):
        planes.append(convex.equations[pending[0]])
        pending = pending[np.abs(_with_ones(facets[pending]) @ planes[-1]).max(axis=1) > FLAT]
        if not len(pending):
            return _Hull(np.array(planes), places[convex.vertices])
    return None


def _is_wall(planes: np.ndarray) -> np.ndarray:
    """Whether a plane cuts nothing off the box."""
    return np.maximum(planes[:, :-1], 0).sum(axis=1) + planes[:, -1] <= FLAT


def _overlaps(planes: np.ndarray, vertices: np.ndarray, simplices: np.ndarray) -> bool:
    """Whether any of the simplices reaches into the polytope."""
    corners = _with_ones(simplices)
    for plane in planes:  # most lie beyond one of its planes
        corners = corners[(corners @ plane).min(axis=1) < -_SLIVER]
    weights = _with_ones(vertices) @ np.linalg.pinv(corners)
    for simplex in corners[weights.max(axis=1).min(axis=1) > _SLIVER]:  # or it beyond theirs
        # Maximise the depth in the polytope of a mixture of the corners.
        count = len(simplex)
        deepest = scipy.optimize.linprog(
            np.append(np.zeros(count), -1),
            A_ub=_with_ones(planes @ simplex.T),
            b_ub=np.zeros(len(planes)),
            A_eq=[[1] * count + [0]],
            b_eq=[1],
            bounds=[(0, 1)] * count + [(None, None)],
        )
        if not deepest.success or -deepest.fun > _SLIVER:
            return True
    return False
