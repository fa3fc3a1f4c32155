"""Without METIS, the order of elimination is about as good."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import pnlp_jax as pn
from pnlp_jax.linalg import ordering
from pnlp_jax.model import structure
from pnlp_jax.model.compile import prepare


def grid(*sides):
    return functools.reduce(scipy.sparse.kronsum, (scipy.sparse.eye_array(n, k=1) for n in sides))


def random(size, degree):
    return scipy.sparse.random_array((size, size), density=degree / size, rng=0)


def tree_of(matrix):
    matrix = scipy.sparse.coo_array(matrix)
    return ordering.elimination_tree(matrix.row, matrix.col, matrix.shape[0])


def work_and_depth(tree):
    depth = np.zeros(len(tree.parent) + 1)
    for column, parent in enumerate(tree.parent):
        depth[parent] = max(depth[parent], depth[column] + 1)
    return np.array([tree.counts @ tree.counts, depth[-1]])


GRAPHS = {
    "chain": lambda: grid(3000),
    "stages": lambda: scipy.sparse.kron(grid(200) + scipy.sparse.eye_array(200), np.ones((8, 8))),
    "plate": lambda: grid(50, 50),
    "cube": lambda: grid(12, 12, 12),
    "network": lambda: random(1000, 1.5),
    "pieces": lambda: scipy.sparse.block_diag([grid(20, 20), np.ones((60, 60)), np.eye(9)]),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_factor_is_as_small_and_as_shallow(name, monkeypatch):
    pytest.importorskip("pymetis")
    by_metis = work_and_depth(tree_of(GRAPHS[name]()))
    monkeypatch.setattr(ordering, "pymetis", None)
    assert np.all(work_and_depth(tree_of(GRAPHS[name]())) <= 1.7 * by_metis)


def test_any_graph_gets_a_permutation():
    for size in (2, 3, 7, 60):
        for degree in (0.0, 0.5, 2.0, size):
            upper = scipy.sparse.triu(random(size, degree), 1, "csr").astype(bool)
            for ordered in (ordering.least_degrees_first, ordering.separators_last):
                assert sorted(ordered(upper + upper.T)) == list(range(size))


def test_a_sparse_solve_without_metis(monkeypatch, interpreted, routines):
    monkeypatch.setattr(ordering, "pymetis", None)
    monkeypatch.setattr(structure, "_found", type(structure._found)())
    problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2) + jnp.sum(jnp.diff(u) ** 2))
    target, steps = np.sin(np.arange(200)), np.diff(np.eye(200), axis=0)
    assert prepare(problem, 0 * target, target)[0].is_sparse
    exact = np.linalg.solve(np.eye(200) + steps.T @ steps, target)
    np.testing.assert_allclose(pn.solve(problem, 0 * target, target).u, exact, atol=1e-9)
