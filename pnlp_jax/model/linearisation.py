"""First and second derivatives at a point, or with a last axis for the lanes of an `Instance`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace
from ..linalg.matrices import Matrix, entries, transpose_times, without


class Evaluation(eqx.Module):
    gradient: Array  # of the Lagrangian, without the bounds' terms
    f: Array
    c: Array


class Linearisation(eqx.Module):
    value: Evaluation
    hessian: Matrix  # of the Lagrangian
    jacobian: Matrix
    # Derivatives in alpha, one row for each parameter; empty unless asked for.
    gradient_by_alpha: Array
    c_by_alpha: Array

    def objective_gradient(self, y: Array) -> Array:
        return self.value.gradient - transpose_times(self.jacobian, y)

    def without(self, variables: Array) -> "Linearisation":
        """As if nothing depended on these."""
        return replace(
            self,
            value=replace(self.value, gradient=jnp.where(variables, 0.0, self.value.gradient)),
            hessian=without(self.hessian, rows=variables, columns=variables),
            jacobian=without(self.jacobian, columns=variables),
        )

    def is_finite(self) -> Array:
        parts = (self.value.f, self.value.c, self.value.gradient, self.hessian, self.jacobian)
        is_finite = [jnp.isfinite(entries(part)) for part in parts]
        depth = self.value.f.ndim
        return jnp.array([jnp.all(each, range(each.ndim - depth)) for each in is_finite]).all(0)
