"""The embeddings, and `homotopy` on a problem with eight local minima."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from separable import matches
from staging import compiled_at_once

import pnlp_jax as pn

CASE = pn.problems.embedding_example_2()
SMALL = pn.Problem(
    lambda u, _: u["a"] * u["b"], g=lambda u, _: u["a"] - 3, h=lambda u, _: u["a"] + u["b"] - 1
)
START, OTHER = {"a": 1.0, "b": 2.0}, {"a": 4.0, "b": -1.0}


def on_quartic(fifths, signs):
    x = np.array(fifths) * np.pi / 5
    return np.column_stack([x, signs * np.sqrt(32 - 2 * x**4)])


@compiled_at_once("_follow", "correct_with_derivatives")
def test_all_eight_minima_are_found_polished_and_classified():
    result = pn.homotopy(CASE.problem, CASE.u0, radius_squared=100)
    points = result.points
    minima = np.vstack([on_quartic([-2, -1, 1, 3], -1), on_quartic([-3, -1, 1, 2], 1)])
    assert result.success
    assert sorted(matches(points.u[points.kind == pn.Kind.MINIMUM], minima)) == list(range(8))
    assert -1 not in matches(on_quartic([3, 2, 1, 0], -1), np.asarray(points.u))
    assert_allclose(points.f[0], -6.454007, atol=1e-6)
    assert np.all(np.diff(points.f) > 0)
    assert not result.on_ball.any()
    x, y = np.asarray(points.u).T
    mu, lam = points.mu[:, 0], points.lam[:, 0]
    assert_allclose([1 + 5 * mu * np.cos(5 * x) + 4 * lam * x**3, 1 + lam * y], 0, atol=1e-9)
    assert len(pn.plot(result).lines[-1].get_xdata()) == 8
    plt.close("all")


@compiled_at_once("_follow", "correct_with_derivatives", "_derivatives")
def test_surfaces_on_which_a_constraint_has_no_gradient_are_crossed():
    """Each inequality of the paper's third example depends on one variable alone."""
    case = pn.problems.embedding_example_3()
    result = pn.homotopy(case.problem, case.u0, radius_squared=20, restarts=0, climb=False)
    assert result.success
    assert_allclose(result.points.u[0], [3.71191, -1.14147, 2.21784], atol=1e-5)
    assert np.sum(result.points.kind == pn.Kind.MINIMUM) == 9


def test_points_held_by_the_ball_are_marked():
    result = pn.homotopy(CASE.problem, CASE.u0, radius_squared=20, restarts=8)
    assert result.on_ball.any()
    assert np.array_equal(result.on_ball, np.isclose(np.sum(result.points.u**2, axis=1), 20))


def test_a_ball_without_feasible_points():
    result = pn.homotopy(CASE.problem, CASE.u0, radius_squared=3, restarts=8)
    assert (result.status, len(result.points)) == (pn.Status.NOT_FOUND, 0)


def test_a_start_outside_the_ball():
    with pytest.raises(ValueError, match="outside the ball"):
        pn.homotopy(CASE.problem, CASE.u0, radius_squared=2)


def test_standard_embedding():
    family = pn.standard_embedding(SMALL, START)
    values = [[jnp.sum(part(OTHER, t)) for part in (family.f, family.g, family.h)] for t in (0, 1)]
    assert_allclose(values, [[18, -1, 0], [-4, 1, 2]])


def test_modified_embedding_and_its_perturbation_which_fades():
    plain = pn.modified_embedding(SMALL, START, 20)
    shaken = pn.modified_embedding(SMALL, START, 20, perturbation=1e-3)
    assert plain.h is None
    assert_allclose(plain.g(OTHER, 0.5), [0.5, 0, -3, -1.5])
    change = np.abs(shaken.g(OTHER, 0.5) - plain.g(OTHER, 0.5))
    assert (change > 0).tolist() == [True, True, False, True]
    assert change.max() < 0.1
    assert_allclose(shaken.g(OTHER, 1.0), plain.g(OTHER, 1.0))
    assert shaken.f(OTHER, 1.0) == -4


def test_perturb_is_small_and_seeded():
    def values(problem):
        return np.hstack([part(OTHER, None) for part in (problem.f, problem.g, problem.h)])

    one, again, other = (values(pn.perturb(SMALL, 1e-6, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(one, again)
    assert np.all(one != other)
    assert_allclose(one, values(SMALL), atol=1e-4)
