"""Large followers, and branch and bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from degenerate_bilevel import feasible_programs, linear_copies, pricing
from large_bilevel import control_weights, tuning
from linear_bilevel import Linear
from staging import compiled_at_once, staged

import pnlp_jax as pn
from pnlp_jax.bilevel import solve
from pnlp_jax.bilevel.branching import is_linear
from pnlp_jax.bilevel.problem import lift


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(solve, "_LARGEST_DENSE", 0)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"f": lambda x, y: x * y}, True),
        ({"f": lambda x, y: -(y**2)}, False),
        ({"f": lambda x, y: x**2 * y}, False),
        ({"F": lambda x, y: x * y}, False),
        ({"G": lambda x, y: jnp.abs(x) - 1}, False),
        ({"g": lambda x, y: x * y}, False),
    ],
)
def test_only_linear_programs_can_be_proven(changes, expected):
    functions = {"F": lambda x, y: x + y, "f": lambda x, y: y, "g": lambda x, y: x - y}
    assert is_linear(lift(pn.Bilevel(**functions | changes), 0.0, 0.0)[0]) == expected


@pytest.mark.parametrize("seed", range(14, 20))
@compiled_at_once("_take_turn", "_respond")
def test_linear_programs_agree_with_enumeration(seed):
    program = Linear(seed)
    best = program.enumerated()
    # With one step for each run, branch and bound must find the point by itself.
    for solution in (program.solve(1, starts=4), program.solve(2, starts=4, max_steps=1)):
        assert solution.success == solution.is_global == np.isfinite(best)
        if solution.success:
            np.testing.assert_allclose(solution.F, best, atol=1e-7)
            assert "global" in repr(solution)


@pytest.mark.parametrize("study", [tuning(40, 3), control_weights(20)], ids=["tuning", "control"])
@pytest.mark.usefixtures("interpreted")
def test_large_followers_agree_with_scipy(study):
    solution = pn.solve_bilevel(study.bilevel, study.x0, study.y0, starts=2)
    assert solution.success
    np.testing.assert_allclose(solution.F, study.value(np.asarray(solution.x)), rtol=1e-7)
    assert study.reference() * (1 + 1e-7) >= solution.F


@pytest.mark.usefixtures("interpreted")
def test_the_penalty_chooses_among_a_billion_local_minima():
    case = pn.problems.generated_bilevel(30, 30, [1.5, 1.75, 3] * 10)
    solution = pn.solve_bilevel(case.bilevel, case.x0, case.y0, starts=2)
    assert solution.success
    np.testing.assert_allclose(solution.F, case.best)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usefixtures("interpreted")
def test_prices_for_a_linear_follower_agree_with_integer_programming(seed, as_if_large):
    case = pricing(seed, products=2, customers=4)
    solution = pn.solve_bilevel(case.bilevel, case.x0, case.y0, starts=4)
    assert solution.success
    np.testing.assert_allclose(solution.F, case.best, rtol=1e-6)


@pytest.mark.usefixtures("interpreted")
def test_the_penalty_meets_constraints_on_y_that_descent_cannot(as_if_large):
    case = linear_copies(1, count=3)
    solution = pn.solve_bilevel(case.bilevel, case.x0, case.y0, starts=2)
    assert pn.Status.SUCCESS not in solution.starts.status.tolist()
    assert solution.success
    # The method is local, and each of the programs has several local minima.
    assert case.best - 1e-6 <= solution.F <= case.best + 0.05 * abs(case.best)
    assert np.max(case.bilevel.G(solution.x, solution.y)) <= 1e-8
    assert np.max(case.bilevel.g(solution.x, solution.y)) <= 1e-8
    responses = map(Linear.least_f, feasible_programs(1, 3), np.asarray(solution.x))
    np.testing.assert_allclose(solution.f, sum(responses), rtol=1e-7)


def test_a_large_follower_under_jit_vmap_and_grad(as_if_large):
    shares = np.linspace(0, 1, 7)

    def leader(a):
        game = pn.Bilevel(
            lambda x, y: (x - a) ** 2 + jnp.mean(y**2),
            lambda x, y: jnp.sum((y - shares * x) ** 2),
            g=lambda x, y: 0.5 - y[0],
        )
        return pn.solve_bilevel(game, 0.0, np.zeros(7), starts=1).x

    a, slope = np.array([1.0, 3.0]), 1 / (1 + np.mean(shares**2))
    x, slopes = staged(jax.vmap(jax.value_and_grad(leader)))(a)
    np.testing.assert_allclose([x, slopes], [slope * a, [slope, slope]])


def test_a_linear_program_far_from_zero():
    """Bard's example, with both variables moved by 1e8."""

    def rows(x, y):
        x, y = x - 1e8, y - 1e8
        return jnp.array([3 - x - y, y - 2 * x, 2 * x + y - 12, 3 * x - 2 * y - 4, -y])

    game = pn.Bilevel(
        lambda x, y: (x - 1e8) - 4 * (y - 1e8), lambda x, y: y - 1e8, lambda x, y: 1e8 - x, g=rows
    )
    solution = pn.solve_bilevel(game, 1e8 + 1.5, 1e8 + 2)
    assert solution.is_global
    np.testing.assert_allclose([solution.x - 1e8, solution.y - 1e8], 4, atol=1e-6)
