"""Sheets that only a jump reaches, and variables that run into poles."""

import jax.numpy as jnp
import numpy as np
import pytest
from examples import COARSE
from polynomials import polynomial

import pnlp_jax as pn
from pnlp_jax.manifold.sheets import search

pytestmark = pytest.mark.usefixtures("interpreted")

BOX = ([-1, -1], [1, 1])
SAMPLES = np.random.default_rng(0).uniform(-1, 1, (40, 2))


@pytest.fixture
def without_luck(monkeypatch):
    """Drop climbs and random starts, so that only the jumps of JUMP II* are left."""
    seeds_from_jumps = search.seeds_from_jumps

    def theirs_only(front, exact, origins):
        origins = [origin for origin in origins if origin.situation < pn.Situation.CLIMB]
        if origins:
            return seeds_from_jumps(front, exact, origins)
        return search.no_points(exact), np.zeros((0, 2))

    monkeypatch.setattr(search, "seeds_from_jumps", theirs_only)


def lowest_of(f, grid):
    return np.array([f(grid, 0, *alpha).min() for alpha in SAMPLES])


def test_jump_from_a_fold_finds_the_other_well(without_luck):
    def f(x, y, a, b):
        return x**4 / 4 - x**2 / 2 + (a + b / 4) * x + y * y

    problem = polynomial(f, d=2)
    assert not pn.atlas(problem, [1.0, 0.0], [-0.5, 0], BOX, **COARSE)(SAMPLES).success.all()
    atlas = pn.atlas(problem, [1.0, 0.0], [-0.5, 0], BOX, jumps=True, **COARSE)
    np.testing.assert_allclose(atlas(SAMPLES).f, lowest_of(f, np.linspace(-2, 2, 40001)), atol=1e-7)


def test_jump_from_a_corner_finds_the_other_bound(without_luck):
    def f(x, y, a, b):
        return -(x**2) / 4 + (a + b / 4) * x + y * y

    atlas = pn.atlas(
        polynomial(f, d=2, lower=-1, upper=1), [1.0, 0.0], [-0.5, 0], BOX, jumps=True, **COARSE
    )
    np.testing.assert_allclose(atlas(SAMPLES).f, lowest_of(f, np.array([-1, 1])), atol=1e-9)


def test_jump_from_dependence_goes_round_a_hole_that_closes(without_luck):
    """The minimiser rests on top of a forbidden interval, until that shrinks to nothing."""
    problem = polynomial(
        lambda x, y, a, b: x + y * y, lambda x, y, a, b: a + b / 4 - x * x, d=2, lower=-2
    )
    assert pn.atlas(problem, [0.8, 0.0], [0.5, 0], BOX, **COARSE).points.u[:, 0].min() > -1e-3
    atlas = pn.atlas(problem, [0.8, 0.0], [0.5, 0], BOX, jumps=True, **COARSE)
    np.testing.assert_allclose(atlas(SAMPLES).f, -2)


def test_variable_that_falls_into_a_pole_is_followed():
    problem = pn.Problem(
        lambda u, a: (u[1] - a[1]) ** 2 + u[0], h=lambda u, a: u[0] ** -a[0] - jnp.exp(10.0)
    )
    atlas = pn.atlas(problem, [0.1, 0.0], [4.0, 0.0], ([0.1, -1], [5, 1]), tol=0.05)
    assert atlas.success
    alphas = np.column_stack([np.geomspace(0.1, 5, 40), SAMPLES[:, 1]])
    np.testing.assert_allclose(atlas(alphas).u[:, 0], np.exp(-10 / alphas[:, 0]), rtol=1e-7)


def test_trace_shares_make_no_regions_of_their_own():
    problem = pn.Problem(
        lambda n, a: n @ (jnp.append(a, 0.0) + jnp.log(n)),
        h=lambda n, a: n.sum() - 1,
        lower=0.0,
        upper=1.0,
    )
    atlas = pn.atlas(problem, np.ones(3) / 3, [1.0, 1.0], ([0, 0], [40, 24]), **COARSE)
    assert atlas.success
    assert (len(atlas.regions), len(atlas.lower_elsewhere)) == (1, 0)
    alphas = (1 + SAMPLES) * [20, 12]
    expected = np.exp(-alphas) / (1 + np.exp(-alphas).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(atlas(alphas).u[:, :2], expected, rtol=1e-7)


def test_a_row_that_limits_a_trace_has_its_region():
    problem = pn.Problem(
        lambda u, a: u * (jnp.log(u) - 1 + a[0]), g=lambda u, a: 1e-10 * a[1] - u, lower=0.0
    )
    atlas = pn.atlas(problem, 1.0, [1.0, 1.0], ([0, 1], [30, 2]), **COARSE)
    free = 1 - np.log(4e-10)  # the mean of -log(1e-10 a)
    assert atlas.success
    assert sorted(r.volume for r in atlas.regions) == pytest.approx([30 - free, free], abs=0.02)


def test_a_start_in_a_flat_valley_moves_to_its_end():
    """At weight 0 the tank is not heated, and any flow costs nothing."""
    case = pn.problems.stirred_tank()
    mapped = pn.atlas(case.problem, case.u0, [0.0, 1.0], case.box)
    assert mapped.success
    assert sum(region.volume for region in mapped.regions) == pytest.approx(2.5)
    # The flow's bound has a multiplier of a millionth of its terms.
    alphas = np.array([[0.999637, 1.32474], [0.999537, 1.216922], [0.169988, 0.874539]])
    np.testing.assert_allclose(mapped(alphas).f, -1.05044e-5 * alphas[:, 0], rtol=1e-5)


def test_an_atlas_says_where_it_lost_a_fold(monkeypatch):
    problem = pn.Problem(lambda u, a: u**4 / 4 - a[0] * u**2 / 2 - a[1] * u)
    box = [-1.0, -1.0], [1.0, 1.0]
    assert pn.atlas(problem, 1.0, [0.5, 0.5], box, **COARSE).success
    monkeypatch.setattr("pnlp_jax.manifold.findings.cusps._MAX_POINTS", 4)
    atlas = pn.atlas(problem, 1.0, [0.5, 0.5], box, **COARSE)
    assert atlas.status == pn.Status.DEGENERATE
    depth, tilt = atlas.unresolved.alpha.T
    np.testing.assert_allclose(4 * depth**3, 27 * tilt**2, atol=1e-6)
