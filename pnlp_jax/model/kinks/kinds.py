"""The three kinks from which all others are built, each as hidden variables with smooth rows.

The last axis of `z` holds one kink's arguments, and that of `hidden` its variables. Where the rows
hold, the value is at least the true one. The `gap` is then zero just if the two are equal.
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.trees import joined


class Kind(abc.ABC):
    @abc.abstractmethod
    def lower(self, width: int) -> np.ndarray:
        """The bounds of the hidden variables, for so many arguments."""

    @abc.abstractmethod
    def tight(self, z: Array) -> Array:
        """The hidden variables that give the true value."""

    @abc.abstractmethod
    def value(self, hidden: Array) -> Array: ...

    @abc.abstractmethod
    def rows(self, z: Array, hidden: Array) -> Array: ...

    @abc.abstractmethod
    def gap(self, hidden: Array) -> Array:
        """Smooth, not negative, and in the units of z squared."""

    @abc.abstractmethod
    def excess(self, hidden: Array) -> Array:
        """By how much the value is too large."""

    @abc.abstractmethod
    def distance(self, z: Array) -> Array:
        """From the kink."""

    @abc.abstractmethod
    def separates(self, z: Array, other: Array) -> Array:
        """Whether the kink lies between them."""

    def is_zero(self, hidden: Array, negligible: Any) -> Array:
        """Those that the kink holds at zero. A value up to `negligible` may be rounding."""
        return hidden == 0

    def holds(self, is_zero: Any) -> Any:
        """Whether a point is on the kink, given which hidden variables are zero."""
        return is_zero.all(axis=-1)


class Split(Kind):
    """``z = p - m``. The value is the pair, which should be the positive and negative part."""

    def lower(self, width: int) -> np.ndarray:
        return np.zeros(2)

    def tight(self, z: Array) -> Array:
        return joined([jnp.where(z > 0, z, 0.0), jnp.where(z > 0, 0.0, -z)], axis=-1)

    def value(self, hidden: Array) -> Array:
        return hidden

    def rows(self, z: Array, hidden: Array) -> Array:
        return hidden[..., :1] - hidden[..., 1:] - z

    def gap(self, hidden: Array) -> Array:
        return hidden[..., 0] * hidden[..., 1]

    def excess(self, hidden: Array) -> Array:
        return hidden.min(axis=-1)

    def distance(self, z: Array) -> Array:
        return jnp.abs(z[..., 0])

    def separates(self, z: Array, other: Array) -> Array:
        return (z[..., 0] > 0) != (other[..., 0] > 0)


class Top(Kind):
    """The largest argument, as a level t with ``t = z + s`` and slacks s.

    No sparse function measures its gap. Where that is needed, a tree of `Split`s stands for it.
    """

    def lower(self, width: int) -> np.ndarray:
        return np.append(-np.inf, np.zeros(width))

    def tight(self, z: Array) -> Array:
        level = z.max(axis=-1, keepdims=True)
        return joined([level, jnp.where(z == -jnp.inf, 1.0, level - z)], axis=-1)

    def value(self, hidden: Array) -> Array:
        return hidden[..., :1]

    def rows(self, z: Array, hidden: Array) -> Array:
        return hidden[..., :1] - hidden[..., 1:] - z

    def gap(self, hidden: Array) -> Array:
        return jnp.zeros(hidden.shape[:-1], hidden.dtype)

    def excess(self, hidden: Array) -> Array:
        return hidden[..., 1:].min(axis=-1)

    def distance(self, z: Array) -> Array:
        is_first = jnp.arange(z.shape[-1]) == jnp.argmax(z, axis=-1, keepdims=True)
        return z.max(axis=-1) - jnp.where(is_first, -jnp.inf, z).max(axis=-1)

    def separates(self, z: Array, other: Array) -> Array:
        return jnp.argmax(z, axis=-1) != jnp.argmax(other, axis=-1)

    def holds(self, is_zero: Any) -> Any:
        return is_zero[..., 1:].sum(axis=-1) > 1


class Cone(Kind):
    """The 2-norm, as the least ``(a**2 + b.b) / 2`` with ``z = a b`` (Hoff, Computational
    Statistics and Data Analysis 115, 2017).

    At the apex, the second-order test of this form is the test of the norm's multiplier.
    """

    def lower(self, width: int) -> np.ndarray:
        return np.full(width + 1, -np.inf)

    def tight(self, z: Array) -> Array:
        is_apex = jnp.all(z == 0, axis=-1, keepdims=True)
        root = jnp.sqrt(self.distance(jnp.where(is_apex, 1.0, z)))[..., None]
        return joined([jnp.where(is_apex, 0.0, root), z / root], axis=-1)

    def value(self, hidden: Array) -> Array:
        return jnp.sum(hidden**2, axis=-1, keepdims=True) / 2

    def rows(self, z: Array, hidden: Array) -> Array:
        return hidden[..., :1] * hidden[..., 1:] - z

    def gap(self, hidden: Array) -> Array:
        return (hidden[..., 0] ** 2 - jnp.sum(hidden[..., 1:] ** 2, axis=-1)) ** 2 / 16

    def excess(self, hidden: Array) -> Array:
        return (jnp.abs(hidden[..., 0]) - self.distance(hidden[..., 1:])) ** 2 / 2

    def distance(self, z: Array) -> Array:
        return jnp.sqrt(jnp.sum(z**2, axis=-1))

    def separates(self, z: Array, other: Array) -> Array:
        return 2 * jnp.sum(z * other, axis=-1) < self.distance(z) * self.distance(other)

    def is_zero(self, hidden: Array, negligible: Any) -> Array:
        return jnp.broadcast_to(self.value(hidden) <= negligible, hidden.shape)


KINDS: dict[str, Kind] = {"split": Split(), "top": Top(), "cone": Cone()}
