"""`solve` against closed forms, SciPy and published values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import pnlp_jax as pn

DISC = [0, 0, 1, -1]

# The guess, the problem (see `Polynomials`) and the lowest f.
MINIMA = {
    "start at a saddle": ([0, 0], {"Q": (2, -2), "quartic": (0, 1)}, -0.25),
    "start at a maximum": ([0, 0], {"Q": -2, "g": [DISC]}, -1),
    "start at an inflection": ([0, 0], {"Q": (0, 2), "cubic": (1, 0), "lower": -1}, -1),
    "saddle behind a weak row": ([0, 0], {"Q": (-2, 2), "g": [[-1, 0, 0, 0], [1, 0, 0, -1]]}, -1),
    "copositive corner": ([1, 2], {"Q": [[2, 4], [4, 2]], "lower": 0}, 0),
    "singular Hessian": ([1, 1], {"quartic": (1, 1)}, 0),
    "flat valley": ([3, 0], {"Q": [[2, 2], [2, 2]], "c": (-2, -2)}, -1),
    "repeated rows": ([5, 5], {"c": (-1, -1), "g": [[1, 1, 0, -1]] * 3, "lower": 0}, -1),
    "degenerate vertex": (
        [0, 0],
        {"c": (-1, -1), "g": [[1, 0, 0, -1], [0, 1, 0, -1], [1, 1, 0, -2]]},
        -2,
    ),
    "equality as two rows": ([3, 0], {"Q": 2, "g": [[1, 1, 0, -1], [-1, -1, 0, 1]]}, 0.5),
    "redundant equalities": ([3, 0], {"c": (1, 1), "h": [[0, 0, 1, -2], [0, 0, 2, -4]]}, -2),
    "vanishing gradient at the guess": ([0, 0], {"c": (1, 1), "h": [[0, 0, 1, -2]]}, -2),
    "outside a disc": ([0, 0], {"Q": 2, "g": [[0, 0, -1, 1]]}, 1),
    "fixed variable": ([0, 0], {"Q": 2, "lower": [2, -5], "upper": [2, 5]}, 4),
    "NaN beyond zero": ([50, 9], {"entropy": (1, 1)}, -2 / np.e),
    "bad units": ([2e6, 3e-6], {"c": (3, 4), "g": [DISC], "units": (1e6, 1e-6)}, -5),
    "bad row scale": ([2, 3], {"c": (3, 4), "g": [[0, 0, 1e-8, -1e-8]]}, -5),
}

FAILURES = {
    "contrary rows": ({"Q": 2, "g": [[1, 0, 0, -1], [-1, 0, 0, 2]]}, "INFEASIBLE"),
    "empty disc": ({"c": (1, 0), "g": [[0, 0, 1, 1]]}, "INFEASIBLE"),
    "line misses box": ({"Q": 2, "h": [[1, 1, 0, -5]], "lower": 0, "upper": 1}, "INFEASIBLE"),
    "ray": ({"c": (-1, -1), "g": [[1, -1, 0, 0]], "lower": 0}, "UNBOUNDED"),
    "concave": ({"Q": -2}, "UNBOUNDED"),
    "NaN parameter": ({"Q": 2, "c": (np.nan, 0)}, "NONFINITE"),
    "NaN at the guess": ({"entropy": (1, 1), "units": (-1, 1)}, "NONFINITE"),
    "step limit": ({"c": (3, 4), "g": [DISC], "max_steps": 2}, "MAX_STEPS"),
}


@pytest.mark.parametrize(("guess", "terms", "lowest"), MINIMA.values(), ids=MINIMA)
def test_reaches_the_minimum(polynomials, guess, terms, lowest):
    solution = polynomials.solve(guess, **terms)
    assert solution.success
    assert solution.residual <= 1e-8
    assert solution.f == pytest.approx(lowest, abs=1e-8)


@pytest.mark.parametrize("tilt", 10.0 ** np.arange(-20, -9))
def test_edge_that_is_level_up_to_rounding(polynomials, tilt):
    solution = polynomials.solve([0, 0], c=(-tilt, 1), g=[[1, 1, 0, -1]], lower=0)
    assert solution.success
    assert solution.f == pytest.approx(-tilt, abs=1e-12)


def test_without_x64(polynomials):
    with jax.enable_x64(False):
        for name, (guess, terms, lowest) in MINIMA.items():
            solution = polynomials.solve(guess, **terms)
            assert solution.f.dtype == jnp.float32
            assert solution.success, name
            assert solution.f == pytest.approx(lowest, abs=1e-4), name
        for name, (terms, status) in FAILURES.items():
            assert polynomials.solve([1, 1], **terms).status == pn.Status[status], name


@pytest.mark.parametrize(("terms", "status"), FAILURES.values(), ids=FAILURES)
def test_failure_is_a_status_with_advice(polynomials, terms, status):
    solution = polynomials.solve([1, 1], **terms)
    assert pn.Status(int(solution.status)).name == status
    assert not solution.success
    assert pn.Status[status].advice in solution.message
    assert pn.Status[status].advice in repr(solution)


def test_reports_multipliers_active_set_and_kind(polynomials):
    solution = polynomials.solve([0, 0], Q=2, c=(-6, -8), g=[[2, 0, 0, -2]], upper=[9, 1])
    assert_allclose(solution.u, [1, 1])
    assert_allclose(solution.mu, [2, 0, 0])
    assert_allclose(solution.mu_bounds, [0, 0, 0, 6])
    assert np.flatnonzero(solution.active).tolist() == [0, 6]
    assert solution.kind == pn.Kind.MINIMUM
    assert solution.fritz_john.lam0 == pytest.approx(41**-0.5)
    assert polynomials.solve([1, 1], Q=(2, 0)).kind == pn.Kind.SINGULAR


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_end_at_local_minima(polynomials, seed):
    """The KKT conditions hold, and SciPy finds nothing lower nearby."""
    rng = np.random.default_rng(seed)
    root, g = rng.normal(size=(2, 2)), rng.normal(size=(3, 4))
    g[:, 2], g[:, 3] = abs(g[:, 2]) / 4, -abs(g[:, 3])  # convex, and feasible at zero
    Q, c, quartic = root + root.T, rng.normal(size=2), rng.uniform(0.1, 1, 2)
    solution = polynomials.solve(3 * rng.normal(size=2), Q=Q, c=c, quartic=quartic, g=g)
    assert solution.success
    u, mu = np.asarray(solution.u), np.asarray(solution.mu)

    def room(u):
        return -g @ [*u, u @ u, 1]

    gradient = c + Q @ u + 4 * quartic * u**3 + mu @ (g[:, :2] + 2 * g[:, 2:3] * u)
    assert_allclose(gradient, 0, atol=1e-8)
    assert_allclose(np.minimum(mu, room(u)), 0, atol=1e-8)
    peer = scipy.optimize.minimize(
        lambda u: c @ u + u @ Q @ u / 2 + quartic @ u**4,
        u + 1e-3 * rng.normal(size=2),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(u - 0.01, u + 0.01),
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    assert solution.f == pytest.approx(peer.fun, abs=1e-6)


def test_new_values_compile_nothing(polynomials, compilations):
    polynomials.solve([0, 0], Q=2)
    with compilations() as compiled:
        solution = polynomials.solve([1, 2], Q=4, c=(4, 8), lower=-1.5, max_steps=99)
    assert compiled == []
    assert_allclose(solution.u, [-1, -1.5])
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(0)
    assert compiled


class Target(eqx.Module):
    centre: jax.Array

    def __call__(self, u, a):
        distance = jnp.sum((u["xy"] - self.centre) ** 2)
        return distance + (u["z"][0] - a["link"](a["table"][a["index"]])) ** 2


def test_pytrees_and_float32_inputs(compilations):
    def run(centre):
        problem = pn.Problem(
            Target(jnp.asarray(centre)),
            g=lambda u, a: {"disc": u["xy"] @ u["xy"] - 1},
            upper={"xy": None, "z": 5.0},
        )
        guess = {"xy": np.zeros(2, np.float32), "z": (0.0,)}
        alpha = {"table": np.float32([1, -2]), "index": 1, "link": jnp.abs}
        return pn.solve(problem, guess, alpha)

    solution = run(np.float32([3, 4]))
    assert solution.success
    assert solution.f.dtype == solution.u["xy"].dtype == solution.mu.dtype == jnp.float32
    assert_allclose(solution.u["xy"], [0.6, 0.8], rtol=1e-5)
    assert solution.u["z"][0] == pytest.approx(2, rel=1e-5)
    assert solution.alpha["link"] is jnp.abs
    with compilations() as compiled:
        moved = run(np.float32([0, 2]))
    assert compiled == []
    assert_allclose(moved.u["xy"], [0, 1], atol=1e-5)


@pytest.mark.parametrize("rate", [0.01, 1.0, 3.0])
def test_an_objective_that_underflows_on_its_way_to_infinity_has_no_minimiser(rate):
    problem = pn.Problem(lambda u, a: jnp.exp(-a * u[0]))
    solution = pn.solve(problem, jnp.ones(1), jnp.asarray(rate))
    assert solution.status == pn.Status.UNBOUNDED
