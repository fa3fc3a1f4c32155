"""The Newton system of the optimality conditions, which every local method solves:

    [ H + diag(curvature) + shift   J'        ] [dx]   [top   ]
    [ J                             -softness ] [dy] = [bottom],

with dx = 0 for pinned variables. An active row has softness 0 and an inactive one infinity; a
barrier gives the values between. The system is convex exactly when H is so on the tangent space
of the active rows, so the factorisation is the second-order test too. Batch axes trail.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.trees import joined, replace, zeros_like_result
from ..linalg import krylov
from ..linalg.matrices import Sparse, diagonal, entrywise, times, transpose_times
from ..linalg.system import Factor, System
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from .scaling import Scale
from .tolerances import Tolerances


class Weights(eqx.Module):
    softness: Array
    curvature: Array
    pinned: Array

    @classmethod
    def of_active_set(cls, active: Array, pinned: Array, dtype: jnp.dtype) -> "Weights":
        softness = jnp.where(active, 0.0, jnp.inf).astype(dtype)
        return cls(softness, jnp.zeros(pinned.shape, dtype), pinned)


class NewtonSystem(eqx.Module):
    """The exact system, and the nearby one that can be factorised without pivoting."""

    exact: System
    regularised: System
    units: Array  # that equilibrate it
    metric: Array  # what a shift of 1 adds to the diagonal

    @classmethod
    def assemble(cls, lin: Linearisation, scale: Scale, weights: Weights) -> "NewtonSystem":
        tolerances = Tolerances.of(scale.x.dtype)
        metric = scale.typical_f / scale.x / scale.x
        own = jnp.abs(diagonal(lin.hessian)) + weights.curvature
        x_unit = jnp.where(weights.pinned, scale.x, 1 / jnp.sqrt(own + metric))
        squares = entrywise(
            lambda entry, row, unit: (entry / row * unit) ** 2,
            lin.jacobian,
            rows=scale.c,
            columns=jnp.where(weights.pinned, 0.0, x_unit),
        )
        # How far each row gives under a unit force, were each variable held on its own.
        give = times(squares, jnp.ones_like(x_unit)) + tolerances.eps / scale.typical_f
        softness = weights.softness / scale.c / scale.c
        least = jnp.maximum(softness, tolerances.least_softness * give)
        stiffening = transpose_times(squares, 1 / least) / x_unit / x_unit
        # Without this guard a flat direction would have a pivot of either sign.
        guard = tolerances.pivot_guard * (own + stiffening) + tolerances.eps * metric
        exact = System(
            lin.hessian, lin.jacobian, weights.curvature, weights.softness, weights.pinned
        )
        regularised = replace(
            exact, diagonal=weights.curvature + guard, softness=least * scale.c * scale.c
        )
        y_unit = 1 / (scale.c * jnp.sqrt(give + jnp.where(exact.absent, 0.0, softness)))
        return cls(exact, regularised, joined([x_unit, y_unit]), metric)

    def factorise(self, nlp: Instance, shift: ArrayLike = 0.0) -> Factor:
        return nlp.factorise(self._shifted(self.regularised, shift))

    def solve(
        self,
        factor: Factor,
        top: Array,
        bottom: Array,
        accuracy: ArrayLike,
        max_steps: ArrayLike,
        shift: ArrayLike = 0.0,
    ) -> krylov.Refined:
        """The solution of the exact system with that shift."""
        n = len(top)
        shrink = 1 / jnp.sqrt(1 + shift * self.metric * self.units[:n] ** 2)
        units = joined([self.units[:n] * shrink, self.units[n:]])
        exact = self._shifted(self.exact, shift)
        return krylov.solve(exact, factor, units, top, bottom, accuracy, max_steps)

    def _shifted(self, system: System, shift: ArrayLike) -> System:
        return replace(system, diagonal=system.diagonal + shift * self.metric)


def blank_factor(nlp: Instance) -> Factor:
    """Zeros in the shape of a factor, to start a loop that carries one."""
    n, m = nlp.layout.variables, nlp.layout.constraints

    def factor() -> Factor:
        x, y = nlp.full(0.0, n), nlp.full(0.0, m)
        if nlp.structure is None:
            return nlp.factorise(System(nlp.full(0.0, n, n), nlp.full(0.0, m, n), x, y, x > 0))
        patterns = nlp.structure.hessian, nlp.structure.jacobian
        hessian, jacobian = (Sparse(nlp.full(0.0, p.size), p) for p in patterns)
        return nlp.factorise(System(hessian, jacobian, x, y, x > 0))

    return zeros_like_result(factor)


def test_force(scale: Scale) -> Array:
    """A fixed force that pulls on every mode. The response to it shows the softest."""
    pull = np.random.default_rng(0).normal(size=len(scale.x)).astype(scale.x.dtype)
    return pull.reshape(-1, *[1] * scale.f.ndim) * scale.typical_f / scale.x


def least_curvature(scale: Scale, response: krylov.Refined) -> Array:
    """The Rayleigh quotient of the response to the `test_force`, in the units of the scale. It is
    infinite where the constraints leave no freedom, and zero where no response balances the force.
    """
    work = jnp.sum(test_force(scale) * response.x, axis=0) / scale.typical_f
    quotient = (1 + work) / jnp.sum((response.x / scale.x) ** 2, axis=0)
    balanced = response.error <= Tolerances.of(scale.x.dtype).balance
    return jnp.where(balanced, quotient, 0.0)
