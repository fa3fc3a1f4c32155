"""One run of the exact penalty method in a trust region: a pure function of fixed shape."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import while_loop
from ..backend.trees import replace, select
from ..core.scaling import Scale
from ..core.status import Status
from ..linalg.matrices import largest
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import degeneracy
from .degeneracy import Tree
from .dive import Dive, Minimum, next_turn
from .penalty import FREE, HOLD_G, HOLD_MU, RELAXED, Penalty, Terms
from .problem import Lifted
from .scales import FEASIBLE, scale_at, violation_at
from .step import Step, radius_after, scaled_model, try_step
from .trials import Quadratic

MAX_STEPS = 300
_DIVERGENCE = 1e8  # times the size at the start
_RUNNING = -1
_FIRST_WEIGHT, _MAX_WEIGHT = 10.0, 1e6
_STALE = 1e-2  # of a row's first scale
_TIE = 1e-7  # scaled rows this close count as equal
_FORCE = 1e-9  # the least scaled multiplier that counts as one
_LEAST_RADIUS = 1e-9
_IMPOSED_STEPS = 10
_DIVING_STEPS = 2 * MAX_STEPS // 3  # pairs that are still relaxed after these take the nearer side
_MAX_POLISHES = 6
_MAX_ESCAPES = 4  # long steps in a row away from feasibility that show an unbounded penalty


class Run(eqx.Module):
    w: Array
    F: Array
    violation: Array
    multipliers: Array  # of the rows of the single-level form, in the user's units
    held: Array  # the rows that determine the point
    size: Array
    status: Array
    steps: Array
    raises: Array  # of the penalty's weight
    resolutions: Array  # of degeneracy, by more than one node
    exhaustive: Array  # no resolution was cut short

    @classmethod
    def at(cls, w: Array, row_count: int, status: int) -> "Run":
        rows, zero, nan = jnp.zeros(row_count), jnp.int32(0), jnp.full((), jnp.nan, float)
        return cls(w, nan, nan, rows, rows > 0, w, zero + status, zero, zero, zero, jnp.array(True))


class _State(eqx.Module):
    run: Run
    scale: Scale  # at the start
    weight: Array
    radius: Array
    choice: Array  # for pairs that are tied
    polishes: Array  # steps in a row that were too short to count as descent
    minimal: Array  # the point minimises the penalty function
    # Sides that the pairs must take for a while: `_revise_choices`.
    imposed: Array
    imposed_until: Array
    dive: Dive
    # The search through tied pairs: `_resolve_degeneracy`.
    resolving: Array
    tree: Tree
    # Descent without end among infeasible points: `_escaped`.
    anchor: Array  # where to return to if the penalty function proves unbounded
    escapes: Array


def run(
    model: Lifted,
    w0: Array,
    weight: ArrayLike = _FIRST_WEIGHT,
    imposed: Array | int = FREE,
    max_steps: ArrayLike = MAX_STEPS,
    scale: Scale | None = None,
    cutoff: ArrayLike = jnp.inf,
) -> Run:
    """Minimise the penalty function from w0, raising its weight until the limit is feasible.

    For the first few steps each pair takes the choice that is `imposed` on it. Without a `scale`,
    the functions are scaled at w0. A run gives up a dive, or a higher weight, that can lead only
    to an F above the `cutoff`.
    """
    terms = Terms(model)
    result = while_loop(
        lambda state: (state.run.status == _RUNNING) & (state.run.steps < max_steps),
        lambda state: _iterate(model, terms, state, cutoff),
        _initial_state(terms, w0, weight, imposed, scale),
    ).run
    status = jnp.where(result.status == _RUNNING, Status.MAX_STEPS, result.status)
    return replace(result, status=status)


def _iterate(model: Lifted, terms: Terms, state: _State, cutoff: ArrayLike) -> _State:
    # Model the penalty function, with a side chosen for each complementary pair.
    w, multipliers = state.run.w, state.run.multipliers
    lin = Instance.of(model, jnp.zeros(0)).linearise(w, multipliers)
    here = scale_at(model, w, lin)
    state = _measure(model, terms, state, lin, here)
    penalty = Penalty(
        model, terms, replace(state.scale, x=state.run.size), state.weight, state.imposed
    )
    local = scaled_model(lin, multipliers, penalty.scale)
    choice, tied = _choose_sides(terms, state, local.rows)

    # The best of the Cauchy, dropping, negative-curvature and Newton steps.
    step = try_step(penalty, w, local, choice, state.radius)

    # A stationary point with tied pairs is a minimum only if no choice of sides descends.
    stationary = _is_stationary(state, step)
    state = select(
        state.resolving,
        _resolve_degeneracy(terms, state, step),
        _descend(penalty, state, step, local.rows, choice, tied, stationary),
    )
    state, bound = _revise_choices(penalty, _move(state, step), step, local, stationary)

    # An infeasible minimum, or a descent without end, shows that the weight is too low.
    has_escaped = _escaped(state, model.origin)
    too_low = (state.minimal & (state.run.violation > FEASIBLE)) | has_escaped
    here = replace(here, c=jnp.maximum(here.c, jnp.abs(lin.value.c)))
    is_stale = (state.weight >= _MAX_WEIGHT) & jnp.any(here.c < _STALE * state.scale.c)
    raises = too_low & ((state.weight < _MAX_WEIGHT) | is_stale) & lin.is_finite()
    status = jnp.where(lin.is_finite(), _status(model, state, step), Status.NONFINITE)
    bound = jnp.where(raises & state.minimal, step.merit, bound)
    is_beaten = bound * state.scale.f > cutoff
    status = jnp.where(is_beaten, Status.NOT_FOUND, status)
    ended = replace(state, run=replace(state.run, status=status.astype(jnp.int32)))
    raised = _raise_weight(terms, state, local.rows, has_escaped)
    # A row that was far steeper at the start has had no real weight yet.
    raised = select(
        is_stale, replace(raised, scale=here, weight=jnp.full((), _FIRST_WEIGHT)), raised
    )
    return select(raises & ~is_beaten, raised, ended)


def _initial_state(
    terms: Terms, w0: Array, weight: ArrayLike, imposed: Array | int, scale: Scale | None
) -> _State:
    rows, zero, nan = jnp.zeros(terms.row_count), jnp.int32(0), jnp.full((), jnp.nan, float)
    no, choice = jnp.array(False), jnp.full(terms.pair_count, HOLD_MU)
    return _State(
        run=Run.at(w0, terms.row_count, _RUNNING),
        scale=scale or Scale.plain(w0, rows, nan),
        weight=jnp.asarray(weight, float),
        radius=jnp.ones(()),
        choice=choice,
        imposed=jnp.broadcast_to(imposed, choice.shape).astype(choice.dtype),
        imposed_until=zero + _IMPOSED_STEPS,
        dive=Dive.begin(terms.pair_count, w0),
        polishes=zero,
        resolving=no,
        tree=Tree.root(choice, choice < 0),
        minimal=no,
        anchor=w0,
        escapes=zero,
    )


def _measure(model: Lifted, terms: Terms, state: _State, lin: Linearisation, here: Scale) -> _State:
    """Record F and the violation, and take the scales from `here` if this is the first point."""
    w = state.run.w
    scale = select(jnp.isnan(state.scale.f), here, state.scale)
    violation = violation_at(model, terms, w, lin, scale)
    size = jnp.maximum(jnp.abs(w - model.origin), scale.x)
    result = replace(state.run, F=lin.value.f, violation=violation, size=size)
    return replace(state, run=result, scale=scale)


def _choose_sides(terms: Terms, state: _State, rows: Array) -> tuple[Array, Array]:
    """Which row of each pair the model holds at zero, and which pairs are tied."""
    pairs = terms.of_pairs(rows)
    tied = jnp.abs(pairs[:, 0] - pairs[:, 1]) <= _TIE
    choice = jnp.where(tied, state.choice, terms.nearest(rows))
    choice = jnp.where(state.imposed == FREE, choice, state.imposed)
    return jnp.where(state.resolving, state.tree.choice, choice), tied


def _is_stationary(state: _State, step: Step) -> Array:
    allowed = jnp.where(step.gain > step.noise, _MAX_POLISHES, 1)
    unpolished = step.polishes & (step.length > _LEAST_RADIUS / 10) & (state.polishes < allowed)
    unpolished &= jnp.all(state.imposed == FREE)
    is_level = (step.predicted <= step.negligible) & ~step.descends & ~unpolished
    return is_level | (state.radius <= _LEAST_RADIUS)


def _descend(
    penalty: Penalty,
    state: _State,
    step: Step,
    rows: Array,
    choice: Array,
    tied: Array,
    stationary: Array,
) -> _State:
    """An ordinary iteration: update the multipliers and the radius."""
    stationary &= jnp.all(state.imposed == FREE)
    resolves = stationary & tied.any() & (state.radius > _LEAST_RADIUS)
    radius = radius_after(step, state.radius)
    result = replace(
        state.run,
        multipliers=step.multipliers * state.scale.f / state.scale.c,
        held=_held(penalty.model, rows, step.multipliers, choice),
    )
    return replace(
        state,
        run=result,
        radius=jnp.where(resolves, _renewed(radius), radius),
        choice=jnp.where(step.descends, _switched(penalty.terms, choice, step.multipliers), choice),
        resolving=resolves,
        tree=Tree.root(choice, tied),
        minimal=stationary & ~resolves,
    )


def _renewed(radius: Array) -> Array:
    return jnp.clip(radius, 1e-2, 1.0)


def _revise_choices(
    penalty: Penalty, state: _State, step: Step, local: Quadratic, stationary: Array
) -> tuple[_State, Array]:
    """At a minimum under imposed choices, take the dive's next turn. Without one, or if no minimum
    comes soon, release them. Also returns a bound on the scaled F at the end of the dive."""
    terms, steps, is_imposed = penalty.terms, state.run.steps, jnp.any(state.imposed != FREE)
    reached = step.merit - penalty.weight * penalty.violation(step.rows), step.rows
    level, rows = select(step.descends | step.polishes, reached, (local.value, local.rows))
    blocked = largest(terms.values(rows, state.imposed)) > _TIE
    pairs = terms.of_pairs(rows)
    gaps = jnp.where(jnp.all(pairs < -_TIE, axis=1) & (steps <= _DIVING_STEPS), -pairs[:, 0], 0.0)
    found = Minimum(state.run.w, jnp.where(blocked, jnp.inf, level), gaps)
    turn = next_turn(state.dive, state.imposed, found)

    # A pair that is free may yet change sides, which the model does not see.
    at_minimum = is_imposed & (stationary | step.arrives & jnp.all(state.imposed != FREE))
    dives = at_minimum & turn.goes_on
    changes = at_minimum | is_imposed & (steps >= state.imposed_until)
    revised = replace(
        state,
        run=replace(state.run, w=jnp.where(at_minimum, turn.w, state.run.w)),
        radius=jnp.where(step.arrives, jnp.maximum(state.radius, 1.0), _renewed(state.radius)),
        imposed=jnp.where(dives, turn.imposed, FREE),
        imposed_until=steps + _IMPOSED_STEPS - 1,
        dive=turn.dive,
    )
    return select(changes, revised, state), jnp.where(dives, turn.bound, -jnp.inf)


def _resolve_degeneracy(terms: Terms, state: _State, step: Step) -> _State:
    """One node of the search through the choices at the tied pairs."""
    visible = 100 * step.negligible
    found = step.descends | (step.predicted > jnp.maximum(step.bound / 10, visible))
    hidden = terms.values(step.rows_ahead) - terms.values(step.rows_ahead, state.tree.choice)
    tree, exhausted = degeneracy.next_node(
        state.tree, step.bound <= visible, hidden[hidden.size - terms.pair_count :]
    )
    undecided = ~found & ~exhausted
    cut_short = undecided & (tree.nodes >= degeneracy.MAX_NODES)
    result = replace(
        state.run,
        resolutions=state.run.resolutions + (undecided & (tree.nodes == 1)),
        exhaustive=~cut_short,
    )
    return replace(
        state,
        run=result,
        choice=terms.nearest(step.rows_ahead),
        resolving=undecided & ~cut_short,
        tree=tree,
        minimal=(~found & exhausted) | cut_short,
    )


def _move(state: _State, step: Step) -> _State:
    """Take the step if it is accepted, and count the long ones that leave feasibility behind."""
    accepted = (step.descends | (step.polishes & ~state.resolving)) & ~state.minimal
    w = jnp.where(accepted, state.run.w + step.d * state.run.size, state.run.w)
    leaves_feasibility = step.descends & step.leaves_feasibility
    return replace(
        state,
        run=replace(state.run, w=w, steps=state.run.steps + 1),
        polishes=jnp.where(accepted & ~step.descends, state.polishes + 1, 0),
        anchor=jnp.where(leaves_feasibility, state.anchor, w),
        escapes=jnp.where(leaves_feasibility, state.escapes + 1, 0),
    )


def _diverged(state: _State, origin: Array) -> Array:
    # A start next to zero may have a tiny scale, which is soon outgrown.
    return jnp.abs(state.run.w - origin) > _DIVERGENCE * jnp.maximum(state.scale.x, 1.0)


def _escaped(state: _State, origin: Array) -> Array:
    """Whether the penalty function falls without bound among infeasible points."""
    far = _diverged(state, origin).any()
    return (state.escapes >= _MAX_ESCAPES) | (far & (state.run.violation > 1e-3))


def _raise_weight(terms: Terms, state: _State, rows: Array, has_escaped: Array) -> _State:
    """An infeasible minimum may be one for every weight, because a pair holds the wrong row. So
    in turn the pairs are relaxed for a few steps, or the violated ones hold their other row."""
    violated = jnp.abs(terms.of_pairs(rows).max(axis=1)) > _TIE
    flipped = jnp.where(violated, HOLD_G + HOLD_MU - terms.nearest(rows), FREE)
    imposed = jnp.where(state.run.raises % 2 == 0, RELAXED, flipped)
    w = jnp.where(has_escaped, state.anchor, state.run.w)
    return replace(
        state,
        run=replace(state.run, w=w, raises=state.run.raises + 1),
        weight=10 * state.weight,
        imposed=jnp.where(has_escaped, state.imposed, imposed),
        imposed_until=state.run.steps + _IMPOSED_STEPS,
        dive=Dive.begin(terms.pair_count, w),
        radius=jnp.ones(()),
        resolving=jnp.array(False),
        anchor=w,
        escapes=jnp.int32(0),
    )


def _status(model: Lifted, state: _State, step: Step) -> Array:
    """How the run stands, given that the weight is not raised."""
    x, y, multipliers = (part.any() for part in model.split(_diverged(state, model.origin)))
    unfulfilled = step.predicted > 1e-5 * state.radius + 10 * step.noise
    endings = [
        (_escaped(state, model.origin), Status.STALLED),
        (x | y, Status.UNBOUNDED),
        (multipliers, Status.STALLED),  # the follower's constraints have lost their regularity
        (state.minimal & (state.run.violation > FEASIBLE), Status.INFEASIBLE),
        (state.minimal & (state.radius <= _LEAST_RADIUS) & unfulfilled, Status.STALLED),
        (state.minimal, Status.SUCCESS),
    ]
    return jnp.select([when for when, _ in endings], [int(end) for _, end in endings], _RUNNING)


def _switched(terms: Terms, choice: Array, multipliers: Array) -> Array:
    """Should a pair be tied next, let go of the row that its multiplier wants to go slack."""
    pairs = terms.of_pairs(multipliers)
    held = jnp.where(choice == HOLD_G, pairs[:, 0], pairs[:, 1])
    return jnp.where(held < -_FORCE, HOLD_G + HOLD_MU - choice, choice)


def _held(model: Lifted, rows: Array, multipliers: Array, choice: Array) -> Array:
    held = (jnp.abs(rows) <= _TIE) & (jnp.abs(multipliers) > _FORCE) | model.layout.is_equality
    first, second = model.pairs
    return held.at[first].max(choice == HOLD_G).at[second].max(choice == HOLD_MU)
