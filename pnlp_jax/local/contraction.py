"""What a sequence of Newton's corrections shows of the error that is left.

A short correction bounds the error only if the Hessian hardly changes along it (Kantorovich). If it
does not change and the corrections still do not shrink, they are rounding errors. As in
Deuflhard's tests, neither verdict depends on the units.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace
from ..core.scaling import ResidualScale, Scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import inner, times
from ..model.instance import Instance
from ..model.linearisation import Linearisation
from . import smoothing
from .active_set import Iterate
from .certificate import error_in_x

# A step shrinks if it is below the first share of the one before, and fast if below the second.
_SHRINKS, _SHRINKS_FAST = 0.97, 0.3
_MAX_FAILURES = 3  # steps that do not shrink, before the method is given up
_SLOW_BUT_REGULAR = 6  # so many steps that shrink slowly show that the Hessian is singular
_MOST_SLOW_STEPS = 30  # towards such a point
_STEADY = 0.1  # a change of the curvature that cannot explain a step which does not shrink
_NOISE = 4  # times the rounding that the gradient's terms show
_CANCELLED = 2  # times that of the multipliers' terms alone


class Contraction(eqx.Module):
    last: Array  # the latest step
    length: Array  # of that, as `error_in_x` measures it
    to_poles: Array  # the part of that length which is relative to poles
    curvature: Array  # along it, at its start
    is_curved: Array  # beyond rounding
    has_failed: Array  # to shrink
    is_slow: Array
    is_rounding: Array  # if the Hessian is steady
    is_final: Array  # no further step would help
    failures: Array
    slow_steps: Array

    @classmethod
    def none(cls, nlp: Instance) -> "Contraction":
        x, inf, no = nlp.full(0.0, nlp.layout.variables), nlp.full(jnp.inf), nlp.full(False)
        return cls(x, inf, inf, inf, no, no, no, no, no, nlp.full(0), nlp.full(0))

    @property
    def diverges(self) -> Array:
        return self.failures > _MAX_FAILURES

    @property
    def has_crept(self) -> Array:
        return self.slow_steps > _MOST_SLOW_STEPS

    @property
    def is_regular(self) -> Array:
        """Before the steps are short, the curvature may be that beside an inflection."""
        is_short = self.length <= Tolerances.of(self.length.dtype).short_step
        return is_short & (self.slow_steps < _SLOW_BUT_REGULAR)

    def with_step(
        self,
        nlp: Instance,
        point: Iterate,
        lin: Linearisation,
        unit: ResidualScale,
        dx: Array,
        distances: Array,
        tol: ArrayLike,
        is_last_try: Array,
    ) -> "Contraction":
        """With the correction dx of this point, which lies at these `distances` from poles."""
        tolerances, to_poles = Tolerances.of(nlp.dtype), error_in_x(dx, replace(unit, x=distances))
        length = jnp.maximum(error_in_x(dx, unit), to_poles)
        before = jnp.maximum(error_in_x(self.last, unit), self.to_poles)
        shrinks = length < _SHRINKS * before
        is_slow = shrinks & (length > _SHRINKS_FAST * before)
        slow_steps = self.slow_steps + is_slow
        is_short = length <= jnp.maximum(tolerances.short_step, tol)
        # In an ill-conditioned problem even a long step may be due to the gradient's rounding.
        decrement = -inner(smoothing.smoothed(nlp, point, lin.value).gradient, dx)
        curvature, terms = _along(nlp, point, lin, dx)
        is_curved = curvature > tolerances.last_digits * terms
        rounding = unit.gradient_rounding + _NOISE * unit.cancellation
        rounding += ~is_curved * tolerances.noise * unit.gradient
        noise = _NOISE * inner(rounding, jnp.abs(dx))
        # But such steps undo one another. Those that grow as the damping falls keep their way.
        turns_back = inner(dx / unit.x, self.last / unit.x) <= 0
        is_noise = (decrement <= noise) & turns_back | (decrement <= least_fall(unit, dx))
        is_rounding = ~shrinks & (is_short | is_noise & (self.failures > 0))
        # At a singular solution the Hessian is never steady, and convergence is linear at best.
        is_over = ~shrinks & is_last_try | (slow_steps > _MOST_SLOW_STEPS)
        return Contraction(
            dx,
            length,
            to_poles,
            curvature,
            is_curved,
            has_failed=~shrinks,
            is_slow=is_slow,
            is_rounding=is_rounding,
            is_final=(length == 0) | is_short & is_over,
            failures=self.failures + ~shrinks,
            slow_steps=slow_steps,
        )

    def unless(self, is_damped: Array, is_misdirected: Array, changes_set: Array) -> "Contraction":
        """A step shows nothing if damping has held it back, or if it aimed at a wrong point.
        Steps that follow the end of an arc from row to row are slow, but show no singularity."""
        counts = ~is_damped & ~is_misdirected
        return replace(
            self,
            length=jnp.where(counts, self.length, jnp.inf),
            to_poles=jnp.where(is_damped, jnp.inf, self.to_poles),
            is_rounding=self.is_rounding & counts,
            is_final=self.is_final & counts,
            failures=self.failures - (is_damped & self.has_failed),
            slow_steps=self.slow_steps - (changes_set & self.is_slow),
        )

    def error(self, nlp: Instance, point: Iterate, lin: Linearisation, scale: Scale) -> Array:
        """What more steps could remove at this end of the last one. Infinite if that is unknown."""
        tolerances, (curvature, terms) = (
            Tolerances.of(nlp.dtype),
            _along(nlp, point, lin, self.last),
        )
        terms += scale.typical_f * jnp.sum((self.last / scale.x) ** 2, axis=0)
        change = jnp.abs(curvature - self.curvature)
        bend = jnp.where(change <= tolerances.noise * terms, 0.0, change / jnp.abs(self.curvature))
        contracts = (self.length <= tolerances.last_step) & (bend <= tolerances.short_step)
        is_left = ~self.is_final & ~(self.is_rounding & (bend <= _STEADY))
        return jnp.where(is_left, jnp.where(contracts, self.length * bend, jnp.inf), 0.0)


def least_fall(unit: ResidualScale, dx: Array) -> Array:
    """Of f along dx. A smaller one is what the multipliers' terms leave when they cancel. They
    stay the same along a flat direction, so that their rounding does not even change its sign."""
    return _CANCELLED * inner(unit.cancellation, jnp.abs(dx))


def _along(nlp: Instance, point: Iterate, lin: Linearisation, dx: Array) -> tuple[Array, Array]:
    """The curvature along dx, and the size of its terms."""
    barrier = smoothing.weights(nlp, point).primal_diagonal * dx
    terms = inner(jnp.abs(dx), times(abs(lin.hessian), jnp.abs(dx)))
    return inner(dx, times(lin.hessian, dx) + barrier), terms
