"""Bilevel programs of real size, each against an answer that does not use the library.

"Check" is F at our x with the follower solved by SciPy. "SciPy" is the least F that L-BFGS-B finds
on that function, with finite differences, from 4 starts.

Usage: python -m experiments.benchmarks.bilevel_large [names]
"""

import argparse
import time

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed
from tests.large_bilevel import control_weights, tolls, tuning

STUDIES = {"tuning": tuning, "tolls": tolls, "control": control_weights}


def compare(name: str) -> None:
    study = STUDIES[name]()

    def solve() -> pn.BilevelSolution:
        return jax.block_until_ready(pn.solve_bilevel(study.bilevel, study.x0, study.y0))

    before = time.process_time()
    solution, first = timed(solve)
    times = first, time.process_time() - before, timed(solve)[1]
    values = solution.F, study.value(np.asarray(solution.x)), study.reference(starts=4)
    status = pn.Status(int(solution.status)).name.lower()
    print_row([name, status, *(f"{F:.9g}" for F in values), *(f"{t:.1f}" for t in times)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STUDIES)}")
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    times = "First call, seconds", "Its CPU seconds", "Second call"
    print_header("Problem", "Status", "F", "Check", "SciPy", *times)
    for name in names or STUDIES:
        compare(name)


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
