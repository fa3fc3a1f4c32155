"""The feedback law in the atlas of a control problem."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ...backend.kernel import kernel, run_once
from ...backend.strictness import lenient
from ...backend.trees import Packing, joined, lists_to_arrays
from ...manifold.result import Atlas
from ...model.checks import require_positive
from .problem import require_counts
from .schemes import runge_kutta
from .transcription import LAST_CONTROL, rate_of

# A plant that rides a state constraint on the box's wall passes it by the model's own error.
OVERSHOOT = 1e-3


class ClosedLoop(NamedTuple):
    """A simulation. Once the state leaves the atlas, controls and later states are NaN."""

    states: Array  # the start included
    controls: Array


class Controller(eqx.Module):
    """The feedback law in an atlas of a `control_problem`.

    It is model predictive control with the optimisation done beforehand: at each state it applies
    the first control of the lowest mapped minimiser.

    Attributes:
        atlas: Over the initial states, and the model's parameters if it has any.
        exact: Correct each control to full accuracy. Otherwise interpolate, which is cheaper
            and needs no problem after `load`.

    Example:
        >>> def rate(state, torque):
        ...     return jnp.array([state[1], jnp.sin(state[0]) + torque[0]])
        >>> problem, guess = pn.control_problem(
        ...     rate, lambda state, torque: state @ state + 0.2 * torque @ torque,
        ...     state0=[0.0, 0.0], control0=[0.0], duration=1.5, intervals=3,
        ...     terminal_cost=lambda state: 2 * state @ state, lower=-0.8, upper=0.8,
        ...     names={"alpha": ["angle", "speed"]})
        >>> controller = pn.Controller(pn.atlas(problem, guess, [0, 0], (-1, 1), cells=6, tol=1.0))
        >>> print(controller([0.9, 0.5]))
        [-0.8]
        >>> loop = controller.simulate(rate, [0.6, 0.0], step=0.1, steps=100)
        >>> bool(abs(loop.states[-1]).max() < 0.01)
        True

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), section 2.4.4.
    """

    atlas: Atlas
    exact: bool = eqx.field(static=True, default=True)

    __hash__ = object.__hash__

    def __check_init__(self) -> None:
        u = self.atlas.points.u if isinstance(self.atlas, Atlas) else None
        if not isinstance(u, dict) or "controls" not in u:
            raise TypeError("`atlas` must be the atlas of a problem made by `control_problem`.")
        self.atlas._warn_of_shortfall()

    @lenient
    def __call__(
        self, state: ArrayLike, parameters: PyTree = None, *, last: ArrayLike | None = None
    ) -> Array:
        """The control to apply now.

        Args:
            state: One state, or many along leading axes. A state within a thousandth of the box
                outside it counts as on its wall.
            parameters: The model's, if it has any. A batch of states shares them; or leave them
                out, and append them to each state.
            last: The control that was last applied, if the problem limits or prices moves: one,
                or one for each state. Or leave it out, and append it likewise.

        Returns:
            The first control of the horizon; NaN where the atlas has no solution.
        """
        state, shape = jnp.asarray(state, float), self.atlas.points.layout.alpha.shapes[0]
        constants = ravel_pytree(lists_to_arrays(parameters, "parameters"))[0]
        for part in [constants] * (parameters is not None) + [last] * (last is not None):
            state, part = jnp.atleast_1d(state), jnp.atleast_1d(jnp.asarray(part, float))
            state = jnp.append(
                state, jnp.broadcast_to(part, state.shape[:-1] + part.shape[-1:]), -1
            )
        if (last is not None or self._fed_back) and state.shape[-1:] != shape:
            raise ValueError(
                f"`state`, `parameters` and `last` must make {shape[0]} entries along their last "
                f"axis, but they make the shape {state.shape}. `last` is the control that was last "
                "applied, with a row for each state."
            )
        if state.shape[state.ndim - len(shape) :] == shape:  # else the atlas names the fault
            state = _onto_near_walls(state, self.atlas._index.box.reshape(2, *shape))
        u = self.atlas(state).u if self.exact else self.atlas.interpolate(state)
        return u["controls"][..., 0, :]

    @lenient
    def simulate(
        self,
        dynamics: Callable,
        state: ArrayLike,
        *,
        step: float,
        steps: int,
        substeps: int = 4,
        parameters: PyTree = None,
        last: ArrayLike | None = None,
    ) -> ClosedLoop:
        """Run the closed loop on a plant. Works under `jit` and `vmap`.

        Args:
            dynamics: The plant's rate, as a function of ``(state, control)``. It may differ from
                the model's.
            state: Where it starts.
            step: The time between samples, for which each control is held.
            steps: How many samples.
            substeps: Runge-Kutta steps between two samples.
            parameters: The model's, if it has any. They go to the law and, as a last argument,
                to `dynamics`, which may ignore them. For a reference that moves, give a function
                of the time that returns them.
            last: The control before the start, if the problem limits or prices moves. It may
                stand at the end of `state` instead, and is zero by default. If you have given
                that entry of alpha a name of your own, this argument is needed.

        Returns:
            The named pair ``(states, controls)``, with ``steps + 1`` and `steps` rows. Once the
            state leaves the atlas, controls and later states are NaN.
        """
        require_positive(step=step)
        require_counts(steps=steps, substeps=substeps)
        packing, start = self.atlas.points.layout.alpha, jnp.asarray(state, float).ravel()

        def parameters_at(time: Array) -> PyTree:
            given = parameters(time) if callable(parameters) else parameters
            return lists_to_arrays(given, "parameters")

        constants = Packing.of(parameters_at(jnp.zeros(()))).size
        if last is None:
            count = self._fed_back
            last = jnp.zeros(count)
            if start.size + constants == packing.size:
                start, last = jnp.split(start, [start.size - count])
        last = jnp.asarray(last, float).ravel()
        controls = self.atlas.points.u["controls"].shape[-1]
        if last.size not in (0, controls):
            raise ValueError(f"`last` must hold all {controls} controls, but it has {last.size}.")
        if start.size + constants + last.size != packing.size:
            raise ValueError(
                f"`state` and `parameters` have {start.size} and {constants} entries, but the "
                f"atlas is over {packing.size - last.size}. Give the state, the parameters if the "
                "model has any, and `last` if it limits or prices moves."
            )

        def sample(carry: tuple[Array, Array], time: Array) -> tuple[tuple, tuple[Array, Array]]:
            (state, last), now = carry, parameters_at(time)
            control = self(joined([state, ravel_pytree(now)[0], last]).reshape(packing.shapes[0]))
            state = runge_kutta(lambda x: rate_of(dynamics, x, control, now), state, step, substeps)
            return (state, control[: last.size]), (state, control)

        def closed_loop(start: Array, last: Array) -> ClosedLoop:
            times = step * jnp.arange(steps, dtype=start.dtype)
            states, controls = jax.lax.scan(sample, (start, last), times)[1]
            return ClosedLoop(jnp.vstack([start, states]), controls)

        return run_once(closed_loop, start, last)

    @property
    def _fed_back(self) -> int:
        """How many entries of alpha are known to hold the last control."""
        labels = self.atlas.points.layout.alpha.labels("alpha")
        return sum(label.startswith(LAST_CONTROL) for label in labels)

    def __repr__(self) -> str:
        return f"Controller ({'exact' if self.exact else 'interpolating'}) on {self.atlas!r}"


@kernel
def _onto_near_walls(state: Array, box: Array) -> Array:
    low, high = box
    nearest = jnp.clip(state, low, high)
    grazes = (state != nearest) & (jnp.abs(state - nearest) <= OVERSHOOT * (high - low))
    return jnp.where(grazes, nearest, state)
