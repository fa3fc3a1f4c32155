"""Transcriptions against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import pnlp_jax as pn


def decay(**options):
    """x' = -k x^2, whatever the control. From x = 1 it gives 1 / (1 + k t)."""
    return pn.control_problem(
        lambda x, u, k: -k * x**2,
        lambda x, u, k: x[0] + u @ u,
        *(1.0, 0.0),
        **{"duration": 1.0, "parameters": 1} | options,
    )


def tracker(**options):
    """x' = gain u, at the cost of u^2 and a miss of the set point. The best control is constant:
    u = gain (target - x) / (1 + gain^2)."""
    return pn.control_problem(
        lambda x, u, p: p["gain"] * u,
        lambda x, u, p: u @ u,
        *(0.0, 0.0),
        duration=1.0,
        intervals=[1, 3],
        parameters={"gain": 1.0, "target": 0.0},
        terminal_cost=lambda x, p: (x[0] - p["target"]) ** 2,
        **options,
    )


@pytest.mark.parametrize("order", [1, 3, 5, 7])
def test_radau_has_its_order(order):
    """A rotation, on an uneven mesh. The defects are linear, so one Newton step removes them."""

    def errors(lengths):
        problem, guess = pn.control_problem(
            *(lambda x, u: jnp.array([x[1], -x[0]]), lambda x, u: x[0] ** 2, [0, 0], 0),
            duration=1.0,
            intervals=lengths,
            method="radau",
            order=order,
        )
        start = np.array([1.0, 0.0])
        flat, unravel = ravel_pytree({k: v for k, v in guess.items() if k != "controls"})

        def defects(flat):
            return problem.h(guess | unravel(flat), start)["dynamics"].ravel()

        @jax.jit
        def solved():
            u = guess | unravel(-jnp.linalg.solve(jax.jacfwd(defects)(flat), defects(flat)))
            return u["states"][-1], problem.f(u, start)

        end, f = jax.device_get(solved())
        return np.array([np.hypot(*(end - [np.cos(1), -np.sin(1)])), f - (2 + np.sin(2)) / 4])

    coarse = [1, 2] * (4 if order < 5 else 2)
    assert_allclose(np.log2(errors(coarse) / errors(coarse * 2)), order, atol=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "radau", "order": 3},
        {"method": "trapezoidal"},
        {"method": "shooting"},
    ],
)
def test_errors_are_those_of_the_closed_form(options):
    lengths = np.array([0.1, 0.2, 0.3, 0.4])
    problem, guess = decay(intervals=lengths, **options)
    solution = pn.solve(problem, guess, [1.0, 3.0])
    assert solution.success
    path = problem.f.__self__.intervals(solution.u, solution.alpha)
    growth = 1 + 3 * lengths * path.start[:, 0]
    errors = pn.discretisation_error(problem, solution)
    assert_allclose(errors.states[:, 0], abs(path.start[:, 0] / growth - path.end[:, 0]), rtol=1e-3)
    assert_allclose(errors.cost, abs(np.log(growth) / 3 - path.cost), rtol=1e-3)
    assert abs(solution.f - np.log(4) / 3) < errors.cost.sum() + errors.states.sum()


def test_errors_of_a_sweep_of_stiff_dynamics():
    problem, guess = pn.control_problem(
        *(lambda x, u, k: -k * x, lambda x, u, k: u @ u, 1.0, 0.0),
        duration=1.0,
        intervals=2,
        parameters=1.0,
        method="radau",
        order=1,
    )
    rates = np.array([1.0, 1e3, 1e7])
    solutions = pn.sweep(problem, guess, np.column_stack([np.ones(3), rates]))
    errors = pn.discretisation_error(problem, solutions).states
    assert errors.shape == (3, 2, 1)
    assert_allclose(errors[:, 0, 0], 1 / (1 + rates / 2) - np.exp(-rates / 2), rtol=1e-3)


