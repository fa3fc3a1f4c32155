"""The test that decides success. Every solver of minimisers ends with it."""

import jax.numpy as jnp
from jaxtyping import Array

from ..core.scaling import ResidualScale
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Evaluation
from .active_set import Iterate


def kkt_residual(nlp: Instance, point: Iterate, value: Evaluation, unit: ResidualScale) -> Array:
    """The largest relative error in the optimality conditions. A solution's is at most `tol`.

    It reads only the point, its multipliers, and the functions there. Large multipliers cannot
    loosen it: they count for little in the units, and their rounding counts as an error.
    """
    x, y, c = point.x, point.y, value.c
    is_equality = nlp.is_equality
    # A bound answers for the gradient only if it is reached, and pushes the right way.
    gap = jnp.where(point.side < 0, x - nlp.lower, nlp.upper - x)
    is_held = (point.side * value.gradient < -unit.rounding) | nlp.fixed
    imbalance = (jnp.abs(value.gradient) + unit.rounding) / unit.gradient
    stationarity = jnp.where(is_held, gap / unit.x, imbalance)
    # A row must hold, and with equality if it has a multiplier.
    feasibility = jnp.where(is_equality | (y != 0), jnp.abs(c), jnp.maximum(c, 0.0)) / unit.c
    wrong_sign = jnp.where(~is_equality & (y < 0), jnp.inf, 0.0)
    error = jnp.maximum(largest(stationarity), largest(feasibility + wrong_sign))
    # A sum, because a maximum may drop a NaN when it is vectorised.
    total = value.f + jnp.sum(value.gradient, axis=0) + jnp.sum(c, axis=0)
    return jnp.where(jnp.isfinite(total), error, jnp.inf)
