"""Reaching or leaving a kink is a change of active set."""

import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")

TARGET = np.array([3.0, 0.5, -1.5])
LASSO = pn.Problem(lambda u, t: jnp.sum((u - TARGET) ** 2) / 2 + t * abs(u).sum())
BALL = pn.Problem(lambda u, t: jnp.sum((u - TARGET) ** 2), g=lambda u, t: abs(u).sum() - t)
SATURATED = pn.Problem(lambda u, t: 0.0, h=lambda u, t: u - jnp.clip(2 * u, -1, 1) - t)


@pytest.mark.parametrize(
    ("problem", "guess", "t0", "interval", "events", "t", "points"),
    [
        (LASSO, TARGET, 0.1, (0.1, 4), [0.5, 1.5, 3], 1.0, [[2, 0, -0.5]]),
        (BALL, TARGET, 1.0, (0.2, 6), [1.5, 3.5, 5], 2.0, [[1.75, 0, -0.25]]),
        (SATURATED, 0.0, 0.0, (-2, 2), [-0.5, 0.5], 0.25, [-0.75, -0.25, 1.25]),
    ],
    ids=["lasso", "ball", "saturated"],
)
def test_every_breakpoint(problem, guess, t0, interval, events, t, points, tmp_path):
    curve = pn.trace(problem, 0 * guess, t0, interval)
    assert curve.success
    np.testing.assert_allclose(np.sort(curve.singular.alpha), events, atol=1e-9)
    pn.save(tmp_path / "curve.npz", curve)
    loaded = pn.load(tmp_path / "curve.npz", problem)
    np.testing.assert_allclose(np.sort(loaded.at(t).u, axis=0), points, atol=1e-9)


def test_a_kink_that_never_acts_is_no_event():
    band = pn.Problem(lambda u, t: (u - t) ** 2, g=lambda u, t: abs(u) - 1)
    curve = pn.trace(band, 0.5, 0.5, (-0.7, 0.7))
    assert curve.success
    assert len(curve.singular) == 0


def test_a_concave_kink_is_not_passed_in_silence():
    curve = pn.trace(pn.Problem(lambda u, t: (u - t) ** 2 - abs(u)), 1.0, 1.0, (-2, 2))
    assert curve.status == pn.Status.DEGENERATE
    np.testing.assert_allclose(curve.points.alpha.min(), -0.5, atol=1e-6)


def test_an_atlas_has_a_region_for_each_pattern_of_signs():
    problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2) / 2 + abs(u).sum())
    mapped = pn.atlas(problem, np.zeros(2), [0.1, 0.2], (-2, 2))
    assert mapped.success
    found = sorted((int(region.kinks.sum()), round(region.volume, 6)) for region in mapped.regions)
    assert found == [(0, 1)] * 4 + [(1, 2)] * 4 + [(2, 4)]
    np.testing.assert_allclose(mapped(np.array([1.5, 0.2])).u, [0.5, 0], atol=1e-9)
