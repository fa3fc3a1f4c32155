"""Follow the central path from a nearby solution, or from any guess at a convex quadratic program.

This is Mehrotra's predictor-corrector method (SIAM J. Optim. 2, 1992), on the gaps and duals of
`interior`, with one of Gondzio's centrality correctors (Comput. Optim. Appl. 6, 1996).
It has no line search, so a step costs little more than its factorisation, and it may
fail. All that it yields is a guess of the active set, which `corrector` must verify.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace, select
from ..core import kkt
from ..core.kkt import NewtonSystem, Weights
from ..core.scaling import Scale, measure_scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import interior, smoothing
from .active_set import Iterate
from .inertia import convexify
from .interior import Interior
from .line_search import longest_step
from .log import Method, Visit

_PUSH = 0.03  # the first gaps and duals are at least this share of their scales
_MOST_PUSH = 0.3
_TO_BOUNDARY = 0.99
_REACH = 1.0  # of a step, in sizes of x, unless the problem is quadratic
_DECISIVE = 0.5  # how near to all or nothing the predictor must take of each gap
_SHORT = 1e-2
# With smoothing, a product of gap and dual must instead be this near to it, or dwarf it.
_CENTRED, _NEGLIGIBLE = 0.03, 1e-3
# A step that is blocked before this share is followed by a bolder push.
_BLOCKED, _BOLDER, _MAX_STRIKES = 0.03, 6.0, 4
# Gondzio's corrector tries for a longer step, whose products lie within a factor of the aim.
_STRETCH, _EXTRA, _SPREAD = 1.5, 0.3, 10.0
_MAX_STEPS = 25


class Path(NamedTuple):
    point: Interior
    closed: Array  # the gaps that seem to close
    last_shift: Array
    steps: Array
    strikes: Array
    is_cramped: Array  # too near the boundary to make headway
    is_ripe: Array

    @classmethod
    def at(cls, nlp: Instance, start: Iterate) -> "Path":
        pushes = joined([-start.z, start.z, start.y])
        if nlp.is_smoothed:
            pushes = jnp.maximum(pushes, joined([*smoothing.bound_forces(nlp, start), start.y]))
        duals = jnp.where(interior.has_gap(nlp), jnp.maximum(pushes, 0.0), 0.0)
        point = Interior(start.x, start.y, jnp.ones_like(duals), duals, start.y[:0])
        return cls(
            point,
            duals > 0,
            nlp.full(0.0),
            nlp.full(0),
            nlp.full(0),
            nlp.full(True),
            nlp.full(False),
        )

    @property
    def has_failed(self) -> Array:
        return ~self.is_ripe & ((self.steps >= _MAX_STEPS) | (self.strikes >= _MAX_STRIKES))

    def guess(self, nlp: Instance) -> Iterate:
        return interior.on_active_set(nlp, self.point, self.closed)


class _Step(NamedTuple):
    change: Interior
    primal: Array  # the longest share of it that keeps the gaps positive
    dual: Array

    @property
    def lengths(self) -> tuple[Array, Array]:
        return jnp.minimum(self.primal, 1.0), jnp.minimum(self.dual, 1.0)


def step(nlp: Instance, state: Path, lengths: Array, live: Array) -> Path:
    """One Hessian and one factorisation."""
    tolerances, origin = Tolerances.of(nlp.dtype), state.point
    lin = nlp.linearise(origin.x, origin.y)
    scale = measure_scale(origin.x, origin.y, lin, lengths, nlp.smoothing, typical=True)
    push = _PUSH * _BOLDER ** state.strikes.astype(nlp.dtype)
    inside = _pushed_inside(nlp, _with_slack_duals(nlp, origin, lin), lin.value.c, scale, push)
    point = select(state.is_cramped, inside, origin)
    lower, upper, rows = interior.split(nlp, point.duals / point.gaps)
    weights = Weights(jnp.where(nlp.is_equality, 0.0, 1 / rows), lower + upper, nlp.fixed)
    system = NewtonSystem.assemble(lin, scale, weights)
    least, no = nlp.full(tolerances.least_shift), nlp.full(False)
    factored = convexify(nlp, system, least, state.last_shift, live, no, kkt.blank_factor(nlp))
    affine, best = _predict_and_correct(nlp, factored.factor, origin, point, lin.value)

    size, mu = largest(best.change.x / scale.x), _mean_product(nlp, point.gaps, point.duals)
    share = jnp.clip(1 - mu / scale.typical_f, _TO_BOUNDARY, 1 - tolerances.short_step)
    limit = 1.0 if nlp.is_quadratic else jnp.minimum(_REACH / size, 1.0)
    primal, dual = (jnp.minimum(share * length, limit) for length in (best.primal, best.dual))
    gaps, duals = _moved(point, best.change, primal, dual)
    y = jnp.where(nlp.is_equality, point.y + dual * best.change.y, interior.split(nlp, duals)[2])
    x = jnp.clip(point.x + primal * best.change.x, nlp.lower, nlp.upper)
    moved = Interior(x, y, gaps, duals, point.stretch)

    # The predictor shortens each gap and its dual by shares that sum to 1. The loser closes.
    lead = affine.change.duals / point.duals - affine.change.gaps / point.gaps
    counts = interior.has_gap(nlp)
    is_clear = ~counts | (jnp.abs(jnp.abs(lead) - 1) < _DECISIVE)
    if nlp.is_smoothed:
        is_clear &= ~counts | (nlp.smoothing <= _NEGLIGIBLE * gaps * duals)
        is_clear |= jnp.abs(gaps * duals - nlp.smoothing) < _CENTRED * nlp.smoothing
    is_ripe = jnp.all(is_clear, axis=0) | (mu < tolerances.residual * scale.typical_f)
    is_ripe &= (jnp.minimum(primal, dual) > 0.5) & (nlp.is_quadratic | (size < _SHORT))
    is_cramped = ~(jnp.minimum(best.primal, best.dual) > _BLOCKED)
    strikes = state.strikes + is_cramped
    strikes = jnp.where(jnp.isfinite(size + mu), strikes, _MAX_STRIKES)
    last_shift = jnp.where(factored.tries > 1, factored.shift, state.last_shift)
    return Path(
        moved, counts & (lead > 0), last_shift, state.steps + 1, strikes, is_cramped, is_ripe
    )


def visit_of(nlp: Instance, state: Path, lengths: Array) -> Visit:
    """What a log keeps of a step."""
    point = state.point
    scale = measure_scale(point.x, point.y, nlp.linearise(point.x, point.y), lengths)
    barrier = _mean_product(nlp, point.gaps, point.duals) * (state.steps > 0)
    return Visit(Method.PATH, point.x, point.y, jnp.nan, scale, barrier)


def _with_slack_duals(nlp: Instance, point: Interior, lin: Linearisation) -> Interior:
    """The bound of a penalised slack must bear its weight, which dwarfs all other forces."""
    slacks = slice(nlp.layout.u.size, nlp.layout.variables)
    if not nlp.layout.slacks:
        return point
    return replace(point, duals=point.duals.at[slacks].max(lin.value.gradient[slacks]))


def _pushed_inside(
    nlp: Instance, point: Interior, c: Array, scale: Scale, share: Array
) -> Interior:
    """Raise each product of a gap and its dual to one level, mostly through its smaller factor."""
    mu, counts = jnp.maximum(share**2 * scale.typical_f, nlp.smoothing), interior.has_gap(nlp)
    width = jnp.minimum(scale.x, nlp.upper - nlp.lower)
    push = jnp.minimum(
        jnp.minimum(share, _MOST_PUSH) * joined([width, width, scale.c]), mu / point.duals
    )
    below, above, slack = interior.split(nlp, jnp.where(counts, push, 0.0))
    x = jnp.clip(point.x, nlp.lower + below, nlp.upper - above)
    gaps = interior.gaps_at(nlp, x, jnp.maximum(jnp.abs(c), slack))
    gaps = jnp.where(counts, jnp.maximum(gaps, push), 1.0)
    duals = jnp.where(counts, jnp.maximum(point.duals, mu / gaps), 0.0)
    return replace(point, x=x, gaps=gaps, duals=duals)


def _mean_product(nlp: Instance, gaps: Array, duals: Array) -> Array:
    return inner(gaps, duals) / jnp.maximum(jnp.sum(interior.has_gap(nlp), axis=0), 1)


def _predict_and_correct(
    nlp: Instance, factor: Factor, origin: Interior, point: Interior, value: Evaluation
) -> tuple[_Step, _Step]:
    """The step that aims at the final barrier, and the one to take.

    The functions were evaluated at the `origin`, from which a first `point` has been pushed.
    """
    counts, mu = interior.has_gap(nlp), _mean_product(nlp, point.gaps, point.duals)
    room, weights = interior.gaps_at(nlp, origin.x, -value.c), point.duals / point.gaps

    def towards(products: Array) -> _Step:
        pull = jnp.where(counts, products / point.gaps + point.duals, 0.0)
        lower, upper, rows = interior.split(nlp, pull - weights * room)
        row_weights = interior.split(nlp, weights)[2]
        bottom = jnp.where(nlp.is_equality, -value.c, (origin.y - rows) / row_weights)
        dx, dy = factor.solve(lower - upper - value.gradient, bottom)
        slack = (interior.split(nlp, pull)[2] - origin.y - dy) / row_weights
        gaps = interior.gaps_at(nlp, origin.x, 0 * slack) + joined([dx, -dx, slack])
        gaps = jnp.where(counts, gaps - point.gaps, 0.0)
        duals = pull - weights * (point.gaps + gaps) - point.duals
        change = Interior(origin.x + dx - point.x, dy, gaps, duals, point.stretch)
        primal = longest_step(point.gaps, gaps, 1.0, 2.0)
        return _Step(change, primal, longest_step(point.duals, duals, 1.0, 2.0))

    def improve(k: Array, carry: tuple) -> tuple:
        """The predictor, then Mehrotra's corrector, then Gondzio's. A loop compiles one solve."""
        affine, best, aim, products = carry
        new = towards(products)
        primal, dual = new.lengths
        is_better = (k < 2) | (primal * dual > best.lengths[0] * best.lengths[1])
        reached = _mean_product(nlp, *_moved(point, new.change, primal, dual))
        excess, left = (jnp.maximum(mean - nlp.smoothing, 0.0) for mean in (mu, reached))
        lowered = nlp.smoothing + excess * jnp.minimum(jnp.nan_to_num(left / excess), 1.0) ** 3
        aim = jnp.where(k == 0, lowered, aim)
        mehrotra = aim - new.change.gaps * new.change.duals
        longer = (jnp.minimum(_STRETCH * length + _EXTRA, 1.0) for length in new.lengths)
        trial = jnp.multiply(*_moved(point, new.change, *longer))
        centring = jnp.clip(trial, aim / _SPREAD, aim * _SPREAD) - trial
        products = jnp.where(k == 0, mehrotra, products + jnp.maximum(centring, -_SPREAD * aim))
        return select(k == 0, new, affine), select(is_better, new, best), aim, products

    blank = _Step(point, mu, mu)
    return jax.lax.fori_loop(0, 3, improve, (blank, blank, mu, 0 * point.gaps + nlp.smoothing))[:2]


def _moved(point: Interior, change: Interior, primal: Array, dual: Array) -> tuple[Array, Array]:
    return point.gaps + primal * change.gaps, point.duals + dual * change.duals
