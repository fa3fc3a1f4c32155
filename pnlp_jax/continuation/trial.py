"""Try one step along a branch: predict, correct, and measure whether it stayed on the branch."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace
from ..linalg.matrices import largest
from . import events, fritz_john, tolerances
from .algebra import algebra
from .branch import Branch, MonitoredBranch, resolution_of
from .corrector import Corrected, closure, correct, watched_at
from .fritz_john import NEGATIVE, NULL, Sheet, System
from .watching import watch_slopes, watch_units

_NEWTON_STEPS = 7
_MAX_TURN = 0.45  # radians between the tangents at the ends of a step
_MAX_DRIFT = 0.3  # the corrector's move over the step; more may mean a neighbouring sheet
_SPREAD = 3.0  # no move counts for more than this many times its largest entry


class Trial(NamedTuple):
    """A step that has been predicted and corrected, but not yet judged."""

    label: Array  # the event that it aimed at, or -1
    step: Array
    predicted: Array
    corrected: Corrected
    new: Branch  # at the corrected point
    noise: Array  # of the watched functions there


class Shape(NamedTuple):
    """The geometry of a trial, in the metric."""

    length: Array
    turn: Array  # of the tangent
    tangent: Array  # at the end
    sound: Array  # the corrector converged
    smooth: Array  # and the step can be trusted to have stayed on its branch
    to_turn: Array  # the longest next step that passes at most one fold
    blur: Array  # the error of the parameters


def predict_and_correct(
    system: System, branch: Branch, signs: Array, planes: Array | None
) -> Trial:
    """Euler's predictor, then Newton's method: onto the event in reach, or across the tangent."""
    label, step = _aim(branch, signs)
    predicted = branch.w + step * branch.tangent
    labels = jnp.append(branch.frozen, label)
    normals = jnp.broadcast_to(
        branch.tangent / system.metric(branch.w), (labels.size, branch.w.size)
    )
    if planes is not None:
        labels, normals = labels.at[:-1].set(-1), normals.at[:-1].set(planes)
    close = closure(system, branch.sheet, branch.walls, labels, normals, predicted)
    with_load = system.model.is_sparse and isinstance(branch, MonitoredBranch)  # for the volume
    corrected = correct(system, branch.sheet, predicted, close, _NEWTON_STEPS, with_load=with_load)
    return Trial(label, step, predicted, corrected, *_arrive(system, branch, corrected, label))


def measure(system: System, branch: Branch, trial: Trial) -> Shape:
    new, corrected, metric = trial.new, trial.corrected, system.metric(branch.w)
    n, _, d = system.sizes
    chord, before, after = ((v / metric) for v in (new.w - branch.w, branch.tangent, new.tangent))
    length = jnp.linalg.norm(chord)
    unit = jnp.where(branch.fresh, 1.0, size_of_move(before))  # a fresh branch may have no tangent
    turn = size_of_move(after / size_of_move(after) - before / unit)
    drift = size_of_move((new.w - trial.predicted) / metric) / unit
    sound = corrected.converged & jnp.isfinite(turn) & _equalities_hold(system, corrected)
    smooth = sound & (turn <= _MAX_TURN)
    smooth &= drift <= _MAX_DRIFT * trial.step + tolerances.SAME_POINT
    smooth &= ~events.leaps(*(v[:n] for v in (chord, length * before, length * after)))

    heading = jnp.nan_to_num(before[-d:] / jnp.linalg.norm(before[-d:]))
    rise, early, late = (v[-d:] @ heading for v in (chord, length * before, length * after))
    # An ill-conditioned system blurs the parameters, which must not pass for turns.
    rounding = corrected.amplification + largest(branch.w[-d:] / system.alpha_scale)
    # Nor is there a fold where only the multipliers move, as they do among dependent rows.
    moves = largest(after[:n]) > tolerances.ZERO * largest(after)
    blur = jnp.where(moves, events.LEAST_RISE + tolerances.LOAD_NOISE * rounding, jnp.inf)
    may_hide_folds = events.doubles_back(rise, early, late, blur)
    may_hide_folds |= events.nearly_halts(early, late, blur) & (trial.label < 0)
    smooth &= ~may_hide_folds | (trial.step < resolution_of(branch))
    to_turn = events.to_turn(rise, early, late, blur) * length
    return Shape(length, turn, after, sound, smooth, to_turn, blur)


def size_of_move(move: Array) -> Array:
    """By its length alone, the number of steps would grow with the number of variables."""
    return jnp.minimum(jnp.linalg.norm(move), _SPREAD * jnp.max(jnp.abs(move)))


def _aim(branch: Branch, signs: Array) -> tuple[Array, Array]:
    """The event to aim at, or -1, and the length of the step."""
    label, distance = events.first_ahead(signs * branch.values, signs * branch.slopes)
    in_reach = (branch.label < 0) & (distance <= 1.2 * branch.step)
    label, step = (
        jnp.where(in_reach, label, branch.label),
        jnp.where(in_reach, distance, branch.step),
    )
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
    noise = tolerances.WATCH_NOISE * watch_units(system, sheet, local)
    # Along a line with lam0 = 0, rounding in lam0 swells near each branch that crosses it.
    visible = (1e3 * noise).at[system.lam0_label].set(tolerances.RANK)
    shows = (branch.signs == 0) & (jnp.abs(values) > visible) & ~branch.fresh

    inertia = algebra(system, sheet, local).inertia()
    # Where lam0 vanishes, so does the meaning of the Hessian's sign.
    unknown = (branch.fresh & branch.blind) | (
        jnp.abs(values[system.lam0_label]) < tolerances.NO_LAM0
    )
    unknown |= ((branch.signs == 0) & (jnp.abs(values) <= visible))[system.lam0_label]
    narrowed = jnp.array(
        [
            jnp.maximum(inertia[NEGATIVE], branch.index_range[0]),
            jnp.minimum(inertia[NEGATIVE] + inertia[NULL], branch.index_range[1]),
        ]
    )
    new = replace(
        branch,
        w=w,
        signs=jnp.where(shows, jnp.sign(values), branch.signs),
        tangent=sense * tangent,
        fresh=False,
        values=values,
        slopes=sense * watch_slopes(system, sheet, local, direction),
        inertia=inertia,
        index_range=jnp.where(unknown, branch.index_range, narrowed),
        orientation=sense * corrected.orientation,
        f=local.lin.value.f + _f_change(system, sheet, corrected),
        residual=fritz_john.relative_error(system, sheet, local),
    )
    return new, noise


def _f_change(system: System, sheet: Sheet, corrected: Corrected) -> Array:
    x_change = (corrected.w - corrected.local.w)[: system.sizes.n]
    return corrected.local.lin.gradient_by_alpha[-1] @ x_change


def _equalities_hold(system: System, corrected: Corrected) -> Array:
    """Equalities left out of the working set as redundant must stay so."""
    local = corrected.local
    reach = abs(local.c_rows) @ jnp.ones(local.c_rows.shape[1]) + 1
    holds = jnp.abs(local.lin.value.c) / system.c_scale <= tolerances.RANK * reach
    return jnp.all(holds | ~system.model.layout.is_equality)
