"""Bounds that are functions of alpha."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.model.compile import prepare

calls = []


def lower(a):
    return a[0] ** 2 + 1


def upper(a):
    return 2 + a[0] * 0


def clipped(watched=False):
    """Its minimiser is 2 + a[1] within the bounds, which meet at a[0] = 1 and at -1."""

    def f(u, a):
        if watched:
            jax.debug.callback(lambda *values: calls.append(values), u, lower(a))
        return jnp.cosh(u - 2 - a[1])

    return pn.Problem(f, lower=lower, upper=upper)


def exact(alphas):
    return jnp.clip(2 + alphas[..., 1], lower(alphas.T), 2)


ROWS = np.random.default_rng(0).uniform([-1.2, -1.5], [1.2, 0.5], (64, 2))
FEASIBLE = np.abs(ROWS[:, 0]) < 1


def test_a_sweep_follows_the_bounds_with_derivatives():
    solutions = pn.sweep(clipped(), 0.0, ROWS)
    assert np.array_equal(solutions.status, np.where(FEASIBLE, 0, pn.Status.INFEASIBLE))
    assert_allclose(solutions.u[FEASIBLE], exact(ROWS)[FEASIBLE], atol=1e-12)
    slopes = jax.grad(lambda a: pn.sweep(clipped(), 0.0, a).u.sum())(ROWS)
    expected = jax.grad(lambda a: exact(a).sum())(ROWS)
    assert_allclose(slopes, expected * FEASIBLE[:, None], atol=1e-12)


def test_the_functions_are_never_called_outside():
    rows = ROWS[FEASIBLE][:13]
    solutions = pn.sweep(clipped(watched=True), 0.0, rows)
    jax.effects_barrier()
    assert_allclose(solutions.u, exact(rows), atol=1e-12)
    u, least = np.array(calls).T
    assert len(u) > len(rows)
    assert np.all((u >= least - 1e-15) & (u <= 2))


def test_an_atlas_ends_where_the_bounds_meet(tmp_path):
    mapped = pn.atlas(clipped(), 0.0, [0.0, 0.0], ([-0.5, -1.5], [1.5, 0.5]), tol=1e-3)
    assert mapped.success
    free = 1.5 - (1 + 0.5**3) / 3
    assert_allclose(sorted(r.volume for r in mapped.regions), [0.75, free, 2.25 - free], rtol=5e-3)
    edge = [b.facets for b in mapped.boundaries if b.meaning == pn.Meaning.FEASIBILITY]
    assert_allclose(mapped.points.alpha[np.concatenate(edge), 0], 1, atol=1e-9)
    assert_allclose(mapped.points.u, exact(mapped.points.alpha), atol=1e-9)

    pn.save(tmp_path / "map.npz", mapped)
    loaded = pn.load(tmp_path / "map.npz", clipped())
    assert_allclose(loaded.at([0.5, -1.2]).u, [1.25])
    other = pn.Problem(clipped().f, lower=lambda a: a[0] ** 2 + 0.9, upper=upper)
    with pytest.raises(pn.LoadError, match="bounds differ"):
        pn.load(tmp_path / "map.npz", other)


def test_a_curve_leaves_bounds_that_meet_at_its_start():
    problem = pn.Problem(lambda u, t: (u - 1) ** 2, lower=0.0, upper=lambda t: t * t)
    curve = pn.trace(problem, 0.0, 0.0, (0.0, 2.0), keep="minima")
    assert_allclose(curve.points.u, np.minimum(curve.points.alpha**2, 1), atol=1e-12)
    assert_allclose(curve.singular.alpha[curve.singular.type == 2], [1.0])
    assert curve.points.alpha.max() == 2


def test_a_curve_runs_along_a_bound_beyond_which_f_is_undefined():
    problem = pn.Problem(lambda u, t: (u - t * t) ** 2.5 + (1 - t) * u, lower=lambda t: t * t)
    curve = pn.trace(problem, 1.0, 0.0, (-1.0, 0.9), keep="minima")
    assert curve.success
    assert_allclose(curve.points.u, curve.points.alpha**2, atol=1e-14)
    assert np.ptp(curve.points.alpha) == pytest.approx(1.9)


def test_the_bounds_of_a_network_are_not_taken_for_functions():
    network = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    limit = jax.tree.map(jnp.ones_like, network)
    problem = pn.Problem(lambda u, a: -u(a).sum(), lower=lambda a: -a[0], upper=limit)
    model = prepare(problem, network, [3.0])[0]
    assert_allclose(model.bounds(jnp.array([3.0])), [[-3, -3], [1, 1]])


@pytest.mark.parametrize(
    ("bound", "message"),
    [
        (lambda u, a: a, r"`lower` must take the arguments \(alpha\)"),
        (lambda a: jnp.ones(3), "`lower` = .* does not fit"),
        (lambda a: max(a, 0), "`lower` branches"),
    ],
)
def test_a_bad_bound_is_named(bound, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pn.solve(pn.Problem(lambda u, a: u @ u, lower=bound), np.zeros(2), 1.0)
