"""The nodes and edges in which the grid and the region boundaries cut the solution set.

At a node, d conditions are tight: a parameter is on a tick, a constraint has both a zero gap and
a zero multiplier, or lam0 vanishes. Loosening one of them, in one of a few directions, leads
along an edge to the next node. Folds and dead ends are extra nodes on edges.
"""

import enum
from typing import Any

import numpy as np

from ...backend.trees import take
from ...continuation.fritz_john import Sheet, System, opposite_labels, sheet_of

SLOTS = 4
# A slot is a way to loosen a condition. A constraint has four: it is held with a positive (0) or
# a negative (1) multiplier, or it is slack (2) or violated (3). A wall has two: up and down.
SLACK = 2
UNTRIED, TRIED = -1, -2  # a slot's link, unless it is the index of its edge
_SAME_NODE = 1e-5
SAME_BIFURCATION = 2e-3
_SAME_TILT = 0.02


class Role(enum.IntEnum):
    """Why a node exists. Those that come first become the apex of the cells around them."""

    FOLD = 0
    BIFURCATION = 1
    DEAD_END = 2
    MIDDLE = 3  # tells apart two edges with the same ends
    VERTEX = 4


class Table:
    """Arrays with one row for each item, which grow together in amortised linear time."""

    def __init__(self, **examples: np.ndarray):
        self._arrays = {name: rows[:0] for name, rows in examples.items()}
        self.count = 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._arrays[name][: self.count]

    def append(self, **rows: Any) -> np.ndarray:
        start, stop = self.count, self.count + len(next(iter(rows.values())))
        for name, array in self._arrays.items():
            if stop > len(array):
                array = self._arrays[name] = np.resize(array, (2 * stop, *array.shape[1:]))
            array[start:stop] = rows[name]
        self.count = stop
        return np.arange(start, stop)

    def columns(self) -> dict[str, np.ndarray]:
        return {name: array[: self.count] for name, array in self._arrays.items()}


