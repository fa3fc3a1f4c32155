"""From the skeleton to simplices, in any dimension.

Loosening k of a node's conditions gives a corner of a k-dimensional face, and the corners that
edges join make up the face. Each face is then triangulated by pulling: as the cone from its
first node over those of its sides that avoid that node. One order of the nodes serves all
faces, so neighbours agree on the side that they share.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from ...backend.trees import take
from ..growth.front import Front
from ..growth.skeleton import SLACK, SLOTS, Role, Skeleton
from .facets import row_groups, row_keys
from .nodes import components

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


def triangulate(front: Front, rank: np.ndarray, add_centres: Callable) -> Cells:
    """`add_centres(faces, outline)` is asked for a node inside the faces that need one."""
    skeleton, d, ends = front.skeleton, front.skeleton.d, front.skeleton.edges.ends
    along = skeleton.along(ends[:, 0])
    node_of_rank, count = np.argsort(rank), len(ends)
    singular = np.sum(skeleton.nodes.role < Role.MIDDLE)  # these stay ahead of the centres
    faces = {(_TIGHT,) * (d - 1): np.arange(count)}
    simplices, owner, edge = ends[..., 0], np.arange(count), np.arange(count)
    apex, place = rank[simplices].min(axis=1), along["place"]
    witness, slots = np.arange(count), np.zeros((count, 0), np.int8)
    for loose in range(1, d):
        lower, lower_apex, lower_place = faces, apex, place
        faces, face_count = _faces(front, along, loose)
        witness, slots = _witnesses(faces, face_count, d)
        place = _loosened_place(skeleton, along["codes"][witness], along["place"][witness], slots)
        face, side = _sides(faces, lower, len(lower_apex))
        apex = np.full(face_count, len(node_of_rank))
        np.minimum.at(apex, face, lower_apex[side])

        # Where a wall consists of several sides, a cone from a node on that wall is partly flat.
        wall = (lower_place[side] % 2 == 0) & (place[face] % 2 == 1)
        wall &= skeleton.nodes.place[node_of_rank[apex[face]]] == lower_place[side]
        flat = wall.any(axis=1) & (lower_apex[side] != apex[face]) & (apex[face] >= singular)
        if front.grid.splits is not None and (lacking := np.unique(face[flat])).size:
            inside = _inside(skeleton, witness[lacking], slots[lacking])
            centres = add_centres(inside, _outline(faces, lacking))
            lacking, centres = lacking[centres >= 0], centres[centres >= 0]
            node_of_rank = np.insert(node_of_rank, singular, centres)
            apex, lower_apex = (v + len(lacking) * (v >= singular) for v in (apex, lower_apex))
            apex[lacking] = singular + np.arange(len(lacking))

        opposite = lower_apex[side] != apex[face]
        which, rows = expand(owner, len(lower_apex), side[opposite])
        owner, edge = face[opposite][which], edge[rows]
        simplices = np.column_stack([node_of_rank[apex[owner]].astype(np.int32), simplices[rows]])

    if front.grid.splits is not None:
        # A fold cannot give way to a centre, so both sides of a wall can make one flat simplex.
        group = row_groups(np.sort(simplices, axis=1))
        simplices, owner, edge = take((simplices, owner, edge), np.bincount(group)[group] != 2)
    edge_slots = np.zeros((len(edge), d - 1), np.int8)
    for choice, face in faces.items():
        edge_slots[face[edge] == owner] = choice
    return Cells(simplices, owner, edge, witness, slots, edge_slots)


def polygons(front: Front) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place of each two-dimensional face, and all pairs of such a face and one of its edges."""
    skeleton = front.skeleton
    along = skeleton.along(skeleton.edges.ends[:, 0])
    faces, count = _faces(front, along, 1)
    witness, slots = _witnesses(faces, count, skeleton.d)
    place = _loosened_place(skeleton, along["codes"][witness], along["place"][witness], slots)
    return place, *_outline(faces, np.arange(count))


