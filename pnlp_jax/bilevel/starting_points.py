"""Where the runs of a round start: at random, at refuted points, or next to the best point."""

from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace, select, take
from ..search.starts import draw, scatter
from .candidates import LANES, Candidates
from .penalty import FREE, HOLD_G, HOLD_MU, RELAXED
from .problem import Cuts, Lifted

_LANE = np.arange(LANES)
_WEIGHTS = np.resize([10.0, 1.0, 100.0], LANES)
_SPREADS = np.resize([0.3, 1.0, 3.0, 10.0], LANES)
_X_SAMPLES, _BRANCH_SAMPLES = 16, 64
_PATIENCE = 6 * LANES
_ENUMERATED = 6  # the most pairs whose faces all fit within that patience
_FLIPS = 4  # of a random exchange, on average


class Starts(eqx.Module):
    """One row for each run."""

    w: Array
    responds: Array  # take y and the multipliers from a solve of the follower
    imposed: Array
    weight: Array
    cutoff: Array  # the run may give up if it cannot bring F below this
    cuts: Cuts
    repaired: Array  # the row of the candidates that the run resumes, or -1


def guessed_size(model: Lifted, w0: Array) -> Array:
    return jnp.where(w0 == 0, 1, jnp.abs(w0 - model.origin))


def leaders_near(
    model: Lifted, key: Array, x0: Array, ys: Array, widths: np.ndarray | Array
) -> Array:
    """For each y, the x among several that best meets the leader's limits."""

    def most_limits_met(xs: Array) -> Array:
        F, G, _ = jax.vmap(jax.vmap(model.leader, (0, None)))(xs, ys)
        return jnp.argmax(jnp.where(jnp.isfinite(F), jnp.sum(G <= 0, axis=-1), -1), axis=1)

    return scatter(key, x0, widths, _X_SAMPLES, most_limits_met)


def at_random(model: Lifted, w0: Array, size: Array, key: Array, with_guess: Array) -> Starts:
    """Points around w0."""
    x_key, y_key, face_key = jax.random.split(key, 3)
    (x0, y0, multipliers), (x_size, y_size, _) = model.split(w0), model.split(size)
    ys = scatter(y_key, y0, _SPREADS[::-1, None] * y_size)
    xs = leaders_near(model, x_key, x0, ys, _SPREADS[:, None] * x_size)
    w = jnp.hstack([xs, ys, jnp.tile(multipliers, (LANES, 1))])
    w = jnp.where((with_guess & (_LANE < 2))[:, None], w0, w)

    # Some runs begin without complementarity, and some on a random face of it. The periods share
    # no factor with those of the weights and the distances, so that the lanes mix them all.
    faces = jnp.where(draw(face_key, LANES, model.pair_count) > 0, HOLD_G, HOLD_MU)
    imposed = jnp.where(_LANE[:, None] % 5 == 4, faces, FREE)
    imposed = jnp.where(_LANE[:, None] % 7 == 1, RELAXED, imposed)
    return Starts(
        w,
        jnp.ones(LANES, bool),
        imposed,
        jnp.asarray(_WEIGHTS),
        jnp.full(LANES, jnp.inf, float),
        _no_cuts(model),
        jnp.full(LANES, -1, int),
    )


