"""Grow the skeleton on ever finer grids, until it meets the tolerance or the budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...continuation import tolerances
from ...continuation.queries import Examined, correct_points
from ...core.status import Status
from ...fileformat.checkpoint import Checkpoint
from . import seeding
from .front import Front
from .marking import to_halve
from .skeleton import Role

_DEFAULT_TOL = {1: 1e-4, 2: 2e-3, 3: 5e-3, 4: 2.5e-2, 5: 0.1}  # by number of parameters
_DEFAULT_NODES = 30_000  # the default tolerance is given up rather than exceed this
_MAX_PASSES = 32
_CHECKED_NODES = 1024


class _State(NamedTuple):
    """What a checkpoint keeps, as a plain tuple in this order."""

    passes: int
    seeds: Examined
    more_seeds: Examined | None
    growing: tuple  # the snapshot of the front
    complete: tuple | None  # that of the last finished pass


def refine(
    front: Front,
    seeds: Examined,
    more_seeds: Callable[[Front], Examined],
    tol: float | None,
    max_nodes: int,
    bar: Any,
    checkpoint: Checkpoint,
) -> tuple[Front, Status | None]:
    """The last front, and why it falls short. A pass that is cut short yields to the one before."""
    d, complete = front.skeleton.d, None
    target = _DEFAULT_TOL.get(d, np.inf) if tol is None else tol
    ceiling = min(max_nodes, _DEFAULT_NODES) if tol is None else max_nodes
    missed = None if tol is None else Status.BUDGET

    passes, more, resumed = 0, None, _resumed(checkpoint, front, seeds)
    if resumed is not None:
        passes, seeds, more, growing, earlier = resumed
        front, complete = front.restored(growing), front.restored(earlier) if earlier else None
        if len(growing) < len(front.snapshot()):  # the first release measured edges in the 2-norm
            front = front.reopened(front.grid, everywhere=True)

    def state() -> tuple:
        return passes, seeds, more, front.snapshot(), complete and complete.snapshot()

    def show() -> None:
        bar.update(front.skeleton.nodes.count - bar.n)
        checkpoint.offer(state)

    try:
        if resumed is None:
            front = seeding.seeded_front(front.system, front.grid, front.keep, seeds)
        for passes in range(passes, _MAX_PASSES):  # noqa: B020 - a checkpoint keeps the count
            finished = front.grow(max_nodes, show)
            if finished and passes == 0:
                more = more_seeds(front) if more is None else more
                seeding.add_seeds(front, more)
                finished = front.grow(max_nodes, show)
            checkpoint.offer(state, force=True)
            if not finished:
                return (front, Status.BUDGET) if complete is None else (complete, missed)
            if front.winds:  # a finer grid would cut each turn at other places, and leave holes
                return front, Status.UNBOUNDED
            complete = front
            if target >= 1 or not (wanted := to_halve(front, target, ceiling)).any():
                break
            front = front.reopened(front.grid.halved(wanted))
    except KeyboardInterrupt:
        return complete or front, Status.INTERRUPTED
    assert complete is not None
    return complete, missed if complete.skeleton.edges.error.max(initial=0.0) > target else None


def _resumed(checkpoint: Checkpoint, front: Front, seeds: Examined) -> _State | None:
    """The saved state, if the run can go on from it."""
    if (saved := checkpoint.restore()) is None:
        return None
    state = _State(*saved)
    # A file that does not hold its guesses is known by the seeds to which they led.
    same_guesses = "guesses" not in checkpoint.unchecked or _begins_with(state.seeds, seeds)
    return state if same_guesses and _solves(front.restored(state.growing)) else None


def _begins_with(saved: Examined, seeds: Examined) -> bool:
    first = saved.w[: len(seeds.w)]
    return first.shape == seeds.w.shape and np.allclose(first, seeds.w)


def _solves(front: Front) -> bool:
    """Whether restored nodes solve the system. Another release may have scaled it otherwise."""
    vertices = np.flatnonzero(front.skeleton.nodes.role == Role.VERTEX)
    if not len(vertices):
        return False
    sample = front.query_nodes(vertices[:: -(-len(vertices) // _CHECKED_NODES)], 0)
    return not np.any(correct_points(front.system, sample, front.width).residual > tolerances.RANK)
