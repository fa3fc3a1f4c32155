"""Variables that lie far from zero, and angles that wind, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import pnlp_jax as pn


def washboard(offset, spring):
    """Its critical points have t = sin(v) + spring v, with v = u - offset."""

    def f(u, t):
        v = u - offset
        return -jnp.cos(v) + spring * v**2 / 2 - t * v

    return pn.Problem(f)


@pytest.mark.parametrize("offset", [0.0, 200.0, 300.0, 1e3, 1e4, 1e5, 1e6])
def test_every_fold_is_found_however_far_from_zero(offset):
    curve = pn.trace(washboard(offset, 0.1), offset, 0.0, (-2, 2))
    first = np.arccos(-0.1)
    folds = np.array([first, 2 * np.pi - first, 2 * np.pi + first, 4 * np.pi - first])
    assert curve.success
    assert_allclose(np.sort(curve.singular.u) - offset, np.r_[-folds[::-1], folds], atol=1e-7)
    end = brentq(lambda v: np.sin(v) + 0.1 * v - 2, 12, 14)
    assert_allclose(curve.points.u.max() - offset, end, atol=1e-7)


def test_a_curve_that_winds_stops_once_it_repeats():
    curve = pn.trace(washboard(0.0, 1e-30), 0.0, 0.0, (-2, 2))
    assert curve.status == pn.Status.UNBOUNDED
    assert "angle" in repr(curve)
    assert 2 <= len(curve.singular) <= 8
    assert_allclose(np.abs(curve.singular.alpha), 1)


def test_an_angle_may_turn_many_times_without_repeating():
    curve = pn.trace(pn.Problem(lambda u, t: -jnp.cos(u - 20 * t)), 0.0, 0.0, (-2, 2))
    assert curve.success
    assert_allclose([curve.points.u.min(), curve.points.u.max()], [-40, 40])


def test_a_curve_with_an_offset_is_saved_whole(tmp_path):
    problem = washboard(1e5, 0.1)
    curve = pn.trace(problem, 1e5, 0.0, (-2, 2))
    pn.save(tmp_path / "curve.npz", curve)
    v = pn.load(tmp_path / "curve.npz", problem).at(0.5).u - 1e5
    assert len(v) == len(curve.at(0.5)) > 1
    assert_allclose(np.sin(v) + 0.1 * v, 0.5, atol=1e-8)


def zeeman(angle, hand):
    """Zeeman's catastrophe machine: a wheel, pulled by a fixed band and by one in the hand."""
    rim = jnp.array([jnp.sin(angle), -jnp.cos(angle)]) / 2
    return sum((jnp.linalg.norm(rim - end) - 1) ** 2 for end in (jnp.array([0, -2.0]), hand))


BOX = [-1, 1], [1, 3]
CUSP_HEIGHTS = (7 + np.sqrt(97)) / 12, (27 + np.sqrt(489)) / 20  # of the two on the axis


def test_a_boundary_closes_after_one_turn_of_an_angle():
    folds = pn.trace_boundary(pn.Problem(zeeman), 1.0, [0.0, 1.9], [-1.0, 0.0], BOX)
    assert folds.success
    assert folds.closed
    assert len(folds.cusps) == 4
    heights = np.sort(folds.cusps.alpha[:, 1])
    assert_allclose(heights[[0, -1]], CUSP_HEIGHTS, atol=1e-8)


def test_an_atlas_that_winds_stops_and_still_covers_its_box():
    atlas = pn.atlas(pn.Problem(zeeman), 1.0, [0.0, 1.9], BOX)
    assert atlas.status == pn.Status.UNBOUNDED
    assert len(atlas.points) < 2000
    hands = np.random.default_rng(0).uniform(*BOX, (100, 2))
    angles = np.linspace(0, 2 * np.pi, 20_001)
    energy = jnp.vectorize(zeeman, signature="(),(2)->()")
    assert_allclose(atlas(hands).f, energy(angles, hands[:, None]).min(axis=1), atol=1e-6)
