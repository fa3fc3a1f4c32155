"""The test that decides success. Every solver of minimisers ends with it.

A small residual is not enough: in a long valley, or beside a far larger term, it says little of x.
So Newton's correction must be negligible too, in each variable and in f.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes
from ..backend.trees import replace, select
from ..core.scaling import ResidualScale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation
from . import smoothing
from .active_set import Iterate, within_bounds

_LEVEL = 3  # roundings of the gradient's terms
_BEYOND, _FLATTER = 64, 0.9  # corrections, and a share of the slope: see `_falls_further`


class Evidence(NamedTuple):
    """What a solver knows of its point."""

    point: Iterate
    value: Evaluation
    residual: Array  # see `kkt_residual`
    correction: Array  # Newton's latest, of x
    error: Array  # in x, as far as the solver's corrections bound it: see `error_in_x`


def is_solution(
    nlp: Instance, evidence: Evidence, unit: ResidualScale, tol: ArrayLike, wanted: Array
) -> Array:
    """Whether the point is a KKT point within `tol`, in the `wanted` lanes."""
    passes = wanted & (evidence.residual <= tol) & (evidence.error <= tol)
    if nlp.is_quadratic:
        return passes
    passes &= ~_falls_further(nlp, evidence, unit, passes)
    return passes & ~_is_on_pole(nlp, evidence, unit, passes) if len(unit.c) else passes


def is_minimiser(
    nlp: Instance, evidence: Evidence, unit: ResidualScale, curvature: Array, is_strict: Array
) -> Array:
    """Whether the least `curvature` on its working set proves that a solution is a minimiser.

    The directions that leave the set are uphill only if each inequality has a positive multiplier.
    Unless it `is_strict`, that curvature leaves out flat directions. Along those only the factor's
    regularisation limits the correction, so the slope itself must be rounding.
    """
    point, dx, tolerances = evidence.point, evidence.correction, Tolerances.of(nlp.dtype)
    weak = tolerances.weak_multiplier
    rows = point.active & ~nlp.is_equality & (nlp.smoothing == 0) & ~(point.y > weak * unit.y)
    bounds = (point.side != 0) & ~nlp.fixed & ~(point.side * point.z > weak * unit.z)
    slope = jnp.abs(inner(evidence.value.gradient, dx)) + inner(unit.cancellation, jnp.abs(dx))
    is_level = slope <= inner(_LEVEL * tolerances.eps * unit.z + unit.gradient_rounding, abs(dx))
    return is_curved(curvature) & (is_strict | is_level) & ~rows.any(axis=0) & ~bounds.any(axis=0)


def holds_as_written(
    nlp: Instance,
    point: Iterate,
    factor: Factor,
    unit: ResidualScale,
    curvature: Array,
    wanted: Array,
) -> Array:
    """In which `wanted` lanes the user's own formulas confirm the point.

    A quadratic program's steps take the gradient from its matrices, whose rounding goes far along
    a slight `curvature`.
    """
    tolerances = Tolerances.of(nlp.dtype)

    def holds(_: Array) -> Array:
        value = replace(nlp, expands=False).evaluate(point.x, point.y)
        errors = smoothing.smoothed(nlp, point, value)
        dx, _ = factor.solve(-errors.gradient, -errors.c)
        return error_in_x(dx, unit) <= tolerances.last_step

    if not nlp.is_quadratic:
        return wanted
    is_doubtful = wanted & (curvature * tolerances.last_step < tolerances.amplified_noise)
    return in_lanes(is_doubtful, holds, wanted)


def is_curved(curvature: Array) -> Array:
    return curvature > Tolerances.of(curvature.dtype).strict_curvature


def error_in_x(dx: Array, unit: ResidualScale) -> Array:
    """The largest relative change of a variable, beyond that variable's own rounding."""
    return relative_change(dx, unit.x_rounding, unit.x)


def unmet(nlp: Instance, point: Iterate, after: Array, unit: ResidualScale) -> Array:
    """By how much the inequalities of the working set fail to hold, given their values `after` the
    correction. Too many of them have no common point, and then a short correction shows nothing."""
    counts = point.active & ~nlp.is_equality & (nlp.smoothing == 0)
    return largest(
        jnp.where(counts, jnp.maximum(jnp.abs(after) - 2 * unit.c_rounding, 0), 0) / unit.c
    )


def relative_change(change: Array, rounding: Array, size: Array) -> Array:
    excess = jnp.maximum(jnp.abs(change) - rounding, 0.0)
    return largest(jnp.where(excess == 0, 0.0, excess / size))


