"""From the tracer's graph to a `Curve`."""

from typing import Any, NamedTuple

import numpy as np

from ..backend.trees import replace, take
from ..continuation.batches import Examined, Query, concatenate, settle_with_derivatives, stack
from ..continuation.fritz_john import Sheet, held_labels
from ..continuation.report import fields_of, no_points, on_device
from ..core.points import Points
from ..core.status import Status
from .arcs import Arc, Ending
from .curve import Branches, Curve, Definition, SingularPoints
from .tracer import Tracer


class _Piece(NamedTuple):
    w: np.ndarray
    sheet: Sheet
    endings: tuple[Ending, Ending]


def assemble(tracer: Tracer, status: Status) -> Curve:
    """Lay out the branches, each with its ends, and classify every point."""
    system, pieces = tracer.system, _pieces(tracer)
    offsets = np.cumsum([0] + [len(piece.w) for piece in pieces])
    endings = np.array([piece.endings for piece in pieces], int).reshape(-1, 2)
    is_singular = np.zeros(offsets[-1], bool)
    is_singular[offsets[:-1]], is_singular[offsets[1:] - 1] = (endings == Ending.SINGULAR).T
    examined = _polish(tracer, pieces, offsets) if pieces else no_points(system)
    fields = fields_of(system, examined, is_singular)
    branches = Branches(offsets, fields["kind"][(offsets[:-1] + offsets[1:]) // 2], endings)
    points, singular = on_device((Points(**fields), _singular_points(tracer)))
    interval = tracer.walls[:, 0]
    return Curve(
        points, singular, branches, status, interval, system, examined, is_singular, tracer.width
    )


def _pieces(tracer: Tracer) -> list[_Piece]:
    arcs = tracer.arcs + [arc for arc in tracer.running if arc.points and not arc.exit.covered]
    if not arcs:  # an isolated point, or nothing
        return [
            _Piece(j.point.w[None], j.point.sheet, (Ending.SINGULAR, Ending.SINGULAR))
            for j in tracer.junctions[:1]
        ]
    start = tracer.junctions[0]
    halves = [arc for arc in arcs if arc.origin is start and start.type == 1]
    if len(halves) != 2:
        return [_piece(arc) for arc in arcs]
    # A regular start is no end of a branch.
    back, on = map(_piece, halves)
    joined = _Piece(np.vstack([back.w[::-1], on.w[1:]]), on.sheet, (back.endings[1], on.endings[1]))
    return [joined] + [_piece(arc) for arc in arcs if arc not in halves]


def _piece(arc: Arc) -> _Piece:
    origin, sheet = arc.origin, arc.exit.sheet
    first, inner = arc.exit.w, arc.points
    if origin.bifurcation:  # the arc may have been picked up a little way out
        held = held_labels(sheet)
        centre = next(w for w, s in origin.working_sets if np.array_equal(held_labels(s), held))
        first, inner = centre, inner if np.allclose(centre, first, 1e-12, 0) else [first, *inner]
    last = [] if arc.last is None else [arc.last]
    if last and not inner:
        inner = [(first + last[0]) / 2]  # every branch needs a point that shows its kind
    plain = Ending.CLOSED if arc.ending == Ending.CLOSED else Ending.INTERVAL
    beginning = Ending.SINGULAR if origin.type > 1 else plain
    return _Piece(np.array([first, *inner, *last]), sheet, (beginning, arc.ending))


def _polish(tracer: Tracer, pieces: list[_Piece], offsets: np.ndarray) -> Examined:
    """Settle inner points on the plane across their branch. Ends stay as they were located."""
    system, w = tracer.system, np.vstack([piece.w for piece in pieces])
    owner = np.repeat(np.arange(len(pieces)), np.diff(offsets))
    steps = np.full(len(w), 8)
    steps[offsets[:-1]] = steps[offsets[1:] - 1] = 0
    normals = (np.roll(w, -1, axis=0) - np.roll(w, 1, axis=0)) / system.metric(w)
    sheet = take(stack([piece.sheet for piece in pieces]), owner)
    query = Query.at_fixed_alpha(system, w, sheet, steps, thorough=True)
    labels = np.where(steps[:, None] > 0, -1, query.labels)
    query = replace(query, labels=labels, normals=normals[:, None])
    parts = [
        settle_with_derivatives(system, take(query, slice(k, k + 256)), tracer.width)[0]
        for k in range(0, len(w), 256)  # in pieces, so that the matrices do not pile up
    ]
    return concatenate(parts)


def _singular_points(tracer: Tracer) -> SingularPoints:
    system = tracer.system
    found = sorted((j for j in tracer.junctions if j.type > 1), key=lambda j: j.point.w[-1])
    points = stack([j.point for j in found]) if found else no_points(system)

    def column(name: str, dtype: type) -> Any:
        return np.array([getattr(junction, name) for junction in found], dtype)

    scales = (system.lengths, system.f_scale, system.c_scale, system.alpha_scale)
    per_point: list[Any] = [np.broadcast_to(s, (len(found), *np.shape(s))) for s in scales]
    definition = Definition(points.w, points.sheet, column("label", int), *per_point)
    return SingularPoints(
        **fields_of(system, points, True),
        type=column("type", int),
        degenerate=column("degenerate", bool),
        delta=column("delta", int),
        mfcq=column("mfcq", bool),
        definition=definition,
    )
