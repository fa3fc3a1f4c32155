"""How far each interval of a transcription is from the continuous dynamics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import run_once
from ...backend.strictness import lenient
from ...backend.trees import joined
from ...core.points import Points
from ...model.problem import Problem
from .schemes import Radau
from .transcription import Interval, Transcription, require_solution, transcription_of

_STAGES = 5  # of the reference, which is implicit so that it serves stiff dynamics too
_MAX_STEPS = 1024  # in one interval
_SAMPLES = 8  # of the limits, in each interval
_DIGITS = 1e-3  # the relative accuracy of an error


class IntervalErrors(NamedTuple):
    """Absolute errors in the problem's own units, after any batch axes of the solution."""

    states: Array  # a row for each interval, and a column for each state
    cost: Array  # of the running cost's integral over each interval


@lenient
def discretisation_error(problem: Problem, solution: Points) -> IntervalErrors:
    """The error that the transcription of a `control_problem` makes on each interval.

    From the solution's state at the start of each interval, and under its control, the dynamics
    and the cost are integrated again: by a method of order 9, whose steps are halved until the
    error is known to three digits or is lost in rounding.

    Args:
        problem: As `control_problem` returned it.
        solution: A solution of it, or many, such as those of a `sweep` or an atlas's `points`.

    Returns:
        The named pair ``(states, cost)`` of absolute errors, after any batch axes of the solution.
        `states` has a row for each interval and a column for each state, and `cost` an entry for
        each interval. An error is NaN where 1024 steps do not settle it, as when the true state
        runs off to infinity within the interval.

    Example:
        >>> def rate(state, torque):
        ...     return jnp.array([state[1], jnp.sin(state[0]) + torque[0]])
        >>> problem, guess = pn.control_problem(
        ...     rate, lambda state, torque: state @ state + 0.2 * torque @ torque,
        ...     state0=[0.0, 0.0], control0=[0.0], duration=1.5, intervals=3,
        ...     terminal_cost=lambda state: 2 * state @ state, lower=-0.8, upper=0.8,
        ...     names={"alpha": ["angle", "speed"]})
        >>> errors = pn.discretisation_error(problem, pn.solve(problem, guess, [0.9, 0.5]))
        >>> errors.states.shape, bool(errors.states.max() < 1e-2)
        ((3, 2), True)
    """
    parts, all_of = transcription_of(problem)
    require_solution(solution, parts)
    batch = np.shape(solution.f)

    def errors(u: dict, alpha: Array) -> Array:
        alpha = all_of(alpha)
        return errors_of(parts, parts.intervals(u, alpha), alpha)[0]

    for _ in batch:
        errors = jax.vmap(errors)

    def measured(u: dict, alpha: Any) -> IntervalErrors:
        found = errors(u, jnp.asarray(alpha))
        return IntervalErrors(found[..., :-1], found[..., -1])

    return run_once(measured, solution.u, solution.alpha)


def errors_of(parts: Transcription, path: Interval, alpha: Array) -> tuple[Array, Array]:
    """For each interval the errors of the states and then of the cost, and the steps they took."""
    return jax.vmap(lambda interval: _error(parts, interval, alpha))(path)


def overshoots(parts: Transcription, path: Interval, steps: Array, alpha: Array) -> Array:
    """For each interval and limit, the highest value on the true trajectory from its start."""

    def samples(interval: Interval, steps: Array) -> Array:
        rate, _ = parts.integrands(interval.control, parts.parameters_of(interval.varying, alpha))
        radau, steps = Radau.of(_STAGES, interval.end.dtype), -(-steps // _SAMPLES)

        def advance(_: Array, state: Array) -> Array:
            return radau.stages(rate, state, interval.length / (_SAMPLES * steps))[-1]

        def sample(state: Array, _: None) -> tuple[Array, Array]:
            return (jax.lax.fori_loop(0, steps, advance, state),) * 2

        return jnp.vstack(
            [interval.start, jax.lax.scan(sample, interval.start, length=_SAMPLES)[1]]
        )

    def rows(states: Array) -> Array:
        leaves = jax.tree.leaves(parts.limits(path._replace(end=states), alpha))
        return joined([leaf.reshape(len(states), -1) for leaf in leaves], axis=1)

    values = jax.vmap(rows, 1)(jax.vmap(samples)(path, steps))
    # The top of the parabola through three samples, where it lies between the outer ones.
    slope, bend = (values[2:] - values[:-2]) / 2, 2 * values[1:-1] - values[2:] - values[:-2]
    tops = values[1:-1] + jnp.where(bend > jnp.abs(slope), slope**2 / (2 * bend), 0.0)
    return jnp.maximum(values.max(axis=0), tops.max(axis=0))


def _error(parts: Transcription, interval: Interval, alpha: Array) -> tuple[Array, Array]:
    rate, cost = parts.integrands(interval.control, parts.parameters_of(interval.varying, alpha))
    radau, claimed = Radau.of(_STAGES, interval.end.dtype), jnp.append(interval.end, interval.cost)
    start = jnp.append(interval.start, 0.0)

    def refine(carry: tuple) -> tuple:
        coarse, _, steps = carry

        def advance(_: Array, sofar: tuple[Array, Array]) -> tuple[Array, Array]:
            (z, size), step = sofar, interval.length / steps
            stages = radau.stages(rate, z[:-1], step)
            z = jnp.append(stages[-1], z[-1] + radau.integral(cost, stages, step))
            return z, jnp.maximum(size, jnp.abs(z))

        fine, size = jax.lax.fori_loop(0, steps, advance, (start, jnp.abs(start)))
        # Rounding in one state leaks into the others, even one that should stay zero.
        rounding = jnp.finfo(fine.dtype).eps * (100 * size + steps * size[:-1].max())
        settled = jnp.abs(fine - coarse) <= _DIGITS * jnp.abs(fine - claimed) + rounding
        return fine, settled, 2 * steps

    def goes_on(carry: tuple) -> Array:
        _, settled, steps = carry
        return ~settled.all() & (steps <= _MAX_STEPS) & jnp.isfinite(claimed).all()

    first = jnp.full_like(start, jnp.nan), jnp.zeros(start.shape, bool), 1
    reference, settled, steps = jax.lax.while_loop(goes_on, refine, first)
    return jnp.where(settled, jnp.abs(reference - claimed), jnp.nan), jnp.asarray(steps // 2)
