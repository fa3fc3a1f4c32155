"""From a name that the user gives to the entries of a flat vector."""

import collections
import difflib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ..backend.trees import Packing, is_numeric

_LISTED = 8  # names in an error


class Directory:
    """The entries of some pytrees, one after the other. A name is sought among their labels,
    then among the paths of keys from the top, and last among the keys further in."""

    def __init__(self, trees: dict[str, Packing], labels: Sequence[str]):
        shown, paths, inner = (collections.defaultdict[str, list[int]](list) for _ in range(3))
        for place, label in enumerate(labels):
            shown[label].append(place)
        start = 0
        for root, packing in trees.items():
            for place, label in enumerate(packing.labels(root), start):
                inner[label].append(place)
            for path, leaf in jax.tree_util.tree_leaves_with_path(packing.zeros()):
                places = range(start, start := start + Packing.of(leaf).size)
                for name, is_from_top in _spellings(root, path if is_numeric(leaf) else ()).items():
                    (paths if is_from_top else inner)[name] += places
        self._tiers = shown, paths, inner
        tops = (name for name in paths if name.partition(".")[0] not in trees)
        self._suggested = list(dict.fromkeys([*tops, *shown]))

    def __contains__(self, name: str) -> bool:
        return any(name in tier for tier in self._tiers)

    def find(self, name: str, complaint: str) -> np.ndarray:
        for tier in self._tiers:
            if tier.get(name):
                return np.unique(tier[name])
        near = difflib.get_close_matches(name, self._suggested, 1)
        choices = list(dict.fromkeys(near + self._suggested))
        listed = ", ".join(map(repr, choices[:_LISTED])) + ", ..." * (len(choices) > _LISTED)
        raise ValueError(f"{complaint} {name!r}. Choose among: {listed or 'none'}.")


def _spellings(root: str, path: tuple) -> dict[str, bool]:
    """The names of the groups that hold a leaf, and whether each begins at the top."""
    found: dict[str, bool] = {}
    for first, stop in itertools.combinations(range(len(path) + 1), 2):
        dotted = jax.tree_util.keystr(path[first:stop], simple=True, separator=".")
        is_keyed = not isinstance(path[first], jax.tree_util.SequenceKey)
        if is_keyed:
            found.setdefault(dotted, not first)
        if not first:
            found[f"{root}.{dotted}" if is_keyed else root + jax.tree_util.keystr(path[:stop])] = (
                True
            )
    return found


def checked_names(names: Any, argument: str) -> tuple[str, ...]:
    """One name, or several. A set has no order of its own, and gets that of the alphabet."""
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError(f"`{argument}` must be one or more names, but it is {names!r}.")
    return tuple(sorted(given)) if isinstance(names, set | frozenset) else given
