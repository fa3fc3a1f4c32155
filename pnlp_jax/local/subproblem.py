"""Newton's step with its active set: the quadratic subproblem of SQP, from a good guess.

This is the primal-dual active-set method of Hintermueller, Ito and Kunisch (SIAM J. Optim. 13,
2002). It changes many constraints at once, so it mostly ends in a few steps, but it may cycle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace, select
from ..core import kkt
from ..core.kkt import NewtonSystem
from ..core.scaling import ResidualScale, Scale
from ..linalg.matrices import largest, times, transpose_times
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Evaluation, Linearisation
from . import active_set, smoothing
from .active_set import Iterate

MAX_CHANGES = 8  # of the working set
# Sets that settle differ less and less. Others may wander for long, so they are given up once more
# than a few constraints change, and more than this share of those that were allowed to before.
_SETTLING, _FEW = 0.75, 4
_REPEAT_SHARE = 4  # all lanes step again while more than one in so many needs to
# Rows that cannot all hold get multipliers as large as the inverse of their regularisation. A
# change beyond this many times their scale shows that.
_INCONSISTENT = 1e3


class QPStep(NamedTuple):
    start: Iterate  # the point of the linearisation, put on the working set
    factor: Factor
    dx: Array
    dy: Array
    end: Iterate  # with the working set that the step calls for
    is_changing: Array  # that is another set
    changes: Array
    is_convex: Array  # and finite
    is_inconsistent: Array


class _Loop(NamedTuple):
    last: QPStep
    start: Iterate  # of the next step
    value: Evaluation  # what the linearisation predicts there
    most_changed: Array
    goes_on: Array


def solve_subproblem(
    nlp: Instance,
    point: Iterate,
    lin: Linearisation,
    scale: Scale,
    unit: ResidualScale,
    live: Array,
    is_patient: bool,
) -> QPStep:
    """Solve on the working set and update that, until it stays the same in most `live` lanes, or
    in all if it `is_patient`."""

    def attempt(loop: _Loop) -> _Loop:
        start, value = loop.start, loop.value
        factor = NewtonSystem.assemble(lin, scale, smoothing.weights(nlp, start)).factorise(nlp)
        errors = smoothing.smoothed(nlp, start, value)
        dx, dy = factor.solve(-errors.gradient, -errors.c)
        end = _end_of_step(nlp, start, replace(lin, value=value), dx, dy, unit)
        is_inconsistent = largest(dy * scale.c) > _INCONSISTENT * scale.f
        is_convex = factor.is_convex & jnp.isfinite(jnp.sum(dx, axis=0) + lin.value.f)
        changed = jnp.sum(end.active != start.active, 0) + jnp.sum(end.side != start.side, 0)
        is_changing = live & (changed > 0) & is_convex
        wanders = changed > jnp.maximum(loop.most_changed, _FEW)
        most_changed = _SETTLING * jnp.where(loop.last.changes > 0, loop.most_changed, changed)
        # Inconsistent rows still tell by their signs which to drop, but the step is of no use.
        end = select(is_inconsistent, _on_set_of(end, point), end)
        changes = jnp.where(is_changing & wanders, MAX_CHANGES, loop.last.changes + is_changing)
        step = QPStep(start, factor, dx, dy, end, is_changing, changes, is_convex, is_inconsistent)
        goes_on = is_changing & (changes < MAX_CHANGES)
        again = _REPEAT_SHARE * goes_on.sum() > live.sum() * (not is_patient)
        next_start, next_value = jax.lax.cond(
            again,
            lambda: _predicted_on_set(nlp, point, lin, select(goes_on, end, start)),
            lambda: (start, value),
        )
        return _Loop(step, next_start, next_value, most_changed, again)

    start, no = active_set.add_violated(point, lin.value, unit), nlp.full(False)
    blank = QPStep(start, kkt.blank_factor(nlp), start.x, start.y, start, no, nlp.full(0), no, no)
    first = _Loop(blank, start, lin.value, nlp.full(jnp.inf), jnp.array(True))
    return jax.lax.while_loop(lambda loop: loop.goes_on, attempt, first).last


def _end_of_step(
    nlp: Instance, start: Iterate, lin: Linearisation, dx: Array, dy: Array, unit: ResidualScale
) -> Iterate:
    """Without what has a multiplier of the wrong sign there, and with what is violated there."""
    end = replace(start, x=start.x + dx, y=start.y + dy)
    if nlp.layout.has_any_bounds:
        end = active_set.after_step(start, lin, dx, dy)
    predicted = replace(lin.value, c=lin.value.c + times(lin.jacobian, dx))
    end = active_set.update_working_set(nlp, end, unit)
    with_violated = active_set.add_violated(end, predicted, unit).active
    return replace(end, active=jnp.where(start.active, end.active, with_violated))


def _on_set_of(other: Iterate, point: Iterate) -> Iterate:
    """The point, put on the working set of the `other`."""
    x, y = jnp.where(other.side != 0, other.x, point.x), jnp.where(other.active, point.y, 0.0)
    return replace(other, x=x, y=y)


def _predicted_on_set(
    nlp: Instance, point: Iterate, lin: Linearisation, other: Iterate
) -> tuple[Iterate, Evaluation]:
    """`_on_set_of`, and what the linearisation predicts there."""
    moved = _on_set_of(other, point)
    gradient, c = lin.value.gradient + transpose_times(lin.jacobian, moved.y - point.y), lin.value.c
    if nlp.layout.has_any_bounds:
        gradient += times(lin.hessian, moved.x - point.x)
        c += times(lin.jacobian, moved.x - point.x)
    return moved, Evaluation(gradient, lin.value.f, c)
