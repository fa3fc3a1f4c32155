"""Find the simplices over a parameter, through the grid and with no scan."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import kernel
from ...backend.tracing import batched_by
from ...backend.trees import replace, select, take
from ...continuation.fritz_john import System
from ...continuation.vanishing import WithRelativeLengths
from ...core.classification import Kind
from ...core.status import Status
from ...local.active_set import Iterate, Outcome
from ...model.layout import LATER
from ..growth.front import Front
from ..growth.grid import Grid, Splits
from ..growth.skeleton import Role
from ..mesh.complex import Complex, connected
from .lookup_corrector import correct_lookups

INSIDE = -1e-9  # the least barycentric coordinate of a point in a simplex
BESIDE = -0.5  # the same for a point that may lie between the simplex and a curved boundary
WALL_SLACK = 1e-12  # the share of the box by which a point may lie outside it
_CHUNK = 4096


class Index(eqx.Module):
    """The simplices with volume, sorted by grid cell and, within it, by sheet."""

    box: Any
    ticks: tuple  # of the tensor grid, whose cells `splits` halves
    sheets: Any  # for each grid cell and sheet of minimisers, a range of simplices
    ranges: Any  # for each grid cell, the range of all its simplices
    inverse: Any  # maps (alpha - first corner) to the other corners' barycentric coordinates
    corners: Any
    region: Any
    reach: Any  # how far, scaled, the solution can be from the interpolant
    w: Any
    f: Any
    turning: Any  # nodes at which the solution behaves like a square root
    active: Any  # of each region
    side: Any
    splits: Splits | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    def cell_of(self, alpha: Any) -> Any:
        """On the host, `alpha` may have a column for each of many points."""
        xp: Any = jnp if isinstance(alpha, jax.Array) else np
        cell: Any = 0
        for axis, ticks in enumerate(self.ticks):
            cell = cell * (len(ticks) - 1) + xp.searchsorted(ticks[1:-1], alpha[axis])
        if (splits := self.splits) is None:
            return cell

        def descend(cell: Any) -> Any:
            value = xp.take_along_axis(alpha, splits.axis[cell][None], axis=0)[0]
            return splits.half[cell] + (value > splits.cut[cell])

        def is_halved(cell: Any) -> Any:
            return splits.half[cell] > cell  # so even a damaged file cannot make a cycle

        if xp is jnp:
            return jax.lax.while_loop(is_halved, descend, cell.astype(splits.half.dtype))
        while np.any(halved := is_halved(cell)):
            cell = np.where(halved, descend(cell), cell)
        return cell

    def in_box(self, alpha: Any) -> Any:
        slack = WALL_SLACK * (self.box[1] - self.box[0])
        return ((alpha >= self.box[0] - slack) & (alpha <= self.box[1] + slack)).all(axis=-1)

    def weights(self, simplex: Any, alpha: Any) -> Any:
        """Barycentric coordinates. Several simplices share one alpha, or have a row each."""
        xp: Any = jnp if isinstance(alpha, jax.Array) else np
        offset = alpha - self.w[self.corners[simplex, 0], -alpha.shape[-1] :]
        rest = (self.inverse[simplex] * offset[..., None, :]).sum(axis=-1)
        return xp.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)

    def guess(self, simplex: Any, weights: Any) -> Any:
        """A start for Newton's method: on the parabola beside a fold, and safely off it."""
        xp: Any = jnp if isinstance(weights, jax.Array) else np
        corners = self.corners[simplex]
        turning = self.turning[corners]
        weights = xp.where(turning.any(axis=-1, keepdims=True), xp.maximum(weights, 1e-3), weights)
        on, off = ((weights * mask).sum(axis=-1, keepdims=True) for mask in (turning, ~turning))
        share = xp.where(on > 0, xp.sqrt(xp.maximum(off / (on + off), 0.01)), 1.0) * (off > 0)
        parts = xp.where(turning, (1 - share) / xp.maximum(on, 1e-9), share / xp.maximum(off, 1e-9))
        return ((weights * parts)[..., None] * self.w[corners]).sum(axis=-2)


