"""The result of `atlas`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import kernel
from ..backend.trees import is_traced, take
from ..continuation import tolerances
from ..continuation.batches import Examined, Query, settle
from ..continuation.fritz_john import Sheet, System
from ..continuation.report import distinct, is_kept, no_points, separation, to_points
from ..core.classification import Kind
from ..core.points import Points, Solution, tally
from ..core.status import Status
from ..local.sensitivity import present, without_derivatives
from . import lookup
from .lookup import Index
from .regions import Boundary, Meaning, Region, Unresolved


class Atlas(eqx.Module):
    """The solution set of a problem over a box of parameters, as one simplicial complex.

    Attributes:
        points: The nodes. One that several regions share has one index.
        simplices: Rows of d + 1 indices into `points`.
        simplex_regions: The index into `regions` of each simplex.
        regions: Each with its `.active`, `.kind` and `.volume`.
        boundaries: Each with its `.meaning`, `.regions` and `.facets`.
        unresolved: The places where something may be missing.
        error: The largest estimated distance of an edge from the solution set; compare `tol`.
        status: A `Status`.
    """

    points: Points
    simplices: np.ndarray
    simplex_regions: np.ndarray
    regions: tuple[Region, ...]
    boundaries: tuple[Boundary, ...]
    unresolved: Unresolved
    error: float
    status: Status
    _system: System
    _index: Index
    _keep: str = eqx.field(static=True)
    _width: int = eqx.field(static=True)

    # By identity, so that `jax.jit(atlas)` works.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self is other

    @property
    def success(self) -> bool:
        return self.status == Status.SUCCESS

    @property
    def box(self) -> np.ndarray:
        """The rows ``low`` and ``high``."""
        return np.asarray(self._index.box)

    def _rows(self, alpha: ArrayLike) -> tuple[Any, tuple[int, ...]]:
        """The parameters as rows, and their batch shape."""
        alpha = (jnp if is_traced(alpha) else np).asarray(alpha, float)
        shape = self._system.model.layout.alpha.shapes[0]
        if alpha.shape == () and shape == (1,):
            alpha = alpha[None]
        batch = alpha.shape[: alpha.ndim - len(shape)]
        if batch + shape != alpha.shape or not alpha.size:
            raise ValueError(
                f"`alpha` has shape {alpha.shape}, but this atlas has parameters of shape {shape}."
            )
        return alpha.reshape(-1, self._system.sizes[2]), batch

    def __call__(self, alpha: ArrayLike) -> Solution:
        """The lowest minimiser of the atlas at `alpha`, corrected and verified as by `solve`.

        `alpha` may have leading batch axes. The call works under `jit`, `vmap` and `grad`. Where
        the atlas has no minimiser, or outside its box, the status is `NOT_FOUND` and u is NaN.
        """
        rows, batch = self._rows(alpha)
        outcome = without_derivatives(lookup.lowest_rows, self._system, self._index, rows)
        if not batch:
            return present(self._system.model, rows[0], take(outcome, 0))
        solution = present(self._system.model, rows, outcome)
        if len(batch) == 1:
            return solution
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)

    def interpolate(self, alpha: ArrayLike) -> PyTree:
        """The u of the lowest minimiser by linear interpolation alone, which evaluates none of
        the problem's functions. It is NaN where no simplex of minimisers lies over `alpha`."""
        rows, batch = self._rows(alpha)
        x = _interpolate(self._index, rows)[:, : self._system.sizes[0]]
        return self._system.model.layout.u.unpack(x.reshape(*batch, -1))

    def at(self, alpha: ArrayLike) -> Points:
        """The point of every sheet at one `alpha`, to full accuracy, by rising f."""
        rows, batch = self._rows(alpha)
        if batch:
            raise ValueError("`alpha` must be one parameter vector. For many, call the atlas.")
        return to_points(self._system, self._examined_at(rows[0]))

    def _examined_at(self, point: np.ndarray) -> Examined:
        system, index = self._system, jax.tree.map(np.asarray, self._index)
        simplices = np.arange(*index.ranges[index.cell_of(point)] * index.in_box(point))
        weights = index.weights(simplices, point)
        depth, region = weights.min(axis=1), index.region[simplices]
        # Every simplex over the point, and of each region the nearest that is just beside it.
        order = np.lexsort((-depth, region))
        leading = np.zeros(len(depth), bool)
        leading[order[np.diff(region[order], prepend=-1) != 0]] = True
        tried = (depth >= lookup.INSIDE) | (leading & (depth >= lookup.BESIDE))
        if not tried.any():
            return no_points(system)
        simplices, region = simplices[tried], region[tried]
        w = index.guess(simplices, weights[tried])
        w[:, -len(point) :] = point
        sheet = Sheet(index.active[region], index.side[region])
        found = settle(system, Query.at_fixed_alpha(system, w, sheet, 60), self._width)
        good = (found.residual < tolerances.ZERO) & is_kept(system, found, self._keep)
        found = take(found, good & (separation(system, found.w, w) <= index.reach[simplices]))
        return take(found, distinct(system, found, tolerances.RANK))

    def __repr__(self) -> str:
        kinds = tally([region.kind for region in self.regions], Kind)
        meanings = tally([boundary.meaning for boundary in self.boundaries], Meaning)
        lines = [
            f"Atlas: {Status(self.status).name.lower()}, {len(self.points)} nodes and "
            f"{len(self.simplices)} simplices in {self.box.shape[1]} parameters, "
            f"error {self.error:.1e}",
            f"{len(self.regions)} regions: {kinds or 'none'}",
            f"boundaries: {meanings or 'none'}",
        ]
        if len(self.unresolved):
            lines.append(f"unresolved cells: {tally(self.unresolved.meaning, Meaning)}")
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


@kernel
def _interpolate(index: Index, alphas: Array) -> Array:
    def one(alpha: Array) -> Array:
        simplices, depths = lookup.locate(index, jax.lax.stop_gradient(alpha))
        weights, corners = index.weights(simplices, alpha), index.corners[simplices]
        f = jnp.where(depths >= lookup.INSIDE, jnp.sum(weights * index.f[corners], axis=1), jnp.inf)
        best = jnp.argmin(f)
        return jnp.where(jnp.isfinite(f[best]), weights[best] @ index.w[corners[best]], jnp.nan)

    return jax.vmap(one)(alphas)
