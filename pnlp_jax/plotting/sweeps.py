"""Pictures of a sweep over one or two parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.points import Solution, describe_active, working_set
from ..core.status import Status
from .parts import (
    LEGEND_BESIDE,
    LEGEND_ENTRIES,
    axes_or_new,
    flat_variables,
    quantity,
    region_entries,
)
from .text import add_colorbar, add_legend, set_names, variable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 400  # along each side of a map
_GREYS = ("0.85", "0.65", "0.45", "0.3", "0.1")


def plot_sweep(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    show: str | int | None = None,
    legend: bool = True,
) -> "Axes":
    """Draw a sweep: lines for one parameter, a map of the active-set regions for two.

    Failed points are grey, with their status in the legend.

    Args:
        solution: The result of `sweep`, on a grid or on scattered points.
        ax: Where to draw. The default is a new figure.
        show: ``"f"``, or a variable by its name (``"u[0]"``) or its place in the flattened ``u``.
            With two parameters, ``"regions"`` gives each active set a colour. The default is
            all variables for one parameter, and ``"f"`` for two.
        legend: Whether to name the lines, the regions and the failures.

    Returns:
        The axes.
    """
    if np.ndim(solution.f) != 1:
        raise ValueError("`solution` must have one batch axis, as the result of `sweep` does.")
    packing = solution.layout.alpha
    if packing.size not in (1, 2):
        raise ValueError(f"Only one or two parameters can be drawn, but there are {packing.size}.")
    alphas = np.asarray(packing.pack(solution.alpha, float, (len(solution),)))
    placed = np.isfinite(alphas).all(axis=1)
    if not placed.any():
        raise ValueError("No point of `solution` has finite parameters, so none can be drawn.")
    solution, alphas = solution[placed], alphas[placed]
    regions_only = packing.size == 2 and show == "regions"
    series = {} if regions_only else _series(solution, show, packing.size)
    ax = axes_or_new(ax)

    names = packing.labels("alpha")
    if packing.size == 1:
        handles = _draw_lines(ax, solution, alphas[:, 0], series)
        set_names(ax, xlabel=names[0], ylabel=next(iter(series)) if len(series) == 1 else "u")
    else:
        handles = _draw_map(ax, solution, alphas, series)
        set_names(ax, xlabel=names[0], ylabel=names[1])
    if legend and handles:
        beside = LEGEND_BESIDE | {"title": "active"}
        add_legend(ax, handles, fontsize="small", **(beside if regions_only else {}))
    return ax


def _series(solution: Solution, show: str | int | None, parameters: int) -> dict[str, np.ndarray]:
    """The values to draw, by name. They are NaN where the run failed."""
    if show is None and parameters == 1:
        columns = list(zip(variable_names(solution, "f"), flat_variables(solution).T, strict=True))
    else:
        columns = [quantity(solution, "f" if show is None else show)]
    return {name: np.where(solution.success, values, np.nan) for name, values in columns}


def _failures(solution: Solution) -> list[tuple[np.ndarray, str, str]]:
    """The points, the name and the colour of each kind of failure."""
    status = np.asarray(solution.status)
    return [
        (status == code, Status(code).name.lower(), _GREYS[(code - 1) % len(_GREYS)])
        for code in np.unique(status[status != Status.SUCCESS])
    ]


def _draw_lines(ax: "Axes", solution: Solution, t: np.ndarray, series: dict) -> list:
    order = np.argsort(t)
    # Dots, so that a success between two failures shows too.
    lines = [ax.plot(t[order], y[order], ".-", ms=2, label=name)[0] for name, y in series.items()]
    t = t[order]
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    active = working_set(solution)[order]
    success = np.asarray(solution.success)[order]
    switches = (active[1:] != active[:-1]).any(axis=1) & success[1:] & success[:-1]
    for edge in edges[1:-1][switches]:
        ax.axvline(edge, color="0.6", linestyle=":", linewidth=1)
    handles: list = lines if 1 < len(lines) <= LEGEND_ENTRIES else []
    for failed, name, colour in _failures(solution):
        runs = np.flatnonzero(np.diff(failed[order], prepend=False, append=False)).reshape(-1, 2)
        spans = [ax.axvspan(*edges[run], color=colour, label=name, zorder=0) for run in runs]
        handles.append(spans[0])
    return handles


def _draw_map(ax: "Axes", solution: Solution, alphas: np.ndarray, series: dict) -> list:
    """Each pixel shows its nearest point, which serves grids and scattered points alike."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from scipy.spatial import KDTree

    low, width = alphas.min(axis=0), np.ptp(alphas, axis=0)
    low, width = np.where(width > 0, low, low - 0.5), np.where(width > 0, width, 1.0)
    ticks = (np.arange(_PIXELS) + 0.5) / _PIXELS
    _, nearest = KDTree((alphas - low) / width).query(np.stack(np.meshgrid(ticks, ticks), axis=-1))
    extent = (low[0], low[0] + width[0], low[1], low[1] + width[1])

    def paint(values: np.ndarray, **style: Any) -> Any:
        return ax.imshow(
            values, extent=extent, origin="lower", aspect="auto", interpolation="nearest", **style
        )

    def fill(members: np.ndarray, name: str, colour: Any) -> Any:
        paint(np.where(members[nearest], 1.0, np.nan), cmap=ListedColormap([colour]))
        return Patch(color=colour, label=name)

    success = np.asarray(solution.success)
    region = np.full(len(alphas), -1)
    sets, region[success], sizes = np.unique(
        working_set(solution)[success], axis=0, return_inverse=True, return_counts=True
    )
    handles = []
    for name, values in series.items():
        add_colorbar(ax, paint(values[nearest]), name)
    if not series:
        tab20 = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
        palette = tab20[np.ptp(tab20[:, :3], axis=1) > 0]  # grey stands for failure
        largest_first = np.argsort(-sizes, kind="stable")
        colours = np.zeros((len(sets) + 1, 4))  # the last, for failed points, is clear
        colours[largest_first] = palette[np.arange(len(sets)) % len(palette)]
        paint(colours[region[nearest]])
        handles = region_entries(
            largest_first, colours, lambda k: describe_active(solution.layout, sets[k])
        )
    handles += [fill(*failure) for failure in _failures(solution)]
    pixels = region[nearest]
    for k in np.unique(pixels[pixels >= 0]):
        if not np.all(pixels == k):
            ax.contour(
                pixels == k, [0.5], extent=extent, origin="lower", colors="k", linewidths=0.5
            )
    return handles
