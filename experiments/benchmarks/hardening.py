"""Seeded random problems for each entry point, against answers that owe nothing to the library.

Usage: python -m experiments.benchmarks.hardening [solve=2000] [program=2000] ...

Two seeds in three rescale u, f and each row of g by factors between 1e-8 and 1e8. Each check
returns "right", "reported" (no answer, and the status says so), "local" (a true solution, but
not the global one) or "WRONG". Data are arrays, so each family compiles once.
"""

import itertools
import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.degenerate_programs import check_program, check_rounded_program
from experiments.shared.kinked import check_kinked
from experiments.shared.random_nlps import (
    check_batch,
    check_smooth,
    check_soft,
    check_solve,
    check_warm,
    units,
)
from experiments.shared.report import print_header, print_row


class _Scaled(eqx.Module):
    """``unit * function(data, u / u_unit - origin, alpha)``."""

    function: object = eqx.field(static=True)
    data: tuple
    u_unit: np.ndarray
    unit: np.ndarray
    origin: np.ndarray | float = 0.0

    def __call__(self, u, alpha):
        return self.unit * self.function(self.data, u / self.u_unit - self.origin, alpha)


def _origin(seed, is_far, count=2):
    """Each variable's, in its own units: one or all of them lie up to 1e8 away."""
    random = np.random.default_rng([seed, 1])
    is_offset = is_far & ((np.arange(count) == seed % 4) | (seed % 4 >= count))
    return is_offset * random.choice([-1, 1], count) * 10 ** random.uniform(3, 8, count)


def _wiggle(data, v, t):
    return jnp.polyval(data[0], v[0]) - t * v[0] + (v[1] - v[0]) ** 2


def _limits(data, v, t):
    return v[0] - data[1]


def check_curve(seed, is_far=False):
    """The critical set is the graph t = p(v), up to a limit on v that is stated three times, so
    each slice is known from the roots of p - t."""
    random = np.random.default_rng(seed)
    turns, limit = np.sort(random.uniform(-1, 1, 4)), random.uniform(0.5, 1.2)
    p = np.polyint(np.poly(turns))
    heights = np.polyval(p, [*turns, limit])
    interval = heights.min() - 0.1, heights.max() + 0.1
    u_unit, data = units(random, seed, 2), (np.polyint(p), limit + np.array([0, 0, 0.1]))
    origin = _origin(seed, is_far)
    problem = pn.Problem(
        _Scaled(_wiggle, data, u_unit, units(random, seed), origin),
        _Scaled(_limits, data, u_unit, units(random, seed, 3), origin),
    )
    curve = pn.trace(problem, (origin - 1.5) * u_unit, interval[0] + 0.05, interval)
    if not curve.success:
        return "reported"
    for t in np.append(random.uniform(*interval, 3), (heights[:3] + heights[1:4]) / 2):
        roots = np.roots(np.polysub(p, [t]))
        expected = np.sort([*roots.real[(roots.imag == 0) & (roots.real < limit)], limit])
        found = np.sort(np.asarray(curve.at(t).u)[:, 0] / u_unit[0] - origin[0])
        if np.abs(heights - t).min() < 1e-11:
            # This close to a fold, `at` gives the fold for the roots beside it.
            gaps = np.abs(found[:, None] - expected)
            if not found.size or max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) > 1e-3:
                return "WRONG"
        elif found.shape != expected.shape or not np.allclose(found, expected, atol=1e-6):
            return "WRONG"
    folds = np.sum(np.asarray(curve.singular.type) == 3)
    return "right" if folds == np.sum(turns < limit) else "WRONG"


def _buckling(data, v, t):
    load, weights, rotation, centre = data
    x, y = rotation @ (v - centre)
    return jnp.polyval(load, t) * x**2 / 2 + weights @ jnp.array([x**3 / 3, x**4 / 4]) + y**2


def _stop(data, v, t):
    (*_, rotation, centre), limit = data
    return rotation[0] @ (v - centre) - limit


