"""A limit on a position that binds over hundreds of intervals, on which the motion is at rest.

This is Bryson and Denham's problem. Its cost is 4, and its push is linear in time off the limit.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn


def turning(method, intervals):
    return pn.control_problem(
        lambda x, u: jnp.array([x[1], u[0]]),
        lambda x, u: u @ u / 2,
        [0, 0],
        0,
        duration=1.0,
        intervals=intervals,
        terminal_equalities=lambda x: x - jnp.array([0, -1]),
        state_upper=[1 / 9, None],
        method=method,
    )


@pytest.mark.parametrize(("method", "intervals"), [("trapezoidal", 1100), ("radau", 400)])
def test_the_push_is_that_of_the_continuous_problem(method, intervals):
    found = pn.solve(*turning(method, intervals), [0.0, 1.0], max_steps=300)
    assert found.success
    assert found.f == pytest.approx(4, abs=10 / intervals**2)
    to_middle = np.abs((np.arange(intervals) + 0.5) / intervals - 0.5)
    push = -18 * np.maximum(to_middle - 1 / 6, 0)
    assert np.abs(found.u["controls"][:, 0] - push).max() < 20 / intervals


def test_its_derivative_is_the_least_that_keeps_the_contacts():
    intervals = 600
    problem, guess = turning("trapezoidal", intervals)

    def pushes(speed):
        found = pn.solve(problem, guess, jnp.array([0.0, speed]))
        return found.u["controls"][:, 0], found

    _, slope, found = jax.jvp(pushes, (1.0,), (1.0,), has_aux=True)
    times = np.append(np.flatnonzero(found.mu > 0) + 1, intervals) / intervals
    middles = (np.arange(intervals) + 0.5) / intervals
    effects = np.vstack([np.maximum(times[:, None] - middles, 0), np.ones(intervals)]) / intervals
    np.testing.assert_allclose(slope, np.linalg.pinv(effects) @ -np.append(times, 1), atol=1e-7)
