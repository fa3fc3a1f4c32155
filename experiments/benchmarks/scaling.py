"""How time and memory grow with the number of points of a sweep.

Usage: python -m experiments.benchmarks.scaling
"""

import multiprocessing
import resource

import jax

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed


def ready(call, *arguments):
    return lambda: jax.block_until_ready(call(*arguments))


def measure_points(per_axis: int) -> list:
    """The peak covers the whole process, JAX and the compiler included."""
    jax.config.update("jax_enable_x64", True)
    case = pn.problems.oscillator()
    sweep = ready(pn.sweep, case.problem, case.u0, case.grid(per_axis))
    with pn.execution("compiled"):
        sweep()
        solution, seconds = timed(sweep)
    count, size = len(solution), sum(leaf.nbytes for leaf in jax.tree.leaves(solution)) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    cells = f"{1e6 * seconds / count:.2f}", f"{size:.0f}", f"{peak - size:.0f}"
    return [f"{count:,}", f"{solution.success.sum():,}", *cells]


def main() -> None:
    print_header("Points", "Solved", "Per point, µs", "Results, MB", "Peak less results, MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for row in fresh.imap(measure_points, (316, 562, 1000)):
            print_row(row)


if __name__ == "__main__":
    main()
