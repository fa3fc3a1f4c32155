"""What a user calls first after editing a model. Each job builds its model and returns a call,
which says whether it succeeded. They use only what the release 8e6af33 has too."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

Call = Callable[[], bool]
SITES = 11
BOX = np.array([3.0, 0.2]), np.array([7.0, 1.5])


def plants(u, alpha, xp):
    """Eleven plants meet the demand alpha[0] and its losses, under a price alpha[1] on emissions.
    `xp` is jax.numpy or casadi."""
    fuel, dirt = np.linspace(1.0, 2.5, SITES), np.linspace(1.2, 0.1, SITES)
    cost = xp.sum(fuel * (u + u**2)) + alpha[1] * xp.sum(dirt * xp.exp(u))
    lines = u[1:] ** 2 + u[:-1] ** 2 - 1.1
    return cost, lines, alpha[0] + 0.01 * xp.sum(u) ** 2 - xp.sum(u)


def plant_problem(place=lambda alpha: alpha) -> pn.Problem:
    f, g, h = (lambda u, a, k=k: plants(u, place(a), jnp)[k] for k in range(3))
    return pn.Problem(f, g, h, 0.0, 1.0)


def scattered(box: tuple, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(*box, (count, len(box[0])))


def _all(flags) -> bool:
    return bool(np.all(np.asarray(flags)))


def solve() -> Call:
    problem = plant_problem()
    return lambda: _all(pn.solve(problem, np.full(SITES, 0.5), np.array([6.0, 1.0])).success)


def gradient() -> Call:
    problem = plant_problem()
    slope = jax.grad(lambda alpha: pn.solve(problem, np.full(SITES, 0.5), alpha).f)
    return lambda: _all(np.asarray(slope(np.array([6.0, 1.0]))) > 0)


def sweep(rows: int = 200) -> Call:
    problem, alphas = plant_problem(), scattered(BOX, rows)
    return lambda: _all(pn.sweep(problem, np.full(SITES, 0.5), alphas).success)


def trace() -> Call:
    problem = plant_problem(lambda demand: (demand, 1.0))
    return lambda: pn.trace(problem, np.full(SITES, 0.5), 5.0, (3.0, 7.0), keep="minima").success


def atlas() -> Call:
    case = pn.problems.oscillator()
    alphas = scattered(case.box, 1000)
    return lambda: _all(pn.atlas(case.problem, case.u0, case.alpha0, case.box)(alphas).success)


def bilevel() -> Call:
    """A seller sets four prices, and a buyer spreads a budget over the goods and two of a rival."""
    taste, rival = np.array([3.0, 2.5, 2.0, 2.8, 2.2, 2.6]), np.array([1.2, 1.5])
    game = pn.Bilevel(
        lambda x, y: 0.05 * x @ x - (x - 0.3) @ y[:4],
        lambda x, y: (jnp.concatenate([x, rival]) - taste) @ y + y @ y / 2 + jnp.sum(y**4) / 20,
        G=lambda x, y: jnp.concatenate([-x, x - 3.0]),
        g=lambda x, y: jnp.append(-y, jnp.sum(y) - 4.0),
    )
    return lambda: _all(pn.solve_bilevel(game, np.ones(4), np.full(6, 0.5)).success)


def _large_case(family: str, size):
    # Not at the top: the peers import SciPy, for which a user's first call may have to wait.
    from experiments.shared.sparse_cases import FAMILIES

    return FAMILIES[family].build(size)


def large_solve(family: str, size) -> Call:
    case = _large_case(family, size)
    return lambda: _all(pn.solve(case.problem, case.u0, case.alpha).success)


def large_sweep(family: str, size, spread: tuple[float, float]) -> Call:
    case, shares = _large_case(family, size), np.random.default_rng(0).uniform(*spread, 64)
    alphas = jax.tree.map(lambda leaf: np.multiply.outer(shares, leaf), case.alpha)
    return lambda: _all(pn.sweep(case.problem, case.u0, alphas).success)


def loop(count: int = 3000) -> Call:
    from experiments.shared.small_controls import case_and_twin

    case = case_and_twin("lane")[0]
    alphas = scattered(case.box, count)
    return lambda: _all([pn.solve(case.problem, case.u0, a).success for a in alphas])


FIRST: dict[str, tuple[str, Callable[[], Call]]] = {
    "solve": ("`solve`, 11 variables", solve),
    "gradient": ("Its gradient", gradient),
    "sweep": ("`sweep`, 200 rows", sweep),
    "trace": ("`trace`", trace),
    "atlas": ("`atlas`, 10 variables, and 1,000 lookups", atlas),
    "bilevel": ("`solve_bilevel`, 10 variables", bilevel),
    "solve_250": ("`solve`, cart and pole, 250 variables", partial(large_solve, "cart_pole", 50)),
    "solve_128": ("`solve`, heated plate, 128 variables", partial(large_solve, "plate", 8)),
    "sweep_250": (
        "`sweep`, cart and pole, 64 rows",
        partial(large_sweep, "cart_pole", 50, (0.3, 0.6)),
    ),
    "sweep_128": ("`sweep`, heated plate, 64 rows", partial(large_sweep, "plate", 8, (0.8, 1.2))),
}
LONG: dict[str, tuple[str, Callable[[], Call]]] = {
    "rows": ("`sweep`, 500,000 rows", partial(sweep, 500_000)),
    "loop": ("3,000 calls of `solve`", loop),
}
