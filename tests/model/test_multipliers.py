"""Multipliers in the shapes of the user's functions."""

import collections
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")

# Each variable is pulled towards t, so a constraint that holds it at c has the multiplier t - c.
CAPS = np.array([[1.0, 2.0], [3.0, 9.0]])
PULLED = pn.Problem(
    lambda u, t: sum(jnp.sum((leaf - t) ** 2) for leaf in u.values()) / 2,
    g=lambda u, t: {"grid": u["x"] - CAPS, "inner": {"cap": u["y"] - 4}},
    h=lambda u, t: (u["z"][0] - 7,),
    lower={"x": None, "y": None, "z": [-np.inf, 8, -np.inf]},
    upper={"x": None, "y": None, "z": [np.inf, np.inf, 0]},
)
U0 = {"x": np.zeros((2, 2)), "y": 0.0, "z": np.zeros(3)}


def assert_pulled(points):
    t = np.asarray(points.alpha)
    none = {"x": 0 * CAPS * t[..., None, None], "y": 0 * t}
    expected = (
        {"grid": np.maximum(t[..., None, None] - CAPS, 0), "inner": {"cap": np.maximum(t - 4, 0)}},
        (t - 7,),
        none | {"z": np.multiply.outer(8 - t, [0, 1, 0])},
        none | {"z": np.multiply.outer(t, [0, 0, 1])},
    )
    for found, wanted in zip(
        *(map(np.asarray, jax.tree.leaves(v)) for v in (points.multipliers, expected)), strict=True
    ):
        assert found.shape == wanted.shape
        assert_allclose(found, wanted, atol=1e-8)
    assert jax.tree.structure(tuple(points.multipliers)) == jax.tree.structure(expected)


def test_one_point_and_its_derivatives():
    assert_pulled(pn.solve(PULLED, U0, 5.0))
    slopes = jax.jacfwd(lambda t: pn.solve(PULLED, U0, t).multipliers)(5.0)
    assert_allclose(slopes.g["grid"], [[1, 1], [1, 0]], atol=1e-9)
    assert_allclose([slopes.h[0], slopes.lower["z"][1], slopes.upper["z"][2]], [1, -1, 1])


def test_a_curve_and_its_copies(tmp_path):
    curve = pn.trace(PULLED, U0, 5.0, (2.5, 6.0), keep="minima")
    pn.save(tmp_path / "curve.npz", curve)
    for own in (curve, pn.load(tmp_path / "curve.npz", PULLED), pickle.loads(pickle.dumps(curve))):
        assert len(own.singular) == 2
        for points in (own.points, own.singular, own.singular[0], own.points[:0]):
            assert_pulled(points)


def test_what_a_problem_lacks():
    found = pn.solve(pn.Problem(lambda u, a: u @ u, h=lambda u, a: u - a), [0.0, 0], 1.0)
    g, h, lower, upper = found.multipliers
    assert g is None
    assert_allclose([h, lower, upper], [[-2, -2], [0, 0], [0, 0]], atol=1e-9)


def test_a_file_without_the_shapes_gives_vectors():
    old = pn.load(Path(__file__).parents[1] / "data/version_1/Atlas.npz").points
    assert old.mu.size
    assert_allclose(old.multipliers.g, old.mu)
    assert jax.tree.map(np.shape, old.multipliers.lower) == jax.tree.map(np.shape, old.u)


def test_containers_that_files_and_pickles_do_not_know(tmp_path):
    class Own:
        def __init__(self, row):
            self.row = row

    jax.tree_util.register_pytree_node(Own, lambda own: ([own.row], None), lambda _, v: Own(*v))
    Local = collections.namedtuple("Local", "level")
    problem = pn.Problem(
        lambda u, a: u @ u, g=lambda u, a: Own(a - u[0]), h=lambda u, a: Local(u[1] - a)
    )
    found = pn.solve(problem, [0.0, 0], 1.0)
    assert found.multipliers.g.row == pytest.approx(2)
    pn.save(tmp_path / "own.npz", found)
    for copy in (pn.load(tmp_path / "own.npz", problem), pickle.loads(pickle.dumps(found))):
        assert_allclose([*copy.multipliers.g, copy.multipliers.h.level], [2, -2])
