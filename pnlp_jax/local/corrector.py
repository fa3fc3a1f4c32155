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
from ..linalg.dense import InverseRoot
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set
from .active_set import Iterate, Outcome
from .certificate import kkt_residual
from .path import E

_CHORD_STEPS = int(E("CH",5))  # the most evaluations for each factorisation
_CONTRACTION = 0.1  # of chord steps, without which a new Hessian is the cheaper way on
_REFINEMENTS = 8
# The Hessian was taken at the prediction. Its least curvature must exceed this multiple of the
# distance moved since, or the point needs another.
_CURVATURE_DRIFT = 4.0
_WILD = 1e3


class Correction(NamedTuple):
    outcome: Outcome  # its status is SUCCESS for verified points
    onward: Iterate  # where the others should go on, with a mended active set
    lengths: Array
    size: Array  # of Newton's step
    lost: Array  # the Hessian is not convex or the active set inconsistent
    slopes: Array  # of (x, y, z) stacked, in each parameter; empty unless asked for


class _Chord(NamedTuple):
    """A point, its functions, and the step from it."""

    x: Array
    y: Array
    value: Evaluation
    dx: Array
    dy: Array


def correct(
    nlp: Instance, point: Iterate, lengths: Array | None, tol: ArrayLike, live: Array, *, slopes: bool
) -> Correction:
    """One Newton step, then chord steps with the same factorisation.

    Without `lengths` from a neighbour, they are read off the point.
    """
    tolerances = Tolerances.of(nlp.dtype)
    lin = stored(nlp.linearise(point.x, point.y, in_alpha=slopes))
    if lengths is None:
        lengths = scaling.natural_lengths(nlp.upper - nlp.lower, point.x, point.y, lin)
        lengths = scaling.shortened_at_poles(lengths, point.x, point.y, lin)
    is_small = nlp.structure is None and len(point.x) <= InverseRoot.LARGEST and tolerances.eps < 1e-10
    scale = scaling.measure_scale(point.x, point.y, lin, lengths, typical=not is_small)
    scale, unit = stored((scale, scaling.measure_residual_scale(point.x, point.y, lin, lengths)))
    start = active_set.hold_violated(point, lin.value, unit)
    system = NewtonSystem.assemble(lin, scale, start.weights)
    factor = system.factorise(nlp)
    is_convex = factor.is_convex

    newton, last = _chord_steps(nlp, factor, start, lin.value, unit, tol, live & is_convex)
    x, y = last.x, last.y
    inside = active_set.within_bounds(nlp, x)
    end = active_set.with_bound_multipliers(replace(start, x=inside, y=y), last.value.gradient)
    residual = kkt_residual(nlp, end, last.value, unit)
    error, size = largest(last.dx / unit.x), largest(newton[0] / unit.x)
    verified = live & _has_converged(error, size, residual, tol)
    verified &= largest((x - inside) / unit.x) <= tolerances.rounding
    verified &= active_set.strictly_complementary(nlp, end, unit)

    moved = jnp.maximum(largest((x - start.x) / scale.x), largest((y - start.y) * scale.c) / scale.f)
    drift = 0.0 if nlp.is_quadratic else _CURVATURE_DRIFT * moved
    curvature = _least_curvature(nlp, system, factor, scale, verified & is_convex, is_small)
    is_flat = verified & ~(curvature > tolerances.strict_curvature)
    verified &= curvature > tolerances.strict_curvature + drift * scale.f / scale.typical_f

    # Far from the solution chord steps may diverge; then only Newton's own step is kept.
    improved = (error < _CONTRACTION * size) & jnp.all(inside == x, axis=0) & jnp.isfinite(residual)
    verified, improved = stored((verified, improved))
    chorded = replace(end, x=x + last.dx, y=y + last.dy)
    onward = select(improved, chorded, active_set.after_step(start, lin, *newton))
    # Rows that cannot all hold answer with multipliers as large as their stiffness.
    inconsistent = largest(newton[1] * scale.c) > _WILD * scale.f
    status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    touching = active_set.touching(nlp, end, last.value, unit)
    if E("DBG",0): jax.debug.print("size {:.1e} err {:.1e} res {:.1e} curv {:.1e} drift {:.1e} cvx {} inc {} ver {}", *(v.ravel()[0] for v in (size,error,residual,curvature,drift*scale.f/scale.typical_f,is_convex,inconsistent,verified)))
    return Correction(
        Outcome(end, last.value.f, residual, *touching, classify_minimiser(verified), status, status),
        active_set.release_and_pin(nlp, onward, unit),
        lengths,
        size,
        ~is_convex | is_flat | ~jnp.isfinite(size) | inconsistent,
        _slopes(start, lin, factor),
    )


def _has_converged(error: Array, first: Array, residual: Array, tol: ArrayLike) -> Array:
    """Steps that are short but do not shrink are those towards a singular point."""
    tolerances = Tolerances.of(error.dtype)
    is_noise = (error <= 100 * tolerances.eps) | (residual <= tolerances.noise)
    return (error <= tol) & (residual <= tol) & ((error <= first / 100) | is_noise)


def _chord_steps(
    nlp: Instance,
    factor: Factor,
    start: Iterate,
    value: Evaluation,
    unit: ResidualScale,
    tol: ArrayLike,
    live: Array,
) -> tuple[tuple[Array, Array], _Chord]:
    """Newton's step, and the last of those that follow while they are of use to some lane."""
    newton = factor.solve(-value.gradient, -value.c)
    first, rounding = largest(newton[0] / unit.x), Tolerances.of(nlp.dtype).rounding

    def step(carry: tuple[_Chord, Array, Array, Array]) -> tuple[_Chord, Array, Array, Array]:
        last, before, goes_on, count = carry
        x, y = last.x + last.dx, last.y + last.dy
        inside = active_set.within_bounds(nlp, x)
        value = nlp.evaluate(inside, y)
        # Beyond a bound the functions may be undefined, so the linear model takes over there.
        outside = jnp.any(inside != x, axis=0)
        dx, dy = select(outside, (0.0, 0.0), factor.solve(-value.gradient, -value.c))
        error = largest(dx / unit.x)
        # The multipliers may lag a step behind x.
        goes_on &= (error < _CONTRACTION * before) & ~outside & ((error > rounding) | (before > tol))
        return _Chord(x, y, value, dx, dy), error, goes_on, count + 1

    last, *_ = jax.lax.while_loop(
        lambda carry: carry[2].any() & (carry[3] < _CHORD_STEPS),
        step,
        (_Chord(start.x, start.y, value, *newton), first, live, 0),
    )
    return newton, last


def _least_curvature(
    nlp: Instance, system: NewtonSystem, factor: Factor, scale: Scale, wanted: Array, is_small: bool
) -> Array:
    """That of the reduced Hessian, scaled. It is zero if that is not surely convex."""
    tolerances = Tolerances.of(nlp.dtype)
    if is_small and isinstance(factor, InverseRoot):
        # The trace of the inverse bounds its largest eigenvalue.
        inverse = factor.inverse_diagonal
        curvature = 1 / (jnp.sum(inverse / scale.x**2, axis=0) * scale.typical_f)
        # Rounding goes by each variable's own diagonal entry, which active rows make large.
        is_sure = 100 * tolerances.eps * jnp.sum(inverse * factor.matrix_diagonal, axis=0) < 1
        return stored(jnp.where(is_sure, curvature, 0.0))

    def by_response(_: Array) -> Array:
        force = jnp.where(wanted, kkt.test_force(scale), 0.0), jnp.zeros_like(scale.c)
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
