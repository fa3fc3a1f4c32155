"""Time a training step through a minibatch of unrelated problems, inside the user's own `jit`.

Usage: python -m experiments.benchmarks.layer_speed [--sizes 10 40 100] [--bits 32 64] [--rows 128]

Quadratic programs race qpax, forward and backward, at the tightest tolerance that it reaches. The
rows share all but the linear term of f, and then the Hessian is learnt too; or each has its own
data, with gradients in all of it. Those that share have twice as many inequalities as variables,
and the others as many. A nonconvex layer races IPOPT in a loop, which only goes forward. Each
measurement has a fresh process. A row counts as wrong if it is further than `ALLOWED` from DAQP's
solution in float64, or, for the nonconvex layer, if IPOPT moves away when it is started there.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import qpax

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.isolation import add_limits, isolated
from experiments.shared.minibatches import QP, nonconvex_layer, nonconvex_terms, random_programs
from experiments.shared.report import figures, print_header, print_row, timed

ALLOWED = {32: 1e-2, 64: 1e-3}  # loose enough for the barrier that qpax leaves
QPAX_TOLERANCE = {32: 1e-4, 64: 1e-8}
REPEATS = 10


def by_daqp(data: dict[str, np.ndarray]) -> np.ndarray:
    rows, size = np.concatenate([data["G"], data["A"]], 1), data["q"].shape[1]
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(*rows.shape[1:])}
    solver = ca.conic("reference", "daqp", shapes)
    lower = np.hstack([np.full_like(data["h"], -np.inf), data["b"]])
    each = zip(data["Q"], data["q"], rows, lower, np.hstack([data["h"], data["b"]]), strict=True)
    names = "h", "g", "a", "lba", "uba"
    return np.array(
        [solver(**dict(zip(names, row, strict=True)))["x"].full()[:, 0] for row in each]
    )


def solved_or_nan(solution: pn.Solution) -> jax.Array:
    return jnp.where(solution.success[..., None], solution.u, jnp.nan)


def by_sweep(own: dict, shared: dict, bits: int) -> jax.Array:
    problem = pn.Problem(*(lambda u, a, f=f: f(u, a | shared) for f in (QP.f, QP.g, QP.h)))
    return solved_or_nan(pn.sweep(problem, jnp.zeros(own["q"].shape[1]), own, neighbours=False))


def by_qpax(own: dict, shared: dict, bits: int) -> jax.Array:
    solve = partial(qpax.solve_qp_primal, solver_tol=QPAX_TOLERANCE[bits])
    return jax.vmap(lambda row: solve(*((row | shared)[key] for key in "QqAbGh")))(own)


LAYERS = {"sweep": by_sweep, "qpax": by_qpax}


def time_step(layer: Callable[[Any], jax.Array], data: Any) -> dict[str, Any]:
    def loss(data: Any) -> tuple[jax.Array, jax.Array]:
        u = layer(data)
        return jnp.nansum((u - 1) ** 2), u

    step = jax.jit(jax.grad(loss, has_aux=True))
    first = timed(lambda: jax.block_until_ready(step(data)))[1]
    (_, u), seconds = timed(lambda: jax.block_until_ready(step(data)), REPEATS)
    return {"u": np.asarray(u, float), "first": first, "seconds": seconds}


def measure_programs(name: str, size: int, bits: int, count: int, shares: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", bits == 64)
    data = random_programs(size, count, 1 + shares)
    fixed, learnt = ({key: data[key][0] for key in keys * shares} for keys in ("AbGh", "Q"))
    own = {key: value for key, value in data.items() if key not in fixed | learnt}
    data |= {key: np.broadcast_to(data[key][0], data[key].shape) for key in fixed | learnt}
    given = jax.tree.map(jnp.asarray, (own, learnt))
    row = time_step(lambda given: LAYERS[name](given[0], given[1] | fixed, bits), given)
    errors = np.abs(row.pop("u") - by_daqp(data)).max(axis=1)
    return row | {"wrong": int(np.sum(~(errors <= ALLOWED[bits]))), "error": np.nanmax(errors)}


def measure_nonconvex(size: int, count: int) -> dict[str, Any]:
    problem, u0, targets = nonconvex_layer(size, count)
    row = time_step(lambda a: solved_or_nan(pn.sweep(problem, u0, a, neighbours=False)), targets)
    u, alpha, free = ca.SX.sym("u", size), ca.SX.sym("alpha", size), np.full(size, np.inf)
    twin = peers.Twin(u, alpha, *nonconvex_terms(u, alpha, ca), -free, free)
    loop = partial(peers.ipopt(twin).map(count), x0=u0, p=targets.T, **twin.limits())
    check = peers.ipopt(twin, warm=True).map(count)(x0=row["u"].T, p=targets.T, **twin.limits())
    errors = np.abs(row.pop("u") - check["x"].full().T).max(axis=1)
    return row | {"wrong": int(np.sum(~(errors <= ALLOWED[64]))), "ipopt": timed(loop, 3)[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 40, 100])
    parser.add_argument("--bits", type=int, nargs="+", default=[32, 64], choices=ALLOWED)
    parser.add_argument("--rows", type=int, default=128)
    add_limits(parser, seconds=600)
    arguments = parser.parse_args()
    run = partial(isolated, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    times = "`sweep`, ms", "qpax, ms", "Times qpax", "First call, s", "qpax's, s"
    print_header("Matrices", "Variables", "Bits", *times, "Error", "qpax's")
    for shares, size, bits in itertools.product((True, False), arguments.sizes, arguments.bits):
        case = size, bits, arguments.rows, shares
        ours, theirs = both = [finished(run(measure_programs, name, *case)) for name in LAYERS]
        ratio = f"{theirs['seconds'] / ours['seconds']:.1f}"
        firsts = (f"{row['first']:.0f}" for row in both)
        errors = (f"{row['error']:.0e}" for row in both)
        print_row(
            [
                "shared" if shares else "own",
                size,
                bits,
                *map(step_time, both),
                ratio,
                *firsts,
                *errors,
            ]
        )
    print_header("Nonconvex, variables", "`sweep`, ms", "IPOPT, ms", "Times IPOPT", "First call, s")
    for size in arguments.sizes:
        row = finished(run(measure_nonconvex, size, arguments.rows))
        peer = figures(1e3 * row["ipopt"]), f"{row['ipopt'] / row['seconds']:.1f}"
        print_row([size, step_time(row), *peer, f"{row['first']:.0f}"])


def finished(row: dict[str, Any]) -> dict[str, Any]:
    if "failure" in row:
        raise SystemExit(f"A measurement failed: {row['failure']}")
    return row


def step_time(row: dict[str, Any]) -> str:
    return figures(1e3 * row["seconds"]) + f" ({row['wrong']} wrong)" * (row["wrong"] > 0)


if __name__ == "__main__":
    main()
