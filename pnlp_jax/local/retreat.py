"""Leave a point at which the functions or their derivatives are not finite."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..model.instance import Instance
from . import interior
from .state import RUNNING, State

_MAX_RETREATS = 12  # in a row
_MAX_PERTURBATIONS, _FIRST_PERTURBATION = 4, 1e-3  # of a guess, as a share of its size
_FIRST_RETREAT = 4  # roundings of x


def retreat(nlp: Instance, state: State, x: Array, f: Array) -> State:
    """Go back along the last step, or perturb the guess if no step has been taken.

    The polish gives way to the barrier after two tries.
    """
    retreats, has_begun = state.retreats, state.barrier.has_begun
    back = _along_last_step(state, x)
    inner = jnp.where(has_begun, back, _perturbed(nlp, x, retreats))
    allowed = jnp.where(has_begun, _MAX_RETREATS, _MAX_PERTURBATIONS)
    gives_up = ~state.is_polishing & (retreats >= allowed)
    abandons = state.is_polishing & ((retreats > 1) | jnp.isnan(state.last_finite_x).any(axis=0))
    point, has_no_floor = replace(state.polish.point, x=back), state.polish.has_no_floor
    state = replace(
        state.with_barrier_at(jnp.where(state.is_polishing, state.barrier.point.x, inner)),
        polish=replace(state.polish, point=point, has_no_floor=has_no_floor | (f == -jnp.inf)),
        outcome=replace(state.outcome, steps=state.outcome.steps + 1),
        retreats=jnp.where(abandons, 0, retreats + 1),
    )
    state = state.with_status(jnp.where(gives_up, Status.NONFINITE, RUNNING))
    return state.leaving_polish(nlp, abandons)


def _along_last_step(state: State, x: Array) -> Array:
    """At first by a few roundings, which is enough for the tip of a norm or the bound of a root,
    and then by halves."""
    tolerances, back = Tolerances.of(x.dtype), state.last_finite_x - x
    share = jnp.where(state.retreats == 1, tolerances.last_step, 0.5)
    share = jnp.where(state.retreats == 0, tolerances.eps, share)
    back *= jnp.clip(_FIRST_RETREAT * tolerances.eps * jnp.abs(x / back), share, 1.0).astype(
        x.dtype
    )
    return x + jnp.where(jnp.isfinite(back), back, 0.0)


def _perturbed(nlp: Instance, x: Array, count: Array) -> Array:
    """At the start there is no way back, so a fixed direction is tried both ways."""
    direction = nlp.broadcast(np.random.default_rng(0).uniform(0.5, 1.0, len(x)).astype(x.dtype))
    size = _FIRST_PERTURBATION * jnp.maximum(jnp.abs(x), 1.0) * (-2.0) ** count.astype(x.dtype)
    return interior.push_inside(nlp, x + direction * size, jnp.abs(direction * size))
