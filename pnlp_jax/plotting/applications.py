"""Pictures of the applications' results."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..applications.adequacy import Adequacy
from ..applications.control.controller import Controller
from ..applications.learning import WarmStart
from ..applications.minimax.solve import Minimax
from ..applications.pareto import ParetoFront
from ..core.points import Points
from .atlases import plot_atlas
from .parts import axes_or_new, with_gaps
from .text import add_colorbar, add_legend, set_names, set_tick_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 200  # along each side of a map


def plot_front(front: ParetoFront, ax: "Axes | None" = None) -> "Axes":
    ax, values = axes_or_new(ax), np.asarray(front.objectives)
    if values.shape[1] > 2:
        dots = ax.scatter(values[:, 0], values[:, 1], c=values[:, 2], s=10)
        add_colorbar(ax, dots, front.labels[2])
    else:
        ax.plot(values[:, 0], values[:, 1], ".", markersize=4)
    set_names(ax, xlabel=front.labels[0], ylabel=front.labels[1], title="Pareto front")
    return ax


def plot_minimax(result: Minimax, ax: "Axes | None" = None) -> "Axes":
    """The value of each of the adversary's local maxima; the worst case is their upper edge."""
    from matplotlib.collections import LineCollection, PolyCollection

    ax, mapped = axes_or_new(ax), result.atlas
    u, value = (
        np.reshape(mapped.points.alpha, (len(mapped.points), -1)),
        -np.asarray(mapped.points.f),
    )
    labels, best = mapped.points.layout.alpha.labels("u"), np.ravel(result.u)
    if u.shape[1] == 1:
        segments: Any = np.column_stack([u, value])[mapped.simplices]
        ax.add_collection(LineCollection(segments, label="local maxima"))
        place, vertical = (best[0], result.value), "f"
    else:
        cells, heights = u[mapped.simplices, :2], value[mapped.simplices].mean(axis=1)
        order = np.argsort(heights)  # the worst is drawn last, and so stays on top
        sheets = PolyCollection(list(cells[order]), array=heights[order], edgecolors="face")
        if result.success:  # all that lies below the minimax value is hidden
            sheets.set_clim(min(float(result.value), heights.max()), heights.max())
        add_colorbar(ax, ax.add_collection(sheets), "worst case")
        ax.margins(0)
        place, vertical = (best[0], best[1]), labels[1]
    ax.plot(*place, "*", color="crimson", markersize=14, label="minimax")
    set_names(ax, xlabel=labels[0], ylabel=vertical)
    ax.autoscale_view()
    ax.legend()
    return ax


def plot_adequacy(result: Adequacy, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """The region's outline or the atlas, or else how far each parameter moves to the boundary."""
    mapped = result.atlas if options else result._atlas  # only options call for building it
    if result.outline is not None and not options:
        ax = _plot_outline(result, result.outline, axes_or_new(ax))
    elif mapped is None:
        return _plot_offsets(result, axes_or_new(ax), **options)
    else:
        ax = plot_atlas(mapped, ax, **options)
    if result.nominal is not None and not options and result.alpha.size <= 2:
        ends = np.array([np.ravel(result.nominal.alpha), result.alpha])
        if result.alpha.size == 2:
            ax.plot(*ends.T, "o-", color="black", markevery=[0])
            ax.annotate("nominal", tuple(ends[0]), xytext=(6, -12), textcoords="offset points")
        else:
            ax.axvspan(*np.nan_to_num(ends[:, 0], nan=ends[0, 0]), color="black", alpha=0.15)
    return ax


def _title(result: Adequacy) -> str:
    if not np.isfinite(result.distance):
        return "no boundary was found"
    return f"{result._event}\nat distance {result.distance:.4g}"


def _plot_outline(result: Adequacy, outline: np.ndarray, ax: "Axes") -> "Axes":
    names = cast(Points, result.nominal).layout.alpha.labels("alpha")
    style: dict[str, Any] = {"facecolor": "#cfe2f3", "edgecolor": "C0", "label": "the same arcs"}
    if outline.shape[1] == 1:
        ax.axvspan(outline[0, 0], outline[1, 0], **style)
        ax.set_yticks([])
    else:
        ax.fill(*outline.T, **style)
        set_names(ax, ylabel=names[1])
    set_names(ax, xlabel=names[0], title=_title(result))
    ax.legend()
    return ax


def _plot_offsets(result: Adequacy, ax: "Axes") -> "Axes":
    places, nominal = np.arange(result.alpha.size), result.nominal
    offsets = 0.0 * places
    if nominal is not None and np.isfinite(result.distance):
        offsets = (result.alpha - np.ravel(nominal.alpha)) / result._scale
    ax.barh(places, offsets)
    ax.axvline(0.0, color="black", linewidth=0.7)
    if nominal is not None:
        set_tick_names(ax, nominal.layout.alpha.labels("alpha"))
    ax.invert_yaxis()
    set_names(
        ax, xlabel="change up to the nearest boundary, in units of scale", title=_title(result)
    )
    return ax


def plot_controller(controller: Controller, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Over two states, the first control in colour. With options, or otherwise, the atlas."""
    mapped = controller.atlas
    if options or mapped.box.shape[1] != 2:
        return plot_atlas(mapped, ax, **options)
    ax, (low, high) = axes_or_new(ax), mapped.box
    centres = low + (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS * (high - low)
    states = np.stack(np.meshgrid(*centres.T), axis=-1)
    law = np.asarray(Controller(mapped, exact=False)(states))[..., 0]
    image = ax.pcolormesh(*centres.T, law, cmap="coolwarm", rasterized=True)
    add_colorbar(ax, image, "first control")
    if (marks := mapped._landmarks) and len(marks.facets):
        ends = np.asarray(marks.switches.alpha)[marks.facets]
        add_legend(ax, ax.plot(*with_gaps(ends), color="black", label="switch"))
    names = mapped.points.layout.alpha.labels("state")
    set_names(ax, xlabel=names[0], ylabel=names[1])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ax


def plot_warm_start(network: WarmStart, ax: "Axes | None" = None) -> "Axes":
    ax = axes_or_new(ax)
    ax.semilogy(network.losses)
    ax.set(xlabel="step", ylabel="loss")
    return ax
