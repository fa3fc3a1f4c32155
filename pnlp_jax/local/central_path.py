"""Follow the central path from a nearby solution, or from any guess at a convex quadratic program.

This is Mehrotra's method, on the gaps and duals of `interior`. It has no line search, so a step
costs little more than its factorisation, and it may fail. All that it yields is a guess of the
active set, which `corrector` must verify.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace, select
from ..core import kkt
from ..core.kkt import NewtonSystem, Weights
from ..core.mehrotra import Step, predict_and_correct
from ..core.scaling import Scale, extent_at, measure_scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, largest
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import interior, smoothing
from .active_set import Iterate
from .inertia import Convexified, convexify
from .interior import InteriorPoint
from .log import Method, Visit

# The first gaps and duals are at least this share of their scales, if the start has multipliers.
_PUSH, _COLD_PUSH, _MOST_PUSH = 0.03, 0.3, 0.3
_TO_BOUNDARY = 0.99
_RADIUS = 1.0  # of a step, in sizes of x, unless the problem is quadratic
_MAX_STEPS = 25
# A step that is blocked before this share is followed by a push that is so many times larger.
_BLOCKED, _PUSH_GROWTH, _MAX_BLOCKED = 0.03, 3.0, 4
# The path ends once each gap's indicator is this near to 1 or -1, after a step of at least this
# share of Newton's that moved x by less than this share of its size.
_DECISIVE, _NEARLY_FULL, _SHORT = 0.5, 0.5, 1e-2
# With smoothing, a product of gap and dual must instead be this near to it, or dwarf it.
_CENTRED, _NEGLIGIBLE = 0.03, 1e-3


class Path(NamedTuple):
    point: InteriorPoint
    active_gaps: Array  # those that seem to go to zero
    last_shift: Array
    steps: Array
    blocked_steps: Array
    push: Array
    needs_push: Array  # it is too near the boundary for a long step
    has_active_set: Array

    @classmethod
    def at(cls, nlp: Instance, start: Iterate) -> "Path":
        duals = joined([-start.z, start.z, start.y])
        if nlp.is_smoothed:
            duals = jnp.maximum(duals, joined([*smoothing.bound_multipliers(nlp, start), start.y]))
        duals = jnp.where(interior.has_gap(nlp), jnp.maximum(duals, 0.0), 0.0)
        first_push = _COLD_PUSH if nlp.is_quadratic else _PUSH
        return cls(
            point=InteriorPoint(
                start.x, start.y, jnp.ones_like(duals), duals, elastics=start.y[:0]
            ),
            active_gaps=duals > 0,
            last_shift=nlp.full(0.0),
            steps=nlp.full(0),
            blocked_steps=nlp.full(0),
            push=jnp.where(jnp.any(duals > 0, axis=0), _PUSH, nlp.full(first_push)),
            needs_push=nlp.full(True),
            has_active_set=nlp.full(False),
        )

    @property
    def has_failed(self) -> Array:
        is_over = (self.steps >= _MAX_STEPS) | (self.blocked_steps >= _MAX_BLOCKED)
        return ~self.has_active_set & is_over

    def guess(self, nlp: Instance) -> Iterate:
        return interior.on_active_set(nlp, self.point, self.active_gaps)


def step(nlp: Instance, state: Path, lengths: Array, live: Array) -> Path:
    """One step of Mehrotra's method, which takes one Hessian and one factorisation."""
    tolerances, origin = Tolerances.of(nlp.dtype), state.point
    lin = nlp.linearise(origin.x, origin.y)
    extent = extent_at(nlp, origin.x, origin.y, lin)
    scale = measure_scale(extent, origin.y, lin, lengths, nlp.smoothing, typical=True)
    inside = _with_slack_duals(nlp, origin, lin)
    inside = _pushed_inside(nlp, inside, lin.value.c, scale, state.push)
    point = select(state.needs_push, inside, origin)
    factored = _factorise(nlp, point, lin, scale, state.last_shift, live)
    affine, best = _predict_and_correct(nlp, factored.factor, origin, point, lin.value)

    size, mu = largest(best.others[0] / scale.x), _mean_product(nlp, point.gaps, point.duals)
    share = jnp.clip(1 - mu / scale.typical_f, _TO_BOUNDARY, 1 - tolerances.short_step)
    limit = 1.0 if nlp.is_quadratic else jnp.minimum(_RADIUS / size, 1.0)
    primal, dual = (jnp.minimum(share * length, limit) for length in (best.primal, best.dual))
    moved = _after_step(nlp, point, best, primal, dual)

    active_gaps, is_decided = _identify_active_set(nlp, point, affine, moved)
    is_decided |= mu < tolerances.residual * scale.typical_f
    is_near = (jnp.minimum(primal, dual) > _NEARLY_FULL) & (nlp.is_quadratic | (size < _SHORT))
    is_blocked = ~(jnp.minimum(best.primal, best.dual) > _BLOCKED)
    blocked_steps = state.blocked_steps + is_blocked
    return Path(
        point=moved,
        active_gaps=active_gaps,
        last_shift=jnp.where(factored.tries > 1, factored.shift, state.last_shift),
        steps=state.steps + 1,
        blocked_steps=jnp.where(jnp.isfinite(size + mu), blocked_steps, _MAX_BLOCKED),
        push=jnp.where(is_blocked, _PUSH_GROWTH * state.push, state.push),
        needs_push=is_blocked,
        has_active_set=is_decided & is_near,
    )


