"""From points of the solution set to first nodes of the skeleton, and jumps to further points."""

from typing import Any

import numpy as np

from ..continuation import tolerances
from ..continuation.batches import Examined, Query, concatenate, settle, stack
from ..continuation.follow import End
from ..continuation.fritz_john import System, held_labels, sheet_of
from ..continuation.report import is_kept, is_minimiser, no_points
from ..continuation.seeds import first_point, held_by_solver, seed_points
from ..continuation.start import first_minimiser
from ..core.model import Model
from ..core.status import Status
from ..core.trees import take
from ..curves.jump import Leap, Situation
from ..curves.search import JUMP_LANES, jump_together
from ..local.active_set import Iterate
from .front import Front, lanes_for
from .grid import Grid
from .skeleton import Role

_NUDGES = np.repeat([1e-5, 1e-3], 8)  # shares of the box
_SAME_LANDING = 1e-3  # Newton's method moves an isolated minimiser by far less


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
    offsets = np.random.default_rng(0).normal(size=(len(_NUDGES), d)) * _NUDGES[:, None]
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


def leaps_from(front: Front, starts: list[tuple], situation: Situation) -> list[Leap]:
    """Both ways from each (w, held)."""
    constants = np.int64(situation), np.float64(1), np.int64(0)
    return [
        Leap(w, front.skeleton.sheet(held), *constants, np.float64(turn))
        for w, held in starts
        for turn in (1, -1)
    ]


def landings(front: Front, exact: System, leaps: list[Leap]) -> tuple[Examined, np.ndarray]:
    """The minimisers on which leaps land, each in its own slice of the parameters. Also the
    parameters of those that are too degenerate to start from."""
    parts, d = [no_points(exact)], front.skeleton.d
    batch, lost = stack(leaps), np.zeros((0, d))
    outcomes = jump_together(exact, batch, JUMP_LANES)
    if (landed := np.flatnonzero(outcomes.status == Status.SUCCESS)).size:
        point, alphas = take(outcomes.point, landed), batch.w[landed, -d:]
        points, moved = seed_points(exact, point.x, alphas, held_by_solver(point), front.width)
        parts.append(take(points, moved < _SAME_LANDING))
        flat = np.flatnonzero(moved >= _SAME_LANDING)
        for done, k in enumerate(flat):
            if (end := _end_of_valley(exact, take(point, k), alphas[k])) is None:
                lost = alphas[flat[done:]]
                break
            parts.append(take(end, None))
    seeds, unplaced = into_general_position(front, concatenate(parts))
    return seeds, np.vstack([lost, unplaced])


def first_seed(
    model: Model, x0: Any, alpha: Any, box: np.ndarray, keep: str
) -> tuple[System, Status, Examined | None]:
    """As `first_point`, but a minimiser that is not isolated gives way to one nearby that is."""
    width = box[1] - box[0]
    system, status, point = first_point(model, x0, alpha, width, keep, lanes_for)
    if point is None and status == Status.DEGENERATE:
        inwards = np.where(alpha < box.mean(axis=0), width, -width)
        alpha = alpha + _NUDGES[-1] * np.random.default_rng(0).uniform(1, 2, len(alpha)) * inwards
        system, _, point = first_point(model, x0, alpha, width, keep, lanes_for)
        if point is None:
            outcome, minimiser = first_minimiser(model, x0, alpha)
            point = _end_of_valley(system, minimiser, alpha) if outcome == Status.SUCCESS else None
    return system, status, point


def _end_of_valley(system: System, minimiser: Iterate, alpha: Any) -> Examined | None:
    """In a flat valley Newton's method has no hold, but it has where one more constraint ends
    the valley. The lowest such minimiser, if there is any."""
    (n, m, _), model, held = system.sizes, system.model, held_by_solver(minimiser)
    free = system.watchable(sheet_of(held, m))[: len(held)] & ~held
    if not free.any():
        return None
    held = held | np.eye(len(held), dtype=bool)[free]
    x = np.where(held[:, m + n :], model.upper, minimiser.x)
    x = np.where(held[:, m : m + n], model.lower, x)
    points, moved = seed_points(system, x, np.tile(alpha, (len(x), 1)), held, lanes_for(system))
    f = np.where(np.isfinite(moved) & is_minimiser(system, points), points.f, np.inf)
    level = float(model.values(minimiser.x, alpha)[0])
    f[np.abs(f - level) > tolerances.ZERO * system.f_scale] = np.inf
    return take(points, np.argmin(f)) if np.isfinite(f).any() else None