def build_index(front: Front, exact: System, mesh: Complex) -> Index:
    skeleton, nodes, d = front.skeleton, front.skeleton.nodes, front.skeleton.d
    w, grid = mesh.points.w, front.grid
    turning = (nodes.role <= Role.BIFURCATION) | np.any(nodes.codes == skeleton.lam0, axis=1)
    spans = w[mesh.own[:, 1:], -d:] - w[mesh.own[:, :1], -d:]
    extent = np.prod(np.abs(spans).max(axis=1), axis=1)
    solid = np.flatnonzero(~mesh.filler & (np.abs(np.linalg.det(spans)) > 1e-10 * extent))
    cell, region = mesh.grid_cell[solid], mesh.region[solid]
    may_be_minimum = np.isin(mesh.region_kind, (Kind.MINIMUM, Kind.SINGULAR)) & mesh.region_feasible
    minimum = may_be_minimum[region]
    sheet = connected(2 * cell + minimum, mesh.simplices[solid], ~turning[mesh.own[solid]])
    order = np.lexsort((sheet, ~minimum, cell))
    solid, cell, region, minimum, sheet = take((solid, cell, region, minimum, sheet), order)

    starts = np.flatnonzero(np.diff(sheet, prepend=-1))
    spans_of_sheets = np.column_stack([starts, np.append(starts[1:], len(sheet))[: len(starts)]])
    spans_of_sheets = spans_of_sheets[minimum[starts]]
    home = cell[spans_of_sheets[:, 0]]
    layer = np.arange(len(home)) - np.searchsorted(home, home)
    sheets = np.zeros((len(grid.spans), layer.max(initial=0) + 1, 2), np.int32)
    sheets[home, layer] = spans_of_sheets
    bounds = np.searchsorted(cell, np.arange(len(grid.spans) + 1))
    ranges = np.column_stack([bounds[:-1], bounds[1:]]).astype(np.int32)
    corners = mesh.own[solid]
    curved = np.bincount(cell, turning[corners].any(axis=1), len(ranges)) > 0
    sheets, ranges = (_lend(table, grid, np.flatnonzero(curved)) for table in (sheets, ranges))

    x, size = w[:, : exact.sizes.n], exact.metric(w)[:, : exact.sizes.n]
    diameter = np.zeros(len(corners))
    for k in range(1, d + 1):
        a, b = corners[:, 0], corners[:, k]
        diameter = np.maximum(diameter, (np.abs(x[a] - x[b]) / np.minimum(size[a], size[b])).max(1))
    sheet_of_region = skeleton.sheet(mesh.region_held)
    index = Index(
        grid.box,
        grid.roots,
        sheets,
        ranges,
        np.linalg.inv(spans[solid].transpose(0, 2, 1)),
        corners,
        region.astype(np.int32),
        2 * diameter + 0.1,
        w,
        mesh.points.f,
        turning,
        sheet_of_region.active,
        sheet_of_region.side,
        splits=grid.splits,
    )
    # JAX cannot index an empty array, even in a loop that never runs.
    return jax.tree.map(lambda v: v if len(v) else np.zeros((1, *v.shape[1:]), v.dtype), index)


def _lend(table: np.ndarray, grid: Grid, lenders: np.ndarray) -> np.ndarray:
    """A fold can bulge into an empty cell, which then uses the simplices of its neighbour."""
    is_empty = ~np.diff(table, axis=-1).reshape(len(table), -1).any(axis=1)
    lenders, source = lenders[~is_empty[lenders]], np.arange(len(table))
    spans = grid.spans[lenders]
    for axis, end in itertools.product(range(len(grid.cells)), (0, 1)):
        for share in (0.25, 0.75):  # the neighbours may be smaller
            place = 2 * np.floor(spans[:, 0] + share * np.diff(spans, axis=1)[:, 0]).astype(int) + 1
            place[:, axis] = 2 * spans[:, end, axis]
            lender, leaf = grid.leaves_at(place)
            source[leaf[is_empty[leaf]]] = lenders[lender[is_empty[leaf]]]
    return table[source]


