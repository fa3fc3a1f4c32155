"""Local minimisers over many parameter values.

The rows are solved slab by slab. A slab has one chunk for each device.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.devices import Devices, checked_devices, default_device, planned_for, split_over
from ..backend.kernel import kernel
from ..backend.modes import repeated
from ..backend.progress import heeding_progress, progress_bar
from ..backend.strictness import lenient
from ..backend.tracing import is_outermost
from ..backend.trees import is_traced, replace, take
from ..core.classification import Kind
from ..core.points import Solution
from ..core.status import Status
from ..local.active_set import Iterate, Outcome
from ..local.minimise import MAX_STEPS, Limits
from ..local.sensitivity import present, with_arrays_only, with_whole_alpha, without_derivatives
from ..model.checks import require_positive
from ..model.model import Model
from ..model.problem import Problem
from ..model.rows import Rows
from .chunk import solve_chunk
from .guesses import flat_guesses, prepare_with_guess
from .kinks import settled
from .neighbours import curve_order, inverse, unit_coordinates
from .plan import rows_that_fit

_SHARED_SIZES = (16, 64, 256)  # to which small sweeps are padded
_FEWEST_PER_DEVICE = 256
_MANY_PARAMETERS = 32
_SLAB_SIZES = 16  # so that long sweeps of many lengths share a few compilations


class _Shared(NamedTuple):
    model: Model
    guess: Array | Iterate
    limits: Limits


class _Options(NamedTuple):
    related: bool  # rows start from each other's solutions
    chunk_size: int
    devices: Devices


class _Batch(NamedTuple):
    alphas: Array
    guesses: Array | Iterate | None


@lenient
@heeding_progress
def sweep(
    problem: Problem,
    u0: PyTree,
    alphas: PyTree,
    *,
    guesses: PyTree = None,
    neighbours: bool = True,
    smoothing: ArrayLike = 0.0,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    chunk_size: int = 16384,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find a local minimiser at each of many parameter values, far faster than `solve` for each.

    A few points are solved from `u0`. The rest are predicted from solved neighbours, corrected by
    Newton's method and verified; where that fails, the method of `solve` takes over. The rows may
    be a grid or lie scattered in any order. A point that fails has its own status and affects no
    other.

    Where a problem has several local minimisers, a point gets the one that its neighbour leads
    to, which need not be the lowest; see `neighbours`. The function works under `jit`, with the
    derivatives of `solve`. Outside `jit`, Ctrl-C keeps the chunks that are finished, and the other
    points get the status `Status.INTERRUPTED`.

    Args:
        problem: What to minimise.
        u0: One guess for all points, as for `solve`.
        alphas: A pytree like `alpha`, whose arrays have one row for each point.
        guesses: A guess for each row: a `u` whose arrays have a first axis for the rows, or the
            `Solution` of an earlier sweep. Each row then starts from its own and from no
            neighbour, so it gets what `solve` would give it.
        neighbours: With False, every row starts from `u0`, so that no row's minimiser depends on
            which others are there. Choose that for a minibatch of a nonconvex layer.
        smoothing: The weight of a barrier that stays, as for `solve`.
        tol: The largest relative error to accept, as for `solve`.
        max_steps: The most Hessians for each start of a point.
        chunk_size: The most points worked on together, which bounds the working memory. Fewer
            are taken if so many would not fit the device, or keep a CPU busy for long.
        devices: Those over which the chunks are split; by default, all of this host's. Give
            ``jax.devices()`` to span all hosts, each of which must make the same call.
        progress: Show a progress bar over the chunks. By default, only in a terminal or notebook.

    Returns:
        A `Solution` whose fields have a first axis for the rows, in the order of `alphas`.

    Raises:
        ValueError: If `alphas` has no rows, or its arrays or `guesses` differ in their number.
            Other bad input raises what it does in `solve`.

    Example:
        The minimiser follows the parameter until it meets its bound:

        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> solutions = pn.sweep(problem, 0.0, [0.25, 0.5, 2.0])
        >>> solutions.u.round(6).tolist()
        [0.25, 0.5, 1.0]
        >>> solutions.success.tolist()
        [True, True, True]
    """
    require_positive(tol=tol, max_steps=max_steps, chunk_size=chunk_size)
    if chunk_size != int(chunk_size):
        raise ValueError(f"`chunk_size` must be a whole number, but it is {chunk_size!r}.")
    if not isinstance(neighbours, bool | np.bool_):
        raise TypeError(f"`neighbours` must be True or False, but it is {neighbours!r}.")
    used = checked_devices(devices)
    with planned_for(next((d for d in used if d.process_index == jax.process_index()), None)):
        model, guess, flat_alphas = prepare_with_guess(problem, u0, alphas, smoothing, batched=True)
        if len(flat_alphas) == 0:
            raise ValueError("`alphas` has no rows. Give at least one parameter value.")
        own = None if guesses is None else flat_guesses(model, guesses, flat_alphas)
        batch = _Batch(flat_alphas, own)
        if devices is None:
            used = used[: math.ceil(len(flat_alphas) / _FEWEST_PER_DEVICE)]
        elif len(used) == 1 and is_outermost():
            model, guess, batch = jax.device_put((model, guess, batch), used[0])
        rows = Rows.of(model, flat_alphas)
        related = bool(neighbours) and guesses is None and not _needs_no_neighbours(rows)
        options = _Options(related, min(int(chunk_size), rows_that_fit(rows, related)), used)
        shared = _Shared(model, guess, Limits.of(model.dtype, tol, max_steps))
        return _solve_all(shared, batch, options, progress)


