"""A success is right in every variable, whatever the units, origins and weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import pnlp_jax as pn
from experiments.shared.planted import FAMILIES, Trial
from experiments.shared.random_nlps import check_batch

pytestmark = pytest.mark.usefixtures("interpreted")


def assert_solved(solution, u, rtol=1e-8, atol=0.0):
    assert np.all(solution.success)
    assert_allclose(solution.u, u, rtol=rtol, atol=atol)


@pytest.mark.parametrize("family", FAMILIES)
def test_planted_answers(family):
    assert {Trial(family, seed).solve() for seed in range(10)} == {"right"}


@pytest.mark.parametrize("family", ["poles_on_rows", "offsets", "species"])
def test_planted_answers_in_the_other_ways(family):
    trials = [Trial(family, seed) for seed in (1, 2, 5)]
    assert {way() for t in trials for way in (t.warm, t.sweep, t.grad)} == {"right"}


@pytest.mark.parametrize("family", ["poles", "offsets_qp", "saddles"])
def test_planted_answers_in_float32(family):
    with jax.enable_x64(False):
        assert {Trial(family, seed, np.float32).solve() for seed in range(8)} == {"right"}


def test_multipliers_that_are_held_back_on_a_pole_prove_nothing():
    assert Trial("poles_on_rows", 342).solve() == "right"


def test_newtons_method_does_not_end_far_above_the_barrier():
    """Here its first guess of the active set leads onto two poles."""
    with jax.enable_x64(False):
        assert Trial("poles_on_rows", 653, np.float32).solve() == "right"


@pytest.mark.parametrize(
    ("guess", "upper"), [(0.2, 1.0), (1 - 2**-53, 1.0), (0.9, np.inf), (1 - 1e-12, np.inf)]
)
def test_a_pole_is_no_minimiser(guess, upper):
    """Leisure is worth a logarithm. The guess may lie on its pole, which no bound need declare."""
    problem = pn.Problem(
        lambda u, _: -jnp.log(u[0]) - 0.6 * jnp.log(1 - u[1]),
        h=lambda u, _: u[0] - 39.3 * u[1] - 4.3,
        lower=0.0,
        upper=[np.inf, upper],
    )
    hours = (39.3 - 0.6 * 4.3) / (39.3 * 1.6)
    assert_solved(pn.solve(problem, [39.3 * guess + 4.3, guess]), [39.3 * hours + 4.3, hours])


def test_queues_share_a_load_by_the_roots_of_their_rates():
    rates = np.array([1.0, 4.0, 9.0])
    problem = pn.Problem(
        lambda u, _: jnp.sum(u / (rates - u)), h=lambda u, load: u.sum() - load, upper=rates
    )
    loads = 14 - 10.0 ** np.arange(0, -7, -1)
    spare = (14 - loads[:, None]) * np.sqrt(rates) / 6
    solution = pn.sweep(problem, rates / 2, loads)
    assert solution.success.all()
    assert_allclose(rates - solution.u, spare, rtol=1e-6)


def test_a_fit_follows_its_curved_valley_to_the_end():
    x, truth = np.linspace(6, 13, 100), np.array([-2000.0, 40.0, 0.9])

    def model(b):
        return b[0] * (b[1] + x) ** (-1 / b[2])

    problem = pn.Problem(lambda b, y: jnp.sum((model(b) - y) ** 2))
    assert_solved(pn.solve(problem, [-1500.0, 45.0, 0.85], model(truth)), truth, 1e-6)


@pytest.mark.parametrize("size", [5e4, 5e5])
def test_an_exact_fit_in_float32_with_one_large_parameter(size):
    t, random = np.linspace(0, 100, 30), np.random.default_rng(0)

    def growth(b):
        return b[0] / (1 + jnp.exp(b[1] - b[2] * t))

    with jax.enable_x64(False):
        problem = pn.Problem(lambda b, y: jnp.sum((growth(b) - y) ** 2))
        for truth in [size, 6, 0.1] * random.uniform(0.9, 1.1, (5, 3)):
            guess = truth * random.uniform(0.9, 1.1, 3)
            assert_solved(pn.solve(problem, guess, growth(truth)), truth, 1e-4)


@pytest.mark.parametrize("weight", [1e9, 1e12, 1e14])
def test_a_heavy_penalty_costs_no_digits(weight):
    target = np.array([0.1, -0.2, 0.6, 0.3, -0.5])
    problem = pn.Problem(lambda u, w: jnp.sum((u - target) ** 2) + w * (u.sum() - 1) ** 2)
    expected = target + (1 - target.sum()) / (5 + 1 / weight)
    assert_solved(pn.solve(problem, np.zeros(5), weight), expected, 1e-10)


def test_a_trace_grows_back_though_no_bound_marks_its_pole():
    problem = pn.Problem(lambda u, c: u @ (c + jnp.log(u)), h=lambda u, _: u.sum() - 1)
    costs = np.random.default_rng(0).uniform(0, 69, (30, 5))[[18, 19, 21, 22]]
    solution = np.full(5, 0.2)
    for row in costs:
        solution = pn.solve(problem, solution, row)
        assert_solved(solution, jax.nn.softmax(-row), 1e-7)


@pytest.mark.parametrize("seed", [6, 14, 41])
def test_a_vertex_far_from_zero_has_no_row_too_many(seed):
    random = np.random.default_rng(seed)
    origin = np.round(10 ** random.uniform(0, 4, 5)) * random.choice([-1, 0, 1], 5)
    rows, vertex = random.normal(size=(12, 5)), random.normal(size=5)
    limits = rows @ vertex + np.append(np.zeros(5), random.uniform(0.1, 2, 7))
    costs = -random.uniform(0.1, 1, 5) @ rows[:5]
    with jax.enable_x64(False):
        problem = pn.Problem(lambda u, a: a[0] @ u, g=lambda u, a: a[1] @ (u - a[3]) - a[2])
        solution = pn.solve(problem, origin, (costs, rows, limits, origin))
        assert_solved(solution, origin + vertex, 0, 0.02)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("error", [0.0, 1e-14, 1e-10, 1e-6])
def test_a_projection_may_start_at_its_target(unit, error):
    """There f is zero and shows no scale, but the violated row does."""
    problem = pn.Problem(
        lambda u, a: jnp.sum((u - a[0]) ** 2), g=lambda u, a: jnp.sum((u / a[1]) ** 2) - 1
    )
    target = unit * np.array([3.0, 4.0])
    assert_solved(pn.solve(problem, target * (1 + error), (target, unit)), target / 5)


def test_entropic_transport_is_right_in_its_smallest_entries():
    random = np.random.default_rng(0)
    costs, (rows, columns) = (
        random.uniform(size=(4, 5)),
        (random.dirichlet([5] * k) for k in (4, 5)),
    )
    plan = np.exp(-costs / 0.015)
    for _ in range(20_000):
        plan *= (rows / plan.sum(1))[:, None]
        plan *= columns / plan.sum(0)
    problem = pn.Problem(
        lambda u, _: jnp.sum(u * (costs + 0.015 * jnp.log(u))),
        h=lambda u, _: [u.sum(1) - rows, u.sum(0) - columns],
        lower=0.0,
    )
    assert plan.min() < 1e-20
    assert_solved(pn.solve(problem, np.outer(rows, columns)), plan, 1e-6)


@pytest.mark.parametrize(("width", "centre"), [(1e5, 0.0), (1.0, 1e6), (1e-6, 1.0)])
@pytest.mark.parametrize("has_bounds", [True, False])
def test_a_saddle_is_left_in_any_units(width, centre, has_bounds):
    def ridge(u, a):
        z = (u[0] - a[1]) / a[0]
        return z**4 - 2 * z**2 - u[1]

    room = np.array([2 * width if has_bounds else np.inf, np.inf])
    guess = np.array([centre, 0.0])
    problem = pn.Problem(lambda u, _: u[1], ridge, lower=guess - room, upper=guess + room)
    solution = pn.solve(problem, guess, [width, centre])
    assert solution.success
    assert solution.f == pytest.approx(-1)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_guess_of_zero_serves_a_state_in_any_unit(unit):
    def motion(u, unit):
        x = jnp.append(0.0, u["x"][:-1])
        return [u["x"] - x - 0.1 * unit * (u["c"] - 0.3 * (x / unit) ** 2), u["x"][-1] - unit]

    problem, guess = pn.Problem(lambda u, _: u["c"] @ u["c"], h=motion), np.zeros(12)
    plain, scaled = (pn.solve(problem, {"x": guess, "c": guess}, each) for each in (1.0, unit))
    assert scaled.success
    assert_allclose(scaled.u["c"], plain.u["c"], rtol=1e-8)


def test_a_long_chain_of_active_rows():
    """The convex fit to a concave arc is a straight line."""
    t = np.linspace(0, 1, 2000)
    arc = np.sin(3 * t)
    problem = pn.Problem(lambda u, _: jnp.sum((u - arc) ** 2), g=lambda u, _: -jnp.diff(u, 2))
    assert_solved(pn.solve(problem, 0 * t), np.polyval(np.polyfit(t, arc, 1), t), 1e-5)


def test_the_rounding_of_redundant_rows_does_not_turn_multipliers():
    """A balanced transport whose forbidden routes leave it no interior, at very unequal prices."""
    random = np.random.default_rng(3)
    plan = random.uniform(size=(8, 8)) * (random.uniform(size=(8, 8)) < 0.3)
    costs = 10 ** random.uniform(-3, 3, 64)
    sums = np.vstack([np.kron(np.eye(8), np.ones(8)), np.tile(np.eye(8), 8), plan.ravel() == 0])
    problem = pn.Problem(lambda u, _: costs @ u, h=lambda u, _: sums @ (u - plan.ravel()), lower=0)
    solution = pn.solve(problem, np.zeros(64))
    assert solution.success
    peer = scipy.optimize.linprog(costs, A_eq=sums, b_eq=sums @ plan.ravel())
    assert solution.f == pytest.approx(peer.fun, rel=1e-9)


FLAT_SADDLES = {
    "a ridge that sinks": (lambda z: z[0] ** 2 * z[1] + (z @ z) ** 2, -1 / 432),
    "a narrow cone": (lambda z: jnp.sum(z**4) - 3 * (z[0] * z[1]) ** 2 + (z @ z) ** 3, -1 / 432),
    "a true minimum": (lambda z: jnp.sum(z**4) - (z[0] * z[1]) ** 2, 0.0),
}


@pytest.mark.parametrize("name", FLAT_SADDLES)
def test_a_guess_without_slope_or_curvature_in_any_units(name):
    cost, least = FLAT_SADDLES[name]
    problem = pn.Problem(lambda u, frame: cost((u - frame[0]) / frame[1]))
    for frame in [[[0, 0], [1, 1]], [[0, 0], [1e3, 1e-2]], [[3e-3, 0], [1e-4, 1e3]]]:
        frame = np.array(frame, float)
        solution = pn.solve(problem, frame[0], frame)
        assert solution.success
        assert_allclose(solution.f, least, rtol=1e-8)
    assert pn.solve(problem, frame[0], frame, max_steps=6).status == pn.Status.MAX_STEPS


def test_a_rate_is_not_left_on_the_plateau_where_the_barrier_has_pushed_it():
    times = np.linspace(0, 4, 15)

    def decay(b):
        return b[0] * jnp.exp(-b[1] * times) + b[2]

    problem = pn.Problem(lambda b, truth: jnp.sum((decay(b) - decay(truth)) ** 2), lower=0.0)
    truths = np.array([[height, 0.7, level] for height in (30, 2e3) for level in (1e4, 1e6)])
    for truth in truths:
        assert_solved(pn.solve(problem, np.ones(3), truth), truth, 1e-6)
    assert_solved(pn.sweep(problem, np.ones(3), truths), truths, 1e-6)


def test_a_guess_on_a_plateau():
    """The price of a monopolist with logit demand solves (p - 1) exp(p - 1) = exp(4)."""
    problem = pn.Problem(lambda u, _: -u * jax.nn.sigmoid(5 - u), lower=0.0)
    for price in (300.0, 1000.0):
        assert_solved(pn.solve(problem, price), 1 + scipy.special.wrightomega(4))


def test_a_cost_that_fades_is_unbounded_only_along_a_ray():
    rates = np.array([1.0, 1.5, 2.0])

    def cost(u, _):
        return jnp.sum(jnp.exp(-rates * u))

    assert pn.solve(pn.Problem(cost, lower=0.0), np.zeros(3)).status == pn.Status.UNBOUNDED
    level = (np.sum(np.log(rates) / rates) - 300) / np.sum(1 / rates)
    for kind in "gh":
        problem = pn.Problem(cost, **{kind: lambda u, budget: u.sum() - budget}, lower=0.0)
        assert_solved(pn.solve(problem, np.zeros(3), 300.0), (np.log(rates) - level) / rates)


@pytest.mark.parametrize("seed", [357, 678, 695])
def test_steps_that_grow_along_a_valley_are_not_rounding(seed):
    assert Trial("valleys", seed).warm() == "right"


@pytest.mark.parametrize("seed", [216, 345, 960])
def test_derivatives_where_f_is_zero_and_only_heavy_variables_have_slopes(seed):
    assert Trial("weights", seed).grad() == "right"


@pytest.mark.parametrize("unit", [1e-12, 1e-18])
def test_a_tiny_guess_beside_a_bound_is_no_zero(unit):
    def decay(u, t):
        return u[0] * jnp.exp(-t / u[1]) + u[2] * jnp.exp(-t / u[3]) + u[4]

    t, best = np.linspace(0, 30, 60) * unit, np.array([5e3, unit, 2e3, 5 * unit, 20])
    problem = pn.Problem(lambda u, y: jnp.sum((decay(u, t) - y) ** 2), lower=0.0)
    found = pn.solve(problem, best * [0.8, 0.7, 1.5, 0.6, 0.5], decay(best, t))
    assert found.success
    np.testing.assert_allclose(found.u, best, rtol=1e-8)


def test_a_run_that_the_barrier_pushes_into_overflow_is_tried_again():
    def response(u):
        return u[0] + (u[1] - u[0]) / (1 + (u[2] / np.logspace(-9, -4, 24)) ** u[3])

    best = np.array([5, 100, 3e-7, 1.3])
    problem = pn.Problem(lambda u, y: jnp.sum((response(u) - y) ** 2), lower=0.0)
    found = pn.solve(problem, [25.5, 92.7, 2e-7, 15.3], response(best))
    assert found.success
    np.testing.assert_allclose(found.u, best, rtol=1e-8)


@pytest.mark.parametrize(
    ("dtype", "decades", "error"), [(np.float64, 6, 1e-8), (np.float32, 2, 1e-3)]
)
def test_a_slight_price_still_holds_its_variable_at_the_limit(dtype, decades, error):
    data = 10 ** np.random.default_rng(1).uniform(-decades, decades, (64, 8)).astype(dtype)
    problem = pn.Problem(lambda u, a: -a[:4] @ u, g=lambda u, a: u - a[4:])
    with jax.enable_x64(dtype is np.float64):
        u, pull = jax.vjp(lambda a: pn.sweep(problem, np.ones(4, dtype), a).u, data)
        np.testing.assert_allclose(u, data[:, 4:], rtol=error)
        np.testing.assert_allclose(pull(jnp.ones_like(u))[0][:, 4:], 1, rtol=error)


@pytest.mark.parametrize("guess", [1e3, 2e6])
def test_the_pole_of_a_row_does_not_meet_it(guess):
    """Kleinrock's capacities: the limit on delay has a pole where the rows of stability hold."""
    rates, prices, most = np.array([57.0, 340.0, 70.0]), np.array([5.0, 0.6, 0.9]), 100.0
    problem = pn.Problem(
        lambda u, _: prices @ u, g=lambda u, _: [jnp.sum(rates / (u - rates)) - most, rates - u]
    )
    spare = np.sqrt(rates / prices)
    best = rates + spare * np.sum(rates / spare) / most
    assert_solved(pn.solve(problem, np.full(3, guess)), best, 1e-7)


