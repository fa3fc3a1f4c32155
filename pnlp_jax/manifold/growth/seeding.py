"""From points of the solution set to first nodes of the skeleton."""

from typing import Any

import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import concatenate
from ...continuation.branch import End
from ...continuation.fritz_john import System, held_labels
from ...continuation.queries import Examined, Query, correct_points
from ...continuation.report import is_kept
from ...continuation.seeds import end_of_valley, held_by_solver, seed_points
from ...continuation.start import first_minimiser, nearby_parameters
from ...core.status import Status
from ...model.model import Model
from .front import Front
from .grid import Grid
from .skeleton import Role

NUDGES = np.repeat([1e-5, 1e-3], 8)  # shares of the box
_STRIDE = 8  # the coarse grid has every so many ticks
_FINE_GRID = 6 * _STRIDE  # cells on each axis, and lanes; narrow batches are full anyway


class _Shifted(Model):
    offset: Any

    def values(self, x: Any, alpha: Any) -> tuple[Any, Any]:
        f, c = super().values(x, alpha)
        return f, c - self.offset


def into_general_position(front: Front, points: Examined) -> tuple[Examined, np.ndarray]:
    """Move each point a little, so that it lies clear of every boundary. Also returns the
    parameters of those that are lost on the way."""
    system, d = front.system, front.skeleton.d
    if not len(points.f):
        return points, points.w[:, -d:]
    walls = np.array([ticks[[0, -1]] for ticks in front.grid.ticks]).T
    alphas = nearby_parameters(points.w[:, None, -d:], NUDGES, system.alpha_scale, walls)
    owner = np.repeat(np.arange(len(points.f)), len(NUDGES))
    w = np.hstack([points.w[owner, :-d], alphas.reshape(-1, d)])
    query = Query.at_fixed_alpha(system, w, take(points.sheet, owner), 30)
    moved = correct_points(system, query, front.width)
    clear = np.flatnonzero(_is_clear(front, moved))
    placed, first = np.unique(owner[clear], return_index=True)
    seeds, lost = [take(moved, clear[first])], []
    # Where constraints tie, it takes the solver to see which of them the tie-breaking favours.
    shifted = _Shifted(**vars(system.model), offset=system.c_offset)
    for k in np.setdiff1d(owner, placed):
        for alpha in alphas[k, :: len(NUDGES) // 4 + 1]:
            status, found = first_minimiser(shifted, system.split(points.w[k]).x, alpha)
            if status != Status.SUCCESS:
                continue
            held = held_by_solver(found)
            seed, shift = seed_points(system, found.x[None], alpha[None], held[None], front.width)
            if np.isinf(shift[0]):
                end = end_of_valley(system, found.x, held, alpha, front.width)
                seed = seed if end is None else take(end, None)
            if _is_clear(front, seed)[0]:
                seeds.append(seed)
                break
        else:
            lost.append(k)
    return concatenate(seeds), points.w[lost, -d:]


def _is_clear(front: Front, points: Examined) -> np.ndarray:
    system, count = front.system, front.skeleton.lam0
    values = np.where(system.watchable(points.sheet), points.values / points.units, 1)[:, :count]
    signed = held_labels(points.sheet) & (front.keep != "minima") | (front.keep == "all")
    clear = np.all(np.where(signed, np.abs(values), values) > -tolerances.WATCH_NOISE, axis=1)
    clear &= points.converged & (points.values[:, count] > 0)
    return clear & is_kept(system, points, front.keep)


def add_seeds(front: Front, seeds: Examined) -> np.ndarray:
    """Continue from each seed to a node, along d paths that each make one more condition tight.

    Returns the node of each seed, or -1 where every way ran into a fold or a failure.
    """
    skeleton, d = front.skeleton, front.skeleton.d
    owner, w, held = np.arange(len(seeds.f)), seeds.w, held_labels(seeds.sheet)
    signs = _signs(seeds, skeleton.lam0)
    place, codes = front.grid.place_of(w[:, -d:]), np.zeros((len(w), 0), int)
    found = np.full(len(owner), -1)
    if not len(found):
        return found
    for axis in range(d):
        both = np.repeat(np.arange(len(w)), 2)
        walls = front.grid.walls(place[both])
        # Later axes are held where they are, and this one leaves by a wall put under the point.
        walls[:, 0, axis + 1 :] = w[both, w.shape[1] - d + axis + 1 :]
        later = np.tile(skeleton.first_wall + np.arange(axis + 1, d), (len(both), 1))
        edge = take({"held": held, "signs": signs, "place": place, "codes": codes}, both)
        edge["codes"] = np.hstack([edge["codes"], later])
        tangent = np.zeros_like(w[both])
        tangent[:, axis - d] = np.resize([1, -1], len(both)) * front.system.alpha_scale[axis]
        origins = np.zeros((len(both), 3), int)
        edges = front.follow_to_ends(
            front.new_edges(w[both], edge, origins, walls=walls, tangent=tangent)
        )
        arrived = np.flatnonzero(edges.branch.end == End.EVENT)
        # A few ways are enough; all of them would be 2^d.
        arrived = arrived[_rank_within(owner[both][arrived]) < 4]
        if not len(arrived):
            return found
        rows, _ = front.vertex_rows(take(edges, arrived))
        owner, w, held, signs, place = (
            owner[both][arrived],
            *(rows[name] for name in ("w", "held", "signs", "place")),
        )
        real = np.ones(rows["codes"].shape, bool)
        for code in later[0]:
            real[np.arange(len(w)), np.argmax(rows["codes"] == code, axis=1)] = False
        codes = rows["codes"][real].reshape(len(w), -1)
    found[owner] = skeleton.find_or_add(**rows)
    return found


def _signs(points: Examined, count: int) -> np.ndarray:
    """Those of the first watched functions; positive where they are only noise."""
    return np.where((points.values / points.units)[:, :count] < -tolerances.WATCH_NOISE, -1, 1)


def _rank_within(groups: np.ndarray) -> np.ndarray:
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _add_on_vertices(front: Front, seeds: Examined) -> None:
    """Add seeds that lie on vertices of the grid as they are."""
    skeleton, count = front.skeleton, len(seeds.f)
    skeleton.find_or_add(
        w=seeds.w,
        held=held_labels(seeds.sheet),
        signs=_signs(seeds, skeleton.lam0),
        codes=np.tile(skeleton.first_wall + np.arange(skeleton.d), (count, 1)),
        place=front.grid.place_of(seeds.w[:, -skeleton.d :]) + 1,
        role=np.full(count, Role.VERTEX),
        inertia=seeds.inertia,
    )


def _from_coarse_grid(system: System, grid: Grid, keep: str, seeds: Examined) -> Front:
    """A front that starts all over a fine grid, from the vertices of a coarse one. Then it needs
    few rounds, and wide ones."""
    front = Front(system, grid, keep)
    if grid.cells.min() < _FINE_GRID or front.width < _FINE_GRID:
        return front
    coarse = tuple(np.append(ticks[:-1:_STRIDE], ticks[-1]) for ticks in grid.roots)
    first = Front(system, Grid(grid.box, coarse), keep)
    add_seeds(first, seeds)
    first.grow(int(np.prod(grid.cells)) // _STRIDE, lambda: None)
    return first.reopened(grid, everywhere=True)


def seeded_front(system: System, grid: Grid, keep: str, seeds: Examined) -> Front:
    """A front with a node for every seed. A piece too small to reach a tick gets its own."""
    cut_off = np.zeros(len(seeds.f), bool)
    for _ in range(len(cut_off) + 1):
        front = _from_coarse_grid(system, grid, keep, take(seeds, ~cut_off))
        if cut_off.any():
            _add_on_vertices(front, take(seeds, cut_off))
        others = np.flatnonzero(~cut_off)
        if not len(others) or not (lost := others[add_seeds(front, take(seeds, others)) < 0]).size:
            break
        cut_off[lost[0]] = True
        grid = grid.through(seeds.w[lost[0], -len(grid.ticks) :])
    return front
