"""Time `pn.sweep` beside warm-started CasADi solvers, and check every point against IPOPT.

Usage: python -m experiments.benchmarks.sweep_speed [case ...] [--points 100]

It runs on whatever device JAX chooses.
"""

import argparse
from dataclasses import dataclass
from statistics import geometric_mean

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers, small_controls, small_models
from experiments.shared.report import figures, print_header, print_row, recorded_compilations, timed

GROUPS = {
    "the control problems": (*small_controls.CONTROLS, "oscillator", "oscillator-30"),
    "those with 3 or 4 variables": ("projection", *small_models.MODELS),
}
CASES = [name for names in GROUPS.values() for name in names]
AGREEMENT_IN_F = 1e-6


@dataclass(frozen=True)
class Run:
    f: np.ndarray
    seconds: float

    def wrong_points(self, reference: "Run") -> int:
        # Written so that NaN counts as wrong.
        return int(np.sum(~(np.abs(self.f - reference.f) <= AGREEMENT_IN_F)))

    def cell(self, reference: "Run") -> str:
        wrong = self.wrong_points(reference)
        return figures(1e6 * self.seconds / len(self.f)) + f" ({wrong} wrong)" * (wrong > 0)


def case_and_twin(name: str) -> tuple[pn.problems.Case, peers.Twin]:
    if name in small_controls.CONTROLS:
        return small_controls.case_and_twin(name)
    if name in small_models.MODELS:
        return small_models.case_and_twin(name)
    name, *size = name.split("-")
    return tuple(getattr(module, name)(*map(int, size)) for module in (pn.problems, peers))


def compare(name: str, points_per_axis: int, repeats: int) -> float | None:
    """Print a row. Returns the speed-up over the fastest correct SQP solver, if there is one."""
    case, twin = case_and_twin(name)
    alphas, order = case.grid(points_per_axis), peers.snake_order(points_per_axis)
    runs = {}
    for solver in peers.SWEEP_SOLVERS:
        sweep = peers.prepare_sweep(twin, solver, case.u0, alphas, order)
        runs[solver] = Run(*timed(sweep))
        if runs[solver].seconds < 2:  # a longer pass averages out the noise by itself
            runs[solver] = Run(*timed(sweep, repeats))

    def ours() -> pn.Solution:
        return jax.block_until_ready(pn.sweep(case.problem, case.u0, alphas))

    first_seconds = timed(ours)[1]
    with recorded_compilations() as compilations:
        solution, seconds = timed(ours, repeats)
    ipopt, run = runs["ipopt"], Run(np.where(solution.success, solution.f, np.nan), seconds)
    correct = [r.seconds for k, r in runs.items() if k != "ipopt" and not r.wrong_points(ipopt)]
    speed_up = min(correct) / seconds if correct else None
    is_limited = np.hstack([solution.mu, solution.mu_bounds]).any(axis=1)
    print_row(
        [
            name.split("-")[0].replace("_", " ").capitalize(),
            len(case.u0),
            f"{np.mean(is_limited):.0%}",
            *(each.cell(ipopt) for each in (run, *runs.values())),
            f"{speed_up:.1f}" if correct else "none is correct",
            f"{ipopt.seconds / seconds:.0f}",
            f"{first_seconds:.0f}" + ", and compiles again" * bool(compilations),
        ]
    )
    return speed_up


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=f"among {CASES}")
    parser.add_argument("--points", type=int, default=100, help="grid points per axis")
    parser.add_argument("--repeats", type=int, default=7, help="the best time of these counts")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"{sorted(unknown)} are not among {CASES}")
    jax.config.update("jax_enable_x64", True)
    solvers = (name.upper() if name == "ipopt" else f"SQP, {name}" for name in peers.SWEEP_SOLVERS)
    ratios = "Times SQP", "Times IPOPT"
    print_header("Model", "Variables", "Limited", "`sweep`", *solvers, *ratios, "First call, s")
    means = []
    for group, names in GROUPS.items():
        chosen = [name for name in names if name in arguments.cases]
        speed_ups = [compare(name, arguments.points, arguments.repeats) for name in chosen]
        if known := [ratio for ratio in speed_ups if ratio]:
            means.append(f"**{geometric_mean(known):.1f}** on {group}")
    print(f"\nThe geometric mean over the fastest correct SQP is {', and '.join(means)}.")


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
