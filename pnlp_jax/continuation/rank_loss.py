"""Locate a bifurcation: a point at which the system, with one parameter, loses rank.

The equations of a fold are singular there. Moore's extended system is regular wherever two
branches cross at an angle, so Newton's method finds the point to full accuracy:

    F(w) + gap * left = 0,    F'(w)' left = 0,    |left| = 1.

The branches cross if `gap` is zero, and otherwise only pass near each other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..backend.kernel import kernel
from . import fritz_john, tolerances
from .fritz_john import Sheet, System

_NEWTON_STEPS = 60  # where branches touch, or more than two cross, the convergence is only linear
_QUADRATIC_STEPS = 8  # too few for linear convergence from the edge of a bracket


class Expansion(NamedTuple):
    """The system to second order, with its rows balanced."""

    errors: np.ndarray
    matrix: np.ndarray
    hessian: np.ndarray  # of left . F
    left: np.ndarray
    rows: np.ndarray  # by which the equations were divided


class Located(NamedTuple):
    w: np.ndarray
    sharp: bool  # Newton's method converged quadratically


@kernel
def _derivatives(system: System, sheet: Sheet, w: Any, weights: Any) -> tuple[Array, ...]:
    """F, its matrix, the matrix's rate along a generic line, and the Hessian of weights . F."""

    def equations(change: Array) -> Array:
        moved = w + system.expand(sheet, change) * system.metric(w)
        return fritz_john.equations(system, sheet, moved)

    zero = jnp.zeros(weights.size + 1)
    generic = np.random.default_rng(0).uniform(0.5, 1.0, zero.size) * (-1) ** np.arange(zero.size)
    matrix, rate = jax.jvp(jax.jacfwd(equations), (zero,), (generic,))
    return equations(zero), matrix, rate, jax.hessian(lambda c: weights @ equations(c))(zero)


def may_lose_rank(matrix: np.ndarray) -> bool:
    """A cheap and generous test, which spares most curves the compilation of third derivatives."""
    if not np.isfinite(matrix).all():
        return False
    rows = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-2)
    return bool(scipy.linalg.svdvals(matrix / rows)[-1] < tolerances.ROUGH)


def expansion_at(system: System, sheet: Sheet, w: np.ndarray) -> Expansion:
    """With `left` along the nearest loss of rank.

    On a line of symmetry a whole row vanishes, which dividing it by its own size would hide. So
    its rate counts towards its size, and a singular value is about the distance to a bifurcation.
    """
    unweighted = np.zeros(w.size - system.sizes[0] - 1)
    _, matrix, rate, _ = _finite(_derivatives(system, sheet, w, unweighted))
    rows = np.linalg.norm(np.hstack([matrix, rate]), axis=1)
    rows = np.where(rows > 0, rows, 1.0)
    left = scipy.linalg.svd(matrix / rows[:, None])[0][:, -1]
    return _expansion(system, sheet, w, left, rows)


def _expansion(
    system: System, sheet: Sheet, w: np.ndarray, left: np.ndarray, rows: np.ndarray
) -> Expansion:
    errors, matrix, _, hessian = jax.device_get(_derivatives(system, sheet, w, left / rows))
    matrix, hessian = _finite((matrix, hessian))
    return Expansion(errors / rows, matrix / rows[:, None], hessian, left, rows)


def _finite(arrays: tuple) -> list[np.ndarray]:
    return [np.nan_to_num(np.asarray(array), posinf=0.0, neginf=0.0) for array in arrays]


def locate(system: System, sheet: Sheet, start: np.ndarray, reach: float) -> Located | None:
    """The bifurcation within `reach` of `start`, if there is one."""
    w, local, metric = start.copy(), expansion_at(system, sheet, start), system.metric(start)
    best, least = None, tolerances.IMPERFECTION
    for count in range(_NEWTON_STEPS):
        if not np.isfinite(local.errors).all() or np.abs((w - start) / metric).max() > reach:
            break
        change, turn = _newton_step(local)
        error = max(np.abs(local.errors).max(), np.abs(local.left @ local.matrix).max())
        converged = np.abs(change).max() <= tolerances.WATCH_NOISE
        if error <= least or (converged and error <= tolerances.IMPERFECTION):
            best, least = Located(w, converged and count <= _QUADRATIC_STEPS), error
        if converged and np.abs(turn).max() <= tolerances.WATCH_NOISE:
            break
        w = w + system.expand(sheet, change) * system.metric(w)
        left = (local.left + turn) / np.linalg.norm(local.left + turn)
        local = _expansion(system, sheet, w, left, local.rows)
    return best


def _newton_step(local: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The changes of the unknowns and of `left`, with the gap linearised at zero."""
    size, left = len(local.left), local.left[:, None]
    matrix = np.block(
        [
            [local.matrix, np.zeros((size, size)), left],
            [local.hessian, local.matrix.T, np.zeros((size + 1, 1))],
            [np.zeros((1, size + 1)), left.T, np.zeros((1, 1))],
        ]
    )
    errors = np.concatenate([local.errors, local.left @ local.matrix, [0.0]])
    step = scipy.linalg.lstsq(matrix, -errors, 1e-13, lapack_driver="gelsy")[0]
    return step[: size + 1], step[size + 1 : -1]
