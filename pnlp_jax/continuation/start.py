"""From a guess to a scaled system and a first critical point on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Array

from ..core.kernel import kernel
from ..core.linearisation import Evaluation, linearise
from ..core.matrices import largest
from ..core.model import Model
from ..core.scaling import natural_lengths
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..core.trees import is_traced, replace
from ..local.minimise import minimise
from ..local.solve import MAX_STEPS
from . import tolerances
from .batches import Derivatives
from .fritz_john import Sheet, System, sheet_of

KEEPS = ("minima", "critical", "all")
_DECADES = 32
_UNEXPLAINED = 1e3


def check_keep(keep: str) -> None:
    if keep not in KEEPS:
        raise ValueError(f"`keep` must be one of {KEEPS}, but it is {keep!r}.")


def require_concrete(caller: str, *trees: Any) -> None:
    if is_traced(trees):
        raise TypeError(
            f"`{caller}` builds a result of unknown size, so it cannot run under jit, vmap or "
            "grad. Call it outside, then use `locate_singular` or `atlas(alpha)` inside."
        )


@kernel
def _minimise(model: Model, x0: Array, alpha: Array) -> Any:
    return minimise(model, x0, alpha, Tolerances.of(x0.dtype).residual, MAX_STEPS, 2)[0]


def first_minimiser(model: Model, x0: Any, alpha: Any) -> tuple[Status, Any]:
    outcome = jax.device_get(_minimise(model, x0, alpha))
    return Status(int(outcome.status)), outcome.point


@kernel
def _scales(model: Model, x: Array, alpha: Array, width: Array, least: Array) -> tuple:
    y = jnp.zeros(model.layout.constraints)
    lin = linearise(model, x, y, alpha, in_alpha=True)
    lin = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), lin)
    slope, c_drift = width @ jnp.abs(lin.gradient_by_alpha), width @ jnp.abs(lin.c_by_alpha)
    # What the parameters can do to f and c counts towards their size, which matters at x = 0.
    curvature = jnp.abs(jnp.diag(lin.hessian))
    rates = jnp.abs(lin.value.gradient) + slope, curvature
    travel = jnp.where(curvature > 0, slope / curvature, 0.0)
    gain = slope * _within_quadratic_model(model, x, alpha, travel, *rates)
    at_zero = jnp.all((x == 0) | (jnp.abs(x) * curvature < tolerances.ZERO * slope))
    f = jnp.abs(lin.value.f) + jnp.where(at_zero, largest(gain), 0.0)
    swollen = Evaluation(lin.value.gradient, f, jnp.abs(lin.value.c) + c_drift)
    # Steps are shares of these lengths, so an overlong one would leap whole features.
    lengths = natural_lengths(model, x, y, replace(lin, value=swollen), stretch=3.0)
    # A slope that is zero but for rounding suggests a vast length. The rows' curvature knows
    # better; their weights differ so that a row and its negative do not cancel.
    reach = swollen.c + jnp.abs(lin.jacobian) @ jnp.maximum(lengths, jnp.abs(x))
    weights = jnp.where(reach > 0, jnp.linspace(1, 2, reach.size) / reach, 0.0)
    bends = jnp.diag(linearise(model, x, weights, alpha, lam0=jnp.zeros(())).hessian)
    limit = jnp.abs(bends) ** -0.5
    lengths = jnp.where((lengths > 1) & (lengths > 100 * limit), limit, lengths)
    lengths = _within_quadratic_model(model, x, alpha, lengths, *rates)
    lengths = jnp.maximum(lengths, jnp.minimum(least, 1.0))
    size = jnp.maximum(lengths, jnp.abs(x))
    f_scale = largest((jnp.abs(lin.value.gradient) + jnp.abs(lin.hessian) @ size + slope) * size)
    c_scale = jnp.abs(lin.jacobian) @ size + c_drift
    c_scale = jnp.where(c_scale > 1e-6 * jnp.abs(lin.value.c), c_scale, jnp.abs(lin.value.c))
    return lengths, jnp.where(f_scale > 0, f_scale, 1.0), jnp.where(c_scale > 0, c_scale, 1.0)


def _within_quadratic_model(
    model: Model, x: Array, alpha: Array, lengths: Array, slope: Array, curvature: Array
) -> Array:
    """At a cusp the derivatives vanish and suggest vast lengths. Shorten each by powers of ten,
    until f changes over it by not much more than they explain."""
    trials = lengths * 10.0 ** -np.arange(_DECADES)[:, None]

    def change(steps: Array) -> Array:
        moved = jnp.clip(x + jnp.diag(steps), model.lower, model.upper)
        return jax.vmap(lambda x: model.values(x, alpha)[0])(moved)

    f = jax.lax.map(change, jnp.vstack([0 * lengths, trials, -trials]))
    explained = jnp.abs(f[0]) + trials * (slope + trials * curvature)
    too_long = jnp.abs(f[1:] - f[0]).reshape(2, *trials.shape) > _UNEXPLAINED * explained
    return lengths * 10.0 ** -jnp.argmin(too_long.any(axis=0), axis=0)


def scaled_system(model: Model, x: Any, alpha: Any, width: Any, least: Any = 0.0) -> System:
    """The system, scaled for the neighbourhood of x and a box of the given width."""
    lengths, f_scale, c_scale = jax.device_get(_scales(model, x, alpha, width, least + 0 * x))
    return System(model, lengths, f_scale, c_scale, width, np.zeros_like(c_scale))


def bare_point(system: System, x: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, Sheet]:
    """Points without multipliers, on the sheet with nothing active."""
    y = np.zeros((len(x), system.sizes[1]))
    w = system.join(x, y, np.zeros_like(x), np.ones(len(x)), alpha)
    return w, Sheet(y != 0, np.zeros_like(x))


class Gradients:
    """The gradients of f and of every row and bound at one point, for deciding ranks."""

    def __init__(self, system: System, w: np.ndarray, derivatives: Derivatives):
        n, _, d = system.sizes
        self._system, self._w = system, w
        bounds = np.eye(n, n + d)
        rows = np.vstack([derivatives.c_gradients, -bounds, bounds])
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
