"""Count the factorisations that a sweep makes one after another, in the configuration for a GPU.

Usage: python -m experiments.benchmarks.sequential_steps [case ...] [--rows 16384]

On a GPU that count sets the time, as each factorisation takes all lanes at once. It is the same on
any device, so a CPU can stand in: it gets the lanes that a GPU with 16 GB would.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared.minibatches import QP, nonconvex_layer, random_programs
from experiments.shared.report import print_header, print_row
from experiments.shared.stand_in import planned_for_a_gpu
from pnlp_jax.model.instance import Instance


@contextmanager
def counted_as_on_a_gpu() -> Iterator[list[int]]:
    """The list gets the number of lanes of each factorisation."""
    widths: list[int] = []
    factorise = Instance.factorise

    def counted(nlp: Instance, system: Any) -> Any:
        width = math.prod(nlp.lanes)
        jax.debug.callback(lambda: widths.append(width))
        return factorise(nlp, system)

    with planned_for_a_gpu(), mock.patch.object(Instance, "factorise", counted):
        yield widths
        jax.effects_barrier()


def on_grid(case: pn.problems.Case) -> Callable[[int], pn.Solution]:
    return lambda count: pn.sweep(case.problem, case.u0, case.grid(math.isqrt(count)))


def unrelated_nonconvex(count: int, own_guesses: bool) -> pn.Solution:
    problem, u0, targets = nonconvex_layer(10, count)
    return pn.sweep(problem, u0, targets, guesses=np.tile(u0, (count, 1)) if own_guesses else None)


CASES: dict[str, Callable[[int], pn.Solution]] = {
    "projection, grid": on_grid(pn.problems.projection()),
    "oscillator, grid": on_grid(pn.problems.oscillator()),
    "linear_mpc, grid": on_grid(pn.problems.linear_mpc()),
    "quadratic, unrelated": lambda count: pn.sweep(QP, np.zeros(12), random_programs(12, count)),
    "nonconvex, unrelated": lambda count: unrelated_nonconvex(count, False),
    "nonconvex, own guesses": lambda count: unrelated_nonconvex(count, True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[""], help="parts of their names")
    parser.add_argument("--rows", type=int, default=16384)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("Case", "Solved", "Infeasible", "Other", "Lanes", "Factorisations in sequence")
    for name, sweep in CASES.items():
        if any(part in name for part in arguments.cases):
            with counted_as_on_a_gpu() as widths:
                status = np.asarray(sweep(arguments.rows).status)
            print_row(
                [name, *np.bincount(np.minimum(status, 2), minlength=3), max(widths), len(widths)]
            )


if __name__ == "__main__":
    main()
