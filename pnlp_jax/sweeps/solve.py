"""One local minimiser."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import kernel
from ..backend.trees import is_traced
from ..core.points import Solution
from ..core.tolerances import Tolerances
from ..local.active_set import Iterate, Outcome
from ..local.log import Log
from ..local.minimise import MAX_STEPS, Limits, search_from
from ..local.sensitivity import present, without_derivatives
from ..model.checks import require_positive
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rows import Rows
from .guesses import prepare_with_guess
from .pool import solve_chunk, solve_row


def solve(
    problem: Problem,
    u0: PyTree,
    alpha: PyTree = None,
    *,
    smoothing: ArrayLike = 0.0,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Find a local minimiser of `problem` at the parameter `alpha`, from the guess `u0`.

    The guess need not be feasible. The function works under `jit` and `vmap`, and a failure is
    reported in `.status`, never raised.

    `.u`, `.f` and the multipliers can be differentiated, to any order and in either mode, with
    respect to `alpha` and to arrays in the functions and bounds. At a weakly active constraint
    (zero multiplier) the derivative is the one-sided one, from the side on which the constraint
    is inactive. Where the run failed, derivatives are zero.

    Args:
        problem: What to minimise.
        u0: A guess: any pytree of floats. Or an earlier `Solution` of a problem with the same
            shapes, whose multipliers and active set are then used too.
        alpha: The parameter: any pytree.
        smoothing: With s > 0, minimise ``f - s * sum(log(slack))`` over the rows of g and the
            finite bounds. That solution is smooth in alpha, so it has useful derivatives even at
            a vertex. `.f` is still the value of f. It may be traced.
        tol: The largest relative KKT residual to accept. The default is 4e-10 in float64 and
            1e-5 in float32. Regular solutions come out near rounding error whatever it is.
        max_steps: The most Hessians to evaluate.

    Example:
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> print(pn.solve(problem, [0.0, 0.0], [3.0, 4.0]).u)
        [-0.6 -0.8]
        >>> lowest = lambda a: pn.solve(problem, [0.0, 0.0], a).f
        >>> print(jax.grad(lowest)(jnp.array([3.0, 4.0])))
        [-0.6 -0.8]
    """
    require_positive(tol=tol, max_steps=max_steps)
    model, guess, flat_alpha = prepare_with_guess(problem, u0, alpha, smoothing)
    limits = Limits(Tolerances.of(model.dtype).residual if tol is None else tol, max_steps)
    outcome = without_derivatives(solve_one, model, guess, flat_alpha, limits)
    return present(model, flat_alpha, outcome)


def solve_one(model: Model, guess: Array | Iterate, alpha: Array, limits: Limits) -> Outcome:
    """On flat vectors. Under `vmap` the calls become the rows of one pool."""
    arguments = model, guess, alpha, limits
    return _traced(*arguments) if is_traced(arguments) else solve_alone(*arguments)[0]


def solve_alone(
    model: Model, guess: Array | Iterate, alpha: Array, limits: Limits, log: Log | None = None
) -> tuple[Outcome, Any]:
    """Also the `log` with this run's steps, if one is given."""
    rows = Rows.of(model, alpha[None])
    if isinstance(guess, Iterate) or rows.is_quadratic:
        return solve_row(rows, guess, limits, log)
    search = search_from(Instance.of(model, alpha), guess, limits, log)
    return search.result, search.log


@jax.custom_batching.custom_vmap
def _traced(model: Model, guess: Array | Iterate, alpha: Array, limits: Limits) -> Outcome:
    return kernel(solve_alone)(model, guess, alpha, limits)[0]


@_traced.def_vmap
def _as_rows(count: int, batched: list, *arguments: PyTree) -> tuple[Outcome, Outcome]:
    def with_rows(k: int) -> PyTree:
        def spread(leaf: Array, has_rows: bool) -> Array:
            return leaf if has_rows else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

        return jax.tree.map(spread, arguments[k], batched[k])

    rows = Rows.of(arguments[0], with_rows(2), batched[0])
    outcome = solve_chunk(rows, with_rows(1), count, arguments[3], related=False)
    return outcome, jax.tree.map(lambda _: True, outcome)