@pytest.mark.parametrize("method", ["radau", "shooting"])
def test_least_time_to_stop_a_cart(method):
    """Full thrust and then full braking take 2 sqrt(distance / thrust)."""
    problem, guess = pn.control_problem(
        *(lambda x, u, p: jnp.array([x[1], p[0] * u[0]]), lambda x, u, p: 1.0, [0, 0], 0),
        duration=1.0,
        duration_bounds=(0.1, 10),
        intervals=[1, 2, 2, 1],
        parameters=[1.0],
        terminal_equalities=lambda x, p: x,
        lower=-1,
        upper=1,
        method=method,
    )
    solution = pn.solve(problem, guess, [-3.0, 0.0, 0.5])
    assert solution.success
    assert solution.u["duration"] == pytest.approx(2 * np.sqrt(6)) == solution.f
    assert_allclose(solution.u["controls"][:, 0], [1, 1, -1, -1], atol=1e-8)
    assert not pn.solve(problem, guess, [-30.0, 0.0, 0.5]).success


def test_a_law_over_gains_and_set_points():
    problem, guess = tracker(constraints=lambda x, u, p: x - p["target"] - 9)
    box = [-1, 0.5, -1], [1, 2, 1]
    controller = pn.Controller(pn.atlas(problem, guess, [0, 1, 0], box, cells=3, tol=1.0))
    constants, states = {"gain": 2.0, "target": 0.5}, np.array([[-0.5], [0.25]])
    assert_allclose(controller(states, constants), 0.4 * (0.5 - states), atol=1e-9)
    assert_allclose(controller([-0.5, 2.0, 0.5]), [0.4], atol=1e-9)
    plant = lambda x, u, p: p["gain"] * u  # noqa: E731
    loop = controller.simulate(plant, -0.5, step=0.5, steps=5, parameters=constants)
    assert_allclose(loop.states[:, 0], 0.5 - 0.6 ** np.arange(6), atol=1e-9)
    with pytest.raises(ValueError, match="`state` and `parameters`"):
        controller.simulate(plant, -0.5, step=0.5, steps=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: decay(intervals=[0.0, 0.5, 1.0]), "np.diff"),
        (lambda: decay(intervals=[]), "`intervals`"),
        (lambda: decay(intervals=2, method="radau", order=4), "3 or 5"),
        (lambda: decay(intervals=2, order=3), '`order` needs method="radau"'),
        (lambda: decay(intervals=2, duration_bounds=(2, 3)), "`duration_bounds`"),
        (lambda: decay(intervals=2, duration_bounds=3), "`duration_bounds`"),
        (lambda: decay(intervals=2, parameters=np.nan), "`parameters`"),
        (lambda: decay(intervals=2, terminal_equalities=0), "`terminal_equalities`"),
        (lambda: pn.solve(*tracker(), [0.0]), "1 states and then the 2 parameters"),
        (
            lambda: pn.solve(*tracker(constraints=lambda x, u: x), np.ones(3)),
            r"`constraints` must take the arguments \(state, control, parameters\)",
        ),
        (lambda: pn.discretisation_error(pn.Problem(max), None), "`problem`"),
        (lambda: pn.discretisation_error(*tracker()), "`solution`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def snell(x, u):
    """Light whose speed grows with height runs on a circle."""
    return (1 + x[1]) * jnp.array([jnp.cos(u[0]), jnp.sin(u[0])])


def bead(x, u):
    return jnp.array([x[2] * jnp.sin(u[0]), x[2] * jnp.cos(u[0]), 9.81 * jnp.cos(u[0])])


@pytest.mark.parametrize(
    ("rate", "start", "goal", "least_time"),
    [
        (snell, [0.0, 0.0], [4.0, 0.0], np.arccosh(9)),
        (bead, [0.0, 0, 0], [np.pi, 2], np.pi / 9.81**0.5),
    ],
)
def test_a_steering_angle_needs_no_bounds(rate, start, goal, least_time):
    problem, guess = pn.control_problem(
        rate,
        lambda x, u: 1.0,
        start,
        0.5,
        duration=1.0,
        duration_bounds=(0.1, 20),
        intervals=100,
        terminal_equalities=lambda x: x[:2] - np.array(goal),
        method="radau",
    )
    solution = pn.solve(problem, guess, start, max_steps=100)
    assert solution.success
    assert solution.f == pytest.approx(least_time, rel=1e-4)
