"""One connected component of the critical set."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..backend.strictness import lenient
from ..continuation.fritz_john import System
from ..continuation.kinks import across_kinks
from ..continuation.queries import Examined
from ..continuation.reading import Reading
from ..continuation.seeds import FirstPoint, first_point
from ..continuation.start import check_keep, require_concrete
from ..core.status import Status
from ..model.checks import require_float64, require_positive
from ..model.problem import Problem
from .assemble import assemble
from .curve import Curve, checked_scalar
from .ties import without_ties
from .tracer import Tracer, lanes_for

MAX_STEP = 0.1


@lenient
def trace(
    problem: Problem,
    u0: PyTree,
    t0: float,
    interval: tuple[float, float],
    *,
    keep: str = "critical",
    max_step: float = MAX_STEP,
    max_points: int = 20_000,
) -> Curve:
    """Follow the whole connected component of critical points through ``(u0, t0)``.

    For each active set, the critical points solve the Fritz John equations::

        lam0 grad f + mu.grad g + lam.grad h = 0,    h = 0,    active rows of g = 0,
        lam0^2 + mu.mu + lam.lam = 1

    A predictor and a corrector follow their solutions by arclength, in both directions, around
    folds and into every half-branch of each singular point, until they leave the interval. Where
    the minimisers of a linear or convex quadratic program tie, the curve holds one continuous
    choice of them and nothing else, whatever `keep` says.

    The call needs float64 and cannot run under ``jit``. Ctrl-C returns what was found.

    Args:
        problem: A problem whose parameter is a scalar.
        u0: A guess at `t0`. One that is already a critical point, of any kind, is used as it
            is; any other leads to a local minimiser.
        t0: The value of the parameter at which to start.
        interval: The range of the parameter, ``(t_min, t_max)``.
        keep: ``"critical"`` follows every feasible generalised critical point, ``"minima"``
            only local minimisers, and ``"all"`` infeasible points too. With many inequalities
            the critical set is huge, and ``"minima"`` is the one to use.
        max_step: The longest step, as a share of the interval and of the variables' sizes.
        max_points: The budget of points. If it runs out, the status is ``BUDGET``.

    Returns:
        A `Curve`. If the guess leads to no critical point, it is empty and its status says why.

    Raises:
        ValueError: If `t0` lies outside `interval`, or an option has no valid value.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> curve = pn.trace(well, 1.0, 0.0, (-1.0, 1.0))
        >>> print(curve.singular.alpha.round(4), curve.singular.type)
        [-0.3849  0.3849] [3 3]
        >>> len(curve.at(0.0))
        3

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990). This is their method PATH III.

        Hale's POPAK dissertation (Texas at Austin, 2005), sections 3.1 and 4.2, for the equations
        and the control of the step.
    """
    require_positive(max_step=max_step, max_points=max_points)
    t0, bounds = checked_start("trace", u0, t0, interval, keep)

    def run(reading: Reading) -> Curve:
        x0, (system, status, start) = begin(reading, u0, t0, bounds, keep)
        curve = trace_from(system, start, status, bounds, keep, max_step, max_points)
        return without_ties(curve, x0, t0, keep, max_step, max_points)

    return across_kinks(
        Reading("trace", problem), u0, t0, run, lambda c: (c._system, c._examined.w)
    )


def checked_start(
    caller: str, u0: PyTree, t0: Any, interval: Any, keep: str
) -> tuple[Any, np.ndarray]:
    require_float64(caller)
    require_concrete(caller, u0, t0, interval)
    check_keep(keep)
    t0 = checked_scalar(t0, "t0")
    bounds = checked_interval(interval, "interval")
    if not bounds[0] <= t0 <= bounds[1]:
        raise ValueError(f"`t0` = {t0} lies outside `interval` = {interval!r}. Start inside it.")
    return t0, bounds


def begin(
    reading: Reading, u0: PyTree, t0: Any, bounds: np.ndarray, keep: str
) -> tuple[np.ndarray, FirstPoint]:
    """The flat guess, and a first point."""
    model, x0, alpha = reading(u0, t0)
    first = first_point(
        model, x0, alpha, bounds[:, None], keep, partial(lanes_for, keep=keep), reading.floors
    )
    return np.asarray(x0), first


def checked_interval(interval: Any, name: str) -> np.ndarray:
    if np.shape(interval) != (2,):
        raise ValueError(f"`{name}` must be (t_min, t_max), but it is {interval!r}.")
    bounds = np.array([checked_scalar(end, name) for end in interval])
    if not bounds[0] < bounds[1]:
        raise ValueError(f"`{name}` = {interval!r} is empty. Give t_min < t_max.")
    return bounds


def trace_from(
    system: System,
    start: Examined | None,
    status: Status,
    interval: np.ndarray,
    keep: str,
    max_step: float,
    max_points: int,
) -> Curve:
    """The component through `start`; without one, an empty curve with the given status."""
    tracer = Tracer(system, interval, keep, max_step)
    if start is not None:
        status = tracer.run(start.w, start.sheet, int(max_points))
    return assemble(tracer, status)
