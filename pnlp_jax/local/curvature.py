"""The corrector's test of second order, with the factor that its step has left.

A direction that moves only variables which enter linearly has no terms of higher order either. It
may be flat, as between two equal generators at one bus, and the point is a minimiser all the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import in_lanes, while_any
from ..core import kkt
from ..core.kkt import NewtonSystem
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.dense import LARGEST_INVERTED, InverseRoot
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import certificate, smoothing
from .subproblem import QPStep

_REFINEMENTS = 8  # Krylov steps


class Curvature(NamedTuple):
    least: Array  # of the reduced Hessian, scaled. It is zero if that is not surely convex
    is_strict: Array  # else it leaves out the directions that are exactly flat


def has_inverse(nlp: Instance) -> bool:
    """Whether the problem is so small that the test may read the explicit inverse."""
    is_small = nlp.structure is None and nlp.layout.variables <= LARGEST_INVERTED
    return is_small and Tolerances.of(nlp.dtype).is_double


def least_curvature(
    nlp: Instance, newton: QPStep, lin: Linearisation, scale: Scale, wanted: Array
) -> Curvature:
    tolerances, factor, is_curved = Tolerances.of(nlp.dtype), newton.factor, nlp.is_curved

    def among(counted: Array, wanted: Array) -> Array:
        if has_inverse(nlp) and isinstance(factor, InverseRoot):
            return _by_trace(factor, scale, counted)
        top = jnp.where(wanted & counted, kkt.random_right_side(scale), 0.0)
        system = NewtonSystem.assemble(lin, scale, smoothing.weights(nlp, newton.start))
        accuracy = tolerances.singular_residual
        solution = system.solve(factor, top, jnp.zeros_like(scale.c), accuracy, _REFINEMENTS)
        return kkt.least_curvature(scale, solution, counted)

    none = Curvature(nlp.full(0.0), nlp.full(True))
    if is_curved is None:
        return in_lanes(wanted, lambda _: none._replace(least=among(none.is_strict, wanted)), none)

    def is_open(tried: tuple[Curvature, Array]) -> Array:
        found, tries = tried
        has_another = (tries == 0) | (tries == 1) & ~jnp.all(is_curved, axis=0)
        return wanted & has_another & ~certificate.is_curved(found.least)

    def attempt(tried: tuple[Curvature, Array]) -> tuple[Curvature, Array]:
        _, tries = tried
        return Curvature(among(is_curved | (tries == 0), is_open(tried)), tries == 0), tries + 1

    return while_any(is_open, attempt, (none, nlp.full(0)))[0]


def _by_trace(factor: InverseRoot, scale: Scale, counted: Array) -> Array:
    """The trace of the inverse bounds its largest eigenvalue."""
    inverse = jnp.where(counted, factor.inverse_diagonal, 0.0)
    curvature = 1 / (jnp.sum(inverse / scale.x**2, axis=0) * scale.typical_f)
    # Rounding goes by each variable's own diagonal entry, which active rows make large.
    rounding = Tolerances.of(inverse.dtype).amplified_noise * inverse * factor.matrix_diagonal
    return jnp.where(jnp.sum(rounding, axis=0) < 1, curvature, 0.0)
