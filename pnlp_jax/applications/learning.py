"""A network that guesses solutions."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.trees import lists_to_arrays, select, take
from ..model.checks import require_positive
from ..model.compile import prepare
from ..model.layout import Layout
from ..model.problem import Problem
from ..sweeps.sweep import sweep


@functools.partial(kernel, static=("steps",))
def _train(
    layers: tuple, rows: Array, x: Array, slopes: Array, slope_weight: Any, *, steps: int
) -> tuple:
    """The losses, the trained layers, and the mean and spread of the rows and of x."""
    import optax

    (alpha_mean, alpha_spread), (x_mean, x_spread) = _mean_and_spread(rows), _mean_and_spread(x)
    rows, x = (rows - alpha_mean) / alpha_spread, (x - x_mean) / x_spread
    slopes = slopes * alpha_spread / x_spread[:, None]
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(layers: tuple) -> Array:
        network = functools.partial(_forward, layers)
        # Beside a fold the slopes are huge, and must not rule the fit.
        slope_error = optax.huber_loss(jax.vmap(jax.jacfwd(network))(rows), slopes)
        return jnp.mean((jax.vmap(network)(rows) - x) ** 2) + slope_weight * jnp.mean(slope_error)

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        layers, state = carry
        value, gradient = jax.value_and_grad(loss)(layers)
        updates, state = optimiser.update(gradient, state, layers)
        moved = optax.apply_updates(layers, updates), state
        return select(jnp.isfinite(value), moved, carry), value

    (layers, _), losses = jax.lax.scan(step, (layers, optimiser.init(layers)), length=steps)
    return losses, layers, (alpha_mean, alpha_spread), (x_mean, x_spread)


class WarmStart(eqx.Module):
    """A small network that guesses the solution from alpha, as `fit_warm_start` returns it.

    Attributes:
        losses: The training loss before each step.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> network = pn.fit_warm_start(problem, 0.0, [0.25, 0.5, 2.0], hidden=(4,), steps=500)
        >>> bool(network.losses[-1] < network.losses[0] / 100)
        True
    """

    losses: Array
    _layers: tuple[tuple[Array, Array], ...]
    _alpha: tuple[Array, Array]  # mean and spread
    _x: tuple[Array, Array]
    _bounds: tuple[Array, Array]
    _layout: Layout = eqx.field(static=True)

    __hash__ = object.__hash__

    @lenient
    def __call__(self, alpha: PyTree) -> PyTree:
        """Guess the solution at one parameter. Use `jax.vmap` for many.

        Args:
            alpha: Shaped like one row of the samples.

        Returns:
            A guess shaped like `u0`, within those bounds that do not move with `alpha`.
        """
        (alpha_mean, alpha_spread), (x_mean, x_spread) = self._alpha, self._x
        flat = self._layout.alpha.pack(lists_to_arrays(alpha, "alpha"), x_mean.dtype)
        x = _forward(self._layers, (flat - alpha_mean) / alpha_spread) * x_spread + x_mean
        return self._layout.u.unpack(jnp.clip(x, *self._bounds))

    def __repr__(self) -> str:
        sizes = [self._layout.alpha.size] + [len(bias) for _, bias in self._layers]
        return f"WarmStart: layers {sizes}, loss {self.losses[0]:.3g} -> {self.losses[-1]:.3g}"


def _forward(layers: tuple[tuple[Array, Array], ...], z: Array) -> Array:
    *hidden, (last_weight, last_bias) = layers
    for weight, bias in hidden:
        z = jnp.tanh(weight @ z + bias)
    return last_weight @ z + last_bias


def _mean_and_spread(rows: Array) -> tuple[Array, Array]:
    """A column that does not vary gets a spread of 1."""
    spread = rows.std(0)
    return rows.mean(0), jnp.where(spread > 1e-12 * abs(rows).max(0), spread, 1.0)


@lenient
def fit_warm_start(
    problem: Problem,
    u0: PyTree,
    alphas: PyTree,
    *,
    hidden: tuple[int, ...] = (32, 32),
    steps: int = 3000,
    slope_weight: float = 0.1,
    seed: int = 0,
) -> WarmStart:
    """Fit a network to a sweep's solutions and to their exact derivatives in alpha.

    With u and alpha standardised, Adam minimises the mean over the samples of::

        (network - u)^2 + slope_weight * huber(d network / d alpha - d u / d alpha)

    The network has tanh layers, so it smooths over kinks and over jumps between minimisers.

    Args:
        problem: The problem.
        u0: A guess for the sweep.
        alphas: Where to sample, as for `sweep`. Points that fail are left out.
        hidden: The widths of the hidden layers.
        steps: Full-batch steps of Adam.
        slope_weight: The weight of the derivatives' error beside that of the values.
        seed: For the first weights.

    Returns:
        A `WarmStart`. Use it as ``pn.solve(problem, network(alpha), alpha)``.

    Raises:
        ValueError: If fewer than two of `alphas` could be solved.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> network = pn.fit_warm_start(problem, 0.0, [0.25, 0.5, 2.0], hidden=(4,), steps=500)
        >>> round(float(network(0.5)), 1)
        0.5
    """
    require_positive(steps=steps, slope_weight=slope_weight or None)
    model, _, rows = prepare(problem, u0, alphas, batched=True)
    layout, rows = model.layout, jnp.asarray(rows)

    def solutions(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        found = sweep(problem, u0, layout.alpha.unpack(rows + shift))
        x = layout.u.pack(found.u, model.dtype, (len(rows),))
        return x, (x, found.success)

    slopes, (x, solved) = jax.jacfwd(solutions, has_aux=True)(jnp.zeros_like(rows[0]))
    solved = np.asarray(solved)
    if solved.sum() < 2:
        raise ValueError("Fewer than two of `alphas` could be solved. Check them with `sweep`.")
    rows, x, slopes = take(jax.device_get((rows, x, slopes)), solved)
    sizes, random = (layout.alpha.size, *hidden, layout.u.size), np.random.default_rng(seed)
    layers = tuple(
        ((random.normal(size=(b, a)) / a**0.5).astype(x.dtype), np.zeros(b, x.dtype))
        for a, b in itertools.pairwise(sizes)
    )
    bounds = model.lower[: layout.u.size], model.upper[: layout.u.size]
    losses, layers, of_alpha, of_x = _train(layers, rows, x, slopes, slope_weight, steps=steps)
    return WarmStart(losses, layers, of_alpha, of_x, bounds, layout)
