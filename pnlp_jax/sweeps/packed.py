"""Records of one shape as the rows of one array, so that one gather serves all lanes."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace
from ..model.rows import in_lanes_at

T = TypeVar("T")


class PackedRows(eqx.Module, Generic[T]):
    rows: Array
    treedef: Any = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, records: T, dtype: Any) -> "PackedRows[T]":
        """From records with a first axis for the rows."""
        leaves, treedef = jax.tree.flatten(records)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
        columns = [
            a.reshape(len(a), b.size).astype(dtype) for a, b in zip(leaves, shapes, strict=True)
        ]
        return cls(joined(columns, 1), treedef, shapes)

    @property
    def first_field(self) -> Array:
        """That of all records, if it is a scalar. It costs less than `whole`."""
        return self.rows[:, 0]

    def with_first_field(self, values: Array) -> "PackedRows[T]":
        column = values[:, None].astype(self.rows.dtype)
        return replace(self, rows=joined([column, self.rows[:, 1:]], 1))

    def repeated(self, count: int) -> "PackedRows[T]":
        rows = jnp.broadcast_to(self.rows, (count, self.rows.shape[1]))
        return replace(self, rows=rows)

    def whole(self) -> T:
        """All records, with a first axis for the rows."""
        return jax.vmap(self._unpacked)(self.rows)

    def blank(self, lanes: tuple[int, ...]) -> T:
        zeros = (jnp.zeros(leaf.shape + lanes, leaf.dtype) for leaf in self.leaves)
        return jax.tree.unflatten(self.treedef, zeros)

    def read(self, index: Array) -> T:
        return self._unpacked(in_lanes_at(self.rows, index))

    def write(self, index: Array, records: T, chosen: Array) -> "PackedRows[T]":
        """Store the records of the `chosen` lanes."""
        pairs = zip(jax.tree.leaves(records), self.leaves, strict=True)
        block = joined([a.reshape(b.size, *index.shape).astype(self.rows.dtype) for a, b in pairs])
        index = jnp.where(chosen, index, len(self.rows))
        return replace(self, rows=self.rows.at[index].set(block.T, mode="drop"))

    def _unpacked(self, columns: Array) -> T:
        leaves, start = [], 0
        for leaf in self.leaves:
            part = columns[start : start + leaf.size]
            leaves.append(part.reshape(leaf.shape + columns.shape[1:]).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(self.treedef, leaves)
