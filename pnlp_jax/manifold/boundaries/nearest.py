"""Minimise the distance from a centre along a boundary, within a box.

The boundary is a manifold in all the unknowns, on which the distance is smooth even at a cusp.
Each step is taken in its tangent space and corrected back onto it. The model's Hessian is that
of Gauss and Newton, plus the boundary's curvature, which SR1 updates learn from exact gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ...core.trust_region import next_radius

_ITERATIONS = 300
_FIRST_RADIUS, _MAX_RADIUS, _LEAST_RADIUS = 0.1, 0.5, 1e-10  # in units of the metric
# The fall of the squared distance that the model still promises, as a share of it: one that is
# lost in rounding, and one at which a run that can go no further still counts as converged.
_NO_GAIN, _SMALL_GAIN = 1e-15, 1e-9


class BoundaryPoint(NamedTuple):
    """A point of a boundary."""

    w: np.ndarray  # whatever fixes the point; it ends with alpha
    exact: np.ndarray  # the same without any offset
    metric: np.ndarray
    # d - 1 rows, in units of the metric: off each wall, then across each plane.
    tangents: np.ndarray


# From a guess, the walls to stay on and the normals of planes through the guess, to a point.
# The walls are numbered: the d lower ones, then the upper ones.
Projection = Callable[[np.ndarray, list[int], np.ndarray], BoundaryPoint | None]


class Frame(NamedTuple):
    """Coordinates for the parameters: their offsets from a centre, in given units."""

    centre: np.ndarray
    units: np.ndarray
    box: np.ndarray

    def offset(self, w: np.ndarray) -> np.ndarray:
        return (w[..., -len(self.centre) :] - self.centre) / self.units

    def distance(self, w: np.ndarray) -> float:
        return float(np.linalg.norm(self.offset(w)))

    def rates(self, point: BoundaryPoint, tangents: np.ndarray) -> np.ndarray:
        """How the offset changes along each of the tangents."""
        return (tangents * point.metric)[:, -len(self.centre) :] / self.units

    def gaps(self, w: np.ndarray) -> np.ndarray:
        """To each wall, as a share of the box."""
        alpha, (low, high) = w[-len(self.centre) :], self.box
        return (np.array([alpha - low, high - alpha]) / (high - low)).ravel()

    def to_tangent_plane(self, point: BoundaryPoint) -> float:
        normal = np.linalg.svd(self.rates(point, point.tangents))[2][-1]
        return float(abs(normal @ self.offset(point.exact)))


def minimise_distance(
    project: Projection, point: BoundaryPoint, frame: Frame
) -> tuple[BoundaryPoint, bool]:
    """The nearest point that descent along the boundary reaches, and whether it converged."""
    walls: list[int] = []
    curvature, radius, gain = None, _FIRST_RADIUS, np.inf
    for _ in range(_ITERATIONS):
        basis, offset = _orthonormal(point.tangents[len(walls) :]), frame.offset(point.exact)
        rates, squared = frame.rates(point, basis), offset @ offset
        curvature = np.zeros((len(basis),) * 2) if curvature is None else curvature
        step, gain = _model_step(rates @ rates.T + curvature, rates @ offset, radius)
        if gain <= _NO_GAIN * squared or radius < _LEAST_RADIUS:
            pulls = frame.rates(point, _unit(point.tangents[: len(walls)])) @ offset
            if gain > _SMALL_GAIN * squared or not np.any(pulls < -_SMALL_GAIN * squared):
                return point, bool(gain <= _SMALL_GAIN * squared)
            freed = int(np.argmin(pulls))
            order = [*range(freed), *range(freed + 1, len(point.tangents)), freed]
            point = point._replace(tangents=point.tangents[order])
            walls, curvature, radius = walls[:freed] + walls[freed + 1 :], None, _FIRST_RADIUS
            continue

        length = float(np.linalg.norm(step))
        trial, met = _step_within_box(project, point, frame, walls, basis, step)
        if trial is not None and met is None:
            turned = frame.rates(trial, _orthonormal(trial.tangents[len(walls) :])) - rates
            curvature = _sr1(curvature, step, turned @ frame.offset(trial.exact))
        slack = 0.0 if met is None else _SMALL_GAIN  # it may lie on that wall already
        if trial is None or frame.distance(trial.exact) ** 2 >= squared * (1 + slack):
            radius = next_radius(radius, length, 0.0)
            continue
        point, radius = trial, next_radius(radius, length, 1.0, _MAX_RADIUS)
        if met is not None:
            walls, curvature = [*walls, met], None
    return point, False


def _step_within_box(
    project: Projection,
    point: BoundaryPoint,
    frame: Frame,
    walls: list[int],
    basis: np.ndarray,
    step: np.ndarray,
) -> tuple[BoundaryPoint | None, int | None]:
    """Where the step leads, and the wall that cut it short, if one did."""
    guess, before, met = point.w + step @ basis * point.metric, frame.gaps(point.w), None

    def is_outside(w: np.ndarray) -> np.ndarray:
        return frame.gaps(w) < -_LEAST_RADIUS / 100

    # The functions may not be defined outside the box, so a guess there is not corrected.
    trial = None if is_outside(guess).any() else project(guess, walls, basis)
    reached = guess if trial is None else trial.w
    if (outside := np.flatnonzero(is_outside(reached))).size:
        room = np.maximum(before[outside], 0.0)
        shares = room / (room - frame.gaps(reached)[outside])
        met, guess = int(outside[np.argmin(shares)]), point.w + shares.min() * (reached - point.w)
        d = len(frame.centre)
        along = scipy.linalg.null_space(basis[None, :, met % d - d]).T @ basis
        trial = project(guess, [*walls, met], along) if len(along) < len(basis) else None
    if trial is None or is_outside(trial.w).any():
        return None, None
    drift = np.linalg.norm((trial.w - guess) / point.metric)
    return (trial, met) if drift <= np.linalg.norm(step) / 2 + _LEAST_RADIUS else (None, None)


def _model_step(
    hessian: np.ndarray, gradient: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """Levenberg's step within the radius, and the gain that Newton's promises. Negative
    curvature counts by its size, so that the step leads away from a saddle."""
    values, vectors = np.linalg.eigh(hessian)
    values, slopes = np.abs(values) + np.finfo(float).tiny, gradient @ vectors
    shifts = np.linalg.norm(slopes) / radius * np.append(0.0, 2.0 ** np.arange(-60, 1))
    with np.errstate(over="ignore"):
        steps = -slopes / (values + shifts[:, None])
        fits = np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9)
        return vectors @ steps[np.argmax(fits)], float(-slopes @ steps[0])


def _sr1(matrix: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    miss = change - matrix @ step
    if abs(miss @ step) <= 1e-4 * np.linalg.norm(miss) * np.linalg.norm(step):
        return matrix
    return matrix + np.outer(miss, miss) / (miss @ step)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """The nearest such basis, so that it carries the model from one tangent space to the next."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right
