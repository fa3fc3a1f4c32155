"""Follow a solution along a straight line of parameters, to the first thing that happens."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ...backend.kernel import kernel
from ...backend.trees import replace, take
from ...continuation import tolerances
from ...continuation.branch import Branch, Controls, End, new_branches
from ...continuation.follow import advance
from ...continuation.fritz_john import System
from ...continuation.queries import Examined
from ...continuation.report import separation
from ..regions import Meaning
from .events import (
    FOLD,
    SINGULAR_OFFSET,
    Event,
    correct_onto_event,
    is_sound,
    kept_signs,
    nearby_event_point,
)

_CONTROLS = Controls(max_step=0.1, turn=0.15, minima_only=False)
_TRIES = 4000  # steps, taken or refused, on one arc
DEAD_ENDS = {End.INFINITY: Meaning.INFINITY, End.NONFINITE: Meaning.DOMAIN}


class ArcEnd(NamedTuple):
    """Where an arc ended, and why. Only an `event` that was located can be followed further."""

    w: np.ndarray
    meaning: Meaning
    event: Event | None = None
    beside: Any = None  # w at the event's offset
    sheet: Any = None  # on which the arc ran
    values: Any = None  # of the watched functions, at its last step
    beyond: Any = None  # the sheet that takes over, if that was looked for


@kernel
def _run(system: System, branch: Branch, planes: Any) -> Branch:
    def going(carry: tuple[Branch, Array]) -> Array:
        return (carry[0].end == End.RUNNING) & (carry[1] < _TRIES)

    def step(carry: tuple[Branch, Array]) -> tuple[Branch, Array]:
        return advance(system, _CONTROLS, carry[0], planes).branch, carry[1] + 1

    return jax.lax.while_loop(going, step, (branch, jnp.int32(0)))[0]


def follow_arc(
    system: System,
    start: Examined,
    direction: np.ndarray,
    box: np.ndarray,
    step: float = tolerances.BLIND_STEP,
) -> ArcEnd:
    """Move alpha from that of `start` along `direction`, at most to a wall of the box."""
    d, heading = system.sizes.d, direction / system.alpha_scale
    tangent, planes = np.zeros_like(start.w), np.zeros((d - 1, len(start.w)))
    tangent[-d:] = direction / np.linalg.norm(heading)
    planes[:, -d:] = scipy.linalg.null_space(heading[None]).T
    given = {"tangent": tangent[None], "signs": kept_signs(start)[None]}
    sheets = take(start.sheet, None)
    branch = take(new_branches(system, start.w[None], sheets, box, step, **given), 0)
    for careful in (False, True):  # a fold that is not where it seemed gets a tight bracket
        branch = replace(branch, careful=np.bool_(careful), end=np.int64(End.RUNNING))
        branch = jax.tree.map(np.asarray, _run(system, branch, planes))
        arrival = _locate(system, branch, planes)
        if arrival.event is not None or branch.end != End.FOLD:
            break
    # An arc that starts on a fold either cannot leave it, or leaves it backwards.
    gain = (arrival.w - start.w)[-d:] / system.alpha_scale @ heading / np.linalg.norm(heading)
    if gain < -tolerances.SAME_POINT:
        arrival = ArcEnd(start.w, Meaning.GAP)
    if arrival.event is None and arrival.meaning in (Meaning.GAP, Meaning.BIFURCATION):
        event = Event(start.sheet, FOLD)
        if separation(system, start.w, arrival.w) <= tolerances.BRACKET:
            found = nearby_event_point(system, event, start.w, box)
            if is_sound(found) and separation(system, start.w, found.onward) <= tolerances.BRACKET:
                arrival = ArcEnd(found.onward, Meaning.FOLD, event, found.onward)
    return arrival._replace(sheet=start.sheet, values=branch.values)


def _locate(system: System, branch: Branch, planes: np.ndarray) -> ArcEnd:
    end, label = End(int(branch.end)), int(branch.label)
    if end == End.EVENT and label > system.lam0_label:
        return ArcEnd(branch.w, Meaning.BOX)
    # Where lam0 vanishes the system may be singular too, and the arc then stops just short.
    watched = end == End.EVENT or (end == End.BIFURCATION and _lam0_is_near(system, branch))
    if watched:
        label = label if end == End.EVENT else system.lam0_label
        meaning = Meaning.DEPENDENCE if label == system.lam0_label else Meaning.ACTIVE_SET
    elif end in (End.FOLD, End.BIFURCATION):
        label, meaning = FOLD, Meaning.FOLD
    else:
        return ArcEnd(branch.w, DEAD_ENDS.get(end, Meaning.GAP))
    event = Event(branch.sheet, label)
    if end == End.EVENT:
        return ArcEnd(branch.w, meaning, event, branch.w)

    metric, middle = system.metric(branch.w), (branch.w + branch.beyond) / 2
    reach = np.abs((branch.beyond - branch.w) / metric).max() + 10 * tolerances.BRACKET
    if end == End.BIFURCATION:
        event, middle = event._replace(offset=SINGULAR_OFFSET), branch.w
    found = correct_onto_event(system, event, middle, branch.walls, planes)
    if not (is_sound(found) and np.abs((found.onward - middle) / metric).max() <= reach):
        return ArcEnd(branch.w, meaning if watched else Meaning.BIFURCATION)
    if event.offset and not _is_singular(system, event, found.point.w, branch.walls):
        return ArcEnd(found.onward, meaning, event._replace(offset=0.0), found.onward)
    if event.offset and not watched:
        meaning = Meaning.BIFURCATION
    return ArcEnd(found.onward, meaning, event, found.point.w)


def _lam0_is_near(system: System, branch: Branch) -> bool:
    value, slope = branch.values[system.lam0_label], branch.slopes[system.lam0_label]
    return bool(value <= -2 * tolerances.BRACKET * slope)


def _is_singular(system: System, event: Event, w: np.ndarray, box: np.ndarray) -> bool:
    """Whether the volume vanishes towards the event. If not, only the arc's line made the
    system singular, as one through a cusp does."""
    far = nearby_event_point(system, event, w, box)
    near = nearby_event_point(system, event._replace(offset=event.offset / 10), far.point.w, box)
    return not (is_sound(near) and far.log_volume - near.log_volume < np.log(2))
