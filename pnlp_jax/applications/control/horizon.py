"""A solution along its horizon: its times and states, and the guess for the next period."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import run_once
from ...backend.strictness import lenient
from ...backend.trees import Packing, is_traced, replace
from ...core.points import Points, Solution
from ...core.status import Status
from ...model.problem import Problem
from .transcription import AT_THE_END, require_solution, transcription_of


class Trajectory(NamedTuple):
    """After any batch axes of the solution."""

    times: Array  # the ends of the intervals, from 0
    states: Array  # at those times
    controls: Array  # between them


@lenient
def trajectory(problem: Problem, solution: Points) -> Trajectory:
    """The times, states and controls of a solution of a `control_problem`, for any method.

    It works under `jit`, `vmap` and `grad`.

    Args:
        problem: As `control_problem` or `refine_mesh` returned it.
        solution: A solution of it, or many.

    Returns:
        The named triple ``(times, states, controls)``, after any batch axes of the solution.
        `controls` has a row for each interval, and the others one more, for the start.

    Example:
        >>> problem, guess = pn.control_problem(
        ...     lambda x, u: u, lambda x, u: u @ u, 0.0, 0.0, duration=2.0, intervals=2,
        ...     terminal_equalities=lambda x: x - 1)
        >>> times, states, _ = pn.trajectory(problem, pn.solve(problem, guess, [0.0]))
        >>> print(times, states[:, 0].round(6))
        [0. 1. 2.] [0.  0.5 1. ]
    """
    parts, all_of = transcription_of(problem)
    require_solution(solution, parts)

    def traced(u: dict, alpha: Any) -> Trajectory:
        path = parts.intervals(u, all_of(jnp.asarray(alpha)))
        times = jnp.pad(jnp.cumsum(path.length), (1, 0))
        return Trajectory(times, jnp.vstack([path.start[:1], path.end]), path.control)

    for _ in np.shape(solution.f):
        traced = jax.vmap(traced)
    return run_once(traced, solution.u, solution.alpha)


@lenient
def shift_horizon(solution: Solution) -> Solution:
    """Move a solution of a `control_problem` on by one interval, as the guess for the next period.

    The controls, the states, their multipliers and the active set each lose their first interval
    and repeat their last. It works under `jit` and `vmap`.

    Args:
        solution: A result of `solve` or `sweep`. It may have failed.

    Returns:
        A `Solution` to pass as `u0` or `guesses`. It solves nothing itself, so its `f` is NaN and
        its status ``NOT_FOUND``.

    Example:
        >>> problem, guess = pn.control_problem(
        ...     lambda x, u: u, lambda x, u: x @ x + 0.01 * u @ u, 0.0, 0.0,
        ...     duration=3.0, intervals=3, lower=-1.0)
        >>> now = pn.solve(problem, guess, [2.0])
        >>> later = pn.solve(problem, pn.shift_horizon(now), [1.0])
        >>> bool(later.success), round(float(later.u["controls"][0, 0]), 6)
        (True, -1.0)
    """
    require_solution(solution)
    layout, xp = solution.layout, jnp if is_traced(solution) else np
    of_u = _successors(layout.u, layout.u.size, ("duration",))
    of_g = _successors(layout.g, layout.inequalities, AT_THE_END)
    of_h = _successors(layout.h, layout.equalities, AT_THE_END)
    of_bounds = np.append(of_u, len(of_u) + of_u)[: np.shape(solution.mu_bounds)[-1]]

    def moved(values: Any, places: np.ndarray) -> Any:
        return xp.asarray(values)[..., places]

    f = xp.asarray(solution.f)
    return replace(
        solution,
        u=layout.u.unpack(moved(layout.u.pack(solution.u, f.dtype, f.shape), of_u)),
        mu=moved(solution.mu, of_g),
        lam=moved(solution.lam, of_h),
        mu_bounds=moved(solution.mu_bounds, of_bounds),
        active=moved(solution.active, np.append(of_g, len(of_g) + of_bounds)),
        f=xp.full_like(f, np.nan),
        status=xp.full_like(solution.status, Status.NOT_FOUND),
    )


def series(packing: Packing | None, timeless: tuple[str, ...]) -> list[np.ndarray]:
    """The places in a flat vector of each quantity that has an entry for every interval."""
    places = {} if packing is None else packing.unpack(np.arange(packing.size))
    leaves = jax.tree.leaves({key: part for key, part in places.items() if key not in timeless})
    return [column for leaf in leaves for column in leaf.reshape(len(leaf), -1).T]


def _successors(packing: Packing | None, size: int, timeless: tuple[str, ...]) -> np.ndarray:
    places = np.arange(size)
    for column in series(packing, timeless):
        places[column[:-1]] = column[1:]
    return places
