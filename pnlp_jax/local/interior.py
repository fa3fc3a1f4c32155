"""The barrier problem of the interior-point method, its iterate and its Newton system.

    minimise    f(x) - mu * sum(log(gaps)) + sum(elastics**2 / elasticity) / 2
    subject to  c(x) + slack = elastics

The gaps are the distances to the lower bounds, those to the upper bounds, and the slacks of the
inequalities, in one vector. Each has a dual. The elastic variables make each row a quadratic
penalty, whose parameter is 1 / elasticity. The elasticity falls in step with mu, which gives the
penalty-barrier path of Forsgren and Gill (SIAM J. Optim. 8, 1998). So every barrier problem has an
interior, independent rows and bounded multipliers, whatever the user's problem has.

Symbols and constants follow Waechter and Biegler, "On the implementation of an interior-point
filter line-search algorithm for large-scale nonlinear programming", Math. Program. 106 (2006),
here WB, except that all are relative to the `Scale`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace
from ..core.kkt import Weights
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import smoothing
from .active_set import Iterate, violation
from .inertia import Equations

_FIRST_BARRIER = 0.3  # as a share of the objective's steepest change
BOUND_PUSH = 0.1  # WB's kappa_1
_SLACK_PUSH = 1e-2  # the same for slacks
_BARRIER_TOLERANCE = 100.0  # kappa_epsilon
_LEAST_DECREASE, _MOST_DECREASE = 0.2, 1e-3  # kappa_mu, and a limit to the superlinear fall
_DUAL_SPREAD = 1e10  # kappa_Sigma
_DAMPING = 1e-2  # kappa_d: without it, a gap that nothing limits would grow for ever
# The elasticity over mu. More would bend the path of ill-conditioned problems. Less would raise the
# multipliers of those without an interior, which go as its inverse root.
_ELASTICITY = 1e-5
_STEP_DAMPING = 1e-3  # of x: it keeps steps bounded where nothing is curved


class InteriorPoint(eqx.Module):
    """An iterate, or a step from one."""

    x: Array
    y: Array
    gaps: Array  # 1 where there is no such bound or inequality
    duals: Array  # 0 there
    elastics: Array


class BarrierProblem(eqx.Module):
    mu: Array
    softness: Array  # what mu would be if it had only ever fallen. The elasticity goes by this
    elasticity: Array
    damping: Array  # the slope of each gap's cost, for a `mu` of 1
    least_f: Array  # a floor for the scale of f, which may be constant. It falls slower than mu
    row_unit: Array
    row_rounding: Array
    f_unit: Array
    f_slope: Array  # the slope of f for which the elasticity was chosen
    smoothing: Array  # the user's own barrier, which stays

    @property
    def barrier(self) -> Array:
        return self.mu + self.smoothing


def has_gap(nlp: Instance) -> Array:
    lower, upper = nlp.lower, nlp.upper
    is_free = lower != upper
    return joined([jnp.isfinite(lower) & is_free, jnp.isfinite(upper) & is_free, ~nlp.is_equality])


class GapParts(NamedTuple):
    lower: Array
    upper: Array
    rows: Array


def split(nlp: Instance, vector: Array) -> GapParts:
    """A vector with an entry for each gap, in its parts."""
    n = nlp.layout.variables
    return GapParts(vector[:n], vector[n : 2 * n], vector[2 * n :])


def of_rows(nlp: Instance, vector: Array) -> Array:
    """The last of those parts."""
    return vector[2 * nlp.layout.variables :]


def gaps_at(nlp: Instance, x: Array, slack: Array) -> Array:
    return jnp.where(has_gap(nlp), joined([x - nlp.lower, nlp.upper - x, slack]), 1.0)


def push_inside(nlp: Instance, x: Array, distance: Array) -> Array:
    distance = jnp.minimum(distance, BOUND_PUSH * (nlp.upper - nlp.lower))
    return jnp.clip(x, nlp.lower + distance, nlp.upper - distance)


def placeholders(nlp: Instance, x: Array) -> tuple[InteriorPoint, BarrierProblem]:
    """Arrays of the right shapes at x, until `begin` can read the scales there."""
    y, one = nlp.full(0.0, nlp.layout.constraints), nlp.full(1.0)
    gaps = nlp.full(1.0, 2 * len(x) + len(y))
    problem = BarrierProblem(
        one, one, y + 1, 0 * gaps, one, y + 1, y, one, one, one * nlp.smoothing
    )
    return InteriorPoint(x, y, gaps, 0 * gaps, y), problem


def begin(
    nlp: Instance, x: Array, c: Array, scale: Scale, radius: Array
) -> tuple[InteriorPoint, BarrierProblem]:
    """The first barrier problem, and a point whose duals are those of its central path.

    The first mu goes by the slope of f, which in a fine discretisation is far below its curvature.
    The curvature counts only as far as the rows are violated, since x must then move that far.
    """
    point, problem = placeholders(nlp, x)
    exists, tolerances = has_gap(nlp), Tolerances.of(x.dtype)
    violated = jnp.minimum(jnp.sum(violation(nlp.is_equality, c) / scale.c, axis=0), 1.0)
    least = jnp.maximum(tolerances.term_floor * violated, tolerances.last_step) * scale.f
    mu = _FIRST_BARRIER * radius**2 * jnp.maximum(scale.slope, least)
    gaps = gaps_at(nlp, x, jnp.maximum(jnp.abs(c), _SLACK_PUSH * radius * scale.c))
    point = replace(point, gaps=gaps, duals=jnp.where(exists, (mu + nlp.smoothing) / gaps, 0.0))
    return point, replace(
        problem, mu=mu, softness=mu, least_f=mu, damping=damping(nlp, gaps, scale)
    )


def damping(nlp: Instance, gaps: Array, scale: Scale) -> Array:
    """WB's linear damping term, for the gaps that are bounded on one side only."""
    lower, upper, rows = split(nlp, has_gap(nlp))
    one_sided = joined([lower & ~upper, upper & ~lower, rows])
    return jnp.where(one_sided, _DAMPING / (gaps + joined([scale.x, scale.x, scale.c])), 0.0)


