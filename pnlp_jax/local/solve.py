"""One local minimiser."""

from typing import Any

from jaxtyping import PyTree

from ..backend.kernel import kernel
from ..backend.trees import is_traced
from ..core.points import Solution
from ..core.tolerances import Tolerances
from ..model.checks import require_positive
from ..model.compile import prepare
from ..model.problem import Problem
from .active_set import Outcome
from .minimise import minimise
from .sensitivity import present, without_derivatives

MAX_STEPS = 1000
_RESTARTS = 2


def solve(
    problem: Problem,
    u0: PyTree,
    alpha: PyTree = None,
    *,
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
        u0: A guess: any pytree of floats.
        alpha: The parameter: any pytree.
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
    model, x0, flat_alpha = prepare(problem, u0, alpha)
    tol = Tolerances.of(model.dtype).residual if tol is None else tol
    outcome = without_derivatives(_solve, model, x0, flat_alpha, tol, max_steps, _RESTARTS)
    return present(model, flat_alpha, outcome)


def _solve(*arguments: Any) -> Outcome:
    # As one kernel, a call under `vmap` is traced and compiled only once.
    run = kernel(minimise) if is_traced(arguments) else minimise
    return run(*arguments)[0]
