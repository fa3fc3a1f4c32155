"""Curves of events, cusps, switches and nearest boundaries, against closed forms."""

import examples
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from polynomials import polynomial
from scipy.optimize import brentq

import pnlp_jax as pn
from pnlp_jax import Meaning
from pnlp_jax.manifold.boundaries.curve import EventCurve

ORIGIN = np.zeros(2)


def discriminant(a, b):
    return 4 * a**3 + 27 * b**2


def ellipse(a, b):
    return 0.5 - a * a - 2 * b * b


def tilted_pitchfork(x, y, a, b):
    along, across = 0.6 * x + 0.8 * y - b, 0.8 * x - 0.6 * y - a
    return along**4 / 4 + ellipse(a, b) * along**2 / 2 + across**2


EVENTS = {  # each happens on the ellipse
    "ACTIVE_SET": [
        lambda x, y, a, b: (x - a) ** 2 + (y - b) ** 2,
        lambda x, y, a, b: -ellipse(x, y),
    ],
    "FEASIBILITY": [
        lambda x, y, a, b: x + y * y,
        lambda x, y, a, b: -x,
        lambda x, y, a, b: x - ellipse(a, b),
    ],
    "DEPENDENCE": [lambda x, y, a, b: x + y / 3, lambda x, y, a, b: x * x + y * y - ellipse(a, b)],
    "FOLD": [lambda x, y, a, b: x**3 / 3 - ellipse(a, b) * x + (y - x * b) ** 2],
    "BIFURCATION": [tilted_pitchfork],
}


@pytest.mark.parametrize("cause", EVENTS)
def test_each_event_is_followed_once_round_a_closed_curve(cause):
    curve = pn.trace_boundary(examples.planar(*EVENTS[cause]), [0.1, 0], ORIGIN, [1, 0.3], (-1, 1))
    a, b = np.transpose(curve.points.alpha)
    assert (curve.success, curve.closed, curve.cause.name) == (True, True, cause)
    assert_allclose(ellipse(a, b), 0, atol=1e-8)
    assert abs(np.sum(np.diff(np.unwrap(np.arctan2(b, a))))) == pytest.approx(2 * np.pi)
    assert not curve.cusps


@pytest.mark.parametrize("cause", EVENTS)
def test_the_nearest_point_of_each_event(cause):
    problem = examples.planar(*EVENTS[cause])
    result = pn.adequacy(problem, [0.3, 0.0], [0.1, 0.0], (-1, 1), atlas=False)
    assert (result.success, result.cause.name) == (True, cause)
    assert result.distance == pytest.approx(0.24**0.5, abs=1e-8)
    assert_allclose(np.abs(result.alpha), [0.2, 0.23**0.5], atol=1e-4)


@pytest.mark.parametrize(
    ("u0", "alpha0", "direction"),
    [(1, [-1, 0], [0, 1]), (0, [1, 0], [-1, 0]), (1, [-3, 2], [0, 1]), (0, [0, 0], [-1, 0])],
    ids=["across", "into the cusp", "from the fold", "from the cusp"],
)
def test_folds_through_a_cusp(u0, alpha0, direction):
    curve = pn.trace_boundary(examples.cusp(), np.full(2, u0), alpha0, direction, (-4, 4))
    assert (curve.success, curve.ends) == (True, (Meaning.BOX, Meaning.BOX))
    assert_allclose(discriminant(*curve.points.alpha.T), 0, atol=1e-9)
    assert_allclose(np.asarray(curve.points.alpha)[[0, -1], 0], -4)
    assert_allclose([curve.cusps.alpha, curve.cusps.u], np.zeros((2, 1, 2)), atol=1e-10)


def test_a_moved_cusp_in_wild_units():
    def f(x, y, a, b):
        p, q, v = 0.6 * a + 0.8 * b - 0.1, 0.8 * a - 0.6 * b + 0.2, x + y - 1
        return v**4 / 4 + p * v * v / 2 + q * v + (x - y - a) ** 2

    units = np.array([1e4, 1e-3, 1e5, 1e-4])
    problem, size = polynomial(f, d=2, units=units, f_unit=1e6), units[2:]
    curve = pn.trace_boundary(
        problem, units[:2], [-0.6, -1] * size, [4, -3] * size, (-2 * size, 2 * size)
    )
    assert_allclose(curve.cusps.alpha / size, [[-0.1, 0.2]], atol=1e-9)


