"""Run the continuation kernels from the host, on any number of points, at one compiled width."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.devices import map_lanes
from ..backend.kernel import kernel
from . import folds, fritz_john, tolerances
from .corrector import Corrected, closure, correct
from .fritz_john import Sheet, System


def concatenate(trees: list[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *v: np.concatenate(v), *trees)


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *v: np.stack(v), *trees)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``function(shared, lane)`` into a function of a batch of lanes, in and out of NumPy."""

    @kernel
    def compiled(shared: Any, lanes: Any) -> Any:
        return map_lanes(function, shared, lanes)

    @functools.wraps(function)
    def run(shared: Any, lanes: Any, width: int) -> Any:
        leaves, treedef = jax.tree.flatten(lanes)
        count, results = len(leaves[0]), []
        width *= jax.local_device_count()
        for start in range(0, count, width):
            rows = np.minimum(np.arange(start, start + width), count - 1)
            chunk, structure = jax.tree.flatten(
                compiled(shared, jax.tree.unflatten(treedef, [leaf[rows] for leaf in leaves]))
            )
            results.append(chunk)
        columns = zip(*results, strict=True)
        joined = [np.concatenate([*map(np.asarray, column)])[:count] for column in columns]
        return jax.tree.unflatten(structure, joined)

    return run


class Query(eqx.Module):
    """A guess, and the equations that single out a point of its sheet: see `closure`."""

    w: Any
    sheet: Sheet
    walls: Any
    labels: Any
    normals: Any
    steps: Any  # 0 examines the guess as it is
    thorough: Any = None  # see `correct`

    @classmethod
    def at_fixed_alpha(
        cls, system: System, w: np.ndarray, sheet: Sheet, steps: Any, thorough: bool = False
    ) -> "Query":
        d, alpha = system.sizes[2], system.split(w).alpha
        labels = np.tile(system.wall_label(np.arange(d), 0), (len(w), 1))
        normals = np.zeros((len(w), d, w.shape[1]))
        walls = np.stack([alpha, alpha], axis=1)
        steps = np.broadcast_to(steps, len(w))
        return cls(w, sheet, walls, labels, normals, steps, np.full(len(w), thorough))


class Examined(eqx.Module):
    """All that the host needs to know of a point."""

    w: Any
    sheet: Sheet
    converged: Any
    f: Any
    residual: Any
    inertia: Any
    values: Any  # of the watched functions
    units: Any  # their natural sizes


class Derivatives(eqx.Module):
    matrix: Any
    # Scaled gradients in (x, alpha) of f and of each row of c, whatever the working set.
    f_gradient: Any
    c_gradients: Any
    hessian: Any


def _examine(system: System, query: Query, corrected: Corrected) -> Examined:
    local, sheet = corrected.local, query.sheet
    residual = fritz_john.relative_error(system, sheet, local)
    return Examined(
        w=local.w,
        sheet=sheet,
        converged=corrected.converged,
        f=local.lin.value.f,
        residual=residual,
        inertia=fritz_john.inertia(system, sheet, local),
        values=fritz_john.watched(system, sheet, local.w, local.lin.value.c, query.walls),
        units=fritz_john.watch_units(system, sheet, local),
    )


def _settle(system: System, query: Query) -> tuple[Examined, Corrected]:
    close = closure(system, query.sheet, query.walls, query.labels, query.normals, query.w)
    thorough = False if query.thorough is None else query.thorough
    corrected = correct(
        system, query.sheet, query.w, close, query.steps, growth=1e6, final=True, thorough=thorough
    )
    return _examine(system, query, corrected), corrected


@batched
def settle(system: System, query: Query) -> Examined:
    """Correct to full accuracy, and examine."""
    return _settle(system, query)[0]


@batched
def settle_with_derivatives(system: System, query: Query) -> tuple[Examined, Derivatives]:
    examined, corrected = _settle(system, query)
    (n, _, d), local = system.sizes, corrected.local
    lin, size = local.lin, system.metric(local.w)[:n]
    by_alpha = lin.c_by_alpha[:d].T * system.alpha_scale
    return examined, Derivatives(
        local.matrix,
        lin.gradient_by_alpha[d] * size / system.f_scale,
        jnp.hstack([lin.jacobian * size, by_alpha]) / system.c_scale[:, None],
        size[:, None] * lin.hessian * size,
    )


@batched
def settle_on_fold(system: System, query: Query) -> tuple[Any, Any]:
    """The last of the query's equations gives way to that of a fold. Returns w and success."""
    others = closure(system, query.sheet, query.walls, query.labels, query.normals, query.w)
    corrected = folds.locate(system, query.sheet, query.w, others)
    error = fritz_john.relative_error(system, query.sheet, corrected.local)
    still = jnp.max(jnp.abs(corrected.last_step)) < tolerances.RANK
    return corrected.w, still & (error < tolerances.ZERO)
