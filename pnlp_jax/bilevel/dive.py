"""Restore relaxed complementarity one pair at a time, keeping the side on which F is lower.

Each call comes at a minimum under the present guide, and changes the guide for the next one.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import select
from .penalty import HOLD_G, HOLD_MU, RELAXED

_SAME_LEVEL = 1e-9  # of the scaled F


class Dive(eqx.Module):
    pair: Array  # marks the pair on trial, if any
    level: Array  # the scaled F to beat: before the trial, then on its first side
    w: Array  # the minimum on the first side

    @classmethod
    def begin(cls, guide: Array, w: Array) -> "Dive":
        return cls(jnp.zeros(guide.shape, bool), jnp.zeros(()), w)


def next_guide(
    dive: Dive, guide: Array, w: Array, level: Array, gaps: Array
) -> tuple[Dive, Array, Array, Array]:
    """The dive, the guide and the point to go on with, and whether anything is left to try.

    `level` is infinite if the guide leaves nothing feasible. `gaps` holds the slack in g of each
    pair that violates complementarity. The slackest first has its multiplier zeroed, which often
    costs F nothing. If it does cost, the row is held instead, and the better side stays.
    """
    if not guide.size:
        return dive, guide, w, jnp.array(False)
    worse = level > dive.level + _SAME_LEVEL
    turns = worse & jnp.any(dive.pair & (guide == HOLD_MU))
    returns = worse & jnp.any(dive.pair & (guide == HOLD_G))
    gaps = jnp.where(guide == RELAXED, gaps, 0.0)
    slackest = (jnp.arange(gaps.size) == jnp.argmax(gaps)) & (gaps > 0) & jnp.isfinite(level)

    onward = Dive(slackest, level, w), jnp.where(slackest, HOLD_MU, guide), w
    turned = Dive(dive.pair, level, w), jnp.where(dive.pair, HOLD_G, guide), w
    returned = Dive.begin(guide, w), jnp.where(dive.pair, HOLD_MU, guide), dive.w
    after = select(turns, turned, select(returns, returned, onward))
    return *after, turns | returns | slackest.any()