def test_a_sweep_does_not_correct_onto_the_pole_of_a_row():
    random = np.random.default_rng(0)
    rates, prices = random.integers(10, 500, (100, 3)), random.integers(1, 10, (100, 3))
    most = random.integers(3, 100, (100, 1))
    problem = pn.Problem(
        lambda u, a: a[3:6] @ u, g=lambda u, a: [jnp.sum(a[:3] / (u - a[:3])) - a[6], a[:3] - u]
    )
    found = pn.sweep(problem, np.full(3, 1e3), 1.0 * np.hstack([rates, prices, most]))
    spare = np.sqrt(rates / prices)
    assert_allclose(found.u - rates, spare * np.sum(rates / spare, 1, keepdims=True) / most)


@pytest.mark.parametrize("output", [3e8, 1e10])
def test_a_guess_that_is_far_too_small_is_not_infeasible(output):
    prices, powers = np.array([10.0, 93.0]), np.array([0.3, 0.7])
    problem = pn.Problem(lambda u, _: prices @ u, g=lambda u, q: q - jnp.prod(u**powers), lower=0.0)
    found, mix = pn.solve(problem, np.ones(2), output), powers / prices
    assert found.success
    np.testing.assert_allclose(found.u, mix * output / np.prod(mix**powers), rtol=1e-8)


