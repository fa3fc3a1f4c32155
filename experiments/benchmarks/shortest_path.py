"""Learn the costs of a shortest path from features, and compare the regret of four ways to do it.

Usage: python -m experiments.benchmarks.shortest_path [--side 5] [--seeds 3]

The costs are a steep function of the features, but the model is linear, as in the benchmark of
Elmachtoub and Grigas ("Smart predict, then optimize", Management Science 68, 2022). Regret is the
extra true cost of the paths chosen on new examples, as a share of the least possible. Those paths
come from dynamic programming, not from the library.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed

FEATURES, DEGREE, NOISE = 5, 6, 0.25
TRAINING, TESTING, BATCH, STEPS = 512, 2000, 64, 400
SMOOTHING = 0.1


def edges_of(side: int) -> np.ndarray:
    """Rows of (tail, head), east and north on a grid, sorted by tail."""
    east = [(k, k + 1) for k in range(side**2) if (k + 1) % side]
    return np.array(sorted(east + [(k, k + side) for k in range(side**2 - side)]))


def flow_problem(edges: np.ndarray) -> pn.Problem:
    nodes = np.eye(edges.max() + 1)
    outflow, supply = (nodes[edges[:, 0]] - nodes[edges[:, 1]]).T, nodes[0] - nodes[-1]
    return pn.Problem(lambda u, cost: cost @ u, h=lambda u, cost: outflow @ u - supply, lower=0.0)


def best_paths(edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    rows, last = np.arange(len(costs)), edges.max()
    distance, via = np.full((len(costs), last + 1), np.inf), np.zeros((len(costs), last + 1), int)
    distance[:, 0] = 0
    for k, (tail, head) in enumerate(edges):
        shorter = distance[:, tail] + costs[:, k] < distance[:, head]
        distance[shorter, head], via[shorter, head] = (distance[:, tail] + costs[:, k])[shorter], k
    paths, node = np.zeros_like(costs), np.full(len(costs), last)
    while node.any():  # all paths have one length
        paths[rows, via[rows, node]] = 1
        node = edges[via[rows, node], 0]
    return paths


def examples(edges: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    effects = random.integers(2, size=(FEATURES, len(edges)))
    features = random.normal(size=(TRAINING + TESTING, FEATURES))
    costs = ((features @ effects / FEATURES**0.5 + 3) ** DEGREE + 1) / 3.5**DEGREE
    return features, costs * random.uniform(1 - NOISE, 1 + NOISE, costs.shape)


def compare(side: int, seed: int) -> dict[str, tuple[float, int, float]]:
    edges = edges_of(side)
    problem, (features, costs) = flow_problem(edges), examples(edges, seed)
    seen, new = slice(TRAINING), slice(TRAINING, None)
    paths = best_paths(edges, costs)
    start = eqx.nn.Linear(FEATURES, len(edges), key=jax.random.key(seed))

    def regret(predicted: np.ndarray) -> float:
        chosen = best_paths(edges, np.asarray(predicted)[new])
        return np.sum(costs[new] * chosen) / np.sum(costs[new] * paths[new]) - 1

    def trained(targets: np.ndarray, loss, smoothing: float) -> tuple[float, int, float]:
        options = {"steps": STEPS, "batch_size": BATCH, "smoothing": smoothing}
        arguments = start, problem, np.zeros(len(edges)), features[seen], targets[seen], loss
        result, seconds = timed(lambda: pn.train_through(*arguments, **options))
        return regret(jax.vmap(result[0])(features)), int(result.failed.sum()), seconds

    def distance(solution: pn.Solution, path: jax.Array) -> jax.Array:
        return jnp.sum((solution.u - path) ** 2)

    design = np.column_stack([features, np.ones(len(features))])
    fitted = design @ np.linalg.lstsq(design[seen], costs[seen])[0]
    return {
        "Untrained": (regret(jax.vmap(start)(features)), 0, 0.0),
        "Least squares on the costs": (regret(fitted), 0, 0.0),
        "Paths alone, exact gradients": trained(paths, distance, 0.0),
        "Paths alone, smoothed": trained(paths, distance, SMOOTHING),
        "Cost of the path, smoothed": trained(costs, lambda found, cost: cost @ found.u, SMOOTHING),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=5)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    runs = [compare(options.side, seed) for seed in range(options.seeds)]
    print_header("Trained on", "Regret, % for each seed", "Failed solves", "Time with compiling, s")
    for name in runs[0]:
        regrets, failed, seconds = zip(*(run[name] for run in runs), strict=True)
        shares = ", ".join(f"{100 * regret:.1f}" for regret in regrets)
        print_row([name, shares, sum(failed), f"{np.mean(seconds):.0f}"])


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