def _solve_all(
    shared: _Shared, batch: _Batch, options: _Options, progress: bool | None
) -> Solution:
    model, guess, limits = shared
    if len(batch.alphas) <= options.chunk_size * len(options.devices):
        found = _solve_slab(shared, batch, options)
    elif is_traced((shared, batch)) or not is_outermost():
        found = with_whole_alpha(model, _scan_slabs(shared, batch, options=options))
    else:
        found = with_whole_alpha(model, _loop_slabs(shared, batch, options, progress))
    guess = guess if batch.guesses is None else batch.guesses
    return settled(model, guess, batch.alphas, found, limits)


def _needs_no_neighbours(rows: Rows) -> bool:
    """With so many parameters no row is near another, and a quadratic program needs none."""
    return rows.is_quadratic and rows.own.alpha.shape[1] > _MANY_PARAMETERS


def _solve_slab(shared: _Shared, batch: _Batch, options: _Options) -> Solution:
    return present(shared.model, batch.alphas, _search(shared, batch, options))


def _search(shared: _Shared, batch: _Batch, options: _Options) -> Outcome:
    """The outcomes of one slab."""
    if options.devices == (default_device(),):

        def search(shared: _Shared, batch: _Batch) -> Outcome:
            count = len(batch.alphas)
            return _solve_chunk(shared, _padded(batch, options), count, related=options.related)

        return without_derivatives(search, shared, batch)
    return without_derivatives(functools.partial(_on_devices, options=options), shared, batch)


def _padded(batch: _Batch, options: _Options) -> _Batch:
    """Small sweeps cost little but their compilation, so outside `jit` they share a few sizes."""
    count = len(batch.alphas)
    size = next((size for size in _SHARED_SIZES if count <= size <= options.chunk_size), count)
    if size == count or is_traced(batch):
        return batch
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.arange(size) % count], batch)


def _solve_chunk(shared: _Shared, batch: _Batch, wanted: int, *, related: bool) -> Outcome:
    guess = shared.guess if batch.guesses is None else batch.guesses
    rows = Rows.of(shared.model, batch.alphas)
    return solve_chunk(rows, guess, wanted, shared.limits, related=related)


