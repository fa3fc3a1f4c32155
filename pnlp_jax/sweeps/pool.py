"""Solve one chunk of a sweep with a pool of lanes.

In each round every lane takes one Hessian. A lane whose point is verified moves on to the next
point in the queue, so that easy points never wait for hard ones. A lane whose prediction was too
bold walks from its neighbour to its point in shorter strides.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.fusion import stored
from ..backend.trees import replace, select, take
from ..core.status import Status
from ..local import active_set
from ..local.active_set import Iterate, Outcome
from ..local.minimise import minimise
from ..model.model import Model
from . import neighbours
from .refine import Refinement, refine
from .table import Record, Table

_MAX_ROUNDS = 30  # on one point, before the full solver takes it
_MAX_TRIES = 4  # rounds on a prediction that is not closing in, before the stride is shortened
_LEAST_STRIDE = 0.01
_MAX_SLOPES = 16  # with more parameters, a neighbour's solution is used without its tangent
_ENTRIES_PER_ROUND = 2**16  # lanes times matrix entries: what the cache holds
_MAX_LANES = 256
_RETRY_CANDIDATES = 512  # the coarsest points, among which a retry looks for its neighbour
_RAMP = 64  # points admitted for each that is done, so that early points have near neighbours


class _Walk(eqx.Module):
    """Where each lane comes from, and how much of the remaining way it tries at once."""

    base: Array  # a row: the neighbour's, or the lane's own once it has come part of the way
    stride: Array
    tries: Array
    rounds: Array


class _Pool(eqx.Module):
    rows: Array  # one for each turn, and room behind; only those admitted mean anything
    admitted: Array
    latest: Array  # the turn that the full solver last solved: a relative of all
    retrying: Array
    # One entry for each lane:
    busy: Array
    turn: Array
    parent: Array
    walk: _Walk
    point: Iterate


def lanes_for(model: Model) -> int:
    """An odd multiple of 8 fills whole vectors, and spreads an array's rows over the cache."""
    fitting = min(max(_ENTRIES_PER_ROUND // model.matrix_entries, 8), _MAX_LANES)
    return fitting - (fitting - 8) % 16


def solve_chunk(
    model: Model, x0: Array, alphas: Array, wanted: ArrayLike, tol: ArrayLike, max_steps: ArrayLike
) -> Outcome:
    """An outcome for each row of `alphas`, with the batch axis first.

    Rows after the first `wanted` are padding, and stay unsolved.
    """
    count, d = alphas.shape
    lanes = min(lanes_for(model), -(-count // 4))
    slope_count = d if d <= _MAX_SLOPES else 0

    ranks, relatives = neighbours.schedule(count)
    unit = neighbours.unit_coordinates(alphas if d else jnp.zeros((count, 1)))
    order = neighbours.curve_order(unit)[ranks]
    alphas, unit = alphas[order], unit[order]
    guess = Record.unsolved(model, x0, slope_count, unit.shape[1])
    table = Table(guess)

    def admit(pool: _Pool) -> tuple[_Pool, Array]:
        """Give the idle lanes new points, each with its nearest solved relative."""
        done = pool.admitted - jnp.sum(pool.busy, dtype=jnp.int32)
        turn = pool.admitted + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (turn < jnp.minimum(neighbours.ANCHORS + _RAMP * done, count))
        turn, entering = stored((jnp.where(entering, turn, pool.turn), entering))
        candidates = jnp.vstack([jnp.asarray(relatives)[turn].T, jnp.full(lanes, pool.latest)])
        candidates = jnp.where(candidates < pool.admitted, candidates, -1)
        parent = neighbours.nearest_solved(unit[turn].T, candidates, table.places(pool.rows))
        new = parent, _Walk(jnp.maximum(parent, 0), jnp.ones((), x0.dtype), *np.zeros(2, np.int32))
        parent, walk = stored(select(entering, new, (pool.parent, pool.walk)))
        admitted = pool.admitted + jnp.sum(entering, dtype=jnp.int32)
        busy = pool.busy | (entering & (order[turn] < wanted))
        pool = replace(pool, admitted=admitted, busy=busy, turn=turn, parent=parent, walk=walk)
        return pool, entering

    def retry(rows: Array) -> tuple[Array, Array, Array, _Walk]:
        """The first points had few solved neighbours or none. Those that failed now get one."""
        turn, places = jnp.arange(lanes, dtype=jnp.int32), table.places(rows[:_RETRY_CANDIDATES])
        places = places[:count]
        distances = jnp.sum((places[:, None] - unit[:lanes]) ** 2, axis=-1)
        parent = jnp.argmin(distances, axis=0).astype(jnp.int32)
        failed = jnp.isinf(places[:lanes, 0]) & (order[:lanes] < wanted)
        return failed & jnp.isfinite(places).any(), turn, parent, replace(idle, base=parent)

    def solve_in_full(carry: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
        """Start from the neighbour's solution; if that fails, come back to start from x0."""
        pool, waiting = carry
        lane = jnp.argmax(waiting)
        turn, warm = pool.turn[lane], pool.parent[lane] >= 0
        start = jnp.where(warm, table.unpack(pool.rows[pool.parent[lane]]).outcome.point.x, x0)
        earlier = table.unpack(pool.rows[turn]).outcome
        # Two starts that both end infeasible are evidence enough.
        restarts = jnp.where(warm | (earlier.status == Status.INFEASIBLE), 0, 2)
        outcome, lengths = minimise(model, start, alphas[turn], tol, max_steps, restarts)
        outcome = replace(outcome, steps=outcome.steps + earlier.steps)
        solved = outcome.status == Status.SUCCESS
        place = jnp.where(solved, unit[turn], jnp.inf)
        row = table.pack(Record(outcome, alphas[turn], lengths, guess.slopes, place))
        pool = replace(
            pool,
            rows=jax.lax.dynamic_update_index_in_dim(pool.rows, row, turn, 0),
            parent=jnp.where(jnp.arange(lanes) == lane, -1, pool.parent),
            latest=jnp.where(solved, turn, pool.latest),
        )
        return pool, waiting & ((jnp.arange(lanes) != lane) | warm & ~solved & ~pool.retrying)

    def play_round(pool: _Pool) -> _Pool:
        first, (pool, entering) = pool.admitted, admit(pool)
        walk, goal = pool.walk, alphas[pool.turn].T
        base, arriving = table.read(pool.rows, walk.base), walk.stride >= 1
        alpha = stored(jnp.where(arriving, goal, base.alpha + walk.stride * (goal - base.alpha)))
        predicted = _predict(model, base, (alpha - base.alpha)[:slope_count])
        point = stored(select(walk.tries == 0, predicted, pool.point))
        result = refine(model, point, alpha, base.lengths, tol, slopes=slope_count > 0)

        walking = pool.busy & (pool.parent >= 0)
        verified = walking & arriving & (result.outcome.status == Status.SUCCESS)
        advances = walking & ~arriving & result.close
        status = jnp.where(verified, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
        outcome = replace(result.outcome, status=status, steps=walking * (walk.rounds + 1))
        place = jnp.where(verified, unit[pool.turn].T, jnp.inf)
        record = Record(outcome, alpha, base.lengths, result.slopes, place)
        kept = ~entering & (verified | advances)
        rows = table.write(pool.rows, record, pool.turn, first, entering, kept)
        walk = _walk_on(walk, pool.turn, advances, result)

        # The last few stragglers are cheaper to solve in full than to keep all lanes running for.
        straggling = (pool.admitted == count) & (jnp.sum(pool.busy & ~verified) <= lanes // 128)
        is_spent = walk.rounds >= jnp.where(straggling, _MAX_TRIES, _MAX_ROUNDS)
        hard = pool.busy & ~verified & (~walking | is_spent | (walk.stride < _LEAST_STRIDE))
        pool = replace(pool, rows=rows)
        pool, _ = jax.lax.while_loop(lambda carry: carry[1].any(), solve_in_full, (pool, hard))
        lane = pool.busy & ~verified & ~hard, pool.turn, pool.parent, walk
        through = (pool.admitted == count) & ~lane[0].any() & ~pool.retrying
        lane = jax.lax.cond(through, lambda: retry(pool.rows), lambda: lane)
        changes = dict(zip(("busy", "turn", "parent", "walk"), lane, strict=True))
        return replace(pool, **changes, point=result.onward, retrying=pool.retrying | through)

    blank = table.pack(guess)
    zeros = jnp.zeros(lanes, jnp.int32)
    idle = _Walk(zeros, jnp.ones(lanes, x0.dtype), zeros, zeros)
    point = table.unpack(jnp.repeat(blank[:, None], lanes, 1)).outcome.point
    rows = jnp.broadcast_to(blank, (count + lanes, blank.size))
    pool = _Pool(rows, zeros[0], zeros[0], jnp.array(False), zeros > 0, zeros, zeros, idle, point)
    # Each round admits a point or brings one nearer to its limit of rounds, so this ends.
    pool = jax.lax.while_loop(lambda p: (p.admitted < count) | p.busy.any(), play_round, pool)
    return take(jax.vmap(table.unpack)(pool.rows).outcome, neighbours.inverse(order))


def _walk_on(walk: _Walk, turn: Array, advances: Array, result: Refinement) -> _Walk:
    retreats = ~advances & (result.lost | (walk.tries + 1 >= _MAX_TRIES) & ~result.close)
    stride = jnp.where(advances, 1.5 * walk.stride / (1 - walk.stride), walk.stride)
    return _Walk(
        base=jnp.where(advances, turn, walk.base),
        stride=jnp.where(retreats, walk.stride / 3, jnp.minimum(stride, 1.0)),
        tries=jnp.where(advances | retreats, 0, walk.tries + 1),
        rounds=walk.rounds + 1,
    )


def _predict(model: Model, record: Record, shift: Array) -> Iterate:
    point = record.outcome.point
    n = point.x.shape[0]
    change = jnp.sum(record.slopes * shift[:, None], axis=0)
    change = jnp.where(jnp.isfinite(change), change, 0.0)
    moved = replace(
        point, x=point.x + change[:n], y=point.y + change[n:-n], z=point.z + change[-n:]
    )
    return active_set.release_and_pin(model, moved, None)