@pytest.mark.parametrize(
    ("u_centre", "u_unit", "centre", "unit"),
    [(1e6, 3, [0, 0], [1, 1]), (300, 0.01, [0, 0], [1, 1]), (0, 1, [1e5, 300], [1, 0.01])],
)
def test_a_cusp_far_from_zero_is_found(u_centre, u_unit, centre, unit):
    centre, unit = np.array(centre, float), np.array(unit, float)

    def f(u, alpha):
        v, (a, b) = (u - u_centre) / u_unit, (alpha - centre) / unit
        return v**4 / 4 + a * v**2 / 2 + b * v

    start = pn.Problem(f), float(u_centre + u_unit), centre - [unit[0], 0]
    box = centre - 2 * unit, centre + 2 * unit
    for result in pn.trace_boundary(*start, [0, 1], box), pn.atlas(*start, box, **examples.COARSE):
        assert result.success
        assert_allclose((result.cusps.alpha - centre) / unit, [[0, 0]], atol=1e-8)


@pytest.mark.usefixtures("interpreted")
def test_the_cusp_of_a_fine_mesh_is_at_its_first_eigenvalue():
    h = 1 / 61

    def energy(u, a):
        slopes = jnp.diff(jnp.pad(u, 1)) / h
        return h * (slopes @ slopes / 2 + jnp.sum(u**4 / 4 - a[0] * u**2 / 2 - a[1] * u))

    bulge = 3 * np.sin(np.pi * h * np.arange(1, 61))
    curve = pn.trace_boundary(pn.Problem(energy), bulge, [18, 0], [0, -1], ([5, -30], [25, 30]))
    assert_allclose(curve.cusps.alpha, [[(2 / h * np.sin(np.pi * h / 2)) ** 2, 0]], atol=1e-8)


def test_the_evolute_of_an_ellipse_has_four_cusps():
    """They are where the nearest point outside, or on, the ellipse folds."""
    problem = examples.planar(
        lambda x, y, a, b: (x - a) ** 2 + (y - b) ** 2, lambda x, y, a, b: 1 - x * x / 1.44 - y * y
    )
    curve = pn.trace_boundary(problem, [0.0, 1.0], [0.1, 0.3], [0, -1], (-1, 1))
    cusps = np.asarray(curve.cusps.alpha)
    assert curve.closed
    expected = [[-0.44 / 1.2, 0], [0, -0.44], [0, 0.44], [0.44 / 1.2, 0]]
    assert_allclose(cusps[np.argsort(cusps @ [10, 1])], expected, atol=1e-10)


def test_a_fold_ends_at_a_bound():
    curve = pn.trace_boundary(examples.cusp(lower=-0.5), np.ones(2), [-1, 0], [0, 1], (-2, 2))
    assert (curve.success, set(curve.ends)) == (True, {Meaning.ACTIVE_SET, Meaning.BOX})
    end = curve.points[-curve.ends.index(Meaning.ACTIVE_SET)]
    assert_allclose(end.alpha, [-0.75, -0.25], atol=1e-10)


def test_a_change_of_active_set_turns_corners():
    curve = pn.trace_boundary(examples.disc(upper=0.6), ORIGIN, ORIGIN, [-1, -1], (-1, 1))
    alpha = np.asarray(curve.points.alpha)
    assert (curve.constraints, curve.ends) == (("rim",), (Meaning.BOX, Meaning.BOX))
    assert_allclose(np.linalg.norm(np.minimum(alpha, 0.3), axis=1), 0.5, atol=1e-12)
    for corner in [0.3, -0.4], [-0.4, 0.3]:
        assert np.linalg.norm(alpha - corner, axis=1).min() < 1e-12


