"""Pictures of curves: a line style for each kind of point, a marker for each singular type."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.classification import Kind, Singularity
from ..core.points import Points, shorten
from ..curves.arcs import Ending
from ..curves.curve import Curve
from ..curves.diagram import Diagram, Jump
from ..curves.homotopy import Homotopy
from ..curves.path import Path
from ..search.situations import Situation
from .parts import LEGEND_BESIDE, axes_or_new, flat_variables, with_gaps
from .text import set_names, variable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Show = str | int | tuple[str | int, str | int]

_LINES: dict[int, dict[str, Any]] = {
    Kind.MINIMUM: {"linestyle": "-", "linewidth": 2.0, "zorder": 2.2},
    Kind.SADDLE: {"linestyle": ":", "linewidth": 1.2},
    Kind.MAXIMUM: {"linestyle": "--", "linewidth": 1.1},
    Kind.SINGULAR: {"linestyle": "-.", "linewidth": 1.5},
}
_MARKERS = {
    Singularity.ZERO_MULTIPLIER: "o",
    Singularity.FOLD: "s",
    Singularity.DEPENDENCE: "^",
    Singularity.OVERDETERMINED: "D",
}
_MOST_PATHS = 30
_CROWDED = 40  # with more singular points than this, their markers shrink
_FAR = 10.0  # a branch to infinity is in view until it is this many times its start's size


def plot_curve(
    curve: Curve, ax: "Axes | None" = None, *, show: Show = 0, legend: bool = True
) -> "Axes":
    """Draw one quantity along a curve against t, or a pair against each other."""
    picture = _Picture(ax, show)
    picture.add_curves([curve])
    return picture.finish(legend)


def plot_diagram(
    diagram: Diagram, ax: "Axes | None" = None, *, show: Show = 0, legend: bool = True
) -> "Axes":
    """Draw each component in its own colour, and an arrow for the jump that discovered it."""
    picture = _Picture(ax, show)
    picture.add_curves(diagram.curves)
    picture.add_jumps(diagram.jumps)
    return picture.finish(legend)


def plot_homotopy(
    homotopy: Homotopy, ax: "Axes | None" = None, *, show: Show = 0, legend: bool = True
) -> "Axes":
    """Draw the embedding's diagram, with the minimisers of the original problem at t = 1."""
    picture = _Picture(ax, show)
    picture.add_curves(homotopy.diagram.curves)
    picture.add_jumps(homotopy.diagram.jumps)
    minima = (np.asarray(homotopy.points.kind) == Kind.MINIMUM) & ~homotopy.on_ball
    picture.mark(picture.place(homotopy.points)[minima], "solution", "*", "gold", size=11)
    return picture.finish(legend)


def plot_path(
    path: Path, ax: "Axes | None" = None, *, show: Show = 0, legend: bool = True
) -> "Axes":
    """Draw the rows in the order of their visits, with the events. Of many paths, the first few."""
    picture, many = _Picture(ax, show), np.ndim(path.status) > 0
    paths = [path[k] for k in range(min(len(path.status), _MOST_PATHS))] if many else [path]
    for one in paths:
        picture.add_path(one, {"linewidth": 0.6, "alpha": 0.5} if many else {"marker": "."})
    return picture.finish(legend)


