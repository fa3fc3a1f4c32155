"""Pictures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..applications.adequacy import Adequacy
from ..applications.control import Controller
from ..applications.learning import WarmStart
from ..applications.minimax import Minimax
from ..applications.pareto import ParetoFront
from ..bilevel.solve import BilevelSolution
from ..core.points import Points, Solution
from ..curves.curve import Curve
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..diagnosis.explain import Explanation
from ..manifold.result import Atlas
from . import applications
from .atlases import plot_atlas
from .bilevels import plot_bilevel
from .curves import plot_curve, plot_diagram, plot_homotopy
from .explanations import plot_explanation
from .sweeps import plot_sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAINTERS: dict[type, Callable[..., "Axes"]] = {
    Solution: plot_sweep,
    Explanation: plot_explanation,
    Curve: plot_curve,
    Diagram: plot_diagram,
    Homotopy: plot_homotopy,
    Atlas: plot_atlas,
    BilevelSolution: plot_bilevel,
    ParetoFront: applications.plot_front,
    Minimax: applications.plot_minimax,
    Adequacy: applications.plot_adequacy,
    Controller: applications.plot_controller,
    WarmStart: applications.plot_warm_start,
    Points: applications.plot_points,
}


def plot(result: Any, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw a result, and return the axes.

    Args:
        result: Any result of this library.
        ax: Where to draw. The default is a new figure.
        **options: ``show=`` chooses what is drawn: ``"f"``, or a variable by its name
            (``"u[0]"``) or its place in the flattened ``u``. For curves it may also be a pair,
            which is drawn one against the other, and ``legend=False`` omits the legend.
            For an atlas, ``fixed={2: 0.5}`` draws the slice on which ``alpha[2]`` is 0.5.
    """
    if isinstance(result, Solution) and (
        result.f.ndim != 1 or not 0 < result.layout.alpha.size < 3
    ):
        return applications.plot_points(result, ax, **options)
    for kind, painter in _PAINTERS.items():
        if isinstance(result, kind):
            return painter(result, ax, **options)
    names = ", ".join(kind.__name__ for kind in _PAINTERS)
    raise TypeError(f"`result` must be one of {names}, but it is a {type(result).__name__}.")
