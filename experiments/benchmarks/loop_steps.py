"""Count the steps that the loops of a sparse sweep take in sequence, in the plan for a GPU.

Usage: python -m experiments.benchmarks.loop_steps

Each such step costs a GPU several launches, however little it does. The rows and the lanes are the
same in both columns; only the layout of the factorisation differs.
"""

from contextlib import nullcontext
from unittest import mock

import jax
import numpy as np

import pnlp_jax as pn
from experiments.benchmarks import scattered_speed
from experiments.shared.report import print_header, print_row
from experiments.shared.sparse_cases import FAMILIES
from experiments.shared.stand_in import counted_loops, planned_for_a_gpu
from pnlp_jax.linalg import sparse

# A case of `scattered_speed`, another size for it, and the rows.
CASES = ("power_14", "case57_ieee", 256), ("cart_pole", 160, 64)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_header("Model", "Variables", "Rows", "Solved", "Steps", "With a CPU's layout")
    for name, size, count in CASES:
        family, _, scatter = scattered_speed.CASES[name]
        case, random = FAMILIES[family].build(size), np.random.default_rng(0)
        rows = [scatter(case.alpha, random) for _ in range(count)]
        alphas = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        totals = []
        for layout in (mock.patch.object(sparse, "_step_weight", return_value=1), nullcontext()):
            with layout, planned_for_a_gpu(), counted_loops() as steps:
                solved = int(pn.sweep(case.problem, case.u0, alphas).success.sum())
            totals.append(f"{sum(n for (kind, _), n in steps.items() if kind != 'cond'):,}")
        variables = sum(map(np.size, jax.tree.leaves(case.u0)))
        print_row([FAMILIES[family].title, variables, count, solved, *reversed(totals)])


if __name__ == "__main__":
    main()
