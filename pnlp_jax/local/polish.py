"""The local phase of `minimise`: Newton's method on a guessed active set, while it contracts.

It makes the active constraints hold exactly, and the others' multipliers exactly zero. Its steps
are damped in proportion to the residual, in x (Levenberg and Marquardt) and in the multipliers
(Wright, "Superlinear convergence of a stabilized SQP method to a degenerate solution", 1998). So
it converges fast even where minimisers or multipliers are not unique.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace, select
from ..core import kkt
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import active_set, smoothing
from .active_set import Iterate
from .interior import Equations

_MAX_STRIKES = 3  # steps that fail to shrink before the guess is given up
_SLOW_BUT_REGULAR = 6  # more linearly shrinking steps than this betray a singular Hessian
_PATIENCE = 30  # after this many, a small residual is enough
_STEP_DAMPING, _MULTIPLIER_DAMPING = 1e-2, 1e-4
SOFT = 1e-5  # the shift with which soft modes are surveyed, which keeps steps along them short


class Polish(eqx.Module):
    point: Iterate
    last_length: Array  # of the step that led here
    strikes: Array
    slow_steps: Array
    is_surveying: Array  # the point is a solution, but not a strict one

    @classmethod
    def at(cls, point: Iterate) -> "Polish":
        zero = jnp.zeros(point.x.shape[1:], jnp.int32)
        return cls(point, jnp.full(zero.shape, jnp.inf, point.x.dtype), zero, zero, zero > 0)


def has_converged(state: Polish, residual: Array, tol: ArrayLike, is_last_try: Array) -> Array:
    """A small residual is not enough while steps are long, as they are on the way to infinity."""
    tolerances = Tolerances.of(residual.dtype)
    is_noise = (residual <= tolerances.noise) | (state.strikes > 0)
    settled = state.last_length <= jnp.where(is_noise, tolerances.short_step, tolerances.last_step)
    may_stop = settled | (state.slow_steps > _PATIENCE) | is_last_try
    return state.is_surveying | (residual <= tol) & may_stop


def equations(
    nlp: Instance, state: Polish, lin: Linearisation, scale: Scale, converged: Array
) -> Equations:
    """Those of the next step or, once no step is needed, those of the second-order test."""
    point = state.point
    value, exact = smoothing.smoothed(nlp, point, lin.value), smoothing.weights(nlp, point)
    forces = jnp.where(point.side == 0, value.gradient, 0.0) * scale.x / scale.f
    rows = jnp.abs(jnp.where(point.active, value.c, 0.0)) / scale.c
    if nlp.is_smoothed:  # a soft row is mended by a small change of its multiplier
        rows /= jnp.maximum(jnp.where(point.active, exact.softness, 0) * scale.f / scale.c**2, 1)
    error = jnp.maximum(largest(forces), largest(rows))
    damping = _MULTIPLIER_DAMPING * error * scale.c / scale.f * scale.c
    shift = _STEP_DAMPING * error + Tolerances.of(error.dtype).least_shift
    weights = replace(exact, softness=exact.softness + damping)
    test = Equations(exact, kkt.test_force(scale), 0 * value.c, SOFT * state.is_surveying)
    return select(converged, test, Equations(weights, -value.gradient, -value.c, shift))


def is_strict(nlp: Instance, state: Polish, unit: ResidualScale, curvature: Array) -> Array:
    """Whether the second-order sufficient conditions hold, given the least curvature."""
    is_curved = curvature > Tolerances.of(curvature.dtype).strict_curvature
    is_regular = (state.slow_steps < _SLOW_BUT_REGULAR) & ~state.is_surveying
    # Short of rest, the curvature may be that beside an inflection.
    is_regular &= state.last_length <= Tolerances.of(curvature.dtype).short_step
    return is_curved & is_regular & active_set.strictly_complementary(nlp, state.point, unit)


def step(
    nlp: Instance,
    state: Polish,
    lin: Linearisation,
    scale: Scale,
    unit: ResidualScale,
    solution: tuple[Array, Array],
    reach: Array,
) -> tuple[Polish, Array]:
    """Take the step and mend the active set. Also returns whether the guess has failed."""
    tolerances, point, (dx, dy) = Tolerances.of(scale.x.dtype), state.point, solution
    # With no slope in f the multipliers are exactly zero, which rounding would hide.
    is_level = largest(lin.objective_gradient(point.y) * scale.x) <= tolerances.flat * scale.f
    is_level &= nlp.smoothing == 0
    dy = jnp.where(is_level & (largest(dx / scale.x) < tolerances.short_step), -point.y, dy)
    moved = active_set.release_and_pin(nlp, active_set.after_step(point, lin, dx, dy), unit)
    # A variable that is held just off a singular bound stays there.
    moved = replace(moved, x=jnp.where(moved.side * point.side > 0, point.x, moved.x))
    moved, length = smoothing.off_bounds(nlp, moved), largest(dx / unit.x)
    shrinks = length < 0.97 * state.last_length
    slow_steps = state.slow_steps + (shrinks & (length > 0.3 * state.last_length))
    onward = Polish(moved, length, state.strikes + ~shrinks, slow_steps, state.is_surveying)
    return onward, (onward.strikes > _MAX_STRIKES) | ~jnp.all(jnp.abs(dx) <= reach, axis=0)
