"""Solve a bilevel program."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.progress import heeding_progress, progress_bar
from ..backend.strictness import lenient
from ..backend.tracing import is_outermost
from ..backend.trees import Packing, is_traced, take
from ..core.points import shorten, tally
from ..core.status import Status, is_success
from ..local.active_set import Iterate, Outcome
from ..local.sensitivity import to_solution, without_derivatives
from ..model.checks import require_float64, require_positive
from ..model.layout import LATER
from . import branching, large
from .candidates import Candidates
from .faces import Faces
from .problem import Bilevel, Lifted, lift, with_origin
from .run import MAX_STEPS, Run
from .search import search

_STARTS, _FEWEST_STARTS = 32, 4
# In x, y and the multipliers together. The dense runs choose better among many local minima, but
# their cost grows with the cube of this.
_LARGEST_DENSE = 128
_FEW_LEADERS = 10  # with so many other unknowns to each x, descent pays at half that size


class Runs(eqx.Module):
    """Where runs ended, with a leading axis."""

    x: PyTree
    y: PyTree
    F: Array
    status: Array
    steps: Array

    def __len__(self) -> int:
        return len(self.F)

    def __repr__(self) -> str:
        return "Runs(traced)" if is_traced(self) else f"Runs({tally(self.status, Status)})"


class BilevelSolution(eqx.Module):
    """The best point that `solve_bilevel` found.

    Attributes:
        x: The leader's variables.
        y: The follower's variables.
        F: The leader's objective.
        f: The follower's objective.
        mu: The follower's multipliers of g.
        lam: Its multipliers of h.
        residual: The largest relative violation of the constraints and the follower's KKT
            conditions.
        status: A `Status`. `REFUTED` if the follower had a better response at every candidate.
            `BUDGET` if the point is feasible, but `rounds` ran out before it was a local solution.
        exhaustive: False if the point is so degenerate that the search for a direction of
            descent was cut short.
        finished: False if `rounds` ran out while there were repairs or exchanges left to try.
        starts: Where each start ended, the guess first: its `x`, `y`, `F`, `status` and `steps`,
            each with a leading axis.
        is_global: True if branch and bound proved that no point is lower. It is tried on linear
            programs.

    Example:
        >>> game = pn.Bilevel(lambda x, y: (x - 3) ** 2 + y**2, lambda x, y: (y - x) ** 2)
        >>> solution = pn.solve_bilevel(game, 0.0, 0.0)
        >>> round(float(solution.F), 6), len(solution.starts), len(solution.others)
        (4.5, 32, 0)
    """

    x: PyTree
    y: PyTree
    F: Array
    f: Array
    mu: Array
    lam: Array
    residual: Array
    status: Array
    exhaustive: Array
    finished: Array
    starts: Runs
    _runs: Runs
    _is_other: Array
    is_global: Array | bool = dataclasses.field(default=False, kw_only=True, metadata=LATER)

    @property
    def success(self) -> Array:
        """Whether this is a local solution at which no better response was found."""
        return is_success(self.status)

    @property
    @lenient
    def others(self) -> Runs:
        """The other distinct local solutions, by rising F, in the form of `starts`.

        It is not available under `jit` or `vmap`.
        """
        if is_traced(self) or np.ndim(self.F):
            raise ValueError("`others` needs one solution, outside `jit` and `vmap`.")
        rows = np.flatnonzero(self._is_other)
        return take(self._runs, rows[np.argsort(np.asarray(self._runs.F)[rows])])

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.F):
            return f"BilevelSolution(shape {np.shape(self.F)})"
        status, lines = Status(int(self.status)), []
        for name, tree in (("x", self.x), ("y", self.y)):
            packing = Packing.of(tree)
            values = zip(packing.labels(name), packing.pack(tree, float), strict=True)
            lines.append(shorten([f"{label} = {value:.6g}" for label, value in values]))
        lines.append(
            f"starts: {tally(self.starts.status, Status)}; {len(self.others)} other solutions"
        )
        if status != Status.SUCCESS:
            lines.append(status.advice)
        if self.is_global:
            lines.append("Branch and bound proved that this minimum is global.")
        if not self.finished:
            lines.append("The search was cut short. More `rounds` may find a lower point.")
        if not self.exhaustive:
            lines.append("The test for descent at this degenerate point was cut short.")
        return "\n  ".join(
            [f"BilevelSolution: {status.name.lower()}, F = {float(self.F):.8g}", *lines]
        )


@lenient
@heeding_progress
def solve_bilevel(
    bilevel: Bilevel,
    x0: PyTree,
    y0: PyTree,
    *,
    starts: int | None = None,
    rounds: int = 32,
    seed: int = 0,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
) -> BilevelSolution:
    """Find a low local solution of an optimistic bilevel program.

    The follower is replaced by its KKT conditions. With c the gradient in y of its Lagrangian, a
    trust-region method minimises, over x, y and the follower's multipliers, the exact penalty::

        F + weight * sum(max(0, G), |H|, |h|, |c|, |min(mu, -g)|)

    Runs of that method start from the guess and from random points around it. Each candidate is
    checked by solving the follower again from many starts; a better response becomes a cut, and
    the search goes on. The check can refute a candidate, but for a nonconvex follower it cannot
    prove one. Only for a linear program can `.is_global` prove that no point is lower.

    With a large follower, the runs descend in x alone. Then the products ``mu * -g`` are penalised
    on sparse matrices, which also serves followers that are linear or have ties.

    The function works under `jit` and `vmap`. At a nondegenerate solution, `.x`, `.y`, `.F`,
    `.f` and the multipliers can be differentiated with respect to arrays in `bilevel`.

    Args:
        bilevel: The program.
        x0: A guess for the leader's variables: any pytree of floats. It need not be feasible.
        y0: A guess for the follower's variables, likewise.
        starts: How many starts, the guess included. By default 32, and fewer for a large program.
        rounds: The most further rounds, of 16 runs each, that repair refuted points or exchange the
            follower's active constraints at the best point. For a large follower, the most repairs.
        seed: For the random starts.
        max_steps: The most iterations of one run.
        progress: Whether to show a progress bar, outside `jit`. By default it shows in a terminal
            or a notebook, once the search has taken a while.

    Returns:
        A `BilevelSolution`.

    Raises:
        RuntimeError: If float64 is not enabled.

    Example:
        >>> game = pn.Bilevel(lambda x, y: (x - 3) ** 2 + y**2, lambda x, y: (y - x) ** 2)
        >>> solution = pn.solve_bilevel(game, 0.0, 0.0)
        >>> print(solution.x.round(6), solution.y.round(6), solution.success)
        1.5 1.5 True

    References:
        Case's thesis (Waterloo, 1997), sections 5.5, 6.6 and 7.1.2.
    """
    require_float64("solve_bilevel")
    require_positive(starts=starts, max_steps=max_steps)
    for name, count in (("starts", _STARTS if starts is None else starts), ("rounds", rounds)):
        if not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"`{name}` must be a whole number, not negative, but it is {count!r}.")
    if not is_traced(seed) and not np.issubdtype(np.asarray(seed).dtype, np.integer):
        raise ValueError(f"`seed` must be a whole number, but it is {seed!r}.")
    model, flat_x, flat_y = lift(bilevel, x0, y0)
    w0 = (jnp if is_traced((flat_x, flat_y)) else np).concatenate(
        [flat_x, flat_y, np.zeros(model.follower.layout.constraints)]
    )
    has_few_leaders = w0.size - flat_x.size >= _FEW_LEADERS * flat_x.size
    is_large = w0.size > _LARGEST_DENSE // (2 if has_few_leaders else 1)
    starts = int(starts or _fitted_starts(w0.size))
    find = functools.partial(
        _search, is_large=is_large, starts=starts, rounds=int(rounds), progress=progress
    )
    return _present(model, *without_derivatives(find, model, w0, seed, max_steps), starts=starts)


@kernel
def _key(seed: Array) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


def _fitted_starts(variables: int) -> int:
    return min(max(_FEWEST_STARTS, _STARTS * _LARGEST_DENSE // (2 * variables)), _STARTS)


def _search(
    model: Lifted,
    w0: Array,
    seed: Array,
    max_steps: Array,
    *,
    is_large: bool,
    starts: int,
    rounds: int,
    progress: bool | None,
) -> tuple[Candidates, Array, Array]:
    """The candidates, whether the rounds were enough, and whether the best is proven global."""
    # Named, because the user's default may be rbg, which under vmap reads only the first key.
    key = _key(seed)
    with progress_bar(progress if is_outermost() else False, "turns") as bar:

        def report(candidates: Candidates) -> None:
            if not bar.disable:
                bar.set_postfix_str(f"F = {float(candidates.best_F):.8g}", refresh=False)
                bar.update()

        model = with_origin(model, w0)
        is_linear, is_global = branching.is_linear(model), jnp.array(False)
        if is_large:
            faces = Faces.of(large.with_sparse_follower(model, w0))
            candidates, finished = large.search(faces, w0, key, starts, rounds, max_steps, report)
        else:
            candidates, finished = search(model, w0, key, starts, rounds, max_steps, report)
        if is_linear:
            faces = faces if is_large else Faces.of(model)
            candidates, is_global = branching.branch_and_bound(faces, candidates, report)
    return candidates, finished, is_global


@functools.partial(kernel, static=("starts",))
def _present(
    model: Lifted, candidates: Candidates, finished: Array, is_global: Array, *, starts: int
) -> BilevelSolution:
    runs, layout = candidates.runs, model.follower.layout
    index = jnp.where(candidates.verified.any(), candidates.best, _nearest_miss(runs))
    best: Run = take(runs, index)
    status = best.status

    model = model.with_cuts(take(candidates.cuts, index))
    none = jnp.zeros_like(best.w)
    point = Iterate(best.w, jnp.where(best.held, best.multipliers, 0.0), none, best.held, none)
    outcome = Outcome(point, best.F, best.violation, best.held, none, status, status, best.steps)
    solution = take(to_solution(model, jnp.zeros((1, 0)), take(outcome, None)), 0)
    x, y, multipliers = model.split(solution.u)
    all_x, all_y, _ = model.split(runs.w)
    ends = Runs(layout.alpha.unpack(all_x), layout.u.unpack(all_y), runs.F, runs.status, runs.steps)
    is_other = candidates.verified & (runs.status == Status.SUCCESS) & candidates.distinct
    return BilevelSolution(
        x=layout.alpha.unpack(x),
        y=layout.u.unpack(y),
        F=solution.f,
        f=model.follower_at(x, y).f,
        mu=multipliers[: layout.inequalities],
        lam=multipliers[layout.inequalities :],
        residual=best.violation,
        status=status,
        exhaustive=best.exhaustive,
        finished=finished | is_global,
        starts=take(ends, slice(starts)),
        _runs=ends,
        _is_other=is_other & (candidates.original != candidates.original[index]),
        is_global=is_global & (status == Status.SUCCESS),
    )


def _nearest_miss(runs: Run) -> Array:
    """The lowest feasible point, else the lowest refuted one, else the least infeasible."""
    row = jnp.argmin(
        jnp.where((runs.steps > 0) & jnp.isfinite(runs.violation + runs.F), runs.violation, jnp.inf)
    )
    for status in (Status.REFUTED, Status.BUDGET):
        ended = runs.status == status
        row = jnp.where(ended.any(), jnp.argmin(jnp.where(ended, runs.F, jnp.inf)), row)
    return row
