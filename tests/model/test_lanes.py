"""What is read off a function's operations: its values in lanes, and its degree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pnlp_jax.model import degrees, lanewise

INDEX, MATRIX = np.array([3, 0, 0, 5]), np.random.default_rng(0).normal(size=(6, 6))


def recurrence(x, a, term):
    return jax.lax.scan(lambda s, v: (term(s, v),) * 2, 1.0 + 0 * a[0], x)[1]


# Each has its degree in x, where 3 stands for more, and whether a enters the leading coefficients.
FUNCTIONS = {
    "affine": (lambda x, a: MATRIX @ x - jnp.exp(a), 1, False),
    "scaled": (lambda x, a: x[::-1] / a, 1, True),
    "moved about": (lambda x, a: jnp.pad(x.reshape(2, 3).T[1:], 1).cumsum(0) + a[0], 1, False),
    "indexed": (lambda x, a: x.at[INDEX].add(x[INDEX]).at[1].set(a[2]), 1, False),
    "indexed by a": (lambda x, a: x[jnp.argmax(a)], 1, True),
    "chosen by a": (lambda x, a: jnp.where(a > 0, x, 2 * x), 1, True),
    "linear system": (lambda x, a: recurrence(x, a, lambda s, v: 0.9 * s + v), 1, False),
    "distance": (lambda x, a: jnp.sum((x - a) ** 2), 2, False),
    "form": (lambda x, a: x @ jnp.outer(a, a) @ x + a @ x, 2, True),
    "blocks": (lambda x, a: jnp.einsum("ki,kj->kji", x.reshape(2, 3), x.reshape(2, 3)), 2, False),
    "bilinear system": (lambda x, a: recurrence(x, a, lambda s, v: s * v), 3, True),
    "cube": (lambda x, a: x * x**2, 3, True),
    "chosen by x": (lambda x, a: jnp.where(x > 0, x, a), 3, True),
    "indexed by x": (lambda x, a: a[jnp.argmax(x)], 3, True),
    "rounded": (lambda x, a: (3 * x).astype(int) * a, 3, True),
    "quotient": (lambda x, a: a / x, 3, True),
    "kinked": (lambda x, a: jax.nn.relu(x).clip(a, 1.0), 3, True),
    "branch": (lambda x, a: jax.lax.cond(x[0] > a[0], jnp.sin, jnp.cos, x), 3, True),
    "solved": (lambda x, a: jnp.linalg.solve(MATRIX + jnp.diag(x), a), 3, True),
    "sorted": (lambda x, a: jnp.sort(x * a), 3, True),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_give_what_vmap_gives(name):
    function, random = FUNCTIONS[name][0], np.random.default_rng(1)
    x, a = (jnp.asarray(random.normal(size=shape)) for shape in [(6, 1, 5), (6, 3, 1)])
    closed = jax.make_jaxpr(function)(x[:, 0, 0], a[:, 0, 0])
    each = jax.vmap(jax.vmap(function, (None, 1), -1), (1, None), -1)
    (found,), expected = jax.jit(lambda: (lanewise.run(closed, [x, a]), each(x[:, 0], a[..., 0])))()
    np.testing.assert_allclose(np.broadcast_to(found, expected.shape), expected, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_degrees(name):
    function, *expected = FUNCTIONS[name]
    closed = jax.make_jaxpr(function)(np.ones(6), np.ones(6))
    assert degrees.degrees_of(closed, [degrees.VARIABLE, degrees.PARAMETER]) == [tuple(expected)]
