"""Constraints as penalties, so that every parameter has a solution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.strictness import lenient
from ..backend.trees import is_traced, joined
from .calls import call_constraints, call_objective
from .checks import require_positive, require_problem
from .problem import Problem


class Penalised(eqx.Module):
    """The objective of a softened problem. It has kinks, so a model takes `with_slacks` for it."""

    hard: Problem
    weight: ArrayLike

    @lenient
    def __call__(self, u: PyTree, alpha: PyTree) -> Array:
        arguments, dtype = {"u": u, "alpha": alpha}, jnp.result_type(*jax.tree.leaves(u), 1.0)
        g, h = (call_constraints(k, getattr(self.hard, k), arguments, dtype) for k in "gh")
        violation = jnp.sum(jnp.maximum(g, 0.0)) + jnp.sum(jnp.abs(h))
        return call_objective("f", self.hard.f, arguments, dtype) + self.weight * violation

    def with_slacks(self, f: Array, g: Array, h: Array, slacks: Array) -> tuple[Array, Array]:
        """A smooth objective and rows with the same minimisers, for slacks that are not negative.

        Each is in one row only, so no sparsity is lost.
        """
        excess, above, below = jnp.split(slacks, [len(g), len(g) + len(h)])
        weight = jnp.asarray(self.weight, f.dtype)
        return f + weight * jnp.sum(slacks), joined([g - excess, h - above + below])


@lenient
def soften(problem: Problem, weight: Any) -> Problem:
    """Turn the constraints of a problem into exact penalties, so that it is never infeasible.

    The new problem is::

        minimise    f + weight * (sum(max(g, 0)) + sum(abs(h)))
        subject to  lower <= u <= upper

    A parameter at which the constraints cannot hold then has a solution, and a gradient. Where
    they can, the solution is the same as before, once `weight` exceeds all its multipliers. The
    solvers remove the kinks with slack variables, which no result shows.

    Args:
        problem: The problem. Its bounds stay hard.
        weight: The price of a unit of violation: a positive number, which may be traced.

    Returns:
        A `Problem`. Its solutions have the `u` of `problem`, and the whole sum as `f`. Their `mu`
        and `lam` lie within the weight, and reach it in the rows that are violated. Those count as
        active.

    Raises:
        ValueError: If `weight` is not one positive, finite number.

    Example:
        No u is both at least 3 and at most 1:

        >>> impossible = pn.Problem(lambda u, a: u**2, g=lambda u, a: a - u, upper=1.0)
        >>> solution = pn.solve(pn.soften(impossible, 10.0), 0.0, 3.0)
        >>> float(solution.u), round(float(solution.f), 9)
        (1.0, 21.0)
    """
    require_problem(problem)
    require_positive(weight=weight)
    if np.ndim(weight) or not (is_traced(weight) or np.isfinite(weight)):
        raise ValueError(f"`weight` must be one finite number, but it is {weight!r}.")
    if problem.g is None and problem.h is None:
        return problem
    bounds = problem.lower, problem.upper
    return Problem(Penalised(problem, weight), None, None, *bounds, names=dict(problem.names))


def as_written(problem: Problem) -> tuple[Problem, Penalised | None]:
    """The problem whose functions the user wrote, and the penalty on its rows, if it has one."""
    if not isinstance(problem.f, Penalised):
        return problem, None
    if problem.g is not None or problem.h is not None:
        raise ValueError(
            "The `f` of a softened problem cannot take further constraints. Put them into the "
            "problem that you give to `soften`."
        )
    return problem.f.hard, problem.f


def require_hard(problem: Problem, caller: str) -> None:
    if isinstance(getattr(problem, "f", None), Penalised):
        raise ValueError(f"`problem` is softened, which does not suit {caller}. Give the original.")
