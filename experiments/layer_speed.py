"""Time a training step through a minibatch of unrelated problems, inside the user's own `jit`.

Usage: python experiments/layer_speed.py [--sizes 10 30 100] [--bits 32 64] [--rows 128]

Quadratic programs race qpax at its default tolerance, forward and backward, with gradients in all
of their data. A nonconvex layer races IPOPT in a loop, which only goes forward. Each measurement
has a fresh process. A row counts as wrong if it is further than `ALLOWED` from DAQP's solution in
float64, or, for the nonconvex layer, if IPOPT moves away when it is started there.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import qpax

import peers
import pnlp_jax as pn
from isolation import add_limits, isolated
from own_programs import QP, nonconvex_layer, nonconvex_terms, random_programs
from report import print_header, print_row, timed

ALLOWED = {32: 1e-2, 64: 1e-3}  # loose enough for the barrier that qpax leaves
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


LAYERS: dict[str, Callable[[dict, np.ndarray], jax.Array]] = {
    "qpax": lambda data, u0: jax.vmap(qpax.solve_qp_primal)(*(data[key] for key in "QqAbGh")),
    "sweep": lambda data, u0: solved_or_nan(pn.sweep(QP, u0, data)),
    "vmap(solve)": lambda data, u0: solved_or_nan(jax.vmap(partial(pn.solve, QP, u0))(data)),
}


def time_step(layer: Callable[[Any], jax.Array], data: Any) -> dict[str, Any]:
    def loss(data: Any) -> tuple[jax.Array, jax.Array]:
        u = layer(data)
        return jnp.nansum((u - 1) ** 2), u

    step = jax.jit(jax.grad(loss, has_aux=True))
    first = timed(lambda: jax.block_until_ready(step(data)))[1]
    (_, u), seconds = timed(lambda: jax.block_until_ready(step(data)), REPEATS)
    return {"u": np.asarray(u, float), "first": first, "seconds": seconds}


def measure_programs(name: str, size: int, bits: int, count: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", bits == 64)
    data = random_programs(size, count)
    row = time_step(partial(LAYERS[name], u0=jnp.zeros(size)), jax.tree.map(jnp.asarray, data))
    errors = np.abs(row.pop("u") - by_daqp(data)).max(axis=1)
    return row | {"wrong": int(np.sum(~(errors <= ALLOWED[bits]))), "error": np.nanmax(errors)}


def measure_nonconvex(size: int, count: int) -> dict[str, Any]:
    problem, u0, targets = nonconvex_layer(size, count)
    row = time_step(lambda a: solved_or_nan(pn.sweep(problem, u0, a, guesses=0 * a + u0)), targets)
    u, alpha, free = ca.SX.sym("u", size), ca.SX.sym("alpha", size), np.full(size, np.inf)
    twin = peers.Twin(u, alpha, *nonconvex_terms(u, alpha, ca), -free, free)
    loop = partial(peers.ipopt(twin).map(count), x0=u0, p=targets.T, **twin.limits())
    check = peers.ipopt(twin, warm=True).map(count)(x0=row["u"].T, p=targets.T, **twin.limits())
    errors = np.abs(row.pop("u") - check["x"].full().T).max(axis=1)
    return row | {"wrong": int(np.sum(~(errors <= ALLOWED[64]))), "ipopt": timed(loop, 3)[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 30, 100])
    parser.add_argument("--bits", type=int, nargs="+", default=[32, 64], choices=ALLOWED)
    parser.add_argument("--rows", type=int, default=128)
    add_limits(parser, seconds=600)
    arguments = parser.parse_args()
    run = partial(isolated, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
    results = "Wrong rows", "Step, ms", "First call, s"
    print_header("Variables", "Bits", "Layer", "Largest error", *results, "Times qpax")
    for size in arguments.sizes:
        for bits in arguments.bits:
            rows = {
                name: run(measure_programs, name, size, bits, arguments.rows) for name in LAYERS
            }
            for name, row in rows.items():
                if "failure" in row:
                    print_row([size, bits, name, row["failure"]])
                    continue
                ratio = rows["qpax"].get("seconds", np.nan) / row["seconds"]
                print_row([size, bits, name, f"{row['error']:.0e}", *cells(row), f"{ratio:.2f}"])
    print_header("Nonconvex, variables", *results, "IPOPT, ms", "Times IPOPT")
    for size in arguments.sizes:
        row = run(measure_nonconvex, size, arguments.rows)
        if "failure" in row:
            print_row([size, row["failure"]])
            continue
        peer = f"{1e3 * row['ipopt']:.0f}", f"{row['ipopt'] / row['seconds']:.1f}"
        print_row([size, *cells(row), *peer])


def cells(row: dict[str, Any]) -> list[Any]:
    return [row["wrong"], f"{1e3 * row['seconds']:.1f}", f"{row['first']:.1f}"]


if __name__ == "__main__":
    main()
