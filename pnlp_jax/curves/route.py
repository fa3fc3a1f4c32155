"""The values of t that a path visits, and the guesses that a branch leaves for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..continuation import tolerances
from ..continuation.fritz_john import Sheet, System
from ..continuation.roots import reported
from ..core.status import Status
from ..local.active_set import Iterate

_ROUNDING = 1e-13  # of t at the end of a stretch, beside its size and its range


class Route(NamedTuple):
    """It consists of stretches, along each of which t only rises or only falls."""

    ts: Array
    headings: Array  # 1 or -1, on the way to each row
    ends: Array  # the last row of each row's stretch
    width: Array

    @classmethod
    def of(cls, ts: Array) -> "Route":
        rows, ways = jnp.arange(len(ts)), jnp.sign(jnp.diff(ts, prepend=ts[0]))
        first = jnp.argmax(ways != 0)
        ways = ways[jax.lax.cummax(jnp.where(ways != 0, rows, first))]
        headings = jnp.where(ways < 0, -1.0, 1.0)
        is_last = jnp.diff(headings, append=0.0) != 0
        ends = jax.lax.cummin(jnp.where(is_last, rows, len(ts)), reverse=True)
        width = jnp.ptp(ts)
        return cls(ts, headings, ends, jnp.where(width > 0, width, 1.0))

    def heading(self, row: Array) -> Array:
        return self.headings.at[row].get(mode="clip")

    def walls(self, row: Array) -> Array:
        """The end of the row's stretch, and a place far behind."""
        end = self.ts[self.ends.at[row].get(mode="clip")]
        return jnp.sort(jnp.stack([end, end - 2 * self.heading(row) * self.width]))[:, None]

    def passed(self, row: Array, t: Array) -> Array:
        """The rows of this stretch, from `row` on, that do not lie beyond t."""
        rows = jnp.arange(len(self.ts))
        is_open = (rows >= row) & (rows <= self.ends.at[row].get(mode="clip"))
        return is_open & ((self.heading(row) * (self.ts - t) <= 0) | self.is_on(rows, t))

    def is_on(self, row: Array, t: Array) -> Array:
        return jnp.abs(self.ts[row] - t) <= _ROUNDING * (jnp.abs(t) + self.width)

    def beyond(self, row: Array, t: Array) -> Array:
        """The rows from `row` on, until the route comes back behind t."""
        rows = jnp.arange(len(self.ts))
        is_back = (rows > row) & (self.heading(row) * (self.ts - t) < 0)
        return (rows >= row) & (jnp.cumsum(is_back) == 0)


class Guesses(NamedTuple):
    """With a first axis for the rows."""

    point: Iterate
    status: Array  # SUCCESS where there is a guess

    @classmethod
    def none(cls, route: Route, w: Array, sheet: Sheet) -> "Guesses":
        x = w[: len(sheet.side)]
        one = Iterate(x, jnp.zeros(len(sheet.active)), 0 * x, sheet.active, sheet.side)
        rows = one, jnp.int32(Status.BUDGET)
        return cls(*jax.tree.map(lambda v: jnp.broadcast_to(v, route.ts.shape + v.shape), rows))

    def with_point(self, rows: Array, point: Iterate) -> "Guesses":
        """One for all of them, or one for each row."""
        point = jax.tree.map(lambda new, old: jnp.where(rows[:, None], new, old), point, self.point)
        return Guesses(point, jnp.where(rows, jnp.int32(Status.SUCCESS), self.status))

    def with_failure(self, rows: Array, status: Array) -> "Guesses":
        return self._replace(status=jnp.where(rows, status, self.status))

    def between(
        self, system: System, sheet: Sheet, route: Route, rows: Array, *ends: Array
    ) -> "Guesses":
        """By Hermite's cubic in the arclength, which stays smooth at a fold. The `ends` are a point
        and its tangent, and then another."""
        start, leaving, stop, arriving = ends
        chord = stop - start
        length = jnp.linalg.norm(chord / system.metric(start))
        leaving, arriving = length * leaving, length * arriving
        rise = jnp.where(chord[-1] == 0, jnp.inf, chord[-1])
        s = _inverse((route.ts - start[-1]) / rise, leaving[-1] / rise, arriving[-1] / rise)[
            :, None
        ]
        w = start + s * chord + s * (1 - s) * ((1 - s) * (leaving - chord) - s * (arriving - chord))
        x, y, z, lam0, _ = reported(system, w)
        lam0 = jnp.maximum(lam0, tolerances.NO_LAM0 / system.f_scale)[:, None]
        return self.with_point(rows, Iterate(x, y / lam0, z / lam0, sheet.active, sheet.side))


def _inverse(share: Array, first_slope: Array, last_slope: Array) -> Array:
    """Where a function that rises from 0 to 1, with these slopes at its ends, has this value. It is
    taken to be the rational quadratic of Gregory and Delbourgo (1982), which is monotone."""
    share, first_slope = jnp.clip(share, 0.0, 1.0), jnp.maximum(first_slope, 0.0)
    linear = first_slope - share * (first_slope + jnp.maximum(last_slope, 0.0) - 2)
    root = jnp.sqrt(jnp.maximum(linear**2 + 4 * (1 - linear) * share, 0.0))
    return jnp.where(share > 0, 2 * share / (linear + root), 0.0)
