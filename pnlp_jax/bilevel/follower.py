"""Check that a candidate's y is the follower's best response, by solving again from many starts."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.devices import is_cpu, map_lanes
from ..backend.trees import is_traced, select
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Iterate, Outcome, violation
from ..local.minimise import Limits, minimise
from ..model.instance import Instance
from ..search.starts import scatter
from ..sweeps.solve import solve_one
from .problem import CUTS, Cuts, Lifted
from .scales import FEASIBLE

_MAX_STEPS = 120
_SAMPLES = 256  # points drawn for each start, of which the most promising is taken
_NEAREST, _FARTHEST = 0.3, 1e3  # spreads of the samples, in sizes of y
_BETTER = 1e-8  # by this share of its variation, f must be lower for a response to count as better
_ROUNDING, _LAST_DIGITS = 1e-13, 1e-15  # of f, and of x and y
_ELSEWHERE = 1e-6  # a response nearer than this is the candidate itself


class Guesses(NamedTuple):
    """For solves of the follower, a row to each."""

    x: Array
    y: Array
    reach: Array  # below 1, it keeps the first steps near y


def _limits(reach: Any) -> Limits:
    return Limits(Tolerances.of(np.dtype(float)).residual, _MAX_STEPS, 0, reach)


def respond_once(model: Lifted, x: Array, guess: Array | Iterate, reach: Any = 1.0) -> Outcome:
    return minimise(Instance.of(model.follower, x), guess, _limits(reach))


def respond(model: Lifted, guesses: Guesses) -> Outcome:
    def one(model: Lifted, lane: Guesses) -> Outcome:
        x, y, reach = lane
        if is_cpu():  # where lanes would take far longer to compile than they save
            return respond_once(model, x, y, reach)
        return solve_one(model.follower, y, x, _limits(reach))

    return map_lanes(one, model, guesses, together=not is_cpu())


def respond_in_turn(model: Lifted, guesses: Guesses) -> Outcome:
    """Outside `jit`, this shares the compiled code of single solves."""
    if is_traced((model, guesses)):
        return jax.lax.map(lambda lane: respond_once(model, *lane), guesses)
    xs, ys, reach = jax.device_get(guesses)
    lanes = zip(xs, ys, reach.tolist(), strict=True)
    return jax.tree.map(lambda *rows: np.stack(rows), *(respond_once(model, *at) for at in lanes))


def check_starts(
    model: Lifted, key: Array, w: Array, size: Array, guessed_size: Array, lanes: int
) -> Guesses:
    """The responses in the cuts, y itself, then random points. Two in three of those are the best
    of many samples, which finds narrow basins."""
    (x, y, _), follower, lane = model.split(w), model.follower, np.arange(lanes)
    # A run that began next to zero may have measured y far too small.
    sizes = jnp.where(lane[:, None] % 2, jnp.maximum(size, guessed_size), size)
    # Most lanes look nearby, and a few very far.
    remoteness = np.resize(np.linspace(0, 1, lanes - CUTS - 1) ** 2, lanes)
    widths = _NEAREST * (_FARTHEST / _NEAREST) ** remoteness[:, None] * model.split(sizes).y

    def most_promising(samples: Array) -> Array:
        f, c = jax.vmap(jax.vmap(lambda y: follower.values(y, x)))(samples)
        excess = jnp.sum(violation(follower.layout.is_equality, c), axis=-1)
        feasible = jnp.isfinite(f) & (excess <= 0)
        rough = jnp.where(jnp.isfinite(f + excess), excess, jnp.inf)
        greedy = jnp.argmin(jnp.where(feasible, f, jnp.inf), axis=1)
        return jnp.where(
            feasible.any(axis=1) & (lane % 3 > 0), greedy, jnp.argmin(rough[:, :8], axis=1)
        )

    starts = scatter(key, y, widths, _SAMPLES, most_promising).at[CUTS].set(y)
    starts = starts.at[:CUTS].set(jnp.where(model.cuts.used[:, None], model.cuts.y, starts[:CUTS]))
    rival = jnp.pad(model.cuts.used, (0, lanes - CUTS))
    reach = jnp.where(rival | (lane % 3 > 0) | (lane == CUTS), 0.05, 1.0)
    return Guesses(jnp.tile(x, (lanes, 1)), starts, reach)


class Verdict(eqx.Module):
    status: Array
    response: Array  # the best one if that refutes the candidate, else y as the solver verified it
    cuts: Cuts  # for a run that resumes the candidate
    calls_for_repair: Array


def judge(model: Lifted, w: Array, size: Array, responses: Outcome) -> Verdict:
    """Compare the candidate with the responses, of which the first continue its own cuts."""
    (x, y, _), y_size = model.split(w), model.split(size).y
    solved, point = responses.status == Status.SUCCESS, responses.point
    f = model.follower_at(x, y).f
    margins = jax.vmap(lambda rival: _margin(model, w, size, rival))(point.x)
    elsewhere = largest((point.x - y) / y_size, axis=1) > _ELSEWHERE
    better = _is_feasible(model, x, responses) & elsewhere & (responses.f < f - margins)
    refuted, best = better.any(), jnp.argmin(jnp.where(better, responses.f, jnp.inf))

    # A cut is exact only at the x where it was made. If it binds and has gone stale, the
    # candidate is feasible but need not be a local solution.
    kept = model.cuts.used & (solved & elsewhere)[:CUTS]
    levels, slack = model.rival_values(x, y), 10 * margins[:CUTS]
    binds = model.cuts.used & (levels <= f + slack)
    stale = jnp.any(binds & (~kept | (responses.f[:CUTS] > levels + slack)))

    # Unless a cut follows it already, the best response takes a free place or the slackest.
    same = kept & (largest((point.x[:CUTS] - point.x[best]) / y_size, axis=1) <= _ELSEWHERE)
    slot = jnp.argmax(jnp.where(kept, responses.f[:CUTS], jnp.inf))
    adds = (jnp.arange(CUTS) == slot) & refuted & solved[best] & ~same.any()
    source = jnp.where(adds, best, jnp.arange(CUTS))
    cuts = Cuts(point.x[source], point.y[source], kept | adds)
    cuts = jax.vmap(select)(cuts.used, cuts, jax.tree.map(jnp.zeros_like, cuts))

    status = jnp.select(
        [refuted, ~solved.any(), stale],
        [int(Status.REFUTED), int(Status.STALLED), int(Status.BUDGET)],
        int(Status.SUCCESS),
    )
    repairable = jnp.where(refuted, solved[best], stale)
    is_own = solved[CUTS] & (largest((point.x[CUTS] - y) / y_size) <= FEASIBLE)
    response = jnp.where(refuted, point.x[best], jnp.where(is_own, point.x[CUTS], y))
    return Verdict(status.astype(jnp.int32), response, cuts, repairable)


def _margin(model: Lifted, w: Array, size: Array, rival: Array) -> Array:
    """How much better a rival must be: more than rounding, and a small share of how f varies
    between the two. The run's `size` counts only up to 1, since a runaway may have inflated it."""
    x, y, _ = model.split(w)
    x_size = model.split(jnp.maximum(abs(w - model.origin), jnp.minimum(size, 1.0))).x
    f, (by_y, by_x) = jax.vmap(
        jax.value_and_grad(lambda y, x: model.follower_at(x, y).f, (0, 1)), (0, None)
    )(jnp.stack([y, rival, (y + rival) / 2]), x)
    by_y, by_x = (jnp.nan_to_num(abs(v), posinf=0.0) for v in (by_y[0], by_x[0] - by_x[1]))
    variation = by_y @ abs(rival - y) + by_x @ x_size
    variation += jnp.nan_to_num(abs(f[2] - f[0]), posinf=0.0)
    return (
        _BETTER * variation + _ROUNDING * abs(f[0]) + _LAST_DIGITS * (by_y @ abs(y) + by_x @ abs(x))
    )


def _is_feasible(model: Lifted, x: Array, responses: Outcome) -> Array:
    """A solve that ends unverified, or unbounded, still refutes if its point is feasible."""
    rows = jax.vmap(lambda y: model.follower_at(x, y).rows)(responses.point.x)
    inside = jnp.all(violation(model.follower.layout.is_equality, rows) <= 0, axis=1)
    ended = (responses.status == Status.SUCCESS) | (responses.status == Status.UNBOUNDED)
    return (ended | inside) & ~jnp.isnan(responses.f)
