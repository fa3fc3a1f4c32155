"""Programs that are built around their answer, solved in each way and in both precisions.

Usage: python -m experiments.benchmarks.planted_answers [family ...] [--problems 1000]

Each is judged by the error in every variable: see `experiments/shared/planted.py`.
"""

import argparse

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared.planted import FAMILIES, SWEPT, WAYS, Trial
from experiments.shared.report import details, print_header, print_row


@pn.execution("interpreted")  # each family would otherwise compile a dozen kernels
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--problems", type=int, default=1000, help="for each family and way")
    arguments = parser.parse_args()
    print_header("Family", "Precision", *WAYS, "False successes")
    for family in arguments.families:
        for dtype in (np.float64, np.float32):
            shares, wrong = [], 0
            for way in WAYS:
                seeds = range(arguments.problems // (SWEPT if way == "sweep" else 1))
                with jax.enable_x64(dtype is np.float64):
                    verdicts = [getattr(Trial(family, seed, dtype), way)() for seed in seeds]
                shares.append(f"{100 * verdicts.count('right') / len(seeds):.1f}")
                wrong += verdicts.count("WRONG")
                with details():
                    if rest := [f"{k}: {v}" for k, v in enumerate(verdicts) if v != "right"]:
                        print(family, dtype.__name__, way, *rest[:12], sep="; ")
            print_row([f"`{family}`", dtype.__name__, *shares, wrong])
            jax.clear_caches()


if __name__ == "__main__":
    main()
