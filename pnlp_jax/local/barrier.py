"""The global phase of `solve`: a primal-dual interior-point method with elastic constraints.

Each constraint is written ``c = excess - slack`` with both parts positive. The excess (and for
an equality the slack too) costs `penalty` per unit, and all parts and bounds carry a logarithmic
barrier of weight `mu`. The parts have closed forms, so for fixed `mu` and `penalty` the method
minimises one smooth function of x. It needs no feasible start, no independent constraints and
no restoration phase, and when the penalties grow without end it minimises the violation.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined, replace
from ..core.factors import SpectralFactor, Weights
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest, times
from ..model.linearisation import Linearisation
from ..model.model import Model
from .active_set import Iterate

_TO_BOUNDARY = 0.995  # the share of the way to a boundary that one step may go
_ARMIJO = 1e-4
_MAX_TRIALS = 60
_CORRECTIONS = 2  # second-order corrections tried before a step is shortened
_PENALTY_MARGIN = 10.0  # a penalty is kept about this far above its multiplier
_DUAL_SPREAD = 1e8  # how far a multiplier may stray from mu / gap
_MAX_RADIUS = 1.0  # a step beyond a variable's own size could carry it across a pole at zero
_MAX_RELAXATIONS = 60  # penalties fall only finitely often, so the method cannot cycle


class Barrier(eqx.Module):
    x: Array
    y: Array
    z: Array  # rows: multipliers of the lower and of the upper bounds
    mu: Array
    penalty: Array
    radius: Array
    relaxations: Array


class Progress(eqx.Module):
    centred: Array  # the merit function is minimised, as nearly as this mu deserves
    blocked: Array  # the line search found no lower point
    infeasible: Array  # some row is violated although its penalty dwarfs the objective
    yielding: Array  # the step brings some violated row no nearer to feasibility
    feasible: Array


def _gaps(model: Model, x: Array) -> tuple[Array, Array]:
    """Distances to the bounds (1 where there is none), and which bounds count."""
    counts = jnp.isfinite(jnp.stack([model.lower, model.upper])) & ~model.fixed
    return jnp.where(counts, jnp.stack([x - model.lower, model.upper - x]), 1.0), counts


def _lowest_multiplier(model: Model, state: Barrier) -> Array:
    return jnp.where(model.layout.is_equality, -state.penalty, 0.0)


def _split(model: Model, state: Barrier, c: Array) -> tuple[Array, Array]:
    """The best excess and slack, computed without cancellation."""
    least = state.mu / (state.penalty - _lowest_multiplier(model, state))
    large = jnp.abs(c) / 2 + jnp.hypot(c / 2, least)
    small = least * (least / large)
    return least + jnp.where(c > 0, large, small), least + jnp.where(c > 0, small, large)


def _merit(model: Model, state: Barrier, x: Array, f: Array, c: Array) -> Array:
    excess, slack = _split(model, state, c)
    cost = jnp.sum(state.penalty * excess - _lowest_multiplier(model, state) * slack)
    logs = jnp.sum(jnp.log(joined([excess, slack, _gaps(model, x)[0].ravel()])))
    return f + cost - state.mu * logs


def violation(model: Model, c: Array) -> Array:
    return jnp.where(model.layout.is_equality, jnp.abs(c), jnp.maximum(c, 0.0))


def push_inside(model: Model, x: Array, distance: Array) -> Array:
    distance = jnp.minimum(distance, (model.upper - model.lower) / 100)
    return jnp.clip(x, model.lower + distance, model.upper - distance)


def at_rest(model: Model, x: Array) -> Barrier:
    """A placeholder at x, until `begin` can read the scales there."""
    y, one = jnp.zeros(model.layout.constraints, x.dtype), jnp.ones((), x.dtype)
    return Barrier(x, y, jnp.zeros((2, x.size), x.dtype), one, y + 1, one, jnp.int32(0))


def begin(
    model: Model, state: Barrier, lin: Linearisation, scale: Scale, boldness: Array
) -> Barrier:
    """`boldness` is 1 for a cold start. Less keeps the first steps near x."""
    natural_y = scale.f / (scale.c + jnp.abs(lin.value.c) / 10)
    mu = 1e-2 * boldness**2 * scale.f
    if model.program.stages:
        # Differences between neighbours make f's curvature dwarf its slope. A barrier as strong
        # as that curvature would carry the whole chain far away. A zero slope says nothing.
        tolerances = Tolerances.of(mu.dtype)
        share = largest(lin.objective_gradient(state.y) * scale.x) / scale.f
        mu *= jnp.where(share > tolerances.rounding, jnp.clip(share, tolerances.term_floor, 1), 1)
    state = replace(state, mu=mu, penalty=_PENALTY_MARGIN * natural_y, radius=boldness)
    _, slack = _split(model, state, lin.value.c)
    gaps, counts = _gaps(model, state.x)
    y = jnp.where(model.layout.is_equality, 0.0, jnp.minimum(mu / slack, natural_y))
    return replace(state, y=y, z=jnp.where(counts, mu / gaps, 0.0))


def _softness(model: Model, state: Barrier, c: Array) -> Array:
    excess, slack = _split(model, state, c)
    lowest = _lowest_multiplier(model, state)
    return excess / (state.penalty - state.y) + slack / (state.y - lowest)


def weights(model: Model, state: Barrier, lin: Linearisation) -> Weights:
    barrier = jnp.sum(state.z / _gaps(model, state.x)[0], axis=0)
    return Weights(1 / _softness(model, state, lin.value.c), barrier, model.fixed)


class _Direction(eqx.Module):
    dx: Array
    dy: Array
    decrease: Array  # of the merit function, as its model predicts
    compliance: Array
    truncated: Array


def _direction(
    model: Model, state: Barrier, lin: Linearisation, factor: SpectralFactor, gradient: Array
) -> _Direction:
    """Newton's direction, with each mode made convex and kept within the radius."""
    tolerances = Tolerances.of(state.x.dtype)
    _, slack = _split(model, state, lin.value.c)
    gaps, counts = _gaps(model, state.x)
    pull = jnp.where(counts, state.mu / gaps, 0.0)
    top = pull[0] - pull[1] - gradient
    implied_y = _lowest_multiplier(model, state) + state.mu / slack
    bottom = _softness(model, state, lin.value.c) * (state.y - implied_y)

    forces = factor.forces(top, bottom)
    needed = jnp.minimum(jnp.abs(forces), factor.lengths) * factor.lengths / state.radius
    curvatures = jnp.maximum(jnp.abs(factor.curvatures), tolerances.flat)
    compliance = 1 / jnp.maximum(curvatures, needed)
    dx, dy = factor.solve(top, bottom, compliance)
    work = factor.work(top, bottom, compliance, dx)

    # At a saddle the gradient gives no push along the concave mode, so add one.
    concave = factor.curvatures[0] < -tolerances.curvature
    kick = jnp.where(concave, 0.1 * state.radius / factor.lengths[0], 0.0)
    dx += jnp.where(forces[0] < 0, -kick, kick) * factor.modes[:, 0]
    decrease = work + kick * jnp.abs(forces[0])
    decrease -= factor.curvatures[0] * kick**2 / 2
    truncated = jnp.any(needed > curvatures) | concave
    return _Direction(dx, dy, decrease * factor.unit, compliance, truncated)


