"""What one run of the local solver carries from step to step."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import replace, select
from ..core.status import Status
from ..linalg.system import Factor
from ..model.instance import Instance
from . import interior
from .active_set import Iterate, Outcome
from .barrier import Barrier
from .polish import Polish
from .units import Units

RUNNING, UNPROVEN = -1, -2  # statuses that never leave the solver


class State(eqx.Module):
    is_polishing: Array
    polish: Polish
    barrier: Barrier
    units: Units
    outcome: Outcome  # what a run that ends now returns
    last_shift: Array  # in the units of f
    last_finite_x: Array
    setbacks: Array  # points in a row whose derivatives were not finite
    factor: Factor  # the latest, for the probe

    @classmethod
    def at(cls, nlp: Instance, x0: Array, reach: ArrayLike, factor: Factor) -> "State":
        """The guess is first tried as a warm start."""
        point, zero = Iterate.at(nlp, x0), nlp.full(0)
        nan = nlp.full(jnp.nan)
        status = zero + jnp.where(nlp.has_crossed_bounds, Status.INFEASIBLE, RUNNING).astype(
            zero.dtype
        )
        return cls(
            is_polishing=nlp.full(True),
            polish=Polish.at(point),
            barrier=Barrier.at(nlp, point.x, nlp.full(0.0) + jnp.asarray(reach, x0.dtype)),
            units=Units.unknown(nlp),
            outcome=Outcome(point, nan, nan, point.active, point.side, zero, status, zero),
            last_shift=jnp.zeros_like(nan),
            last_finite_x=point.x * nan,
            setbacks=zero,
            factor=factor,
        )

    def with_status(self, status: ArrayLike) -> "State":
        status = jnp.full_like(self.outcome.status, status)
        return replace(self, outcome=replace(self.outcome, status=status))

    def with_barrier_at(self, x: Array) -> "State":
        point = replace(self.barrier.point, x=x)
        return replace(self, barrier=replace(self.barrier, point=point))

    def leaving_polish(self, nlp: Instance, failed: Array) -> "State":
        """If the polish has `failed`, the barrier goes on where it stopped, or else begins."""
        inner = self.barrier
        push = interior.BOUND_PUSH * inner.reach * self.units.start_size
        inside = interior.push_inside(nlp, inner.point.x, push)
        x = select(failed & ~inner.has_begun, inside, inner.point.x)
        return replace(self.with_barrier_at(x), is_polishing=self.is_polishing & ~failed)
