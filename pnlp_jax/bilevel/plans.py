"""Where the runs of a round start: at random, at refuted points, or next to the best point."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace, select, take
from .archive import LANES, Archive
from .penalty import FREE, HOLD_G, HOLD_MU, RELAXED
from .problem import Cuts, Lifted

_LANE = np.arange(LANES)
_WEIGHTS = np.resize([10.0, 1.0, 100.0], LANES)
_SPREADS = np.resize([0.3, 1.0, 3.0, 10.0], LANES)
_X_SAMPLES = 16
_PATIENCE = 6 * LANES
_FLIPS = 4  # of a random exchange, on average


class Plan(eqx.Module):
    """One row for each run."""

    w: Array
    responds: Array  # take y and the multipliers from a solve of the follower
    guide: Array
    weight: Array
    cuts: Cuts
    repaired: Array  # the row of the archive that the run resumes, or -1


def random_starts(model: Lifted, w0: Array, size: Array, key: Array, with_guess: Array) -> Plan:
    """Points around w0. Each x is the one among several that best meets the leader's limits."""
    x_key, y_key, face_key = jax.random.split(key, 3)
    (x0, y0, multipliers), (x_size, y_size, _) = model.split(w0), model.split(size)
    xs = x0 + _SPREADS[:, None, None] * x_size * jax.random.normal(
        x_key, (LANES, _X_SAMPLES, x0.size)
    )
    ys = y0 + _SPREADS[::-1, None] * y_size * jax.random.normal(y_key, (LANES, y0.size))
    F, G, _ = jax.vmap(jax.vmap(model.leader, (0, None)))(xs, ys)
    met = jnp.where(jnp.isfinite(F), jnp.sum(G <= 0, axis=-1), -1)
    w = jnp.hstack([xs[_LANE, jnp.argmax(met, axis=1)], ys, jnp.tile(multipliers, (LANES, 1))])
    w = jnp.where((with_guess & (_LANE < 2))[:, None], w0, w)

    # Some runs begin without complementarity, and some on a random face of it. The periods share
    # no factor with those of the weights and the distances, so that the lanes mix them all.
    faces = jax.random.randint(face_key, (LANES, len(model.pairs[0])), HOLD_G, HOLD_MU + 1)
    guide = jnp.where(_LANE[:, None] % 5 == 4, faces, FREE)
    guide = jnp.where(_LANE[:, None] % 7 == 1, RELAXED, guide)
    return Plan(
        w, jnp.ones(LANES, bool), guide, jnp.asarray(_WEIGHTS), _no_cuts(model), jnp.full(LANES, -1)
    )


def with_repairs(model: Lifted, archive: Archive, plan: Plan) -> Plan:
    """Resume each of the lowest troubled points twice: under its cuts, and from the response.

    If lanes are left, it is resumed once more under its cuts, keeping to its own face at first.
    """
    copy, rank = jnp.divmod(_LANE // 2, jnp.maximum(archive.troubled.sum(), 1))
    parents = jnp.argsort(jnp.where(archive.troubled, archive.runs.F, jnp.inf))[rank]
    responds = jnp.asarray(_LANE % 2 == 1)
    runs, cuts = take((archive.runs, archive.cuts), parents)
    x, y, multipliers = model.split(runs.w)
    repairs = Plan(
        w=jnp.hstack([x, jnp.where(responds[:, None], archive.response[parents], y), multipliers]),
        responds=responds,
        guide=jnp.where(copy[:, None] == 0, FREE, _face(model, runs.held)),
        weight=jnp.where(copy == 0, _WEIGHTS.max(), _WEIGHTS[0]),
        cuts=replace(cuts, used=cuts.used & ~responds[:, None]),
        repaired=parents,
    )
    wanted = archive.troubled[parents] & (copy + responds < 2)
    return jax.vmap(select)(wanted, repairs, plan)


def exchange_count(model: Lifted) -> int:
    """How many exchanges in a row must fail before the search ends."""
    pairs = len(model.pairs[0])
    return max(pairs, min(_PATIENCE, 2 * (2**pairs - 1)))


def exchanges(model: Lifted, archive: Archive, key: Array, tried: Array, failed: Array) -> Plan:
    """From the best point, hold the other row of some pairs, and see where that leads.

    As failures mount: one pair with the rest free, one with the rest relaxed, several at random.
    """
    best, pairs = take(archive.runs, archive.best), len(model.pairs[0])
    same = _face(model, best.held)
    other, period = HOLD_G + HOLD_MU - same, max(pairs, 1)
    stage = (failed + _LANE[:, None]) // period
    one = (tried + _LANE[:, None]) % period == jnp.arange(pairs)
    several = jax.random.bernoulli(key, min(0.5, _FLIPS / period), (LANES, pairs))
    rest = jnp.select([stage == 0, stage == 1], [FREE, RELAXED], jnp.where(several, other, same))
    return Plan(
        w=jnp.tile(best.w, (LANES, 1)),
        responds=jnp.zeros(LANES, bool),
        guide=jnp.where(one & (stage < 2), other, rest),
        weight=jnp.full(LANES, _WEIGHTS.max()),
        cuts=_no_cuts(model),
        repaired=jnp.full(LANES, -1),
    )


def _face(model: Lifted, held: Array) -> Array:
    return jnp.where(held[..., model.pairs[0]], HOLD_G, HOLD_MU)


def _no_cuts(model: Lifted) -> Cuts:
    return jax.tree.map(lambda leaf: jnp.zeros((LANES, *leaf.shape), leaf.dtype), model.cuts)
