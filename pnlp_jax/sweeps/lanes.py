"""Work through a queue of rows in lockstep. A lane that is done takes the next row at once, so
that easy rows never wait for hard ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import select, zeros_like_result

Results = TypeVar("Results")
State = TypeVar("State")


class _Loop(NamedTuple):
    results: Any
    state: Any
    row: Array
    busy: Array
    taken: Array  # from the queue


def run_lanes(
    width: int,
    wanted: Array,
    results: Results,
    begin: Callable[[Results, Array], State],
    step: Callable[[Results, State, Array, Array], tuple[Results, State, Array]],
    admits: Callable[[Results, Array], Array] = lambda results, row: jnp.array(True),
) -> Results:
    """Run each of the `wanted` rows, in their order. With a `width` of 1 there is no lane axis.

    ``begin(results, row)`` gives the first state of each lane's row. ``step(results, state, row,
    busy)`` records those that end, and says which go on; it must end each in bounded time.
    Rows beyond those that it ``admits(results, row)`` wait, and are left once no lane is busy.
    """
    begin = jax.jit(begin)
    lanes, count = (width,) if width > 1 else (), jnp.sum(wanted, dtype=jnp.int32)
    # The wanted rows come first. The others lie beyond the end, and are never taken.
    queue = jax.lax.sort(
        jnp.arange(wanted.size, dtype=jnp.int32) + wanted.size * ~wanted, is_stable=False
    )

    def queued(loop: _Loop, place: Array) -> tuple[Array, Array]:
        row = queue.at[place].get(mode="clip")
        return row, (place < count) & admits(loop.results, row)

    def has_work(loop: _Loop) -> Array:
        _, is_ready = queued(loop, loop.taken)
        return is_ready | loop.busy.any()

    def refill_and_step(loop: _Loop) -> _Loop:
        place = loop.taken + jnp.cumsum(~loop.busy, dtype=jnp.int32).reshape(lanes) - 1
        row, is_ready = queued(loop, place)
        enters = ~loop.busy & is_ready
        # Lanes without work copy the first, so that they call the functions within the bounds.
        is_first = loop.taken == 0
        row = jnp.where(enters, row, jnp.where(is_first, queue[0], loop.row))
        state = (
            select(enters | is_first, begin(loop.results, row), loop.state)
            if lanes
            else jax.lax.cond(enters, lambda: begin(loop.results, row), lambda: loop.state)
        )
        busy = loop.busy | enters
        results, state, goes_on = step(loop.results, state, row, busy)
        return _Loop(
            results, state, row, busy & goes_on, loop.taken + jnp.sum(enters, dtype=jnp.int32)
        )

    row = jnp.zeros(lanes, jnp.int32)
    idle = _Loop(results, zeros_like_result(begin, results, row), row, row > 0, jnp.int32(0))
    return jax.lax.while_loop(has_work, refill_and_step, idle).results
