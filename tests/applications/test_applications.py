"""The applications against closed forms."""

import equinox as eqx
import examples
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from examples import CORNERS
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial import KDTree
from staging import staged

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")

DIAGONAL = np.ones(2) / np.sqrt(2)


def integrator(**options):
    """x' = u at the cost x^2 + u^2. From x = 1, the least cost over one time unit is tanh(1)."""
    options = {"duration": 1.0, "intervals": 10} | options
    return pn.control_problem(lambda x, u: u, lambda x, u: x @ x + u @ u, 1.0, 0.0, **options)


@pytest.mark.parametrize("method", ["shooting", "trapezoidal"])
def test_transcriptions_approach_the_continuous_optimum(method):
    def solve(floor, lower):
        level = np.array([floor])  # an array, so that all three solves share their code
        problem, guess = integrator(method=method, constraints=lambda x, u: level - x, lower=lower)
        solution = pn.solve(problem, guess, [1.0])
        assert solution.success
        return solution.f, np.asarray(solution.u["controls"])[:, 0]

    f, controls = solve(-9.0, -9.0)
    middles = (np.arange(10) + 0.5) / 10
    assert f == pytest.approx(np.tanh(1), abs=0.1**2 / 5)
    assert_allclose(controls, -np.sinh(1 - middles) / np.cosh(1), atol=0.1**2 / 5)
    assert solve(-9.0, -0.2)[1].min() == pytest.approx(-0.2)
    assert 1 + np.cumsum(solve(0.9, -9.0)[1]).min() / 10 == pytest.approx(0.9)


def test_runge_kutta_is_of_fourth_order_and_the_end_is_constrained():
    errors = []
    for substeps in (2, 4):
        problem, guess = pn.control_problem(
            *(lambda x, u: u - x**2, lambda x, u: 0.0, 1.0, 0.0),
            duration=1.0,
            intervals=4,
            substeps=substeps,
            terminal_cost=lambda x: x[0],
            terminal_constraints=lambda x: x - 2,
        )
        errors.append(abs(problem.f(guess, np.ones(1)) - 1 / 2))
    assert 12 < errors[0] / errors[1] < 20
    assert_allclose(problem.g(guess, np.ones(1))["terminal"], -1.5, atol=1e-6)


def test_controller_applies_the_first_optimal_move():
    controller, (problem, _) = examples.result("Controller"), examples.pendulum()
    cost = jax.jit(jax.value_and_grad(lambda u, x: problem.f({"controls": u[:, None]}, x)))
    for state in np.random.default_rng(0).uniform(-0.7, 0.7, (8, 2)):
        best = minimize(cost, np.zeros(3), (state,), jac=True, bounds=[(-0.8, 0.8)] * 3, tol=1e-13)
        assert_allclose(controller(state), best.x[:1], atol=1e-6)
        assert_allclose(pn.Controller(controller.atlas, exact=False)(state), best.x[:1], atol=0.02)
    assert np.isnan(controller([2.0, 0.0])).all()
    wall = controller.atlas.box[1] * [1, -0.5]
    assert_allclose(controller(wall + np.array([1e-5, 0])), controller(wall), equal_nan=False)


def test_jitted_closed_loop_rights_the_pendulum_or_reports_its_fall():
    controller = examples.result("Controller")
    run = staged(lambda x: controller.simulate(examples.pendulum_rate, x, step=0.1, steps=100))
    saved, lost = run(np.array([0.6, 0.0])), run(np.array([0.9, 0.9]))
    assert saved.states.shape == (101, 2)
    assert np.abs(saved.controls).max() == pytest.approx(0.8)
    assert_allclose(saved.states[-1], 0, atol=1e-2)
    assert np.isnan(lost.states[-1]).all()


def test_adequacy_finds_the_rim_from_both_sides():
    for nominal, active in ([0.12, 0.16], False), ([0.48, 0.64], True):
        result = pn.adequacy(examples.disc(), np.zeros(2), nominal, (-1, 1), **examples.COARSE)
        assert result.success
        assert result.region.active[0] == active
        assert (result.cause, result.constraints) == (pn.Meaning.ACTIVE_SET, ("rim",))
        assert result.distance == pytest.approx(0.3, abs=1e-9)
        assert_allclose(result.alpha, [0.3, 0.4], atol=1e-6)


