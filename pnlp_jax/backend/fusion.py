"""Keep XLA from fusing too much on a CPU.

There it recomputes a cheap value inside each of its consumers, even once for each entry of a larger
array, and it does not vectorise a reduction that has another fused into it.
`jax.lax.optimization_barrier` does not help, as it is removed before fusion.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def _never(arrays: list[Array]) -> Array:
    """False, in a way that LLVM sees through but XLA does not."""
    sample = min((a for a in arrays if jnp.size(a)), key=jnp.size, default=0.0)
    sample = jnp.ravel(sample)[0]
    return (sample > 0) & (sample < 0)


def stored(tree: T) -> T:
    """The same arrays, computed once. They pass through a loop that never runs."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.size]
    if not leaves or jax.default_backend() != "cpu":
        return tree
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: jax.tree.map(jnp.zeros_like, carry),
        (_never(leaves), tree),
    )[1]


def keeping_loop_apart(flag: Array) -> Array:
    """The same flag, through a sort. XLA then does not make the surrounding loop one function,
    which would compile on a single core, and twice as slowly."""
    return (
        flag
        if flag.ndim or jax.default_backend() != "cpu"
        else jax.lax.sort(jnp.stack([flag, flag]))[0]
    )


def opaque_one(arrays: list[Array]) -> Array:
    return jnp.where(_never(arrays), 2.0, 1.0)


def costly(value: Array, one: Array) -> Array:
    """The value, behind a division, which XLA does not repeat. Its derivatives get one too."""
    return jax.lax.div(value, jax.lax.full_like(value, one))


def computed_once(value: Array, argument: Array) -> Array:
    """`costly`, for the result of an entrywise function, whose derivative is not needed."""
    if jnp.iscomplexobj(value):
        return value
    return value / jnp.where((argument > 0) & (argument < 0), 2, 1).astype(value.dtype)


@jax.custom_jvp
def costly_sin(x: Array, one: Array) -> Array:
    return costly(jax.lax.sin(x), one)


@jax.custom_jvp
def costly_cos(x: Array, one: Array) -> Array:
    return costly(jax.lax.cos(x), one)


costly_sin.defjvps(lambda dx, _, x, one: dx * costly_cos(x, one), None)
costly_cos.defjvps(lambda dx, _, x, one: -dx * costly_sin(x, one), None)
