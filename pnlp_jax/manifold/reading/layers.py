"""The points of all the sheets of an atlas over given parameters, on the host."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.fritz_john import Sheet, System
from ...continuation.queries import Examined, Query, correct_points
from ...continuation.report import is_kept, no_points, separation
from .lookup import BESIDE, INSIDE, Index, interpolated

_PAIRS_AT_ONCE = 2**18
_NEWTON_STEPS = 60  # beside a fold the convergence is only linear


class PointsOver(NamedTuple):
    rows: np.ndarray  # for each point, the row of the parameters that it lies over
    points: Examined


@dataclasses.dataclass(frozen=True)
class Layers:
    system: System
    index: Index  # of NumPy arrays
    width: int

    def sheet(self, simplices: np.ndarray) -> Sheet:
        region = self.index.region[simplices]
        return Sheet(self.index.active[region], self.index.side[region])

    def simplices_over(self, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a row and a simplex: each simplex over that row, and of each region the
        nearest that is just beside it."""
        index, pairs = self.index, [np.zeros((2, 0), int)]
        ranges = index.ranges[index.cell_of(alphas.T)]
        counts = np.diff(ranges)[:, 0] * index.in_box(alphas)
        for chunk in np.array_split(np.arange(len(alphas)), 1 + counts.sum() // _PAIRS_AT_ONCE):
            rows = np.repeat(chunk, counts[chunk])
            simplices = ranges[rows, 0] + np.arange(len(rows)) - np.searchsorted(rows, rows)
            depth = index.weights(simplices, alphas[rows]).min(axis=1)
            rows, simplices, depth = take((rows, simplices, depth), depth >= BESIDE)
            group = rows * len(index.active) + index.region[simplices]
            order, tried = np.lexsort((-depth, group)), depth >= INSIDE
            tried[order[np.diff(group[order], prepend=-1) != 0]] = True
            pairs.append(np.array([rows[tried], simplices[tried]]))
        rows, simplices = np.hstack(pairs)
        return rows, simplices

    def guess(self, alphas: np.ndarray, simplices: np.ndarray) -> np.ndarray:
        w = interpolated(self.system, self.index, simplices, self.index.weights(simplices, alphas))
        w[:, -alphas.shape[1] :] = alphas
        return w

    def corrected(
        self, alphas: np.ndarray, rows: np.ndarray, simplices: np.ndarray, keep: str
    ) -> PointsOver:
        """The points that the pairs lead to, with their rows. One may come several times."""
        system = self.system
        if not len(rows):
            return PointsOver(rows, no_points(system))
        w = self.guess(alphas[rows], simplices)
        # The simplices around a node or an edge all give one guess.
        keys = np.column_stack([rows, self.index.region[simplices], w / system.metric(w)])
        first = np.unique(np.round(keys / tolerances.RANK), axis=0, return_index=True)[1]
        rows, simplices, w = take((rows, simplices, w), np.sort(first))
        query = Query.at_fixed_alpha(system, w, self.sheet(simplices), _NEWTON_STEPS)
        found = correct_points(system, query, self.width)
        good = (found.residual < tolerances.ZERO) & is_kept(system, found, keep)
        good &= separation(system, found.w, w) <= self.index.reach[simplices]
        return take(PointsOver(rows, found), good)

    def over(self, alphas: np.ndarray, keep: str) -> PointsOver:
        return self.corrected(alphas, *self.simplices_over(alphas), keep)
