"""Time `pn.trace` on the oscillator along a line of initial states, and measure its memory.

Usage: python -m experiments.benchmarks.trace_speed [--repeats 20] [--skip-critical]
"""

import argparse
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import details, print_header, print_row, timed

ORIGIN, DIRECTION = np.array([0.0, 0.1]), np.array([1.0, 0.4])
INTERVAL = (-0.8, 0.7)
PEER_SOLVES = 100
CASE = pn.problems.oscillator()
LINE = pn.Problem(
    lambda u, t: CASE.problem.f(u, ORIGIN + t * jnp.asarray(DIRECTION)),
    g=lambda u, t: CASE.problem.g(u, ORIGIN + t * jnp.asarray(DIRECTION)),
    lower=CASE.problem.lower,
    upper=CASE.problem.upper,
)


def trace(keep: str = "minima", **options: float) -> pn.Curve:
    return pn.trace(LINE, CASE.u0, 0.0, INTERVAL, keep=keep, **options)


def race(repeats: int) -> None:
    _, first = timed(trace)
    curve, ours = timed(trace, repeats)
    # IPOPT gets the part of the line on which the problem is feasible.
    ends = float(curve.points.alpha.min()), float(curve.points.alpha.max())
    ts = np.linspace(*ends, PEER_SOLVES + 2)[1:-1]
    alphas, order = ORIGIN + ts[:, None] * DIRECTION, np.arange(PEER_SOLVES)
    sweep = peers.prepare_sweep(peers.oscillator(), "ipopt", np.asarray(CASE.u0), alphas, order)
    f, theirs = timed(sweep, repeats)
    error = max(abs(float(curve.at(t).f[0]) - value) for t, value in zip(ts, f, strict=True))
    peer = f"{PEER_SOLVES} warm IPOPT solves, ms", "Difference in f"
    print_header("Events", "`trace`, ms", *peer, "First call, s")
    times = f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}"
    print_row([len(curve.singular), *times, f"{error:.0e}", f"{first:.0f}"])


def memory() -> None:
    print_header("max_step", "Points", "Result, bytes per point", "Host peak, bytes per point")
    for max_step in (0.02, 0.004, 0.001):
        tracemalloc.start()
        curve = trace(max_step=max_step)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        held = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(curve))
        count = len(curve.points)
        print_row([max_step, count, held // count, peak // count])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--skip-critical", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    race(arguments.repeats)
    with details():
        memory()
        if not arguments.skip_critical:
            curve, seconds = timed(lambda: trace("critical"))
            print(f'\nWith keep="critical", in {seconds:.0f} s including compilation:\n{curve}')


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
