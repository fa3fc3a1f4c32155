"""The order in which a sparse symmetric matrix is eliminated, and the fill that this brings."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .dissection import Graph, least_degrees_first, separators_last

try:
    import pymetis
except ImportError:  # it has no wheel for Windows, or for Linux on Arm
    pymetis = None  # type: ignore[assignment]

_DENSE = 10  # a column with more than so many times the mean of entries
_LITTLE_FILL = 3  # a factor with so many times the matrix's entries repays no second order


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
    if pymetis is not None:
        return _tree(graph, _by_metis)
    tree = _tree(graph, least_degrees_first)
    if tree.counts.sum() <= _LITTLE_FILL * graph.nnz / 2:
        return tree
    return min(tree, _tree(graph, separators_last), key=lambda t: t.counts @ t.counts)


def _tree(graph: Graph, ordered: Callable[[Graph], np.ndarray]) -> Tree:
    """Dense columns go last, and the others as they are `ordered`."""
    degree = np.diff(graph.indptr)
    is_dense = degree > max(_DENSE * degree.mean(), np.sqrt(len(degree)))
    rest, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if (inner := graph[rest][:, rest]).nnz:
        rest = rest[ordered(inner)]
    order = np.append(rest, dense[np.argsort(degree[dense], kind="stable")])
    lower = scipy.sparse.tril(graph[order][:, order], format="csr")
    tree = Tree(np.argsort(order), _lists(lower.T.tocsr()), _parents(_lists(lower)), np.zeros(0))
    return tree._replace(counts=np.array([len(rows) for rows in tree.filled_columns()]))


def _by_metis(graph: Graph) -> np.ndarray:
    """Nested dissection keeps the fill low, and the tree shallow even for a chain."""
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(int), graph.indices.astype(int))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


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
