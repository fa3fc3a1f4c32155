"""Programs that are built around their answer, solved in each way and in both precisions.

Usage: python -m experiments.benchmarks.planted_answers [family ...] [--problems 1000]

Each is judged by the error in every variable: see `experiments/shared/planted.py`.
"""

import argparse

import jax
import numpy as np

from experiments.shared.planted import FAMILIES, SWEPT, WAYS, Trial
from experiments.shared.report import details, print_header, print_row


def verdicts_of(family: str, dtype, problems: int) -> dict[str, dict[int, str]]:
    """For each way, by seed. A sweep counts for as many problems as it has rows."""
    verdicts: dict[str, dict[int, str]] = {way: {} for way in WAYS}
    for seed in range(problems):
        trial = Trial(family, seed, dtype)
        for way in WAYS:
            if way != "sweep" or seed < problems // SWEPT:
                verdicts[way][seed] = getattr(trial, way)()
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--problems", type=int, default=1000, help="for each family and way")
    arguments = parser.parse_args()
    print_header("Family", "Precision", *WAYS, "False successes")
    for family in arguments.families:
        for dtype in (np.float64, np.float32):
            with jax.enable_x64(dtype is np.float64):
                verdicts = verdicts_of(family, dtype, arguments.problems)
            shares, wrong = [], 0
            for way, by_seed in verdicts.items():
                found = list(by_seed.values())
                shares.append(f"{100 * found.count('right') / len(found):.1f}")
                wrong += found.count("WRONG")
                with details():
                    if rest := [f"{k}: {v}" for k, v in by_seed.items() if v != "right"]:
                        print(family, dtype.__name__, way, *rest[:12], sep="; ")
            print_row([f"`{family}`", dtype.__name__, *shares, wrong])
            jax.clear_caches()


if __name__ == "__main__":
    main()
