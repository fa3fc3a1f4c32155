"""Time the oscillator's atlas and its lookup beside CasADi, and see how they grow with the nodes.

Times are CPU time of the whole process, so that a second thread is no advantage.
Usage: python -m experiments.benchmarks.atlas_speed [--cells 100 180 316]
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import print_header, print_row

PEER_POINTS_PER_AXIS = 30
LOOKUPS = 16_384


def cpu_seconds(run: Callable[[], object], repeats: int) -> float:
    """The shortest of several times."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        jax.block_until_ready(run())
        seconds.append(time.process_time() - start)
    return min(seconds)


def peer_seconds(case: pn.problems.Case, solver: str) -> float:
    """For one solve, warm-started from the neighbouring point of a grid."""
    alphas, order = case.grid(PEER_POINTS_PER_AXIS), peers.snake_order(PEER_POINTS_PER_AXIS)
    run = peers.prepare_sweep(peers.oscillator(), solver, case.u0, alphas, order)
    return cpu_seconds(run, 2) / len(alphas)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(case: pn.problems.Case, cells: int) -> list:
    start = time.process_time()
    atlas = pn.atlas(case.problem, case.u0, case.alpha0, case.box, cells=cells, tol=1.0)
    build = (time.process_time() - start) / len(atlas.points)
    alphas = np.random.default_rng(0).uniform(*case.box, (LOOKUPS, 2))
    found = np.mean(atlas(alphas).success)
    lookup = cpu_seconds(lambda: atlas(alphas), 5) / LOOKUPS
    ipopt, daqp = (peer_seconds(case, solver) for solver in ("ipopt", "daqp"))
    row = [f"{len(atlas.points):,}", f"{peak_gigabytes():.2f}"]
    for ours, theirs in ((build, ipopt), (lookup, daqp)):
        row += [f"{1e6 * ours:.1f}", f"{1e6 * theirs:.0f}", f"{theirs / ours:.1f}"]
    return [*row, f"{found:.2%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[100, 180, 316])
    grids = parser.parse_args().cells
    jax.config.update("jax_enable_x64", True)
    case = pn.problems.oscillator()
    pn.atlas(case.problem, case.u0, case.alpha0, case.box)  # compiles
    build, lookup = (
        ("Build, µs a node", "Warm IPOPT, µs", "Ratio"),
        ("Lookup, µs", "SQP with daqp, µs", "Ratio"),
    )
    print_header("Nodes", "Peak GB", *build, *lookup, "Found")
    for cells in sorted(grids):
        print_row(measure(case, cells))


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
