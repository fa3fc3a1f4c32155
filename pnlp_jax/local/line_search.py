"""Backtracking with second-order corrections: section 2.4 of WB (see `interior`)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import in_lanes, while_any
from ..backend.trees import joined, replace, select
from ..core.mehrotra import longest_step
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import diagonal, largest, times, transpose_times
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior
from .acceptance import AcceptanceTest, Filter, Merits
from .interior import BarrierProblem, InteriorPoint
from .scales import RunScales

_TO_BOUNDARY = 0.99  # tau_min
_MAX_CORRECTIONS = 2  # p_max
_MAX_TRIALS = 50
_SHORT, JAMMED = 0.1, 5  # a share of a step, and so many such steps in a row
_RADIUS_GROWTH = 4.0  # after a step that only the radius has shortened


class SearchResult(NamedTuple):
    point: InteriorPoint
    filter: Filter
    radius: Array
    short_steps: Array  # in a row, which the boundary has cut to a small share
    is_stalled: Array  # this barrier problem can be solved no better


class Taken(NamedTuple):
    """What the `watchdog` needs to know of a step."""

    is_cut: Array  # by backtracking
    is_leap: Array  # it failed the tests
    size: Array  # as a radius
    first_merit: Array  # the penalty function before it
    merit: Array  # and after it


class _Correction(NamedTuple):
    x: Array
    gaps: Array
    elastics: Array


class _Trial(NamedTuple):
    point: InteriorPoint
    length: Array
    correction: _Correction
    corrections: Array
    accepted: Array
    keeps_filter: Array
    is_leap: Array
    merit: Array
    tries: Array


def search(
    nlp: Instance,
    problem: BarrierProblem,
    point: InteriorPoint,
    step: InteriorPoint,
    lin: Linearisation,
    scales: RunScales,
    factor: Factor,
    kept: Filter,
    radius: Array,
    short_steps: Array,
    may_leap: Array,
    live: Array,
) -> tuple[SearchResult, Taken]:
    """Backtrack. A trial that raises theta gets second-order corrections before it is halved.

    No variable moves by more than `radius` times its size, lest it cross a pole or leave the
    basin of a warm guess. A trial at which a function is NaN is simply too long. If the step
    `may_leap`, that is the only reason to halve it.
    """
    tolerances, scale, rows = Tolerances.of(nlp.dtype), scales.scale, times(lin.jacobian, step.x)
    test = AcceptanceTest.of(nlp, problem, point, step, rows, lin, scales, kept)
    share = jnp.clip(1 - problem.mu / scale.f, _TO_BOUNDARY, 1 - tolerances.last_step)
    size, to_boundary = largest(step.x / scale.x), longest_step(point.gaps, step.gaps, share)
    reach = radius * jnp.minimum(scale.x, scales.greatest_size)
    if nlp.has_curved_rows:
        reach = jnp.minimum(reach, _within_bends(point, lin, scale))
    # A reach is often |x|. A variable that enters squared would land on zero, and never leave it.
    to_reach = 1 / largest(step.x / reach)
    longest = jnp.minimum(to_boundary, jnp.where(to_reach < 1, _TO_BOUNDARY * to_reach, 1.0))

    def second_order_correction(trial: _Trial, c: Array) -> tuple[_Correction, Array]:
        """The step that cancels the rows' curvature, and whether it is worth a trial."""
        linear = lin.value.c + trial.length * rows + times(lin.jacobian, trial.correction.x)
        dx, dy = factor.solve(jnp.zeros_like(point.x), linear - c)
        gaps = interior.gap_changes(nlp, point, dx, dy)
        is_useful = largest(dx / scale.x) < trial.length * size
        is_useful &= largest((dx - trial.correction.x) / scale.x) > tolerances.eps
        is_inside = trial.length * step.gaps + gaps >= -(1 + share) / 2 * point.gaps
        is_useful &= jnp.all(is_inside, axis=0)
        return _Correction(dx, gaps, problem.elasticity * dy), is_useful

    def attempt(trial: _Trial) -> _Trial:
        x = jnp.clip(point.x + trial.length * step.x + trial.correction.x, nlp.lower, nlp.upper)
        gaps = point.gaps + trial.length * step.gaps + trial.correction.gaps
        elastics = point.elastics + trial.length * step.elastics + trial.correction.elastics
        f, c = nlp.values(x)
        new = _with_slacks_reset(nlp, problem, replace(point, x=x, gaps=gaps, elastics=elastics), c)
        merits = Merits.at(nlp, problem, new, f, c)
        passed = test.apply(merits, trial.length)
        accepted = passed.by_filter | passed.by_penalty
        is_curved = ~accepted & (merits.theta > test.merits.theta) & jnp.isfinite(merits.theta)
        correction, corrects = in_lanes(
            goes_on(trial) & is_curved & (trial.corrections < _MAX_CORRECTIONS) & (len(c) > 0),
            lambda _: second_order_correction(trial, c),
            (trial.correction, no),
        )
        is_leap = may_leap & ~accepted & ~corrects & jnp.isfinite(merits.penalty)
        accepted |= is_leap
        elastics = jnp.where(passed.by_penalty, interior.row_values(nlp, new.gaps, c), new.elastics)
        return _Trial(
            replace(new, elastics=elastics),
            jnp.where(accepted | corrects, trial.length, trial.length / 2),
            select(corrects, correction, _Correction(0.0, 0.0, 0.0)),  # type: ignore[arg-type]
            jnp.where(corrects, trial.corrections + 1, 0),
            accepted,
            passed.by_armijo | is_leap,
            is_leap,
            merits.penalty,
            trial.tries + 1,
        )

    def goes_on(trial: _Trial) -> Array:
        is_long_enough = trial.length >= jnp.maximum(test.shortest, tolerances.eps * longest)
        has_tries = (is_long_enough | (trial.tries == 0)) & (trial.tries < _MAX_TRIALS)
        return live & ~trial.accepted & has_tries

    no, zero = nlp.full(False), nlp.full(0)
    none = _Correction(*map(jnp.zeros_like, (point.x, point.gaps, point.elastics)))
    end = while_any(goes_on, attempt, _Trial(point, longest, none, zero, no, no, no, longest, zero))

    # The duals take a step length of their own.
    moved = replace(end.point, y=point.y + end.length * step.y)
    duals = point.duals + longest_step(point.duals, step.duals, share) * step.duals
    moved = select(end.accepted, interior.with_duals(nlp, problem, moved, duals), point)
    # A search that cannot move restores feasibility, or ends the barrier problem if it has that.
    is_tiny = (
        end.length * largest(step.x / jnp.maximum(scale.x, jnp.abs(point.x))) <= tolerances.eps
    )
    # A gap that x cannot resolve is reset after each step, and so would shrink for ever.
    are_gaps_still = end.length * largest(step.gaps / point.gaps) <= tolerances.rounding
    is_tiny &= are_gaps_still | (short_steps >= JAMMED)
    is_blocked, is_feasible = ~end.accepted | is_tiny, test.merits.theta <= tolerances.residual
    is_whole = (end.length == 1) | (size <= tolerances.noise)
    gains_nothing = is_whole & (jnp.abs(test.slope) <= test.noise)
    restored = interior.restored(nlp, problem, point, lin.value.c)
    grows = end.accepted & (end.length == longest) & (longest < to_boundary)
    merits = test.merits.penalty, jnp.where(is_blocked, jnp.inf, end.merit)
    taken = Taken(end.length < longest, end.is_leap, radius * end.length / to_reach, *merits)
    return SearchResult(
        select(is_blocked & ~is_feasible, restored, moved),
        select(end.keeps_filter, kept, kept.with_pair(test.margins)),
        jnp.where(grows, _RADIUS_GROWTH * radius, radius),
        (short_steps + 1) * (to_boundary < _SHORT),
        is_feasible & (is_blocked | gains_nothing),
    ), taken


