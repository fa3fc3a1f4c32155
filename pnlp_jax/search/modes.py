"""The mode of the reduced Hessian along which a jump leaves, or its way off a constraint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace
from ..core.kkt import NewtonSystem, Weights, blank_factor, random_right_side, softest_mode
from ..core.scaling import Scale
from ..core.spectral import TANGENT_CURVATURE, spectral_factor
from ..core.tolerances import Tolerances
from ..linalg.matrices import entrywise
from ..local.inertia import convexify
from ..model.instance import Instance
from ..model.linearisation import Linearisation

_INVERSE_ITERATIONS = 30


class MoveRequest(NamedTuple):
    """If it `releases`, the response to the forces `top` and `bottom`. Otherwise a mode."""

    releases: Array
    stays_stationary: Array  # in a release; the alternative is the shortest way
    softest: Array  # the mode of least absolute curvature, and not that of the lowest
    sense: Array  # of the curvature
    top: Array
    bottom: Array


def dense_move(lin: Linearisation, scale: Scale, weights: Weights, wanted: MoveRequest) -> tuple:
    """The change of x, and that of the multipliers along a mode."""
    factor = spectral_factor(lin, scale, weights)
    tangent = factor.curvatures < TANGENT_CURVATURE
    curvatures = jnp.where(tangent, wanted.sense * factor.curvatures, jnp.inf)
    k = jnp.argmin(jnp.where(wanted.softest, jnp.abs(curvatures), curvatures))
    compliance = jnp.where(tangent & ~wanted.stays_stationary, 0.0, factor.pseudo_inverse())
    release = factor.solve(wanted.top, wanted.bottom, compliance)[0]
    return jnp.where(wanted.releases, release, factor.modes[:, k]), factor.dual_modes[:, k]


def sparse_move(
    nlp: Instance, lin: Linearisation, scale: Scale, weights: Weights, wanted: MoveRequest
) -> tuple:
    """The same by inverse iteration. A shift that just makes the system convex singles out the
    lowest mode."""
    shortest, lowest = (
        wanted.releases & ~wanted.stays_stationary,
        ~wanted.releases & ~wanted.softest,
    )
    weight = jnp.where(shortest, 0.0, jnp.where(lowest, wanted.sense, 1.0))
    lin = replace(lin, hessian=entrywise(lambda entry: weight * entry, lin.hessian))
    kkt = NewtonSystem.assemble(lin.without(weights.pinned), scale, weights)
    kkt = replace(kkt, metric=scale.typical_f / scale.x / scale.x)  # that of the dense modes
    least = jnp.where(shortest, 1.0, Tolerances.of(scale.x.dtype).strict_curvature)
    factor = convexify(nlp, kkt, least, 0 * least, lowest, nlp.full(True), blank_factor(nlp)).factor
    start, rows = random_right_side(scale) / kkt.metric, len(wanted.bottom)
    return jax.lax.cond(
        wanted.releases,
        lambda: factor.solve(jnp.where(shortest, 0.0, wanted.top), wanted.bottom),
        lambda: softest_mode(factor, kkt.metric, start, rows, scale.x, _INVERSE_ITERATIONS)[:2],
    )
