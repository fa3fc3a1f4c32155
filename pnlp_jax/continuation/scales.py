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
from .vanishing import is_unseen

_DECADES = 32
_LEAST_LENGTH = 3e-7  # of a variable's origin, whose rounding must stay below `tolerances.ZERO`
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


class _Site(NamedTuple):
    """A point, with what the parameters can change there across the box."""

    model: Model
    x: Array
    alpha: Array
    width: Array
    lin: Linearisation  # without multipliers
    slope: Array  # the change of f's gradient
    c_drift: Array
    bound_drift: Array
    room: Array  # between the bounds

    @classmethod
    def at(cls, model: Model, x: Array, alpha: Array, width: Array) -> "_Site":
        lin = linearise_model(model, x, jnp.zeros(model.layout.constraints), alpha, jnp.ones(()))
        lin = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), lin)
        slope, c_drift = (width @ jnp.abs(v[:-1]) for v in (lin.gradient_by_alpha, lin.c_by_alpha))
        room, bound_drift = model.upper - model.lower, jnp.zeros(())
        if model.moving is not None:  # they may be close together only here
            lower, upper = model.bound_slopes(alpha)
            room += jnp.abs(upper - lower) @ width
            bound_drift = jnp.maximum(jnp.abs(lower), jnp.abs(upper)) @ width
        return cls(model, x, alpha, width, lin, slope, c_drift, bound_drift, room)

    @property
    def curvature(self) -> Array:
        return jnp.abs(diagonal(self.lin.hessian))

    @property
    def rates(self) -> tuple[Array, Array]:
        """The largest slope and the curvature of f along each variable."""
        return jnp.abs(self.lin.value.gradient) + self.slope, self.curvature


class _Bends(NamedTuple):
    rows: Combination  # each divided by its size
    straight: Array  # how far each variable can move before they bend


@kernel
def _scales(model: Model, x: Array, alpha: Array, width: Array, least: Array) -> _Scales:
    site = _Site.at(model, x, alpha, width)
    natural, reach = _natural_lengths(site)
    bends = _bends(site, natural, reach)
    checked, is_resting = _checked_lengths(site, natural, bends)
    origin, lengths = _origin(site, jnp.maximum(checked, least), reach, bends, is_resting)
    f_scale, c_scale, may_be_short = _sizes(site, jnp.maximum(lengths, jnp.abs(x - origin)))
    sizes = lengths, origin, f_scale, c_scale
    return _Scales(*sizes, site.curvature, bends.straight, may_be_short, lacks_objective(model))


def _natural_lengths(site: _Site) -> tuple[Array, Array]:
    """Those of the local methods, and the reach where it is far below |x|; else NaN.

    What the parameters can do to f and c counts towards their size, which matters at x = 0.
    """
    x, lin, slope, curvature = site.x, site.lin, site.slope, site.curvature
    travel = jnp.where(curvature > 0, slope / curvature, 0.0)
    gain = slope * _within_quadratic_model(site.model, x, site.alpha, travel, *site.rates)
    at_zero = jnp.all((x == 0) | (jnp.abs(x) * curvature < tolerances.ZERO * slope))
    f = jnp.abs(lin.value.f) + jnp.where(at_zero, largest(gain), 0.0)
    value = Evaluation(lin.value.gradient, f, jnp.abs(lin.value.c) + site.c_drift)
    reach = _reach(lin, slope, travel, site.c_drift)
    reach = if_short(jnp.where(reach > 0, reach, jnp.nan), jnp.abs(x))
    extent, y = jnp.fmin(jnp.abs(x), reach), jnp.zeros_like(value.c)
    return scaling.natural_lengths(site.room, extent, y, replace(lin, value=value)), reach


def _bends(site: _Site, lengths: Array, reach: Array) -> _Bends:
    """The weights differ, so that a row and its negative do not cancel."""
    size = jnp.maximum(lengths, jnp.fmin(jnp.abs(site.x), reach))
    rows = jnp.abs(site.lin.value.c) + site.c_drift + abs(site.lin.jacobian) @ size
    weights = jnp.where(rows > 0, jnp.linspace(1, 2, rows.size) / rows, 0.0)
    lin = linearise_model(site.model, site.x, weights, site.alpha, jnp.zeros(()))
    return _Bends(Combination(weights, jnp.zeros(()), lin), jnp.abs(diagonal(lin.hessian)) ** -0.5)


