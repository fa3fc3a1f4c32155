"""Correct a batch of predicted minimisers with one Hessian each, and verify them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.fusion import stored
from ..backend.trees import joined, replace, select
from ..core.classification import classify_minimiser
from ..core.scaling import measure_residual_scale, measure_scale
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local import active_set
from ..local.active_set import Iterate, Outcome
from ..local.certificate import kkt_residual
from ..model.linearisation import Evaluation, Linearisation, evaluate, linearise
from ..model.model import Model
from .lanes import LaneSolver

_CHORD_STEPS = 3  # evaluations for each factorisation; the step after the last is only measured
# The Hessian was taken at the prediction. Its least curvature must exceed this multiple of the
# distance moved since, or the point gets another round.
_CURVATURE_DRIFT = 4.0
_CLOSE = 1e-3
_WILD = 1e3


class Refinement(eqx.Module):
    """All with a trailing batch axis."""

    outcome: Outcome  # its status is SUCCESS for verified points
    onward: Iterate  # where the others should go on, with a mended active set
    close: Array  # good enough to predict from
    lost: Array  # the Hessian is not convex enough or the active set inconsistent
    slopes: Array  # of (x, y, z) stacked, in each parameter; empty unless asked for


def refine(
    model: Model, point: Iterate, alpha: Array, lengths: Array, tol: ArrayLike, *, slopes: bool
) -> Refinement:
    """One Newton step, then chord steps with the same factorisation."""
    tolerances = Tolerances.of(point.x.dtype)
    lin = stored(linearise(model, point.x, point.y, alpha, in_alpha=slopes, sparse=True))
    scale = measure_scale(point.x, point.y, lin, lengths, typical=bool(model.program.structure))
    scale, unit = stored((scale, measure_residual_scale(point.x, point.y, lin, lengths)))
    start = active_set.hold_violated(point, lin.value, unit)
    factor = LaneSolver.of(model, lin, scale, start.weights)

    least_credible = tolerances.strict_curvature

    def chord(_: int, carry: tuple) -> tuple:
        x, y, dx, dy, _ = carry
        x, y = x + dx, y + dy
        inside = active_set.within_bounds(model, x)
        value = evaluate(model, inside, y, alpha)
        # Beyond a bound the functions may be undefined, so the linear model takes over there.
        outside = jnp.any(inside != x, axis=0)
        return x, y, *select(outside, (0.0, 0.0), factor.solve(-value.gradient, -value.c)), value

    first_dx, first_dy = factor.solve(-lin.value.gradient, -lin.value.c)
    x, y, dx, dy, value = jax.lax.fori_loop(
        0, _CHORD_STEPS, chord, (start.x, start.y, first_dx, first_dy, lin.value)
    )
    inside = active_set.within_bounds(model, x)
    end = active_set.with_bound_multipliers(replace(start, x=inside, y=y), value.gradient)
    residual = kkt_residual(model, end, value, unit)

    error, first = largest(dx / unit.x), largest(first_dx / unit.x)
    contracted = (error <= first / 100) | (error <= 100 * tolerances.eps)
    moved = jnp.maximum(
        largest((x - start.x) / scale.x), largest((y - start.y) * scale.c) / scale.f
    )
    verified = (residual <= tol) & (error <= tol) & contracted
    verified &= largest((x - inside) / unit.x) <= tolerances.rounding
    verified &= factor.least_curvature > least_credible + _CURVATURE_DRIFT * moved
    verified &= active_set.strictly_complementary(model, end, unit)

    # Far from the solution chord steps may diverge; then only Newton's own step is kept.
    improved = (error < first / 10) & jnp.all(inside == x, axis=0) & jnp.isfinite(residual)
    verified, improved = stored((verified, improved))
    newton = active_set.after_step(start, lin, first_dx, first_dy)
    onward = select(improved, replace(end, x=x + dx, y=y + dy), newton)
    close = improved & (residual < _CLOSE) | verified
    # Rows that cannot all hold answer with multipliers as large as their stiffness.
    inconsistent = largest(first_dy * scale.c) > _WILD * scale.f
    status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    touching = active_set.touching(model, end, value, unit)
    return Refinement(
        Outcome(end, value.f, residual, *touching, classify_minimiser(verified), status, status),
        active_set.release_and_pin(model, onward, unit),
        close,
        ~(factor.least_curvature > least_credible) | ~jnp.isfinite(first) | inconsistent,
        _slopes(start, lin, factor),
    )


def _slopes(point: Iterate, lin: Linearisation, factor: LaneSolver) -> Array:
    """The tangent of the solution, which predicts its neighbours."""
    origin = replace(point, x=jnp.zeros_like(point.x), y=jnp.zeros_like(point.y))

    def slope(gradient: Array, c: Array) -> Array:
        drift = replace(lin, value=Evaluation(gradient, lin.value.f, c))
        change = active_set.after_step(origin, drift, *factor.solve(-gradient, -c))
        return joined([change.x, change.y, change.z])

    return jax.vmap(slope)(lin.gradient_by_alpha, lin.c_by_alpha)
