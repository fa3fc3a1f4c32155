"""Correct the guesses of a lookup as the rows of a sweep are, but only on their own sheets."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.trees import replace, select
from ...continuation.fritz_john import System
from ...continuation.ties import Tied
from ...core.classification import Kind
from ...core.status import Status
from ...core.tolerances import Tolerances
from ...linalg.matrices import largest
from ...local.active_set import Iterate, Outcome
from ...local.minimise import Limits
from ...model.rows import Rows
from ...sweeps.chunk import correct_chunk

_MAX_STEPS = 200  # of the full solver
_FIRST_RADIUS = 0.03  # with which that stays in the guess's basin
_SAME_F = 1e-2  # allows for the error of interpolation in f


def correct_lookups(
    system: System, guesses: Iterate, alphas: Array, reach: Array, wanted: Array, insist: Array
) -> Outcome:
    """Minimisers within a scaled `reach` of the `wanted` guesses, with the rows first.

    Where Newton's method fails, the full solver is tried on those that `insist`.
    """
    model, tol = system.model, Tolerances.of(alphas.dtype).residual
    guesses = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, jnp.zeros_like(v)), guesses)
    size = jnp.maximum(jnp.abs(guesses.x), system.least_sizes)

    def is_found(outcome: Outcome) -> Array:
        is_near = largest((outcome.point.x - guesses.x) / size, axis=1) <= reach
        return wanted & (outcome.status == Status.SUCCESS) & is_near

    def needs_more(outcome: Outcome) -> Array:
        return wanted & insist & ~is_found(outcome)

    def has_same_f() -> Array:
        f, _ = jax.vmap(model.values)(guesses.x, alphas)
        return jnp.abs(outcome.f - f) <= _SAME_F * jnp.abs(f) + tol

    rows, limits = Rows.of(model, alphas), Limits(tol, _MAX_STEPS, 0, _FIRST_RADIUS)
    outcome = correct_chunk(rows, guesses, system.least_sizes, wanted, limits, needs_more)
    # In a flat valley the solver may stop anywhere, so there f must tell whether it stayed.
    found = is_found(outcome)
    has_slid = ~found & (outcome.status == Status.SUCCESS) & (outcome.kind == Kind.SINGULAR)
    found |= has_slid & jax.lax.cond(has_slid.any(), has_same_f, lambda: has_slid)
    is_anchored = isinstance(model, Tied) and jnp.any(model.anchors > 0)
    missing = jax.vmap(Outcome.unsolved, (0, None))(guesses, Status.NOT_FOUND)
    outcome = jax.vmap(select)(found, outcome, missing)
    return replace(outcome, kind=jnp.where(~found | is_anchored, Kind.SINGULAR, outcome.kind))
