"""Leave a point at which the functions or their derivatives are not finite."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior
from .state import RUNNING, State

_MAX_SETBACKS = 12
_MAX_NUDGES, _FIRST_NUDGE = 4, 1e-3


def retreat(nlp: Instance, state: State, x: Array, lin: Linearisation) -> State:
    """A polish gets two tries. A guess whose values are not finite themselves gets none."""
    setbacks, has_begun = state.setbacks, state.barrier.has_begun
    back = _along_last_step(state, x)
    inner = jnp.where(has_begun, back, _nudged(nlp, x, setbacks))
    has_values = jnp.isfinite(lin.value.f) & jnp.isfinite(lin.value.c).all(axis=0)
    allowed = jnp.where(has_begun, _MAX_SETBACKS, _MAX_NUDGES * (has_values | (setbacks > 0)))
    gives_up = ~state.is_polishing & (setbacks >= allowed)
    abandons = state.is_polishing & ((setbacks > 1) | jnp.isnan(state.last_finite_x).any(axis=0))
    state = replace(
        state.with_barrier_at(jnp.where(state.is_polishing, state.barrier.point.x, inner)),
        polish=replace(state.polish, point=replace(state.polish.point, x=back)),
        outcome=replace(state.outcome, steps=state.outcome.steps + 1),
        setbacks=jnp.where(abandons, 0, setbacks + 1),
    )
    state = state.with_status(jnp.where(gives_up, Status.NONFINITE, RUNNING))
    return state.leaving_polish(nlp, abandons)


def _along_last_step(state: State, x: Array) -> Array:
    """At first by a few roundings, which is enough for the tip of a norm or the bound of a root,
    and then by halves."""
    tolerances, back = Tolerances.of(x.dtype), state.last_finite_x - x
    share = jnp.where(state.setbacks == 1, tolerances.last_step, 0.5)
    share = jnp.where(state.setbacks == 0, tolerances.eps, share)
    back *= jnp.clip(4 * tolerances.eps * jnp.abs(x / back), share, 1.0).astype(x.dtype)
    return x + jnp.where(jnp.isfinite(back), back, 0.0)


def _nudged(nlp: Instance, x: Array, count: Array) -> Array:
    """At the start there is no way back, so a fixed direction is tried both ways."""
    direction = nlp.along(np.random.default_rng(0).uniform(0.5, 1.0, len(x)).astype(x.dtype))
    size = _FIRST_NUDGE * jnp.maximum(jnp.abs(x), 1.0) * (-2.0) ** count.astype(x.dtype)
    return interior.push_inside(nlp, x + direction * size, jnp.abs(direction * size))
