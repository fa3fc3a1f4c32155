"""The events that a path has met so far, in a table of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..continuation.definitions import Definition
from ..core.classification import Singularity


class Mark(NamedTuple):
    definition: Definition
    type: Any
    is_sharp: Any  # located by Newton's method, and not only bracketed
    residual: Any
    jumped: Any = False


class Marks(NamedTuple):
    rows: Mark
    filled: Array

    @classmethod
    def none(cls, blank: Definition, room: int) -> "Marks":
        one = Mark(blank, jnp.int32(Singularity.REGULAR), False, jnp.zeros(()))
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (room, *jnp.shape(leaf))), one)
        return cls(rows, jnp.int32(0))

    @property
    def is_full(self) -> Array:
        return self.filled == len(self.rows.type)

    def with_new(self, mark: Mark, is_wanted: Array) -> "Marks":
        is_next = is_wanted & (jnp.arange(len(self.rows.type)) == self.filled)

        def put(old: Array, new: Any) -> Array:
            return jnp.where(is_next.reshape(-1, *[1] * (old.ndim - 1)), new, old).astype(old.dtype)

        return Marks(jax.tree.map(put, self.rows, mark), self.filled + is_next.any())

    def with_sequel(
        self, is_wanted: Array, jumped: Array, type_: Any = Singularity.REGULAR
    ) -> "Marks":
        """With more that happens at the last event. Of two types, the higher one counts."""
        rows, is_last = self.rows, is_wanted & (jnp.arange(len(self.rows.type)) == self.filled - 1)
        types = jnp.where(is_last, jnp.maximum(rows.type, jnp.int32(type_)), rows.type)
        return self._replace(rows=rows._replace(type=types, jumped=rows.jumped | is_last & jumped))
