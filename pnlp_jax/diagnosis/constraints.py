"""Which constraints conflict, and which depend on each other. Both give indices among the rows,
the lower bounds and the upper bounds."""

from typing import Any

import numpy as np
import scipy

from ..core.tolerances import Tolerances
from ..local.active_set import Outcome
from ..model.layout import Layout
from .point import PointData

_FILTER_PASSES = 6  # of inverse iteration
_LEAST_WEIGHT = 1e-2  # of a row in a null vector, over the root of the least singular value


def conflicting(layout: Layout, end: PointData, y: Any) -> np.ndarray:
    """At a minimiser of the violation: the violated rows, and the bounds that block them.

    The rows' multipliers weigh their slopes so that these cancel. That is Farkas's certificate,
    if the rows are linear. Rows that are active only because of f are violated by far less.
    """
    crossed = end.lower > end.upper
    if crossed.any():
        return np.flatnonzero(np.concatenate([np.zeros(len(y), bool), crossed, crossed]))
    share = Tolerances.of(y.dtype).step_accuracy
    violated = np.where(layout.is_equality, np.abs(end.c), end.c) / (end.scale.c + np.abs(end.c))
    violated[layout.slack_rows] = 0.0  # soft rows give way
    rows = violated > share * violated.max(initial=0.0)
    weights = np.where(rows, y, 0.0)
    gradient, terms = end.jacobian.T @ weights, abs(end.jacobian).T @ np.abs(weights)
    gap = np.where(gradient > 0, end.x - end.lower, end.upper - end.x)
    is_blocking = (np.abs(gradient) > share**0.5 * terms) & (gap <= share**0.5 * end.scale.x)
    return np.flatnonzero(
        np.concatenate([rows, is_blocking & (gradient > 0), is_blocking & (gradient < 0)])
    )


def dependent(end: PointData, outcome: Outcome) -> np.ndarray:
    """The active ones that take part in a vanishing combination of their gradients."""
    side, eye = outcome.binding_side, scipy.sparse.eye_array(len(end.x))
    active = np.flatnonzero(np.concatenate([outcome.binding, side < 0, side > 0]))
    slopes = scipy.sparse.diags_array(1 / end.scale.c) @ end.jacobian * end.scale.x
    rows = scipy.sparse.vstack([slopes, eye, eye], format="csr", dtype=float)[active]
    if not len(active) or not np.isfinite(rows.data).all():
        return active[:0]
    # Each pass keeps the null space, and damps a singular value s by least^2 / (least^2 + s^2).
    least = Tolerances.of(end.x.dtype).step_accuracy
    blocks = [[least * eye, rows.T], [rows, -least * scipy.sparse.eye_array(len(active))]]
    factor = scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc"))
    weights = np.random.default_rng(0).normal(size=len(active))
    for _ in range(_FILTER_PASSES):
        weights = factor.solve(np.append(np.zeros(len(end.x)), -least * weights))[len(end.x) :]
    return active[np.abs(weights) > least**0.5 * _LEAST_WEIGHT]
