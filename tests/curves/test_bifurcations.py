"""`trace` and `explore` at bifurcations, from round starts, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polynomials import polynomial

import pnlp_jax as pn


def prongs(square):
    return [0] if square <= 0 else [-np.sqrt(square), 0, np.sqrt(square)]


def pitchfork(x, y, t):
    return x**4 / 4 + t * x**2 / 2 + y**2


FORMS = {  # f, the t of each bifurcation, and every critical x at t
    "supercritical": (pitchfork, [0], lambda t: prongs(-t)),
    "subcritical": (lambda x, y, t: t * x**2 / 2 - x**4 / 4 + y**2, [0], prongs),
    "transcritical": (lambda x, y, t: x**3 / 3 - t * x**2 / 2 + y**2, [0], lambda t: [0, t]),
    "coupled": (lambda x, y, t: pitchfork(x, y - x**2 + x, t), [0], lambda t: prongs(-t)),
    "a brief instability": (
        lambda x, y, t: pitchfork(x, y, t**2 - 1 / 64),
        [-1 / 8, 1 / 8],
        lambda t: prongs(1 / 64 - t**2),
    ),
}


def xs(curve, t):
    return np.sort(curve.at(t).u[:, 0])


def check(curve, events, roots, ts):
    assert curve.success
    assert_allclose(curve.singular.alpha, events, atol=1e-11)
    assert curve.singular.degenerate.all()
    for t in ts:
        assert_allclose(xs(curve, t), np.unique(roots(t)), atol=1e-8)


@pytest.mark.parametrize("name", FORMS)
def test_every_whole_start_finds_all_branches(name):
    f, events, roots = FORMS[name]
    problem = polynomial(f)
    for t0 in range(-10, 11, 2):
        check(pn.trace(problem, [0, 0], t0, (-10, 10)), events, roots, [-7, -0.1, 0.1, 7])


@pytest.mark.parametrize("name", FORMS)
def test_slices_beside_and_on_a_bifurcation(name):
    f, events, roots = FORMS[name]
    gaps = [1e-3, 1e-6] + [1e-10] * (name != "transcritical")
    ts = events[0] + np.array([0, *gaps, *np.negative(gaps)])
    check(pn.trace(polynomial(f), [0, 0], -1, (-2, 2)), events, roots, ts)


@pytest.mark.parametrize("interval", [(-4, 0), (0, 4), (-4, 1e-5), (-1e-5, 4)])
@pytest.mark.parametrize("name", ["supercritical", "transcritical"])
def test_a_bifurcation_at_or_beside_an_end(name, interval):
    f, events, roots = FORMS[name]
    for t0 in interval:
        check(pn.trace(polynomial(f), [0, 0], t0, interval), events, roots, interval)


def test_a_bifurcation_just_outside_joins_nothing():
    curve = pn.trace(polynomial(pitchfork), [0, 0], -1, (-4, -1e-5))
    check(curve, [], lambda t: [0], [-1, -1e-5])


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("t0", [0, 2])
def test_a_start_at_zero_shows_no_units(unit, t0):
    problem = polynomial(pitchfork, units=[unit, 1, 1e3], f_unit=1e5)
    curve = pn.trace(problem, [0, 0], 1e3 * t0, (-1e4, 1e4))
    assert curve.success
    assert_allclose(xs(curve, -4e3) / unit, [-2, 0, 2], atol=1e-8)


def test_a_bound_just_beside_a_pitchfork_cuts_a_prong():
    curve = pn.trace(polynomial(pitchfork, upper=[1e-3, np.inf]), [0, 0], 2, (-2, 2), keep="minima")
    assert curve.success
    assert_allclose(curve.singular.alpha, [-1e-6, 0], atol=1e-11)
    assert_allclose(xs(curve, -1), [-1, 1e-3])


def test_a_pitchfork_on_an_active_constraint():
    problem = polynomial(
        lambda x, y, t: x**4 / 4 + (t + 9) * x**2 - 9 * y, lambda x, y, t: y - x**2
    )
    curve = pn.trace(problem, [0, 0], 2, (-4, 4))
    check(curve, [0], lambda t: prongs(-2 * t), [-2, -1e-8, 0, 2])


@pytest.mark.parametrize("flaw", [1e-3, 1e-8])
def test_an_imperfect_pitchfork_is_no_bifurcation(flaw):
    problem = polynomial(lambda x, y, t: pitchfork(x, y, t) + flaw * x)
    curve = pn.trace(problem, [0, 0], 2, (-10, 10))
    check(curve, [], lambda t: [np.roots([1, 0, t, flaw]).real.min()], [-1])


def test_three_branches_cross_where_no_eigenvalue_changes_sign():
    curve = pn.trace(polynomial(lambda x, y, t: pitchfork(x, y, -(t**2))), [0, 0], 1, (-2, 2))
    assert curve.success
    assert_allclose([xs(curve, -1), xs(curve, 1)], [[-1, 0, 1]] * 2, atol=1e-8)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y, t: x**3 / 3 - t**2 * x**2 / 2 + y**2,  # two branches touch
        lambda x, y, t: x**4 + y**4 + t * (x**2 + y**2),  # two eigenvalues vanish
    ],
)
def test_what_cannot_be_shown_complete_is_no_success(f):
    assert pn.trace(polynomial(f), [0, 0], 1, (-2, 2)).status == pn.Status.DEGENERATE


def test_explore_sees_one_component():
    diagram = pn.explore(polynomial(pitchfork), [0, 0], 2, (-10, 10))
    assert diagram.success
    assert len(diagram.curves) == 1
    assert_allclose(np.abs(diagram.lowest(-1e-6).u[0]), 1e-3)
