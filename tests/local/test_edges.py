"""Slight slopes beside far larger terms, where no curvature shows how far the minimiser is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.mark.parametrize("weight", [1e12, 1e13, 1e14])
def test_the_cheapest_units_meet_a_demand_that_a_heavy_penalty_enforces(weight):
    problem = pn.Problem(
        lambda u, a: a[2:] @ u + a[0] * (u.sum() - a[1]) ** 2, lower=0.0, upper=1.0
    )
    random, last = np.random.default_rng(0), np.full(5, 0.5)
    for _ in range(4):
        demand, costs = random.uniform(0.2, 4.8), random.uniform(1, 2, 5)
        merit_order = np.clip(demand - np.argsort(np.argsort(costs)), 0, 1)
        for guess in (np.full(5, 0.5), last):
            last = pn.solve(problem, guess, np.r_[weight, demand, costs])
            assert last.success
            assert_allclose(last.u, merit_order, atol=1e-8)


@pytest.mark.parametrize(("price", "seed"), [(1e13, 0), (1e13, 21), (1e13, 27), (1e14, 13)])
def test_forbidden_pairs_do_not_hide_the_costs_of_an_assignment(price, seed):
    random = np.random.default_rng(seed)
    costs = random.integers(1, 5, (6, 6)).astype(float)
    costs[(random.random((6, 6)) < 0.4) & ~np.eye(6, dtype=bool)] = price
    problem = pn.Problem(
        lambda x, costs: jnp.sum(x * costs),
        h=lambda x, _: jnp.append(x.sum(0), x.sum(1)) - 1,
        lower=0.0,
    )
    solution = pn.solve(problem, np.ones((6, 6)) / 6, costs)
    assert solution.success
    assert_allclose(solution.f, costs[scipy.optimize.linear_sum_assignment(costs)].sum(), 1e-6)


def test_a_term_below_the_rounding_of_f_still_reaches_its_limit():
    with jax.enable_x64(False):
        problem = pn.Problem(lambda u, a: -a[:4] @ u, g=lambda u, a: u - a[4:])
        a = jnp.array([5e-3, 6e2, 14, 1e2, 0.14, 470, 75, 750])
        solution = pn.solve(problem, jnp.ones(4), a)
        assert solution.success
        assert_allclose(solution.u, a[4:], rtol=1e-5)


def test_a_slope_that_is_the_rounding_of_a_tie_stalls_nothing():
    problem = pn.Problem(
        lambda u, t: jnp.cos(t) * u[0] + 1e3 * (u[1] - 2) ** 2, lower=-1.0, upper=1.0
    )
    solutions = pn.sweep(problem, jnp.zeros(2), np.linspace(0, 2 * np.pi, 9))
    assert np.all(solutions.success)
    assert_allclose(solutions.f, 1e3 - np.abs(np.cos(solutions.alpha)))


def test_a_warm_start_under_a_heavy_penalty_costs_no_digits():
    problem = pn.Problem(lambda u, a: jnp.sum((u - a[1:]) ** 2) + 1e10 * (u.sum() - a[0]) ** 2)
    random, last = np.random.default_rng(0), np.zeros(2)
    for a in random.normal(size=(12, 3)):
        last = pn.solve(problem, last, a)
        assert_allclose(last.u, a[1:] + (a[0] - a[1:].sum()) / (2 + 1e-10), atol=1e-8)
