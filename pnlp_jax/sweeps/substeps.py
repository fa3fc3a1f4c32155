"""Step control of the corrector: when a lane goes on, and when it gives up.

If the prediction from a neighbour fails, the lane goes from the neighbour's parameters to its own
in shorter steps, as in natural parameter continuation. That keeps it on the neighbour's branch,
and inside a domain that moves with the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import select
from ..local.active_set import Iterate
from ..local.corrector import Correction
from ..local.subproblem import MAX_CHANGES
from ..model.instance import Instance

_MAX_ROUNDS = 20  # of the corrector, each with one Hessian
_FEW_CHANGES = 2  # of the working set
_MAX_TRIES = 8  # rounds for one goal
_MAX_DIVERGING = 2  # of those, rounds whose Newton step is longer than the one before
_SHORTER, _LONGER, _LEAST_STEP = 3.0, 1.5, 0.03  # after a failure, after a success, and at least


class Substeps(NamedTuple):
    """The way from the neighbour's parameters to the row's own runs from 0 to 1."""

    base: Iterate | None  # the last point reached; None where no lane may take substeps
    reached: Array
    goal: Array
    rounds: Array
    changes: Array  # of the working set
    tries: Array
    diverging: Array
    last_size: Array  # of Newton's step

    @classmethod
    def at(cls, nlp: Instance, base: Iterate | None) -> "Substeps":
        zero = nlp.full(0)
        return cls(base, nlp.full(0.0), nlp.full(1.0), zero, zero, zero, zero, nlp.full(jnp.inf))

    def after(self, found: Correction, may_shorten: Array) -> tuple["Substeps", Iterate, Array]:
        """The new state, the next point to correct, and whether to give up instead."""
        same = self._replace(
            rounds=self.rounds + 1,
            changes=self.changes + found.changes,
            tries=self.tries + 1,
            diverging=self.diverging + (found.size > self.last_size),
            last_size=found.size,
        )
        fails = found.is_too_far | (same.diverging >= _MAX_DIVERGING) | (same.tries >= _MAX_TRIES)
        gives_up = found.is_stalled | (same.changes >= MAX_CHANGES) | (same.rounds >= _MAX_ROUNDS)
        if self.base is None:
            return same, found.next_point, gives_up | fails
        step, advances = self.goal - self.reached, found.is_close & (self.goal < 1)
        shortens = fails & ~advances
        # Shorter steps would meet the same changes one by one. A barrier passes them together.
        may_shorten &= same.changes < _FEW_CHANGES
        gives_up |= shortens & (~may_shorten | (step < _SHORTER * _LEAST_STEP))
        reached = jnp.where(advances, self.goal, self.reached)
        goal = reached + jnp.where(advances, _LONGER * step, step / _SHORTER)
        new = same._replace(
            base=select(advances, found.next_point, self.base),
            reached=reached,
            goal=jnp.minimum(goal, 1.0),
            tries=0 * self.tries,
            diverging=0 * self.tries,
            last_size=jnp.full_like(goal, jnp.inf),
        )
        point = select(shortens, self.base, found.next_point)
        return select(advances | shortens, new, same), point, gives_up
