"""Run `pn.solve` beside POUNCE on the constrained CUTEst problems A to G of sif2jax.

Usage: python -m experiments.benchmarks.cutest [NAME or 'PATTERN*' ...] [options]

Each run has a process of its own, and is kept in experiments/output/cutest.json, so that the same
command goes on where it stopped. The optimal values that sif2jax lists are sometimes wrong. So a
claimed success counts only if it passes an audit, and f is compared between the solvers.
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.cutest_problems import FlatProblem, audit, load, modules, source_of
from experiments.shared.isolation import add_limits, isolated, peak_megabytes
from experiments.shared.report import details, print_header, print_row, timed

OUTPUT = Path(__file__).parents[1] / "output" / "cutest.json"
AUDIT_TOLERANCES = {"infeasibility": 1e-6, "stationarity": 1e-5, "complementarity": 1e-5}
SAME_VALUE = 1e-5  # relative to max(1, |f|)
SIZE_CLASSES = 10, 100, 1000, 10_000

Record = dict[str, Any]


class Claim(NamedTuple):
    u: np.ndarray
    mu: np.ndarray
    lam: np.ndarray
    success: bool
    status: str
    steps: int


def prepare_ours(flat: FlatProblem) -> Callable[[], Claim]:
    inequalities, equalities = flat.row_counts()
    problem = pn.Problem(
        lambda u, _: flat.f(u),
        g=(lambda u, _: flat.g(u)) if inequalities else None,
        h=(lambda u, _: flat.h(u)) if equalities else None,
        lower=flat.lower if np.isfinite(flat.lower).any() else None,
        upper=flat.upper if np.isfinite(flat.upper).any() else None,
    )

    def solve() -> Claim:
        found = pn.solve(problem, flat.u0)
        point = map(np.asarray, (found.u, found.mu, found.lam))
        status = pn.Status(int(found.status)).name
        return Claim(*point, bool(found.success), status, int(found.steps))

    return solve


def prepare_pounce(flat: FlatProblem) -> Callable[[], Claim]:
    from pounce.jax import from_jax

    inequalities, equalities = flat.row_counts()
    problem = from_jax(
        flat.f,
        lambda u: jnp.concatenate([flat.g(u), flat.h(u)]),
        n=len(flat.u0),
        m=inequalities + equalities,
        lb=flat.lower,
        ub=flat.upper,
        cl=np.repeat([-np.inf, 0.0], [inequalities, equalities]),
        cu=np.zeros(inequalities + equalities),
        sparse=len(flat.u0) > 100,  # its colouring is a small loss on small, dense problems
        x0=flat.u0,
    )
    problem.add_option("print_level", 0)
    problem.add_option("tol", 1e-8)

    def solve() -> Claim:
        u, info = problem.solve(flat.u0)
        mu, lam = np.split(np.asarray(info["mult_g"]), [inequalities])
        success = info["status"] in (0, 1)  # solved, or solved to an acceptable level
        return Claim(np.asarray(u), mu, lam, success, info["status_msg"], int(info["iter_count"]))

    return solve


SOLVERS = {"pn": prepare_ours, "pounce": prepare_pounce}
TITLES = {"pn": "`solve`", "pounce": "POUNCE"}


def measure(name: str, solver: str) -> Record:
    problem = load(name)
    solve, set_up = timed(lambda: SOLVERS[solver](problem))
    claim, seconds = timed(solve)
    return {
        "success": claim.success,
        "status": claim.status,
        "steps": claim.steps,
        "first": set_up + seconds,
        "peak": peak_megabytes(),
    } | audit(problem, claim.u, claim.mu, claim.lam)


def count_variables(names: list[str]) -> Record:
    return {name: source_of(name).num_variables() for name in names}


def verdict(run: Record) -> str:
    if "failure" in run:
        return run["failure"]
    if not run["success"]:
        return run["status"].lower()
    faults = [key for key, most in AUDIT_TOLERANCES.items() if not run[key] <= most]
    return f"FALSE SUCCESS: {faults[0]} {run[faults[0]]:.0e}" if faults else "solved"


def comparison(runs: Record) -> str:
    """Where our f lies beside the peer's, if both solved the problem."""
    if not all(solver in runs and verdict(runs[solver]) == "solved" for solver in SOLVERS):
        return ""
    ours, theirs = runs["pn"]["f"], runs["pounce"]["f"]
    if abs(ours - theirs) <= SAME_VALUE * max(1, abs(theirs)):
        return "same"
    return "lower" if ours < theirs else "higher"


