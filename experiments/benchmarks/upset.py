"""The worst period of a predictive controller, through an upset that breaks a limit on a state.

Usage: python -m experiments.benchmarks.upset [name ...]

The loop is that of the control guide: in Python, compiled ahead, with only the limit soft.
IPOPT gets the same problem at the same states, from its own last solution, shifted. Each period
counts with its least time over five runs, which leaves out the pauses of the machine.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import figures, print_header, print_row, timed

PERIODS, UPSET_AT, RUNS, PRICE, MAX_STEPS = 80, 40, 5, 100.0, 60


class Plant(NamedTuple):
    rate: Callable  # of the state, the control and the module of functions
    cost: Callable
    start: list[float]
    control: tuple[float, float, float]  # the least, the first and the greatest
    limit: float  # of the second state
    move_limit: float
    period: float
    intervals: int
    upset: list[float]


def reactor_rate(x, u, xp):
    """A cooled tank with one exothermic reaction: the concentration, and the temperature in K."""
    reaction = 7.2e10 * xp.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (u[0] - x[1])]


PLANTS = {
    "pendulum": Plant(
        lambda x, u, xp: [x[1], xp.sin(x[0]) + u[0]],
        lambda x, u: x[0] ** 2 + x[1] ** 2 + 0.2 * u[0] ** 2,
        *([-0.5, 0.0], (-0.8, 0.0, 0.8), 0.25, 0.4, 0.1, 20, [0.0, 0.5]),
    ),
    "reactor": Plant(
        reactor_rate,
        lambda x, u: 100 * (x[0] - 0.5) ** 2 + 1e-3 * (u[0] - 300) ** 2,
        *([0.8, 330.0], (270.0, 300.0, 330.0), 352.0, 10.0, 0.05, 40, [0.0, 6.0]),
    ),
}


def ours(plant: Plant) -> tuple[pn.Problem, dict]:
    return pn.control_problem(
        lambda x, u: jnp.array(plant.rate(x, u, jnp)),
        plant.cost,
        plant.start,
        plant.control[1],
        duration=plant.period * plant.intervals,
        intervals=plant.intervals,
        lower=plant.control[0],
        upper=plant.control[2],
        state_upper=[None, plant.limit],
        move_limit=plant.move_limit,
        method="trapezoidal",
    )


def twin_of(plant: Plant) -> tuple[peers.Twin, int]:
    """Each interval has a control, two states and a slack. Also the rows that each has."""
    v, alpha = ca.SX.sym("v", 4, plant.intervals), ca.SX.sym("alpha", 3)
    state, last, f, g, h = alpha[:2], alpha[2], 0, [], []
    for k in range(plant.intervals):
        u, end, slack = v[:1, k], v[1:3, k], v[3, k]
        rates = [ca.vertcat(*plant.rate(x, u, ca)) for x in (state, end)]
        h.append(end - state - plant.period * (rates[0] + rates[1]) / 2)
        g += [
            end[1] - plant.limit - slack,
            u - last - plant.move_limit,
            last - u - plant.move_limit,
        ]
        f += plant.period * (plant.cost(state, u) + plant.cost(end, u)) / 2 + PRICE * slack
        state, last = end, u
    lower = np.tile([plant.control[0], -np.inf, -np.inf, 0.0], plant.intervals)
    upper = np.tile([plant.control[2], np.inf, np.inf, np.inf], plant.intervals)
    return peers.Twin(ca.vec(v), alpha, f, ca.vertcat(*g), ca.vertcat(*h), lower, upper), 3


def ipopt_loop(plant: Plant, alphas: np.ndarray, barrier: float) -> tuple[np.ndarray, np.ndarray]:
    """The seconds and the f of each period."""
    twin, rows = twin_of(plant)
    solver, limits = peers.ipopt(twin, warm=True, first_barrier=barrier), twin.limits()
    guess = np.tile([plant.control[1], *plant.start, 0.0], plant.intervals)
    first = peers.ipopt(twin)(x0=guess, p=alphas[0], **limits)

    def shifted(flat):
        table = np.reshape(flat, (plant.intervals, -1))
        return np.vstack([table[1:], table[-1:]]).ravel()

    seconds, costs = np.full(len(alphas), np.inf), np.zeros(len(alphas))
    for _ in range(RUNS):
        last = first
        for k, alpha in enumerate(alphas):
            of_rows = np.split(last["lam_g"].full(), [rows * plant.intervals])
            warm = {"x0": shifted(last["x"].full()), "lam_x0": shifted(last["lam_x"].full())}
            warm["lam_g0"] = np.concatenate([shifted(part) for part in of_rows])
            last, took = timed(lambda: solver(p=alpha, **warm, **limits))  # noqa: B023
            seconds[k] = min(seconds[k], took)
            costs[k] = float(last["f"]) if solver.stats()["success"] else np.nan
    return seconds, costs


def measure(name: str) -> list:
    plant = PLANTS[name]
    hard, guess = ours(plant)
    soft = pn.soften(hard, PRICE, only="state_upper")

    @jax.jit
    def period(plan, alpha):
        return pn.solve(soft, pn.shift_horizon(plan), alpha, max_steps=MAX_STEPS)

    start = np.append(plant.start, plant.control[1])
    first = pn.solve(soft, guess, start)
    replan, compiling = timed(lambda: period.lower(first, start).compile())
    seconds = np.full(PERIODS, np.inf)
    for _ in range(RUNS):
        plan, alpha, plans = first, start, []
        for k in range(PERIODS):
            plan, took = timed(lambda: jax.block_until_ready(replan(plan, alpha)))  # noqa: B023
            seconds[k], u = min(seconds[k], took), jax.device_get(plan.u)
            alpha = np.append(
                u["states"][0] + np.multiply(k == UPSET_AT, plant.upset), u["controls"][0]
            )
            plans.append(plan)
    alphas, costs = np.array([p.alpha for p in plans]), np.array([p.f for p in plans])
    infeasible = np.sum(pn.sweep(hard, guess, alphas).status == pn.Status.INFEASIBLE)
    runs = [ipopt_loop(plant, alphas, barrier) for barrier in (0.0, 1e-6, 1e-3)]
    theirs, their_costs = min(runs, key=lambda run: (np.isnan(run[1]).sum(), run[0].max()))
    is_right = np.array([p.success for p in plans]) & ~(costs > their_costs + 1e-6 * (1 + costs))
    times = [np.median(seconds), seconds.max(), np.median(theirs), theirs.max()]
    counts = [first.layout.u.size, int(infeasible), int(np.sum(~is_right))]
    return [
        name.capitalize(),
        *counts,
        max(int(p.steps) for p in plans),
        *(figures(1e3 * t, 2) for t in times),
        f"{compiling:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PLANTS), help=f"among {[*PLANTS]}")
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    counts = "Variables", "Infeasible if hard", "Wrong", "Most steps"
    times = "Median, ms", "Worst, ms", "IPOPT's median", "IPOPT's worst"
    print_header("Plant", *counts, *times, "Compiling, s")
    for name in names:
        print_row(measure(name))


if __name__ == "__main__":
    main()
