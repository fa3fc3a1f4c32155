"""Starts whose own derivatives suggest wrong scales, and variables that vanish."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.continuation.fritz_john import System
from pnlp_jax.continuation.vanishing import find_floors
from pnlp_jax.model.compile import prepare


def test_a_slope_that_is_only_rounding_gives_no_length():
    problem = pn.Problem(
        lambda u, t: -jnp.cos(t) * u[0] - jnp.sin(t) * u[1], g=lambda u, t: u @ u - 1
    )
    curve = pn.trace(problem, [0.3, 0.5], np.pi / 2, (0, 3), keep="minima")
    assert curve.success
    assert_allclose(curve.at(0.5).u, [[np.cos(0.5), np.sin(0.5)]])


def test_a_quadratic_variable_far_from_zero_does_not_drown_the_folds_of_another():
    def f(u, t):
        v = u - 1e6
        return v[0] ** 4 / 4 - v[0] ** 2 / 2 + t * v[0] + (v[1] - v[0]) ** 2 + 1e12

    curve = pn.trace(pn.Problem(f), [1e6 + 1, 1e6 + 1], 0.0, (-1, 1))
    assert_allclose(curve.singular.alpha, np.array([-2, 2]) / 27**0.5, atol=1e-7)


def test_bounds_that_nearly_meet_only_at_the_start():
    problem = pn.Problem(
        lambda u, t: (u[0] - 0.5) ** 2 + (u[1] - u[0]) ** 2,
        lower=0.0,
        upper=lambda t: jnp.array([t, 2.0]),
    )
    curve = pn.trace(problem, [0.0, 0.0], 1e-11, (0, 2), keep="minima")
    assert curve.success
    assert_allclose(curve.singular.alpha, [0, 0.5], atol=1e-9)


@pytest.mark.parametrize("by_row", [False, True])
def test_a_start_at_zero_takes_its_unit_from_what_the_parameter_does(by_row):
    """Both have t = sin(v) + v / 10, in nanometres."""

    def f(u, t):
        v = 1e9 * u
        return 1 - jnp.cos(v) + v**2 / 20 - t * v

    in_row = pn.Problem(lambda u, t: 1e9 * u, h=lambda u, t: jnp.sin(1e9 * u) + 1e8 * u - t)
    curve = pn.trace(in_row if by_row else pn.Problem(f), 0.0, 0.0, (-2, 2))
    assert curve.success
    assert_allclose(np.cos(1e9 * curve.singular.u), np.full(8, -0.1), atol=1e-7)


def energies(t):
    return jnp.array([0, t, 0.6 * t + 1])


@pytest.mark.parametrize(
    ("limits", "start"), [({"lower": 0.0}, 0.0), ({"g": lambda n, t: -n}, 28.0)]
)
def test_trace_species_are_right_in_their_own_digits(limits, start, tmp_path):
    mixture = pn.Problem(
        lambda n, t: n @ (energies(t) + jnp.log(n)), h=lambda n, t: n.sum() - 1, **limits
    )
    curve = pn.trace(mixture, np.ones(3) / 3, start, (0, 45), keep="minima")
    assert curve.success
    assert len(curve.singular) == 0
    assert np.all(curve.points.kind == pn.Kind.MINIMUM)
    pn.save(tmp_path / "curve.npz", curve)
    for t, read in ((21.0, curve), (44.0, pn.load(tmp_path / "curve.npz", mixture))):
        assert_allclose(read.at(t).u[0], scipy.special.softmax(-energies(t)), rtol=1e-9)


@pytest.mark.parametrize("guard", [1e-12, 1e-20])
def test_a_guarded_logarithm_lets_its_share_reach_zero(guard):
    """There the share's slope is t + log(guard), and that of the other one is 1."""
    problem = pn.Problem(
        lambda n, t: t * n[0] + n @ jnp.log(n + guard), h=lambda n, t: n.sum() - 1, lower=0.0
    )
    curve = pn.trace(problem, [0.5, 0.5], 0.0, (0, 60), keep="minima")
    assert curve.success
    assert_allclose(curve.singular.alpha, [1 - np.log(guard)], rtol=1e-9)


