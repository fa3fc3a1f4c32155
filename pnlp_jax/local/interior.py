"""The subproblem of the interior-point method, its iterate and its Newton system.

    minimise    f(x) - mu * sum(log(gaps)) + sum(stretch**2 / elasticity) / 2
    subject to  c(x) + slack = stretch

The gaps are the distances to the lower bounds, those to the upper bounds, and the slacks of the
inequalities, in one vector. Each has a dual. The elasticity falls in step with mu, which gives the
penalty-barrier path of Forsgren and Gill (SIAM J. Optim. 8, 1998). So every subproblem has an
interior, independent rows and bounded multipliers, whatever the user's problem has.

Symbols and constants follow Waechter and Biegler, "On the implementation of an interior-point
filter line-search algorithm for large-scale nonlinear programming", Math. Program. 106 (2006),
here WB, except that all are relative to the `Scale`.
"""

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

_FIRST_BARRIER = 0.3  # as a share of the objective's steepest change
BOUND_PUSH = 0.1  # WB's kappa_1
_SLACK_PUSH = 1e-2
_CENTRED = 100.0  # kappa_epsilon
_LEAST_DECREASE, _MOST_DECREASE = 0.2, 1e-3  # kappa_mu, and a limit to the superlinear fall
_DUAL_SPREAD = 1e10  # kappa_Sigma
_DAMPING = 1e-2  # kappa_d: without it, a gap that nothing limits would grow for ever
# Over mu. More would bend the path of ill-conditioned problems. Less would raise the multipliers
# of those without an interior, which go as its inverse root.
_ELASTICITY = 1e-5
_STEP_DAMPING = 1e-3  # of x: it keeps steps bounded where nothing is curved


class Interior(eqx.Module):
    x: Array
    y: Array
    gaps: Array  # 1 where there is no such bound or inequality
    duals: Array  # 0 there
    stretch: Array


class Subproblem(eqx.Module):
    mu: Array
    elasticity: Array
    damping: Array  # the slope of each gap's cost, for a `mu` of 1
    least_f: Array  # a floor for the scale of f, which may be constant. It falls slower than mu
    row_unit: Array
    f_unit: Array
    force: Array  # the slope of f for which the elasticity was chosen
    smoothing: Array  # the user's own barrier, which stays

    @property
    def barrier(self) -> Array:
        return self.mu + self.smoothing


def has_gap(nlp: Instance) -> Array:
    lower, upper = (jnp.isfinite(bound) & ~nlp.fixed for bound in (nlp.lower, nlp.upper))
    return joined([lower, upper, ~nlp.is_equality])


def split(nlp: Instance, vector: Array) -> list[Array]:
    """The parts for the lower bounds, the upper bounds and the rows."""
    n = nlp.layout.variables
    return [vector[:n], vector[n : 2 * n], vector[2 * n :]]


def gaps_at(nlp: Instance, x: Array, slack: Array) -> Array:
    return jnp.where(has_gap(nlp), joined([x - nlp.lower, nlp.upper - x, slack]), 1.0)


def push_inside(nlp: Instance, x: Array, distance: Array) -> Array:
    distance = jnp.minimum(distance, BOUND_PUSH * (nlp.upper - nlp.lower))
    return jnp.clip(x, nlp.lower + distance, nlp.upper - distance)


def at_rest(nlp: Instance, x: Array) -> tuple[Interior, Subproblem]:
    """Placeholders at x, until `begin` can read the scales there."""
    y, one = nlp.full(0.0, nlp.layout.constraints), nlp.full(1.0)
    gaps = nlp.full(1.0, 2 * len(x) + len(y))
    problem = Subproblem(one, y + 1, 0 * gaps, one, y + 1, one, one, one * nlp.smoothing)
    return Interior(x, y, gaps, 0 * gaps, y), problem


def begin(
    nlp: Instance, x: Array, c: Array, scale: Scale, reach: Array
) -> tuple[Interior, Subproblem]:
    """The first subproblem, and a point on its central path as far as the duals go.

    The barrier goes by the slope of f, which in a fine discretisation is far below its curvature.
    That counts only as far as violated rows will push the point up against it.
    """
    (point, problem), counts, tolerances = at_rest(nlp, x), has_gap(nlp), Tolerances.of(x.dtype)
    push = jnp.minimum(jnp.sum(violation(nlp.is_equality, c) / scale.c, axis=0), 1.0)
    least = jnp.maximum(tolerances.term_floor * push, tolerances.last_step) * scale.f
    mu = _FIRST_BARRIER * reach**2 * jnp.maximum(scale.slope, least)
    gaps = gaps_at(nlp, x, jnp.maximum(jnp.abs(c), _SLACK_PUSH * reach * scale.c))
    point = replace(point, gaps=gaps, duals=jnp.where(counts, (mu + nlp.smoothing) / gaps, 0.0))
    return point, replace(problem, mu=mu, least_f=mu, damping=damping(nlp, gaps, scale))


