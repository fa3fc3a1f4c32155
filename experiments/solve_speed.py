"""Time one `pn.solve` from a cold guess beside IPOPT, each case in a fresh process.

Usage: python experiments/solve_speed.py [--tenfold] [name ...]

IPOPT has exact derivatives from expanded SX functions, and its set-up is not timed. Peak memory
covers the whole process, compiler included, before IPOPT is set up. With --tenfold, the names are
those of families, and the table shows how our time and memory grow with the size.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax

import peers
import pnlp_jax as pn
from isolation import add_limits, isolated, peak_megabytes
from report import print_header, print_row, timed
from sparse_cases import CASES, TENFOLD
from twinned import Case, flat

REPEAT_SECONDS = 3.0
MOST_REPEATS = 20
SAME_COST = 1e-6  # relative; IPOPT's barrier leaves about 1e-9 for each active inequality


def best_time(run: Callable[[], Any]) -> float:
    seconds = timed(run)[1]
    repeats = min(MOST_REPEATS, int(REPEAT_SECONDS / seconds))
    return min(seconds, timed(run, repeats)[1]) if repeats else seconds


def measure(build: Callable[[], Case], with_ipopt: bool) -> dict[str, Any]:
    case = build()

    def solve() -> pn.Solution:
        return jax.block_until_ready(pn.solve(case.problem, case.u0, case.alpha))

    solution, first = timed(solve)
    row = {
        "variables": flat(case.u0).size,
        "status": pn.Status(int(solution.status)).name.lower(),
        "steps": int(solution.steps),
        "first": first,
        "warm": best_time(solve),
        "peak": peak_megabytes(),
    }
    if with_ipopt:
        twin = case.twin()
        ipopt = peers.ipopt(twin)
        peer = partial(peers.solve, twin, ipopt, flat(case.u0), flat(case.alpha))
        found = peer()
        if not found.success:
            raise RuntimeError(f"IPOPT ends with {ipopt.stats()['return_status']}")
        row |= {
            "ipopt": best_time(peer),
            "iterations": ipopt.stats()["iter_count"],
            "gap": (float(solution.f) - found.f) / abs(found.f),
        }
    return row


OUR_TITLES = "Variables", "Status", "First call, s", "Peak, MB", "Steps", "Warm, ms"


def our_cells(row: dict[str, Any]) -> list[Any]:
    costs = f"{row['first']:.1f}", f"{row['peak']:.0f}", row["steps"], f"{1e3 * row['warm']:.2f}"
    return [row["variables"], row["status"], *costs]


def race(names: list[str], run: Callable[..., dict[str, Any]]) -> None:
    print_header("Case", *OUR_TITLES, "IPOPT, ms", "Iterations", "Ours / IPOPT", "Gap in f")
    ratios = {}
    for name in names:
        row = run(CASES[name], True)
        if "failure" in row:
            print_row([name, "", row["failure"]])
            continue
        ratio = row["warm"] / row["ipopt"]
        peer = f"{1e3 * row['ipopt']:.2f}", row["iterations"], f"{ratio:.2f}", f"{row['gap']:+.0e}"
        print_row([name, *our_cells(row), *peer])
        if row["status"] == "success" and row["gap"] <= SAME_COST:
            ratios[name] = ratio
    if ratios:
        mean = geometric_mean(ratios.values())
        print(f"\nGeometric mean of the ratios: {mean:.2f}, on {len(ratios)} of {len(names)} cases")
    if left_out := [name for name in names if name not in ratios]:
        print(f"Left out, as unsolved or above IPOPT's f: {', '.join(left_out)}")


def growth(names: list[str], run: Callable[..., dict[str, Any]]) -> None:
    print_header("Family", *OUR_TITLES, "Growth of time", "Growth of peak")
    for name in names:
        build, *sizes = TENFOLD[name]
        smaller = None
        for size in sizes:
            row = run(partial(build, size), False)
            if "failure" in row:
                print_row([f"{name}({size})", "", row["failure"]])
                break
            factors = [f"{row[k] / smaller[k]:.1f}" if smaller else "" for k in ("warm", "peak")]
            print_row([f"{name}({size})", *our_cells(row), *factors])
            smaller = row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="all by default")
    parser.add_argument("--tenfold", action="store_true", help="compare two sizes of each family")
    add_limits(parser, seconds=600)
    arguments = parser.parse_args()
    known, show = (TENFOLD, growth) if arguments.tenfold else (CASES, race)
    if not set(arguments.names) <= set(known):
        parser.error(f"choose names among {', '.join(known)}")
    run = partial(isolated, measure, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    show(arguments.names or list(known), run)


if __name__ == "__main__":
    main()