def check_symmetric(seed):
    """The line x = 0 is critical, and so is load(t) + s x^k = 0: a pitchfork of either sense, or a
    transcritical crossing, at each root of the load. Roots, ends and starts are whole numbers, so
    they often coincide, and steps land on them."""
    random = np.random.default_rng(seed)
    low, high = -random.choice([0, 1, 2, 4, 10]), random.choice([1, 2, 4, 10])
    whole = np.arange(low, high + 1.0)
    roots = np.sort(random.choice(whole, min(random.integers(1, 4), len(whole)), replace=False))
    load = np.pad(np.poly(roots), (3 - len(roots), 0))
    k, sense = random.choice([1, 2, 2]), random.choice([-1, 1])
    cos, sin = [(1.0, 0.0), (0.8, 0.6)][random.integers(2)]
    rotation, centre = np.array([[cos, sin], [-sin, cos]]), random.integers(2) * np.array([1.0, -2])
    data, u_unit = (load, sense * np.eye(2)[k - 1], rotation, centre), units(random, seed, 2)
    limit = random.choice([0.7, 1e4])
    problem = pn.Problem(
        _Scaled(_buckling, data, u_unit, units(random, seed)),
        _Scaled(_stop, (data, jnp.asarray(limit)), u_unit, units(random, seed)),
    )
    curve = pn.trace(problem, centre * u_unit, random.choice(whole), (low, high))
    if not curve.success:
        return "reported"
    beside = (roots[:, None] + [-1e-3, -1e-6, 0, 1e-6, 1e-3]).ravel()
    for t in np.append(random.uniform(low, high, 3), beside[(low <= beside) & (beside <= high)]):
        power = -sense * np.prod(t - roots)
        others = [power] if k == 1 else np.sqrt(max(power, 0)) * np.array([-1, 1])
        expected = np.unique([0, *others])
        expected = expected[expected < limit]
        found = np.sort((np.asarray(curve.at(t).u) / u_unit - centre) @ rotation[0])
        found = found[found < limit - 1e-6]
        if k == 1 and abs(power) < 1e-2:
            # `at` gives one of two points that are within 1e-7 of the variables' sizes.
            gaps = np.abs(found[:, None] - expected)
            if len(found) == 1 and gaps.min() < 1e-7 and gaps.max() < 1e-3:
                continue
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-6, 1e-7):
            return "WRONG"
    crossings = np.asarray(curve.singular.alpha)[np.asarray(curve.singular.type) == 3]
    marked = np.abs(crossings[:, None] - roots) < 1e-9
    return "right" if np.all(marked.sum(axis=0) == 1) else "WRONG"


def random_qp(random, d):
    """Minimise v'Qv/2 + v'Ca subject to Av <= b + Sa, with a repeated and a parallel row."""
    root, rows = random.normal(size=(2, 2)), random.normal(size=(5, 2 + d))
    rows[3], rows[4, :2] = rows[0], -rows[1, :2]
    limits = random.uniform(0.2, 1, 5)[[0, 1, 2, 0, 4]]
    return (
        root.T @ root + 0.3 * np.eye(2),
        2 * random.normal(size=(2, d)),
        rows[:, :2],
        limits,
        rows[:, 2:],
    )


def _qp_cost(data, v, a):
    return v @ data[0] @ v / 2 + v @ data[1] @ a


def _qp_rows(data, v, a):
    return data[2] @ v - data[3] - data[4] @ a


def enumerate_qp(data, alphas):
    """The minimiser for each row of `alphas`, or NaN where the problem is infeasible."""
    hessian, cross, rows, limits, shifts = data
    answers, right = np.full((len(alphas), 2), np.nan), limits + alphas @ shifts.T
    for held in map(
        list, itertools.chain(*(itertools.combinations(range(5), k) for k in range(3)))
    ):
        if np.linalg.matrix_rank(np.vstack([rows[held], np.zeros(2)])) == len(held):
            matrix = np.block([[hessian, rows[held].T], [rows[held], np.zeros((len(held),) * 2)]])
            z = np.linalg.solve(matrix, np.hstack([-alphas @ cross.T, right[:, held]]).T).T
            good = np.all(z[:, 2:] >= -1e-10, 1) & np.all(z[:, :2] @ rows.T <= right + 1e-10, 1)
            answers[good] = z[good, :2]
    return answers


