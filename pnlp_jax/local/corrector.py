"""Correct a predicted minimiser with one Hessian, and verify it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes
from ..backend.trees import joined, replace, select
from ..core import scaling
from ..core.classification import classify_minimiser
from ..core.status import Status
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set, certificate, chord, smoothing
from .active_set import Iterate, Outcome
from .curvature import has_inverse, least_curvature
from .subproblem import solve_subproblem

_CLOSE = 1e-3  # the residual of a point that is good enough to predict from


class Correction(NamedTuple):
    outcome: Outcome  # its status is SUCCESS for verified points
    next_point: Iterate  # from which the others should go on, with its new working set
    lengths: Array
    size: Array  # of Newton's step
    changes: Array  # of the working set
    is_close: Array  # good enough to predict from
    is_too_far: Array  # the functions are not finite here, or not convex
    is_stalled: Array  # no further round can help: see `correct`
    slopes: Array  # of (x, y, z) stacked, in each parameter; empty unless asked for


class _Units(NamedTuple):
    """As measured at the start of the steps."""

    extent: Array
    lengths: Array
    scale: scaling.Scale
    of_errors: scaling.ResidualScale

    @classmethod
    def at(
        cls, nlp: Instance, point: Iterate, lin: Linearisation, lengths: Array | None
    ) -> "_Units":
        extent = scaling.extent_at(nlp, point.x, point.y, lin)
        if lengths is None:
            lengths = scaling.lengths_at(nlp.upper - nlp.lower, extent, point.y, lin)
        given = extent, point.y, lin, lengths, nlp.smoothing
        scale = scaling.measure_scale(*given, typical=not has_inverse(nlp))
        return cls(extent, lengths, scale, scaling.measure_residual_scale(point.x, *given))

    def shrinking(
        self, nlp: Instance, start: Iterate, end: chord.Chord, lin: Linearisation, is_cold: bool
    ) -> Array:
        """By how much they are too coarse at the `end`. There x may be far smaller, or the
        multipliers, with which curved rows had swollen the Hessian."""
        size, lengths = jnp.minimum(jnp.abs(end.x), self.extent), self.lengths
        if is_cold:
            width, there = nlp.upper - nlp.lower, replace(lin, value=end.value)
            natural = scaling.natural_lengths(width, size, end.y, there)
            lengths = jnp.minimum(lengths, largest(natural))
        factor = jnp.maximum(largest(self.of_errors.x / scaling.error_size(size, lengths)), 1.0)
        if not nlp.has_curved_rows:
            return factor
        before, after = (largest(y * self.scale.c) for y in (start.y, end.y))
        return jnp.fmax(factor, before / (after + self.scale.slope + jnp.abs(end.value.f)))


def correct(
    nlp: Instance,
    point: Iterate,
    lengths: Array | None,
    tol: ArrayLike,
    live: Array,
    predicts: Array | None,
    is_patient: bool,
) -> Correction:
    """One step of SQP, chord steps with its factorisation, and the tests of first and second order.

    Without `lengths` from a neighbour, they are read off the point. Slopes are found for the
    verified lanes that `predicts` marks. The method stalls on an inconsistent working set, where
    second derivatives leave a doubt, and far from a smoothed problem's solution. If it
    `is_patient`, no lane's way depends on the others.
    """
    lin = nlp.linearise(point.x, point.y, in_alpha=predicts is not None)
    units = _Units.at(nlp, point, lin, lengths)
    scale, unit = units.scale, units.of_errors

    newton = solve_subproblem(nlp, point, lin, scale, unit, live, is_patient)
    is_far = smoothing.is_step_too_long(nlp, newton.start, lin.value.c, newton.dx, newton.dy, unit)
    is_settled = live & newton.is_convex & ~newton.is_inconsistent & ~newton.is_changing & ~is_far
    last = chord.steps(nlp, newton, lin.value, unit, is_settled, is_patient)

    # The first-order test.
    shrinking = units.shrinking(nlp, point, last, lin, is_cold=lengths is None)
    evidence, length = chord.evidence(nlp, point, newton, last, lin, unit, shrinking)
    end, residual, size = evidence.point, evidence.residual, chord.first_length(point, newton, unit)
    is_solution = certificate.is_solution(nlp, evidence, unit, tol, is_settled)

    # The second-order test.
    curvature = least_curvature(nlp, newton, lin, scale, is_solution)
    least = curvature.least - chord.curvature_drift(nlp, point, last, scale)
    is_proven = certificate.is_minimiser(nlp, evidence, unit, least, curvature.is_strict)
    is_proven = certificate.holds_as_written(
        nlp, end, newton.factor, unit, curvature.least, is_solution & is_proven
    )
    is_flat = is_solution & ~certificate.is_curved(curvature.least)
    verified = is_solution if nlp.holds_ties else is_proven

    # Far from the solution chord steps may diverge; then only Newton's own step is kept.
    improved = is_settled & (length < chord.CONTRACTION * size) & jnp.isfinite(residual)
    improved &= jnp.all(end.x == last.x, axis=0)
    chorded = replace(end, x=last.x + last.dx, y=last.y + last.dy)
    next_point = select(improved, active_set.update_working_set(nlp, chorded, unit), newton.end)

    slopes = nlp.full(0.0, len(lin.c_by_alpha), 2 * len(end.x) + len(end.y))
    if predicts is not None:
        slopes = in_lanes(
            verified & predicts, lambda _: _slopes(newton.start, lin, newton.factor), slopes
        )
    status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    binding = active_set.binding(nlp, end, last.value, unit)
    kind = classify_minimiser(is_proven & curvature.is_strict)
    is_inconsistent = newton.is_convex & newton.is_inconsistent & ~newton.is_changing
    return Correction(
        # The caller counts the steps, so any integer serves for them here.
        outcome=Outcome(end, last.value.f, residual, *binding, kind, status, steps=status),
        next_point=smoothing.off_bounds(nlp, next_point),
        lengths=units.lengths,
        size=size,
        changes=newton.changes,
        is_close=verified | improved & (residual < _CLOSE),
        is_too_far=~newton.is_convex,
        is_stalled=is_inconsistent | is_flat | is_far,
        slopes=slopes,
    )


def _slopes(point: Iterate, lin: Linearisation, factor: Factor) -> Array:
    """The tangent of the solution, which predicts its neighbours."""
    origin = replace(point, x=jnp.zeros_like(point.x), y=jnp.zeros_like(point.y))

    def slope(by_alpha: tuple[Array, Array]) -> Array:
        gradient, c = by_alpha
        moving = replace(lin, value=Evaluation(gradient, lin.value.f, c))
        change = active_set.after_step(origin, moving, *factor.solve(-gradient, -c))
        return joined([change.x, change.y, change.z])

    return jax.lax.map(slope, (lin.gradient_by_alpha, lin.c_by_alpha))
