"""Pytrees as flat vectors, and the few operations on pytrees that every loop needs."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

T = TypeVar("T")

_COMPLEX = np.dtype(complex)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number | np.generic | np.ndarray | jax.Array)


def is_floating(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def is_complex(leaf: Any) -> bool:
    return is_numeric(leaf) and np.iscomplexobj(leaf)


def complex_of(real: Any, imaginary: Any) -> Any:
    """Unlike ``real + 1j * imaginary``, it makes no NaN of an infinite part."""
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imaginary)
    whole = np.array(real, np.result_type(real, 1j))
    whole.imag = imaginary
    return whole


def strongly_typed(value: Any) -> Array:
    kind = jax.typeof(value)
    return jax.lax.convert_element_type(value, kind.dtype) if kind.weak_type else value


def _is_list_of_numbers(node: Any) -> bool:
    def holds_numbers(entry: Any) -> bool:
        if isinstance(entry, list | tuple):
            return all(map(holds_numbers, entry))
        return is_numeric(entry) and np.ndim(entry) == 0

    return isinstance(node, list) and holds_numbers(node)


def refuse_masked(tree: PyTree, name: str) -> None:
    """NumPy's conversions drop a mask, and so bring out the values that it hides."""
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            f"`{name}` holds a masked array, whose mask would be ignored. Say what its masked "
            "entries stand for, with .filled(value)."
        )


def refuse_complex(**arguments: PyTree) -> None:
    for name, tree in arguments.items():
        if any(map(is_complex, jax.tree.leaves(tree))):
            raise TypeError(f"`{name}` must be real. Give real and imaginary parts separately.")


def lists_to_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn each (nested) list of numbers into one array."""
    refuse_masked(tree, name)

    def convert(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        try:
            return jnp.asarray(node) if is_traced(node) else np.asarray(node)
        except (ValueError, TypeError) as error:
            raise ValueError(f"`{name}` holds a ragged list. Give its rows one length.") from error

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The place of each leaf of a pytree in a real, flat vector. Leading batch axes pass through.

    A complex entry takes two places: its real part, then its imaginary one.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    # Per leaf: a dtype to restore (for flags and indices), `complex`, or None for a float.
    dtypes: tuple[Any, ...]
    # Leaves that are not numbers, with their positions. They take no room in the vector.
    others: tuple[tuple[int, Any], ...] = ()
    names: tuple[str, ...] | None = None  # the user's own, one for each entry

    @classmethod
    def of(cls, tree: PyTree, *, batch_axes: int = 0, keep_integers: bool = False) -> "Packing":
        leaves, treedef = jax.tree.flatten(tree)
        numeric = [leaf for leaf in leaves if is_numeric(leaf)]
        kept_kinds = "biu" if keep_integers else "b"
        dtypes = [_COMPLEX if is_complex(leaf) else jnp.result_type(leaf) for leaf in numeric]
        return cls(
            treedef,
            tuple(np.shape(leaf)[batch_axes:] for leaf in numeric),
            tuple(dtype if dtype.kind in kept_kinds + "c" else None for dtype in dtypes),
            tuple((i, leaf) for i, leaf in enumerate(leaves) if not is_numeric(leaf)),
        )

    @property
    def size(self) -> int:
        return sum(map(_places, self.shapes, self.dtypes))

    def pack(self, tree: PyTree, dtype: Any, batch: tuple[int, ...] = ()) -> Array:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if is_numeric(leaf)]
        # NumPy spares concrete input a round of tiny compilations.
        xp: Any = jnp if is_traced(leaves) else np
        columns = []
        for leaf, shape, kind in zip(leaves, self.shapes, self.dtypes, strict=True):
            if kind == _COMPLEX:
                leaf = xp.stack([xp.real(xp.asarray(leaf)), xp.imag(xp.asarray(leaf))], -1)
            elif is_complex(leaf):
                raise TypeError("A complex number was given for an entry that is real.")
            columns.append(xp.asarray(leaf, dtype).reshape(*batch, _places(shape, kind)))
        return xp.concatenate(columns, axis=-1) if columns else xp.zeros((*batch, 0), dtype)

    def unpack(self, vector: Array | np.ndarray) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + _places(shape, dtype)
            leaf = vector[..., start:stop]
            if dtype == _COMPLEX:
                leaf = complex_of(leaf[..., ::2], leaf[..., 1::2])
            leaf = leaf.reshape(vector.shape[:-1] + shape)
            is_whole = dtype is not None and dtype != _COMPLEX
            leaves.append(leaf.round().astype(dtype) if is_whole else leaf)
            start = stop
        return self.assemble(leaves)

    def assemble(self, numeric: Iterable[Any]) -> PyTree:
        """The pytree that has these as its numeric leaves."""
        leaves = list(numeric)
        for position, leaf in self.others:
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.treedef, leaves)

    def zeros(self) -> PyTree:
        return self.unpack(np.zeros(self.size))

    def labels(self, root: str) -> list[str]:
        """A name for each entry of the vector, such as ``u[2]``, ``speed`` or ``z.real``."""
        if self.names is not None:
            return list(self.names)
        labels = []
        for path, leaf in jax.tree_util.tree_leaves_with_path(self.zeros()):
            if is_numeric(leaf):
                stem = jax.tree_util.keystr(path, simple=True, separator=".")
                if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                    stem = root + jax.tree_util.keystr(path)
                labels += [
                    stem + (f"[{','.join(map(str, index))}]" if index else "") + part
                    for index in np.ndindex(leaf.shape)
                    for part in ((".real", ".imag") if is_complex(leaf) else ("",))
                ]
        return labels


def _places(shape: tuple[int, ...], dtype: Any) -> int:
    return math.prod(shape) * (2 if dtype == _COMPLEX else 1)


class Record(eqx.Module):
    """A module that the host reads often. Equinox would check each look-up for a method to wrap."""

    __getattribute__ = object.__getattribute__


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` on every leaf. The condition broadcasts against trailing axes."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index] if is_numeric(leaf) else leaf, tree)


def joined(parts: Any, axis: int = 0) -> Array:
    """`jnp.concatenate` without the empty parts. On one core, a chain of concatenations with such
    parts makes XLA fail with "No registered implementation for untyped custom call"."""
    return jnp.concatenate([part for part in parts if jnp.size(part)] or parts, axis)


def replace(module: T, **changes: Any) -> T:
    return dataclasses.replace(module, **changes)  # type: ignore[type-var]


def zeros_like_result(function: Any, *args: Any) -> Any:
    """Zeros shaped like ``function(*args)``, to start a loop that carries its result. If the
    function is under `jit`, the loop reuses this trace."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))
