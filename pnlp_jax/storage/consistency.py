"""Whether the arrays of a result fit each other. JAX clamps a wrong index, and NumPy broadcasts."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..applications.adequacy import Adequacy
from ..applications.learning import WarmStart
from ..applications.minimax.solve import Minimax
from ..applications.pareto import ParetoFront
from ..backend.trees import is_numeric
from ..bilevel.solve import BilevelSolution
from ..continuation.fritz_john import Sizes, System
from ..continuation.margins import NearestPoint
from ..continuation.report import Cusps
from ..core.points import Points, Solution
from ..curves.curve import Curve, SingularPoints
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..curves.path import Events, Path
from ..diagnosis.explain import Explanation
from ..manifold.boundaries.trace import BoundaryCurve
from ..manifold.reading.lookup import Index
from ..manifold.regions import Region
from ..manifold.result import Atlas
from ..model.layout import Layout

_ANY = None  # the length of an axis that nothing else fixes


def require_consistent(item: Any) -> None:
    """Raises ValueError. The parts of a record are checked before the record."""
    if isinstance(item, list | tuple):
        for part in item:
            require_consistent(part)
    elif dataclasses.is_dataclass(item):
        require_consistent([getattr(item, field.name) for field in dataclasses.fields(item)])
        for kind in reversed(type(item).__mro__):
            if kind in _RULES:
                _RULES[kind](item)


def _shape(name: str, array: Any, shape: tuple) -> None:
    found = np.shape(array)
    pairs = zip(found, shape, strict=True)
    if len(found) != len(shape) or any(wanted not in (size, _ANY) for size, wanted in pairs):
        raise ValueError(f"`{name}` has shape {found}, but the other arrays need {shape}")


def _fields(record: Any, names: str, *shape: int | None) -> None:
    for name in names.split():
        _shape(f"{type(record).__name__}.{name}", getattr(record, name), shape)


def _indices(record: Any, name: str, stop: int, *shape: int | None, start: int = 0) -> None:
    _fields(record, name, *shape)
    array = np.asarray(getattr(record, name))
    if array.size and (array.dtype.kind not in "iu" or array.min() < start or array.max() >= stop):
        raise ValueError(f"`{type(record).__name__}.{name}` needs indices below {stop}")


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree) if is_numeric(leaf)]


def _leaves(name: str, tree: Any, batch: tuple, shapes: Any) -> None:
    found, expected = _shapes(tree), [batch + shape for shape in shapes]
    if found != expected:
        raise ValueError(f"`{name}` has shapes {found}, but the other arrays need {expected}")


def _rows(name: str, tree: Any, batch: tuple) -> None:
    _leaves(name, tree, batch, [shape[len(batch) :] for shape in _shapes(tree)])


def _watched(layout: Layout) -> int:
    """How many inequalities and bounds a result shows."""
    return layout.inequalities + 2 * layout.u.size * layout.has_bounds


def _layout(layout: Layout) -> None:
    for name, rows, size in (
        ("g", layout.g, layout.inequalities),
        ("h", layout.h, layout.equalities),
    ):
        if rows is not None and rows.size != size:
            raise ValueError(f"`{name}` has {rows.size} rows, but the other arrays need {size}")
    if layout.soft_rows is not None:
        _indices(layout, "soft_rows", layout.inequalities + layout.equalities, _ANY)
        _shape("soft_rows", layout.slack_rows, (layout.slacks,))


def _points(points: Points) -> None:
    batch, layout = np.shape(points.f), points.layout
    bounds = _watched(layout) - layout.inequalities
    _leaves("u", points.u, batch, layout.u.shapes)
    _leaves("alpha", points.alpha, batch, layout.alpha.shapes)
    _fields(points, "kind residual linear_index quadratic_index", *batch)
    _fields(points, "active", *batch, _watched(layout))
    _fields(points.fritz_john, "lam0", *batch)
    if layout.kinks:
        _fields(points, "kinks", *batch, sum(group.count for group in layout.kinks))
    for name, size in (
        ("mu", layout.inequalities),
        ("lam", layout.equalities),
        ("mu_bounds", bounds),
    ):
        _fields(points, name, *batch, size)
        _fields(points.fritz_john, name, *batch, size)


def _unknowns(sizes: Sizes) -> int:
    return 2 * sizes.n + sizes.m + 1 + sizes.d


def _scales(record: Any, sizes: Sizes, *batch: int) -> None:
    _fields(record, "f_scale", *batch)
    for name, size in zip(("lengths", "c_scale", "alpha_scale"), sizes, strict=True):
        _fields(record, name, *batch, size)


def _on_sheets(record: Any, sizes: Sizes, *batch: int) -> None:
    _fields(record, "w", *batch, _unknowns(sizes))
    _fields(record.sheet, "active", *batch, sizes.m)
    _fields(record.sheet, "side", *batch, sizes.n)


def _system(system: System) -> None:
    _scales(system, system.sizes)
    _fields(system, "c_offset", system.sizes.m)
    _fields(system.model, "lower upper", system.sizes.n)
    if system.origin is not None:
        _fields(system, "origin", system.sizes.n)


def _defined(points: Any) -> None:
    batch, layout = np.shape(points.f), points.layout
    sizes = Sizes(layout.variables, layout.constraints, layout.alpha.size)
    _fields(points.definition, "label", *batch)
    _scales(points.definition, sizes, *batch)
    _on_sheets(points.definition, sizes, *batch)
    if points.definition.origin is not None:
        _fields(points.definition, "origin", *batch, sizes.n)


def _singular_points(points: SingularPoints) -> None:
    _fields(points, "type degenerate delta mfcq", *np.shape(points.f))
    _defined(points)


def _events(events: Events) -> None:
    _fields(events, "type jumped", *np.shape(events.f))
    _defined(events)


def _path(path: Path) -> None:
    for points in path.solutions, path.events:
        _fields(points, "f", *np.shape(path.status), _ANY)


def _nearest_point(near: NearestPoint) -> None:
    d = len(near.centre)
    _fields(near, "units", d)
    _fields(near, "box", 2, d)
    _fields(near, "planes", d - 1, _ANY)
    _indices(near, "walls", 2 * d, d - 1, start=-1)


def _curve(curve: Curve) -> None:
    count, branches, examined = len(curve.points), curve.branches, curve._examined
    _fields(curve, "interval", 2)
    _fields(curve, "_is_singular", count)
    _fields(branches, "ending", len(branches), 2)
    _indices(branches, "offsets", count + 1, len(branches) + 1)
    if np.any(np.diff(branches.offsets) < 0) or branches.offsets[-1] != count:
        raise ValueError("`Branches.offsets` do not divide the points")
    _rows("Curve._examined", examined, (count,))
    _on_sheets(examined, curve._system.sizes, count)
    _fields(examined, "inertia", count, 3)
    _fields(examined, "units", *np.shape(examined.values))


def _diagram(diagram: Diagram) -> None:
    count, none = len(diagram.curves), diagram.no_jumps
    _fields(diagram, "interval", 2)
    _fields(none, "t", len(none))
    _indices(none, "curve", count, len(none))
    for jump in diagram.jumps:
        _indices(jump, "source", count, start=-1)
        _indices(jump, "target", count)


def _atlas(atlas: Atlas) -> None:
    nodes, regions, sizes = len(atlas.points), len(atlas.regions), atlas._system.sizes
    _indices(atlas, "simplices", nodes, _ANY, sizes.d + 1)
    _indices(atlas, "simplex_regions", regions, len(atlas.simplices))
    _fields(atlas.unresolved, "alpha size", len(atlas.unresolved), sizes.d)
    for boundary in atlas.boundaries:
        _indices(boundary, "regions", regions, _ANY)
        _indices(boundary, "facets", nodes, _ANY, sizes.d)
    if (marks := atlas._landmarks) is not None:
        _indices(marks, "facets", len(marks.switches), _ANY, sizes.d)
    _index(atlas._index, sizes, max(regions, 1))  # its empty arrays have a row of zeros


def _index(index: Index, sizes: Sizes, regions: int) -> None:
    nodes, simplices, d = len(index.w), len(index.corners), sizes.d
    _fields(index, "box", 2, d)
    _fields(index, "w", nodes, _unknowns(sizes))
    _fields(index, "f turning", nodes)
    _indices(index, "corners", nodes, simplices, d + 1)
    _indices(index, "region", regions, simplices)
    _fields(index, "inverse", simplices, d, d)
    _fields(index, "reach", simplices)
    _fields(index, "active", regions, sizes.m)
    _fields(index, "side", regions, sizes.n)
    _shape("Index.ticks", [ticks[0] for ticks in index.ticks], (d,))
    cells = math.prod(len(ticks) - 1 for ticks in index.ticks)
    if (splits := index.splits) is not None:
        cells += 2 * int(np.count_nonzero(splits.half >= 0))
        _indices(splits, "half", cells - 1, cells, start=-1)
        _indices(splits, "axis", d, cells)
        _fields(splits, "cut", cells)
    _indices(index, "sheets", simplices + 1, cells, _ANY, 2)
    _indices(index, "ranges", simplices + 1, cells, 2)


def _boundary_curve(curve: BoundaryCurve) -> None:
    _fields(curve, "box", 2, curve.points.layout.alpha.size)
    _fields(curve, "approach", 2, curve.points.layout.alpha.size)


def _bilevel_solution(solution: BilevelSolution) -> None:
    batch = np.shape(solution.F)
    _fields(solution, "f residual status exhaustive finished", *batch)
    _fields(solution, "mu lam", *batch, _ANY)
    _fields(solution, "_is_other", *np.shape(solution._runs.F))
    point = [shape[len(batch) :] for shape in _shapes((solution.x, solution.y))]
    for runs in solution.starts, solution._runs:
        _fields(runs, "F", *batch, _ANY)
        _fields(runs, "status steps", *np.shape(runs.F))
        _leaves("Runs.x, Runs.y", (runs.x, runs.y), np.shape(runs.F), point)


def _pareto_front(front: ParetoFront) -> None:
    count, objectives = len(front.objectives), len(front.labels)
    _fields(front, "objectives weights", count, objectives)
    _fields(front, "_ideal _span", objectives)
    _leaves("ParetoFront.u", front.u, (count,), front.packing.shapes)


def _in_box_of(record: Any, name: str, atlas: Atlas | None) -> None:
    if atlas is not None:
        _shape(name, np.ravel(getattr(record, name)), atlas.box.shape[1:])


def _warm_start(network: WarmStart) -> None:
    width, variables = network._layout.alpha.size, network._layout.u.size
    _fields(network, "_alpha", 2, width)
    _fields(network, "_x _bounds", 2, variables)
    for weight, bias in network._layers:
        _shape("WarmStart._layers", weight, (len(bias), width))
        width = len(bias)
    _shape("WarmStart._layers", network._layers[-1][1], (variables,))


def _explanation(explanation: Explanation) -> None:
    columns = list(explanation.history.values())
    for column in columns:
        _shape("Explanation.history", column, np.shape(columns[0]))


_RULES: dict[type, Callable[[Any], None]] = {
    Layout: _layout,
    Points: _points,
    Solution: lambda solution: _fields(solution, "status steps", *np.shape(solution.f)),
    SingularPoints: _singular_points,
    Cusps: _defined,
    Events: _events,
    Path: _path,
    NearestPoint: _nearest_point,
    System: _system,
    Curve: _curve,
    Diagram: _diagram,
    Homotopy: lambda homotopy: _fields(homotopy, "on_ball", len(homotopy.points)),
    Atlas: _atlas,
    BoundaryCurve: _boundary_curve,
    BilevelSolution: _bilevel_solution,
    ParetoFront: _pareto_front,
    Minimax: lambda minimax: _in_box_of(minimax, "u", minimax.atlas),
    Region: lambda region: _fields(region, "active", _watched(region.layout)),
    Adequacy: lambda adequacy: _in_box_of(adequacy, "alpha", adequacy._atlas),
    WarmStart: _warm_start,
    Explanation: _explanation,
}
