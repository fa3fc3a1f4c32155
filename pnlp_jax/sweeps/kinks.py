"""Solve again, with all kinks lifted, the rows that failed or that ended on a kink as written.

So a model pays for its kinks only where they act.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.tracing import batched_by
from ..backend.trees import is_traced, joined, replace, take
from ..core.classification import Kind
from ..core.points import Solution
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Iterate, Outcome, violation
from ..local.minimise import Limits
from ..local.sensitivity import with_arrays_only, without_derivatives
from ..model.kinks import measures
from ..model.kinks.lifting import flat
from ..model.kinks.models import with_all_lifted, with_prices
from ..model.model import Model
from ..model.rows import Rows
from .plan import rows_that_fit
from .pricing import Start, close_gaps

_GROUP_SIZES = 1, 16, 256, 4096  # to which the rows are padded outside `jit`
_PAST_KINK = 30  # times the tolerance within which a point is on one
_REVIEWED_ENTRIES = 2**22  # the most kinks that are looked at together


def settled(model: Model, guess: Any, alphas: Array, first: Solution, limits: Limits) -> Solution:
    """`first` has a row for each of `alphas`, or none. So has the guess, or else all share it."""
    if not (model.layout.kinks and _is_doubtful(model, first)):
        return first
    guess = guess.x if isinstance(guess, Iterate) else guess
    given = replace(first, alpha=None)
    review = without_derivatives(_review, model, guess, alphas, given, limits)
    if not is_traced(review) and not np.any(review.is_open):
        return first

    def second(given: Solution) -> Solution:
        return _solved_again(model, alphas, given, review, limits)

    return replace(control.only_if(review.is_open.any(), second, given), alpha=first.alpha)


def _is_doubtful(model: Model, first: Solution) -> bool:
    """Only a success needs no review, and only if all kinks were lifted as terms of f."""
    if model.program.lifting.other_uses or model.smoothing is not None:
        return True
    return is_traced(first.status) or bool(np.asarray(first.status).any())


class _Review(NamedTuple):
    is_open: Array  # the first run has not settled the row
    is_wrong: Array  # though it reported success
    start: Start  # of the second run


@kernel
def _review(model: Model, guess: Array, alphas: Array, first: Solution, limits: Limits) -> _Review:
    layout = model.layout

    def of_row(row: tuple[Array, Array, Solution]) -> _Review:
        x0, alpha, found = row
        x0 = x0[: model.program.lifting.own_variables]
        x, breaks_a_row = _better_start(model, x0, alpha, found)
        size, success = _size(x, x0), found.status == Status.SUCCESS
        is_touched, is_true_kink = _on_a_kink(model, x, size, alpha, found.active)
        is_wrong, steps_left = success & is_true_kink, jnp.asarray(limits.max_steps)
        if model.smoothing is not None:  # it lifts kinks of g, whose weights may be negative
            is_wrong |= success & breaks_a_row
            steps_left = jnp.where((model.smoothing > 0) & _has_bounds(model), 0, steps_left)
        is_doubtful = jnp.where(success, is_touched, found.status != Status.INTERRUPTED)
        is_open = is_wrong | (is_doubtful & (steps_left > 0))
        return _Review(is_open, is_wrong, Start(x, size, steps_left * is_open))

    if alphas.ndim == 1:
        return of_row((guess, alphas, first))
    rows = jnp.broadcast_to(guess, (len(alphas), guess.shape[-1])), alphas, first
    width = max(_REVIEWED_ENTRIES // (sum(g.count * g.width for g in layout.kinks) or 1), 1)
    return jax.lax.map(of_row, rows, batch_size=min(width, len(alphas)))


def _better_start(model: Model, x0: Array, alpha: Array, found: Solution) -> tuple[Array, Array]:
    """The end of the first run, unless that is worse than its guess x0. And whether the end breaks
    an inequality as it is written."""
    lifting, layout, tolerances = model.program.lifting, model.layout, Tolerances.of(model.dtype)
    x = model.with_least_slacks(layout.u.pack(found.u, model.dtype), alpha)[: len(x0)]
    (f, c), (_, c0) = (lifting.true_values(model.constants, at, alpha) for at in (x, x0))
    allowed = tolerances.short_step * largest(c0)
    before, after = (largest(violation(layout.is_equality[: len(c)], v)) for v in (c0, c))
    has_gained = jnp.isfinite(f) & (after <= before + allowed) & (found.status != Status.UNBOUNDED)
    breaks_a_row = jnp.any(c[: layout.inequalities] > allowed + tolerances.noise * largest(c))
    return jnp.where((found.status == Status.SUCCESS) | has_gained, x, x0), breaks_a_row


def _on_a_kink(
    model: Model, x: Array, size: Array, alpha: Array, active: Array
) -> tuple[Array, Array]:
    """Whether x touches a kink that was not lifted and that matters, and whether a slope jumps."""
    lifting, layout, tolerances = model.program.lifting, model.layout, Tolerances.of(model.dtype)
    if not lifting.other_uses:
        return jnp.array(False), jnp.array(False)
    touched = measures.touching(model, lifting.others, x, size, alpha, tolerances.residual)
    holds = joined([active[: layout.inequalities], np.ones(layout.equalities, bool)])
    noise, step = tolerances.amplified_noise, _PAST_KINK * tolerances.residual * size
    matters = jnp.any(flat(touched) > 0) & measures.matters(model, touched, x, alpha, holds, noise)
    return matters, matters & measures.slopes_jump(model, x, step, alpha, holds, noise)


def _has_bounds(model: Model) -> bool:
    """Whether its kinks have, once lifted. A barrier on those would keep their gaps open."""
    return any(group.kind != "cone" for group in model.layout.kinks)


def _size(x: Array, guess: Array) -> Array:
    """A guess of zero says nothing of a variable's unit."""
    return jnp.abs(x) + jnp.where(guess == 0, 1.0, jnp.abs(guess))


