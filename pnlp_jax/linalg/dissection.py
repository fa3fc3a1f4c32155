"""Orders of elimination from NumPy and SciPy alone, for platforms without METIS.

Liu's multiple minimum degree suits networks and chains, and George and Liu's automatic nested
dissection suits meshes. Both work on the whole graph in each round, and leave a shallow tree.
"""

from typing import Any

import numpy as np
import scipy

Graph = Any  # a symmetric `scipy.sparse.csr_array` of flags, without a diagonal

_LEAST_SHARE = 0.02  # of the nodes that a round must take, or else dissection takes over
_PASSES = 3  # that fill a set of independent nodes up
_SEARCHES = 3  # for a separator, each from the far end of the one before


def least_degrees_first(graph: Graph) -> np.ndarray:
    """In rounds of nodes that are no neighbours of each other."""
    rest, rounds, random = np.arange(graph.shape[0]), [], np.random.default_rng(0)
    while len(rest):
        degree = np.diff(graph.indptr)
        priority = degree + random.random(len(rest))
        chosen = _independent(graph, np.where(degree <= 2 * degree.min() + 2, priority, np.inf))
        if chosen.mean() < _LEAST_SHARE:
            chosen = priority < _least_of_neighbours(graph, priority)
        if chosen.mean() < _LEAST_SHARE:
            break
        rounds.append(rest[chosen])
        rest, rows = rest[~chosen], graph[~chosen]
        links = rows[:, chosen]
        upper = scipy.sparse.triu(rows[:, ~chosen] + links @ links.T, 1, "csr")
        graph = upper + upper.T
    return np.concatenate([*rounds, rest[separators_last(graph)]])


def separators_last(graph: Graph) -> np.ndarray:
    """Each round takes a separator out of every connected piece."""
    rest, rounds = np.arange(graph.shape[0]), []
    while len(rest):
        cut = _separators(graph)
        rounds.append(rest[cut])
        rest, graph = rest[~cut], graph[~cut][:, ~cut]
    return np.concatenate([rest, *reversed(rounds)])


def _independent(graph: Graph, priority: np.ndarray) -> np.ndarray:
    """Luby's method, among the nodes whose priority is finite. The lowest wins."""
    chosen = np.zeros(len(priority), bool)
    for _ in range(_PASSES):
        chosen |= priority < _least_of_neighbours(graph, priority)
        priority = np.where(chosen | (graph @ chosen), np.inf, priority)
    return chosen


def _separators(graph: Graph) -> np.ndarray:
    """Of each piece a level of a breadth-first search, or all of it if no level divides it."""
    count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
    least, cut, level = np.full(count, np.inf), np.ones(len(piece), bool), np.zeros(len(piece))
    for _ in range(_SEARCHES):
        roots = _least_of_each(piece, np.diff(graph.indptr) / len(piece) - level)
        level = scipy.sparse.csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
        cost, found = _best_levels(graph, piece, level)
        cut, least = np.where((cost < least)[piece], found, cut), np.minimum(least, cost)
    return cut


def _best_levels(graph: Graph, piece: np.ndarray, level: np.ndarray) -> tuple[Any, np.ndarray]:
    """The least ratio of a separator's size to the product of the two sides, and its nodes."""
    leads_on = -_least_of_neighbours(graph, -level) > level  # only these need to be cut
    _, member, group, width = np.unique_all(piece * float(len(piece)) + level)
    owner, size, sizes = piece[member], np.bincount(group, leads_on), np.bincount(piece)
    beyond = np.cumsum(sizes)[owner] - np.cumsum(width)
    sides = beyond * (sizes[owner] - beyond - size)
    cost = np.where(sides > 0, size / np.maximum(sides, 1), np.inf)
    best = _least_of_each(owner, cost)
    return cost[best], leads_on & (group == best[piece])


def _least_of_neighbours(graph: Graph, values: np.ndarray) -> np.ndarray:
    least, rows = np.full(len(values), np.inf), np.flatnonzero(np.diff(graph.indptr))
    least[rows] = np.minimum.reduceat(values[graph.indices], graph.indptr[rows])
    return least


def _least_of_each(group: np.ndarray, cost: np.ndarray) -> np.ndarray:
    order = np.lexsort((cost, group))
    return order[np.flatnonzero(np.diff(group[order], prepend=-1))]