def _falls_further(nlp: Instance, evidence: Evidence, unit: ResidualScale, wanted: Array) -> Array:
    """Whether the correction is short only because the curvature is that beside a pole.

    Newton's decrement then stands out: beside f, or beside what the rounding of an ordinary x would
    leave. That can be harmless, as where f is zero. But then the slope turns within a few
    corrections, and beside a pole it only flattens.
    """
    (point, value, _, dx, _), tolerances = evidence, Tolerances.of(nlp.dtype)
    gains = -smoothing.smoothed(nlp, point, value).gradient * dx
    downhill = jnp.sign(jnp.sum(gains, axis=0))
    dx, gains = downhill * dx, downhill * gains
    decrement = jnp.sum(gains, axis=0)
    in_rounding = jnp.sum(jnp.where(jnp.abs(dx) <= _BEYOND * unit.x_rounding, gains, 0.0), axis=0)
    size = jnp.abs(value.f) + inner(jnp.abs(point.y), unit.c) + nlp.smoothing
    stands_out = (decrement > tolerances.residual * size) | (
        in_rounding > tolerances.lightest * size
    )

    def flattens(_: Array) -> Array:
        beyond = replace(point, x=within_bounds(nlp, point.x + _BEYOND * dx))
        errors = smoothing.smoothed(nlp, beyond, nlp.evaluate(beyond.x, point.y))
        left = -inner(errors.gradient, dx)
        return (left > 0) & (left < _FLATTER * decrement)

    return in_lanes(wanted & stands_out, flattens, nlp.full(False))


def _is_on_pole(nlp: Instance, evidence: Evidence, unit: ResidualScale, wanted: Array) -> Array:
    """Whether a row seems met only because the point lies on its pole.

    Its slope there puts any value within the tolerance, like that of a row that is just reached.
    But a little further on it is far smaller, where the other is far larger.
    """
    point, size = evidence.point, jnp.abs(evidence.value.c)
    allowed = Tolerances.of(nlp.dtype).residual * unit.c + unit.c_rounding
    is_suspect = (size > 0) & (size <= _BEYOND * allowed) & (point.y == 0)

    def is_spike(_: Array) -> Array:
        shares = np.random.default_rng(0).uniform(0.5, 1.0, len(point.x)).astype(nlp.dtype)
        move = nlp.broadcast(shares) * (unit.x / _BEYOND + _BEYOND**2 * unit.x_rounding)
        move = jnp.where(point.x + move <= nlp.upper, move, -move)
        _, aside = nlp.values(within_bounds(nlp, point.x + move))
        return jnp.any(is_suspect & (size > _BEYOND * jnp.abs(aside)), axis=0)

    return in_lanes(wanted & is_suspect.any(axis=0), is_spike, nlp.full(False))


def kkt_residual(nlp: Instance, point: Iterate, value: Evaluation, unit: ResidualScale) -> Array:
    """The largest relative error in the optimality conditions. A solution's is at most `tol`.

    It reads only the point, its multipliers, and the functions there. Large multipliers cannot
    loosen it: they count for little in the units, and their rounding counts as an error.
    """
    x, y, c = point.x, point.y, value.c
    is_equality, unit = nlp.is_equality, _with_rounding(unit)
    # A bound cancels the gradient only if it is reached, and its multiplier has the right sign.
    gap = jnp.where(point.side < 0, x - nlp.lower, nlp.upper - x)
    is_held = (point.side * value.gradient < -unit.cancellation) | nlp.fixed
    gradient_error = (jnp.abs(value.gradient) + unit.cancellation) / unit.gradient
    stationarity = jnp.where(is_held, gap / unit.x, gradient_error)
    # A row must hold, and with equality if it has a multiplier.
    feasibility = jnp.where(is_equality | (y != 0), jnp.abs(c), jnp.maximum(c, 0.0)) / unit.c
    if nlp.is_smoothed:
        errors = _with_barrier(nlp, point, value, unit)
        stationarity, feasibility = select(nlp.smoothing > 0, errors, (stationarity, feasibility))
    wrong_sign = jnp.where(~is_equality & (y < 0), jnp.inf, 0.0)
    error = jnp.maximum(largest(stationarity), largest(feasibility + wrong_sign))
    # A sum, because a maximum may drop a NaN when it is vectorised.
    total = value.f + jnp.sum(value.gradient, axis=0) + jnp.sum(c, axis=0)
    return jnp.where(jnp.isfinite(total), error, jnp.inf)


def _with_rounding(unit: ResidualScale) -> ResidualScale:
    """Units in which the rounding of x alone leaves a residual within the default tolerance."""
    weight = 1 / Tolerances.of(unit.x.dtype).residual
    return replace(
        unit,
        x=unit.x + weight * unit.x_rounding,
        c=unit.c + weight * unit.c_rounding,
        gradient=unit.gradient + weight * unit.gradient_rounding,
    )


def _with_barrier(
    nlp: Instance, point: Iterate, value: Evaluation, unit: ResidualScale
) -> tuple[Array, Array]:
    """Each gap must be right for its multiplier, or else the multiplier for its gap."""
    errors = smoothing.smoothed(nlp, point, value)
    gradient_error = (jnp.abs(errors.gradient) + unit.cancellation) / unit.gradient
    by_multiplier = jnp.where(point.side == 0, gradient_error, jnp.inf)
    stationarity = jnp.fmin(by_multiplier, smoothing.gap_errors(nlp, point, value) / unit.x)
    by_gap = jnp.where(nlp.is_equality | (point.y > 0), jnp.abs(errors.c) / unit.c, jnp.inf)
    by_multiplier = jnp.abs(point.y + nlp.smoothing / value.c) / unit.y
    by_multiplier = jnp.where(~nlp.is_equality & (value.c < 0), by_multiplier, jnp.inf)
    return jnp.where(nlp.fixed, 0.0, stationarity), jnp.minimum(by_gap, by_multiplier)
