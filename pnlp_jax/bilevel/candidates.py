"""Where every run of a search ended, and what the check of the follower found there."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..backend.trees import joined, replace
from ..core.status import Status
from ..linalg.matrices import largest
from .follower import Verdict
from .problem import Cuts, Lifted
from .run import Run

LANES = 16  # runs of a round, and starts of a check
_SAME_POINT = 1e-6
_SAME_VALUE = 1e-10
_FINAL_CHECKS = 3  # batches of follower starts that the best candidate must survive


class Candidates(eqx.Module):
    """Every run so far, a row to each."""

    runs: Run
    checks: Array  # batches of follower starts that the point has faced
    response: Array  # the best of those
    needs_repair: Array  # it failed its check, and no run has resumed it yet
    original: Array  # the first row that ended at this point
    cuts: Cuts  # those that each run had, until a check renews them

    @classmethod
    def empty(cls, model: Lifted, w0: Array, rows: int) -> "Candidates":
        def repeat(example: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), example)

        blank = Run.at(w0, model.layout.constraints, Status.NOT_FOUND)
        blank = replace(blank, F=jnp.zeros(()), violation=jnp.zeros(()), size=jnp.ones_like(w0))
        return cls(
            runs=repeat(blank, rows),
            checks=jnp.zeros(rows, int),
            response=repeat(model.split(w0).y, rows),
            needs_repair=jnp.zeros(rows, bool),
            original=jnp.arange(rows),
            cuts=repeat(model.cuts, rows),
        )

    @property
    def converged(self) -> Array:
        return (self.runs.status == Status.SUCCESS) | (self.runs.status == Status.UNBOUNDED)

    @property
    def verified(self) -> Array:
        return self.converged & (self.checks > 0)

    @property
    def distinct(self) -> Array:
        return self.original == jnp.arange(self.original.size)

    @property
    def best_F(self) -> Array:
        """The lowest verified F."""
        return jnp.min(jnp.where(self.verified, self.runs.F, jnp.inf))

    @property
    def best(self) -> Array:
        """The row of the incumbent. The earlier wins a tie."""
        ties = self.best_F + _SAME_VALUE * jnp.abs(self.best_F) >= self.runs.F
        return jnp.argmax(self.verified & ties)

    def unchecked(self, starts: int) -> Array:
        """Which points wait for a check.

        All the starts are checked, but later runs only if they would beat the incumbent.
        """
        row, F = jnp.arange(self.original.size), self.runs.F
        promising = (row < starts) | (F + _SAME_VALUE * jnp.abs(F) < self.best_F)
        waiting = self.converged & self.distinct & (self.checks == 0) & promising
        return waiting | (row == self.best) & self.verified & (self.checks < _FINAL_CHECKS)

    def lowest(self, among: Array) -> Array:
        return jnp.argmin(jnp.where(among, self.runs.F, jnp.inf))

    def with_runs(
        self, model: Lifted, first_row: Array, new: Run, cuts: Cuts, repaired: Array
    ) -> "Candidates":
        """A run that ends at a known point shares that point's verdict."""
        lanes = jnp.arange(len(new.F))
        rows = first_row + lanes
        runs, all_cuts = _put((self.runs, self.cuts), rows, (new, cuts))
        gaps = model.split((runs.w - new.w[:, None]) / new.size[:, None])
        distance = largest(jnp.concatenate([gaps.x, gaps.y], axis=-1), -1)
        refuted = (runs.status == Status.REFUTED) & (new.status == Status.SUCCESS)[:, None]
        # Repairs close in on a solution from its infeasible side, by ever shorter moves.
        reach = jnp.where(refuted & cuts.used.any(axis=1)[:, None], _SAME_VALUE, _SAME_POINT)
        same = (distance <= reach) & ((runs.status == new.status[:, None]) | refuted)
        original = self.original.at[rows].set(jnp.argmax(same.at[lanes, rows].set(True), 1))
        original = original[original]
        return replace(
            self,
            runs=replace(runs, status=runs.status[original]),
            checks=self.checks[original],
            needs_repair=self.needs_repair & ~jnp.isin(jnp.arange(original.size), repaired),
            original=original,
            cuts=all_cuts,
        )

    def with_verified(self, model: Lifted, new: Run) -> "Candidates":
        """With one more row, for a point that needs no check."""
        checks, no = jnp.asarray(_FINAL_CHECKS), jnp.array(False)
        row = Candidates(new, checks, model.split(new.w).y, no, checks, model.cuts)
        longer = jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), self, row)
        return replace(longer, original=jnp.append(self.original, self.original.size))

    def with_verdict(self, model: Lifted, row: Array, verdict: Verdict) -> "Candidates":
        same = self.original == self.original[row]
        is_row = jnp.arange(same.size) == row
        failed = same & (verdict.status != Status.SUCCESS)
        # A run knows y only beside its size, which says nothing of a trace share.
        x, _, multipliers = model.split(self.runs.w[row])
        verified = joined([x, verdict.response, multipliers])
        w = jnp.where((same & ~failed & is_row)[:, None], verified, self.runs.w)
        return replace(
            self,
            runs=replace(
                self.runs, w=w, status=jnp.where(failed, verdict.status, self.runs.status)
            ),
            checks=self.checks + same,
            response=self.response.at[row].set(verdict.response),
            needs_repair=self.needs_repair.at[row].max(verdict.calls_for_repair),
            cuts=_put(self.cuts, row, verdict.cuts),
        )


def _put(tree: PyTree, rows: Array, part: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: old.at[rows].set(new), tree, part)