def test_adequacy_measures_in_the_given_units():
    result = pn.adequacy(
        examples.disc(), np.zeros(2), [0.0, 0.0], (-1, 1), scale=[0.01, 0.1], tol=1.0
    )
    assert result.distance == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize(
    ("functions", "cause", "distance"),
    [
        ([lambda x, y, a, b: x**3 / 3 - x * (0.5 - a) + y * y], "FOLD", 0.5),
        ([lambda x, y, a, b: (x - a) ** 2 + y * y], "BOX", np.inf),
        (
            [lambda x, y, a, b: x + y * y, lambda x, y, a, b: a - x, lambda x, y, a, b: x - 0.4],
            "FEASIBILITY",
            0.4,
        ),
    ],
)
def test_adequacy_names_the_cause(functions, cause, distance):
    result = pn.adequacy(
        examples.planar(*functions), [1.0, 0.0], [0.0, 0.0], (-1, 1), **examples.COARSE
    )
    assert pn.Meaning(result.cause).name == cause
    assert result.distance == pytest.approx(distance, abs=1e-9)


def test_adequacy_without_a_nominal_solution():
    problem = examples.planar(lambda x, y, a, b: x + y * y, lambda x, y, a, b: x * x + 1)
    result = pn.adequacy(problem, np.zeros(2), np.zeros(2), (-1, 1))
    assert result.status == pn.Status.INFEASIBLE
    assert result.region is None
    assert "infeasible" in repr(result)


def test_pareto_covers_a_concave_front():
    front = examples.result("ParetoFront")
    along = front.u @ DIAGONAL
    assert front.success
    assert front.labels == ("left", "right")
    assert_allclose(front.u[:, 0], front.u[:, 1], atol=1e-8)
    distances = np.column_stack([1 + along, 1 - along])
    assert_allclose(front.objectives, 1 - np.exp(-(distances**2)), atol=1e-9)
    assert_allclose(along[[0, -1]], [-1, 1], atol=1e-3)
    assert np.diff(front.objectives[:, 0] - front.objectives[:, 1]).max() < 0.02
    slopes = distances * np.exp(-(distances**2))
    assert_allclose(*(front.weights * slopes).T, atol=1e-7)


def test_pareto_drops_what_an_uncertain_bump_dominates():
    front = examples.result("ParetoFront").at(0.3)
    line = np.linspace(-1, 1, 4001)[:, None] * DIAGONAL
    dense = jax.vmap(examples.bumpy_objectives, (0, None))(line, 0.3)
    dense = np.column_stack([dense["left"], dense["right"]])
    efficient = dense[dense[:, 1] <= np.minimum.accumulate(dense[:, 1])]
    assert len(efficient) < 0.9 * len(dense)
    assert KDTree(efficient).query(front.objectives)[0].max() < 0.01
    assert KDTree(front.objectives).query(efficient)[0].max() < 0.02
    assert examples.result("ParetoFront").at(0.5).status == pn.Status.NOT_FOUND


def test_pareto_finds_all_five_pieces_of_zdt3():
    def objectives(u, _):
        height = 1 + 9 * u[1]
        return u[0], height - jnp.sqrt(u[0] * height) - u[0] * jnp.sin(10 * jnp.pi * u[0])

    front = pn.pareto(pn.Problem(objectives, lower=[1e-6, 0], upper=1.0), [0.5, 0.5])
    first = front.objectives[:, 0]
    ends = first[np.diff(first, append=np.inf) > 0.05]
    assert front.success
    assert_allclose(ends, [0.0830015, 0.2577624, 0.4538821, 0.6525117, 0.8518329], atol=1e-5)


def test_pareto_set_of_three_distances_is_their_triangle():
    problem = pn.Problem(lambda u, _: jnp.sum((u - CORNERS) ** 2, axis=1))
    front = pn.pareto(problem, np.ones(2), jumps=False)
    assert front.success
    assert np.all(front.weights > 0)
    assert_allclose(front.weights @ CORNERS, front.u, atol=1e-7)
    inside = np.random.default_rng(0).dirichlet(np.ones(3), 500) @ CORNERS
    assert KDTree(front.u).query(inside)[0].max() < 0.15
    assert len(pn.plot(front).figure.axes) == 2  # the third objective is a colour


def test_minimax_finds_the_circumcentre():
    result = examples.result("Minimax")
    assert result.success
    assert_allclose(result.u, [2, 1], atol=1e-7)
    assert result.value == pytest.approx(5)
    assert sorted((np.round(result.theta, 7) + 0).tolist()) == sorted(CORNERS.tolist())
    assert result.worst_case([0.5, 2.0]) == pytest.approx(3.5**2 + 2**2)