def check_atlas(seed, is_far=False):
    random, origin = np.random.default_rng(seed), _origin(seed, is_far)
    data, u_unit = random_qp(random, 2), units(random, seed, 2)
    problem = pn.Problem(
        _Scaled(_qp_cost, data, u_unit, units(random, seed), origin),
        _Scaled(_qp_rows, data, u_unit, units(random, seed, 5), origin),
    )
    mapped = pn.atlas(problem, (origin + 0.1) * u_unit, [0.0, 0.0], ([-1, -1], [1, 1]))
    if not mapped.success:
        return "reported"
    alphas = random.uniform(-1, 1, (4096, 2))
    expected, found = enumerate_qp(data, alphas), np.asarray(mapped(alphas).u) / u_unit - origin
    area = sum(region.volume for region in mapped.regions)
    covered = abs(area - 4 * np.isfinite(expected[:, 0]).mean()) < 0.15  # five standard errors
    return (
        "right" if covered and np.allclose(found, expected, atol=1e-6, equal_nan=True) else "WRONG"
    )


class _Bound(eqx.Module):
    coefficients: np.ndarray  # of 1, alpha and |alpha|^2, for each variable
    u_unit: np.ndarray

    def __call__(self, alpha):
        return self.u_unit * (self.coefficients @ jnp.hstack([1.0, alpha, alpha @ alpha]))


def check_moving(seed):
    """A QP between curved bounds, which meet within the box, against projected gradient steps."""
    random = np.random.default_rng(seed)
    data, u_unit = random_qp(random, 2), units(random, seed, 2)
    shapes = 0.4 * random.normal(size=(2, 2, 4))
    shapes[:, :, 0] = random.uniform(0.1, 0.8, (2, 2)) * [[-1], [1]]
    bounds = [_Bound(shape, u_unit) for shape in shapes]
    problem = pn.Problem(_Scaled(_qp_cost, data, u_unit, units(random, seed)), None, None, *bounds)
    mapped = pn.atlas(problem, u_unit / 10, [0.0, 0.0], ([-1, -1], [1, 1]))
    if not mapped.success:
        return "reported"
    alphas = random.uniform(-1, 1, (4096, 2))
    lower, upper = (np.asarray(jax.vmap(bound)(alphas)) / u_unit for bound in bounds)
    v, step = lower, 1 / np.trace(data[0])
    for _ in range(5000):
        v = np.clip(v - step * (v @ data[0] + alphas @ data[1].T), lower, upper)
    v[np.any(lower > upper, axis=1)] = np.nan
    solved, found = (
        np.asarray(s.u) / u_unit for s in (pn.sweep(problem, u_unit, alphas), mapped(alphas))
    )
    # A part of the feasible set that is not connected to the start is no part of the atlas.
    is_mapped, is_feasible = np.isfinite(found[:, 0]), np.isfinite(v[:, 0])
    agrees = np.allclose(found[is_mapped], v[is_mapped], atol=1e-6)
    agrees &= np.allclose(solved[is_feasible], v[is_feasible], atol=1e-6)
    covered = abs(sum(region.volume for region in mapped.regions) - 4 * is_mapped.mean()) < 0.15
    return (
        "WRONG"
        if not (agrees and covered)
        else "right"
        if is_mapped.sum() == is_feasible.sum()
        else "local"
    )


class _Game(eqx.Module):
    data: tuple
    target: np.ndarray
    y_unit: np.ndarray
    units: tuple
    origin: np.ndarray  # of x and y

    def own(self, x, y):
        return x - self.origin[:1], y / self.y_unit - self.origin[1:]

    def F(self, x, y):
        return self.units[0] * jnp.sum((jnp.concatenate(self.own(x, y)) - self.target) ** 2)

    def G(self, x, y):
        return self.own(x, y)[0] ** 2 - 4

    def f(self, x, y):
        return self.units[1] * _qp_cost(self.data, *self.own(x, y)[::-1])

    def g(self, x, y):
        return self.units[2] * _qp_rows(self.data, *self.own(x, y)[::-1])


