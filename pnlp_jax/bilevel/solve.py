"""Solve a bilevel program."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.trees import Packing, is_traced, take
from ..core.points import shorten, tally
from ..core.status import Status
from ..local.active_set import Iterate, Outcome
from ..local.sensitivity import to_solution, without_derivatives
from ..model.checks import require_float64, require_positive
from .archive import Archive
from .problem import Bilevel, Lifted, lift
from .run import MAX_STEPS, Run
from .search import search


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
    """The best point found.

    Attributes:
        x: The leader's variables.
        y: The follower's.
        F: The leader's objective.
        f: The follower's.
        mu: The follower's multipliers of g.
        lam: Those of h.
        residual: The largest relative violation of the constraints and the follower's KKT
            conditions.
        status: A `Status`. `REFUTED` if the follower had a better response at every candidate.
            `BUDGET` if the point is feasible, but `rounds` ran out before it was a local solution.
        exhaustive: False if the point is so degenerate that the search for a direction of
            descent was cut short.
        finished: False if `rounds` ran out while there were repairs or exchanges left to try.
        starts: The outcome of each start, the user's first.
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

    @property
    def success(self) -> Array:
        """Whether this is a local solution at which no better response was found."""
        return self.status == Status.SUCCESS

    @property
    def others(self) -> Runs:
        """The other distinct local solutions, by rising F. Not available under `jit`."""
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
        if not self.finished:
            lines.append("The search was cut short. More `rounds` may find a lower point.")
        if not self.exhaustive:
            lines.append("The test for descent at this degenerate point was cut short.")
        return "\n  ".join(
            [f"BilevelSolution: {status.name.lower()}, F = {float(self.F):.8g}", *lines]
        )


def solve_bilevel(
    bilevel: Bilevel,
    x0: PyTree,
    y0: PyTree,
    *,
    starts: int = 32,
    rounds: int = 32,
    seed: int = 0,
    max_steps: int = MAX_STEPS,
) -> BilevelSolution:
    """Find a low local solution of an optimistic bilevel program.

    Runs of an exact penalty method start from the guess and from random points around it. Each
    candidate is checked by solving the follower again from many starts; a better response
    becomes a cut, and the search goes on. The check can refute a candidate, but for a nonconvex
    follower it cannot prove one, and nothing proves that the leader's minimum is global.

    The function works under `jit` and `vmap`. At a nondegenerate solution, `.x`, `.y`, `.F`,
    `.f` and the multipliers can be differentiated with respect to arrays in `bilevel`.

    Args:
        bilevel: The program.
        x0: A guess for the leader's variables: any pytree of floats. It need not be feasible.
        y0: The same for the follower's.
        starts: How many starts, the guess included.
        rounds: The most further rounds, of 16 runs each, that repair refuted points or exchange the
            follower's active constraints at the best point.
        seed: For the random starts.
        max_steps: The most iterations of one run.

    Example:
        >>> game = pn.Bilevel(lambda x, y: (x - 3) ** 2 + y**2, lambda x, y: (y - x) ** 2)
        >>> solution = pn.solve_bilevel(game, 0.0, 0.0)
        >>> print(solution.x.round(6), solution.y.round(6), solution.success)
        1.5 1.5 True
    """
    require_float64("solve_bilevel")
    require_positive(starts=starts, max_steps=max_steps)
    for name, count in (("starts", starts), ("rounds", rounds)):
        if not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"`{name}` must be a whole number, not negative, but it is {count!r}.")
    if not is_traced(seed) and not np.issubdtype(np.asarray(seed).dtype, np.integer):
        raise ValueError(f"`seed` must be a whole number, but it is {seed!r}.")
    model, flat_x, flat_y = lift(bilevel, x0, y0)
    find = functools.partial(_search, starts=int(starts), rounds=int(rounds))
    archive, finished = without_derivatives(find, model, flat_x, flat_y, seed, max_steps)
    return _present(model, archive, finished, starts=int(starts))


@functools.partial(kernel, static=("starts", "rounds"))
def _search(
    model: Lifted, x0: Array, y0: Array, seed: Array, max_steps: Array, *, starts: int, rounds: int
) -> tuple[Archive, Array]:
    # Named, because the user's default may be rbg, which under vmap reads only the first key.
    key = jax.random.key(seed, impl="threefry2x32")
    return search(model, x0, y0, key, starts, rounds, max_steps)


@functools.partial(kernel, static=("starts",))
def _present(model: Lifted, archive: Archive, finished: Array, *, starts: int) -> BilevelSolution:
    runs, layout = archive.runs, model.follower.layout
    index = jnp.where(archive.verified.any(), archive.best, _nearest_miss(runs))
    best: Run = take(runs, index)
    status = best.status

    model = model.with_cuts(take(archive.cuts, index))
    none = jnp.zeros_like(best.w)
    point = Iterate(best.w, jnp.where(best.held, best.multipliers, 0.0), none, best.held, none)
    outcome = Outcome(point, best.F, best.violation, best.held, none, status, status, best.steps)
    solution = take(to_solution(model, jnp.zeros((1, 0)), take(outcome, None)), 0)
    x, y, multipliers = model.split(solution.u)
    all_x, all_y, _ = model.split(runs.w)
    ends = Runs(layout.alpha.unpack(all_x), layout.u.unpack(all_y), runs.F, runs.status, runs.steps)
    is_other = archive.verified & (runs.status == Status.SUCCESS) & archive.distinct
    return BilevelSolution(
        x=layout.alpha.unpack(x),
        y=layout.u.unpack(y),
        F=solution.f,
        f=model.follower.values(y, x)[0],
        mu=multipliers[: layout.inequalities],
        lam=multipliers[layout.inequalities :],
        residual=best.violation,
        status=status,
        exhaustive=best.exhaustive,
        finished=finished,
        starts=take(ends, slice(starts)),
        _runs=ends,
        _is_other=is_other & (archive.original != archive.original[index]),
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
