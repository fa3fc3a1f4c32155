"""The global phase of `minimise`: a sequence of barrier problems, solved by Newton's method."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace, select
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior, line_search
from .acceptance import Filter
from .active_set import Iterate, violation
from .blocking import Blocking
from .inertia import NewtonStep
from .interior import BarrierProblem, InteriorPoint
from .scales import RunScales
from .watchdog import Watchdog

# Values of mu, as shares of the scale of f. Below the first, the active set is tried once two
# barrier problems agree on it. Below the second it is tried in any case.
_AGREED_BARRIER, _LATE_BARRIER = 1e-4, 1e-8
_SHARE_OF_SMOOTHING = 1e-3  # below this share of the user's own barrier, mu no longer matters
_LAST_TRIES = 4  # of an active set, once mu is at its floor
# The terms y * violation, or the fall of f towards a distant solution, can dwarf the slope of f at
# the guess. If the first mu is below this share of them, each step ends on one more bound.
_LEAST_FIRST_BARRIER = 1e-2
_MOST_LATER_BARRIER = 0.1  # the share of f's slope to which mu rises once the steps have jammed
_RESCALE_FACTOR = 10.0  # by which a scale must grow before the barrier problem follows it


class Barrier(eqx.Module):
    point: InteriorPoint
    problem: BarrierProblem
    filter: Filter
    watchdog: Watchdog | None
    first_radius: Array  # 1 for a cold start. Less keeps the first steps near the guess
    radius: Array  # no variable moves by more than this times its size
    has_begun: Array
    solved: Array  # how many barrier problems
    mu_has_fallen: Array  # in this step
    short_steps: Array  # in a row
    blocking: Blocking | None  # if the model has kinks or jumps
    is_stalled: Array  # the line search can solve this barrier problem no better
    last_tries: Array
    active_gaps: Array  # the latest guess of the active set

    @classmethod
    def at(cls, nlp: Instance, x: Array, radius: Array) -> "Barrier":
        point, problem = interior.placeholders(nlp, x)
        no, zero = nlp.full(False), nlp.full(0)
        return cls(
            point,
            problem,
            Filter.empty(problem.mu),
            Watchdog.at(nlp, point),
            first_radius=radius,
            radius=radius,
            has_begun=no,
            solved=zero,
            mu_has_fallen=no,
            is_stalled=no,
            short_steps=zero,
            blocking=Blocking.none(nlp, x),
            last_tries=zero,
            active_gaps=point.gaps < 0,
        )


def update_problem(nlp: Instance, state: Barrier, lin: Linearisation, scales: RunScales) -> Barrier:
    """Set up the first barrier problem, lower mu if this one is solved, or follow grown scales."""
    point, problem, c, scale = state.point, state.problem, lin.value.c, scales.scale
    lower = interior.with_lower_barrier(problem, scale)
    can_fall = lower.mu <= problem.mu / 2
    is_violated = scales.violation > Tolerances.of(nlp.dtype).residual
    # At the least mu a feasible point goes on while f falls, as it may along a valley.
    is_centred = interior.is_centred(nlp, problem, point, lin, scale) & (can_fall | is_violated)
    solved = state.is_stalled | is_centred
    may_change = (
        state.has_begun & ~state.watchdog.is_watching if state.watchdog else state.has_begun
    )
    solved &= may_change
    higher, rises = _with_higher_barrier(nlp, state, lin, scales)
    updated = select(solved, lower, select(rises, higher, problem))
    first = interior.begin(nlp, point.x, c, scale, state.first_radius)
    point, updated = select(state.has_begun, (point, updated), first)
    updated = interior.rescaled(updated, scale, c, scales.unit.c_rounding)
    # If the penalty did not grow with the slope of f, the violation could grow without limit.
    is_steeper = updated.f_slope > _RESCALE_FACTOR * problem.f_slope
    is_new = ~state.has_begun | solved | (rises | is_steeper) & may_change
    point = replace(point, elastics=updated.elasticity * point.y)
    empty = Filter.empty(interior.infeasibility(nlp, updated, point, c))
    return replace(
        select(is_new, replace(state, point=point, problem=updated, filter=empty), state),
        has_begun=nlp.full(True),
        short_steps=state.short_steps * ~is_new,
        solved=state.solved + solved,
        mu_has_fallen=solved,
        last_tries=state.last_tries + (solved & ~can_fall),
    )


def _with_higher_barrier(
    nlp: Instance, state: Barrier, lin: Linearisation, scales: RunScales
) -> tuple[BarrierProblem, Array]:
    """The barrier problem with the mu that this point calls for, and whether to take it.

    That is for the first problem, and for a later one whose steps jam at the boundary.
    """
    point, problem, scale, is_first = state.point, state.problem, scales.scale, state.solved == 0
    strain = largest(point.y * violation(nlp.is_equality, lin.value.c))
    # The slope counts only as far as f has fallen. Else a large mu would raise f, and so itself.
    descent = jnp.minimum(scale.slope, scales.first_f - lin.value.f)
    first = _LEAST_FIRST_BARRIER * jnp.maximum(strain, descent)
    later = jnp.minimum(strain, _MOST_LATER_BARRIER * scale.slope)
    mu = state.first_radius**2 * jnp.where(is_first, first, later)
    rises = (is_first | (state.short_steps >= line_search.JAMMED)) & (
        mu > _RESCALE_FACTOR * problem.mu
    )
    softness, damping = (
        jnp.where(is_first, mu, problem.softness),
        interior.damping(nlp, point.gaps, scale),
    )
    return replace(problem, mu=mu, softness=softness, damping=damping), rises


class Progress(eqx.Module):
    guess: Iterate  # the point, put on the active set that it seems to head for
    should_polish: Array  # that guess
    is_infeasible: Array
    is_exhausted: Array  # mu is at its floor, and the last tries have failed
    is_blocked: Array  # by a kink or a jump


def step(
    nlp: Instance,
    state: Barrier,
    lin: Linearisation,
    scales: RunScales,
    newton: NewtonStep,
    live: Array,
) -> tuple[Barrier, Progress]:
    """Search along the Newton direction, and say what the barrier problems have shown so far."""
    problem, point, scale, repel = state.problem, state.point, scales.scale, scales.poles.repel
    direction = interior.direction(nlp, problem, point, *newton.solution[:2])
    found, taken = line_search.search(
        nlp,
        problem,
        point,
        direction,
        lin,
        scales,
        newton.factor,
        state.filter,
        state.radius,
        state.short_steps,
        state.watchdog.allows_leap if state.watchdog else nlp.full(False),
        live,
    )
    if watchdog := state.watchdog:
        watchdog, found = watchdog.after(point, found, taken)
    if blocking := state.blocking:
        move, counted = found.point.x - point.x, blocking.steps * ~state.mu_has_fallen
        blocking = blocking._replace(steps=counted)
        blocking = blocking.after(nlp, point.x, point.y, move, direction.x, scales.size, live)
    is_last, is_exhausted = state.last_tries > 0, state.last_tries > _LAST_TRIES
    active_gaps = jnp.where(
        is_last,
        interior.small_gaps(nlp, found.point, scales.unit),
        interior.closing_gaps(nlp, point, direction),
    )
    active_gaps &= ~joined([repel, repel, nlp.full(False, len(point.y))])
    is_mu_small = is_last | _is_mu_small(state, active_gaps, scale)
    is_nearly_feasible, is_infeasible = _feasibility(nlp, state, lin.value.c, scale, is_exhausted)
    latest = jnp.where(state.mu_has_fallen, active_gaps, state.active_gaps)
    kept = {"active_gaps": latest, "blocking": blocking, "watchdog": watchdog}
    return replace(state, **found._asdict(), **kept), Progress(
        guess=interior.on_active_set(nlp, found.point, active_gaps),
        should_polish=state.mu_has_fallen & is_nearly_feasible & is_mu_small,
        is_infeasible=state.mu_has_fallen & is_infeasible,
        is_exhausted=is_exhausted,
        is_blocked=blocking.ends_run if blocking else nlp.full(False),
    )


def _is_mu_small(state: Barrier, active_gaps: Array, scale: Scale) -> Array:
    """Whether it is small enough to trust this guess of the active set."""
    problem, agrees = state.problem, jnp.all(active_gaps == state.active_gaps, axis=0)
    limit = jnp.where(agrees, _AGREED_BARRIER, _LATE_BARRIER) * scale.f
    return (problem.mu < _SHARE_OF_SMOOTHING * problem.smoothing) | (problem.mu <= limit)


def _feasibility(
    nlp: Instance, state: Barrier, c: Array, scale: Scale, is_exhausted: Array
) -> tuple[Array, Array]:
    """Whether the point is nearly feasible, and whether the problem is locally infeasible.

    Once the penalty and its forces dwarf f, a solution of the barrier problem minimises the
    violation. Its value alone is large too where x is only far too small.
    """
    tolerances, problem = Tolerances.of(nlp.dtype), state.problem
    violated = violation(nlp.is_equality, c)
    slope = jnp.maximum(scale.slope, problem.barrier)
    penalty = inner(jnp.abs(state.point.y), violated) / slope
    dominates = (tolerances.last_step * penalty > 1) & (tolerances.short_step * scale.terms > slope)
    dominates |= is_exhausted & (penalty > 1)
    return penalty < 1, dominates & (largest(violated / problem.row_unit) > tolerances.residual)
