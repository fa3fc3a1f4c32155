"""One local minimiser."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.tracing import batched_by
from ..backend.trees import is_traced, replace
from ..core.points import Solution
from ..local.active_set import Iterate, Outcome
from ..local.log import Log
from ..local.minimise import MAX_STEPS, Limits, search_from
from ..local.sensitivity import present, without_derivatives
from ..model.checks import require_positive
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rows import Rows
from .chunk import solve_chunk, solve_row
from .guesses import prepare_with_guess
from .kinks import settled


@lenient
def solve(
    problem: Problem,
    u0: PyTree,
    alpha: PyTree = None,
    *,
    smoothing: ArrayLike = 0.0,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Find a local minimiser of a problem at one parameter value.

    An interior-point method with a filter line search finds the basin, and Newton's method on the
    active set finishes. A point is a success only if Newton's correction of it is negligible, no
    descent is found from it, and it satisfies the KKT conditions, here without the bounds::

        grad f + mu . grad g + lam . grad h = 0
        g <= 0,  h = 0,  mu >= 0,  mu * g = 0

    The function works under `jit` and `vmap`. The fields `u` and `f` and the multipliers can be
    differentiated, to any order and in either mode, with respect to `alpha` and to arrays in the
    functions and bounds. The derivatives come from the implicit function theorem, not from the
    iterations. At a weakly active constraint (zero multiplier) the derivative is one-sided, from
    the side on which the constraint is inactive. Where the run failed, derivatives are zero.

    Args:
        problem: What to minimise.
        u0: A guess, which need not be feasible: any pytree of real or complex numbers. Or an
            earlier `Solution` of a problem with the same shapes, whose multipliers and active set
            are then used too.
        alpha: The parameter: any pytree.
        smoothing: With s > 0, minimise ``f - s * sum(log(slack))`` over the rows of g and the
            finite bounds. That solution is smooth in `alpha`, so it has useful derivatives even at
            a vertex. Its field `f` is still the value of f. The number s may be traced.
        tol: The largest relative error to accept, in the KKT conditions and in each variable. The
            default is 4e-10 in float64 and 1e-5 in float32. Regular solutions come out near
            rounding error whatever it is.
        max_steps: The most Hessians to evaluate. If kinks stop the run, a second has as many.

    Returns:
        A `Solution` with one point. A run that fails raises no error, but says so in its `status`.
        `explain` finds the cause.

    Raises:
        TypeError: If JAX cannot trace a function, or differentiate it twice.
        ValueError: If the shapes do not fit, the guess is not finite, or an option is out of range.
        MemoryError: If the problem's matrices cannot fit the device.

    Example:
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> print(pn.solve(problem, [0.0, 0.0], [3.0, 4.0]).u)
        [-0.6 -0.8]

        The gradient of the least value with respect to the parameter:

        >>> lowest = lambda a: pn.solve(problem, [0.0, 0.0], a).f
        >>> print(jax.grad(lowest)(jnp.array([3.0, 4.0])))
        [-0.6 -0.8]

    References:
        Waechter and Biegler, On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming, Mathematical Programming 106 (2006).

        Forsgren and Gill, SIAM Journal on Optimization 8 (1998), for the penalty-barrier problems.
    """
    require_positive(tol=tol, max_steps=max_steps)
    model, guess, flat_alpha = prepare_with_guess(problem, u0, alpha, smoothing)
    limits = Limits.of(model.dtype, tol, max_steps)
    outcome = without_derivatives(solve_one, model, guess, flat_alpha, limits)
    return settled(model, guess, flat_alpha, present(model, flat_alpha, outcome), limits)


def solve_alone(
    model: Model, guess: Array | Iterate, alpha: Array, limits: Limits, log: Log | None = None
) -> tuple[Outcome, Any]:
    """The outcome, and the `log` with this run's steps if one is given.

    Warm starts and quadratic programs try the cheaper methods first, as the rows of a sweep do.
    """
    rows = Rows.of(model, alpha[None])
    if isinstance(guess, Iterate) or rows.is_quadratic:
        return solve_row(rows, guess, limits, log)
    search = search_from(Instance.of(model, alpha), guess, limits, log)
    return search.result, search.log


def _as_rows(
    count: int, batched: list, model: Model, guess: Array | Iterate, alpha: Array, limits: Limits
) -> tuple[Outcome, Outcome]:
    """`batched` says of each array in the arguments whether it has a first axis for the rows."""
    in_model, in_guess, in_alpha, _ = batched

    def with_rows(leaf: Array, has_rows: bool) -> Array:
        return leaf if has_rows else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

    rows = Rows.of(model, with_rows(alpha, in_alpha), in_model)
    guesses = jax.tree.map(with_rows, guess, in_guess)
    outcome = (
        solve_chunk(rows, guesses, count, limits, related=False)
        if count
        else _without_rows(rows, guesses, limits)
    )
    return outcome, jax.tree.map(lambda _: True, outcome)


def _without_rows(rows: Rows, guesses: Array | Iterate, limits: Limits) -> Outcome:
    """The outcome of an empty batch, in the shapes that one row would give."""

    def of_one_row(own: Any, guesses: Array | Iterate) -> Outcome:
        return solve_chunk(replace(rows, own=own), guesses, 1, limits, related=False)

    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype), (rows.own, guesses)
    )
    kinds = jax.eval_shape(of_one_row, *one)
    return jax.tree.map(lambda kind: jnp.zeros((0, *kind.shape[1:]), kind.dtype), kinds)


@batched_by(_as_rows)
def solve_one(model: Model, guess: Array | Iterate, alpha: Array, limits: Limits) -> Outcome:
    """`solve` on flat vectors. Under `vmap` the calls become the rows of one chunk."""
    arguments = model, guess, alpha, limits
    outcome, _ = (kernel(solve_alone) if is_traced(arguments) else solve_alone)(*arguments)
    return outcome
