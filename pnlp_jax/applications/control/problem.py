"""From continuous dynamics to a problem whose parameter is the initial state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...backend.strictness import lenient
from ...backend.trees import Packing, is_traced, refuse_complex
from ...model.checks import checked_guess, require_positive
from ...model.problem import Problem, require_functions
from .transcription import Transcription, rate_of

_METHODS = ("shooting", "trapezoidal", "radau")
_RADAU_ORDER = 5


@lenient
def control_problem(
    dynamics: Callable,
    cost: Callable,
    state0: ArrayLike,
    control0: ArrayLike,
    *,
    duration: float,
    intervals: int | Sequence[float],
    parameters: PyTree = None,
    duration_bounds: tuple[float, float] | None = None,
    terminal_cost: Callable | None = None,
    constraints: Callable | None = None,
    terminal_constraints: Callable | None = None,
    terminal_equalities: Callable | None = None,
    lower: ArrayLike | Callable | None = None,
    upper: ArrayLike | Callable | None = None,
    method: str = "shooting",
    substeps: int = 1,
    order: int | None = None,
    names: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Problem, dict[str, np.ndarray]]:
    """An optimal control problem whose parameter is the initial state, and a guess for it.

    It transcribes::

        minimise    terminal_cost(state(T)) + integral from 0 to T of cost(state, control)
        subject to  d state / dt = dynamics(state, control),   state(0) = alpha

    The control is constant on each interval. ``u["controls"]`` has a row for each; collocation
    adds ``u["states"]``, the state at the end of each, and Radau's ``u["stages"]`` within each.

    Args:
        dynamics: The rate of the state, as a function of ``(state, control)``.
        cost: The running cost, as a function of the same.
        state0: A typical state, for the guess.
        control0: A typical control.
        duration: The length of the horizon, or a guess for it if it is free.
        intervals: How many equal intervals it has, or the relative length of each.
        parameters: Typical constants of the model: a number, an array or a pytree. Then alpha is
            the state followed by their entries, and the dynamics, costs and constraints get them,
            in this form, as a last argument.
        duration_bounds: ``(shortest, longest)``. The final time is then free, as
            ``u["duration"]``, and the intervals stretch with it. A running cost of 1 minimises it.
        terminal_cost: A function of the last state.
        constraints: A function of ``(state, control)``, at most 0 at the end of each interval.
        terminal_constraints: A function of the last state, at most 0.
        terminal_equalities: A function of the last state, equal to 0.
        lower: Lower bounds on the control, or a function of alpha that gives them.
        upper: Upper bounds, in the same forms.
        method: ``"shooting"`` (classical Runge-Kutta), or ``"trapezoidal"`` or ``"radau"``
            (Radau IIA) collocation.
        substeps: Runge-Kutta steps in each interval.
        order: That of ``"radau"``: 1, 3, 5 (the default), and so on. It takes (order + 1) / 2
            points in each interval.
        names: As for `Problem`. Those under "alpha" name the states, and then the parameters.

    Returns:
        The pair of a `Problem` and a guess for its `u`, ready for `solve`, `sweep` or `atlas`.

    Example:
        An inverted pendulum, far enough from upright to need all of its torque.

        >>> def rate(state, torque):
        ...     return jnp.array([state[1], jnp.sin(state[0]) + torque[0]])
        >>> problem, guess = pn.control_problem(
        ...     rate, lambda state, torque: state @ state + 0.2 * torque @ torque,
        ...     state0=[0.0, 0.0], control0=[0.0], duration=1.5, intervals=3,
        ...     terminal_cost=lambda state: 2 * state @ state, lower=-0.8, upper=0.8,
        ...     names={"alpha": ["angle", "speed"]})
        >>> solution = pn.solve(problem, guess, [0.9, 0.5])
        >>> print(solution.u["controls"][:, 0].round(6))
        [-0.8 -0.8 -0.8]

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), section 2.4.4.
    """
    extra = ", parameters" * (parameters is not None)
    stage = {"dynamics": dynamics, "cost": cost}
    require_functions(f"(state, control{extra})", stage, {"constraints": constraints})
    terminal = {
        "terminal_cost": terminal_cost,
        "terminal_constraints": terminal_constraints,
        "terminal_equalities": terminal_equalities,
    }
    require_functions(f"(state{extra})", {}, terminal)
    require_positive(duration=duration)
    require_counts(substeps=substeps)
    shares, points = _shares(intervals), _collocation_points(method, order)
    refuse_complex(state0=state0, control0=control0)
    state, control = (np.ravel(np.asarray(v, float)) for v in (state0, control0))
    if parameters is not None:
        parameters = checked_guess(parameters, "parameters")
        parameters = jax.tree.map(lambda leaf: 1.0 * leaf, parameters)
    jax.eval_shape(lambda *given: rate_of(dynamics, *given), state, control, parameters)
    parts = Transcription(
        *(dynamics, cost, terminal_cost, constraints, terminal_constraints, terminal_equalities),
        duration=duration,
        shares=shares,
        method=method,
        substeps=substeps,
        states=state.size,
        parameters=None if parameters is None else Packing.of(parameters),
    )

    guess = {"controls": np.tile(control, (len(shares), 1))}
    limits: dict[str, Any] = {"controls": (lower, upper)}
    if points:
        guess["states"] = np.tile(state, (len(shares), 1))
    if points > 1:
        guess["stages"] = np.tile(state, (len(shares), points - 1, 1))
    if duration_bounds is not None:
        guess["duration"] = np.asarray(duration, float)
        limits["duration"] = _checked_durations(duration_bounds, duration)
    ends = ({key: limits.get(key, (None, None))[end] for key in guess} for end in (0, 1))
    bounds = (end if any(b is not None for b in end.values()) else None for end in ends)
    g = parts.g if constraints or terminal_constraints else None
    h = parts.h if points or terminal_equalities else None
    return Problem(parts.f, g, h, *bounds, names=names), guess


def require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"`{name}` must be a whole number, 1 or more, but it is {count!r}.")


def _shares(intervals: Any) -> np.ndarray:
    lengths = np.asarray(intervals)
    if not lengths.ndim:
        require_counts(intervals=intervals)
        lengths = np.ones(intervals)
    is_vector = lengths.ndim == 1 and lengths.size and lengths.dtype.kind in "iuf"
    if not (is_vector and np.all((lengths > 0) & (lengths < np.inf))):
        raise ValueError(
            f"`intervals` must be a count, or a positive length for each, but it is {intervals!r}. "
            "For a mesh of times, give np.diff(times)."
        )
    return lengths / lengths.sum()


def _collocation_points(method: str, order: int | None) -> int:
    """How many states of each interval are variables."""
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}, but it is {method!r}.")
    if method != "radau":
        if order is not None:
            raise ValueError(f'`order` needs method="radau": that of {method!r} is fixed.')
        return int(method == "trapezoidal")
    order = _RADAU_ORDER if order is None else order
    require_counts(order=order)
    if order % 2 == 0:
        raise ValueError(f"Radau's `order` is odd: give {order - 1} or {order + 1}, not {order}.")
    return (order + 1) // 2


def _checked_durations(bounds: Any, duration: float) -> tuple[Any, Any]:
    if isinstance(bounds, tuple | list | np.ndarray | jax.Array) and len(bounds) == 2:
        shortest, longest = bounds[0], np.inf if bounds[1] is None else bounds[1]
        if is_traced(bounds) or (shortest is not None and 0 <= shortest <= duration <= longest):
            return shortest, longest
    raise ValueError(
        "`duration_bounds` must be (shortest, longest) with 0 <= shortest <= `duration` <= "
        f"longest, but it is {bounds!r} and `duration` is {duration}."
    )
