"""Time `pn.sweep` beside warm-started CasADi solvers, and check every point against IPOPT.

Usage: python experiments/sweep_speed.py [case ...] [--points 100]

It runs on whatever device JAX chooses.
"""

import argparse
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import own_models
import peers
import pnlp_jax as pn
from pnlp_jax.backend.kernel import kernel
from pnlp_jax.core.kkt import NewtonSystem
from pnlp_jax.core.scaling import Scale
from pnlp_jax.local.active_set import Iterate
from pnlp_jax.model.compile import prepare
from pnlp_jax.model.linearisation import linearise
from pnlp_jax.sweeps.pool import lanes_for
from report import print_header, print_row, recorded_compilations, timed

CASES = ("projection", "oscillator", "oscillator-30", *own_models.MODELS)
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
        return f"{1e6 * self.seconds / len(self.f):.3g}" + f" ({wrong} wrong)" * (wrong > 0)


def case_and_twin(name: str) -> tuple[pn.problems.Case, peers.Twin]:
    if name in own_models.MODELS:
        return own_models.case_and_twin(name)
    name, *size = name.split("-")
    return tuple(getattr(module, name)(*map(int, size)) for module in (pn.problems, peers))


def newton_step_seconds(case: pn.problems.Case, alphas: np.ndarray, repeats: int) -> float:
    """One Hessian, one factorisation and one solve for each point: the practical floor."""
    model, x0, rows = prepare(case.problem, case.u0, alphas, batched=True)
    lanes = lanes_for(model)
    batches = np.resize(rows, (-(-len(rows) // lanes), lanes, rows.shape[1])).transpose(0, 2, 1)

    @kernel
    def steps(model, batches):
        start = jax.tree.map(lambda v: jnp.repeat(v[:, None], lanes, 1), Iterate.at(model, x0))

        def step(alpha):
            # Tied to alpha, so that the compiler cannot take the work out of the loop.
            point = jax.lax.optimization_barrier((start, alpha))[0]
            lin = linearise(model, point.x, point.y, alpha, sparse=True)
            scale = Scale.plain(jnp.ones_like(point.x), jnp.ones_like(point.y), jnp.ones(lanes))
            factor = NewtonSystem.assemble(lin, scale, point.weights).factorise(model)
            return factor.solve(-lin.value.gradient, -lin.value.c)

        return jax.lax.map(step, batches)

    seconds = timed(lambda: jax.block_until_ready(steps(model, batches)), repeats + 1)[1]
    return seconds * len(rows) / (len(batches) * lanes)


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
    print_row(
        [
            name,
            *(each.cell(ipopt) for each in (run, *runs.values())),
            f"{speed_up:.1f}" if correct else "none is correct",
            f"{ipopt.seconds / seconds:.0f}",
            f"{seconds / newton_step_seconds(case, alphas, repeats):.1f}",
            f"{first_seconds:.1f} s",
            len(compilations),
        ]
    )
    return speed_up


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=f"among {CASES}")
    parser.add_argument("--points", type=int, default=100, help="grid points per axis")
    parser.add_argument("--repeats", type=int, default=7, help="the best time of these counts")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Microseconds for each point, on {jax.devices()}")
    ratios = "Times SQP", "Times IPOPT", "Newton steps"
    print_header("Case", "sweep", *peers.SWEEP_SOLVERS, *ratios, "First call", "Later compilations")
    speed_ups = [compare(name, arguments.points, arguments.repeats) for name in arguments.cases]
    if known := [ratio for ratio in speed_ups if ratio]:
        print(f"\nGeometric mean over the fastest correct SQP: {np.exp(np.log(known).mean()):.1f}")


if __name__ == "__main__":
    main()
