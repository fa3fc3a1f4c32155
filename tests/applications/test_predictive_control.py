"""Limits on states and moves, references and shifts, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import pnlp_jax as pn

N = 6


def tracker(intervals=N, **options):
    """x' = u, which all methods integrate exactly. The reference is one for the control."""
    return pn.control_problem(
        lambda x, u, p: u,
        lambda x, u, p: (u[0] - p["flow"]) ** 2,
        *(0.0, 0.0),
        duration=intervals / 2,
        intervals=intervals,
        terminal_cost=lambda x, p: (x[0] - p["flow"]) ** 2,
        **{"parameters": {"flow": np.zeros(intervals)}, "varying": "flow"} | options,
    )


def by_slsqp(start, flow, last):
    def parts(u):
        return start + np.cumsum(u) / 2, np.diff(u, prepend=last)

    def cost(u):
        x, moves = parts(u)
        return np.sum((u - flow) ** 2) / 2 + (x[-1] - flow[-1]) ** 2 + 0.3 * moves @ moves

    def room(u):
        x, moves = parts(u)
        return np.concatenate([1 - x, x + 0.5, 0.7 - moves, 0.7 + moves])

    limits = {"type": "ineq", "fun": room}
    return scipy.optimize.minimize(cost, 0 * flow, constraints=limits, tol=1e-13).x


LIMITS = {"state_lower": -0.5, "state_upper": [1.0], "move_limit": 0.7, "move_cost": 0.3}


@pytest.mark.parametrize("method", ["shooting", "radau"])
def test_limits_and_a_reference(method):
    problem, guess = tracker(method=method, **LIMITS)
    random, bound = np.random.default_rng(0), set()
    for _ in range(6):
        start, flow, last = (
            random.uniform(-0.3, 0.8),
            2 * random.normal(size=N),
            random.normal() / 3,
        )
        solution = pn.solve(problem, guess, np.r_[start, flow, last])
        assert solution.success
        assert_allclose(solution.u["controls"][:, 0], by_slsqp(start, flow, last), atol=1e-5)
        bound |= {k for k, mu in solution.multipliers.g.items() if np.any(jax.tree.leaves(mu))}
    assert bound == {"state_lower", "state_upper", "move_limit"}


def test_each_form_of_a_cost_of_moves_and_of_a_bound():
    def built(**options):
        functions = lambda x, u: u, lambda x, u: 0.0
        return pn.control_problem(*functions, [0, 0], [0, 0], duration=2.0, intervals=2, **options)[
            0
        ]

    u, alpha = {"controls": np.array([[1.0, 2.0], [4.0, 1.0]])}, np.array([0, 0, 0.0, 1.0])
    for cost, value in [(2, 24), ([1, 3], 16), ([[1, 1], [1, 1]], 8), (lambda d: abs(d).sum(), 6)]:
        assert built(move_cost=cost).f(u, alpha) == pytest.approx(value)
    names = {"alpha": ["a", "b"]}
    for bound in ([None, 4], [[np.inf, 4]] * 2, lambda alpha: [None, 4 + alpha[0]]):
        rows = built(state_upper=bound, names=names).g(u, alpha[:2])["state_upper"]
        assert_allclose(rows["b"], [-2, -1])
        assert np.all(rows.get("a", -np.inf) == -np.inf)


def test_a_shifted_solution_solves_the_rest_of_the_horizon():
    """Bellman's principle: with the same references, nothing is left to correct but the end."""
    problem, guess = tracker(method="trapezoidal", lower=-1.0, state_upper=1.0)
    flow = np.array([2.0, 2.0, -3.0, -3.0, 0.0, 0.0])
    now = pn.solve(problem, guess, np.r_[0.0, flow])
    shifted, later = pn.shift_horizon(now), np.r_[1:N, N - 1]
    assert not shifted.success
    for old, new in zip(
        *(jax.tree.leaves((s.u, s.multipliers)) for s in (now, shifted)), strict=True
    ):
        assert_allclose(new, np.asarray(old)[later])
    assert shifted.active.tolist() == (np.append(shifted.mu, shifted.mu_bounds) > 0).tolist()
    alpha = np.r_[now.u["states"][0], flow[later]]
    warm, cold = pn.solve(problem, shifted, alpha), pn.solve(problem, guess, alpha)
    assert warm.success
    assert warm.f == pytest.approx(float(cold.f))
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), now)
    for both in (pn.shift_horizon(batch), jax.jit(jax.vmap(pn.shift_horizon))(batch)):
        assert_allclose(both.lam[1], shifted.lam)
    assert_allclose(pn.trajectory(problem, batch).states[1, 1:], now.u["states"])


def test_soft_limits_outlast_an_upset():
    hard, guess = tracker(**LIMITS)
    alpha = np.r_[2.0, np.zeros(N), 0.0]
    assert pn.solve(hard, guess, alpha).status == pn.Status.INFEASIBLE
    solution = pn.solve(pn.soften(hard, 100.0, only="state_upper"), guess, alpha)
    assert solution.success
    assert solution.u["controls"][0, 0] == pytest.approx(-0.7)


def test_a_law_feeds_its_last_control_back():
    """With one interval of length 1/2, the free minimiser is linear in what is given."""
    problem, guess = tracker(1, move_limit=0.4, move_cost=0.3, state_upper=2.0)
    controller = pn.Controller(pn.atlas(problem, guess, [0, 0, 0], (-1, 1), cells=2))

    def law(x, flow, last):
        return np.clip((flow - x / 2 + 0.3 * last) / 1.05, last - 0.4, last + 0.4)

    states, lasts = np.array([[0.9], [-0.2]]), np.array([[0.5], [0.1]])
    assert_allclose(controller(states, [0.2], last=lasts), law(states, 0.2, lasts), atol=1e-9)
    options = {"step": 0.5, "steps": 4, "parameters": lambda t: {"flow": jnp.array([t / 2])}}
    x, last, expected = 0.8, 0.5, []
    for k in range(4):
        expected.append(last := law(x, k / 4, last))
        x += last / 2
    for start, more in ((0.8, {"last": 0.5}), ([0.8, 0.5], {})):
        loop = controller.simulate(lambda x, u, p: u, start, **options, **more)
        assert_allclose(loop.controls[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_lower": [1, 2]}, "`state_lower` must be one number"),
        ({"state_lower": 2, "state_upper": 1}, "`state_lower` exceeds"),
        ({"state_upper": np.nan}, "`state_upper` holds NaN"),
        ({"move_limit": -1}, "`move_limit` holds for both"),
        ({"move_cost": -1}, "`move_cost` must be finite"),
        ({"move_cost": [1, 2]}, "`move_cost` must be a weight"),
        ({"varying": "flaw"}, "no entry 'flaw'"),
        ({"parameters": {"flow": np.zeros(N + 1)}}, "a row for each of the 6"),
        ({"parameters": None}, "`varying` names"),
        ({"move_cost": 1}, "control that was last applied"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pn.solve(*tracker(**options), np.zeros(1 + N))
