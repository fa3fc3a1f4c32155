"""A problem bundled with what is needed to run it."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..model.problem import Problem


class Case(eqx.Module):
    """An example problem, ready to run.

    Attributes:
        problem: The objective, constraints and bounds.
        u0: A guess for the variables at `alpha0`.
        alpha0: A parameter value to start from, or `None` if there is no parameter.
        box: The `(low, high)` corners of the interesting parameters, or `None`.
    """

    problem: Problem
    u0: PyTree[ArrayLike]
    alpha0: np.ndarray | float | None = None
    box: tuple[np.ndarray, np.ndarray] | tuple[float, float] | None = None

    def grid(self, points_per_axis: int) -> np.ndarray:
        """Return a regular grid over `box`, one point per row, the last axis varying fastest.

        The shape is `(points_per_axis**d, d)`, or `(points_per_axis,)` for a scalar parameter.
        """
        if self.box is None:
            raise ValueError("This case has no parameter, so there is no box to put a grid on.")
        low, high = self.box
        ticks = np.linspace(low, high, points_per_axis)
        if ticks.ndim == 1:
            return ticks
        coordinates = np.meshgrid(*ticks.T, indexing="ij")
        return np.stack([coordinate.ravel() for coordinate in coordinates], axis=1)
