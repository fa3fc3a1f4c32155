"""Minimisers on kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn
from experiments.shared import kinked

pytestmark = pytest.mark.usefixtures("interpreted")

AMOUNTS, COSTS = np.arange(4.0), np.array([0.0, 1, 3, 7])
GRID, TOWNS = np.linspace(0, 1, 21), np.array([[0.0, 0.0], [1.0, 0.1], [-1.0, 0.1]])


def distance(u, a):
    return jnp.sum((u - a) ** 2)


LASSO = pn.Problem(lambda u, a: distance(u, a[:3]) / 2 + a[3] * abs(u).sum())
BALL = pn.Problem(distance, g=lambda u, _: jnp.linalg.norm(u, 1) - 1)
TABLE = pn.Problem(lambda u, a: jnp.interp(u, AMOUNTS, COSTS) - a * u, lower=0.0, upper=3.0)
RELU = pn.Problem(lambda u, _: u**2 - 2 * jax.nn.relu(u))
CORNER = pn.Problem(lambda u, a: a @ u - abs(u[0] - u[1]), lower=0.0, upper=1.0)
LINE = pn.Problem(lambda u, _: jnp.linalg.norm(u[0] * GRID + u[1] - GRID**2, np.inf))
MEETING = pn.Problem(lambda u, _: jnp.linalg.norm(u - TOWNS, axis=1).sum())
LEAKY = pn.Problem(lambda u, a: jax.nn.leaky_relu(u) + (u - a) ** 2)

CASES = {
    "lasso": (LASSO, np.zeros(3), [3, 0.5, -0.2, 1], [2, 0, 0]),
    "a negative weight": (LASSO, np.ones(3), [3, 0.5, 0.2, -1], [4, 1.5, 1.2]),
    "a weight of zero": (LASSO, np.ones(3), [3, 0.5, 0.2, 0], [3, 0.5, 0.2]),
    "the tip of a ball": (BALL, np.zeros(2), [2, 0.5], [1, 0]),
    "inside a ball": (BALL, np.zeros(2), [0.2, 0], [0.2, 0]),
    "a knot": (TABLE, 0.5, 3.0, 2),
    "the end of a table": (TABLE, 0.5, 5.0, 3),
    "from a concave kink": (RELU, 0.0, None, 1),
    "over a concave kink": (RELU, -1.0, None, 1),
    "held on a concave kink": (CORNER, [1, 0.5], [3, 3], [0, 0]),
    "only seems to be held": (CORNER, [0.0, 0.0], [0.7, 3], [1, 0]),
    "the best uniform line": (LINE, np.zeros(2), None, [1, -0.125]),
    "the tip of a cone": (MEETING, [0.3, 0.4], None, [0, 0]),
    "complex": (
        pn.Problem(lambda z, a: jnp.sum(abs(z - a) ** 2 / 2 + abs(z))),
        np.ones(2) + 0j,
        [3 + 4j, 0.5j],
        [2.4 + 3.2j, 0],
    ),
    "two slopes": (LEAKY, 1.0, 0.25, 0),
}


def shrunk(a):
    return jnp.sign(a[:3]) * jnp.maximum(abs(a[:3]) - a[3], 0)


def projected(a):
    shift = jnp.maximum(jnp.maximum(abs(a).max() - 1, (abs(a).sum() - 1) / 2), 0)
    return jnp.sign(a) * jnp.maximum(abs(a) - shift, 0)


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    problem, guess, alpha, expected = CASES[name]
    solution = pn.solve(problem, guess, alpha)
    assert solution.success
    np.testing.assert_allclose(solution.u, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["group_lasso", "deviations", "tables", "saturation"])
def test_random_families(name):
    assert {kinked.FAMILIES[name](seed) for seed in range(5)} == {"right"}


@pytest.mark.parametrize(("problem", "exact", "size"), [(LASSO, shrunk, 4), (BALL, projected, 2)])
def test_sweeps_have_exact_zeros_and_derivatives(problem, exact, size):
    alphas = np.abs(np.random.default_rng(0).normal(size=(8, size))) * 1.5
    expected = jax.vmap(exact)(alphas)
    found, pull_back = jax.vjp(lambda a: pn.sweep(problem, 0 * expected[0], a).u, alphas)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (expected == 0).any()
    np.testing.assert_array_equal(found == 0, expected == 0)
    wanted = jax.grad(lambda a: jax.vmap(exact)(a).sum())(alphas)
    np.testing.assert_allclose(pull_back(jnp.ones_like(found))[0], wanted, atol=1e-8)


def test_results_keep_their_shapes_and_name_the_kinks():
    solution = pn.solve(BALL, np.zeros(2), [2, 0.5])
    assert (solution.lam.shape, solution.mu_bounds.shape) == ((0,), (0,))
    np.testing.assert_allclose(solution.mu, [2.0])
    assert "active: g[0], kink of abs[1]" in repr(solution)


def test_a_warm_start_keeps_the_kinks():
    first = pn.solve(LASSO, np.zeros(3), [3, 0.5, -0.2, 1])
    second = pn.solve(LASSO, first, [3.1, 0.5, -0.2, 1])
    assert second.steps <= 2
    np.testing.assert_allclose(second.u, [2.1, 0, 0], atol=1e-9)


def test_smoothing_rounds_the_kink():
    """With p m = s (p + m) / 2 from the barrier, the slope of abs is u / (s + sqrt(s^2 + u^2))."""
    a, s = np.array([3, 0.5, -0.2, 1]), 0.1
    solution = pn.solve(LASSO, np.zeros(3), a, smoothing=s)
    u = np.asarray(solution.u)
    np.testing.assert_allclose(u - a[:3] + u / (s + np.hypot(s, u)), 0, atol=1e-8)
    np.testing.assert_allclose(solution.f, LASSO.f(u, a))


def test_rows_that_hold_only_with_false_values_are_infeasible():
    problem = pn.Problem(distance, h=lambda u, _: abs(u) - 2, lower=-1.0, upper=1.0)
    assert pn.solve(problem, 0.3, 0.5).status == pn.Status.INFEASIBLE


def test_a_jump_stops_the_run_early_and_is_named():
    problem = pn.Problem(lambda u, a: (u - a) ** 2 + 3 * jnp.floor(u) + jnp.where(u > 5, 1.0, 0.0))
    explanation = pn.explain(problem, 0.5, 1.5)
    assert explanation.solution.status == pn.Status.NONSMOOTH
    assert explanation.solution.steps < 30
    assert "floor" in explanation.solution.message
    assert explanation.diagnosis == ("The run stopped where this is not smooth: `floor`.",)


def test_kinks_that_cancel_are_not_held():
    def huber(u, y):
        error = abs(u - y)
        inner = jnp.minimum(error, 5.0)
        return jnp.sum(inner**2 / 2 + 5 * (error - inner))

    problem = pn.Problem(huber)
    slopes = jax.grad(lambda y: pn.solve(problem, 0.0, y).u)(np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(slopes, 1 / 3)


def test_the_stable_logistic_loss_with_a_lasso():
    """Two labels in three are 1, so the logistic function of u is (2 - t) / 3 until that is 1/2."""

    def loss(u, t):
        softplus = jnp.maximum(u[0] + u[1], 0) + jnp.log1p(jnp.exp(-abs(u[0] + u[1])))
        return 3 * softplus - 2 * u.sum() + t * abs(u[0]) + abs(u[1])

    found = pn.sweep(pn.Problem(loss), np.zeros(2), np.array([0.2, 0.7]))
    assert found.success.all()
    np.testing.assert_allclose(found.u, [[np.log(1.5), 0], [0, 0]], atol=1e-9)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e-15), (np.float32, 1e-7)])
def test_a_median_of_tiny_numbers(dtype, unit):
    samples = (unit * np.array([1, 2, 3, 7, 9])).astype(dtype)
    solution = pn.solve(pn.Problem(lambda u, y: abs(u - y).sum()), dtype(0), samples)
    assert solution.success
    np.testing.assert_allclose(solution.u, 3 * unit, rtol=1e-5)


def test_a_fit_to_tiny_numbers_in_single_precision():
    """The answer scales with the data."""
    random = np.random.default_rng(0)
    inputs, outputs = random.normal(size=(40, 4)).astype("f"), random.normal(size=40).astype("f")
    problem = pn.Problem(lambda u, y: abs(inputs @ u - y).sum())
    usual, tiny = (pn.solve(problem, np.zeros(4, "f"), unit * outputs) for unit in (1, 1e-12))
    assert tiny.success
    np.testing.assert_allclose(1e12 * tiny.u, usual.u, atol=1e-4)


def test_kinks_that_cannot_act_are_not_counted():
    smooth = pn.Problem(lambda u, a: jnp.sum(abs(u - jax.nn.relu(a)) ** 2) + jax.nn.logsumexp(u))
    assert pn.solve(smooth, np.zeros(2), np.ones(2)).kinks is None