def _longest_step(room: Array, approach: Array) -> Array:
    limits = jnp.where(approach > 0, _TO_BOUNDARY * room / approach, jnp.inf)
    return jnp.min(limits, initial=1.0)


def _line_search(
    model: Model,
    alpha: Array,
    state: Barrier,
    lin: Linearisation,
    scale: Scale,
    factor: SpectralFactor,
    direction: _Direction,
    longest: Array,
) -> tuple[Array, Array, Array, Array]:
    """Backtrack, bending each trial back to the constraints before giving it up.

    A trial at which a function is NaN is simply too long. Returns x, the step, whether it was
    accepted, and whether the model misjudged a finite trial on the way.
    """
    eps = Tolerances.of(state.x.dtype).eps
    current = _merit(model, state, state.x, lin.value.f, lin.value.c)
    noise = 10 * eps * (jnp.abs(current) + jnp.abs(state.y) @ scale.c)
    gaps, counts = _gaps(model, state.x)
    # The second term keeps a gap from rounding to zero.
    kept = jnp.maximum((1 - _TO_BOUNDARY) * gaps, jnp.minimum(gaps, 2 * eps * jnp.abs(state.x)))
    kept = jnp.where(counts, kept, 0.0)
    slope = times(lin.jacobian, direction.dx)
    # Far from the feasible set f may fall faster than any penalty rises, so stay near it.
    funnel = 2 * state.penalty @ violation(model, lin.value.c) + scale.f
    corrections = _CORRECTIONS if model.layout.constraints else 0

    def attempt(search: tuple) -> tuple:
        _, step, bend, bent, _, trials, _ = search
        straight = step * direction.dx
        x = jnp.clip(state.x + straight + bend, model.lower + kept[0], model.upper - kept[1])
        f, c = model.values(x, alpha)
        merit = _merit(model, state, x, f, c)
        accepted = merit <= current - _ARMIJO * step * direction.decrease + noise
        accepted &= jnp.isfinite(merit) & (state.penalty @ violation(model, c) <= funnel)
        defect = c - lin.value.c - step * slope - times(lin.jacobian, bend)
        new_bend, _ = factor.solve(jnp.zeros_like(x), -defect, direction.compliance)
        worthwhile = (bent < corrections) & jnp.isfinite(merit)
        worthwhile &= largest(new_bend / scale.x) < largest(straight / scale.x)
        worthwhile &= largest((new_bend - bend) / scale.x) > eps
        shrink = jnp.where(trials < 12, 0.5, 0.2)
        return (
            x,
            jnp.where(accepted | worthwhile, step, shrink * step),
            jnp.where(worthwhile, new_bend, 0.0),
            jnp.where(worthwhile, bent + 1, 0),
            accepted,
            trials + 1,
            search[6] | ~(accepted | worthwhile) & jnp.isfinite(merit),
        )

    start: tuple = (state.x, longest, jnp.zeros_like(state.x), 0, False, 0, False)
    x, step, _, _, accepted, _, misjudged = jax.lax.while_loop(
        lambda search: ~search[4] & (search[5] < _MAX_TRIALS),
        attempt,
        start,
    )
    return jnp.where(accepted, x, state.x), step, accepted, misjudged


