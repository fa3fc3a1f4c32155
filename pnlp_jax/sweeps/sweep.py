"""Local minimisers over many parameter values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.devices import Devices, checked_devices, split_over
from ..backend.kernel import is_outermost, kernel
from ..backend.trees import is_traced
from ..core.points import Solution
from ..core.tolerances import Tolerances
from ..local.active_set import Outcome
from ..local.sensitivity import present, without_derivatives
from ..local.solve import MAX_STEPS
from ..model.checks import require_positive
from ..model.compile import prepare
from ..model.model import Model
from ..model.problem import Problem
from . import neighbours
from .pool import solve_chunk

_SHARED_SIZES = (16, 64, 256)
_FEWEST_PER_DEVICE = 256
_SLAB_SIZES = 16  # so that long sweeps of many lengths share a few compilations


def sweep(
    problem: Problem,
    u0: PyTree,
    alphas: PyTree,
    *,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    chunk_size: int = 16384,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """Find a local minimiser for each row of `alphas`, far faster than `solve` for each.

    A few points are solved from `u0`. The rest are predicted from solved neighbours, corrected
    and verified; where that fails the full solver takes over. The rows may be a grid or lie
    scattered in any order. A point that fails has its own status and affects no other.

    Where a problem has several local minimisers, a point gets the one that its neighbour leads
    to, which need not be the lowest. Derivatives are as for `solve`.

    Args:
        problem: What to minimise.
        u0: One guess, for all points.
        alphas: A pytree like alpha, whose arrays have one row for each point.
        tol: As for `solve`.
        max_steps: The most Hessians for each call of the full solver.
        chunk_size: The most points worked on together, which bounds the working memory.
        devices: Those over which the chunks are split; by default, all of this host's. Give
            ``jax.devices()`` to span all hosts, each of which must make the same call.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> pn.sweep(problem, 0.0, [0.25, 0.5, 2.0]).u.round(6).tolist()
        [0.25, 0.5, 1.0]
    """
    require_positive(tol=tol, max_steps=max_steps, chunk_size=chunk_size)
    if chunk_size != int(chunk_size):
        raise ValueError(f"`chunk_size` must be a whole number, but it is {chunk_size!r}.")
    model, x0, flat_alphas = prepare(problem, u0, alphas, batched=True)
    if flat_alphas.shape[0] == 0:
        raise ValueError("`alphas` has no rows. Give at least one parameter value.")
    tol = Tolerances.of(model.dtype).residual if tol is None else tol
    count, chunk_size = len(flat_alphas), int(chunk_size)
    used = checked_devices(devices)[: -(-count // _FEWEST_PER_DEVICE) if devices is None else None]
    if devices is not None and len(used) == 1 and is_outermost():
        model, x0, flat_alphas = jax.device_put((model, x0, flat_alphas), used[0])
    search = functools.partial(_sweep, chunk_size=chunk_size, devices=used)

    def solve_rows(rows: Array) -> Solution:
        padded = _padded(rows, chunk_size)
        outcome = without_derivatives(search, model, x0, padded, len(rows), tol, max_steps)
        return present(model, rows, outcome)

    if count > chunk_size * len(used) and is_outermost():
        return _slab_by_slab(solve_rows, flat_alphas, chunk_size * len(used))
    return solve_rows(flat_alphas)


def _slab_by_slab(solve_rows: Callable[[Array], Solution], rows: Array, most: int) -> Solution:
    """Write each slab straight into the result, so that nothing else grows with the sweep."""
    count, order = len(rows), np.asarray(_curve_order(rows))
    grain = max(most // _SLAB_SIZES, 1)
    size = min(grain * -(-count // (grain * -(-count // most))), most)
    whole = None
    for start in range(0, count, size):
        index = order[min(start, count - size) :][:size]
        slab, rest = eqx.partition(solve_rows(rows[index]), eqx.is_array)
        whole = jax.block_until_ready(_filled(whole, slab, index, count))
    return eqx.combine(whole, rest)


@functools.partial(jax.jit, static_argnames="count", donate_argnames="whole")
def _filled(whole: Solution | None, slab: Solution, index: Array, count: int) -> Solution:
    if whole is None:
        whole = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), slab)
    return jax.tree.map(lambda all_, part: all_.at[index].set(part), whole, slab)


@kernel
def _curve_order(rows: Array) -> Array:
    """Pieces that are compact in parameter space give each point the nearest neighbours."""
    return neighbours.curve_order(neighbours.unit_coordinates(rows))


def _padded(rows: Array, chunk_size: int) -> Array:
    """Small sweeps cost little but their compilation, so they share a few sizes."""
    size = next((size for size in _SHARED_SIZES if len(rows) <= size <= chunk_size), len(rows))
    if size == len(rows):
        return rows
    xp: Any = jnp if is_traced(rows) else np
    return xp.pad(rows, ((0, size - len(rows)), (0, 0)), constant_values=np.nan)


@functools.partial(kernel, static=("chunk_size", "devices"))
def _sweep(
    model: Model,
    x0: Array,
    rows: Array,
    wanted: Array,
    tol: Array,
    max_steps: Array,
    *,
    chunk_size: int,
    devices: Devices,
) -> Outcome:
    """Solve the first `wanted` rows; the rest are padding."""
    count = rows.shape[0]
    chunks = len(devices) * -(-count // (chunk_size * len(devices)))
    if chunks == 1:

        def solve_all(shared: tuple, rows: Array) -> Outcome:
            model, x0, *limits = shared
            return solve_chunk(model, x0, rows, *limits)

        return split_over(devices, solve_all, (model, x0, wanted, tol, max_steps), rows)
    order, size = _curve_order(rows), -(-count // chunks)
    padded = jnp.pad(order, (0, chunks * size - count), mode="edge").reshape(chunks, size)

    def solve_chunks(shared: tuple, chunks: Array) -> Outcome:
        model, x0, *limits = shared
        return jax.lax.map(lambda chunk: solve_chunk(model, x0, chunk, size, *limits), chunks)

    outcome = split_over(devices, solve_chunks, (model, x0, tol, max_steps), rows[padded])
    place = neighbours.inverse(order)
    return jax.tree.map(lambda leaf: leaf[place // size, place % size], outcome)
