"""Solve again, with all kinks lifted, the rows that failed or that ended on a kink as written.

So a model pays for its kinks only where they act. The lifted problem puts a price on each gap, and
each round raises the prices of the gaps that stayed open: see `model/kinks/lifting.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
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
from ..local.active_set import Iterate, Outcome
from ..local.minimise import Limits
from ..local.sensitivity import with_arrays_only, without_derivatives
from ..model.kinks import measures
from ..model.kinks.lifting import as_written, flat
from ..model.kinks.models import with_all_lifted, with_prices
from ..model.kinks.walk import Walk
from ..model.model import Model
from ..model.rows import Rows
from .chunk import solve_chunk
from .neighbours import inverse
from .plan import rows_that_fit

# The prices of each round, as powers of ten over the first. The last is beyond 1 / tolerance.
_PRICES = {np.dtype("float64"): (0, 1, 2, 4, 7, 11), np.dtype("float32"): (0, 1, 2, 4, 6)}
_NEAR = 1e-2  # the share of its size by which x is moved, to see how much f changes
_GROUP_SIZES = 1, 16, 256, 4096  # to which the rows are padded outside `jit`
_REVIEWED_ENTRIES = 2**22  # the most kinks that are looked at together


def settled(model: Model, guess: Any, alphas: Array, first: Solution, limits: Limits) -> Solution:
    """`first` has a row for each of `alphas`, or none. So has the guess, or else all share it."""
    if not model.layout.kinks or not (model.program.lifting.other_uses or _is_doubtful(model, first)):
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
    """A kink of f that was taken for a cost, but has a negative weight, makes the run fail."""
    return model.smoothing is not None or is_traced(first.status) or bool(np.asarray(first.status).any())


class _Review(NamedTuple):
    is_open: Array  # the first run has not settled the row
    is_wrong: Array  # though it reported success
    steps_left: Array  # 0 if there is to be no second run
    start: Array  # of that, without hidden variables
    size: Array


@kernel
def _review(model: Model, guess: Array, alphas: Array, first: Solution, limits: Limits) -> _Review:
    lifting, layout, tolerances = model.program.lifting, model.layout, Tolerances.of(model.dtype)

    def of_row(row: tuple[Array, Array, Solution]) -> _Review:
        x0, alpha, found = row
        x0, x = x0[: lifting.own_variables], layout.u.pack(found.u, model.dtype)
        x = model.with_least_slacks(x, alpha)[: lifting.own_variables]
        is_lost = ~jnp.isfinite(x).all() | (found.status == Status.UNBOUNDED)
        x, success = jnp.where(is_lost, x0, x), found.status == Status.SUCCESS
        size, is_wrong = _size(x, x0), jnp.array(False)
        if lifting.other_uses:
            touched = measures.touching(model, lifting.others, x, size, alpha, tolerances.residual)
            holds = joined([found.active[: layout.inequalities], np.ones(layout.equalities, bool)])
            is_wrong = success & jnp.any(flat(touched) > 0)
            is_wrong &= measures.matters(model, touched, x, alpha, holds, tolerances.amplified_noise)
        is_smoothed = False if model.smoothing is None else model.smoothing > 0
        if model.smoothing is not None:  # it lifts kinks of g, whose weights may be negative
            g = lifting.run(Walk([], as_written), model.constants, x, alpha)[0][1]
            is_wrong |= success & is_smoothed & jnp.any(g[: layout.inequalities] > 0)
        steps_left = jnp.where(is_smoothed, 0, jnp.maximum(limits.max_steps - found.steps, 0))
        has_failed = ~success & (found.status != Status.INTERRUPTED) & (steps_left > 0)
        return _Review(is_wrong | has_failed, is_wrong, steps_left, x, size)

    if alphas.ndim == 1:
        return of_row((guess, alphas, first))
    rows = jnp.broadcast_to(guess, (len(alphas), guess.shape[-1])), alphas, first
    width = max(_REVIEWED_ENTRIES // (sum(g.count * g.width for g in layout.kinks) or 1), 1)
    return jax.lax.map(of_row, rows, batch_size=min(width, len(alphas)))


def _size(x: Array, guess: Array) -> Array:
    """A guess of zero says nothing of a variable's unit."""
    return jnp.abs(x) + jnp.where(guess == 0, 1.0, jnp.abs(guess))


