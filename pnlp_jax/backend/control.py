"""Loops and branches that run on the host where they can, so that only what runs is compiled."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from .trees import is_traced

T = TypeVar("T")


def repeat(flag: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`jax.lax.while_loop`, for a `flag` that only reads the carry."""
    while not is_traced(flag(carry)):
        if not flag(carry):
            return carry
        carry = body(carry)
    return jax.lax.while_loop(flag, body, carry)


def only_if(flag: Array, body: Callable[[T], T], carry: T) -> T:
    if is_traced(flag):
        return jax.lax.cond(flag, body, lambda carry: carry, carry)
    return body(carry) if flag else carry
