"""How time and memory grow with the number of points, and with the number of variables.

Usage: python experiments/scaling.py [points] [variables]
"""

import multiprocessing
import resource
import sys

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import peers
import pnlp_jax as pn
from report import print_header, print_row, timed


def ready(call, *arguments):
    return lambda: jax.block_until_ready(call(*arguments))


def measure_points(per_axis: int) -> list:
    """The peak covers the whole process, JAX and the compiler included."""
    jax.config.update("jax_enable_x64", True)
    case = pn.problems.oscillator()
    sweep = ready(pn.sweep, case.problem, case.u0, case.grid(per_axis))
    sweep()
    solution, seconds = timed(sweep)
    count, size = len(solution), sum(leaf.nbytes for leaf in jax.tree.leaves(solution)) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    cells = f"{1e6 * seconds / count:.2f}", f"{size:.0f}", f"{peak - size:.0f}"
    return [count, int(solution.success.sum()), *cells]


def points() -> None:
    print_header("Points", "Solved", "Per point, µs", "Results, MB", "Peak less results, MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for row in fresh.imap(measure_points, (316, 562, 1000)):
            print_row(row)


def variables(per_axis: int = 16) -> None:
    print("\nSemi-batch reactor: milliseconds for a cold solve, and for each point of a sweep")
    titles = "solve", "IPOPT", "sweep", "warm IPOPT", "Largest gap in f", "First calls, s"
    print_header("Variables", *titles)
    sizes, times = [], []
    for intervals in (10, 40, 100):
        case, twin = pn.problems.semi_batch(intervals), peers.semi_batch(intervals)
        flat, alphas = np.asarray(ravel_pytree(case.u0)[0]), case.grid(per_axis)
        solve = ready(pn.solve, case.problem, case.u0, case.alpha0)
        sweep = ready(pn.sweep, case.problem, case.u0, alphas)
        first = timed(solve)[1], timed(sweep)[1]
        (one, solve_time), (many, sweep_time) = timed(solve, 3), timed(sweep, 2)
        ipopt = peers.ipopt(twin)
        cold, cold_time = timed(lambda: peers.solve(twin, ipopt, flat, case.alpha0), 3)  # noqa: B023
        order = peers.snake_order(per_axis)
        warm, warm_time = timed(peers.prepare_sweep(twin, "ipopt", flat, alphas, order))
        gaps = np.append(np.where(many.success, many.f - warm, np.nan), one.f - cold.f)
        seconds = solve_time, cold_time, sweep_time / len(alphas), warm_time / len(alphas)
        cells = [f"{1e3 * s:.3g}" for s in seconds] + [f"{np.abs(gaps).max():.0e}"]
        print_row([flat.size, *cells, f"{first[0]:.0f} and {first[1]:.0f}"])
        sizes.append(flat.size)
        times.append(seconds[::2])
    powers = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    print(f"\nTime grows as n^{powers[0]:.2f} for solve and n^{powers[1]:.2f} for sweep.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("points", "variables"):
        {"points": points, "variables": variables}[name]()
