"""Correct a point onto an event, and find the tangents of the set on which that event happens.

An event is one more equation beside the Fritz John system: a watched function is zero, or the
gamma of Dai and Rheinboldt is. With d parameters, d - 1 walls or planes then single out a point.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import kernel
from ...backend.trees import replace
from ...continuation import folds, tolerances
from ...continuation.corrector import closure, correct
from ...continuation.fritz_john import Local, Sheet, System
from ...continuation.queries import Examined, Query, examine
from ...continuation.watching import watch_slopes

FOLD = -1  # the label of the one event that is no watched function
PLANE = -1  # among the other equations
# Where sheets cross, the system is singular on the event itself. It is followed at this scaled
# distance instead, and the rest is extrapolated, with an error of about the square.
SINGULAR_OFFSET = 1e-5
_NEARER = 0.02
_NEWTON_STEPS = 12


class Event(NamedTuple):
    sheet: Sheet
    label: int
    offset: float = 0.0  # zero, or SINGULAR_OFFSET


class EventPoint(eqx.Module):
    """A corrected point. The rates have a row for each added equation, the event's last: what
    changes when that one is raised by 1 and the others hold."""

    point: Examined
    onward: Any  # w after one more Newton step, and without the offset
    tangents: Any  # in units of the metric
    slopes: Any  # of the watched functions
    f_slopes: Any
    log_volume: Any  # see `algebra.Solved`


@partial(kernel, static=("fold",))
def _probe(system: System, query: Query, offset: Any, *, fold: bool) -> EventPoint:
    sheet = query.sheet
    plain = closure(system, sheet, query.walls, query.labels, query.normals, query.w)

    def close(local: Local) -> tuple[Array, Array]:
        errors, gradients = plain(local)
        value, gradient = errors[-1], gradients[-1]
        if fold:
            value, gradient = folds.fold_equation(system, sheet, local)
        # Gamma has neither a sign nor a scale of its own, so an offset is a distance from zero.
        unit = jnp.linalg.norm(gradient) * jnp.where(fold & (value < 0), -1, 1)
        unit = jnp.where(fold | (offset > 0), unit, 1.0)
        return errors.at[-1].set(value / unit - offset), gradients.at[-1].set(gradient / unit)

    with_load = system.model.is_sparse  # for the volume
    corrected = correct(
        system, sheet, query.w, close, query.steps, growth=2.0, final=True, with_load=with_load
    )
    local, metric = corrected.local, system.metric(corrected.local.w)
    point = examine(system, query, corrected)
    tangents = jax.vmap(partial(system.tangent, sheet, local.w))(corrected.tangents)
    slopes = jax.vmap(partial(watch_slopes, system, sheet, local))(corrected.tangents)
    at, moves = system.split(local.w), system.split(tangents * metric)
    by_x, by_alpha = jax.grad(lambda *v: system.model.values(*v)[0], (0, 1))(at.x, at.alpha)
    return EventPoint(
        point,
        system.onto(sheet, corrected.w - offset * tangents[-1] * metric),
        tangents,
        slopes,
        moves.x @ by_x + moves.alpha @ by_alpha,
        corrected.log_volume,
    )


def correct_onto_event(
    system: System,
    event: Event,
    w: np.ndarray,
    box: np.ndarray,
    normals: Any = (),
    *,
    zeros: Any = (),
    steps: int = _NEWTON_STEPS,
) -> EventPoint:
    """Correct w onto the event. The watched functions `zeros` vanish too, and the point stays on
    the planes through w with the given `normals`, in units of the metric."""
    labels = np.array([*zeros, *[PLANE] * len(normals), event.label], int)
    rows = np.zeros((len(labels), len(w)))
    rows[len(zeros) : -1] = np.reshape(normals, (-1, len(w)))

    def run(w: np.ndarray, offset: float) -> EventPoint:
        query = Query.of(w, event.sheet, box, labels, rows, steps)
        found = _probe(system, query, np.float64(offset), fold=bool(event.label == FOLD))
        return jax.tree.map(np.asarray, found)

    found = run(w, event.offset)
    if event.offset and steps > 1 and is_sound(found):
        # Too near for good tangents, but a far better place to extrapolate from.
        nearer = run(
            found.onward + _NEARER * (found.point.w - found.onward), _NEARER * event.offset
        )
        return replace(found, onward=nearer.onward) if is_sound(nearer) else found
    return found


def correct_in_place(
    system: System, w: np.ndarray, sheet: Sheet, steps: int = _NEWTON_STEPS
) -> EventPoint:
    """Correct w at its own alpha. The rates are those by each scaled parameter."""
    d = system.sizes.d
    *zeros, last = system.wall_label(np.arange(d), 0)
    return correct_onto_event(
        system, Event(sheet, last), w, np.tile(w[-d:], (2, 1)), zeros=zeros, steps=steps
    )


def nearby_event_point(system: System, event: Event, w: np.ndarray, box: np.ndarray) -> EventPoint:
    """The point of the event beside w, where no tangent is known yet. Any planes will do that
    do not contain one, as random ones do not. They leave the multipliers free."""
    n, _, d = system.sizes
    normals = np.random.default_rng(0).normal(size=(d - 1, len(w)))
    normals[:, n:-d] = 0.0
    return correct_onto_event(system, event, w, box, normals)


def is_sound(found: EventPoint) -> bool:
    return bool(found.point.converged and np.isfinite(found.tangents).all())


def exact_point(system: System, event: Event, found: EventPoint, box: np.ndarray) -> Examined:
    """The point on the event itself, whatever the offset, and accurate to rounding."""
    return correct_onto_event(system, event, found.onward, box, found.tangents[:-1], steps=1).point


def kept_signs(point: Examined) -> np.ndarray:
    """The sign that each watched function has at a point; positive where it is too small."""
    return np.where(point.values < -tolerances.ZERO * point.units, -1.0, 1.0)
