"""A point with its working set, and the rules by which Newton's method changes that set.

The working set holds the constraints that are treated as equalities (Nocedal and Wright). Bounds
take no rows: a variable at a bound is pinned there, and its multiplier is read off the gradient.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace
from ..core.scaling import ResidualScale
from ..core.tolerances import Tolerances
from ..linalg.matrices import times, transpose_times
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation


class Iterate(eqx.Module):
    x: Array
    y: Array
    z: Array  # bound multipliers: negative at a lower bound, positive at an upper one
    active: Array  # the rows in the working set
    side: Array  # -1 or 1 for a variable pinned to its lower or upper bound, else 0

    @classmethod
    def at(cls, nlp: Instance, x: Array) -> "Iterate":
        """A guess of which only the variables are known."""
        side = jnp.where(x <= nlp.lower, -1.0, jnp.where(x >= nlp.upper, 1.0, 0.0))
        y, active = nlp.full(0.0, nlp.layout.constraints), nlp.is_equality
        x = jnp.clip(x, nlp.lower, nlp.upper)
        return cls(x, y, jnp.zeros_like(x), active, side.astype(x.dtype))

    @classmethod
    def of_guess(cls, nlp: Instance, guess: "Array | Iterate") -> "Iterate":
        """If it is an earlier solution, the bounds may have moved since, or its run failed."""
        if not isinstance(guess, Iterate):
            return cls.at(nlp, guess)
        y, z = (jnp.where(jnp.isfinite(v), v, 0.0) for v in (guess.y, guess.z))
        return update_working_set(nlp, replace(guess, y=y, z=z).on_bounds(nlp), None)

    def on_bounds(self, nlp: Instance) -> "Iterate":
        """From other parameters, at which the bounds lay elsewhere."""
        bound = jnp.where(self.side < 0, nlp.lower, nlp.upper)
        side = jnp.where(nlp.fixed, -1.0, jnp.where(jnp.isfinite(bound), self.side, 0.0))
        x = jnp.where(side * self.side > 0, bound, within_bounds(nlp, self.x))
        return replace(self, x=x, side=side)


class Outcome(eqx.Module):
    """What a local method reports on a point."""

    point: Iterate
    f: Array
    residual: Array
    binding: Array  # the rows that hold with equality, in the working set or not
    binding_side: Array  # the same for bounds, as in `Iterate.side`
    kind: Array
    status: Array
    steps: Array

    @classmethod
    def unsolved(cls, point: Iterate, status: ArrayLike) -> "Outcome":
        nan = jnp.full(point.x.shape[1:], jnp.nan, point.x.dtype)
        zero = jnp.zeros(nan.shape, jnp.int32)
        return cls(point, nan, nan, point.active, point.side, zero, zero + status, zero)


def within_bounds(nlp: Instance, x: Array) -> Array:
    return jnp.clip(x, nlp.lower, nlp.upper)


def is_held_off(nlp: Instance, point: Iterate) -> Array:
    """Which variables are pinned just beside a bound, on which their slope is infinite."""
    return (point.side != 0) & (point.x != nlp.lower) & (point.x != nlp.upper)


def violation(is_equality: ArrayLike, c: Array) -> Array:
    return jnp.where(is_equality, jnp.abs(c), jnp.maximum(c, 0.0))


def without_weak(
    nlp: Instance, point: Iterate, unit: ResidualScale | None, share: ArrayLike = 1.0
) -> Iterate:
    """Release each constraint whose multiplier has the wrong sign, or is below this `share` of what
    counts as weak. Without a `unit` the sign decides."""
    weak_y = weak_z = jnp.zeros((), point.x.dtype)
    if unit is not None:
        weak = jnp.asarray(share * Tolerances.of(point.x.dtype).weak_multiplier)
        # With smoothing no multiplier is negligible: where f is flat, the barrier decides.
        weak_y = weak * unit.y * (nlp.smoothing == 0)
        weak_z = weak * unit.z + unit.gradient_rounding
    if nlp.holds_ties:  # only a sign that is clearly wrong releases a constraint
        weak_y, weak_z = (-weak - (jnp.inf if unit is None else 0) for weak in (weak_y, weak_z))
    active = nlp.is_equality | (point.active & (point.y > weak_y))
    side = jnp.where(nlp.fixed, -1.0, jnp.where(point.side * point.z > weak_z, point.side, 0.0))
    y, z = jnp.where(active, point.y, 0.0), jnp.where(side != 0, point.z, 0.0)
    released = Iterate(point.x, y, z, active, side)
    return with_right_signs(nlp, released) if nlp.holds_ties else released


def pinned(nlp: Instance, point: Iterate, unit: ResidualScale | None) -> Iterate:
    """With each variable that has crossed a bound held there."""
    rounding, lower, upper = Tolerances.of(point.x.dtype).rounding, nlp.lower, nlp.upper
    margin = 0.0 if unit is None else rounding * unit.x + unit.x_rounding
    side = jnp.where(point.x < lower - margin, -1.0, point.side)
    side = jnp.where(point.x > upper + margin, 1.0, side)
    x = jnp.where(side < 0, lower, jnp.where(side > 0, upper, within_bounds(nlp, point.x)))
    return replace(point, x=x, side=side)


def update_working_set(nlp: Instance, point: Iterate, unit: ResidualScale | None) -> Iterate:
    return pinned(nlp, without_weak(nlp, point, unit), unit)


def add_violated(point: Iterate, value: Evaluation, unit: ResidualScale) -> Iterate:
    violated = value.c > Tolerances.of(point.x.dtype).rounding * unit.c + unit.c_rounding
    return replace(point, active=point.active | violated)


def with_bound_multipliers(point: Iterate, gradient: Array) -> Iterate:
    return replace(point, z=jnp.where(point.side != 0, -gradient, 0.0))


def with_right_signs(nlp: Instance, point: Iterate) -> Iterate:
    """With zero for each multiplier of the wrong sign."""
    is_wrong = (point.side * point.z < 0) & ~nlp.fixed
    y = jnp.where(nlp.is_equality, point.y, jnp.maximum(point.y, 0.0))
    return replace(point, y=y, z=jnp.where(is_wrong, 0.0, point.z))


def has_wrong_signs(nlp: Instance, point: Iterate, unit: ResidualScale) -> Array:
    """Whether some multiplier of an inequality is negative by more than its uncertainty."""
    weak = Tolerances.of(point.x.dtype).weak_multiplier
    rows = ~nlp.is_equality & (point.y < -weak * unit.y)
    bounds = ~nlp.fixed & (point.side * point.z < -weak * unit.z - unit.gradient_rounding)
    return jnp.any(rows, axis=0) | jnp.any(bounds, axis=0)


def after_step(point: Iterate, lin: Linearisation, dx: Array, dy: Array) -> Iterate:
    """With the bounds' multipliers that the linearisation predicts."""
    gradient = lin.value.gradient + times(lin.hessian, dx) + transpose_times(lin.jacobian, dy)
    return with_bound_multipliers(replace(point, x=point.x + dx, y=point.y + dy), gradient)


def binding(
    nlp: Instance, point: Iterate, value: Evaluation, unit: ResidualScale
) -> tuple[Array, Array]:
    """The rows and the bounds that hold with equality, whatever their multipliers."""
    tolerance = Tolerances.of(point.x.dtype).residual
    margin = tolerance * unit.x + unit.x_rounding
    side = jnp.where(point.x <= nlp.lower + margin, -1.0, 0.0)
    side = jnp.where(point.x >= nlp.upper - margin, 1.0, side)
    held = point.active & (nlp.is_equality | (nlp.smoothing == 0))
    rows = held | (jnp.abs(value.c) <= tolerance * unit.c + unit.c_rounding)
    return rows, jnp.where(point.side != 0, point.side, side).astype(point.x.dtype)
