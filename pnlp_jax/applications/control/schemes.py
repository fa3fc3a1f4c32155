"""Rules that integrate a rate over one interval."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

Rate = Callable[[Array], Array]
_NEWTON_STEPS = 20


def runge_kutta(rate: Rate, state: Array, duration: Any, substeps: int) -> Array:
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


def radau_points(stages: int) -> np.ndarray:
    """The roots of P_s - P_(s-1), in (-1, 1]."""
    return legendre.legroots([0] * (stages - 1) + [-1, 1]).real


class Radau(NamedTuple):
    """Radau IIA collocation on the unit interval. With s stages it has order 2s - 1, and its last
    stage is the end of the interval."""

    derivative: np.ndarray  # from the stages less the start, to the polynomial's slopes at them
    weights: np.ndarray

    @staticmethod
    @functools.cache
    def of(stages: int, dtype: Any) -> "Radau":
        points = radau_points(stages)  # Legendre's basis is well conditioned on them
        basis = np.linalg.inv(legendre.legvander(points, stages - 1))
        butcher = legendre.legval(points, legendre.legint(basis, lbnd=-1)).T / 2
        return Radau(np.linalg.inv(butcher).astype(dtype), butcher[-1].astype(dtype))

    def defects(self, rate: Rate, start: Array, stages: Array, duration: Any) -> Array:
        return self.derivative @ (stages - start) - duration * jax.vmap(rate)(stages)

    def integral(self, integrand: Rate, stages: Array, duration: Any) -> Array:
        return duration * self.weights @ jax.vmap(integrand)(stages)

    def stages(self, rate: Rate, start: Array, duration: Any) -> Array:
        """Those without defects, by Newton's method; NaN if it does not converge."""
        shape, tolerance = (len(self.weights), len(start)), jnp.finfo(start.dtype).eps ** 0.75

        def defects(flat: Array) -> tuple[Array, Array]:
            value = self.defects(rate, start, flat.reshape(shape), duration).ravel()
            return value, value

        def newton(carry: tuple) -> tuple:
            flat, _, count = carry
            change = jnp.linalg.solve(*jax.jacfwd(defects, has_aux=True)(flat))
            return (
                flat - change,
                jnp.abs(change).max() <= tolerance * jnp.abs(flat).max(),
                count + 1,
            )

        def goes_on(carry: tuple) -> Array:
            _, converged, count = carry
            return ~converged & (count < _NEWTON_STEPS)

        first = jnp.tile(start, len(self.weights)), False, 0
        flat, converged, _ = jax.lax.while_loop(goes_on, newton, first)
        return jnp.where(converged, flat, jnp.nan).reshape(shape)
