"""Newton's step with its active set: the quadratic subproblem of SQP, from a good guess.

This is the primal-dual active-set method of Hintermueller, Ito and Kunisch (SIAM J. Optim. 13,
2002). It mends all of the guess at once, so it mostly ends in a few steps, but it may cycle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.fusion import stored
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

MAX_CHANGES = 8
_SHARE = 4  # all lanes step again while more than one in so many needs to
_WILD = 1e3  # a change of multipliers beyond so many times their scale


class Step(NamedTuple):
    start: Iterate  # the point of the linearisation, put on the active set
    factor: Factor
    dx: Array
    dy: Array
    mended: Iterate  # the end of the step, with the active set that it calls for
    is_changing: Array  # that is another set
    changes: Array
    is_sound: Array  # the system is finite and convex
    is_inconsistent: Array


def solve_subproblem(
    nlp: Instance,
    point: Iterate,
    lin: Linearisation,
    scale: Scale,
    unit: ResidualScale,
    live: Array,
) -> Step:
    def attempt(carry: tuple[Step, Iterate, Evaluation, Array]) -> tuple:
        last, start, value, _ = carry
        factor = NewtonSystem.assemble(lin, scale, smoothing.weights(nlp, start)).factorise(nlp)
        errors = smoothing.smoothed(nlp, start, value)
        dx, dy = factor.solve(-errors.gradient, -errors.c)
        end = replace(start, x=start.x + dx, y=start.y + dy)
        if nlp.layout.may_pin:
            end = active_set.after_step(start, replace(lin, value=value), dx, dy)
        ahead = replace(value, c=value.c + times(lin.jacobian, dx))
        mended = active_set.release_and_pin(nlp, end, unit)
        held = active_set.hold_violated(mended, ahead, unit).active
        mended = replace(mended, active=jnp.where(start.active, mended.active, held))
        # Rows that cannot all hold answer with multipliers as large as their stiffness.
        is_inconsistent = largest(dy * scale.c) > _WILD * scale.f
        is_sound = factor.is_convex & jnp.isfinite(jnp.sum(dx, axis=0) + lin.value.f)
        differs = jnp.any(mended.active != start.active, 0) | jnp.any(mended.side != start.side, 0)
        is_changing = stored(live & differs & is_sound)
        # Their signs still tell which to release, but the step is of no use.
        mended = select(is_inconsistent, _on_set_of(mended, point), mended)
        changes = last.changes + is_changing
        again = (_SHARE * is_changing.sum() > live.sum()) & (changes.max() < MAX_CHANGES)
        onward = jax.lax.cond(
            again,
            lambda: _put_on(nlp, point, lin, select(is_changing, mended, start)),
            lambda: (start, value),
        )
        return (
            Step(start, factor, dx, dy, mended, is_changing, changes, is_sound, is_inconsistent),
            *onward,
            again,
        )

    start, no = active_set.hold_violated(point, lin.value, unit), nlp.full(False)
    blank = Step(start, kkt.blank_factor(nlp), start.x, start.y, start, no, nlp.full(0), no, no)
    return jax.lax.while_loop(lambda c: c[3], attempt, (blank, start, lin.value, jnp.array(True)))[
        0
    ]


def _on_set_of(held: Iterate, point: Iterate) -> Iterate:
    x, y = jnp.where(held.side != 0, held.x, point.x), jnp.where(held.active, point.y, 0.0)
    return replace(held, x=x, y=y)


def _put_on(
    nlp: Instance, point: Iterate, lin: Linearisation, held: Iterate
) -> tuple[Iterate, Evaluation]:
    """The point on the active set of `held`, and what the linearisation predicts there."""
    held = _on_set_of(held, point)
    x, y = held.x, held.y
    gradient, c = lin.value.gradient + transpose_times(lin.jacobian, y - point.y), lin.value.c
    if nlp.layout.may_pin:
        gradient, c = (
            gradient + times(lin.hessian, x - point.x),
            c + times(lin.jacobian, x - point.x),
        )
    return held, Evaluation(gradient, lin.value.f, c)
