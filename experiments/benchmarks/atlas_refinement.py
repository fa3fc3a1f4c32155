"""The nodes that an atlas needs for a given error, where the solution has a thin layer.

The solution is known, so the error is also sampled: the distance of `interpolate` from the
solution set, as a share of the box.

Usage: python -m experiments.benchmarks.atlas_refinement [--only NAME ...]
"""

import argparse
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row
from pnlp_jax.manifold.mesh.facets import Facets

SAMPLES = 200_000
# The solution, the number of parameters, and the tolerances.
CASES: dict[str, tuple[Callable, int, tuple[float, ...]]] = {
    "diagonal": (lambda a: jnp.tanh((a.sum() - 0.1) / 0.02), 2, (4e-3, 1e-3, 2.5e-4)),
    "ring": (lambda a: jnp.tanh((a @ a - 0.4) / 0.03), 2, (4e-3, 1e-3)),
    "upright": (lambda a: jnp.tanh((a[0] - 0.1) / 0.02), 2, (1e-3,)),
    "smooth": (lambda a: jnp.sin(2 * a[0]) * jnp.cos(2 * a[1]), 2, (1e-3, 1e-4)),
    "diagonal3": (lambda a: jnp.tanh((a.sum() - 0.1) / 0.1), 3, (2e-2, 1e-2)),
    "spot4": (lambda a: jnp.exp(-(a @ a) / 0.1), 4, (2e-2,)),
}


def sampled_error(atlas: pn.Atlas, solution: Callable, d: int) -> float:
    alphas = np.random.default_rng(0).uniform(-1, 1, (SAMPLES, d))
    exact, slopes = jax.vmap(jax.value_and_grad(solution))(alphas)
    # A move by a share of the box, which is 2 wide, makes up for this much of an error in u.
    return float(np.max(np.abs(atlas.interpolate(alphas) - exact) / (1 + 2 * abs(slopes).sum(1))))


def is_watertight(atlas: pn.Atlas, volumes: np.ndarray) -> bool:
    facets, alpha = Facets(atlas.simplices), np.asarray(atlas.points.alpha)
    outer = alpha[facets.rows(np.flatnonzero(facets.uses != 2))]
    on_box = np.any(np.abs(outer.mean(axis=1)) > 1 - 1e-12, axis=1).all()
    return bool(on_box and np.isclose(volumes.sum(), 2 ** alpha.shape[1], rtol=1e-10))


def measure(name: str) -> None:
    solution, d, tolerances = CASES[name]
    problem = pn.Problem(lambda u, alpha: (u - solution(alpha)) ** 2)
    start = problem, 1.0, np.full(d, 0.9), (-1, 1)
    pn.atlas(*start, cells=2, tol=1.0)  # compiles
    for tol in tolerances:
        began = time.process_time()
        atlas = pn.atlas(*start, tol=tol)
        seconds = time.process_time() - began
        corners = np.asarray(atlas.points.alpha)[atlas.simplices]
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(d)
        error = f"{sampled_error(atlas, solution, d):.1e}"
        mesh = f"{len(atlas.points):,}", is_watertight(atlas, volumes)
        print_row(
            [name, d, f"{tol:.1e}", atlas.status.name.lower(), error, *mesh, f"{seconds:.1f}"]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, help="the cases to run")
    names = parser.parse_args().only or CASES
    jax.config.update("jax_enable_x64", True)
    mesh = "Nodes", "Watertight"
    print_header("Case", "d", "tol", "Status", "Sampled error", *mesh, "CPU, s")
    for name in names:
        measure(name)


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
