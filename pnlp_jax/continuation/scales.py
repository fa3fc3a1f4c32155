"""The scales of the Fritz John system, read off one point and the width of the box."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import replace
from ..core.scaling import natural_lengths
from ..linalg.matrices import largest
from ..model.linearisation import Evaluation, linearise
from ..model.model import Model
from . import tolerances
from .fritz_john import System
from .resting import lengths_at_rest

_DECADES = 32
_UNEXPLAINED = 1e3


@kernel
def _scales(model: Model, x: Array, alpha: Array, width: Array, least: Array) -> tuple:
    y = jnp.zeros(model.layout.constraints)
    lin = linearise(model, x, y, alpha, in_alpha=True)
    lin = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), lin)
    slope, c_drift = width @ jnp.abs(lin.gradient_by_alpha), width @ jnp.abs(lin.c_by_alpha)
    # What the parameters can do to f and c counts towards their size, which matters at x = 0.
    curvature = jnp.abs(jnp.diag(lin.hessian))
    rates = jnp.abs(lin.value.gradient) + slope, curvature
    travel = jnp.where(curvature > 0, slope / curvature, 0.0)
    gain = slope * _within_quadratic_model(model, x, alpha, travel, *rates)
    at_zero = jnp.all((x == 0) | (jnp.abs(x) * curvature < tolerances.ZERO * slope))
    f = jnp.abs(lin.value.f) + jnp.where(at_zero, largest(gain), 0.0)
    swollen = Evaluation(lin.value.gradient, f, jnp.abs(lin.value.c) + c_drift)
    room = model.upper - model.lower
    if model.moving is not None:  # they may be close together only here
        lower, upper = model.bound_slopes(alpha)
        room += jnp.abs(upper - lower) @ width
    # Steps are shares of these lengths, so an overlong one would leap whole features.
    lengths = natural_lengths(room, x, y, replace(lin, value=swollen), stretch=3.0)
    # A slope that is zero but for rounding suggests a vast length. The rows' curvature knows
    # better; their weights differ so that a row and its negative do not cancel.
    reach = swollen.c + jnp.abs(lin.jacobian) @ jnp.maximum(lengths, jnp.abs(x))
    weights = jnp.where(reach > 0, jnp.linspace(1, 2, reach.size) / reach, 0.0)
    bends = jnp.diag(linearise(model, x, weights, alpha, lam0=jnp.zeros(())).hessian)
    limit = jnp.abs(bends) ** -0.5
    lengths = jnp.where((lengths > 1) & (lengths > 100 * limit), limit, lengths)
    in_rows = jnp.any(lin.jacobian != 0, axis=0) | (bends != 0)
    resting = lengths_at_rest(
        model, x, alpha, width, lengths, rates[0], jnp.diag(lin.hessian), in_rows
    )
    lengths = _within_quadratic_model(model, x, alpha, lengths, *rates)
    lengths = jnp.where(jnp.isnan(resting), lengths, resting)
    lengths = jnp.maximum(lengths, jnp.minimum(least, 1.0))
    size = jnp.maximum(lengths, jnp.abs(x))
    f_scale = largest((jnp.abs(lin.value.gradient) + jnp.abs(lin.hessian) @ size + slope) * size)
    c_scale = jnp.abs(lin.jacobian) @ size + c_drift
    c_scale = jnp.where(c_scale > 1e-6 * jnp.abs(lin.value.c), c_scale, jnp.abs(lin.value.c))
    return lengths, jnp.where(f_scale > 0, f_scale, 1.0), jnp.where(c_scale > 0, c_scale, 1.0)


def _within_quadratic_model(
    model: Model, x: Array, alpha: Array, lengths: Array, slope: Array, curvature: Array
) -> Array:
    """At a cusp the derivatives vanish and suggest vast lengths. Shorten each by powers of ten,
    until f changes over it by not much more than they explain."""
    trials = lengths * 10.0 ** -np.arange(_DECADES)[:, None]

    def change(steps: Array) -> Array:
        moved = jnp.clip(x + jnp.diag(steps), *model.bounds(alpha))
        return jax.vmap(lambda x: model.values(x, alpha)[0])(moved)

    f = jax.lax.map(change, jnp.vstack([0 * lengths, trials, -trials]))
    explained = jnp.abs(f[0]) + trials * (slope + trials * curvature)
    too_long = jnp.abs(f[1:] - f[0]).reshape(2, *trials.shape) > _UNEXPLAINED * explained
    return lengths * 10.0 ** -jnp.argmin(too_long.any(axis=0), axis=0)


def scaled_system(model: Model, x: Any, alpha: Any, width: Any, least: Any = 0.0) -> System:
    """The system, scaled for the neighbourhood of x and a box of the given width."""
    lengths, f_scale, c_scale = jax.device_get(_scales(model, x, alpha, width, least + 0 * x))
    return System(model, lengths, f_scale, c_scale, width, np.zeros_like(c_scale))
