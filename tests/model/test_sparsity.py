"""Patterns against the dense derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layers import EXACT, LOOSE, N
from staging import staged

from pnlp_jax.model.program import Program
from pnlp_jax.model.sparsity import find_dependence, known_constants

RANDOM = np.random.default_rng(0)
LAYERS = EXACT | LOOSE


def patterns(function):
    """Of the Hessian and the Jacobian: those that are found, and those that are seen."""

    def flat(u, _):
        return jnp.zeros(()), function(u)

    program, constants = Program.trace(flat, np.zeros(N), np.zeros(0))
    found = find_dependence(program.jaxpr, known_constants(constants))
    weights, points = RANDOM.normal(size=N), RANDOM.normal(size=(4, N))
    second = jax.hessian(lambda u: weights @ function(u))
    seen = staged(lambda p: jax.lax.map(lambda u: (second(u), jax.jacfwd(function)(u)), p))(points)
    return [rows.matrix().toarray() for rows in found], [np.any(m != 0, axis=0) for m in seen]


@pytest.mark.parametrize("name", EXACT)
def test_patterns_are_exact(name):
    (hessian, jacobian), seen = patterns(EXACT[name])
    np.testing.assert_array_equal(jacobian, seen[1])
    assert not np.any(seen[0] & ~hessian)
    assert hessian.sum() <= (jacobian.T @ jacobian).sum() + 2 * N


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(LOOSE)), st.lists(st.sampled_from(sorted(LAYERS)), max_size=2))
def test_patterns_are_never_too_small(first, others):
    def function(u):
        for name in (*others[:1], first, *others[1:]):
            u = jnp.sin(LAYERS[name](u))
        return u

    for found, seen in zip(*patterns(function), strict=True):
        assert not np.any(seen & ~found)


def test_an_unknown_operation_makes_only_its_own_results_dense():
    expected = np.eye(N, dtype=bool)
    expected[:3, :4] = True
    np.testing.assert_array_equal(patterns(LOOSE["window"])[0][1], expected)
