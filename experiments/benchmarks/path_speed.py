"""Time `pn.follow` on many imperfect arches under `vmap`, beside `pn.trace` and IPOPT.

Usage: python -m experiments.benchmarks.path_speed [--paths 1000] [--values 41]

The load rises and falls again. `trace` gets the minimisers that are connected to the start, which
end at the first fold. IPOPT starts each value from the last, and finds each change of active set or
jump by bisection, to 1e-9. Both are timed on a few of the paths.
"""

import argparse
import itertools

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
                load, u, far, end = (load, u, half, middle) if differ(u, middle) else (half, middle, far, end)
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
        return jax.block_until_ready(jax.vmap(lambda rest: pn.follow(arch(rest), rest, loads))(shapes))

    def trace() -> list[pn.Curve]:
        return [pn.trace(arch(rest), rest, 0.0, (0.0, MOST_LOAD), keep="minima") for rest in few]

    first = timed(follow)[1]
    paths, ours = timed(follow, 2)
    trace_first = timed(trace)[1]
    curves, tracing = timed(trace, 2)
    u, alpha = ca.SX.sym("u", NODES), ca.SX.sym("alpha", 1 + NODES)
    none, bounds = ca.SX(0, 1), np.full((2, NODES), [[FLOOR], [np.inf]])
    twin = peers.Twin(u, alpha, energy(u, alpha[0], alpha[1:], ca), none, none, *bounds)
    ipopt = peers.ipopt(twin, warm=True)
    bisected, bisecting = timed(lambda: [by_ipopt(twin, ipopt, rest, loads) for rest in few])

    snaps = np.array([curve.singular.alpha[-1] for curve in curves])
    ours /= len(shapes)
    print_header("Method", "Each path, ms", "Times `follow`'s", "Events", "Snap load off by", "First call, s")
    for name, seconds, events, loads_found, wait in (
        ("`follow`", ours, paths.count[: len(few)], paths.events.alpha[: len(few), 0], first),
        ("`trace`", tracing / len(few), [len(c.singular) for c in curves], None, trace_first),
        ("IPOPT", bisecting / len(few), [*map(len, bisected)], [e[0] for e in bisected], None),
    ):
        error = "" if loads_found is None else f"{np.abs(np.array(loads_found) - snaps).max():.0e}"
        times = figures(1e3 * seconds, 2), figures(seconds / ours, 2)
        print_row([name, *times, f"{np.mean(np.array(events)):.1f}", error, f"{wait:.0f}" if wait else ""])
    print(f"\n{int(paths.success.sum()):,} of the {len(shapes):,} paths succeeded.")


if __name__ == "__main__":
    main()
