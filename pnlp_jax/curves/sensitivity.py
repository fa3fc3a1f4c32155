"""The location of a singular point as a differentiable function of the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.trees import replace
from ..continuation import folds, fritz_john, tolerances
from ..continuation.algebra import algebra
from ..continuation.corrector import closure
from ..continuation.fritz_john import System
from ..core.classification import Kind
from ..core.points import Solution, point_fields
from ..core.status import Status
from ..model.checks import require_float64
from ..model.compile import prepare
from ..model.kinks.models import as_in
from ..model.model import Model
from ..model.problem import Problem
from .curve import Definition, SingularPoints


class Located(Solution):
    """A singular point that `locate_singular` found again.

    It has the fields of a `Solution`, but `success` says only that its equations hold.

    Attributes:
        type: Its `Singularity`, as an integer.
        definition: What a further call of `locate_singular` starts from.
    """

    type: Array
    definition: Definition

    __repr__ = Solution.__repr__


@lenient
def locate_singular(problem: Problem, point: SingularPoints | Located) -> Located:
    """Find a singular point again on a changed problem, as a differentiable function of it.

    Newton's method runs from `point` on the equations that define it. The result's `alpha`,
    `u`, `f` and multipliers can be differentiated with respect to any array in `problem`, and
    the call works under ``jit``. To move a point far, pass each result to the next call.

    Args:
        problem: The problem that was traced, with the same shapes but perhaps other constants.
        point: One entry of ``curve.singular``, or an earlier result.

    Returns:
        A single `Located`, which is a `Solution` with a `type`. Its status is ``STALLED`` if
        Newton's method failed, and ``INFEASIBLE`` if the point violates another constraint.

    Raises:
        TypeError: If `point` is not a single singular point.
        ValueError: If `problem` has other constraints or bounds than the one that was traced.

    Example:
        >>> cubic = lambda k: pn.Problem(lambda u, t: u**3 / 3 - (t - k**2) * u)
        >>> fold = pn.trace(cubic(0.5), 1.0, 1.0, (0.0, 2.0)).singular[0]
        >>> slope = jax.grad(lambda k: pn.locate_singular(cubic(k), fold).alpha)(0.5)
        >>> round(float(slope), 9)
        1.0

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), sections 3.3.3.2 and 4.2.5.3.
    """
    require_float64("locate_singular")
    if not isinstance(point, SingularPoints | Located) or np.ndim(point.f) != 0:
        raise TypeError("`point` must be one singular point, such as `curve.singular[0]`.")
    model, _, _ = prepare(problem, point.u, point.alpha, dtype=np.dtype(float))
    model = as_in(model, point.layout)
    if not model.layout.fits(point.layout):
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
    found = folds.is_located(frozen, sheet, corrected)
    feasible = jnp.all(~idle | (gaps[: held.size] > -tolerances.RANK))
    centre = jnp.where(found, corrected.w, known.w)
    metric, size = frozen.metric(centre), corrected.last_step.size
    null = algebra(frozen, sheet, corrected.local).bordered_null_vectors()[1][:-1]
    null = jnp.where(is_fold, null / jnp.linalg.norm(null), 0.0)

    def moved(change: Array) -> Array:
        return system.onto(sheet, centre + system.expand(sheet, change[:size]) * metric)

    def errors_at(change: Array) -> Array:
        return fritz_john.equations(system, sheet, moved(change))

    def equations(change: Array) -> Array:
        """At a fold the null vector is unknown too (Moore and Spence), and elsewhere it is idle."""
        turn, w = change[size:], moved(change)
        errors, slope = jax.jvp(errors_at, (change[:size],), (jnp.append(null + turn, 0.0),))
        x, *_, alpha = system.split(w)
        event = fritz_john.watched(system, sheet, w, model.values(x, alpha)[1], walls)[labels[0]]
        added = jnp.where(is_fold, jnp.append(slope, null @ turn), jnp.append(turn, event))
        return jnp.append(errors, added)

    def solve_linear(linear: object, right: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(right))  # type: ignore[arg-type]
        # At a symmetric bifurcation the matrix is singular, but t is still determined.
        return jnp.linalg.pinv(matrix, rtol=1e-12) @ right

    zero = jnp.zeros(2 * size - 1)
    w = moved(jax.lax.custom_root(equations, zero, lambda _, root: root, solve_linear))
    x, y, z, lam0, alpha = system.unscaled(w)
    forces = jnp.concatenate([jnp.where(sheet.side * s > 0, s * z, 0.0) for s in (-1, 1)])
    fields = point_fields(model.layout, x, alpha, y, forces, sheet.active, held[y.size :], lam0)
    status = jnp.where(
        found, jnp.where(feasible, Status.SUCCESS, Status.INFEASIBLE), Status.STALLED
    )
    fields |= {"active": point.active, "kinks": point.kinks}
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
