"""`solve` on problems that are degenerate, singular at their answer, or infeasible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from experiments.benchmarks import hard_cases
from experiments.shared import degenerate_programs


@pytest.mark.parametrize("name", hard_cases.CASES)
def test_known_optima(name):
    case = hard_cases.CASES[name]()
    solution = pn.solve(case.problem, case.u0)
    assert solution.success
    assert solution.f == pytest.approx(case.f, rel=case.error)
    assert solution.mu_bounds.min(initial=0) >= 0


@pytest.mark.parametrize("seed", range(6))
def test_multipliers_stay_moderate_without_an_interior(seed):
    data, _, _, f_size = degenerate_programs.random_program(seed)
    solution = pn.solve(degenerate_programs.PROGRAM, np.zeros(len(data["q"])), data)
    assert solution.success
    assert solution.mu @ np.abs(data["b"]) < 1e4 * f_size


SOFTMAX = pn.Problem(lambda u, a: u @ (jnp.log(u) - a), h=lambda u, _: u.sum() - 1, lower=0.0)


@pytest.mark.parametrize("least", [-10.0, -30.0, -80.0, -300.0, -2000.0])
def test_a_trace_species_stays_positive(least):
    logits = jnp.array([0.0, -5.0, least])

    def shares(logits):
        solution = pn.solve(SOFTMAX, jnp.full(3, 1 / 3), logits)
        return solution.u, solution

    slopes, solution = jax.jacfwd(shares, has_aux=True)(logits)
    assert solution.success
    assert solution.mu_bounds.min() >= 0
    assert_allclose(solution.u, jax.nn.softmax(logits), rtol=1e-8, atol=1e-120)
    assert_allclose(slopes, jax.jacfwd(jax.nn.softmax)(logits), atol=1e-9)


def test_a_row_at_minus_infinity_holds_everywhere():
    problem = pn.Problem(lambda u, _: jnp.sum((u - 2) ** 2), g=lambda u, limit: u - limit)
    slopes = jax.jacfwd(lambda a: pn.solve(problem, jnp.zeros(2), a).u)(jnp.array([1.0, jnp.inf]))
    assert_allclose(slopes, np.diag([1, 0]), atol=1e-12)


def test_a_slope_that_is_undefined_at_the_answer_alone():
    problem = pn.Problem(lambda u, a: jnp.linalg.norm(u - a) ** 2)
    for target in np.random.default_rng(0).integers(-3, 4, (20, 2)).astype(float):
        solution = pn.solve(problem, jnp.zeros(2), target)
        assert solution.success
        assert_allclose(solution.u, target, atol=1e-9)


def test_an_infeasible_problem_ends_at_its_least_violation(polynomials):
    discs = [[-4, 0, 1, 3], [4, 0, 1, 3]]  # of radius 1, around (2, 0) and (-2, 0)
    solution = polynomials.solve([0.3, 2], c=(0, 1), g=discs)
    assert solution.status == pn.Status.INFEASIBLE
    assert_allclose(solution.u, 0, atol=0.05)  # each row counts by its own size
    solution = polynomials.solve([0, 0], Q=2, g=[[-1, 0, 0, 2], [1, 0, 0, -1], [0, 1, 0, -5]])
    assert solution.status == pn.Status.INFEASIBLE
    assert 1 < solution.u[0] < 2
    assert abs(solution.u[1]) < 5


@pytest.mark.parametrize("guess", [[0, 0], [5, -7], [1e3, 1e3]])
def test_a_constant_objective_asks_only_for_feasibility(polynomials, guess):
    solution = polynomials.solve(guess, g=[[-1, 0, 0, 0.5]], h=[[0, 0, 1, -1]], lower=-2)
    assert solution.success
    assert solution.u[0] >= 0.5
    assert solution.u @ solution.u == pytest.approx(1)
    assert polynomials.solve(guess, g=[[-1, 0, 0, 2], [0, 0, 1, -1]]).status == pn.Status.INFEASIBLE


@pytest.mark.parametrize("slack", [0.7, 1.0, 2.0])
def test_a_squared_slack_is_not_put_on_zero_for_good(slack):
    """Problem 7 of Boggs and Tolle. At zero a slack has no slope, and its row looks infeasible."""
    problem = pn.Problem(
        lambda u, _: 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2,
        h=lambda u, _: jnp.array([u[0] * u[1] - 1, u[1] ** 2 + u[0], 0.5 - u[0]]) - u[2:] ** 2,
    )
    solution = pn.solve(problem, np.array([-2, 1, slack, slack, slack], float))
    assert solution.success
    assert min(abs(solution.f - least) for least in (306.5, 360.379767)) < 1e-6


def test_a_minimiser_without_multipliers():
    """Number 13 of Hock and Schittkowski ends in a cusp."""
    cost, cusp = lambda u, _: (u[0] - 2) ** 2 + u[1] ** 2, lambda u, _: u[1] - (1 - u[0]) ** 3
    solution = pn.solve(pn.Problem(cost, g=cusp, lower=0.0), [-2.0, -2.0])
    assert solution.success
    np.testing.assert_allclose(solution.u, [1, 0], atol=1e-4)