class Skeleton:
    """Nodes carry the codes of their tight conditions, ascending: a constraint's or lam0's own
    label, `first_wall` plus the axis, or `extra`. A tight constraint counts as held, unless it is
    a bound that has closed in on the other one, which holds its variable."""

    def __init__(self, system: System):
        n, m, d = system.sizes
        self.system, self.d, self.lam0 = system, d, system.lam0_label
        self.first_wall, self.extra = self.lam0 + 1, self.lam0 + 1 + d
        self._opposite = np.append(opposite_labels(system), np.arange(self.lam0, self.extra + 1))
        size, whole = 2 * n + m + 1 + d, np.int32
        self.nodes = Table(
            w=np.zeros((0, size)),
            held=np.zeros((0, self.lam0), bool),
            signs=np.zeros((0, self.lam0), np.int8),
            codes=np.zeros((0, d), whole),
            place=np.zeros((0, d), whole),
            role=np.zeros(0, np.int8),
            inertia=np.zeros((0, 3), whole),
            links=np.zeros((0, d, SLOTS), whole),
            tilt=np.zeros(0),  # tells apart the sheets that cross at a bifurcation
            twin=np.zeros(0, whole),  # the next node with the same key
        )
        # Each end of an edge is (node, position of the loosened code, slot).
        self.edges = Table(ends=np.zeros((0, 2, 3), whole), error=np.zeros(0))
        self._first: dict[int, int] = {}
        self._salt = np.random.default_rng(0).integers(1, 2**63, self.lam0 + 2 * d, np.uint64)

    def sheet(self, held: np.ndarray) -> Sheet:
        return sheet_of(held, self.system.sizes.m)

    def with_tight(self, held: np.ndarray, codes: np.ndarray) -> np.ndarray:
        row, position = np.nonzero(codes < self.lam0)
        code, other = codes[row, position], self._opposite[codes[row, position]]
        held[row, code] = ~held[row, other] | np.any(codes[row] == other[:, None], axis=1)
        return held

    def is_pinched(self, held: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Which codes are those of bounds that have closed in."""
        return (codes < self.lam0) & ~np.take_along_axis(held, codes * (codes < self.lam0), axis=1)

    def holds_both_bounds(self, codes: np.ndarray) -> np.ndarray:
        other = self._opposite[codes]
        return np.any((other[:, :, None] == codes[:, None]) & (other != codes)[..., None], (1, 2))

    def labels(self, codes: np.ndarray) -> np.ndarray:
        """The watched functions that the codes hold at zero. Walls are the lower ones."""
        return np.where(codes == self.extra, -1, codes).astype(np.int64)

    def _keys(self, held: np.ndarray, codes: np.ndarray, place: np.ndarray) -> np.ndarray:
        return np.hstack([held, codes, place]).astype(np.uint64) @ self._salt

    def add_nodes(self, **rows: np.ndarray) -> np.ndarray:
        """Add nodes that no later arrival needs to find."""
        links = np.full((len(rows["w"]), self.d, SLOTS), UNTRIED)
        return self.nodes.append(
            **{"twin": np.full(len(links), -1), "links": links, "tilt": np.zeros(())} | rows
        )

    def find_or_add(self, **rows: np.ndarray) -> np.ndarray:
        """The index of the node at each row. A key holds the conditions; nearness tells sheets."""
        w, keys = rows["w"], self._keys(rows["held"], rows["codes"], rows["place"]).tolist()
        reach = np.where(rows["role"] == Role.BIFURCATION, SAME_BIFURCATION, _SAME_NODE)
        metric, found = self.system.metric(w), np.full(len(w), -1)
        while (missing := np.flatnonzero(found < 0)).size:  # each round adds a node or ends
            which, candidate = missing, np.array([self._first.get(keys[k], -1) for k in missing])
            while (which := which[candidate >= 0]).size:
                candidate = candidate[candidate >= 0]
                gap = np.max(np.abs(self.nodes.w[candidate] - w[which]) / metric[which], axis=1)
                same = ~(gap > reach[which])
                if "tilt" in rows:
                    same &= np.abs(self.nodes.tilt[candidate] - rows["tilt"][which]) < _SAME_TILT
                found[which[same]] = candidate[same]
                candidate = np.where(same, -1, self.nodes.twin[candidate])
            new = list({keys[k]: k for k in missing[found[missing] < 0].tolist()}.values())
            twins = np.array([self._first.get(keys[k], -1) for k in new], int)
            found[new] = self.add_nodes(**{name: r[new] for name, r in rows.items()}, twin=twins)
            self._first.update(zip((keys[k] for k in new), found[new].tolist(), strict=True))
        return found

    def twins(self, node: int) -> list[int]:
        """The earlier nodes with its key, which lie on other sheets."""
        found = []
        while (node := self.nodes.twin[node]) >= 0:  # each is earlier than the last
            found.append(node)
        return found

    def restore(self, nodes: dict[str, np.ndarray], edges: dict[str, np.ndarray]) -> None:
        """Fill an empty skeleton with the columns of another."""
        self.nodes.append(**nodes)
        self.edges.append(**edges)
        keys = self._keys(self.nodes.held, self.nodes.codes, self.nodes.place)
        self._first = dict(zip(keys.tolist(), range(len(keys)), strict=True))
        order = np.argsort(keys, kind="stable")
        self.nodes.twin[order[:1]] = -1
        self.nodes.twin[order[1:]] = np.where(np.diff(keys[order]) == 0, order[:-1], -1)

    def forget(self, edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Remove the marked edges and nodes. Returns the new index of each node, or -1."""
        node_index = np.where(nodes, -1, np.cumsum(~nodes) - 1)
        edge_index = np.where(edges, UNTRIED, np.cumsum(~edges) - 1)
        node_rows, edge_rows = (
            take(self.nodes.columns(), ~nodes),
            take(self.edges.columns(), ~edges),
        )
        links, ends = node_rows["links"], edge_rows["ends"]
        links[links >= 0], ends[..., 0] = edge_index[links[links >= 0]], node_index[ends[..., 0]]
        self.nodes.count = self.edges.count = 0
        self.restore(node_rows, edge_rows)
        return node_index

    def connect(self, starts: np.ndarray, stops: np.ndarray, error: np.ndarray) -> None:
        """Record edges, except where an end already has one: it was followed from both sides."""
        links = self.nodes.links.reshape(-1)
        a, b = (
            np.ravel_multi_index(tuple(end.T), self.nodes.links.shape) for end in (starts, stops)
        )
        free = np.flatnonzero((links[a] < 0) & (links[b] < 0) & (starts[:, 0] != stops[:, 0]))
        _, first, inverse = np.unique(np.column_stack([a[free], b[free]]), True, True)
        free = free[np.all(first[inverse.reshape(-1, 2)] // 2 == np.arange(len(free))[:, None], 1)]
        ends = np.stack([starts[free], stops[free]], axis=1)
        links[a[free]] = links[b[free]] = self.edges.append(ends=ends, error=error[free])

    def along(self, ends: np.ndarray) -> dict[str, np.ndarray]:
        """What holds along the edge that leaves each (node, position, slot)."""
        node, position, slot = ends.T
        nodes, rows = self.nodes, np.arange(len(node))
        code = nodes.codes[node, position]
        held, signs, place = nodes.held[node], nodes.signs[node], nodes.place[node]
        row = code < self.lam0
        held[rows[row], code[row]] = slot[row] < SLACK
        signs[rows[row], code[row]] = np.where(slot[row] % 2, -1, 1)
        wall = (code >= self.first_wall) & (code < self.extra)
        place[rows[wall], code[wall] - self.first_wall] += 1 - 2 * slot[wall]
        kept = nodes.codes[node][np.arange(self.d) != position[:, None]]
        kept = kept.reshape(len(node), self.d - 1)
        return {"held": self.with_tight(held, kept), "signs": signs, "place": place, "codes": kept}

    def open_slots(self, rows: dict[str, np.ndarray], cells: np.ndarray, keep: str) -> np.ndarray:
        """The directions in which each code of some nodes or edges may be loosened."""
        codes, place = rows["codes"], rows["place"]
        slots = np.zeros((*codes.shape, SLOTS), bool)
        slots[codes < self.lam0] = [True, keep != "minima", True, keep == "all"]
        slots[self.is_pinched(rows["held"], codes), :SLACK] = False
        slots[codes == self.lam0, 0] = True
        wall = (codes >= self.first_wall) & (codes < self.extra)
        axis = np.where(wall, codes - self.first_wall, 0)
        at = np.take_along_axis(place, axis, axis=1)
        slots[..., 0] |= wall & (at < 2 * cells[axis])
        slots[..., 1] |= wall & (at > 0)
        return slots

    def split_edges(self, edges: np.ndarray, w: np.ndarray, role: Role, inertia: Any) -> None:
        """Put an extra node at w on each edge."""
        starts, stops = self.edges.ends[edges].transpose(1, 0, 2)
        rows = self.along(starts)
        rows["codes"] = np.column_stack([rows["codes"], np.full(len(edges), self.extra)])
        new = self.add_nodes(w=w, role=np.full(len(edges), role), inertia=inertia, **rows)
        middle = np.column_stack([new, np.full(len(new), self.d - 1), np.zeros_like(new)])
        self.edges.ends[edges, 1] = middle
        ends = np.stack([middle + np.array([0, 0, 1]), stops], axis=1)
        self.edges.append(ends=ends, error=self.edges.error[edges])
