"""How often `explore` holds the global minimum, beside IPOPT multistart given the same time.

Each family is a bowl with six random plane waves that drift with t, on a square with a moving
disc cut out. The reference is brute force: a fine grid, whose best local minima IPOPT polishes.

Usage: python -m experiments.benchmarks.multimodal [--families 20] [--slices 21] [--keep critical]
"""

import argparse
import itertools
import time

import casadi as ca
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import details, print_header, print_row, timed

WAVES = 6
HALF_SIDE = 2.0
GRID = 241
POLISHED = 5
AGREEMENT_IN_F = 1e-6


class Family(eqx.Module):
    """Its constants are arrays, so that all families share one compilation."""

    amplitude: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray  # at t = 0, and its rate
    hole: np.ndarray  # the centre at t = 0, and its velocity

    @classmethod
    def random(cls, seed: int) -> "Family":
        random = np.random.default_rng(seed)
        return cls(
            random.uniform(0.3, 1, WAVES),
            random.normal(0, 3, (WAVES, 2)),
            random.uniform(-np.pi, np.pi, (2, WAVES)),
            random.uniform(-1, 1, (2, 2)),
        )

    def f(self, u, t, xp=jnp):
        angles = [
            self.frequency[k, 0] * u[0]
            + self.frequency[k, 1] * u[1]
            + self.phase[0, k]
            + self.phase[1, k] * t
            for k in range(WAVES)
        ]
        waves = sum(self.amplitude[k] * xp.cos(angle) for k, angle in enumerate(angles))
        return 0.1 * (u[0] ** 2 + u[1] ** 2) + waves

    def g(self, u, t):
        return 0.5 - sum((u[i] - self.hole[0, i] - self.hole[1, i] * t) ** 2 for i in range(2))

    def problem(self) -> pn.Problem:
        own = jax.device_put(self)
        return pn.Problem(own.f, g=own.g, lower=-HALF_SIDE, upper=HALF_SIDE)

    def twin(self) -> peers.Twin:
        u, t, side = ca.SX.sym("u", 2), ca.SX.sym("t"), np.full(2, HALF_SIDE)
        return peers.Twin(u, t, self.f(u, t, ca), self.g(u, t), ca.SX(0, 1), -side, side)


def brute_force(family: Family, twin: peers.Twin, solver: ca.Function, t: float) -> float:
    ticks = np.linspace(-HALF_SIDE, HALF_SIDE, GRID)
    u = np.array(np.meshgrid(ticks, ticks))
    f = np.where(family.g(u, t) <= 0, family.f(u, t, np), np.inf)
    pits = (f == scipy.ndimage.minimum_filter(f, 9, mode="nearest")) & np.isfinite(f)
    starts = u[:, pits].T[np.argsort(f[pits])[:POLISHED]]
    polished = [peers.solve(twin, solver, start, t) for start in starts]
    return min([f.min(), *(solution.f for solution in polished if solution.success)])


def multistart(
    twin: peers.Twin, solver: ca.Function, ts: np.ndarray, seconds: float, seed: int
) -> tuple[np.ndarray, int]:
    """The lowest f in each slice, visited in turn until the time is up, and the starts made."""
    random, lowest = np.random.default_rng(seed), np.full(len(ts), np.inf)
    deadline = time.perf_counter() + seconds
    for starts in itertools.count():
        if time.perf_counter() > deadline:
            break
        k = starts % len(ts)
        solution = peers.solve(twin, solver, random.uniform(twin.lower, twin.upper), ts[k])
        lowest[k] = min(lowest[k], solution.f if solution.success else np.inf)
    return lowest, starts


def compare(seed: int, ts: np.ndarray, keep: str) -> np.ndarray:
    """Print one family's row, and return the share of slices that each method got right."""
    family = Family.random(seed)
    problem, twin = family.problem(), family.twin()

    def explore() -> tuple[pn.Diagram, np.ndarray]:
        diagram = pn.explore(problem, np.zeros(2), 0.0, (0.0, 1.0), keep=keep, progress=False)
        return diagram, np.asarray(diagram.lowest(ts).f)

    if seed == 0:
        explore()  # compiles
    (diagram, ours), seconds = timed(explore)
    theirs, starts = multistart(twin, peers.ipopt(twin), ts, seconds, seed)
    polisher = peers.ipopt(twin, warm=True)  # so that it stays in the valley it is given
    best = np.array([brute_force(family, twin, polisher, t) for t in ts])
    shares = np.mean(np.array([ours, theirs]) <= best + AGREEMENT_IN_F, axis=1)
    status, percentages = diagram.status.name.lower(), (f"{share:.0%}" for share in shares)
    print_row([seed, status, len(diagram.curves), f"{seconds:.2f}", starts, *percentages])
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", type=int, default=20)
    parser.add_argument("--slices", type=int, default=21)
    parser.add_argument("--keep", choices=("critical", "minima"), default="minima")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ts = np.linspace(0, 1, arguments.slices)
    with details():
        print_header("Family", "Status", "Curves", "Seconds", "IPOPT starts", "explore", "IPOPT")
        shares = np.mean(
            [compare(seed, ts, arguments.keep) for seed in range(arguments.families)], 0
        )
    print_header("Families", "Slices", "`explore` holds the global minimum", "IPOPT multistart")
    print_row([arguments.families, arguments.slices, *(f"{share:.1%}" for share in shares)])


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