def _solved_again(
    model: Model, alphas: Array, first: Solution, review: _Review, limits: Limits
) -> Solution:
    first = _with_wrong_ones_failed(first, review.is_wrong)
    if not is_traced(model.smoothing) and model.smoothing:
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
    """The second run's verdict stands if it is a success, or if a kink stopped the first."""
    tolerance, sites = Tolerances.of(model.dtype).residual, model.program.lifting.sites
    free = with_prices(lifted, np.zeros(lifted.program.lifting.count, model.dtype))
    second = with_arrays_only(free, alphas, outcome)  # closed gaps have no part in the derivatives

    def kinks(x: Array, size: Array, alpha: Array) -> Array:
        return flat(measures.touching(model, sites, x, size, alpha, tolerance)) > 0

    fixed = jax.lax.stop_gradient((outcome.point.x, review.size, alphas))
    held = (kinks if index is None else jax.vmap(kinks))(*fixed)
    second, ran = replace(second, alpha=None, layout=first.layout, kinks=held), outcome.steps > 0
    if index is not None:
        rows = jnp.arange(len(first.f))
        place = jnp.minimum(jnp.searchsorted(index, rows), len(index) - 1)
        second, ran = take(second, place), ran[place] & (index[place] == rows)
    stands = ran & ((second.status == Status.SUCCESS) | (first.status == Status.NONSMOOTH))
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


class _Rounds(NamedTuple):
    """With the rows first."""

    first_x: Array
    first_prices: Array
    terms: Array  # of each kink's argument
    x: Array  # from which the next round starts
    prices: Array
    steps_left: Array  # 0 once the row is settled
    outcome: Outcome
    done: Array
    goes_on: Array


def _search(differs: Any, lifted: Model, alphas: Array, review: _Review, limits: Limits) -> Outcome:
    """`differs` marks the arrays of the model that have rows. A row that is not open takes no step."""
    rows = Rows.of(lifted, alphas, differs)

    def one_round(state: _Rounds) -> _Rounds:
        order, wanted, own, guesses, own_limits = _next_round(rows, state, limits)
        outcome = solve_chunk(own, guesses, wanted, own_limits, related=False)
        return _judged(rows, state, outcome, order, limits)

    return control.repeat(lambda state: state.goes_on, one_round, _begin(rows, review)).outcome


def _for_each(rows: Rows, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(model, alpha, ...)`` in each row."""

    def of_row(own: Any, *arguments: Any) -> Any:
        return function(eqx.combine(rows.shared.model, own.model), own.alpha, *arguments)

    return jax.vmap(of_row)(rows.own, *arguments)


def _terms(model: Model, alpha: Array, x: Array, size: Array) -> Array:
    walk = Walk(model.program.lifting.lifted, as_written, with_trees=True)
    z, changes = measures.with_terms(model, walk, x, size, alpha)
    return flat(jax.tree.map(lambda z, change: jnp.abs(z).max(axis=-1) + change, z, changes))


@kernel
def _begin(rows: Rows, review: _Review) -> _Rounds:
    def of_row(model: Model, alpha: Array, x: Array, size: Array) -> tuple:
        """A gap as wide as its argument's terms costs its share of what f can gain."""
        lifting, size = model.program.lifting, jnp.maximum(size, 1.0)
        terms = _terms(model, alpha, x, size)
        terms = jnp.where(jnp.isfinite(terms) & (terms > 0), terms, 1.0)
        moves = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (2, len(x))).astype(x.dtype) * size
        limits = (bound[: len(x)] for bound in model.bounds(alpha))
        near = jnp.clip(x + joined([0 * moves[:1], moves, -moves]), *limits)
        f = jax.vmap(lambda x: lifting.arguments(model.constants, x, alpha)[0][0])(near)
        gain = jnp.nan_to_num(jnp.abs(f - f[0]), posinf=0).max() / _NEAR
        gain = jnp.where(gain > 0, gain, 1.0)
        x = lifting.tight(model.constants, x, alpha)
        y = jnp.zeros(model.layout.constraints, x.dtype)
        blank = Outcome.unsolved(Iterate(x, y, 0 * x, y > 0, 0 * x), Status.NONSMOOTH)
        return x, gain / np.sqrt(len(terms)).item() / terms / terms, terms, blank

    x, prices, terms, blank = _for_each(rows, of_row, review.start, review.size)
    steps_left = (review.steps_left * review.is_open).astype(jnp.int32)
    return _Rounds(x, prices, terms, x, prices, steps_left, blank, jnp.int32(0), steps_left.any())


