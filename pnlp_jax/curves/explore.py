"""JUMP II*: trace a component, jump off it, and trace what the jumps reach."""

import numpy as np
from jaxtyping import PyTree

from ..backend.progress import heeding_progress, progress_bar
from ..backend.strictness import lenient
from ..continuation.fritz_john import System
from ..continuation.kinks import across_kinks
from ..continuation.reading import Reading
from ..continuation.report import no_points
from ..core.status import Status
from ..fileformat.archive import PathLike
from ..fileformat.checkpoint import Checkpoint
from ..model.checks import require_positive
from ..model.problem import Problem
from ..search.starts import random_origins
from .diagram import Diagram
from .search import Search
from .trace import MAX_STEP, begin, checked_interval, checked_start


@lenient
@heeding_progress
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

    This is the method JUMP II*. It traces a component, descends on f from its lowest points and on
    -f from its highest, at fixed t, and traces each new component that it reaches. It is a
    heuristic: it may miss components, and proves no global optimality.

    The call needs float64 and cannot run under ``jit``. Ctrl-C returns what was found.

    Args:
        problem: A problem whose parameter is a scalar.
        u0: A guess at `t0`, as for `trace`.
        t0: The value of the parameter at which to start.
        interval: The range of the parameter, ``(t_min, t_max)``.
        keep: Which points to follow: ``"critical"``, ``"minima"`` or ``"all"``, as for `trace`.
        restarts: How many random starts to add. As many again follow each round of them that
            finds a new component.
        restart_interval: The values of t over which they are spread; by default, all.
        climb: Also leave minimisers over the nearest ridge in the direction of least
            curvature, and through their active constraints. With ``restarts=0, climb=False``
            only the jumps of JUMP II* are made.
        seed: For the random starts.
        max_step: The longest step, as a share of the interval and of the variables' sizes.
        max_curves: The budget of components.
        max_points: The budget of points, over all components.
        progress: Show a progress bar. By default, only in a terminal or notebook.
        checkpoint: A file in which to keep the state of the search. If it exists, the search
            goes on from it; the budgets may differ from those of the call that wrote it.
        checkpoint_every: The least number of seconds between two saves.

    Returns:
        A `Diagram`, with a `Curve` for each component.

    Raises:
        ValueError: If `t0` or `restart_interval` lies outside `interval`, or an option has no
            valid value.
        LoadError: If `checkpoint` is damaged, or belongs to another problem or other arguments.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> diagram = pn.explore(well, 1.0, 0.0, (-1.0, 1.0))
        >>> bool(diagram.lowest(0.5).u < 0), (diagram.switches.round(9) + 0).tolist()
        (True, [0.0])

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990).

        Guddat and Rueckmann, Control and Cybernetics 23 (1994).

        The paper on the modified standard embedding and ``JUMP II*``, section 4.
    """
    require_positive(max_step=max_step, max_curves=max_curves, max_points=max_points)
    if not isinstance(restarts, int | np.integer) or restarts < 0:
        raise ValueError(f"`restarts` must be a whole number, 0 or more, but it is {restarts!r}.")
    t0, bounds = checked_start("explore", u0, t0, interval, keep)
    box = (
        bounds
        if restart_interval is None
        else checked_interval(restart_interval, "restart_interval")
    )
    if box[0] < bounds[0] or box[1] > bounds[1]:
        raise ValueError(f"`restart_interval` = {restart_interval!r} must lie within `interval`.")
    call = "explore", bounds, keep, restarts, box, climb, seed, max_step

    def run(reading: Reading) -> Diagram:
        x0, (system, status, start) = begin(reading, u0, t0, bounds, keep)
        path = checkpoint if reading.is_first else None
        # Saved curves keep the names and the structure that the first call gave them.
        layout, first = system.model.layout, (x0, np.array([float(t0)]))
        form = layout.u.labels("u"), layout.alpha.labels("t"), layout.row_labels, layout.u.shapes
        saved = Checkpoint(path, checkpoint_every, system.model, *first, bounds, call, form=form)
        search = Search(system, bounds, keep, max_step, max_curves, max_points, saved)
        with progress_bar(progress, "components") as bar:
            try:
                system = search.system
                if not search.curves and not search.begin(start, status, x0, t0):
                    return search.diagram(status)
                # Each curve is left once, and their number has a budget.
                while search.cut_short is None:
                    if search.explored < len(search.curves):
                        search.leave_next(climb)
                    elif restarts and search.curves_at_last_round < len(search.curves):
                        random = np.random.default_rng([seed, search.rounds])
                        search.restart(random_origins(system, x0, box[:, None], restarts, random))
                    else:
                        break
                    bar.total = len(search.curves)
                    bar.update(search.explored - bar.n)
            except KeyboardInterrupt:
                search.cut_short = Status.INTERRUPTED
        saved.offer(search.state, force=True)
        return search.diagram(status)

    return across_kinks(Reading("explore", problem), u0, t0, run, _nodes)


def _nodes(diagram: Diagram) -> tuple[System, np.ndarray]:
    parts = [curve._examined for curve in diagram.curves]
    return diagram._system, np.vstack([part.w for part in (no_points(diagram._system), *parts)])
