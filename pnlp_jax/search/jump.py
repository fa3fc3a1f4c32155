"""A jump: leave a point in a direction of descent, and descend to a minimiser of f or of -f."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..continuation.batches import batched, stack
from ..continuation.fritz_john import System
from ..continuation.ties import as_given
from ..core.tolerances import Tolerances
from ..local.active_set import Outcome
from ..local.minimise import Limits, minimise
from ..model.instance import Instance
from ..model.model import Model
from .directions import descent_direction
from .situations import JumpOrigin, Situation

_LANES = 8
_MAX_STEPS = 150  # many jumps fail, and all the lanes of a batch wait for the slowest
_CLIMB = np.geomspace(0.02, 8.0, 40)  # scaled distances at which the way up is sampled
_PUSHES = np.geomspace(1e-3, 0.1, 7)


class _Signed(Model):
    sense: Array

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        f, c = super().values(x, alpha)
        return self.sense * f, c


def jump(system: System, origins: list[JumpOrigin]) -> Any:
    """The `Outcome` of each origin, in NumPy. Its f is that of the signed objective."""
    return _jump(system, stack(origins), _LANES)


@batched
def _jump(system: System, origin: JumpOrigin) -> Outcome:
    (start, reach), alpha = departure(system, origin), system.split(origin.w).alpha
    limits = Limits(Tolerances.of(start.dtype).residual, _MAX_STEPS, 0, reach)
    return minimise(Instance.of(_signed(system, origin), alpha), start, limits)


def _signed(system: System, origin: JumpOrigin) -> Model:
    return _Signed(**vars(as_given(system.model)), sense=origin.sense)


def departure(system: System, origin: JumpOrigin) -> tuple[Array, Array]:
    """Where the descent starts, and its first radius."""
    x, direction = system.split(origin.w).x, descent_direction(system, origin)
    distance = _distance(system, _signed(system, origin), origin, direction)
    restart = origin.situation == Situation.RESTART
    # A small first barrier parameter keeps the point from being carried back over its origin.
    reach = jnp.where(restart, 1.0, jnp.minimum(distance, 0.1))
    return jnp.where(restart, x, x + distance * direction), reach


def _distance(system: System, model: Model, origin: JumpOrigin, direction: Array) -> Array:
    """How far to go before descending: over the ridge of f for a climb and of its row for a
    tunnel, else while it goes down."""
    x, y, _, lam0, alpha = system.unscaled(origin.w)
    tunnel = origin.situation == Situation.TUNNEL
    climbs = tunnel | (origin.situation == Situation.CLIMB)
    pushes = np.pad(_PUSHES, (0, len(_CLIMB) - len(_PUSHES)), mode="edge")
    distances = jnp.where(climbs, _CLIMB, pushes)
    f, c = jax.vmap(lambda s: model.values(x + s * direction, alpha))(distances)
    kept = jnp.where(
        model.layout.is_equality | (origin.sense * y / lam0 > 0), origin.sense * y / lam0, 0
    )
    heights = jnp.where(tunnel, c @ jax.nn.one_hot(origin.label, y.size), f + c @ kept)
    falls = jnp.diff(jnp.where(jnp.isfinite(heights), heights, jnp.inf)) < 0
    ridge = jnp.where(falls.any(), jnp.argmax(falls) + 1, jnp.argmin(jnp.abs(distances - 2)))
    return distances[jnp.where(climbs, ridge, jnp.argmin(falls))]
