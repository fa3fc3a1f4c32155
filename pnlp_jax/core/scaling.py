"""Scales read off the point, the bounds and the derivatives.

Nothing is ever rescaled in place. Kernels work in the user's units and weigh each quantity by
its scale where they compare it, so a change of units leaves their decisions almost unchanged.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined
from ..linalg.matrices import diagonal, entrywise, inner, largest, times, transpose_times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .tolerances import Tolerances

# An estimate within this factor of 1 is too rough to overrule the user's own units.
_TRUSTED_RANGE = 30.0
_STRETCH = 3.0  # but steps are shares of a length, so an overlong one would pass whole features
# Multipliers that cancel can be of any size. In the units of errors, their terms count for at most
# this many times the objective's own.
_MULTIPLIER_CAP = 100.0
# Along its length, a variable's curvature may change f by about the square of this times its scale.
_POLE_MARGIN = 3


def reach(f: Array, slope: Array, curvature: Array) -> Array:
    """About how far a variable must move to change f by its own value. No origin enters this."""
    return jnp.abs(slope / curvature) + jnp.sqrt(jnp.abs(f / curvature))


def extent_at(
    nlp: Instance, x: Array, y: Array, lin: Linearisation, least_f: Array | float = 0.0
) -> Array:
    """The size of each variable, less what is only a distant origin.

    That shows where x is many times its `reach` and the move that its violated rows call for, or
    many times the width between its bounds. The extent then falls to that distance.
    """
    size, c = jnp.abs(x), lin.value.c
    violated = jnp.where(nlp.is_equality, jnp.abs(c), c)
    shares = jnp.where(violated > 0, jnp.minimum(violated / times(abs(lin.jacobian), size), 1), 0)
    moves = entrywise(lambda entry, share: share * (entry != 0), lin.jacobian, rows=shares)
    near = reach(jnp.abs(lin.value.f) + least_f, lin.objective_gradient(y), diagonal(lin.hessian))
    near = jnp.fmin(near + largest(moves) * size, nlp.upper - nlp.lower)
    far = Tolerances.of(x.dtype).far_origin * near
    return jnp.where(size > far, jnp.maximum(near, far / size * far), size)


def natural_lengths(
    width: Array, x: Array, y: Array, lin: Linearisation, earlier: Array | float = jnp.nan
) -> Array:
    """How far each variable must move to change f, or some constraint, by its own magnitude.

    None exceeds the `width` between the bounds. `earlier` lengths, unless NaN, stand in where
    this point gives no evidence. A length near 1 becomes 1, or grows towards it.
    """
    tolerances, first = Tolerances.of(x.dtype), jnp.isnan(jnp.atleast_1d(earlier)).all(axis=0)
    size, slopes, curvatures = jnp.abs(x), abs(lin.jacobian), abs(lin.hessian)
    f_slopes = jnp.abs(lin.objective_gradient(y))
    # What is left when the multipliers' terms cancel is no slope of f.
    noise = tolerances.noise * transpose_times(slopes, jnp.abs(y))
    f_slopes = jnp.where(f_slopes > noise, f_slopes, 0.0)
    f_terms = (f_slopes + times(curvatures, size)) * size
    f_size = jnp.abs(lin.value.f) + jnp.sum(f_terms, axis=0)
    # The step at which the quadratic model of f has changed by that size.
    by_f = 2 * f_size / (f_slopes + jnp.sqrt(f_slopes**2 + 2 * diagonal(curvatures) * f_size))
    # Rounding is that of something larger. Where all lengths are tiny, they are the scale.
    rows = jnp.abs(lin.value.c) + times(slopes, size)
    seen = joined([size, by_f, rows / times(slopes, jnp.ones_like(size))])
    longest = jnp.minimum(largest(jnp.where(jnp.isfinite(seen), seen, 0.0)), 1.0)
    least = jnp.where(first, tolerances.noise_length * longest, 0.0)
    # The same for each row's linear model, inverted. The shortest length above noise counts.
    inverse_lengths = entrywise(
        lambda slope, row: jnp.where(row > least * slope, slope / row, 0.0),
        slopes,
        rows=rows,
    )
    by_rows = 1 / largest(inverse_lengths)
    # A slope that is zero but for rounding suggests a length that dwarfs its variable.
    by_rows = jnp.where((size > 0) & (tolerances.noise_length * by_rows > size), jnp.inf, by_rows)
    # If f is more than the terms of such tiny variables, it shows their true lengths.
    is_shown = jnp.any((size > least) & (f_terms > 0), axis=0) & (size > 0)
    is_length = by_f > jnp.where(
        is_shown, jnp.minimum(least, tolerances.noise_length * size), least
    )
    lengths = jnp.minimum(jnp.where(is_length, by_f, jnp.inf), by_rows)
    lengths = jnp.where(jnp.isfinite(lengths), lengths, jnp.where(first, 1.0, earlier))
    # A product of variables has small slopes near zero, but only its cross terms show the scale.
    coupled = jnp.sqrt(lengths * f_size / times(curvatures, lengths))
    overlong = (coupled < lengths) & (f_size > 0)
    lengths = jnp.where(overlong, jnp.maximum(coupled, jnp.minimum(lengths, 1)), lengths)
    lengths = jnp.where(width > 0, jnp.minimum(lengths, width), lengths)
    near_one = (lengths < _TRUSTED_RANGE) & (lengths * _TRUSTED_RANGE > 1)
    return jnp.where(near_one, jnp.minimum(1.0, _STRETCH * lengths), lengths)


def shortened_at_poles(
    lengths: Array, x: Array, y: Array, lin: Linearisation, f_scale: Array | None = None
) -> Array:
    """Shorten lengths next to a pole, whose curvature would otherwise drown all other scales.

    Without a scale of f from another point, the least curved variable stands in for it.
    """
    size, curvatures = jnp.abs(x), abs(lin.hessian)
    if f_scale is None:
        terms = diagonal(curvatures) * lengths**2
        f_scale = inner(jnp.abs(lin.objective_gradient(y)), size)
        f_scale += jnp.min(jnp.where(terms > 0, terms, jnp.inf), axis=0)
    known = f_scale + inner(jnp.abs(y), jnp.abs(lin.value.c)) + inner(size, times(curvatures, size))
    limit = _POLE_MARGIN * jnp.sqrt(known / diagonal(curvatures))
    return jnp.where(limit < lengths, limit, lengths)


def room_beside(is_trace: Array, x: Array, lin: Linearisation) -> Array:
    """How far each variable can move before it swamps a row that it shares with a trace."""
    slopes = abs(lin.jacobian)
    has_trace = times(slopes, jnp.where(is_trace, jnp.abs(x), 0.0)) > 0
    inverse = jnp.where(has_trace, 1 / (jnp.abs(lin.value.c) + times(slopes, jnp.abs(x))), 0.0)
    return 1 / largest(entrywise(jnp.multiply, slopes, rows=inverse))


def lengths_at(width: Array, x: Array, y: Array, lin: Linearisation) -> Array:
    """The lengths at a point that has no earlier one to go by."""
    return shortened_at_poles(natural_lengths(width, x, y, lin), x, y, lin)


class Scale(eqx.Module):
    """The units in which steps are measured and matrices are factorised."""

    x: Array
    c: Array
    f: Array  # how much the Lagrangian's terms change with the variable that matters most
    typical_f: Array  # the same for a typical variable
    terms: Array  # `f` without any floor
    slope: Array  # the objective's own first-order part of it

    @classmethod
    def plain(cls, x: Array, c: Array, f: Array) -> "Scale":
        return cls(x, c, f, f, f, f)


class ResidualScale(eqx.Module):
    """The units of errors: each residual is set against the terms that it is the sum of.

    A length that was overestimated would loosen the tolerances, so none counts for more than 1.
    """

    x: Array
    c: Array
    gradient: Array  # of the Lagrangian
    z: Array  # the force that moves a variable by its own unit
    y: Array  # the multiplier that exerts such a force on some variable
    cancellation: Array  # the rounding of the multipliers' terms in the gradient
    # What the rounding of x leaves in each of them.
    x_rounding: Array
    c_rounding: Array
    gradient_rounding: Array


def _positive(scale: Array) -> Array:
    """With 1 for a scale that is zero, or too near underflow to divide by."""
    return jnp.where(scale > jnp.finfo(scale.dtype).tiny ** 0.9, scale, 1.0)


def _gradient_terms(lin: Linearisation, y: Array, size: Array) -> tuple[Array, Array]:
    """The size of the Lagrangian gradient's terms: from f and H, and from the multipliers."""
    of_objective = jnp.abs(lin.objective_gradient(y)) + times(abs(lin.hessian), size)
    return of_objective, transpose_times(abs(lin.jacobian), jnp.abs(y))