def damping(nlp: Instance, gaps: Array, scale: Scale) -> Array:
    lower, upper, rows = split(nlp, has_gap(nlp))
    one_sided = joined([lower & ~upper, upper & ~lower, rows])
    return jnp.where(one_sided, _DAMPING / (gaps + joined([scale.x, scale.x, scale.c])), 0.0)


def rescaled(problem: Subproblem, scale: Scale, c: Array) -> Subproblem:
    row_unit = scale.c + jnp.abs(c)
    force = jnp.maximum(scale.slope, problem.least_f + problem.smoothing)
    elasticity = _ELASTICITY * (problem.mu / force) * (row_unit / force) * row_unit
    return replace(problem, elasticity=elasticity, row_unit=row_unit, f_unit=scale.f, force=force)


def row_values(nlp: Instance, gaps: Array, c: Array) -> Array:
    return c + jnp.where(nlp.is_equality, 0.0, split(nlp, gaps)[2])


def infeasibility(nlp: Instance, problem: Subproblem, point: Interior, c: Array) -> Array:
    """WB's theta, less what is rounding."""
    noise = Tolerances.of(c.dtype).noise * (1 + jnp.abs(c) / problem.row_unit)
    errors = jnp.abs(row_values(nlp, point.gaps, c) - point.stretch) / problem.row_unit
    return jnp.sum(jnp.maximum(errors - noise, 0.0), axis=0)


def barrier_objective(problem: Subproblem, gaps: Array, f: Array) -> Array:
    """WB's phi, without the cost of the stretch."""
    return f + jnp.sum(problem.mu * problem.damping * gaps - problem.barrier * jnp.log(gaps), 0)


def restored(nlp: Instance, problem: Subproblem, point: Interior, c: Array) -> Interior:
    """WB's restoration phase takes one step here: stretch each row as far as it is violated."""
    stretch = row_values(nlp, point.gaps, c)
    y = jnp.where(nlp.is_equality, stretch / problem.elasticity, point.y)
    return replace(point, stretch=stretch, y=y)


def is_centred(
    nlp: Instance, problem: Subproblem, point: Interior, lin: Linearisation, scale: Scale
) -> Array:
    """Whether the barrier problem is solved as nearly as its `mu` deserves: WB (7)."""
    noise, allowed = Tolerances.of(scale.x.dtype).noise, _CENTRED * problem.mu
    lower, upper, _ = split(nlp, point.duals - problem.mu * problem.damping)
    imbalance = jnp.where(nlp.fixed, 0.0, lin.value.gradient - lower + upper)
    errors = row_values(nlp, point.gaps, lin.value.c) - problem.elasticity * point.y
    row_size = scale.c + jnp.abs(lin.value.c)
    products = jnp.where(has_gap(nlp), point.gaps * point.duals - problem.smoothing, 0.0)
    allowed += noise * problem.smoothing
    return (
        (largest(imbalance * scale.x) <= allowed + noise * scale.terms)
        & (largest(errors / row_size) <= allowed / scale.f + noise)
        & (largest(products) <= allowed + problem.mu)
    )


def with_lower_barrier(problem: Subproblem, scale: Scale) -> Subproblem:
    """It falls superlinearly: WB (7)."""
    factor = jnp.clip(jnp.sqrt(problem.mu / scale.f), _MOST_DECREASE, _LEAST_DECREASE)
    least = Tolerances.of(scale.x.dtype).least_barrier * scale.f
    mu = jnp.clip(factor * problem.mu, least, problem.mu)
    return replace(problem, mu=mu, least_f=problem.least_f * (mu / problem.mu / _LEAST_DECREASE))


class Equations(eqx.Module):
    """What a phase asks of the Newton system."""

    weights: Weights
    top: Array
    bottom: Array
    least_shift: Array


def _row_target(nlp: Instance, problem: Subproblem, point: Interior) -> Array:
    """The slacks' change, were the multipliers to stay as they are."""
    slack, dual, damping = (split(nlp, v)[2] for v in (point.gaps, point.duals, problem.damping))
    change = (problem.barrier - slack * (point.y + problem.mu * damping)) / dual
    return jnp.where(nlp.is_equality, 0.0, change)


