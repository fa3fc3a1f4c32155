"""The phase that restores feasibility when the line search fails.

It runs the same barrier method on the sum of the squared violations. A spring to the point where
it began keeps the variables that have no part in them from drifting. It ends when the violation
has fallen tenfold, or at a local minimiser of it, which is then the evidence of infeasibility.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..model.model import Model
from . import interior
from .active_set import violation
from .interior import Interior, Subproblem

REDUCTION = 0.1
_FIRST_BARRIER = 1e-2  # as a share of the worst squared violation
_SPRING = 10.0  # beside the barrier, for a move of a variable's own size
_OFFSET = 1e-2  # of the anchor, so that a symmetric point is left even if it is stationary


def level(model: Model, problem: Subproblem, c: Array) -> Array:
    """The worst violation."""
    return largest(violation(model, c) / problem.row_unit)


def begin(
    model: Model, problem: Subproblem, point: Interior, c: Array, scale: Scale
) -> tuple[Interior, Subproblem]:
    problem = interior.rescaled(problem, scale, c)
    worst = jnp.maximum(level(model, problem, c), Tolerances.of(c.dtype).rounding)
    mu = _FIRST_BARRIER * worst**2
    offset = np.random.default_rng(0).uniform(-_OFFSET, _OFFSET, point.x.size).astype(c.dtype)
    problem = replace(
        problem,
        mu=mu,
        restoring=jnp.array(True),
        anchor=point.x + offset * worst * scale.x,
        spring=_SPRING * mu / scale.x**2,
    )
    # The best slacks, computed without cancellation.
    rows = c / problem.row_unit
    large = jnp.abs(rows) / 2 + jnp.hypot(rows / 2, jnp.sqrt(mu))
    slack = jnp.where(rows > 0, mu / large, large) * problem.row_unit
    gaps = jnp.where(interior.has_gap(model), point.gaps.at[2 * point.x.size :].set(slack), 1.0)
    point = replace(point, gaps=gaps, y=rows / problem.row_unit)
    return interior.with_duals(model, problem, point, mu / gaps), problem


def end(model: Model, resumed: Subproblem, point: Interior) -> Interior:
    """The multipliers of the violation mean nothing to f, so all begin anew."""
    point = replace(point, y=jnp.zeros_like(point.y))
    return interior.with_duals(model, resumed, point, resumed.mu / point.gaps)
