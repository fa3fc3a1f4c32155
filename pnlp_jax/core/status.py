"""Why a run ended."""

import enum
from typing import Any

import jax

from ..backend.kernel import kernel


class Status(enum.IntEnum):
    """Why a run ended.

    A run that fails returns a status; only bad input raises an error. Results hold it as an
    integer where they must pass through `jit`. No status is a global verdict: a success does not
    rule out a lower minimiser, nor an infeasible end a feasible point elsewhere.

    Attributes:
        SUCCESS: For a point, the KKT conditions hold, Newton's correction is negligible and no
            descent was found. For a curve or a map, all that was reached was followed to its end.
        INFEASIBLE: The violation of the constraints reached a local minimum above zero.
        UNBOUNDED: The variables or the objective ran off to infinity.
        NONFINITE: A function or one of its derivatives is NaN or infinite.
        MAX_STEPS: The limit on the steps was reached.
        STALLED: No further progress was possible, and the point could not be verified.
        DEGENERATE: The solution set could not be followed somewhere, so parts may be missing.
        BUDGET: A limit on points, curves or nodes was reached. What was found is kept.
        INTERRUPTED: The run was stopped with Ctrl-C. What was found is kept.
        NOT_FOUND: The result holds no such point at this parameter.
        REFUTED: The follower of a bilevel program, or the adversary of `minimax`, has a better
            response than the one that was found.
        NONSMOOTH: The run stopped at a jump, or at a kink that it cannot hold.

    Example:
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> solution = pn.solve(problem, [0.0, 0.0], [3.0, 4.0])
        >>> pn.Status(int(solution.status))
        <Status.SUCCESS: 0>
        >>> print(pn.Status.MAX_STEPS.advice)
        The step limit was reached. Raise `max_steps`, or start again from the point returned.
    """

    SUCCESS = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NONFINITE = 3
    MAX_STEPS = 4
    STALLED = 5
    DEGENERATE = 6
    BUDGET = 7
    INTERRUPTED = 8
    NOT_FOUND = 9
    REFUTED = 10
    NONSMOOTH = 11

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.SUCCESS: "The run finished and its result was verified.",
    Status.INFEASIBLE: (
        "The constraints' violation reached a local minimum above zero. Check that they can "
        "hold together; if they are nonconvex, try a guess nearer the feasible set."
    ),
    Status.UNBOUNDED: (
        "The variables or the objective ran off to infinity. Add bounds, or look for a missing "
        "constraint or a wrong sign. Replace an angle that winds for ever by its cosine and sine."
    ),
    Status.NONFINITE: (
        "A function or one of its derivatives is NaN or infinite here. Start where they are "
        "finite, and add bounds that keep the variables inside their domain."
    ),
    Status.MAX_STEPS: (
        "The step limit was reached. Raise `max_steps`, or start again from the point returned."
    ),
    Status.STALLED: (
        "No further progress was possible, and the point could not be verified. Look for active "
        "constraints whose gradients vanish, or loosen `tol`."
    ),
    Status.NONSMOOTH: (
        "The run stopped where a function is not smooth. Write that part with abs, maximum, "
        "minimum or interp if it is continuous, and else solve on each side of the jump."
    ),
    Status.DEGENERATE: (
        "Somewhere the solution set is too degenerate to be followed, so parts may be missing. "
        "The result lists the places. `pn.perturb` makes the problem generic."
    ),
    Status.BUDGET: (
        "The budget ran out; what was found until then is kept. Raise the `max_` option of the "
        'call, or ask for less, such as a looser `tol`, or keep="minima" on a map.'
    ),
    Status.REFUTED: (
        "The point satisfies the follower's KKT conditions, but the follower has a better "
        "response. Raise `starts` or `rounds`, and check that the follower is bounded below. In "
        "`minimax`, the adversary has a better answer than those mapped: raise `jumps`."
    ),
    Status.INTERRUPTED: "The run was interrupted; what was found until then is kept.",
    Status.NOT_FOUND: (
        "The result holds no such point at this parameter. Check that it lies within the range "
        "that was searched, and that the problem is feasible there."
    ),
}


def is_success(status: Any) -> Any:
    """In the same kind of array. JAX's own comparison would compile for each shape."""
    return _is_success(status) if isinstance(status, jax.Array) else status == Status.SUCCESS


@kernel
def _is_success(status: jax.Array) -> jax.Array:
    return status == Status.SUCCESS
