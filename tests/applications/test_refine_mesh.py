"""Refined meshes against the solutions of the continuous problems."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import pnlp_jax as pn
from pnlp_jax.applications.control import mesh

LEAST_TIME = {"duration": 3.0, "duration_bounds": (0.1, 10), "lower": -1, "upper": 1}


def cart(x, u):
    return jnp.array([x[1], u[0]])


def refined(built, alpha, **options):
    problem, guess = built
    return pn.refine_mesh(problem, pn.solve(problem, guess, alpha), **options)


def regulator(**options):
    options = {"duration": 2.0, "intervals": 4} | options
    return pn.control_problem(lambda x, u: u, lambda x, u: x @ x + u @ u, 0, 0, **options)


def test_least_time_against_drag():
    built = pn.control_problem(
        *(lambda x, u: jnp.array([x[1], u[0] - x[1]]), lambda x, u: 1.0, [0, 0], 0),
        intervals=6,
        terminal_equalities=lambda x: x,
        method="radau",
        **LEAST_TIME,
    )
    problem, best = refined(built, [-1.0, 0.0], tol=1e-6)
    braking = np.log(1 + np.sqrt(1 - np.exp(-1)))
    times, _, controls = pn.trajectory(problem, best)
    assert best.success
    assert len(controls) < 20
    assert abs(best.f - 1 - 2 * braking) < 1e-6
    assert abs(times[np.argmax(controls < 0)] - 1 - braking) < 1e-6


def test_nodes_reach_the_ends_of_an_arc_at_a_speed_limit():
    built = pn.control_problem(
        *(cart, lambda x, u: 1.0, [0, 0], 0),
        intervals=9,
        terminal_equalities=lambda x: x,
        state_upper=[None, 0.7],
        **LEAST_TIME,
    )
    _, best = refined(built, [-2.0, 0.0], tol=1e-8)
    assert best.success
    assert abs(best.f - 2 / 0.7 - 0.7) < 1e-8


def test_a_switch_that_the_cost_alone_places():
    """Invest all until one unit of time is left. The best control on a mesh switches at a node."""
    built = pn.control_problem(
        *(lambda x, u, k: k * u * x, lambda x, u, k: (u[0] - 1) * x[0], 1, 0.5),
        **{"duration": 3.3, "intervals": 8, "lower": 0, "upper": 1, "parameters": 1.0},
        method="radau",
    )
    _, best = refined((pn.vary(built[0], np.ones(2), "alpha[0]"), built[1]), 1.0, tol=1e-5)
    assert best.success
    assert abs(best.f + np.exp(2.3)) < 1e-5


def test_a_smooth_control_reaches_the_continuous_cost():
    problem, best = refined(regulator(method="trapezoidal"), [1.0], tol=1e-3)
    assert best.success
    assert abs(best.f - np.tanh(2)) < 1e-3
    assert pn.discretisation_error(problem, best).cost.sum() < 1e-3


def test_a_limit_holds_between_the_nodes():
    built = pn.control_problem(
        *(cart, lambda x, u: u @ u / 2, [0, 0], 0),
        duration=1.0,
        intervals=5,
        terminal_equalities=lambda x: x - np.array([0, -1]),
        constraints=lambda x, u: x[0] - 0.2,
    )

    def highest(problem, solution):
        times, states, controls = map(np.asarray, pn.trajectory(problem, solution))
        t = np.linspace(0, np.diff(times), 200)
        return np.max(states[:-1, 0] + states[:-1, 1] * t + controls[:, 0] * t**2 / 2)

    assert highest(built[0], pn.solve(*built, [0, 1.0])) > 0.201
    assert highest(*refined(built, [0, 1.0], tol=1e-5, gain_tol=np.inf)) < 0.2 + 1e-5


def test_a_fast_start_gets_the_short_intervals():
    built = pn.control_problem(
        *(lambda x, u: -200 * x**2, lambda x, u: u @ u, 1, 0),
        duration=1,
        intervals=4,
        method="radau",
    )
    times, states, _ = pn.trajectory(*refined(built, [1.0], tol=1e-6))
    assert np.abs(states[:, 0] - 1 / (1 + 200 * times)).max() < 1e-6
    assert np.diff(times)[-1] > 5 * times[1]


def test_it_says_when_the_intervals_run_out():
    with pytest.warns(UserWarning, match="gain of a finer control.*`max_intervals`"):
        _, best = refined(regulator(method="radau"), [1.0], tol=1e-6, max_intervals=12)
    assert best.status == pn.Status.BUDGET
    assert 4 < len(best.u["controls"]) <= 12
    assert best.f == pytest.approx(np.tanh(2), abs=1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_new_nodes_keep_the_switches_and_the_budget(seed):
    random = np.random.default_rng(seed)
    nodes = np.r_[0, np.sort(random.random(11)), 1]
    kept, most = np.sort(random.choice(np.arange(1, 12), 3, False)), random.integers(12, 90)
    new = mesh.spread(nodes, random.uniform(1, 9, 12), kept, most)
    assert 12 <= len(new) - 1 <= most
    assert np.all(np.diff(new) > 0)
    assert scipy.spatial.KDTree(new[:, None]).query(nodes[[0, *kept, -1], None])[0].max() < 1e-15


def test_problems_that_belong_to_their_mesh_are_refused():
    problem, guess = regulator(state_upper=2.0)
    solution = pn.solve(problem, guess, [1.0])
    with pytest.raises(ValueError, match="softened"):
        pn.refine_mesh(pn.soften(problem, 1.0), solution)
    with pytest.raises(ValueError, match="`substeps` or `order`"):
        pn.refine_mesh(regulator(lower=-np.ones((4, 1)))[0], solution)
    with pytest.raises(ValueError, match="`tol`"):
        pn.refine_mesh(problem, solution, tol=0.0)


def test_a_short_arc_at_the_end_is_found():
    """The cart should brake for the last fiftieth, which no half of an interval resolves."""
    built = pn.control_problem(
        *(cart, lambda x, u: 0.0, [0, 0], 0),
        **{"duration": 10.0, "intervals": 10, "lower": -1, "upper": 1, "method": "radau"},
        terminal_cost=lambda x: 0.2 * x[1] - x[0],
    )
    _, best = refined(built, [0.0, 0.0], tol=1e-6)
    assert best.success
    assert abs(best.f + 48.04) < 1e-6
