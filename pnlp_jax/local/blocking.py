"""Tell when a kink or a jump keeps the barrier method from getting on.

The steps then shrink to nothing in front of it, or go to and fro across it. A change of formula
alone shows nothing, as most are smooth. So the place is found, and its two sides are compared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import in_lanes
from ..backend.trees import select
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..model.instance import Instance

_MOST_BLOCKED = 6  # steps in one barrier problem
_CUT = 0.05  # of Newton's step
_HALVINGS, _JUMP = 16, 1e-2  # a smooth slope changes far less than this share over what they leave


class Blocking(NamedTuple):
    last_move: Array
    steps: Array

    @classmethod
    def none(cls, nlp: Instance, x: Array) -> "Blocking | None":
        return cls(jnp.zeros_like(x), nlp.full(0)) if nlp.has_pieces else None

    @property
    def ends_run(self) -> Array:
        return self.steps >= _MOST_BLOCKED

    def after(
        self, nlp: Instance, x: Array, y: Array, move: Array, dx: Array, size: Array, live: Array
    ) -> "Blocking":
        """The step from x was `move`, where Newton's was dx."""
        tolerances = Tolerances.of(nlp.dtype)
        taken, whole = largest(move / size), largest(dx / size)
        is_cut = (taken < tolerances.short_step) & (taken < _CUT * whole)
        turns_back = inner(move / size, self.last_move / size) < 0
        ahead = jnp.maximum(4 * taken, tolerances.rounding) / whole * dx
        start, end = select(is_cut, (x - ahead, x + ahead), (x, x + 2 * move))
        start, end = (jnp.clip(point, nlp.lower, nlp.upper) for point in (start, end))
        is_blocked = in_lanes(
            live & (is_cut | turns_back), lambda _: _is_rough(nlp, start, end, y), nlp.full(False)
        )
        return Blocking(move, self.steps + is_blocked)


def _is_rough(nlp: Instance, start: Array, end: Array, y: Array) -> Array:
    """Whether the Lagrangian or its slope jumps between two points."""

    def halve(_: Array, found: tuple) -> tuple:
        (near, far), middle = found, (found[0] + found[1]) / 2
        return select(nlp.between(near, middle).has_edge, (near, middle), (middle, far))

    def jumps(_: Array) -> Array:
        sides = jax.lax.fori_loop(0, _HALVINGS, halve, (start, end))
        values = jax.lax.map(lambda x: nlp.evaluate(x, y), jnp.stack(sides))
        slopes = jnp.sum(values.gradient * (end - start), axis=1)
        terms = jnp.concatenate([values.f[:, None], values.c * y], axis=1)
        noise = Tolerances.of(nlp.dtype).amplified_noise * jnp.abs(terms[0]).sum(axis=0)
        change = jnp.abs(slopes[1] - slopes[0])
        change += jnp.maximum(jnp.abs(jnp.sum(terms[1] - terms[0], axis=0)) - noise, 0.0)
        return change > _JUMP * jnp.abs(slopes).sum(axis=0)

    crossed = nlp.between(start, end)
    return crossed.has_apex | in_lanes(crossed.has_edge, jumps, nlp.full(False))
