"""The work list of `explore`: the components found, and the jumps between them."""

import numpy as np

from ..backend.trees import take
from ..continuation.batches import Examined, Query, batched, settle_with_derivatives, stack
from ..continuation.fritz_john import System
from ..continuation.report import is_kept, to_points
from ..continuation.seeds import held_by_solver, seed_points
from ..core.status import Status
from ..fileformat.checkpoint import Checkpoint
from .curve import Curve
from .diagram import Diagram, Jump, NoJumps
from .jump import Leap, Situation, jump
from .situations import candidates
from .trace import trace_from
from .tracer import lanes_for

JUMP_LANES = 8

jump_together = batched(jump)


class Search:
    def __init__(
        self,
        system: System,
        interval: np.ndarray,
        keep: str,
        max_step: float,
        max_curves: int,
        max_points: int,
        checkpoint: Checkpoint,
    ):
        self.system, self.interval, self.keep, self.max_step = system, interval, keep, max_step
        self.max_curves, self.points_left = max_curves, max_points
        self.width = lanes_for(system, keep)
        self.curves: list[Curve] = []
        self.jumps: dict[tuple, Jump] = {}
        self.no_jumps: list[tuple[int, int, float]] = []
        self.cut_short: Status | None = None
        self.left, self.rounds, self.curves_at_last_round = 0, 0, -1
        self._checkpoint = checkpoint
        if (state := checkpoint.restore()) is not None:
            self.curves, jumps, self.no_jumps, self.left, self.rounds, self.curves_at_last_round = (
                state
            )
            # Another release may have scaled the system otherwise, and all curves must share one.
            self.system = self.curves[0]._system if self.curves else system
            self.jumps = {(j.situation, j.sense, j.source, j.target): j for j in jumps}
            self.points_left -= sum(len(curve.points) for curve in self.curves)

    def state(self) -> tuple:
        """What a checkpoint keeps. A curve that was cut short will be traced again."""
        whole = [c for c in self.curves if c.status not in (Status.BUDGET, Status.INTERRUPTED)]
        jumps = [j for j in self.jumps.values() if j.target < len(whole)]
        return whole, jumps, self.no_jumps, self.left, self.rounds, self.curves_at_last_round

    def add_curve(self, start: Examined) -> None:
        curve = trace_from(
            self.system,
            start,
            Status.SUCCESS,
            self.interval,
            self.keep,
            self.max_step,
            self.points_left,
        )
        self.curves.append(curve)
        self.points_left -= len(curve.points)
        if curve.status in (Status.BUDGET, Status.INTERRUPTED):
            self.cut_short = curve.status

    def leave_next(self, climb: bool) -> None:
        senses = (1,) if self.keep == "minima" else (1, -1)
        leaps, no_jumps = candidates(self.system, self.curves[self.left], senses, climb)
        self.make_jumps(self.left, leaps)
        if self.cut_short is None:
            self.no_jumps += [(int(case), self.left, float(w[-1])) for w, case in no_jumps]
            self.left += 1
            self._checkpoint.offer(self.state)

    def restart(self, leaps: list[Leap]) -> None:
        known = len(self.curves)
        self.make_jumps(-1, leaps)
        if self.cut_short is None:
            self.rounds, self.curves_at_last_round = self.rounds + 1, known
            self._checkpoint.offer(self.state)

    def make_jumps(self, source: int, leaps: list[Leap]) -> None:
        """Jump together, then trace each landing that lies on no known component."""
        if not leaps:
            return
        system, batch = self.system, stack(leaps)
        outcomes = jump_together(system, batch, JUMP_LANES)
        if not (landed := np.flatnonzero(outcomes.status == Status.SUCCESS)).size:
            return
        batch, point = take(batch, landed), take(outcomes.point, landed)
        held = held_by_solver(point)
        landings, moved = seed_points(system, point.x, batch.w[:, -1:], held, self.width)
        usable = (moved < 1e-3) & is_kept(system, landings, self.keep)
        owners = np.where(usable, -1, -2)
        for index in range(len(self.curves)):
            self._claim(index, landings, owners)
        # The paper's situations go first, so that they get the credit where both would do.
        for k in np.lexsort((batch.sense * landings.f, batch.situation >= Situation.CLIMB)):
            is_new = owners[k] == -1
            if is_new:
                if len(self.curves) >= self.max_curves or self.points_left <= 0:
                    self.cut_short = self.cut_short or Status.BUDGET
                if self.cut_short is not None:
                    return
                self.add_curve(take(landings, k))
                owners[k] = len(self.curves) - 1
                self._claim(owners[k], landings, owners)
            if owners[k] >= 0 and owners[k] != source and (source >= 0 or is_new):
                self._record(source, int(owners[k]), take(batch, k), take(landings, k))

    def _claim(self, index: int, landings: Examined, owners: np.ndarray) -> None:
        """Mark the landings that lie on a curve."""
        if (open_ := np.flatnonzero(owners == -1)).size:
            owners[open_[self.curves[index].holds(landings.w[open_])]] = index

    def _record(self, source: int, target: int, leap: Leap, landing: Examined) -> None:
        key = Situation(int(leap.situation)), int(leap.sense), source, target
        if key not in self.jumps:
            query = Query.at_fixed_alpha(self.system, leap.w[None], take(leap.sheet, None), 0)
            origin = take(settle_with_derivatives(self.system, query, self.width)[0], 0)
            singular = key[0] in (Situation.CORNER, Situation.FOLD, Situation.RESTART)
            ends = to_points(self.system, origin, singular), to_points(self.system, landing)
            self.jumps[key] = Jump(*key, *ends)
            self._checkpoint.offer(self.state)

    def diagram(self, first_status: Status) -> Diagram:
        status = Status.SUCCESS if self.curves else first_status
        # A branch that was not followed to its end may hide more of the critical set.
        for trouble in (Status.NONFINITE, Status.DEGENERATE):
            if any(curve.status == trouble for curve in self.curves):
                status = trouble
        case, curve, t = np.array(self.no_jumps).reshape(-1, 3).T
        no_jumps = NoJumps(case.astype(int), curve.astype(int), t)
        jumps = tuple(self.jumps.values())
        return Diagram(
            tuple(self.curves),
            jumps,
            no_jumps,
            self.cut_short or status,
            self.interval,
            self.system,
        )
