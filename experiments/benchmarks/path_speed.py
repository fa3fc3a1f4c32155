"""Time `pn.follow` on many imperfect arches under `vmap`, beside `pn.trace` and IPOPT.

Usage: python -m experiments.benchmarks.path_speed [--paths 1000] [--values 41]

The load rises and falls again. `trace` runs with its defaults, and with `keep="minima"`, which ends
at the first fold. IPOPT starts each value from the last, and finds each change of active set or
jump by bisection, to 1e-9. Both are timed on a few of the paths.
"""

import argparse
import itertools
from functools import partial
from typing import Any

import casadi as ca
import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.arches import FLOOR, NODES, arch, energy, imperfect_shapes
from experiments.shared.report import figures, print_header, print_row, timed

MOST_LOAD, ACCURACY, JUMP = 10.0, 1e-9, 1.0
PEER_PATHS = 10


def by_ipopt(twin: peers.Twin, ipopt: ca.Function, rest: np.ndarray, loads: np.ndarray) -> list:
    """The loads of the events."""

    def solved(u: np.ndarray, load: float) -> np.ndarray:
        return peers.solve(twin, ipopt, u, np.append(load, rest)).u

    def differ(u: np.ndarray, other: np.ndarray) -> bool:
        touching = [v < FLOOR + 1e-7 for v in (u, other)]
        return bool(np.any(touching[0] != touching[1]) or np.abs(u - other).max() > JUMP)

    u, events = rest, []
    for load, goal in itertools.pairwise(loads):
        for _ in range(NODES):
            if not differ(u, end := solved(u, goal)):
                break
            far = goal
            while abs(far - load) > ACCURACY:
                middle = solved(u, half := (load + far) / 2)
                load, u, far, end = (
                    (load, u, half, middle) if differ(u, middle) else (half, middle, far, end)
                )
            events.append(far)
            load, u = far, end
        u = end
    return events


@pn.execution("compiled")
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paths", type=int, default=1000)
    parser.add_argument("--values", type=int, default=41)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    shapes, loads = imperfect_shapes(arguments.paths), np.linspace(-1, 1, arguments.values)
    loads, few = MOST_LOAD * (1 - np.abs(loads)), shapes[:PEER_PATHS]

    def follow() -> pn.Path:
        return jax.block_until_ready(
            jax.vmap(lambda rest: pn.follow(arch(rest), rest, loads))(shapes)
        )

    def trace(keep: str) -> list[pn.Curve]:
        return [pn.trace(arch(rest), rest, 0.0, (0.0, MOST_LOAD), keep=keep) for rest in few]

    first = timed(follow)[1]
    paths, ours = timed(follow, 2)
    traces = {keep: timed(partial(trace, keep), 2) for keep in ("critical", "minima")}
    u, alpha = ca.SX.sym("u", NODES), ca.SX.sym("alpha", 1 + NODES)
    none, bounds = ca.SX(0, 1), np.full((2, NODES), [[FLOOR], [np.inf]])
    twin = peers.Twin(u, alpha, energy(u, alpha[0], alpha[1:], ca), none, none, *bounds)
    ipopt = peers.ipopt(twin, warm=True)
    bisected, bisecting = timed(lambda: [by_ipopt(twin, ipopt, rest, loads) for rest in few])

    snaps = np.array([curve.singular.alpha[-1] for curve in traces["minima"][0]])
    ours /= len(shapes)

    def report(name: str, seconds: float, events: Any, snapped: Any = None) -> None:
        error = "" if snapped is None else f"{np.abs(np.array(snapped) - snaps).max():.0e}"
        times = figures(1e3 * seconds, 2), figures(seconds / ours, 2)
        print_row([name, *times, f"{np.mean(np.array(events)):.1f}", error])

    print_header("Method", "Each path, ms", "Times `follow`'s", "Events", "Snap load off by")
    report("`follow`", ours, paths.count[: len(few)], paths.events.alpha[: len(few), 0])
    for keep, (curves, seconds) in traces.items():
        report(f'`trace`, `keep="{keep}"`', seconds / len(few), [len(c.singular) for c in curves])
    report("IPOPT", bisecting / len(few), [*map(len, bisected)], [e[0] for e in bisected])
    print(f"\n{int(paths.success.sum()):,} of the {len(shapes):,} paths succeeded.")
    print(f"The first call took {first:.0f} s.")


if __name__ == "__main__":
    main()
