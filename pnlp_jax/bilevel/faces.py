"""The single-level form with one side of each pair held at zero: an ordinary nonlinear program.

Its variables are w and the slacks of g, and its parameters weigh the products of the pairs. A face
differs from the next only in its bounds, so the local solver, dense or sparse, is compiled once
for all faces and all penalties.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import joined, replace, select
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Iterate, Outcome
from ..local.minimise import Limits, minimise
from ..model.compile import prepare
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from .penalty import HOLD_G, HOLD_MU
from .problem import CUTS, LeaderValues, Lifted
from .run import Run

_FORCE = 1e-9  # share of the largest multiplier below which one counts as zero
_LOWER = 1e-11  # the least relative fall of F that counts as one
_PATIENCE = 8  # faces in a row that are no lower
_SOLVER_STEPS = 200


class Pairs(NamedTuple):
    slacks: Any
    multipliers: Any


class Faces(eqx.Module):
    lifted: Lifted
    model: Model

    @classmethod
    def of(cls, lifted: Lifted) -> "Faces":
        size, pairs = lifted.layout.variables, lifted.pair_count

        def leader(u: Array) -> LeaderValues:
            x, y, _ = lifted.split(u[:size])
            return lifted.leader(x, y)

        def objective(u: Array, weights: Array) -> Array:
            return leader(u).F + weights @ (u[size:] * lifted.split(u[:size]).multipliers[:pairs])

        def equalities(u: Array, _: Array) -> Array:
            x, y, multipliers = lifted.split(u[:size])
            (_, rows), pull_back = jax.vjp(lambda y: lifted.follower.values(y, x), y)
            (gradient,) = pull_back((jnp.ones(()), multipliers))
            return joined([rows[:pairs] + u[size:], leader(u).H, rows[pairs:], gradient])

        lower = np.full(size + pairs, -np.inf)
        lower[np.concatenate(_places(lifted))] = 0.0
        problem = Problem(objective, lambda u, _: leader(u).G, equalities, lower)
        model, *_ = prepare(problem, np.zeros(size + pairs), np.zeros(pairs))
        return cls(lifted, model)

    def of_pairs(self, vector: Array) -> Pairs:
        """The entries of the slacks, and those of their multipliers."""
        slacks, multipliers = _places(self.lifted)
        return Pairs(vector[slacks], vector[multipliers])

    def guess_at(self, w: Array) -> Iterate:
        x, y, _ = self.lifted.split(w)
        g = self.lifted.follower_at(x, y).rows[: self.lifted.pair_count]
        u, rows = joined([w, jnp.maximum(-g, 0.0)]), jnp.asarray(self.model.layout.is_equality)
        return Iterate(u, jnp.zeros(rows.size), jnp.zeros_like(u), rows, jnp.zeros_like(u))

    def solve(
        self, choice: Array, guess: Array | Iterate, weights: ArrayLike = 0.0, reach: Any = 1.0
    ) -> Outcome:
        """Minimise on the face that holds each pair as `choice` says, or relaxes it.

        The objective is F, plus each pair's product times its weight.
        """
        limits = Limits(Tolerances.of(np.dtype(float)).residual, _SOLVER_STEPS, 0, reach)
        return minimise(_on_face(self, choice, weights), guess, limits)

    def as_run(self, outcome: Outcome, size: Array, steps: Array, exhaustive: Any) -> Run:
        """In the rows of the single-level form."""
        point, lifted = outcome.point, self.lifted
        first = lifted.leader_inequalities
        last = first + lifted.pair_count

        def in_rows(of_rows: Array, of_g: Array, of_mu: Array) -> Array:
            cuts = jnp.zeros(CUTS, of_rows.dtype)
            return joined([of_rows[:first], cuts, of_g, of_mu, of_rows[last:]])

        w, zero = point.x[: lifted.layout.variables], jnp.int32(0)
        return Run(
            w=w,
            F=outcome.f,
            violation=outcome.residual,
            multipliers=in_rows(point.y, point.y[first:last], -self.of_pairs(point.z).multipliers),
            held=in_rows(point.active, *self.of_pairs(point.side != 0)),
            size=jnp.maximum(size, jnp.abs(w - self.lifted.origin)),
            status=outcome.status.astype(jnp.int32),
            steps=steps.astype(jnp.int32),
            raises=zero,
            resolutions=zero,
            exhaustive=jnp.asarray(exhaustive),
        )


def _places(lifted: Lifted) -> Pairs:
    layout = lifted.follower.layout
    pairs = np.arange(layout.inequalities)
    return Pairs(lifted.layout.variables + pairs, layout.alpha.size + layout.variables + pairs)


@kernel
def _on_face(faces: Faces, choice: Array, weights: ArrayLike) -> Instance:
    held = joined([choice == HOLD_G, choice == HOLD_MU])
    upper = jnp.asarray(faces.model.upper).at[np.concatenate(_places(faces.lifted))]
    model = replace(faces.model, upper=upper.set(jnp.where(held, 0.0, jnp.inf)))
    return Instance.of(model, jnp.zeros(choice.shape) + weights)


class _FaceSearch(eqx.Module):
    best: Outcome
    choice: Array  # the face of the best point
    trial: Array  # the face to try next
    steps: Array
    failures: Array
    is_stationary: Array  # no face through the best point descends from it
    goes_on: Array


def finish(faces: Faces, w: Array, choice: Array, size: Array, key: Array, max_steps: Any) -> Run:
    """From the face of `choice`, go from face to face while F falls.

    A face is left where both sides of a pair are zero and the side that is held pulls away. If
    none does, the point is strongly stationary (Scheel and Scholtes, 2000).
    """

    def advance(state: _FaceSearch) -> _FaceSearch:
        outcome = faces.solve(state.trial, state.best.point)
        return _after(faces, state, outcome, key, max_steps)

    state = control.repeat(lambda state: state.goes_on, advance, _begin(faces, w, choice))
    return _ended(faces, state, size)


@kernel
def _begin(faces: Faces, w: Array, choice: Array) -> _FaceSearch:
    point = faces.guess_at(w)
    zero, far, no = jnp.int32(0), jnp.full((), jnp.inf, float), jnp.array(False)
    blank = Outcome(point, far, far, point.active, point.side, zero, zero + Status.NOT_FOUND, zero)
    return _FaceSearch(
        blank, choice, choice, steps=zero, failures=zero, is_stationary=no, goes_on=~no
    )


@kernel
def _after(
    faces: Faces, state: _FaceSearch, outcome: Outcome, key: Array, max_steps: Array
) -> _FaceSearch:
    ended = (outcome.status == Status.SUCCESS) | (outcome.status == Status.UNBOUNDED)
    margin = _LOWER * jnp.abs(outcome.f)
    falls = (state.steps == 0) | ended & (outcome.f < state.best.f - margin)
    # At the same point, another face has other multipliers, which may settle the matter.
    level = ended & (outcome.f <= state.best.f + margin)
    best, choice = select(falls | level, (outcome, state.trial), (state.best, state.choice))
    failures = jnp.where(falls, 0, state.failures + 1)

    tied = jnp.logical_and(*faces.of_pairs(best.binding_side != 0))
    pull = jnp.where(choice == HOLD_G, *faces.of_pairs(best.point.z))
    leaves = tied & (pull > _FORCE * largest(best.point.z))
    # Where the multipliers are not unique they can mislead, so chance takes over.
    chance = jax.random.bernoulli(jax.random.fold_in(key, state.steps), 0.5, choice.shape)
    turns = jnp.where(failures < 2, leaves, tied & chance)
    goes_on = (best.status == Status.SUCCESS) & leaves.any() & (failures < _PATIENCE)
    steps = state.steps + 1
    status = jnp.where(goes_on & (steps >= max_steps), Status.MAX_STEPS, best.status)
    return _FaceSearch(
        best=replace(best, status=status.astype(jnp.int32)),
        choice=choice,
        trial=jnp.where(turns, HOLD_G + HOLD_MU - choice, choice),
        steps=steps,
        failures=failures,
        is_stationary=~leaves.any(),
        goes_on=goes_on & (steps < max_steps),
    )


@kernel
def _ended(faces: Faces, state: _FaceSearch, size: Array) -> Run:
    return faces.as_run(state.best, size, state.steps, state.is_stationary)
