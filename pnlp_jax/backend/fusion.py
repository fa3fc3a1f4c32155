"""Keep XLA from fusing too much on a CPU.

There it recomputes a cheap value inside each of its consumers, even once for each entry of a larger
array, and it does not vectorise a reduction that has another fused into it.

A hint is one operation that returns its first arguments. Only when it is lowered for a CPU does it
become something that XLA does not fuse across, so it costs NumPy and other devices nothing.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .strictness import lenient

T = TypeVar("T")

HINT = "pnlp_hint"


def stored(tree: T) -> T:
    """The same arrays, computed once."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(leaf.size for leaf in leaves):
        return tree
    return jax.tree.unflatten(structure, _hint.bind(*leaves, kind="stored", count=len(leaves)))


def computed_once(value: Array, argument: Array) -> Array:
    """`costly`, for the result of an entrywise function, whose derivative is not needed."""
    return (
        value if jnp.iscomplexobj(value) else _hint.bind(value, argument, kind="once", count=1)[0]
    )


def _hidden_one(like: Array, argument: Array) -> Array:
    """LLVM sees that it is 1, but XLA does not."""
    return jnp.where((argument > 0) & (argument < 0), 2, 1).astype(like.dtype)


def _through_a_loop(*arrays: Array) -> tuple[Array, ...]:
    """One that never runs. XLA would drop an `optimization_barrier` before it fuses."""
    sample = jnp.ravel(min((a for a in arrays if a.size), key=jnp.size))[0]
    carry = (sample > 0) & (sample < 0), arrays
    return jax.lax.while_loop(lambda c: c[0], lambda c: jax.tree.map(jnp.zeros_like, c), carry)[1]


_DETOURS: dict[str, Any] = {
    "stored": _through_a_loop,
    "once": lambda value, argument: [value / _hidden_one(value, argument)],
    # Not a quotient: some versions of XLA turn a division by one into a product.
    "one": lambda one, argument: [_hidden_one(one, argument)],
}


def _unchanged(*values: Any, kind: str, count: int) -> list:
    return list(values[:count])


def _batched(values: Sequence[Array], axes: Sequence, *, kind: str, count: int) -> tuple:
    fits = kind == "stored" or len(set(axes)) == 1
    return _hint.bind(*values, kind=kind, count=count) if fits else values[:count], axes[:count]


_hint = Primitive(HINT)
_hint.multiple_results = True
_hint.def_impl(_unchanged)
_hint.def_abstract_eval(_unchanged)
ad.primitive_jvps[_hint] = lambda values, tangents, **how: (
    _hint.bind(*values, **how),
    _unchanged(*tangents, **how),
)
batching.primitive_batchers[_hint] = _batched
mlir.register_lowering(_hint, lambda _, *values, **how: _unchanged(*values, **how))
mlir.register_lowering(
    _hint,
    mlir.lower_fun(lenient(lambda *values, kind, count: _DETOURS[kind](*values))),
    platform="cpu",
)


def opaque_one(arrays: list[Array]) -> Array:
    sample = min((a for a in arrays if jnp.size(a)), key=jnp.size, default=0.0)
    sample = jax.lax.stop_gradient(jnp.ravel(sample)[0])
    one = jnp.where(False, sample, 1)  # with the same batch axes
    return _hint.bind(one, sample, kind="one", count=1)[0]


def costly(value: Array, one: Array) -> Array:
    """The value, behind a division, which XLA does not repeat. Its derivatives get one too."""
    return jax.lax.div(value, jax.lax.full_like(value, one))


@jax.custom_jvp
def costly_sin(x: Array, one: Array) -> Array:
    return costly(jax.lax.sin(x), one)


@jax.custom_jvp
def costly_cos(x: Array, one: Array) -> Array:
    return costly(jax.lax.cos(x), one)


costly_sin.defjvps(lambda dx, _, x, one: dx * costly_cos(x, one), None)
costly_cos.defjvps(lambda dx, _, x, one: -dx * costly_sin(x, one), None)
