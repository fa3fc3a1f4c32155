"""Branch switching: the ways out of a point at which a sheet has no single tangent."""

from typing import NamedTuple

import jax
import numpy as np

from ..backend.trees import take
from ..continuation import rank_loss, tolerances
from ..continuation.batches import stack
from ..continuation.fritz_john import System
from ..continuation.queries import Examined, Query, correct_with_derivatives
from ..linalg.matrices import on_host
from ..linalg.ranks import HostMatrix, divided, least_singular, log_determinant, stacked

_RADII = tolerances.PICK_UP / 4.0 ** np.arange(8)  # down to SAME_POINT
_FAN = 16
_TRIES = 64
_STRAIGHT = 0.1  # a branch may bend by this share of its angle to the other one
_TOUCHING = 0.1  # radians between branches whose arrivals could not be told apart


class Way(NamedTuple):
    point: Examined
    direction: np.ndarray  # outwards, of w in the metric


class Ways(NamedTuple):
    found: list[Way]
    simple: bool = True  # at most two branches, which cross at an angle
    complete: bool = True


class _Probes(NamedTuple):
    """Points of the sheet around a bifurcation."""

    points: Examined
    offsets: np.ndarray  # from the bifurcation, in the unknowns
    matrices: list[HostMatrix]  # with balanced rows


def ways_out(
    system: System,
    point: Examined,
    matrix: HostMatrix,
    located: bool,
    walls: np.ndarray,
    width: int,
) -> Ways:
    """Each half-branch of the point's sheet. A bifurcation was `located` here, on some sheet."""
    modes = rank_loss.balanced_modes(matrix)
    if not rank_loss.may_lose_rank(modes):
        return _both_ways(system, point, modes.vectors[:, 0])
    local = rank_loss.expansion_at(system, point.sheet, point.w)
    singular, right = rank_loss.right_modes(local.matrix)
    # Elsewhere a small singular value may be no more than ill conditioning.
    lost = np.sum(singular[1:] < (tolerances.RANK if located else tolerances.LEAST_STEP))
    if not lost:
        return _both_ways(system, point, right[:, 0])
    around = _Surroundings(system, point, local, right[:, lost::-1].T, walls, width)
    crossing = around.crossing() if lost == 1 else None
    return around.search() if crossing is None else Ways(crossing)


def _both_ways(system: System, point: Examined, change: np.ndarray) -> Ways:
    tangent = _unit(system.tangent(point.sheet, point.w, change)[None])[0]
    return Ways([Way(point, tangent), Way(point, -tangent)])


