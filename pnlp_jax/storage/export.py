"""Results as tables."""

from typing import Any, NamedTuple

import numpy as np

from ..applications.adequacy import Adequacy
from ..applications.control.controller import Controller
from ..applications.minimax.solve import Minimax
from ..applications.pareto import ParetoFront
from ..backend.strictness import lenient
from ..backend.trees import Packing
from ..bilevel.solve import BilevelSolution
from ..core.classification import Kind
from ..core.points import Points, inequality_labels, working_set, working_set_labels
from ..core.status import Status
from ..curves.curve import Curve, SingularPoints
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..curves.path import Path
from ..diagnosis.explain import Explanation
from ..local.log import COLUMNS, Method
from ..manifold.boundaries.trace import BoundaryCurve
from ..manifold.result import Atlas
from ..model.layout import Layout
from .names import distinct

Columns = dict[str, np.ndarray]


class Entry(NamedTuple):
    """A column that the user named."""

    root: str  # what it is a part of, such as "u"
    name: str
    values: np.ndarray


@lenient
def table(result: Any) -> Columns:
    """Give the points of a result as named columns, which `pandas.DataFrame` takes as they are.

    Args:
        result: Any result but a `WarmStart`.

    Returns:
        A dict of NumPy arrays with a row for each point. There is a column for each parameter and
        each variable, under the problem's names. Then come ``"f"``, ``"kind"``, ``"residual"``,
        the multiplier and the activity of each constraint, and what the type of result adds, such
        as ``"status"`` or ``"branch"``. A name that is taken gets a prefix, as in ``"u.f"``.

        An `Explanation` gives its steps instead, a `ParetoFront` its variables and objectives, and
        a `BilevelSolution` the end of each start.

    Raises:
        TypeError: If `result` has no points.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> solutions = pn.sweep(problem, 0.0, [0.25, 0.5, 2.0])
        >>> columns = pn.table(solutions)
        >>> list(columns)[:6]
        ['alpha', 'u', 'f', 'kind', 'residual', 'status']
        >>> columns["active: u at upper"].tolist()
        [False, False, True]
    """
    match result:
        case Points():
            return _of_points(result)
        case Curve():
            return _of_curve(result)
        case Diagram():
            parts = [
                _of_curve(c, curve=np.full(len(c.points), k)) for k, c in enumerate(result.curves)
            ]
            if not parts:
                return {}
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        case Homotopy():
            return _of_points(result.points, on_ball=np.asarray(result.on_ball))
        case Path():
            return _of_points(result.solutions)
        case Explanation():
            names = "step", *COLUMNS
            columns = {name: np.asarray(result.history[name]) for name in names}
            return columns | {"method": _words(columns["method"], Method)}
        case Atlas() | BoundaryCurve():
            return _of_points(result.points)
        case Adequacy(atlas=None):
            return {} if result.nominal is None else _of_points(result.nominal)
        case ParetoFront():
            labels = distinct([("f", label) for label in result.labels])
            objectives = dict(zip(labels, np.asarray(result.objectives).T, strict=True))
            return _joined(_entries(result.packing, "u", result.u, (len(result),)), objectives)
        case BilevelSolution():
            runs, shape = result.starts, np.shape(result.starts.F)
            x, y = (
                _entries(Packing.of(t, batch_axes=len(shape)), n, t, shape)
                for n, t in (("x", runs.x), ("y", runs.y))
            )
            return _joined(x + y, {"F": np.ravel(runs.F), "status": _words(runs.status, Status)})
    if isinstance(result, Adequacy | Controller | Minimax):
        return table(result.atlas)
    raise TypeError(f"`result` must be a result that has points, not a {type(result).__name__}.")


def _entries(packing: Packing, root: str, tree: Any, shape: tuple[int, ...]) -> list[Entry]:
    flat = np.asarray(packing.pack(tree, float, shape)).reshape(int(np.prod(shape)), packing.size)
    return [Entry(root, *pair) for pair in zip(packing.labels(root), flat.T, strict=True)]


def _joined(entries: list[Entry], own: Columns) -> Columns:
    """The user's columns, then ours. A variable may be called "f", or like a parameter."""
    names = distinct([(entry.root, entry.name) for entry in entries], reserved=own)
    return {name: entry.values for name, entry in zip(names, entries, strict=True)} | own


def _words(codes: Any, names: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in names])[np.ravel(codes)]


def _of_curve(curve: Curve, /, **more: np.ndarray) -> Columns:
    branch = np.repeat(np.arange(len(curve.branches)), np.diff(curve.branches.offsets))
    return _of_points(curve.points, branch=branch, **more)


def _of_points(points: Points, **more: np.ndarray) -> Columns:
    layout, shape, count = points.layout, np.shape(points.f), np.size(points.f)
    own = {
        "f": np.ravel(points.f),
        "kind": _words(points.kind, Kind),
        "residual": np.ravel(points.residual),
    }
    if hasattr(points, "status"):
        own["status"] = _words(points.status, Status)
    if isinstance(points, SingularPoints):
        own |= {
            name: np.ravel(getattr(points, name))
            for name in ("type", "degenerate", "delta", "mfcq")
        }
    (rows, bounds), held = _constraint_names(layout), working_set(points)
    kinks = working_set_labels(layout)[layout.inequalities + len(bounds) :]
    for prefix, labels, values in (
        ("multiplier", rows, np.concatenate([points.mu, points.lam], axis=-1)),
        ("multiplier", bounds, points.mu_bounds),
        ("active", rows[: layout.inequalities] + bounds + kinks, held),
    ):
        flat = np.asarray(values).reshape(count, len(labels))
        own |= {f"{prefix}: {label}": column for label, column in zip(labels, flat.T, strict=True)}
    alpha = _entries(layout.alpha, "alpha", points.alpha, shape)
    return _joined(alpha + _entries(layout.u, "u", points.u, shape), own | more)


def _constraint_names(layout: Layout) -> tuple[list[str], list[str]]:
    """Of the rows, and of the bounds. The dicts that g and h return may share a key."""
    bounds = inequality_labels(layout)[layout.inequalities :]
    roots = "g" * layout.inequalities + "h" * layout.equalities + "u" * len(bounds)
    names = distinct(list(zip(roots, layout.row_labels + bounds, strict=True)))
    return names[: len(layout.row_labels)], names[len(layout.row_labels) :]
