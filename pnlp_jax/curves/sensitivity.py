"""The location of a singular point as a differentiable function of the model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.trees import joined, replace, zeros_like_result
from ..continuation.definitions import (
    BIFURCATION,
    FOLD,
    Definition,
    on_curve,
    on_cusp,
    towards_curve,
)
from ..continuation.fritz_john import held_labels
from ..continuation.implicit import find, model_like, with_derivatives
from ..continuation.report import Cusps
from ..continuation.roots import reported
from ..core.classification import Kind, Singularity
from ..core.points import Solution, point_fields
from ..core.status import Status
from ..model.checks import require_float64
from ..model.model import Model
from ..model.problem import Problem
from .curve import SingularPoints

_NEWTON_STEPS = 80  # where more than two branches cross, the convergence is only linear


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
def locate_singular(problem: Problem, point: SingularPoints | Cusps | Located) -> Located:
    """Find a singular point again on a changed problem, as a differentiable function of it.

    Newton's method runs from `point` on the equations that define it. The result's `alpha`,
    `u`, `f` and multipliers can be differentiated with respect to any array in `problem`, and
    the call works under ``jit``. To move a point far, pass each result to the next call.

    A bifurcation stays one under changes that keep its branches crossing, as a symmetry does. Any
    other change leaves a fold nearby, which is then found instead.

    Args:
        problem: The problem that was traced, with the same shapes but perhaps other constants.
        point: One entry of ``curve.singular``, ``atlas.cusps`` or ``path.events``, or an earlier
            result.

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
    if not isinstance(point, SingularPoints | Cusps | Located) or np.ndim(point.f) != 0:
        raise TypeError(
            "`point` must be one singular point, such as `curve.singular[0]` or `atlas.cusps[0]`."
        )
    return _locate(model_like(problem, point), point)


@kernel
def _locate(model: Model, point: SingularPoints | Cusps | Located) -> Located:
    fixed, known = jax.lax.stop_gradient((model, point.definition))
    is_cusp = len(known.alpha_scale) > 1
    for_newton, equations = (on_cusp, on_cusp) if is_cusp else (towards_curve, on_curve)
    label = known.label
    if isinstance(point, SingularPoints):
        label = jnp.where((label == FOLD) & point.degenerate, BIFURCATION, label)

    @jax.jit
    def attempt(label: Array) -> tuple[Array, ...]:
        found = find(fixed, known, for_newton, label, _NEWTON_STEPS, rough=True)
        return label, found.w, found.is_located, found.is_feasible, found.residual

    # Where the branches no longer cross, the bifurcation has left a fold.
    (label, w, is_located, is_feasible, residual), _ = control.while_loop(
        lambda tried: (tried[1] == 0) | (tried[0][0] == BIFURCATION) & ~tried[0][2],
        lambda tried: (attempt(jnp.where(tried[1] == 0, label, FOLD)), tried[1] + 1),
        (zeros_like_result(attempt, label), 0),
    )
    found = replace(known, w=jnp.where(is_located, w, known.w), label=label)
    w = with_derivatives(model, found, equations, label, rough=True)
    status = jnp.where(is_feasible, Status.SUCCESS, Status.INFEASIBLE)
    fields: dict[str, Any] = {"active": point.active, "kinks": point.kinks}
    return Located(
        **fields_at(model, found, w) | fields,
        residual=residual,
        linear_index=point.linear_index,
        quadratic_index=point.quadratic_index,
        status=jnp.where(is_located, status, Status.STALLED),
        steps=jnp.int32(1),
        type=jnp.int32(Singularity.FOLD) if isinstance(point, Cusps) else point.type,
        definition=found,
    )


def fields_at(model: Model, found: Definition, w: Array) -> dict[str, Any]:
    """Those of a singular point that follow from its w. They may have one batch axis."""
    x, y, z, lam0, alpha = reported(found.system(model), w)
    sheet, values = found.sheet, jax.vmap(model.values) if w.ndim > 1 else model.values
    forces = joined([jnp.where(sheet.side * s > 0, s * z, 0.0) for s in (-1, 1)], -1)
    bounds = held_labels(sheet)[..., y.shape[-1] :]
    fields = point_fields(model.layout, x, alpha, y, forces, sheet.active, bounds, lam0)
    return fields | {
        "f": values(x, alpha)[0],
        "kind": jnp.full(lam0.shape, Kind.SINGULAR, jnp.int32),
    }
