"""Lay out a sparse factor in one vector, and list its operations in steps of one width.

Columns with few rows are eliminated entry by entry. The others are grouped in panels, connected
pieces of the elimination tree that are stored and multiplied as dense tiles. All of a step's
operations are independent, so a kernel is a short loop over index tables, whatever the matrix.

Where steps are dear, as on a GPU, they are wider, and a solve passes a whole band of the tree's
levels in one. For that the factor holds the inverse of each band's part of L (Alvarado and
Schreiber, "Optimal parallel solution of sparse triangular systems", 1993).
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from .ordering import Tree

TILE = 16
# Nanoseconds on one core. They choose among layouts, so only their ratios matter.
_STEP, _UPDATE = 200.0, 4.0
_TILE_STEP, _TILE_UPDATE, _PIVOT_TILE, _TILE_SOLVE = 1500.0, 600.0, 6000.0, 200.0
_PANELS_AT_ALL = 5e5  # stands for their time to compile
_LEAST_PANEL_ROWS = (12, 16, 24, 32, 48, 64)  # the choices that are tried
_WIDEST = 512  # of a step on a CPU
_BLANKS = [1, 1, 1, 0]  # the `Updates` of the spare entries, which change nothing
_SUBSTITUTIONS = 5  # that follow a factorisation, on average


class Updates(NamedTuple):
    """Places in the factor for ``target -= left * right / pivot``, of entries or of tiles."""

    target: Any
    left: Any
    right: Any
    pivot: Any


class Substitutions(NamedTuple):
    """The steps ``x[row] -= entry / pivot * x[column]`` of a solve, of entries or of tiles."""

    row: Any
    column: Any
    entry: Any  # its place in the factor, as is the pivot's
    pivot: Any


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths: each member's run, and its place within it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _in_steps(
    levels: np.ndarray,
    fields: list,
    blanks: list,
    costs: tuple[float, float],
    weight: int,
    count: int = 0,
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Tables of shape (steps, width, ...) with one level in each step, and each level's start.

    `blanks` fill the steps up. The width is the cheapest by the `costs` of a step and of an item,
    of which the first is multiplied by the `weight`.
    """
    per_step, per_item = weight * costs[0], costs[1]
    sizes = np.bincount(levels, minlength=count)
    widths = 2 ** np.arange((weight * _WIDEST).bit_length())
    width = widths[np.argmin([np.sum(-(-sizes // w)) * (per_step + per_item * w) for w in widths])]
    starts = np.append(0, np.cumsum(-(-sizes // width)))
    level, place = _ranges(sizes)
    slots = np.empty(len(levels), int)
    slots[np.argsort(levels, kind="stable")] = starts[level] * width + place
    tables = []
    for field, blank in zip(fields, blanks, strict=True):
        table = np.full((starts[-1] * width, *field.shape[1:]), blank, np.int32)
        table[slots] = field
        tables.append(table.reshape(starts[-1], width, *field.shape[1:]))
    return tuple(tables), starts.astype(np.int32)


class Split(NamedTuple):
    """Which columns go into panels, and what a factorisation then costs."""

    in_panel: np.ndarray
    cost: float
    bytes: float


def cheapest_split(tree: Tree) -> Split:
    longest = tree.counts.tolist()  # the longest column in each subtree
    for column, parent in enumerate(tree.parent):
        if parent >= 0:
            longest[parent] = max(longest[parent], longest[column])

    def split(least: float) -> Split:
        in_panel = np.array(longest) >= least
        short, tiles = tree.counts[~in_panel] + 1.0, tree.counts[in_panel] / TILE + 1.5
        # Panels are mostly not full, and their rows straddle those of the next.
        updates, tile_updates = short @ short / 2, tiles @ tiles / TILE
        cost = _UPDATE * updates + _TILE_UPDATE * tile_updates + _PIVOT_TILE * len(tiles) / TILE
        size = 16 * updates + 12 * TILE * tile_updates + 8 * (short.sum() + TILE * tiles.sum())
        return Split(in_panel, cost + _PANELS_AT_ALL * in_panel.any(), size)

    return min(map(split, (np.inf, *_LEAST_PANEL_ROWS)), key=lambda found: found.cost)


class Schedule:
    """The tables of the kernels in `sparse`. Vectors keep the matrix's own order.

    The factor begins with a spare entry that holds 1, and a spare zero. Then come the single
    columns, each with its pivot first. Then the panels, as lines of `TILE` entries: a spare line of
    ones, a spare line of zeros, and for each panel its inverse pivots, pivot tile and other rows.

    A step costs `step_weight` times as many updates as it does on a CPU.
    """

    def __init__(self, tree: Tree, in_panel: np.ndarray, step_weight: int = 1):
        self.size, self._weight = len(in_panel), step_weight
        self._rank, self._in_panel = tree.rank, in_panel
        self._order = np.append(np.argsort(tree.rank), self.size)  # with a spare entry
        self._group(tree)
        self._band = np.where(in_panel, -1, self._level // self._band_height(tree))
        self._lay_out(tree)
        self._list_columns()
        if self.has_panels:
            self._list_panels()

    def _group(self, tree: Tree) -> None:
        """Give each column its root, the last column of its panel, and each root its level."""
        members = [[column] for column in range(self.size)]
        children: dict[int, list[int]] = {}
        level, counts = [0] * self.size, tree.counts.tolist()
        in_panel = self._in_panel.tolist()
        self._root, self._place = np.arange(self.size), np.zeros(self.size, int)
        for column, parent in enumerate(tree.parent):
            # The longest children first, as they gain the fewest zeros.
            for child in sorted(children.pop(column, ()), key=lambda k: -counts[k]):
                fits = len(members[column]) + len(members[child]) <= TILE
                if fits:
                    members[column], members[child] = members[column] + members[child], []
                level[column] = max(level[column], level[child] + (not fits))
            if parent >= 0 and in_panel[column]:
                children.setdefault(parent, []).append(column)
            elif parent >= 0 and not in_panel[parent]:
                level[parent] = max(level[parent], level[column] + 1)
        for root in np.flatnonzero(self._in_panel):
            own = sorted(members[root])
            self._root[own], self._place[own] = root, range(len(own))
        self._level = np.array(level)

    def _band_height(self, tree: Tree) -> int:
        """It divides the steps of each substitution, and adds half as many updates to each entry.

        No inverse is longer than a panel's, as its rounding grows with it.
        """
        if self._weight == 1:
            return 1
        levels = self._level[~self._in_panel].max(initial=0) + 1
        saved = _SUBSTITUTIONS * levels * self._weight * _STEP
        added = _UPDATE * (tree.counts[~self._in_panel].sum() + 1) / 2
        return int(np.clip(np.sqrt(saved / added), 1, TILE))

    def _kept_rows(self, tree: Tree, is_root: np.ndarray) -> tuple[list, list]:
        """Those of each column in L, and those with the fill of its band's inverse."""
        found = zip(tree.filled_columns(), is_root.tolist(), strict=True)
        own = [sorted(rows) if kept else [] for rows, kept in found]
        kept, band = own.copy(), self._band.tolist()
        for column, parent in reversed(list(enumerate(tree.parent))):
            if parent >= 0 and band[parent] == band[column] >= 0:
                kept[column] = sorted({*own[column], *kept[parent]})
        return own, kept

    def _lay_out(self, tree: Tree) -> None:
        """Give each single column and each panel its rows, and its place in the factor."""
        is_root = self._root == np.arange(self.size)
        own, kept = self._kept_rows(tree, is_root)
        self._rows = np.fromiter(itertools.chain.from_iterable(kept), int)
        self._counts = np.array(list(map(len, kept)))
        self._first_row = np.cumsum(self._counts) - self._counts
        self._keys = np.append(_ranges(self._counts)[0] * self.size + self._rows, self.size**2)
        self._own_rows = np.fromiter(itertools.chain.from_iterable(own), int)
        self._own_counts = tree.counts * is_root
        entries = (self._counts + 1) * ~self._in_panel
        lines = (self._counts + 1 + TILE) * (is_root & self._in_panel)
        self.has_panels, self.first_panel = bool(lines.any()), 2 + int(entries.sum())
        self.length = self.first_panel + TILE * (2 + int(lines.sum())) * self.has_panels
        # The entry of a single column's pivot, or the line of a panel's first one.
        self._start = np.where(
            self._in_panel, 3 + np.cumsum(lines) - lines, 2 + np.cumsum(entries) - entries
        )

    def _line(self, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Where a single column or a panel keeps a row."""
        under = np.searchsorted(self._keys, roots * self.size + rows) - self._first_row[roots]
        under += np.where(self._in_panel[roots], TILE, 1)
        return self._start[roots] + np.where(self._root[rows] == roots, self._place[rows], under)

    def _entry(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        line = self._line(rows, self._root[columns])
        in_tile = self.first_panel + TILE * line + self._place[columns]
        return np.where(self._in_panel[columns], in_tile, line)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the factor keeps these entries of the matrix, or their mirror images."""
        ranks = self._rank[rows], self._rank[columns]
        return self._entry(np.maximum(*ranks), np.minimum(*ranks))

    @functools.cached_property
    def ones(self) -> np.ndarray:
        """The entries that start as 1: the spare ones, and the unused pivots of panels."""
        roots = np.unique(self._root[self._in_panel])
        panel, place = np.nonzero(np.arange(TILE) > self._place[roots][:, None])
        unused = TILE * (self._start[roots][panel] + place) + place
        in_panels = np.append(np.arange(TILE * self.has_panels), unused)
        return np.append(0, self.first_panel + in_panels)

    def _list_columns(self) -> None:
        """The tables of the single columns, and the place of every pivot."""
        column, k = _ranges(self._counts * ~self._in_panel)
        rows = self._rows[self._first_row[column] + k]
        in_band = self._band[rows] == self._band[column]
        *fields, level = self._column_updates(rows[in_band], column[in_band])
        tables, _ = _in_steps(level, fields, _BLANKS, (_STEP, _UPDATE), self._weight)
        self.column_updates = Updates(*tables)
        if in_band.any():  # a band may take several steps, and must read each x before it writes it
            order = np.argsort(-rows, kind="stable")
            rows, column, k = rows[order], column[order], k[order]
        pivot, blanks = self._start[column], [self.size, self.size, 1, 0]
        fields = [self._order[rows], self._order[column], pivot + 1 + k, pivot]
        tables, _ = _in_steps(self._band[column], fields, blanks, (_STEP, _UPDATE), self._weight)
        self.column_solves = Substitutions(*tables)
        # Of a single column its pivot, and of one in a panel the inverse.
        inverse = self.first_panel + TILE * (self._start[self._root] - 1) + self._place
        self.pivots = np.where(self._in_panel, inverse, self._start)[self._rank].astype(np.int32)
        self.is_inverted = self._in_panel[self._rank]

    def _column_updates(self, band_rows: np.ndarray, band_columns: np.ndarray) -> list[np.ndarray]:
        """The fields of `Updates`, then their levels. Each pivot updates the later columns and, as
        in Gauss and Jordan's method, the earlier ones that hold its row within their band."""
        counts = self._own_counts * ~self._in_panel
        first = np.cumsum(self._own_counts) - self._own_counts
        column, k = _ranges(counts)
        rows = self._own_rows[first[column] + k]
        entry, (left, j) = self._entry(rows, column), _ranges(k + 1)
        right = left - k[left] + j
        later = self._entry(rows[left], rows[right]), entry[left], entry[right], column[left]
        source, j = _ranges(counts[band_rows])
        pivot, other = band_rows[source], band_columns[source]
        rows = self._own_rows[first[pivot] + j]
        earlier = (
            self._entry(rows, other),
            self._entry(rows, pivot),
            self._entry(pivot, other),
            pivot,
        )
        *fields, pivot = map(np.append, later, earlier)
        return [*fields, self._start[pivot], self._level[pivot]]

    def _list_panels(self) -> None:
        """The tables of the panels. Each level has two halves: within its panels, then beyond."""
        roots, offsets, spare = np.unique(self._root[self._in_panel]), np.arange(TILE), self.size
        start, level, counts = self._start[roots], self._level[roots], self._counts[roots]
        levels, costs = level.max() + 1, (_TILE_STEP, _TILE_UPDATE)
        own = start[:, None] + offsets
        columns, chosen = np.full((len(roots), TILE), spare), np.flatnonzero(self._in_panel)
        panel_of = np.searchsorted(roots, self._root[chosen])
        columns[panel_of, self._place[chosen]] = self._order[chosen]
        # Blank pivot tiles are zero and give NaN, which is written beyond the end and so dropped.
        (self.pivot_tiles,), self.pivot_starts = _in_steps(
            level, [start], [self.length], (TILE * _STEP, _PIVOT_TILE / 2), self._weight, levels
        )

        def strips(panel: np.ndarray, skipped: np.ndarray) -> tuple[np.ndarray, ...]:
            """The rows of these panels from the `skipped` on, a tile's worth at a time."""
            source, k = _ranges(-(-(counts[panel] - skipped) // TILE))
            place, panel = (skipped[source] + TILE * k)[:, None] + offsets, panel[source]
            used = place < counts[panel, None]
            rows = self._rows[(self._first_row[roots[panel], None] + place) * used]
            return source, np.where(used, start[panel, None] + TILE + place, 1), rows, used

        panel, lines, rows, used = strips(np.arange(len(roots)), 0 * counts)
        fields = [
            np.vstack([columns, np.where(used, self._order[rows], spare)]),
            np.vstack([columns, columns[panel]]),
            np.vstack([own, lines]),
            np.append(0 * start, start[panel] - 1),
        ]
        when = np.append(2 * level, 2 * level[panel] + 1)
        tables, _ = _in_steps(
            when, fields, [spare, spare, 1, 0], (_STEP * 4, _TILE_SOLVE), self._weight
        )
        self.tile_solves = Substitutions(*tables)

        # Each panel updates every panel that holds one of its rows as a column.
        source, k = _ranges(counts)
        row = self._rows[self._first_row[roots[source]] + k]
        _, first, pair = np.unique(source * self.size + self._root[row], True, True)
        aligned = np.ones((len(first), TILE), int)
        aligned[pair, self._place[row]] = start[source] + TILE + k
        pair, left, rows, used = strips(source[first], k[first])
        sender, receiver = source[first][pair], self._root[row[first]][pair, None]
        # Rows before the receiver's last that are not its own were updated as columns.
        used &= (self._root[rows] == receiver) | (rows > receiver)
        fields = [
            np.vstack([lines, np.where(used, self._line(rows, receiver), 1)]),
            np.vstack([lines, np.where(used, left, 1)]),
            np.vstack([own[panel], aligned[pair]]),
            np.append(0 * panel, start[sender] - 1),
        ]
        when = np.append(2 * level[panel], 2 * level[sender] + 1)
        tables, starts = _in_steps(when, fields, _BLANKS, costs, self._weight, 2 * levels)
        self.tile_updates, self.update_starts = Updates(*tables), starts[::2]
        if self._weight > 1:
            self._in_equal_rounds()

    def _in_equal_rounds(self) -> None:
        """Cut the levels into rounds of one pivot step and a fixed number of update steps, filled
        up with blanks. A GPU would ask the host for the bounds of any other loop."""
        pivots, updates = np.diff(self.pivot_starts), np.diff(self.update_starts)
        each = max(-(-updates.sum() // pivots.sum()), 1)
        rounds = pivots + np.maximum(-(-updates // each) - 1, 0)
        first, total = np.cumsum(rounds) - rounds, rounds.sum()

        def spread(table: np.ndarray, blank: int, slots: np.ndarray, count: int) -> np.ndarray:
            wider = np.full((count, *table.shape[1:]), blank, np.int32)
            wider[slots] = table
            return wider

        level, place = _ranges(pivots)
        self.pivot_tiles = spread(self.pivot_tiles, self.length, first[level] + place, total)
        level, place = _ranges(updates)
        slots, pairs = (
            (first + pivots - 1)[level] * each + place,
            zip(self.tile_updates, _BLANKS, strict=True),
        )
        self.tile_updates = Updates(*(spread(*pair, slots, total * each) for pair in pairs))
        self.pivot_starts = np.arange(total + 1, dtype=np.int32)
        self.update_starts = self.pivot_starts * np.int32(each)