@kernel
def _next_round(rows: Rows, state: _Rounds, limits: Limits) -> tuple:
    """The open rows come first."""
    is_open = state.steps_left > 0
    order = jnp.argsort(~is_open).astype(jnp.int32)
    own = take(rows.own._replace(model=with_prices(rows.own.model, state.prices)), order)
    shared = rows.shared._replace(model=with_prices(rows.shared.model, None))
    limits = limits._replace(max_steps=state.steps_left.max())
    return order, is_open.sum(), Rows(shared, own), state.x[order], limits


@kernel
def _judged(rows: Rows, state: _Rounds, outcome: Outcome, order: Array, limits: Limits) -> _Rounds:
    outcome, tolerances = take(outcome, inverse(order)), Tolerances.of(state.x.dtype)
    ladder = 10.0 ** np.array(_PRICES[state.x.dtype], state.x.dtype)
    is_last = state.done + 1 == len(ladder)

    def open_gaps(model: Model, alpha: Array, x: Array, first_terms: Array) -> Array:
        """Where bounds or rows hold a point on a concave kink, a gap only falls as its price rises."""
        lifting = model.program.lifting
        excess = lifting.each_kink(lambda kind, own: kind.excess(own), lifting.hidden(x))
        floor = jnp.where(is_last, limits.tol, tolerances.lightest) * first_terms
        return ~(excess <= tolerances.noise * _terms(model, alpha, x, jnp.abs(x)) + floor)

    gaps = _for_each(rows, open_gaps, outcome.point.x, state.terms)
    was_open, is_loose = state.steps_left > 0, gaps.any(axis=1)
    success, status = outcome.status == Status.SUCCESS, outcome.status
    steps_left = jnp.maximum(state.steps_left - outcome.steps, 0)
    goes_on = was_open & is_loose & (status != Status.INFEASIBLE) & (status != Status.NONSMOOTH)
    # Gaps that no price closes show that the rows cannot hold with the kinks' true values.
    unfinished = jnp.where(is_last, Status.INFEASIBLE, Status.MAX_STEPS)
    status = jnp.where(is_loose & (status == Status.UNBOUNDED), Status.NONSMOOTH, status)
    outcome = replace(
        outcome,
        status=jnp.where(success & is_loose, unfinished, status).astype(jnp.int32),
        kind=jnp.where(is_loose, Kind.SINGULAR, outcome.kind),
        steps=state.outcome.steps + outcome.steps,
    )
    steps_left *= goes_on & ~is_last
    dearer = state.first_prices * jnp.asarray(ladder)[jnp.minimum(state.done + 1, len(ladder) - 1)]
    return state._replace(
        x=_chosen(success, outcome.point.x, state.first_x),
        prices=jnp.where(gaps | ~success[:, None], dearer, state.prices),
        steps_left=steps_left,
        outcome=_chosen(was_open, outcome, state.outcome),
        done=state.done + 1,
        goes_on=steps_left.any(),
    )
