"""First and second derivatives at a point.

Batch axes trail here and in the modules built on this one. With the batch last, a CPU
vectorises across points even when there are only two or three variables.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.trees import joined, replace
from ..linalg.matrices import Matrix, Sparse, entries, gather, transpose_times, without
from .model import Model


def along(vector: ArrayLike, like: Array) -> Array:
    """Give a vector that all points share the batch axes of `like`."""
    return jnp.reshape(vector, jnp.shape(vector) + (1,) * (like.ndim - 1))


def over_lanes(function: Callable[..., Any], like: Array) -> Callable[..., Any]:
    return function if like.ndim == 1 else jax.vmap(function, in_axes=-1, out_axes=-1)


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
        return jnp.all(jnp.array([jnp.isfinite(entries(part)).all() for part in parts]))


def evaluate(model: Model, x: Array, y: Array, alpha: Array) -> Evaluation:
    return Evaluation(*over_lanes(model.lagrangian_gradient, x)(x, y, alpha))


def linearise(
    model: Model,
    x: Array,
    y: Array,
    alpha: Array,
    *,
    lam0: Array | None = None,
    in_alpha: bool = False,
    sparse: bool = False,
) -> Linearisation:
    """One forward-over-reverse pass gives the Hessian and the Jacobian together.

    If `lam0` is given it counts as one more parameter, the last, whose row is the gradient of f.
    With `sparse`, a sparse model gets sparse matrices.
    """
    n, d = x.shape[0], alpha.shape[0]
    varied = joined([x, alpha[: d * in_alpha], *([] if lam0 is None else [lam0[None]])])

    def gradient(varied: Array) -> tuple[Array, Array, Array]:
        parameters = varied[n : n + d] if in_alpha else alpha
        if lam0 is None:
            return over_lanes(model.lagrangian_gradient, x)(varied[:n], y, parameters)
        return model.lagrangian_gradient(varied[:n], y, parameters, varied[-1])

    def differentiate(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(gradient, (varied,), (jnp.broadcast_to(along(direction, x), varied.shape),))

    structure = model.program.structure if sparse else None
    colour = np.arange(n) if structure is None else structure.colouring.colour
    passes = colour.max() + 1
    colour = np.append(colour, passes + np.arange(varied.shape[0] - n))
    seeds = (jnp.arange(colour.max() + 1)[:, None] == colour).astype(x.dtype)
    if structure is None:
        value, (second, _, first) = jax.vmap(differentiate, out_axes=(None, 0))(seeds)
        matrices = second[:n], jnp.swapaxes(first[:n], 0, 1)
        return Linearisation(Evaluation(*value), *matrices, second[n:], first[n:])

    # With the colours last, each gather and scatter of the user's moves whole vectors.
    value, (second, _, first) = jax.vmap(differentiate, 1, (None, (1, 0, 1)))(seeds.T)
    colouring, batch = structure.colouring, x.shape[1:]
    backwards = _rows_by_reverse_passes(model, x, alpha, colouring.reversed_rows)
    hessian = second[:, :passes].reshape(-1, *batch)
    jacobian = joined([part.reshape(-1, *batch) for part in (first[:, :passes], backwards)])
    return Linearisation(
        Evaluation(*value),
        Sparse(gather(hessian, colouring.hessian_sources), structure.hessian),
        Sparse(gather(jacobian, colouring.jacobian_sources), structure.jacobian),
        *(jnp.swapaxes(part[:, passes:], 0, 1) for part in (second, first)),
    )


def _rows_by_reverse_passes(model: Model, x: Array, alpha: Array, rows: np.ndarray) -> Array:
    if not len(rows):
        return x[:0]
    return over_lanes(jax.jacrev(lambda x, alpha: model.values(x, alpha)[1][rows]), x)(x, alpha)
