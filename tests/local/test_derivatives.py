"""Derivatives of solutions against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from staging import staged

import pnlp_jax as pn


class Ball(eqx.Module):
    radius: jax.Array

    def __call__(self, u, a):
        return u[:2] @ u[:2] - self.radius**2


def solved(theta):
    """theta enters through alpha, a module, a closure and a bound."""
    problem = pn.Problem(
        lambda u, a: jnp.sum((u[:2] - a) ** 2) + u[2] ** 2 + jnp.exp(-u[3]),
        g=Ball(theta[2]),
        h=lambda u, a: u[2] - theta[3] ** 2,
        upper=jnp.full(4, jnp.inf).at[3].set(theta[4]),
    )
    s = pn.solve(problem, np.zeros(4), theta[:2])
    return jnp.hstack([s.u, s.f, s.mu, s.lam, s.mu_bounds[-1]])


def closed_form(theta):
    a, radius, level, top = theta[:2], *theta[2:]
    norm = jnp.linalg.norm(a)
    f = (norm - radius) ** 2 + level**4 + jnp.exp(-top)
    u = [a * radius / norm, level**2, top]
    return jnp.hstack([*u, f, norm / radius - 1, -2 * level**2, jnp.exp(-top)])


THETA = np.array([3.0, 4.0, 2.0, 0.7, 0.5])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_every_output_in_every_input(derivative):
    theta = jnp.asarray(THETA)
    expected = jax.jit(derivative(closed_form))(theta)
    assert_allclose(derivative(solved)(theta), expected, atol=1e-8)


def test_under_jit_and_vmap_a_failure_poisons_nothing():
    def lowest(a, shared):
        return solved(jnp.hstack([a, shared]))[4]

    def total(alphas, shared):
        f = jax.vmap(lowest, (0, None))(alphas, shared)
        return jnp.sum(jnp.where(jnp.isfinite(f), f, 0.0))

    alphas = np.array([THETA[:2], [np.nan, 1.0]])
    by_alpha, by_shared = staged(jax.grad(total, (0, 1)))(alphas, THETA[2:])
    expected = jax.jit(jax.jacfwd(closed_form))(THETA)[4]
    assert_allclose(by_alpha, [expected[:2], [0, 0]], atol=1e-9)
    assert_allclose(by_shared, expected[2:], atol=1e-9)


# The problem (see `Polynomials`), and the derivative of u in the linear term c.
DEGENERATE = {
    "weak row": ({"Q": 1, "c": (-1, 0), "g": [[1, 0, 0, -1]]}, -np.eye(2)),
    "weak bound": ({"Q": 1, "c": (-1, 0), "upper": 1}, -np.eye(2)),
    "repeated rows": ({"Q": 1, "c": (-3, 0), "g": [[1, 0, 0, -1]] * 3}, -np.diag([0, 1])),
    "row repeats bound": (
        {"Q": 1, "c": (-3, 0), "g": [[1, 0, 0, -1]], "upper": 1},
        [[0, 0], [0, -1]],
    ),
    "redundant equalities": ({"Q": 1, "h": [[1, 0, 0, -1], [2, 0, 0, -2]]}, -np.diag([0, 1])),
    "fixed variable": ({"Q": 1, "lower": [2, -9], "upper": [2, 9]}, -np.diag([0, 1])),
    "vertex": ({"c": (-1, -1), "g": [[1, 0, 0, -1], [0, 1, 0, -1], [1, 1, 0, -2]]}, 0),
    "flat direction": ({"Q": (1, 0)}, -np.diag([1, 0])),
    "bad units": ({"Q": 1, "c": (1, 1), "units": (1e3, 1e-3)}, -np.diag([1e3, 1e-3])),
    "infeasible": ({"Q": 1, "g": [[0, 0, 1, 1]]}, 0),
    "unbounded": ({"Q": -1}, 0),
}


@pytest.mark.parametrize("guess", [(1.0, 0.0), (4.0, 3.0)])
@pytest.mark.parametrize(("terms", "expected"), DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_points(polynomials, terms, expected, guess):
    terms = dict(terms)
    problem = polynomials.problem(terms.pop("lower", -np.inf), terms.pop("upper", np.inf))
    alpha = polynomials.alpha(**terms)
    slope = jax.jacrev(lambda c: pn.solve(problem, np.array(guess), alpha | {"c": c}).u)
    assert_allclose(slope(alpha["c"]), expected, atol=1e-8)


def test_derivative_at_a_bound_where_the_slope_is_infinite():
    problem = pn.Problem(lambda u, a: jnp.sqrt(u[0]) + (u[1] - a) ** 2, lower=[0, None])
    value, slope = jax.value_and_grad(lambda a: pn.solve(problem, [1.0, 1.0], a).u.sum())(2.0)
    assert_allclose([value, slope], [2, 1])


def test_sweep_and_its_gradient_lower_for_cuda():
    case = pn.problems.small_qp()
    gradient = jax.jit(jax.grad(lambda a: pn.sweep(case.problem, case.u0, a).f.sum()))
    exported = jax.export.export(gradient, platforms=["cuda"])(case.grid(4))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
