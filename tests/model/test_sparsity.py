"""Patterns against the dense derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse
from staging import staged

from pnlp_jax.model.program import Program
from pnlp_jax.model.sparsity import find_dependence, known_constants

N = 12
RANDOM = np.random.default_rng(0)
INDEX = RANDOM.integers(N, size=N)
MATRIX = RANDOM.normal(size=(N, N)) * (RANDOM.uniform(size=(N, N)) < 0.15)
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX, nse=40), sparse.BCSR.fromdense(MATRIX)


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvps(lambda dx, _, x: jnp.roll(dx, 1) * x)


def rollout(u, reverse=False):
    def step(last, x):
        return x, jnp.sin(last * x)

    return jax.lax.scan(step, u[3], u, reverse=reverse)[1]


def by_counter(u):
    return jax.lax.fori_loop(1, N, lambda k, v: v.at[k].set(u[k] * u[k - 1]), u)


def solved_in_pairs(u):
    def one(v):
        return jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(2), v)

    return jax.vmap(one)(u.reshape(-1, 2)).ravel()


def stencil(u):
    return jax.scipy.signal.convolve2d(u.reshape(3, 4), np.ones((2, 1)), mode="same").ravel()


# Each maps N entries to N. The analysis must find their Jacobians' patterns exactly.
EXACT = {
    "gather": lambda u: u[INDEX] * u,
    "gather out of range": lambda u: u.at[INDEX + 5].get(mode="fill", fill_value=0.0),
    "rows of a gather": lambda u: u.reshape(4, 3)[np.array([3, 3, 0, 1])].T.ravel(),
    "scatter-add": lambda u: jax.ops.segment_sum(u**2, INDEX, N),
    "scatter": lambda u: u.at[jnp.arange(0, N, 3) + 1].set(u[:4] ** 2),
    "computed indices": lambda u: u[(5 * jnp.arange(N) + 1) % N],
    "stored zeros": lambda u: MATRIX @ u + u @ (2.0 * MATRIX),
    "built matrix": lambda u: jnp.zeros((N, N)).at[np.arange(N), INDEX].set(2.0) @ u,
    "diagonal": lambda u: jnp.diag(1.0 + np.arange(N)) @ u,
    "BCOO": lambda u: BCOO @ u + BCOO.T @ u,
    "BCOO of variables": lambda u: sparse.BCOO((u, np.c_[INDEX, INDEX[::-1]]), shape=(N, N)) @ u,
    "BCSR": lambda u: BCSR @ u,
    "pad": lambda u: jax.lax.pad(u[:6], u[7], [(-1, 2, 1)]),
    "mask": lambda u: jnp.where(np.arange(N) % 2 == 0, u[::-1], jnp.tile(u[:3], 4)),
    "scan": rollout,
    "reverse scan": lambda u: rollout(u, True),
    "running product": lambda u: jax.lax.scan(lambda c, x: (c * x, c), 1.0, u)[1],
    "counter": by_counter,
    "map": lambda u: jax.lax.map(lambda k: u[k] * u[(k + 2) % N], jnp.arange(N)),
    "vmap": lambda u: jax.vmap(lambda v: v * (v @ v))(u.reshape(4, 3)).ravel(),
    "batched solve": solved_in_pairs,
    "convolution": stencil,
    "jit": jax.jit(lambda u: jax.checkpoint(jnp.sin)(u[INDEX])),
    "custom rule": rounded,
}
# Of these the pattern depends on the point, or an operation is not understood.
LOOSE = {
    "cond": lambda u: jax.lax.cond(u[0] > 0, lambda: u[INDEX], lambda: u * u[::-1]),
    "sort": lambda u: jnp.sort(u.reshape(4, 3)).ravel(),
    "argmax": lambda u: u.at[jnp.argmax(u)].add(u[jnp.argmin(u)] * u[2]),
    "moving window": lambda u: jnp.tile(jax.lax.dynamic_slice(u, [jnp.argmax(u)], [3]), 4),
    "cumsum": jnp.cumsum,
    "fft": lambda u: jnp.fft.fft(u.reshape(3, 4)).real.ravel(),
    "window": lambda u: u.at[:3].set(
        jax.lax.reduce_window(u[:4], 0.0, jax.lax.add, [2], [1], "VALID")
    ),
}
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
