"""Pictures of the applications' results, and of bare points."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..applications.adequacy import Adequacy
from ..applications.control import Controller
from ..applications.learning import WarmStart
from ..applications.minimax import Minimax
from ..applications.pareto import ParetoFront
from ..core.classification import Kind
from ..core.points import Points
from ..storage.export import table
from .atlases import plot_atlas
from .text import add_colorbar, set_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 200  # along each side of a map
_MARKERS = {"minimum": "o", "saddle": "s", "maximum": "^", "singular": "x"}


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return ax or plt.subplots(layout="constrained")[1]


def plot_points(points: Points, ax: "Axes | None" = None, *, show: str = "f") -> "Axes":
    """One quantity against the first parameter that varies, or else the first such variable."""
    ax, columns = _axes(ax), table(points)
    if show not in columns:
        raise ValueError(f"`show` must be one of {list(columns)[:12]}, but it is {show!r}.")
    inputs = list(columns)[: points.layout.alpha.size + points.layout.u.size]
    across = next((name for name in inputs if len(np.unique(columns[name])) > 1), inputs[0])
    for kind in Kind:
        if (chosen := columns["kind"] == kind.name.lower()).any():
            name = kind.name.lower()
            ax.scatter(
                columns[across][chosen], columns[show][chosen], marker=_MARKERS[name], label=name
            )
    set_names(ax, xlabel=across, ylabel=show)
    if points:
        ax.legend()
    return ax


def plot_front(front: ParetoFront, ax: "Axes | None" = None) -> "Axes":
    ax, values = _axes(ax), np.asarray(front.objectives)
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

    ax, mapped = _axes(ax), result.atlas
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
        add_colorbar(ax, ax.add_collection(sheets), "worst case")
        ax.margins(0)
        place, vertical = (best[0], best[1]), labels[1]
    ax.plot(*place, "*", color="crimson", markersize=14, label="minimax")
    set_names(ax, xlabel=labels[0], ylabel=vertical)
    ax.autoscale_view()
    ax.legend()
    return ax


def plot_adequacy(result: Adequacy, ax: "Axes | None" = None, **options: Any) -> "Axes":
    ax = plot_atlas(result.atlas, ax, **options)
    if result.nominal is not None and not options and result.alpha.size <= 2:
        ends = np.array([np.ravel(result.nominal.alpha), result.alpha])
        if result.alpha.size == 2:
            ax.plot(*ends.T, "o-", color="black", markevery=[0])
            ax.annotate("nominal", tuple(ends[0]), xytext=(5, 5), textcoords="offset points")
        else:
            ax.axvspan(*np.nan_to_num(ends[:, 0], nan=ends[0, 0]), color="black", alpha=0.15)
    return ax


def plot_controller(controller: Controller, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Over two states, the first control in colour. With options, or otherwise, the atlas."""
    mapped = controller.atlas
    if options or mapped.box.shape[1] != 2:
        return plot_atlas(mapped, ax, **options)
    ax, (low, high) = _axes(ax), mapped.box
    centres = low + (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS * (high - low)
    states = np.stack(np.meshgrid(*centres.T), axis=-1)
    law = np.asarray(Controller(mapped, exact=False)(states))[..., 0]
    image = ax.pcolormesh(*centres.T, law, cmap="coolwarm", rasterized=True)
    add_colorbar(ax, image, "first control")
    names = mapped.points.layout.alpha.labels("state")
    set_names(ax, xlabel=names[0], ylabel=names[1])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ax


def plot_warm_start(network: WarmStart, ax: "Axes | None" = None) -> "Axes":
    ax = _axes(ax)
    ax.semilogy(network.losses)
    ax.set(xlabel="step", ylabel="loss")
    return ax
