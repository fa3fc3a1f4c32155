"""Which trial points the line search accepts: the filter of Waechter and Biegler, section 2.3.

See `interior` for the paper, the infeasibility theta and the objective phi.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest, times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import interior
from .interior import BarrierProblem, InteriorPoint
from .scales import RunScales

_ARMIJO = 1e-8  # eta_phi
_THETA_MARGIN, _PHI_MARGIN = 1e-5, 1e-8  # gamma_theta, gamma_phi
_THETA_POWER, _PHI_POWER = 1.1, 2.3  # s_theta, s_phi
_THETA_RANGE = 1e4  # theta_max over the first theta, and that over theta_min
_SHORTEST = 0.05  # gamma_alpha
_FILTER_SIZE = 32
_PENALTY_ARMIJO = 1e-2  # eta for the penalty function
# A step may double theta, or bring it to this much for each row. A larger violation, accepted for
# a little less f, can take hundreds of steps to remove.
_THETA_GROWTH, _ROW_ERROR = 2.0, 0.1


class Filter(eqx.Module):
    """The latest pairs (theta, phi) that no point may be worse than in both."""

    pairs: Array
    first_theta: Array  # at least 1

    @classmethod
    def empty(cls, theta: Array) -> "Filter":
        pairs = jnp.full((2, _FILTER_SIZE, *theta.shape), jnp.inf, theta.dtype)
        return cls(pairs, jnp.maximum(theta, 1.0))

    def admits(self, theta: Array, phi: Array) -> Array:
        thetas, phis = self.pairs[0], self.pairs[1]
        is_worse = (theta > thetas) & (phi > phis)
        return (theta <= _THETA_RANGE * self.first_theta) & ~jnp.any(is_worse, axis=0)

    def with_pair(self, pair: Array) -> "Filter":
        return replace(self, pairs=joined([pair[:, None], self.pairs[:, :-1]], 1))


class Merits(NamedTuple):
    theta: Array
    phi: Array
    penalty: Array  # phi once the elastic variables take up the whole violation

    @classmethod
    def at(
        cls, nlp: Instance, problem: BarrierProblem, point: InteriorPoint, f: Array, c: Array
    ) -> "Merits":
        barrier = interior.barrier_objective(problem, point.gaps, f)
        both = jnp.stack([point.elastics, interior.row_values(nlp, point.gaps, c)])
        phi, penalty = barrier + jnp.sum(both * (both / problem.elasticity), axis=1) / 2
        return cls(interior.infeasibility(nlp, problem, point, c), phi, penalty)


class Acceptance(NamedTuple):
    by_filter: Array
    by_armijo: Array  # then the filter need not grow
    by_penalty: Array  # and only so: the elastic variables must then take up the violation


class AcceptanceTest(NamedTuple):
    """The conditions that the current point and the step set for a trial point."""

    filter: Filter
    merits: Merits
    slope: Array
    penalty_slope: Array
    noise: Array  # of phi
    switch: Array  # the length from which the Armijo rule holds: WB (19)
    shortest: Array  # the length at which to give up: WB (23)
    margins: Array  # a theta and a phi. To get below either is progress: WB (18)
    most_theta: Array

    @classmethod
    def of(
        cls,
        nlp: Instance,
        problem: BarrierProblem,
        point: InteriorPoint,
        step: InteriorPoint,
        rows: Array,
        lin: Linearisation,
        scales: RunScales,
        kept: Filter,
    ) -> "AcceptanceTest":
        """The step changes the linearised constraints by `rows`."""
        c, penalty_weight = lin.value.c, 1 / problem.elasticity
        merits = theta, phi, _ = Merits.at(nlp, problem, point, lin.value.f, c)
        barrier_slope = inner(lin.value.gradient, step.x) - inner(point.y, rows)
        barrier_slope += inner(
            problem.mu * problem.damping - problem.barrier / point.gaps, step.gaps
        )
        slope = barrier_slope + inner(penalty_weight * point.elastics, step.elastics)
        penalty_duals = penalty_weight * interior.row_values(nlp, point.gaps, c)
        penalty_slope = barrier_slope + inner(
            penalty_duals, interior.row_values(nlp, step.gaps, rows)
        )
        descent = jnp.maximum(-slope, 0.0) / problem.f_unit
        switches = (theta <= kept.first_theta / _THETA_RANGE) & (descent > 0)
        switch = jnp.where(switches, theta**_THETA_POWER / descent**_PHI_POWER, jnp.inf)
        switch = jnp.where(theta == 0, 0.0, switch)
        shortest = jnp.minimum(jnp.fmin(_THETA_MARGIN, _PHI_MARGIN * theta / descent), switch)
        margins = (1 - _THETA_MARGIN) * theta, phi - _PHI_MARGIN * theta * problem.f_unit
        return cls(
            kept,
            merits,
            slope,
            penalty_slope,
            _rounding_of_phi(nlp, problem, point, lin, scales, phi),
            switch,
            _SHORTEST * shortest,
            jnp.stack(margins),
            jnp.maximum(_THETA_GROWTH * theta, _ROW_ERROR * len(c)),
        )

    def apply(self, new: Merits, length: Array) -> Acceptance:
        """A point that fails the filter passes if the penalty function falls. That is a restoration
        phase of one step, since the filter admits all points whose theta is zero."""
        phi, is_armijo = new.phi - self.noise, length > self.switch
        theta_margin, phi_margin = self.margins[0], self.margins[1]
        progress = jnp.where(
            is_armijo,
            phi <= self.merits.phi + _ARMIJO * length * jnp.minimum(self.slope, 0.0),
            (new.theta <= theta_margin) | (phi <= phi_margin),
        )
        passes = progress & self.filter.admits(new.theta, phi) & (new.theta <= self.most_theta)
        falls = new.penalty <= self.merits.penalty + _PENALTY_ARMIJO * length * self.penalty_slope
        falls &= self.penalty_slope < -self.noise
        is_finite = jnp.isfinite(new.theta + new.phi)
        return Acceptance(
            is_finite & passes, is_finite & passes & is_armijo, is_finite & falls & ~passes
        )


def _rounding_of_phi(
    nlp: Instance,
    problem: BarrierProblem,
    point: InteriorPoint,
    lin: Linearisation,
    scales: RunScales,
    phi: Array,
) -> Array:
    """By the terms at this point, which at the bottom of a valley are far below the scale of f."""
    tolerances, size = Tolerances.of(nlp.dtype), jnp.abs(point.x)
    extent, scale = scales.extent, scales.scale
    terms = jnp.abs(phi) + problem.barrier + largest(extent * times(abs(lin.hessian), extent))
    terms += inner(jnp.abs(lin.objective_gradient(point.y)), size)
    terms += inner(jnp.abs(point.y), scale.c + times(abs(lin.jacobian), size))
    is_violated = scales.violation > tolerances.residual
    return tolerances.noise * (terms + is_violated * scale.f)
