"""Branch and bound over the follower's pairs, for linear programs (Bard and Moore, 1990).

A node holds some pairs and relaxes the rest. It is a linear program, so its minimum bounds F
on all faces below it, and a tree that is exhausted proves that no point is lower.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import replace, select, take
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..local.active_set import Outcome
from . import degeneracy
from .candidates import Candidates
from .degeneracy import Tree
from .faces import Faces
from .penalty import RELAXED
from .problem import Lifted, powers
from .run import Run

_GAP = 1e-9  # share of the size of F's terms by which a node must undercut the incumbent
_WORK = 100_000  # the most nodes, times the variables of one


def is_linear(model: Lifted) -> bool:
    """Whether the formulas show that all is affine, but for products of x and y in f."""
    (f, c), (f_in_y, _) = powers(model.follower), powers(model.follower, in_x=False)
    return max(*powers(model), c, f_in_y) <= 1 and f <= 2


class _State(eqx.Module):
    tree: Tree
    best: Run  # its F is the incumbent
    improved: Array
    is_sound: Array  # every node that was closed had a verified answer
    exhausted: Array
    goes_on: Array


def branch_and_bound(
    faces: Faces, candidates: Candidates, report: Callable[[Candidates], None]
) -> tuple[Candidates, Array]:
    """The candidates, with a lower point in a row of its own, and whether the best is global."""
    start: Any = np.zeros(faces.model.layout.variables)

    def visit(state: _State) -> _State:
        report(candidates)
        return _after(faces, state, faces.solve(state.tree.choice, start))

    state = control.repeat(lambda state: state.goes_on, visit, _begin(faces, candidates))
    return _ended(faces.lifted, candidates, state)


@kernel
def _begin(faces: Faces, candidates: Candidates) -> _State:
    choice, no = jnp.full(faces.lifted.pair_count, RELAXED, int), jnp.array(False)
    best = replace(take(candidates.runs, candidates.best), F=candidates.best_F)
    unbounded = candidates.verified.any() & (best.status == Status.UNBOUNDED)
    tree = Tree.root(choice, choice == RELAXED)
    return _State(tree, best, improved=no, is_sound=~no, exhausted=no, goes_on=~unbounded)


@kernel
def _after(faces: Faces, state: _State, outcome: Outcome) -> _State:
    u, status, tree = outcome.point.x, outcome.status, state.tree
    solved, is_leaf = status == Status.SUCCESS, jnp.all(tree.choice != RELAXED)
    slope = jax.grad(lambda u: faces.model.values(u, jnp.zeros(tree.choice.size))[0])(u)
    origin = jnp.pad(faces.lifted.origin, (0, tree.choice.size))
    gaps = _GAP * jnp.abs(u - origin) + Tolerances.of(u.dtype).noise * jnp.abs(origin)
    bounded = solved & (outcome.f >= state.best.F - jnp.abs(slope) @ gaps)
    closed = bounded | (status == Status.INFEASIBLE)
    unbounded = is_leaf & (status == Status.UNBOUNDED)
    improves = is_leaf & solved & ~bounded | unbounded

    # Branch on the pair that is furthest from complementarity.
    slacks, multipliers = faces.of_pairs(u)
    tree, exhausted = degeneracy.next_node(tree, closed, jnp.nan_to_num(slacks * multipliers))
    run = faces.as_run(outcome, state.best.size, tree.nodes, True)
    return _State(
        tree=tree,
        best=select(improves, run, state.best),
        improved=state.improved | improves,
        is_sound=state.is_sound & (closed | solved | ~is_leaf),
        exhausted=exhausted,
        goes_on=~exhausted & ~unbounded & (tree.nodes < _WORK // u.size),
    )


@kernel
def _ended(model: Lifted, candidates: Candidates, state: _State) -> tuple[Candidates, Array]:
    """A linear follower's KKT points are best responses, so the new row needs no check."""
    status = jnp.where(state.improved, state.best.status, Status.NOT_FOUND).astype(jnp.int32)
    steps = jnp.where(state.improved, state.best.steps, 0)
    candidates = candidates.with_verified(model, replace(state.best, status=status, steps=steps))
    return candidates, state.exhausted & state.is_sound & candidates.verified.any()
