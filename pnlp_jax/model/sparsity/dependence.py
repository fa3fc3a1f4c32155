"""On which inputs each entry of an array depends."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

# An operation that would combine more entries than this gives all its results the same inputs.
MOST_WORK = 50_000_000


@dataclasses.dataclass(frozen=True)
class Dependence:
    """Entries point into a table of sets, so that moving or repeating them copies no set."""

    ids: np.ndarray  # in the shape of the array
    sets: "scipy.sparse.csr_array"  # a column for each input; row 0 is the empty set

    @classmethod
    def of_rows(cls, matrix: "scipy.sparse.csr_array", shape: Sequence[int]) -> "Dependence":
        ids = np.arange(1, matrix.shape[0] + 1) * (np.diff(matrix.indptr) > 0)
        parts = matrix.data, matrix.indices, np.pad(matrix.indptr, (1, 0))
        sets = scipy.sparse.csr_array(parts, (matrix.shape[0] + 1, matrix.shape[1]))
        return cls(ids.reshape(shape), sets)

    @classmethod
    def inputs(cls, shape: Sequence[int], first: int, width: int) -> "Dependence":
        """Each entry is an input of its own, from the `first` on."""
        eye = scipy.sparse.eye_array(math.prod(shape), width, k=first, dtype=bool, format="csr")
        return cls.of_rows(eye, shape)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.sets.indptr)[self.ids]

    def matrix(self) -> "scipy.sparse.csr_array":
        """A row for each entry."""
        return self.sets[self.ids.ravel()]

    def with_ids(self, ids: np.ndarray) -> "Dependence":
        return Dependence(np.asarray(ids), self.sets)

    def widened(self, width: int) -> "Dependence":
        parts = self.sets.data, self.sets.indices, self.sets.indptr
        return Dependence(self.ids, scipy.sparse.csr_array(parts, (self.sets.shape[0], width)))

    def summed_into(self, targets: np.ndarray, shape: Sequence[int]) -> "Dependence":
        """Each entry goes to a flat position in an array of that shape; nowhere if negative."""
        ids, targets = (a.ravel() for a in np.broadcast_arrays(self.ids, targets))
        kept = (ids > 0) & (targets >= 0)
        links = np.ones(kept.sum(), bool), (targets[kept], ids[kept])
        incidence = scipy.sparse.csr_array(links, (math.prod(shape), self.sets.shape[0]))
        if np.diff(self.sets.indptr)[incidence.indices].sum() > MOST_WORK and math.prod(shape) > 1:
            whole = self.with_ids(ids[kept]).everywhere(shape)
            return whole.with_ids(whole.ids * (np.diff(incidence.indptr) > 0).reshape(shape))
        return Dependence.of_rows(incidence @ self.sets, shape)

    def mixed_along(self, axes: Sequence[int]) -> "Dependence":
        """The union along the axes, which are left with length 1."""
        shape = [1 if axis in axes else size for axis, size in enumerate(self.ids.shape)]
        if tuple(shape) == self.ids.shape:
            return self
        return self.summed_into(np.arange(math.prod(shape)).reshape(shape), shape)

    def spread(self, shape: Sequence[int]) -> "Dependence":
        return self.with_ids(np.broadcast_to(self.ids, shape))

    def everywhere(self, shape: Sequence[int]) -> "Dependence":
        """An array of that shape, of which each entry depends on all that this one does."""
        return self.summed_into(np.zeros((), int), ()).spread(shape)


def as_dependence(state: Any, shape: Sequence[int], width: int) -> Dependence:
    """What `propagate` found of an array. If that is no `Dependence`, it depends on no input."""
    if isinstance(state, Dependence):
        return state
    return Dependence(np.zeros(shape, int), scipy.sparse.csr_array((1, width), dtype=bool))


def _in_one_table(parts: Sequence[Dependence]) -> tuple[list[np.ndarray], "scipy.sparse.csr_array"]:
    if all(part.sets is parts[0].sets for part in parts):
        return [part.ids for part in parts], parts[0].sets
    ids, tables, count = [], [parts[0].sets[:1]], 0
    for part in parts:
        used = np.zeros(part.sets.shape[0], bool)
        used[part.ids], used[0] = True, False
        ids.append(((np.cumsum(used) + count) * used)[part.ids])
        tables.append(part.sets[np.flatnonzero(used)])
        count += used.sum()
    return ids, scipy.sparse.vstack(tables, format="csr")


def moved(
    move: Callable[..., list[np.ndarray]], parts: Sequence[Dependence | None], shapes: Sequence
) -> list[Dependence]:
    """The results of an operation that only copies entries. None depends on nothing."""
    ids, sets = _in_one_table([part for part in parts if part is not None])
    remaining = iter(ids)
    arrays = [
        np.broadcast_to(0, shape) if part is None else np.asarray(next(remaining))
        for part, shape in zip(parts, shapes, strict=True)
    ]
    return [Dependence(np.asarray(result), sets) for result in move(*arrays)]


def union(parts: Sequence[Dependence], shape: Sequence[int]) -> Dependence:
    """Entry by entry, with broadcasting."""
    whole = parts[0].spread(shape)
    for part in parts[1:]:
        whole = _union_of_two(whole, part.spread(shape))
    return whole


def _union_of_two(a: Dependence, b: Dependence) -> Dependence:
    if a.sets is b.sets and np.all((a.ids == b.ids) | (a.ids == 0) | (b.ids == 0)):
        return a.with_ids(np.maximum(a.ids, b.ids))
    base = b.sets.shape[0]
    pairs, place = np.unique(a.ids * base + b.ids, return_inverse=True)
    left, right = a.with_ids(pairs // base), b.with_ids(pairs % base)
    if left.counts.sum() + right.counts.sum() > MOST_WORK and len(pairs) > 1:
        whole = _union_of_two(a.everywhere(()), b.everywhere(()))
        return whole.with_ids(whole.ids * ((a.ids > 0) | (b.ids > 0)))
    joint = Dependence.of_rows(left.matrix() + right.matrix(), pairs.shape)
    return joint.with_ids(joint.ids[place].reshape(a.ids.shape))
