"""Random problems with kinks. Convex ones are judged by HiGHS or by their optimality conditions,
and the others by sampling around the answer.

Two seeds in three change the units of u and f by up to 1e4. Whole-number data make ties.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import pnlp_jax as pn

KNOTS = 10.0 * np.arange(5)
FAMILIES: dict[str, Callable[[int], str]] = {}


def family(f, g=None, h=None, lower=-np.inf, upper=np.inf):
    """The decorated function draws the data and a guess, and gives a test of an answer."""

    def in_units(function, is_objective=False):
        def scaled(u, a):
            return function(u / a["unit"], a["data"]) * (a["f_unit"] if is_objective else 1)

        return function and scaled

    problem = pn.Problem(
        in_units(f, True),
        in_units(g),
        in_units(h),
        lambda a: lower * a["unit"],
        lambda a: upper * a["unit"],
    )

    def register(draw):
        def check(seed: int) -> str:
            random = np.random.default_rng(seed)
            unit, f_unit = 10 ** (random.uniform(-4, 4, 2) * (seed % 3 > 0))
            data, guess, is_right = draw(random)
            found = pn.solve(problem, unit * guess, {"data": data, "unit": unit, "f_unit": f_unit})
            if not found.success:
                return "reported"
            return "right" if is_right(np.asarray(found.u) / unit) else "WRONG"

        FAMILIES[draw.__name__] = check
        return draw

    return register


def check_kinked(seed: int) -> str:
    return list(FAMILIES.values())[seed % len(FAMILIES)](seed // len(FAMILIES))


def _squares(u, a):
    return jnp.sum((a[0] @ u - a[1]) ** 2) / 2


def _is_lowest_nearby(f, u, random, bound=np.inf) -> bool:
    moves = random.normal(size=(400, len(u))) * 10 ** random.uniform(-7, -5, (400, 1))
    moves *= random.random(moves.shape) < random.random((400, 1))
    return min(map(f, np.clip(u + moves, -bound, bound))) >= f(u) - 1e-9 * (1 + abs(f(u)))


def _groups_are_right(M, b, weight, u, width) -> bool:
    """Groups that are not exactly zero have the slope of their norm."""
    slopes, groups = (v.reshape(-1, width) for v in (M.T @ (M @ u - b) / weight, u))
    norms = np.linalg.norm(groups, axis=1, keepdims=True)
    errors = np.linalg.norm(slopes + groups / np.where(norms > 0, norms, 1), axis=1)
    return bool(np.all(errors <= (norms[:, 0] == 0) + 1e-6))


@family(lambda u, a: _squares(u, a) + a[2] * jnp.abs(u).sum())
def lasso(random):
    M = random.normal(size=(6, 12)) * 10 ** random.uniform(-1, 1, 12)
    data = M, random.normal(size=6), 10 ** random.uniform(-2, 1)
    return data, np.zeros(12), lambda u: _groups_are_right(*data, u, 1)


@family(lambda u, a: _squares(u, a) + a[2] * jnp.linalg.norm(u.reshape(4, 3), axis=1).sum())
def group_lasso(random):
    data = random.normal(size=(10, 12)), random.normal(size=10), 10 ** random.uniform(-0.5, 1)
    return data, np.zeros(12), lambda u: _groups_are_right(*data, u, 3)


@family(lambda u, a: jnp.sum((u - a[0]) ** 2), g=lambda u, a: jnp.linalg.norm(u, 1) - a[1])
def ball(random):
    target, radius = random.normal(size=8), random.uniform(0.2, 7)
    shift = np.max((np.cumsum(np.sort(abs(target))[::-1]) - radius) / np.arange(1, 9), initial=0)
    nearest = np.sign(target) * np.maximum(abs(target) - shift, 0)
    return (target, radius), np.zeros(8), lambda u: np.allclose(u, nearest, atol=1e-7)


@family(lambda u, a: jnp.abs(a[0] @ u - a[1]).sum())
def deviations(random):
    M, b, eye = 1.0 * random.integers(-2, 3, (30, 4)), 1.0 * random.integers(-2, 3, 30), np.eye(30)
    bounds = [(None, None)] * 4 + [(0, None)] * 60
    least = linprog(np.arange(64) > 3, A_eq=np.c_[M, eye, -eye], b_eq=b, bounds=bounds).fun
    return (M, b), np.zeros(4), lambda u: abs(M @ u - b).sum() < least + 1e-7


@family(lambda u, a: a[2] @ u, g=lambda u, a: jnp.max(jnp.abs(a[0] @ u - a[1])) - 2)
def worst_case(random):
    M, b, c = random.normal(size=(15, 4)), random.uniform(-1, 1, 15), random.normal(size=4)
    best = linprog(c, np.r_[M, -M], np.r_[2 + b, 2 - b], bounds=(None, None)).x
    return (M, b, c), np.zeros(4), lambda u: np.allclose(u, best, atol=1e-6)


@family(
    lambda u, a: jax.vmap(lambda u, costs: jnp.interp(u, KNOTS, costs))(u, a[0]).sum(),
    h=lambda u, a: u.sum() - a[1],
    lower=KNOTS[0],
    upper=KNOTS[-1],
)
def tables(random):
    slopes = np.sort(random.uniform(1, 9, (5, 4)))
    demand = random.choice([random.uniform(5, 195), 10.0 * random.integers(1, 19)])
    costs = np.c_[np.zeros(5), np.cumsum(10 * slopes, axis=1)]
    best = linprog(slopes.ravel(), A_eq=np.ones((1, 20)), b_eq=[demand], bounds=(0, 10)).x
    loads = best.reshape(5, 4).sum(axis=1)
    return (costs, demand), np.full(5, 5.0), lambda u: np.allclose(u, loads, atol=1e-6)


@family(_squares, h=lambda u, a: jnp.minimum(u[:3], u[3:]))
def complementarity(random):
    M, b = random.normal(size=(8, 6)), random.normal(size=8)

    def is_right(u):
        slope, partner = M.T @ (M @ u - b), np.roll(u, 3)
        is_held = (partner > 1e-8) | (slope > -1e-6)
        is_feasible = abs(np.minimum(u, partner)).max() < 1e-8
        return is_feasible and np.all(np.where(u > 1e-8, abs(slope) < 1e-6, is_held))

    return (M, b), np.full(6, random.choice([0.0, 1.0])), is_right


def _network(u, a, xp=jnp):
    return a[4] @ xp.maximum(a[2] @ xp.maximum(a[0] @ u + a[1], 0) + a[3], 0) + u @ u / 20


@family(_network, lower=-2.0, upper=2.0)
def network(random):
    data = [random.normal(size=shape) for shape in [(16, 4), 16, (8, 16), 8, 8]]
    data[2] /= 4
    guess = random.uniform(-1, 1, 4)
    return data, guess, lambda u: _is_lowest_nearby(lambda u: _network(u, data, np), u, random, 2)


def _saturated(u, a):
    def step(state, move):
        state = 1.1 * state + jnp.clip(move, -1, 1)
        return state, state**2 + move**2 / 10 + a[1] * jnp.abs(move)

    return jax.lax.scan(step, a[0], u)[1].sum()


@family(_saturated)
def saturation(random):
    start, weight = random.uniform(-5, 5), random.uniform(0, 1)
    response = np.tril(1.1 ** np.subtract.outer(np.arange(6), np.arange(6)))

    def cost(u):
        states = start * 1.1 ** np.arange(1, 7) + response @ np.clip(u, -1, 1)
        return states @ states + u @ u / 10 + weight * abs(u).sum()

    return (start, weight), np.zeros(6), lambda u: _is_lowest_nearby(cost, u, random)