def with_repairs(model: Lifted, candidates: Candidates, batch: Starts, key: Array) -> Starts:
    """Resume each of the lowest that need repair twice: under its cuts, and from the response.

    If lanes are left, it is resumed once more under its cuts, keeping to its own face at first,
    and its branch is taken up where it is unbeaten. From there a run under the cuts descends to
    where the follower's best branch changes.
    """
    copy, rank = jnp.divmod(_LANE // 2, jnp.maximum(candidates.needs_repair.sum(), 1))
    parents = jnp.argsort(jnp.where(candidates.needs_repair, candidates.runs.F, jnp.inf))[rank]
    responds = jnp.asarray(_LANE % 2 == 1)
    runs, cuts = take((candidates.runs, candidates.cuts), parents)
    x, y, multipliers = model.split(runs.w)
    switches = responds & (copy == 0)
    returns = responds & (copy > 0) & cuts.used.any(axis=1)
    widths = _SPREADS[_LANE // 2, None] * model.split(runs.size).x
    moves = widths[:, None] * draw(key, LANES, _BRANCH_SAMPLES, x.shape[1])
    unbeaten, exists = jax.vmap(_unbeaten, (None, 0, 0, 0))(model, cuts, runs.w, moves)
    x = jnp.where(returns[:, None], unbeaten, x)
    repairs = Starts(
        w=jnp.hstack(
            [x, jnp.where(switches[:, None], candidates.response[parents], y), multipliers]
        ),
        responds=responds,
        imposed=jnp.where(copy[:, None] == 0, FREE, _face(model, runs.held)),
        weight=jnp.where(copy == 0, _WEIGHTS.max(), _WEIGHTS[0]),
        cutoff=batch.cutoff,
        cuts=replace(cuts, used=cuts.used & ~switches[:, None]),
        repaired=parents,
    )
    wanted = candidates.needs_repair[parents] & (
        (copy + responds < 2) | returns & exists & (copy < 4)
    )
    return jax.vmap(select)(wanted, repairs, batch)


def _unbeaten(model: Lifted, cuts: Cuts, w: Array, moves: Array) -> tuple[Array, Array]:
    """Of the moves of x after which no rival beats the branch of w, the one with the lowest F.

    Also whether there is one. Each branch is valued by its Lagrangian.
    """
    (x, y, multipliers), model = model.split(w), model.with_cuts(cuts)

    def level(x: Array) -> Array:
        (f, c), (F, G, _) = model.follower.values(y, x), model.leader(x, y)
        holds = jnp.all((f + multipliers @ c <= model.rival_values(x, y)) | ~cuts.used)
        return jnp.where(holds & jnp.all(G <= 0) & jnp.isfinite(F), F, jnp.inf)

    levels = jax.vmap(level)(x + moves)
    return x + moves[jnp.argmin(levels)], jnp.isfinite(levels).any()


def exchange_count(model: Lifted) -> int:
    """How many exchanges in a row must fail before the search ends."""
    pairs = model.pair_count
    return max(pairs, min(_PATIENCE, 2 * max(2**pairs - 1, pairs + 2**pairs // 2)))


def exchanges(
    model: Lifted, candidates: Candidates, key: Array, tried: Array, failed: Array
) -> Starts:
    """From the best point, hold the other row of some pairs, and see where that leads.

    As failures mount: one pair with the rest free, one with the rest relaxed, then several.
    Where the pairs are few, those go through every other face, and else they are random.
    """
    best, pairs = take(candidates.runs, candidates.best), model.pair_count
    same = _face(model, best.held)
    other, period = HOLD_G + HOLD_MU - same, max(pairs, 1)
    stage = (failed + _LANE[:, None]) // period
    one = (tried + _LANE[:, None]) % period == jnp.arange(pairs)
    several = draw(key, LANES, pairs) < NormalDist().inv_cdf(min(0.5, _FLIPS / period))
    if pairs <= _ENUMERATED:
        code = failed + _LANE[:, None] - 2 * pairs + 1
        several = jnp.where(code < 2**pairs, code // 2 ** np.arange(pairs) % 2 == 1, several)
    rest = jnp.select([stage == 0, stage == 1], [FREE, RELAXED], jnp.where(several, other, same))
    return Starts(
        w=jnp.tile(best.w, (LANES, 1)),
        responds=jnp.zeros(LANES, bool),
        imposed=jnp.where(one & (stage < 2), other, rest),
        weight=jnp.full(LANES, _WEIGHTS.max()),
        cutoff=jnp.full(LANES, best.F if pairs > _ENUMERATED else jnp.inf, float),
        cuts=_no_cuts(model),
        repaired=jnp.full(LANES, -1, int),
    )


def _face(model: Lifted, held: Array) -> Array:
    return jnp.where(held[..., model.pairs.g], HOLD_G, HOLD_MU)


def _no_cuts(model: Lifted) -> Cuts:
    return jax.tree.map(lambda leaf: jnp.zeros((LANES, *leaf.shape), leaf.dtype), model.cuts)
