"""Results for other tools: tables and meshes."""

from typing import Any

import numpy as np

from ..applications.adequacy import Adequacy
from ..applications.control import Controller
from ..applications.minimax import Minimax
from ..applications.pareto import ParetoFront
from ..backend.trees import Packing
from ..bilevel.solve import BilevelSolution
from ..core.classification import Kind
from ..core.points import Points, inequality_labels
from ..core.status import Status
from ..curves.curve import Curve, SingularPoints
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..fileformat.archive import PathLike
from ..manifold.result import Atlas

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
Columns = dict[str, np.ndarray]


def table(result: Any) -> Columns:
    """A result's points as columns of one length, which ``pandas.DataFrame`` takes as they are.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0, names={"u": ["speed"]})
        >>> pn.table(pn.sweep(problem, 0.0, [0.25, 0.5, 2.0]))["speed"].round(6).tolist()
        [0.25, 0.5, 1.0]
    """
    match result:
        case Points():
            return _of_points(result)
        case Curve():
            branch = np.repeat(np.arange(len(result.branches)), np.diff(result.branches.offsets))
            return _of_points(result.points) | {"branch": branch}
        case Diagram():
            parts = [
                table(c) | {"curve": np.full(len(c.points), k)} for k, c in enumerate(result.curves)
            ]
            return (
                {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
                if parts
                else {}
            )
        case Homotopy():
            return _of_points(result.points) | {"on_ball": np.asarray(result.on_ball)}
        case Atlas():
            return _of_points(result.points)
        case ParetoFront():
            objectives = dict(zip(result.labels, np.asarray(result.objectives).T, strict=True))
            return _columns(result.packing, "u", result.u, (len(result),)) | objectives
        case BilevelSolution():
            runs, shape = result.starts, np.shape(result.starts.F)
            x, y = (
                _columns(Packing.of(t, batch_axes=len(shape)), n, t, shape)
                for n, t in (("x", runs.x), ("y", runs.y))
            )
            return x | y | {"F": np.ravel(runs.F), "status": _words(runs.status, Status)}
    if isinstance(result, Adequacy | Controller | Minimax):
        return table(result.atlas)
    raise TypeError(f"`result` must be a result that has points, not a {type(result).__name__}.")


def _columns(packing: Packing, root: str, tree: Any, shape: tuple[int, ...]) -> Columns:
    flat = np.asarray(packing.pack(tree, float, shape)).reshape(int(np.prod(shape)), packing.size)
    return dict(zip(packing.labels(root), flat.T, strict=True))


def _words(codes: Any, names: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in names])[np.ravel(codes)]


def _of_points(points: Points) -> Columns:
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
    inequalities = inequality_labels(layout)
    for prefix, labels, values in (
        ("multiplier", layout.row_labels, np.concatenate([points.mu, points.lam], axis=-1)),
        ("multiplier", inequalities[layout.inequalities :], points.mu_bounds),
        ("active", inequalities, points.active),
    ):
        rows = np.asarray(values).reshape(count, len(labels))
        own |= {f"{prefix}: {label}": column for label, column in zip(labels, rows.T, strict=True)}
    columns: Columns = {}
    for root, packing, tree in (("alpha", layout.alpha, points.alpha), ("u", layout.u, points.u)):
        for label, column in _columns(packing, root, tree, shape).items():
            # A variable may be called "f", or share its name with a parameter.
            columns[f"{root}.{label}" if label in own or label in columns else label] = column
    return columns | own


def save_mesh(path: PathLike, atlas: Atlas, *, height: str = "f") -> None:
    """Write an atlas of one to three parameters to a mesh file, such as .vtu for ParaView.

    Every numeric column of `table` becomes point data, and the regions become cell data. It
    needs meshio: install the extra ``mesh``.

    Args:
        path: The file; its suffix chooses the format.
        atlas: The atlas.
        height: The column that serves as the next coordinate after one or two parameters.
    """
    try:
        import meshio
    except ImportError as error:
        raise ImportError('`save_mesh` needs meshio. Install it: pip install ".[mesh]"') from error
    if not isinstance(atlas, Atlas):
        raise TypeError(f"`atlas` must be an Atlas, not a {type(atlas).__name__}.")
    count, d = len(atlas.points), atlas.box.shape[1]
    if d not in _CELL_TYPES:
        raise ValueError(f"Mesh files hold up to 3 dimensions, but `atlas` has {d}. Use `table`.")
    columns = table(atlas) | {"kind": np.asarray(atlas.points.kind)}
    if height not in columns:
        raise ValueError(f"`height` must be one of {list(columns)[:12]}, but it is {height!r}.")
    alpha = np.asarray(atlas.points.alpha).reshape(count, d)
    coordinates = np.column_stack([alpha, columns[height], np.zeros(count)])[:, :3]
    kinds = np.array([int(region.kind) for region in atlas.regions], int)[atlas.simplex_regions]
    data = {name.replace(" ", "_"): np.nan_to_num(v.astype(float)) for name, v in columns.items()}
    cell_data: Any = {"region": [atlas.simplex_regions], "region_kind": [kinds]}
    meshio.write(
        path, meshio.Mesh(coordinates, [(_CELL_TYPES[d], atlas.simplices)], data, cell_data)
    )