def cells(run: Record | None) -> list[Any]:
    if run is None or "failure" in run:
        return [verdict(run) if run else "not run", "", "", ""]
    return [verdict(run), f"{run['f']:.8g}", run["steps"], f"{run['first']:.1f}"]


def summarise(records: list[Record]) -> None:
    print_header("Solver", "Runs", "Solved", "False successes", "Out of time or memory")
    for solver in SOLVERS:
        verdicts = [verdict(record[solver]) for record in records if solver in record]
        counts = [sum(v.startswith(s) for v in verdicts) for s in ("solved", "FALSE", "out of")]
        print_row([TITLES[solver], len(verdicts), *counts])
    both = [record for record in records if comparison(record)]
    counts = Counter(map(comparison, both))
    print(
        f"\nOf the {len(both)} that both solve, {counts['same']} have the same f; ours is lower on "
        f"{counts['lower']} and higher on {counts['higher']}."
    )
    if ratios := [record["pn"]["first"] / record["pounce"]["first"] for record in both]:
        print(f"There a first call takes {geometric_mean(ratios):.2g} times POUNCE's time.")
    rest = Counter(verdict(record["pn"]) for record in records if "pn" in record)
    for status in ("infeasible", "unbounded"):
        ours = [r for r in records if r.keys() >= SOLVERS.keys() and verdict(r["pn"]) == status]
        peer = Counter(verdict(record["pounce"]).partition(":")[0] for record in ours)
        if ours:
            listed = ", ".join(f"{n} {what}" for what, n in peer.most_common())
            print(f"POUNCE on the {len(ours)} that we call {status}: {listed}.")
    print("All our verdicts:", ", ".join(f"{n} {what}" for what, n in rest.most_common()) + ".")


def print_sizes(records: list[Record]) -> None:
    print_header("Variables", "Problems")
    counts = Counter(np.searchsorted(SIZE_CLASSES, [record["variables"] for record in records]))
    for k, title in enumerate([*(f"up to {most}" for most in SIZE_CLASSES), "more"]):
        print_row([title, counts[k]])


def store(path: Path, results: dict[str, Record]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(results, indent=1))
    draft.replace(path)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--largest", type=int, default=10_000, help="most variables")
    parser.add_argument("--solver", choices=SOLVERS, help="run only this one")
    parser.add_argument("--again", action="store_true", help="repeat the runs already stored")
    parser.add_argument("--unsolved", action="store_true", help="repeat those that did not solve")
    parser.add_argument("--report", action="store_true", help="only show what is stored")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    add_limits(parser, seconds=120)
    arguments = parser.parse_args()
    patterns = arguments.names
    arguments.names = [name for name in modules() if any(fnmatchcase(name, p) for p in patterns)]
    if unknown := [p for p in patterns if not any(fnmatchcase(name, p) for name in modules())]:
        parser.error(f"no constrained problem from A to G is called {', '.join(unknown)}")
    return arguments


def is_due(run: Record | None, arguments: argparse.Namespace) -> bool:
    if arguments.report:
        return False
    return run is None or arguments.again or (arguments.unsolved and verdict(run) != "solved")


def main() -> None:
    arguments = parse_arguments()
    limits = {"seconds": arguments.seconds, "gigabytes": arguments.gigabytes}
    results = json.loads(arguments.output.read_text()) if arguments.output.exists() else {}
    if new := [name for name in arguments.names if name not in results]:
        sizes = isolated(count_variables, new, seconds=600, gigabytes=arguments.gigabytes)
        if "failure" in sizes:
            raise SystemExit(f"The problems could not be read: {sizes['failure']}")
        results |= {name: {"variables": size} for name, size in sizes.items()}
        store(arguments.output, results)
    with details():
        print_sizes([results[name] for name in arguments.names])

        names = [
            name for name in arguments.names if results[name]["variables"] <= arguments.largest
        ]
        titles = [title for s in SOLVERS for title in (s, "f", "Steps", "Seconds")]
        print_header("Problem", "Variables", *titles, "Our f")
        for name in sorted(names, key=lambda name: results[name]["variables"]):
            record = results[name]
            for solver in [arguments.solver] if arguments.solver else SOLVERS:
                if is_due(record.get(solver), arguments):
                    record[solver] = isolated(measure, name, solver, **limits)
                    store(arguments.output, results)
            runs = [cell for solver in SOLVERS for cell in cells(record.get(solver))]
            print_row([name, record["variables"], *runs, comparison(record)])
    summarise([results[name] for name in names])


if __name__ == "__main__":
    main()
