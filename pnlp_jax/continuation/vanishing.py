"""Variables that approach a pole at zero, as trace species do, or u in a negative power of u.

They fall exponentially, and far below their length they still decide the equations. So they are
measured against themselves, down to a floor, and a lookup interpolates their logarithms. The floor
is where the pole levels off, as that of log(u + 1e-20) does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..core.scaling import room_beside
from ..model.instance import Instance
from . import tolerances
from .fritz_john import System

_UNSEEN = 1e-7  # of its length. Not far below this, a variable would count as zero
_SMALL = 1e-4  # the same. From here on the curvature of a pole could pass for a loss of rank
_LEAST_RANGE = 0.02  # of a parameter. A variable that is unseen over less simply ends at zero
_STEEP = 1e3  # times the change that its length explains
_SHRINKING = 1e-4  # of a variable, to see what that does to the rows
# Shares of a length. From one to the next, an ordinary slope settles.
_LADDER = 10.0 ** -np.arange(5, 141, 2)
_PROBES = 48


class WithRelativeLengths(System):
    """As older files have it: the `lengths` of vanishing variables are `NO_LENGTH`."""


def is_unseen(system: System, x: np.ndarray, share: float = _UNSEEN) -> np.ndarray:
    return (x != 0) & (np.abs(x) < share * system.lengths) & (x > system.model.lower)


def find_floors(system: System, x: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """For each variable that is negligible at some of these points, yet matters if it shrinks
    further, the size down to which it does. Infinite for the others."""
    system, x, alpha = jax.device_get((system, x, alpha))
    unseen, model = is_unseen(system, x), system.model
    # Such a variable may already have been taken for one that has reached its bound.
    may_hide = is_unseen(system, x, _SMALL) | (x <= 0) & (model.lower == 0) & (model.upper > 0)
    hidden = (unseen | may_hide & (len(x) > 1) & _is_nonlinear(system)) & ~system.is_relative
    variables, floors = np.flatnonzero(hidden.any(axis=0)), np.full(system.sizes.n, np.inf)
    if len(x) > 1:
        ranges = [np.max(np.ptp(alpha[hidden[:, k]], 0) / system.alpha_scale) for k in variables]
        variables = variables[np.greater(ranges, _LEAST_RANGE)]
    if not len(variables):
        return floors
    nodes = np.argmin(np.where(unseen, np.abs(x), np.where(hidden, system.lengths, np.inf)), axis=0)

    def probe(variables: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at, sizes = nodes[variables], system.lengths[variables, None] * shares
        return _at_sizes(system, x[at], alpha[at], variables, sizes)

    # Poles of f. An ordinary slope may turn on one rung, but has settled by the next.
    poles = variables[_rungs_of_pole(probe(variables, _LADDER[:4])[0]) > 1]
    floors[poles] = system.lengths[poles] * _LADDER[_rungs_of_pole(probe(poles, _LADDER)[0]) + 1]

    # Poles of rows.
    traces = variables[unseen[:, variables].any(axis=0)]
    least = np.abs(x[nodes[traces], traces]) / system.lengths[traces]
    _, c = probe(traces, np.outer(least, [1, _SHRINKING]))
    in_rows = np.nanmax(np.abs(c[:, 1] - c[:, 0]), axis=1, initial=0.0)
    floors[traces[in_rows > np.maximum(_STEEP * least, tolerances.RANK)]] = tolerances.NO_LENGTH
    return floors


def _rungs_of_pole(slopes: np.ndarray) -> np.ndarray:
    """For each row of slopes down the ladder, how long they keep falling without settling."""
    with np.errstate(invalid="ignore"):
        falls, rounding = -np.diff(slopes), tolerances.WATCH_NOISE * np.abs(slopes[:, 2:])
        goes_on = falls[:, 1:] > np.maximum(falls[:, :-1] / 2, rounding)
    return np.cumprod(goes_on | (slopes[:, 2:] == -np.inf), axis=1).sum(axis=1)


def with_companions(
    system: System, x: np.ndarray, alpha: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """With floors for those that fall with the traces in their rows, as a solid does that is about
    to dissolve. They may pass through zero, so their floor is the size of those rows there."""
    system, x, alpha = jax.device_get((system, x, alpha))
    is_small, floors = is_unseen(system, x, _SMALL) & np.isinf(floors), floors.copy()
    nodes, is_trace = np.argmin(np.where(is_small, np.abs(x), np.inf), axis=0), np.isfinite(floors)
    for node in np.unique(nodes[is_small.any(axis=0)]):
        room = np.asarray(_room(system, x[node], alpha[node], is_trace))
        is_companion = is_small[node] & (nodes == node) & (room < _SMALL * system.lengths)
        floors[is_companion] = room[is_companion]
    return floors


@kernel
def _room(system: System, x: Any, alpha: Any, is_trace: Any) -> Array:
    lin = Instance.of(system.model, alpha).linearise(x, jnp.zeros(system.sizes.m))
    return room_beside(is_trace, x, lin)


def _is_nonlinear(system: System) -> bool:
    """Whether f may be more than quadratic."""
    model = system.model
    return model.program.degrees((False,) * len(model.constants))[0].power > 2


def _at_sizes(
    system: System, x: np.ndarray, alpha: np.ndarray, variables: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope of f in the size of a variable, and the scaled rows, with each point's variable at
    each of its `sizes`."""
    point, rung = np.indices(sizes.shape).reshape(2, -1)
    signs = np.where((x < 0) & (system.model.lower < 0), -1.0, 1.0)[point, variables[point]]
    slopes, c = np.zeros(len(point)), np.zeros((len(point), system.sizes.m))
    for start in range(0, len(point), _PROBES):
        part = np.resize(np.arange(start, min(start + _PROBES, len(point))), _PROBES)
        moved, k = x[point[part]], variables[point[part]]
        moved[np.arange(_PROBES), k] = signs[part] * sizes[point[part], rung[part]]
        slopes[part], c[part] = jax.device_get(
            _slope_and_rows(system, moved, alpha[point[part]], k)
        )
    return (signs * slopes).reshape(sizes.shape), c.reshape(*sizes.shape, system.sizes.m)


@kernel
def _slope_and_rows(system: System, x: Any, alpha: Any, variable: Any) -> tuple[Array, Array]:
    def at(x: Array, alpha: Array, k: Array) -> tuple[Array, Array]:
        gradient, _, c = system.model.lagrangian_gradient(x, jnp.zeros(system.sizes.m), alpha)
        return gradient[k], c / system.c_scale

    return jax.vmap(at)(x, alpha, variable)
