"""The record of a search: where every run ended, and what the follower said to it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..backend.trees import replace, zeros_like_result
from ..core.status import Status
from ..linalg.matrices import largest
from .follower import Verdict
from .problem import Cuts, Lifted
from .run import Run, run

LANES = 16  # runs of a round, and starts of a check
_SAME_POINT = 1e-6
_SAME_VALUE = 1e-10
_FINAL_CHECKS = 3  # batches of follower starts that the best candidate must survive


class Archive(eqx.Module):
    """Every run so far, a round to each block of rows."""

    runs: Run
    checks: Array  # batches of follower starts that the point has faced
    response: Array  # the best of those
    troubled: Array  # it failed its check, and no run has resumed it yet
    original: Array  # the first row that ended at this point
    cuts: Cuts  # those that each run had, until a check renews them

    @classmethod
    def empty(cls, model: Lifted, w0: Array, rounds: int) -> "Archive":
        def repeat(example: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), example)

        blank = zeros_like_result(run, model, w0)
        blank = replace(blank, w=w0, size=jnp.ones_like(w0), status=jnp.int32(Status.NOT_FOUND))
        rows = rounds * LANES
        return cls(
            runs=repeat(blank, rows),
            checks=jnp.zeros(rows, int),
            response=repeat(model.split(w0)[1], rows),
            troubled=jnp.zeros(rows, bool),
            original=jnp.arange(rows),
            cuts=repeat(model.cuts, rows),
        )

    @property
    def alive(self) -> Array:
        return (self.runs.status == Status.SUCCESS) | (self.runs.status == Status.UNBOUNDED)

    @property
    def verified(self) -> Array:
        return self.alive & (self.checks > 0)

    @property
    def distinct(self) -> Array:
        return self.original == jnp.arange(self.original.size)

    @property
    def record(self) -> Array:
        """The lowest verified F."""
        return jnp.min(jnp.where(self.verified, self.runs.F, jnp.inf))

    @property
    def best(self) -> Array:
        """The row that holds the record. The earlier wins a tie."""
        ties = self.record + _SAME_VALUE * jnp.abs(self.record) >= self.runs.F
        return jnp.argmax(self.verified & ties)

    def next_candidate(self, starts: int) -> tuple[Array, Array]:
        """The lowest point that waits for a check, and whether there is one.

        All the starts are checked, but later runs only if they would set a record.
        """
        row, F = jnp.arange(self.original.size), self.runs.F
        promising = (row < starts) | (F + _SAME_VALUE * jnp.abs(F) < self.record)
        waiting = self.alive & self.distinct & (self.checks == 0) & promising
        waiting |= (row == self.best) & self.verified & (self.checks < _FINAL_CHECKS)
        return jnp.argmin(jnp.where(waiting, F, jnp.inf)), waiting.any()

    def with_round(
        self, model: Lifted, number: Array, new: Run, cuts: Cuts, repaired: Array
    ) -> "Archive":
        """A run that ends at a known point shares that point's verdict."""
        rows = number * LANES + jnp.arange(LANES)
        runs, all_cuts = _put((self.runs, self.cuts), rows, (new, cuts))
        gaps = (runs.w - new.w[:, None]) / new.size[:, None]
        distance = largest(jnp.concatenate(model.split(gaps)[:2], axis=-1), -1)
        refuted = (runs.status == Status.REFUTED) & (new.status == Status.SUCCESS)[:, None]
        # Repairs close in on a solution from its infeasible side, by ever shorter moves.
        reach = jnp.where(refuted & cuts.used.any(axis=1)[:, None], _SAME_VALUE, _SAME_POINT)
        same = (distance <= reach) & ((runs.status == new.status[:, None]) | refuted)
        original = self.original.at[rows].set(jnp.argmax(same.at[rows % LANES, rows].set(True), 1))
        original = original[original]
        return replace(
            self,
            runs=replace(runs, status=runs.status[original]),
            checks=self.checks[original],
            troubled=self.troubled & ~jnp.isin(jnp.arange(original.size), repaired),
            original=original,
            cuts=all_cuts,
        )

    def with_verdict(self, row: Array, verdict: Verdict) -> "Archive":
        same = self.original == self.original[row]
        failed = same & (verdict.status != Status.SUCCESS)
        return replace(
            self,
            runs=replace(self.runs, status=jnp.where(failed, verdict.status, self.runs.status)),
            checks=self.checks + same,
            response=self.response.at[row].set(verdict.response),
            troubled=self.troubled.at[row].max(verdict.calls_for_repair),
            cuts=_put(self.cuts, row, verdict.cuts),
        )


def _put(tree: PyTree, rows: Array, part: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: old.at[rows].set(new), tree, part)
