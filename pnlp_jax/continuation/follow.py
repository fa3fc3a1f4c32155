"""Follow a branch by arclength to its next event.

A branch lies on one sheet. With d parameters, d - 1 watched functions are frozen at zero along
it, so the same code follows the curves of `trace` and the edges of an atlas.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import while_loop
from ..backend.trees import Record, replace, select
from . import events, tolerances
from .branch import Branch, Controls, End, MonitoredBranch, resolution_of
from .corrector import Corrected
from .fritz_john import NULL, System
from .trial import Shape, Trial, measure, predict_and_correct, size_of_move

_TARGET_CONTRACTION = 0.1
_MAX_GROWTH = 4.0


class Advanced(NamedTuple):
    branch: Branch
    moved: Array  # the step was taken
    corrected: Corrected


def advance(
    system: System, controls: Controls, branch: Branch, planes: Array | None = None
) -> Advanced:
    """Predict, correct, and accept or shorten one step.

    A step is accepted if it is smooth, no watched function changes sign within it, and neither
    does an eigenvalue or the determinant. With `planes`, d - 1 normals, the branch stays on those
    planes, and no watched function is frozen.
    """
    watching = system.watchable(branch.sheet).at[branch.frozen].min(planes is not None)
    signs = jnp.where(watching, branch.signs, 0.0)
    trial = predict_and_correct(system, branch, signs, planes)
    shape, new = measure(system, branch, trial), trial.new

    crossing = events.first_behind(
        signs * branch.values,
        signs * shape.length * branch.slopes,
        signs * new.values,
        signs * shape.length * new.slopes,
        trial.noise,
    )
    crossed = shape.smooth & jnp.isfinite(crossing.share)
    crossed &= shape.length > tolerances.LEAST_STEP / 100
    singular, plain_fold = _compare_inertia(system, branch, new, trial.label, shape.blur)
    new, loses_rank, to_rank_loss = _watch_rank(branch, new, trial.corrected, shape.length)
    trial = trial._replace(new=new)
    singular = (singular | loses_rank) & shape.smooth & ~crossed
    accepted = shape.smooth & ~crossed & ~singular

    taken = _accept(system, controls, branch, signs, trial, shape, to_rank_loss)
    refused = _shorten(system, branch, signs, trial, shape, crossing, crossed)
    refused = _bracket(refused, trial, shape, singular, plain_fold & ~loses_rank)
    started = replace(new, label=-1, end=jnp.where(shape.sound, End.RUNNING, End.STALLED))
    started = replace(started, w=jnp.where(shape.sound, new.w, branch.w))
    result = select(branch.fresh, started, select(accepted, taken, refused))

    unwanted = controls.minima_only & (result.index_range[0] > 0)
    result = replace(result, end=jnp.where(unwanted, End.UNWANTED, result.end))
    running = branch.end == End.RUNNING
    moved = running & accepted & ~branch.fresh & ~unwanted
    return Advanced(select(running, result, branch), moved, trial.corrected)


def _accept(
    system: System,
    controls: Controls,
    branch: Branch,
    signs: Array,
    trial: Trial,
    shape: Shape,
    to_rank_loss: Array,
) -> Branch:
    """The branch at the trial's point, with the length of its next step."""
    new, step, length, resolution = trial.new, trial.step, shape.length, resolution_of(branch)
    growth = jnp.minimum(
        controls.turn / shape.turn, jnp.sqrt(_TARGET_CONTRACTION / trial.corrected.contraction)
    )
    most = _MAX_GROWTH * step
    if isinstance(branch, MonitoredBranch):
        most = jnp.maximum(most, branch.earlier_step)
    onward = jnp.maximum(jnp.clip(step * growth, step / 2, most), (trial.label >= 0) * branch.step)
    ceiling = jnp.where(branch.ceiling > 1.1 * length, branch.ceiling - length, jnp.inf)
    onward = jnp.minimum(onward, jnp.where(ceiling > resolution, ceiling / 2, 2 * ceiling))
    onward = jnp.minimum(onward, jnp.maximum(jnp.minimum(to_rank_loss, shape.to_turn), resolution))
    longest = controls.max_step * jnp.linalg.norm(shape.tangent) / size_of_move(shape.tangent)

    far = jnp.abs(
        system.from_origin(new.w[: system.sizes.n])
    ) > tolerances.DIVERGENCE * jnp.maximum(system.lengths, 1.0)
    met = events.grazed(signs * branch.values, signs * new.values, signs * new.slopes, trial.noise)
    met = jnp.where(trial.label >= 0, trial.label, met)
    end = jnp.where(met >= 0, End.EVENT, jnp.where(far.any(), End.INFINITY, End.RUNNING))
    step = jnp.fmin(onward, longest)  # a step of zero, onto a tied event, suggests no length
    return replace(new, step=step, ceiling=ceiling, label=met, end=end, blind=False)