def test_rows_that_conflict_far_from_zero_are_found_infeasible():
    """A positive combination of the rows is the constant 1. Their rounding is no slack."""
    problem = pn.Problem(
        lambda u, a: jnp.sum((u - a["centre"]) ** 2), g=lambda u, a: a["rows"] @ u - a["limits"]
    )
    for seed in range(4):
        random = np.random.default_rng(seed)
        rows, limits = random.normal(size=(7, 5)), random.normal(size=7)
        rows, limits = np.vstack([rows, -rows.sum(axis=0)]), np.append(limits, -1 - limits.sum())
        centre = 1e8 * random.uniform(0.5, 1, 5)
        given = {"centre": centre, "rows": rows, "limits": limits + rows @ centre}
        assert pn.solve(problem, centre, given).status == pn.Status.INFEASIBLE


@pytest.mark.parametrize("arrivals", [40.0, 100.0, 370.0])
def test_a_capacity_that_is_guessed_below_the_pole_of_its_delay(arrivals):
    problem = pn.Problem(lambda u, _: u, g=lambda u, a: [1 / (u - a) - 0.1, a - u], lower=0.0)
    found = pn.solve(problem, 0.0, arrivals)
    assert found.success
    assert found.u == pytest.approx(arrivals + 10)


@pytest.mark.parametrize(("level", "total"), [(38.5677, 3.44e-20), (20.0, 1e-14), (30.0, 1e-12)])
def test_a_balance_of_traces_holds_in_their_own_digits(level, total):
    """What exceeds the solubility exp(-level) is solid."""
    problem = pn.Problem(
        lambda n, a: n[0] * (jnp.log(n[0]) - 1 + a[0]), h=lambda n, a: n.sum() - a[1], lower=0.0
    )
    found = pn.solve(problem, np.full(2, 0.5), np.array([level, total]))
    dissolved = min(total, np.exp(-level))
    assert found.success
    np.testing.assert_allclose(found.u, [dissolved, total - dissolved], rtol=1e-8)


