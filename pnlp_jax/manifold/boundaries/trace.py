"""One boundary in two parameters, without an atlas."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...backend.strictness import lenient
from ...backend.trees import refuse_masked, replace
from ...continuation.batches import stack
from ...continuation.fritz_john import NULL, System, held_labels
from ...continuation.queries import Examined
from ...continuation.reading import Reading
from ...continuation.report import no_points, to_points
from ...continuation.seeds import FirstPoint, end_of_valley, first_point, held_by_solver
from ...continuation.start import first_minimiser, require_concrete
from ...continuation.ties import Tied, anchored, chosen_at, with_ties
from ...core.points import Points
from ...core.status import Status
from ...model.checks import require_float64, require_positive
from ...model.problem import Problem
from ..inputs import checked_box
from ..regions import Meaning
from .arcs import follow_arc
from .curve import EventCurve
from .events import FOLD
from .pivots import describe

# What it means for a run if it has to stop at such a place.
FAILURES = {
    Meaning.INFINITY: Status.UNBOUNDED,
    Meaning.DOMAIN: Status.NONFINITE,
    Meaning.GAP: Status.DEGENERATE,
}


def name_event(cause: Meaning, constraints: tuple[str, ...]) -> str:
    return ", ".join([Meaning(cause).name.lower(), *constraints])


class BoundaryCurve(eqx.Module):
    """The curve in two parameters on which one event happens: the result of `trace_boundary`.

    Attributes:
        points: Its `Points` in order, with its corners and cusps among them.
        cusps: The `Points` at which a curve of folds turns back.
        cause: The `Meaning` of the first event, or ``BOX`` if the line met none.
        constraints: The names of the constraints that become active or inactive there.
        ends: A `Meaning` for the first point and for the last. Empty if the curve is closed.
        closed: Whether the last point is the first again, up to a full turn of an angle.
        approach: The line to the first event, as two rows: `alpha0` and the event's parameters.
        box: The range of the parameters, as the rows ``low`` and ``high``.
        status: A `Status`.

    Example:
        >>> problem = pn.Problem(lambda u, a: u**4 / 4 + a[0] * u**2 / 2 + a[1] * u)
        >>> folds = pn.trace_boundary(problem, 1.0, [-1.0, 0.0], [0.0, 1.0], (-2, 2))
        >>> a, b = folds.points.alpha.T
        >>> print(abs(4 * a**3 + 27 * b**2).max() < 1e-10, [end.name for end in folds.ends])
        True ['BOX', 'BOX']
    """

    points: Points
    cusps: Points
    cause: Meaning
    constraints: tuple[str, ...] = eqx.field(static=True)
    ends: tuple[Meaning, ...]
    closed: bool
    approach: np.ndarray
    box: np.ndarray
    status: Status

    @property
    def success(self) -> bool:
        """Whether an event was found, and its curve was followed to both ends."""
        return self.status == Status.SUCCESS

    def __repr__(self) -> str:
        status, cusps = Status(self.status), len(self.cusps)
        lines = [
            f"BoundaryCurve: {status.name.lower()}, {len(self.points)} points, "
            f"{cusps} cusp{'s' * (cusps != 1)}"
        ]
        if self.cause == Meaning.BOX:
            advice = "The minimiser meets no event within the box. Try another `direction`."
            return "\n  ".join([*lines, advice])
        if np.isfinite(self.approach).all():
            cause = name_event(self.cause, self.constraints)
            lines.append(f"first event ({cause}) at {self.approach[1].round(6)}")
        if self.closed or self.ends:
            ends = " and ".join(Meaning(end).name.lower() for end in self.ends)
            lines.append("closed" if self.closed else f"ends: {ends}")
        return "\n  ".join(lines + [status.advice] * (not self.success))


@lenient
def trace_boundary(
    problem: Problem,
    u0: PyTree,
    alpha0: ArrayLike,
    direction: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    *,
    max_step: float = 0.05,
    max_points: int = 10_000,
) -> BoundaryCurve:
    """Follow a fold, a change of active set or a loss of independence through two parameters.

    The minimiser is followed from `alpha0` along `direction` to its first event. The equation of
    that event is then added to the optimality conditions, and their solutions are followed both
    ways. For a fold it is the equation of Dai and Rheinboldt. No atlas is built.

    The call needs float64 and cannot run under ``jit``. Ctrl-C returns what was found.

    Args:
        problem: A problem with two parameters, in a vector.
        u0: A guess at `alpha0`.
        alpha0: The parameters at which to start.
        direction: In which to move the parameters. Its length does not matter.
        box: The range of the parameters, ``(low, high)``. Each is a vector or one number.
        max_step: The longest step, as a share of the box and of the variables' sizes.
        max_points: The budget of points, half of it for each way.

    Returns:
        A `BoundaryCurve`. If the line meets no event, it is empty and its status ``NOT_FOUND``.

    Raises:
        ValueError: If there are not two parameters, `alpha0` lies outside the box, or `direction`
            is zero.

    Example:
        >>> problem = pn.Problem(lambda u, a: u**4 / 4 + a[0] * u**2 / 2 + a[1] * u)
        >>> folds = pn.trace_boundary(problem, 1.0, [-1.0, 0.0], [0.0, 1.0], (-2, 2))
        >>> print(folds.cause.name, len(folds.cusps), abs(folds.cusps.alpha).max() < 1e-12)
        FOLD 1 True

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), sections 3.3.3 and 4.2.5.3.
    """
    require_float64("trace_boundary")
    require_concrete("trace_boundary", u0, alpha0, direction, box)
    require_positive(max_step=max_step, max_points=max_points)
    bounds = checked_box(alpha0, box)
    if bounds.shape[1] != 2:
        raise ValueError(
            f"`alpha0` must hold two parameters, but it has {bounds.shape[1]}. Use `trace` for "
            "one; for more, use `atlas` or `adequacy`, or build the others into the problem."
        )
    heading = _checked_direction(direction)
    system, status, start = start_of_arcs("trace_boundary", problem, u0, alpha0, bounds)
    none, approach = as_points(system, []), np.array([alpha0, [np.nan] * 2], float)
    result = BoundaryCurve(none, none, Meaning.GAP, (), (), False, approach, bounds, status)
    if start is None:
        return result
    arrival = follow_arc(system, start, heading, bounds)
    cause, names = describe(system, arrival)
    approach = np.array([start.w[-2:], arrival.w[-2:]])
    result = replace(result, cause=cause, constraints=names, approach=approach)
    if arrival.event is None:
        status = Status.NOT_FOUND if cause == Meaning.BOX else Status.DEGENERATE
        return replace(result, status=FAILURES.get(cause, status))

    curve, unfinished = EventCurve(system, bounds, max_step), Status.BUDGET
    try:
        curve.run(arrival.event, arrival.beside, int(max_points))
    except KeyboardInterrupt:
        unfinished = Status.INTERRUPTED
    ends = [] if curve.closed else [half.end for half in curve.halves[::-1]]
    failures = [unfinished if end is None else FAILURES.get(end, Status.SUCCESS) for end in ends]
    singular = arrival.event.label in (FOLD, system.lam0_label)
    return replace(
        result,
        points=as_points(system, curve.points(curve.path()), singular, bounds),
        cusps=as_points(system, curve.points(curve.cusps()), singular, bounds),
        ends=tuple(Meaning.GAP if end is None else end for end in ends),
        closed=curve.closed,
        status=max(failures, default=Status.SUCCESS),
    )


def _checked_direction(direction: Any) -> np.ndarray:
    refuse_masked(direction, "direction")
    try:
        heading = np.asarray(direction, float)
    except (TypeError, ValueError):
        heading = np.zeros(0)
    if heading.shape != (2,) or not np.isfinite(heading).all() or not heading.any():
        raise ValueError(
            f"`direction` must be two finite numbers, not both zero, but it is {direction!r}."
        )
    return heading / np.abs(heading).max()


def start_of_arcs(
    caller: str, problem: Problem, u0: PyTree, alpha0: Any, box: np.ndarray
) -> FirstPoint:
    """The minimiser at `alpha0`. Among several that tie, the one that an atlas would map."""
    model, x0, alpha = Reading(caller, problem)(u0, np.asarray(alpha0, float))
    model = with_ties(model, box)
    system, status, point = first_point(model, x0, alpha, box, "minima", lambda _: 1)
    if status not in (Status.SUCCESS, Status.DEGENERATE):
        return FirstPoint(system, status, point)
    if isinstance(system.model, Tied):
        system = anchored(system)
        point = chosen_at(system, x0, alpha, box, 1) or point
    elif point is None:
        _, found = first_minimiser(system.model, x0, alpha)
        point = end_of_valley(system, found.x, held_by_solver(found), alpha, 1)
    elif point.inertia[NULL]:
        end = end_of_valley(system, system.split(point.w).x, held_labels(point.sheet), alpha, 1)
        point = point if end is None or end.inertia[NULL] else end
    return FirstPoint(system, Status.DEGENERATE if point is None else Status.SUCCESS, point)


def as_points(
    system: System, points: list[Examined], singular: bool = False, box: Any = (-np.inf, np.inf)
) -> Points:
    batch = stack(points) if points else no_points(system)
    alpha = system.split(batch.w).alpha
    alpha[:] = np.clip(alpha, *box)  # a point on a wall may lie a rounding outside
    return to_points(system, batch, singular)
