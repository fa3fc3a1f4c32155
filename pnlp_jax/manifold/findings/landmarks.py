"""The switches and cusps of an atlas, as it keeps them."""

import equinox as eqx
import jax
import numpy as np
import scipy

from ...continuation import tolerances
from ...continuation.definitions import FOLD, Definition
from ...continuation.report import Cusps, fields_of, no_points, to_points
from ...core.classification import Kind
from ...core.points import Points
from ..reading.layers import Layers
from ..regions import Region
from .cusps import find_cusps
from .switches import find_switches


class Landmarks(eqx.Module):
    switches: Points
    facets: np.ndarray  # rows of d indices into the switches
    cusps: Points  # `Cusps`, but for those of release 0.1


def find_landmarks(
    layers: Layers, regions: tuple[Region, ...], folds: np.ndarray, keep: str
) -> tuple[Landmarks, np.ndarray]:
    """`folds` holds the parameters of the nodes that lie on folds. Also returns those at which a
    fold could not be followed for its cusps."""
    system, index = layers.system, layers.index
    minimal = [r.feasible and r.kind in (Kind.MINIMUM, Kind.SINGULAR) for r in regions]
    switches, facets = find_switches(layers, np.array(minimal, bool))
    cusps, lost = no_points(system), folds[:0]
    if system.sizes.d == 2 and len(folds):
        # The index has nodes of its own, and does not tell folds from other turning points.
        gaps = scipy.spatial.KDTree(folds / system.alpha_scale).query(
            index.w[:, -2:] / system.alpha_scale
        )[0]
        simplices, corner = np.nonzero((index.turning & (gaps <= tolerances.ZERO))[index.corners])
        pairs = np.column_stack([index.corners[simplices, corner], index.region[simplices]])
        first = np.unique(pairs, axis=0, return_index=True)[1]
        w, sheet = index.w[pairs[first, 0]], layers.sheet(simplices[first])
        cusps, lost = find_cusps(system, w, sheet, index.box, keep)
    definition = Definition.of(system, cusps.w, cusps.sheet, np.full(len(cusps.w), FOLD))
    defined = jax.device_put(Cusps(**fields_of(system, cusps, True), definition=definition))
    return Landmarks(to_points(system, switches), facets, defined), lost
