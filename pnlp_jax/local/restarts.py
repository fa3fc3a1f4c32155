"""Where the full solver starts again, when the end of a run leaves a doubt.

Every guess is fixed by the run, so that the solver is pure. Lanes trail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import select
from ..core.tolerances import Tolerances
from ..model.instance import Instance
from .active_set import Iterate, within_bounds
from .state import State

_NUDGE = 1e-3  # of each variable, after which a minimiser has slopes and a plateau has none
_DEEPER = 1e-2  # the share of its distance from a bound that is left to a guess on a plateau
_SHARES = 0.1 ** np.arange(1, 9)  # of that distance, among which a milder guess is sought
_RUN_OFF = 1e8  # times its guess, which is far beyond where the barrier pushes a variable
_GENTLE_RADIUS = 1e-2  # its square scales the barrier, which would push the same way again


def _weights(nlp: Instance, count: int) -> Array:
    return nlp.broadcast(np.random.default_rng(0).uniform(0.5, 1.5, count).astype(nlp.dtype))


def _displaced(nlp: Instance, state: State, guess: Array, count: Array | int) -> Array:
    """To and fro along one direction. A guess on a line of symmetry, or on the wrong side of a
    pole, can make a feasible problem look infeasible."""
    move = _weights(nlp, len(guess)) * state.scales.first_size * (1 + count // 2)
    return jnp.where(count % 2 == 0, guess + move, guess - move)


class SecondLook(NamedTuple):
    """Two runs that must find nothing lower, before a point without proof counts as a minimiser.

    Derivatives say nothing of a variable that has drifted onto a plateau, as the rate of an
    exponential does when the barrier outweighs it. It goes back to its guess, and then nearer to
    its bound. Nor do they tell the units of variables that never left their guess, so that terms of
    higher order may fall in a cone of any width. Those are displaced. If all of f has faded, the
    run goes on from its end, with new scales. And where no row can be the cause of a flat
    direction, a guess that was too large may have saturated the model, so smaller ones are tried.
    """

    is_due: Array
    is_saturated: Array  # if there is no other reason
    has_drifted: Array
    has_run_off: Array  # so far that f has only its limit there
    guesses: Array

    @classmethod
    def none(cls, nlp: Instance) -> "SecondLook":
        no = nlp.full(False)
        return cls(no, no, no, no, nlp.full(0.0, 2, nlp.layout.variables))

    @classmethod
    def at(cls, nlp: Instance, state: State, guess: Array, is_first: Array) -> "SecondLook":
        point, origin = state.outcome.point, _origin(nlp)
        is_free = point.side == 0
        stayed = is_free & (point.x == guess) & (state.barrier.point.x == guess)
        is_adrift = is_free & _is_inert(nlp, state) & ~(stayed & (guess == origin))
        back = jnp.stack([guess, origin + _DEEPER * (guess - origin)])
        aside = jnp.stack([_displaced(nlp, state, guess, k) for k in range(2)])
        guesses = within_bounds(nlp, jnp.where(is_adrift, back, jnp.where(stayed, aside, point.x)))
        # A variable that the model ignores needs no second look.
        values = jax.lax.map(lambda x: nlp.evaluate(x, point.y), guesses)
        matters = jnp.any(values.gradient != 0, axis=0)
        has_drifted = jnp.any(is_adrift & matters, axis=0) | _has_faded(nlp, state)
        is_due = has_drifted | (jnp.sum(stayed & matters, axis=0) > 1)
        is_saturated = ~is_due & state.polish.is_flat & _may_be_saturated(point)
        guesses = jnp.where(matters, guesses, point.x)
        # In the limit, a vast factor would let the zero beside it meet any row.
        is_unmet = point.active & (jnp.abs(values.c[0]) > Tolerances.of(nlp.dtype).short_step)
        size = jnp.maximum(jnp.abs(guess), is_first * state.scales.first_size)
        is_far = is_adrift & (jnp.abs(point.x) > _RUN_OFF * jnp.maximum(size, 1.0))
        is_far &= jnp.isinf(jnp.where(point.x > 0, nlp.upper, nlp.lower))
        has_run_off = state.polish.is_flat & (is_far & (matters | is_unmet.any(axis=0))).any(axis=0)
        return cls(is_due | is_saturated, is_saturated, has_drifted, has_run_off, guesses)


def next_start(
    nlp: Instance, state: State, look: SecondLook, first: Array, count: Array
) -> tuple[Array, Array]:
    """The guess and the first radius of the restart that follows `count` others."""
    end = state.outcome
    guess, is_gentle = select(
        look.is_due,
        (jnp.where(count == 0, look.guesses[0], look.guesses[1]), look.has_drifted),
        _after_failure(nlp, state, first, count),
    )
    # Whatever the doubt, a guess that was too large may be its cause. After two failures a milder
    # one need only be lower than the last start, and else lower than the end.
    milder, f = _milder(nlp, first, in_all=count > 0)
    to_beat = jnp.where(look.is_due | (count == 0), end.f, state.scales.first_f)
    is_milder = look.is_saturated | _may_be_saturated(end.point) & (f < to_beat)
    radius = jnp.where(is_gentle & ~is_milder, _GENTLE_RADIUS, nlp.full(1.0))
    return jnp.where(is_milder, milder, guess), radius


def _after_failure(nlp: Instance, state: State, first: Array, count: Array) -> tuple[Array, Array]:
    """A run that fails with no row to blame has strayed, so the next keeps near the guess.

    A row that has stopped it may have a pole there, so the next starts as far beyond.
    """
    end = state.outcome.point
    has_strayed = ~end.active.any(axis=0)
    aside = _displaced(nlp, state, jnp.where(count == 0, 2 * end.x - first, first), count)
    return jnp.where(has_strayed & (count == 0), first, aside), has_strayed


def _may_be_saturated(end: Iterate) -> Array:
    return ~end.active.any(axis=0) & (jnp.sum(end.side == 0, axis=0) > 1)


def _origin(nlp: Instance) -> Array:
    origin = jnp.where(jnp.isfinite(nlp.upper), nlp.upper, 0.0)
    return jnp.where(jnp.isfinite(nlp.lower), nlp.lower, origin)


def _milder(nlp: Instance, guess: Array, in_all: Array) -> tuple[Array, Array]:
    """The lowest guess over some decades towards the origin, and its f. Unless it moves `in_all`
    variables, it does so in the one that drives f most."""
    origin = _origin(nlp)
    drive = nlp.evaluate(guess, nlp.full(0.0, nlp.layout.constraints)).gradient * (guess - origin)
    moves = in_all | (drive == drive.max(axis=0))

    def improve(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jnp.asarray(_SHARES, nlp.dtype)[k]
        x = within_bounds(nlp, jnp.where(moves, origin + share * (guess - origin), guess))
        f, _ = nlp.values(x)
        return select(f < best[1], (x, f), best)

    return jax.lax.fori_loop(0, len(_SHARES), improve, (guess, nlp.full(jnp.inf)))


def _is_inert(nlp: Instance, state: State) -> Array:
    """Whether neither f nor an active row feels the variable, here and close by."""
    point, scales = state.outcome.point, state.scales
    x = within_bounds(nlp, point.x * (1 + _NUDGE * _weights(nlp, len(point.x))))
    y = point.active * _weights(nlp, len(point.y)) * scales.scale.f / scales.scale.c
    whole = jnp.abs(state.outcome.f) + scales.scale.terms
    effect = jnp.abs(nlp.evaluate(x, y).gradient) * scales.start_size.clip(jnp.abs(x))
    return effect <= Tolerances.of(nlp.dtype).residual * whole


def _has_faded(nlp: Instance, state: State) -> Array:
    """Whether f still falls at the pace of its own size, but was too small for the run to see."""
    tolerances, scale, f = Tolerances.of(nlp.dtype), state.scales.scale, jnp.abs(state.outcome.f)
    falls = jnp.minimum(f, scale.slope) > tolerances.short_step * jnp.maximum(f, scale.slope)
    return falls & (scale.slope < tolerances.residual * scale.f)
