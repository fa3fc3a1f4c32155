"""Name what is NaN or infinite."""

from typing import Any

import jax
import numpy as np

from ..core.points import shorten
from ..model.culprit import find_culprit
from ..model.model import Model
from .point import PointData, point_data, row_names, values_at, variable_names

_DISTANCES = 10.0 ** np.arange(-15, -2)  # at which to look beyond a point, in the variables' sizes


def in_input(model: Model, alpha: Any, start: PointData) -> list[str]:
    parameters = np.array(model.layout.alpha.labels("alpha"), str)[~np.isfinite(alpha)]
    bounded = variable_names(model)[np.isnan(start.lower) | np.isnan(start.upper)]
    if parameters.size:
        return [f"Not finite among the parameters: {shorten(list(parameters))}."]
    return [f"A bound is NaN at this alpha, for {shorten(list(bounded))}."] * bool(bounded.size)


def at_point(model: Model, x: Any, alpha: Any, where: str) -> list[str]:
    point, names = point_data(model, x, alpha), np.array(["f", *row_names(model)])
    values = np.append(point.f, point.c)

    def place(variables: np.ndarray) -> str:
        return shorten([f"{variable_names(model)[k]} = {x[k]:.6g}" for k in variables])

    if (bad := ~np.isfinite(values)).any():
        entries = [f"{names[k]} = {values[k]}" for k in np.flatnonzero(bad)]
        text = f"Not finite {where}: {shorten(entries)}."
        if (culprit := find_culprit(model, x, alpha, bool(bad[0]))) is None:
            return [f"{text} It comes from a constant in the function."]
        cause = f", at {place(culprit.variables)}" * bool(culprit.variables.size)
        return [f"{text} It begins in `{culprit.operation}`{cause}."]
    # A zero seed times an infinite slope is NaN too. So forward passes can only tell the row, and
    # reverse passes only the variable.
    rows = ~np.isfinite(abs(point.jacobian).sum(axis=1))
    owners = shorten(list(names[1:][rows]))
    if (variables := np.flatnonzero(~np.isfinite(point.gradient))).size:
        return [f"The slope of {owners or 'f'} is not finite {where}, in {place(variables)}."]
    if (variables := np.flatnonzero(~np.isfinite(point.hessian_rows))).size:
        return [f"A second derivative is not finite {where}, in {place(variables)}."]
    return []


def beside(model: Model, end: PointData, alpha: Any) -> list[str]:
    """The line search shortens steps that leave the domain, so a run can stall at its edge."""
    direction = -np.sign(end.gradient) * end.scale.x
    points = np.clip(end.x + np.outer(_DISTANCES, direction), end.lower, end.upper)
    points = points.astype(alpha.dtype)
    f, c = jax.device_get(values_at(model, points, alpha))
    outside = np.flatnonzero(~np.isfinite(f + c.sum(axis=1)))
    where = "just beyond the last point"
    return at_point(model, points[outside[0]], alpha, where) if outside.size else []
