"""From continuous dynamics to a problem whose parameter is the initial state."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...backend.strictness import lenient
from ...backend.trees import Packing, is_traced, refuse_complex
from ...model.checks import checked_guess, require_positive
from ...model.problem import Problem, require_functions
from ...model.selection import Directory, checked_names
from .limits import Limit, checked_move_cost, refuse_crossed, refuse_negative
from .transcription import LAST_CONTROL, Transcription, rate_of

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
    varying: bool | str | Sequence[str] = False,
    duration_bounds: tuple[float, float] | None = None,
    terminal_cost: Callable | None = None,
    constraints: Callable | None = None,
    terminal_constraints: Callable | None = None,
    terminal_equalities: Callable | None = None,
    lower: ArrayLike | Callable | None = None,
    upper: ArrayLike | Callable | None = None,
    state_lower: ArrayLike | Callable | None = None,
    state_upper: ArrayLike | Callable | None = None,
    move_limit: ArrayLike | Callable | None = None,
    move_cost: ArrayLike | Callable | None = None,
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
            the state followed by their entries, a dict's in the sorted order of its keys. The
            dynamics, costs and constraints get them, in this form, as a last argument.
        varying: The keys of those `parameters` that vary over the horizon, such as a reference or
            a forecast, or `True` for all. Each has a row for each interval. The functions get the
            row of their interval, and the terminal ones the last row.
        duration_bounds: ``(shortest, longest)``. The final time is then free, as
            ``u["duration"]``, and the intervals stretch with it. A running cost of 1 minimises it.
        terminal_cost: A function of the last state.
        constraints: A function of ``(state, control)``, at most 0 at the end of each interval.
        terminal_constraints: A function of the last state, at most 0.
        terminal_equalities: A function of the last state, equal to 0.
        lower: Lower bounds on the control, or a function of alpha that gives them.
        upper: Upper bounds, in the same forms.
        state_lower: Lower bounds on the state at the end of each interval: one number, one for
            each state (`None` for no bound), a row of those for each interval, or a function of
            alpha that gives them. They are rows of g under this name, so `soften` can take them.
        state_upper: Upper bounds, in the same forms.
        move_limit: The largest change of the control from one interval to the next, up or down,
            in the same forms. With this or `move_cost`, alpha ends with the control that was last
            applied, from which the first move counts.
        move_cost: Adds ``move_cost * move**2`` for each move, whatever the interval's length. It is
            a number, one for each control, or a matrix. Or it is a function of the move.
        method: ``"shooting"`` (classical Runge-Kutta), or ``"trapezoidal"`` or ``"radau"``
            (Radau IIA) collocation.
        substeps: Runge-Kutta steps in each interval.
        order: That of ``"radau"``: 1, 3, 5 (the default), and so on. It takes (order + 1) / 2
            points in each interval.
        names: As for `Problem`. Those under "alpha" name the states, and then the parameters.
            The last control is called ``last_control`` unless it is named too.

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
    packing = None if parameters is None else Packing.of(parameters)
    has_moves = move_limit is not None or move_cost is not None
    given = state.size + (0 if packing is None else packing.size)
    names = _with_last_control(names, given, control.size) if has_moves else names
    keys = _keys_of_states(names, state.size)
    below = Limit.of("state_lower", state_lower, -1, keys, len(shares))
    above = Limit.of("state_upper", state_upper, 1, keys, len(shares))
    moves = Limit.of("move_limit", move_limit, 1, range(control.size), len(shares))
    refuse_crossed(below, above)
    refuse_negative(moves)
    parts = Transcription(
        *(dynamics, cost, terminal_cost, constraints, terminal_constraints, terminal_equalities),
        duration=duration,
        shares=shares,
        state_limits=tuple(filter(None, (below, above))),
        move_limit=moves,
        move_cost=checked_move_cost(move_cost, control.size),
        method=method,
        substeps=substeps,
        states=state.size,
        controls=control.size,
        parameters=packing,
        varying=_varying_leaves(varying, parameters, len(shares)),
        has_moves=has_moves,
    )
    leaves, structure = jax.tree.flatten(parameters)
    firsts = [leaf[0] if k in parts.varying else leaf for k, leaf in enumerate(leaves)]
    jax.eval_shape(
        partial(rate_of, dynamics), state, control, jax.tree.unflatten(structure, firsts)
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
    g = parts.g if constraints or terminal_constraints or below or above or moves else None
    h = parts.h if points or terminal_equalities else None
    return Problem(parts.f, g, h, *bounds, names=names), guess


def require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"`{name}` must be a whole number, 1 or more, but it is {count!r}.")


def _with_last_control(names: Any, given: int, controls: int) -> Any:
    """`Controller` knows by these names that it must feed the control back."""
    if names is not None and not isinstance(names, Mapping):
        return names  # for `Problem` to refuse
    own = (names or {}).get("alpha", [f"alpha[{j}]" for j in range(given)])
    own = [own] if isinstance(own, str) else list(own)
    if len(own) == given:
        own += [LAST_CONTROL + f"[{j}]" * (controls > 1) for j in range(controls)]
    return {**(names or {}), "alpha": own}


def _keys_of_states(names: Any, states: int) -> Sequence:
    own = names.get("alpha", ()) if isinstance(names, Mapping) else ()
    own = [own] if isinstance(own, str) else list(map(str, own))
    return own[:states] if len(own) >= states and own[0] != "alpha[0]" else range(states)


def _varying_leaves(varying: Any, parameters: PyTree, intervals: int) -> tuple[int, ...]:
    if varying is False or varying is None:
        return ()
    if parameters is None:
        raise ValueError("`varying` names some of the `parameters`, so give those too.")
    packing = Packing.of(parameters)
    places = np.arange(packing.size)
    if varying is not True:
        directory = Directory({"parameters": packing}, packing.labels("parameters"))
        names = checked_names(varying, "varying")
        places = np.concatenate([directory.find(n, "`parameters` has no entry") for n in names])
    chosen = packing.unpack(1.0 * np.isin(np.arange(packing.size), places))
    leaves = {k: leaf for k, leaf in enumerate(jax.tree.leaves(chosen)) if np.any(leaf)}
    for leaf in leaves.values():
        if not np.all(leaf) or leaf.shape[:1] != (intervals,):
            raise ValueError(
                f"`varying` must name whole arrays with a row for each of the {intervals} "
                f"intervals, but it names entries of one with the shape {leaf.shape}."
            )
    return tuple(leaves)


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
