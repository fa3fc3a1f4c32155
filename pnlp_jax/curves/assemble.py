"""From the tracer's graph to a `Curve`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.trees import replace, take
from ..continuation.batches import concatenate, stack
from ..continuation.definitions import Definition
from ..continuation.fritz_john import Sheet, held_labels
from ..continuation.queries import Examined, Query, correct_with_derivatives
from ..continuation.report import fields_of, no_points
from ..core.points import Points
from ..core.status import Status
from .arcs import Arc, Ending
from .curve import Branches, Curve, SingularPoints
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
    points, singular = jax.device_put((Points(**fields), _singular_points(tracer)))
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
    halves = [arc for arc in arcs if arc.origin is start and not start.is_singular]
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
    beginning = Ending.SINGULAR if origin.is_singular else plain
    return _Piece(np.array([first, *inner, *last]), sheet, (beginning, arc.ending))


def _polish(tracer: Tracer, pieces: list[_Piece], offsets: np.ndarray) -> Examined:
    """Correct inner points on the plane across their branch. Ends stay as they were located."""
    system, w = tracer.system, np.vstack([piece.w for piece in pieces])
    owner = np.repeat(np.arange(len(pieces)), np.diff(offsets))
    steps = np.full(len(w), 8)
    steps[offsets[:-1]] = steps[offsets[1:] - 1] = 1  # which only examines the point
    normals = (np.roll(w, -1, axis=0) - np.roll(w, 1, axis=0)) / system.metric(w)
    sheet = take(stack([piece.sheet for piece in pieces]), owner)
    thorough = any(junction.bifurcation for junction in tracer.junctions)
    query = Query.at_fixed_alpha(system, w, sheet, steps, thorough)
    labels = np.where(steps[:, None] > 1, -1, query.labels)
    query = replace(query, labels=labels, normals=normals[:, None])

    known = {_key(p.w, p.sheet): p for junction in tracer.junctions for p in junction.sides}
    found = {k: known.get(_key(w[k], take(sheet, k))) for k in np.flatnonzero(steps == 1)}
    reused = {k: take(point, None) for k, point in found.items() if point is not None}
    others = np.setdiff1d(np.arange(len(w)), [*reused])
    parts = [
        correct_with_derivatives(system, take(query, others[k : k + 256]), tracer.width).points
        for k in range(0, len(others), 256)  # in pieces, so that the matrices do not pile up
    ]
    return take(concatenate([*parts, *reused.values()]), np.argsort([*others, *reused]))


def _key(w: np.ndarray, sheet: Sheet) -> bytes:
    return w.tobytes() + held_labels(sheet).tobytes()


def _singular_points(tracer: Tracer) -> SingularPoints:
    system = tracer.system
    found = sorted((j for j in tracer.junctions if j.is_singular), key=lambda j: j.point.w[-1])
    points = stack([j.point for j in found]) if found else no_points(system)

    def column(name: str, dtype: type) -> Any:
        return np.array([getattr(junction, name) for junction in found], dtype)

    return SingularPoints(
        **fields_of(system, points, True),
        type=column("type", int),
        degenerate=column("degenerate", bool),
        delta=column("delta", int),
        mfcq=column("mfcq", bool),
        definition=Definition.of(system, points.w, points.sheet, column("label", int)),
    )