def measure_scale(
    x: Array,
    y: Array,
    lin: Linearisation,
    lengths: Array,
    least_f: Array | float = 0.0,
    *,
    typical: bool = False,
) -> Scale:
    """Unless the `typical` scale of f is asked for, the largest stands in for it."""
    size = jnp.maximum(jnp.abs(x), lengths)
    rows = times(abs(lin.jacobian), size)
    rows = _positive(jnp.where(rows > 0, rows, jnp.abs(lin.value.c)))
    terms = jnp.add(*_gradient_terms(lin, y, size)) * size
    f = _positive(jnp.maximum(largest(terms), least_f))
    share = 1.0
    if typical:
        # One heavy term, such as a terminal cost, must not set the regularisation of all others.
        shares = jnp.maximum(terms / f, Tolerances.of(x.dtype).term_floor)
        share = jnp.exp(jnp.mean(jnp.log(shares), axis=0))  # type: ignore[assignment]
    slope = largest(lin.objective_gradient(y) * size)
    return Scale(size, rows, f, share * f, largest(terms), slope)


def error_size(x: Array, lengths: Array) -> Array:
    """The unit of errors in x."""
    return jnp.maximum(jnp.abs(x), jnp.minimum(lengths, 1.0))


def measure_residual_scale(
    x: Array,
    extent: Array,
    y: Array,
    lin: Linearisation,
    lengths: Array,
    least_f: Array | float = 0.0,
    multiplier_cap: float = _MULTIPLIER_CAP,
) -> ResidualScale:
    tolerances, tiny = Tolerances.of(x.dtype), jnp.finfo(x.dtype).tiny ** 0.5
    size = error_size(extent, lengths)
    of_objective, of_multipliers = _gradient_terms(lin, y, size)
    cap = multiplier_cap * _positive(jnp.maximum(largest(of_objective * size), least_f))
    terms = of_objective + jnp.minimum(of_multipliers, cap / size)
    whole = _positive(jnp.maximum(largest(terms * size), least_f))
    gradient = terms + tolerances.term_floor * whole / size
    # A force that is slight beside the whole may still move a light variable far.
    is_curved = jnp.abs(diagonal(lin.hessian)) * size * size > tolerances.lightest * whole
    has_slope = jnp.abs(lin.objective_gradient(y)) > tolerances.noise * of_multipliers
    force = jnp.where(is_curved | has_slope, terms, gradient)
    # Newton's correction cannot show how far a linear one would go, so only its own terms count.
    gradient = jnp.where(has_slope & (times(abs(lin.hessian), size) == 0), terms, gradient)
    rows = jnp.maximum(jnp.minimum(times(abs(lin.jacobian), size), cap / jnp.abs(y)), tiny)
    influence = largest(entrywise(jnp.multiply, lin.jacobian, columns=1 / force), axis=1)
    influence = jnp.maximum(influence, tiny)
    rounding = tolerances.last_digits * jnp.abs(x)
    return ResidualScale(
        size,
        rows,
        gradient,
        force,
        1 / influence,
        tolerances.eps * of_multipliers,
        rounding,
        times(abs(lin.jacobian), rounding),
        times(abs(lin.hessian), rounding),
    )
