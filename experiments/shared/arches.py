"""A shallow arch under a load, above a floor: it snaps through, and lies down on the floor."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

NODES = 10
PLACES = np.linspace(0, 1, NODES + 2)[1:-1]
MODES = np.sin(np.pi * np.outer(PLACES, [1, 2, 3]))
FLOOR = -2.5
_SLOPES = np.diff(np.eye(NODES + 2))[1:-1].T * (NODES + 1)
_BENDS = np.diff(_SLOPES, axis=0) * (NODES + 1)


def energy(heights: Any, load: Any, rest: Any, xp: Any = jnp) -> Any:
    """Marguerre's, in units of the section's radius of gyration. `rest` is the unloaded shape."""
    bending = xp.sum((_BENDS @ (heights - rest)) ** 2) / (2 * (NODES + 1))
    stretch = xp.sum((_SLOPES @ heights) ** 2 - (_SLOPES @ rest) ** 2) / (2 * (NODES + 1))
    return (bending + stretch**2 / 2) / np.pi**4 + load * xp.sum(heights) / (NODES + 1)


def arch(rest: Any) -> pn.Problem:
    return pn.Problem(lambda heights, load: energy(heights, load, rest), lower=FLOOR)


def imperfect_shapes(count: int) -> np.ndarray:
    amplitudes = [3.0, 0.0, 0.0] + 0.1 * np.random.default_rng(0).normal(size=(count, 3))
    return amplitudes @ MODES.T