def _between(value: Array, old: Array, lowest: Array, highest: Array) -> Array:
    """Stop a multiplier short of the ends of its range."""
    share = 1 - _TO_BOUNDARY
    margin = 8 * Tolerances.of(value.dtype).eps
    low = lowest + jnp.maximum(share * (old - lowest), margin * jnp.abs(lowest))
    return jnp.clip(value, low, highest - jnp.maximum(share * (highest - old), margin * highest))


def step(
    model: Model,
    alpha: Array,
    state: Barrier,
    lin: Linearisation,
    gradient: Array,
    scale: Scale,
    factor: SpectralFactor,
    objective_scale: Array,
) -> tuple[Barrier, Progress]:
    """One Newton step on the merit function. `gradient` is the Lagrangian's, at `state.y`."""
    tolerances = Tolerances.of(state.x.dtype)
    c, is_equality = lin.value.c, model.layout.is_equality
    direction = _direction(model, state, lin, factor, gradient)
    gaps, counts = _gaps(model, state.x)
    _, slack = _split(model, state, c)
    slope = times(lin.jacobian, direction.dx)
    approach = jnp.where(counts, jnp.stack([-direction.dx, direction.dx]), 0.0)
    target_y = state.y + direction.dy

    # A row yields when its penalty is too low for the step to bring it nearer to feasibility.
    violated = violation(model, c)
    after = violation(model, c + slope)
    yields = (after > 0.9 * violated) & (after * state.penalty > 4 * state.mu)
    yields &= jnp.abs(target_y) > state.penalty / 2
    exhausted = state.penalty * (scale.c + violated) * tolerances.rounding > objective_scale
    raised = yields & ~exhausted
    retreats = jnp.any(raised) & (state.penalty @ after > 2 * state.penalty @ violated)

    length = largest(direction.dx / scale.x)
    longest = jnp.minimum(
        _longest_step(gaps, approach), jnp.maximum(state.radius, _MAX_RADIUS / 2) / length
    )
    slack_use = slack * (target_y - state.mu / slack) / state.y
    inside = ~is_equality & (c < 0) & ~yields
    longest = jnp.minimum(longest, _longest_step(slack, jnp.where(inside, slack_use, 0.0)))
    longest = jnp.where(retreats, 0.0, longest)
    x, taken, accepted, misjudged = _line_search(
        model, alpha, state, lin, scale, factor, direction, longest
    )

    y = _between(target_y, state.y, _lowest_multiplier(model, state), state.penalty)
    y = jnp.where(is_equality, y, jnp.maximum(y, state.mu / slack / _DUAL_SPREAD))
    central = state.mu / _gaps(model, x)[0]
    z = jnp.maximum((state.mu + state.z * approach) / gaps, (1 - _TO_BOUNDARY) * state.z)
    z = jnp.where(counts, jnp.clip(z, central / _DUAL_SPREAD, central * _DUAL_SPREAD), 0.0)
    radius = jnp.where(direction.truncated & (taken > 0.5), 3 * state.radius, state.radius)
    overreached = misjudged | (taken < 1e-3 * longest)
    radius = jnp.where(overreached, jnp.maximum(taken * length, state.radius / 10), radius)

    needed = _PENALTY_MARGIN * jnp.maximum(jnp.abs(y), objective_scale / scale.c * 1e-2)
    relaxed = (state.penalty > 10 * needed) & (jnp.abs(target_y) < needed) & ~jnp.any(yields)
    relaxed &= (state.relaxations < _MAX_RELAXATIONS) & (taken > 0.5)
    penalty = jnp.where(raised, 10.0, jnp.where(relaxed, 0.1, 1.0)) * state.penalty
    terms = 1 + model.layout.constraints + jnp.sum(counts)
    # While the penalties dominate, a barrier left behind would let x jam against its bounds.
    mu = jnp.maximum(state.mu, 1e-2 * largest(jnp.where(raised, penalty * violated, 0.0)) / terms)
    penalty = jnp.maximum(penalty, _PENALTY_MARGIN * mu / (scale.c + jnp.abs(c)))

    stuck = exhausted & (violated > tolerances.residual * scale.c)
    stuck &= violated * state.penalty * tolerances.eps**0.4 > state.mu
    progress = Progress(
        centred=(direction.decrease <= terms * state.mu) & ~jnp.any(raised),
        blocked=(~accepted | (taken * length < tolerances.eps)) & ~jnp.any(raised),
        infeasible=jnp.any(stuck),
        yielding=jnp.any((violated > 1e-3 * scale.c) & (after > violated / 2)),
        feasible=jnp.all(violated <= 1e-3 * scale.c),
    )
    radius = jnp.clip(radius, tolerances.rounding, _MAX_RADIUS)
    return Barrier(x, y, z, mu, penalty, radius, state.relaxations + jnp.any(relaxed)), progress


def guess_active_set(model: Model, state: Barrier, c: Array, scale: Scale) -> Iterate:
    """Take as active whatever has a scaled multiplier larger than its scaled gap."""
    gaps, counts = _gaps(model, state.x)
    pressed = counts & (state.z * scale.x / scale.f > gaps / scale.x)
    side = jnp.where(pressed[1] & (state.z[1] > state.z[0]), 1.0, -1.0 * (pressed[0] | model.fixed))
    side = side.astype(state.x.dtype)
    active = model.layout.is_equality | (state.y * scale.c / scale.f > -c / scale.c)
    x = jnp.where(side < 0, model.lower, jnp.where(side > 0, model.upper, state.x))
    return Iterate(x, jnp.where(active, state.y, 0.0), state.z[1] - state.z[0], active, side)
