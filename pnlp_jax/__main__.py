"""Map the best way to swing a pendulum up, for every initial speed and reward, and draw it."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from . import Atlas, Problem, Solution, atlas, plot

_PUSHES, _STEPS_OF_A_PUSH, _TIME_STEP, _STRONGEST_PUSH = 3, 4, 1 / 6, 1.1
_BOX = np.array([[-0.8, 1.6], [0.8, 4.4]])
_NAMES = {
    "u": ["first push", "second push", "third push"],
    "alpha": ["initial speed", "reward for height"],
}


def _cost(pushes: Array, alpha: Array) -> Array:
    """The effort, less a reward for the final height. For a high reward, either way round pays."""
    initial_speed, reward = alpha

    def step(state: tuple[Array, Array], push: Array) -> tuple[tuple[Array, Array], None]:
        angle, speed = state
        speed = speed + _TIME_STEP * (push - jnp.sin(angle))
        return (angle + _TIME_STEP * speed, speed), None

    hanging = jnp.zeros(()), initial_speed
    (angle, _), _ = jax.lax.scan(step, hanging, jnp.repeat(pushes, _STEPS_OF_A_PUSH))
    return pushes @ pushes - reward * (1 - jnp.cos(angle))


def _solve(grid: np.ndarray) -> tuple[Atlas, Solution, Array]:
    """The atlas; and on the grid its lowest minimiser, with the derivative in the initial speed."""
    problem = Problem(_cost, lower=-_STRONGEST_PUSH, upper=_STRONGEST_PUSH, names=_NAMES)
    mapped = atlas(problem, np.zeros(_PUSHES), _BOX[0], (_BOX[0], _BOX[1]))

    def last_pushes(alphas: Array) -> tuple[Array, Solution]:
        lowest = mapped(alphas)
        return lowest.u[..., -1].sum(), lowest

    slopes, lowest = jax.grad(last_pushes, has_aux=True)(jnp.asarray(grid))
    return jax.block_until_ready((mapped, lowest, slopes[..., 0]))


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    jax.config.update("jax_enable_x64", True)
    axes = np.linspace(_BOX[0], _BOX[1], options.points).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    print(f"A pendulum and {_PUSHES} pushes, on {options.points} x {options.points} parameters")

    start = time.perf_counter()
    mapped, lowest, slopes = _solve(grid)
    seconds = time.perf_counter() - start

    success = np.asarray(lowest.success)
    print(f"atlas           {len(mapped.points)} nodes, {len(mapped.cusps)} cusp")
    print(f"points solved   {success.sum()} of {success.size}")
    print(f"active sets     {len(np.unique(np.asarray(lowest.active)[success], axis=0))}")
    print(f"worst residual  {np.asarray(lowest.residual)[success].max(initial=0):.1e}")
    print(f"run time        {seconds:.1f} s (the atlas, and every point with its derivative)")
    try:
        picture = _draw(mapped, np.reshape(slopes, (options.points, options.points)))
        picture.savefig(options.output, dpi=110)
    except OSError as error:
        print(f"Could not write the picture: {error}", file=sys.stderr)
        return 1
    print(f"picture         {options.output}")
    if not mapped.success:
        print(mapped, file=sys.stderr)
    if not success.all():
        print(lowest[~success].message, file=sys.stderr)
    return 0 if mapped.success and success.all() else 1


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m pnlp_jax", description=__doc__)
    parser.add_argument(
        "--output", type=Path, default="oscillator.png", help="the picture (default: %(default)s)"
    )
    parser.add_argument(
        "--points", type=int, default=100, help="grid points on each axis (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    if options.points < 2:
        parser.error("--points must be at least 2")
    if not options.output.parent.is_dir():
        parser.error(f"--output: the folder {options.output.parent} does not exist")
    formats = FigureCanvasBase.get_supported_filetypes()
    if options.output.suffix[1:].lower() not in formats:
        parser.error(f"--output must end in one of: {', '.join(formats)}")
    return options


def _draw(mapped: Atlas, slopes: np.ndarray) -> Figure:
    figure = Figure(figsize=(12, 4.7), layout="constrained")  # without pyplot: needs no display
    columns = figure.add_gridspec(1, 3, width_ratios=[1.4, 1, 1.1])
    surface: Any = figure.add_subplot(columns[0], projection="3d")
    plot(mapped, surface, show=0, legend=False).set(title="The minimisers")
    surface.view_init(elev=24, azim=112)
    surface.locator_params(nbins=4)

    regions = plot(mapped, figure.add_subplot(columns[1]))
    regions.set(title="Their regions, folds and switches")
    if legend := regions.get_legend():  # one for the whole figure
        labels = [text.get_text().replace("\n", " ") for text in legend.get_texts()]
        below: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False}
        handles = [handle for handle in legend.legend_handles if handle is not None]
        figure.legend(handles, labels, fontsize="small", **below)
        legend.remove()

    ax, sizes = figure.add_subplot(columns[2]), np.abs(slopes)
    norm = PowerNorm(0.5, 0, float(np.nanpercentile(sizes, 99.5)))  # it is infinite at the cusp
    extent = (*_BOX[:, 0], *_BOX[:, 1])
    image = ax.imshow(sizes, "magma_r", norm, origin="lower", extent=extent, aspect="auto")
    figure.colorbar(image, ax=ax, label="|d third push / d initial speed|")
    ax.set(title="The exact derivative of the best", xlabel=_NAMES["alpha"][0])
    return figure


if __name__ == "__main__":
    sys.exit(main())
