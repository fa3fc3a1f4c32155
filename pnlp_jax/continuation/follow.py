"""Follow a branch by arclength to its next event.

A branch lies on one sheet. With d parameters, d - 1 watched functions are frozen at zero along
it, so the same code follows the curves of `trace` and the edges of an atlas.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import replace, select
from . import events, fritz_john, tolerances
from .corrector import Corrected, closure, correct, watched_at
from .fritz_john import Sheet, System

_NEWTON_STEPS = 7
_MAX_TURN = 0.45  # radians between the tangents at the ends of a step
_MAX_DRIFT = 0.3  # the corrector's move over the step; more may mean a neighbouring sheet
_TARGET_CONTRACTION = 0.1
_MAX_GROWTH = 4.0


class End(enum.IntEnum):
    """Why a branch ended."""

    RUNNING = 0
    EVENT = 1  # a watched function is zero
    FOLD = 2  # one eigenvalue changes sign between the last point and the one beyond
    BIFURCATION = 3  # the system seems to lose rank within a tiny bracket
    INFINITY = 4
    STALLED = 5
    NONFINITE = 6  # the functions are not finite beyond this point
    UNWANTED = 7  # the branch holds no minimisers


class Controls(eqx.Module):
    max_step: Any
    turn: Any  # the angle that each step aims at
    minima_only: Any


class Branch(eqx.Module):
    w: Any
    sheet: Sheet
    walls: Any
    frozen: Any
    signs: Any  # the sign that each watched function must keep; 0 takes the first that it shows
    tangent: Any  # a change of w, of unit length in the metric
    step: Any
    # A fresh branch first settles on its start. It leaves along `tangent`, or, if `label` is not
    # negative, so that this watched function takes its sign.
    fresh: Any
    blind: Any  # the inertia at the start means nothing, as at a fold
    careful: Any  # bracket even a plain fold tightly
    label: Any  # the event that the next step aims at, or that ended the branch
    # Known once the branch has settled:
    values: Any
    slopes: Any
    inertia: Any
    index_range: Any  # the least and most negative eigenvalues that the branch may have
    orientation: Any
    f: Any
    residual: Any
    beyond: Any
    ceiling: Any  # the distance within which a change of inertia is known to lie
    end: Any


class WaryBranch(Branch):
    """A branch that also looks out for bifurcations, as it must where all branches are wanted."""

    # The logarithm of the product of the system's singular values. That volume is smooth along
    # the branch, and vanishes at bifurcations but not at folds.
    log_volume: Any
    resolution: Any  # the length of bracket at which bisection stops


def wary(branch: Branch) -> WaryBranch:
    resolution = np.full_like(branch.step, tolerances.BRACKET)
    return WaryBranch(**vars(branch), log_volume=0 * resolution, resolution=resolution)


def new_branches(
    system: System, w: np.ndarray, sheet: Sheet, walls: np.ndarray, step: Any, **given: Any
) -> Branch:
    """A batch of fresh branches, on the host."""
    count, labels = len(w), system.label_count

    def filled(value: Any, *shape: int) -> np.ndarray:
        return np.array(np.broadcast_to(value, (count, *shape)))

    fields = {
        "frozen": filled(0, system.sizes[2] - 1),
        "signs": filled(1.0, labels),
        "tangent": np.zeros_like(w),
        "fresh": filled(True),
        "blind": filled(False),
        "careful": filled(False),
        "label": filled(-1),
        "values": filled(0.0, labels),
        "slopes": filled(0.0, labels),
        "inertia": filled(0, 3),
        "index_range": filled([0, system.sizes[0]], 2),
        "orientation": filled(0.0),
        "f": filled(np.nan),
        "residual": filled(np.nan),
        "beyond": w.copy(),
        "ceiling": filled(np.inf),
        "end": filled(int(End.RUNNING)),
    }
    walls = filled(walls, 2, system.sizes[2])
    return Branch(w=w, sheet=sheet, walls=walls, step=filled(step), **fields | given)


def advance(system: System, controls: Controls, branch: Branch) -> tuple[Branch, Array, Corrected]:
    """Predict, correct, and accept or shorten one step.

    Also returns whether the step was taken, and what the corrector found.
    """
    sheet = branch.sheet
    watching = system.watchable(sheet).at[branch.frozen].set(False)
    signs = jnp.where(watching, branch.signs, 0.0)
    label, step = _aim(branch, signs)
    predicted = branch.w + step * branch.tangent
    labels = jnp.append(branch.frozen, label)
    normals = jnp.broadcast_to(
        branch.tangent / system.metric(branch.w), (labels.size, branch.w.size)
    )
    close = closure(system, sheet, branch.walls, labels, normals, predicted)
    corrected = correct(system, sheet, predicted, close, _NEWTON_STEPS)
    new, noise = _arrive(system, branch, corrected, label)

    metric = system.metric(branch.w)
    chord, before, after = ((v / metric) for v in (new.w - branch.w, branch.tangent, new.tangent))
    length = jnp.linalg.norm(chord)
    turn = jnp.linalg.norm(after / jnp.linalg.norm(after) - before)
    drift = jnp.linalg.norm((new.w - predicted) / metric)
    sound = corrected.converged & jnp.isfinite(turn) & _equalities_hold(system, corrected)
    smooth = sound & (turn <= _MAX_TURN) & (drift <= _MAX_DRIFT * step + tolerances.SAME_POINT)
    d = system.sizes[2]
    heading = jnp.nan_to_num(before[-d:] / jnp.linalg.norm(before[-d:]))
    course = [v[-d:] @ heading for v in (chord, length * before, length * after)]
    hasty = events.doubles_back(*course) | (events.nearly_halts(*course[1:]) & (label < 0))
    resolution = branch.resolution if isinstance(branch, WaryBranch) else tolerances.BRACKET
    smooth &= ~hasty | (step < resolution)

    crossed_label, share, stays_crossed, at_once = events.first_behind(
        signs * branch.values,
        signs * length * branch.slopes,
        signs * new.values,
        signs * length * new.slopes,
        noise,
    )
    crossed = smooth & jnp.isfinite(share) & (length > tolerances.LEAST_STEP / 100)
    changed, plain_fold = _compare_inertia(system, branch, new, label)
    new, loses_rank, longest = _watch_rank(branch, new, corrected, length)
    changed, plain_fold = (changed | loses_rank) & smooth & ~crossed, plain_fold & ~loses_rank
    accepted = smooth & ~crossed & ~changed

    growth = jnp.minimum(
        controls.turn / turn, jnp.sqrt(_TARGET_CONTRACTION / corrected.contraction)
    )
    onward = jnp.maximum(step * jnp.clip(growth, 0.5, _MAX_GROWTH), (label >= 0) * branch.step)
    ceiling = jnp.where(branch.ceiling > 1.1 * length, branch.ceiling - length, jnp.inf)
    onward = jnp.minimum(onward, jnp.where(ceiling > resolution, ceiling / 2, 2 * ceiling))
    longest = jnp.minimum(longest, events.to_turn(*course) * length)
    onward = jnp.minimum(onward, jnp.maximum(longest, resolution))
    far = jnp.abs(new.w[: system.sizes[0]]) > tolerances.DIVERGENCE * system.lengths
    met = events.grazed(signs * branch.values, signs * new.values, signs * new.slopes, noise)
    met = jnp.where(label >= 0, label, met)
    end = jnp.where(met >= 0, End.EVENT, jnp.where(far.any(), End.INFINITY, End.RUNNING))
    taken = replace(
        new, step=jnp.minimum(onward, controls.max_step), ceiling=ceiling, label=met, end=end
    )

    # A crossing that is certain becomes the aim of the next try, unless this try aimed at it.
    aims = crossed & stays_crossed & ~at_once & (crossed_label != label)
    level = (signs * branch.slopes)[crossed_label] <= tolerances.GRAZING
    barred = crossed & at_once & level & (length <= 10 * tolerances.BRACKET)
    shorter = jnp.where(
        crossed, length * jnp.where(aims, share, jnp.clip(share, 0.1, 0.5)), step / 2
    )
    shorter = jnp.where(sound | (label >= 0), shorter, step / 4)
    bracketed = changed & ((plain_fold & ~branch.careful) | (length <= resolution))
    stuck = ~aims & (shorter < tolerances.LEAST_STEP)
    finite = jnp.isfinite(corrected.local.errors).all() & jnp.isfinite(corrected.local.lin.value.f)
    failure = jnp.where(finite, End.STALLED, End.NONFINITE)
    failure = jnp.where(branch.ceiling < 100 * tolerances.BRACKET, End.BIFURCATION, failure)
    # An event that is also a bifurcation can be approached, but not landed on.
    nearest, distance = events.first_ahead(signs * branch.values, signs * branch.slopes)
    reached = stuck & (distance <= tolerances.ZERO)
    barred, crossed_label = barred | reached, jnp.where(reached, nearest, crossed_label)
    end = jnp.where(barred, End.EVENT, jnp.where(stuck, failure, End.RUNNING))
    # If lam0 = 0 holds along a whole line, Newton cannot land where the branch crosses it, and
    # any nearer, rounding would steer the branch onto that line.
    meets_line = (label == system.lam0_label) & (step <= tolerances.BRACKET) & ~smooth
    end = jnp.where(meets_line, End.BIFURCATION, end)
    beyond = jnp.where(meets_line, branch.w + 2 * step * branch.tangent, branch.beyond)
    refused = replace(
        branch,
        step=shorter,
        label=jnp.where(aims | barred, crossed_label, -1),
        beyond=jnp.where(changed, new.w, beyond),
        ceiling=jnp.where(changed, length, branch.ceiling),
        end=jnp.where(bracketed, jnp.where(plain_fold, End.FOLD, End.BIFURCATION), end),
    )

    settled = replace(new, label=-1, end=jnp.where(sound, End.RUNNING, End.STALLED))
    settled = replace(settled, w=jnp.where(sound, new.w, branch.w))
    result = select(branch.fresh, settled, select(accepted, taken, refused))
    unwanted = controls.minima_only & (result.index_range[0] > 0)
    result = replace(result, end=jnp.where(unwanted, End.UNWANTED, result.end))
    running = branch.end == End.RUNNING
    moved = running & accepted & ~branch.fresh & ~unwanted
    return select(running, result, branch), moved, corrected


def _aim(branch: Branch, signs: Array) -> tuple[Array, Array]:
    """The event to land on, or -1, and the length of the step."""
    label, distance = events.first_ahead(signs * branch.values, signs * branch.slopes)
    lands = (branch.label < 0) & (distance <= 1.2 * branch.step)
    label, step = jnp.where(lands, label, branch.label), jnp.where(lands, distance, branch.step)
    return jnp.where(branch.fresh, branch.label, label), jnp.where(branch.fresh, 0.0, step)


def _arrive(
    system: System, branch: Branch, corrected: Corrected, label: Array
) -> tuple[Branch, Array]:
    """The branch at the corrected point, and the noise of its watched functions there."""
    sheet, local, w = branch.sheet, corrected.local, corrected.w
    along = system.tangent(sheet, w, corrected.tangents[-1])
    direction = corrected.tangents[-1] / jnp.linalg.norm(along)
    tangent = along / jnp.linalg.norm(along) * system.metric(w)
    agreement = (tangent / system.metric(w) ** 2) @ branch.tangent
    sense = jnp.sign(jnp.where(branch.fresh & (label >= 0), branch.signs[label], agreement))
    values = watched_at(system, sheet, corrected, branch.walls)
    noise = tolerances.WATCH_NOISE * fritz_john.watch_units(system, sheet, local)
    # Along a line with lam0 = 0, rounding in lam0 swells near each branch that crosses it.
    visible = (1e3 * noise).at[system.lam0_label].set(tolerances.RANK)
    shows = (branch.signs == 0) & (jnp.abs(values) > visible) & ~branch.fresh

    inertia = fritz_john.inertia(system, sheet, local)
    # Where lam0 vanishes, so does the meaning of the Hessian's sign.
    unknown = (branch.fresh & branch.blind) | (jnp.abs(values[system.lam0_label]) < 1e-13)
    unknown |= ((branch.signs == 0) & (jnp.abs(values) <= visible))[system.lam0_label]
    narrowed = jnp.array(
        [
            jnp.maximum(inertia[0], branch.index_range[0]),
            jnp.minimum(inertia[0] + inertia[1], branch.index_range[1]),
        ]
    )
    new = replace(
        branch,
        w=w,
        signs=jnp.where(shows, jnp.sign(values), branch.signs),
        tangent=sense * tangent,
        fresh=False,
        values=values,
        slopes=sense * fritz_john.watch_slopes(system, sheet, local, direction),
        inertia=inertia,
        index_range=jnp.where(unknown, branch.index_range, narrowed),
        orientation=sense * corrected.orientation,
        f=local.lin.value.f + _f_change(system, sheet, corrected),
        residual=fritz_john.relative_error(system, sheet, local),
    )
    return new, noise


def _watch_rank(
    old: Branch, new: Branch, corrected: Corrected, length: Array
) -> tuple[Branch, Array, Array]:
    """Record the volume. Also whether the step ended on a bifurcation, to within the resolution,
    and how long the next may be. There the signs that would show it are only rounding."""
    if not isinstance(old, WaryBranch):
        return new, jnp.array(False), jnp.array(jnp.inf)
    log_volume = corrected.log_determinant + jnp.log(jnp.linalg.norm(corrected.tangents[-1]))
    distance, longest = events.to_rank_loss(log_volume - old.log_volume)
    # A finer resolution lapses once the steps have left behind what it was needed for.
    resolution = jnp.clip(length / tolerances.REFINEMENT, old.resolution, tolerances.BRACKET)
    new = replace(new, log_volume=log_volume, resolution=resolution)
    return new, distance * length <= old.resolution, longest * length


def _f_change(system: System, sheet: Sheet, corrected: Corrected) -> Array:
    x_change = (corrected.w - corrected.local.w)[: system.sizes[0]]
    return corrected.local.lin.gradient_by_alpha[-1] @ x_change


def _equalities_hold(system: System, corrected: Corrected) -> Array:
    """Equalities left out of the working set as redundant must stay so."""
    local = corrected.local
    reach = jnp.sum(jnp.abs(local.c_rows), axis=1) + 1
    holds = jnp.abs(local.lin.value.c) / system.c_scale <= tolerances.RANK * reach
    return jnp.all(holds | ~system.model.layout.is_equality)


def _compare_inertia(system: System, old: Branch, new: Branch, label: Array) -> tuple[Array, Array]:
    """Whether a singular point lies within the step, and whether it looks like a plain fold."""
    gap = new.index_range[0] - new.index_range[1]
    flipped = old.orientation * new.orientation < 0
    if system.sizes[2] == 1:  # where an eigenvalue is too small to have a sign, t still turns
        rates = jnp.array([old.tangent[-1], new.tangent[-1]]) / system.alpha_scale
        turns = (rates.min() < -tolerances.WATCH_NOISE) & (rates.max() > tolerances.WATCH_NOISE)
        faint = jnp.maximum(old.inertia[1], new.inertia[1]) == 1
        gap = jnp.where(turns & faint & (label < 0), jnp.maximum(gap, 1), gap)
    return (gap > 0) | flipped, (gap == 1) & ~flipped


class Trail(eqx.Module):
    """The points that a branch passed; only the first `count` are filled."""

    w: Any
    inertia: Any
    count: Any


def follow(system: System, controls: Controls, branch: Branch, room: int) -> tuple[Branch, Trail]:
    """Advance until the next event, or until `room` points are stored. Call again to go on."""

    def going(carry: tuple[Branch, Trail, Array]) -> Array:
        branch, trail, tries = carry
        return (branch.end == End.RUNNING) & (trail.count < room) & (tries < 8 * room)

    def step(carry: tuple[Branch, Trail, Array]) -> tuple[Branch, Trail, Array]:
        branch, trail, tries = carry
        branch, moved, _ = advance(system, controls, branch)
        slot = (jnp.arange(room) == trail.count)[:, None]
        w, inertia = select(slot, (branch.w, branch.inertia), (trail.w, trail.inertia))
        return branch, Trail(w, inertia, trail.count + moved), tries + 1

    empty = Trail(jnp.zeros((room, branch.w.size)), jnp.zeros((room, 3), int), jnp.int32(0))
    return jax.lax.while_loop(going, step, (branch, empty, jnp.int32(0)))[:2]
