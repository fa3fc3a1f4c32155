"""The order in which a sparse symmetric matrix is eliminated, and the fill that this brings."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymetis
import scipy

_DENSE = 10  # a column with more than so many times the mean of entries


class Tree(NamedTuple):
    """The elimination tree. Columns are numbered in the order of elimination."""

    rank: np.ndarray  # that number, for each column of the matrix
    below: list[list[int]]  # each column's rows under the diagonal, before any fill
    parent: list[int]  # -1 for a root
    counts: np.ndarray  # of each column's rows under the diagonal, with the fill

    def filled_columns(self) -> Iterator[set[int]]:
        """Each column's rows, with the fill. A set is valid only until the next is asked for."""
        inherited: dict[int, set[int]] = {}
        for column, (own, parent) in enumerate(zip(self.below, self.parent, strict=True)):
            rows = inherited.pop(column, None) or set()
            rows.update(own)
            rows.discard(column)
            yield rows
            if parent >= 0:
                smaller, larger = sorted((inherited.get(parent, set()), rows), key=len)
                larger |= smaller
                inherited[parent] = larger


def elimination_tree(rows: np.ndarray, columns: np.ndarray, size: int) -> Tree:
    """For the symmetric matrix that has entries at these places."""
    off = rows != columns
    graph = scipy.sparse.csr_array(
        (np.ones(off.sum(), bool), (rows[off], columns[off])), (size,) * 2
    )
    graph = graph + graph.T
    order = _nested_dissection(graph)
    lower = scipy.sparse.tril(graph[order][:, order], format="csr")
    tree = Tree(np.argsort(order), _lists(lower.T.tocsr()), _parents(_lists(lower)), np.zeros(0))
    return tree._replace(counts=np.array([len(rows) for rows in tree.filled_columns()]))


def _nested_dissection(graph: "scipy.sparse.csr_array") -> np.ndarray:
    """It keeps the fill low, and the tree shallow even for a chain. Dense columns go last."""
    degree = np.diff(graph.indptr)
    is_dense = degree > max(_DENSE * degree.mean(), np.sqrt(len(degree)))
    rest, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    inner = graph[rest][:, rest]
    if inner.nnz:
        adjacency = pymetis.CSRAdjacency(inner.indptr.astype(int), inner.indices.astype(int))
        rest = rest[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    return np.append(rest, dense[np.argsort(degree[dense], kind="stable")])


def _lists(matrix: "scipy.sparse.csr_array") -> list[list[int]]:
    indices, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[start:stop] for start, stop in itertools.pairwise(starts)]


def _parents(earlier_neighbours: list[list[int]]) -> list[int]:
    """Liu's algorithm: each column becomes the parent of the subtrees that it touches."""
    parent, shortcut = [-1] * len(earlier_neighbours), [-1] * len(earlier_neighbours)
    for column, neighbours in enumerate(earlier_neighbours):
        for node in neighbours:
            while node != column:
                shortcut[node], onward = column, shortcut[node]
                if onward < 0:
                    parent[node] = onward = column
                node = onward
    return parent