def test_a_sweep_keeps_each_trace_above_its_own_limit():
    problem = pn.Problem(lambda u, a: u * (jnp.log(u) - 1 + a[0]), g=lambda u, a: a[1] - u, lower=0)
    random = np.random.default_rng(0)
    levels = random.uniform(5, 50, 64)
    limits = np.exp(random.uniform(-2, 2, 64) - levels)
    found = pn.sweep(problem, 1.0, np.column_stack([levels, limits]))
    assert found.success.all()
    np.testing.assert_allclose(found.u, np.maximum(limits, np.exp(-levels)), rtol=1e-8)


def test_a_neighbour_with_vast_multipliers_excuses_no_error():
    """One row of this batch starts with 1e15 times its own, on a curved constraint."""
    assert check_batch(26) != "WRONG"


def test_utilities_far_from_one_in_float32():
    """Each spends its whole budget, however large or small f has become."""
    weights = np.array([0.6, 0.7, 0.5, 0.7], np.float32)
    for cost in (lambda u, _: -jnp.prod(u**weights), lambda u, _: weights @ u**-4):
        problem = pn.Problem(cost, g=lambda u, budget: u.sum() - budget, lower=0.0)
        with jax.enable_x64(False):
            spent = jax.value_and_grad(lambda b, p=problem: pn.solve(p, jnp.ones(4), b).u.sum())
            np.testing.assert_allclose(spent(1e6), (1e6, 1), rtol=1e-4)


