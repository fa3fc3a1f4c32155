"""From the skeleton to simplices, in any dimension.

Loosening k of a node's conditions gives a corner of a k-dimensional face, and the corners that
edges join make up the face. Each face is then triangulated by pulling: as the cone from its
first node over those of its sides that avoid that node. One order of the nodes serves all
faces, so neighbours agree on the side that they share.
"""

import dataclasses
import itertools

import numpy as np

from .nodes import components
from .skeleton import SLACK, SLOTS, Skeleton

_TIGHT = -1


@dataclasses.dataclass
class Cells:
    """The d-dimensional faces, and their simplices."""

    simplices: np.ndarray  # rows of nodes; the last two are the ends of `edge`
    cell: np.ndarray  # of each simplex
    edge: np.ndarray  # of each simplex
    # For each cell, an edge and the slot into which each of that edge's codes is loosened:
    witness: np.ndarray
    slots: np.ndarray
    # For each simplex, the slots of its own edge.
    edge_slots: np.ndarray


def triangulate(skeleton: Skeleton, rank: np.ndarray, cells: np.ndarray, keep: str) -> Cells:
    d, ends = skeleton.d, skeleton.edges.ends
    along = skeleton.along(ends[:, 0])
    allowed = skeleton.open_slots(along, cells, keep)
    choices = [[_TIGHT, *np.flatnonzero(allowed[:, k].any(axis=0))] for k in range(d - 1)]
    by_dimension: list[list[tuple]] = [[] for _ in range(d)]
    for choice in itertools.product(*choices):
        by_dimension[sum(slot != _TIGHT for slot in choice)].append(choice)

    node_of_rank, count = np.argsort(rank), len(ends)
    faces = {by_dimension[0][0]: np.arange(count)}
    simplices, owner, edge = ends[..., 0], np.arange(count), np.arange(count)
    apex = rank[simplices].min(axis=1)
    witness, slots = np.arange(count), np.zeros((count, 0), np.int8)
    for dimension in range(1, d):
        lower, lower_apex = faces, apex
        faces, face_count = _faces(skeleton, along["codes"], allowed, by_dimension[dimension])
        apex, pairs = np.full(face_count, len(rank)), [np.zeros(0, np.int64)]
        witness, slots = np.zeros(face_count, int), np.zeros((face_count, d - 1), np.int8)
        for choice, face in faces.items():
            edges = np.flatnonzero(face >= 0)
            witness[face[edges]], slots[face[edges]] = edges, choice
            for k in np.flatnonzero(np.array(choice) != _TIGHT):
                side = lower[(*choice[:k], _TIGHT, *choice[k + 1 :])][edges]
                pairs.append(np.unique(face[edges].astype(np.int64) * len(lower_apex) + side))
        face, side = np.divmod(np.unique(np.concatenate(pairs)), len(lower_apex))
        np.minimum.at(apex, face, lower_apex[side])
        opposite = lower_apex[side] != apex[face]
        which, rows = expand(owner, len(lower_apex), side[opposite])
        owner, edge = face[opposite][which], edge[rows]
        simplices = np.column_stack([node_of_rank[apex[owner]].astype(np.int32), simplices[rows]])

    edge_slots = np.zeros((len(edge), d - 1), np.int8)
    for choice, face in faces.items():
        edge_slots[face[edge] == owner] = choice
    return Cells(simplices, owner, edge, witness, slots, edge_slots)


def _faces(
    skeleton: Skeleton, codes: np.ndarray, allowed: np.ndarray, choices: list[tuple]
) -> tuple[dict, int]:
    """For each way to loosen an edge's codes, the face that each edge then lies in, or -1."""
    d, base = skeleton.d, SLOTS + 1
    node, position, slot = skeleton.edges.ends.astype(np.int64).transpose(2, 0, 1)
    # A face runs through an extra node, so its two sides make one corner.
    slot = np.where(skeleton.nodes.codes[node, position] == skeleton.extra, 0, slot)
    own = node * base**d + (slot + 1) * base**position
    members, corners = [], [own[:0]]
    for choice in choices:
        valid = np.ones(len(node), bool)
        for k, loosened in enumerate(choice):
            valid &= allowed[:, k, loosened] if loosened != _TIGHT else True
        valid &= ~skeleton.holds_both_bounds(codes[:, [_TIGHT < slot < SLACK for slot in choice]])
        edges = np.flatnonzero(valid)
        at = position[edges]
        others = sum((s + 1) * base ** (k + (k >= at)) for k, s in enumerate(choice))
        members.append(edges)
        corners.append(own[edges] + others)
    names, joined = np.unique(np.concatenate(corners), return_inverse=True)
    joined = joined.reshape(-1, 2)
    face = components(len(names), *joined.T)
    faces, start = {}, 0
    for choice, edges in zip(choices, members, strict=True):
        faces[choice] = np.full(len(node), -1, np.int32)
        faces[choice][edges] = face[joined[start : start + len(edges), 0]]
        start += len(edges)
    return faces, int(face.max(initial=-1)) + 1


def expand(owner: np.ndarray, count: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given items sorted by owner: for all items of the wanted owners, the index into `wanted`
    and the item."""
    starts = np.searchsorted(owner, np.arange(count + 1))
    sizes = np.diff(starts)[wanted]
    which = np.repeat(np.arange(len(wanted)), sizes)
    return which, np.arange(len(which)) + (starts[wanted] - np.cumsum(sizes) + sizes)[which]


def sheets_of(skeleton: Skeleton, cells: Cells) -> dict[str, np.ndarray]:
    """The working set, signs and grid cell of each cell."""
    sheet = skeleton.along(skeleton.edges.ends[cells.witness, 0])
    cell, position = np.nonzero(sheet["codes"] < skeleton.lam0)
    code, slot = sheet["codes"][cell, position], cells.slots[cell, position]
    sheet["held"][cell, code], sheet["signs"][cell, code] = slot < SLACK, np.where(slot % 2, -1, 1)
    cell, position = np.nonzero(sheet["codes"] >= skeleton.first_wall)
    axis = sheet["codes"][cell, position] - skeleton.first_wall
    sheet["place"][cell, axis] += 1 - 2 * cells.slots[cell, position]
    return sheet
