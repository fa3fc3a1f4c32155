"""Complex variables and parameters, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("error")]

A, B = np.random.default_rng(0).normal(size=(2, 3, 2, 2)) @ np.array([1, 1j])


def distance(z, a):
    return jnp.abs(z - a) ** 2


def test_least_squares_and_its_gradient():
    problem = pn.Problem(lambda u, b: jnp.sum(distance(A @ u["z"], b)) + (u["t"] - b[0].real) ** 2)
    guess, exact = {"t": 0.0, "z": np.zeros(2, complex)}, A @ B[0]

    def ours(b):
        u = pn.solve(problem, guess, b).u
        return (u["z"][0] * u["z"][1]).imag + u["t"], u

    def expected(b):
        return jnp.prod(np.linalg.pinv(A) @ b).imag + b[0].real

    for b in B[:, 0], exact:  # the second leaves no residual
        gradient, u = jax.grad(ours, has_aux=True)(b)
        assert_allclose(u["z"], np.linalg.lstsq(A, b)[0])
        assert u["t"].dtype == float
        assert_allclose(gradient, jax.grad(expected)(b))


def test_rows_warm_starts_labels_and_files(tmp_path):
    circle = pn.Problem(distance, h=lambda z, _: jnp.abs(z) ** 2 - 1)
    targets = np.array([3 + 4j, 2 + 1j, 1 - 2j], np.complex64)
    solutions = pn.sweep(circle, np.complex64(1), targets)
    assert solutions.u.dtype == np.complex64
    assert_allclose(solutions.u, targets / abs(targets), atol=1e-5)
    assert_allclose(solutions.alpha, targets)
    assert "u.real = 0.6, u.imag = 0.8" in repr(solutions[0])
    pn.save(tmp_path / "circle.npz", solutions)
    loaded = pn.load(tmp_path / "circle.npz", circle)
    assert loaded.layout == solutions.layout
    assert_allclose(pn.solve(circle, loaded[0], targets[1]).u, solutions.u[1], atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({"lower": 0.0}, 3 + 0j),
        ({"upper": 1.0}, 1 - 4j),
        ({"lower": complex(-np.inf, -2), "upper": 5 + 0j}, 3 - 2j),
    ],
)
def test_bounds_hold_for_each_part(bounds, expected):
    assert_allclose(pn.solve(pn.Problem(distance, **bounds), 0j, 3 - 4j).u, expected)


def test_a_failed_run_has_no_slope_in_a_complex_constant():
    def solved(c):
        return pn.solve(pn.Problem(lambda u, _: (c * u).real * jnp.sqrt(u)), -1.0).u

    assert jax.grad(solved)(1j) == 0


def test_a_curve_of_complex_points():
    problem = pn.Problem(lambda z, t: distance(z, jnp.exp(1j * t)))
    assert_allclose(pn.trace(problem, 1 + 0j, 0.0, (0.0, 1.0)).at(0.5).u, [np.exp(0.5j)])


def test_a_complex_constant_in_an_open_loop():
    def solved(c):
        def f(u, _):
            doubled = jax.lax.while_loop(lambda z: abs(z) < 10, lambda z: 2 * z, u * c.conj())
            return jnp.abs(doubled - (9 + 9j)) ** 2

        return pn.solve(pn.Problem(f), 1.0).u

    def expected(c):
        return (c * (9 + 9j)).real / (8 * (c * c.conj()).real)

    assert_allclose(jax.grad(solved)(1.1 - 1j), jax.grad(expected)(1.1 - 1j))
