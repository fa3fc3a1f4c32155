"""Map the stirred tank for reaction orders from -3 to 3, and see where IPOPT finds a lower point.

Usage: python -m experiments.papers.tank_orders [seed ...]
"""

import sys
import time

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import print_header, print_row

BOX = np.array([0.0, -3.0]), np.array([1.0, 3.0])
SAMPLES = 1000
CLEARLY_LOWER = 1e-6  # times 1 + |f|


def samples(crowded: bool) -> np.ndarray:
    """Uniform, or crowded towards weight 1, where nearly all the change is."""
    alphas = np.random.default_rng(0).uniform(*BOX, (SAMPLES, 2))
    if crowded:
        alphas[:, 0] = 1 - 1e-5 ** alphas[:, 0]
    return alphas


def by_ipopt(alphas: np.ndarray, u0: np.ndarray) -> np.ndarray:
    twin = peers.stirred_tank()
    ipopt = peers.ipopt(twin, tolerance=1e-10)
    solutions = [peers.solve(twin, ipopt, u0, alpha) for alpha in alphas]
    return np.array([solution.f if solution.success else np.inf for solution in solutions])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    case = pn.problems.stirred_tank()
    sets = [samples(crowded) for crowded in (False, True)]
    levels = [by_ipopt(alphas, case.u0) for alphas in sets]
    print_header("Seed", "Nodes", "Unresolved", "IPOPT lower", "near weight 1", "Seconds")
    for seed in map(int, sys.argv[1:] or [0]):
        start = time.perf_counter()
        atlas = pn.atlas(case.problem, case.u0, case.alpha0, BOX, jumps=True, seed=seed)
        seconds = time.perf_counter() - start
        found = [np.nan_to_num(atlas(alphas).f, nan=np.inf) for alphas in sets]
        with np.errstate(invalid="ignore"):
            lower = [
                int(np.sum(theirs + CLEARLY_LOWER * (1 + np.abs(theirs)) < ours))
                for theirs, ours in zip(levels, found, strict=True)
            ]
        print_row([seed, len(atlas.points), len(atlas.unresolved), *lower, f"{seconds:.0f}"])


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
