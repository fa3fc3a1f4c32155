"""Ranks and multipliers of the constraints' gradients at one point, on the host."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from . import tolerances
from .batches import Derivatives
from .fritz_john import Sheet, System, sheet_of


class Gradients:
    """The gradients of f and of every row and bound at one point, for deciding ranks."""

    def __init__(self, system: System, w: np.ndarray, derivatives: Derivatives):
        n, _, d = system.sizes
        self._system, self._w = system, w
        bounds = np.eye(n, n + d)
        rows = np.vstack([derivatives.c_gradients, -bounds, bounds])
        if system.model.moving is not None:
            lower, upper = (part / system.metric(w)[:n, None] for part in system.bound_slopes(w))
            rows[-2 * n :, n:] = np.vstack([lower, -upper])
        norms = np.linalg.norm(rows, axis=1)
        self.with_alpha = rows / np.maximum(norms, tolerances.RANK)[:, None]
        # A gradient in x counts as vanishing only when it is negligible beside the one in alpha.
        self._norms = np.maximum(np.linalg.norm(rows[:, :n], axis=1), np.maximum(norms, 1e-3) / 1e3)
        self.in_x, self.in_alpha = np.split(rows / self._norms[:, None], [n], axis=1)
        self.f = derivatives.f_gradient

    def independent(self, labels: Any, *, with_alpha: bool = True) -> list[int]:
        """A largest independent subset, which prefers the labels that come first."""
        rows, chosen = (self.with_alpha if with_alpha else self.in_x)[labels], list(labels)
        if not chosen or rank(rows) == len(chosen):
            return chosen
        basis, kept = np.zeros((0, rows.shape[1])), []
        for label, row in zip(chosen, rows, strict=True):
            rest = row - basis.T @ (basis @ row)
            if np.linalg.norm(rest) > tolerances.RANK:
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
                kept.append(label)
        return kept

    def pushing_first(self, equalities: np.ndarray, inequalities: np.ndarray) -> list[int]:
        """Order labels so that, among dependent ones, those with positive multipliers stay."""
        if len(inequalities):
            rows = [self.in_x[inequalities], self.in_x[equalities], -self.in_x[equalities]]
            weights = scipy.optimize.nnls(np.vstack(rows).T, -self.f)[0][: len(inequalities)]
            inequalities = inequalities[np.argsort(-weights, kind="stable")]
        return [*equalities, *inequalities]

    def point(self, labels: list[int]) -> tuple[np.ndarray, Sheet, np.ndarray]:
        """This point with the best multipliers for a working set. Also the singular values of
        its gradients, ascending: the first is zero at a critical point, the second is not if
        the multipliers are unique."""
        system, (n, m, _) = self._system, self._system.sizes
        f_norm = max(float(np.linalg.norm(self.f)), 1.0)
        columns = np.vstack([self.f / f_norm, self.in_x[labels]])
        padded = np.hstack([columns, np.zeros((len(columns), max(len(columns) - n, 0)))])
        left, singular, _ = scipy.linalg.svd(padded, full_matrices=False, check_finite=False)
        null = left[:, -1] * (1 if left[0, -1] >= 0 else -1)
        forces, held = np.zeros(m + 2 * n), np.zeros(m + 2 * n, bool)
        forces[labels], held[labels] = null[1:] / self._norms[labels], True
        x, *_, alpha = system.split(self._w)
        z = (forces[m + n :] - forces[m : m + n]) * system.lengths / system.metric(self._w)[:n]
        multipliers = np.concatenate([forces[:m], z, [null[0] / f_norm]])
        w = np.concatenate([x, multipliers / np.linalg.norm(multipliers), alpha])
        return w, sheet_of(held, m), np.append(singular[::-1], 1.0)


def rank(matrix: np.ndarray) -> int:
    if not matrix.size:
        return 0
    return int(np.sum(scipy.linalg.svdvals(matrix, check_finite=False) > tolerances.RANK))


def permanent_labels(system: System) -> np.ndarray:
    """Equalities and fixed variables."""
    model = system.model
    fixed = np.asarray(model.lower) == np.asarray(model.upper)
    held = np.concatenate([model.layout.is_equality, fixed, np.zeros_like(fixed)])
    return np.flatnonzero(held)[::-1]  # bounds first: a fixed variable is never the redundant one
