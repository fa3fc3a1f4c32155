"""Backtracking with second-order corrections: section 2.4 of WB (see `interior`)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import in_lanes, while_any
from ..backend.trees import joined, replace, select
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior
from .acceptance import Filter, Merits, Standard
from .interior import Interior, Subproblem

_TO_BOUNDARY = 0.99  # tau_min
_CORRECTIONS = 2  # p_max
_MAX_TRIALS = 50
_RADIUS_GROWTH = 4.0


class Found(NamedTuple):
    point: Interior
    filter: Filter
    radius: Array
    is_stuck: Array  # this subproblem can be solved no better


class _Bend(NamedTuple):
    x: Array
    gaps: Array
    stretch: Array


class _Trial(NamedTuple):
    point: Interior
    length: Array
    bend: _Bend
    corrections: Array
    accepted: Array
    by_armijo: Array
    tries: Array


def search(
    nlp: Instance,
    problem: Subproblem,
    point: Interior,
    step: Interior,
    lin: Linearisation,
    scale: Scale,
    factor: Factor,
    kept: Filter,
    radius: Array,
    live: Array,
) -> Found:
    """Backtrack, bending each trial back to the constraints before giving it up.

    No variable moves by more than `radius` times its size, lest it cross a pole or leave the
    basin of a warm guess. The radius grows whenever it alone shortens a step. A trial at which a
    function is NaN is simply too long.
    """
    tolerances, rows = Tolerances.of(nlp.dtype), times(lin.jacobian, step.x)
    standard = Standard.of(nlp, problem, point, step, rows, lin, scale, kept)
    share = jnp.clip(1 - problem.mu / scale.f, _TO_BOUNDARY, 1 - tolerances.last_step)
    size, to_boundary = largest(step.x / scale.x), longest_step(point.gaps, step.gaps, share)
    longest = jnp.minimum(to_boundary, radius / size)

    def correction(trial: _Trial, c: Array) -> tuple[_Bend, Array]:
        """The bend that takes out the rows' curvature, and whether it is worth a trial."""
        linear = lin.value.c + trial.length * rows + times(lin.jacobian, trial.bend.x)
        dx, dy = factor.solve(jnp.zeros_like(point.x), linear - c)
        gaps = interior.gap_changes(nlp, point, dx, dy)
        is_useful = largest(dx / scale.x) < trial.length * size
        is_useful &= largest((dx - trial.bend.x) / scale.x) > tolerances.eps
        is_inside = trial.length * step.gaps + gaps >= -(1 + share) / 2 * point.gaps
        is_useful &= jnp.all(is_inside, axis=0)
        return _Bend(dx, gaps, problem.elasticity * dy), is_useful

    def attempt(trial: _Trial) -> _Trial:
        x = jnp.clip(point.x + trial.length * step.x + trial.bend.x, nlp.lower, nlp.upper)
        gaps = point.gaps + trial.length * step.gaps + trial.bend.gaps
        stretch = point.stretch + trial.length * step.stretch + trial.bend.stretch
        f, c = nlp.values(x)
        new = _tightened(nlp, replace(point, x=x, gaps=gaps, stretch=stretch), c)
        merits = Merits.at(nlp, problem, new, f, c)
        verdict = standard.judge(merits, trial.length)
        accepted = verdict.by_filter | verdict.by_penalty
        is_curved = ~accepted & (merits.theta > standard.merits.theta) & jnp.isfinite(merits.theta)
        bend, bends = in_lanes(
            goes_on(trial) & is_curved & (trial.corrections < _CORRECTIONS) & (len(c) > 0),
            lambda _: correction(trial, c),
            (trial.bend, no),
        )
        stretch = jnp.where(verdict.by_penalty, interior.row_values(nlp, new.gaps, c), new.stretch)
        return _Trial(
            replace(new, stretch=stretch),
            jnp.where(accepted | bends, trial.length, trial.length / 2),
            select(bends, bend, _Bend(0.0, 0.0, 0.0)),  # type: ignore[arg-type]
            jnp.where(bends, trial.corrections + 1, 0),
            accepted,
            verdict.by_armijo,
            trial.tries + 1,
        )

    def goes_on(trial: _Trial) -> Array:
        in_reach = trial.length >= jnp.maximum(standard.shortest, tolerances.eps * longest)
        has_tries = (in_reach | (trial.tries == 0)) & (trial.tries < _MAX_TRIALS)
        return live & ~trial.accepted & has_tries

    no, zero = nlp.full(False), nlp.full(0)
    straight = _Bend(*map(jnp.zeros_like, (point.x, point.gaps, point.stretch)))
    end = while_any(goes_on, attempt, _Trial(point, longest, straight, zero, no, no, zero))

    moved = replace(end.point, y=point.y + end.length * step.y)
    duals = point.duals + longest_step(point.duals, step.duals, share) * step.duals
    moved = select(end.accepted, interior.with_duals(nlp, problem, moved, duals), point)
    is_still = end.length * size <= tolerances.eps
    is_still &= end.length * largest(step.gaps / point.gaps) <= tolerances.rounding
    is_blocked, is_feasible = ~end.accepted | is_still, standard.merits.theta <= tolerances.residual
    gains_nothing = (end.length == 1) & (jnp.abs(standard.slope) <= standard.noise)
    restored = interior.restored(nlp, problem, point, lin.value.c)
    grows = end.accepted & (end.length == longest) & (longest < to_boundary)
    return Found(
        select(is_blocked & ~is_feasible, restored, moved),
        select(end.by_armijo, kept, kept.with_pair(standard.margins)),
        jnp.where(grows, _RADIUS_GROWTH * radius, radius),
        is_feasible & (is_blocked | gains_nothing),
    )


def longest_step(values: Array, changes: Array, share: ArrayLike, most: float = 1.0) -> Array:
    """WB (15)."""
    lengths = jnp.where(changes < 0, share * -values / changes, jnp.inf)
    return jnp.min(lengths, axis=0, initial=most)


def _tightened(nlp: Instance, planned: Interior, c: Array) -> Interior:
    """A slack takes up all the room that its row has, and no row is stretched more than it needs.
    That lowers both theta and phi. A gap that is too small for x to resolve stays as planned."""
    measured = interior.gaps_at(nlp, planned.x, planned.stretch - c)
    noise = Tolerances.of(c.dtype).noise * jnp.abs(planned.x)
    least = joined([noise, noise, interior.split(nlp, planned.gaps)[2]])
    gaps = jnp.where(measured > least, measured, planned.gaps)
    limits = jnp.minimum(planned.stretch, 0.0), jnp.maximum(planned.stretch, 0.0)
    stretch = jnp.clip(interior.row_values(nlp, gaps, c), *limits)
    return replace(planned, gaps=gaps, stretch=stretch)
