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
from ...backend.trees import lists_to_arrays
from ...manifold.result import Atlas
from ...model.checks import require_positive
from .problem import require_counts
from .schemes import runge_kutta
from .transcription import rate_of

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
    def __call__(self, state: ArrayLike, parameters: PyTree = None) -> Array:
        """The control to apply now.

        Args:
            state: One state, or many along leading axes. A state within a thousandth of the box
                outside it counts as on its wall.
            parameters: The model's, if it has any. A batch of states shares them; or leave them
                out, and append them to each state.

        Returns:
            The first control of the horizon; NaN where the atlas has no solution.
        """
        state, shape = jnp.asarray(state, float), self.atlas.points.layout.alpha.shapes[0]
        if parameters is not None:
            flat = ravel_pytree(lists_to_arrays(parameters, "parameters"))[0]
            state = jnp.atleast_1d(state)
            state = jnp.append(state, jnp.broadcast_to(flat, (*state.shape[:-1], flat.size)), -1)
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
                to `dynamics`, which may ignore them.

        Returns:
            The named pair ``(states, controls)``, with ``steps + 1`` and `steps` rows. Once the
            state leaves the atlas, controls and later states are NaN.
        """
        require_positive(step=step)
        require_counts(steps=steps, substeps=substeps)
        shape, start = self.atlas.points.layout.alpha.shapes[0], jnp.asarray(state, float).ravel()
        parameters = lists_to_arrays(parameters, "parameters")
        constants, size = ravel_pytree(parameters)[0], self.atlas.points.layout.alpha.size
        if start.size + constants.size != size:
            raise ValueError(
                f"`state` and `parameters` have {start.size} and {constants.size} entries, but the "
                f"atlas is over {size}. Give the state, and the parameters if the model has any."
            )

        def sample(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            control = self(jnp.append(state, constants).reshape(shape))
            state = runge_kutta(
                lambda x: rate_of(dynamics, x, control, parameters), state, step, substeps
            )
            return state, (state, control)

        def closed_loop(start: Array) -> ClosedLoop:
            states, controls = jax.lax.scan(sample, start, length=steps)[1]
            return ClosedLoop(jnp.vstack([start, states]), controls)

        return run_once(closed_loop, start)

    def __repr__(self) -> str:
        return f"Controller ({'exact' if self.exact else 'interpolating'}) on {self.atlas!r}"


@kernel
def _onto_near_walls(state: Array, box: Array) -> Array:
    low, high = box
    nearest = jnp.clip(state, low, high)
    grazes = (state != nearest) & (jnp.abs(state - nearest) <= OVERSHOOT * (high - low))
    return jnp.where(grazes, nearest, state)
