"""The whole time from a model to the answers for so many rows, beside IPOPT.

Usage: python -m experiments.benchmarks.cold_start [names]

Each solver and number of rows has a fresh process. IPOPT's time includes building its functions.
"""

import argparse
from functools import partial
from typing import Any

import casadi as ca
import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import first_calls, peers
from experiments.shared.isolation import add_limits, isolated
from experiments.shared.report import figures, print_header, print_row, timed
from experiments.shared.sparse_cases import FAMILIES
from experiments.shared.twinned import Case, flat

SAME_COST = 1e-6  # relative


def plants(count: int) -> tuple[Case, np.ndarray]:
    def twin() -> peers.Twin:
        u, alpha = ca.SX.sym("u", first_calls.SITES), ca.SX.sym("alpha", 2)
        bounds = np.zeros(first_calls.SITES), np.ones(first_calls.SITES)
        return peers.Twin(u, alpha, *first_calls.plants(u, alpha, ca), *bounds)

    alphas, guess = first_calls.scattered(first_calls.BOX, count), np.full(first_calls.SITES, 0.5)
    return Case(first_calls.plant_problem(), guess, alphas[0], twin), alphas


def cart_pole(count: int) -> tuple[Case, np.ndarray]:
    case = FAMILIES["cart_pole"].build(50)
    return case, np.outer(np.random.default_rng(0).uniform(0.3, 0.6, count), case.alpha)


MODELS = {
    "plants": ("Power plants, 11 variables", plants, (1, 10, 100, 1000, 3000, 10_000, 30_000)),
    "cart_pole": ("Cart and pole, 250 variables", cart_pole, (1, 10, 100, 1000, 3000, 10_000)),
}


def by_sweep(case: Case, alphas: Any) -> np.ndarray:
    solution = pn.sweep(case.problem, case.u0, alphas)
    return np.where(solution.success, solution.f, np.nan)


def by_ipopt(case: Case, alphas: np.ndarray, order: np.ndarray) -> np.ndarray:
    return peers.prepare_sweep(case.twin(), "ipopt", flat(case.u0), alphas, order)()


def strips(alphas: np.ndarray) -> np.ndarray:
    """A short path through scattered rows: to and fro, in strips across the first parameter."""
    strip = np.argsort(np.argsort(alphas[:, 0])) // int(np.sqrt(2 * len(alphas)))
    return np.lexsort((np.where(strip % 2, -1, 1) * alphas[:, -1], strip))


def measure(name: str, count: int, is_ours: bool) -> dict[str, Any]:
    case, alphas = MODELS[name][1](count)
    solve = by_sweep if is_ours else partial(by_ipopt, order=strips(alphas))
    f, seconds = timed(lambda: jax.block_until_ready(solve(case, alphas)))
    return {"f": f, "seconds": seconds}


def level(counts: np.ndarray, ratios: np.ndarray) -> str:
    """Where the ratio of the times last falls through one, between the measured sizes."""
    behind = np.flatnonzero(ratios > 1)
    if not len(behind) or behind[-1] == len(counts) - 1:
        return "at none of these sizes" if len(behind) else "from the first row"
    around = [behind[-1] + 1, behind[-1]]
    rows = np.exp(np.interp(0, np.log(ratios[around]), np.log(counts[around])))
    return f"at about **{figures(rows, 1)}** rows"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(MODELS), help=f"among {[*MODELS]}")
    add_limits(parser, seconds=300)
    arguments = parser.parse_args()
    run = partial(isolated, measure, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    print_header("Model", "Rows", "`sweep`, s", "IPOPT, s")
    verdicts = []
    for name in arguments.names:
        (title, _, counts), ratios = MODELS[name], []
        for count in counts:
            ours, theirs = run(name, count, True), run(name, count, False)
            if failure := ours.get("failure") or theirs.get("failure"):
                raise SystemExit(f"{name} with {count} rows: {failure}")
            wrong = np.sum(~(ours["f"] - theirs["f"] <= SAME_COST * np.abs(theirs["f"])))
            own = figures(ours["seconds"], 2) + f" ({wrong} wrong)" * bool(wrong)
            print_row([title, f"{count:,}", own, figures(theirs["seconds"], 2)])
            ratios.append(ours["seconds"] / theirs["seconds"])
        verdicts.append(f"{title}: we draw level {level(np.array(counts), np.array(ratios))}.")
    print("", *verdicts, sep="\n")


if __name__ == "__main__":
    main()
