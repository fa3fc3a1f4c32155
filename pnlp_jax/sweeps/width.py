"""How many rows are worked on in lockstep, by the kind of device and its memory."""

import os
from typing import NamedTuple

from jaxtyping import Array

from ..backend import devices
from ..linalg.dense import InverseRoot
from ..model.model import Model
from .neighbours import ANCHORS

_CACHED_ENTRIES = 2**16  # lanes times matrix entries: what a CPU's cache holds
_FEWEST_LANES, _MOST_LANES = 8, 256
_COPIES = 32  # of its matrix entries that a lane of the full solver holds, with its vectors
_SHARE_OF_MEMORY = 0.25


class Width(NamedTuple):
    lanes: int  # of the corrector and the path
    full: int  # of the full solver
    in_turn: int  # up to this many rows, the full solver takes one after another instead
    anchors: int  # the rows that a sweep solves from its guess
    growth: int  # each wave of a sweep solves this many rows for each that is solved

    @classmethod
    def of(cls, model: Model, alphas: Array) -> "Width":
        """A CPU is fastest while the lanes fit its cache. Other devices pay for each step in
        sequence, so they take as many rows at once as their memory allows."""
        count = len(alphas)
        if not devices.is_cpu():
            lane = _COPIES * alphas.dtype.itemsize * model.matrix_entries
            lanes = int(max(min(_SHARE_OF_MEMORY * devices.memory_limit() / lane, count), 1))
            return cls(lanes, lanes, 1, ANCHORS, 128)
        anchors = 1 if model.layout.variables > InverseRoot.LARGEST else ANCHORS
        if model.program.structure is None and model.layout.variables > InverseRoot.LARGEST:
            return cls(1, 1, 1, anchors, 16)  # such matrices fill the vector units on their own
        fitting = min(max(_CACHED_ENTRIES // model.matrix_entries, _FEWEST_LANES), _MOST_LANES)
        lanes = min(fitting, max(count // 4, _FEWEST_LANES))
        # An odd multiple of 8 fills whole vectors, and spreads an array's rows over the cache.
        lanes = min(lanes - (lanes - 8) % 16, count)
        lanes = int(os.environ.get("LANES", lanes))
        return cls(lanes, int(os.environ.get("FULL", min(lanes, _FEWEST_LANES))), int(os.environ.get("TURN",32)), anchors, int(os.environ.get("GROW",16)))
