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
from ..linalg.matrices import inner, largest, times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import active_set, certificate, smoothing
from .active_set import Iterate
from .interior import Equations
from .scales import RunScales

# A step shrinks if it is below the first share of the one before, and fast if below the second.
_SHRINKS, _SHRINKS_FAST = 0.97, 0.3
_MAX_FAILURES = 3  # steps that do not shrink, before the guess is given up
_SLOW_BUT_REGULAR = 6  # so many steps that shrink slowly show that the Hessian is singular
_MOST_SLOW_STEPS = 30  # after this many, a small residual is enough
_STEP_DAMPING, _MULTIPLIER_DAMPING = 1e-2, 1e-4  # over the residual
_PROBE_SHIFT = 1e-5  # of the factor for `probe`, which keeps its steps along flat directions short


class Polish(eqx.Module):
    point: Iterate
    last_step: Array
    last_length: Array  # of that step
    last_share: Array
    last_curvature: Array  # along it, at its start
    most_shift: Array
    failures: Array  # steps that did not shrink
    slow_steps: Array
    most_bend: Array
    needs_probe: Array  # the point is a solution, but not a strict one: `probe` comes next

    @classmethod
    def at(cls, point: Iterate) -> "Polish":
        zero = jnp.zeros(point.x.shape[1:], jnp.int32)
        inf = jnp.full(zero.shape, jnp.inf, point.x.dtype)
        return cls(point, jnp.zeros_like(point.x), inf, inf, inf, inf, zero, zero, -inf, zero > 0)


def _bend(nlp: Instance, state: Polish, lin: Linearisation, scale: Scale) -> Array:
    """By what share the curvature along the last step has changed over it."""
    d, tolerances = state.last_step, Tolerances.of(nlp.dtype)
    exact = smoothing.weights(nlp, state.point).primal_diagonal
    change = jnp.abs(inner(d, times(lin.hessian, d) + exact * d) - state.last_curvature)
    noise = tolerances.noise * (inner(abs(d), times(abs(lin.hessian), abs(d))) + scale.typical_f * inner(d / scale.x, d / scale.x))
    return jnp.where(change <= noise, 0.0, change / jnp.abs(state.last_curvature))


def has_converged(nlp: Instance, state: Polish, lin: Linearisation, scale: Scale, residual: Array, tol: ArrayLike) -> Array:
    return state.needs_probe | (residual <= tol) & (_bend(nlp, state, lin, scale) <= state.most_bend)


def equations(
    nlp: Instance, state: Polish, lin: Linearisation, scale: Scale, converged: Array
) -> Equations:
    """Those of the next step or, once no step is needed, those of the second-order test."""
    point = state.point
    value, exact = smoothing.smoothed(nlp, point, lin.value), smoothing.weights(nlp, point)
    gradient = jnp.where(point.side == 0, value.gradient, 0.0) * scale.x / scale.f
    rows = jnp.abs(jnp.where(point.active, value.c, 0.0)) / scale.c
    if nlp.is_smoothed:  # a smoothed row's error goes with a small change of its multiplier
        rows /= jnp.maximum(
            jnp.where(point.active, exact.dual_diagonal, 0) * scale.f / scale.c**2, 1
        )
    error = jnp.maximum(largest(gradient), largest(rows))
    damping = _MULTIPLIER_DAMPING * error * scale.c / scale.f * scale.c
    shift = _STEP_DAMPING * error + Tolerances.of(error.dtype).least_shift
    shift = jnp.minimum(shift, state.most_shift)
    weights = replace(exact, dual_diagonal=exact.dual_diagonal + damping)
    test = Equations(
        exact, kkt.random_right_side(scale), 0 * value.c, _PROBE_SHIFT * state.needs_probe
    )
    return select(converged, test, Equations(weights, -value.gradient, -value.c, shift))


def is_strict(nlp: Instance, state: Polish, unit: ResidualScale, curvature: Array) -> Array:
    """Whether the second-order sufficient conditions hold, given the least curvature."""
    is_curved = curvature > Tolerances.of(curvature.dtype).strict_curvature
    is_regular = (state.slow_steps < _SLOW_BUT_REGULAR) & ~state.needs_probe
    # Before the steps are short, the curvature may be that beside an inflection.
    is_regular &= state.last_length <= Tolerances.of(curvature.dtype).short_step
    return is_curved & is_regular & active_set.strictly_complementary(nlp, state.point, unit)


