"""Solve the Newton systems of a trailing batch of points near strict minimisers."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.fusion import stored
from ..core import kkt
from ..core.kkt import NewtonSystem, Weights
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.dense import DenseFactor
from ..linalg.system import Factor
from ..model.linearisation import Linearisation
from ..model.model import Model

_REFINEMENTS = 8


class LaneSolver(eqx.Module):
    system: NewtonSystem
    factor: Factor
    least_curvature: Array  # of the reduced Hessian, scaled; 0 if it is not surely convex

    @classmethod
    def of(cls, model: Model, lin: Linearisation, scale: Scale, weights: Weights) -> "LaneSolver":
        tolerances = Tolerances.of(scale.x.dtype)
        system = NewtonSystem.assemble(lin, scale, weights)
        factor = system.factorise(model)
        if isinstance(factor, DenseFactor):
            # The trace of the inverse bounds its largest eigenvalue.
            inverse = factor.inverse_diagonal
            curvature = 1 / (jnp.sum(inverse / scale.x**2, axis=0) * scale.f)
            # Rounding goes by each variable's own diagonal entry, which active rows make large.
            is_sure = 100 * tolerances.eps * jnp.sum(inverse * factor.matrix_diagonal, axis=0) < 1
        else:
            force = kkt.test_force(scale), jnp.zeros_like(scale.c)
            response = system.solve(factor, *force, tolerances.balance, _REFINEMENTS)
            curvature = kkt.least_curvature(scale, response) * scale.typical_f / scale.f
            is_sure = factor.is_convex
        return cls(system, factor, stored(jnp.where(is_sure, curvature, 0.0)))

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """A small system is rarely so ill-conditioned that the chord steps need refining."""
        if isinstance(self.factor, DenseFactor):
            return self.factor.solve(top, bottom)
        accuracy = Tolerances.of(top.dtype).balance
        return self.system.solve(self.factor, top, bottom, accuracy, _REFINEMENTS)[:2]