@functools.partial(kernel, static=("options",))
def _on_devices(shared: _Shared, batch: _Batch, *, options: _Options) -> Outcome:
    count, devices = len(batch.alphas), options.devices
    order, size = _order(batch.alphas, related=options.related), math.ceil(count / len(devices))
    padded = jnp.pad(order, (0, len(devices) * size - count), mode="edge")
    solve = functools.partial(_solve_chunk, wanted=size, related=options.related)
    return take(split_over(devices, solve, shared, take(batch, padded)), inverse(order))


@functools.partial(kernel, static=("related",))
def _order(alphas: Array, *, related: bool) -> Array:
    """Pieces that are compact in parameter space give each point the nearest neighbours."""
    if not related:
        return jnp.arange(len(alphas), dtype=jnp.int32)
    return curve_order(unit_coordinates(alphas))


def _slabs(count: int, options: _Options) -> tuple[np.ndarray, int]:
    """Their starts and their one size. The last may overlap the one before."""
    most = options.chunk_size * len(options.devices)
    grain = max(most // _SLAB_SIZES, 1)
    slabs = math.ceil(count / most)
    size = min(grain * math.ceil(count / (grain * slabs)), most)
    return np.minimum(np.arange(0, count, size), count - size), size


def _arrays_of_slab(shared: _Shared, batch: _Batch, *, options: _Options) -> Solution:
    return with_arrays_only(shared.model, batch.alphas, _search(shared, batch, options))


def _loop_slabs(
    shared: _Shared, batch: _Batch, options: _Options, progress: bool | None
) -> Solution:
    """Write each slab straight into the result, so that nothing else grows with the sweep."""
    count, order = len(batch.alphas), np.asarray(_order(batch.alphas, related=options.related))
    (starts, size), whole = _slabs(count, options), None
    try:
        with progress_bar(progress, "points", count) as bar:
            for done, start in enumerate(starts):
                index = order[start : start + size]
                with repeated(len(starts) - done):
                    slab = _arrays_of_slab(shared, take(batch, index), options=options)
                whole = _filled(whole, jax.block_until_ready(slab), index, count=count)
                bar.update(int(start) + size - bar.n)
    except KeyboardInterrupt:
        if whole is None:
            raise
        every = jax.tree.leaves(shared.model.layout.alpha.unpack(jnp.asarray(batch.alphas)))
        whole = replace(whole, alpha=list(filter(eqx.is_array, every)))
    return cast(Solution, whole)


@functools.partial(kernel, static=("options",))
def _scan_slabs(shared: _Shared, batch: _Batch, *, options: _Options) -> Solution:
    """The same, under a transformation."""
    count = len(batch.alphas)
    order = _order(jax.lax.stop_gradient(batch.alphas), related=options.related)
    starts, size = _slabs(count, options)
    solve = kernel(_arrays_of_slab, static=("options",))

    def add(whole: Solution, start: Array) -> tuple[Solution, None]:
        index = jax.lax.dynamic_slice_in_dim(order, start, size)
        slab = solve(shared, take(batch, index), options=options)
        return _filled(whole, slab, index, count=count), None

    shape = jax.eval_shape(lambda: solve(shared, take(batch, order[:size]), options=options))
    whole, _ = jax.lax.scan(add, _unsolved(shape, count), jnp.asarray(starts))
    return whole


def _unsolved(slab: Solution, count: int) -> Solution:
    def blank(part: Array) -> Array:
        value = jnp.nan if jnp.issubdtype(part.dtype, jnp.floating) else 0
        return jnp.full((count, *part.shape[1:]), value, part.dtype)

    rows = jax.tree.map(blank, slab)
    return replace(rows, status=rows.status + Status.INTERRUPTED, kind=rows.kind + Kind.SINGULAR)


@functools.partial(kernel, static=("count",), donated=0)
def _filled(whole: Solution | None, slab: Solution, index: ArrayLike, *, count: int) -> Solution:
    whole = _unsolved(slab, count) if whole is None else whole
    return jax.tree.map(
        lambda all_, part: all_.at[index].set(part, unique_indices=True), whole, slab
    )
