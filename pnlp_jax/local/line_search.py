"""The filter line search of Waechter and Biegler (see `interior`), sections 2.3 and 2.4."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace, select
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..linalg.system import Factor
from ..model.linearisation import Linearisation
from ..model.model import Model
from . import interior
from .interior import Interior, Subproblem

_TO_BOUNDARY = 0.99  # tau_min
_ARMIJO = 1e-8  # eta_phi
_THETA_MARGIN, _PHI_MARGIN = 1e-5, 1e-8  # gamma_theta, gamma_phi
_THETA_POWER, _PHI_POWER = 1.1, 2.3  # s_theta, s_phi
_THETA_RANGE = 1e4
_SHORTEST = 0.05  # gamma_alpha
_CORRECTIONS = 2  # p_max
_MAX_TRIALS = 50
_FILTER_SIZE = 32


class Filter(eqx.Module):
    """The latest pairs (theta, phi) that no point may be worse than in both."""

    pairs: Array
    first_theta: Array  # at least 1

    @classmethod
    def empty(cls, theta: Array) -> "Filter":
        return cls(jnp.full((2, _FILTER_SIZE), jnp.inf, theta.dtype), jnp.maximum(theta, 1.0))

    def admits(self, theta: Array, phi: Array) -> Array:
        is_worse = (theta > self.pairs[0]) & (phi > self.pairs[1])
        return (theta <= _THETA_RANGE * self.first_theta) & ~jnp.any(is_worse)

    def with_pair(self, theta: Array, phi: Array) -> "Filter":
        return replace(
            self, pairs=joined([jnp.stack([theta, phi])[:, None], self.pairs[:, :-1]], 1)
        )


class Found(NamedTuple):
    point: Interior  # the old one, if none was accepted
    filter: Filter
    accepted: Array
    length: Array  # as a share of the step
    radius: Array


class _Trial(NamedTuple):
    x: Array
    gaps: Array
    length: Array
    bend: tuple[Array, Array]  # of x and the gaps
    corrections: Array
    accepted: Array
    is_armijo: Array
    count: Array


def _longest(values: Array, changes: Array, share: Array) -> Array:
    """WB (15)."""
    return jnp.min(jnp.where(changes < 0, -share * values / changes, jnp.inf), initial=1.0)


def search(
    model: Model,
    alpha: Array,
    problem: Subproblem,
    point: Interior,
    step: Interior,
    lin: Linearisation,
    scale: Scale,
    factor: Factor,
    kept: Filter,
    radius: Array,
) -> Found:
    """Backtrack, bending each trial back to the constraints before giving it up.

    No variable moves by more than `radius` times its size, lest it cross a pole or leave the
    basin of a warm guess. The radius grows whenever it alone shortens a step. A trial at which a
    function is NaN is simply too long.
    """
    tolerances, restoring = Tolerances.of(alpha.dtype), problem.restoring

    def measures(x: Array, gaps: Array, f: Array, c: Array) -> tuple[Array, Array]:
        theta = jnp.where(restoring, 0.0, interior.infeasibility(model, problem, gaps, c))
        return theta, interior.objective(model, problem, x, gaps, f, c)

    theta, phi = measures(point.x, point.gaps, lin.value.f, lin.value.c)
    rows = times(lin.jacobian, step.x)
    slope = interior.slope(model, problem, point, step, lin, rows)
    noise = tolerances.noise * (jnp.abs(phi) + scale.f + jnp.abs(point.y) @ scale.c)
    is_small = theta <= kept.first_theta / _THETA_RANGE
    # From this length on, the step is held to the Armijo rule: the switching condition, WB (19).
    descent = jnp.maximum(-slope, 0.0) / problem.f_unit
    switch = jnp.where(is_small & (descent > 0), theta**_THETA_POWER / descent**_PHI_POWER, jnp.inf)
    switch = jnp.where(theta == 0, 0.0, switch)
    shortest = jnp.minimum(jnp.fmin(_THETA_MARGIN, _PHI_MARGIN * theta / descent), switch)
    share = jnp.clip(1 - problem.mu / scale.f, _TO_BOUNDARY, 1 - tolerances.eps**0.5)
    size = largest(step.x / scale.x)
    to_boundary = _longest(point.gaps, step.gaps, share)
    longest = jnp.minimum(to_boundary, radius / size)
    shortest = jnp.maximum(_SHORTEST * shortest, tolerances.eps * longest)

    def attempt(trial: _Trial) -> _Trial:
        x = jnp.clip(point.x + trial.length * step.x + trial.bend[0], model.lower, model.upper)
        planned = point.gaps + trial.length * step.gaps + trial.bend[1]
        f, c = model.values(x, alpha)
        gaps = _measured_gaps(model, x, c, planned)
        new_theta, new_phi = measures(x, gaps, f, c)
        is_armijo = trial.length > switch
        progress = jnp.where(
            is_armijo,
            new_phi <= phi + _ARMIJO * trial.length * jnp.minimum(slope, 0.0) + noise,
            (new_theta <= (1 - _THETA_MARGIN) * theta)
            | (new_phi <= phi - _PHI_MARGIN * theta * problem.f_unit + noise),
        )
        is_finite = jnp.isfinite(f + new_phi + jnp.sum(c))
        accepted = is_finite & progress & (restoring | kept.admits(new_theta, new_phi - noise))

        def correction() -> tuple[Array, Array]:
            linear = trial.length * rows + times(lin.jacobian, trial.bend[0])
            dx, dy = factor.solve(jnp.zeros_like(x), linear + lin.value.c - c)
            return dx, interior.gap_changes(model, point, dx, dy)

        bends = ~accepted & is_finite & ((new_theta > theta) | restoring)
        bends &= (trial.corrections < _CORRECTIONS) & (model.layout.constraints > 0)
        bend = jax.lax.cond(bends, correction, lambda: trial.bend)
        bends &= largest(bend[0] / scale.x) < trial.length * size
        bends &= largest((bend[0] - trial.bend[0]) / scale.x) > tolerances.eps
        bends &= jnp.all(trial.length * step.gaps + bend[1] >= -(1 + share) / 2 * point.gaps)
        return _Trial(
            x,
            gaps,
            jnp.where(accepted | bends, trial.length, trial.length / 2),
            select(bends, bend, (0.0, 0.0)),
            jnp.where(bends, trial.corrections + 1, 0),
            accepted,
            is_armijo,
            trial.count + 1,
        )

    def goes_on(trial: _Trial) -> Array:
        in_reach = (trial.length >= shortest) | (trial.count == 0)
        return ~trial.accepted & in_reach & (trial.count < _MAX_TRIALS)

    no, zero, straight = jnp.array(False), jnp.int32(0), (0 * point.x, 0 * point.gaps)
    first = _Trial(point.x, point.gaps, longest, straight, zero, no, no, zero)
    end = jax.lax.while_loop(goes_on, attempt, first)

    moved = replace(point, x=end.x, y=point.y + end.length * step.y, gaps=end.gaps)
    duals = point.duals + _longest(point.duals, step.duals, share) * step.duals
    moved = interior.with_duals(model, problem, moved, duals)
    margins = (1 - _THETA_MARGIN) * theta, phi - _PHI_MARGIN * theta * problem.f_unit
    remembers = ~restoring & ~(end.accepted & end.is_armijo)
    grows = end.accepted & (end.length == longest) & (longest < to_boundary)
    return Found(
        select(end.accepted, moved, point),
        select(remembers, kept.with_pair(*margins), kept),
        end.accepted,
        end.length,
        jnp.where(grows, 4 * radius, radius),
    )


def _measured_gaps(model: Model, x: Array, c: Array, planned: Array) -> Array:
    """A slack takes up all the room that its row has, which lowers both theta and phi. A gap
    that is too small for x to resolve stays as planned."""
    measured = interior.gaps_at(model, x, -c)
    noise = Tolerances.of(x.dtype).noise * jnp.abs(x)
    least = joined([noise, noise, interior.split(model, planned)[2]])
    return jnp.where(measured > least, measured, planned)