def _checked_lengths(site: _Site, natural: Array, bends: _Bends) -> tuple[Array, Array]:
    """A slope that is zero but for rounding suggests a vast length. The rows' curvature limits it,
    and so do the values of f. Also returns which variables rest on a line of symmetry."""
    model, x, alpha, width, lin, *_ = site
    straight = jnp.where((natural > 1) & (natural > 100 * bends.straight), bends.straight, natural)
    in_rows = (largest(lin.jacobian) != 0) | (bends.straight != jnp.inf)
    resting = lengths_at_rest(
        model, x, alpha, width, straight, site.rates[0], diagonal(lin.hessian), in_rows
    )
    modelled = _within_quadratic_model(model, x, alpha, straight, *site.rates)
    return jnp.where(jnp.isnan(resting), modelled, resting), ~jnp.isnan(resting)


def _origin(
    site: _Site, lengths: Array, reach: Array, bends: _Bends, is_resting: Array
) -> tuple[Array, Array]:
    """A variable whose features are far smaller than itself is measured from here, by them."""
    model, x, alpha, width, lin, *_ = site
    y, short = jnp.zeros_like(lin.value.c), if_short(lengths, jnp.abs(x))
    parts = [Combination(y, jnp.ones(()), lin), bends.rows][: 1 + bool(y.size)]
    # At a bifurcation, the slope of a variable that rests has no size from which to stray.
    own = jnp.where(is_resting, short, feature_lengths(model, x, alpha, width, parts))
    shared = with_followers(own, jnp.maximum(lengths, jnp.abs(x)), *site.rates)
    features = jnp.where(jnp.isnan(shared) & ~jnp.isnan(reach), short, shared)
    origin = jnp.where(jnp.isnan(features), 0.0, x)
    return origin, jnp.maximum(jnp.fmin(lengths, features), _LEAST_LENGTH * jnp.abs(origin))


def _sizes(site: _Site, size: Array) -> tuple[Array, Array, Array]:
    """Those of f and of the rows, and whether the parameters do far more than the variables can."""
    lin, slope = site.lin, site.slope
    pull, c_change = abs(lin.hessian) @ size, abs(lin.jacobian) @ size
    f = largest((jnp.abs(lin.value.gradient) + pull + slope) * size)
    c = c_change + site.c_drift
    c = jnp.where(c > 0, c, jnp.abs(lin.value.c))
    own = joined([site.curvature * size, c_change, size])
    imposed = joined([pull + slope, site.c_drift, site.bound_drift + 0 * size])
    may_be_short = jnp.any((own > 0) & (imposed > _TOO_SHORT * own))
    return jnp.where(f > 0, f, 1.0), jnp.where(c > 0, c, 1.0), may_be_short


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


def scaled_relatively(system: System, x: Any, alpha: Any, floors: np.ndarray) -> System:
    """With these `floors` for variables that vanish, whose curvature would swell the scale of f."""
    floors = np.minimum(floors, system.least_sizes)
    origin = None if system.origin is None else system.origin * (floors == system.lengths)
    system = replace(system, floors=floors, origin=origin)
    f_scale, _, c_floors = jax.device_get(_relative_scales(system, x, alpha))
    return replace(system, f_scale=f_scale, c_floors=c_floors)


def scaled_by_values(system: System, x: Any, alpha: Any) -> System:
    """For a point whose trace variables were taken for rounding, which has swollen their rows."""
    floors = np.where(is_unseen(system, x), tolerances.NO_LENGTH, np.inf)
    system = scaled_relatively(system, x, alpha, floors)
    return replace(system, c_scale=jax.device_get(_relative_scales(system, x, alpha))[1])


@kernel
def _relative_scales(system: System, x: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Those of f and of the rows here, and the least that the rows can have. The force on a trace
    counts over its ordinary size, since the multipliers that it meets are no smaller."""
    site, size = _Site.at(system.model, x, alpha, system.alpha_scale), system.size_of(x)
    force = jnp.abs(site.lin.value.gradient) + abs(site.lin.hessian) @ size + site.slope
    f = largest(force * system.for_mesh.size_of(x))
    least = _sizes(site, jnp.where(system.is_relative, system.floors, size))[1]
    return jnp.where(f > 0, f, 1.0), _sizes(site, size)[1], least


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