def locate(index: Index, alpha: Array) -> tuple[Array, Array]:
    """For each sheet over alpha, the best simplex and its least barycentric coordinate."""

    def search(span: Array) -> tuple[Array, Array]:
        def visit(simplex: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weights = index.weights(simplex, alpha)
            depth, f = jnp.minimum(weights.min(), INSIDE), weights @ index.f[index.corners[simplex]]
            # A sheet can lie over itself beside a cusp; then the lower layer wins.
            _, best_depth, best_f = best
            better = (depth > best_depth) | ((depth == best_depth) & (f < best_f))
            return select(better, (simplex, depth, f), best)

        return jax.lax.fori_loop(span[0], span[1], visit, (span[0], -jnp.inf, jnp.inf))[:2]

    simplices, depths = jax.vmap(search)(index.sheets[index.cell_of(alpha)])
    return simplices, jnp.where(index.in_box(alpha), depths, -jnp.inf)


def _as_iterate(system: System, index: Index, simplex: Array, w: Array) -> Iterate:
    x, y, z, lam0, _ = system.unscaled(w)
    active, side = index.active[index.region[simplex]], index.side[index.region[simplex]]
    return Iterate(x, jnp.where(active, y / lam0, 0.0), z / lam0, active, side)


def interpolated(system: System, index: Index, simplices: Any, weights: Any) -> Any:
    """A guess of w. Vanishing variables may differ by many powers of ten among the corners."""
    w = index.guess(simplices, weights)
    if system.floors is None and not isinstance(system, WithRelativeLengths):
        return w
    xp, n = np if isinstance(w, np.ndarray) else jnp, system.sizes.n
    x = index.w[index.corners[simplices], :n]
    has_mean = system.is_relative & xp.all(x * xp.sign(x[:, :1]) > 0, axis=1)
    logs = xp.sum(weights[..., None] * xp.log(xp.abs(xp.where(x == 0, 1.0, x))), axis=1)
    return xp.hstack([xp.where(has_mean, xp.sign(x[:, 0]) * xp.exp(logs), w[:, :n]), w[:, n:]])


class _Guesses(NamedTuple):
    """For each row and sheet, the arguments of `correct_lookups`."""

    points: Iterate
    alphas: Array
    reach: Array
    wanted: Array
    insist: Array


@kernel
def _guesses(system: System, index: Index, alphas: Array) -> _Guesses:
    def at(alpha: Array) -> _Guesses:
        simplices, depths = locate(index, alpha)
        w = interpolated(system, index, simplices, index.weights(simplices, alpha))
        points = jax.vmap(lambda *v: _as_iterate(system, index, *v))(simplices, w)
        insist = (depths >= INSIDE) | index.turning[index.corners[simplices]].any(axis=-1)
        alphas = jnp.tile(alpha, (len(w), 1))
        return _Guesses(points, alphas, index.reach[simplices], depths >= BESIDE, insist)

    return jax.vmap(at)(alphas)


@kernel
def _correct(system: System, guesses: _Guesses) -> Outcome:
    """Apart from `_guesses`, so that all atlases of one model share its compilation."""
    count, layers = guesses.wanted.shape
    chunks = -(-count // _CHUNK)
    size = -(-count // chunks)

    def chunked(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, chunks * size - count)] + [(0, 0)] * (leaf.ndim - 1))
        return leaf.reshape(chunks, size * layers, *leaf.shape[2:])

    def lowest_of(chunk: _Guesses) -> Outcome:
        outcome = correct_lookups(system, *chunk)
        found = outcome.status == Status.SUCCESS
        x, y = (jnp.where(found[:, None], v, jnp.nan) for v in (outcome.point.x, outcome.point.y))
        outcome = replace(outcome, point=replace(outcome.point, x=x, y=y))
        f = jnp.where(found, outcome.f, jnp.inf).reshape(size, layers)
        best = jnp.arange(size) * layers + jnp.argmin(f, axis=1)
        return take(outcome, best)

    outcome = jax.lax.map(lowest_of, jax.tree.map(chunked, guesses))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], outcome)


def _join_batches(size: int, batched: list, system: System, index: Index, alphas: Array) -> tuple:
    """Under `vmap` the rows form one batch, so that a slow point does not hold up the others."""
    if any(jax.tree.leaves(batched[:2])):
        raise ValueError("An atlas can be mapped over parameters, but not over atlases.")
    outcome = lowest(system, index, alphas.reshape(-1, alphas.shape[-1]))
    outcome = jax.tree.map(lambda leaf: leaf.reshape(*alphas.shape[:2], *leaf.shape[1:]), outcome)
    return outcome, jax.tree.map(lambda _: True, outcome)


@batched_by(_join_batches)
def lowest(system: System, index: Index, alphas: Array) -> Outcome:
    """The lowest minimiser for each row of `alphas`."""
    return _correct(system, _guesses(system, index, alphas))
