"""Trace the cheapest power flow as all loads rise, to the limit of feasibility, beside IPOPT.

Usage: python -m experiments.benchmarks.load_limit [case118_ieee case300_ieee]

IPOPT checks the cost within every branch and finds the largest load, and a sweep checks that no
change of active set was missed. The exit status is nonzero if anything differs.
See power_networks.py for the data.
"""

import argparse
import sys
from functools import partial

import casadi as ca
import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.power_networks import power_flow
from experiments.shared.report import print_header, print_row, timed
from experiments.shared.twinned import Case, flat

INTERVAL = (1.0, 2.0)  # times the base load
TOLERANCE = 1e-6
CLEAR_OF_LIMIT = 1e-4  # nearer than this, IPOPT's own tolerance moves the cost by more
SAMPLES = 200


def with_load_factor(case: Case) -> pn.Problem:
    def scaled(function):
        return lambda u, factor: function(u, jax.tree.map(lambda v: factor * v, case.alpha))

    base = case.problem
    return pn.Problem(
        scaled(base.f), g=scaled(base.g), h=scaled(base.h), lower=base.lower, upper=base.upper
    )


def largest_factor(case: Case) -> float:
    twin, factor = case.twin(), ca.SX.sym("factor")
    rows = ca.substitute([twin.g, twin.h], [twin.alpha], [factor * ca.DM(flat(case.alpha))])
    bounds = np.append(twin.lower, INTERVAL[0]), np.append(twin.upper, INTERVAL[1])
    widest = peers.Twin(ca.vertcat(twin.u, factor), ca.SX.sym("none"), -factor, *rows, *bounds)
    return -peers.solve(widest, peers.ipopt(widest), np.append(flat(case.u0), 1.0), [0.0]).f


def missed_changes(problem: pn.Problem, case: Case, curve: pn.Curve, limit: float) -> int:
    """How often the active set differs between two samples with no event between them."""
    factors = np.linspace(INTERVAL[0], limit - CLEAR_OF_LIMIT, SAMPLES)
    active = pn.sweep(problem, case.u0, factors).active
    differs = np.any(active[1:] != active[:-1], axis=1)
    return int(np.sum(differs & (np.diff(np.searchsorted(curve.singular.alpha, factors)) == 0)))


def measure(name: str) -> bool:
    case = power_flow(name)
    problem, twin = with_load_factor(case), case.twin()
    trace = partial(pn.trace, problem, case.u0, INTERVAL[0], INTERVAL, keep="minima")
    first = timed(trace)[1]
    curve, seconds = timed(trace, 2)
    events = np.asarray(curve.singular.alpha)
    limit, solver = events[-1], peers.ipopt(twin)

    def ipopt(factor: float) -> float:
        return peers.solve(twin, solver, flat(case.u0), factor * flat(case.alpha)).f

    middles = [t for t in (events[1:] + events[:-1]) / 2 if t < limit - CLEAR_OF_LIMIT]
    costs, theirs = timed(lambda: [ipopt(t) for t in middles])
    ours = timed(lambda: [pn.solve(problem, case.u0, t).f.item() for t in middles], 2)[1]
    gap = max(abs(curve.at(t).f[0] / cost - 1) for t, cost in zip(middles, costs, strict=True))
    peer_limit, missed = largest_factor(case), missed_changes(problem, case, curve, limit)
    each = seconds / len(events), ours / len(middles), theirs / len(middles)
    limits = f"{limit:.7f}", f"{peer_limit:.7f}"
    times = f"{first:.0f}", *(f"{1e3 * time:.0f}" for time in each)
    print_row([name.split("_")[0], len(events), *limits, *times, f"{gap:.0e}", missed])
    return curve.success and max(gap, abs(limit - peer_limit)) <= TOLERANCE and not missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["case118_ieee", "case300_ieee"])
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    times = "First call, s", "Each event, ms", "Cold solve, ms", "Cold IPOPT, ms"
    print_header("Network", "Events", "Limit", "IPOPT's limit", *times, "Gap in cost", "Missed")
    if not all([*map(measure, names)]):
        sys.exit("A curve is incomplete, or differs from its reference.")


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