def test_a_guess_that_saturates_the_model():
    t = np.linspace(-5, 5, 40)
    peak = pn.Problem(lambda u, y: jnp.sum((u[0] * jnp.exp(-(((t - u[1]) / u[2]) ** 2)) - y) ** 2))
    for height in (1e3, 1e4, 1e5):
        found = pn.solve(peak, [height, 0.5, 1.5], 1.3 * np.exp(-((t + 0.4) ** 2)))
        assert np.abs(np.abs(found.u) - [1.3, 0.4, 1.0]).max() < 1e-8
    shares = pn.Problem(lambda u, y: jnp.sum((jax.nn.softmax(jnp.append(u, 0.0)) - y) ** 2))
    for guess in ([45, 46, 44], [37, 38, -30], [-21, 43, -1], [-32, 24, 11], [27, 29, 43]):
        found = pn.solve(shares, np.array(guess, float), np.array([0.4, 0.3, 0.2, 0.1]))
        assert np.abs(found.u - np.log([4, 3, 2])).max() < 1e-8


@pytest.mark.parametrize("volume", [1e-9, 1e9, 1e14])
def test_a_box_of_any_volume_from_a_guess_of_ones(volume):
    problem = pn.Problem(lambda u, _: u @ jnp.roll(u, 1), h=lambda u, v: jnp.prod(u) - v, lower=0.0)
    assert_solved(pn.solve(problem, np.ones(3), volume), np.full(3, np.cbrt(volume)))


