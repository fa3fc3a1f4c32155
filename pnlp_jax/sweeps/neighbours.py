"""The order in which a sweep visits its points, and the solved neighbour that each starts from.

Points are ranked along a Z-order curve, so that near ranks are mostly near points, and visited
coarse to fine: each level halves the gaps between ranks. A point's turn is its place in that
order. Its candidates for a neighbour are the ranks next to it on several levels, and the first few
points, which start from the guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.matrices import gather
from ..model.rows import in_lanes_at

COLD_STARTS = 4  # points that are solved from the guess
_CURVE_AXES = 6  # the parameters that the curve follows; more would get too few bits each
_MOST_BITS = 20  # of each coordinate: float32 holds few more
_PLACE_AXES = 16  # those by which distances are measured
_LEVELS_UP = (0, 1, 2, 4, 6, 8)  # how many levels up the candidates are looked for


def unit_coordinates(alphas: Array) -> Array:
    """Each parameter scaled to [0, 1]. Rows that are not finite go to a corner."""
    finite = jnp.isfinite(alphas)
    low = jnp.min(jnp.where(finite, alphas, jnp.inf), axis=0)
    width = jnp.max(jnp.where(finite, alphas, -jnp.inf), axis=0) - low
    return jnp.where(finite & (width > 0), (alphas - low) / width, 1.0)


def _widest(unit: Array, most: int) -> Array:
    """The columns that vary most."""
    if unit.shape[1] <= most:
        return unit
    _, columns = jax.lax.top_k(jnp.var(unit, axis=0), most)
    return unit[:, columns]


def curve_order(unit: Array) -> Array:
    """The indices of the points, sorted along the curve."""
    unit = _widest(unit, _CURVE_AXES)
    count, d = unit.shape
    key_type = jax.dtypes.canonicalize_dtype(np.uint64)
    index_bits = _index_bits(count)
    bits = min((8 * key_type.itemsize - index_bits) // max(d, 1), _MOST_BITS)
    cells = (unit * (2**bits - 1)).astype(key_type)
    place = np.arange(bits, dtype=key_type)
    shifts = (place * d + np.arange(d)[:, None] + index_bits).astype(key_type)
    code = jnp.sum(((cells[:, :, None] >> place) & 1) << shifts, axis=(1, 2), dtype=key_type)
    return _sorted_indices(code)


def _index_bits(count: int) -> int:
    return max(count - 1, 1).bit_length()


def _sorted_indices(codes: Array) -> Array:
    """The codes' low bits take the index, because XLA sorts one array much faster than two."""
    keys = jax.lax.sort(codes | jnp.arange(codes.size, dtype=codes.dtype), is_stable=False)
    return (keys & (2 ** _index_bits(codes.size) - 1)).astype(jnp.int32)


def schedule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rank that each turn visits, and the turns of its candidates (one row for each turn)."""
    ranks = np.arange(count)
    spacing = np.where(ranks > 0, ranks & -ranks, 2 * count)
    visited = np.argsort(-spacing, kind="stable")
    turn_of = np.argsort(visited)
    stride = np.maximum(visited & -visited, 1)[:, None] * 2 ** (1 + np.array(_LEVELS_UP))
    below = visited[:, None] // stride * stride
    above = np.where(below + stride < count, below + stride, below)
    cold_starts = np.broadcast_to(
        np.arange(min(COLD_STARTS, count)), (count, min(COLD_STARTS, count))
    )
    beside = np.clip(visited[:, None] + np.array([-1, 1]), 0, count - 1).astype(int)
    candidates = np.hstack([turn_of[below], turn_of[above], turn_of[beside], cold_starts])
    return visited.astype(np.int32), candidates.astype(np.int32)


def inverse(order: Array) -> Array:
    """The inverse of a permutation. Sorting is much faster than scattering."""
    key_type, bits = jax.dtypes.canonicalize_dtype(np.uint64), _index_bits(order.size)
    if 2 * bits > 8 * key_type.itemsize:
        return jnp.argsort(order)
    return _sorted_indices(order.astype(key_type) << bits)


class Neighbours(NamedTuple):
    """Rows are known by their turns."""

    order: Array  # the row of each turn
    places: Array  # their `unit_coordinates`
    candidates: Array

    @classmethod
    def of(cls, alphas: Array, from_centre: bool) -> "Neighbours":
        count, d = alphas.shape
        ranks, candidates = schedule(count)
        unit = _widest(unit_coordinates(alphas if d else jnp.zeros((count, 1))), _PLACE_AXES)
        order = curve_order(unit)[ranks]
        if from_centre:
            turn = jnp.argmin(jnp.sum((unit[order] - jnp.mean(unit, axis=0)) ** 2, axis=1))
            order = order.at[0].set(order[turn]).at[turn].set(order[0])
        return cls(order, unit[order], jnp.asarray(candidates))

    def nearest(self, turn: Array, stages: Array, solved: int, otherwise: Array) -> Array:
        """For each lane, the nearest candidate whose stage is `solved`, or else `otherwise`."""
        turns = in_lanes_at(self.candidates, turn)
        found = gather(self.places, turns)
        own = in_lanes_at(self.places, turn)
        distances = sum((found[..., axis] - place) ** 2 for axis, place in enumerate(own))
        distances = jnp.where(gather(stages, turns) == solved, distances, jnp.inf)
        least = jnp.min(distances, axis=0)
        nearest = jnp.max(jnp.where(distances == least, turns, -1), axis=0)
        return jnp.where(least < jnp.inf, nearest, otherwise)
