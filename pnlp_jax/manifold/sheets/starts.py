"""From guesses and jumps to isolated points of the solution set."""

from typing import Any, NamedTuple

import numpy as np

from ...backend.trees import replace, take
from ...continuation import tolerances
from ...continuation.batches import concatenate, stack
from ...continuation.fritz_john import System
from ...continuation.queries import Examined
from ...continuation.reading import Reading
from ...continuation.report import no_points
from ...continuation.seeds import (
    FirstPoint,
    end_of_valley,
    first_point,
    held_by_solver,
    seed_points,
)
from ...continuation.start import bare_point, first_minimiser
from ...continuation.ties import LAM0_FLOOR, Tied, anchored, chosen_near, perturbed, with_ties
from ...core.status import Status
from ...model.model import Model
from ...search.jump import jump
from ...search.situations import JumpOrigin
from ..growth.edges import lanes_for
from ..growth.front import Front
from ..growth.grid import TIE_BREAK
from ..growth.seeding import (
    NUDGES,
    into_general_position,
)


def seeds_from_jumps(
    front: Front, exact: System, origins: list[JumpOrigin]
) -> tuple[Examined, np.ndarray]:
    """The minimisers that jumps reach, each at the parameters of its origin. Also the
    parameters of those that are too degenerate to start from."""
    parts, d = [no_points(exact)], front.skeleton.d
    batch, lost = stack(origins), np.zeros((0, d))
    outcomes = jump(exact, origins)
    if (reached := np.flatnonzero(outcomes.status == Status.SUCCESS)).size:
        point, alphas = take(outcomes.point, reached), batch.w[reached, -d:]
        if isinstance(exact.model, Tied):
            return seeds_beside(front, exact, _bare(exact, point.x, alphas))
        held = held_by_solver(point)
        points, moved = seed_points(exact, point.x, alphas, held, front.width)
        parts.append(take(points, moved < tolerances.SAME_MINIMISER))
        flat = np.flatnonzero(moved >= tolerances.SAME_MINIMISER)
        for done, k in enumerate(flat):
            if (end := end_of_valley(exact, point.x[k], held[k], alphas[k], front.width)) is None:
                lost = alphas[flat[done:]]
                break
            parts.append(take(end, None))
    seeds, unplaced = into_general_position(front, concatenate(parts))
    return seeds, np.vstack([lost, unplaced])


def seeds_beside(front: Front, exact: System, points: Examined) -> tuple[Examined, np.ndarray]:
    """Seeds of the front beside points of the true problem, and the parameters of those lost."""
    if not isinstance(exact.model, Tied):
        return into_general_position(front, points)
    x, *_, alphas = exact.split(points.w)
    found = [
        chosen_near(exact, front.system, *pair, front.grid.box, front.width)
        for pair in zip(x, alphas, strict=True)
    ]
    seeds = [take(seed, None) for seed in found if seed is not None]
    return concatenate([no_points(exact), *seeds]), alphas[[seed is None for seed in found]]


def _bare(system: System, x: np.ndarray, alphas: np.ndarray) -> Examined:
    """Where minimisers tie, `seeds_beside` asks only where they are."""
    return replace(no_points(system, len(x)), w=bare_point(system, x, alphas)[0])


def _first_point(
    model: Model, x0: Any, alpha: Any, box: np.ndarray, keep: str, floors: np.ndarray | float
) -> FirstPoint:
    """As `first_point`, but a minimiser that is not isolated gives way to one nearby that is."""
    width = box[1] - box[0]
    system, status, point = first_point(model, x0, alpha, box, keep, lanes_for, floors)
    if point is None and status == Status.DEGENERATE:
        if isinstance(model, Tied):
            return FirstPoint(system, Status.SUCCESS, take(_bare(system, x0[None], alpha[None]), 0))
        inwards = np.where(alpha < box.mean(axis=0), width, -width)
        alpha = alpha + NUDGES[-1] * np.random.default_rng(0).uniform(1, 2, len(alpha)) * inwards
        system, _, point = first_point(model, x0, alpha, box, keep, lanes_for, floors)
        if point is None:
            outcome, minimiser = first_minimiser(model, x0, alpha)
            if outcome == Status.SUCCESS:
                held = held_by_solver(minimiser)
                point = end_of_valley(system, minimiser.x, held, alpha, lanes_for(system))
    return FirstPoint(system, status, point)


def without_ties(system: System) -> System:
    """Move the bounds and rows by tiny random amounts, so that no events coincide."""
    model, random = system.model, np.random.default_rng(0)
    if isinstance(model, Tied):
        return perturbed(system)
    lower, upper = np.asarray(model.lower), np.asarray(model.upper)
    room = np.minimum(
        np.nan_to_num(system.size_of(np.array([lower, upper])), posinf=0), upper - lower
    )
    inset = TIE_BREAK * random.uniform(1, 3, room.shape) * room
    rows = system.c_scale
    if system.floors is not None:
        rows = np.minimum(rows, system.c_floors)
        inset[1] *= -1  # traces leave the main share just short of its upper bound
    offset = TIE_BREAK * random.uniform(1, 3, rows.shape) * rows
    moving = model.moving and replace(model.moving, inset=inset[:, : model.layout.u.size])
    return replace(
        system,
        model=replace(model, lower=lower + inset[0], upper=upper - inset[1], moving=moving),
        c_offset=np.where(model.layout.is_equality, 0.0, offset),
        lam0_floor=LAM0_FLOOR,
    )


class FirstPoints(NamedTuple):
    exact: System  # the problem as it was given, in the scales of the first point
    x0: Any  # the guess that led to that point
    status: Status  # of the last guess that failed
    points: Examined
    lost: np.ndarray  # the parameters of guesses whose minimisers are too degenerate


def first_points(reading: Reading, guesses: list[tuple], box: np.ndarray, keep: str) -> FirstPoints:
    """A critical point for each guess that leads to one."""
    first_x0, status, lost = None, Status.SUCCESS, []
    points: list[Examined] = []
    first: System | None = None
    for u0, alpha0 in guesses:
        model, x0, alpha = reading(u0, np.asarray(alpha0, float))
        system, outcome, point = _first_point(
            with_ties(model, box), x0, alpha, box, keep, reading.floors
        )
        if first is None or (point is not None and not points):
            first, first_x0 = system, x0
        if point is None:
            status = outcome
            lost += [alpha] * (outcome == Status.DEGENERATE)
            continue
        x, y, z, lam0, alpha = system.unscaled(point.w)
        forces = np.concatenate([y * first.c_scale, z * first.lengths, [lam0 * first.f_scale]])
        forces /= np.linalg.norm(forces) * (np.sign(lam0) or 1)
        points.append(take(replace(point, w=np.concatenate([x, forces, alpha])), None))
    assert first is not None
    found = concatenate([no_points(first), *points])
    exact = anchored(first) if isinstance(first.model, Tied) else first
    return FirstPoints(exact, first_x0, status, found, np.reshape(lost, (-1, box.shape[1])))
