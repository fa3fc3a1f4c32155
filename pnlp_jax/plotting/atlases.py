"""Pictures of an atlas: lines, a region map or a surface, and slices beyond two parameters."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.classification import Kind
from ..core.points import Points, describe_active, working_set
from ..manifold.findings.switches import staircases
from ..manifold.regions import Meaning
from ..manifold.result import Atlas
from .parts import LEGEND_BESIDE, quantity, region_entries, with_gaps
from .text import add_legend, set_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE_SIZE = (8.0, 4.8)  # wider than usual, for the legend beside the axes
_OTHER_BOUNDARY = {"color": "magenta", "linewidth": 2.0}
_BOUNDARY_STYLES: dict[Meaning, dict[str, Any]] = {
    Meaning.ACTIVE_SET: {"color": "black", "linewidth": 0.7},
    Meaning.FOLD: {"color": "darkred", "linewidth": 2.0},
    Meaning.DEPENDENCE: {"color": "navy", "linewidth": 2.0},
    Meaning.FEASIBILITY: {"color": "black", "linewidth": 2.0},
    Meaning.SWITCH: {"color": "darkorange", "linewidth": 2.0},
}
_BOUNDARY_NAMES = {Meaning.ACTIVE_SET: "change of active set"}
_OFF_THE_NODES = 1e-7  # a slice moves by this share of the box, to meet no node and no wall


@dataclasses.dataclass
class _Pieces:
    """Simplices by the coordinates of their corners: the parameters, then the value shown."""

    corners: np.ndarray
    label: np.ndarray

    def cut(self, axis: int, value: float) -> "_Pieces":
        order = np.argsort(self.corners[..., axis], axis=1)
        corners = np.take_along_axis(self.corners, order[..., None], axis=1)
        below = np.sum(corners[..., axis] < value, axis=1)
        parts, labels = [corners[:0, 1:]], [self.label[:0]]
        for count, low, high in staircases(corners.shape[1]):
            mine = corners[below == count]
            a, b = mine[:, low], mine[:, high]
            share = (value - a[..., axis]) / (b - a)[..., axis]
            parts.append(a + share[..., None] * (b - a))
            labels.append(self.label[below == count])
        return _Pieces(np.delete(np.concatenate(parts), axis, axis=2), np.concatenate(labels))


def plot_atlas(
    atlas: Atlas,
    ax: "Axes | None" = None,
    *,
    show: str | int | None = None,
    fixed: Mapping[int, float] | None = None,
    legend: bool = True,
) -> "Axes":
    """Draw an atlas, or a slice of it, with a colour for each region.

    Args:
        atlas: The result of `atlas`.
        ax: Where to draw. The default is a new figure. A surface needs 3D axes.
        show: ``"f"``, or a variable by its name (``"u[0]"``) or its place in the flattened ``u``:
            lines over one parameter, a surface over two. ``"regions"`` is the map, on which the
            lowest minimiser lies on top. The default is the map, or the first variable.
        fixed: Values of the parameters to slice at, by index. If more than two are left, the
            later ones are held at the middle of the box.
        legend: Whether to name the regions and boundaries.

    Returns:
        The axes.
    """
    import matplotlib.pyplot as plt

    box, layout = atlas.box, atlas.points.layout
    held = _checked_slice(box, fixed or {})
    free = [axis for axis in range(box.shape[1]) if axis not in held]
    is_map = len(free) == 2 and show in (None, "regions")
    name, _ = quantity(atlas.points, "f" if is_map else 0 if show is None else show)
    is_surface = len(free) == 2 and not is_map
    if ax is None:
        figure = plt.figure(figsize=_FIGURE_SIZE if legend else None, layout="constrained")
        ax = figure.add_subplot(projection="3d" if is_surface else None)
        if is_surface:
            ax.locator_params(nbins=5)
            ax.set_anchor("W" if legend else "C")  # centred, it would push the legend off the page
    if is_surface != (ax.name == "3d"):
        raise ValueError('`ax` must have projection="3d" for a surface, and only for that.')

    def placed(points: Points) -> np.ndarray:
        alphas = np.asarray(points.alpha).reshape(-1, box.shape[1])
        _, values = quantity(points, name)
        return np.column_stack([alphas, values])

    nodes, marks = placed(atlas.points), atlas._landmarks
    drawn = [b for b in atlas.boundaries if b.meaning != Meaning.BOX]
    facets = np.vstack([atlas.simplices[:0, 1:], *(b.facets for b in drawn)])
    meanings = np.repeat([int(b.meaning) for b in drawn], [len(b.facets) for b in drawn])
    cells = _Pieces(nodes[atlas.simplices], atlas.simplex_regions)
    borders = _Pieces(nodes[facets], meanings)
    if marks and (name == "f" or len(free) == 1):  # a variable has two values at a switch
        switches = placed(marks.switches)[marks.facets]
        labels = np.append(meanings, np.full(len(switches), Meaning.SWITCH))
        borders = _Pieces(np.concatenate([borders.corners, switches]), labels)
    for axis in sorted(held, reverse=True):
        shift = _OFF_THE_NODES * (box[1, axis] - box[0, axis])
        value = held[axis] + (shift if held[axis] < box[:, axis].mean() else -shift)
        cells, borders = cells.cut(axis, value), borders.cut(axis, value)

    colours, handles = _colour_regions(atlas, cells.label)
    is_minimum = np.array([r.kind == Kind.MINIMUM and r.feasible for r in atlas.regions], bool)
    _draw_cells(ax, cells, colours[cells.label], is_minimum[cells.label], is_map)
    handles += _draw_borders(ax, borders, is_map, name == "f")
    if marks and not held:
        handles += mark_cusps(ax, placed(marks.cusps)[:, : 2 if is_map else 3])
    if lower := atlas.lower_elsewhere:  # a slice shows them all, as seen along the other axes
        places = placed(lower)[:, free + [-1] * (not is_map)]
        label = "lower, unmapped: use jumps=True"
        handles += ax.plot(*places.T, "rv", markeredgecolor="black", zorder=4, label=label)
    if is_map:
        handles += _mark_unresolved(ax, atlas, held, free)

    names = layout.alpha.labels("alpha")
    for letter, axis in zip("xy", free, strict=False):
        set_names(ax, **{f"{letter}label": names[axis]})
        ax.set(**{f"{letter}lim": tuple(box[:, axis])})
    if not is_map:
        set_names(ax, **{"zlabel" if is_surface else "ylabel": name})
    if held:
        set_names(ax, title=", ".join(f"{names[k]} = {held[k]:.4g}" for k in sorted(held)))
    if legend and handles:
        clear_of_z_axis = {"bbox_to_anchor": (1.15, 1)} if is_surface else {}
        add_legend(ax, handles, fontsize="small", **LEGEND_BESIDE | clear_of_z_axis)
    return ax


def _checked_slice(box: np.ndarray, fixed: Mapping[int, float]) -> dict[int, float]:
    d = box.shape[1]
    for axis, value in fixed.items():
        if axis not in range(d) or not box[0, axis] <= value <= box[1, axis]:
            raise ValueError(
                f"`fixed` must map indices below {d} to values in the box, not {axis!r} to {value}."
            )
    free = [axis for axis in range(d) if axis not in fixed]
    if not free:
        raise ValueError("`fixed` must leave a parameter free. For one point, use `atlas.at`.")
    return {**fixed} | {axis: float(box[:, axis].mean()) for axis in free[2:]}


def _colour_regions(atlas: Atlas, labels: np.ndarray) -> tuple[np.ndarray, list]:
    """A colour for each region, the same in every slice, and legend entries for those shown."""
    from matplotlib import colormaps

    palette = colormaps["tab20"](np.r_[1:20:2, 0:20:2])
    largest_first = np.argsort([-region.volume for region in atlas.regions], kind="stable")
    colours = palette[np.argsort(largest_first) % len(palette)]

    def name(k: int) -> str:
        region = atlas.regions[k]
        kind = Kind(region.kind).name.lower() + ", infeasible" * (not region.feasible)
        return f"{kind}, active: {describe_active(region.layout, working_set(region))}"

    return colours, region_entries(largest_first[np.isin(largest_first, labels)], colours, name)


def _draw_cells(
    ax: Any, cells: _Pieces, colours: np.ndarray, is_minimum: np.ndarray, is_map: bool
) -> None:
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

    corners = cells.corners
    if not len(corners):
        ax.annotate("nothing was found here", (0.5, 0.5), xycoords="axes fraction", ha="center")
    elif is_map:
        order = np.lexsort((-corners[..., -1].mean(axis=1), is_minimum))
        polygons = list(corners[order, :, :2])
        # Smoothed edges would show as seams between cells of one colour.
        ax.add_collection(
            PolyCollection(polygons, color=colours[order], linewidth=0.3, antialiased=False)
        )
    elif ax.name == "3d":
        edges = colours * [0.7, 0.7, 0.7, 1]
        ax.add_collection3d(
            Poly3DCollection(corners, facecolors=colours, edgecolors=edges, linewidth=0.2)
        )
    else:
        ax.add_collection(LineCollection(list(corners), colors=colours, linewidth=2.5))
        ax.autoscale_view()


def boundary_style(meaning: Meaning) -> dict[str, Any]:
    return _BOUNDARY_STYLES.get(meaning, _OTHER_BOUNDARY)


def mark_cusps(ax: Any, places: np.ndarray) -> list:
    style = {"color": "gold", "markeredgecolor": "black", "markersize": 7, "zorder": 4}
    return ax.plot(*places.T, "D", label="cusp", **style) if len(places) else []


def _draw_borders(ax: Any, borders: _Pieces, is_map: bool, shows_f: bool) -> list:
    if ax.name == "3d":
        ax.computed_zorder = False  # sorted by depth, a whole line would vanish behind the surface
    handles = []
    for meaning in map(Meaning, np.unique(borders.label)):
        corners = borders.corners[borders.label == meaning][..., : 2 if is_map else None]
        style = boundary_style(meaning)
        if meaning == Meaning.SWITCH and not shows_f:
            lines = [ax.axvline(t, label="switch", **style) for t in corners[:, 0, 0]]
            handles += lines[:1]
            continue
        if corners.shape[1] == 1:
            style = style | {"marker": "o", "markersize": 4, "linestyle": ""}
        label = _BOUNDARY_NAMES.get(meaning, meaning.name.lower().replace("_", " "))
        handles += ax.plot(*with_gaps(corners), label=label, zorder=3, **style)
    return handles


def _mark_unresolved(ax: "Axes", atlas: Atlas, held: dict[int, float], free: list[int]) -> list:
    alpha, size, axes = atlas.unresolved.alpha, atlas.unresolved.size, list(held)
    near = np.all(np.abs(alpha[:, axes] - list(held.values())) <= size[:, axes], axis=1)
    if not near.any():
        return []
    return ax.plot(*alpha[near][:, free].T, "x", color="magenta", ms=4, label="unresolved")
