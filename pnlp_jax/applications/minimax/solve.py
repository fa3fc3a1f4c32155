"""Map the adversary's answers, choose the best decision against them, and check it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...backend.strictness import lenient
from ...backend.trees import Packing, refuse_complex, replace, take
from ...continuation.batches import concatenate
from ...core.status import Status
from ...manifold.inputs import guess_pairs
from ...manifold.result import Atlas
from ...model.calls import call_constraints, call_objective
from ...model.checks import checked_guess, refuse_pytrees, require_float64
from ...model.layout import LATER
from ...model.problem import Function, Problem, require_functions
from ...model.soft import as_written
from ..multistart import lower_minimiser
from .adversary import Adversary, anchored, map_adversary, with_objective
from .decisions import Decision, DecisionConstraints, WorstCaseGrid
from .polish import polished

_ROUNDS = 4  # each maps the maximisers that the one before missed
_TIE = 1e-7


class _Negated(eqx.Module):
    function: Function

    def __call__(self, theta: PyTree, u: Any) -> Any:
        return -self.function(theta, u)


class _Row(eqx.Module):
    """The objective or one robust row. A mask chooses, so that all share their compiled code."""

    objective: Function
    robust: Function
    mask: Any = None

    def stacked(self, theta: PyTree, u: Any) -> Array:
        given = {"theta": theta, "u": u}
        rows = call_constraints("robust_constraints", self.robust, given, float)
        return jnp.append(call_objective("f", self.objective, given, float), rows)

    def __call__(self, theta: PyTree, u: Any) -> Array:
        return jnp.where(self.mask > 0, self.stacked(theta, u), 0.0).sum()


class Minimax(eqx.Module):
    """The decision whose worst case is least bad.

    Attributes:
        u: The decision.
        value: Its worst case.
        theta: The adversary's best answers to it, with a leading axis; ties are the rule.
        status: A `Status`. `REFUTED` if random starts keep finding worse cases than the map has.
            `INFEASIBLE` if no decision was found that meets the constraints; u is then the one
            that violates them least. `STALLED` if u is only the best of a grid, and could not be
            polished.
        atlas: The adversary's local maximisers over the box, as minimisers of ``-f``.
        robust_values: The worst case at u of each row of `robust_constraints`, if there are any.
        robust_theta: The theta at which each row takes it, with a leading axis.

    Example:
        All three corners of a triangle are equally far from the best point.

        >>> normals, offsets = np.array([[0.0, -1], [1, 1], [-3, 1]]), np.array([0.0, 4, 0])
        >>> triangle = pn.Problem(
        ...     lambda theta, u: jnp.sum((theta - u) ** 2),
        ...     g=lambda theta, u: normals @ theta - offsets)
        >>> result = pn.minimax(triangle, [3.0, 0.5], [1.0, 1.0], (0, 3.3), cells=6, tol=1.0)
        >>> sorted((result.theta.round(6) + 0).tolist())
        [[0.0, 0.0], [1.0, 3.0], [4.0, 0.0]]
        >>> round(float(result.worst_case([1.0, 1.0])), 6)
        10.0
    """

    u: np.ndarray
    value: float
    theta: PyTree
    status: Status
    atlas: Atlas
    robust_values: np.ndarray | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    robust_theta: PyTree = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    _anchor: np.ndarray | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @property
    def success(self) -> bool:
        """Whether the decision is feasible, and no worse case than `value` was found."""
        return self.status == Status.SUCCESS

    @lenient
    def worst_case(self, u: ArrayLike) -> Array:
        """The inner maximum as a function of the decision.

        Args:
            u: A decision in the box, or many along leading axes.

        Returns:
            The largest f among the mapped maximisers; NaN where there is none.
        """
        return Adversary(self.atlas, self._anchor).worst_case(u)

    @staticmethod
    def inner_problem(problem: Problem) -> Problem:
        """The minimisation that `atlas` maps.

        Args:
            problem: The one that was given to `minimax`.

        Returns:
            That problem with f negated. The penalty of a softened one keeps its sign.
        """
        return with_objective(problem, _Negated)

    def __repr__(self) -> str:
        head = f"Minimax: {Status(self.status).name.lower()}, value {self.value:.8g}"
        answers = len(jax.tree.leaves(self.theta)[0])
        lines = [head, f"u = {np.round(self.u, 8) + 0}, against {answers} worst answers"]
        if self.robust_values is not None:
            lines.append(f"robust constraints at worst: {np.round(self.robust_values, 8) + 0}")
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


@lenient
def minimax(
    problem: Problem,
    theta0: PyTree,
    u0: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    *,
    constraints: Callable | None = None,
    equalities: Callable | None = None,
    robust_constraints: Function | None = None,
    **options: Any,
) -> Minimax:
    """The minimum over u in `box` of the maximum over theta of ``f(theta, u)``.

    The adversary moves second. Its maximum is mapped over the whole box, with jumps to find
    separate local maximisers, and the lowest places of the map are polished. Random starts at
    the answer check it. A maximiser that all of them miss makes the value too low.

    Args:
        problem: The adversary's: theta is its variable, which its constraints and bounds limit,
            and the decision u is its parameter, a scalar or a short vector. f is maximised.
            If it is softened, the adversary pays the penalty, which is taken off each worst case.
        theta0: A guess at `u0`.
        u0: Where to start. It need not meet the constraints.
        box: ``(low, high)`` for u.
        constraints: A function of u, at most 0.
        equalities: A function of u, equal to 0.
        robust_constraints: A function of ``(theta, u)``, at most 0 for every theta that `problem`
            allows at u. The maximum of each row is mapped and checked as that of f is.
        **options: Passed to `atlas`. `jumps` is on, and a `checkpoint` keeps the first map of f.

    Returns:
        A `Minimax`.

    Example:
        The point from which the farthest point of a triangle is nearest.

        >>> normals, offsets = np.array([[0.0, -1], [1, 1], [-3, 1]]), np.array([0.0, 4, 0])
        >>> triangle = pn.Problem(
        ...     lambda theta, u: jnp.sum((theta - u) ** 2),
        ...     g=lambda theta, u: normals @ theta - offsets)
        >>> result = pn.minimax(triangle, [3.0, 0.5], [1.0, 1.0], (0, 3.3), cells=6, tol=1.0)
        >>> print(result.u.round(6), round(result.value, 6))
        [2. 1.] 5.0

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), section 2.4.3.
    """
    if not isinstance(problem, Problem):
        raise TypeError("`problem` must be a Problem in theta, with u as its parameter.")
    require_float64("minimax")
    require_functions("u", {}, {"constraints": constraints, "equalities": equalities})
    require_functions("(theta, u)", {}, {"robust_constraints": robust_constraints})
    refuse_complex(u0=u0, theta0=theta0)
    refuse_pytrees(u0=u0)
    start = np.asarray(checked_guess(u0, "u0"), float)
    limits = DecisionConstraints(constraints, equalities, start.shape)
    jax.eval_shape(limits.__call__, start.ravel())
    theta0 = jax.tree.map(lambda leaf: 1.0 * leaf, checked_guess(theta0, "theta0"))
    inner = _inner_problems(problem, robust_constraints, theta0, start)

    options = {"jumps": True, **options}
    given, saving = options.pop("guesses", ()), {"checkpoint": options.pop("checkpoint", None)}
    given = guess_pairs(given)
    guesses = [list(given) for _ in inner]
    maps, stale = dict[int, Adversary](), list(range(len(inner)))
    for attempt in range(_ROUNDS):
        for k in stale:
            own = options if maps else options | saving
            maps[k] = map_adversary(inner[k], theta0, u0, box, guesses=guesses[k], **own)
            if maps[k].atlas.status == Status.INTERRUPTED and len(maps) < len(inner):
                return _result([maps[0]], None, Status.INTERRUPTED)
        grid, stale = WorstCaseGrid(list(maps.values()), limits), []
        found = polished(grid)
        best = min((d for d in found if d.violation < np.inf), key=lambda d: d.rank, default=None)
        # A missed maximiser only raises a worst case, so it matters only at the answer.
        if best is not None and not best.violation and options["jumps"]:
            for k, (mapped, _) in maps.items():
                if (missed := lower_minimiser(mapped, best.u, attempt)) is not None:
                    guesses[k].append((missed, best.u.reshape(start.shape)))
                    stale.append(k)
        if not stale:
            break
    status = Status.REFUTED if stale else _status(grid, best, bool(options["jumps"]))
    return _result(list(maps.values()), best, status)


def _inner_problems(
    problem: Problem, robust: Function | None, theta0: PyTree, u0: np.ndarray
) -> list[Problem]:
    """The minimisations whose atlases give the worst case of f, and of each robust row."""
    if robust is None:
        return [Minimax.inner_problem(problem)]
    count = jax.eval_shape(_Row(as_written(problem)[0].f, robust).stacked, theta0, u0).size
    rows = (with_objective(problem, partial(_Row, robust=robust, mask=m)) for m in np.eye(count))
    loose = np.zeros((2, Packing.of(theta0).size))  # so that a later pull compiles nothing
    return [anchored(Minimax.inner_problem(row), loose) for row in rows]


def _status(grid: WorstCaseGrid, best: Decision | None, checked: bool) -> Status:
    harmless = {Status.SUCCESS}
    if best is not None and checked and grid.covered:
        harmless.add(Status.DEGENERATE)
    for mapped, _ in grid.adversaries:
        if Status(mapped.status) not in harmless:
            return mapped.status
    if best is None:
        return Status.NOT_FOUND
    if best.violation:
        return Status.INFEASIBLE
    return Status.SUCCESS if best.is_polished else Status.STALLED


def _result(maps: list[Adversary], best: Decision | None, status: Status) -> Minimax:
    mapped, anchor = maps[0]
    shape = mapped.points.layout.alpha.shapes[0]
    if best is None:
        nothing = take(mapped.points.u, slice(0))
        return Minimax(np.full(shape, np.nan), np.inf, nothing, status, mapped, _anchor=anchor)
    u, value = best.u.reshape(shape), float(best.worst[0])
    answers, *robust = (one.atlas.at(u) for one in maps)
    ties = np.flatnonzero(answers.f <= answers.f[0] + _TIE * (abs(value) + mapped._system.f_scale))
    result = Minimax(u, value, take(answers.u, ties), status, mapped, _anchor=anchor)
    if not robust:
        return result
    theta = concatenate([take(points.u, slice(1)) for points in robust])
    return replace(result, robust_values=best.worst[1:], robust_theta=theta)
