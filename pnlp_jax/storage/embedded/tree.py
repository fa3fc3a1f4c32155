"""The grid of an atlas as one binary tree, without the cuts that no longer tell pieces apart."""

from typing import NamedTuple

import numpy as np

from ...manifold.reading.lookup import Index
from .pieces import Pieces

_POLYTOPES_PER_LEAF = 4  # testing so many costs about as much as a mispredicted branch or two

Leaf = tuple[int, ...]  # the pieces to try


class Fork(NamedTuple):
    axis: int
    cut: float
    below: "Fork | Leaf"
    above: "Fork | Leaf"


class Tree(NamedTuple):
    """Nodes are numbered with the forks first, from the root, and then the leaves."""

    axes: list[int]
    cuts: list[float]
    children: np.ndarray
    leaves: list[Leaf]


def build_tree(index: Index, pieces: Pieces) -> Tree:
    shape, splits = [len(ticks) - 1 for ticks in index.ticks], index.splits

    def join(axis: int, cut: float, below: Fork | Leaf, above: Fork | Leaf) -> Fork | Leaf:
        if not isinstance(below, Fork) and not isinstance(above, Fork):
            both = tuple(dict.fromkeys(below + above))
            few = len(both) <= max(_POLYTOPES_PER_LEAF, len(below), len(above))
            if below == above or (few and max(both) < len(pieces.planes)):
                return both
        return Fork(axis, cut, below, above)

    def of_cell(cell: int) -> Fork | Leaf:
        if splits is not None and (half := splits.half[cell]) > cell:
            return join(splits.axis[cell], splits.cut[cell], of_cell(half), of_cell(half + 1))
        found = np.concatenate([pieces.piece_of[start:stop] for start, stop in index.sheets[cell]])
        return tuple(dict.fromkeys(found[found >= 0].tolist()))

    def of_block(low: np.ndarray, high: np.ndarray) -> Fork | Leaf:
        axis = int(np.argmax(high - low))
        if high[axis] - low[axis] == 1:
            return of_cell(int(np.ravel_multi_index(tuple(low), shape)))
        middle, on_axis = (low[axis] + high[axis]) // 2, np.arange(len(low)) == axis
        below = of_block(low, np.where(on_axis, middle, high))
        above = of_block(np.where(on_axis, middle, low), high)
        return join(axis, index.ticks[axis][middle], below, above)

    return _numbered(of_block(np.zeros(len(shape), int), np.array(shape)))


def _numbered(root: Fork | Leaf) -> Tree:
    forks, leaves, children = [], dict[Leaf, int](), []

    def number(node: Fork | Leaf) -> int:
        if not isinstance(node, Fork):
            return ~leaves.setdefault(node, len(leaves))
        forks.append(node)
        return len(forks) - 1

    number(root)
    for fork in forks:  # which grows meanwhile
        children += [number(fork.below), number(fork.above)]
    table = np.array(children, int).reshape(-1, 2)
    table = np.where(table < 0, len(forks) + ~table, table)
    return Tree([fork.axis for fork in forks], [fork.cut for fork in forks], table, list(leaves))
