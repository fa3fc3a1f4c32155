"""Dependencies and multipliers of the constraints' gradients at one point, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..linalg.matrices import on_host
from ..linalg.ranks import HostMatrix, divided, least_singular, least_squares, row_norms, stacked
from . import tolerances
from .fritz_john import Sheet, System, sheet_of
from .queries import Derivatives

Labels = Sequence[int] | np.ndarray
OBJECTIVE = -1  # the label of the gradient of f


class NullSpace(NamedTuple):
    """The vanishing combinations of some gradients."""

    labels: np.ndarray
    basis: np.ndarray  # orthonormal columns, with a row for each label

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    @property
    def involved(self) -> np.ndarray:
        return self.labels[np.linalg.norm(self.basis, axis=1) > tolerances.RANK]

    def weights(self, labels: Labels) -> np.ndarray:
        order = np.argsort(self.labels)
        return self.basis[order[np.searchsorted(self.labels, labels, sorter=order)]]

    def where_zero(self, conditions: np.ndarray) -> "NullSpace":
        """`conditions` has a row for each vector of the basis."""
        values, mixtures = least_singular(conditions)
        return NullSpace(self.labels, self.basis @ mixtures[:, values <= tolerances.RANK])

    def within(self, labels: Labels) -> "NullSpace":
        """Those that use no other gradients."""
        left = self.where_zero(self.basis[~np.isin(self.labels, labels)].T)
        return NullSpace(np.asarray(labels, int), left.weights(labels))

    def complement(self, labels: Labels) -> np.ndarray:
        """Rows that vanish exactly on the weights which these labels can have."""
        values, vectors = least_singular(self.weights(labels))
        return vectors[:, values <= tolerances.RANK].T


class Estimate(NamedTuple):
    w: np.ndarray
    sheet: Sheet
    error: float  # how far the point is from critical


class Gradients:
    """The gradients of every row and bound, and last that of f, for deciding ranks."""

    def __init__(self, system: System, w: np.ndarray, derivatives: Derivatives):
        n = system.sizes.n
        self._system, self._w = system, w
        # However small a trace is, it can still meet its rows, so ranks go by its ordinary size.
        self._size = system.for_mesh.metric(w)[:n]
        self.stretch = self._size / system.metric(w)[:n]
        rows = _with_bounds_and_objective(system, w, derivatives, self.stretch)
        norms, in_x = row_norms(rows), rows[:, :n]
        self.with_alpha = divided(rows, np.maximum(norms, tolerances.RANK))
        # A gradient in x counts as vanishing only when it is negligible beside the one in alpha.
        self._norms = np.maximum(row_norms(in_x), np.maximum(norms, 1e-3) / 1e3)
        self._norms[OBJECTIVE] = max(norms[OBJECTIVE], 1.0)
        self._in_x = divided(in_x, self._norms)
        self.in_alpha = rows @ np.eye(rows.shape[1], system.sizes.d, -n) / self._norms[:, None]
        self._known: list[NullSpace] = []

    def dependencies(self, labels: Labels, *, with_alpha: bool = False) -> NullSpace:
        """Among the gradients in x, or in (x, alpha). One factorisation serves all subsets."""
        labels = np.asarray(labels, int)
        wider = next((known for known in self._known if np.isin(labels, known.labels).all()), None)
        if wider is None:
            values, vectors = least_singular(self._in_x[labels])
            wider = NullSpace(labels, vectors[:, values <= tolerances.RANK])
            self._known.append(wider)
        space = wider.within(labels)
        return space.where_zero(space.basis.T @ self.in_alpha[labels]) if with_alpha else space

    def rank(self, labels: Labels, *, with_alpha: bool = False) -> int:
        return len(labels) - self.dependencies(labels, with_alpha=with_alpha).dimension

    def spans_objective(self, labels: Labels) -> bool:
        rows = stacked(self._in_x[np.asarray(labels, int)], _unit_row(self._in_x[[OBJECTIVE]]))
        lost = np.sum(least_singular(rows).values <= tolerances.RANK)
        return bool(lost > self.dependencies(labels).dimension)

    def independent(self, labels: Labels, *, with_alpha: bool = True) -> list[int]:
        """A largest independent subset, which prefers the labels that come first."""
        basis, kept = (
            self.dependencies(labels, with_alpha=with_alpha).basis,
            np.ones(len(labels), bool),
        )
        for _ in range(basis.shape[1]):
            weights = np.linalg.norm(basis, axis=1)
            last = np.flatnonzero(weights > tolerances.CLEAR_WEIGHT * weights.max())[-1]
            kept[last], way = False, basis[last] / weights[last]
            basis = basis - np.outer(basis @ way, way)
        return np.asarray(labels, int)[kept].tolist()

    def positive_first(self, equalities: np.ndarray, inequalities: np.ndarray) -> list[int]:
        """Order labels so that, among dependent ones, those with positive multipliers stay."""
        labels = np.append(equalities, inequalities).astype(int)
        space = self.dependencies(labels)
        shared = np.isin(inequalities, space.involved)
        if shared.any() and len(rows := space.complement(inequalities[shared])):
            slope = self._in_x[[OBJECTIVE]].T @ np.ones(1)
            forces = least_squares(self._in_x[labels].T, -slope)[len(equalities) :]
            forces[shared] = scipy.optimize.nnls(rows, rows @ forces[shared])[0]
            inequalities = inequalities[np.argsort(-forces, kind="stable")]
        return [*equalities, *inequalities]

    def point(self, labels: Labels) -> Estimate:
        """This point with the best multipliers for a working set."""
        every = np.append(OBJECTIVE, labels).astype(int)
        values, vectors = least_singular(self._in_x[every])
        return Estimate(*self.with_multipliers(every, vectors[:, 0]), values[0])

    def with_multipliers(self, labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Sheet]:
        """From a vanishing combination of gradients, whose first is that of f."""
        system, (n, m, _) = self._system, self._system.sizes
        forces, held = np.zeros(m + 2 * n + 1), np.zeros(m + 2 * n, bool)
        forces[labels] = weights / self._norms[labels] * (1 if weights[0] >= 0 else -1)
        held[labels[1:]] = True
        x, *_, alpha = system.split(self._w)
        z = (forces[m + n : -1] - forces[m : m + n]) * system.lengths / self._size
        multipliers = np.concatenate([forces[:m], z, forces[-1:]])
        w = np.concatenate([x, multipliers / np.linalg.norm(multipliers), alpha])
        return w, sheet_of(held, m)


def _with_bounds_and_objective(
    system: System, w: np.ndarray, derivatives: Derivatives, stretch: np.ndarray
) -> HostMatrix:
    n, _, d = system.sizes
    slopes = np.zeros((2 * n, d))
    if system.model.moving is not None:
        lower, upper = (
            part / system.for_mesh.metric(w)[:n, None] for part in system.bound_slopes(w)
        )
        slopes = np.vstack([lower, -upper])
    signs, objective = (
        np.repeat([-1.0, 1.0], n),
        np.append(derivatives.f_gradient * stretch, np.zeros(d)),
    )
    if system.model.is_sparse:
        values = np.column_stack([signs, slopes]).ravel()
        columns = np.column_stack([np.tile(np.arange(n), 2), np.tile(n + np.arange(d), (2 * n, 1))])
        starts = np.arange(2 * n + 1) * (1 + d)
        bounds = scipy.sparse.csr_array((values, columns.ravel(), starts), (2 * n, n + d))
    else:
        bounds = np.hstack([signs[:, None] * np.tile(np.eye(n), (2, 1)), slopes])
    rows = on_host(derivatives.c_gradients)
    if system.floors is not None:
        rows = rows @ scipy.sparse.diags_array(np.append(stretch, np.ones(d)))
    return stacked(rows, bounds, objective[None])


def _unit_row(row: HostMatrix) -> HostMatrix:
    return divided(row, np.where(row_norms(row) > 0, row_norms(row), 1.0))


def permanent_labels(system: System) -> np.ndarray:
    """Equalities and fixed variables."""
    model = system.model
    fixed = np.asarray(model.lower) == np.asarray(model.upper)
    held = np.concatenate([model.layout.is_equality, fixed, np.zeros_like(fixed)])
    return np.flatnonzero(held)[::-1]  # bounds first: a fixed variable is never the redundant one
