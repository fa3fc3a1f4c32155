"""Descend in x alone, with y as the follower's response: SQP in a trust region.

Each trial is one warm solve of the follower, and the slopes are that solve's derivatives. A step
may cross any number of changes of the follower's active set. The descent slows down where a
minimum lies on such a change, so it only brings a run near its end.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import joined, replace, select, take
from ..core.status import Status
from ..core.trust_region import NO_VERDICT, next_radius
from ..linalg.matrices import largest
from ..local.active_set import Iterate, Outcome, violation
from ..local.sensitivity import to_solution
from ..model.instance import Instance
from .follower import respond_once
from .model_step import model_step
from .problem import Lifted

_WEIGHT = 100.0  # of the scaled violation of the leader's constraints
_FIRST_RADIUS, _LEAST_RADIUS = 0.3, 1e-5
_STATIONARY = 1e-10  # a predicted decrease of the scaled F
_FIRST_CURVATURE = 1e-2
_DIVERGENCE = 1e8
_RETREATS = 4


class Point(eqx.Module):
    x: Array
    response: Outcome
    values: Array  # F, G and H
    slopes: Array  # their total derivatives in x
    y_slopes: Array


class _State(eqx.Module):
    point: Point
    size: Array  # of x
    units: Array  # of F, G and H
    curvature: Array  # of the scaled Lagrangian, by BFGS
    radius: Array
    trial: Array
    guess: Iterate  # of the response to it
    predicted: Array
    multipliers: Array  # scaled, and with a 1 for F
    steps: Array
    goes_on: Array


def descend(
    model: Lifted, x: Array, y: Array, home: Array, size: Array, max_steps: ArrayLike
) -> tuple[Point, Array]:
    """The last point and the number of steps. Without a response at x, it moves towards `home`."""

    def advance(state: _State) -> _State:
        response = respond_once(model, state.trial, state.guess)
        return _advance(model, state, response, home, max_steps)

    state = control.repeat(lambda state: state.goes_on, advance, _begin(model, x, y, size))
    return state.point, state.steps


@kernel
def _begin(model: Lifted, x: Array, y: Array, size: Array) -> _State:
    guess, zero = Iterate.at(Instance.of(model.follower, x), y), jnp.int32(0)
    none = jnp.zeros(())
    response = Outcome(guess, none, none, guess.active, guess.side, zero, zero, zero)
    values = jnp.full(_is_equality(model).size + 1, jnp.nan, float)
    slopes = (jnp.zeros((part.size, x.size)) for part in (values, y))
    return _State(
        point=Point(x, response, values, *slopes),
        size=jnp.maximum(size, jnp.abs(x - model.split(model.origin).x)),
        units=values,
        curvature=_FIRST_CURVATURE * jnp.eye(x.size),
        radius=jnp.full((), _FIRST_RADIUS, float),
        trial=x,
        guess=guess,
        predicted=jnp.zeros(()),
        multipliers=jnp.zeros_like(values),
        steps=zero,
        goes_on=jnp.array(True),
    )


@kernel
def _advance(
    model: Lifted, state: _State, response: Outcome, home: Array, max_steps: ArrayLike
) -> _State:
    """Judge the trial, and propose the next."""
    old, new = state.point, _point_at(model, state.trial, response)
    first = jnp.isnan(state.units[0])
    units = jnp.maximum(jnp.abs(new.slopes) @ state.size, 1e-3 * jnp.abs(new.values))
    units = jnp.where(first, jnp.where(units > 0, units, 1.0), state.units)
    is_finite = jnp.isfinite(new.values.sum() + new.slopes.sum())
    is_sound = (response.status == Status.SUCCESS) & is_finite
    gain = _merit(model, old.values / units) - _merit(model, new.values / units)
    share = jnp.where(is_sound, gain / state.predicted, -1.0)

    d = (new.x - old.x) / state.size
    change = (state.multipliers / units) @ (new.slopes - old.slopes) * state.size
    curvature = jnp.where(is_sound & ~first, _bfgs(state.curvature, d, change), state.curvature)
    radius = next_radius(state.radius, largest(d), jnp.where(first, NO_VERDICT, share))
    point = select(first | (share > 1e-4), new, old)

    values, slopes = point.values / units, point.slopes * state.size / units[:, None]
    d, multipliers = _step(model, values, slopes, curvature, radius)
    predicted = _merit(model, values) - _merit(model, values + slopes @ d) - d @ curvature @ d / 2
    known = point.response.point
    goes_on = (predicted > _STATIONARY) & (radius > _LEAST_RADIUS) & (radius < _DIVERGENCE)
    onward = replace(
        state,
        point=point,
        units=units,
        curvature=curvature,
        radius=radius,
        trial=point.x + d * state.size,
        guess=replace(known, x=known.x + point.y_slopes @ (d * state.size)),
        predicted=predicted,
        multipliers=multipliers,
        steps=state.steps + 1,
        goes_on=goes_on & (state.steps + 1 < max_steps),
    )
    may_retreat = (onward.steps <= _RETREATS) & jnp.any(state.trial != home)
    back = replace(state, trial=(state.trial + 2 * home) / 3, steps=onward.steps)
    return select(first & ~is_sound, replace(back, goes_on=may_retreat), onward)


def _point_at(model: Lifted, x: Array, response: Outcome) -> Point:
    def values(x: Array) -> tuple[tuple[Array, Array], Array]:
        solution = take(to_solution(model.follower, x[None], take(response, None)), 0)
        y = model.follower.layout.u.pack(solution.u, float)
        F, G, H = model.leader(x, y)
        # The row that always holds keeps the model from being empty.
        found = joined([F[None], -jnp.ones(1), G, H])
        return (found, y), found

    slopes, found = jax.jacfwd(values, has_aux=True)(x)
    return Point(x, response, found, *slopes)


def _is_equality(model: Lifted) -> np.ndarray:
    follower = model.follower.layout
    equalities = model.layout.equalities - follower.equalities - follower.variables
    return np.repeat([False, True], [1 + model.leader_inequalities, equalities])


def _merit(model: Lifted, values: Array) -> Array:
    return values[0] + _WEIGHT * jnp.sum(violation(_is_equality(model), values[1:]))


def _step(
    model: Lifted, values: Array, slopes: Array, curvature: Array, radius: Array
) -> tuple[Array, Array]:
    """The minimiser of the merit function's model, and its multipliers."""
    pieces = np.zeros((len(values) - 1, 3, 2))
    pieces[:, 0, 0], pieces[:, 1, 0] = 1.0, -1.0 * _is_equality(model)
    rows, jacobian = (jnp.stack([part[1:], 0 * part[1:]], axis=1) for part in (values, slopes))
    slope, curvature = slopes[0] / _WEIGHT, curvature * radius / _WEIGHT
    step = model_step(slope, curvature, jnp.asarray(pieces), rows / radius, jacobian)
    multipliers = _WEIGHT * jnp.sum(pieces[..., 0] * step.weights, axis=1)
    return step.d * radius, jnp.append(1.0, multipliers)


def _bfgs(curvature: Array, d: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive definite."""
    expected = curvature @ d
    known, seen = d @ expected, d @ change
    damping = jnp.where(seen < known / 5, 0.8 * known / (known - seen), 1.0)
    change = damping * change + (1 - damping) * expected
    update = jnp.outer(change, change) / (d @ change) - jnp.outer(expected, expected) / known
    return jnp.where(jnp.isfinite(update).all(), curvature + update, curvature)
