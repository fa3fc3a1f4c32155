"""From a finished front to an `Atlas`."""

import jax
import numpy as np

from ..backend.trees import replace, take
from ..continuation.fritz_john import System
from ..continuation.report import to_points
from ..core.status import Status
from . import complex as meshing
from . import regions
from .front import Front
from .lookup import build_index
from .regions import Meaning, Unresolved
from .result import Atlas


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
    return replace(atlas, _landmarks=landmarks, unresolved=unresolved, status=status)


def _status(status: Status, unresolved: Unresolved, mesh: meshing.Complex) -> Status:
    if status != Status.SUCCESS or (len(mesh.simplices) and not len(unresolved)):
        return status
    only = {(Meaning.INFINITY,): Status.UNBOUNDED, (Meaning.DOMAIN,): Status.NONFINITE}
    return only.get(tuple(np.unique(unresolved.meaning)), Status.DEGENERATE)
