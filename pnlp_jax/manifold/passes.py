"""Grow the skeleton on ever finer grids, until it meets the tolerance or the budget."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.trees import take
from ..continuation import tolerances
from ..continuation.batches import Examined, concatenate, settle
from ..core.status import Status
from ..fileformat.checkpoint import Checkpoint
from . import seeding
from .front import Front
from .grid import Grid
from .skeleton import Role

_DEFAULT_TOL = {1: 2e-4, 2: 4e-3, 3: 1e-2, 4: 2.5e-2, 5: 0.1}  # by number of parameters
_DEFAULT_NODES = 30_000  # the default tolerance is given up rather than exceed this
_MAX_PASSES = 8
_CHECKED_NODES = 1024
_AIM = 0.6  # refinement aims at this share of the tolerance, so that one pass mostly does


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
    d, grid, complete = front.skeleton.d, front.grid, None
    target = _DEFAULT_TOL.get(d, np.inf) if tol is None else tol
    ceiling = min(max_nodes, _DEFAULT_NODES) if tol is None else max_nodes
    missed = None if tol is None else Status.BUDGET

    passes, more, resumed = 0, None, checkpoint.restore()
    if resumed is not None and not _solves(front.restored(resumed[3])):
        resumed = None
    # A file that does not hold its guesses is known by the seeds to which they led.
    if resumed is not None and "guesses" in checkpoint.unchecked:
        resumed = resumed if _begins_with(resumed[1], seeds) else None
    if resumed is not None:
        passes, seeds, more, growing, earlier = resumed
        front, complete = front.restored(growing), earlier and front.restored(earlier)

    def state() -> tuple:
        return passes, seeds, more, front.snapshot(), complete and complete.snapshot()

    def show() -> None:
        bar.update(front.skeleton.nodes.count - bar.n)
        checkpoint.offer(state)

    try:
        for passes in range(passes, _MAX_PASSES):  # noqa: B020 - a checkpoint keeps the count
            if resumed is None:
                front = seeding.seeded_front(front.system, grid, front.keep, seeds)
            finished = front.grow(max_nodes, show)
            if finished and passes == 0:
                # After a resumption it is unknown which of these seeds have led somewhere new.
                unsure, more = more is not None, more_seeds(front) if more is None else more
                useful = _new_components(front, more, max_nodes, show) if len(more.f) else more
                seeds = concatenate([seeds, more if unsure else useful])
                finished = front.grow(max_nodes, show)
            resumed = None
            checkpoint.offer(state, force=True)
            if not finished:
                return (front, Status.BUDGET) if complete is None else (complete, missed)
            complete, edges = front, front.skeleton.edges
            if edges.error.max(initial=0.0) <= target:
                return front, None
            # Aim lower and lower until the finer grid would fit the budget.
            for slack in 2.0 ** np.arange(12):
                pieces = np.sqrt(edges.error / (_AIM * target * slack))
                ends = front.skeleton.nodes.w[edges.ends[pieces > 1, :, 0], -d:]
                grid = front.grid.refined(ends[:, 0], ends[:, 1], pieces[pieces > 1])
                growth = _growth(front, grid)
                if growth * front.skeleton.nodes.count <= ceiling:
                    break
            if growth <= (1.5 if slack > 1 else 1):
                break
    except KeyboardInterrupt:
        return complete or front, Status.INTERRUPTED
    return front, missed


def _begins_with(saved: Examined, seeds: Examined) -> bool:
    first = saved.w[: len(seeds.w)]
    return first.shape == seeds.w.shape and np.allclose(first, seeds.w)


def _solves(front: Front) -> bool:
    """Whether restored nodes solve the system. Another release may have scaled it otherwise."""
    vertices = np.flatnonzero(front.skeleton.nodes.role == Role.VERTEX)
    if not len(vertices):
        return False
    sample = front.query_nodes(vertices[:: -(-len(vertices) // _CHECKED_NODES)], 0)
    return not np.any(settle(front.system, sample, front.width).residual > tolerances.RANK)


def _growth(front: Front, finer: Grid) -> float:
    """The factor by which the nodes would multiply: each takes the pieces of its cell."""
    place = np.minimum(front.skeleton.nodes.place // 2, front.grid.cells - 1)
    pairs = zip(finer.ticks, front.grid.ticks, place.T, strict=True)
    return float(np.mean(np.prod([np.diff(np.searchsorted(f, t))[k] for f, t, k in pairs], axis=0)))


def _new_components(front: Front, seeds: Examined, max_nodes: int, show: Callable) -> Examined:
    """Grow from each seed in turn. Returns those that led somewhere new."""
    useful = []
    for k in range(len(seeds.f)):
        known = front.skeleton.nodes.count
        if known <= max_nodes:
            seeding.plant(front, take(seeds, [k]))
            front.grow(max_nodes, show)
        useful.append(front.skeleton.nodes.count > known)
    return take(seeds, np.array(useful))
