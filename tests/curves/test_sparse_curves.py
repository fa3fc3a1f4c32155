"""Curves of sparse problems against closed forms. Problems share a shape where they can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.csgraph

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")

N = 61
H = 1 / (N + 1)


def string(*, heat=0.0, weight=0.0, thrust=0.0, floor=-np.inf, n=N):
    """The energy of a string under loads that grow with t."""
    loads, h = np.array([heat, weight, thrust]), 1 / (n + 1)

    def energy(u, t):
        work = loads @ jnp.stack([jnp.exp(u), -u, -jnp.cos(u)])
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) - t * h * jnp.sum(work)

    return pn.Problem(energy, lower=np.full(n, floor))


def test_bratu_fold_is_where_shooting_finds_the_largest_load():
    def load_for(middle):
        def end(t):
            now, after = middle, middle - t * H**2 * np.exp(middle) / 2
            for _ in range(N // 2):
                now, after = after, 2 * after - now - t * H**2 * np.exp(after)
            return after

        return scipy.optimize.brentq(end, 1.0, 5.0, xtol=1e-14)

    largest = -scipy.optimize.minimize_scalar(lambda u: -load_for(u), (1.0, 1.2, 1.4)).fun
    curve = pn.trace(string(heat=1.0), np.zeros(N), 1.0, (1.0, 4.0))
    assert curve.success
    assert curve.singular.type.tolist() == [3]
    np.testing.assert_allclose(curve.singular.alpha, largest, rtol=1e-10)
    assert sorted(curve.at(2.0).kind.tolist()) == [pn.Kind.MINIMUM, pn.Kind.SADDLE]


@pytest.mark.parametrize("n", [N, 200])
def test_a_rod_buckles_at_the_eigenvalues_of_its_mesh(n):
    curve, h = pn.trace(string(thrust=1.0, n=n), np.zeros(n), 1.0, (1.0, 45.0)), 1 / (n + 1)
    eigenvalues = (2 / h * np.sin(np.pi * h / 2 * np.array([1, 2]))) ** 2
    assert curve.success
    np.testing.assert_allclose(curve.singular.alpha, eigenvalues, rtol=1e-9)
    assert sorted(curve.at(44.0).quadratic_index.tolist()) == [0, 0, 1, 1, 2]


def test_a_string_meets_the_floor_at_two_nodes_at_once():
    curve = pn.trace(string(weight=1.0, floor=-1.0), np.zeros(N), 1.0, (1.0, 20.0), keep="minima")
    # Node k lands when the parabola from the support is as low there as at node k + 1.
    k = np.arange(N // 2, 0, -1)
    landings = np.append(8.0, 2 / (H**2 * k * (k + 1)))
    assert curve.success
    np.testing.assert_allclose(curve.singular.alpha, landings[landings < 20], rtol=1e-9)


def test_forty_bounds_are_reached_together():
    problem = pn.Problem(lambda u, t: jnp.sum((u - t) ** 2), upper=1.0)
    curve = pn.trace(problem, np.zeros(40), 0.0, (0.0, 2.0), keep="minima")
    assert curve.success
    np.testing.assert_allclose(curve.singular.alpha, [1.0], atol=1e-12)
    np.testing.assert_allclose(curve.at(1.5).u, np.ones((1, 40)))


@pytest.mark.parametrize("n", [5, 60])
def test_a_limit_of_feasibility_in_which_most_constraints_have_no_share(n):
    """The disc closes at t = 1. The other variables rest on bounds or are free throughout."""
    targets = np.linspace(-1.0, 2.0, n)
    problem = pn.Problem(
        lambda u, t: u[0] + jnp.sum((u[1:] - targets) ** 2),
        g=lambda u, t: u[0] ** 2 + t - 1,
        upper=np.append(np.inf, np.full(n, 0.6)),
    )
    curve = pn.trace(problem, np.zeros(n + 1), 0.0, (0.0, 2.0), keep="minima")
    assert curve.success
    assert curve.singular.type.tolist() == [4]
    np.testing.assert_allclose(curve.singular.alpha, 1.0, atol=1e-10)
    np.testing.assert_allclose(curve.singular.u[0], [0, *np.minimum(targets, 0.6)], atol=1e-6)


def test_plants_are_dispatched_in_order_of_cost():
    random = np.random.default_rng(0)
    costs, capacities = random.uniform(1e3, 2e3, 34), random.uniform(0.5, 1.5, 34)
    problem = pn.Problem(
        lambda u, t: costs @ u, h=lambda u, t: u.sum() - t, lower=0.0, upper=capacities
    )
    curve = pn.trace(problem, capacities / 2, 0.1, (0.1, 100.0), keep="minima")
    assert curve.success
    np.testing.assert_allclose(curve.singular.alpha, np.cumsum(capacities[np.argsort(costs)]))


def test_the_fold_of_a_sparse_problem_is_differentiable():
    fold = pn.trace(string(heat=1.0), np.zeros(N), 1.0, (1.0, 4.0)).singular[0]

    def with_heat(heat):
        plain = string(heat=1.0)
        return pn.Problem(lambda u, t: plain.f(u, heat * t), lower=plain.lower)

    slope = jax.grad(lambda heat: pn.locate_singular(with_heat(heat), fold).alpha)(1.0)
    np.testing.assert_allclose(slope, -fold.alpha, rtol=1e-7)


def test_explore_finds_the_lowest_well_of_a_chain():

    def well(u, t):
        return u**2 * (u - 4) ** 2 / 16 + (t**2 - 1) * 2 * jnp.tanh(u)

    problem = pn.Problem(lambda u, t: well(u[0], t) + jnp.sum(jnp.diff(u) ** 2))
    diagram = pn.explore(problem, np.full(40, 0.5), 0.0, (-3.0, 3.0))
    grid = np.linspace(-3.0, 7.0, 200_001)
    for t in (-2.5, -1.0, 0.0, 0.9, 2.0):
        np.testing.assert_allclose(diagram.at(t).f.min(), well(grid, t).min(), atol=1e-7)


def test_an_efficient_frontier_passes_corners_at_which_every_asset_is_at_a_bound():
    random = np.random.default_rng(5)
    factors = 0.1 * random.normal(size=(40, 4))
    own_risks, returns = random.uniform(0.01, 0.05, 40), random.uniform(0, 0.15, 40)
    problem = pn.Problem(
        lambda u, t: jnp.sum((factors.T @ u) ** 2) + own_risks @ u**2,
        h=lambda u, t: jnp.array([u.sum() - 1, returns @ u - t]),
        lower=0.0,
        upper=0.1,
    )
    curve = pn.trace(problem, np.full(40, 1 / 40), 0.08, (0, 0.2), keep="minima")
    assert curve.success
    assert curve.singular.degenerate[1:-1].any()
    ends = np.sort(returns)[:10].mean(), np.sort(returns)[-10:].mean()
    np.testing.assert_allclose(np.sort(curve.singular.alpha)[[0, -1]], ends, atol=1e-12)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_traffic_is_followed_from_an_empty_network_to_its_greatest_flow(start):
    """Unused crossings leave the prices undetermined, and links in a row fill up together."""
    random, nodes = np.random.default_rng(2), np.arange(36).reshape(6, 6)
    tails, heads = (
        np.append(a, b) for a, b in ((nodes[:, :-1], nodes[:-1]), (nodes[:, 1:], nodes[1:]))
    )
    incidence = (np.eye(36)[tails] - np.eye(36)[heads]).T
    demand, times = np.eye(36)[0] - np.eye(36)[-1], random.uniform(1, 3, 60)
    capacities = random.integers(1, 4, 60)
    problem = pn.Problem(
        lambda u, t: times @ u + 0.03 * jnp.sum(u**5),
        h=lambda u, t: incidence @ u - t * demand,
        lower=0.0,
        upper=1.0 * capacities,
    )
    curve = pn.trace(problem, np.ones(60), start, (0, 8), keep="minima")
    assert curve.success
    network = scipy.sparse.csr_matrix((capacities, (tails, heads)), shape=(36, 36))
    greatest = scipy.sparse.csgraph.maximum_flow(network, 0, 35).flow_value
    assert curve.points.alpha.max() == pytest.approx(greatest)
    for t in np.linspace(0.01, greatest - 0.01, 7):
        (u,) = np.asarray(curve.at(t).u)
        costs = times + 0.15 * u**4  # at an equilibrium, no other flow is cheaper at these
        best = scipy.optimize.linprog(
            costs, A_eq=incidence, b_eq=t * demand, bounds=[(0, most) for most in capacities]
        )
        assert costs @ u == pytest.approx(best.fun, rel=1e-8)
