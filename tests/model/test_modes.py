"""Functions that have only one mode of differentiation in JAX, or none."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from staging import staged

import pnlp_jax as pn
from pnlp_jax.model.compile import prepare
from pnlp_jax.model.instance import Instance


def by_loop(x):
    """Every function here is exp, entry by entry."""

    def add_term(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    start = 1.0, jnp.ones_like(x), jnp.zeros_like(x)
    return jax.lax.while_loop(lambda c: (c[0] < 5) | (abs(c[1]).max() > 1e-18), add_term, start)[2]


@jax.custom_vjp
def by_reverse_rule(x):
    return jax.lax.stop_gradient(jnp.exp(x))


by_reverse_rule.defvjp(lambda x: (by_reverse_rule(x),) * 2, lambda value, ct: (value * ct,))


@jax.custom_jvp
def by_rule_with_loop(x):
    return by_loop(x)


by_rule_with_loop.defjvp(lambda x, dx: jax.jvp(by_loop, x, dx))


def by_both(x):
    half = jax.lax.scan(lambda c, _: (c * by_reverse_rule(x / 4), None), 1 + 0 * x, length=2)[0]
    return half * by_loop(x / 2)


def by_odeint(x):
    return odeint(
        lambda y, t: x * y, jnp.ones_like(x), jnp.array([0.0, 1.0]), rtol=1e-11, atol=1e-11
    )[1]


def by_diffrax(x, **options):
    term, options = (
        diffrax.ODETerm(lambda t, y, x: x * y),
        {"adjoint": diffrax.ForwardMode()} | options,
    )
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.02, 1 + 0 * x, x, **options).ys[0]


def by_root(x):
    newton = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, x: jnp.log(y) - x, newton, 1 + 0 * x, x).value


def by_linear_solve(x):
    return lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(jnp.exp(-x))), 1 + 0 * x).value


X = np.array([0.3, -0.2])


def objective_of(exp):
    model = prepare(pn.Problem(lambda u, a: exp(a * u).sum()), X, 1.0)[0]
    return lambda x, a: model.values(x, a[None])[0]


@pytest.mark.parametrize("exp", [by_loop, by_reverse_rule, by_rule_with_loop, by_both])
def test_each_mode_gives_third_derivatives(exp):
    f = objective_of(exp)
    for first, second, third in ([jax.jacfwd, jax.jacrev, jax.jacfwd], [jax.jacrev] * 3):
        mixed = staged(third(second(first(f)), 1))(X, jnp.array(2.0))
        assert_allclose(mixed, np.diag((4 + 4 * X) * np.exp(2 * X)), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("exp", [by_odeint, by_diffrax, by_root, by_linear_solve])
def test_simulations_have_hessians(exp):
    model, x, alpha = prepare(pn.Problem(lambda u, a: exp(a * u).sum()), X, 2.0)
    lin = staged(lambda x: Instance.of(model, alpha).linearise(x, x[:0]))(x)
    assert_allclose(lin.value.gradient, 2 * np.exp(2 * X), rtol=1e-7)
    assert_allclose(lin.hessian, np.diag(4 * np.exp(2 * X)), rtol=1e-7, atol=1e-9)


def test_a_fit_through_both_kinds_is_solved_and_differentiated():
    problem = pn.Problem(lambda u, a: by_both(u) - a * u, g=lambda u, a: by_loop(u) - 3)
    for a, u, slope in ((2.0, np.log(2), 0.5), (4.0, np.log(3), 0.0)):
        found = jax.value_and_grad(lambda a: pn.solve(problem, 0.0, a).u)(a)
        assert_allclose(found, (u, slope), atol=1e-12)


@pytest.mark.parametrize("exp", [by_loop, by_reverse_rule])
def test_a_mapped_simulation_stays_sparse(exp):
    problem = pn.Problem(lambda u, a: u @ u, h=lambda u, a: jax.vmap(exp)(u[:-1]) - u[1:])
    model, x, alpha = prepare(problem, np.linspace(-1, 1, 300), None)
    assert model.program.structure.colouring.passes <= 3
    lin = staged(lambda x: Instance.of(model, alpha).linearise(x, 1 + 0 * x[1:]))(x)
    rows, columns = lin.hessian.pattern.indices
    assert_allclose(lin.hessian.data, (2 + np.append(np.exp(x[:-1]), 0))[rows] * (rows == columns))
    rows, columns = lin.jacobian.pattern.indices
    assert_allclose(lin.jacobian.data, np.where(rows == columns, np.exp(x[rows]), -1))


def test_a_runtime_error_is_only_a_bad_point():
    f = objective_of(lambda x: jnp.exp(eqx.error_if(x, x > 1, "too far")))
    values = jax.vmap(f, (None, 0))(X, jnp.array([1.0, 9.0]))
    assert_allclose(values, [np.exp(X).sum(), np.nan])


def by_callback(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("exp", "cure"),
    [
        (lambda x: by_diffrax(x, adjoint=diffrax.RecursiveCheckpointAdjoint()), "ForwardMode"),
        (by_callback, "custom_jvp"),
    ],
)
def test_a_function_without_second_derivatives_is_named(exp, cure):
    with pytest.raises(TypeError, match=f"`h` has no second derivative.*{cure}"):
        pn.solve(pn.Problem(lambda u, a: by_loop(u).sum(), h=lambda u, a: exp(u) - 2), X)
