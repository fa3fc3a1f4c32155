"""The functions, their slopes and their scales at one point, on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..backend.kernel import kernel
from ..core import scaling
from ..core.points import bound_labels
from ..core.scaling import Scale
from ..linalg.matrices import on_host, times
from ..model.instance import Instance
from ..model.layout import Layout
from ..model.model import Model


class PointData(NamedTuple):
    x: Any
    lower: Any
    upper: Any
    f: Any
    c: Any
    gradient: Any  # of f
    jacobian: Any
    hessian_rows: Any  # for each variable, the size of its row of the Hessian
    scale: Scale


def point_data(model: Model, x: Any, alpha: Any) -> PointData:
    found = jax.device_get(_point_data(model, x, alpha))
    return found._replace(jacobian=scipy.sparse.csr_array(on_host(found.jacobian)))


@kernel
def _point_data(model: Model, x: Array, alpha: Array) -> PointData:
    nlp = Instance.of(model, alpha)
    y = nlp.full(0.0, model.layout.constraints)
    lin = nlp.linearise(x, y)
    lengths = scaling.natural_lengths(nlp.upper - nlp.lower, x, y, lin)
    hessian_rows, value = times(abs(lin.hessian), jnp.ones_like(x)), lin.value
    scale = scaling.measure_scale(x, y, lin, lengths)
    return PointData(
        x, nlp.lower, nlp.upper, value.f, value.c, value.gradient, lin.jacobian, hessian_rows, scale
    )


@kernel
def values_at(model: Model, points: Array, alpha: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda x: model.values(x, alpha), points)


def variable_names(model: Model) -> np.ndarray:
    layout = model.layout
    rows = layout.row_labels
    slacks = [f"the violation of {rows[j]}" for j in layout.slack_rows]
    return np.array(layout.u.labels("u") + slacks + _of_kinks(layout, 1), str)


def row_names(model: Model) -> list[str]:
    return model.layout.row_labels + _of_kinks(model.layout, 0)


def _of_kinks(layout: Layout, more: int) -> list[str]:
    """For each argument of a lifted kink, and so many `more`."""
    lifted = [group for group in layout.kinks if group.is_lifted]
    return [
        f"`{group.name}`" for group in lifted for _ in range(group.count * (group.width + more))
    ]


def constraint_names(model: Model) -> np.ndarray:
    """Of the rows, the lower bounds and the upper bounds, as results call them."""
    return np.array(row_names(model) + bound_labels(list(variable_names(model))), str)
