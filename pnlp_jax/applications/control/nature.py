"""The nature of a solution of a control problem: its arcs, and which terminal constraints bind."""

import itertools
import re

import numpy as np

from ...continuation.fritz_john import Sheet, System, held_labels
from ...continuation.queries import Examined
from ...core.points import inequality_labels
from ...manifold.boundaries.arcs import ArcEnd
from ...model.layout import Layout
from .horizon import series
from .transcription import AT_THE_END

# A jump is one of the mesh's own if the controls change by at most so many intervals' worth.
_SLIGHT = 4.0
_CLAUSES = {  # by whether there are more arcs, and whether the limit binds for longer
    (True, True): "an arc of {} appears",
    (True, False): "an arc of {} splits",
    (False, True): "two arcs of {} merge",
    (False, False): "an arc of {} vanishes",
}


def limits_in_time(layout: Layout) -> np.ndarray:
    """For each path constraint and each bound of a control, its places in `Points.active`."""
    controls = np.array(series(layout.u, ("duration", "states", "stages")))
    bounds = [layout.inequalities + side * layout.u.size + controls for side in (0, 1)]
    rows = np.array(series(layout.g, AT_THE_END), int).reshape(-1, controls.shape[1])
    return np.vstack([rows, *bounds * layout.has_bounds])


class Nature:
    """That of a nominal solution. `values` are those of the continuation's watched functions."""

    def __init__(self, system: System, nominal: Examined):
        self.layout, (n, m, _) = system.model.layout, system.sizes
        layout, own = self.layout, np.arange(self.layout.u.size)
        # The continuation's label of each entry of `Points.active`.
        shown = np.concatenate([np.arange(layout.inequalities), m + own, m + n + own])
        self._places = limits_in_time(layout)
        self._in_time, self._timeless = shown[self._places], np.delete(shown, self._places.ravel())
        self._controls = np.array(series(layout.u, ("duration", "states", "stages")))
        self._nominal = held_labels(nominal.sheet)[self._timeless]
        self._counts = _count(self._arcs(nominal.sheet, nominal.values))

    def _arcs(self, sheet: Sheet, values: np.ndarray) -> np.ndarray:
        """Where each limit is on an arc.

        Controls that are constant on intervals of length h cannot hold a state on its limit at
        each node. So a dip does not end an arc if it lasts for one node, or is no deeper than
        the mesh's own error: half the largest second difference, and at most h of the whole range.
        """
        held = held_labels(sheet)[self._in_time]
        gaps = np.where(held, 0.0, values[self._in_time])
        bends = np.abs(np.diff(gaps, 2)).max(axis=1, initial=0.0)
        is_clear = gaps > np.minimum(bends / 2, gaps.max(axis=1) / held.shape[1])[:, None]
        for k in np.flatnonzero(self._places[:, 0] < self.layout.inequalities):
            for left, right in itertools.pairwise(np.flatnonzero(held[k])):
                held[k, left:right] |= right - left == 2 or not is_clear[k, left:right].any()
        return held

    def is_kept(self, sheet: Sheet, values: np.ndarray) -> bool:
        has_same_arcs = np.array_equal(_count(self._arcs(sheet, values)), self._counts)
        return has_same_arcs and np.array_equal(held_labels(sheet)[self._timeless], self._nominal)

    def is_slight(self, x: np.ndarray, other: np.ndarray) -> bool:
        """Whether a jump is no more than a switch that passes to the next interval or two."""
        before, after = x[self._controls], other[self._controls]
        size = np.ptp(np.hstack([before, after]), axis=1) + 1e-6 * np.abs(before).max(axis=1)
        return bool(np.all(np.abs(after - before).sum(axis=1) <= _SLIGHT * size))

    def may_count(self, sheet: Sheet, values: np.ndarray) -> np.ndarray:
        """Which watched functions could end the nature. An arc appears, splits, merges or
        vanishes where the gap, continued below zero by the multiplier, is extreme in time."""
        signed = np.where(held_labels(sheet), -1, 1)[self._in_time] * values[self._in_time]
        slopes = np.diff(signed, prepend=np.nan, append=np.nan)
        counts = np.ones(len(values), bool)
        counts[self._in_time] = ~(slopes[:, 1:] * slopes[:, :-1] > 0)
        return counts

    def change(self, end: ArcEnd, times: np.ndarray) -> tuple[tuple[str, ...], str]:
        """The limits whose arcs change in number there, and that in words."""
        labels, names, clauses = inequality_labels(self.layout), [], []
        before, after = (self._arcs(sheet, end.values) for sheet in (end.sheet, end.beyond))
        gained = _count(after) - self._counts
        for k in np.flatnonzero(gained):
            names.append(_without_time(*(labels[place] for place in self._places[k, [0, -1]])))
            changed = np.flatnonzero(before[k] != after[k])
            # Without a change at this very event, a dip has grown too deep or too shallow.
            is_abrupt = _count(before)[k] == self._counts[k]
            grows = after[k, changed].all() if is_abrupt else gained[k] < 0
            clause = _CLAUSES[bool(gained[k] > 0), bool(grows)].format(names[-1])
            if is_abrupt:
                clause += f" near t = {(times[changed[0]] + times[changed[-1] + 1]) / 2:.4g}"
            clauses.append(clause)
        return tuple(names), ", and ".join(clauses)


def _count(on_arc: np.ndarray) -> np.ndarray:
    return np.sum(np.diff(on_arc.astype(int), prepend=0) > 0, axis=1)


def _without_time(first: str, last: str) -> str:
    """The label of a limit's first interval, with a colon for that interval's number."""
    is_indexed = re.search(r"\[0([],])(?!.*\[)", first)
    return re.sub(r"\[0([],])(?!.*\[)", r"[:\1", first) if is_indexed else f"{first} to {last}"
