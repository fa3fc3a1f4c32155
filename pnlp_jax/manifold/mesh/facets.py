"""Which simplices share which facets."""

import numpy as np


def row_keys(rows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of whole numbers."""
    salt = np.random.default_rng(0).integers(1, 2**63, rows.shape[1], np.uint64) * 2 + 1
    keys = np.zeros(len(rows), np.uint64)
    for column, factor in zip(rows.T, salt, strict=True):
        keys = ((keys ^ (keys >> 29)) + column.astype(np.uint64)) * factor
    return keys


def row_groups(rows: np.ndarray) -> np.ndarray:
    """Number equal rows alike. Hashing is far faster than sorting them."""
    return np.unique(row_keys(rows), return_inverse=True)[1]


class Facets:
    def __init__(self, simplices: np.ndarray):
        size = simplices.shape[1]
        sides = [[k for k in range(size) if k != left_out] for left_out in range(size)]
        self._all = np.sort(simplices, axis=1)[:, sides].reshape(-1, size - 1)
        groups = row_groups(self._all)
        self.of = groups.reshape(-1, size)  # the facets of each simplex
        self.uses = np.bincount(groups)
        self.count = len(self.uses)
        self._example = np.zeros(self.count, int)
        self._example[groups] = np.arange(len(groups))

    def rows(self, facets: np.ndarray) -> np.ndarray:
        return self._all[self._example[facets]]
