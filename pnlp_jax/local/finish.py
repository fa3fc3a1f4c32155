"""The last phase of `solve`: Newton's method on a guessed active set, while it contracts."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace, select
from ..core.factors import SpectralFactor
from ..core.scaling import Scale, Yardstick
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times, transpose_times
from ..model.linearisation import Linearisation
from ..model.model import Model
from . import active_set
from .active_set import Iterate, Outcome

_MAX_STRIKES = 3  # steps that fail to shrink before the guess is given up
_SLOW_BUT_REGULAR = 6  # more linearly shrinking steps than this betray a singular Hessian
_WANDER = 1e-4
_STAGED_REFINEMENTS = 30  # at most; a staged factor holds its rows only loosely
_PATIENCE = 30  # after this many, a small residual is enough


class Finish(eqx.Module):
    point: Iterate
    last_dx: Array
    strikes: Array
    slow_steps: Array
    off_bounds: Array  # evaluate just inside the bounds, as derivatives are infinite on them

    @classmethod
    def begin(cls, point: Iterate) -> "Finish":
        unknown = jnp.full_like(point.x, jnp.inf)
        return cls(point, unknown, jnp.int32(0), jnp.int32(0), jnp.array(False))


class Limits(eqx.Module):
    tol: ArrayLike
    noise: Array  # the residual at which steps that no longer shrink are accepted
    reach: Array  # a longer step fails the guess


class Verdict(eqx.Module):
    converged: Array
    strict: Array  # the second-order sufficient conditions hold
    failed: Array


def inset(model: Model, finish: Finish) -> Array:
    """How far inside its bound each pinned variable is evaluated, as sqrt(x) needs at 0."""
    point, eps = finish.point, Tolerances.of(finish.point.x.dtype).eps
    distance = eps * jnp.maximum(jnp.abs(point.x), eps)
    return jnp.where(finish.off_bounds & ~model.fixed, -point.side * distance, 0.0)


def step(
    model: Model,
    finish: Finish,
    outcome: Outcome,
    lin: Linearisation,
    factor: SpectralFactor,
    scale: Scale,
    yardstick: Yardstick,
    limits: Limits,
) -> tuple[Finish, Verdict]:
    """Judge the point of `outcome`, and step on."""
    tolerances = Tolerances.of(scale.x.dtype)
    point, finite = outcome.point, lin.is_finite()
    # Along a nearly flat mode, a force that is mere noise would send the point wandering.
    forces = jnp.abs(factor.forces(-lin.value.gradient, -lin.value.c))
    frozen = (forces < limits.noise / 100) & (forces > _WANDER * jnp.abs(factor.curvatures))
    rounds = _STAGED_REFINEMENTS if model.program.stages else 2
    dx, dy = factor.solve_exactly(lin, -lin.value.gradient, -lin.value.c, rounds, frozen)
    # With no slope in f the multipliers are exactly zero, which rounding would hide.
    level = largest(lin.objective_gradient(point.y) * scale.x) <= tolerances.flat * scale.f
    dy = jnp.where(level & (largest(dx / scale.x) < tolerances.eps**0.25), -point.y, dy)

    length, last = largest(dx / yardstick.x), largest(finish.last_dx / yardstick.x)
    shrinks = length < 0.97 * last
    slow_steps = finish.slow_steps + (shrinks & (length > 0.3 * last))
    strikes = finish.strikes + ~shrinks
    # A tiny step proves nothing while steps grow, as they do next to a pole.
    steady = (jnp.isfinite(last) & (length <= 1.001 * last)) | (length == 0)
    stagnant = (strikes > 0) & (outcome.residual <= limits.noise)
    settled = (length <= tolerances.rounding) | stagnant | (slow_steps > _PATIENCE)
    concave = factor.curvatures[0] < -jnp.maximum(tolerances.curvature, outcome.residual)
    # Concavity may lie wholly behind constraints that touch without force; the probe will tell.
    loose = jnp.any(outcome.touching != point.active) | jnp.any(outcome.touching_side != point.side)
    converged = finite & (outcome.residual <= limits.tol) & steady & settled & (~concave | loose)
    strict = (factor.curvatures[0] > tolerances.curvature) & (slow_steps < _SLOW_BUT_REGULAR)
    strict &= active_set.strictly_complementary(model, point, yardstick)
    strict &= (length <= tolerances.eps**0.4) & ~jnp.any(frozen)
    failed = (concave & (outcome.residual > limits.tol)) | jnp.any(jnp.abs(dx) > limits.reach)
    failed |= (strikes > _MAX_STRIKES) | ((length == 0) & (last == 0))

    gradient = lin.value.gradient + times(lin.hessian, dx) + transpose_times(lin.jacobian, dy)
    moved = replace(point, x=point.x + dx, y=point.y + dy)
    moved = active_set.with_bound_multipliers(moved, gradient)
    moved = active_set.release_and_pin(model, moved, yardstick)
    onward = Finish(moved, dx, strikes, slow_steps, finish.off_bounds)
    inside = replace(finish, off_bounds=jnp.array(True))
    hopeless = finish.off_bounds | jnp.all((finish.point.side == 0) | model.fixed)
    failed = jnp.where(finite, failed, hopeless)
    return select(finite, onward, inside), Verdict(converged, strict, failed)