def step(
    nlp: Instance,
    state: Polish,
    lin: Linearisation,
    scales: RunScales,
    unit: ResidualScale,
    solution: tuple[Array, Array],
    shift: Array,
    metric: Array,
    longest: Array,
    is_last_try: Array,
    residual: Array,
) -> tuple[Polish, Array]:
    """Take the step and update the working set. Also returns whether the guess has failed."""
    scale, poles = scales.scale, scales.poles
    tolerances, point, (dx, dy) = Tolerances.of(scale.x.dtype), state.point, solution
    # With no slope in f the multipliers are exactly zero, which rounding would hide.
    is_level = largest(lin.objective_gradient(point.y) * scale.x) <= tolerances.flat * scale.f
    is_level &= nlp.smoothing == 0
    dy = jnp.where(is_level & (largest(dx / scale.x) < tolerances.short_step), -point.y, dy)
    length = certificate.error_in_x(dx, unit, poles.distances(nlp, point.x))
    def has_wrong_signs(point: Iterate) -> Array:
        weak = tolerances.weak_multiplier
        rows = ~nlp.is_equality & (point.y < -weak * unit.y)
        bounds = ~nlp.fixed & (point.side * point.z < -weak * unit.gradient - unit.gradient_rounding)
        return jnp.any(rows, axis=0) | jnp.any(bounds, axis=0)

    plain = active_set.after_step(point, lin, dx, dy)
    # Where multipliers are not unique, the rounding of the rows could move them to wrong signs.
    is_solved = (residual <= tolerances.residual) & (length <= tolerances.last_step)
    plain = select(is_solved & has_wrong_signs(plain), replace(point, x=plain.x), plain)
    moved = active_set.update_working_set(nlp, plain, unit)
    # A variable that is held just off a singular bound stays there.
    stays = (moved.side * point.side > 0) | (moved.side == 0) & (point.side != 0)
    moved = replace(moved, x=jnp.where(stays, point.x, moved.x))
    moved = smoothing.off_bounds(nlp, poles.after_step(nlp, point, moved, dx, scale.x))

    share = certificate.error_in_x(dx, replace(unit, x=jnp.inf), poles.distances(nlp, point.x))
    before = jnp.maximum(certificate.error_in_x(state.last_step, unit, jnp.inf), state.last_share)
    shrinks = length < _SHRINKS * before
    slow_steps = state.slow_steps + (shrinks & (length > _SHRINKS_FAST * before))

    exact = smoothing.weights(nlp, point).primal_diagonal
    def along(d: Array) -> Array:
        return inner(d, times(lin.hessian, d) + exact * d)

    curvature = along(dx)
    is_curved = curvature > tolerances.last_digits * inner(abs(dx), times(abs(lin.hessian), abs(dx)))
    own_shift = curvature / inner(metric * dx, dx)
    is_damped = is_curved & (own_shift < shift)
    most_shift = jnp.minimum(state.most_shift, jnp.where(is_curved, own_shift / 100, jnp.inf))
    gradient = smoothing.smoothed(nlp, point, lin.value).gradient
    noise = unit.gradient_rounding + 4 * unit.cancellation
    at_noise = -inner(gradient, dx) <= 4 * inner(noise, jnp.abs(dx))
    is_short = length <= tolerances.short_step
    most_bend = jnp.where(length <= tolerances.last_step, tolerances.short_step, -jnp.inf)
    most_bend = jnp.where(~shrinks & (at_noise & (state.failures > 0) | is_short), 0.1, most_bend)
    is_final = (length == 0) | is_short & (~shrinks & is_last_try | (slow_steps > _MOST_SLOW_STEPS))
    most_bend = jnp.where(is_final, jnp.inf, most_bend)
    is_settled = most_bend > 0
    is_dropped = has_wrong_signs(plain)
    is_settled &= ~is_damped & ~is_dropped
    is_settled &= ~certificate.falls_further(nlp, point, lin.value, dx, unit, is_settled)
    failures = state.failures + (~shrinks & ~is_damped)
    stepped = Polish(moved, dx, length, jnp.where(is_damped, jnp.inf, share), curvature, most_shift, failures, slow_steps, jnp.where(is_settled, most_bend, -jnp.inf), state.needs_probe)
    return stepped, (stepped.failures > _MAX_FAILURES) | ~jnp.all(jnp.abs(dx) <= longest, axis=0)
