"""Minibatches of unrelated problems, and the shape of a batch on each kind of device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from staging import staged

import pnlp_jax as pn
from experiments.benchmarks.sequential_steps import counted_as_on_a_gpu
from experiments.shared.minibatches import QP, random_programs

DISC = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), g=lambda u, a: u @ u - 1)


def by_duality(Q, q, G, h, A, b):
    """The nearest point of a polyhedron is a nonnegative least-squares fit (Lawson and Hanson)."""
    root, rows, right = np.linalg.cholesky(Q), np.vstack([G, A, -A]), np.r_[h, b, -b]
    free = -np.linalg.solve(Q, q)
    dual = np.vstack([-np.linalg.solve(root, rows.T), rows @ free - right])
    goal = np.eye(len(dual))[-1]
    miss = dual @ nnls(dual, goal, maxiter=10_000)[0] - goal
    return free - np.linalg.solve(root.T, miss[:-1] / miss[-1])


def minimisers(data):
    return np.array(
        [by_duality(**{k: v[i] for k, v in data.items()}) for i in range(len(data["q"]))]
    )


@pytest.mark.parametrize(("size", "bits"), [(8, 64), (48, 32)])
def test_quadratic_programs(size, bits):
    data = random_programs(size, 16)
    with jax.enable_x64(bits == 64):
        solution = pn.sweep(QP, np.zeros(size), data)
    assert np.all(solution.success)
    assert_allclose(solution.u, minimisers(data), atol=1e-8 if bits == 64 else 1e-3)


def test_quadratic_programs_of_every_kind_in_one_batch():
    data = random_programs(8, 16)
    data["h"][0, :4] = 1e9
    data["G"][1, 1], data["h"][1, 1] = data["G"][1, 0], data["h"][1, 0]
    data["G"][2, 0], data["h"][2, 0] = 0, 0
    expected = minimisers(data)
    data["h"][0, :4] = np.inf
    data["Q"][3], data["q"][3] = 1e8 * data["Q"][3], 1e8 * data["q"][3]
    units = np.logspace(-4, 4, 8)
    data["G"][4], data["h"][4] = units[:, None] * data["G"][4], units * data["h"][4]
    data["Q"][5], data["q"][5] = np.outer(units, units) * data["Q"][5], units * data["q"][5]
    data["G"][5], data["A"][5] = units * data["G"][5], units * data["A"][5]
    data["G"][13, 1], data["h"][13, 1] = -data["G"][13, 0], -data["h"][13, 0] - 1
    data["Q"][14], data["G"][14], data["h"][14] = -data["Q"][14], 0, 1
    data["q"][15, 0] = np.nan
    solution = pn.sweep(QP, np.zeros(8), data)
    failures = [pn.Status.INFEASIBLE, pn.Status.UNBOUNDED, pn.Status.NONFINITE]
    assert solution.status.tolist() == [pn.Status.SUCCESS] * 13 + failures
    assert_allclose(solution.u.at[5].multiply(units)[:13], expected[:13], atol=1e-7)


def test_vmap_over_guesses_bounds_and_closed_over_arrays():
    def lowest(weight, ceiling, guess):
        wells = pn.Problem(lambda u, _: (u**2 - weight) ** 2, upper=ceiling)
        return pn.solve(wells, guess).u

    weights, ceilings, guesses = np.linspace(1, 4, 12), np.linspace(3, 1.3, 12), np.array([-1, 1.0])
    each = jax.vmap(jax.vmap(jax.value_and_grad(lowest), (0, 0, None)), (None, None, 0))
    u, slopes = staged(each)(weights, ceilings, guesses)
    free = np.outer(guesses, np.sqrt(weights))
    assert_allclose(u, np.minimum(free, ceilings), atol=1e-9)
    assert_allclose(slopes, (free < ceilings) / (2 * free), atol=1e-9)


def test_a_gpu_takes_all_rows_in_few_factorisations():
    targets = np.random.default_rng(0).normal(size=(16384, 2))
    with counted_as_on_a_gpu() as widths:
        solution = pn.sweep(DISC, np.zeros(2), targets)
    nearest = targets / np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1)
    assert_allclose(solution.u, nearest, atol=1e-9)
    assert max(widths) == len(targets)
    assert len(widths) <= 300


def test_products_have_full_precision_in_float32():
    with jax.enable_x64(False):
        data = jax.tree.map(jnp.asarray, random_programs(48, 16))
        step = jax.jit(jax.grad(lambda a: pn.sweep(QP, jnp.zeros(48), a).u.sum()))
        text = jax.export.export(step, platforms=["cuda"])(data).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_the_chunk_bounds_the_memory_of_a_gradient():
    size, chunk = 12, 64
    problem = pn.Problem(lambda u, a: jnp.sum(jnp.cosh(u - a)) + jnp.sum(u) ** 2)
    options = {"chunk_size": chunk, "neighbours": False}
    step = jax.jit(jax.grad(lambda a: pn.sweep(problem, np.zeros(size), a, **options).u.sum()))
    alphas = np.linspace(-1, 1, 6000)
    compiled = step.lower(alphas).compile()
    # Less than one matrix for each row.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * size**2 * len(alphas) / 2
    u = np.zeros_like(alphas)
    for _ in range(20):
        u -= (np.sinh(u - alphas) + 2 * size * u) / (np.cosh(u - alphas) + 2 * size)
    assert_allclose(compiled(alphas), size / (1 + 2 * size / np.cosh(u - alphas)), atol=1e-9)


def test_an_empty_batch_has_empty_results(interpreted):
    problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), g=lambda u, _: u.sum() - 1)
    solved, none = jax.vmap(lambda a: pn.solve(problem, np.ones(2), a)), np.zeros((0, 2))
    for solutions in solved(none), jax.eval_shape(solved, none):
        assert (solutions.u.shape, solutions.mu.shape) == ((0, 2), (0, 1))
    assert jax.grad(lambda a: solved(a).u.sum())(none).shape == (0, 2)
