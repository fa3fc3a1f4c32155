"""JAX's strict settings find the user's faults, and none of ours."""

import inspect
from pathlib import Path

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.backend.strictness import lenient

TARGET = np.array([3.0, 0.5])
CAPPED = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=1.0)


@pytest.fixture(autouse=True)
def strict(interpreted):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def solved(a):
    return pn.solve(CAPPED, np.zeros(2), a).u


def test_every_public_function_is_lenient():
    functions = {k: v for k in pn.__all__ if inspect.isfunction(v := getattr(pn, k))}
    plain = {k for k, v in functions.items() if v.__code__ is not lenient(print).__code__}
    assert plain == {"execution", "save_c"}


def test_a_solve_and_its_transformations():
    assert_allclose(solved(TARGET), [1, 0.5])
    assert_allclose(jax.jacrev(solved)(TARGET), np.diag([0, 1]), atol=1e-9)
    assert_allclose(jax.vmap(solved)(np.stack([TARGET, -TARGET])), [[1, 0.5], -TARGET])


def test_rules_that_run_after_the_call_has_returned():
    later = jax.vmap(jax.hessian(jax.jit(lambda a: solved(a)[1])))
    assert jax.jit(later).lower(np.ones((3, 2))).out_info.shape == (3, 2, 2)


def test_a_failure_is_a_status():
    root = pn.Problem(lambda u, a: (u - jnp.sqrt(a)) ** 2)
    found = pn.sweep(root, 0.0, np.array([4.0, -1.0]))
    assert found.success.tolist() == [True, False]
    assert "nonfinite" in repr(found[1])


def test_lookups_beyond_a_map():
    mapped = pn.load(Path(__file__).parents[1] / "data/version_1/Atlas.npz", examples.disc())
    assert_allclose(mapped.interpolate([[0.1, 0.2], [5, 5]]), [[0.2, 0.4], [np.nan] * 2], atol=1e-6)
    assert mapped([[0.1, 0.2], [5, 5]]).success.tolist() == [True, False]


def test_the_users_own_faults_are_still_found():
    with pytest.raises(FloatingPointError):
        jnp.log(solved(TARGET) - 2)
    with pytest.raises(ValueError, match=r"`f` failed.*rank_promotion"):
        pn.solve(pn.Problem(lambda u, a: jnp.sum((u - a) ** 2)), np.zeros((2, 2)), TARGET)
    with pytest.raises(ValueError, match=r"`f` failed.*promotion"):
        pn.solve(pn.Problem(lambda u, _: u @ (u * jnp.arange(2))), np.zeros(2))
