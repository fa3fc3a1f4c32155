"""Look for the sheets that are not connected to those of a front."""

from typing import Any

import numpy as np

from ...continuation.fritz_john import System
from ...continuation.queries import Examined
from ...continuation.report import no_points
from ...search.situations import JumpOrigin, Situation
from ..growth.front import Front
from ..growth.seeding import add_seeds
from ..growth.skeleton import Role
from .situations import from_singular_nodes
from .starts import seeds_from_jumps

_CROSSINGS = 4  # bifurcations at which to look for the sheets that branch off
_FEWEST_NODES = 8  # of each singular type, from which a round jumps
_MAX_ROUNDS = 32  # each jumps from the sheets that the one before found


class Search:
    """Without `restarts` it only descends from where sheets cross.

    Attributes:
        lost: The parameters of minimisers that were found, but from which nothing could start.
    """

    def __init__(
        self, exact: System, restarts: list[JumpOrigin], seed: int, max_nodes: int, bar: Any
    ):
        self._exact, self._restarts, self._seed = exact, restarts, seed
        self._max_nodes, self._bar, self._left = max_nodes, bar, 0
        self.lost: list[np.ndarray] = []

    def more_seeds(self, front: Front) -> Examined:
        """Grow the front from all that is found, so that no seed is left to add."""
        crossings = front.past_bifurcations[:: -(-len(front.past_bifurcations) // _CROSSINGS) or 1]
        self._grow_from(front, _both_ways(front, crossings, Situation.NEGATIVE_CURVATURE))
        if self._restarts:
            self._jump_from_singular_nodes(front)
            nodes, random = front.skeleton.nodes, np.random.default_rng(self._seed)
            vertices = random.permutation(np.flatnonzero(nodes.role == Role.VERTEX))
            starts = [(nodes.w[k], nodes.held[k]) for k in vertices[: len(self._restarts) // 4]]
            self._grow_from(front, _both_ways(front, starts, Situation.CLIMB) + self._restarts)
            self._jump_from_singular_nodes(front)
        return no_points(self._exact)

    def _jump_from_singular_nodes(self, front: Front) -> None:
        nodes, most = front.skeleton.nodes, max(len(self._restarts) // 4, _FEWEST_NODES)
        for _ in range(_MAX_ROUNDS):
            if self._left == nodes.count or nodes.count > self._max_nodes:
                break
            origins, self._left = from_singular_nodes(front, self._left, most), nodes.count
            self._grow_from(front, origins)

    def _grow_from(self, front: Front, origins: list[JumpOrigin]) -> None:
        nodes, bar = front.skeleton.nodes, self._bar
        if origins and nodes.count <= self._max_nodes:
            seeds, unplaced = seeds_from_jumps(front, self._exact, origins)
            self.lost.append(unplaced)
            add_seeds(front, seeds)
            front.grow(self._max_nodes, lambda: bar.update(nodes.count - bar.n))


def _both_ways(front: Front, starts: list[tuple], situation: Situation) -> list[JumpOrigin]:
    """From each (w, held)."""
    return [
        JumpOrigin.of(w, front.skeleton.sheet(held), situation, turn=turn)
        for w, held in starts
        for turn in (1, -1)
    ]
