"""Linear and semidefinite programs with many minimisers, against HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tied_programs import KINDS, VARIABLES, tied_program

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")


def mapped(program, d):
    return pn.atlas(
        program.problem(),
        np.zeros(VARIABLES),
        np.zeros(d),
        (-np.ones(d), np.ones(d)),
        cells=4,
        tol=1.0,
    )


def assert_tiles(atlas, program):
    assert atlas.success
    volume = sum(region.volume for region in atlas.regions)
    assert volume == pytest.approx(program.feasible_volume(), abs=1e-7)
    alphas, xs = np.asarray(atlas.points.alpha), np.asarray(atlas.points.u) / program.units
    for region in range(len(atlas.regions)):
        corners = atlas.simplices[atlas.simplex_regions == region][0]
        assert program.excess(alphas[corners].mean(axis=0), xs[corners].mean(axis=0)) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_regions_tile_the_feasible_parameters(kind, d):
    program = tied_program(kind, d, seed=0, decades=3)
    assert_tiles(mapped(program, d), program)


@pytest.mark.parametrize("kind", KINDS)
def test_a_boundary_is_that_of_the_minimisers_which_the_atlas_chose(kind):
    # With a moving cost, seed 2 meets a vertex at which rounding decides the way on.
    program = tied_program(kind, 2, seed=4 if kind == "moving cost" else 2, decades=1)
    direction = [1, 0.7] if kind == "quadratic" else [-1, -0.4]  # so that the line meets an event
    curve = pn.trace_boundary(program.problem(), np.zeros(4), [0.1, 0.03], direction, (-1, 1))
    assert curve.success
    inner = jax.device_get(curve.points)[1:-1]
    assert max(map(program.excess, inner.alpha, np.asarray(inner.u) / program.units)) < 1e-8
    # Where a moving cost makes a whole edge optimal, the atlas holds only its ends.
    vertices, atlas = inner[inner.kind == pn.Kind.MINIMUM], mapped(program, 2)
    assert len(vertices)
    for point in vertices[::10]:
        assert np.abs((atlas.at(point.alpha).u - point.u) / program.units).max(1).min() < 1e-6


def test_lookup_and_its_derivative_follow_the_choice_even_after_loading(tmp_path):
    program = tied_program("free", 2, seed=1)
    pn.save(tmp_path / "atlas.npz", mapped(program, 2))
    atlas = pn.load(tmp_path / "atlas.npz", program.problem())
    alphas = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 2))
    found, slopes = jax.jvp(lambda a: atlas(a).u, (alphas,), (np.ones_like(alphas),))
    assert max(map(program.excess, alphas, np.asarray(found))) < 1e-9
    linear = jax.jvp(atlas.interpolate, (alphas,), (np.ones_like(alphas),))
    np.testing.assert_allclose((found, slopes), linear, atol=1e-7)


def test_cost_parallel_to_a_row():
    rows, shifts = np.array([[1.0, 3], [2, 1], [1, 0]]), np.array([[-2.0, 1], [1, -2], [1, 1]])
    problem = pn.Problem(
        lambda u, a: -2 * u[0] - u[1],
        lambda u, a: rows @ u - jnp.array([9, 8, 4]) - shifts @ a,
        lower=0.0,
    )
    atlas = pn.atlas(problem, np.zeros(2), np.zeros(2), ([-10, -10], [10, 10]))
    assert atlas.success
    # u = 0 is feasible wherever anything is: in a triangle.
    corners = np.array([[-16 / 3, 4 / 3], [26 / 3, 25 / 3], [5 / 3, -17 / 3]])
    area = abs(np.linalg.det(corners[1:] - corners[0])) / 2
    assert sum(region.volume for region in atlas.regions) == pytest.approx(area)


@pytest.mark.parametrize("kind", KINDS)
def test_curve_has_one_minimiser_for_each_parameter(kind):
    program = tied_program(kind, 1, seed=0, decades=2)
    curve = pn.trace(program.problem(), np.zeros(VARIABLES), 0.0, (-1, 1), keep="minima")
    assert curve.success
    ts = np.asarray(curve.points.alpha)
    assert np.ptp(ts) == pytest.approx(program.feasible_volume())
    for t in np.random.default_rng(0).uniform(ts.min(), ts.max(), 5):
        (u,) = np.asarray(curve.at(t).u)
        assert program.excess(np.array([t]), u / program.units) < 1e-8


def test_curve_of_a_sum_that_must_reach_t():
    problem = pn.Problem(lambda u, _: u.sum(), g=lambda u, t: t - u.sum(), lower=0.0)
    curve = pn.trace(problem, np.ones(2), 0.5, (-1, 1))
    assert curve.success
    np.testing.assert_allclose(curve.points.f, np.maximum(curve.points.alpha, 0), atol=1e-12)
    np.testing.assert_allclose(curve.singular.alpha, [0], atol=1e-12)
    np.testing.assert_allclose([curve.at(t).f for t in (-0.5, 0.7)], [[0], [0.7]], atol=1e-12)
    diagram = pn.explore(problem, np.ones(2), 0.5, (-1, 1))
    assert diagram.success
    assert diagram.lowest(0.7).f == pytest.approx(0.7)
