"""PATH III: follow every half-branch of a component once."""

from typing import Any

import numpy as np

from ..backend.trees import replace, take
from ..continuation import tolerances
from ..continuation.batches import batched, stack
from ..continuation.follow import Branch, Controls, End, Trail, follow, new_branches, wary
from ..continuation.fritz_john import Sheet, System
from ..continuation.report import separation
from ..core.status import Status
from . import junctions
from .arcs import Arc, Ending
from .bifurcations import ways_out
from .junctions import HalfBranch, Junction
from .places import Locator, Place

_ROOM = 48  # points that one call of the kernel may store for a branch


@batched
def _follow(shared: tuple[System, Controls], branch: Branch) -> tuple[Branch, Trail]:
    return follow(*shared, branch, _ROOM)


class Tracer:
    """The graph of one component, grown in waves of half-branches that advance together."""

    def __init__(self, system: System, interval: np.ndarray, keep: str, max_step: float):
        self.system, self.keep, self.walls = system, keep, interval[:, None]
        self.controls = Controls(float(max_step), 0.15, keep == "minima")
        self.width = lanes_for(system, keep)
        self.locator = Locator(system, self.walls, self.width)
        self.junctions: list[Junction] = []
        self.arcs: list[Arc] = []
        self.running: list[Arc] = []
        self.point_count = 0
        self._places = np.zeros((0, 2 * system.sizes[0] + system.sizes[1] + 2))

    def run(self, w: np.ndarray, sheet: Sheet, max_points: int) -> Status:
        try:
            self._open(self._junctions_at([self.locator.start(w, sheet)]))
            # Each wave stores a point or shortens a step, so the budget bounds the loop.
            for _ in range(max_points):
                if not self.running or self.point_count >= max_points:
                    break
                self._wave()
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        endings = {arc.ending for arc in self.arcs}
        if self.running:
            return Status.BUDGET
        if Ending.STALLED in endings or not all(j.complete for j in self.junctions):
            return Status.DEGENERATE
        if Ending.INFINITY in endings:
            return Status.UNBOUNDED
        return Status.NONFINITE if Ending.DOMAIN in endings else Status.SUCCESS

    def _wave(self) -> None:
        # Minimisers go first, so that they are complete even if the budget runs out.
        self.running.sort(key=lambda arc: arc.exit.wrong_signs + arc.state.index_range[0])
        arcs = self.running[: 16 * self.width]
        states, trails = _follow(
            (self.system, self.controls), stack([arc.state for arc in arcs]), self.width
        )
        for k, arc in enumerate(arcs):
            arc.state = take(states, k)
            arc.points += list(trails.w[k, : trails.count[k]])
            self.point_count += int(trails.count[k]) + 1
            if arc.state.end == End.EVENT and not arc.points:  # barred at second order
                arc.state = replace(arc.state, end=np.int64(End.UNWANTED))
        arriving = [a for a in arcs if a.state.end in (End.EVENT, End.FOLD, End.BIFURCATION)]
        places = self.locator.ends(arriving)
        known = len(self.junctions)
        targets = self._junctions_at(list(places.values()))
        self._open(self.junctions[known:])
        for (arc, place), target in zip(places.items(), targets, strict=True):
            self._arrive(arc, target, place.w)
        for arc in arcs:
            if arc not in places:
                self._end_without_junction(arc)
        self.running = [arc for arc in self.running if not arc.exit.covered]

    def _junctions_at(self, places: list[Place]) -> list[Junction]:
        """The junction at each place, known or new."""
        if not places:
            return []
        points, derivatives = self.locator.examine(*stack([place[:2] for place in places]))
        found = []
        for k, (w, _, label, end, grazes, loose) in enumerate(places):
            distances = separation(self.system, w, self._places)
            near = distances <= tolerances.ROUGH
            for i in np.flatnonzero(near):
                known = self.junctions[i]
                # However near, an event that a junction does not know of is one of its own.
                near[i] = label in known.events and distances[i] <= _blur(known)
            if near.any():
                found.append(self.junctions[int(np.argmin(np.where(near, distances, np.inf)))])
                continue
            junction = junctions.analyse(
                self.system, take(points, k), take(derivatives, k), label, end != End.EVENT
            )
            junction.bifurcation = end == End.BIFURCATION
            junction.loose, junction.grazed = loose, grazes
            junction.degenerate |= grazes or junction.bifurcation
            self.junctions.append(junction)
            self._places = np.vstack([self._places, w])
            found.append(junction)
        return found

    def _open(self, new: list[Junction]) -> None:
        """Find the exits of new junctions, and start an arc along each."""
        owners = [junction for junction in new for _ in junction.working_sets]
        if not owners:
            return
        points, derivatives = self.locator.examine(*stack([s for j in new for s in j.working_sets]))
        for k, junction in enumerate(owners):
            point, matrix = take(points, k), derivatives.matrix[k]
            if not np.isfinite(matrix).all():
                junction.complete = False
                continue
            located = junction.bifurcation
            ways = ways_out(self.system, point, matrix, located, self.walls, self.width)
            junction.complete &= ways.complete
            junction.loose |= not ways.simple
            if len(ways.found) != 2 or not ways.simple:
                junction.bifurcation = junction.degenerate = True
                junction.type = 3 if junction.type == 1 else junction.type
            if junction.bifurcation or point.inertia[1] > 0:
                junction.events.add(-1)
            junction.degenerate |= junction.type in (2, 5) and point.inertia[1] > 0
            for start, direction in ways.found:
                exit = junctions.half_branch(self.system, junction, start, direction, self.keep)
                if exit:
                    junction.exits.append(exit)
        for junction in new:
            self._launch(junction)

    def _launch(self, junction: Junction) -> None:
        system = self.system
        exits, junction.exits = sorted(junction.exits, key=lambda exit: exit.wrong_signs), []
        for exit in exits:
            if self._exit_along(junction, exit.sheet, exit.direction, 1 - 1e-9) is None:
                junction.exits.append(exit)
        for exit in junction.exits:
            tangent = exit.direction * system.metric(exit.w)
            skip = tolerances.BRACKET * junction.grazed  # past the blur of its location
            step = min(tolerances.BLIND_STEP, self.controls.max_step)
            if junction.type == 3 and not junction.degenerate:
                step = tolerances.FOLD_STEP
            if radius := float(separation(system, junction.point.w, exit.w)):
                step = max(min(step, radius), tolerances.SAME_POINT)
            state = new_branches(
                system,
                (exit.w + skip * tangent)[None],
                take(exit.sheet, None),
                self.walls,
                step,
                tangent=tangent[None],
                signs=exit.signs[None],
                blind=np.array([junction.type in (3, 4) and not junction.bifurcation]),
            )
            self.running.append(Arc(junction, exit, take(wary(state), 0)))

    def _exit_along(
        self, junction: Junction, sheet: Sheet, direction: np.ndarray, least: float
    ) -> HalfBranch | None:
        best, way = None, junctions.heading(self.system, direction)
        for exit in junction.exits:
            agreement = junctions.heading(self.system, exit.direction) @ way
            if agreement > least and junctions.same_way(self.system, junction, exit, sheet):
                best, least = exit, agreement
        return best

    def _arrive(self, arc: Arc, target: Junction, w: np.ndarray) -> None:
        system = self.system
        if arc.exit.covered:
            return
        arc.exit.covered = True
        if arc.state.end == End.EVENT:
            arc.points = arc.points[:-1]
        while arc.points and separation(system, w, arc.points[-1]) <= _blur(target):
            arc.points.pop()
        if target is arc.origin and not arc.points:
            return  # it left the kept set at second order
        behind = (arc.points[-1] if arc.points else arc.exit.w) - w
        back = -arc.state.tangent if arc.state.end == End.EVENT else behind
        entry = self._exit_along(target, arc.state.sheet, back / system.metric(w), 0.3)
        # A bifurcation that does not know the branch that found it may lack others too.
        target.complete &= entry is not None or not target.bifurcation
        if entry is not None and entry is not arc.exit:
            if entry.covered and self._leads_somewhere(entry):
                return
            entry.covered = True
        arc.target, arc.last = target, w
        at_wall = target.type == 1 and target.label > system.lam0_label
        arc.ending = Ending.INTERVAL if at_wall else Ending.SINGULAR
        self.arcs.append(arc)

    def _leads_somewhere(self, exit: HalfBranch) -> bool:
        """Whether `exit` was covered by an arrival, and not merely given up."""
        return not any(arc.exit is exit and arc.target is None for arc in self.arcs)

    def _end_without_junction(self, arc: Arc) -> None:
        end = End(int(arc.state.end))
        if arc.exit.covered or (end == End.RUNNING and not self._close_loop(arc)):
            return
        arc.exit.covered = True
        if end != End.UNWANTED:
            endings = {End.INFINITY: Ending.INFINITY, End.NONFINITE: Ending.DOMAIN}
            arc.ending = Ending.CLOSED if end == End.RUNNING else endings.get(end, Ending.STALLED)
            self.arcs.append(arc)

    def _close_loop(self, arc: Arc) -> bool:
        """A loop without any singular point lies at one t. Cut it where it passes its start."""
        system, start = self.system, arc.exit.w
        # The first few points are near the start anyway, and earlier waves checked their own.
        first = max(5, len(arc.points) - _ROOM - 1)
        recent = np.array(arc.points[first:]).reshape(-1, start.size)
        away = separation(system, recent, start)
        passes = away[:-1] + away[1:] <= 1.05 * separation(system, recent[:-1], recent[1:])
        passes &= np.abs(np.diff(recent[:, -1])) <= tolerances.ZERO * system.alpha_scale[0]
        if not passes.any():
            return False
        arc.points = arc.points[: first + int(np.argmax(passes)) + 1]
        arc.target, arc.last = arc.origin, start
        if entry := self._exit_along(arc.origin, arc.exit.sheet, -arc.exit.direction, 0.9):
            entry.covered = True
        return True


def _blur(junction: Junction) -> float:
    """How far from a junction another arrival may find the same point."""
    return (
        tolerances.ROUGH
        if junction.loose
        else tolerances.GRAZING
        if junction.grazed
        else tolerances.SAME_POINT
    )


def lanes_for(system: System, keep: Any) -> int:
    """Minimisers have two open ends at a time; large systems gain nothing from a batch."""
    return 2 if keep == "minima" or sum(system.sizes) > 60 else 8
