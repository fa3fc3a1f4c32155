"""The location of a singular point as a differentiable function of the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import replace, select
from ..continuation import folds, fritz_john, tolerances
from ..continuation.corrector import closure
from ..continuation.fritz_john import System
from ..core.classification import Kind
from ..core.points import Solution, point_fields
from ..core.status import Status
from ..model.checks import require_float64
from ..model.compile import prepare
from ..model.model import Model
from ..model.problem import Problem
from .curve import Definition, SingularPoints


class Located(Solution):
    """A singular point found again. `success` says that its equations hold."""

    type: Array
    definition: Definition

    __repr__ = Solution.__repr__


def locate_singular(problem: Problem, point: SingularPoints | Located) -> Located:
    """Find a singular point again on a changed problem, as a differentiable function of it.

    Newton's method runs from `point` on the equations that define it. The result's `.alpha`,
    `.u`, `.f` and multipliers can be differentiated with respect to any array in `problem`, and
    the call works under `jit`. To move a point far, pass each result to the next call.

    Args:
        problem: The problem that was traced, with the same shapes but perhaps other constants.
        point: One entry of ``curve.singular``, or an earlier result.

    Example:
        >>> cubic = lambda k: pn.Problem(lambda u, t: u**3 / 3 - (t - k**2) * u)
        >>> fold = pn.trace(cubic(0.5), 1.0, 1.0, (0.0, 2.0)).singular[0]
        >>> slope = jax.grad(lambda k: pn.locate_singular(cubic(k), fold).alpha)(0.5)
        >>> round(float(slope), 9)
        1.0
    """
    require_float64("locate_singular")
    if not isinstance(point, SingularPoints | Located) or np.ndim(point.f) != 0:
        raise TypeError("`point` must be one singular point, such as `curve.singular[0]`.")
    model, _, _ = prepare(problem, point.u, point.alpha, dtype=np.dtype(float))
    if model.layout != point.layout:
        raise ValueError(
            "`problem` has other constraints or bounds than the one on which `point` was found."
        )
    return _locate(model, point)


@kernel
def _locate(model: Model, point: SingularPoints | Located) -> Located:
    known = jax.lax.stop_gradient(point.definition)
    sheet, is_fold, labels = known.sheet, known.label < 0, jnp.maximum(known.label, 0)[None]
    scales = known.lengths, known.f_scale, known.c_scale, known.alpha_scale
    system = System(model, *scales, jnp.zeros_like(known.c_scale))
    frozen, walls = jax.lax.stop_gradient(system), jnp.zeros((2, 1))
    others = closure(frozen, sheet, walls, labels, jnp.zeros((1, known.w.size)), known.w)
    corrected = folds.locate(frozen, sheet, known.w, others, is_fold)
    residual = fritz_john.relative_error(frozen, sheet, corrected.local)
    gaps = fritz_john.watched(frozen, sheet, corrected.w, corrected.local.lin.value.c, walls)
    held = fritz_john.held_labels(sheet)
    idle = frozen.watchable(sheet)[: held.size] & ~held
    still = jnp.max(jnp.abs(corrected.last_step)) < tolerances.RANK
    found = still & (residual < tolerances.ZERO)
    feasible = jnp.all(~idle | (gaps[: held.size] > -tolerances.RANK))
    centre = jnp.where(found, corrected.w, known.w)
    metric, border = frozen.metric(centre), folds.borders(corrected.local)

    def moved(change: Array) -> Array:
        return system.onto(sheet, centre + system.expand(sheet, change) * metric)

    def equations(change: Array) -> Array:
        local = fritz_john.linearise_system(system, sheet, moved(change))
        event = fritz_john.watched(system, sheet, local.w, local.lin.value.c, walls)[labels[0]]
        # Away from a fold the bordered matrix may be singular, so there it must not be solved.
        regular = jnp.eye(local.matrix.shape[0], local.matrix.shape[1])
        safe = replace(local, matrix=jnp.where(is_fold, local.matrix, regular))
        unit = jnp.eye(len(regular))[0]
        gamma = folds.gamma(safe, select(is_fold, border, (unit, unit)))
        return jnp.append(local.errors, jnp.where(is_fold, gamma, event))

    def solve_linear(linear: object, right: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(right))  # type: ignore[arg-type]
        # At a symmetric bifurcation the matrix is singular, but t is still determined.
        return jnp.linalg.pinv(matrix, rtol=1e-12) @ right

    zero = jnp.zeros(corrected.last_step.size)
    w = moved(jax.lax.custom_root(equations, zero, lambda _, root: root, solve_linear))
    x, y, z, lam0, alpha = system.unscaled(w)
    forces = jnp.concatenate([jnp.where(sheet.side * s > 0, s * z, 0.0) for s in (-1, 1)])
    fields = point_fields(model.layout, x, alpha, y, forces, sheet.active, held[y.size :], lam0)
    status = jnp.where(
        found, jnp.where(feasible, Status.SUCCESS, Status.INFEASIBLE), Status.STALLED
    )
    fields["active"] = point.active
    return Located(
        **fields,
        f=model.values(x, alpha)[0],
        kind=jnp.int32(Kind.SINGULAR),
        residual=residual,
        linear_index=point.linear_index,
        quadratic_index=point.quadratic_index,
        status=status,
        steps=jnp.int32(1),
        type=point.type,
        definition=replace(known, w=centre),
    )
