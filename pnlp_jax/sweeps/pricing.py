"""Minimise a model whose kinks are all lifted, in rounds that close the gaps.

Each round raises the prices of the gaps that stayed open: see `model/kinks/lifting.py`. Where the
constraints hold a point on a concave kink, its gap only shrinks as the price rises, and the limit
need not be a minimiser. It is one if no choice of sides for those kinks leads lower, so the choices
are then tried in turn (B-stationarity: Scheel and Scholtes, Math. Oper. Res. 25, 2000).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import joined, replace, select, take
from ..core.classification import Kind
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..local.active_set import Iterate, Outcome
from ..local.minimise import Limits
from ..model.kinks.measures import implied_sides, terms_of
from ..model.kinks.models import with_prices
from ..model.model import Model
from ..model.rows import Rows
from .chunk import solve_chunk
from .neighbours import inverse

_FIRST_PRICE = 30.0  # over what `measured` estimates: a low one lets the run leave its basin
_TOKEN_PRICE = 1e-3  # a share of that, if all kinks only hurt. It settles those that do not act
_RISES = 10.0, 1e3  # the least and the most by which the price of an open gap rises in a round
_DEAREST = 0.4  # a price rises to at most the first over this power of eps
_MOST_UNDECIDED = 5  # kinks, of which all choices of sides are tried
_NEAR = 1e-2  # the share of its size by which x is moved, to see how much f changes


class Start(NamedTuple):
    x: Array  # without hidden variables
    size: Array
    steps: Array  # that the row may take


class Kinks(NamedTuple):
    """What was measured of each at the start."""

    price: Array
    terms: Array  # of its argument
    side: Array  # to which a constraint keeps it, or 0


class _Row(NamedTuple):
    first_x: Array
    kinks: Kinks
    x: Array  # from which the next round starts
    prices: Array
    undecided: Array  # the kinks whose sides are being tried
    choice: Array  # of those, as bits
    f: Array  # at the point for which they are tried
    steps_left: Array  # 0 once the row is settled
    outcome: Outcome


def close_gaps(rows: Rows, starts: Start, limits: Limits) -> Outcome:
    """With the rows first. One that may take no step ends as `Status.NONSMOOTH`."""

    def one_round(carry: tuple[Array, _Row]) -> tuple[Array, _Row]:
        order, wanted, own, guesses, own_limits = _next_round(rows, carry[1], limits)
        outcome = solve_chunk(own, guesses, wanted, own_limits, related=False)
        return _after_round(rows, carry[1], outcome, order)

    # Each round takes a step, so `steps_left` ends this.
    return control.repeat(lambda carry: carry[0], one_round, _begin(rows, starts))[1].outcome


def _for_each(rows: Rows, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(model, alpha, ...)`` in each row."""

    def of_row(own: Any, *arguments: Any) -> Any:
        return function(eqx.combine(rows.shared.model, own.model), own.alpha, *arguments)

    return jax.vmap(of_row)(rows.own, *arguments)


@kernel
def _begin(rows: Rows, starts: Start) -> tuple[Array, _Row]:
    def of_row(model: Model, alpha: Array, start: Start) -> _Row:
        kinks = measured(model, alpha, start.x, jnp.maximum(start.size, 1.0))
        if all(site.hurts for site in model.program.lifting.lifted):
            kinks = kinks._replace(price=_TOKEN_PRICE * kinks.price)
        x, zero = model.with_true_kinks(start.x, alpha), jnp.int32(0)
        y = jnp.zeros(model.layout.constraints, x.dtype)
        blank = Outcome.unsolved(Iterate(x, y, 0 * x, y > 0, 0 * x), Status.NONSMOOTH)
        none, steps = jnp.zeros(len(kinks.price), bool), start.steps.astype(jnp.int32)
        return _Row(x, kinks, x, kinks.price, none, zero, blank.f, steps, blank)

    return starts.steps.any(), _for_each(rows, of_row, starts)


def measured(model: Model, alpha: Array, x: Array, size: Array) -> Kinks:
    """A gap as wide as its argument's terms costs its share of what f can gain. A price that is too
    low costs only a round, so no size counts as less than one."""
    terms = terms_of(model, alpha, x, size)
    terms = jnp.where(jnp.isfinite(terms) & (terms > 0), terms, 1.0)
    moves = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (2, len(x))).astype(x.dtype) * size
    bounds = (bound[: len(x)] for bound in model.bounds(alpha))
    near = jnp.clip(x + joined([0 * moves[:1], moves, -moves]), *bounds)
    f = jax.vmap(lambda x: _true_f(model, alpha, x))(near)
    gain = jnp.nan_to_num(jnp.abs(f - f[0]), posinf=0).max() / _NEAR
    share = _FIRST_PRICE * jnp.where(gain > 0, gain, 1.0) / len(terms) ** 0.5
    return Kinks(share / terms / terms, terms, implied_sides(model, alpha, x, size))


def _true_f(model: Model, alpha: Array, x: Array) -> Array:
    return model.program.lifting.arguments(model.constants, x, alpha)[0][0]


def bounds_for(model: Model, side: Array, implied: Array) -> tuple[Array, Array]:
    """Those that keep each kink to its `side`. Where a constraint has `implied` that side, a bound
    would only share the constraint's multiplier."""
    part, kink = model.program.lifting.parts
    lower = jnp.where(part * implied[kink] > 0, -jnp.inf, model.lower)
    return lower, jnp.where(part * side[kink] < 0, 0.0, model.upper)


