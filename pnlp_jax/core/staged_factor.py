"""The Newton system of a problem with stages, in time linear in their number.

A block Cholesky factorisation, shifted until it exists, solves the system. Inverse iteration then
finds its few softest modes, and those are treated exactly as in the dense `SpectralFactor`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..backend.trees import joined
from ..linalg.matrices import Sparse, entrywise, padded, times, transpose_times
from ..model.linearisation import Linearisation
from ..model.stages import Stages
from .factors import HEADROOM, SpectralFactor, Weights
from .scaling import Scale
from .tolerances import Tolerances

_MODES = 6
_INVERSE_ITERATIONS = 2
_SHIFT_GROWTH = 30.0
_GUARD = 4.0  # roundings added to each diagonal entry, so that a flat direction has a factor


def _inverse_root(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


class _BlockCholesky(eqx.Module):
    roots: Array  # the inverse of each diagonal block of the factor
    below: Array  # the block to the left of each
    edge: Array  # the border's rows
    corner: Array  # inverted
    stages: Stages = eqx.field(static=True)

    def solve(self, right: Array) -> Array:
        """For columns of right-hand sides."""
        stages, first = self.stages, jnp.zeros((self.roots.shape[1], right.shape[1]), right.dtype)

        def forward(last: Array, stage: tuple) -> tuple[Array, Array]:
            root, below, part = stage
            return (root @ (part - below @ last),) * 2

        def backward(pull: Array, stage: tuple) -> tuple[Array, Array]:
            root, below, part = stage
            solved = root.T @ (part - pull)
            return below.T @ solved, solved

        half = jax.lax.scan(forward, first, (self.roots, self.below, padded(right)[stages.blocks]))[
            1
        ]
        rest = right[stages.border] - jnp.einsum("spb,sbk->pk", self.edge, half)
        rest = self.corner.T @ (self.corner @ rest)
        half -= jnp.einsum("spb,pk->sbk", self.edge, rest)
        band = jax.lax.scan(backward, first, (self.roots, self.below, half), reverse=True)[1]
        return joined([band.reshape(-1, right.shape[1]), rest])[stages.place]


def _factorise(stages: Stages, blocks: tuple, shift: Array) -> _BlockCholesky:
    diagonal, below, edge, corner = blocks
    size = diagonal.shape[1]

    def eliminate(last: tuple[Array, Array], stage: tuple) -> tuple[tuple, tuple]:
        own, below, edge = stage
        below = below @ last[0].T
        root = _inverse_root(own + shift * jnp.eye(size, dtype=own.dtype) - below @ below.T)
        edge = (edge - last[1] @ below.T) @ root.T
        return (root, edge), (root, below, edge)

    start = jnp.zeros_like(diagonal[0]), jnp.zeros_like(edge[0])
    roots, below, edge = jax.lax.scan(eliminate, start, (diagonal, below, edge))[1]
    corner += shift * jnp.eye(len(corner), dtype=corner.dtype) - jnp.einsum(
        "spb,sqb->pq", edge, edge
    )
    return _BlockCholesky(roots, below, edge, _inverse_root(corner), stages)


def _blocks(stages: Stages, hessian: Sparse, rows: Sparse, barrier: Array) -> tuple:
    """The blocks of ``hessian + rows'rows + diag(barrier)``."""
    size, blocks, border = stages.blocks.shape[1], stages.blocks, stages.border

    def cut(matrix: Sparse, down: np.ndarray, across: np.ndarray) -> Array:
        return padded(matrix.data)[matrix.pattern.find(down[..., :, None], across[..., None, :])]

    def from_last(part: Array) -> Array:
        return joined([jnp.zeros_like(part[:1]), part[:-1]])

    windows = cut(rows, stages.rows, stages.windows)
    gram = jnp.einsum("sri,srj->sij", windows, windows)
    own, following, rest = slice(size), slice(size, 2 * size), slice(2 * size, None)
    shift = padded(barrier, 1.0)[blocks][..., None] * jnp.eye(size, dtype=barrier.dtype)
    return (
        cut(hessian, blocks, blocks)
        + gram[:, own, own]
        + from_last(gram[:, following, following])
        + shift,
        from_last(cut(hessian, stages.windows[:, following], blocks) + gram[:, following, own]),
        cut(hessian, border, blocks) + gram[:, rest, own] + from_last(gram[:, rest, following]),
        cut(hessian, border, border) + gram[:, rest, rest].sum(axis=0) + jnp.diag(barrier[border]),
    )


