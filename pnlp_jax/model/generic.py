"""Numbers with nothing special about them, at which to try a model on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Concrete:
    """Gives each traced array a value: its own under `grad`, and else an invented one."""

    def __init__(self) -> None:
        self._random, self._invented = np.random.default_rng(0), dict[int, Any]()

    def __call__(self, array: Any, unknown: float | None = None) -> Any:
        """`unknown` fills an array that has no value."""
        if isinstance(array, jax.core.Tracer):
            value = array.to_concrete_value()
            array = self._invent(array, unknown) if value is None else value
        return np.asarray(array) if isinstance(jax.typeof(array).dtype, np.dtype) else array

    def _invent(self, array: Any, unknown: float | None) -> Any:
        if unknown is not None:
            return np.full(array.shape, unknown, array.dtype)
        if not isinstance(array.dtype, np.dtype):  # a random key
            return jnp.zeros(array.shape, array.dtype)
        if id(array) not in self._invented:
            # Integers become 0 or 1, which suit as an index and as a count.
            values = self._random.uniform(0.5, 1.5, array.shape)
            values = values > 1 if array.dtype == bool else values
            self._invented[id(array)] = np.asarray(values, array.dtype)
        return self._invented[id(array)]


def near(
    random: np.random.Generator,
    centre: np.ndarray,
    spread: float,
    lower: Any = -np.inf,
    upper: Any = np.inf,
) -> np.ndarray:
    """Strictly within the bounds, and within that share of each entry, or of 1 if it is zero."""
    inside = np.clip(np.nan_to_num(centre, posinf=np.inf, neginf=-np.inf), lower, upper)
    reach = spread * np.where(inside == 0, 1.0, abs(inside))
    low, high = np.maximum(inside - reach, lower), np.minimum(inside + reach, upper)
    moved = low + random.uniform(0.1, 0.9, centre.shape) * (high - low)
    return np.where(np.isfinite(moved), moved, inside).astype(centre.dtype)
