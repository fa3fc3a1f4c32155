"""The result of `atlas`."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.trees import is_traced, refuse_masked, take
from ..continuation import tolerances
from ..continuation.fritz_john import System
from ..continuation.queries import Examined
from ..continuation.report import Cusps, distinct, to_points
from ..core.classification import Kind
from ..core.points import Points, Solution, tally
from ..core.status import Status
from ..fileformat.codec import Detached
from ..local.sensitivity import present, without_derivatives
from ..model.checks import refuse_pytrees
from ..model.layout import LATER
from .findings.landmarks import Landmarks, find_landmarks
from .reading import lookup
from .reading.layers import Layers
from .reading.lookup import Index
from .regions import Boundary, Meaning, Region, Unresolved


class Atlas(eqx.Module):
    """The solution set of a problem over a box of d parameters, as one simplicial complex.

    It is the result of `atlas`. Call it with parameters to get the lowest minimiser there. It may
    have several sheets: parts that lie over the same parameters, as they do beside a fold.

    Attributes:
        points: The nodes, as `Points`. One that several regions share has one index.
        simplices: Rows of d + 1 indices into `points`.
        simplex_regions: The index into `regions` of each simplex.
        regions: A `Region` for each connected part with one active set and one kind of point.
        boundaries: A `Boundary` for each place where regions meet or end.
        unresolved: The `Unresolved` cells, where something may be missing.
        error: The largest error that was seen, in the units of the option `tol`: that of an edge,
            or that of `interpolate` at samples inside the cells. Beside a fold the second is far
            above `tol`, as the solution changes like a square root there.
        status: A `Status`. ``SUCCESS`` says that nothing is unresolved, but not that the regions
            cover the box.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> print(mapped([-0.5, 1.0]).u, mapped.interpolate([-0.5, 1.0]).round(6) + 0)
        [-0.5  0. ] [-0.5  0. ]
        >>> len(mapped.regions), len(mapped.at([-0.5, 1.0])), len(mapped.switches)
        (4, 1, 0)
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
    # Unfinished maps and older files lack them, and they are then found on request.
    _landmarks: Landmarks | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    _lower: Points | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    # By identity, so that `jax.jit(atlas)` works.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self is other

    @property
    def success(self) -> bool:
        """Whether the run finished and left nothing unresolved."""
        return self.status == Status.SUCCESS

    @property
    def box(self) -> np.ndarray:
        """The range of the parameters, as the rows ``low`` and ``high``."""
        return np.asarray(self._index.box)

    def _rows(self, alpha: ArrayLike) -> tuple[Any, tuple[int, ...]]:
        """The parameters as rows, and their batch shape."""
        refuse_masked(alpha, "alpha")
        refuse_pytrees(alpha=alpha)
        alpha = (jnp if is_traced(alpha) else np).asarray(alpha, float)
        shape = self._system.model.layout.alpha.shapes[0]
        if alpha.shape == () and shape == (1,):
            alpha = alpha[None]
        batch = alpha.shape[: alpha.ndim - len(shape)]
        if batch + shape != alpha.shape or not alpha.size:
            raise ValueError(
                f"`alpha` has shape {alpha.shape}, but this atlas has parameters of shape {shape}."
            )
        return alpha.reshape(-1, self._system.sizes.d), batch

    @lenient
    def __call__(self, alpha: ArrayLike) -> Solution:
        """Find the lowest minimiser that the atlas holds, corrected and verified as by `solve`.

        The call works under ``jit``, ``vmap`` and ``grad``. Derivatives come from the implicit
        function theorem.

        Args:
            alpha: The parameters, perhaps with leading batch axes.

        Returns:
            A `Solution` with those batch axes. Where the atlas has no minimiser, or outside its
            box, the status is ``NOT_FOUND`` and u is NaN.

        Raises:
            ValueError: If the last axes of `alpha` have another shape than the parameters.
        """
        rows, batch = self._rows(alpha)
        outcome = without_derivatives(lookup.lowest, self._system, self._index, rows)
        if not batch:
            return present(self._system.model, rows[0], take(outcome, 0))
        solution = present(self._system.model, rows, outcome)
        if len(batch) == 1:
            return solution
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)

    @lenient
    def interpolate(self, alpha: ArrayLike) -> PyTree:
        """Estimate the lowest minimiser by linear interpolation between the nodes.

        It evaluates none of the problem's functions, and works under ``jit``, ``vmap`` and
        ``grad``.

        Args:
            alpha: The parameters, perhaps with leading batch axes.

        Returns:
            The variables, in the structure of the guess and with those batch axes. They are NaN
            where no simplex of minimisers lies over `alpha`.
        """
        rows, batch = self._rows(alpha)
        x = _interpolate(self._index, rows)[:, : self._system.sizes.n]
        return self._system.model.layout.u.unpack(x.reshape(*batch, -1))

    @lenient
    def at(self, alpha: ArrayLike) -> Points:
        """Find the point of every sheet over one parameter vector.

        Args:
            alpha: The parameters, without batch axes.

        Returns:
            `Points` of all mapped kinds, corrected to full accuracy, by rising f.

        Raises:
            ValueError: If `alpha` is not one parameter vector.
        """
        rows, batch = self._rows(alpha)
        if batch:
            raise ValueError("`alpha` must be one parameter vector. For many, call the atlas.")
        return to_points(self._system, self._examined_at(rows[0]))

    def _examined_at(self, point: np.ndarray) -> Examined:
        found = self._layers().over(point[None], self._keep).points
        return take(found, distinct(self._system, found, tolerances.RANK))

    def _layers(self) -> Layers:
        return Layers(self._system, jax.tree.map(np.asarray, self._index), self._width)

    @property
    def switches(self) -> Points:
        """The `Points` at which the lowest minimiser passes to another sheet.

        There two minimisers have the same f, and none that is mapped is lower. Each point is one
        of the two, and `at` gives both.
        """
        return (self._landmarks or self._find_landmarks()[0]).switches

    @property
    @lenient
    def lower_elsewhere(self) -> Points:
        """Minimisers that are lower than the atlas's, or lie where it has none.

        After mapping, a few solves from scattered starts look for such `Points`. That there are
        none proves nothing. To map them, call `atlas` with ``jumps=True``, or pass them as
        `guesses`. An unfinished atlas has none, nor has one that release 0.1 saved.
        """
        return self.points[:0] if self._lower is None else self._lower

    def _shortfall(self) -> str:
        """A sentence on `lower_elsewhere`, if it has points."""
        if not (count := len(self._lower or ())):
            return ""
        return (
            f"At {count} sampled parameter{'s' * (count > 1)} the atlas lacks the lowest minimiser "
            "found: see `lower_elsewhere`. To map those, call `atlas` with jumps=True."
        )

    def _warn_of_shortfall(self) -> None:
        if shortfall := self._shortfall():
            warnings.warn(shortfall, stacklevel=5)

    @property
    def cusps(self) -> Points:
        """The `Points` at which a curve of folds turns back. Empty unless d is 2.

        `locate_singular` finds each again on a changed problem, and differentiates it.
        """
        marks, is_loaded = self._landmarks, isinstance(self._system.model.program, Detached)
        if marks is None or (marks.cusps and not isinstance(marks.cusps, Cusps) and not is_loaded):
            marks = self._find_landmarks()[0]
        return marks.cusps

    @lenient
    def _find_landmarks(self) -> tuple[Landmarks, np.ndarray]:
        facets = [b.facets.ravel() for b in self.boundaries if b.meaning == Meaning.FOLD]
        nodes = np.unique(np.concatenate([np.zeros(0, int), *facets]))
        folds = np.asarray(self.points.alpha)[nodes]
        return find_landmarks(self._layers(), self.regions, folds, self._keep)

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
        if (marks := self._landmarks) and (marks.switches or marks.cusps):
            lines.append(f"switches at {len(marks.switches)} points, cusps at {len(marks.cusps)}")
        if len(self.unresolved):
            lines.append(f"unresolved cells: {tally(self.unresolved.meaning, Meaning)}")
        lines += filter(None, [self._shortfall()])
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
