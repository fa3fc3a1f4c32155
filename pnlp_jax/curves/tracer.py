"""PATH III: follow every half-branch of a component once."""

import numpy as np

from ..backend.trees import replace, take
from ..continuation import tolerances
from ..continuation.batches import batched, stack
from ..continuation.branch import Branch, Controls, End, monitored, new_branches
from ..continuation.follow import Passed, follow
from ..continuation.fritz_john import NULL, Sheet, System
from ..continuation.periods import winds
from ..continuation.report import separation
from ..core.classification import Singularity
from ..core.status import Status
from ..linalg.matrices import on_host
from ..linalg.ranks import is_finite
from . import junctions
from .arcs import Arc, Ending
from .bifurcations import ways_out
from .exchanges import exchanges
from .junctions import HalfBranch, Junction
from .locator import Locator, Place
from .onward import find_ways_on

_TURN = 0.15  # radians between the tangents at the ends of a step: what its length aims at
_ROOM = 48  # points that one call of the kernel may store for a branch


@batched
def _follow(shared: tuple[System, Controls], branch: Branch) -> tuple[Branch, Passed]:
    return follow(*shared, branch, _ROOM)


class Tracer:
    """The graph of one component, grown in rounds of half-branches that advance together."""

    def __init__(self, system: System, interval: np.ndarray, keep: str, max_step: float):
        self.system, self.keep, self.walls = system, keep, interval[:, None]
        self.controls = Controls(float(max_step), _TURN, keep == "minima")
        self.width = lanes_for(system, keep)
        self.locator = Locator(system, self.walls, self.width)
        self.junctions: list[Junction] = []
        self.arcs: list[Arc] = []
        self.running: list[Arc] = []
        self.point_count = 0
        self.winds = False  # some junction repeats earlier ones, so nothing new lies beyond it
        self._by_event: dict[int, list[tuple[Junction, np.ndarray]]] = {}

    def run(self, w: np.ndarray, sheet: Sheet, max_points: int) -> Status:
        try:
            self._open(self._junctions_at([self.locator.start(w, sheet)]))
            self._launch(self.junctions[0])
            # Each round stores a point or shortens a step, so the budget bounds the loop.
            for _ in range(max_points):
                if not self.running or self.point_count >= max_points:
                    break
                self._advance_arcs()
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        endings = {arc.ending for arc in self.arcs}
        if self.running:
            return Status.BUDGET
        if Ending.STALLED in endings or not all(j.complete for j in self.junctions):
            return Status.DEGENERATE
        if Ending.INFINITY in endings or self.winds:
            return Status.UNBOUNDED
        return Status.NONFINITE if Ending.DOMAIN in endings else Status.SUCCESS

    def _advance_arcs(self) -> None:
        """Advance the open arcs, locate the events that they meet, and start the arcs beyond."""
        # Minimisers go first, so that they are complete even if the budget runs out.
        self.running.sort(key=lambda arc: arc.exit.wrong_signs + arc.state.index_range[0])
        arcs = self.running[: 16 * self.width]
        states, passed = _follow(
            (self.system, self.controls), stack([arc.state for arc in arcs]), self.width
        )
        for k, arc in enumerate(arcs):
            arc.state = take(states, k)
            arc.points += list(passed.w[k, : passed.count[k]])
            self.point_count += int(passed.count[k]) + 1
            if arc.state.end == End.EVENT and not arc.points:  # ruled out at second order
                arc.state = replace(arc.state, end=np.int64(End.UNWANTED))
        arriving = [a for a in arcs if a.state.end in (End.EVENT, End.FOLD, End.BIFURCATION)]
        known = len(self.junctions)
        regular = self._exchanges(arriving)
        places = self.locator.ends([arc for arc in arriving if arc not in regular])
        targets = regular | dict(zip(places, self._junctions_at([*places.values()]), strict=True))
        self._open(self.junctions[known:])
        for arc, target in targets.items():
            self._arrive(arc, target, places[arc].w if arc in places else arc.state.w)
        for junction in self.junctions[known:]:
            self._launch(junction)
        for arc in arcs:
            if arc not in targets:
                self._end_without_junction(arc)
        self.running = [arc for arc in self.running if not arc.exit.covered]

    def _exchanges(self, arcs: list[Arc]) -> dict[Arc, Junction]:
        """The junctions, known or new, of those arcs that end on a regular exchange."""
        count = self.system.lam0_label
        arcs = [arc for arc in arcs if arc.state.end == End.EVENT and arc.state.label < count]
        found = exchanges(self.system, [arc.state for arc in arcs], self.locator.examine, self.keep)
        return {
            arc: self._known(arc.state.w, junction.label) or self._added(junction, arc.state.w)
            for arc, junction in zip(arcs, found, strict=True)
            if junction
        }

    def _known(self, w: np.ndarray, label: int) -> Junction | None:
        # However near, an event that a junction does not know of is one of its own.
        candidates = self._by_event.get(label, [])
        places = np.reshape([place for _, place in candidates], (-1, w.size))
        distances = separation(self.system, w, places)
        near = [k for k, (known, _) in enumerate(candidates) if distances[k] <= _blur(known)]
        return candidates[min(near, key=distances.__getitem__)][0] if near else None

    def _added(self, junction: Junction, w: np.ndarray) -> Junction:
        self.junctions.append(junction)
        for label in junction.events:
            self._by_event.setdefault(label, []).append((junction, w))
        return junction

    def _junctions_at(self, places: list[Place]) -> list[Junction]:
        """The junction at each place, known or new."""
        if not places:
            return []
        points, derivatives = self.locator.examine_places(places)
        found = []
        for k, (w, _, label, end, arrival, loose) in enumerate(places):
            if known := self._known(w, label):
                found.append(known)
                continue
            slope = arrival.slopes[label] if arrival and end == End.EVENT else np.inf
            grazes = bool(abs(slope) <= tolerances.GRAZING * min(points.units[k, label], 1.0))
            junction = junctions.analyse(
                self.system, *take((points, derivatives), k), label, end != End.EVENT
            )
            junction.bifurcation = end == End.BIFURCATION
            junction.loose, junction.grazed = loose, grazes
            junction.degenerate |= grazes or junction.bifurcation
            if junction.is_limit and junction.degenerate and arrival and self.keep == "minima":
                junctions.pass_limit(self.system, junction, arrival)
            else:
                junctions.find_working_sets(self.system, junction, self.keep)
            if not junction.complete and self.keep == "minima":
                find_ways_on(self.system, junction, arrival, self.walls, self.locator.examine)
            found.append(self._added(junction, w))
        return found

    def _open(self, new: list[Junction]) -> None:
        """Find the exits of new junctions, each one once."""
        if analysed := [j for j in new if j.working_sets and not j.exits]:
            self._find_exits(analysed)
        for junction in new:
            exits, junction.exits = sorted(junction.exits, key=lambda exit: exit.wrong_signs), []
            for exit in exits:
                if not junction.complete and junctions.ignores_objective(self.system, exit):
                    continue
                if self._exit_along(junction, exit.sheet, exit.direction, 1 - 1e-9) is None:
                    junction.exits.append(exit)
            for heading in junction.headings:
                junction.complete &= any(heading * exit.direction[-1] > 0 for exit in exits)

    def _find_exits(self, new: list[Junction]) -> None:
        owners = [junction for junction in new for _ in junction.working_sets]
        points, derivatives = self.locator.examine(*stack([s for j in new for s in j.working_sets]))
        for k, junction in enumerate(owners):
            point, matrix = take(points, k), on_host(take(derivatives.matrix, k))
            if not is_finite(matrix):
                junction.complete = False
                continue
            located = junction.bifurcation
            ways = ways_out(self.system, point, matrix, located, self.walls, self.width)
            junction.complete &= ways.complete
            junction.loose |= not ways.simple
            if len(ways.found) != 2 or not ways.simple:
                junction.bifurcation = junction.degenerate = True
                junction.type = junction.type if junction.is_singular else Singularity.FOLD
            if junction.bifurcation or point.inertia[NULL] > 0:
                junction.events.add(-1)
                self._by_event.setdefault(-1, []).append((junction, junction.point.w))
            changes_set = junction.type in (Singularity.ZERO_MULTIPLIER, Singularity.OVERDETERMINED)
            junction.degenerate |= changes_set and point.inertia[NULL] > 0
            for start, direction in ways.found:
                way = (
                    direction,
                    junctions.slopes_along(self.system, junction, start.sheet, direction),
                )
                if exit := junctions.half_branch(self.system, junction, start, *way, self.keep):
                    junction.exits.append(exit)

    def _launch(self, junction: Junction) -> None:
        """Start an arc along each exit by which none has arrived."""
        system, w = self.system, junction.point.w
        earlier = [place for _, place in self._by_event.get(junction.label, [])]
        if winds(system, w, np.reshape(earlier, (-1, w.size))):
            self.winds = True
            return
        turns_back = junction.type in (Singularity.FOLD, Singularity.DEPENDENCE)
        for exit in (exit for exit in junction.exits if not exit.covered):
            tangent = exit.direction * system.metric(exit.w)
            skip = tolerances.BRACKET * junction.grazed  # past the blur of its location
            step = min(tolerances.BLIND_STEP, self.controls.max_step)
            if junction.type == Singularity.FOLD and not junction.degenerate:
                step = tolerances.FOLD_STEP
            if radius := float(separation(system, w, exit.w)):
                step = max(min(step, radius), tolerances.SAME_POINT)
            state = new_branches(
                system,
                (exit.w + skip * tangent)[None],
                take(exit.sheet, None),
                self.walls,
                step,
                tangent=tangent[None],
                signs=exit.signs[None],
                blind=np.array([turns_back and not junction.bifurcation]),
            )
            self.running.append(
                Arc(junction, exit, take(monitored(state, junction.arriving_step), 0))
            )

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
            # At an event it left the kept set at second order. At a fold it failed to get away.
            target.complete &= arc.state.end != End.FOLD
            return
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
        at_wall = not target.is_singular and target.label > system.lam0_label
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
        # The first few points are near the start anyway, and earlier rounds checked their own.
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
    if junction.loose:
        return tolerances.ROUGH
    return tolerances.GRAZING if junction.grazed else tolerances.SAME_POINT


def lanes_for(system: System, keep: str) -> int:
    """Minimisers have two open ends at a time; large systems gain nothing from a batch."""
    return 2 if keep == "minima" or sum(system.sizes) > 60 else 8
