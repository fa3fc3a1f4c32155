"""Sparse problems: their derivatives, their solutions and the slopes of those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import pnlp_jax as pn
from experiments.shared.stand_in import counted_loops, planned_for_a_gpu
from pnlp_jax.linalg.matrices import times, transpose_times
from pnlp_jax.model.compile import prepare
from pnlp_jax.model.instance import Instance

N = 80
SHUFFLE = np.random.default_rng(0).permutation(N)
LINKS = np.random.default_rng(0).integers(5000, size=(2, 40_000))


def chain_energy(u, a):
    """Beads in double wells, joined by springs and all tied to the last; stored out of order."""
    v = u[SHUFFLE]
    wells = a[0] * jnp.sum((v[:-1] ** 2 - 1) ** 2)
    return wells + jnp.sum(jnp.diff(v[:-1]) ** 2) + jnp.sum((v[:-1] - v[-1]) ** 2) / N - a[1] * v[0]


CHAIN = pn.Problem(chain_energy, g=lambda u, a: jnp.diff(u[SHUFFLE][:-1]) ** 2 - 0.25, upper=1.5)


@pytest.mark.parametrize("name", ["chain", "reactor"])
def test_sparse_derivatives_equal_dense_ones(name):
    case = pn.problems.semi_batch()
    given = (case.problem, case.u0) if name == "reactor" else (CHAIN, np.linspace(0, 1, N))
    model, x, alpha = prepare(*given, [1.0, 1.0])
    assert model.program.structure.colouring.passes < x.size / 4
    random = np.random.default_rng(1)
    y, v = random.normal(size=model.layout.constraints), random.normal(size=x.size)

    @jax.jit
    def products(x):
        lin = Instance.of(model, alpha).linearise(x, y)
        found = times(lin.hessian, v), times(lin.jacobian, v), transpose_times(lin.jacobian, y)
        _, (bent, _, moved) = jax.jvp(lambda x: model.lagrangian_gradient(x, y, alpha), (x,), (v,))
        pulled = model.lagrangian_gradient(x, y, alpha, 0.0)[0]
        return jnp.concatenate(found), jnp.concatenate([bent, moved, pulled])

    np.testing.assert_allclose(*products(x), rtol=1e-9, atol=1e-9)


def test_a_dense_problem_stays_dense():
    problem = pn.Problem(lambda u, _: jnp.sum(u) ** 4 + u @ u)
    assert prepare(problem, np.ones(N), None)[0].program.structure is None


def test_a_row_over_all_variables_leaves_a_problem_sparse():
    n = 2000
    target = np.linspace(-1, 1, n)
    problem = pn.Problem(
        lambda u, _: jnp.sum((u - target) ** 2), h=lambda u, a: u.sum() - a, lower=0
    )
    assert prepare(problem, np.ones(n), 1.0)[0].program.structure.elimination.entries < 4 * n
    level = 0.3
    expected = np.maximum(target - level, 0)
    u, slopes = jax.jvp(lambda a: pn.solve(problem, np.ones(n), a).u, (expected.sum(),), (1.0,))
    np.testing.assert_allclose(u, expected, atol=1e-12)
    np.testing.assert_allclose(slopes, (expected > 0) / np.sum(expected > 0), atol=1e-12)


@pytest.mark.parametrize(
    ("f", "cure"),
    [
        (lambda u, _: jnp.sum(u) ** 4, "a variable of its own"),
        (lambda u, _: jnp.sum((u[LINKS[0]] - u[LINKS[1]]) ** 2), "fewer variables"),
    ],
)
def test_a_problem_that_cannot_fit_is_refused(monkeypatch, f, cure):
    monkeypatch.setattr("pnlp_jax.model.structure.memory_limit", lambda: 10**8)
    with pytest.raises(MemoryError, match=f"5,000 variables.*GB.*{cure}"):
        pn.solve(pn.Problem(f), np.ones(5000))


def test_a_maximum_with_many_ways_down_is_left():
    solution = pn.solve(CHAIN, np.zeros(N), [1.0, 0.0])
    assert solution.success
    assert not solution.active.any()
    assert np.abs(jax.grad(chain_energy)(solution.u, [1.0, 0.0])).max() < 1e-9
    assert np.linalg.eigvalsh(jax.hessian(chain_energy)(solution.u, [1.0, 0.0]))[0] > 0


def test_the_reactor_has_its_known_values_and_slopes():
    case, step = pn.problems.semi_batch(), 1e-5
    alphas = np.array([[1, 0], [1, 1], [1.9, 1.9], [2, 0], [1 + step, 1], [1 - step, 1]])
    along = np.tile([1.0, 0.0], (len(alphas), 1))

    def swept(alphas):
        solution = pn.sweep(case.problem, case.u0, alphas)
        return solution.f, solution.u

    (f, u), (_, slopes) = jax.jvp(swept, (alphas,), (along,))
    np.testing.assert_allclose(f[:4], [-0.1591144, -0.2296225, -0.2852399, -0.1411881], atol=1e-7)
    np.testing.assert_allclose(slopes["T"][1], (u["T"][4] - u["T"][5]) / (2 * step), rtol=1e-4)


def test_cheap_controls_give_a_strict_minimum_with_exact_slopes():
    """Their curvature is a billionth of the terminal cost's."""
    count, price, step = 40, 1e-3, 2 / 40
    problem, guess = pn.control_problem(
        *(lambda x, u: jnp.array([x[1], u[0]]), lambda x, u: price * u @ u, np.zeros(2), 0.0),
        duration=2.0,
        intervals=count,
        terminal_cost=lambda x: 1e3 * jnp.sum((x - 1) ** 2),
        method="trapezoidal",
    )
    reach = step * np.array([step * (count - 0.5 - np.arange(count)), np.ones(count)])
    gain = reach.T @ np.linalg.inv(reach @ reach.T + price * step / 1e3 * np.eye(2))
    drift, start = np.array([[1, 2], [0, 1]]), np.array([0.3, -0.2])

    def controls(start):
        solution = pn.solve(problem, guess, start)
        return solution.u["controls"][:, 0], solution

    slopes, solution = jax.jacfwd(controls, has_aux=True)(start)
    assert solution.kind == pn.Kind.MINIMUM
    np.testing.assert_allclose(solution.u["controls"][:, 0], gain @ (1 - drift @ start), atol=1e-8)
    np.testing.assert_allclose(slopes, -gain @ drift, atol=1e-7)


