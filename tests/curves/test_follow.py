"""Paths against closed forms, `trace` and independent solves. Most cases share one shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from staging import staged

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")

FOLD = 2 / 27**0.5
WELL = [[0.25, 0, -0.5, 0, 0], [0, 0, 0, 1, 0]]


def quartic(rows, lower=-5.0, upper=5.0):
    """The coefficients are ``rows[0] + t * rows[1]``, from the highest power down."""
    rows = jnp.asarray(rows, float)
    return pn.Problem(
        lambda u, t: jnp.polyval(rows[0] + t * rows[1], u),
        lower=jnp.asarray(lower),
        upper=jnp.asarray(upper),
    )


def along(problem, u0, ts):
    """With the last value repeated, so that all calls have one shape."""
    return pn.follow(problem, u0, np.pad(np.array(ts, float), (0, 8 - len(ts)), mode="edge"), 4)


def places(path):
    return np.asarray(path.events.alpha)[: int(path.count)]


def test_a_path_there_and_back_shows_its_hysteresis():
    path = along(quartic(WELL), 1.0, [0, 0.3, 1, 0.3, 0, -1, 0])
    assert path.success
    assert_allclose(places(path), [FOLD, -FOLD], atol=1e-12)
    assert_array_equal(path.events.type[:2], pn.Singularity.FOLD)
    assert path.events.jumped[:2].all()
    u, t = np.asarray(path.solutions.u), np.asarray(path.solutions.alpha)
    assert_array_equal(np.sign(u[:7]), [1, 1, -1, -1, -1, 1, 1])
    assert_allclose(u**3 - u + t, 0, atol=1e-9)
    assert_allclose(pn.locate_singular(quartic(WELL), path.events[1]).alpha, -FOLD, atol=1e-12)


def test_a_route_that_turns_just_before_a_fold_does_not_jump():
    path = along(quartic(WELL), 1.0, [0, FOLD - 1e-9, 0, FOLD + 1e-9, 0])
    assert_allclose(path.solutions.u[:5], [1, 3**-0.5, 1, -2 * 3**-0.5, -1], atol=1e-4)
    assert_allclose(places(path), [FOLD], atol=1e-12)


@pytest.mark.parametrize("beyond", [-1e-15, 0, 1e-15])
def test_a_route_that_turns_on_a_fold_hides_no_jump(beyond):
    path = along(quartic([[0.25, 0, -1.5, 0, 0], WELL[1]]), 1.0, [0, 2 + beyond, 0])
    assert not path.success or path.count == (path.solutions.u[2] < 0)


@pytest.mark.parametrize(
    ("start", "rates", "events"),
    [([0, 0, 0], [1, 1, 1], [1, 1, -1]), ([1, 0, -0.5], [1, 0.25, 1], [1.5, 1.5, 0, -0.5])],
    ids=["together", "from a bound"],
)
def test_events_that_tie(start, rates, events):
    start, rates, ts = np.array(start, float), np.array(rates, float), np.array([0, 2, -1.5])
    box = pn.Problem(lambda u, t: jnp.sum((u - start - t * rates) ** 2), lower=-1.0, upper=1.0)
    path = pn.follow(box, np.zeros(3), ts, max_points=500)
    assert path.success
    assert_allclose(path.solutions.u, np.clip(start + np.outer(ts, rates), -1, 1), atol=1e-9)
    assert_allclose(places(path), events, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "bound", "u0", "ts", "sizes", "events", "jumped"),
    [
        (
            [[0.25, 0, 0, 0, 0], [0, 0, -0.5, 0, 0]],
            5,
            0,
            [-1, 0.25, 1, -1],
            [0, 0.5, 1, 0],
            [0, 0],
            0,
        ),
        (
            [[-0.25, 0, 0, 0, 0], [0, 0, -0.5, 0, 0]],
            5,
            0,
            [-1, 1, -1, -40],
            [0, 5, 5, 0],
            [0, -25],
            1,
        ),
        ([[0, 1 / 3, 0, 0, 0], [0, 0, -0.5, 0, 0]], 5, 0.1, [-1, 0.25, 1], [0, 0.25, 1], [0], 0),
        ([[0, 0, -0.5, 0, 0], [0, 0, 0, 1, 0]], 1, 1, [0, 0.9, 2, 0, -2], [1] * 5, [1, -1], 1),
        ([[0, 0, 0, 0, 0], [0, 0, 0, 1, 0]], 1, 1, [-1, 1, -1], [1] * 3, [0, 0], 1),
        ([[0, 0, 0.5, 0, 0], [0, 0, 0, -1, 0]], 1, 0, [0, 1, 1, 2, 0], [0, 1, 1, 1, 0], [1, 1], 0),
        ([[0, 0, 0.5, 0, 0], [0, 0, 0, -1, 0]], 1, 0, [0.5], [0.5], [], 0),
    ],
    ids=[
        "pitchfork",
        "subcritical",
        "transcritical",
        "corner",
        "linear",
        "on a bound",
        "one value",
    ],
)
def test_each_way_in_which_a_minimiser_changes(rows, bound, u0, ts, sizes, events, jumped):
    path = along(quartic(rows, -1.0 * bound, 1.0 * bound), 1.0 * u0, ts)
    assert path.success
    assert_allclose(abs(path.solutions.u[: len(ts)]), sizes, atol=1e-9)
    assert_allclose(places(path), events, atol=1e-9)
    assert_array_equal(path.events.jumped[: len(events)], jumped)


def test_rows_beyond_the_last_minimiser_say_why_until_the_route_returns():
    path = along(quartic([[0, 1 / 3, 0, 0, 0], WELL[1]], -np.inf), 1.0, [-1, 0.5, 1, 0.1, -0.25])
    assert path.status == pn.Status.UNBOUNDED
    assert_array_equal(path.solutions.success[:5], [1, 0, 0, 0, 1])
    assert_allclose(path.solutions.u[4], 0.5)


def test_too_many_events_keep_the_rows_before():
    path = along(quartic(WELL), 1.0, [1, -1, 1, -1, 1, -1, 1, -1])
    assert path.status == pn.Status.BUDGET
    assert path.count == 4
    assert_array_equal(path.solutions.status, [0] * 5 + [pn.Status.BUDGET] * 3)


def test_events_and_rows_have_derivatives_that_unused_rows_do_not_spoil():
    def outputs(k):
        rows = jnp.asarray(WELL).at[0, 2].set(-k / 2)
        path = along(quartic(rows), 1.0, [0, 1])
        return jnp.stack([jnp.sum(path.events.alpha**2), path.solutions.u[0]])

    slopes = jax.vmap(jax.jacrev(outputs))(jnp.array([1.0, 4.0]))
    # With k = 4 the fold lies beyond the route, and no row of the events is real.
    assert_allclose(slopes, [[3 * FOLD**2, 0.5], [0.0, 0.25]], atol=1e-10)


def test_a_path_can_be_staged_whole():
    fold = staged(lambda ts: pn.follow(quartic(WELL), 1.0, ts, 4).events.alpha[0])
    assert_allclose(fold(np.linspace(0, 1, 8)), FOLD, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_random_programs_agree_with_trace_and_with_highs(seed):
    """Quadratic and then linear ones, in other units for odd seeds. Some become infeasible."""
    random = np.random.default_rng(seed)
    root, (cost, drift), G = (random.normal(size=(k, 4)) for k in (4, 2, 6))
    room, change = random.uniform(0.2, 1, 6), 0.7 * random.normal(size=6)
    root, unit = root * (seed < 5), 10 ** (seed % 2 * random.uniform(-4, 4, 4))
    problem = pn.Problem(
        lambda u, t: jnp.sum((root @ (u / unit)) ** 2) / 2 + 3 * (cost + t * drift) @ (u / unit),
        lambda u, t: G @ (u / unit) - room - t * change,
        lower=-2 * unit,
        upper=2 * unit,
    )
    ts = np.append(np.linspace(0, 2, 6), np.linspace(2, -2, 11))
    path = pn.follow(problem, 0.1 * unit, ts, 32)
    checks = [scipy.optimize.linprog(0 * cost, G, room + t * change, bounds=(-2, 2)) for t in ts]
    expected = [pn.Status.SUCCESS if check.success else pn.Status.INFEASIBLE for check in checks]
    assert_array_equal(path.solutions.status, expected)
    curve = pn.trace(problem, 0.1 * unit, 0.0, (-2, 2), keep="minima")
    gaps = np.abs(places(path)[:, None] - np.asarray(curve.singular.alpha))
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-9


def test_the_path_of_a_lasso_passes_its_kinks():
    data, ts = np.array([0.5, -1.25, 2.0, 2.0]), np.linspace(0, 3, 7)
    lasso = pn.Problem(lambda u, t: jnp.sum((u - data) ** 2) / 2 + t * abs(u).sum())
    path = pn.follow(lasso, np.zeros(4), ts)
    assert_allclose(places(path), [0.5, 1.25, 2.0], atol=1e-9)
    expected = np.sign(data) * np.maximum(abs(data) - ts[:, None], 0)
    assert_allclose(path.solutions.u, expected, atol=1e-9)


def test_a_kink_of_g_and_a_repeated_equality():
    problem = pn.Problem(
        lambda u, t: jnp.sum((u - jnp.array([t, 0.5, 0.0])) ** 2),
        g=lambda u, t: abs(u[:2]).sum() - 1,
        h=lambda u, t: jnp.array([1, 2]) * (u[2] - 1),
    )
    path = pn.follow(problem, np.zeros(3), [0.0, 1.0, 3.0])
    assert path.success
    assert_allclose(places(path), [0.5, 1.5], atol=1e-9)
    assert_allclose(path.solutions.u[1:], [[0.75, 0.25, 1], [1, 0, 1]], atol=1e-9)


def test_steady_states_jump_at_their_folds():
    path = pn.follow(pn.Problem(lambda u, t: 0.0, h=lambda u, t: u**3 - u + t), 1.0, [0, 1, 0, -1])
    assert path.success
    assert_allclose(places(path), [FOLD, -FOLD], atol=1e-9)
    assert_allclose(path.solutions.u, [1, -1.324717957, -1, 1.324717957], atol=1e-8)


def test_a_sparse_path_snaps_at_the_fold_of_bratu_s_problem():
    n = 61

    def heated(heat):
        def energy(u, t):
            stretch = jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * (n + 1) / 2
            return stretch - heat * t * jnp.sum(jnp.exp(u)) / (n + 1)

        return pn.Problem(energy, upper=4.0)

    def snap(heat):
        path = pn.follow(heated(heat), np.zeros(n), [0.0, 3.55], 2)
        return path.events.alpha[0], path

    (load, path), slope = jax.value_and_grad(snap, has_aux=True)(1.0)
    assert path.success
    assert abs(load - 3.513830719) < 1e-3  # that of the differential equation
    assert_allclose(slope, -load, rtol=1e-7)
    assert path.solutions.u[1].max() == 4.0


@pytest.mark.parametrize("ts", [[], 1.0, [[0.0, 1.0]], [0.0, np.nan], [1j]])
def test_bad_values_are_named(ts):
    with pytest.raises(ValueError, match="`ts`"):
        pn.follow(quartic(WELL), 1.0, ts)


@pytest.mark.parametrize("weight", [0.0, 2.0])
def test_an_objective_that_is_multiplied_by_zero_counts_as_none(weight):
    steady = pn.Problem(lambda u, t: weight * u, h=lambda u, t: u * (t - 0.3 - u))
    curve = pn.trace(steady, 0.0, -0.9, (-1.0, 1.0))
    assert curve.success
    states = curve.at(0.8)
    assert_allclose(np.sort(states.u), [0, 0.5], atol=1e-9)
    assert_allclose(np.ravel(states.lam) * (2 * states.u - 0.5), weight, atol=1e-9)
    path = pn.follow(steady, 0.6, [0.9, 0.5])
    assert_allclose(path.solutions.u, [0.6, 0.2], atol=1e-9)
