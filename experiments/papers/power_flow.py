"""Solve AC optimal power flow and sweep it over scaled loads, checked against PGLib and IPOPT.

Usage: python -m experiments.papers.power_flow [case14_ieee case118_ieee ...] [--points 64]

The exit status is nonzero if a solve fails or a cost differs. See power_networks.py for the data.
"""

import argparse
import sys
from functools import partial

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.power_networks import PUBLISHED_COSTS, power_flow
from experiments.shared.report import print_header, print_row, timed
from experiments.shared.twinned import flat

PUBLISHED_TOLERANCE = 5e-5  # the published costs have five digits
PEER_TOLERANCE = 1e-6
LOAD_FACTORS = 0.8, 1.1


def ready(call, *arguments) -> pn.Solution:
    return jax.block_until_ready(call(*arguments))


def check_solve(name: str) -> bool:
    case = power_flow(name)
    twin, solution = case.twin(), pn.solve(case.problem, case.u0, case.alpha)
    peer = peers.solve(twin, peers.ipopt(twin), flat(case.u0), flat(case.alpha))
    cost, published = float(solution.f), PUBLISHED_COSTS[name]
    agrees = (
        bool(solution.success)
        and abs(cost / published - 1) <= PUBLISHED_TOLERANCE
        and abs(cost / peer.f - 1) <= PEER_TOLERANCE
    )
    print_row([name, f"{cost:.3f}", f"{peer.f:.3f}", published, int(solution.steps), agrees])
    return agrees


def check_sweep(name: str, points: int) -> bool:
    case, factors = power_flow(name), np.linspace(*LOAD_FACTORS, points)
    loads = jax.tree.map(partial(np.outer, factors), case.alpha)
    sweep = partial(ready, pn.sweep, case.problem, case.u0, loads)
    first = timed(sweep)[1]
    solutions, seconds = timed(sweep)
    rows = np.outer(factors, flat(case.alpha))
    costs, peer_seconds = timed(
        peers.prepare_sweep(case.twin(), "ipopt", flat(case.u0), rows, np.arange(points))
    )
    solved, gap = int(solutions.success.sum()), np.abs(solutions.f / costs - 1).max()
    times = f"{first:.1f}", *(f"{1e3 * s / points:.2f}" for s in (seconds, peer_seconds))
    print_row([name, f"{solved} of {points}", *times, f"{gap:.0e}"])
    return solved == points and gap <= PEER_TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["case14_ieee", "case118_ieee"])
    parser.add_argument("--points", type=int, default=64, help="load factors in each sweep")
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(PUBLISHED_COSTS):
        parser.error(f"choose names among {', '.join(PUBLISHED_COSTS)}")
    jax.config.update("jax_enable_x64", True)

    print_header("Network", "Cost", "IPOPT", "Published", "Steps", "Agrees")
    passed = [check_solve(name) for name in arguments.names]
    times = "First call, s", "Per point, ms", "Warm IPOPT, ms"
    print_header("Network", "Solved", *times, "Largest gap in cost")
    passed += [check_sweep(name, arguments.points) for name in arguments.names]
    if not all(passed):
        sys.exit("A solve failed, or a cost differs from its reference.")


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
