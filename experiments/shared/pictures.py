"""Draw the tables of docs/benchmarks.md: time against size and rows, and performance profiles."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.shared import page

OURS, IPOPT = "tab:blue", "tab:orange"
Rows = list[dict[str, str]]


def column(rows: Rows, title: str) -> np.ndarray:
    """A cell that is not a plain number, as for a wrong or failed run, counts as never solved."""
    cells = (row[title].replace(",", "") for row in rows)
    return np.array([float(cell) if re.fullmatch(r"[\d.]+", cell) else np.inf for cell in cells])


def time_against_size(solves: Rows) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    families = dict.fromkeys(row["Model"] for row in solves)
    axes = figure.subplots(2, -(-len(families) // 2), sharex=True, sharey=True, squeeze=False)
    for ax, family in zip(axes.flat, families, strict=False):
        own = [row for row in solves if row["Model"] == family]
        sizes = column(own, "Variables")
        for label, title, colour in (("solve", "`solve`, ms", OURS), ("IPOPT", "IPOPT, ms", IPOPT)):
            ax.loglog(sizes, column(own, title), "o-", color=colour, label=label)
        ax.set_title(family, fontsize=10)
        ax.grid(alpha=0.3)
    for ax in axes.flat[len(families) :]:
        ax.set_visible(False)
    axes[0, 0].legend()
    figure.supxlabel("variables", fontsize=10)
    figure.supylabel("time for a cold solve, ms", fontsize=10)
    return figure


def cold_start(rows: Rows) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    models = dict.fromkeys(row["Model"] for row in rows)
    axes = figure.subplots(1, len(models), sharey=True, squeeze=False)
    for ax, model in zip(axes.flat, models, strict=True):
        own = [row for row in rows if row["Model"] == model]
        for label, title, colour in (("sweep", "`sweep`, s", OURS), ("IPOPT", "IPOPT, s", IPOPT)):
            ax.loglog(column(own, "Rows"), column(own, title), "o-", color=colour, label=label)
        ax.set_title(model, fontsize=10)
        ax.set_xlabel("rows")
        ax.grid(alpha=0.3)
    axes[0, 0].set_ylabel("whole time from a cold start, s")
    axes[0, 0].legend()
    return figure


def profile(ax: Axes, title: str, times: dict[tuple[str, str], np.ndarray]) -> None:
    """The profile of Dolan and More: how often each solver is within a factor of the fastest."""
    best = np.min(list(times.values()), axis=0)
    ratios = {solver: np.sort(seconds / best) for solver, seconds in times.items()}
    widest = 1.5 * max(each[np.isfinite(each)].max(initial=1) for each in ratios.values())
    factors = np.geomspace(1, widest, 1000)
    for (label, colour), each in ratios.items():
        shares = 100 * np.searchsorted(each, factors, side="right") / len(best)
        ax.semilogx(factors, shares, color=colour, label=label)
    ax.set(xlim=(1, widest), ylim=(-3, 103), xlabel="factor over the fastest")
    ax.set_title(f"{title}, {len(best)} cases", fontsize=10)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if widest < 20 and x in (2, 3, 5) else "")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")


def profiles(solves: Rows, scattered: Rows, grids: Rows) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    later, first, sweeps = figure.subplots(1, 3, sharey=True)
    for ax, title, ours, theirs in (
        (later, "A cold solve", "`solve`, ms", "IPOPT, ms"),
        (first, "With compiling and set-up", "First call, s", "IPOPT's, s"),
    ):
        times = {("solve", OURS): column(solves, ours), ("IPOPT", IPOPT): column(solves, theirs)}
        profile(ax, title, times)
    times = {
        solver: np.append(1e3 * column(scattered, f"{name}, ms"), column(grids, name))
        for solver, name in ((("sweep", OURS), "`sweep`"), (("warm IPOPT", IPOPT), "IPOPT"))
    }
    profile(sweeps, "A sweep", times)
    later.set_ylabel("cases solved within it, %")
    return figure


def draw_all() -> None:
    solves, scattered, grids = map(page.rows, ("solve_speed", "scattered_speed", "sweep_speed"))
    folder = page.PAGE.parent / "pictures"
    time_against_size(solves).savefig(folder / "time_against_size.png", dpi=100)
    cold_start(page.rows("cold_start")).savefig(folder / "cold_start.png", dpi=100)
    profiles(solves, scattered, grids).savefig(folder / "performance_profiles.png", dpi=100)