def test_minimax_of_a_squared_error_gives_chebyshevs_line():
    """Where the error vanishes the maximisers bifurcate, far below the worst case."""
    error = pn.Problem(lambda s, u: (jnp.exp(s) - u[0] - u[1] * s) ** 2, lower=0.0, upper=1.0)
    result, slope = (
        pn.minimax(error, 0.5, [1.0, 1.5], ([0.5, 1], [1.5, 2.5]), jumps=4, **examples.COARSE),
        np.e - 1,
    )
    assert result.success
    assert_allclose(result.u, [(np.e - slope * np.log(slope)) / 2, slope], atol=1e-7)


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, example):
        return {"target": self.gain * example[0], "floor": example[1]}


def test_training_recovers_a_gain_despite_failed_examples(caplog):
    problem = pn.Problem(
        lambda u, a: (u - a["target"]) ** 2, g=lambda u, a: a["floor"] - u, upper=1.0
    )
    signals = np.linspace(-1, 1, 8)

    def train(floors):
        decisions = np.where(floors < 1, np.clip(1.5 * signals, floors, 1), np.nan)
        return pn.train_through(
            *(Gain(jnp.array(0.5)), problem, 0.0, np.column_stack([signals, floors]), decisions),
            lambda solution, seen: (solution.u - seen) ** 2,
            steps=25,
            optimiser=optax.sgd(2.0),
            warm_start=False,
        )

    network, losses = result = train(np.where(np.arange(8) == 0, 2.0, -1.0))
    assert result.failed.tolist() == [1] * 25
    assert "25 solves, in 25 of 25 steps, failed" in caplog.text
    assert network.gain == pytest.approx(1.5, abs=1e-4)
    assert losses[-1] < 1e-6 * losses[0]
    network, losses = train(np.full(8, 2.0))
    assert network.gain == 0.5
    assert np.isnan(losses).all()


def test_warm_start_learns_values_and_slopes():
    network, risks = examples.result("WarmStart"), examples.RISKS
    returns = np.array([0.03, 0.06, 0.101])  # all three are held here
    level = (np.sum(returns / risks) - 1) / np.sum(1 / risks)
    assert_allclose(network(returns), (returns - level) / risks, atol=0.01)
    # Only the last return varies in the samples, so the other slopes come from the derivatives.
    slopes = np.diag(1 / risks) - np.outer(1 / risks, 1 / risks) / np.sum(1 / risks)
    assert_allclose(jax.jacfwd(network)(returns), slopes, atol=0.4)
    assert np.min(jax.vmap(network)(examples.RETURNS)) >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: integrator(method="euler"), "`method`"),
        (lambda: integrator(intervals=0), "`intervals`"),
        (lambda: integrator(intervals=2.5), "`intervals`"),
        (
            lambda: pn.control_problem(lambda x, u: u, max, [0, 0], 0, duration=1, intervals=2),
            "1 rates for 2 states",
        ),
        (lambda: pn.Controller(None), "control_problem"),
        (lambda: pn.pareto(pn.Problem(lambda u, a: u**2), 0.0), "one objective"),
        (lambda: pn.pareto(examples.well(), 0.0, 1.0), "both `alpha0` and `box`"),
        (lambda: pn.minimax(max, 0.0, 0.0, (0, 1)), "`problem`"),
        (lambda: pn.adequacy(examples.well(), 0.0, 0.0, (0, 1), scale=0), "`scale`"),
        (lambda: pn.train_through(abs, examples.well(), 0.0, [1.0], [1.0, 2], max), "one row"),
        (
            lambda: pn.train_through(abs, examples.well(), 0.0, [1.0], [1.0], max, batch_size=0.5),
            "`batch_size`",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_adequacy_in_five_parameters_builds_its_atlas_when_it_is_read(tmp_path):
    problem = pn.Problem(lambda u, a: (u - a[0]) ** 2 + a[1:].sum(), upper=0.0)
    result = pn.adequacy(problem, 0.0, np.full(5, -0.25), (-1, 1))
    assert "minimum" in repr(result.region)
    assert "volume" not in repr(result)
    assert pn.plot(result).has_data()
    pn.save(tmp_path / "before.npz", result)
    assert result._atlas is None
    with pytest.raises(RuntimeError, match="problem"):
        _ = pn.load(tmp_path / "before.npz").atlas
    loaded = pn.load(tmp_path / "before.npz", problem)
    assert loaded.region.volume == pytest.approx(2**4)
    assert any(region is loaded.region for region in loaded.atlas.regions)
    pn.save(tmp_path / "after.npz", loaded)
    assert_allclose(pn.load(tmp_path / "after.npz").atlas.interpolate(np.full(5, -0.5)), -0.5)
