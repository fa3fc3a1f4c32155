"""The scales of the Fritz John system, read off a point and the width of the box.

A point may happen to lie near zero although the solution ranges far over the box. Where its
scales suggest that, they are compared with those of minimisers at other parameters.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import joined, replace
from ..core import scaling
from ..core.status import Status
from ..linalg.matrices import diagonal, entrywise, largest
from ..model.linearisation import Evaluation, Linearisation
from ..model.model import Model
from . import tolerances
from .axes import along_axes
from .fritz_john import System, linearise_model
from .offsets import Combination, feature_lengths, if_short, with_followers
from .roots import lacks_objective, stand_in
from .start import first_minimiser
from .symmetry import lengths_at_rest

_DECADES = 32
_LEAST_REACH = 1e-10  # of a variable's size. Less is the rounding of a zero
_LEAST_LENGTH = 3e-7  # the same, so that its rounding stays well below `tolerances.ZERO`
_UNEXPLAINED = 1e3
_TOO_SHORT = 10.0  # a length that is out by less than this factor costs only a few steps
_SAME_CURVATURE = 3.0  # within this factor, f has no feature between two points
_SHARES = (0.01, 0.1, 1.0)  # of the way to another minimiser, at which the scales are read
_RETREATS = (1.0, 0.1)  # shares of the way to another parameter, tried until one has a minimiser


class _Scales(NamedTuple):
    lengths: Any
    origin: Any
    f: Any
    c: Any
    curvature: Any  # of f along each variable
    straight: Any  # how far each variable can move before some row of c bends
    may_be_short: Any  # some equation changes far more than the lengths can make up for
    lacks_objective: Any


@kernel
def _scales(model: Model, x: Array, alpha: Array, width: Array, least: Array) -> _Scales:
    y = jnp.zeros(model.layout.constraints)
    lin = linearise_model(model, x, y, alpha, jnp.ones(()))
    lin = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), lin)
    slope, c_drift = (width @ jnp.abs(v[:-1]) for v in (lin.gradient_by_alpha, lin.c_by_alpha))
    # What the parameters can do to f and c counts towards their size, which matters at x = 0.
    curvature = jnp.abs(diagonal(lin.hessian))
    rates = jnp.abs(lin.value.gradient) + slope, curvature
    travel = jnp.where(curvature > 0, slope / curvature, 0.0)
    gain = slope * _within_quadratic_model(model, x, alpha, travel, *rates)
    at_zero = jnp.all((x == 0) | (jnp.abs(x) * curvature < tolerances.ZERO * slope))
    f = jnp.abs(lin.value.f) + jnp.where(at_zero, largest(gain), 0.0)
    enlarged = Evaluation(lin.value.gradient, f, jnp.abs(lin.value.c) + c_drift)
    room, bound_drift = model.upper - model.lower, jnp.zeros(())
    if model.moving is not None:  # they may be close together only here
        lower, upper = model.bound_slopes(alpha)
        room += jnp.abs(upper - lower) @ width
        bound_drift = jnp.maximum(jnp.abs(lower), jnp.abs(upper)) @ width
    reach = _reach(lin, slope, travel, c_drift)
    reach = if_short(jnp.where(reach > _LEAST_REACH * jnp.abs(x), reach, jnp.nan), jnp.abs(x))
    lengths = scaling.natural_lengths(
        room, jnp.fmin(jnp.abs(x), reach), y, replace(lin, value=enlarged)
    )
    # A slope that is zero but for rounding suggests a vast length. The rows' curvature then
    # limits it; their weights differ so that a row and its negative do not cancel.
    rows = enlarged.c + abs(lin.jacobian) @ jnp.maximum(lengths, jnp.fmin(jnp.abs(x), reach))
    weights = jnp.where(rows > 0, jnp.linspace(1, 2, rows.size) / rows, 0.0)
    of_rows = linearise_model(model, x, weights, alpha, jnp.zeros(()))
    bends = diagonal(of_rows.hessian)
    limit = jnp.abs(bends) ** -0.5
    lengths = jnp.where((lengths > 1) & (lengths > 100 * limit), limit, lengths)
    in_rows = (largest(lin.jacobian) != 0) | (bends != 0)
    resting = lengths_at_rest(
        model, x, alpha, width, lengths, rates[0], diagonal(lin.hessian), in_rows
    )
    lengths = _within_quadratic_model(model, x, alpha, lengths, *rates)
    lengths = jnp.where(jnp.isnan(resting), lengths, resting)
    lengths = jnp.maximum(lengths, least)
    parts = [Combination(y, jnp.ones(()), lin), Combination(weights, jnp.zeros(()), of_rows)]
    features = feature_lengths(model, x, alpha, width, parts[: 1 + bool(y.size)])
    # At a bifurcation, the slope of a variable that rests has no size from which to stray.
    features = jnp.where(jnp.isnan(resting), features, if_short(lengths, jnp.abs(x)))
    features = with_followers(features, jnp.maximum(lengths, jnp.abs(x)), *rates)
    features = jnp.where(
        jnp.isnan(features) & ~jnp.isnan(reach), if_short(lengths, jnp.abs(x)), features
    )
    origin, lengths = jnp.where(jnp.isnan(features), 0.0, x), jnp.fmin(lengths, features)
    lengths = jnp.maximum(lengths, _LEAST_LENGTH * jnp.abs(origin))
    size = jnp.maximum(lengths, jnp.abs(x - origin))
    pull, c_change = abs(lin.hessian) @ size, abs(lin.jacobian) @ size
    f_scale = largest((jnp.abs(lin.value.gradient) + pull + slope) * size)
    c_scale = c_change + c_drift
    c_scale = jnp.where(c_scale > 1e-6 * jnp.abs(lin.value.c), c_scale, jnp.abs(lin.value.c))
    f_scale, c_scale = (jnp.where(scale > 0, scale, 1.0) for scale in (f_scale, c_scale))
    own = joined([curvature * size, c_change, size])
    imposed = joined([pull + slope, c_drift, bound_drift + 0 * size])
    may_be_short = jnp.any((own > 0) & (imposed > _TOO_SHORT * own))
    sizes = lengths, origin, f_scale, c_scale
    return _Scales(*sizes, curvature, limit, may_be_short, lacks_objective(model))


def _reach(lin: Linearisation, slope: Array, travel: Array, c_drift: Array) -> Array:
    """How far each variable must move to matter as much as the parameters do: to f if it is curved
    there, and else to the rows. Unlike its natural length, this does not depend on its origin."""
    curvature, energy = (
        jnp.abs(diagonal(lin.hessian)),
        jnp.abs(lin.value.f) + largest(slope * travel),
    )
    by_f = scaling.reach(energy, lin.value.gradient, curvature)
    rows = jnp.where(c_drift > 0, jnp.abs(lin.value.c) + c_drift, 0.0)
    by_rows = entrywise(lambda a, row: jnp.where(a != 0, row / a, 0.0), lin.jacobian, rows=rows)
    return jnp.where(curvature > 0, by_f, largest(by_rows))


def _within_quadratic_model(
    model: Model, x: Array, alpha: Array, lengths: Array, slope: Array, curvature: Array
) -> Array:
    """At a cusp the derivatives vanish and suggest vast lengths. Shorten each by powers of ten,
    until f changes over it by not much more than they explain."""
    trials = lengths * 10.0 ** -np.arange(_DECADES)[:, None]

    def change(steps: Array) -> Array:
        base, moved = (jnp.clip(v, *model.bounds(alpha)) for v in (x, x + steps))
        return along_axes(model, base, moved, alpha)

    f = jax.lax.map(change, jnp.vstack([0 * lengths, trials, -trials]))
    explained = jnp.abs(f[0]) + trials * (slope + trials * curvature)
    too_long = jnp.abs(f[1:] - f[0]).reshape(2, *trials.shape) > _UNEXPLAINED * explained
    return lengths * 10.0 ** -jnp.argmin(too_long.any(axis=0), axis=0)


def _measured(model: Model, x: Any, alpha: Any, width: Any, least: Any = 0.0) -> _Scales:
    return jax.device_get(_scales(model, x, alpha, width, least + 0 * x))


def scaled_system(model: Model, x: Any, alpha: Any, width: Any, least: Any = 0.0) -> System:
    """The system, scaled for the neighbourhood of x and a box of the given width."""
    scales = _measured(model, x, alpha, width, least)
    return _system(model, scales, width, scales.origin if scales.origin.any() else None)


def system_at(model: Model, x: Array, alpha: Array, width: Array, least: Array) -> System:
    """The same within a kernel."""
    scales = _scales(model, x, alpha, width, least)
    return _system(model, scales, width, scales.origin)


def _system(model: Model, scales: _Scales, width: Any, origin: Any) -> System:
    sizes = scales.lengths, scales.f, scales.c, width
    gradient = stand_in(scales.lacks_objective, *sizes[:2])
    return System(model, *sizes, 0 * scales.c, origin=origin, stand_in=gradient)


def scaled_for_box(system: System, x: np.ndarray, alpha: np.ndarray, box: np.ndarray) -> System:
    """The system itself, unless the lengths at its solution x are far too short for the box.

    A short length stays where the curvature of f or of a row shows a feature of that size.
    """
    model, width = system.model, system.alpha_scale
    here, longest = _measured(model, x, alpha, width, system.lengths), system.lengths
    if not here.may_be_short:
        return system
    for other_x, other_alpha in _other_minimisers(model, x, alpha, box):
        is_plain = np.ones(x.size, bool)
        for share in _SHARES:
            between = x + share * (other_x - x), alpha + share * (other_alpha - alpha)
            there = _measured(model, *between, width)
            least, most = np.sort([here.curvature, there.curvature], axis=0)
            is_plain &= most <= _SAME_CURVATURE * least
            longest = np.fmax(longest, is_plain * np.minimum(there.lengths, here.straight))
    is_short = longest > _TOO_SHORT * system.size_of(x)
    return scaled_system(model, x, alpha, width, longest) if is_short.any() else system


def _other_minimisers(
    model: Model, x: np.ndarray, alpha: np.ndarray, box: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each with its parameters, which lie towards two opposite corners of the box."""
    shares = np.random.default_rng(0).uniform(0.05, 0.25, alpha.size)
    for target in box[0] + np.array([shares, 1 - shares]) * (box[1] - box[0]):
        for retreat in _RETREATS:
            place = alpha + retreat * (target - alpha)
            status, found = first_minimiser(model, x, place)
            if status == Status.SUCCESS:
                yield found.x, place
                break
