"""Time `pn.sweep` on rows scattered over all of a large problem's parameters, beside warm IPOPT.

Usage: python -m experiments.benchmarks.scattered_speed [name ...] [--rows 256]

IPOPT visits the rows along a short tour, starts each from the point and multipliers of the last,
and loops inside CasADi. It runs with two first barriers, and the faster counts. Its first row is
not timed, while all of ours are. Every row of ours is checked against its f. A failure
counts as higher.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.isolation import add_limits, isolated
from experiments.shared.report import figures, print_header, print_row, timed
from experiments.shared.sparse_cases import FAMILIES
from experiments.shared.twinned import flat

SAME_COST = 1e-6  # relative
FIRST_BARRIERS = 1e-9, 1e-4

Scatter = Callable[[PyTree, np.random.Generator], PyTree]


def each_scaled(low: float, high: float) -> Scatter:
    return lambda alpha, random: jax.tree.map(
        lambda leaf: leaf * random.uniform(low, high, np.shape(leaf)), alpha
    )


def each_moved(reach: Any) -> Scatter:
    return lambda alpha, random: alpha + reach * random.uniform(-1, 1, np.shape(alpha))


# A family of models, a size, and how the rows are drawn.
CASES: dict[str, tuple[str, Any, Scatter]] = {
    "power_14": ("power", "case14_ieee", each_scaled(0.9, 1.1)),
    "power_118": ("power", "case118_ieee", each_scaled(0.9, 1.1)),
    "power_300": ("power", "case300_ieee", each_scaled(0.97, 1.01)),  # more load is infeasible
    "power_500": ("power", "case500_goc", each_scaled(0.85, 1.0)),
    # From a tilt of 0.25 the pole may have to fall, and then there are many minimisers.
    "cart_pole": ("cart_pole", 50, lambda _, rng: rng.uniform(-1, 1, 4) * [0.2, 0.2, 0.3, 0.3]),
    "car": ("car", 100, each_moved(np.array([0.5, 0.3, 0.1, 0.4, 1.5, 0.3]))),
    "semi_batch": ("semi_batch", 40, lambda _, rng: rng.uniform([1.0, 0.0], [1.9, 1.9])),
    "plate": ("plate", 25, each_scaled(0.7, 1.3)),
    "dense": ("dense", 100, each_moved(0.5)),
    "budget": ("budget", 1000, each_scaled(0.8, 1.2)),
}


@pn.execution("compiled")
def measure(name: str, count: int) -> dict[str, Any]:
    family, size, scatter = CASES[name]
    case, random = FAMILIES[family].build(size), np.random.default_rng(0)
    rows = [scatter(case.alpha, random) for _ in range(count)]
    alphas = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)

    def sweep() -> pn.Solution:
        return jax.block_until_ready(pn.sweep(case.problem, case.u0, alphas))

    first = timed(sweep)[1]
    solution, seconds = timed(sweep, 3)
    twin, table = case.twin(), np.array(list(map(flat, rows)))
    tour = twin, "ipopt", flat(case.u0), table, peers.greedy_tour(table)
    runs = [timed(peers.prepare_sweep(*tour, first_barrier=mu)) for mu in FIRST_BARRIERS]
    costs, peer_seconds = min(runs, key=lambda run: run[1])
    gaps = np.where(solution.success, (solution.f - costs) / np.abs(costs), np.inf)
    return {
        "model": FAMILIES[family].title,
        "variables": flat(case.u0).size,
        "parameters": table.shape[1],
        "higher": int(np.sum(~(gaps <= SAME_COST))),
        "steps": float(np.mean(solution.steps)),
        "first": first,
        "ours": seconds / count,
        "ipopt": peer_seconds / count,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES), help=f"among {[*CASES]}")
    parser.add_argument("--rows", type=int, default=256)
    add_limits(parser, seconds=600)
    arguments = parser.parse_args()
    run = partial(isolated, measure, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    times = "`sweep`, ms", "IPOPT, ms", "Times IPOPT", "First call, s"
    print_header("Model", "Variables", "Parameters", "Steps", *times)
    ratios = []
    for name in arguments.names:
        row = run(name, arguments.rows)
        if "failure" in row:
            print_row([name, "", "", "", row["failure"], "", "", ""])
            continue
        ratios.append(row["ipopt"] / row["ours"])
        sizes = f"{row['variables']:,}", f"{row['parameters']:,}", f"{row['steps']:.1f}"
        ours = figures(1e3 * row["ours"]) + f" ({row['higher']} higher)" * (row["higher"] > 0)
        speed = ours, figures(1e3 * row["ipopt"]), figures(ratios[-1], 2)
        print_row([row["model"], *sizes, *speed, f"{row['first']:.0f}"])
    if ratios:
        print(f"\nThe geometric mean is **{geometric_mean(ratios):.1f}** times IPOPT.")


if __name__ == "__main__":
    main()
