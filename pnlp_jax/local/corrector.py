"""Correct a predicted minimiser on its active set with one Hessian, and verify it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes
from ..backend.fusion import stored
from ..backend.trees import joined, replace, select
from ..core import kkt, scaling
from ..core.classification import classify_minimiser
from ..core.kkt import NewtonSystem
from ..core.scaling import ResidualScale, Scale
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.dense import LARGEST_INVERTED, InverseRoot
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set, smoothing
from .active_set import Iterate, Outcome
from .certificate import kkt_residual
from .subproblem import Step, solve_subproblem

_CHORD_STEPS = 4  # the most evaluations for each factorisation
_CONTRACTION = 0.1  # of chord steps, without which a new Hessian is the cheaper way on
_CHORDS_PER_ROUND = 10  # by cost. Fewer lanes than one in so many are left for the next round
_REFINEMENTS = 8
_CLOSE = 1e-3
_MOST_SHRINKING = 100.0
# The Hessian was taken at the prediction. Its least curvature must exceed this multiple of the
# distance moved since, or the point needs another.
_CURVATURE_DRIFT = 4.0


class Correction(NamedTuple):
    outcome: Outcome  # its status is SUCCESS for verified points
    onward: Iterate  # where the others should go on, with a mended active set
    lengths: Array
    size: Array  # of Newton's step
    changes: Array  # how often the active set was mended
    is_close: Array  # good enough to predict from
    is_astray: Array  # the functions are not finite here, or not convex
    is_stuck: Array  # the active set is inconsistent, the minimiser not strict, or the barrier far
    slopes: Array  # of (x, y, z) stacked, in each parameter; empty unless asked for


class _Chord(NamedTuple):
    """A point, its functions, and the step from it."""

    x: Array
    y: Array
    value: Evaluation
    dx: Array
    dy: Array


def correct(
    nlp: Instance,
    point: Iterate,
    lengths: Array | None,
    tol: ArrayLike,
    live: Array,
    predicts: Array | None = None,
) -> Correction:
    """Newton's step, with its active set, then chord steps with the same factorisation.

    Without `lengths` from a neighbour, they are read off the point. Slopes are found for the
    verified lanes that `predicts` marks.
    """
    tolerances = Tolerances.of(nlp.dtype)
    lin = stored(nlp.linearise(point.x, point.y, in_alpha=predicts is not None))
    if lengths is None:
        lengths = scaling.natural_lengths(nlp.upper - nlp.lower, point.x, point.y, lin)
        lengths = scaling.shortened_at_poles(lengths, point.x, point.y, lin)
    is_small = nlp.structure is None and len(point.x) <= LARGEST_INVERTED and tolerances.eps < 1e-10
    measured = point.x, point.y, lin, lengths, nlp.smoothing
    scale = scaling.measure_scale(*measured, typical=not is_small)
    scale, unit = stored((scale, scaling.measure_residual_scale(*measured)))
    newton = solve_subproblem(nlp, point, lin, scale, unit, live)
    is_far = smoothing.is_out_of_reach(nlp, newton.start, lin.value.c, newton.dx, newton.dy, unit)
    is_settled = live & newton.is_sound & ~newton.is_inconsistent & ~newton.is_changing & ~is_far

    last = _chord_steps(nlp, newton, lin.value, unit, is_settled)
    x, y = last.x, last.y
    inside = active_set.within_bounds(nlp, x)
    end = active_set.with_bound_multipliers(
        replace(newton.start, x=inside, y=y), last.value.gradient
    )
    residual = kkt_residual(nlp, end, last.value, unit)
    error, size = (largest(dx / unit.x) for dx in (last.dx, newton.start.x + newton.dx - point.x))
    verified = is_settled & _has_converged(error, size, residual, tol)
    verified &= largest((x - inside) / unit.x) <= tolerances.rounding
    # The units are those of the start. They would excuse any error at a far smaller point.
    verified &= largest(unit.x / scaling.error_size(x, lengths)) <= _MOST_SHRINKING
    verified &= active_set.strictly_complementary(nlp, end, unit)

    moved = jnp.maximum(
        largest((x - point.x) / scale.x), largest((y - point.y) * scale.c) / scale.f
    )
    drift = 0.0 if nlp.is_quadratic else _CURVATURE_DRIFT * moved * scale.f / scale.typical_f
    curvature = _least_curvature(nlp, newton, lin, scale, verified, is_small)
    is_flat = verified & ~(curvature > tolerances.strict_curvature)
    verified &= curvature > tolerances.strict_curvature + drift

    # Far from the solution chord steps may diverge; then only Newton's own step is kept.
    improved = is_settled & (error < _CONTRACTION * size) & jnp.isfinite(residual)
    verified, improved = stored((verified, improved & jnp.all(inside == x, axis=0)))
    chorded = active_set.release_and_pin(nlp, replace(end, x=x + last.dx, y=y + last.dy), unit)
    onward = smoothing.off_bounds(nlp, select(improved, chorded, newton.mended))
    status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    slopes = nlp.full(0.0, len(lin.c_by_alpha), 2 * len(x) + len(y))
    if predicts is not None:
        slopes = in_lanes(
            verified & predicts, lambda _: _slopes(newton.start, lin, newton.factor), slopes
        )
    touching = active_set.touching(nlp, end, last.value, unit)
    return Correction(
        Outcome(
            end, last.value.f, residual, *touching, classify_minimiser(verified), status, status
        ),
        onward,
        lengths,
        size,
        newton.changes,
        verified | improved & (residual < _CLOSE),
        ~newton.is_sound,
        newton.is_sound & newton.is_inconsistent & ~newton.is_changing | is_flat | is_far,
        slopes,
    )


def _has_converged(error: Array, first: Array, residual: Array, tol: ArrayLike) -> Array:
    """Steps that are short but do not shrink are those towards a singular point."""
    tolerances = Tolerances.of(error.dtype)
    is_noise = (error <= 100 * tolerances.eps) | (residual <= tolerances.noise)
    return (error <= tol) & (residual <= tol) & ((error <= first / 100) | is_noise)


def _chord_steps(
    nlp: Instance, newton: Step, value: Evaluation, unit: ResidualScale, live: Array
) -> _Chord:
    """The last of them. They go on while they are of use to enough lanes."""
    rounding = Tolerances.of(nlp.dtype).rounding

    def step(carry: tuple[_Chord, Array, Array]) -> tuple[_Chord, Array, Array]:
        last, goes_on, count = carry
        x, y = last.x + last.dx, last.y + last.dy
        inside = active_set.within_bounds(nlp, x)
        value = nlp.evaluate(inside, y)
        # Beyond a bound the functions may be undefined, so the linear model takes over there.
        outside = jnp.any(inside != x, axis=0)
        errors = smoothing.smoothed(nlp, replace(newton.start, x=inside, y=y), value)
        change = newton.factor.solve(-errors.gradient, -errors.c)
        dx, dy = (jnp.where(outside, 0.0, part) for part in change)
        error, before = largest(dx / unit.x), largest(last.dx / unit.x)
        is_left = (error > rounding) | (largest(dy / (jnp.abs(y) + unit.y)) > rounding)
        goes_on &= is_left & (error <= jnp.maximum(_CONTRACTION * before, rounding))
        return (
            _Chord(x, y, replace(value, f=last.value.f) if nlp.is_quadratic else value, dx, dy),
            goes_on,
            count + 1,
        )

    def is_worth_it(carry: tuple[_Chord, Array, Array]) -> Array:
        _, goes_on, count = carry
        is_wanted = _CHORDS_PER_ROUND * goes_on.sum() > live.sum() * (count > 1)
        return is_wanted & (count < _CHORD_STEPS)

    first = _Chord(newton.start.x, newton.start.y, value, newton.dx, newton.dy)
    last = jax.lax.while_loop(is_worth_it, step, (first, live, jnp.int32(0)))[0]
    if nlp.is_quadratic:  # only f needs the user's functions, so once is enough
        f, _ = nlp.values(active_set.within_bounds(nlp, last.x))
        return last._replace(value=replace(last.value, f=f))
    return last


def _least_curvature(
    nlp: Instance, newton: Step, lin: Linearisation, scale: Scale, wanted: Array, is_small: bool
) -> Array:
    """That of the reduced Hessian, scaled. It is zero if that is not surely convex."""
    tolerances, factor = Tolerances.of(nlp.dtype), newton.factor
    if is_small and isinstance(factor, InverseRoot):
        # The trace of the inverse bounds its largest eigenvalue.
        inverse = factor.inverse_diagonal
        curvature = 1 / (jnp.sum(inverse / scale.x**2, axis=0) * scale.typical_f)
        # Rounding goes by each variable's own diagonal entry, which active rows make large.
        is_sure = 100 * tolerances.eps * jnp.sum(inverse * factor.matrix_diagonal, axis=0) < 1
        return stored(jnp.where(is_sure, curvature, 0.0))

    def by_response(_: Array) -> Array:
        force = jnp.where(wanted, kkt.test_force(scale), 0.0), jnp.zeros_like(scale.c)
        system = NewtonSystem.assemble(lin, scale, smoothing.weights(nlp, newton.start))
        response = system.solve(factor, *force, tolerances.balance, _REFINEMENTS)
        return kkt.least_curvature(scale, response)

    return in_lanes(wanted, by_response, nlp.full(0.0))


def _slopes(point: Iterate, lin: Linearisation, factor: Factor) -> Array:
    """The tangent of the solution, which predicts its neighbours."""
    origin = replace(point, x=jnp.zeros_like(point.x), y=jnp.zeros_like(point.y))

    def slope(drift: tuple[Array, Array]) -> Array:
        gradient, c = drift
        moving = replace(lin, value=Evaluation(gradient, lin.value.f, c))
        change = active_set.after_step(origin, moving, *factor.solve(-gradient, -c))
        return joined([change.x, change.y, change.z])

    return jax.lax.map(slope, (lin.gradient_by_alpha, lin.c_by_alpha))
