"""Loops and branches.

`repeat` and `only_if` run on the host where they can, so that only what runs is traced. The
others take a flag for each lane. Lanes are problems that are worked on in lockstep, as in SIMD
code, along the last axis of each array.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import jaxprs
from .kernel import run_once
from .trees import is_traced, joined, select, strongly_typed, take

T = TypeVar("T")


def repeat(flag: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`jax.lax.while_loop`, for a `flag` that only reads the carry."""
    while not is_traced(flag(carry)):
        if not flag(carry):
            return carry
        carry = body(carry)
    return run_once(lambda: jax.lax.while_loop(flag, body, carry))


def only_if(flag: Array, body: Callable[[T], T], carry: T) -> T:
    if is_traced(flag):
        return run_once(lambda: jax.lax.cond(flag, body, lambda carry: carry, carry))
    return body(carry) if flag else carry


def while_any(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """A loop in which each lane stops when its own flag falls."""

    def step(carry: T) -> T:
        flag = goes_on(carry)
        return select(flag, body(carry), carry) if flag.ndim else body(carry)

    return jax.lax.while_loop(lambda carry: goes_on(carry).any(), step, carry)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`jax.lax.while_loop`, for a loop that `vmap` gives a flag in each lane.

    JAX would batch the body three times or more, to learn which parts of the carry differ among
    the lanes. With such a flag they all do, so once is enough.
    """

    def step(before: T) -> list[Array]:
        after = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), before, body(before))
        return [goes_on(after), *jax.tree.leaves(after)]

    carry = jax.tree.map(strongly_typed, carry)
    jaxpr, consts = jaxprs.lifted(jax.make_jaxpr(step)(carry))
    advance = jax.jit(lambda consts, state: jax.core.eval_jaxpr(jaxpr, (), *consts, *state[1:]))

    @jax.custom_batching.custom_vmap
    def loop(consts: list, state: list) -> list:
        return jax.lax.while_loop(lambda state: state[0], partial(advance, consts), state)

    @loop.def_vmap
    def _(count: int, batched: list, consts: list, state: list) -> tuple[list, list]:
        axes = [0 if has_lanes else None for has_lanes in batched[0]]
        pairs = zip(state, batched[1], strict=True)
        state = [x if has_lanes else jax.lax.broadcast(x, (count,)) for x, has_lanes in pairs]

        def masked(state: list) -> list:
            pairs = zip(jax.vmap(advance, (axes, 0))(consts, state), state, strict=True)
            flags = (jax.lax.broadcast_in_dim(state[0], x.shape, (0,)) for x in state)
            return [jax.lax.select(flag, *pair) for flag, pair in zip(flags, pairs, strict=True)]

        return jax.lax.while_loop(lambda state: state[0].any(), masked, state), [True] * len(state)

    _, *leaves = loop(consts, [jnp.asarray(goes_on(carry)), *jax.tree.leaves(carry)])
    return jax.tree.unflatten(jax.tree.structure(carry), leaves)


def once_if(flag: Array, body: Callable[[T], T], carry: T) -> T:
    """A branch that `vmap` takes only if some lane needs it. It would always run a `cond`."""
    done = jnp.array(False)
    return while_loop(lambda both: both[0], lambda both: (done, body(both[1])), (flag, carry))[1]


def until_none_waits(serve: Callable[[T, Array], tuple[T, Array]], results: T, waiting: Array) -> T:
    """Repeat ``serve(results, waiting)``, which must clear at least one flag each time."""

    def any_waits(carry: tuple[T, Array]) -> Array:
        _, waiting = carry
        return waiting.any()

    results, _ = jax.lax.while_loop(any_waits, lambda carry: serve(*carry), (results, waiting))
    return results


def in_lanes(flag: Array, body: Callable[[T], T], carry: T) -> T:
    """Apply `body` in the lanes that have the flag. It costs nothing if there are none."""
    masked = (lambda carry: select(flag, body(carry), carry)) if flag.ndim else body
    return jax.lax.cond(flag.any(), masked, lambda carry: carry, carry)


def either(
    flag: Array, chosen: Callable[[T], T], otherwise: Callable[[T], T], carry: T, among: Array
) -> T:
    """A branch for each lane `among` those that count. A single point always counts."""
    if not flag.ndim:
        return jax.lax.cond(flag, chosen, otherwise, carry)
    return in_lanes(among & ~flag, otherwise, in_lanes(among & flag, chosen, carry))


def one_of(flag: Array, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """For results that are cheap enough to compute both, where there are lanes."""
    return (
        select(flag, chosen(), otherwise()) if flag.ndim else jax.lax.cond(flag, chosen, otherwise)
    )


def map_in_lanes(function: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """Map over the first axis, with up to `width` rows as lanes. A width of 1 has none."""
    count = len(jax.tree.leaves(rows)[0])
    if count == 1:
        return take(function(take(rows, 0)), None)
    if width == 1:
        return jax.lax.map(function, rows)
    groups = -(-count // width)
    width = -(-count // groups)

    def grouped(leaf: Array) -> Array:
        spare = jnp.broadcast_to(leaf[-1], (groups * width - count, *leaf.shape[1:]))
        return joined([leaf, spare]).reshape(groups, width, *leaf.shape[1:])

    def of_group(group: Any) -> Any:
        results = function(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), group))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    results = jax.lax.map(of_group, jax.tree.map(grouped, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(groups * width, *leaf.shape[2:])[:count], results)
