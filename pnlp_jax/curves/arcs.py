"""The edges of a component's graph, and the ways in which they end."""

import dataclasses
import enum

import numpy as np

from ..continuation.follow import WaryBranch
from .junctions import HalfBranch, Junction


class Ending(enum.IntEnum):
    """How a branch of a curve ends."""

    SINGULAR = 0
    INTERVAL = 1
    CLOSED = 2  # it returned to its own start
    INFINITY = 3
    DOMAIN = 4  # the functions are not finite beyond
    STALLED = 5
    UNFINISHED = 6


@dataclasses.dataclass(eq=False)
class Arc:
    """A smooth piece of the curve. Its points exclude the junctions at its ends."""

    origin: Junction
    exit: HalfBranch
    state: WaryBranch
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    target: Junction | None = None
    last: np.ndarray | None = None  # the target, with this arc's multipliers
    ending: Ending = Ending.UNFINISHED