class _Surroundings(NamedTuple):
    system: System
    centre: Examined
    local: rank_loss.Expansion
    basis: np.ndarray  # of the directions in which the unknowns can move
    walls: np.ndarray
    width: int

    def crossing(self) -> list[Way] | None:
        """The four halves of two branches that cross at an angle, if that is what happens here.

        Their tangents are the zeros of a quadratic form: the algebraic bifurcation equation.
        """
        curvatures, axes = np.linalg.eigh(self._quadratic_form())
        if not curvatures[0] < 0 < curvatures[1]:
            return None
        weights = np.sqrt(np.abs(curvatures[::-1]) / np.abs(curvatures).sum())
        signs = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
        angle = 2 * np.arcsin(weights.min())
        ways = []
        for tangent in (signs * weights) @ axes.T @ self.basis:
            if (way := self._pick_up(tangent, angle)) is None:
                return None
            ways.append(way)
        return ways

    def _quadratic_form(self) -> np.ndarray:
        return self.basis @ self.local.hessian_times(self.basis.T)

    def _pick_up(self, tangent: np.ndarray, angle: float) -> Way | None:
        """The farthest point of a half-branch up to which nothing happens on it."""
        probes = self._probe(_RADII[:, None] * tangent)
        drift = np.linalg.norm(probes.offsets / _RADII[:, None] - tangent, axis=1)
        straight = probes.points.converged & (drift <= _STRAIGHT * angle)
        # The determinant grows in proportion to the radius, until another bifurcation is near.
        signs, sizes = _determinants(probes.matrices, np.tile(tangent, (len(_RADII), 1)))
        with np.errstate(invalid="ignore"):
            linear = (np.diff(signs) == 0) & (np.abs(np.diff(sizes - np.log(_RADII))) < 0.25)
        good = np.flatnonzero(straight[:-1] & straight[1:] & linear & self._quiet(probes)[:-1])
        if not good.size:
            return None
        # Within a surface the quadratic form is rounding, and every direction looks like a branch.
        least = tolerances.LEAST_STEP * _RADII[good[0]] / tolerances.PICK_UP
        is_curve = least_singular(probes.matrices[good[0]]).values[0] >= least
        return self._way(probes, int(good[0])) if is_curve else None

    def search(self) -> Ways:
        """Look for the branches where they cross a sphere around the bifurcation."""
        plane = len(self.basis) == 2
        angles = np.linspace(0, 2 * np.pi, _FAN, endpoint=False) + 0.1
        mixtures = np.column_stack([np.cos(angles), np.sin(angles)])
        if not plane:
            mixtures = np.random.default_rng(0).normal(size=(_TRIES, len(self.basis)))
        offsets = mixtures @ self.basis
        for _ in range(3):  # each plane touches the sphere where the last point was seen
            probes = self._probe(tolerances.PICK_UP * _unit(offsets))
            offsets = np.where(probes.points.converged[:, None], probes.offsets, offsets)
        on_sphere = np.abs(np.linalg.norm(offsets, axis=1) / tolerances.PICK_UP - 1) < 0.01
        kept: list[int] = []
        complete, outward = plane, _unit(offsets)
        for k in np.flatnonzero(probes.points.converged & on_sphere):
            apart = np.linalg.norm(outward[kept] - outward[k], axis=1).min(initial=np.inf)
            if least_singular(probes.matrices[k]).values[0] < tolerances.LEAST_STEP:
                complete = False  # a surface of critical points, which no curve can describe
            elif apart > tolerances.BRACKET:
                kept.append(int(k))
                complete = complete and apart > _TOUCHING
        # A quadratic form that shows no crossing, and is not negligible, means branches that touch.
        matrices = [probes.matrices[k] for k in kept]
        slopes = np.array([np.linalg.norm(self.local.left @ matrix) for matrix in matrices])
        quadratic = np.abs(self._quadratic_form()).max() * tolerances.PICK_UP
        complete = complete and bool(np.all(quadratic < _TOUCHING * slopes))
        complete = complete and bool(self._quiet(probes)[kept].all())
        complete = complete and self._alternate(matrices, outward[kept])
        return Ways([self._way(probes, k) for k in kept], False, complete)

    def _alternate(self, matrices: list[HostMatrix], outward: np.ndarray) -> bool:
        """Around a circle the zeros of a function rise and fall in turn, unless one was missed."""
        order = np.argsort(np.arctan2(*(self.basis @ outward.T)))
        signs = _determinants(matrices, outward)[0][order]
        return len(signs) >= 2 and bool(np.all(signs * np.roll(signs, 1) < 0))

    def _probe(self, offsets: np.ndarray) -> _Probes:
        """Correct each offset on the plane across it."""
        system, centre, count = self.system, self.centre, len(offsets)
        metric, moves = system.metric(centre.w), system.tangent(centre.sheet, centre.w, offsets)
        query = Query(
            centre.w + moves * metric,
            stack([centre.sheet] * count),
            np.broadcast_to(self.walls, (count, 2, 1)),
            np.full((count, 1), -1),
            _unit(moves)[:, None],
            np.full(count, 40),
            np.full(count, True),
        )
        points, derivatives = correct_with_derivatives(system, query, self.width)
        reached = system.reduce(centre.sheet, (points.w - centre.w) / metric)
        finite = jax.tree.map(lambda a: np.where(np.isfinite(a), a, 0.0), derivatives.matrix)
        matrices = [divided(on_host(take(finite, k)), self.local.rows) for k in range(count)]
        return _Probes(points, reached, matrices)

    def _quiet(self, probes: _Probes) -> np.ndarray:
        """Whether no event lies between the centre and each point."""
        centre = self.centre
        signed = np.abs(centre.values) > tolerances.ZERO * centre.units
        signed &= self.system.watchable(centre.sheet)
        return np.all((probes.points.values * centre.values > 0) | ~signed, axis=1)

    def _way(self, probes: _Probes, k: int) -> Way:
        tangent = rank_loss.right_modes(probes.matrices[k]).vectors[:, 0]
        tangent = tangent * np.sign(tangent @ probes.offsets[k])
        point = take(probes.points, k)
        return Way(point, _unit(self.system.tangent(point.sheet, point.w, tangent)[None])[0])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _determinants(matrices: list[HostMatrix], last_rows: np.ndarray) -> np.ndarray:
    """Their signs, and the logarithms of their sizes."""
    pairs = zip(matrices, last_rows, strict=True)
    return np.reshape([log_determinant(stacked(a, row[None])) for a, row in pairs], (-1, 2)).T
