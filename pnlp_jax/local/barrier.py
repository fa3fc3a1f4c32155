"""The global phase of `minimise`: a sequence of subproblems, each solved by Newton's method."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior, line_search
from .acceptance import Filter
from .active_set import Iterate, violation
from .interior import Interior, Subproblem
from .units import Units

# Shares of the scale of f. Below the first the active set is tried once two subproblems agree on
# it, and below the second it is tried in any case.
_AGREED_BARRIER, _LATE_BARRIER = 1e-4, 1e-8
_SHARE_OF_SMOOTHING = 1e-3
_LAST_TRIES = 4  # at the least barrier
# Violated rows, or f on the way to a distant solution, pull much harder than f did at the guess. A
# first barrier below this share of their work lets them drag the point along the bounds, one
# bound for each step.
_SHARE_OF_WORK = 1e-2
_OUTGROWN = 10.0  # the factor by which a scale must grow before a subproblem follows it


class Barrier(eqx.Module):
    point: Interior
    problem: Subproblem
    filter: Filter
    reach: Array  # 1 for a cold start. Less keeps the first steps near it
    radius: Array
    has_begun: Array
    solved: Array  # how many subproblems
    has_fallen: Array  # mu has, in this step
    is_stuck: Array
    last_tries: Array
    closed: Array  # the latest guess of the active set

    @classmethod
    def at(cls, nlp: Instance, x: Array, reach: Array) -> "Barrier":
        point, problem = interior.at_rest(nlp, x)
        no, zero, empty = nlp.full(False), nlp.full(0), Filter.empty(problem.mu)
        return cls(point, problem, empty, reach, reach, no, zero, no, no, zero, point.gaps < 0)


def update_subproblem(nlp: Instance, state: Barrier, lin: Linearisation, units: Units) -> Barrier:
    """Set up the first, go on to the next if this one is solved, or follow scales that grow."""
    point, problem, c, scale = state.point, state.problem, lin.value.c, units.scale
    solved = state.is_stuck | interior.is_centred(nlp, problem, point, lin, scale)
    solved &= state.has_begun
    lower = interior.with_lower_barrier(problem, scale)
    # f has done work only if it fell. Else the barrier would feed on the slopes that it climbs.
    descent = jnp.minimum(scale.slope, units.first_f - lin.value.f)
    work = jnp.maximum(largest(point.y * violation(nlp.is_equality, c)), descent)
    wanted = _SHARE_OF_WORK * state.reach**2 * work
    rises = (state.solved == 0) & (wanted > _OUTGROWN * problem.mu)
    higher = replace(problem, mu=wanted, damping=interior.damping(nlp, point.gaps, scale))
    onward = select(solved, lower, select(rises, higher, problem))
    first = interior.begin(nlp, point.x, c, scale, state.reach)
    point, fresh = select(state.has_begun, (point, onward), first)
    fresh = interior.rescaled(fresh, scale, c)
    # Were the rows to stay as soft while f steepens, it could tear them without limit.
    renews = ~state.has_begun | solved | rises | (fresh.force > _OUTGROWN * problem.force)
    point = replace(point, stretch=fresh.elasticity * point.y)
    empty = Filter.empty(interior.infeasibility(nlp, fresh, point, c))
    return replace(
        select(renews, replace(state, point=point, problem=fresh, filter=empty), state),
        has_begun=nlp.full(True),
        solved=state.solved + solved,
        has_fallen=solved,
        last_tries=state.last_tries + (solved & (lower.mu > problem.mu / 2)),
    )


class Progress(eqx.Module):
    guess: Iterate  # the point, put on the active set that it seems to head for
    is_ripe: Array  # for a try of that guess
    is_infeasible: Array
    is_exhausted: Array


def step(
    nlp: Instance,
    state: Barrier,
    lin: Linearisation,
    scale: Scale,
    unit: ResidualScale,
    factor: Factor,
    solution: tuple[Array, Array],
    live: Array,
) -> tuple[Barrier, Progress]:
    """Search along the Newton direction, and say what the subproblems have shown so far."""
    tolerances, problem, point = Tolerances.of(nlp.dtype), state.problem, state.point
    direction = interior.direction(nlp, problem, point, *solution)
    found = line_search.search(
        nlp, problem, point, direction, lin, scale, factor, state.filter, state.radius, live
    )
    is_last, is_exhausted = state.last_tries > 0, state.last_tries > _LAST_TRIES
    closed = jnp.where(
        is_last,
        interior.small_gaps(nlp, found.point, unit),
        interior.closing_gaps(nlp, point, direction),
    )
    has_settled = jnp.all(closed == state.closed, axis=0)
    low_enough = jnp.where(has_settled, _AGREED_BARRIER, _LATE_BARRIER)
    # Once the pull of the violated rows dwarfs that of f, the point minimises their violation.
    violated = violation(nlp.is_equality, lin.value.c)
    tension = inner(jnp.abs(point.y), violated) / jnp.maximum(scale.slope, problem.barrier)
    is_torn = tension > jnp.where(is_exhausted, 1.0, 1 / tolerances.last_step)
    is_torn &= largest(violated / problem.row_unit) > tolerances.residual
    # Once the user's barrier dominates, the point is near its goal whatever seems to close.
    is_smooth = problem.mu < _SHARE_OF_SMOOTHING * problem.smoothing
    is_low = is_last | is_smooth | (problem.mu <= low_enough * scale.f)
    moved = replace(
        state, **found._asdict(), closed=jnp.where(state.has_fallen, closed, state.closed)
    )
    return moved, Progress(
        guess=interior.on_active_set(nlp, found.point, closed),
        is_ripe=state.has_fallen & (tension < 1) & is_low,
        is_infeasible=state.has_fallen & is_torn,
        is_exhausted=is_exhausted,
    )