@pytest.mark.parametrize("level", [10.0, 28.0])
def test_a_solid_dissolves_once_the_total_falls_to_its_solubility(level):
    problem = pn.Problem(
        lambda n, t: n[0] * (jnp.log(n[0]) - 1 + level),
        h=lambda n, t: n.sum() - jnp.exp(-t),
        lower=0.0,
    )
    curve = pn.trace(problem, [0.5, 0.5], 0.0, (0, 33), keep="minima")
    assert curve.success
    assert_allclose(curve.singular.alpha, [level], rtol=1e-10)
    assert_allclose(curve.at(32.0).u, [[np.exp(-32), 0]], rtol=1e-9)


@pytest.mark.parametrize(("limit", "sign"), [(1e-6, 1.0), (1e-13, 1.0), (1e-13, -1.0)])
def test_a_row_limits_a_trace(limit, sign):
    problem = pn.Problem(
        lambda u, t: u * (jnp.log(u) - 1 + t), g=lambda u, t: sign * (limit - u), lower=0.0
    )
    curve = pn.trace(problem, 1.0, 0.0, (0, 35), keep="minima")
    assert curve.success
    assert_allclose(curve.singular.alpha, [-np.log(limit)], rtol=1e-10)
    assert_allclose(curve.at(34.0).u, [limit if sign > 0 else np.exp(-34)], rtol=1e-9)


@pytest.mark.parametrize(("limit", "status"), [(1e-4, "SUCCESS"), (1e-14, "DEGENERATE")])
def test_a_path_says_when_a_trace_has_met_its_limit_unseen(limit, status):
    problem = pn.Problem(lambda u, t: u * (jnp.log(u) - 1 + t), g=lambda u, t: limit - u, lower=0.0)
    with pn.execution("interpreted"):
        path = pn.follow(problem, 1.0, [0.0, 5.0, 40.0], 2)
    assert (path.status, path.count) == (pn.Status[status], status == "SUCCESS")
    assert_allclose(path.solutions.u, [1, np.exp(-5), limit], rtol=1e-8)


def test_weights_that_a_ridge_shrinks_never_reach_their_bound():
    target = np.array([1.0, -1.0, 2.0])
    ridge = pn.Problem(lambda u, t: jnp.sum((u - target) ** 2) + 10**t * u @ u, lower=0.0)
    curve = pn.trace(ridge, np.ones(3), 0.0, (-3, 10))
    assert curve.success
    assert len(curve.singular) == 0
    assert_allclose(curve.at(9.0).u, [np.maximum(target, 0) / (1 + 1e9)], rtol=1e-8)


def test_a_slope_that_turns_near_zero_is_no_pole():
    """It changes sign at u = 1e-6, among the sizes that are probed."""
    problem = pn.Problem(lambda u, t: 1e-12 * t * u**2 / 2 - u**4 / 4)
    model, x, alpha = prepare(problem, 1e-17, 1.0)
    system = System(model, np.ones(1), 1.0, np.ones(0), np.ones(1), np.zeros(0))
    assert np.isinf(find_floors(system, x[None], alpha[None])).all()


def test_a_root_under_a_steep_price_is_followed():
    problem = pn.Problem(lambda u, t: jnp.exp(t) * u - 2 * jnp.sqrt(u), lower=0.0)
    curve = pn.trace(problem, 1.0, 0.0, (0, 25), keep="minima")
    assert curve.success
    assert_allclose(curve.at(24.0).u, [np.exp(-48)], rtol=1e-9)


def test_a_titration_may_start_far_on_the_alkaline_side():
    def balances(c, t):
        protons, hydroxide, base, acid = c
        ions = protons * hydroxide - 1e-14, protons * base - 1.8e-5 * acid
        return jnp.array([*ions, base + acid - 0.1, protons + t - hydroxide - base])

    problem = pn.Problem(lambda c, t: 0.0, h=balances, lower=0.0)
    curve = pn.trace(problem, [2e-13, 0.05, 0.1, 1e-9], 0.15, (0.04, 0.2), keep="minima")
    assert curve.success
    assert_allclose(curve.at(0.05).u[0, 0], 1.8e-5, rtol=1e-3)  # half way, where pH = pK


