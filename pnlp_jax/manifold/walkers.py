"""Edges under way, and their common predictor-corrector step."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..backend.trees import replace
from ..continuation.batches import batched
from ..continuation.follow import Branch, Controls, End, advance
from ..continuation.fritz_john import System, watch_slopes

_MAX_TRIES = 500  # steps, taken or refused, on one edge


class Rates(NamedTuple):
    """For each of the d conditions that a step landed on, what raising it by one changes."""

    unknowns: Any
    watched: Any


@batched
def _advance(shared: tuple[System, Controls], branch: Branch) -> tuple[Branch, Rates]:
    after, moved, corrected = advance(*shared, branch)
    slopes = jax.vmap(partial(watch_slopes, shared[0], branch.sheet, corrected.local))
    return after, Rates(corrected.tangents, moved * slopes(corrected.tangents))


def lanes_for(system: System) -> int:
    """As many lanes as the cache holds, but few enough for the narrow start of a front."""
    size = system.sizes[0] + system.sizes[1] + 3
    return int(np.clip(2**16 // size**2, 2, 64))


class Walkers(eqx.Module):
    """Edges under way."""

    branch: Branch
    origin: Any  # (node, position, slot)
    codes: Any  # those that stay tight
    place: Any
    bend: Any  # the sum of the square roots of each step's distance from its chord
    tries: Any


def step(system: System, controls: Controls, walkers: Walkers, width: int) -> tuple[Walkers, Rates]:
    before = walkers.branch
    after, rates = _advance((system, controls), before, width)
    bend = np.where(before.fresh, 0.0, np.sqrt(sag(system, before, after)))
    tired = (after.end == End.RUNNING) & (walkers.tries >= _MAX_TRIES)
    after = replace(after, end=np.where(tired, int(End.STALLED), after.end))
    walkers = replace(walkers, branch=after, bend=walkers.bend + bend, tries=walkers.tries + 1)
    return walkers, rates


def sag(system: System, before: Branch, after: Branch, to_fold: bool = False) -> np.ndarray:
    """How far a step strays from its chord in scaled (x, alpha), from the tangents at its ends."""
    n, _, d = system.sizes
    shown = np.r_[:n, -d:0]
    metric = system.metric(before.w)[:, shown]
    chord = (after.w - before.w)[:, shown] / metric
    sags = []
    for tangent in (before.tangent,) if to_fold else (before.tangent, after.tangent):
        direction = tangent[:, shown] / metric
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        across = chord - direction * np.sum(direction * chord, axis=1, keepdims=True)
        sags.append(np.linalg.norm(across, axis=1) / 4)
    return np.nan_to_num(np.mean(sags, axis=0))
