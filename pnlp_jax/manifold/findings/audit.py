"""What an atlas has missed, as far as samples show: lower minimisers, and errors in its cells."""

from typing import Any

import jax
import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import stack
from ...continuation.fritz_john import System
from ...continuation.queries import Query, correct_points
from ...continuation.report import is_minimiser, separation
from ...continuation.ties import as_given
from ...core.points import Points, point_fields
from ...core.status import Status
from ...core.tolerances import Tolerances
from ...local.active_set import Outcome
from ...local.minimise import Limits, minimise
from ...model.instance import Instance
from ...search.starts import random_starts
from ..reading.layers import Layers

# A solve costs about as much as twenty nodes, and the audit may take a fifth of the map's time.
_NODES_FOR_A_START, _FEWEST_STARTS, _MOST_STARTS = 100, 12, 64
_MAX_STEPS = 60  # of each solve
_SIMPLICES = 128  # of each sort that is sampled
# Shares of the way from a fold across a simplex. A chord is furthest from a square root at 1 / 4.
_FROM_FOLD = (0.02, 0.25)
_NEWTON_STEPS = 30


def scattered_minimisers(
    layers: Layers, lengths: np.ndarray, x0: np.ndarray, seed: tuple[int, ...]
) -> tuple[Outcome, np.ndarray]:
    """Solve from random starts. Returns the minimisers that the map lacks and that are lower than
    its own, with their parameters."""
    system, box = layers.system, layers.index.box
    count = int(np.clip(len(layers.index.w) // _NODES_FOR_A_START, _FEWEST_STARTS, _MOST_STARTS))
    model, limits = as_given(system.model), Limits(Tolerances.of(float).residual, _MAX_STEPS, 0)
    starts, alphas = random_starts(model, x0, lengths, box, count, seed)
    # The walls get more than their share, and the map itself is least certain there.
    alphas = box[0] + np.clip((alphas - box[0]) / (box[1] - box[0]), 0.01, 0.99) * (box[1] - box[0])
    found = stack(
        [
            jax.device_get(minimise(Instance.of(model, alpha), start, limits))
            for start, alpha in zip(starts, alphas, strict=True)
        ]
    )
    return lower_than_map(layers, *take((found, alphas), found.status == Status.SUCCESS))


def lower_than_map(
    layers: Layers, found: Outcome, alphas: np.ndarray
) -> tuple[Outcome, np.ndarray]:
    rows, points = layers.over(alphas, "minima")
    lowest = np.full(len(alphas), np.inf)
    np.minimum.at(lowest, rows, points.f)
    margin = tolerances.RANK * layers.system.f_scale + tolerances.WATCH_NOISE * np.abs(found.f)
    return take((found, alphas), found.f < lowest - margin)


def as_points(system: System, found: Outcome, alphas: np.ndarray) -> Points:
    point, none = found.point, np.zeros_like(found.kind)
    forces = np.hstack([np.maximum(sign * point.z, 0.0) for sign in (-1, 1)])
    bounds = np.hstack([sign * found.binding_side > 0 for sign in (-1, 1)])
    flat = point.x, alphas, point.y, forces, found.binding, bounds, np.ones(len(alphas))
    counts: dict[str, Any] = {"linear_index": none, "quadratic_index": none}
    fields = point_fields(system.model.layout, *flat) | counts  # type: ignore[arg-type]
    return jax.device_put(Points(**fields, f=found.f, kind=found.kind, residual=found.residual))


def interpolation_error(layers: Layers) -> float:
    """The largest error of `interpolate`, in sizes of the variables, at points inside the simplices
    where it is likely to be worst: those that x crosses fastest, at folds and elsewhere."""
    system, index = layers.system, layers.index
    spans = np.unique(index.sheets.reshape(-1, 2), axis=0)
    edges = np.bincount(spans[:, 0], minlength=len(index.corners) + 1)
    edges = edges - np.bincount(spans[:, 1], minlength=len(edges))
    minimal = np.flatnonzero(np.cumsum(edges)[:-1] > 0)
    minimal = minimal[np.argsort(-index.reach[minimal], kind="stable")]
    turning = index.turning[index.corners[minimal]]
    at_fold = turning.any(axis=1) & ~turning.all(axis=1)
    plain, on = minimal[~at_fold], turning[at_fold][:_SIMPLICES]
    plain = np.append(
        plain[:_SIMPLICES], np.random.default_rng(0).permutation(plain[_SIMPLICES:])[:_SIMPLICES]
    )
    simplices = np.concatenate([plain, *[minimal[at_fold][:_SIMPLICES]] * len(_FROM_FOLD)])
    if not len(simplices):
        return 0.0
    on_fold, off_fold = (part / part.sum(axis=1, keepdims=True) for part in (on, ~on))
    centres = np.full((len(plain), on.shape[1]), 1 / on.shape[1])
    weights = np.vstack([centres, *((1 - s) * on_fold + s * off_fold for s in _FROM_FOLD)])
    linear = np.einsum("kc,kcw->kw", weights, index.w[index.corners[simplices]])
    guesses = layers.guess(system.split(linear).alpha, simplices)
    query = Query.at_fixed_alpha(system, guesses, layers.sheet(simplices), _NEWTON_STEPS)
    found = correct_points(system, query, layers.width)
    with np.errstate(invalid="ignore"):
        counts = (found.residual < tolerances.ZERO) & is_minimiser(system, found)
        counts &= separation(system, found.w, linear) <= index.reach[simplices]
        errors = separation(system.for_mesh, found.w, linear)
        return float(errors[counts].max(initial=0.0))
