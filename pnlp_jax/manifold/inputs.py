"""Check the box and the grid that `atlas` is asked for."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backend.trees import Packing, refuse_complex, refuse_masked
from ..model.calls import describe
from ..model.checks import checked_guess, refuse_pytrees

_FIRST_CELLS = {1: 16, 2: 12, 3: 6, 4: 6, 5: 4}  # on each axis, by number of parameters
_SIMPLICES_PER_NODE = 50  # that the budget allows for


def checked_box(alpha0: Any, box: Any) -> np.ndarray:
    refuse_masked(alpha0, "alpha0")
    refuse_masked(box, "box")
    refuse_complex(alpha0=alpha0, box=box)
    refuse_pytrees(alpha0=alpha0, box=box)
    try:
        start = np.asarray(alpha0, float)
        low, high = (np.asarray(end, float) for end in box)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`alpha0` must be a vector, and `box` a pair (low, high) of vectors."
        ) from error
    if (
        start.ndim > 1
        or not start.size
        or any(end.ndim and end.size != start.size for end in (low, high))
    ):
        raise ValueError(
            f"`alpha0` has shape {start.shape}, but the ends of `box` have shapes {low.shape} and "
            f"{high.shape}. Give three vectors of one length, with the box as (low, high)."
        )
    bounds = np.array([np.broadcast_to(end.ravel(), start.size) for end in (low, high)])
    if not (np.isfinite(bounds).all() and np.all(bounds[0] < bounds[1])):
        raise ValueError(
            f"`box` = ({low}, {high}) is empty or infinite. Give finite low < high on every axis; "
            "build a fixed parameter into the problem."
        )
    if not np.all((bounds[0] <= start) & (start <= bounds[1])):
        raise ValueError(f"`alpha0` = {start} lies outside `box`. Start inside it.")
    return bounds


def guess_pairs(guesses: Any) -> list[tuple]:
    cure = "Write guesses=[(u0, alpha0), ...]."
    if not isinstance(guesses, Sequence | Iterator) or isinstance(guesses, str):
        raise TypeError(
            f"`guesses` must be a list of pairs, not a {type(guesses).__name__}. {cure}"
        )
    pairs = list(guesses)
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"Each of `guesses` must be a pair, but `guesses[{k}]` is not. {cure}")
    return pairs


def checked_guesses(guesses: Any, u0: Any, box: np.ndarray) -> list[tuple]:
    """More pairs (u0, alpha0), checked before any work is done on the first."""
    pairs, first = guess_pairs(guesses), checked_guess(u0, "u0")
    for k, (u, alpha) in enumerate(pairs):
        u = checked_guess(u, f"guesses[{k}][0]")
        if Packing.of(u) != Packing.of(first):
            raise ValueError(
                "Each u0 in `guesses` must have the structure and shape of the first, "
                f"{describe(first)}, but `guesses[{k}][0]` is {describe(u)}."
            )
        try:
            checked_box(alpha, box)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`guesses[{k}][1]` is no valid `alpha0`: {error}") from error
    return pairs


def checked_cells(cells: Any, d: int, max_nodes: int) -> np.ndarray:
    def fits(counts: np.ndarray) -> bool:
        simplices = math.prod(counts.tolist()) * math.factorial(d)
        return math.prod((counts + 1).tolist()) <= max_nodes >= simplices / _SIMPLICES_PER_NODE

    if cells is None:
        tries = [np.full(d, count) for count in range(_FIRST_CELLS.get(d, 2), 1, -1)]
        # Where the budget is small but not hopeless, a partial result is of more use.
        counts = tries[0] if fits(tries[-1]) and d <= 3 else next(filter(fits, tries), tries[-1])
        hopeless = not fits(tries[-1])
    else:
        counts = np.asarray(cells)
        if counts.dtype.kind not in "iu" or counts.shape not in ((), (d,)) or np.any(counts < 1):
            raise ValueError(
                f"`cells` must be one positive whole number, or {d}, but it is {cells!r}."
            )
        counts = np.broadcast_to(counts, d)
        hopeless = not fits(counts)
    if hopeless:
        raise ValueError(
            f"A grid of {counts.tolist()} cells in {d} parameters, with {math.factorial(d)} "
            f"simplices in each, exceeds `max_nodes` = {max_nodes}. Raise it, lower `cells`, or "
            "use `sweep`."
        )
    return counts
