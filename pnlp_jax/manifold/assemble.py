"""From a finished front to an `Atlas`."""

from collections.abc import Callable

import jax
import numpy as np

from ..backend.trees import replace, take
from ..continuation.batches import concatenate
from ..continuation.fritz_john import System
from ..continuation.report import to_points
from ..continuation.start import bare_point
from ..core.status import Status
from ..search.situations import JumpOrigin, Situation
from . import regions
from .findings.audit import as_points, interpolation_error, lower_than_map, scattered_minimisers
from .growth.front import Front
from .mesh import complex as meshing
from .reading.lookup import build_index
from .regions import Meaning, Unresolved
from .result import Atlas

_MAX_REMAPPINGS = 4


def assemble(front: Front, exact: System, status: Status, lost: np.ndarray) -> Atlas:
    """`lost` holds the parameters of minimisers from which no front could start."""
    error = float(front.skeleton.edges.error.max(initial=0.0))
    mesh = meshing.build(front, exact)
    has = regions.point_meanings(front, mesh)
    singular = has[:, [Meaning.FOLD, Meaning.BIFURCATION]].any(axis=1)
    unresolved = regions.unresolved_of(front, mesh, lost)
    atlas = Atlas(
        to_points(exact, take(mesh.points, mesh.leaders), singular),
        mesh.simplices,
        mesh.region,
        regions.regions_of(front, mesh),
        regions.boundaries_of(mesh, has),
        unresolved,
        error,
        _status(status, unresolved, mesh),
        exact,
        jax.device_put(build_index(front, exact, mesh)),
        front.keep,
        front.width,
    )
    if status in (Status.BUDGET, Status.INTERRUPTED):  # the user wants to stop, not to wait
        return atlas
    landmarks, lost_folds = atlas._find_landmarks()
    if len(lost_folds):
        unresolved = regions.unresolved_of(front, mesh, np.vstack([lost, lost_folds]))
    status = _status(status, unresolved, mesh)
    error = max(error, interpolation_error(atlas._layers()))
    return replace(atlas, error=error, _landmarks=landmarks, unresolved=unresolved, status=status)


def audited(
    atlas: Atlas,
    exact: System,
    x0: np.ndarray,
    seed: int,
    with_more: Callable[[list[JumpOrigin]], Atlas] | None,
) -> Atlas:
    """With its `lower_elsewhere`. Given a way to map `with_more` starts, those points are mapped,
    and the new atlas is sampled again."""
    earlier: list = []
    for attempt in range(_MAX_REMAPPINGS + 1):
        if atlas.status in (Status.BUDGET, Status.INTERRUPTED):
            break
        try:
            layers = atlas._layers()
            lower = scattered_minimisers(layers, exact.lengths, x0, (seed, attempt))
            left = [lower_than_map(layers, *known) for known in earlier]
            found, alphas = concatenate([lower, *left])
            atlas = replace(atlas, _lower=as_points(exact, found, alphas) if len(alphas) else None)
            # What the last round could not map, no later one will.
            if with_more is None or not len(lower[1]) or attempt == _MAX_REMAPPINGS:
                break
            if left and len(left[-1][1]) == len(earlier[-1][1]):
                break
            earlier.append(lower)
            w, sheet = bare_point(exact, *concatenate([(f.point.x, a) for f, a in earlier]))
            origins = [
                JumpOrigin.of(w[k], take(sheet, k), Situation.RESTART) for k in range(len(w))
            ]
            if (wider := with_more(origins)).status in (Status.BUDGET, Status.INTERRUPTED):
                break
            atlas = wider
        except KeyboardInterrupt:
            break
    return atlas


def _status(status: Status, unresolved: Unresolved, mesh: meshing.Complex) -> Status:
    if status != Status.SUCCESS or (len(mesh.simplices) and not len(unresolved)):
        return status
    only = {(Meaning.INFINITY,): Status.UNBOUNDED, (Meaning.DOMAIN,): Status.NONFINITE}
    return only.get(tuple(np.unique(unresolved.meaning)), Status.DEGENERATE)
