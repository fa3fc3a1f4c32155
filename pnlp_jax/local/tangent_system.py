"""The linear system whose solutions are the derivatives of a minimiser. Lanes trail."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import while_any
from ..backend.trees import joined, select, zeros_like_result
from ..core.kkt import NewtonSystem, random_right_side
from ..core.scaling import Scale, extent_at, lengths_at, measure_scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.model import Model
from . import smoothing
from .active_set import Iterate

_REFINEMENTS = 200  # Krylov steps: derivatives are wanted to rounding error
_TRIAL_STEPS = 16  # within which a good factor solves a system
_TRIALS = 3


class _Trial(NamedTuple):
    found: tuple[NewtonSystem, Factor]
    error: Array
    tries: Array


def factorised(
    model: Model, point: Iterate, alpha: Array, inset: Array, pinned: Array
) -> tuple[NewtonSystem, Factor]:
    """The KKT matrix of the working set, and its factor.

    Where a trajectory rests near zero, the point suggests lengths so short that the regularisation
    swamps many modes. So a sparse factor must solve a trial system. If it cannot, the user's own
    units are tried, and then harder rows too. If the matrix is singular, the first factor stands.
    """
    nlp, x, y = Instance.of(model, alpha), point.x, point.y
    # Pinned variables take no part in the solve, so they must not set its scales.
    lin = nlp.linearise(x + inset, y).without(pinned)
    # Where f is zero by chance, only the variables that have a slope would keep an extent.
    f_terms = inner(jnp.abs(lin.objective_gradient(y)), extent_at(nlp, x, y, lin))
    extent = extent_at(nlp, x, y, lin, f_terms)
    lengths = lengths_at(nlp.upper - nlp.lower, extent, y, lin)
    tolerances, weights = Tolerances.of(x.dtype), smoothing.weights(nlp, point)

    def with_floor(least: ArrayLike, softness: ArrayLike) -> tuple[NewtonSystem, Factor, Scale]:
        floored = jnp.maximum(lengths, least)
        scale = measure_scale(extent, y, lin, floored, nlp.smoothing, typical=True)
        system = NewtonSystem.assemble(lin, scale, weights, softness)
        return system, system.factorise(nlp), scale

    def is_open(trial: _Trial) -> Array:
        return ~(trial.error <= tolerances.residual) & (trial.tries < _TRIALS)

    def attempt(last: _Trial) -> _Trial:
        least = jnp.where(last.tries > 0, jnp.minimum(largest(extent), 1.0), 0.0)
        softness = jnp.where(last.tries > 1, tolerances.least_softness**0.75, nlp.full(1.0))
        system, factor, scale = with_floor(least, softness)
        right = random_right_side(scale), 0 * y
        error = system.solve(factor, *right, tolerances.residual, _TRIAL_STEPS).error
        is_better = (last.tries == 0) | (error < jnp.fmin(last.error, tolerances.singular_residual))
        found, error = select(is_better, ((system, factor), error), (last.found, last.error))
        return _Trial(found, error, last.tries + 1)

    if nlp.structure is None:
        return with_floor(0.0, 1.0)[:2]
    blank = zeros_like_result(lambda: with_floor(0.0, 1.0)[:2])
    return while_any(is_open, attempt, _Trial(blank, nlp.full(jnp.inf), nlp.full(0))).found


class _Attempt(NamedTuple):
    solution: Array
    is_unsolved: Array
    tries: Array


def least_solution(system: NewtonSystem, factor: Factor, right: Array) -> Array:
    """Where the system is singular, a solution that does not move along its flat directions.

    A right side outside the range gives a first solution a huge part along them. So it is solved
    once more, for the part of the right side that the first has reached.
    """
    tolerances, n = Tolerances.of(right.dtype), len(system.metric)

    def attempt(last: _Attempt) -> _Attempt:
        reached = joined(system.exact.times(last.solution[:n], last.solution[n:]))
        goal = jnp.where(last.tries == 0, right, reached)
        found = system.solve(factor, goal[:n], goal[n:], tolerances.noise, _REFINEMENTS)
        is_unsolved = found.error > tolerances.last_step
        return _Attempt(joined([found.x, found.y]), is_unsolved, last.tries + 1)

    count = jnp.zeros(right.shape[1:], jnp.int32)
    start = _Attempt(jnp.zeros_like(right), count == 0, count)
    return while_any(lambda last: last.is_unsolved & (last.tries < 2), attempt, start).solution
