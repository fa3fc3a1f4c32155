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
import scipy
from jaxtyping import Array

from ..backend.kernel import kernel
from ..linalg.matrices import entrywise, on_host
from ..linalg.ranks import HostMatrix, Modes, divided, least_singular, least_squares, row_norms
from . import fritz_john, tolerances
from .fritz_john import Sheet, System

_NEWTON_STEPS = 60  # where branches touch, or more than two cross, the convergence is only linear
_QUADRATIC_STEPS = 8  # too few for linear convergence from the edge of a bracket
_STAGNATION = 0.9
_SOFT = 1e-2  # a singular value that may vanish within a bracket


class Expansion(NamedTuple):
    """The system near a point, with its rows balanced."""

    system: System
    sheet: Sheet
    w: np.ndarray
    errors: np.ndarray
    matrix: HostMatrix
    left: np.ndarray
    rows: np.ndarray  # by which the equations were divided

    def hessian_times(self, vectors: np.ndarray) -> np.ndarray:
        """That of left . F, with each column."""
        count, width = vectors.shape[1], _product_width(self.system)
        padded = np.pad(vectors, [(0, 0), (0, -count % width)])
        weights = self.left / self.rows
        parts = [
            _derivatives(self.system, self.sheet, self.w, weights, part)[-1]
            for part in np.hsplit(padded, padded.shape[1] // width)
        ]
        return _finite(np.hstack(parts)[:, :count])


class Located(NamedTuple):
    w: np.ndarray
    sharp: bool  # Newton's method converged quadratically


def _product_width(system: System) -> int:
    n, m, _ = system.sizes
    return 4 if system.model.is_sparse else n + m + 3


@kernel
def _derivatives(system: System, sheet: Sheet, w: Any, weights: Any, vectors: Any) -> tuple:
    """F, its matrix, the size of its rows' rates along a generic line, and products with the
    Hessian of weights . F."""

    def moved(change: Array) -> Array:
        return w + system.expand(sheet, change) * system.metric(w)

    zero = jnp.zeros(weights.size + 1)
    generic = np.random.default_rng(0).uniform(0.5, 1.0, zero.size) * (-1) ** np.arange(zero.size)
    local, rate = jax.jvp(
        lambda change: fritz_john.linearise_system(system, sheet, moved(change)),
        (zero,),
        (generic,),
    )
    slope = jax.grad(lambda change: weights @ fritz_john.equations(system, sheet, moved(change)))
    products = jax.vmap(lambda vector: jax.jvp(slope, (zero,), (vector,))[1], 1, 1)(vectors)
    squares = entrywise(lambda a: jnp.where(jnp.isfinite(a), a**2, 0.0), rate.matrix)
    return local.errors, local.matrix, jnp.sqrt(squares @ jnp.ones_like(zero)), products


def right_modes(matrix: HostMatrix) -> Modes:
    """The first is the tangent, and the others belong to the singular values."""
    return least_singular(matrix.T)


def balanced_modes(matrix: HostMatrix) -> Modes:
    return right_modes(divided(matrix, np.maximum(row_norms(matrix), 1e-2)))


def may_lose_rank(modes: Modes) -> bool:
    """A cheap and generous test, which spares most curves the compilation of third derivatives."""
    return bool(modes.values[1] < tolerances.ROUGH)


def expansion_at(system: System, sheet: Sheet, w: np.ndarray) -> Expansion:
    """With `left` along the nearest loss of rank.

    On a line of symmetry a whole row vanishes, which dividing it by its own size would hide. So
    its rate counts towards its size, and a singular value is about the distance to a bifurcation.
    """
    errors, matrix, rates = _linearised(system, sheet, w)
    rows = np.hypot(row_norms(matrix), rates)
    rows = np.where(rows > 0, rows, 1.0)
    matrix = divided(matrix, rows)
    left = least_singular(matrix).vectors[:, 0]
    return Expansion(system, sheet, w, errors / rows, matrix, left, rows)


def _linearised(system: System, sheet: Sheet, w: np.ndarray) -> tuple[Any, HostMatrix, Any]:
    size = w.size - system.sizes.n - 1
    unused = np.zeros(size), np.zeros((size + 1, _product_width(system)))
    errors, matrix, rates, _ = jax.device_get(_derivatives(system, sheet, w, *unused))
    return errors, on_host(jax.tree.map(_finite, matrix)), rates


def _finite(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(array, posinf=0.0, neginf=0.0)


def locate(system: System, sheet: Sheet, start: np.ndarray, reach: float) -> Located | None:
    """The bifurcation within `reach` of `start`, if there is one."""
    w, local, metric = start.copy(), expansion_at(system, sheet, start), system.metric(start)
    best, least, before = None, tolerances.IMPERFECTION, np.full(2, np.inf)
    for count in range(_NEWTON_STEPS):
        if not np.isfinite(local.errors).all() or np.abs((w - start) / metric).max() > reach:
            break
        change, turn = _newton_step(local)
        error = max(np.abs(local.errors).max(), np.abs(local.left @ local.matrix).max())
        sizes = np.array([np.abs(change).max(), np.abs(turn).max()])
        # An ill-conditioned system amplifies rounding. Then the steps stop shrinking sooner.
        stagnates = (sizes <= tolerances.CONVERGED_STEP) & (sizes > _STAGNATION * before)
        (converged, has_turned), before = (sizes <= tolerances.WATCH_NOISE) | stagnates, sizes
        if error <= least or (converged and error <= tolerances.IMPERFECTION):
            best, least = Located(w, bool(converged) and count <= _QUADRATIC_STEPS), error
        if converged and has_turned:
            break
        w = w + system.expand(sheet, change) * system.metric(w)
        left = (local.left + turn) / np.linalg.norm(local.left + turn)
        errors, matrix, _ = _linearised(system, sheet, w)
        rows = local.rows
        local = Expansion(system, sheet, w, errors / rows, divided(matrix, rows), left, rows)
    return best


def _newton_step(local: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The changes of the unknowns and of `left`, with the gap linearised at zero.

    Only the soft modes need second derivatives. The stiff ones are eliminated, as Lyapunov and
    Schmidt did, so that a sparse system stays so.
    """
    matrix, errors = local.matrix, local.errors
    across, along = _soft_modes(local)
    size = across.shape[1]

    def by_stiff_modes(matrix: HostMatrix, right: np.ndarray, *soft: np.ndarray) -> np.ndarray:
        if size == len(errors):
            return np.zeros(matrix.shape[1])
        solution = least_squares(matrix, right - soft[0] @ (right @ soft[0]))
        return solution - soft[1] @ (solution @ soft[1])

    stiff = by_stiff_modes(matrix, -errors, across, along)
    bent = local.hessian_times(np.column_stack([along, stiff]))
    slope = local.left @ matrix + bent[:, -1]
    coupling, left = across.T @ (matrix @ along), (local.left @ across)[:, None]
    reduced = np.block(
        [
            [coupling, np.zeros((size, size)), left],
            [along.T @ bent[:, :-1], coupling.T, np.zeros((size + 1, 1))],
            [np.zeros((1, size + 1)), left.T, np.zeros((1, 1))],
        ]
    )
    right = np.concatenate([errors @ across, slope @ along, [0.0]])
    step = scipy.linalg.lstsq(reduced, -right, 1e-13, lapack_driver="gelsy")[0]
    change, turn = step[: size + 1], step[size + 1 : -1]
    stiff_turn = by_stiff_modes(matrix.T, -slope - bent[:, :-1] @ change, along, across)
    return along @ change + stiff, across @ turn + stiff_turn


def _soft_modes(local: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """Bases for the equations and for the unknowns. In a dense system all modes count as soft."""
    if not local.system.model.is_sparse:
        return np.eye(len(local.errors)), np.eye(len(local.errors) + 1)
    left, right = least_singular(local.matrix), right_modes(local.matrix)
    count = int(np.clip(np.sum(left.values < _SOFT), 1, len(right.values) - 1))
    return left.vectors[:, :count], right.vectors[:, : count + 1]
