"""The rewritten program must compute what the user's function does, with less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from staging import staged

from pnlp_jax.model.program import Program


def rollout(u):
    def step(state, push):
        state = state + 0.1 * jnp.array([state[1], push - jnp.sin(state[0])])
        return state, state

    return jax.lax.scan(step, u[:2], u)[1]


def unrolled(u):
    p, v, cost = u[0], u[-1], 0.0
    for push in u:
        p, v = p + 0.1 * v, v + 0.1 * ((1 - p**2) * v - jnp.cos(p) + push)
        cost += p**2 + v**2
    return cost


def assorted(u):
    noise = jax.random.normal(jax.random.key(1), u.shape)
    picked = jax.lax.cond(u[0] > 0, jnp.sin, jnp.cos, u)[np.array([2, 0])]
    rows = u.reshape(3, 2)
    narrow = jnp.sin(u.astype(jnp.float32)).astype(int) + jnp.sin(2.0)
    return jax.nn.softplus(u * noise) @ u + picked.prod() + rows[0] @ rows[2] * narrow.sum()


FUNCTIONS = {
    "twice": lambda u: jnp.sum(rollout(u) ** 2) + rollout(u)[-1, 0] * rollout(-u)[-1, 1],
    "unrolled": unrolled,
    "nested": lambda u: jax.jit(unrolled)(jnp.sin(u)) + jnp.sin(0.0 * u[0] - 0.0),
    "assorted": assorted,
}


def through_program(function, u):
    program, constants = Program.trace(function, u)
    return lambda u: program(constants, u)[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_three_derivatives_are_unchanged(name):
    points = jnp.asarray(np.random.default_rng(0).normal(size=(3, 6)))

    def derivatives(function):
        def second(u):
            return jax.jvp(jax.grad(function), (u,), (points[0],))[1]

        def all_(u):
            return function(u), jax.grad(function)(u), jax.jvp(second, (u,), (points[1],))

        return jax.tree.leaves(staged(jax.vmap(all_))(points))

    pairs = derivatives(through_program(FUNCTIONS[name], points[0])), derivatives(FUNCTIONS[name])
    for ours, plain in zip(*pairs, strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-11, atol=1e-13)


def test_a_repeated_simulation_runs_once():
    u = jnp.ones(6)
    equations = jax.make_jaxpr(through_program(FUNCTIONS["twice"], u))(u).eqns
    assert sum(equation.primitive.name == "scan" for equation in equations) == 2


def test_no_empty_array_is_concatenated():
    u = jnp.ones(2)
    padded = through_program(lambda u: jnp.concatenate([u[:0], u, u[2:], -u]), u)
    (joined,) = (e for e in jax.make_jaxpr(padded)(u).eqns if e.primitive.name == "concatenate")
    assert len(joined.invars) == 2
    np.testing.assert_array_equal(padded(u), [1, 1, -1, -1])


def test_the_code_of_a_python_loop_grows_linearly():
    def lines(steps):
        u = jnp.ones(steps)
        compiled = jax.jit(jax.grad(through_program(unrolled, u))).lower(u).compile()
        return compiled.as_text().count("\n")

    assert lines(32) < 2.5 * lines(16)
