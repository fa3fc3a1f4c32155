"""Constraints as penalties, so that every parameter has a solution."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.strictness import lenient
from ..backend.trees import Packing, is_traced, joined
from .calls import call, call_packed, row_labels
from .checks import require_problem
from .prices import Prices
from .problem import Problem


class SoftRows(NamedTuple):
    """Those of g and of h, by their places there, and the price of each."""

    g: np.ndarray
    h: np.ndarray
    g_prices: Any
    h_prices: Any
    places: np.ndarray  # among all rows

    @property
    def slacks(self) -> int:
        return len(self.g) + 2 * len(self.h)

    def penalty(self, g: Array, h: Array) -> Array:
        return self._cost(jnp.maximum(_part(g, self.g), 0.0), jnp.abs(_part(h, self.h)))

    def with_slacks(self, f: Array, g: Array, h: Array, slacks: Array) -> tuple[Array, Array]:
        """A smooth objective and rows with the same minimisers, for slacks that are not negative.

        Each is in one row only, so no sparsity is lost.
        """
        excess, above, below = jnp.split(slacks, [len(self.g), len(self.g) + len(self.h)])
        rows = [_added(g, self.g, -excess), _added(h, self.h, below - above)]
        return f + self._cost(excess, above + below), joined(rows)

    def _cost(self, of_g: Array, of_h: Array) -> Array:
        g_prices, h_prices = (jnp.asarray(p, of_g.dtype) for p in (self.g_prices, self.h_prices))
        return jnp.sum(g_prices * of_g) + jnp.sum(h_prices * of_h)


def _part(rows: Array, places: np.ndarray) -> Array:
    return rows if len(places) == len(rows) else rows[places]


def _added(rows: Array, places: np.ndarray, change: Array) -> Array:
    if len(places) == len(rows):
        return rows + change
    return rows.at[places].add(change) if len(places) else rows


class Penalised(eqx.Module):
    """The objective of a softened problem. It has kinks, so a model takes `with_slacks` for it."""

    hard: Problem
    prices: tuple[Prices, ...]  # of each call of `soften`. A row keeps its first price

    @lenient
    def __call__(self, u: PyTree, alpha: PyTree) -> PyTree:
        g, h, soft = self.rows_at(u, alpha)
        penalty = soft.penalty(g, h)
        # `pareto` has several objectives, and each pays.
        return jax.tree.map(lambda f: f + penalty, call("f", self.hard.f, {"u": u, "alpha": alpha}))

    def rows_at(self, u: PyTree, alpha: PyTree) -> tuple[Array, Array, SoftRows]:
        arguments = {"u": u, "alpha": alpha}
        dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(u), 1.0)).dtype
        g, h = (call_packed(k, getattr(self.hard, k), arguments, dtype) for k in "gh")
        return g[0], h[0], self.soft_rows({"g": g[1], "h": h[1]})

    def soft_rows(self, rows: dict[str, Packing]) -> SoftRows:
        labels, names = list[str](), dict(self.hard.names)
        for key in "gh":  # a wrong number of names is reported with the layout
            fits = len(names.get(key, ())) == rows[key].size
            labels += names.get(key, ()) if fits else row_labels(key, rows[key])
        is_soft, prices = self.prices[0].of_rows(rows, labels)
        for later in self.prices[1:]:
            is_taken, own = later.of_rows(rows, labels)
            xp: Any = jnp if is_traced((prices, own)) else np
            is_soft, prices = is_soft | is_taken, xp.where(is_soft, prices, own)
        places, count = np.flatnonzero(is_soft), rows["g"].size
        g, h = places[places < count], places[places >= count]
        return SoftRows(g, h - count, prices[g], prices[h], places)


class _HardRows(eqx.Module):
    """The g or h of a problem of which only some rows are soft."""

    objective: Penalised
    name: str = eqx.field(static=True)

    @lenient
    def __call__(self, u: PyTree, alpha: PyTree) -> Array:
        g, h, soft = self.objective.rows_at(u, alpha)
        rows, taken = (g, soft.g) if self.name == "g" else (h, soft.h)
        return _part(rows, np.delete(np.arange(len(rows)), taken))


@lenient
def soften(problem: Problem, weight: Any, *, only: str | Sequence[str] | None = None) -> Problem:
    """Turn the constraints of a problem into exact penalties, so that it is never infeasible.

    The new problem is::

        minimise    f + sum(weight * max(g, 0)) + sum(weight * abs(h))
        subject to  lower <= u <= upper,  and the rows that stay hard

    A parameter at which the soft rows cannot hold then has a solution, and a gradient. Where
    they can, the solution is the same as before, once each weight exceeds its multiplier. The
    solvers remove the kinks with slack variables, which no result shows.

    Args:
        problem: The problem. Its bounds stay hard, and rows that are soft keep their price.
        weight: The price of a unit of violation, which is positive and may be traced: one number,
            or one for each soft row, in the order of `only` or else of g and then h. Or a dict
            of such by name, and then rows without a price stay hard.
        only: The name or names of the rows that become soft: those that results show, or keys of
            what `g` and `h` return. ``"g"`` takes all inequalities, and ``"h"`` all equalities.
            By default all rows become soft.

    Returns:
        A `Problem`. Its solutions have the `u` and all the rows of `problem`, and the whole sum as
        `f`. The multiplier of a soft row lies within its weight, and reaches it if the row is
        violated. Such a row counts as active.

    Raises:
        ValueError: If a weight is not positive and finite. An unknown name or a wrong number of
            weights is reported by the first call that evaluates the problem.

    Example:
        No u is both at least 3 and at most 1:

        >>> impossible = pn.Problem(lambda u, a: u**2, g=lambda u, a: {"need": a - u, "cap": u - 1})
        >>> solution = pn.solve(pn.soften(impossible, 10.0, only="need"), 0.0, 3.0)
        >>> round(float(solution.u), 9), round(float(solution.f), 9)
        (1.0, 21.0)
    """
    require_problem(problem)
    prices = Prices.of(weight, only)
    if problem.g is None and problem.h is None and prices.takes_all:
        return problem
    written, penalty = as_written(problem)
    return _softened(written, (*penalty.prices, prices) if penalty else (prices,))


def _softened(written: Problem, prices: tuple[Prices, ...]) -> Problem:
    f = Penalised(written, prices)
    g, h = (_HardRows(f, name) if _may_keep(f, name) else None for name in "gh")
    return Problem(f, g, h, written.lower, written.upper, names=dict(written.names))


def _may_keep(f: Penalised, name: str) -> bool:
    return getattr(f.hard, name) is not None and not any(own.takes_all for own in f.prices)


def as_written(problem: Problem) -> tuple[Problem, Penalised | None]:
    """The problem whose functions the user wrote, and the penalty on its rows, if it has one.

    Beside other rows than its own, a softened objective is a function with kinks like any other.
    """
    f = problem.f
    if not isinstance(f, Penalised):
        return problem, None
    for name, rows in (("g", problem.g), ("h", problem.h)):
        if _outline(rows) != _outline(_HardRows(f, name) if _may_keep(f, name) else None):
            return problem, None
    bounds = problem.lower, problem.upper
    return Problem(f.hard.f, f.hard.g, f.hard.h, *bounds, names=dict(problem.names)), f


def _outline(function: Any) -> tuple:
    """All but its numbers, which `jit` replaces."""
    leaves, structure = jax.tree.flatten(function)
    return structure, [id(leaf) for leaf in leaves if callable(leaf)]


def beneath_penalty(problem: Problem, change: Callable[[Problem], Problem]) -> Problem:
    """Change the functions that the user wrote, and soften the same rows again."""
    written, penalty = as_written(problem)
    return _softened(change(written), penalty.prices) if penalty else change(problem)


def written_out(problem: Problem) -> Problem:
    """With its penalty as a function with kinks, for those who build other functions from it."""
    if not isinstance(problem.f, Penalised):
        return problem
    return Problem(problem.f.__call__, problem.g, problem.h, problem.lower, problem.upper)