def test_a_start_among_tied_minimisers_takes_an_end_of_their_edge():
    problem = examples.planar(
        lambda x, y, a, b: x + y, lambda x, y, a, b: a + b / 2 - x - y, lower=0
    )
    curve = pn.trace_boundary(problem, [0.3, 0.2], [0.5, 0], [-1, 0], (-1, 1))
    assert (curve.success, curve.ends) == (True, (Meaning.BOX, Meaning.BOX))
    assert_allclose(curve.points.alpha @ np.array([1, 0.5]), 0, atol=1e-12)
    assert_allclose(curve.points.u, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("functions", "status"),
    [
        ([lambda x, y, a, b: (x - a) ** 2 + y * y], "NOT_FOUND"),
        ([lambda x, y, a, b: (0.5 - a) * x * x + x + y * y], "UNBOUNDED"),
        ([lambda x, y, a, b: x + y * y, lambda x, y, a, b: x * x + 1], "INFEASIBLE"),
    ],
)
def test_without_a_curve_the_status_says_why(functions, status, tmp_path):
    problem = examples.planar(*functions)
    pn.save(tmp_path / "none.npz", pn.trace_boundary(problem, ORIGIN, ORIGIN, [1, 0], (-1, 1)))
    curve = pn.load(tmp_path / "none.npz", problem)
    assert (curve.status.name, len(curve.points)) == (status, 0)
    assert status.lower() in repr(curve)
    plt.close(pn.plot(curve).figure)


def test_a_curve_that_is_cut_short_keeps_its_points(monkeypatch):
    call = examples.disc(), ORIGIN, ORIGIN, [1, 0], (-1, 1)
    short = pn.trace_boundary(*call, max_points=10)
    assert (short.status, len(short.points)) == (pn.Status.BUDGET, 11)

    def record(self, half, here, there):
        half.path.append(there)
        raise KeyboardInterrupt

    monkeypatch.setattr(EventCurve, "_record", record)
    stopped = pn.trace_boundary(*call)
    assert (stopped.status, len(stopped.points)) == (pn.Status.INTERRUPTED, 2)