@kernel
def _next_round(rows: Rows, state: _Row, limits: Limits) -> tuple:
    """The rows that are not settled come first, each with its own prices and bounds."""

    def bounds(model: Model, _: Array, row: _Row) -> tuple[Array, Array]:
        bits = row.choice >> jnp.clip(jnp.cumsum(row.undecided) - 1, 0, _MOST_UNDECIDED) & 1
        return bounds_for(
            model, jnp.where(row.undecided, 2 * bits - 1, row.kinks.side), row.kinks.side
        )

    is_open, (lower, upper) = state.steps_left > 0, _for_each(rows, bounds, state)
    order = jnp.argsort(~is_open).astype(jnp.int32)
    own = replace(with_prices(rows.own.model, state.prices), lower=lower, upper=upper)
    shared = replace(with_prices(rows.shared.model, None), lower=None, upper=None)
    ordered = Rows(rows.shared._replace(model=shared), take(rows.own._replace(model=own), order))
    limits = limits._replace(max_steps=state.steps_left.max())
    return order, is_open.sum(), ordered, state.x[order], limits


@kernel
def _after_round(rows: Rows, state: _Row, outcome: Outcome, order: Array) -> tuple[Array, _Row]:
    def of_row(model: Model, alpha: Array, row: _Row, outcome: Outcome) -> _Row:
        steps = jnp.maximum(outcome.steps, 1)
        spent = row._replace(
            steps_left=jnp.maximum(row.steps_left - steps, 0),
            outcome=replace(outcome, steps=row.outcome.steps + steps),
        )
        return select(row.steps_left > 0, _judged(model, alpha, spent), row)

    state = _for_each(rows, of_row, state, take(outcome, inverse(order)))
    return state.steps_left.any(), state


def _judged(model: Model, alpha: Array, row: _Row) -> _Row:
    """End the row with its outcome, or set up its next round."""
    lifting, x, tolerances = model.program.lifting, row.outcome.point.x, Tolerances.of(model.dtype)
    excess = lifting.each_kink(lambda kind, own: kind.excess(own), lifting.hidden(x))
    rounding = tolerances.noise * terms_of(model, alpha, x, jnp.abs(x))
    gaps = ~(excess <= rounding + tolerances.lightest * row.kinks.terms)
    is_near = jnp.all(excess <= tolerances.short_step * row.kinks.terms)
    f = _true_f(model, alpha, x)
    accuracy = jnp.where(row.choice == 0, tolerances.short_step, tolerances.residual)
    doubt = accuracy * (jnp.abs(f) + jnp.max(row.kinks.price * row.kinks.terms**2))
    # A price closes its gap once it has risen by the ratio of the kink's value to its argument.
    _, arguments = lifting.arguments(model.constants, x, alpha)
    rise = _RISES[0] * (
        1 + 2 * excess / lifting.each_kink(lambda kind, z: kind.distance(z), arguments)
    )
    rise = jnp.where(
        row.outcome.status == Status.SUCCESS, jnp.where(gaps, rise, 1.0), _RISES[0] ** 2
    )
    dearest = row.kinks.price / tolerances.eps**_DEAREST
    prices = jnp.minimum(row.prices * jnp.fmin(rise, _RISES[1]), dearest)
    priced = _after_pricing(row, gaps, gaps & lifting.is_split, is_near, prices)._replace(f=f)
    return select(row.undecided.any(), _after_choice(row, gaps.any(), f, doubt), priced)


def _after_pricing(row: _Row, gaps: Array, two_sided: Array, is_near: Array, prices: Array) -> _Row:
    status, is_loose = row.outcome.status, gaps.any()
    success, is_last = status == Status.SUCCESS, jnp.all(prices == row.prices)
    tries_sides = is_last & success & is_near & jnp.all(gaps == two_sided)
    tries_sides &= gaps.sum() <= _MOST_UNDECIDED
    is_hopeless = (status == Status.INFEASIBLE) | (status == Status.NONSMOOTH)
    # Gaps that no price closes show that the rows cannot hold with the kinks' true values.
    verdict = jnp.where(success & is_last & ~is_near, Status.INFEASIBLE, Status.NONSMOOTH)
    row = row._replace(
        x=jnp.where(success, row.outcome.point.x, row.first_x),
        prices=prices,
        undecided=gaps & tries_sides,
        choice=jnp.int32(0),
    )
    goes_on = is_loose & ~is_hopeless & (~is_last | tries_sides)
    return _ending(row, goes_on, jnp.where(is_loose & ~is_hopeless, verdict, status))


def _after_choice(row: _Row, is_loose: Array, f: Array, doubt: Array) -> _Row:
    """The first choice finds the point exactly, and all others must agree with it. From one that
    leads lower, the pricing goes on."""
    is_sound = (row.outcome.status == Status.SUCCESS) & ~is_loose
    is_first, is_lower = row.choice == 0, f < row.f - doubt
    agrees = jnp.abs(f - row.f) <= doubt
    is_proven = is_sound & agrees & (row.choice + 1 == 1 << row.undecided.sum())
    row = row._replace(
        x=jnp.where(is_first | is_lower, row.outcome.point.x, row.x),
        undecided=row.undecided & agrees,
        choice=row.choice + 1,
        f=jnp.where(is_first, f, row.f),
    )
    goes_on = is_sound & (agrees | is_lower) & ~is_proven
    return _ending(row, goes_on, jnp.where(is_proven, Status.SUCCESS, Status.NONSMOOTH))


def _ending(row: _Row, goes_on: Array, status: Array) -> _Row:
    """The status counts if the row does not go on."""
    status = jnp.where(goes_on, Status.MAX_STEPS, status).astype(jnp.int32)
    kind = jnp.where(status == Status.SUCCESS, row.outcome.kind, Kind.SINGULAR)
    outcome = replace(row.outcome, status=status, kind=kind)
    return row._replace(outcome=outcome, steps_left=row.steps_left * goes_on)
