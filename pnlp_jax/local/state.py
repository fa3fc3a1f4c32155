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
from .scales import RunScales

# Statuses that never leave the solver. The second is that of a KKT point that `probe` must test.
RUNNING, UNPROVEN = -1, -2


class State(eqx.Module):
    is_polishing: Array
    polish: Polish
    barrier: Barrier
    scales: RunScales
    outcome: Outcome  # what a run that ends now returns
    shift: Array  # of the Hessian in the barrier's latest step, in the units of f
    last_shift: Array  # the same, from which the search for the next begins
    softness: Array  # of the rows in the next factor
    has_stalled: Array  # the runs before this one
    last_finite_x: Array
    retreats: Array  # points in a row whose derivatives were not finite
    factor: Factor  # the latest, for the probe
    metric: Array  # of its shift

    @classmethod
    def at(
        cls, nlp: Instance, guess: Array | Iterate, radius: ArrayLike, factor: Factor
    ) -> "State":
        """The guess is first tried as a warm start."""
        point, zero, nan = Iterate.of_guess(nlp, guess), nlp.full(0), nlp.full(jnp.nan)
        status = jnp.where(nlp.has_crossed_bounds, Status.INFEASIBLE, RUNNING).astype(zero.dtype)
        no_shift = nlp.full(0.0)
        return cls(
            is_polishing=nlp.full(True),
            polish=Polish.at(nlp, point),
            barrier=Barrier.at(nlp, point.x, nlp.full(0.0) + jnp.asarray(radius, nan.dtype)),
            scales=RunScales.unknown(nlp),
            outcome=Outcome.unsolved(point, status),
            shift=no_shift,
            last_shift=no_shift,
            softness=nlp.full(1.0),
            has_stalled=nlp.full(False),
            last_finite_x=point.x * nan,
            retreats=zero,
            factor=factor,
            metric=point.x * nan,
        )

    @property
    def for_probe(self) -> tuple[Iterate, Array, RunScales, Factor, Array]:
        return self.outcome.point, self.outcome.f, self.scales, self.factor, self.metric

    def with_status(self, status: ArrayLike) -> "State":
        status = jnp.full_like(self.outcome.status, status)
        return replace(self, outcome=replace(self.outcome, status=status))

    def with_barrier_at(self, x: Array) -> "State":
        point = replace(self.barrier.point, x=x)
        return replace(self, barrier=replace(self.barrier, point=point))

    def leaving_polish(self, nlp: Instance, failed: Array) -> "State":
        """If the polish has `failed`, the barrier goes on where it stopped, or else begins."""
        inner = self.barrier
        push = interior.BOUND_PUSH * inner.first_radius * self.scales.start_size
        inside = interior.push_inside(nlp, inner.point.x, push)
        x = select(failed & ~inner.has_begun, inside, inner.point.x)
        return replace(self.with_barrier_at(x), is_polishing=self.is_polishing & ~failed)
