"""Turn approximate critical points into exact ones, with a working set and multipliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.trees import take
from ..core.status import Status
from ..local.active_set import Iterate
from ..model.model import Model
from . import tolerances
from .batches import Examined, Query, settle_with_derivatives, stack
from .fritz_john import Sheet, System, held_labels
from .gradients import Gradients, permanent_labels
from .report import is_kept
from .scales import scaled_system
from .start import bare_point, first_minimiser

_NEWTON_STEPS = 60
# A guess typed with four digits is still recognised as a critical point.
_NEARLY_ACTIVE = 1e-4
_NEARLY_CRITICAL = 1e-3


def seed_points(
    system: System, x: np.ndarray, alpha: np.ndarray, held: np.ndarray | float, width: int
) -> tuple[Examined, np.ndarray]:
    """Correct each x at its alpha. Returns the points, and how far each moved (scaled), which
    is infinite where Newton's method failed.

    `held` says which rows and bounds to take as active, or is the gap below which they are.
    """
    n = system.sizes[0]
    w, sheet = bare_point(system, x, alpha)
    bare, derivatives = settle_with_derivatives(
        system, Query.at_fixed_alpha(system, w, sheet, 0), width
    )
    count, permanent = system.lam0_label, permanent_labels(system)
    if np.ndim(held) == 0:
        held = np.abs(bare.values[:, :count]) <= held * np.maximum(bare.units[:, :count], 1e-3)
    held = held & system.watchable(sheet)[:, :count]
    guesses = []
    for k in range(len(x)):
        finite = take(derivatives, k)
        if not (np.isfinite(finite.c_gradients).all() and np.isfinite(finite.f_gradient).all()):
            guesses.append((w[k], take(sheet, k)))
            continue
        gradients = Gradients(system, w[k], finite)
        labels = gradients.independent(gradients.pushing_first(permanent, np.flatnonzero(held[k])))
        fewer = gradients.independent(labels, with_alpha=False)
        # Dependent gradients stay only if the point is critical through that very dependence.
        if fewer != labels and gradients.point(fewer)[2][0] < 1e-3:
            labels = fewer
        guesses.append(gradients.point(labels)[:2])
    starts, sheets = stack(guesses)
    query = Query.at_fixed_alpha(system, starts, sheets, _NEWTON_STEPS)
    points, _ = settle_with_derivatives(system, query, width)
    moved = np.max(np.abs(points.w - w)[:, :n] / system.metric(w)[:, :n], axis=1)
    return points, np.where(points.residual < tolerances.ZERO / 10, moved, np.inf)


def held_by_solver(point: Iterate) -> np.ndarray:
    return held_labels(Sheet(point.active, point.side))


def first_point(
    model: Model, x0: Any, alpha: Any, width: Any, keep: str, lanes: Callable[[System], int]
) -> tuple[System, Status, Examined | None]:
    """The guess itself if it is a critical point to be kept, else the minimiser that it leads
    to, else any critical point that Newton's method finds from it."""
    model, bounds = model.near(alpha, width), model.bounds_of_rows(alpha[None])
    inside = x0 if keep == "all" else np.clip(x0, *bounds).reshape(-1)
    system = scaled_system(model, inside, alpha, width)
    found, moved = seed_points(system, inside[None], alpha[None], _NEARLY_ACTIVE, lanes(system))
    usable = np.isfinite(moved[0]) and is_kept(system, found, keep)[0]
    if usable and moved[0] <= _NEARLY_CRITICAL:
        return system, Status.SUCCESS, take(found, 0)
    status, minimiser = first_minimiser(model, x0, alpha)
    if status == Status.SUCCESS:
        # The guess may show scales that the minimiser hides, as when it is zero.
        system = scaled_system(model, minimiser.x, alpha, width, system.lengths)
        held = held_by_solver(minimiser)[None]
        points, moved = seed_points(system, minimiser.x[None], alpha[None], held, lanes(system))
        if np.isfinite(moved[0]):
            return system, status, take(points, 0)
        return system, Status.DEGENERATE, None
    return system, status, take(found, 0) if usable else None
