"""Seeded random starts, for components that no jump reaches."""

from typing import Any

import numpy as np

from ..backend.trees import take
from ..continuation.fritz_john import System
from ..continuation.start import bare_point
from ..model.model import Model
from .jump import Leap, Situation

_SPREADS = (0.5, 1.0, 2.0, 4.0)  # around the guess, in the variables' sizes


def random_starts(
    model: Model, x0: Any, lengths: Any, box: np.ndarray, count: int, seed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of x and of alpha. They fill the bounds if there are any, and else lie around x0."""
    random, n, d = np.random.default_rng(seed), x0.size, box.shape[1]
    size = np.maximum(np.abs(x0), lengths)
    x = x0 + np.resize(_SPREADS, count)[:, None] * size * random.normal(size=(count, n))
    strata = (
        np.argsort(random.random((count, n + d)), axis=0) + random.random((count, n + d))
    ) / count
    # The ends get extra starts: a component that barely enters the range is found only there.
    alphas = box[0] + np.clip(1.25 * strata[:, n:] - 0.125, 0, 1) * (box[1] - box[0])
    lower, upper = model.bounds_of_rows(alphas)
    boxed = upper - lower < 1e3 * size
    with np.errstate(invalid="ignore"):
        x = np.where(boxed, lower + strata[:, :n] * (upper - lower), x)
        x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
    return np.clip(x, lower, upper), alphas


def random_leaps(system: System, x0: Any, box: np.ndarray, count: int, seed: Any) -> list[Leap]:
    starts = random_starts(system.model, x0, system.lengths, box, count, seed)
    w, sheet = bare_point(system, *starts)
    constants = np.int64(Situation.RESTART), np.float64(1), np.int64(0), np.float64(1)
    return [Leap(w[k], take(sheet, k), *constants) for k in range(count)]
