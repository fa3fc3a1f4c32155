"""Warm starts from a `Solution`, and a guess for each row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import pnlp_jax as pn

# Two wells in u[0], and a ceiling on u[1] that binds for a[1] > 1.
WELLS = pn.Problem(
    lambda u, a: (u[0] ** 2 - 1) ** 2 + a[0] * u[0] + (u[1] - a[1]) ** 2,
    g=lambda u, a: u[1] ** 3 - 1,
    lower=-2.0,
)
ROWS = np.random.default_rng(0).uniform([-0.5, -3.0], [0.5, 3.0], (16, 2))
SIDES = (-1.0) ** np.arange(16)
GUESSES = np.stack([1.2 * SIDES, np.zeros(16)], axis=1)


def in_the_wells(rows, sides):
    roots = np.array([np.sort(np.roots([4, 0, -4, tilt]).real) for tilt in rows[:, 0]])
    return np.stack([np.where(sides < 0, roots[:, 0], roots[:, 2]), rows[:, 1].clip(-2, 1)], axis=1)


@pytest.fixture(scope="module")
def swept():
    return pn.sweep(WELLS, np.zeros(2), ROWS, guesses=GUESSES)


def test_each_row_stays_in_the_well_of_its_own_guess(swept):
    assert swept.success.all()
    assert_allclose(swept.u, in_the_wells(ROWS, SIDES), atol=1e-9)
    alone = [pn.solve(WELLS, guess, row) for guess, row in zip(GUESSES, ROWS, strict=True)]
    assert swept.steps.tolist() == [int(each.steps) for each in alone]


def test_without_neighbours_no_row_depends_on_the_others():
    """The guess lies on the ridge between the wells."""
    sides = np.sign([pn.solve(WELLS, np.zeros(2), row).u[0] for row in ROWS])
    assert set(sides) == {-1, 1}
    for some in (slice(None), slice(5), slice(None, None, -2)):
        found = pn.sweep(WELLS, np.zeros(2), ROWS[some], neighbours=False)
        assert_allclose(found.u, in_the_wells(ROWS, sides)[some], atol=1e-9)
    with pytest.raises(TypeError, match="`neighbours` must be True or False"):
        pn.sweep(WELLS, np.zeros(2), ROWS, neighbours=4)


def test_an_earlier_sweep_as_guesses(swept):
    moved = ROWS + np.array([0.02, 0.5])
    again = pn.sweep(WELLS, np.zeros(2), moved, guesses=swept)
    assert np.any(again.active != swept.active)
    assert_allclose(again.u, in_the_wells(moved, SIDES), atol=1e-9)
    assert again.steps.mean() <= 3
    assert np.all(pn.sweep(WELLS, np.zeros(2), ROWS, guesses=swept).steps == 1)


def test_a_failed_row_does_not_spoil_the_next_sweep(swept):
    broken = pn.sweep(WELLS, np.zeros(2), np.where(SIDES[:, None] > 0, np.nan, ROWS), guesses=swept)
    assert broken.success.tolist() == (SIDES < 0).tolist()
    assert_allclose(pn.sweep(WELLS, np.zeros(2), ROWS, guesses=broken).u, swept.u, atol=1e-9)


def test_bad_guesses_are_named(swept):
    free = pn.Problem(WELLS.f)
    mistakes = {
        r"`guesses` holds float64\[3, 2\]": lambda: pn.sweep(WELLS, [0, 0], ROWS, guesses=ROWS[:3]),
        r"`guesses` holds float64\[16, 2\]": lambda: pn.sweep(
            WELLS, [0, 0], ROWS[:3], guesses=swept
        ),
        "`guesses` holds NaN": lambda: pn.sweep(WELLS, [0, 0], ROWS, guesses=np.nan * ROWS),
        "`u0` holds 16 solutions": lambda: pn.solve(WELLS, swept, ROWS[0]),
        "`u0` solves a problem with 1 rows of g": lambda: pn.solve(free, swept[0], ROWS[0]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()


def test_a_distant_guess_does_not_loosen_the_tolerance():
    problem = pn.Problem(lambda u, c: c * u, g=lambda u, c: jnp.array([-u, u - 1]))
    guesses = np.geomspace(1e3, 1e18, 16) * (-1) ** np.arange(16)
    solutions = pn.sweep(problem, 0.0, np.full(16, 0.1), guesses=guesses)
    assert solutions.success.all()
    assert_allclose(solutions.u, 0, atol=1e-12)


def test_receding_horizon_in_a_scan():
    horizon, periods = 12, 60
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2])

    def misses(u, state):
        def stage(x, push):
            return (A @ x + B * push,) * 2

        return jnp.append(jax.lax.scan(stage, state, u)[1].ravel(), 0.3 * u)

    problem = pn.Problem(lambda u, x: jnp.sum(misses(u, x) ** 2), lower=-1.0, upper=1.0)

    def period(last, kick):
        solution = pn.solve(problem, last, A @ last.alpha + B * last.u[0] + kick)
        return solution, solution

    kicks = np.outer(np.arange(periods) % 20 == 19, [-3.0, 0.0])
    run = jax.lax.scan(period, pn.solve(problem, np.zeros(horizon), [3.0, 0.0]), kicks)[1]
    assert np.any(run.active[1:] != run.active[:-1], axis=1).sum() > periods / 3
    assert run.steps.mean() <= 4
    by_u, by_state = map(np.asarray, jax.jacfwd(misses, (0, 1))(np.zeros(horizon), np.zeros(2)))
    expected = [lsq_linear(by_u, -by_state @ x, (-1, 1), "bvls").x for x in np.asarray(run.alpha)]
    assert_allclose(run.u, expected, atol=1e-8)