class _Picture:
    def __init__(self, ax: "Axes | None", show: Show):
        self.shown = tuple(show) if isinstance(show, tuple | list) else ("t", show)
        if len(self.shown) != 2:
            raise ValueError(f"`show` must be one quantity or a pair, but it is {show!r}.")
        self.ax = axes_or_new(ax)
        self.keys: dict[str, dict[str, Any]] = {}  # the legend's entries, with their styles

    def place(self, points: Points) -> np.ndarray:
        """The two coordinates of each point. It also names the axes."""
        shape, variables = np.shape(points.f), variable_names(points, "t", "f")
        x = flat_variables(points)
        t = np.ones(shape) if points.alpha is None else points.alpha
        columns = dict(zip(variables, x.T, strict=True)) | {"t": t, "f": points.f}
        choices = dict(enumerate(variables)) | {name: name for name in columns}
        if any(key not in choices for key in self.shown):
            raise ValueError(
                f"`show` must name one of {shorten(['f', 't', *variables])}, or give a place "
                f"below {len(variables)}, but it holds {self.shown}."
            )
        across, up = (choices[key] for key in self.shown)
        labels = dict(zip("t", points.layout.alpha.names or (), strict=False))  # the user's for t
        set_names(self.ax, xlabel=labels.get(across, across), ylabel=labels.get(up, up))
        return np.stack([np.asarray(columns[across]), np.asarray(columns[up])], axis=-1)

    def add_curves(self, curves: Sequence[Curve]) -> None:
        size = 5.0 if sum(len(curve.singular) for curve in curves) <= _CROWDED else 3.0
        in_view = []
        for index, curve in enumerate(curves):
            xy, branches = self.place(curve.points), curve.branches
            for kind in np.unique(branches.kind):
                # One line with gaps is far quicker than thousands of lines.
                pieces = [
                    np.vstack([xy[branches.rows(k)], [np.nan, np.nan]])
                    for k in np.flatnonzero(branches.kind == kind).tolist()
                ]
                self.ax.plot(*np.vstack(pieces).T, color=f"C{index % 10}", **_LINES[kind])
                colour = "C0" if len(curves) == 1 else "0.3"
                self.keys[Kind(kind).name.lower()] = _LINES[kind] | {"color": colour}
            self._add_ends(curve, xy, size)
            in_view.append(xy[~_far_out(curve)])
        if in_view and sum(map(len, in_view)) < sum(len(curve.points) for curve in curves):
            self.ax.ignore_existing_data_limits = True
            self.ax.update_datalim(np.vstack(in_view))
            self.ax.autoscale_view()

    def _add_ends(self, curve: Curve, xy: np.ndarray, size: float) -> None:
        singular, branches = curve.singular, curve.branches
        places, degenerate = self.place(singular), np.asarray(singular.degenerate)
        for type_, marker in _MARKERS.items():
            here = np.asarray(singular.type) == type_
            label = f"type {type_.value}"
            named = f"{label}, {type_.name.lower().replace('_', ' ')}"
            self.mark(places[here & ~degenerate], named, marker, "white", size)
            self.mark(places[here & degenerate], f"{label}, degenerate", marker, "k", size)
        ends = np.column_stack([branches.offsets[:-1], branches.offsets[1:] - 1])
        self.mark(xy[ends[branches.ending > Ending.INFINITY]], "not followed on", "X", "red", 7)

    def add_path(self, path: Path, style: dict[str, Any]) -> None:
        rows, events = path.solutions, path.events[: int(path.count)]
        line = np.where(np.asarray(rows.success)[:, None], self.place(rows), np.nan)
        places, jumped = self.place(events), np.asarray(events.jumped)
        before = _rows_after(np.asarray(rows.alpha), np.asarray(events.alpha))
        line = np.insert(line, before, places, axis=0)
        # A jump is dotted, from its event to whatever comes next.
        starts = (before + np.arange(len(before)))[jumped & (before < len(rows))]
        self.ax.plot(*np.insert(line, starts + 1, np.nan, axis=0).T, color="C0", **style)
        if len(starts):
            self.keys["jump"] = {"color": "0.4", "linestyle": ":", "linewidth": 1.0}
            self.ax.plot(*with_gaps(line[starts[:, None] + [0, 1]]), **self.keys["jump"])
        for type_, marker in _MARKERS.items():
            named = f"type {type_.value}, {type_.name.lower().replace('_', ' ')}"
            self.mark(places[np.asarray(events.type) == type_], named, marker, "white", 5.0)

    def add_jumps(self, jumps: Sequence[Jump]) -> None:
        reached = {0}
        for jump in jumps:
            if jump.target in reached:
                continue
            reached.add(jump.target)
            landing = self.place(jump.landing)
            if jump.situation == Situation.RESTART:
                self.mark(landing[None], "random restart", "P", "0.6", 6)
                continue
            arrow = {"arrowstyle": "-|>", "color": "k", "linewidth": 0.8, "shrinkA": 0}
            arrow["connectionstyle"] = "arc3,rad=0.15"  # straight ones would hide each other
            self.ax.annotate("", tuple(landing), tuple(self.place(jump.origin)), arrowprops=arrow)
            self.keys["jump"] = {"color": "k", "linewidth": 0.8, "marker": ">", "markersize": 4}

    def mark(self, xy: np.ndarray, label: str, marker: str, colour: str, size: float) -> None:
        if len(xy):
            style: dict[str, Any] = {"linestyle": "", "marker": marker, "markersize": size}
            self.keys[label] = style | {"mfc": colour, "mec": "k", "mew": 0.7}
            self.ax.plot(*xy.T, zorder=3, **self.keys[label])

    def finish(self, legend: bool) -> "Axes":
        from matplotlib.lines import Line2D

        if legend and self.keys:
            labels = sorted(self.keys, key=lambda label: ("marker" in self.keys[label], label))
            handles = [Line2D([], [], label=label, **self.keys[label]) for label in labels]
            self.ax.legend(handles=handles, fontsize="small", **LEGEND_BESIDE)
        return self.ax


def _rows_after(ts: np.ndarray, events: np.ndarray) -> np.ndarray:
    """For each event, the first row beyond it. Two on one leg differ in t, and in that order."""
    rows: list[int] = []
    row, last = 1, ts[0]
    for t in events:
        while row < len(ts) and ((t == last and rows) or (t - last) * (ts[row] - t) < 0):
            row, last = row + 1, ts[row]
        rows.append(row)
        last = t
    return np.array(rows, int)


def _far_out(curve: Curve) -> np.ndarray:
    """The points on the way to infinity, which would squeeze all others into a line."""
    points, branches = curve.points, curve.branches
    size = np.abs(flat_variables(points)).max(axis=1)
    runs_off = np.repeat((branches.ending == Ending.INFINITY).any(1), np.diff(branches.offsets))
    nearest = np.minimum.reduceat(size, branches.offsets[:-1]) if len(points) else size
    return runs_off & (size > _FAR * (nearest.max(initial=0) or 1.0))
