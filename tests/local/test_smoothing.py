"""Smoothed and softened problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.model.compile import prepare

# The same linear program twice: u[0] is kept in [0, 1] by rows, and u[1] by bounds.
TWICE = pn.Problem(
    lambda u, c: c * u.sum(),
    g=lambda u, c: jnp.array([-u[0], u[0] - 1]),
    lower=[-np.inf, 0.0],
    upper=[np.inf, 1.0],
)


def centre(c, s):
    """The root in (0, 1) of c - s / u + s / (1 - u)."""
    root = jnp.sqrt(c * c + 4 * s * s)
    near = 2 * s / (jnp.abs(c) + 2 * s + root)
    return jnp.where(c >= 0, near, 1 - near)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-3, 3, allow_subnormal=False), st.integers(-9, 3), st.integers(-6, 6))
def test_values_are_those_of_the_barrier_problem(c, power, unit):
    c, s = c * 10.0**unit, 10.0 ** (power + unit)
    solution = pn.solve(TWICE, [5.0, -2.0], c, smoothing=s)
    u = centre(c, s)
    assert solution.success
    assert_allclose(solution.u, [u, u], atol=1e-8)
    assert_allclose(solution.f, 2 * c * u, atol=1e-7 * abs(c))
    for multipliers in (solution.mu, solution.mu_bounds[1::2]):
        assert_allclose(multipliers, s / np.array([u, centre(-c, s)]), rtol=1e-5)


def test_derivatives_are_too_and_a_traced_zero_is_exact():
    costs = np.linspace(-1, 2, 16) + 0.1

    def total(costs, s):
        return pn.sweep(TWICE, np.zeros(2), costs, smoothing=s).u.sum()

    for s in (1.0, 1e-3):
        expected = jax.grad(lambda c, s: 2 * centre(c, s).sum(), (0, 1))(costs, s)
        for found, right in zip(jax.grad(total, (0, 1))(costs, s), expected, strict=True):
            assert_allclose(found, right, rtol=1e-6, atol=1e-9)
    value, (slopes, _) = jax.value_and_grad(total, (0, 1))(costs, 0.0)
    assert_allclose(value, 2 * np.sum(costs < 0), atol=1e-12)
    assert_allclose(slopes, 0, atol=1e-12)


def test_a_smoothed_solution_is_a_warm_start():
    first = pn.solve(TWICE, np.zeros(2), 1.0, smoothing=0.1)
    assert not first.active.any()
    later = pn.solve(TWICE, first, 1.01, smoothing=0.1)
    assert_allclose(later.u, centre(1.01, 0.1), atol=1e-9)
    assert later.steps <= 3


LINEAR = pn.Problem(
    lambda u, a: a["c"] @ u,
    g=lambda u, a: a["A"] @ u - a["b"],
    h=lambda u, a: a["E"] @ u - 1,
    lower=-1.0,
    upper=1.0,
)


@pytest.mark.parametrize("weight", [0.5, 1e4])
def test_softened_programs_agree_with_highs(weight):
    random, feasible = np.random.default_rng(0), 0
    for _ in range(30):
        shapes = {"c": 3, "A": (4, 3), "b": 4, "E": (1, 3)}
        a = {name: random.normal(size=shape) for name, shape in shapes.items()}
        soft = pn.solve(pn.soften(LINEAR, weight), np.zeros(3), a)
        rows = np.vstack([a["A"], a["E"], -a["E"]])
        lifted = scipy.optimize.linprog(
            np.append(a["c"], np.full(6, weight)),
            np.hstack([rows, -np.eye(6)]),
            np.append(a["b"], [1, -1]),
            bounds=[(-1, 1)] * 3 + [(0, None)] * 6,
        )
        assert soft.success
        assert_allclose(soft.u, lifted.x[:3], atol=1e-7)
        assert_allclose(
            [soft.f, pn.soften(LINEAR, weight).f(soft.u, a)], lifted.fun, atol=1e-11 * weight
        )
        assert (soft.mu_bounds.shape, soft.active.shape) == ((6,), (10,))
        feasible += lifted.x[3:].max() < 1e-9
    assert feasible < 30
    assert feasible > 0 or weight < 1


def test_an_infeasible_row_has_a_gradient(tmp_path):
    hard = pn.Problem(lambda u, a: u**2, g=lambda u, a: a - u, upper=1.0)

    def value(a, weight):
        return pn.solve(pn.soften(hard, weight), 0.0, a).f

    assert_allclose(jax.grad(value, (0, 1))(3.0, 10.0), [10, 2], atol=1e-12)
    assert_allclose(jax.grad(value, (0, 1))(0.5, 10.0), [1, 0], atol=1e-12)
    pn.save(tmp_path / "soft.npz", pn.solve(pn.soften(hard, 10.0), 0.0, 3.0))
    assert pn.load(tmp_path / "soft.npz", pn.soften(hard, 10.0)).f == pytest.approx(21)
    with pytest.raises(pn.LoadError, match="softened"):
        pn.load(tmp_path / "soft.npz", hard)


def test_softening_keeps_sparsity():
    chain = pn.Problem(
        lambda u, a: jnp.cosh(u).sum(), g=lambda u, a: u**2 - 1, h=lambda u, a: jnp.diff(u) - 1
    )
    hard, soft = (prepare(p, np.zeros(500), None)[0] for p in (chain, pn.soften(chain, 9.0)))
    extra = soft.program.structure.jacobian.size - hard.program.structure.jacobian.size
    assert extra == soft.layout.slacks == 500 + 2 * 499


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pn.solve(TWICE, np.zeros(2), 1.0, smoothing=-1.0), "`smoothing`"),
        (lambda: pn.sweep(TWICE, np.zeros(2), [1.0, 2], smoothing=np.ones(2)), "`smoothing`"),
        (lambda: pn.soften(TWICE, 0.0), "`weight`"),
        (lambda: pn.soften(TWICE, np.inf), "`weight`"),
        (lambda: pn.soften(max, 1.0), "`problem`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
