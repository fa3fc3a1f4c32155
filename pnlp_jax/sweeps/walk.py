"""When a lane of the corrector goes on, and when it gives up.

A lane whose prediction was too bold walks from its neighbour's parameters to its own in shorter
strides. That keeps it on the neighbour's branch, and inside a domain that moves with them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import select
from ..local.active_set import Iterate
from ..local.corrector import Correction
from ..local.subproblem import MAX_CHANGES
from ..model.instance import Instance

_MAX_ROUNDS = 20
_MAX_TRIES = 8  # rounds for one goal
_MAX_STRIKES = 2  # of them, those whose step is longer than the one before
_SHORTER, _LONGER, _LEAST_STRIDE = 3.0, 1.5, 0.03


class Walk(NamedTuple):
    """Places on the way are shares of it."""

    base: Iterate | None  # the last point reached; None where no lane may walk
    reached: Array
    goal: Array
    rounds: Array
    changes: Array  # of the active set
    tries: Array
    strikes: Array
    last_size: Array

    @classmethod
    def at(cls, nlp: Instance, base: Iterate | None) -> "Walk":
        counts = [nlp.full(0)] * 4
        return cls(base, nlp.full(0.0), nlp.full(1.0), *counts, nlp.full(jnp.inf))  # type: ignore[call-arg]

    def after(self, found: Correction, may_retreat: Array) -> tuple["Walk", Iterate, Array]:
        """The walk, the next point to correct, and whether to give up instead."""
        walk = self._replace(
            rounds=self.rounds + 1,
            changes=self.changes + found.changes,
            tries=self.tries + 1,
            strikes=self.strikes + (found.size > self.last_size),
            last_size=found.size,
        )
        is_too_far = found.is_astray | (walk.strikes >= _MAX_STRIKES) | (walk.tries >= _MAX_TRIES)
        # Shorter strides would meet the same changes one by one. A barrier passes them together.
        gives_up = found.is_stuck | (walk.changes >= MAX_CHANGES) | (walk.rounds >= _MAX_ROUNDS)
        if self.base is None:
            return walk, found.onward, gives_up | is_too_far
        stride, advances = self.goal - self.reached, found.is_close & (self.goal < 1)
        retreats = is_too_far & ~advances
        gives_up |= retreats & (~may_retreat | (stride < _SHORTER * _LEAST_STRIDE))
        reached = jnp.where(advances, self.goal, self.reached)
        goal = reached + jnp.where(advances, _LONGER * stride, stride / _SHORTER)
        anew = walk._replace(
            base=select(advances, found.onward, self.base),
            reached=reached,
            goal=jnp.minimum(goal, 1.0),
            tries=0 * self.tries,
            strikes=0 * self.tries,
            last_size=jnp.full_like(goal, jnp.inf),
        )
        return (
            select(advances | retreats, anew, walk),
            select(retreats, self.base, found.onward),
            gives_up,
        )
