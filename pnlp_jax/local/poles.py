"""Variables whose curvature grows without limit towards a bound, or towards zero.

Logarithms, reciprocals, roots and entropies have such poles. At a distance d from one, the slope
goes as d**p, or as log(d) for p = 0, where an ordinary variable has p = 1. Newton's method is exact
in the variable d**p, so a trace species finds its level in one step, however small that is.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import in_lanes
from ..backend.trees import replace
from ..core.tolerances import Tolerances
from ..linalg.matrices import diagonal
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .active_set import Iterate

_LEAST_CHANGE = 0.4  # of log(d), over which p is measured
_STEEPEST, _INFINITE_SLOPE = -2.0, 0.25  # values of p. Below the second, no minimiser has d = 0
_LEAST_BASE = 1e-2  # a step may shrink d**p this much, as p is only an estimate
_PRESCRIBED = 0.1  # of d
_UNDERFLOW_POWER = 0.45  # of the least number: second derivatives divide by the square of d


class Poles(eqx.Module):
    power: Array  # p, as the latest two distances have shown it
    distance: Array  # the last of those, with its sign
    curvature: Array  # there

    @classmethod
    def unknown(cls, nlp: Instance) -> "Poles":
        one = nlp.full(1.0, nlp.layout.variables)
        return cls(one, one * jnp.nan, one * jnp.nan)

    def seen_from(self, nlp: Instance, x: Array, lin: Linearisation) -> "Poles":
        distance, curvature = x - _nearest_end(nlp, x), diagonal(lin.hessian)
        change = jnp.log(distance / self.distance)
        power = 1 + jnp.log(curvature / self.curvature) / change
        power = jnp.where((curvature > 0) & (power < 1), jnp.maximum(power, _STEEPEST), 1.0)
        stays = jnp.abs(change) < _LEAST_CHANGE
        new = power, distance, curvature
        old = self.power, self.distance, self.curvature
        return Poles(*(jnp.where(stays, *pair) for pair in zip(old, new, strict=True)))

    @property
    def repel(self) -> Array:
        return self.power < _INFINITE_SLOPE

    def distances(self, nlp: Instance, x: Array) -> Array:
        """Infinite for ordinary variables."""
        return jnp.where(self.repel, jnp.abs(x - _nearest_end(nlp, x)), jnp.inf)

    def released(self, nlp: Instance, point: Iterate) -> Iterate:
        """A pole holds a variable only at the least distance that can be told from it."""
        end = _nearest_end(nlp, point.x)
        leaves = self.repel & (jnp.abs(point.x - end) > 2 * _least_distance(end))
        return replace(point, side=jnp.where(leaves, 0.0, point.side))

    def after_step(
        self, nlp: Instance, start: Iterate, end: Iterate, dx: Array, size: Array
    ) -> Iterate:
        """The `end` of Newton's step dx, with the variables at poles moved in d**p instead.

        No distance grows beyond the `size` of its variable, unless the plain step does.
        """
        bends = self.repel & (start.side == 0)

        def bent(end: Iterate) -> Iterate:
            pole = _nearest_end(nlp, start.x)
            distance, p = start.x - pole, self.power
            share = dx / distance
            log_factor = jnp.log1p(jnp.maximum(p * share, _LEAST_BASE - 1)) / p
            factor = jnp.exp(jnp.where(p == 0, share, log_factor))
            factor = jnp.minimum(factor, jnp.maximum(1 + share, size / jnp.abs(distance)))
            # Only rows prescribe a step that all but reaches the pole, and they are not bent.
            left, rounding = 1 + share, Tolerances.of(nlp.dtype).short_step
            is_prescribed = (left > -rounding) & (left < _PRESCRIBED)
            factor = jnp.where(is_prescribed, jnp.maximum(left, rounding), factor)
            least = _least_distance(pole)
            is_held = factor * jnp.abs(distance) < least
            x = pole + jnp.where(is_held, jnp.sign(distance) * least, factor * distance)
            is_bound = (pole == nlp.lower) | (pole == nlp.upper)
            side = jnp.where(is_held & is_bound, -jnp.sign(distance), 0.0)
            moves = bends & (distance != 0)
            return replace(end, x=jnp.where(moves, x, end.x), side=jnp.where(moves, side, end.side))

        return in_lanes(bends.any(axis=0), bent, end)


def _nearest_end(nlp: Instance, x: Array) -> Array:
    bound = jnp.where(x - nlp.lower <= nlp.upper - x, nlp.lower, nlp.upper)
    return jnp.where(jnp.abs(x - bound) <= jnp.abs(x), bound, 0.0)


def _least_distance(pole: Array) -> Array:
    info = jnp.finfo(pole.dtype)
    return jnp.maximum(info.eps * jnp.abs(pole), float(info.tiny) ** _UNDERFLOW_POWER)
