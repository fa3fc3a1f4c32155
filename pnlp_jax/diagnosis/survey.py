"""The functions, their slopes and their scales at one point, on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..backend.kernel import kernel
from ..core import scaling
from ..core.scaling import Scale
from ..linalg.matrices import Sparse, times
from ..model.instance import Instance
from ..model.model import Model


class Survey(NamedTuple):
    x: Any
    lower: Any
    upper: Any
    f: Any
    c: Any
    gradient: Any  # of f
    jacobian: Any
    bends: Any  # for each variable, the size of its row of the Hessian
    scale: Scale


def survey(model: Model, x: Any, alpha: Any) -> Survey:
    found = jax.device_get(_survey(model, x, alpha))
    matrix = found.jacobian
    if isinstance(matrix, Sparse):
        matrix = scipy.sparse.coo_array((matrix.data, matrix.pattern.indices), matrix.pattern.shape)
    return found._replace(jacobian=scipy.sparse.csr_array(matrix))


@kernel
def _survey(model: Model, x: Array, alpha: Array) -> Survey:
    nlp = Instance.of(model, alpha)
    y = nlp.full(0.0, model.layout.constraints)
    lin = nlp.linearise(x, y)
    lengths = scaling.natural_lengths(nlp.upper - nlp.lower, x, y, lin)
    bends, value = times(abs(lin.hessian), jnp.ones_like(x)), lin.value
    scale = scaling.measure_scale(x, y, lin, lengths)
    return Survey(
        x, nlp.lower, nlp.upper, value.f, value.c, value.gradient, lin.jacobian, bends, scale
    )


@kernel
def values_at(model: Model, points: Array, alpha: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda x: model.values(x, alpha), points)


def variable_names(model: Model) -> np.ndarray:
    layout = model.layout
    rows = layout.row_labels + layout.row_labels[layout.inequalities :]
    slacks = [f"the violation of {row}" for row in rows[: layout.slacks]]
    return np.array(layout.u.labels("u") + slacks, str)


def constraint_names(model: Model) -> np.ndarray:
    """Of the rows, the lower bounds and the upper bounds, as results call them."""
    bounds = [f"{name} at {side}" for side in ("lower", "upper") for name in variable_names(model)]
    return np.array(model.layout.row_labels + bounds, str)
