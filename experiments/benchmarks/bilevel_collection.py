"""`solve_bilevel` with its defaults, beside IPOPT multistart on the relaxed KKT form.

IPOPT gets as many starts. From each it solves a sequence of problems with mu_i * -g_i <= t, for
falling t. Nobody checks its follower. Times leave out compilation and CasADi's set-up.

The small quadratic programs are padded to one shape, so that they share a compilation; their
times are those of the padded program. `--unpadded` compiles each by itself.

Usage: python -m experiments.benchmarks.bilevel_collection [names or groups] [options]
"""

import argparse
import collections
import dataclasses
import sys

import casadi as ca
import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.isolation import peak_megabytes
from experiments.shared.report import details, print_header, print_row, timed
from pnlp_jax.problems import BilevelCase
from tests.quadratic_bilevel import NX, NY, padded

RELAXATIONS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
AGREEMENT_IN_F = 1e-5
AGREEMENT_FOR_IPOPT = 1e-3  # the last relaxation leaves an error of about its square root

# nx, ny and rho. The sizes are those of Case's thesis (Waterloo, 1997), and so is rho where the
# copy was legible. U2 and U6 are known only by their size. The T programs are mixed at random.
GENERATED = {
    "U1": (5, 5, [1, 1, 1.5, 2, 3]),
    "U2": (10, 5, [1.25, 1.5, 1.75, 2, 4]),
    "U3": (10, 10, [1] * 7 + [2, 2, 7]),
    "U4": (15, 10, [1] * 4 + [1.5, 2, 2, 2, 5, 9]),
    "U5": (15, 20, [1] * 3 + [1.5] * 6 + [2] * 4 + [3] * 2),
    "U6": (25, 25, [1, 1.5, 1.75, 2, 3] * 5),
    "U7": (50, 10, np.array([5, 5, 5, 5, 7, 8, 9, 13, 18, 23]) / 4),
    "U8": (10, 60, [1.6] * 5 + [3] * 5),
    "T1": (4, 2, [1.5, 3]),
    "T2": (5, 5, [1, 1.25, 1.75, 2, 3]),
    "T3": (5, 10, [1, 1, 1.5, 2, 2]),
    "T4": (10, 5, [1, 1, 1, 1, 2]),
    "T5": (10, 15, [1, 1, 1, 1.5, 1.5, 1.5, 1.5, 3, 5, 7]),
}


def all_cases() -> dict[str, BilevelCase]:
    return pn.problems.bilevel_collection() | {
        name: pn.problems.generated_bilevel(*sizes, seed=0 if name[0] == "T" else None)
        for name, sizes in GENERATED.items()
    }


def chosen(cases: dict[str, BilevelCase], names: list[str]) -> dict[str, BilevelCase]:
    unknown = set(names) - set(cases) - {case.group for case in cases.values()}
    if unknown:
        sys.exit(f"Unknown: {', '.join(unknown)}. Give a group, or some of {', '.join(cases)}.")
    return {k: case for k, case in cases.items() if not names or {k, case.group} & set(names)}


def in_shared_shape(case: BilevelCase) -> BilevelCase:
    if case.group not in ("linear", "quadratic"):
        return case
    bilevel = padded(case.bilevel, len(case.x0), len(case.y0))
    return dataclasses.replace(case, bilevel=bilevel, x0=np.zeros(NX), y0=np.zeros(NY))


def relaxed_twin(case: BilevelCase) -> peers.Twin:
    x, y, t = ca.SX.sym("x", len(case.x0)), ca.SX.sym("y", len(case.y0)), ca.SX.sym("t")
    entries = [np.array([v[i] for i in range(v.numel())] + [None], object)[:-1] for v in (x, y)]

    def rows(function) -> ca.SX:
        parts = function(*entries) if function else []
        flat = (e for part in parts for e in (part if isinstance(part, np.ndarray) else [part]))
        return ca.vertcat(ca.SX(0, 1), *flat)

    G, g = rows(case.bilevel.G), rows(case.bilevel.g)
    mu = ca.SX.sym("mu", g.numel())
    stationarity = ca.gradient(case.bilevel.f(*entries) + ca.dot(mu, g), y)
    lower = np.r_[np.full(x.numel() + y.numel(), -np.inf), np.zeros(mu.numel())]
    u, inequalities = ca.vertcat(x, y, mu), ca.vertcat(G, g, -mu * g - t)
    upper = np.full_like(lower, np.inf)
    return peers.Twin(u, t, case.bilevel.F(*entries), inequalities, stationarity, lower, upper)


def ipopt_multistart(case: BilevelCase, starts: int) -> tuple[float, float]:
    """The lowest F, and the seconds taken."""
    twin, random = relaxed_twin(case), np.random.default_rng(0)
    cold, warm = peers.ipopt(twin), peers.ipopt(twin, warm=True)

    def from_start(spread: float) -> float:
        solution = spread * random.normal(size=len(twin.lower))
        for k, t in enumerate(RELAXATIONS):
            solution = peers.solve(twin, warm if k else cold, solution, t)
            if not solution.success:
                return np.inf
        return solution.f

    spreads = np.r_[0, np.resize([0.3, 1, 3, 10], starts - 1)]
    return timed(lambda: min(map(from_start, spreads)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--unpadded", action="store_true")
    parser.add_argument("--no-ipopt", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    totals: dict = collections.defaultdict(lambda: np.zeros(5))
    compilations = []
    with details():
        print_header(
            "Problem", "Optimum", "F", "Status", "Seconds", "Compiling", "IPOPT F", "Seconds"
        )
        for name, case in chosen(all_cases(), arguments.names).items():
            own = case if arguments.unpadded else in_shared_shape(case)

            def solve(own=own) -> pn.BilevelSolution:
                return jax.block_until_ready(pn.solve_bilevel(own.bilevel, own.x0, own.y0))

            first = timed(solve)[1]
            solution, seconds = timed(solve)
            compilations.append(compiling := max(first - seconds, 0.0))
            theirs, their_seconds = (
                (np.nan, 0.0)
                if arguments.no_ipopt
                else ipopt_multistart(case, len(solution.starts))
            )
            errors = np.abs(np.array([solution.F, theirs]) - case.best) / max(1, abs(case.best))
            solved = bool(solution.success) and errors[0] <= AGREEMENT_IN_F
            totals[case.group] += [
                1,
                solved,
                seconds,
                errors[1] <= AGREEMENT_FOR_IPOPT,
                their_seconds,
            ]
            status = pn.Status(int(solution.status)).name.lower()
            ours = f"{solution.F:.6g}", status, f"{seconds:.2f}", f"{compiling:.0f}"
            print_row([name, f"{case.best:.6g}", *ours, f"{theirs:.6g}", f"{their_seconds:.2f}"])
    print_header("Group", "Problems", "Solved", "Seconds", "IPOPT solves", "Its seconds")
    for group, total in totals.items():
        print_row([group, *(f"{value:.3g}" for value in total)])
    print(
        f"\nThe longest compilation took {max(compilations):.0f} s, and the whole run "
        f"{peak_megabytes() / 1e3:.1f} GB."
    )


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
