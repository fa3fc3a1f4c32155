"""What a sweep keeps of each point, as one row of an array: one gather then fetches a neighbour."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.fusion import stored
from ..backend.trees import joined
from ..core.status import Status
from ..local.active_set import Iterate, Outcome
from ..model.model import Model


class Record(eqx.Module):
    outcome: Outcome
    alpha: Array
    lengths: Array
    slopes: Array
    place: Array  # in unit coordinates; infinite unless the point is solved

    @classmethod
    def unsolved(cls, model: Model, x0: Array, slope_count: int, axes: int) -> "Record":
        point, nan, zero = Iterate.at(model, x0), jnp.array(jnp.nan, x0.dtype), jnp.int32(0)
        status = zero + Status.STALLED
        return cls(
            Outcome(point, nan, nan, point.active, point.side, zero, status, zero),
            jnp.zeros(model.layout.alpha.size, x0.dtype),
            jnp.ones_like(x0),
            jnp.zeros((slope_count, 2 * x0.size + point.y.size), x0.dtype),
            jnp.full(axes, jnp.inf, x0.dtype),
        )


class Table:
    """The layout of the rows. Records have a trailing batch axis, or none."""

    def __init__(self, example: Record):
        self._leaves, self._treedef = jax.tree.flatten(example)
        self._dtype = example.lengths.dtype
        self._place = slice(-example.place.size, None)

    def pack(self, record: Record) -> Array:
        lanes = record.outcome.f.shape
        pairs = zip(jax.tree.leaves(record), self._leaves, strict=True)
        return joined([a.reshape(b.size, *lanes).astype(self._dtype) for a, b in pairs])

    def unpack(self, columns: Array) -> Record:
        leaves, start = [], 0
        for leaf in self._leaves:
            part = columns[start : start + leaf.size]
            leaves.append(part.reshape(leaf.shape + columns.shape[1:]).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(self._treedef, leaves)

    def places(self, rows: Array) -> Array:
        return rows[:, self._place]

    def read(self, rows: Array, index: Array) -> Record:
        return self.unpack(stored(_gather(rows, index).T))

    def write(
        self, rows: Array, records: Record, index: Array, first: Array, new: Array, old: Array
    ) -> Array:
        """Store the records of the `new` and the `old` lanes in the rows at their `index`.

        The new ones have consecutive rows from `first` on, and go as one block, which spills junk
        into the rows behind. That leaves few for a loop, and a CPU scatters no faster than one.
        """
        lanes = index.size
        group = jnp.where(new, 0, jnp.where(old, 1, 2)).astype(jnp.int32)
        order = jax.lax.sort(group * lanes + jnp.arange(lanes, dtype=jnp.int32)) % lanes
        block = _gather(*stored((stored(self.pack(records)).T, order)))
        rows = jax.lax.dynamic_update_slice_in_dim(rows, block, first, 0)
        index, start = index[order], jnp.sum(new, dtype=jnp.int32)

        def write_one(k: Array, rows: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, block[k], index[k], 0)

        return jax.lax.fori_loop(start, start + jnp.sum(old, dtype=jnp.int32), write_one, rows)


def _gather(rows: Array, index: Array) -> Array:
    return stored(rows.at[index].get(mode="promise_in_bounds"))
