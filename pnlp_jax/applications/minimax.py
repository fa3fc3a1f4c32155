"""Minimise a worst case."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.trees import replace, take
from ..continuation import fritz_john
from ..continuation.batches import Examined
from ..core.points import Points
from ..core.status import Status
from ..manifold.atlas import atlas as build_atlas
from ..manifold.result import Atlas
from ..model.problem import Function, Problem
from ..model.soft import require_hard
from ..sweeps.solve import solve
from .second_opinion import lower_minimiser

_SAMPLES = 4096
_CANDIDATES = 4  # separate low places of the worst case that are polished
_POLISHES = 8
_MAPS = 4  # each with the maximiser that the one before missed


class _Negated(eqx.Module):
    function: Function

    def __call__(self, theta: PyTree, u: Any) -> Any:
        return -self.function(theta, u)


class Minimax(eqx.Module):
    """The decision whose worst case is least bad.

    Attributes:
        u: The decision.
        value: Its worst case.
        theta: The adversary's best answers to it, with a leading axis; ties are the rule.
        status: A `Status`. `REFUTED` if random starts keep finding worse cases than the map has.
        atlas: The adversary's local maximisers over the box, as minimisers of -f.
    """

    u: np.ndarray
    value: float
    theta: PyTree
    status: Status
    atlas: Atlas

    @property
    def success(self) -> bool:
        return self.status == Status.SUCCESS

    def worst_case(self, u: ArrayLike) -> Array:
        """The inner maximum as a function of the decision."""
        return -self.atlas(u).f

    @staticmethod
    def inner_problem(problem: Problem) -> Problem:
        """The minimisation that `atlas` maps."""
        parts = problem.g, problem.h, problem.lower, problem.upper
        return Problem(_Negated(problem.f), *parts, names=dict(problem.names))

    def __repr__(self) -> str:
        head = f"Minimax: {Status(self.status).name.lower()}, value {self.value:.8g}"
        answers = len(jax.tree.leaves(self.theta)[0])
        lines = [head, f"u = {np.round(self.u, 8) + 0}, against {answers} worst answers"]
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


def minimax(
    problem: Problem,
    theta0: PyTree,
    u0: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    **options: Any,
) -> Minimax:
    """The minimum over u in `box` of the maximum over theta of ``f(theta, u)``.

    The adversary moves second. Its maximum is mapped over the whole box, with jumps to find
    separate local maximisers, and the lowest places of the map are polished. Random starts at
    the answer check it. A maximiser that all of them miss makes the value too low.

    Args:
        problem: The adversary's: theta is its variable, which its constraints and bounds limit,
            and the decision u is its parameter, a scalar or a short vector. f is maximised.
        theta0: A guess at `u0`.
        u0: Where to start.
        box: ``(low, high)`` for u.
        **options: Passed to `atlas`. `jumps` is on.
    """
    if not isinstance(problem, Problem):
        raise TypeError("`problem` must be a Problem in theta, with u as its parameter.")
    require_hard(problem, "`minimax`")
    inner, shape = Minimax.inner_problem(problem), np.shape(u0)
    options = {"jumps": True, **options}
    guesses = list(options.pop("guesses", ()))
    for attempt in range(_MAPS):
        mapped = build_atlas(inner, theta0, u0, box, guesses=guesses, **options)
        best, value, covered = _lowest_place(mapped, shape)
        # A missed maximiser only raises the worst case, so it matters only at the answer.
        checks = np.isfinite(value) and options["jumps"]
        if (missed := lower_minimiser(mapped, best, attempt) if checks else None) is None:
            break
        guesses.append((missed, best.reshape(shape)))
        options.pop("checkpoint", None)  # it belongs to the first map
    status = mapped.status if np.isfinite(value) or not mapped.success else Status.NOT_FOUND
    if missed is not None:
        status = Status.REFUTED
    elif status == Status.DEGENERATE and checks and covered:
        status = Status.SUCCESS
    answers: Points = mapped.at(np.nan_to_num(best, nan=mapped.box[0]).reshape(shape))
    ties = np.flatnonzero(-answers.f >= value - 1e-7 * (abs(value) + mapped._system.f_scale))
    return Minimax(best.reshape(shape), float(value), take(answers.u, ties), status, mapped)


def _lowest_place(mapped: Atlas, shape: tuple) -> tuple[np.ndarray, float, bool]:
    """The decision, its worst case, and whether the map has a maximiser all over the box."""
    low, high = mapped.box
    count = max(int(_SAMPLES ** (1 / low.size)), 3)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, count).T), axis=-1).reshape(-1, low.size)
    worst = np.nan_to_num(-np.asarray(mapped(grid.reshape(-1, *shape)).f), nan=np.inf)
    covered = bool(np.isfinite(worst).all())
    best, value, reach = np.full(low.size, np.nan), np.inf, 2 * (high - low) / (count - 1)
    for _ in range(_CANDIDATES):
        if np.isfinite(worst.min()):
            start = grid[np.argmin(worst)]
            u, polished = _polish(mapped, start, worst.min(), reach, shape)
            best, value = (u, polished) if polished < value else (best, value)
            worst[np.all(np.abs(grid - start) <= (high - low) / 8, axis=1)] = np.inf
    return best, value, covered


class _Envelope(eqx.Module):
    """Minimise a level that lies above a few sheets of maximisers, each given by its equations."""

    system: fritz_john.System

    def points(self, v: dict, sheets: Examined) -> Array:
        def moved(change: Array, w: Array, sheet: fritz_john.Sheet) -> Array:
            step = self.system.expand(sheet, jnp.append(change, 0 * v["u"])) * self.system.metric(w)
            return self.system.onto(sheet, (w + step).at[-v["u"].size :].set(v["u"]))

        return jax.vmap(moved)(v["changes"], sheets.w, sheets.sheet)

    def g(self, v: dict, sheets: Examined) -> Array:
        x = self.system.split(self.points(v, sheets)).x
        f = jax.vmap(lambda x: self.system.model.values(x, v["u"])[0])(x)
        return -f / self.system.f_scale - v["level"]

    def h(self, v: dict, sheets: Examined) -> Array:
        equations = jax.vmap(lambda sheet, w: fritz_john.equations(self.system, sheet, w))
        return equations(sheets.sheet, self.points(v, sheets))


def _polish(
    mapped: Atlas, u: np.ndarray, value: float, reach: np.ndarray, shape: tuple
) -> tuple[np.ndarray, float]:
    """The minimum mostly lies where sheets cross, so it needs them all at once."""
    envelope, (n, m, d) = _Envelope(mapped._system), mapped._system.sizes
    for _ in range(_POLISHES):
        sheets = mapped._examined_at(u)
        if not len(sheets.f):
            break
        sheets = take(sheets, np.minimum(np.arange(d + 2), len(sheets.f) - 1))
        lower, upper = np.maximum(u - reach, mapped.box[0]), np.minimum(u + reach, mapped.box[1])
        bounds = ({"u": end, "level": None, "changes": None} for end in (lower, upper))
        guess = {
            "u": u,
            "level": value / mapped._system.f_scale,
            "changes": np.zeros((d + 2, n + m + 1)),
        }
        problem = Problem(lambda v, _: v["level"], envelope.g, envelope.h, *bounds)
        trial = np.asarray(solve(problem, guess, replace(sheets, inertia=None)).u["u"])
        there = mapped._examined_at(trial)
        if len(there.f) and -there.f[0] < value:
            moved = np.max(np.abs(trial - u) / reach)
            u, value = trial, -float(there.f[0])
            if moved < 1e-6:
                break
        elif np.all(np.abs(trial - u) <= 1e-9 * reach):
            break
        else:
            reach = np.minimum(reach, np.max(np.abs(trial - u) / reach) * reach) / 4
    return u, value
