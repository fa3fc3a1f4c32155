"""Grow the skeleton: all open edges advance together, one predictor-corrector step at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backend.trees import replace, take
from ..continuation import tolerances
from ..continuation.batches import Query, concatenate, settle, settle_on_fold
from ..continuation.follow import Branch, Controls, End, new_branches
from ..continuation.fritz_john import System, held_labels
from .grid import Grid
from .skeleton import SLACK, TRIED, UNTRIED, Role, Skeleton
from .walkers import Rates, Walkers, lanes_for, sag, step

_MAX_STEP = 0.5
_TURN = 0.3
_LARGEST_WAVE = 8192


class Front:
    def __init__(self, system: System, grid: Grid, keep: str):
        self.system, self.grid, self.keep = system, grid, keep
        self.skeleton, self.width = Skeleton(system), lanes_for(system)
        self.controls = Controls(_MAX_STEP, _TURN, keep == "minima")
        self.opened = 0  # the nodes before this one have had their edges started
        self.mirrors = np.zeros((0, 2), int)  # pairs of nodes on either side of lam0 = 0
        self.failures = np.zeros((0, 2), int)  # (node, End) where an edge could not go on
        self.past_bifurcations: list[tuple[np.ndarray, np.ndarray]] = []  # (w, held)
        self._walkers: list[Walkers] = []

    def snapshot(self) -> tuple:
        """All that `restored` needs. It is consistent between waves."""
        tables = self.skeleton.nodes.columns(), self.skeleton.edges.columns()
        found = self.opened, self.mirrors, self.failures, self.past_bifurcations, self._walkers
        return self.grid.ticks, tables, found

    def restored(self, snapshot: tuple) -> "Front":
        """The front of a snapshot that was taken on the same system and box."""
        ticks, tables, found = snapshot
        front = Front(self.system, Grid(self.grid.box, ticks), self.keep)
        front.skeleton.restore(*tables)
        front.opened, front.mirrors, front.failures, front.past_bifurcations, front._walkers = found
        return front

    def grow(self, max_nodes: int, on_wave: Callable[[], None]) -> bool:
        """Advance until no edge is open. False if the budget ran out first."""
        nodes = self.skeleton.nodes
        # A wave brings each edge nearer to its limit of tries, and edges need nodes.
        while self._walkers or self.opened < nodes.count:
            if nodes.count > max_nodes:
                return False
            self._open_new_nodes()
            if self._walkers:
                walkers, self._walkers = concatenate(self._walkers), []
                walkers = take(walkers, nodes.links[tuple(walkers.origin.T)] < 0)
                if len(walkers.tries):
                    self._sort_out(*step(self.system, self.controls, walkers, self.width))
            on_wave()
        return True

    def _open_new_nodes(self) -> None:
        skeleton, nodes = self.skeleton, self.skeleton.nodes
        new = np.arange(self.opened, min(nodes.count, self.opened + _LARGEST_WAVE))
        self.opened += len(new)
        new = new[nodes.role[new] == Role.VERTEX]
        slots = self._open_slots(new)
        origins = np.argwhere(slots & (nodes.links[new] == UNTRIED))
        origins[:, 0] = new[origins[:, 0]]
        if len(origins):
            code, slot = nodes.codes[origins[:, 0], origins[:, 1]], origins[:, 2]
            # Going down from a tick, it is the upper wall that is left behind.
            label = code + skeleton.d * ((code >= skeleton.first_wall) & (slot == 1))
            self._start(origins, nodes.w[origins[:, 0]], label=label.astype(np.int64))
        if self.keep != "minima":
            self._mirror(new[np.any(nodes.codes[new] == skeleton.lam0, axis=1)])

    def _open_slots(self, which: np.ndarray) -> np.ndarray:
        rows = {
            name: getattr(self.skeleton.nodes, name)[which] for name in ("codes", "place", "held")
        }
        return self.skeleton.open_slots(rows, self.grid.cells, self.keep)

    def _start(self, origins: np.ndarray, w: np.ndarray, **given: Any) -> None:
        self.skeleton.nodes.links[tuple(origins.T)] = TRIED
        self._walkers.append(self.walkers(w, self.skeleton.along(origins), origins, **given))

    def walkers(self, w: np.ndarray, edge: dict, origins: np.ndarray, **given: Any) -> Walkers:
        skeleton, count = self.skeleton, len(w)
        signs = np.hstack([edge["signs"], np.ones((count, 1 + 2 * skeleton.d))])
        walls = given.pop("walls", self.grid.walls(edge["place"]))
        sheet, frozen = skeleton.sheet(edge["held"]), skeleton.labels(edge["codes"])
        branch = new_branches(
            self.system, w, sheet, walls, _MAX_STEP, frozen=frozen, signs=signs, **given
        )
        return Walkers(branch, origins, edge["codes"], edge["place"], *np.zeros((2, count)))

    def _sort_out(self, walkers: Walkers, rates: Rates) -> None:
        end = walkers.branch.end
        for chosen, handle in (
            (end == End.RUNNING, self._walkers.append),
            (end == End.EVENT, partial(self._reach_vertices, rates=take(rates, end == End.EVENT))),
            ((end == End.FOLD) | (end == End.BIFURCATION), self._reach_folds),
            (np.isin(end, (End.INFINITY, End.STALLED, End.NONFINITE)), self._reach_dead_ends),
        ):
            if chosen.any():
                handle(walkers if chosen.all() else take(walkers, chosen))

    def _node_rows(self, walkers: Walkers, code: np.ndarray, role: Any) -> dict[str, np.ndarray]:
        branch = walkers.branch
        return {
            "w": branch.w,
            "held": held_labels(branch.sheet),
            "signs": branch.signs[:, : self.skeleton.lam0].astype(np.int8),
            "codes": np.sort(np.column_stack([walkers.codes, code]), axis=1),
            "place": walkers.place.copy(),
            "role": np.broadcast_to(role, len(code)),
            "inertia": branch.inertia,
        }

    def vertex_rows(self, walkers: Walkers) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The nodes at which edges met an event, and the position and slot that lead back."""
        skeleton, label = self.skeleton, walkers.branch.label
        upper = label >= skeleton.extra
        code, slot = label - skeleton.d * upper, upper.astype(int)
        rows = self._node_rows(walkers, code, Role.VERTEX)
        wall = np.flatnonzero(code >= skeleton.first_wall)
        rows["place"][wall, code[wall] - skeleton.first_wall] += 2 * slot[wall] - 1
        met = np.flatnonzero(code < skeleton.lam0), code[code < skeleton.lam0]
        slot[met[0]] = SLACK * ~rows["held"][met] + (rows["signs"][met] < 0)
        rows["held"], rows["signs"][met] = skeleton.with_tight(rows["held"], rows["codes"]), 1
        position = np.argmax(rows["codes"] == code[:, None], axis=1)
        return rows, np.column_stack([position, slot])

    def _reach_vertices(self, walkers: Walkers, rates: Rates) -> None:
        rows, back = self.vertex_rows(walkers)
        known = self.skeleton.nodes.count
        stops = np.column_stack([self.skeleton.find_or_add(**rows), back])
        self.skeleton.connect(walkers.origin, stops, walkers.bend**2)
        # An event that was only grazed, or not landed on, leaves no rates to go on with.
        label = walkers.branch.label
        landed = np.abs(rates.watched[np.arange(len(label)), -1, label] - 1) < tolerances.RANK
        usable = landed & (label >= self.skeleton.first_wall) & (stops[:, 0] >= known)
        usable &= np.all(walkers.codes != self.skeleton.lam0, axis=1)  # no inertia is known there
        usable = np.flatnonzero(usable)[np.unique(stops[usable, 0], return_index=True)[1]]
        if len(usable):
            self._go_on_along_the_grid(walkers.branch, rates, stops, usable)

    def _go_on_along_the_grid(
        self, arrived: Branch, rates: Rates, stops: np.ndarray, usable: np.ndarray
    ) -> None:
        """Edges that leave a wall stay on the sheet that reached it. All is known of their start,
        which spares each the step in which it would settle there."""
        skeleton, nodes, system, d = (
            self.skeleton,
            self.skeleton.nodes,
            self.system,
            self.skeleton.d,
        )
        node = stops[usable, 0]
        slots = self._open_slots(node)
        slots &= (nodes.links[node] == UNTRIED) & (
            nodes.codes[node, :, None] >= skeleton.first_wall
        )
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
            step=np.full(len(source), _MAX_STEP),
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
        self._walkers.append(
            Walkers(branch, origins, edge["codes"], edge["place"], *np.zeros((2, len(source))))
        )

    def _reach_folds(self, walkers: Walkers) -> None:
        skeleton, branch = self.skeleton, walkers.branch
        middle, metric = (branch.w + branch.beyond) / 2, self.system.metric(branch.w)
        located, found = middle.copy(), np.zeros(len(middle), bool)
        if (plain := np.flatnonzero(branch.end == End.FOLD)).size:
            query = self.query(middle, branch.sheet, branch.walls, walkers.codes, 0 * middle, 0)
            width = min(self.width, 16)
            located[plain], found[plain] = settle_on_fold(self.system, take(query, plain), width)
        bracket = np.abs((branch.beyond - branch.w) / metric).max(axis=1)
        found &= np.abs((located - middle) / metric).max(axis=1) <= 0.7 * bracket + tolerances.ZERO
        again = ~found & ~branch.careful & (branch.end == End.FOLD)
        if again.any():  # bracket it tightly, and see what it is then
            careful = replace(branch, careful=again, end=np.full(len(again), int(End.RUNNING)))
            self._walkers.append(take(replace(walkers, branch=careful), again))
        if again.all():
            return
        role = np.where(found, Role.FOLD, Role.BIFURCATION)
        rows = self._node_rows(walkers, np.full(len(role), skeleton.extra), role)
        rows["w"] = np.where(found[:, None], located, branch.w)
        heading = (branch.beyond - branch.w) / metric
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        slant = heading @ np.random.default_rng(0).normal(size=heading.shape[1])
        rows["tilt"] = np.abs(slant) * ~found
        rows, walkers, forward, tangent = take((rows, walkers, slant > 0, heading * metric), ~again)
        branch, node = walkers.branch, skeleton.find_or_add(**rows)
        # The sides of a fold differ in inertia; those of a bifurcation only in their heading.
        differs = branch.inertia[:, 0] != skeleton.nodes.inertia[node, 0]
        crossing = rows["role"] == Role.BIFURCATION
        side = np.where(crossing, forward, differs).astype(int)
        self.past_bifurcations += zip(branch.beyond[crossing], rows["held"][crossing], strict=True)
        stops = np.column_stack([node, np.full(len(node), skeleton.d - 1), side])
        end = replace(branch, w=rows["w"])
        bend = walkers.bend + np.sqrt(sag(self.system, branch, end, to_fold=True))
        skeleton.connect(walkers.origin, stops, bend**2)
        stops[:, 2] = 1 - side
        _, onward = np.unique(stops, axis=0, return_index=True)
        onward = onward[skeleton.nodes.links[tuple(stops[onward].T)] == UNTRIED]
        if self.keep == "minima":
            onward = onward[crossing[onward]]
        if len(onward):
            self._start(stops[onward], branch.beyond[onward], tangent=tangent[onward])

    def _reach_dead_ends(self, walkers: Walkers) -> None:
        skeleton, branch = self.skeleton, walkers.branch
        start = skeleton.nodes.w[walkers.origin[:, 0]]
        moved = np.abs((branch.w - start) / self.system.metric(start)).max(axis=1) > tolerances.RANK
        rows = self._node_rows(walkers, np.full(len(moved), skeleton.extra), Role.DEAD_END)
        node = walkers.origin[:, 0].copy()
        node[moved] = skeleton.add_nodes(**take(rows, moved))
        stops = np.column_stack([node, np.full(len(node), skeleton.d - 1), np.zeros_like(node)])
        skeleton.connect(walkers.origin[moved], stops[moved], np.zeros(moved.sum()))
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
        return Query(w, sheet, walls, labels, normals, np.full(len(w), steps))

    def query_nodes(self, which: np.ndarray, steps: int, *, true_box: bool = False) -> Query:
        """Hold all the codes of vertices tight."""
        nodes = self.skeleton.nodes
        w, labels = nodes.w[which], self.skeleton.labels(nodes.codes[which])
        walls = self.grid.walls(nodes.place[which], true_box=true_box)
        normals = np.broadcast_to(0.0, (*labels.shape, w.shape[1]))
        sheet = self.skeleton.sheet(nodes.held[which])
        return Query(w, sheet, walls, labels, normals, np.full(len(w), steps))

    def _mirror(self, which: np.ndarray) -> None:
        """Start the sheet beyond lam0 = 0, with all multipliers negated to keep lam0 positive."""
        if not len(which):
            return
        skeleton, nodes, (n, _, d) = self.skeleton, self.skeleton.nodes, self.system.sizes
        query = self.query_nodes(which, 8)
        query.w[:, n : -d - 1] *= -1
        points = settle(self.system, query, self.width)
        near = np.abs((points.w - query.w) / self.system.metric(query.w)).max(axis=1) < 1e-2
        found = np.flatnonzero(points.converged & near)
        rows = {name: getattr(nodes, name)[which] for name in ("held", "codes", "place", "role")}
        loose = rows["held"] & (np.abs(points.values[:, : skeleton.lam0]) > tolerances.WATCH_NOISE)
        signs = np.where(loose, np.sign(points.values[:, : skeleton.lam0]), nodes.signs[which])
        rows |= {"w": points.w, "signs": signs, "inertia": points.inertia}
        if len(found):
            pairs = np.column_stack([which[found], skeleton.find_or_add(**take(rows, found))])
            self.mirrors = np.vstack([self.mirrors, pairs])

    def walk(self, walkers: Walkers) -> Walkers:
        """Follow edges that belong to no skeleton to their ends."""
        while np.any(walkers.branch.end == End.RUNNING):  # bounded by the limit of tries
            walkers, _ = step(self.system, self.controls, walkers, self.width)
        return walkers