@pytest.mark.parametrize("total", [1e12, 6e23])
def test_a_mixture_of_any_amount_from_a_guess_of_ones(total):
    levels = np.arange(4.0)
    problem = pn.Problem(
        lambda n, _: n @ (levels + jnp.log(n)), h=lambda n, a: n.sum() - a, lower=0
    )
    assert_solved(pn.solve(problem, np.ones(4), total), total * jax.nn.softmax(-levels))


def test_a_vast_answer_is_not_unbounded():
    balance = pn.Problem(lambda u, a: a / u + u / a, lower=0.0)
    assert_solved(pn.solve(balance, 1.0, 4e22), 4e22)
    demand = pn.Problem(lambda u, _: u @ np.array([2.0, 1.0]), lambda u, a: a - u.sum(), lower=0.0)
    assert_solved(pn.solve(demand, np.ones(2), 5e20), [0, 5e20])
    with jax.enable_x64(False):
        assert_solved(pn.solve(demand, np.ones(2), 5e11), [0, 5e11], 1e-5)


def arrhenius(b):
    kelvin = np.linspace(800, 1500, 25)
    return b[0] * kelvin ** b[1] * jnp.exp(-b[2] / 8.314 / kelvin)


def test_a_narrow_valley_that_bends_over_decades():
    """Descent alone takes thousands of steps. A run that is cut short never returns a leap."""
    problem = pn.Problem(lambda b, y: jnp.sum((arrhenius(b) - y) ** 2))
    truth, guess = np.array([1e8, 1.5, 1.2e5]), np.array([2e9, 1.1, 1.25e5])
    solution = pn.solve(problem, guess, arrhenius(truth))
    assert_solved(solution, truth, 1e-6)
    assert solution.steps < 300
    values = [pn.solve(problem, guess, arrhenius(truth), max_steps=k).f for k in range(60, 72)]
    assert np.all(np.diff(values) <= 0)


NO_MINIMISER = {
    "a pole at the bound": (lambda u, _: 2.3 * jnp.log(u[0]) + (u[1] - 0.7) ** 2, None),
    "a logarithm": (lambda u, _: -jnp.log(u[0]) + (u[1] - 1) ** 2, None),
    "a hyperbola": (lambda u, _: u[0] + 1, lambda u, _: 1 - u[0] * u[1]),
}


@pytest.mark.parametrize("name", NO_MINIMISER)
def test_a_limit_that_is_never_reached_is_no_success(name):
    cost, balance = NO_MINIMISER[name]
    status = pn.solve(pn.Problem(cost, h=balance, lower=0.0), np.ones(2)).status
    assert status != pn.Status.SUCCESS if balance else status == pn.Status.UNBOUNDED


def test_a_vast_variable_that_is_free_to_grow_has_not_run_off():
    held = pn.Problem(lambda u, _: jnp.cosh(u[0] - 1), g=lambda u, _: 3e9 - u[1])
    hinge = pn.Problem(lambda u, _: jnp.cosh(u[0] - 1) + jnp.maximum(3 - u[1] / 1e9, 0) ** 3)
    for problem in (held, hinge):
        solution = pn.solve(problem, np.zeros(2))
        assert solution.success
        assert solution.f == pytest.approx(1)
        assert solution.u[1] > 2.99e9