def test_the_folds_of_a_mixture_stay_sharp_when_its_ends_are_traces():
    problem = pn.Problem(
        lambda n, t: n @ jnp.log(n) + 6 * n[0] * n[1] + t * n[0],
        h=lambda n, t: n.sum() - 1,
        lower=0.0,
    )
    curve, spinodal = pn.trace(problem, [0.9, 0.1], 0.0, (-20, 20)), (1 - (2 / 3) ** 0.5) / 2
    assert curve.success
    assert_allclose(np.min(curve.singular.u, axis=1), [spinodal] * 2, rtol=1e-12)


def test_a_variable_that_starts_tiny_is_not_on_its_way_to_infinity():
    """Water that is titrated from the alkaline side: the product of its ions is 1e-14."""
    water = pn.Problem(
        lambda c, t: 0.0,
        h=lambda c, t: jnp.array([c[0] - c[1] + t, 1e14 * c[0] * c[1] - 1]),
        lower=0.0,
    )
    curve = pn.trace(water, [1e-12, 1e-2], 1e-2, (-0.1, 0.1), keep="minima")
    assert curve.success
    assert_allclose(curve.at(-0.05).u, [[0.05, 2e-13]], rtol=1e-9)


def test_a_variable_that_rests_at_zero_is_no_trace():
    """Its slope changes in steps of one rounding."""
    problem = pn.Problem(lambda u, t: (u[0] + u[1] - t) ** 2 + (u[1] - t) ** 2)
    curve = pn.trace(problem, [0.3, 0.5], 0.3, (0, 2))
    assert curve.success
    assert len(curve.points) < 100
    assert_allclose(curve.points.u[:, 0], 0, atol=1e-14)


@pytest.mark.parametrize("offset", [1e6, 1e8])
def test_an_atlas_keeps_its_regions_between_bounds_far_from_zero(offset):
    """The cheaper of two generators takes the whole load, up to its limit of 2."""
    problem = pn.Problem(
        lambda u, a: (u[0] - offset - 2) ** 2 + (u[1] - offset) ** 2,
        g=lambda u, a: u[1] - offset - a[1],
        h=lambda u, a: u.sum() - 2 * offset - a[0],
        lower=offset,
        upper=[offset + 2, np.inf],
    )
    atlas = pn.atlas(problem, np.full(2, offset + 0.3), [1.0, 3.0], ([0.1, 2.0], [4, 5]))
    assert atlas.success
    assert_allclose(sorted(region.volume for region in atlas.regions), [5.7, 6.0], rtol=1e-6)
    load = np.linspace(0.105, 3.995, 40)
    shares = np.column_stack([np.minimum(load, 2), np.maximum(load - 2, 0)])
    assert_allclose(atlas(np.column_stack([load, 0 * load + 3.3])).u - offset, shares, atol=1e-6)


def test_bounds_that_all_but_meet_at_the_start_leave_room_later():
    problem = pn.Problem(lambda u, t: (u - 0.5) ** 2, lower=lambda t: -t, upper=lambda t: t)
    curve = pn.trace(problem, 0.0, 1e-12, (0.0, 1.0), keep="minima")
    assert curve.success
    np.testing.assert_allclose([curve.at(t).u[0] for t in (0.2, 0.9)], [0.2, 0.5])


@pytest.mark.parametrize("beside", [0.0, 1e-9])
def test_a_slope_that_all_but_vanishes_on_a_circle_suggests_no_vast_length(beside):
    problem = pn.Problem(
        lambda u, t: -jnp.cos(t) * u[0] - jnp.sin(t) * u[1], h=lambda u, t: u @ u - 1
    )
    curve = pn.trace(problem, [0.0, 1.0], np.pi / 2 + beside, (0.0, 3.0), keep="minima")
    assert curve.success
    assert len(curve.points.alpha) < 200
    np.testing.assert_allclose(curve.at(2.9).u[0], [np.cos(2.9), np.sin(2.9)])


def test_a_quadratic_program_far_from_zero_keeps_two_close_events():
    problem = pn.Problem(
        lambda u, t: jnp.sum((u - 1e8 - jnp.array([t, -t])) ** 2),
        g=lambda u, t: [u[0] - 1e8 - 0.3, u[0] - u[1] - 0.61],
    )
    curve = pn.trace(problem, np.full(2, 1e8), 0.0, (-1.0, 1.0), keep="minima")
    assert curve.success
    np.testing.assert_allclose(np.sort(curve.singular.alpha), [0.3, 0.31], atol=1e-6)
