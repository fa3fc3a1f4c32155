"""Minimise the convex model of the penalty within the trust region, across all its kinks.

    minimise  slope.d + d'Bd/2 + sum_i max_k pieces_ik . (rows_i + jacobian_i d),   |d| <= 1,

by Mehrotra's interior-point method, with the value of each term eliminated. One such step does
the work of a Cauchy step across breakpoints and of dropping any number of activities at once,
so the iteration does not crawl from kink to kink.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ..backend.control import while_loop
from ..backend.trees import select
from ..core.mehrotra import predict_and_correct

_MAX_STEPS = 30
_GAP = 1e-12
_PROXIMAL = 1e-7  # keeps the step out of directions in which the model is flat
_TO_BOUNDARY = 0.995


class ModelStep(eqx.Module):
    d: Array
    weights: Array  # of each term's pieces in its subgradient; they sum to 1
    active: Array  # the pieces that attain each term's maximum at d


class _Iterate(NamedTuple):
    d: Array
    slacks: Array
    duals: Array
    steps: Array
    goes_on: Array


def model_step(
    slope: Array, curvature: Array, pieces: Array, rows: Array, jacobian: Array
) -> ModelStep:
    terms, n = len(pieces), slope.size
    curvature = curvature + _PROXIMAL * jnp.max(jnp.abs(slope), initial=1e-3) * jnp.eye(n)
    offsets = jnp.sum(pieces * rows[:, None], axis=-1)
    reach = 2 * jnp.sum(jnp.abs(jacobian), axis=(1, 2))[:, None] + 1
    # Pieces that are out of reach are moved in, to keep the slacks of one order.
    offsets = jnp.maximum(offsets - offsets.max(axis=1, keepdims=True), -reach)
    flat = jacobian.reshape(-1, n)
    differences = pieces - jnp.roll(pieces, 1, axis=1)

    def rise(d: Array) -> Array:
        return jnp.sum(pieces * (flat @ d).reshape(terms, 1, 2), axis=-1)

    def pull(weights: Array) -> Array:
        return jnp.sum(pieces * weights[..., None], axis=1).ravel() @ flat

    def parts(v: Array) -> tuple[Array, Array, Array]:
        """Of a vector over all constraints: the pieces, then d <= 1, then d >= -1."""
        return v[: 3 * terms].reshape(terms, 3), v[3 * terms : -n], v[-n:]

    def iterate(old: _Iterate) -> _Iterate:
        d, slacks, duals, steps, _ = old
        stiff, up, down = parts(duals / slacks)
        total = stiff.sum(axis=1, keepdims=True)
        coupling = stiff * jnp.roll(stiff, 1, axis=1) / total
        blocks = jnp.einsum("ik,ika,ikb->iab", coupling, differences, differences)
        weighted = jnp.sum(blocks[..., None] * jacobian[:, None], axis=2).reshape(-1, n)
        matrix = curvature + flat.T @ weighted + jnp.diag(up + down)
        factor = jnp.linalg.cholesky(matrix + 1e-15 * jnp.diag(jnp.diag(matrix)))

        def direction(target: Array) -> tuple[Array, Array, Array]:
            wanted, above, below = parts(target / slacks)
            excess = (wanted.sum(axis=1, keepdims=True) - 1) / total
            force = slope + curvature @ d + pull(wanted - stiff * excess) + above - below
            change = -cho_solve((factor, True), force)
            risen = rise(change)
            level = excess + jnp.sum(stiff * risen, axis=1, keepdims=True) / total
            gaps = jnp.concatenate([(level - risen).ravel(), -change, change])
            return change, gaps, (target - duals * gaps) / slacks - duals

        _, (change, gaps, forces, *longest) = predict_and_correct(
            slacks, duals, duals.size, direction
        )
        length = jnp.minimum(_TO_BOUNDARY * jnp.minimum(*longest), 1.0)
        moved = d + length * change, slacks + length * gaps, duals + length * forces
        sound = jnp.isfinite(sum(map(jnp.sum, moved)))
        d, slacks, duals = select(sound, moved, (d, slacks, duals))
        goes_on = sound & (slacks @ duals > _GAP) & (steps < _MAX_STEPS)
        return _Iterate(d, slacks, duals, steps + 1, goes_on)

    slacks = jnp.concatenate([(1 - offsets).ravel(), jnp.ones(2 * n)])
    first = 1 / (1 - offsets)
    duals = jnp.concatenate([(first / first.sum(axis=1, keepdims=True)).ravel(), jnp.ones(2 * n)])
    start = _Iterate(jnp.zeros(n), slacks, duals, jnp.int32(0), jnp.array(True))
    d, slacks, duals, *_ = while_loop(lambda state: state.goes_on, iterate, start)
    (weights, *_), (gaps, *_) = parts(duals), parts(slacks)
    active = (gaps < jnp.maximum(weights, 1e-8)) | (weights == weights.max(axis=1, keepdims=True))
    # The barrier leaves a force on pieces that are nearly active, which would bias Newton's step.
    weights = jnp.where(active, weights, 0.0)
    return ModelStep(d, weights / weights.sum(axis=1, keepdims=True), active)