@pytest.mark.parametrize("height", [0.0, 50.0])
def test_a_taut_string_over_an_obstacle_is_its_concave_envelope(height):
    t = np.linspace(0, 1, 202)
    floor = 0.15 * np.sin(9 * t[1:-1]) - 0.1

    def length(u, _):
        return jnp.sum(jnp.hypot(t[1], jnp.diff(jnp.pad(u, 1))))

    solution = pn.solve(pn.Problem(length, lower=floor), np.full(200, height), max_steps=250)
    corners = np.column_stack([t, np.pad(floor, 1)])
    hull = corners[np.sort(ConvexHull(corners).vertices)]
    assert solution.success
    envelope = np.interp(t[1:-1], *hull[hull[:, 1] >= 0].T)
    np.testing.assert_allclose(solution.u, envelope, atol=1e-9)


def test_the_plan_for_a_gpu_gives_the_same_answers_in_few_steps():
    case = pn.problems.semi_batch()
    rows = np.random.default_rng(0).uniform([1.0, 0.0], [1.9, 1.9], (16, 2))
    with planned_for_a_gpu(), counted_loops() as steps:
        found = pn.sweep(case.problem, case.u0, rows)
    assert found.success.all()
    for k in (0, 7, 15):
        np.testing.assert_allclose(found.f[k], pn.solve(case.problem, case.u0, rows[k]).f, 1e-9)
    # Level by level, the substitutions would take several times the steps of the factorisations.
    assert 0 < steps["scan", "substitute"] < steps["scan", "update"]
