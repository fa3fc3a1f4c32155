"""From points of the solution set to first nodes of the skeleton."""

from typing import Any

import numpy as np

from ..backend.trees import take
from ..continuation import tolerances
from ..continuation.batches import Examined, Query, concatenate, settle
from ..continuation.follow import End
from ..continuation.fritz_john import System, held_labels
from ..continuation.report import is_kept
from ..continuation.seeds import held_by_solver, seed_points
from ..continuation.start import first_minimiser
from ..core.status import Status
from ..model.model import Model
from .front import Front
from .grid import Grid
from .skeleton import Role

NUDGES = np.repeat([1e-5, 1e-3], 8)  # shares of the box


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
    offsets = np.random.default_rng(0).normal(size=(len(NUDGES), d)) * NUDGES[:, None]
    offsets[1::2] = -offsets[::2]
    low, high = np.array([ticks[[0, -1]] for ticks in front.grid.ticks]).T
    alphas = points.w[:, None, -d:] + offsets * system.alpha_scale
    alphas = np.where(alphas < low, 2 * low - alphas, np.minimum(alphas, 2 * high - alphas))
    owner = np.repeat(np.arange(len(points.f)), len(offsets))
    w = np.hstack([points.w[owner, :-d], alphas.reshape(-1, d)])
    query = Query.at_fixed_alpha(system, w, take(points.sheet, owner), 30)
    moved = settle(system, query, front.width)
    clear = np.flatnonzero(_is_clear(front, moved))
    placed, first = np.unique(owner[clear], return_index=True)
    seeds, lost = [take(moved, clear[first])], []
    # Where constraints tie, it takes the solver to see which of them the tie-breaking favours.
    shifted = _Shifted(**vars(system.model), offset=system.c_offset)
    for k in np.setdiff1d(owner, placed):
        for alpha in alphas[k, :: len(offsets) // 4 + 1]:
            status, found = first_minimiser(shifted, system.split(points.w[k]).x, alpha)
            held = held_by_solver(found)[None]
            seed, _ = seed_points(system, found.x[None], alpha[None], held, front.width)
            if status == Status.SUCCESS and _is_clear(front, seed)[0]:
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


def plant(front: Front, seeds: Examined) -> np.ndarray:
    """Walk from each seed to a node, making one more condition tight on each of d legs.

    Returns the node of each seed, or -1 where every way ran into a fold or a failure.
    """
    skeleton, d = front.skeleton, front.skeleton.d
    owner, w, held = np.arange(len(seeds.f)), seeds.w, held_labels(seeds.sheet)
    values = seeds.values[:, : skeleton.lam0] / seeds.units[:, : skeleton.lam0]
    signs = np.where(values < -tolerances.WATCH_NOISE, -1, 1)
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
        walkers = front.walk(front.walkers(w[both], edge, origins, walls=walls, tangent=tangent))
        arrived = np.flatnonzero(walkers.branch.end == End.EVENT)
        # A few ways are enough; all of them would be 2^d.
        arrived = arrived[_rank_within(owner[both][arrived]) < 4]
        if not len(arrived):
            return found
        rows, _ = front.vertex_rows(take(walkers, arrived))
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


def _rank_within(groups: np.ndarray) -> np.ndarray:
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def plant_on_vertices(front: Front, seeds: Examined) -> None:
    """Add seeds that lie on vertices of the grid as they are."""
    skeleton, count = front.skeleton, len(seeds.f)
    values = seeds.values[:, : skeleton.lam0] / seeds.units[:, : skeleton.lam0]
    skeleton.find_or_add(
        w=seeds.w,
        held=held_labels(seeds.sheet),
        signs=np.where(values < -tolerances.WATCH_NOISE, -1, 1),
        codes=np.tile(skeleton.first_wall + np.arange(skeleton.d), (count, 1)),
        place=front.grid.place_of(seeds.w[:, -skeleton.d :]) + 1,
        role=np.full(count, Role.VERTEX),
        inertia=seeds.inertia,
    )


def seeded_front(system: System, grid: Grid, keep: str, seeds: Examined) -> Front:
    """A front with a node for every seed. A piece too small to reach a tick gets its own."""
    stranded = np.zeros(len(seeds.f), bool)
    for _ in range(len(stranded) + 1):
        front = Front(system, grid, keep)
        if stranded.any():
            plant_on_vertices(front, take(seeds, stranded))
        walking = np.flatnonzero(~stranded)
        if not len(walking) or not (lost := walking[plant(front, take(seeds, walking)) < 0]).size:
            break
        stranded[lost[0]] = True
        grid = grid.through(seeds.w[lost[0], -len(grid.ticks) :])
    return front
