"""Work through a queue of rows in lockstep. A lane that is done takes the next row at once, so
that easy rows never wait for hard ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.fusion import stored
from ..backend.trees import select, zeros_like_result

Results = TypeVar("Results")
State = TypeVar("State")


class _Lanes(NamedTuple):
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
    lanes, count = (width,) if width > 1 else (), jnp.sum(wanted, dtype=jnp.int32)
    queue = jax.lax.sort(
        jnp.arange(wanted.size, dtype=jnp.int32) + wanted.size * ~wanted, is_stable=False
    )

    def queued(pool: _Lanes, place: Array) -> tuple[Array, Array]:
        row = queue.at[place].get(mode="clip")
        return row, (place < count) & admits(pool.results, row)

    def play_round(pool: _Lanes) -> _Lanes:
        place = pool.taken + jnp.cumsum(~pool.busy, dtype=jnp.int32).reshape(lanes) - 1
        row, is_ready = queued(pool, place)
        enters = ~pool.busy & is_ready
        # Lanes without work copy the first, lest they call the functions outside their bounds.
        is_blank = pool.taken == 0
        row, enters = stored(
            (jnp.where(enters, row, jnp.where(is_blank, queue[0], pool.row)), enters)
        )
        state = (
            stored(select(enters | is_blank, begin(pool.results, row), pool.state))
            if lanes
            else jax.lax.cond(enters, lambda: begin(pool.results, row), lambda: pool.state)
        )
        busy = pool.busy | enters
        results, state, goes_on = step(pool.results, state, row, busy)
        return _Lanes(
            results, state, row, busy & goes_on, pool.taken + jnp.sum(enters, dtype=jnp.int32)
        )

    row = jnp.zeros(lanes, jnp.int32)
    idle = _Lanes(results, zeros_like_result(begin, results, row), row, row > 0, jnp.int32(0))
    return jax.lax.while_loop(
        lambda p: queued(p, p.taken)[1] | p.busy.any(), play_round, idle
    ).results
