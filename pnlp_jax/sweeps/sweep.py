"""Local minimisers over many parameter values."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.devices import Devices, checked_devices, default_device, split_over
from ..backend.kernel import is_outermost, kernel
from ..backend.trees import is_traced, take
from ..core.points import Solution
from ..core.tolerances import Tolerances
from ..local.active_set import Iterate, Outcome
from ..local.minimise import MAX_STEPS, Limits
from ..local.sensitivity import present, without_derivatives
from ..model.checks import require_positive
from ..model.model import Model
from ..model.problem import Problem
from ..model.rows import Rows
from . import neighbours
from .guesses import flat_guesses, prepare_with_guess
from .pool import solve_chunk

_SHARED_SIZES = (16, 64, 256)
_FEWEST_PER_DEVICE = 256
_SLAB_SIZES = 16  # so that long sweeps of many lengths share a few compilations


class _Shared(NamedTuple):
    model: Model
    guess: Array | Iterate
    wanted: int  # the rows before the padding
    limits: Limits


class _Batch(NamedTuple):
    alphas: Array
    guesses: Array | Iterate | None


def sweep(
    problem: Problem,
    u0: PyTree,
    alphas: PyTree,
    *,
    guesses: PyTree = None,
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
    model, guess, flat_alphas = prepare_with_guess(problem, u0, alphas, batched=True)
    count, chunk_size = len(flat_alphas), int(chunk_size)
    if count == 0:
        raise ValueError("`alphas` has no rows. Give at least one parameter value.")
    limits = Limits(Tolerances.of(model.dtype).residual if tol is None else tol, max_steps)
    used = checked_devices(devices)[: -(-count // _FEWEST_PER_DEVICE) if devices is None else None]
    batch = _Batch(flat_alphas, None if guesses is None else flat_guesses(model, guesses, count))
    if devices is not None and len(used) == 1 and is_outermost():
        model, guess, batch = jax.device_put((model, guess, batch), used[0])
    search = functools.partial(_search, chunk_size=chunk_size, devices=used)

    def solve_rows(batch: _Batch) -> Solution:
        shared = _Shared(model, guess, len(batch.alphas), limits)
        outcome = without_derivatives(search, shared, _padded(batch, chunk_size))
        return present(model, batch.alphas, outcome)

    if count > chunk_size * len(used) and is_outermost():
        return _slab_by_slab(solve_rows, batch, chunk_size * len(used))
    return solve_rows(batch)


def _slab_by_slab(solve_rows: Callable[[_Batch], Solution], batch: _Batch, most: int) -> Solution:
    """Write each slab straight into the result, so that nothing else grows with the sweep."""
    count, order = len(batch.alphas), np.asarray(_curve_order(batch.alphas))
    grain = max(most // _SLAB_SIZES, 1)
    size = min(grain * -(-count // (grain * -(-count // most))), most)
    whole = None
    for start in range(0, count, size):
        index = order[min(start, count - size) :][:size]
        slab, rest = eqx.partition(solve_rows(take(batch, index)), eqx.is_array)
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


def _padded(batch: _Batch, chunk_size: int) -> _Batch:
    """Small sweeps cost little but their compilation, so outside `jit` they share a few sizes."""
    count = len(batch.alphas)
    size = next((size for size in _SHARED_SIZES if count <= size <= chunk_size), count)
    if size == count or is_traced(batch):
        return batch
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.arange(size) % count], batch)


def _search(shared: _Shared, batch: _Batch, *, chunk_size: int, devices: Devices) -> Outcome:
    if len(batch.alphas) <= chunk_size and devices == (default_device(),):
        return _one_chunk(shared, batch)
    return _in_chunks(shared, batch, chunk_size=chunk_size, devices=devices)


def _one_chunk(shared: _Shared, batch: _Batch) -> Outcome:
    rows = Rows.of(shared.model, batch.alphas)
    guess = shared.guess if batch.guesses is None else batch.guesses
    # With so many parameters no row is near another, and a quadratic program needs none.
    is_apart = rows.is_quadratic and batch.alphas.shape[1] > len(rows)
    related = batch.guesses is None and not is_apart
    return solve_chunk(rows, guess, shared.wanted, shared.limits, related=related)


@functools.partial(kernel, static=("chunk_size", "devices"))
def _in_chunks(shared: _Shared, batch: _Batch, *, chunk_size: int, devices: Devices) -> Outcome:
    count = len(batch.alphas)
    chunks = len(devices) * -(-count // (chunk_size * len(devices)))
    order, size = _curve_order(batch.alphas), -(-count // chunks)
    padded = jnp.pad(order, (0, chunks * size - count), mode="edge").reshape(chunks, size)

    def solve_chunks(shared: _Shared, chunks: _Batch) -> Outcome:
        return jax.lax.map(functools.partial(_one_chunk, shared._replace(wanted=size)), chunks)

    outcome = split_over(devices, solve_chunks, shared, take(batch, padded))
    place = neighbours.inverse(order)
    return jax.tree.map(lambda leaf: leaf[place // size, place % size], outcome)