class StagedFactor(SpectralFactor):
    cholesky: _BlockCholesky
    jacobian: Sparse
    size: Array
    shifted_compliance: Array  # what the Cholesky factor gives each mode

    def _whole(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        force = top + transpose_times(self.jacobian, self.stiffness * bottom)
        return force, self.size * self.cholesky.solve((self.size * force / self.unit)[:, None])[
            :, 0
        ]

    def solve(self, top: Array, bottom: Array, compliance: Array) -> tuple[Array, Array]:
        amplitudes = self.forces(top, bottom) * (compliance - self.shifted_compliance)
        dx = self._whole(top, bottom)[1] + self.modes @ amplitudes
        return dx, self.stiffness * (times(self.jacobian, dx) - bottom)

    def work(self, top: Array, bottom: Array, compliance: Array, dx: Array) -> Array:
        return (top @ dx + (self.stiffness * bottom) @ times(self.jacobian, dx)) / self.unit


def staged_factor(
    stages: Stages, lin: Linearisation, scale: Scale, weights: Weights
) -> StagedFactor:
    tolerances, unit = Tolerances.of(scale.x.dtype), HEADROOM * scale.f
    size, row_unit = jnp.where(weights.pinned, 0.0, scale.x), unit / scale.c / scale.c
    stiffness = jnp.minimum(weights.stiffness / row_unit, tolerances.cholesky_stiffness)
    stiffness = jnp.where(jnp.isinf(weights.stiffness), tolerances.staged_stiffness, stiffness)
    barrier = jnp.where(weights.pinned, 1.0, weights.barrier * size / unit * size)

    def scaled(matrix: Sparse, rows: Array) -> Sparse:
        return entrywise(lambda a, r, c: jnp.nan_to_num(r * a * c), matrix, rows=rows, columns=size)

    hessian, rows = (
        scaled(lin.hessian, size / unit),
        scaled(lin.jacobian, jnp.sqrt(stiffness) / scale.c),
    )
    # Rounding hurts each variable by a share of its own diagonal entry. A shift of the largest
    # entry's share for all would drown the curvature of a cheap control.
    squares = transpose_times(entrywise(jnp.square, rows), jnp.ones_like(stiffness))
    guard = _GUARD * tolerances.eps * (1 + squares + barrier)
    blocks = _blocks(stages, hessian, rows, barrier + guard)
    least = tolerances.flat * tolerances.cholesky_stiffness

    def failed(carry: tuple[_BlockCholesky, Array, Array]) -> Array:
        # No scaled eigenvalue lies below -1, so a larger shift cannot help.
        return ~jnp.isfinite(carry[0].roots.sum() + carry[0].corner.sum()) & (carry[1] < 1)

    def attempt(carry: tuple[_BlockCholesky, Array, Array]) -> tuple[_BlockCholesky, Array, Array]:
        shift = carry[2]
        return _factorise(stages, blocks, shift), shift, jnp.maximum(shift * _SHIFT_GROWTH, least)

    missing, zero = [jnp.full_like(part, jnp.nan) for part in blocks], jnp.zeros_like(unit)
    blank = _BlockCholesky(*missing, stages=stages)  # type: ignore[misc, arg-type]
    cholesky, shift, _ = jax.lax.while_loop(failed, attempt, (blank, zero, zero))

    start = np.random.default_rng(0).normal(size=(size.size, _MODES)).astype(size.dtype)
    basis = jax.lax.fori_loop(
        0, _INVERSE_ITERATIONS, lambda _, v: jnp.linalg.qr(cholesky.solve(v))[0], jnp.asarray(start)
    )
    bent, across = (jax.vmap(times, (None, 1), 1)(matrix, basis) for matrix in (hessian, rows))
    # As in the dense case, the stiff part is taken out before it can cost accuracy.
    q = jnp.linalg.qr(joined([across, jnp.sqrt(1 + barrier)[:, None] * basis]))[0]
    change = basis.T @ (q[len(across) :] / jnp.sqrt(1 + barrier)[:, None])
    across, bent, basis = q[: len(across)], bent @ change, basis @ change
    reduced = across.T @ across + basis.T @ (bent + barrier[:, None] * basis)
    curvatures, vectors = jnp.linalg.eigh(jnp.nan_to_num(reduced))
    modes = basis @ vectors
    lengths = jnp.linalg.norm(modes, axis=0)
    # A failed factorisation proves negative curvature, even if the modes have not found it yet.
    proven = jnp.where(shift > 2 * least, -shift / _SHIFT_GROWTH, jnp.where(shift > 0, 0, jnp.inf))
    return StagedFactor(
        modes=size[:, None] * modes,
        reactions=(jnp.sqrt(stiffness) * unit / scale.c)[:, None] * (across @ vectors),
        curvatures=curvatures.at[0].min(proven),
        lengths=lengths,
        stiffness=stiffness * row_unit,
        unit=unit,
        cholesky=cholesky,
        jacobian=lin.jacobian,
        size=size,
        shifted_compliance=1 / (curvatures + (shift + guard) @ modes**2),
    )
