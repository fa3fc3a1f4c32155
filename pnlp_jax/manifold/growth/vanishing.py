"""Variables that approach zero where a function is singular, as u does in a negative power of u.

They fall exponentially, and far below their length they still decide the equations. So they are
measured only against themselves, and a lookup interpolates their logarithms.
"""

import numpy as np

from ...continuation import tolerances
from ...continuation.fritz_john import System
from ...continuation.queries import Query, correct_points
from .front import Front

_UNSEEN = 1e-13  # a share of its length, far below the shortest step
_PROBES = 256


class WithRelativeLengths(System):
    """Some lengths are `NO_LENGTH`. The type spares all other lookups the code for them."""


def find_vanishing(front: Front, exact: System) -> np.ndarray:
    """Which variables are negligible at some node, yet change the functions if doubled there."""
    nodes, (n, m, _) = front.skeleton.nodes, exact.sizes
    x = np.abs(nodes.w[:, :n])
    unseen = (x > 0) & (x < _UNSEEN * exact.lengths) & (front.skeleton.sheet(nodes.held).side == 0)
    if not unseen.any():
        return np.zeros(n, bool)
    node, variable = np.random.default_rng(0).permutation(np.argwhere(unseen))[:_PROBES].T
    doubled = nodes.w[node]
    doubled[np.arange(len(node)), variable] *= 2
    # With nothing held, the watched functions are the rows' own values.
    loose = front.skeleton.sheet(np.zeros_like(nodes.held[node]))
    before, after = (
        correct_points(exact, Query.at_fixed_alpha(exact, w, loose, 0), front.width)
        for w in (nodes.w[node], doubled)
    )
    changes = [(after.f - before.f) / exact.f_scale, (after.values - before.values)[:, :m]]
    matters = np.any(np.abs(np.column_stack(changes)) > tolerances.RANK, axis=1)
    return np.isin(np.arange(n), variable[matters])
