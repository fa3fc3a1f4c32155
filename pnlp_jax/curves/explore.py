"""JUMP II*: trace a component, jump off it, and trace what the jumps land on."""

import numpy as np
from jaxtyping import PyTree

from ..backend.progress import progress_bar
from ..core.status import Status
from ..fileformat.archive import PathLike
from ..fileformat.checkpoint import Checkpoint
from ..model.checks import require_positive
from ..model.problem import Problem
from .diagram import Diagram
from .restarts import random_leaps
from .search import Search
from .trace import MAX_STEP, begin, checked_interval


def explore(
    problem: Problem,
    u0: PyTree,
    t0: float,
    interval: tuple[float, float],
    *,
    keep: str = "critical",
    restarts: int = 64,
    restart_interval: tuple[float, float] | None = None,
    climb: bool = True,
    seed: int = 0,
    max_step: float = MAX_STEP,
    max_curves: int = 64,
    max_points: int = 100_000,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 30.0,
) -> Diagram:
    """Find many components of the critical set, and with them lower minimisers.

    From the lowest points of each component it descends on f, and from the highest on -f, and
    traces each new component that it lands on. This is a heuristic: it may miss components, and
    proves no global optimality. Ctrl-C returns what was found.

    Args:
        problem: A problem whose parameter is a scalar.
        u0: A guess at `t0`, as for `trace`.
        t0: Where to start.
        interval: ``(t_min, t_max)``.
        keep: As for `trace`.
        restarts: How many random starts to add. As many again follow each round of them that
            finds a new component.
        restart_interval: The values of t over which they are spread; by default, all.
        climb: Also leave minimisers over the nearest ridge along their softest direction, and
            through their active constraints. With ``restarts=0, climb=False`` only the jumps
            of JUMP II* are made.
        seed: For the random starts.
        max_step: As for `trace`.
        max_curves: The budget of components.
        max_points: The budget of points, over all components.
        progress: Show a progress bar. By default, only in a terminal or notebook.
        checkpoint: A file in which to keep the state of the search. If it exists, the search
            goes on from it; the budgets may differ from those of the call that wrote it.
        checkpoint_every: The least number of seconds between two saves.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> diagram = pn.explore(well, 1.0, 0.0, (-1.0, 1.0))
        >>> bool(diagram.lowest(0.5).u < 0), (diagram.switches.round(9) + 0).tolist()
        (True, [0.0])
    """
    require_positive(max_step=max_step, max_curves=max_curves, max_points=max_points)
    if not isinstance(restarts, int | np.integer) or restarts < 0:
        raise ValueError(f"`restarts` must be a whole number, 0 or more, but it is {restarts!r}.")
    system, x0, bounds, status, start = begin("explore", problem, u0, t0, interval, keep)
    box = (
        bounds
        if restart_interval is None
        else checked_interval(restart_interval, "restart_interval")
    )
    if box[0] < bounds[0] or box[1] > bounds[1]:
        raise ValueError(f"`restart_interval` = {restart_interval!r} must lie within `interval`.")
    call = "explore", bounds, keep, restarts, box, climb, seed, max_step
    # Saved curves keep the names and the structure that the first call gave them.
    layout, first = system.model.layout, (x0, np.array([float(t0)]))
    form = layout.u.labels("u"), layout.alpha.labels("t"), layout.row_labels, layout.u.shapes
    saved = Checkpoint(checkpoint, checkpoint_every, system.model, *first, bounds, call, form=form)
    search = Search(system, bounds, keep, max_step, max_curves, max_points, saved)
    with progress_bar(progress, "components") as bar:
        try:
            system = search.system
            if start is not None and not search.curves:
                search.add_curve(start)
            # Each curve is left once, and their number has a budget.
            while search.cut_short is None:
                if search.left < len(search.curves):
                    search.leave_next(climb)
                elif restarts and search.curves_at_last_round < len(search.curves):
                    random = np.random.default_rng([seed, search.rounds])
                    search.restart(random_leaps(system, x0, box[:, None], restarts, random))
                else:
                    break
                bar.total = len(search.curves)
                bar.update(search.left - bar.n)
        except KeyboardInterrupt:
            search.cut_short = Status.INTERRUPTED
    saved.offer(search.state, force=True)
    return search.diagram(status)
