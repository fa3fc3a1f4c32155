"""One choice among the many minimisers of a linear or semidefinite quadratic program.

It is the minimiser with the least weighted sum of slacks, for fixed generic weights: the
lexicographic rule of the simplex method (Jones, Kerrigan and Maciejowski, Automatica 43, 2007).
A sum of slacks is bounded below, so there is such a point even among unbounded minimisers.
Continuation adds a tiny multiple of that sum to f to find the point's working set. That set then
determines it exactly on the true problem, where some of its multipliers are zero.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import replace, take
from ..core.status import Status
from ..model.model import Model
from . import tolerances
from .fritz_john import NEGATIVE, NULL, System
from .queries import Examined, Query, correct_with_derivatives
from .report import is_minimiser
from .seeds import held_by_solver, seed_points
from .start import first_minimiser, nearby_parameters

LAM0_FLOOR = 1e-6  # a path stops here, as at lam0 = 0 linear constraints leave u undetermined
_PROBES = 3  # parameters at which the matrices are inspected
_NEGLIGIBLE = 1e-11  # a singular value of an equilibrated matrix
_BALANCINGS = 8
_NEWTON_STEPS = 8
_PERTURBATION = 1e-8
# That is below a solver's tolerance. At generic parameters, larger ones give the same working set.
_VISIBLE_SIZES = (1e-4, 1e-6, 1e-3)
_NUDGES = np.repeat([1e-2, 1e-4], 12)  # shares of the box, which lead to such parameters


class Tied(Model):
    """A convex program whose minimisers may tie. With only `anchors`, they are true minimisers."""

    anchors: Any  # curvatures that hold at zero one variable of each line that nothing bounds
    slope: Any  # added to the gradient of f
    prices: Any  # of the rows' slacks
    allowance: Any  # by which the rows are loosened

    @property
    def holds_ties(self) -> bool:
        return True

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        f, c = super().values(x, alpha)
        return f + (self.anchors * x / 2 + self.slope) @ x - self.prices @ c, c - self.allowance


def as_given(model: Model) -> Model:
    return Model(**{field.name: getattr(model, field.name) for field in dataclasses.fields(Model)})


def with_ties(model: Model, box: np.ndarray) -> Model:
    """A `Tied` model for a convex program that is not strictly so, and else the model itself."""
    f, c = model.program.degrees((False,) * len(model.constants))
    if f.power > 2 or c.power > 1:
        return model
    model_near, layout = model.near(box.mean(axis=0), box[1] - box[0]), model.layout
    lower, upper = np.asarray(model_near.lower), np.asarray(model_near.upper)
    unit = np.eye(layout.variables)
    fixed, bounded = unit[lower == upper], unit[np.isfinite(lower) | np.isfinite(upper)]
    lines = []
    for alpha in np.random.default_rng(0).uniform(box[0], box[1], (_PROBES, box.shape[1])):
        slope, hessian, rows = jax.device_get(_coefficients(model, alpha))
        if not np.isfinite(slope.sum() + hessian.sum() + rows.sum()) or not _is_convex(hessian):
            return model
        if not len(_undetermined(hessian, rows[layout.is_equality], fixed)):
            return model
        lines.append(_undetermined(hessian, rows, bounded, slope[None]))
    anchors = np.zeros(layout.variables)
    anchors[min(lines, key=len)] = 1.0
    none = np.zeros(layout.constraints)
    return Tied(**vars(model), anchors=anchors, slope=0 * anchors, prices=none, allowance=none)


@kernel
def _coefficients(model: Model, alpha: Any) -> tuple[Array, Array, Array]:
    """The gradient at zero and the Hessian of f, and the Jacobian of c."""
    x, y = jnp.zeros(model.layout.variables), jnp.zeros(model.layout.constraints)
    hessian, _, rows = jax.jacfwd(model.lagrangian_gradient)(x, y, alpha)
    return model.lagrangian_gradient(x, y, alpha)[0], hessian, rows


def _is_convex(hessian: np.ndarray) -> bool:
    root = np.sqrt(np.abs(np.diag(hessian)))
    if np.any(hessian[root == 0]):
        return False
    root[root == 0] = 1.0
    return bool(np.linalg.eigvalsh(hessian / root / root[:, None])[0] >= -_NEGLIGIBLE)


def _undetermined(*blocks: np.ndarray) -> np.ndarray:
    """Variables that, once fixed, leave the stacked rows without a null space."""
    matrix = np.vstack(blocks)
    for axis in (0, 1) * _BALANCINGS:
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return order[np.sum(np.abs(np.diag(triangle)) > _NEGLIGIBLE) :]


def anchored(system: System) -> System:
    """With anchors as stiff as the rest of the scaled problem."""
    model: Any = system.model
    anchors = np.where(model.anchors > 0, system.f_scale / system.lengths**2, 0.0)
    return replace(system, model=replace(model, anchors=anchors))


def perturbed(system: System, size: float = _PERTURBATION) -> System:
    """Put a price on each slack, and loosen each inequality, by about this much when scaled.

    Bounds move outwards too: rows and bounds that leave no interior must not come to conflict.
    """
    model: Any = system.model
    (n, m, _), random = system.sizes, np.random.default_rng(0)
    lower, upper = np.asarray(model.lower), np.asarray(model.upper)
    has_slack = np.concatenate([~model.layout.is_equality, np.isfinite(lower), np.isfinite(upper)])
    has_slack[m:] &= np.tile(lower < upper, 2)
    prices, rooms = random.uniform(1, 3, (2, m + 2 * n)) * has_slack
    sizes = np.concatenate([system.c_scale, system.lengths, system.lengths])
    prices, rooms = prices * size * system.f_scale / sizes, rooms * size * sizes
    outset = rooms[m:].reshape(2, n)
    changed = replace(
        model,
        slope=prices[m : m + n] - prices[m + n :],
        prices=prices[:m],
        allowance=rooms[:m],
        lower=lower - outset[0],
        upper=upper + outset[1],
        moving=model.moving and replace(model.moving, inset=-outset[:, : model.layout.u.size]),
    )
    return replace(system, model=changed, lam0_floor=LAM0_FLOOR)


def without_perturbation(system: System, w: np.ndarray) -> np.ndarray:
    """Where all multipliers stem from the prices, Newton would shrink them but never to zero."""
    x, y, z, lam0, alpha = system.split(w)
    matters = np.abs(np.hstack([y, z])).max(axis=1, keepdims=True) > _VISIBLE_SIZES[0]
    return system.join(x, y * matters, z * matters, lam0, alpha)


def chosen_near(
    exact: System, system: System, x: Any, alpha: Any, box: np.ndarray, width: int
) -> Examined | None:
    """The minimiser of `system`, the perturbed `exact`, at some generic parameter near alpha."""
    return next(_choices_near(exact, system, x, alpha, box, width), None)


def chosen_at(exact: System, x: Any, alpha: Any, box: np.ndarray, width: int) -> Examined | None:
    """The chosen minimiser of the true problem at alpha itself."""
    for nearby in _choices_near(exact, perturbed(exact), x, alpha, box, width):
        w = without_perturbation(exact, np.append(nearby.w[: -len(alpha)], alpha)[None])
        query = Query.at_fixed_alpha(exact, w, take(nearby.sheet, None), _NEWTON_STEPS)
        point = take(correct_with_derivatives(exact, query, width).points, 0)
        if point.converged and is_minimiser(exact, point):
            return point
    return None


def _choices_near(
    exact: System, system: System, x: Any, alpha: Any, box: np.ndarray, width: int
) -> Iterator[Examined]:
    places = nearby_parameters(alpha, _NUDGES, box[1] - box[0], box)
    for size, place in itertools.product(_VISIBLE_SIZES, places):
        status, found = first_minimiser(perturbed(exact, size).model, x, place)
        if status != Status.SUCCESS:
            continue
        held = held_by_solver(found)[None]
        point, _ = seed_points(system, found.x[None], place[None], held, width)
        margins = (point.values / point.units)[:, : system.lam0_label + 1]
        watched = system.watchable(point.sheet)[:, : system.lam0_label + 1]
        is_strict = not point.inertia[0, [NEGATIVE, NULL]].any()
        if point.converged[0] and is_strict and margins[watched].min() > -tolerances.WATCH_NOISE:
            yield take(point, 0)