def check_bilevel(seed, is_far=False):
    random, origin = np.random.default_rng(seed), _origin(seed, is_far, 3)
    scales = units(random, seed), units(random, seed), units(random, seed, 5)
    data = random_qp(random, 1), 2 * random.normal(size=3), units(random, seed, 2)
    game = _Game(*data, scales, origin)
    bilevel = pn.Bilevel(game.F, game.f, G=game.G, g=game.g)
    solution = pn.solve_bilevel(bilevel, origin[:1] + 0.1, (origin[1:] + 0.1) * game.y_unit)
    if not solution.success:
        return "reported"
    x, y = map(np.asarray, game.own(solution.x, solution.y))
    edge = 1e-8 + 1e-15 * np.abs(origin).max()
    if abs(x[0]) > 2 + 10 * edge or not any(
        np.allclose(y, answer, atol=1e-5)  # x may lie on the edge of the follower's feasibility
        for answer in enumerate_qp(game.data, x + np.array([[-edge], [0], [edge]]))
    ):
        return "WRONG"
    grid = np.linspace(-2, 2, 20001)[:, None]
    values = np.sum((np.hstack([grid, enumerate_qp(game.data, grid)]) - game.target) ** 2, axis=1)
    return "right" if solution.F / scales[0] <= np.nanmin(values) + 1e-6 else "local"


CHECKS = {
    "solve": check_solve,
    "program": check_program,
    "rounded": check_rounded_program,
    "warm": check_warm,
    "smooth": check_smooth,
    "soft": check_soft,
    "kinked": check_kinked,
    "batch": check_batch,
    "curve": check_curve,
    "symmetric": check_symmetric,
    "atlas": check_atlas,
    "moving": check_moving,
    "bilevel": check_bilevel,
    "far_curve": partial(check_curve, is_far=True),
    "far_atlas": partial(check_atlas, is_far=True),
    "far_bilevel": partial(check_bilevel, is_far=True),
}
# What each check tries, and on how many problems by default.
ROWS = {
    "solve": ("`solve`", 2000),
    "program": ("`solve`, on degenerate linear and quadratic programs", 2000),
    "rounded": ("The same, with right sides rounded to 12 to 15 digits", 1000),
    "warm": ("`solve`, from the solution of another problem", 2000),
    "smooth": ("`solve`, with smoothing from 1e-6 to 100", 2000),
    "soft": ("`solve`, softened with weights from 0.1 to 10,000", 2000),
    "kinked": ("`solve`, with kinks, in nine families and units from 1e-4 to 1e4", 270),
    "batch": ("`sweep`, on batches of 64 unrelated rows", 30),
    "curve": ("`trace`", 200),
    "symmetric": ("`trace`, with bifurcations, and starts and ends at whole numbers", 200),
    "atlas": ("`atlas`", 30),
    "moving": ("`atlas` and `sweep`, between curved bounds that move", 30),
    "bilevel": ("`solve_bilevel`", 30),
    "far_curve": ("`trace`, up to 1e8 from zero", 40),
    "far_atlas": ("`atlas`, likewise", 10),
    "far_bilevel": ("`solve_bilevel`, likewise", 10),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    wanted = dict(argument.split("=") for argument in sys.argv[1:])
    print_header("Entry point", "Problems", "Right", "The rest, by seed")
    for name in wanted or ROWS:
        title, usual = ROWS[name]
        verdicts = [CHECKS[name](seed) for seed in range(int(wanted.get(name, usual)))]
        others = [f"{seed}: {what}" for seed, what in enumerate(verdicts) if what != "right"]
        counts = f"{len(verdicts):,}", f"{verdicts.count('right'):,}"
        print_row([title, *counts, "; ".join(others[:20])])


if __name__ == "__main__":
    main()
