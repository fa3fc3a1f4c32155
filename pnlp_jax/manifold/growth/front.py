"""Grow the skeleton: all open edges advance together, one predictor-corrector step at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...backend.trees import replace, take
from ...continuation import periods, tolerances
from ...continuation.batches import concatenate
from ...continuation.branch import Branch, Controls, End, new_branches
from ...continuation.fritz_john import NEGATIVE, System, held_labels
from ...continuation.queries import Query, correct_onto_fold, correct_points
from . import shared_steps
from .edges import OpenEdges, Rates, chord_error, lanes_for, step
from .grid import Grid
from .skeleton import SLACK, TRIED, UNTRIED, Role, Skeleton

_MAX_STEP = 0.5
_MAX_MOVE = 0.25  # of each entry, which among many variables allows a longer first step
_TURN = 0.3
_FOLD_LANES = 16  # few edges end on folds
_MOST_NEW_NODES = 8192


class Front:
    """A skeleton, and the edges that are being followed from its nodes."""

    def __init__(self, system: System, grid: Grid, keep: str):
        self.system, self.grid, self.keep = system, grid, keep
        self.skeleton, self.width = Skeleton(system), lanes_for(system)
        self.fold_width = min(self.width, _FOLD_LANES)
        self.controls = Controls(_MAX_STEP, _TURN, keep == "minima")
        self.opened = 0  # the nodes before this one have had their edges started
        self.mirrors = np.zeros((0, 2), int)  # pairs of nodes on either side of lam0 = 0
        self.failures = np.zeros((0, 2), int)  # (node, End) where an edge could not go on
        self.past_bifurcations: list[tuple[np.ndarray, np.ndarray]] = []  # (w, held)
        self.winds = False  # the sheets repeat with a period in x
        self._open_edges: list[OpenEdges] = []

    def snapshot(self) -> tuple:
        """All that `restored` needs. It is consistent between rounds."""
        tables = self.skeleton.nodes.columns(), self.skeleton.edges.columns()
        found = self.opened, self.mirrors, self.failures, self.past_bifurcations, self._open_edges
        return self.grid.roots, tables, found, self.grid.splits

    def restored(self, snapshot: tuple) -> "Front":
        """The front of a snapshot that was taken on the same system and box."""
        roots, tables, found, *splits = snapshot  # the first release had no splits
        front = Front(self.system, Grid(self.grid.box, roots, *splits), self.keep)
        front.skeleton.restore(*tables)
        front.opened, front.mirrors, front.failures, front.past_bifurcations, front._open_edges = (
            found
        )
        return front

    def reopened(self, grid: Grid, *, everywhere: bool = False) -> "Front":
        """A copy of this finished front on a finer grid. It keeps every vertex, and the edges in
        faces that are still whole; the others are open again. `everywhere` opens them all."""
        front, d = Front(self.system, grid, self.keep), self.skeleton.d
        front.past_bifurcations, skeleton = self.past_bifurcations.copy(), front.skeleton
        skeleton.nodes.append(**self.skeleton.nodes.columns())
        skeleton.edges.append(**self.skeleton.edges.columns())
        nodes = skeleton.nodes

        def is_cut(ends: np.ndarray) -> np.ndarray:
            return everywhere | ~grid.keeps(self.skeleton.along(ends)["place"], self.grid)

        tried = np.argwhere(nodes.links == TRIED)
        reopened = np.unique(tried[is_cut(tried), 0])
        nodes.links[tuple(tried[np.isin(tried[:, 0], reopened)].T)] = UNTRIED
        dropped = nodes.role != Role.VERTEX
        dropped[dropped] = everywhere | ~grid.keeps(nodes.place[dropped], self.grid)
        span = grid.renumbered(self.grid.span_of(nodes.place), self.grid)
        nodes.place[:] = grid.place_within(span, nodes.w[:, -d:])
        index = skeleton.forget(is_cut(skeleton.edges.ends[:, 0]), dropped)
        node, end = self.failures.T
        front.failures = np.column_stack([index[node], end])[
            ~(dropped[node] | np.isin(node, reopened))
        ]
        return front

    def grow(self, max_nodes: int, on_round: Callable[[], None]) -> bool:
        """Advance until no edge is open. False if the budget ran out first."""
        nodes = self.skeleton.nodes
        # A round brings each edge nearer to its limit of tries, and edges need nodes.
        while self._open_edges or self.opened < nodes.count:
            if nodes.count > max_nodes:
                return False
            self._open_new_nodes()
            if self._open_edges:
                edges, self._open_edges = concatenate(self._open_edges), []
                edges = take(edges, nodes.links[tuple(edges.origin.T)] < 0)
                if len(edges.tries):
                    self._advance(edges)
            on_round()
        return True

    def _advance(self, edges: OpenEdges) -> None:
        count, (delayed, partner, label) = (
            len(edges.tries),
            shared_steps.pair_up(self.system, edges),
        )
        calls, fewer = ((k - 1) // self.width for k in (count, count - len(delayed)))
        if fewer == calls:
            self._sort_out(*step(self.system, self.controls, edges, self.width))
            return
        going = np.delete(np.arange(count), delayed)
        moved, rates = step(self.system, self.controls, take(edges, going), self.width)
        arrived = take((moved, rates), np.searchsorted(going, partner))
        waiting = shared_steps.finish_waiting(self.system, take(edges, delayed), label, *arrived)
        if (met := waiting.branch.end == End.EVENT).any():
            self._connect(waiting if met.all() else take(waiting, met))
        if not met.all():
            self._open_edges.append(take(waiting, ~met))
        self._sort_out(moved, rates)

    def _open_new_nodes(self) -> None:
        skeleton, nodes = self.skeleton, self.skeleton.nodes
        new = np.arange(self.opened, min(nodes.count, self.opened + _MOST_NEW_NODES))
        self.opened += len(new)
        new = self._without_repeats(new[nodes.role[new] == Role.VERTEX])
        origins = np.argwhere(self._open_slots(new))
        origins[:, 0] = new[origins[:, 0]]
        if len(origins):
            code, slot = nodes.codes[origins[:, 0], origins[:, 1]], origins[:, 2]
            # Going down from a tick, it is the upper wall that is left behind.
            label = code + skeleton.d * ((code >= skeleton.first_wall) & (slot == 1))
            self._start(origins, nodes.w[origins[:, 0]], label=label.astype(np.int64))
        if self.keep != "minima":
            self._mirror(new[np.any(nodes.codes[new] == skeleton.lam0, axis=1)])

    def _without_repeats(self, new: np.ndarray) -> np.ndarray:
        """Leave out those that an angle has reached for the third time. With two turns in the
        map, each cell is whole on one of them."""
        system, nodes, twins = self.system, self.skeleton.nodes, self.skeleton.twins
        third = new[(nodes.twin[new] >= 0) & (nodes.twin[nodes.twin[new]] >= 0)]
        if len(third) and not self.winds:  # a sample is enough, as a winding never ends
            self.winds = periods.winds(system, nodes.w[third[-1]], nodes.w[twins(third[-1])])
        if not self.winds:
            return new
        earlier = (periods.third_of_a_row(system, nodes.w[k], nodes.w[twins(k)]) for k in third)
        return np.setdiff1d(new, third[np.array([w is not None for w in earlier], bool)])

    def _open_slots(self, which: np.ndarray) -> np.ndarray:
        skeleton, nodes = self.skeleton, self.skeleton.nodes
        rows = {name: getattr(nodes, name)[which] for name in ("codes", "place", "held")}
        slots = skeleton.open_slots(rows, self.grid.cells, self.keep) & (
            nodes.links[which] == UNTRIED
        )
        if self.grid.splits is not None:  # at a hanging node, a wall ends
            row, position, slot = np.nonzero(slots)
            place = skeleton.along(np.column_stack([which[row], position, slot]))["place"]
            slots[slots] = np.all(self.grid.face_of(place) % 2 == place % 2, axis=1)
        return slots

    def _start(self, origins: np.ndarray, w: np.ndarray, **given: Any) -> None:
        self.skeleton.nodes.links[tuple(origins.T)] = TRIED
        self._open_edges.append(self.new_edges(w, self.skeleton.along(origins), origins, **given))

    def new_edges(self, w: np.ndarray, edge: dict, origins: np.ndarray, **given: Any) -> OpenEdges:
        skeleton, count = self.skeleton, len(w)
        signs = np.hstack([edge["signs"], np.ones((count, 1 + 2 * skeleton.d))])
        walls = given.pop("walls", self.grid.walls(edge["place"]))
        sheet, frozen = skeleton.sheet(edge["held"]), skeleton.labels(edge["codes"])
        branch = new_branches(
            self.system, w, sheet, walls, _MAX_STEP, frozen=frozen, signs=signs, **given
        )
        return OpenEdges.starting(branch, origins, edge)

    def _sort_out(self, edges: OpenEdges, rates: Rates) -> None:
        end = edges.branch.end
        for chosen, handle in (
            (end == End.RUNNING, self._open_edges.append),
            (end == End.EVENT, partial(self._reach_vertices, rates=take(rates, end == End.EVENT))),
            ((end == End.FOLD) | (end == End.BIFURCATION), self._reach_folds),
            (np.isin(end, (End.INFINITY, End.STALLED, End.NONFINITE)), self._reach_dead_ends),
        ):
            if chosen.any():
                handle(edges if chosen.all() else take(edges, chosen))

    def _node_rows(self, edges: OpenEdges, code: np.ndarray, role: Any) -> dict[str, np.ndarray]:
        branch, skeleton = edges.branch, self.skeleton
        span, wall = self.grid.span_of(edges.place), code - skeleton.first_wall
        row = np.flatnonzero((wall >= 0) & (wall < skeleton.d))
        upper = (branch.label[row] >= skeleton.extra).astype(int)
        span[row, :, wall[row]] = span[row, upper, wall[row], None]
        return {
            "w": branch.w,
            "held": held_labels(branch.sheet),
            "signs": branch.signs[:, : self.skeleton.lam0].astype(np.int8),
            "codes": np.sort(np.column_stack([edges.codes, code]), axis=1),
            "place": self.grid.place_within(span, branch.w[:, -skeleton.d :]),
            "role": np.broadcast_to(role, len(code)),
            "inertia": branch.inertia,
        }

    def vertex_rows(self, edges: OpenEdges) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The nodes at which edges met an event, and the position and slot that lead back."""
        skeleton, label = self.skeleton, edges.branch.label
        upper = label >= skeleton.extra
        code, slot = label - skeleton.d * upper, upper.astype(int)
        rows = self._node_rows(edges, code, Role.VERTEX)
        met = np.flatnonzero(code < skeleton.lam0), code[code < skeleton.lam0]
        slot[met[0]] = SLACK * ~rows["held"][met] + (rows["signs"][met] < 0)
        rows["held"], rows["signs"][met] = skeleton.with_tight(rows["held"], rows["codes"]), 1
        position = np.argmax(rows["codes"] == code[:, None], axis=1)
        return rows, np.column_stack([position, slot])

    def _connect(self, edges: OpenEdges) -> np.ndarray:
        rows, back = self.vertex_rows(edges)
        stops = np.column_stack([self.skeleton.find_or_add(**rows), back])
        self.skeleton.connect(edges.origin, stops, edges.bend**2)
        return stops

    def _reach_vertices(self, edges: OpenEdges, rates: Rates) -> None:
        stops = self._connect(edges)
        # An event that was only grazed, or not reached exactly, leaves no rates to go on with.
        label = edges.branch.label
        is_exact = np.abs(rates.watched[np.arange(len(label)), -1, label] - 1) < tolerances.RANK
        usable = is_exact & (label >= self.skeleton.first_wall) & (stops[:, 0] >= self.opened)
        usable &= np.all(edges.codes != self.skeleton.lam0, axis=1)  # no inertia is known there
        usable = np.flatnonzero(usable)[np.unique(stops[usable, 0], return_index=True)[1]]
        if len(usable) and not self.winds:  # this short cut would go on from repeats too
            self._go_on_along_the_grid(edges.branch, rates, stops, usable)

    def _go_on_along_the_grid(
        self, arrived: Branch, rates: Rates, stops: np.ndarray, usable: np.ndarray
    ) -> None:
        """Edges that leave a wall stay on the sheet that reached it. All is known of their start,
        which spares each the step that would correct it there."""
        skeleton, system = self.skeleton, self.system
        nodes, d = skeleton.nodes, skeleton.d
        node = stops[usable, 0]
        slots = self._open_slots(node) & (nodes.codes[node, :, None] >= skeleton.first_wall)
        which, position, slot = np.nonzero(slots)
        if not len(which):
            return
        source, origins = usable[which], np.column_stack([node[which], position, slot])
        old, (_, last, upper) = take(arrived, source), stops[source].T
        # The rates list the condition that was met last, where the codes have it at `last`.
        row = np.where(position == last, d - 1, position - (position > last))
        sense = (-1.0) ** (slot + upper * (position == last))
        change = system.tangent(old.sheet, old.w, rates.unknowns[source, row])
        stretch = (sense / np.linalg.norm(change, axis=1))[:, None]
        edge = skeleton.along(origins)
        walls, alpha = self.grid.walls(edge["place"]), old.w[:, -d:]
        gaps = [
            (alpha - walls[:, 0]) / system.alpha_scale,
            (walls[:, 1] - alpha) / system.alpha_scale,
        ]
        negative, flat, _ = old.inertia.T
        branch = replace(
            old,
            walls=walls,
            frozen=skeleton.labels(edge["codes"]),
            tangent=stretch * change * system.metric(old.w),
            step=np.maximum(_MAX_STEP, _MAX_MOVE / np.abs(stretch * change).max(axis=1)),
            careful=np.zeros(len(source), bool),
            label=np.full(len(source), -1),
            values=np.hstack([old.values[:, : skeleton.first_wall], *gaps]),
            slopes=stretch * rates.watched[source, row],
            index_range=np.column_stack([negative, negative + flat]),
            # The determinant changes sign with each exchange of rows, and each row turned round.
            orientation=-old.orientation * (-1.0) ** (last + position + upper + slot),
            beyond=old.w,
            ceiling=np.full(len(source), np.inf),
            end=np.full(len(source), int(End.RUNNING)),
        )
        nodes.links[tuple(origins.T)] = TRIED
        self._open_edges.append(OpenEdges.starting(branch, origins, edge))

    def _reach_folds(self, edges: OpenEdges) -> None:
        skeleton, branch = self.skeleton, edges.branch
        middle, metric = (branch.w + branch.beyond) / 2, self.system.metric(branch.w)
        located, found = middle.copy(), np.zeros(len(middle), bool)
        if (plain := np.flatnonzero(branch.end == End.FOLD)).size:
            query = self.query(middle, branch.sheet, branch.walls, edges.codes, 0 * middle, 0)
            query = take(query, plain)
            located[plain], found[plain] = correct_onto_fold(self.system, query, self.fold_width)
        bracket = np.abs((branch.beyond - branch.w) / metric).max(axis=1)
        found &= np.abs((located - middle) / metric).max(axis=1) <= 0.7 * bracket + tolerances.ZERO
        again = ~found & ~branch.careful & (branch.end == End.FOLD)
        if again.any():  # bracket it tightly, and see what it is then
            careful = replace(branch, careful=again, end=np.full(len(again), int(End.RUNNING)))
            self._open_edges.append(take(replace(edges, branch=careful), again))
        if again.all():
            return
        role = np.where(found, Role.FOLD, Role.BIFURCATION)
        rows = self._node_rows(edges, np.full(len(role), skeleton.extra), role)
        rows["w"] = np.where(found[:, None], located, branch.w)
        heading = (branch.beyond - branch.w) / metric
        heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), np.finfo(float).tiny)
        slant = heading @ np.random.default_rng(0).normal(size=heading.shape[1])
        rows["tilt"] = np.abs(slant) * ~found
        rows, edges, forward, tangent = take((rows, edges, slant > 0, heading * metric), ~again)
        branch, node = edges.branch, skeleton.find_or_add(**rows)
        # The sides of a fold differ in inertia; those of a bifurcation only in their heading.
        differs = branch.inertia[:, NEGATIVE] != skeleton.nodes.inertia[node, NEGATIVE]
        crossing = rows["role"] == Role.BIFURCATION
        side = np.where(crossing, forward, differs).astype(int)
        self.past_bifurcations += zip(branch.beyond[crossing], rows["held"][crossing], strict=True)
        stops = np.column_stack([node, np.full(len(node), skeleton.d - 1), side])
        end = replace(branch, w=rows["w"])
        bend = edges.bend + np.sqrt(chord_error(self.system, branch, end, to_fold=True))
        skeleton.connect(edges.origin, stops, bend**2)
        stops[:, 2] = 1 - side
        _, onward = np.unique(stops, axis=0, return_index=True)
        onward = onward[skeleton.nodes.links[tuple(stops[onward].T)] == UNTRIED]
        if self.keep == "minima":
            onward = onward[crossing[onward]]
        if len(onward):
            self._start(stops[onward], branch.beyond[onward], tangent=tangent[onward])

    def _reach_dead_ends(self, edges: OpenEdges) -> None:
        skeleton, branch = self.skeleton, edges.branch
        start = skeleton.nodes.w[edges.origin[:, 0]]
        moved = np.abs((branch.w - start) / self.system.metric(start)).max(axis=1) > tolerances.RANK
        rows = self._node_rows(edges, np.full(len(moved), skeleton.extra), Role.DEAD_END)
        node = edges.origin[:, 0].copy()
        node[moved] = skeleton.add_nodes(**take(rows, moved))
        stops = np.column_stack([node, np.full(len(node), skeleton.d - 1), np.zeros_like(node)])
        skeleton.connect(edges.origin[moved], stops[moved], np.zeros(moved.sum()))
        self.failures = np.vstack([self.failures, np.column_stack([node, branch.end])])

    def query(
        self,
        w: np.ndarray,
        sheet: Any,
        walls: np.ndarray,
        codes: np.ndarray,
        normal: Any,
        steps: int,
    ) -> Query:
        """Hold d - 1 codes tight, and stay on the plane through w with the given normal."""
        labels = np.column_stack([self.skeleton.labels(codes), np.full(len(w), -1)])
        normals = np.broadcast_to(normal[:, None], (*labels.shape, w.shape[1]))
        return Query.of(w, sheet, walls, labels, normals, steps)

    def query_nodes(self, which: np.ndarray, steps: int, *, true_box: bool = False) -> Query:
        """Hold all the codes of vertices tight."""
        nodes = self.skeleton.nodes
        w, labels = nodes.w[which], self.skeleton.labels(nodes.codes[which])
        walls = self.grid.walls(nodes.place[which], true_box=true_box)
        normals = np.broadcast_to(0.0, (*labels.shape, w.shape[1]))
        sheet = self.skeleton.sheet(nodes.held[which])
        return Query.of(w, sheet, walls, labels, normals, steps)

    def _mirror(self, which: np.ndarray) -> None:
        """Start the sheet beyond lam0 = 0, with all multipliers negated to keep lam0 positive."""
        if not len(which):
            return
        skeleton, nodes, (n, _, d) = self.skeleton, self.skeleton.nodes, self.system.sizes
        query = self.query_nodes(which, 8)
        query.w[:, n : -d - 1] *= -1
        points = correct_points(self.system, query, self.width)
        near = np.abs((points.w - query.w) / self.system.metric(query.w)).max(axis=1) < 1e-2
        found = np.flatnonzero(points.converged & near)
        rows = {name: getattr(nodes, name)[which] for name in ("held", "codes", "place", "role")}
        loose = rows["held"] & (np.abs(points.values[:, : skeleton.lam0]) > tolerances.WATCH_NOISE)
        signs = np.where(loose, np.sign(points.values[:, : skeleton.lam0]), nodes.signs[which])
        rows |= {"w": points.w, "signs": signs, "inertia": points.inertia}
        if len(found):
            pairs = np.column_stack([which[found], skeleton.find_or_add(**take(rows, found))])
            self.mirrors = np.vstack([self.mirrors, pairs])

    def follow_to_ends(self, edges: OpenEdges) -> OpenEdges:
        """Follow edges that belong to no skeleton to their ends."""
        while np.any(edges.branch.end == End.RUNNING):  # bounded by the limit of tries
            edges, _ = step(self.system, self.controls, edges, self.width)
        return edges
