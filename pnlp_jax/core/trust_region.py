"""The rule for the radius of a trust region, in a kernel or on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_POOR, _GOOD = 0.1, 0.5  # shares of the predicted gain
_GROWTH, _SHRINKING = 3.0, 4.0
NO_VERDICT = (_POOR + _GOOD) / 2  # a share that leaves the radius as it is


def next_radius(radius: Any, length: Any, share: Any, most: float = np.inf) -> Any:
    """After a step of this length, which brought this `share` of the gain that was predicted."""
    xp: Any = jnp if any(isinstance(v, jax.Array) for v in (radius, length, share)) else np
    grown = xp.where((share > _GOOD) & (2 * length > radius), _GROWTH * radius, radius)
    shrunk = xp.minimum(radius, 2 * length) / _SHRINKING
    return xp.where(share < _POOR, shrunk, xp.minimum(grown, most))
