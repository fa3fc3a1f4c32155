"""Choose the factorisation that suits a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import zeros_like_result
from ..linalg.matrices import Sparse
from ..model.linearisation import Evaluation, Linearisation
from ..model.model import Model
from .cholesky_factor import CholeskyFactor, cholesky_factor
from .factors import HEADROOM, SpectralFactor, Weights, spectral_factor
from .scaling import Scale
from .staged_factor import staged_factor


def factorise(model: Model, lin: Linearisation, scale: Scale, weights: Weights) -> SpectralFactor:
    """For one point, linearised with ``sparse=True``."""
    stages = model.program.stages
    return (
        staged_factor(stages, lin, scale, weights)
        if stages
        else spectral_factor(lin, scale, weights)
    )


def blank_factor(model: Model) -> SpectralFactor:
    """Zeros in the shape of a factor, to start a loop that carries one."""
    stages, layout = model.program.stages, model.layout
    x, y = (jnp.zeros(size, model.dtype) for size in (layout.variables, layout.constraints))
    if not stages:
        return SpectralFactor(jnp.outer(x, x), jnp.outer(y, x), x, x, y, x[0])
    hessian, jacobian = (Sparse(x[p.indices[1]], p) for p in (stages.hessian, stages.jacobian))
    lin = Linearisation(Evaluation(x, x[0], y), hessian, jacobian, x, y)
    return zeros_like_result(lambda: factorise(model, lin, Scale(x, y, x[0]), Weights(y, x, x > 0)))


class _StagedLanes(eqx.Module):
    factors: SpectralFactor  # with a leading batch axis
    least_curvature: Array

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        def one(factor: SpectralFactor, top: Array, bottom: Array) -> tuple[Array, Array]:
            return factor.solve(top, bottom, factor.pseudo_inverse())

        return jax.vmap(one, (0, -1, -1), -1)(self.factors, top, bottom)


BatchFactor = CholeskyFactor | _StagedLanes


def factorise_batch(
    model: Model, lin: Linearisation, scale: Scale, weights: Weights
) -> BatchFactor:
    """For a trailing batch of points near strict minimisers."""
    if not model.program.stages:
        return cholesky_factor(lin, scale, weights)
    factors = jax.vmap(lambda *v: factorise(model, *v), -1)(lin, scale, weights)
    least = HEADROOM * jnp.nan_to_num(factors.curvatures[:, 0])
    return _StagedLanes(factors, least)
