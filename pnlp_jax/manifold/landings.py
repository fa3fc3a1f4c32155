"""From guesses and jumps to isolated points of the solution set."""

from typing import Any

import numpy as np

from ..backend.trees import take
from ..continuation import tolerances
from ..continuation.batches import Examined, concatenate, stack
from ..continuation.fritz_john import System, sheet_of
from ..continuation.report import is_minimiser, no_points
from ..continuation.seeds import first_point, held_by_solver, seed_points
from ..continuation.start import first_minimiser
from ..core.status import Status
from ..curves.jump import Leap, Situation
from ..curves.search import JUMP_LANES, jump_together
from ..local.active_set import Iterate
from ..model.model import Model
from .front import Front
from .seeding import (
    NUDGES,
    into_general_position,
)
from .walkers import lanes_for

_SAME_LANDING = 1e-3  # Newton's method moves an isolated minimiser by far less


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
        alpha = alpha + NUDGES[-1] * np.random.default_rng(0).uniform(1, 2, len(alpha)) * inwards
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
    lower, upper = model.bounds_of_rows(alpha[None])
    x = np.where(held[:, m : m + n], lower, np.where(held[:, m + n :], upper, minimiser.x))
    points, moved = seed_points(system, x, np.tile(alpha, (len(x), 1)), held, lanes_for(system))
    f = np.where(np.isfinite(moved) & is_minimiser(system, points), points.f, np.inf)
    level = float(model.values(minimiser.x, alpha)[0])
    f[np.abs(f - level) > tolerances.ZERO * system.f_scale] = np.inf
    return take(points, np.argmin(f)) if np.isfinite(f).any() else None
