"""Correct many good guesses, most of which need one Hessian, without waiting for the rest.

Whole rounds serve this better than the queue of `lanes`, which makes lookups half as slow again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import until_none_waits
from ..backend.trees import replace, select
from ..core.classification import Kind
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Iterate, Outcome, update_working_set
from ..local.corrector import correct
from ..local.minimise import Limits, minimise
from ..model.instance import Instance
from ..model.model import Model
from ..model.width import lanes_for

_MAX_ROUNDS = 10  # of the corrector
_MAX_STEPS = 200  # of the full solver
_SAME_F = 1e-2  # allows for the error of interpolation in f
_FIRST_RADIUS = 0.03  # of the full solver, which must not leave the guess's basin


class _Rounds(NamedTuple):
    outcome: Outcome
    points: Iterate  # from which the next round starts
    pending: Array
    done: Array


def correct_guesses(
    model: Model,
    guesses: Iterate,
    alphas: Array,
    lengths: Array,
    reach: Array,
    wanted: Array,
    insist: Array,
) -> Outcome:
    """Minimisers within a scaled `reach` of the `wanted` guesses. Batch axes trail.

    Where Newton's method fails, the full solver is tried on those that `insist`.
    """
    count, tol = wanted.size, Tolerances.of(alphas.dtype).residual
    lanes = lanes_for(model, count)
    room = -(-count // lanes) * lanes
    size = jnp.maximum(jnp.abs(guesses.x), lengths[:, None])

    def at(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., index], tree)

    def one_round(carry: _Rounds) -> _Rounds:
        """Gather the pending guesses into full batches, and give each one Hessian."""
        outcome, points, pending, rounds = carry
        ranks = jnp.cumsum(pending)

        def batch(k: Array, results: tuple) -> tuple:
            index = jnp.minimum(
                jnp.searchsorted(ranks, k * lanes + 1 + jnp.arange(lanes)), count - 1
            )
            wide = jnp.broadcast_to(lengths[:, None], (lengths.size, lanes))
            nlp = Instance.of(model, alphas[:, index])
            result = correct(nlp, at(points, index), wide, tol, nlp.full(True))
            return jax.tree.map(
                lambda all_, new: jax.lax.dynamic_update_slice_in_dim(all_, new, k * lanes, -1),
                results,
                (result.outcome, result.next_point, result.is_too_far | result.is_stalled),
            )

        blank = jax.tree.map(
            lambda leaf: jnp.zeros((*leaf.shape[:-1], room), leaf.dtype), (outcome, points, pending)
        )
        results = jax.lax.fori_loop(0, -(-ranks[-1] // lanes), batch, blank)
        new, points, has_failed = at(results, jnp.maximum(ranks - 1, 0))
        near = largest((new.point.x - guesses.x) / size) <= reach
        verified = pending & (new.status == Status.SUCCESS)
        outcome = select(verified & near, replace(new, steps=jnp.full(count, rounds + 1)), outcome)
        return _Rounds(outcome, points, pending & ~verified & ~has_failed, rounds + 1)

    def solve_in_full(outcome: Outcome, waiting: Array) -> tuple[Outcome, Array]:
        k = jnp.argmax(waiting)
        nlp = Instance.of(model, alphas[:, k])
        # Its working set comes first: on a nearly flat sheet, a barrier would push it far along.
        guess = jax.tree.map(
            lambda v: jnp.where(jnp.isfinite(v), v, jnp.zeros_like(v)), at(guesses, k)
        )
        new = minimise(nlp, guess, Limits(tol, _MAX_STEPS, restarts=0, first_radius=_FIRST_RADIUS))
        near = largest((new.point.x - guesses.x[:, k]) / size[:, k]) <= reach[k]
        # In a flat valley the solver may stop anywhere, so there f must tell whether it stayed.
        guessed_f, _ = model.values(guesses.x[:, k], alphas[:, k])
        near |= (new.kind == Kind.SINGULAR) & (
            jnp.abs(new.f - guessed_f) <= _SAME_F * jnp.abs(guessed_f) + tol
        )
        new = select(near & (new.status == Status.SUCCESS), new, at(outcome, k))
        outcome = jax.tree.map(lambda all_, one: all_.at[..., k].set(one), outcome, new)
        return outcome, waiting.at[k].set(False)

    missing = Outcome.unsolved(guesses, Status.NOT_FOUND)
    missing = replace(missing, kind=missing.kind + Kind.SINGULAR)
    points = update_working_set(Instance.of(model, alphas), guesses, None)
    outcome = jax.lax.while_loop(
        lambda rounds: rounds.pending.any() & (rounds.done < _MAX_ROUNDS),
        one_round,
        _Rounds(missing, points, wanted, jnp.int32(0)),
    ).outcome
    waiting = wanted & insist & (outcome.status != Status.SUCCESS)
    return until_none_waits(solve_in_full, outcome, waiting)
