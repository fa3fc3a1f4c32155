"""Explicit model predictive control: from dynamics to a problem, and from its atlas to a law."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..manifold.result import Atlas
from ..model.calls import call_constraints, call_objective
from ..model.checks import require_positive
from ..model.problem import Problem, require_functions

Stage = Callable[[Array, Array], Any]
_METHODS = ("shooting", "trapezoidal")
# A plant that rides a state constraint on the box's wall passes it by the model's own error.
_OVERSHOOT = 1e-3


def runge_kutta(
    rate: Callable[[Array], Array], state: Array, duration: Any, substeps: int
) -> Array:
    step = duration / substeps

    def advance(state: Array, _: None) -> tuple[Array, None]:
        def stage(slope: Array, share: Array) -> tuple[Array, Array]:
            slope = rate(state + share * step * slope)
            return slope, slope

        # A loop, so that the dynamics are compiled once and not four times.
        shares, weights = np.array([[0, 0.5, 0.5, 1], [1, 2, 2, 1]], state.dtype)
        slopes = jax.lax.scan(stage, jnp.zeros_like(state), shares)[1]
        return state + step * weights @ slopes / 6, None

    return (
        jax.lax.scan(advance, state, length=substeps)[0]
        if substeps > 1
        else advance(state, None)[0]
    )


def _require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"`{name}` must be a whole number, 1 or more, but it is {count!r}.")


def _rate(dynamics: Stage, state: Array, control: Array) -> Array:
    rate = call_constraints("dynamics", dynamics, {"state": state, "control": control}, state.dtype)
    if rate.shape != state.shape:
        raise ValueError(f"`dynamics` returned {rate.size} rates for {state.size} states.")
    return rate


class _Transcription(eqx.Module):
    dynamics: Stage
    cost: Stage
    terminal_cost: Callable | None
    constraints: Stage | None
    terminal_constraints: Callable | None
    step: Any
    substeps: int = eqx.field(static=True)

    def _cost(self, state: Array, control: Array) -> Array:
        return call_objective("cost", self.cost, {"state": state, "control": control}, state.dtype)

    def _trajectory(self, u: dict, start: Array) -> tuple[Array, Array]:
        """The state after each interval, and the integral of the cost."""
        if "states" in u:
            ends = jnp.vstack([start, u["states"]])
            costs = (jax.vmap(self._cost)(x, u["controls"]) for x in (ends[:-1], ends[1:]))
            return u["states"], self.step * jnp.sum(sum(costs)) / 2

        def interval(carry: Array, control: Array) -> tuple[Array, Array]:
            def rate(z: Array) -> Array:
                return jnp.append(
                    _rate(self.dynamics, z[:-1], control), self._cost(z[:-1], control)
                )

            carry = runge_kutta(rate, carry, self.step, self.substeps)
            return carry, carry[:-1]

        end, states = jax.lax.scan(interval, jnp.append(start, 0.0), u["controls"])
        return states, end[-1]

    def f(self, u: dict, start: Array) -> Array:
        states, cost = self._trajectory(u, jnp.ravel(start))
        return cost + (self.terminal_cost(states[-1]) if self.terminal_cost else 0.0)

    def g(self, u: dict, start: Array) -> dict[str, PyTree]:
        states, rows = self._trajectory(u, jnp.ravel(start))[0], {}
        if self.constraints:
            rows["path"] = jax.vmap(self.constraints)(states, u["controls"])
        if self.terminal_constraints:
            rows["terminal"] = self.terminal_constraints(states[-1])
        return rows

    def h(self, u: dict, start: Array) -> dict[str, Array]:
        ends, rate = jnp.vstack([jnp.ravel(start), u["states"]]), jax.vmap(_rate, (None, 0, 0))
        slopes = sum(rate(self.dynamics, x, u["controls"]) for x in (ends[:-1], ends[1:]))
        return {"dynamics": jnp.diff(ends, axis=0) - self.step * slopes / 2}


def control_problem(
    dynamics: Stage,
    cost: Stage,
    state0: ArrayLike,
    control0: ArrayLike,
    *,
    duration: float,
    intervals: int,
    terminal_cost: Callable[[Array], Any] | None = None,
    constraints: Stage | None = None,
    terminal_constraints: Callable[[Array], Any] | None = None,
    lower: ArrayLike | Callable | None = None,
    upper: ArrayLike | Callable | None = None,
    method: str = "shooting",
    substeps: int = 1,
    names: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Problem, dict[str, np.ndarray]]:
    """An optimal control problem whose parameter is the initial state, and a guess for it.

    The control is constant on each interval. ``u["controls"]`` has a row for each; collocation
    adds ``u["states"]``, the state at the end of each.

    Args:
        dynamics: The rate of the state, as a function of ``(state, control)``.
        cost: The running cost, as a function of the same.
        state0: A typical state, for the guess.
        control0: A typical control.
        duration: The length of the horizon.
        intervals: How many intervals it has.
        terminal_cost: A function of the last state.
        constraints: A function of ``(state, control)``, at most 0 at the end of each interval.
        terminal_constraints: A function of the last state, at most 0.
        lower: Bounds on the control, or a function of alpha that gives them.
        upper: The same.
        method: ``"shooting"`` (classical Runge-Kutta) or ``"trapezoidal"`` collocation.
        substeps: Runge-Kutta steps in each interval.
        names: As for `Problem`. Those under "alpha" name the states.
    """
    optional = {"constraints": constraints}
    require_functions("(state, control)", {"dynamics": dynamics, "cost": cost}, optional)
    require_positive(duration=duration)
    _require_counts(intervals=intervals, substeps=substeps)
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}, but it is {method!r}.")
    state, control = (np.ravel(np.asarray(v, float)) for v in (state0, control0))
    jax.eval_shape(lambda x, u: _rate(dynamics, x, u), state, control)
    parts = _Transcription(
        dynamics,
        cost,
        terminal_cost,
        constraints,
        terminal_constraints,
        duration / intervals,
        substeps,
    )
    guess = {"controls": np.tile(control, (intervals, 1))}
    if method == "trapezoidal":
        guess["states"] = np.tile(state, (intervals, 1))
    bounds = (None if b is None else dict.fromkeys(guess) | {"controls": b} for b in (lower, upper))
    g = parts.g if constraints or terminal_constraints else None
    h = parts.h if "states" in guess else None
    return Problem(parts.f, g, h, *bounds, names=names), guess


class ClosedLoop(NamedTuple):
    """A simulation. Once the state leaves the atlas, controls and later states are NaN."""

    states: Array  # the start included
    controls: Array


class Controller(eqx.Module):
    """The feedback law in an atlas of a `control_problem`.

    Attributes:
        atlas: Over the initial states.
        exact: Correct each control to full accuracy. Otherwise interpolate, which is cheaper
            and needs no problem after `load`.
    """

    atlas: Atlas
    exact: bool = eqx.field(static=True, default=True)

    __hash__ = object.__hash__

    def __check_init__(self) -> None:
        u = self.atlas.points.u if isinstance(self.atlas, Atlas) else None
        if not isinstance(u, dict) or "controls" not in u:
            raise TypeError("`atlas` must be the atlas of a problem made by `control_problem`.")

    def __call__(self, state: ArrayLike) -> Array:
        """The control to apply now; NaN where the atlas has no solution.

        A state within a thousandth of the box outside it counts as on its wall.
        """
        state, shape = jnp.asarray(state, float), self.atlas.points.layout.alpha.shapes[0]
        low, high = jnp.reshape(self.atlas._index.box, (2, *shape))
        if state.shape[state.ndim - len(shape) :] == shape:  # else the atlas names the fault
            nearest = jnp.clip(state, low, high)
            grazes = (state != nearest) & (jnp.abs(state - nearest) <= _OVERSHOOT * (high - low))
            state = jnp.where(grazes, nearest, state)
        u = self.atlas(state).u if self.exact else self.atlas.interpolate(state)
        return u["controls"][..., 0, :]

    def simulate(
        self, dynamics: Stage, state: ArrayLike, *, step: float, steps: int, substeps: int = 4
    ) -> ClosedLoop:
        """Run the closed loop on a plant, sampling every `step`. Works under `jit` and `vmap`."""
        require_positive(step=step)
        _require_counts(steps=steps, substeps=substeps)
        shape, start = self.atlas.points.layout.alpha.shapes[0], jnp.asarray(state, float).ravel()

        def sample(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            control = self(state.reshape(shape))
            state = runge_kutta(lambda x: _rate(dynamics, x, control), state, step, substeps)
            return state, (state, control)

        states, controls = jax.lax.scan(sample, start, length=steps)[1]
        return ClosedLoop(jnp.vstack([start, states]), controls)

    def __repr__(self) -> str:
        return f"Controller ({'exact' if self.exact else 'interpolating'}) on {self.atlas!r}"