def equations(
    nlp: Instance, problem: Subproblem, point: Interior, lin: Linearisation, scale: Scale
) -> Equations:
    """WB (13), with the gaps and their duals eliminated."""
    counts, relative_mu = has_gap(nlp), problem.mu / scale.f
    noise = Tolerances.of(scale.x.dtype).noise
    lower, upper, _ = split(nlp, point.duals / point.gaps)
    softness = split(nlp, jnp.where(counts, point.gaps / point.duals, 0.0))[2]
    softness += problem.elasticity
    pushes = problem.barrier / point.gaps - problem.mu * problem.damping
    pull = split(nlp, jnp.where(counts, pushes, 0.0))
    errors = row_values(nlp, point.gaps, lin.value.c) - problem.elasticity * point.y
    return Equations(
        Weights(softness, lower + upper, nlp.fixed),
        top=pull[0] - pull[1] - lin.value.gradient,
        bottom=-errors - _row_target(nlp, problem, point),
        least_shift=_STEP_DAMPING * relative_mu + noise,
    )


def gap_changes(nlp: Instance, point: Interior, dx: Array, dy: Array) -> Array:
    """Those that a solution of the Newton system brings, without the pull to the central path."""
    slack, dual = (split(nlp, v)[2] for v in (point.gaps, point.duals))
    return jnp.where(has_gap(nlp), joined([dx, -dx, -slack / dual * dy]), 0.0)


def direction(
    nlp: Instance, problem: Subproblem, point: Interior, dx: Array, dy: Array
) -> Interior:
    """The whole step: WB (12)."""
    gaps = gap_changes(nlp, point, dx, dy)
    gaps += joined([nlp.full(0.0, 2 * len(dx)), _row_target(nlp, problem, point)])
    duals = (problem.barrier - point.duals * gaps) / point.gaps - point.duals
    stretch = problem.elasticity * (point.y + dy) - point.stretch
    return Interior(dx, dy, gaps, jnp.where(has_gap(nlp), duals, 0.0), stretch)


def with_duals(nlp: Instance, problem: Subproblem, point: Interior, duals: Array) -> Interior:
    """Duals within a wide band around the central path, WB (16), and the multipliers to match."""
    central = problem.barrier / point.gaps
    duals = jnp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD) * has_gap(nlp)
    rows = split(nlp, duals - problem.mu * problem.damping)[2]
    return replace(point, duals=duals, y=jnp.where(nlp.is_equality, point.y, rows))


def closing_gaps(nlp: Instance, point: Interior, step: Interior) -> Array:
    """Those that fall faster than their duals as the barrier falls. No unit enters this guess of
    the active set (El-Bakry, Tapia and Zhang, SIAM Review 36, 1994)."""
    return has_gap(nlp) & (step.gaps / point.gaps < step.duals / point.duals)


def small_gaps(nlp: Instance, point: Interior, unit: ResidualScale) -> Array:
    """Those that leave a smaller residual by closing than by losing their duals."""
    gaps = point.gaps / joined([unit.x, unit.x, unit.c])
    return has_gap(nlp) & (gaps < point.duals / joined([unit.gradient, unit.gradient, unit.y]))


def on_active_set(nlp: Instance, point: Interior, closed: Array) -> Iterate:
    """The gaps that are `closed` and the duals of the others go to zero, or to what smoothing
    leaves of them."""
    if nlp.is_smoothed:  # a gap near its goal stays, unless x cannot resolve it
        least = Tolerances.of(nlp.dtype).last_step * joined([abs(point.x)] * 2 + [0 * point.y])
        closed &= (point.gaps * point.duals >= 2 * nlp.smoothing) | (point.gaps < least)
    lower, upper, rows = split(nlp, closed)
    below, above, slack = split(nlp, point.gaps)
    side = jnp.where(upper & (~lower | (above < below)), 1.0, -1.0 * (lower | nlp.fixed))
    x = jnp.where(side < 0, nlp.lower, jnp.where(side > 0, nlp.upper, point.x))
    pushes, is_equality = split(nlp, point.duals), nlp.is_equality
    y = jnp.where(is_equality, point.y, jnp.where(rows, pushes[2], nlp.smoothing / slack))
    active = rows | is_equality | (nlp.smoothing > 0)
    z = jnp.where(side < 0, -pushes[0], pushes[1]) if nlp.is_smoothed else pushes[1] - pushes[0]
    held = Iterate(x, y, z, active, side.astype(x.dtype))
    return smoothing.off_bounds(nlp, held)