def _within_bends(point: InteriorPoint, lin: Linearisation, scale: Scale) -> Array:
    """How far each variable can move before its curvature changes the Lagrangian's slope by the
    size of that slope's terms.

    The filter cannot tell. A control that acts on one of n intervals changes its rows n times less
    than a state does, so it could turn an angle many times round unseen. Until multipliers show
    the rows' curvature, each variable therefore gets only its share of its length.
    """
    terms = jnp.abs(lin.objective_gradient(point.y))
    terms += transpose_times(abs(lin.jacobian), jnp.abs(point.y))
    curvature = jnp.abs(diagonal(lin.hessian))
    straight = jnp.where(curvature > 0, terms / curvature, jnp.inf)
    share = jnp.maximum(jnp.abs(point.x), jnp.clip(1.0, scale.x / len(scale.x), scale.x))
    return jnp.where(jnp.any(point.y != 0, axis=0), jnp.maximum(straight, share), share)


def _with_slacks_reset(
    nlp: Instance, problem: BarrierProblem, planned: InteriorPoint, c: Array
) -> InteriorPoint:
    """Reset the slacks to the room that their rows have, and shrink the elastic variables.

    That lowers both theta and phi. A gap that is too small for x to resolve stays as planned.
    """
    measured = interior.gaps_at(nlp, planned.x, planned.elastics - c)
    noise = Tolerances.of(c.dtype).noise * jnp.abs(planned.x)
    least = joined([noise, noise, interior.of_rows(nlp, planned.gaps) + problem.row_rounding])
    gaps = jnp.where(measured > least, measured, planned.gaps)
    limits = jnp.minimum(planned.elastics, 0.0), jnp.maximum(planned.elastics, 0.0)
    elastics = jnp.clip(interior.row_values(nlp, gaps, c), *limits)
    return replace(planned, gaps=gaps, elastics=elastics)
