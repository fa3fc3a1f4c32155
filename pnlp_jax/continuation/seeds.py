"""Turn approximate critical points into exact ones, with a working set and multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend.trees import take
from ..core.status import Status
from ..linalg.matrices import on_host
from ..linalg.ranks import is_finite
from ..local.active_set import Iterate
from ..model.model import Model
from . import tolerances
from .batches import stack
from .fritz_john import NULL, Sheet, System, held_labels, sheet_of
from .gradients import Gradients, permanent_labels
from .queries import Examined, Query, correct_with_derivatives
from .report import is_kept, is_minimiser
from .scales import scaled_by_values, scaled_for_box, scaled_relatively, scaled_system
from .start import bare_point, first_minimiser
from .vanishing import find_floors

_NEWTON_STEPS = 60
# A guess typed with four digits is still recognised as a critical point.
_NEARLY_ACTIVE = 1e-4
_NEARLY_CRITICAL = 1e-3


class FirstPoint(NamedTuple):
    system: System  # scaled for it
    status: Status
    point: Examined | None


def seed_points(
    system: System, x: np.ndarray, alpha: np.ndarray, held: np.ndarray | float, width: int
) -> tuple[Examined, np.ndarray]:
    """Correct each x at its alpha. Returns the points, and how far each moved (scaled), which
    is infinite where Newton's method failed.

    `held` says which rows and bounds to take as active, or is the gap below which they are.
    """
    n = system.sizes.n
    w, sheet = bare_point(system, x, alpha)
    bare, derivatives = correct_with_derivatives(
        system, Query.at_fixed_alpha(system, w, sheet, 0), width
    )
    count, permanent = system.lam0_label, permanent_labels(system)
    if np.ndim(held) == 0:
        held = np.abs(bare.values[:, :count]) <= held * np.maximum(bare.units[:, :count], 1e-3)
    held = held & system.watchable(sheet)[:, :count]
    guesses = []
    for k in range(len(x)):
        finite = take(derivatives, k)
        if not (is_finite(on_host(finite.c_gradients)) and is_finite(finite.f_gradient)):
            guesses.append((w[k], take(sheet, k)))
            continue
        gradients = Gradients(system, w[k], finite)
        labels = gradients.independent(gradients.positive_first(permanent, np.flatnonzero(held[k])))
        fewer = gradients.independent(labels, with_alpha=False)
        # Dependent gradients stay only if the point is critical through that very dependence.
        if fewer != labels and gradients.point(fewer).error < _NEARLY_CRITICAL:
            labels = fewer
        best = gradients.point(labels)
        guesses.append((best.w, best.sheet))
    starts, sheets = stack(guesses)
    query = Query.at_fixed_alpha(system, starts, sheets, _NEWTON_STEPS)
    points = correct_with_derivatives(system, query, width).points
    moved = np.max(np.abs(points.w - w)[:, :n] / system.metric(w)[:, :n], axis=1)
    return points, np.where(points.residual < tolerances.ZERO / 10, moved, np.inf)


def held_by_solver(point: Iterate) -> np.ndarray:
    return held_labels(Sheet(point.active, point.side))


def first_point(
    model: Model,
    x0: Any,
    alpha: Any,
    box: np.ndarray,
    keep: str,
    lanes: Callable[[System], int],
    floors: np.ndarray | float = np.inf,
) -> FirstPoint:
    """The guess itself if it is a critical point to be kept, else the minimiser that it leads
    to, else any critical point that Newton's method finds from it."""
    width = box[1] - box[0]
    model, bounds = model.near(alpha, width), model.bounds_of_rows(alpha[None])
    inside = x0 if keep == "all" else np.clip(x0, *bounds).reshape(-1)
    system = scaled_system(model, inside, alpha, width)

    def seed(system: System, x: Any, held: Any) -> tuple[System, Examined, float]:
        found = np.minimum(floors, find_floors(system, x[None], alpha[None]))
        if np.isfinite(found).any():
            system = scaled_relatively(system, x, alpha, found)
        points, moved = seed_points(system, x[None], alpha[None], held, lanes(system))
        return system, take(points, 0), moved[0]

    plain = system
    system, found, moved = seed(plain, inside, _NEARLY_ACTIVE)
    usable = np.isfinite(moved) and is_kept(system, found, keep)
    if usable and moved <= _NEARLY_CRITICAL:
        x, held = system.split(found.w).x, held_labels(found.sheet)
        wider = scaled_for_box(plain, x, alpha, box)
        if wider is not plain:
            wider, again, moved = seed(wider, x, held[None])
            system, found = (wider, again) if np.isfinite(moved) else (system, found)
        return FirstPoint(system, Status.SUCCESS, found)
    status, minimiser = first_minimiser(model, x0, alpha)
    if status != Status.SUCCESS:
        return FirstPoint(system, status, found if usable else None)
    # The guess may show scales that the minimiser hides, as when it is zero.
    system = scaled_system(model, minimiser.x, alpha, width, np.minimum(plain.lengths, 1.0))
    system = scaled_for_box(system, minimiser.x, alpha, box)
    held, plain = held_by_solver(minimiser)[None], system
    system, point, moved = seed(plain, minimiser.x, held)
    if not np.isfinite(moved):
        system, point, moved = seed(scaled_by_values(plain, minimiser.x, alpha), minimiser.x, held)
    if not np.isfinite(moved):
        return FirstPoint(system, Status.DEGENERATE, None)
    return FirstPoint(system, status, point)


def end_of_valley(
    system: System, minimiser: Any, held: np.ndarray, alpha: Any, width: int
) -> Examined | None:
    """In a flat valley Newton's matrix is singular, but not where one more constraint ends
    the valley. The lowest such minimiser, if there is any, and if possible a strict one."""
    (n, m, _), model = system.sizes, system.model
    free = system.watchable(sheet_of(held, m))[: len(held)] & ~held
    if not free.any():
        return None
    held = held | np.eye(len(held), dtype=bool)[free]
    lower, upper = model.bounds_of_rows(alpha[None])
    x = np.where(held[:, m : m + n], lower, np.where(held[:, m + n :], upper, minimiser))
    points, moved = seed_points(system, x, np.tile(alpha, (len(x), 1)), held, width)
    f = np.where(np.isfinite(moved) & is_minimiser(system, points), points.f, np.inf)
    level = float(model.values(minimiser, alpha)[0])
    f[np.abs(f - level) > tolerances.ZERO * system.f_scale] = np.inf
    best = np.lexsort((f, points.inertia[:, NULL] > 0, np.isinf(f)))[0]
    return take(points, best) if np.isfinite(f[best]) else None
