"""Pictures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..applications.adequacy import Adequacy
from ..applications.control.controller import Controller
from ..applications.learning import WarmStart
from ..applications.minimax.solve import Minimax
from ..applications.pareto import ParetoFront
from ..backend.strictness import lenient
from ..bilevel.solve import BilevelSolution
from ..core.points import Points, Solution
from ..curves.curve import Curve
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..curves.path import Events, Path
from ..diagnosis.explain import Explanation
from ..manifold.boundaries.trace import BoundaryCurve
from ..manifold.result import Atlas
from . import applications
from .atlases import plot_atlas
from .bilevels import plot_bilevel
from .boundaries import plot_boundary
from .curves import plot_curve, plot_diagram, plot_homotopy, plot_path
from .explanations import plot_explanation
from .points import plot_points
from .sweeps import plot_sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAINTERS: dict[type, Callable[..., "Axes"]] = {
    Solution: plot_sweep,
    Explanation: plot_explanation,
    Curve: plot_curve,
    Diagram: plot_diagram,
    Homotopy: plot_homotopy,
    Path: plot_path,
    Atlas: plot_atlas,
    BoundaryCurve: plot_boundary,
    BilevelSolution: plot_bilevel,
    ParetoFront: applications.plot_front,
    Minimax: applications.plot_minimax,
    Adequacy: applications.plot_adequacy,
    Controller: applications.plot_controller,
    WarmStart: applications.plot_warm_start,
    Points: plot_points,
}


@lenient
def plot(result: Any, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw any result with Matplotlib.

    A single solution is drawn as its variables, and a sweep as lines over one parameter or a map
    over two. Curves get a line style for each `Kind` and a marker for each `Singularity`. An atlas
    gets a colour for each region, with its boundaries. The axes carry the problem's names.

    Args:
        result: Any result of this library.
        ax: Where to draw. The default is a new figure. A surface needs 3D axes.
        **options: For sweeps, points, curves, boundaries and atlases:

            - ``show`` chooses what is drawn: ``"f"``, or a variable by its name (``"u[0]"``) or
              its place in the flattened `u`. For curves it may be a pair, which is drawn one
              against the other. Over two parameters, ``"regions"`` colours the active sets, and
              any other choice draws an atlas as a surface.
            - ``legend=False`` omits the legend.
            - ``fixed={2: 0.5}`` draws the slice of an atlas on which ``alpha[2]`` is 0.5.

    Returns:
        The Matplotlib axes.

    Raises:
        TypeError: If `result` is no result of this library.
        ValueError: If `show` or `fixed` names nothing in it.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> solutions = pn.sweep(problem, 0.0, [0.25, 0.5, 2.0])
        >>> ax = pn.plot(solutions, show="f")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('alpha', 'f')
    """
    if isinstance(result, Events) and result.f.ndim == 1:
        return plot_points(result[: int(result.count)], ax, **options)
    if isinstance(result, Solution) and (
        result.f.ndim != 1 or not 0 < result.layout.alpha.size < 3
    ):
        return plot_points(result, ax, **options)
    for kind, painter in _PAINTERS.items():
        if isinstance(result, kind):
            return painter(result, ax, **options)
    names = ", ".join(kind.__name__ for kind in _PAINTERS)
    raise TypeError(f"`result` must be one of {names}, but it is a {type(result).__name__}.")
