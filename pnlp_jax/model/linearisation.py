"""First and second derivatives at a point, or with a last axis for the lanes of an `Instance`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import replace
from ..linalg.matrices import Matrix, entries, transpose_times, without
from .model import Direction, Model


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


@functools.partial(kernel, static=("in_alpha",))
def linearise(
    model: Model,
    x: Array,
    y: Array,
    alpha: Array,
    *,
    lam0: Array | None = None,
    in_alpha: bool = False,
) -> Linearisation:
    """With dense matrices, for the methods that differentiate them once more.

    If `lam0` is given it counts as one more parameter, the last, whose row is the gradient of f.
    """
    n, d = x.shape[0], alpha.shape[0] * in_alpha

    def along(seed: Array) -> tuple:
        direction = Direction(seed[:n], seed[n : n + d], seed[n + d :])
        return model.second_derivatives(x, y, alpha, 1.0 if lam0 is None else lam0, direction)

    seeds = jnp.eye(n + d + (lam0 is not None), dtype=x.dtype)
    value, (second, first) = jax.vmap(along, out_axes=(None, 0))(seeds)
    return Linearisation(Evaluation(*value), second[:n], first[:n].T, second[n:], first[n:])
