"""Classify examined points and present them as `Points`."""

from typing import Any

import jax
import numpy as np

from ..core.classification import classify
from ..core.points import Points, point_fields
from . import tolerances
from .definitions import Definition
from .fritz_john import NEGATIVE, NULL, POSITIVE, Sheet, System, held_labels
from .queries import Examined
from .roots import reported


class Cusps(Points):
    """`Points` at which a curve of folds turns back. `locate_singular` takes each of them.

    Attributes:
        definition: What `locate_singular` needs to find the point again.
    """

    definition: Definition

    __repr__ = Points.__repr__


def touching_labels(system: System, points: Examined) -> np.ndarray:
    """The rows and bounds that hold with equality, in the working set or not."""
    count = system.lam0_label
    small = points.is_zero[..., :count]
    return held_labels(points.sheet) | (small & system.watchable(points.sheet)[..., :count])


def multiplier_signs(system: System, points: Examined) -> np.ndarray:
    """-1, 0 or 1 for the KKT multiplier of each inequality."""
    count = system.lam0_label
    held = held_labels(points.sheet) & system.watchable(points.sheet)[..., :count]
    values = points.values[..., :count] * np.where(points.values[..., count, None] < 0, -1, 1)
    strong = np.abs(values) > 100 * tolerances.WATCH_NOISE * points.units[..., :count]
    return np.where(held & strong, np.sign(values), 0)


def is_feasible(system: System, points: Examined) -> np.ndarray:
    count = system.lam0_label
    gaps = points.values[..., :count] / points.units[..., :count]
    gaps[..., : system.sizes.m] = np.where(
        system.model.layout.is_equality,
        -np.abs(gaps[..., : system.sizes.m]) / 100,
        gaps[..., : system.sizes.m],
    )
    watchable = system.watchable(points.sheet)[..., :count]
    watchable[..., : system.sizes.m] = True
    return np.all((gaps > -tolerances.ZERO) | held_labels(points.sheet) | ~watchable, axis=-1)


def is_minimiser(system: System, points: Examined) -> np.ndarray:
    """Feasible, and offering no way down of first or second order."""
    descends = np.any(multiplier_signs(system, points) < 0, axis=-1) | (
        points.inertia[..., NEGATIVE] > 0
    )
    return is_feasible(system, points) & ~descends


def opens_gap(system: System, sheet: Sheet) -> np.ndarray:
    """Whether some kink has none of its variables at a bound, as where its weight is zero."""
    layout, batch = system.model.layout, np.shape(sheet.side)[:-1]
    is_free = np.asarray(sheet.side)[..., layout.variables - layout.hidden :] == 0
    found = np.zeros(batch, bool)
    for group in (group for group in layout.kinks if group.is_lifted):
        own, is_free = np.split(is_free, [group.count * (group.width + 1)], axis=-1)
        found |= own.reshape(*batch, group.count, group.width + 1).all(axis=-1).any(axis=-1)
    return found


def is_kept(system: System, points: Examined, keep: str) -> np.ndarray:
    is_critical = ~np.any((multiplier_signs(system, points) < 0) & system.kink_labels, axis=-1)
    is_critical &= ~opens_gap(system, points.sheet)
    if keep == "all":
        return is_critical
    return is_critical & (is_minimiser if keep == "minima" else is_feasible)(system, points)


def kinds(system: System, points: Examined, singular: Any = False) -> Any:
    forces, inertia = multiplier_signs(system, points), points.inertia
    dependent = np.abs(points.values[..., system.lam0_label]) < tolerances.NO_LAM0
    degenerate = singular | dependent | (inertia[..., NULL] > 0)
    linear = np.sum(forces < 0, axis=-1), np.sum(forces > 0, axis=-1)
    return classify(*linear, inertia[..., NEGATIVE], inertia[..., POSITIVE], degenerate)


def fields_of(system: System, points: Examined, singular: Any = False) -> dict[str, Any]:
    """The fields of `Points`, as NumPy arrays."""
    x, y, z, lam0, alpha = reported(system, points.w)
    m, side = system.sizes.m, points.sheet.side
    fixed = np.asarray(system.model.lower) == np.asarray(system.model.upper)
    side = np.where(fixed, np.sign(z * lam0[..., None]), side)
    forces: Any = np.concatenate([np.where(side < 0, -z, 0.0), np.where(side > 0, z, 0.0)], axis=-1)
    touching: Any = touching_labels(system, points)
    bounds = touching[..., m:] | np.tile(fixed, 2)
    return point_fields(
        system.model.layout, x, alpha, y, forces, touching[..., :m], bounds, lam0
    ) | {
        "f": points.f,
        "kind": kinds(system, points, singular),
        "residual": points.residual,
        "linear_index": np.sum(multiplier_signs(system, points) < 0, axis=-1),
        "quadratic_index": points.inertia[..., NEGATIVE],
    }


def to_points(system: System, points: Examined, singular: Any = False) -> Points:
    return jax.device_put(Points(**fields_of(system, points, singular)))


def no_points(system: System, count: int = 0) -> Examined:
    """A batch of placeholders."""
    n, m, d = system.sizes
    labels, none = np.full((count, system.label_count), np.nan), np.full(count, np.nan)
    sheet = Sheet(np.zeros((count, m), bool), np.zeros((count, n)))
    w = np.full((count, 2 * n + m + 1 + d), np.nan)
    return Examined(w, sheet, none == 0, none, none, np.zeros((count, 3), int), labels, labels)


def separation(system: System, w: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The scaled distance in (x, alpha), which ignores the multipliers."""
    difference = system.split(np.abs(w - other) / system.metric(w))
    return np.maximum(difference.x.max(axis=-1), difference.alpha.max(axis=-1))


def distinct(
    system: System, points: Examined, tolerance: float = tolerances.SAME_POINT
) -> np.ndarray:
    """The index of the first of each group of equal points, by rising f."""
    kept: list[int] = []
    for k, w in enumerate(points.w):
        if not np.any(separation(system, w, points.w[kept]) <= tolerance):
            kept.append(k)
    return np.array(sorted(kept, key=lambda k: points.f[k]), int)
