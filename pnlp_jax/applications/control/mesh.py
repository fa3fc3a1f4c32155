"""Meshes of a horizon from 0 to 1, given by their nodes: how fine, where, and guesses on them."""

from typing import Any

import jax
import numpy as np

from ...backend.trees import Packing, replace
from ...core.points import Solution
from .schemes import radau_points
from .transcription import AT_THE_END

_ABRUPT = 3.0  # a jump of a control is this many times its changes two nodes away
_PROBES = 64  # at least so many intervals look for missing arcs
_AT_ENDS = 4.0 ** -np.arange(1, 4) / _PROBES  # further nodes, this far from each end
_MOST_PARTS = 16.0  # into which one round cuts an interval: before that, orders do not yet hold


def parts_for_sum(errors: np.ndarray, goal: float, order: int) -> np.ndarray:
    """Into how many parts to cut each interval, so that the fewest bring the sum down to `goal`.

    Cut in n, an error e leaves e / n^order. By Lagrange's rule all parts then err alike.
    """
    roots = errors ** (1 / (order + 1))
    return roots * (np.nansum(roots) / goal) ** (1 / order)


def graded(parts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The nodes will move, so a fine interval makes its neighbours at least half as fine."""
    parts = np.clip(np.nan_to_num(parts, nan=_MOST_PARTS**0.5), 1, _MOST_PARTS)
    density = np.pad(parts / np.diff(nodes), 1)
    beside = np.maximum(density[2:], density[:-2]) * np.diff(nodes) / 2
    return np.maximum(parts, np.minimum(beside, np.maximum(np.roll(parts, 1), np.roll(parts, -1))))


def spread(nodes: np.ndarray, parts: np.ndarray, kept: np.ndarray, most: int) -> np.ndarray:
    """New nodes, with about `parts` intervals for each old one. Those in `kept` stay in place."""
    ends = np.array([0, *kept, len(parts)])
    spare = most - len(parts) - (len(ends) - 1)  # each phase is rounded up
    if parts.sum() - len(parts) > spare:
        parts = 1 + (parts - 1) * max(spare, 0) / max(parts.sum() - len(parts), 1)
    count = np.append(0.0, np.cumsum(parts))
    new = [
        np.linspace(low, high, int(np.ceil(high - low - 1e-9)), endpoint=False)
        for low, high in zip(count[ends[:-1]], count[ends[1:]], strict=True)
    ]
    return np.append(np.interp(np.concatenate(new), count, nodes), 1.0)


def halved(nodes: np.ndarray) -> np.ndarray:
    """With each interval cut in two."""
    return np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)


def probing(nodes: np.ndarray) -> tuple[np.ndarray, int]:
    """A far finer mesh that holds these nodes, and the fewest parts into which it cuts an interval.

    A control that rests on a bound gains nothing from halving, unless a half is as short as the
    arc that is missing. Most short arcs lie at the ends of the horizon, so it is graded there.
    """
    parts = np.maximum(np.ceil(_PROBES * np.diff(nodes)), 2).astype(int)
    count = np.append(0, np.cumsum(parts))
    fine = np.interp(np.arange(count[-1] + 1), count, nodes)
    first, last = _AT_ENDS[fine[1] > 2 * _AT_ENDS], 1 - _AT_ENDS[1 - fine[-2] > 2 * _AT_ENDS]
    return np.sort(np.concatenate([fine, first, last])), int(parts.min())


def switches(controls: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The nodes at which a control jumps as some limit begins or ceases to bind.

    A jump inside an interval shows as two smaller ones, and only the larger of those counts.
    `active` has a row for each interval.
    """
    jumps, changes = np.diff(controls, axis=0), np.any(active[1:] != active[:-1], axis=1)

    def beside(values: np.ndarray, offset: int) -> np.ndarray:
        padded = np.pad(values, [(2, 2)] + [(0, 0)] * (values.ndim - 1))
        return padded[2 + offset :][: len(values)]

    size, along = np.abs(jumps), {k: beside(jumps, k) * np.sign(jumps) for k in (-2, -1, 1, 2)}
    is_jump = (size > along[-1]) & (size >= along[1])
    is_jump &= size > _ABRUPT * np.maximum(along[-2], along[2])
    is_jump &= size > np.finfo(controls.dtype).eps ** 0.25 * np.abs(controls).max(axis=0)
    return 1 + np.flatnonzero(is_jump.any(1) & (changes | beside(changes, -1) | beside(changes, 1)))


def containing(nodes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The old interval at the middle of each new one."""
    return np.searchsorted(nodes[1:-1], (new[1:] + new[:-1]) / 2)


def carried_over(last: Solution, start: np.ndarray, nodes: np.ndarray, new: np.ndarray) -> Solution:
    """A warm start on the `new` nodes. Each interval has the multipliers of the old one at its
    middle: costates as they are, and those of limits in proportion to its length."""
    last, old = jax.device_get(last), containing(nodes, new)
    layout, shrink = last.layout, np.diff(new) / np.diff(nodes)[old]

    def rows(packing: Packing | None, flat: Any, factor: np.ndarray) -> np.ndarray:
        parts = {} if packing is None or not flat.size else packing.unpack(flat)
        for key in parts.keys() - {*AT_THE_END, "duration"}:
            parts[key] = jax.tree.map(lambda leaf: (leaf[old].T * factor).T, parts[key])
        return np.concatenate([flat[:0], *map(np.ravel, jax.tree.leaves(parts))]).astype(flat.dtype)

    mu = rows(layout.g, last.mu, shrink)
    mu_bounds = np.concatenate(
        [rows(layout.u, side, shrink) for side in np.split(last.mu_bounds, 2)]
    )
    return replace(
        last,
        u=_interpolated_u(last.u, start, nodes, new),
        mu=mu,
        lam=rows(layout.h, last.lam, np.ones_like(shrink)),
        mu_bounds=mu_bounds,
        active=np.append(mu, mu_bounds) > 0,
    )


def _interpolated_u(u: dict, start: np.ndarray, nodes: np.ndarray, new: np.ndarray) -> dict:
    """The means of the controls, and the states by straight lines."""

    def interpolated(at: np.ndarray, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(at, known, column) for column in rows.T], axis=-1)

    controls = u["controls"]
    areas = np.cumsum(np.vstack([0 * controls[0], controls * np.diff(nodes)[:, None]]), axis=0)
    means = np.diff(interpolated(new, nodes, areas), axis=0) / np.diff(new)[:, None]
    guess = u | {"controls": np.clip(means, controls.min(axis=0), controls.max(axis=0))}
    if "states" not in u:
        return guess
    known = u["states"][:, None]
    known = np.concatenate([u["stages"], known], axis=1) if "stages" in u else known
    within = (radau_points(known.shape[1]) + 1) / 2
    old, at = (ends[:-1, None] + np.diff(ends)[:, None] * within for ends in (nodes, new))
    states = interpolated(at, np.append(0.0, old), np.vstack([start, *known]))
    return guess | {"states": states[:, -1]} | ({"stages": states[:, :-1]} if "stages" in u else {})
