"""Map random multiparametric QPs, and compare the regions and the times with PPOPT's.

Usage: python -m experiments.benchmarks.atlas_mpqp [--seeds 5]
"""

import argparse
import contextlib
import io
from functools import partial

import equinox as eqx
import jax
import numpy as np
from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
from ppopt.mpqp_program import MPQP_Program

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed

VARIABLES, ROWS = 5, 12


class RandomQP(eqx.Module):
    """Minimise u'Hu/2 + u'F alpha subject to Gu <= w + S alpha, for |alpha| <= 1."""

    H: np.ndarray
    F: np.ndarray
    G: np.ndarray
    S: np.ndarray
    w: np.ndarray

    @classmethod
    def draw(cls, d: int, seed: int) -> "RandomQP":
        random, n = np.random.default_rng(seed), VARIABLES
        root, F, G, S = (random.normal(size=s) for s in ((n, n), (n, d), (ROWS, n), (ROWS, d)))
        return cls(root @ root.T / n + np.eye(n) / 2, F, G, S, random.uniform(0.5, 1.5, ROWS))

    def cost(self, u: jax.Array, alpha: jax.Array) -> jax.Array:
        return u @ (self.H @ u / 2 + self.F @ alpha)

    def limits(self, u: jax.Array, alpha: jax.Array) -> jax.Array:
        return self.G @ u - self.S @ alpha - self.w


def by_ppopt(qp: RandomQP, algorithm: mpqp_algorithm) -> set[tuple[int, ...]]:
    d = qp.F.shape[1]
    box = np.vstack([np.eye(d), -np.eye(d)]), np.ones((2 * d, 1))
    linear = np.zeros((VARIABLES, 1))
    with contextlib.redirect_stdout(io.StringIO()):
        # Its post-processing would drop redundant rows, and so renumber the others.
        program = MPQP_Program(
            qp.G, qp.w[:, None], linear, qp.F, qp.H, *box, qp.S, post_process=False
        )
        regions = solve_mpqp(program, algorithm).critical_regions
    return {tuple(sorted(region.active_set)) for region in regions}


def compare(d: int, seed: int) -> None:
    qp = RandomQP.draw(d, seed)

    def build() -> pn.Atlas:
        # The solution is linear in each region, so that a coarse grid is exact.
        start = pn.Problem(qp.cost, g=qp.limits), np.zeros(VARIABLES), np.zeros(d)
        return pn.atlas(*start, (-1, 1), cells=2, tol=1.0)

    _, first = timed(build)
    atlas, warm = timed(build)
    found = sorted(tuple(np.flatnonzero(region.active)) for region in atlas.regions)
    algorithms = mpqp_algorithm.combinatorial, mpqp_algorithm.geometric
    answers, seconds = zip(*(timed(partial(by_ppopt, qp, a)) for a in algorithms), strict=True)
    agrees = atlas.success and all(found == sorted(known) for known in answers)
    print_row([d, len(found), agrees, f"{warm:.2f}", f"{min(seconds):.2f}", f"{first:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5, help="problems for each d")
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    times = "`atlas`, s", "PPOPT's faster method, s", "First call, s"
    print_header("Parameters", "Regions", "As in PPOPT", *times)
    for d in (2, 3):
        for seed in range(seeds):
            compare(d, seed)


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
