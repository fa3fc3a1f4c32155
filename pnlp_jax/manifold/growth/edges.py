"""The edges that are being followed, and their common predictor-corrector step."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...backend import devices
from ...backend.trees import replace
from ...continuation.batches import batched
from ...continuation.branch import Branch, Controls, End
from ...continuation.follow import advance
from ...continuation.fritz_john import System
from ...continuation.watching import watch_slopes
from ...model import width as widths

_MAX_TRIES = 500  # steps, taken or refused, on one edge
_WIDEST_WAVE = 2048  # edges, as in a map of two parameters with a million nodes
_SPARSE_LANES = 16  # they run in turn, so an idle one costs as much as any other


class Rates(NamedTuple):
    """For each of the d conditions that a step ended on, what raising it by one changes."""

    unknowns: Any
    watched: Any


@batched
def _advance(shared: tuple[System, Controls], branch: Branch) -> tuple[Branch, Rates]:
    after, moved, corrected = advance(*shared, branch)
    slopes = jax.vmap(partial(watch_slopes, shared[0], branch.sheet, corrected.local))
    return after, Rates(corrected.tangents, moved * slopes(corrected.tangents))


def lanes_for(system: System) -> int:
    """As many lanes as the cache holds, but few enough for the narrow start of a front. Other
    devices pay for each call and hardly for idle lanes, so they take a whole wave at once."""
    if not devices.is_cpu():
        return max(widths.lanes_for(system.model, _WIDEST_WAVE), 2)
    if system.model.is_sparse:
        return _SPARSE_LANES
    size = system.sizes.n + system.sizes.m + 3
    return int(np.clip(2**16 // size**2, 2, 64))


class OpenEdges(eqx.Module):
    """A batch of edges that have a start but no end yet. Checkpoints hold these fields by name."""

    branch: Branch
    origin: Any  # (node, position, slot)
    codes: Any  # those that stay tight
    place: Any
    bend: Any  # the sum of the square roots of each step's distance from its chord
    tries: Any

    @classmethod
    def starting(cls, branch: Branch, origins: np.ndarray, edge: dict) -> "OpenEdges":
        return cls(branch, origins, edge["codes"], edge["place"], *np.zeros((2, len(origins))))


def step(
    system: System, controls: Controls, edges: OpenEdges, width: int
) -> tuple[OpenEdges, Rates]:
    before = edges.branch
    after, rates = _advance((system, controls), before, width)
    bend = np.where(before.fresh, 0.0, np.sqrt(chord_error(system, before, after)))
    out_of_tries = (after.end == End.RUNNING) & (edges.tries >= _MAX_TRIES)
    after = replace(after, end=np.where(out_of_tries, int(End.STALLED), after.end))
    edges = replace(edges, branch=after, bend=edges.bend + bend, tries=edges.tries + 1)
    return edges, rates


def chord_error(system: System, before: Branch, after: Branch, to_fold: bool = False) -> np.ndarray:
    """How far a step strays from its chord in scaled (x, alpha), from the tangents at its ends."""
    shown = system.primal_entries
    metric = system.for_mesh.metric(before.w)[:, shown]
    chord = (after.w - before.w)[:, shown] / metric
    tangents = (before.tangent,) if to_fold else (before.tangent, after.tangent)
    sags = [_distance_from_line(chord, tangent[:, shown] / metric) / 4 for tangent in tangents]
    return np.nan_to_num(np.mean(sags, axis=0))


def _distance_from_line(point: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """In the largest component, so that more variables do not make it larger.

    It is the largest distance in any plane of two coordinates. Those planes are taken that hold
    the direction's largest one.
    """
    lead = np.argmax(np.abs(direction), axis=1)[:, None]
    rise, rate = (np.take_along_axis(v, lead, axis=1) for v in (point, direction))
    speed = np.maximum(np.abs(direction) + np.abs(rate), np.finfo(float).tiny)
    return np.max(np.abs(point * rate - rise * direction) / speed, axis=1)
