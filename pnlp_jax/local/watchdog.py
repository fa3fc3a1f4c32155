"""Steps that may go uphill for a while: the watchdog of WB (see `interior`), section 3.2.

A descent method leaves the floor of a curved valley no further than its gain allows, so the
narrower the valley, the shorter its steps. A whole Newton step climbs the wall instead, and the
next few come down far ahead. If they do not get below the start of that leap, the run goes back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import select
from ..model.instance import Instance
from .interior import InteriorPoint
from .line_search import SearchResult, Taken

_CUT_STEPS = 10  # after which leaps are tried
_TRIALS = 5  # steps after a leap
_PAUSE, _SHORTER = 2, 4.0  # once one has failed: cut steps until the next, and that one's radius


class Watchdog(NamedTuple):
    base: InteriorPoint  # from which the latest leap began
    merit: Array  # the penalty function there
    size: Array  # of that leap, as a radius
    steps_left: Array
    cut_steps: Array  # those that the line search has shortened

    @classmethod
    def at(cls, nlp: Instance, point: InteriorPoint) -> "Watchdog | None":
        """The valleys of a quadratic program are straight."""
        zero, count = nlp.full(0.0), nlp.full(0)
        return None if nlp.is_quadratic else cls(point, zero, zero, count, count)

    @property
    def is_watching(self) -> Array:
        return self.steps_left > 0

    @property
    def allows_leap(self) -> Array:
        return (self.cut_steps >= _CUT_STEPS) & ~self.is_watching

    def after(
        self, start: InteriorPoint, found: SearchResult, taken: Taken
    ) -> tuple["Watchdog", SearchResult]:
        """With the search from this `start`, whose result it may overrule."""
        is_above = self.is_watching & ~(taken.merit < self.merit)
        returns = is_above & ((self.steps_left == 1) | found.is_stalled)
        cut_steps = jnp.where(returns, _CUT_STEPS - _PAUSE, self.cut_steps + taken.is_cut)
        steps_left = _TRIALS * taken.is_leap + (is_above & ~returns) * (self.steps_left - 1)
        leap = select(taken.is_leap, (start, taken.first_merit, taken.size), self[:3])
        return Watchdog(*leap, steps_left, cut_steps), found._replace(
            point=select(returns, self.base, found.point),
            radius=jnp.where(returns, self.size / _SHORTER, found.radius),
            is_stalled=found.is_stalled & ~is_above,
        )
