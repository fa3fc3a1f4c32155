"""Nodes in the middle of faces that hanging nodes leave without a corner fit to be their apex."""

import numpy as np

from ...backend.trees import take
from ...continuation import tolerances
from ...continuation.batches import concatenate
from ...continuation.fritz_john import System
from ...continuation.queries import Examined, Query, correct_points
from ..growth.front import Front
from ..growth.skeleton import Role
from .facets import row_groups
from .nodes import Finished


def add_centres(
    front: Front,
    exact: System,
    finished: Finished,
    faces: dict[str, np.ndarray],
    outline: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Extend the skeleton and `finished`. Returns the new node of each face, or -1.

    `faces` says what holds in each, and `outline` pairs them with their edges.
    """
    skeleton, d, count = front.skeleton, front.skeleton.d, len(faces["codes"])
    face, edge = outline
    ends = finished.points.w[skeleton.edges.ends[edge, :, 0]]
    walls = front.grid.walls(faces["place"], true_box=True)
    widths = np.diff(walls, axis=1)[:, 0]
    chords = (ends[:, 1, -d:] - ends[:, 0, -d:]) / widths[face]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True) + np.finfo(float).tiny

    def mean(rows: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, rows.shape[1] + 1))
        np.add.at(sums, face, lengths * np.hstack([rows, np.ones_like(lengths)]))
        return sums[:, :-1] / sums[:, -1:]

    w = mean(ends.mean(axis=1))
    spread = mean((chords[:, :, None] * chords[:, None]).reshape(-1, d * d)).reshape(-1, d, d)
    variances, directions = np.linalg.eigh(spread)
    # The loose codes come last, and so do the directions in which a face extends.
    labels, normals = skeleton.labels(faces["codes"]), np.zeros((count, d, w.shape[1]))
    normals[..., -d:] = directions.transpose(0, 2, 1) * (exact.alpha_scale / widths)[:, None]
    query = Query.of(w, skeleton.sheet(faces["held"]), walls, labels, normals, 12)
    points = correct_points(exact, query, front.width)

    found = points.converged & np.all((variances > tolerances.RANK**2) | (labels >= 0), axis=1)
    watched = (points.values / points.units)[:, : skeleton.lam0] * faces["signs"]
    watched = np.where(exact.watchable(points.sheet)[:, : skeleton.lam0], watched, 0)
    found &= np.all(watched > -tolerances.ZERO, axis=1)
    metric, reach = exact.metric(w), np.zeros(count)
    np.maximum.at(reach, face, np.abs((ends[:, 0] - w[face]) / metric[face]).max(axis=1))
    found &= np.abs((points.w - w) / metric).max(axis=1) <= reach
    new = np.full(count, -1)
    if found.any():
        points, rows = take((points, faces), found)
        role = np.full(len(points.f), Role.MIDDLE)
        new[found] = skeleton.add_nodes(w=points.w, role=role, inertia=points.inertia, **rows)
        _extend(finished, exact, points, new[found])
    return new


def _extend(finished: Finished, exact: System, points: Examined, nodes: np.ndarray) -> None:
    """Faces that only the breaking of ties keeps apart have one centre."""
    x, *_, alpha = exact.split(points.w)
    scaled = np.hstack(
        [np.arcsinh(exact.from_origin(x) / exact.least_sizes), alpha / exact.alpha_scale]
    )
    group = row_groups(np.rint(scaled / tolerances.ZERO).astype(np.int64))
    finished.points = concatenate([finished.points, points])
    finished.cluster = np.append(finished.cluster, len(finished.leader) + group)
    finished.leader = np.append(finished.leader, nodes[np.unique(group, return_index=True)[1]])
