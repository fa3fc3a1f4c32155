"""The global phase of `minimise`: a sequence of barrier problems, each solved by Newton's method."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..linalg.system import Factor
from ..model.linearisation import Linearisation
from ..model.model import Model
from . import interior, line_search, restoration
from .interior import Interior, Subproblem
from .line_search import Filter

# Shares of the scale of f. Below the first the active set is tried once two barrier problems agree
# on it, and below the second it is tried in any case.
_AGREED_BARRIER, _LATE_BARRIER = 1e-4, 1e-8
_LAST_TRIES = 4  # at the least barrier
_FIRST_RADIUS = 1.0


class Barrier(eqx.Module):
    point: Interior
    problem: Subproblem
    suspended: Subproblem  # the one that restoration returns to
    filter: Filter
    radius: Array
    has_begun: Array
    is_blocked: Array  # the line search found no point
    has_fallen: Array  # mu has, in this step
    last_tries: Array
    goal: Array  # the infeasibility at which restoration ends
    closed: Array  # the latest guess of the active set

    @classmethod
    def at(cls, model: Model, x: Array, reach: Array) -> "Barrier":
        """`reach` is 1 for a cold start. Less keeps the first steps near x."""
        point, problem = interior.at_rest(model, x)
        no, unset = jnp.array(False), jnp.full_like(reach, jnp.inf)
        empty, closed = Filter.empty(unset), point.gaps < 0
        return cls(point, problem, problem, empty, reach, no, no, no, jnp.int32(0), unset, closed)


def _theta(model: Model, problem: Subproblem, point: Interior, lin: Linearisation) -> Array:
    return interior.infeasibility(model, problem, point.gaps, lin.value.c)


def begun(model: Model, state: Barrier, lin: Linearisation, scale: Scale) -> Barrier:
    point, problem = interior.begin(model, state.point.x, lin, scale, state.radius)
    started = replace(
        state,
        point=point,
        problem=problem,
        filter=Filter.empty(_theta(model, problem, point, lin)),
        radius=_FIRST_RADIUS * state.radius,
        has_begun=jnp.array(True),
    )
    return select(state.has_begun, state, started)


def with_barrier_updated(model: Model, state: Barrier, lin: Linearisation, scale: Scale) -> Barrier:
    """Go on to the next barrier problem if this one is solved, or can be solved no better."""
    problem, restoring = state.problem, state.problem.restoring
    solved = state.is_blocked | interior.is_centred(model, problem, state.point, lin, scale)
    lower = interior.with_lower_barrier(problem, scale)
    lower = select(restoring, lower, interior.rescaled(lower, scale, lin.value.c))
    empty = Filter.empty(_theta(model, lower, state.point, lin))
    return replace(
        state,
        problem=select(solved, lower, problem),
        filter=select(solved & ~restoring, empty, state.filter),
        has_fallen=solved,
        last_tries=state.last_tries + (solved & ~restoring & (lower.mu > problem.mu / 2)),
        goal=jnp.where(solved & ~restoring, jnp.inf, state.goal),
    )


class Progress(eqx.Module):
    is_ripe: Array  # for a try of the active set
    is_infeasible: Array
    is_exhausted: Array


def step(
    model: Model,
    alpha: Array,
    state: Barrier,
    lin: Linearisation,
    scale: Scale,
    factor: Factor,
    solution: tuple[Array, Array],
) -> tuple[Barrier, Progress]:
    """Search along the Newton direction, and enter or leave the restoration phase."""
    tolerances, problem, c = Tolerances.of(alpha.dtype), state.problem, lin.value.c
    direction = interior.direction(model, problem, state.point, *solution)
    found = line_search.search(
        model,
        alpha,
        problem,
        state.point,
        direction,
        lin,
        scale,
        factor,
        state.filter,
        state.radius,
    )
    closed = interior.closing_gaps(model, state.point, direction)
    relative_mu, agreed = problem.mu / scale.f, jnp.all(closed == state.closed)
    is_ripe = relative_mu <= jnp.where(agreed, _AGREED_BARRIER, _LATE_BARRIER)
    is_ripe |= state.last_tries > 0
    is_still = found.length * largest(direction.x / scale.x) <= tolerances.eps
    is_still &= found.length * largest(direction.gaps / state.point.gaps) <= tolerances.rounding
    is_blocked = ~found.accepted | is_still
    moved = replace(
        state,
        point=found.point,
        filter=found.filter,
        radius=found.radius,
        is_blocked=is_blocked,
        closed=jnp.where(state.has_fallen, closed, state.closed),
    )

    violation = restoration.level(model, problem, c)
    is_feasible = violation <= tolerances.residual
    theta = _theta(model, select(problem.restoring, state.suspended, problem), state.point, lin)
    point, restoring = restoration.begin(model, problem, state.point, c, scale)
    goal = restoration.REDUCTION * jnp.minimum(theta, state.goal / restoration.REDUCTION)
    entered = replace(moved, point=point, problem=restoring, suspended=problem, goal=goal)
    point = restoration.end(model, state.suspended, state.point)
    left = replace(moved, point=point, problem=state.suspended)
    enters = ~problem.restoring & is_blocked & (theta > tolerances.residual) & ~is_feasible
    leaves = problem.restoring & ((theta <= state.goal) | is_feasible & state.has_fallen)
    switched = replace(select(enters, entered, left), is_blocked=jnp.array(False))
    is_stuck = problem.restoring & ~leaves & (relative_mu <= tolerances.rounding)
    return select(enters | leaves, switched, moved), Progress(
        is_ripe=is_ripe & state.has_fallen & ~problem.restoring & ~enters,
        is_infeasible=is_stuck & state.has_fallen,
        is_exhausted=state.last_tries > _LAST_TRIES,
    )