@pytest.mark.parametrize(
    ("alpha0", "direction", "name"),
    [([0, 0], [0, 0], "direction"), ([0, 0], 1, "direction"), ([0] * 3, [1] * 3, "alpha0")],
)
def test_bad_input_is_named(alpha0, direction, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        pn.trace_boundary(examples.disc(), ORIGIN, alpha0, direction, (-1, 1))


@pytest.mark.parametrize("keep", ["minima", "critical"])
def test_an_atlas_has_its_cusp_and_switches(keep, tmp_path):
    mapped = pn.atlas(examples.cusp(), np.ones(2), [-1, 0], (-2, 2), tol=0.2, keep=keep)
    pn.save(tmp_path / "cusp.npz", mapped)
    loaded = pn.load(tmp_path / "cusp.npz")
    a, b = np.transpose(loaded.switches.alpha)
    assert_allclose(loaded.cusps.alpha, [[0, 0]], atol=1e-10)
    assert_allclose(b, 0, atol=1e-10)
    assert_allclose(loaded.switches.f, -a * a / 4, atol=1e-10)
    assert np.diff(np.sort([-2, *a, 0])).max() < 0.4
    assert a.max() < 0
    ax = pn.plot(loaded)
    assert {"switch", "cusp"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    plt.close(ax.figure)


def test_switches_between_corners_hide_beneath_a_third():
    """The farthest corner of a triangle changes on three rays from its circumcentre."""
    corners = examples.CORNERS
    problem = examples.planar(
        lambda x, y, a, b: -((x - a) ** 2) - (y - b) ** 2,
        lambda x, y, a, b: -y,
        lambda x, y, a, b: x + y - 4,
        lambda x, y, a, b: y - 3 * x,
    )
    guesses = [(corner, [2.0, 1.0]) for corner in corners]
    mapped = pn.atlas(problem, *guesses[0], (0, 3.3), guesses=guesses[1:])
    distances = np.linalg.norm(np.asarray(mapped.switches.alpha)[:, None] - corners, axis=2)
    assert_allclose(*np.sort(distances)[:, 1:].T, atol=1e-10)
    assert set(np.argmin(distances, axis=1)) == {0, 1, 2}


def test_one_sheet_has_no_landmarks():
    mapped = examples.result("Atlas")
    assert (len(mapped.switches), len(mapped.cusps)) == (0, 0)


def test_adequacy_counts_switches_on_request():
    call = examples.cusp(), -np.ones(2), [-1.0, 0.3], (-2, 2)
    result = pn.adequacy(*call, switches=True, **examples.COARSE)
    assert (result.success, result.cause) == (True, Meaning.SWITCH)
    assert_allclose(result.alpha, [-1, 0], atol=1e-7)
    # The nearer fold belongs to the other minimiser.
    u = brentq(lambda u: 3 * u * u - 1 + u * (2 * u**3 - 0.3), -1, 0)
    distance = np.hypot(1 - 3 * u * u, 2 * u**3 - 0.3)
    assert pn.adequacy(*call, **examples.COARSE).distance == pytest.approx(distance, abs=1e-9)
    with pytest.raises(ValueError, match="`switches` needs an atlas"):
        pn.adequacy(*call, switches=True, atlas=False)


def test_adequacy_sees_a_cusp_from_in_front():
    result = pn.adequacy(examples.cusp(), ORIGIN, [0.5, 0.0], (-2, 2), atlas=False)
    assert (result.success, result.cause) == (True, Meaning.FOLD)
    assert result.distance == pytest.approx(0.5, abs=1e-9)


def test_adequacy_stays_in_the_box(tmp_path):
    box = [-0.01, -1], [0.3, 1]
    result = pn.adequacy(examples.disc(), ORIGIN, [0.2, 0.0], box, atlas=False)
    assert_allclose(np.abs(result.alpha), [0.3, 0.4], atol=1e-9)
    assert "local finding" in repr(result)
    pn.save(tmp_path / "bare.npz", result)
    assert repr(pn.load(tmp_path / "bare.npz", examples.disc())) == repr(result)
    with pytest.raises(pn.LoadError, match="another problem"):
        pn.load(tmp_path / "bare.npz", examples.cusp())
    assert pn.table(result)["a"] == [0.2]
    ax = pn.plot(result)
    assert_allclose([abs(bar.get_width()) for bar in ax.patches], [0.1, 0.4])
    plt.close(ax.figure)


@pytest.mark.usefixtures("interpreted")
def test_adequacy_of_a_quadratic_program_in_twenty_parameters():
    random, (n, m, d) = np.random.default_rng(1), (8, 12, 20)
    root, rows = random.normal(size=(n, n)), random.normal(size=(m, n))
    hessian = root @ root.T / n + np.eye(n)
    slopes = np.column_stack([2 * random.normal(size=n), random.normal(size=(n, d))])
    sides = np.column_stack([random.uniform(0.1, 2, m), random.normal(size=(m, d))])
    problem = pn.Problem(
        lambda u, a: u @ hessian @ u / 2 + u @ slopes @ jnp.append(1.0, a),
        g=lambda u, a: rows @ u - sides @ jnp.append(1.0, a),
    )
    scale = 10 ** random.uniform(-1, 1, d)
    result = pn.adequacy(problem, np.zeros(n), np.zeros(d), (-1, 1), scale=scale)
    held = np.asarray(pn.solve(problem, np.zeros(n), np.zeros(d)).active)
    matrix = np.block([[hessian, rows[held].T], [rows[held], np.zeros((held.sum(),) * 2)]])
    law = np.linalg.solve(matrix, np.vstack([-slopes, sides[held]]))
    facets = np.vstack([law[n:], (sides - rows @ law[:n])[~held]])
    assert result.success
    assert result.atlas is None
    distances = facets[:, 0] / np.linalg.norm(facets[:, 1:] * scale, axis=1)
    assert result.distance == pytest.approx(distances.min(), rel=1e-8)


def test_adequacy_of_a_fold_in_twenty_parameters():
    random = np.random.default_rng(2)
    turn, axes = np.linalg.qr(random.normal(size=(20, 20)))[0], random.uniform(0.5, 1.5, 20)
    problem = pn.Problem(lambda u, a: u**3 / 3 - u * (1 - jnp.sum((turn @ a / axes) ** 2)))
    result = pn.adequacy(problem, 1.0, np.zeros(20), (-2, 2))
    assert (result.success, result.cause) == (True, Meaning.FOLD)
    assert result.distance == pytest.approx(axes.min(), abs=1e-9)


def test_two_cusps_beside_a_swallowtail():
    problem = pn.Problem(lambda u, a: u**5 / 5 - 1e-4 * u**3 / 3 + a[0] * u**2 / 2 + a[1] * u)
    curve = pn.trace_boundary(problem, 2.0, [0, -1], [0.1, 1], (-2, 2))
    assert_allclose(np.sort(curve.cusps.u), np.array([-1, 1]) * (1e-4 / 6) ** 0.5, atol=1e-10)