def rescaled(problem: BarrierProblem, scale: Scale, c: Array, rounding: Array) -> BarrierProblem:
    """With the units and the elasticity that suit this scale."""
    row_unit = scale.c + jnp.abs(c)
    f_slope = jnp.maximum(scale.slope, problem.least_f + problem.smoothing)
    elasticity = _ELASTICITY * (problem.softness / f_slope) * (row_unit / f_slope) * scale.c
    return replace(
        problem,
        elasticity=elasticity,
        row_unit=row_unit,
        row_rounding=rounding,
        f_unit=scale.f,
        f_slope=f_slope,
    )


def row_values(nlp: Instance, gaps: Array, c: Array) -> Array:
    """c + slack."""
    return c + jnp.where(nlp.is_equality, 0.0, of_rows(nlp, gaps))


def infeasibility(nlp: Instance, problem: BarrierProblem, point: InteriorPoint, c: Array) -> Array:
    """WB's theta, less what is rounding."""
    noise = Tolerances.of(c.dtype).noise * (1 + jnp.abs(c) / problem.row_unit)
    errors = jnp.abs(row_values(nlp, point.gaps, c) - point.elastics) - problem.row_rounding
    errors /= problem.row_unit
    return jnp.sum(jnp.maximum(errors - noise, 0.0), axis=0)


def barrier_objective(problem: BarrierProblem, gaps: Array, f: Array) -> Array:
    """WB's phi, without the penalty on the elastic variables."""
    return f + jnp.sum(problem.mu * problem.damping * gaps - problem.barrier * jnp.log(gaps), 0)


def restored(
    nlp: Instance, problem: BarrierProblem, point: InteriorPoint, c: Array
) -> InteriorPoint:
    """WB's restoration phase takes one step here: the elastics take up each violation."""
    elastics = row_values(nlp, point.gaps, c)
    y = jnp.where(nlp.is_equality, elastics / problem.elasticity, point.y)
    return replace(point, elastics=elastics, y=y)


def is_centred(
    nlp: Instance, problem: BarrierProblem, point: InteriorPoint, lin: Linearisation, scale: Scale
) -> Array:
    """Whether the barrier problem is solved to the tolerance for its `mu`: WB (7)."""
    noise, allowed = Tolerances.of(scale.x.dtype).noise, _BARRIER_TOLERANCE * problem.mu
    lower, upper, _ = split(nlp, point.duals - problem.mu * problem.damping)
    gradient = jnp.where(nlp.fixed, 0.0, lin.value.gradient - lower + upper)
    errors = row_values(nlp, point.gaps, lin.value.c) - problem.elasticity * point.y
    row_size = scale.c + jnp.abs(lin.value.c)
    products = jnp.where(has_gap(nlp), point.gaps * point.duals - problem.smoothing, 0.0)
    allowed += noise * problem.smoothing
    return (
        (largest(gradient * scale.x) <= allowed + noise * scale.terms)
        & (largest(errors / row_size) <= allowed / scale.f + noise)
        & (largest(products) <= allowed + problem.mu)
    )


def with_lower_barrier(problem: BarrierProblem, scale: Scale) -> BarrierProblem:
    """With the next mu, which falls superlinearly: WB (7)."""
    factor = jnp.clip(jnp.sqrt(problem.mu / scale.f), _MOST_DECREASE, _LEAST_DECREASE)
    least = Tolerances.of(scale.x.dtype).least_barrier * scale.f
    mu = jnp.clip(factor * problem.mu, least, problem.mu)
    return replace(
        problem,
        mu=mu,
        softness=jnp.minimum(problem.softness, mu),
        least_f=problem.least_f * (mu / problem.mu / _LEAST_DECREASE),
    )


def _slack_centring(nlp: Instance, problem: BarrierProblem, point: InteriorPoint) -> Array:
    """The slacks' change, were the multipliers to stay as they are."""
    slack, dual, damping = (of_rows(nlp, v) for v in (point.gaps, point.duals, problem.damping))
    change = (problem.barrier - slack * (point.y + problem.mu * damping)) / dual
    return jnp.where(nlp.is_equality, 0.0, change)


