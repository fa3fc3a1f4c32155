"""The sparse factorisation L D L', in a fixed order that `schedule` has laid out."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import devices
from ..backend.fusion import stored
from ..backend.trees import joined
from .matrices import Pattern, gather, scatter_add, without
from .ordering import elimination_tree
from .schedule import TILE, Schedule, Substitutions, Updates, cheapest_split
from .system import SaddlePointSystem

# An estimate: a GPU takes 10 microseconds to launch a step, and moves the 32 bytes of an update
# at 2 TB/s. With so many lanes, the two costs have the ratio that they have on a CPU.
_LANES_AS_ON_CPU = 2**14
_FEWEST_LANES = 64  # for which it plans, as `vmap` hides them


def _step_weight(lanes: int) -> int:
    """A power of two, so that batches share their tables."""
    if devices.is_cpu():
        return 1
    return max(_LANES_AS_ON_CPU >> max(lanes - 1, _FEWEST_LANES - 1).bit_length(), 1)


def _batched(mask: Any, like: Array) -> Any:
    """Give a mask of the leading axes the batch axes of `like`."""
    return mask.reshape(mask.shape + (1,) * (like.ndim - mask.ndim))


class Elimination:
    """The factorisation of all systems with these patterns. Its cost is known before its tables."""

    def __init__(self, hessian: Pattern, jacobian: Pattern):
        rows, columns = jacobian.shape
        self._lower = np.flatnonzero(hessian.rows >= hessian.columns).astype(np.int32)
        every = np.arange(rows + columns)
        self._places = (
            np.concatenate([hessian.rows[self._lower], columns + jacobian.rows, every]),
            np.concatenate([hessian.columns[self._lower], jacobian.columns, every]),
        )
        self._tree = elimination_tree(*self._places, rows + columns)
        self._in_panel, self.cost, self.bytes = cheapest_split(self._tree)
        self.entries = int(self._tree.counts.sum()) + rows + columns
        self._laid_out: dict[int, tuple[Schedule, np.ndarray]] = {}

    def laid_out(self, lanes: int) -> tuple[Schedule, np.ndarray]:
        """The schedule for so many systems at once, and the places that `factorise` fills."""
        weight = _step_weight(lanes)
        if weight not in self._laid_out:
            schedule = Schedule(self._tree, self._in_panel, weight)
            targets = np.append(schedule.entries(*self._places), schedule.ones)
            self._laid_out[weight] = schedule, targets.astype(np.int32)
        return self._laid_out[weight]

    def factorise(self, system: SaddlePointSystem) -> "SparseFactor":
        pinned, absent = system.pinned, system.absent
        batch, dtype = pinned.shape[1:], system.primal_diagonal.dtype
        schedule, targets = self.laid_out(math.prod(batch))
        parts = [
            gather(without(system.hessian, rows=pinned, columns=pinned).data, self._lower),
            without(system.jacobian, rows=absent, columns=pinned).data,
            jnp.where(pinned, 1.0, system.primal_diagonal),
            jnp.where(absent, -1.0, -system.dual_diagonal),
            jnp.ones((len(schedule.ones), *batch), dtype),
        ]
        values = scatter_add(jnp.zeros((schedule.length, *batch), dtype), targets, joined(parts))
        values = _eliminate_columns(schedule, values)
        solves = schedule.column_solves
        multipliers = gather(values, solves.entry) / gather(values, solves.pivot)
        lines = values[schedule.first_panel :].reshape(-1, TILE, *batch)
        if schedule.has_panels:
            lines = _eliminate_panels(schedule, lines)
            values = joined([values[: schedule.first_panel], lines.reshape(-1, *batch)])
        pivots = gather(values, schedule.pivots)
        inverses = jnp.where(_batched(schedule.is_inverted, pivots), pivots, 1 / pivots)
        return SparseFactor(
            multipliers, lines, inverses, joined([pinned, absent]), len(pinned), schedule
        )


def _eliminate_columns(schedule: Schedule, values: Array) -> Array:
    def update(values: Array, step: Updates) -> tuple[Array, None]:
        left, right, pivot = (gather(values, k) for k in (step.left, step.right, step.pivot))
        return scatter_add(values, step.target, -left / pivot * right), None

    return jax.lax.scan(update, values, schedule.column_updates)[0]


def _eliminate_panels(schedule: Schedule, lines: Array) -> Array:
    """Level by level: factorise the pivot tiles, then update all that lies below and beyond."""
    pivot_tiles, updates = jax.tree.map(jnp.asarray, (schedule.pivot_tiles, schedule.tile_updates))

    def factorise_pivots(step: Array, lines: Array) -> Array:
        own = pivot_tiles[step][:, None] + np.arange(-1, TILE, dtype=np.int32)
        tiles = lines.at[own[:, 1:]].get(mode="clip")
        return lines.at[own].set(_factorise_tiles(tiles), mode="drop")

    def update(step: Array, lines: Array) -> Array:
        target, *sources = (table[step] for table in updates)
        left, right, inverses = (gather(lines, index) for index in sources)
        left, right = stored((left, jnp.swapaxes(right * -inverses[:, None], 1, 2)))
        # Written out, because a library call for each tile takes twice as long.
        terms = (left[:, :, k, None] * right[:, None, k] for k in range(TILE))
        return scatter_add(lines, target, functools.reduce(jnp.add, terms))

    def steps_of(k: Array, starts: np.ndarray, step: Callable, lines: Array) -> Array:
        counts, first = np.diff(starts), jnp.asarray(starts)[k]
        count = int(counts[0]) if np.ptp(counts) == 0 else jnp.asarray(counts)[k]
        return jax.lax.fori_loop(0, count, lambda j, lines: step(first + j, lines), lines)

    def level(k: Array, lines: Array) -> Array:
        lines = steps_of(k, schedule.pivot_starts, factorise_pivots, lines)
        return steps_of(k, schedule.update_starts, update, lines)

    return jax.lax.fori_loop(0, len(schedule.pivot_starts) - 1, level, lines)


def _factorise_tiles(tiles: Array) -> Array:
    """From the lower triangle of each L D L', the line 1 / D and under it I - inv(L).

    In that form, applying inv(L) is an update like any other.
    """
    row, column = (_batched(index, tiles) for index in np.indices((1, TILE, TILE))[1:])

    def eliminate(k: Array, work: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(work, k, 1)
        inverse, place = 1 / jax.lax.dynamic_index_in_dim(pivot_row, k, 2), column[:, :1]
        parts = (
            jnp.where(place > k, pivot_row * inverse, 0.0),
            jnp.where(place == k, 1.0, pivot_row),
        )
        both = stored(joined(parts, 1))  # the multipliers, and the row
        freed = jnp.where((column == k) & (row > k), 0.0, work)
        return freed - both[:, 0, :, None] * both[:, 1, None]

    whole = jnp.where(row >= column, tiles, jnp.swapaxes(tiles, 1, 2))
    work = jax.lax.fori_loop(0, TILE, eliminate, whole)
    pivots = jnp.sum(jnp.where(row == column, work, 0.0), axis=1, keepdims=True)
    return joined([1 / pivots, jnp.where(row > column, -work, 0.0)], 1)


class SparseFactor(eqx.Module):
    multipliers: Array  # of the single columns, in the order of their solves
    lines: Array  # of the panels
    inverses: Array  # 1 / D
    left_out: Array
    columns: int = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)

    @property
    def is_convex(self) -> Array:
        is_finite = jnp.isfinite(jnp.sum(self.inverses + 1 / self.inverses, axis=0))
        return is_finite & (jnp.sum(self.inverses > 0, axis=0) == self.columns)

    @property
    def negative_pivots(self) -> Array:
        """As many as the system has negative eigenvalues, with one for each absent row."""
        return jnp.sum(self.inverses < 0, axis=0)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        spare = [(0, 1)] + [(0, 0)] * (top.ndim - 1)
        x = jnp.pad(jnp.where(self.left_out, 0.0, joined([top, bottom])), spare)
        x = self._by_panels(self._by_columns(x, False), False) * jnp.pad(self.inverses, spare)
        x = self._by_columns(self._by_panels(x, True), True)
        return x[: self.columns], x[self.columns : -1]

    def _by_columns(self, x: Array, backwards: bool) -> Array:
        def substitute(x: Array, step: tuple) -> tuple[Array, None]:
            target, source, multipliers = step
            return scatter_add(x, target, -multipliers * gather(x, source)), None

        solves = self.schedule.column_solves
        steps = (solves.column, solves.row) if backwards else (solves.row, solves.column)
        return jax.lax.scan(substitute, x, (*steps, self.multipliers), reverse=backwards)[0]

    def _by_panels(self, x: Array, backwards: bool) -> Array:
        def substitute(x: Array, step: Substitutions) -> tuple[Array, None]:
            tiles = gather(self.lines, step.entry) * -gather(self.lines, step.pivot)[:, None]
            if backwards:
                terms = jnp.sum(tiles * gather(x, step.row)[:, :, None], 1)
                return scatter_add(x, step.column, terms), None
            terms = jnp.sum(tiles * gather(x, step.column)[:, None], 2)
            return scatter_add(x, step.row, terms), None

        if not self.schedule.has_panels:
            return x
        return jax.lax.scan(substitute, x, self.schedule.tile_solves, reverse=backwards)[0]