def _faces(front: Front, along: dict[str, np.ndarray], loose: int) -> tuple[dict, int]:
    """For each way to loosen so many of an edge's codes, the face that it then lies in, or -1."""
    skeleton, codes, d, base = front.skeleton, along["codes"], front.skeleton.d, SLOTS + 1
    allowed = skeleton.open_slots(along, front.grid.cells, front.keep)
    options = [[_TIGHT, *np.flatnonzero(allowed[:, k].any(axis=0))] for k in range(d - 1)]
    choices = [c for c in itertools.product(*options) if c.count(_TIGHT) == d - 1 - loose]
    node, position, slot = skeleton.edges.ends.astype(np.int64).transpose(2, 0, 1)
    # A corner is known by its node, its sheet and its face of the grid. So the two sides of an
    # extra node make one, and so do those of a hanging node.
    own = node * base**d
    own += (slot + 1) * base**position * (skeleton.nodes.codes[node, position] <= skeleton.lam0)
    members, corners = [], [np.zeros((0, 2), np.uint64)]
    for choice in choices:
        valid = np.ones(len(node), bool)
        for k, loosened in enumerate(choice):
            valid &= allowed[:, k, loosened] if loosened != _TIGHT else True
        valid &= ~skeleton.holds_both_bounds(codes[:, [_TIGHT < slot < SLACK for slot in choice]])
        edges = np.flatnonzero(valid)
        place = _loosened_place(skeleton, codes[edges], along["place"][edges], np.array(choice))
        grid_face = front.grid.face_of(place)
        exists = np.all(grid_face % 2 == place % 2, axis=1)  # else a wall has ended
        edges, grid_face = edges[exists], grid_face[exists]
        at, is_event = position[edges], codes[edges, :, None] <= skeleton.lam0
        others = sum(
            (s + 1) * base ** (k + (k >= at)) * is_event[:, k] for k, s in enumerate(choice)
        )
        members.append(edges)
        corners.append((own[edges] + others).astype(np.uint64) + row_keys(grid_face)[:, None])
    names, joined = np.unique(np.concatenate(corners), return_inverse=True)
    joined = joined.reshape(-1, 2)
    face = components(len(names), *joined.T)
    faces, start = {}, 0
    for choice, edges in zip(choices, members, strict=True):
        faces[choice] = np.full(len(node), -1, np.int32)
        faces[choice][edges] = face[joined[start : start + len(edges), 0]]
        start += len(edges)
    return faces, int(face.max(initial=-1)) + 1


def _witnesses(faces: dict, count: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    witness, slots = np.zeros(count, int), np.zeros((count, d - 1), np.int8)
    for choice, face in faces.items():
        witness[face[face >= 0]], slots[face[face >= 0]] = np.flatnonzero(face >= 0), choice
    return witness, slots


def _sides(faces: dict, lower: dict, lower_count: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a face and one of its sides, by rising face."""
    pairs = [np.zeros(0, np.int64)]
    for choice, face in faces.items():
        for k in np.flatnonzero(np.array(choice) != _TIGHT):
            side = lower[(*choice[:k], _TIGHT, *choice[k + 1 :])]
            both = (face >= 0) & (side >= 0)
            pairs.append(face[both].astype(np.int64) * lower_count + side[both])
    keys = np.sort(np.concatenate(pairs))
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], lower_count)


def _outline(faces: dict, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of an index into `wanted` and an edge of that face."""
    edges = [np.flatnonzero(np.isin(face, wanted)) for face in faces.values()]
    found = np.concatenate([face[k] for face, k in zip(faces.values(), edges, strict=True)])
    return np.searchsorted(wanted, found), np.concatenate(edges)


def _loosened_place(
    skeleton: Skeleton, codes: np.ndarray, place: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    slots, place = np.broadcast_to(slots, codes.shape), place.copy()
    row, position = np.nonzero((codes >= skeleton.first_wall) & (slots != _TIGHT))
    place[row, codes[row, position] - skeleton.first_wall] += 1 - 2 * slots[row, position]
    return place


def _inside(skeleton: Skeleton, witness: np.ndarray, slots: np.ndarray) -> dict[str, np.ndarray]:
    """What holds inside faces, as for a node. `extra` stands for each code that is loose."""
    face = skeleton.along(skeleton.edges.ends[witness, 0])
    codes = face["codes"]
    row, position = np.nonzero((codes < skeleton.lam0) & (slots != _TIGHT))
    code, slot = codes[row, position], slots[row, position]
    face["held"][row, code], face["signs"][row, code] = slot < SLACK, np.where(slot % 2, -1, 1)
    face["place"] = _loosened_place(skeleton, codes, face["place"], slots)
    tight = np.sort(np.where(slots == _TIGHT, codes, skeleton.extra), axis=1)
    face["codes"] = np.column_stack([tight, np.full(len(tight), skeleton.extra)])
    return face | {"held": skeleton.with_tight(face["held"], face["codes"])}


def expand(owner: np.ndarray, count: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given items sorted by owner: for all items of the wanted owners, the index into `wanted`
    and the item."""
    starts = np.searchsorted(owner, np.arange(count + 1))
    sizes = np.diff(starts)[wanted]
    which = np.repeat(np.arange(len(wanted)), sizes)
    return which, np.arange(len(which)) + (starts[wanted] - np.cumsum(sizes) + sizes)[which]


def sheets_of(skeleton: Skeleton, cells: Cells) -> dict[str, np.ndarray]:
    """The working set, signs and place of each cell."""
    return _inside(skeleton, cells.witness, cells.slots)
