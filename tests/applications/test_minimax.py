"""Worst cases under constraints, against closed forms."""

import examples
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from experiments.benchmarks import robust_reactor
from pnlp_jax.applications.minimax import polish

pytestmark = pytest.mark.usefixtures("interpreted")

FEW_CELLS = {"cells": 3, "tol": 1.0}


def centre(**options):
    """The point whose farthest corner, of (0, 0), (4, 0) and (1, 3), is nearest: (2, 1) if free."""
    options |= FEW_CELLS | {"guesses": [(c, [2.0, 1.0]) for c in examples.CORNERS], "jumps": False}
    return pn.minimax(examples.triangle(), [3.0, 0.5], [1, 1], (0, 3.3), **options)


def outside_or_inside(side, middle, radius):
    side, middle, radius = (np.array(v, float) for v in (side, middle, radius))
    return centre(constraints=lambda u: side * (jnp.sum((u - middle) ** 2) - radius**2))


def test_a_feasible_set_between_the_samples():
    result = outside_or_inside(1, [1.0, 0.0], 1e-2)
    assert result.success
    assert_allclose(result.u, np.array([1, 0]) + 0.01 / np.sqrt(2), atol=1e-7)


def test_the_best_way_round_an_obstacle():
    result, angles = outside_or_inside(-1, [2.1, 0.9], 0.6), np.linspace(0, 2 * np.pi, 10**6)
    rim = [2.1, 0.9] + 0.6 * np.column_stack([np.cos(angles), np.sin(angles)])
    worst = np.sum((rim[:, None] - examples.CORNERS) ** 2, axis=2).max(axis=1)
    assert result.success
    assert result.value == pytest.approx(worst.min(), abs=1e-5)
    assert_allclose(result.u, rim[worst.argmin()], atol=1e-5)


def test_an_infeasible_decision_is_no_success():
    result = outside_or_inside(1, [5.0, 1.0], 1.0)
    assert result.status == pn.Status.INFEASIBLE
    assert_allclose(result.u, [3.3, 1], atol=0.03)


def test_an_equality():
    result = centre(equalities=lambda u: u[1] - 2)
    assert result.success
    assert_allclose([*result.u, result.value], [2, 2, 8], atol=1e-7)


def test_a_robust_linear_program():
    """(a + theta).u <= 1 for all theta in a disc is a.u + radius |u| <= 1. The second row holds
    with room to spare, and the third does not depend on theta."""
    problem = pn.Problem(lambda t, u: t[0] / 10 - u.sum(), lambda t, u: t @ t - 0.25)
    result = pn.minimax(
        *(problem, [0.1, 0.1], [1.0, 1.0], (0.05, 1.0)),
        robust_constraints=lambda t, u: [(1 + t) @ u - 1, t[1] + u[0] - 3, u[0] - 0.3],
        jumps=False,
        **FEW_CELLS,
    )
    other = (1.4 - np.sqrt(1.4**2 - 3 * (0.49 - 0.0225))) / 1.5
    assert result.success
    assert_allclose(result.u, [0.3, other], atol=1e-7)
    assert_allclose(result.robust_values, [0, -2.2, 0], atol=1e-7)
    assert_allclose(result.robust_theta[0], result.u / np.linalg.norm(result.u) / 2, atol=1e-7)
    assert result.value == pytest.approx(0.05 - 0.3 - other)


def test_functions_that_ignore_some_of_theta(tmp_path):
    """The objective ignores all of it, and the constraint, which is u0 u1 >= 1/4, one entry."""
    problem = pn.Problem(
        lambda t, u: u[0] + 4 * u[1], lambda t, u: t[1] ** 2 - 1, lower=[-2, None], upper=[2, None]
    )
    result = pn.minimax(
        *(problem, [0.1, 0.2], [1.0, 1.0], (0.1, 2.0)),
        robust_constraints=lambda t, u: 1 - u[0] * jnp.exp(t[0]) - u[1] * jnp.exp(-t[0]),
        jumps=False,
        **FEW_CELLS,
    )
    assert result.success
    assert_allclose([*result.u, result.value], [1, 0.25, 2], atol=1e-7)
    pn.save(tmp_path / "robust.npz", result)
    loaded = pn.load(tmp_path / "robust.npz", problem)
    assert repr(loaded) == repr(result)
    assert loaded.worst_case([0.5, 0.5]) == pytest.approx(2.5)


def test_a_robust_constraint_with_a_kink_at_the_answer():
    """u1 + |u0 - 0.123| <= 0.5, where each side of the kink has only its own maximiser."""
    problem = pn.Problem(lambda t, u: t + u[0] / 3 - u[1], lower=-1.0, upper=1.0)
    result = pn.minimax(
        *(problem, 0.0, [0.5, 0.5], (-1, 1)),
        robust_constraints=lambda t, u: u[1] + t * (u[0] - 0.123) - 0.5,
        jumps=False,
        **FEW_CELLS,
    )
    assert result.success
    assert_allclose(result.u, [0.123, 0.5], atol=1e-7)


def test_a_robust_constraint_with_many_peaks_on_a_set_that_moves():
    """Theta is in [0, u], so the largest u is where t sin(t) first reaches 10."""
    problem = pn.Problem(lambda t, u: 1e5 * (t / 2 - u), lower=0.0, upper=lambda u: u)
    result = pn.minimax(
        problem, 1.0, 2.0, (1, 18), robust_constraints=lambda t, u: 1e-6 * (t * jnp.sin(t) - 10)
    )
    assert result.success
    assert 4 * np.pi < result.u < 4.5 * np.pi
    assert result.u * np.sin(result.u) == pytest.approx(10, abs=1e-7)


def test_a_decision_that_could_not_be_polished_is_no_success(monkeypatch):
    monkeypatch.setattr(polish, "solve", lambda *call: pn.solve(*call, max_steps=1))
    assert centre().status == pn.Status.STALLED


def test_a_reactor_whose_concentration_may_vanish():
    """The answer is that of brute force. The atlas measures the reactant only against itself."""
    result = pn.minimax(
        *(
            robust_reactor.ADVERSARY,
            robust_reactor.GUESS,
            [0.25, 7e5],
            ([0.2, 6.9e5], [0.3, 7.3e5]),
        ),
        robust_constraints=lambda theta, u: robust_reactor.specifications(theta, u)[0],
        jumps=False,
        **FEW_CELLS,
    )
    assert result.success
    assert result.value == pytest.approx(-0.091764, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [max]}, "`constraints` must be a function"),
        ({"constraints": lambda theta, u: u}, r"`constraints` must take the arguments \(u\)"),
        ({"robust_constraints": lambda u: u}, r"`robust_constraints` must take .*\(theta, u\)"),
        ({"equalities": lambda u: u == 1}, "`equalities` must return real numbers"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(TypeError, match=message):
        centre(**options)
