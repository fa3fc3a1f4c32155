"""Functions share compiled code if they differ only in their numbers, and never an answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from staging import staged

import pnlp_jax as pn
from pnlp_jax.model.program import Program


class Wrapped(eqx.Module):
    inner: object

    def __call__(self, x):
        return self.inner(x)


def as_forward_rule(inner):
    """The value is sin(x) whatever `inner` is, so only the rule tells the functions apart."""
    outer = jax.custom_jvp(lambda x: jnp.sin(x))
    outer.defjvp(lambda x, dx: (outer(*x), inner(*x) * dx[0]))
    return outer


def as_reverse_rule(inner):
    outer = jax.custom_vjp(lambda x: jnp.sin(x))
    outer.defvjp(lambda x: (jnp.sin(x), x), lambda x, back: (inner(x) * back,))
    return outer


def as_while(inner):
    def outer(x):
        fixed = jax.lax.stop_gradient(x)
        step = lambda c: (c[0] + 1, inner(c[1]))  # noqa: E731
        return x * jax.lax.while_loop(lambda c: c[0] < 1, step, (0, fixed))[1]

    return outer


TRANSPARENT = {
    "jit": lambda inner: jax.jit(lambda x: inner(x)),
    "scan": lambda inner: lambda x: jax.lax.scan(lambda c, _: (inner(c), None), x, length=1)[0],
    "cond": lambda inner: lambda x: jax.lax.cond(x @ x > -1, lambda: inner(x), lambda: x),
    "checkpoint": lambda inner: jax.checkpoint(lambda x: inner(x)),
    "module": Wrapped,
    "while": as_while,
}
HIDING_PLACES = TRANSPARENT | {"jvp rule": as_forward_rule, "vjp rule": as_reverse_rule}
FORMS = {
    "Python": float,
    "NumPy scalar": np.float64,
    "NumPy": lambda k: np.full(2, k),
    "JAX scalar": jnp.asarray,
    "JAX": lambda k: jnp.full(2, k),
}
POINT = np.array([0.3, 0.7])


def hidden(constant, places):
    def function(x):
        return jnp.cos(constant * x)

    for place in places:
        function = HIDING_PLACES[place](function)
    return lambda x: jnp.sum(function(x))


def two_derivatives(function):
    def slope(x):
        return jnp.sum(jax.grad(function)(x))

    return np.hstack(staged(lambda x: (function(x), *jax.value_and_grad(slope)(x)))(POINT))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(sorted(HIDING_PLACES)), min_size=1, max_size=3),
    st.sampled_from(sorted(FORMS)),
    st.lists(st.integers(0, 8), min_size=2, max_size=2, unique=True),
)
def test_functions_that_differ_in_one_constant_never_share_an_answer(places, form, numbers):
    first, second = (hidden(FORMS[form](k / 4), places) for k in numbers)
    (kept, _), (program, constants) = (Program.trace(f, POINT) for f in (first, second))
    if set(places) <= set(TRANSPARENT):
        assert program == kept
    used = kept if program == kept else program
    both, _ = merged = Program.trace(lambda x: first(x) - second(x), POINT)
    np.testing.assert_allclose(
        [
            two_derivatives(lambda x: used(constants, x)[0] + both(merged[1], x)[0]),
        ],
        [two_derivatives(first)],
        atol=1e-12,
    )


def network(seed):
    mlp = eqx.nn.MLP(2, "scalar", 4, 2, key=jax.random.key(seed))
    return lambda x: mlp(x) + jnp.sum(jax.nn.softplus(x) + jax.scipy.special.xlogy(x, x))


def test_models_with_custom_rules_share_their_program():
    (first, _), (second, constants) = (Program.trace(network(seed), POINT) for seed in (0, 1))
    assert first == second
    assert first(constants, POINT)[0] == pytest.approx(network(1)(POINT))


@pn.execution("compiled")
def test_a_new_number_in_a_closure_compiles_nothing(compilations):
    def nearest(target, weight):
        distance = jax.jit(lambda u: jnp.sum(weight * (u - target) ** 2))
        problem = pn.Problem(lambda u, _: distance(u) + jnp.sum(jnp.clip(u, -99, 99) ** 2))
        return pn.solve(problem, np.zeros(2)).u

    np.testing.assert_allclose(nearest(np.array([2.0, 4.0]), 1.0), [1, 2])
    with compilations() as compiled:
        found = nearest(np.array([4.0, 8.0]), 3)
    assert compiled == []
    np.testing.assert_allclose(found, [3, 6])
