"""Notice that an angle winds: the solutions then repeat without end, each time shifted in x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import joined
from ..linalg.matrices import largest
from . import tolerances
from .fritz_john import System

_TURNS = np.array([0.0, 1.0, -30.0, 30.0])  # the far ones tell a period from a few equal features
_ASIDE = 0.1  # how far from the solution the functions are compared, in the metric


def third_of_a_row(system: System, w: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """One of the `others` that lies halfway from another to w, if all three differ only in x."""
    n, ways = system.sizes.n, (others - w) / system.metric(w)
    gaps = np.abs(ways)
    alike = (gaps[:, n:].max(axis=1) <= tolerances.RANK) & (gaps.max(axis=1) > tolerances.ROUGH)
    ways = ways[alike]
    halves = (np.abs(ways - 2 * way).max(axis=1).min() <= tolerances.RANK for way in ways)
    return next((other for other, half in zip(others[alike], halves, strict=True) if half), None)


def winds(system: System, w: np.ndarray, others: np.ndarray) -> bool:
    """Whether w repeats two of the `others`. Asking for two spares most problems the kernel."""
    earlier = third_of_a_row(system, w, others)
    return earlier is not None and differ_by_a_period(system, w, earlier)


def differ_by_a_period(system: System, w: np.ndarray, other: np.ndarray) -> bool:
    """Whether the constraints and all slopes repeat with the shift in x between two points."""
    x, *_, alpha = system.split(w)
    shift = x - system.split(other).x
    shift[np.abs(shift) <= tolerances.RANK * system.size_of(x)] = 0.0
    lower, upper = system.model.bounds_of_rows(alpha[None])
    is_bounded = (np.isfinite(lower) | np.isfinite(upper)).ravel()
    return bool(shift.any() and not shift[is_bounded].any() and _repeats(system, w, shift))


@kernel
def _repeats(system: System, w: Any, shift: Any) -> Array:
    (n, m, _), (x, *_, alpha) = system.sizes, system.split(w)
    random, size = np.random.default_rng(0), system.size_of(x)
    aside = jnp.clip(x + _ASIDE * size * random.uniform(0.5, 1, n), *system.model.bounds(alpha))
    y = random.uniform(0.5, 1, m) / system.c_scale

    def functions(x: Array) -> Array:
        slope, _, c = system.model.lagrangian_gradient(x, y, alpha, 1 / system.f_scale)
        return joined([slope * size, c / system.c_scale])

    found = jax.lax.map(functions, jnp.vstack([x, aside + _TURNS[:, None] * shift]))
    errors = jnp.abs(found[2:] - found[1])
    return jnp.all(errors <= tolerances.BRACKET * largest(found[1] - found[0]))
