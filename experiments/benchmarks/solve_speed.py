"""Time one `pn.solve` from a cold guess beside IPOPT, each case in a fresh process.

Usage: python -m experiments.benchmarks.solve_speed [model ...]

IPOPT has exact derivatives from expanded SX functions. Its first call includes building those. The
peak memory covers the whole process, compiler included, before IPOPT is set up.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.isolation import add_limits, isolated, peak_megabytes
from experiments.shared.report import figures, print_header, print_row, timed
from experiments.shared.sparse_cases import FAMILIES
from experiments.shared.twinned import Case, flat

REPEAT_SECONDS = 3.0
MOST_REPEATS = 20
SAME_COST = 1e-6  # relative; IPOPT's barrier leaves about 1e-9 for each active inequality


def best_time(run: Callable[[], Any]) -> float:
    seconds = timed(run)[1]
    repeats = min(MOST_REPEATS, int(REPEAT_SECONDS / seconds))
    return min(seconds, timed(run, repeats)[1]) if repeats else seconds


@pn.execution("compiled")
def measure(build: Callable[[], Case]) -> dict[str, Any]:
    case = build()

    def solve() -> pn.Solution:
        return jax.block_until_ready(pn.solve(case.problem, case.u0, case.alpha))

    solution, first = timed(solve)
    ours, peak = best_time(solve), peak_megabytes()
    twin, building = timed(case.twin)
    ipopt, set_up = timed(lambda: peers.ipopt(twin))
    peer = partial(peers.solve, twin, ipopt, flat(case.u0), flat(case.alpha))
    found, solving = timed(peer)
    is_higher = found.success and solution.f - found.f > SAME_COST * abs(found.f)
    return {
        "variables": flat(case.u0).size,
        "fault": "higher f" if is_higher else None if solution.success else "fails",
        "steps": int(solution.steps),
        "first": first,
        "ours": ours,
        "peak": peak,
        "ipopt": best_time(peer) if found.success else None,
        "iterations": ipopt.stats()["iter_count"],
        "ipopt_first": building + set_up + solving,
    }


def report(model: str, row: dict[str, Any]) -> float | None:
    """Print a row. Returns IPOPT's time over ours, if both are right."""
    ratio = row["ipopt"] / row["ours"] if row["ipopt"] and not row["fault"] else None
    ours = row["fault"] or figures(1e3 * row["ours"]), row["steps"]
    theirs = figures(1e3 * row["ipopt"]) if row["ipopt"] else "fails", row["iterations"]
    firsts = figures(row["first"], 2), figures(row["ipopt_first"], 2)
    speed_up, memory = figures(ratio, 2) if ratio else "", f"{row['peak'] / 1e3:.1f}"
    print_row([model, f"{row['variables']:,}", *ours, *theirs, speed_up, *firsts, memory])
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(FAMILIES), help=f"among {[*FAMILIES]}")
    add_limits(parser, seconds=600)
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(FAMILIES):
        parser.error(f"choose names among {', '.join(FAMILIES)}")
    run = partial(isolated, measure, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    times = "`solve`, ms", "Steps", "IPOPT, ms", "Iterations", "Times IPOPT"
    titles = "Model", "Variables", *times, "First call, s", "IPOPT's, s", "Memory, GB"
    print_header(*titles)
    ratios = []
    for family in map(FAMILIES.get, arguments.names):
        for size in family.sizes:
            row = run(partial(family.build, size))
            if "failure" in row:
                print_row([family.title, f"size {size}", row["failure"], *[""] * (len(titles) - 3)])
            ratios.append(None if "failure" in row else report(family.title, row))
    if known := list(filter(None, ratios)):
        print(
            f"\nIn the geometric mean, `solve` is **{geometric_mean(known):.1f}** times as fast as "
            f"IPOPT, on the {len(known)} of {len(ratios)} cases where both are right."
        )


if __name__ == "__main__":
    main()