def _solved_again(
    model: Model, alphas: Array, first: Solution, review: _Review, limits: Limits
) -> Solution:
    first = _with_wrong_ones_failed(first, review.is_wrong)
    if not is_traced(model.smoothing) and model.smoothing and _has_bounds(model):
        return first
    try:
        lifted = with_all_lifted(model, alphas.ndim > 1)
    except MemoryError:
        return first
    if alphas.ndim == 1:
        outcome = without_derivatives(_search_one, lifted, alphas, review, limits)
        return _merged(model, lifted, alphas, review, outcome, first, None)
    for index in _groups(review.is_open, rows_that_fit(Rows.of(lifted, alphas), False)):
        own, part = _taken((alphas, review), index)
        outcome = without_derivatives(functools.partial(_search, False), lifted, own, part, limits)
        first = _merged(model, lifted, own, part, outcome, first, index)
    return first


_taken = kernel(take)


def _groups(is_open: Array, most: int) -> list:
    """The rows that are solved together. A group is padded with its last."""
    if is_traced(is_open):
        return [np.arange(len(is_open))]
    rows = np.flatnonzero(is_open)
    size = min(next((size for size in _GROUP_SIZES if size >= len(rows)), _GROUP_SIZES[-1]), most)
    return list(np.pad(rows, (0, -len(rows) % size), mode="edge").reshape(-1, size))


@kernel
def _with_wrong_ones_failed(first: Solution, is_wrong: Array) -> Solution:
    first = _chosen(is_wrong, jax.lax.stop_gradient(first), first)
    status = jnp.where(is_wrong, Status.NONSMOOTH, first.status)
    return replace(first, status=status, kind=jnp.where(is_wrong, Kind.SINGULAR, first.kind))


def _chosen(flags: Array, some: Any, others: Any) -> Any:
    """With the rows first."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(flags, range(flags.ndim, jnp.ndim(b))), a, b)

    return jax.tree.map(choose, some, others)


@kernel
def _merged(
    model: Model,
    lifted: Model,
    alphas: Array,
    review: _Review,
    outcome: Outcome,
    first: Solution,
    index: Array | None,
) -> Solution:
    """The second run's verdict stands if a kink stopped the first, or if it is a better success."""
    tolerances, lifting = Tolerances.of(model.dtype), model.program.lifting
    free = with_prices(lifted, np.zeros(lifted.program.lifting.count, model.dtype))
    second = with_arrays_only(free, alphas, outcome)  # closed gaps have no part in the derivatives

    def kinks(x: Array, size: Array, alpha: Array) -> Array:
        touching = functools.partial(
            measures.touching, model, x=x, size=size, alpha=alpha, tolerance=tolerances.residual
        )
        return flat(touching(lifting.lifted) | touching(lifting.others)) > 0

    fixed = jax.lax.stop_gradient((outcome.point.x, review.start.size, alphas))
    held = (kinks if index is None else jax.vmap(kinks))(*fixed)
    second, ran = replace(second, alpha=None, layout=first.layout, kinks=held), outcome.steps > 0
    move = jnp.abs(outcome.point.x[..., : lifting.own_variables] - review.start.x)
    moved = jnp.any(move > tolerances.last_step * review.start.size, axis=-1)
    if index is not None:
        rows = jnp.arange(len(first.f))
        place = jnp.minimum(jnp.searchsorted(index, rows), len(index) - 1)
        (second, moved), ran = take((second, moved), place), ran[place] & (index[place] == rows)
    is_better = (first.status != Status.SUCCESS) | (moved & (second.f < first.f))
    stands = (is_better & (second.status == Status.SUCCESS)) | (first.status == Status.NONSMOOTH)
    stands &= ran
    return replace(_chosen(stands, second, first), steps=first.steps + ran * second.steps)


def _as_rows(
    count: int, batched: list, lifted: Model, alpha: Array, review: _Review, limits: Limits
) -> tuple[Outcome, Outcome]:
    in_model, *in_rows, _ = batched
    alphas, review = jax.tree.map(
        lambda leaf, has_rows: leaf if has_rows else jnp.broadcast_to(leaf, (count, *leaf.shape)),
        [alpha, review],
        in_rows,
    )
    outcome = _search(in_model, lifted, alphas, review, limits)
    return outcome, jax.tree.map(lambda _: True, outcome)


@batched_by(_as_rows)
def _search_one(lifted: Model, alpha: Array, review: _Review, limits: Limits) -> Outcome:
    return _taken(_search(False, lifted, *_taken((alpha, review), None), limits), 0)


def _search(differs: Any, lifted: Model, alphas: Array, review: _Review, limits: Limits) -> Outcome:
    """`differs` marks the arrays of the model that have rows."""
    return close_gaps(Rows.of(lifted, alphas, differs), review.start, limits)
