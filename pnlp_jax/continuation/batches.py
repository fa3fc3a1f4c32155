"""Run the continuation kernels from the host, on any number of points, at one fixed width."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..backend.devices import is_cpu, map_lanes
from ..backend.kernel import kernel
from ..backend.trees import zeros_like_result
from ..model.model import Model


def concatenate(trees: list[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *v: np.concatenate(v), *trees)


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *v: np.stack(v), *trees)


def _is_sparse(shared: Any) -> bool:
    """On a CPU, sparse kernels gain nothing from lanes, and would all wait for the slowest."""
    parts = jax.tree.leaves(shared, lambda part: isinstance(part, Model))
    return any(isinstance(part, Model) and part.is_sparse for part in parts)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``function(shared, lane)`` into a function of a batch of lanes, in and out of NumPy."""

    def if_wanted(shared: Any, lane: tuple[Any, Any]) -> Any:
        call = functools.partial(jax.jit(lambda *given: function(*given)), shared, lane[0])
        return jax.lax.cond(lane[1], call, lambda: zeros_like_result(call))

    @functools.partial(kernel, on_host=True)
    @functools.wraps(function)
    def of_lanes(shared: Any, lanes: Any, wanted: Any) -> Any:
        if is_cpu() and _is_sparse(shared):
            return map_lanes(if_wanted, shared, (lanes, wanted), together=False)
        return map_lanes(function, shared, lanes)

    @functools.wraps(function)
    def run(shared: Any, lanes: Any, width: int) -> Any:
        leaves, treedef = jax.tree.flatten(lanes)
        count, results = len(leaves[0]), []
        width *= jax.local_device_count()
        for start in range(0, count, width):
            rows = np.arange(start, start + width)
            padded = jax.tree.unflatten(treedef, [v[np.minimum(rows, count - 1)] for v in leaves])
            chunk, structure = jax.tree.flatten(of_lanes(shared, padded, rows < count))
            results.append(chunk)
        columns = zip(*results, strict=True)
        joined = [np.concatenate([*map(np.asarray, column)])[:count] for column in columns]
        return jax.tree.unflatten(structure, joined)

    return run
