"""Memory and memory mappings over many problems in a row, as in a long notebook. Linux only.

Usage: python -m experiments.benchmarks.long_session [count=200] [sweep]

Each problem has a power of its own, so each compiles anew.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row


def main(count: int, sweeps: bool) -> None:
    print_header("Problems", "Resident, MB", "Mappings")
    for k in range(1, count + 1):
        problem = pn.Problem(
            lambda u, a, k=k: jnp.sum((u - a) ** 2) + (u[0] / 2) ** (2 * k + 2),
            g=lambda u, a: u @ u - 1,
        )
        call, alpha = (pn.sweep, np.ones((20, 2))) if sweeps else (pn.solve, np.ones(2))
        assert np.all(call(problem, np.zeros(2), alpha).success)
        if k % max(count // 4, 1) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print_row([k, pages * 4096 // 10**6, Path("/proc/self/maps").read_text().count("\n")])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with pn.execution("compiled"):
        main(next((int(a) for a in sys.argv[1:] if a.isdigit()), 200), "sweep" in sys.argv)