def _shorten(
    system: System,
    branch: Branch,
    signs: Array,
    trial: Trial,
    shape: Shape,
    crossing: events.Crossing,
    crossed: Array,
) -> Branch:
    """The branch where it was, with a shorter step, or ended if no step can succeed."""
    label, step, share, local = trial.label, trial.step, crossing.share, trial.corrected.local
    # A crossing that is certain becomes the aim of the next try, unless this try aimed at it.
    aims = crossed & crossing.stays & ~crossing.at_once & (crossing.label != label)
    units = jnp.minimum(trial.noise / tolerances.WATCH_NOISE, 1.0)
    level = (signs * branch.slopes / units)[crossing.label] <= tolerances.GRAZING
    barred = crossed & crossing.at_once & level & (shape.length <= 10 * tolerances.BRACKET)
    shorter = jnp.where(
        crossed, shape.length * jnp.where(aims, share, jnp.clip(share, 0.1, 0.5)), step / 2
    )
    shorter = jnp.where(shape.sound | (label >= 0), shorter, step / 4)

    stuck = ~aims & (shorter < tolerances.LEAST_STEP)
    finite = jnp.isfinite(local.errors).all() & jnp.isfinite(local.lin.value.f)
    failure = jnp.where(finite, End.STALLED, End.NONFINITE)
    failure = jnp.where(branch.ceiling < 100 * tolerances.BRACKET, End.BIFURCATION, failure)
    # Steps can approach an event that is also a bifurcation, but not converge onto it.
    nearest, distance = events.first_ahead(signs * branch.values, signs * branch.slopes)
    reached = stuck & (distance <= tolerances.ZERO)
    barred, event = barred | reached, jnp.where(reached, nearest, crossing.label)
    end = jnp.where(barred, End.EVENT, jnp.where(stuck, failure, End.RUNNING))
    # If lam0 = 0 holds along a whole line, Newton's method fails where the branch crosses it, and
    # any nearer, rounding would steer the branch onto that line.
    meets_line = (label == system.lam0_label) & (step <= tolerances.BRACKET) & ~shape.smooth
    return replace(
        branch,
        step=shorter,
        label=jnp.where(aims | barred, event, -1),
        beyond=jnp.where(meets_line, branch.w + 2 * step * branch.tangent, branch.beyond),
        end=jnp.where(meets_line, End.BIFURCATION, end),
    )


def _bracket(
    branch: Branch, trial: Trial, shape: Shape, singular: Array, plain_fold: Array
) -> Branch:
    """Note that a `singular` point lies within the trial. A tight bracket ends the branch."""
    tight = singular & ((plain_fold & ~branch.careful) | (shape.length <= resolution_of(branch)))
    return replace(
        branch,
        beyond=jnp.where(singular, trial.new.w, branch.beyond),
        ceiling=jnp.where(singular, shape.length, branch.ceiling),
        end=jnp.where(tight, jnp.where(plain_fold, End.FOLD, End.BIFURCATION), branch.end),
    )


def _watch_rank(
    old: Branch, new: Branch, corrected: Corrected, length: Array
) -> tuple[Branch, Array, Array]:
    """Record the volume. Also whether the step ended on a bifurcation, to within the resolution,
    and how long the next may be. There the signs that would show it are only rounding."""
    if not isinstance(old, MonitoredBranch):
        return new, jnp.array(False), jnp.array(jnp.inf)
    log_volume = corrected.log_volume
    distance, longest = events.to_rank_loss(log_volume - old.log_volume)
    # A finer resolution lapses once the steps have left behind what it was needed for.
    resolution = jnp.clip(length / tolerances.REFINEMENT, old.resolution, tolerances.BRACKET)
    earlier_step = jnp.where(old.fresh, old.earlier_step, 0.0)
    new = replace(new, log_volume=log_volume, resolution=resolution, earlier_step=earlier_step)
    return new, distance * length <= old.resolution, longest * length


def _compare_inertia(
    system: System, old: Branch, new: Branch, label: Array, blur: Array
) -> tuple[Array, Array]:
    """Whether a singular point lies within the step, and whether it looks like a plain fold."""
    gap = new.index_range[0] - new.index_range[1]
    flipped = old.orientation * new.orientation < 0
    if system.sizes.d == 1:  # where an eigenvalue is too small to have a sign, t still turns
        rates = jnp.array([old.tangent[-1], new.tangent[-1]]) / system.alpha_scale
        noise = jnp.maximum(10 * blur, tolerances.WATCH_NOISE)
        turns = (rates.min() < -noise) & (rates.max() > noise) & ~old.blind
        faint = jnp.maximum(old.inertia[NULL], new.inertia[NULL]) == 1
        gap = jnp.where(turns & faint & (label < 0), jnp.maximum(gap, 1), gap)
    return (gap > 0) | flipped, (gap == 1) & ~flipped


class Passed(Record):
    """The points that a branch passed; only the first `count` are filled."""

    w: Any
    count: Any


def follow(system: System, controls: Controls, branch: Branch, room: int) -> tuple[Branch, Passed]:
    """Advance until the next event, or until `room` points are stored. Call again to go on."""

    def going(carry: tuple[Branch, Passed, Array]) -> Array:
        branch, passed, tries = carry
        return (branch.end == End.RUNNING) & (passed.count < room) & (tries < 8 * room)

    def step(carry: tuple[Branch, Passed, Array]) -> tuple[Branch, Passed, Array]:
        branch, passed, tries = carry
        branch, moved, _ = advance(system, controls, branch)
        slot = (jnp.arange(room) == passed.count)[:, None]
        return branch, Passed(select(slot, branch.w, passed.w), passed.count + moved), tries + 1

    empty = Passed(jnp.zeros((room, branch.w.size)), jnp.int32(0))
    return while_loop(going, step, (branch, empty, jnp.int32(0)))[:2]