def _factorise(
    nlp: Instance,
    point: InteriorPoint,
    lin: Linearisation,
    scale: Scale,
    last_shift: Array,
    live: Array,
) -> Convexified:
    lower, upper, rows = interior.split(nlp, point.duals / point.gaps)
    weights = Weights(jnp.where(nlp.is_equality, 0.0, 1 / rows), lower + upper, nlp.fixed)
    system = NewtonSystem.assemble(lin, scale, weights)
    least, finely = nlp.full(Tolerances.of(nlp.dtype).least_shift), nlp.full(False)
    return convexify(nlp, system, least, last_shift, live, finely, kkt.blank_factor(nlp))


def _after_step(
    nlp: Instance, point: InteriorPoint, step: Step, primal: Array, dual: Array
) -> InteriorPoint:
    gaps, duals, (dx, dy) = (
        point.gaps + primal * step.gaps,
        point.duals + dual * step.duals,
        step.others,
    )
    y = jnp.where(nlp.is_equality, point.y + dual * dy, interior.of_rows(nlp, duals))
    x = jnp.clip(point.x + primal * dx, nlp.lower, nlp.upper)
    return InteriorPoint(x, y, gaps, duals, point.elastics)


def _identify_active_set(
    nlp: Instance, point: InteriorPoint, affine: Step, moved: InteriorPoint
) -> tuple[Array, Array]:
    """The gaps that seem active, and whether each gap is clearly so or clearly not.

    The affine step shortens a gap and its dual by shares that sum to 1. Near a solution their
    difference tends to 1 for an active gap, and to -1 for any other.
    """
    indicator = affine.duals / point.duals - affine.gaps / point.gaps
    exists = interior.has_gap(nlp)
    is_clear = ~exists | (jnp.abs(jnp.abs(indicator) - 1) < _DECISIVE)
    if nlp.is_smoothed:
        is_clear &= ~exists | (nlp.smoothing <= _NEGLIGIBLE * moved.gaps * moved.duals)
        is_clear |= jnp.abs(moved.gaps * moved.duals - nlp.smoothing) < _CENTRED * nlp.smoothing
    return exists & (indicator > 0), jnp.all(is_clear, axis=0)


def visit_of(nlp: Instance, state: Path, lengths: Array) -> Visit:
    """What a log keeps of a step."""
    point = state.point
    scale = measure_scale(point.x, point.y, nlp.linearise(point.x, point.y), lengths)
    barrier = _mean_product(nlp, point.gaps, point.duals) * (state.steps > 0)
    return Visit(Method.PATH, point.x, point.y, jnp.nan, scale, barrier)


def _with_slack_duals(nlp: Instance, point: InteriorPoint, lin: Linearisation) -> InteriorPoint:
    """The dual of a penalised slack's bound must match its weight, which dwarfs all others."""
    slacks = slice(nlp.layout.u.size, nlp.layout.variables)
    if not nlp.layout.slacks:
        return point
    return replace(point, duals=point.duals.at[slacks].max(lin.value.gradient[slacks]))


def _pushed_inside(
    nlp: Instance, point: InteriorPoint, c: Array, scale: Scale, share: Array
) -> InteriorPoint:
    """Raise each product of a gap and its dual to one level, mostly through its smaller factor."""
    mu, exists = jnp.maximum(share**2 * scale.typical_f, nlp.smoothing), interior.has_gap(nlp)
    width = jnp.minimum(scale.x, nlp.upper - nlp.lower)
    push = jnp.minimum(
        jnp.minimum(share, _MOST_PUSH) * joined([width, width, scale.c]), mu / point.duals
    )
    below, above, slack = interior.split(nlp, jnp.where(exists, push, 0.0))
    x = jnp.clip(point.x, nlp.lower + below, nlp.upper - above)
    gaps = interior.gaps_at(nlp, x, jnp.maximum(jnp.abs(c), slack))
    gaps = jnp.where(exists, jnp.maximum(gaps, push), 1.0)
    duals = jnp.where(exists, jnp.maximum(point.duals, mu / gaps), 0.0)
    return replace(point, x=x, gaps=gaps, duals=duals)


def _mean_product(nlp: Instance, gaps: Array, duals: Array) -> Array:
    return inner(gaps, duals) / jnp.maximum(jnp.sum(interior.has_gap(nlp), axis=0), 1)


def _predict_and_correct(
    nlp: Instance, factor: Factor, origin: InteriorPoint, point: InteriorPoint, value: Evaluation
) -> tuple[Step, Step]:
    """The functions were evaluated at the `origin`, from which a first `point` has been pushed."""
    exists = interior.has_gap(nlp)
    true_gaps, weights = interior.gaps_at(nlp, origin.x, -value.c), point.duals / point.gaps

    def towards(products: Array) -> tuple[tuple[Array, Array], Array, Array]:
        shifted_duals = jnp.where(exists, products / point.gaps + point.duals, 0.0)
        lower, upper, rows = interior.split(nlp, shifted_duals - weights * true_gaps)
        row_weights = interior.of_rows(nlp, weights)
        bottom = jnp.where(nlp.is_equality, -value.c, (origin.y - rows) / row_weights)
        dx, dy = factor.solve(lower - upper - value.gradient, bottom)
        slack = (interior.of_rows(nlp, shifted_duals) - origin.y - dy) / row_weights
        gaps = interior.gaps_at(nlp, origin.x, 0 * slack) + joined([dx, -dx, slack])
        gaps = jnp.where(exists, gaps - point.gaps, 0.0)
        duals = shifted_duals - weights * (point.gaps + gaps) - point.duals
        return (origin.x + dx - point.x, dy), gaps, duals

    count, blank = jnp.maximum(jnp.sum(exists, axis=0), 1), (point.x, point.y)
    options = {"final": nlp.smoothing, "blank": blank, "is_linear": nlp.is_quadratic}
    return predict_and_correct(point.gaps, point.duals, count, towards, **options)