def equations(
    nlp: Instance, problem: BarrierProblem, point: InteriorPoint, lin: Linearisation, scale: Scale
) -> Equations:
    """WB (13), with the gaps and their duals eliminated."""
    exists, relative_mu = has_gap(nlp), problem.mu / scale.f
    tolerances = Tolerances.of(nlp.dtype)
    lower, upper, _ = split(nlp, point.duals / point.gaps)
    dual_diagonal = of_rows(nlp, jnp.where(exists, point.gaps / point.duals, 0.0))
    dual_diagonal += problem.elasticity
    central_duals = problem.barrier / point.gaps - problem.mu * problem.damping
    central = split(nlp, jnp.where(exists, central_duals, 0.0))
    errors = row_values(nlp, point.gaps, lin.value.c) - problem.elasticity * point.y
    return Equations(
        Weights(dual_diagonal, lower + upper, nlp.fixed),
        top=central.lower - central.upper - lin.value.gradient,
        bottom=-errors - _slack_centring(nlp, problem, point),
        least_shift=_STEP_DAMPING * relative_mu + tolerances.noise,
        may_raise=nlp.full(True),
        finely=nlp.full(False),
        accuracy=nlp.full(tolerances.step_accuracy),
    )


def gap_changes(nlp: Instance, point: InteriorPoint, dx: Array, dy: Array) -> Array:
    """Those that a solution of the Newton system brings, without the centring term."""
    slack, dual = (of_rows(nlp, v) for v in (point.gaps, point.duals))
    return jnp.where(has_gap(nlp), joined([dx, -dx, -slack / dual * dy]), 0.0)


def direction(
    nlp: Instance, problem: BarrierProblem, point: InteriorPoint, dx: Array, dy: Array
) -> InteriorPoint:
    """The whole step: WB (12)."""
    gaps = gap_changes(nlp, point, dx, dy)
    gaps += joined([nlp.full(0.0, 2 * len(dx)), _slack_centring(nlp, problem, point)])
    duals = (problem.barrier - point.duals * gaps) / point.gaps - point.duals
    elastics = problem.elasticity * (point.y + dy) - point.elastics
    return InteriorPoint(dx, dy, gaps, jnp.where(has_gap(nlp), duals, 0.0), elastics)


def with_duals(
    nlp: Instance, problem: BarrierProblem, point: InteriorPoint, duals: Array
) -> InteriorPoint:
    """Duals within a wide band around the central path, WB (16), and the multipliers to match."""
    central = problem.barrier / point.gaps
    duals = jnp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD) * has_gap(nlp)
    rows = of_rows(nlp, duals - problem.mu * problem.damping)
    return replace(point, duals=duals, y=jnp.where(nlp.is_equality, point.y, rows))


def closing_gaps(nlp: Instance, point: InteriorPoint, step: InteriorPoint) -> Array:
    """The gaps that fall faster than their duals as the barrier falls. No unit enters this guess
    of the active set (El-Bakry, Tapia and Zhang, SIAM Review 36, 1994)."""
    return has_gap(nlp) & (step.gaps / point.gaps < step.duals / point.duals)


def small_gaps(nlp: Instance, point: InteriorPoint, unit: ResidualScale) -> Array:
    """The gaps that leave a smaller residual than their duals, if they are set to zero."""
    gaps = point.gaps / joined([unit.x, unit.x, unit.c])
    return has_gap(nlp) & (gaps < point.duals / joined([unit.z, unit.z, unit.y]))


def on_active_set(nlp: Instance, point: InteriorPoint, active_gaps: Array) -> Iterate:
    """The `active_gaps` and the duals of the others go to zero, or to what smoothing leaves of
    them."""
    if nlp.is_smoothed:  # a gap near its smoothed value stays, unless x cannot resolve it
        least = Tolerances.of(nlp.dtype).last_step * joined([abs(point.x)] * 2 + [0 * point.y])
        active_gaps &= (point.gaps * point.duals >= 2 * nlp.smoothing) | (point.gaps < least)
    lower, upper, rows = split(nlp, active_gaps)
    below, above, slack = split(nlp, point.gaps)
    side = jnp.where(upper & (~lower | (above < below)), 1.0, -1.0 * (lower | nlp.fixed))
    x = jnp.where(side < 0, nlp.lower, jnp.where(side > 0, nlp.upper, point.x))
    duals, is_equality = split(nlp, point.duals), nlp.is_equality
    y = jnp.where(is_equality, point.y, jnp.where(rows, duals.rows, nlp.smoothing / slack))
    active = rows | is_equality | (nlp.smoothing > 0)
    z = (
        jnp.where(side < 0, -duals.lower, duals.upper)
        if nlp.is_smoothed
        else duals.upper - duals.lower
    )
    return smoothing.off_bounds(nlp, Iterate(x, y, z, active, side.astype(x.dtype)))
