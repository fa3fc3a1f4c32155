"""Look up three models' atlases at random parameters, and compare with IPOPT from the guess.

Where IPOPT's f is lower, its point either lies on a mapped sheet, which is a fault of the lookup,
or on none.

Usage: python -m experiments.benchmarks.atlas_lookup [--samples 1000] [run ...]
"""

import argparse

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.report import details, print_header, print_row, timed

# The model, and what differs from its `Case`.
RUNS = {
    "oscillator": ("oscillator", {}),
    "tank": ("stirred_tank", {}),
    "tank-from-0": ("stirred_tank", {"alpha0": [0.0, 1.0]}),
    "tank-jumps": ("stirred_tank", {"jumps": True}),
    "semi-batch": ("semi_batch", {}),
}
IPOPT_TOLERANCE = 1e-10
SAME_F = {"rtol": 1e-6, "atol": 1e-9}  # IPOPT's barrier leaves about its tolerance in f


def compare(run: str, samples: int) -> tuple[pn.Atlas, list]:
    name, changes = RUNS[run]
    case, twin = getattr(pn.problems, name)(), getattr(peers, name)()
    start = {"alpha0": case.alpha0, "box": case.box} | changes
    atlas, seconds = timed(lambda: pn.atlas(case.problem, case.u0, **start))
    alphas = np.random.default_rng(0).uniform(*atlas.box, (samples, 2))
    if name == "stirred_tank":  # half of the weights lie in the thin layer beside 1
        alphas[::2, 0] = 1 - 1e-3 * alphas[::2, 0]
    ours = atlas(alphas)
    f = np.where(ours.success, ours.f, np.inf)

    ipopt, guess = peers.ipopt(twin, tolerance=IPOPT_TOLERANCE), ravel_pytree(case.u0)[0]
    answers = [peers.solve(twin, ipopt, np.asarray(guess), alpha) for alpha in alphas]
    theirs = np.array([answer.f if answer.success else np.inf for answer in answers])
    same = np.isfinite(f) & np.isclose(f, theirs, **SAME_F)
    worse = np.flatnonzero(~same & (theirs < f))
    faults = sum(np.isclose(atlas.at(alphas[k]).f, theirs[k], **SAME_F).any() for k in worse)
    neither = np.isinf(f) & np.isinf(theirs)
    counts = same.sum(), np.sum(~same & (f < theirs)), faults, len(worse) - faults, neither.sum()
    mesh = len(atlas.points), len(atlas.regions), len(atlas.unresolved)
    return atlas, [run, atlas.status.name.lower(), *mesh, f"{seconds:.0f}", *counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", metavar="run", help=", ".join(RUNS))
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    if not set(arguments.runs) <= set(RUNS):
        parser.error(f"the runs are {', '.join(RUNS)}")
    jax.config.update("jax_enable_x64", True)
    counts = "Same f", "Lower f", "Higher, mapped", "Higher, not mapped", "Both fail"
    print_header("Run", "Status", "Nodes", "Regions", "Unresolved", "First build, s", *counts)
    atlases = {}
    for run in arguments.runs or RUNS:
        atlases[run], row = compare(run, arguments.samples)
        print_row(row)
    with details():
        for run, atlas in atlases.items():
            print(f"\n{run}: {atlas}", *atlas.regions, sep="\n  ")


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
