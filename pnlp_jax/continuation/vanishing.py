"""Variables that approach a pole at zero, as trace species do, or u in a negative power of u.

They fall exponentially, and far below their length they still decide the equations. So they are
measured only against themselves, and a lookup interpolates their logarithms.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from . import tolerances
from .fritz_john import System

_UNSEEN = 1e-7  # of its length. Not far below this, a variable would count as zero
_LEAST_RANGE = 0.02  # of a parameter. A variable that is unseen over less simply ends at zero
_STEEP = 1e3  # times the change that its length explains
_SHARES = (1.0, 1e-4, 1e-8)  # of a variable. From one to the next, an ordinary slope settles
_PROBES = 16


class WithRelativeLengths(System):
    """As older files have it: the `lengths` of vanishing variables are `NO_LENGTH`."""


def is_relative(system: System) -> np.ndarray:
    return system.least_sizes <= tolerances.NO_LENGTH


def find_vanishing(system: System, x: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Which variables are negligible at some of these points, yet matter if they shrink further.

    With several parameters only the rows count: a mesh over the many decades of a species, which
    changes nothing but its own slope, would be vast.
    """
    system, x, alpha = jax.device_get((system, x, alpha))
    shares, found = np.abs(x) / system.lengths, np.zeros(system.sizes.n, bool)
    unseen = (shares > 0) & (shares < _UNSEEN) & (x != system.model.lower) & ~is_relative(system)
    variables = np.flatnonzero(unseen.any(axis=0))
    if len(x) > 1:
        ranges = [np.max(np.ptp(alpha[unseen[:, k]], 0) / system.alpha_scale) for k in variables]
        variables = variables[np.greater(ranges, _LEAST_RANGE)]
    for start in range(0, len(variables), _PROBES):
        k = np.resize(variables[start : start + _PROBES], _PROBES)
        least = np.argmin(np.where(unseen[:, k], shares[:, k], np.inf), axis=0)
        in_rows, has_pole = jax.device_get(_shrunk(system, x[least], alpha[least], k))
        found[k] = in_rows > np.maximum(_STEEP * shares[least, k], tolerances.RANK)
        found[k] |= has_pole & (system.sizes.d == 1)
    return found


@kernel
def _shrunk(system: System, x: Any, alpha: Any, variable: Any) -> tuple[Array, Array]:
    """The largest scaled change of a row, and whether the slope of f has a pole."""

    def probe(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x, alpha, k = given

        def at(factor: Array) -> tuple[Array, Array]:
            y = jnp.zeros(system.sizes.m)
            gradient, _, c = system.model.lagrangian_gradient(x.at[k].mul(factor), y, alpha)
            return gradient[k], c / system.c_scale

        slopes, c = jax.lax.map(at, jnp.array(_SHARES))
        first, second = jnp.abs(jnp.diff(slopes))
        has_pole = (first > tolerances.RANK * jnp.abs(slopes[0])) & (second > first / 2)
        return jnp.nanmax(jnp.abs(c[1] - c[0]), initial=0.0), has_pole

    return jax.lax.map(probe, (x, alpha, variable))
