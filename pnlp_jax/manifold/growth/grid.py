"""The cells into which the parameter box is cut: a tensor grid, and a tree of halves in each cell.

The faces of the grid are the intersections of its leaves. So where a small cell meets a large
one, the side of the large one consists of several faces, and neighbours agree on all of them.
"""

from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

# Ties (a boundary along the box, two constraints that switch together, a repeated constraint)
# are broken by moving the box and the constraints by about this much. Nodes are moved back later.
TIE_BREAK = 1e-8
_JITTER = 0.08  # inner ticks stray by this share of a cell, to keep off round numbers


class Splits(eqx.Module):
    """A row for each cell. The cells of the tensor grid come first, and halves after the whole."""

    axis: Any
    cut: Any
    half: Any  # the lower half, which the upper one follows; -1 for a leaf


class Grid:
    """`roots` are the ticks of the tensor grid, and `ticks` all those of any cell.

    A `place` is 2k on tick k, and 2k + 1 between ticks k and k + 1. It stands for the face of the
    grid in which it lies.
    """

    def __init__(
        self, box: np.ndarray, roots: tuple[np.ndarray, ...], splits: Splits | None = None
    ):
        self.box, self.roots, self.splits, self.ticks = box, roots, splits, roots
        if splits is not None:
            cuts = (splits.cut[(splits.axis == k) & (splits.half >= 0)] for k in range(len(roots)))
            self.ticks = tuple(map(np.union1d, roots, cuts))
        self.cells = np.array([len(ticks) - 1 for ticks in self.ticks])

    @classmethod
    def regular(cls, box: np.ndarray, cells: np.ndarray) -> "Grid":
        random, ticks = np.random.default_rng(0), []
        for low, high, count in zip(*box, cells, strict=True):
            shares = (np.arange(count + 1) + random.uniform(-_JITTER, _JITTER, count + 1)) / count
            shares[[0, -1]] = [0, 1] + TIE_BREAK * random.uniform(2, 4, 2) * [1, -1]
            ticks.append(low + shares * (high - low))
        return cls(box, tuple(ticks))

    def through(self, alpha: np.ndarray) -> "Grid":
        """The tensor grid with a vertex at alpha."""
        return Grid(self.box, tuple(map(np.union1d, self.roots, alpha[:, None])))

    @cached_property
    def _root_ticks(self) -> list[np.ndarray]:
        return list(map(np.searchsorted, self.ticks, self.roots))

    @cached_property
    def _cut_ticks(self) -> np.ndarray:
        assert self.splits is not None
        options = [np.searchsorted(ticks, self.splits.cut) for ticks in self.ticks]
        return np.array(options)[self.splits.axis, np.arange(len(self.splits.cut))]

    @cached_property
    def spans(self) -> np.ndarray:
        """For each cell, the numbers of its lower and its upper ticks."""
        ends = [[t[:-1] for t in self._root_ticks], [t[1:] for t in self._root_ticks]]
        roots = np.array([np.meshgrid(*end, indexing="ij") for end in ends])
        roots = roots.reshape(2, len(self.roots), -1).transpose(2, 0, 1)
        if self.splits is None:
            return roots
        spans = np.resize(roots, (len(self.splits.half), *roots.shape[1:]))
        whole = np.arange(len(roots))
        while (whole := whole[self.splits.half[whole] >= 0]).size:
            half, axis = self.splits.half[whole], self.splits.axis[whole]
            spans[half] = spans[half + 1] = spans[whole]
            spans[half, 1, axis] = spans[half + 1, 0, axis] = self._cut_ticks[whole]
            whole = np.append(half, half + 1)
        return spans

    def coordinates(self, ticks: np.ndarray) -> np.ndarray:
        """From numbers of ticks, with the axes last."""
        return np.stack([values[ticks[..., k]] for k, values in enumerate(self.ticks)], axis=-1)

    def leaves_at(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a row of `place` and a leaf that it touches, by rising row."""
        row, cell = np.arange(len(place)), np.zeros(len(place), int)
        for axis, ticks in enumerate(self._root_ticks):
            below, above = (
                np.searchsorted(2 * ticks[1:-1], place[:, axis], side)[row]
                for side in ("left", "right")
            )
            both, cell = np.flatnonzero(below != above), cell * (len(ticks) - 1) + below
            row, cell = np.append(row, row[both]), np.append(cell, cell[both] + 1)
        rows, leaves = [row[:0]], [cell[:0]]
        while self.splits is not None and (whole := self.splits.half[cell] >= 0).any():
            rows.append(row[~whole])
            leaves.append(cell[~whole])
            row, cell = row[whole], cell[whole]
            beyond = place[row, self.splits.axis[cell]] - 2 * self._cut_ticks[cell]
            both, cell = np.flatnonzero(beyond == 0), self.splits.half[cell] + (beyond > 0)
            row, cell = np.append(row, row[both]), np.append(cell, cell[both] + 1)
        row, cell = np.concatenate([*rows, row]), np.concatenate([*leaves, cell])
        order = np.argsort(row, kind="stable")
        return row[order], cell[order]

    def span_of(self, place: np.ndarray) -> np.ndarray:
        """As `spans`, for the face of each place."""
        if self.splits is None or not len(place):
            return np.stack([place // 2, (place + 1) // 2], axis=1)
        row, leaf = self.leaves_at(place)
        starts, spans = np.searchsorted(row, np.arange(len(place))), self.spans[leaf]
        low = np.maximum.reduceat(spans[:, 0], starts)
        high = np.minimum.reduceat(spans[:, 1], starts)
        on_box = (place == 0) | (place == 2 * self.cells)
        return np.where(on_box[:, None], place[:, None] // 2, np.stack([low, high], axis=1))

    def face_of(self, place: np.ndarray) -> np.ndarray:
        """One place for each face: the lowest in it."""
        if self.splits is None:
            return place
        span = self.span_of(place)
        return 2 * span[:, 0] + (span[:, 1] > span[:, 0])

    def place_of(self, alpha: np.ndarray) -> np.ndarray:
        """That of the leaf around each alpha."""
        return self.place_within(np.array([[0 * self.cells, self.cells]]), alpha)

    def place_within(self, span: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """That of the face around each alpha, which is known to lie in the span."""
        above = np.column_stack(list(map(np.searchsorted, self.ticks, alpha.T)))
        low, high = span[:, 0], span[:, 1]
        return self.face_of(np.where(low == high, 2 * low, 2 * np.clip(above, low + 1, high) - 1))

    def walls(self, place: np.ndarray, *, true_box: bool = False) -> np.ndarray:
        """The lower and upper ends of each face. On a tick, the upper wall is out of the way."""
        span, (low, high) = self.span_of(place), self.box
        walls = self.coordinates(span)
        if true_box:
            walls = np.where(span == 0, low, np.where(span == self.cells, high, walls))
        walls[:, 1] += (span[:, 0] == span[:, 1]) * (high - low)
        return walls

    def halved(self, wanted: np.ndarray) -> "Grid":
        """With leaves cut in two along the axes that their rows of `wanted` mark."""
        count, d = wanted.shape
        old = self.splits or Splits(np.zeros(count, int), np.zeros(count), np.full(count, -1))
        axes, cuts, halves = old.axis, old.cut, old.half
        # Equal intervals are cut alike, so that neighbours share their ticks.
        shares = 0.5 + np.random.default_rng(0).uniform(-_JITTER, _JITTER, d) / 4
        low, high = self.coordinates(self.spans).transpose(1, 0, 2)
        middles = low + shares * (high - low)
        origin = np.arange(count)  # of each cell, among the old ones
        for axis in range(d):
            whole = np.flatnonzero(wanted[origin, axis] & (halves < 0))
            first, added = len(origin), 2 * len(whole)
            axes, cuts = np.pad(axes, (0, added)), np.pad(cuts, (0, added))
            halves = np.pad(halves, (0, added), constant_values=-1)
            axes[whole], cuts[whole] = axis, middles[origin[whole], axis]
            halves[whole] = first + 2 * np.arange(len(whole))
            origin = np.append(origin, np.repeat(origin[whole], 2))
        return Grid(self.box, self.roots, Splits(axes, cuts, halves))

    def renumbered(self, span: np.ndarray, coarser: "Grid") -> np.ndarray:
        """A span of a coarser grid in the ticks of this one."""
        ends = np.moveaxis(coarser.coordinates(span), -1, 0)
        return np.stack(list(map(np.searchsorted, self.ticks, ends)), axis=-1)

    def keeps(self, place: np.ndarray, coarser: "Grid") -> np.ndarray:
        """Whether the faces at places of a coarser grid are still whole."""
        span = self.renumbered(coarser.span_of(place), coarser)
        return np.all(self.span_of(2 * span[:, 0] + place % 2) == span, axis=(1, 2))

    def levels(self, place: np.ndarray) -> np.ndarray:
        """How many halvings it took to make the ticks that each place is on, in all."""
        total = np.zeros(len(place), int)
        if self.splits is not None:
            for axis, ticks in enumerate(self.ticks):
                whole = np.flatnonzero((self.splits.half >= 0) & (self.splits.axis == axis))
                cut = self._cut_ticks[whole]
                widths = np.diff(ticks[self.spans[whole, :, axis]])[:, 0]
                root = np.diff(self.roots[axis])[np.searchsorted(self._root_ticks[axis], cut) - 1]
                level = np.zeros(2 * len(ticks), int)
                level[2 * cut] = 1 + np.rint(np.log2(root / widths))
                total += level[place[:, axis]]
        return total
