"""How far each row of a chunk has come."""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import replace
from ..core.status import Status
from ..local.active_set import Iterate, Outcome
from ..local.log import Log, Visit
from ..local.minimise import Limits
from ..model.instance import Instance
from ..model.rows import Rows, in_lanes_at
from .neighbours import Neighbours
from .packed import PackedRows
from .plan import Plan


class Stage(enum.IntEnum):
    """What a row needs next."""

    WAITING = 0  # to be admitted
    NEIGHBOUR = 1  # correct the prediction from the nearest solved row
    GUESS = 2  # correct the row's own guess
    PATH = 3  # follow the central path from the same start
    FINISH = 4  # correct the end of that path
    FULL_FROM_NEIGHBOUR = 5  # run the full solver from the neighbour's solution
    FULL = 6  # run it from the guess
    SOLVED = 7
    FAILED = 8


def needs_corrector(stage: Array) -> Array:
    return (stage == Stage.NEIGHBOUR) | (stage == Stage.GUESS) | (stage == Stage.FINISH)


def needs_full_solver(stage: Array) -> Array:
    return (stage == Stage.FULL_FROM_NEIGHBOUR) | (stage == Stage.FULL)


class RowResult(NamedTuple):
    """The latest point of a row, and what its neighbours need to start from it."""

    outcome: Outcome
    lengths: Array
    slopes: Array  # of (x, y, z) stacked, in each parameter

    @classmethod
    def unsolved(cls, point: Iterate, lengths: Array | None, slopes: int) -> "RowResult":
        size, outcome = 2 * point.x.size + point.y.size, Outcome.unsolved(point, Status.STALLED)
        lengths = jnp.ones_like(point.x) if lengths is None else lengths
        return cls(outcome, lengths, jnp.zeros((slopes, size), point.x.dtype))


class RowProgress(NamedTuple):
    stage: Array
    parent: Array  # the row whose result this one starts from, which may be itself
    steps: Array

    def first_full_stage(self, row: Array) -> Array:
        return jnp.where(self.parent == row, Stage.FULL, Stage.FULL_FROM_NEIGHBOUR)


class Pending(NamedTuple):
    """Which methods should run next."""

    corrector: Array
    path: Array
    full: Array
    full_rows: Array  # how many wait for the full solver
    any: Array

    @classmethod
    def of(cls, stage: Array) -> "Pending":
        corrector, path = needs_corrector(stage).any(), jnp.any(stage == Stage.PATH)
        rows = jnp.sum(needs_full_solver(stage), dtype=jnp.int32)
        # Unless other rows need them as neighbours, the hard ones are gathered into one batch.
        is_time = jnp.any(stage == Stage.NEIGHBOUR) | ~(corrector | path)
        return cls(corrector, path, (rows > 0) & is_time, rows, corrector | path | (rows > 0))


class Chunk(eqx.Module):
    """What does not change while its rows are solved."""

    rows: Rows
    guess: Array | Iterate  # one for all rows, or one for each
    lengths: Array | None  # of the variables, if they are known beforehand
    limits: Limits
    neighbours: Neighbours | None
    plan: Plan = eqx.field(static=True)

    @property
    def is_warm(self) -> bool:
        """Whether the guesses have multipliers and working sets."""
        return isinstance(self.guess, Iterate)

    @property
    def shares_guess(self) -> bool:
        return jax.tree.leaves(self.guess)[0].ndim == 1

    def guess_at(self, nlp: Instance, row: Array) -> Array | Iterate:
        """For the full solver. A working set on which the corrector has failed would only delay it,
        unless the guess is so well known that a barrier must not push it along its sheet."""
        guess = self.guess
        if isinstance(guess, Iterate) and self.lengths is None:
            guess = guess.x
        spread = nlp.broadcast if self.shares_guess else partial(in_lanes_at, index=row)
        return jax.tree.map(spread, guess)

    @property
    def corrects_guesses(self) -> bool:
        return self.is_warm or self.rows.is_convex is not None

    @property
    def has_warm_starts(self) -> bool:
        return self.corrects_guesses or self.neighbours is not None

    def is_convex(self, row: Array) -> Array:
        """Whether the row is known to be a convex quadratic program."""
        flags = self.rows.is_convex
        return jnp.zeros(row.shape, bool) if flags is None else flags[row]

    def first_stage(self, row: Array) -> Array:
        """Of rows without a neighbour. A convex problem has no basin that a guess could leave."""
        return jnp.where(self.is_warm | self.is_convex(row), Stage.GUESS, Stage.FULL)

    def limits_at(self, row: Array) -> Limits:
        return jax.tree.map(
            lambda v: v[row] if jnp.ndim(v) else jnp.full(row.shape, v), self.limits
        )


class ChunkState(eqx.Module):
    results: PackedRows[RowResult]
    progress: PackedRows[RowProgress]
    resolved: Array  # how many rows are solved or have failed
    passed_on: Array  # how many the running method has left to a later stage
    latest: Array  # a solved row, for those that have no solved neighbour
    has_retried: Array
    pending: Pending
    log: Log | None  # of a chunk with one row

    @property
    def stages(self) -> Array:
        return self.progress.first_field

    def with_stages(self, stages: Array) -> "ChunkState":
        return replace(self, progress=self.progress.with_first_field(stages))

    def with_visit(self, nlp: Instance, visit: Callable[[], Visit]) -> "ChunkState":
        return self if self.log is None else replace(self, log=self.log.with_visit(nlp, visit()))

    def with_ended(
        self, row: Array, progress: RowProgress, ends: Array, result: RowResult, keeps: Array
    ) -> "ChunkState":
        """With the progress of each lane that `ends`, and its result too if it `keeps` that."""
        is_resolved = progress.stage >= Stage.SOLVED
        return replace(
            self,
            results=self.results.write(row, result, ends & keeps),
            progress=self.progress.write(row, progress, ends),
            resolved=self.resolved + jnp.sum(ends & is_resolved, dtype=jnp.int32),
            passed_on=self.passed_on + jnp.sum(ends & ~is_resolved, dtype=jnp.int32),
        )
