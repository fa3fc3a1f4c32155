"""Maps over some named parameters."""

import collections
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")
VERSION_1 = Path(__file__).parents[1] / "data/version_1"


def cost(u, a):
    return a["cost"] * u**2 / 2 - a["price"][a["day"]] * u


def room(a):
    return a["tank"]["size"]


def stored(price=2.0, size=3.0, cost=1.0):
    return np.minimum(price / cost, size)


STORE = pn.Problem(cost, upper=room)
ALPHA = {"cost": 1.0, "day": 1, "price": [9.0, 2.0], "tank": {"size": 3}}


def test_a_curve_over_one_entry(tmp_path):
    problem = pn.vary(STORE, ALPHA, "price[1]")
    curve = pn.trace(problem, 0.0, 1.0, (0.0, 5.0), keep="minima")
    assert_allclose(curve.singular.alpha, [3.0])
    assert_allclose(curve.points.u, stored(curve.points.alpha), atol=1e-9)
    assert next(iter(pn.table(curve))) == pn.plot(curve).get_xlabel() == "price[1]"
    pn.save(tmp_path / "curve.npz", curve)
    for copy in (pn.load(tmp_path / "curve.npz", problem), pickle.loads(pickle.dumps(curve))):
        assert_allclose(copy.at(2.5).u, [2.5])


def test_an_atlas_keeps_the_order_of_the_names():
    problem = pn.vary(STORE, ALPHA, "tank", "price[1]")
    mapped = pn.atlas(problem, 0.0, [3.0, 2.0], ([1, 0], [4, 5]), cells=3)
    assert_allclose(mapped([[1.5, 4.0], [3.0, 0.5]]).u, [1.5, 0.5])
    assert list(pn.table(mapped))[:2] == ["tank.size", "price[1]"]
    assert pn.plot(mapped).get_xlabel() == "tank.size"


def test_held_values_may_be_traced():
    def sold(held):
        return pn.solve(pn.vary(STORE, ALPHA | held, "price[1]"), 0.0, 2.0).u

    slopes = jax.jacrev(sold)
    assert slopes({"cost": 2.0})["cost"] == pytest.approx(-0.5)
    assert slopes({"tank": {"size": 1.5}})["tank"]["size"] == pytest.approx(1)


def test_a_softened_sweep_with_moving_bounds_in_float32():
    needy = pn.Problem(cost, g=lambda u, a: {"need": a["need"] - u, "sign": -u}, upper=room)
    problem = pn.vary(pn.soften(needy, 10.0, only="need"), ALPHA | {"need": 0.0}, "need")
    found = pn.sweep(problem, np.float32(0), np.array([1, 2.5, 4], np.float32))
    assert found.u.dtype == np.float32
    assert_allclose([found.u, found.multipliers.g["need"]], [[2, 2.5, 3], [0, 0.5, 10]], atol=1e-4)


Pair = collections.namedtuple("Pair", "gain alpha")


@pytest.mark.parametrize(
    ("alpha", "given", "names", "values", "expected", "labels"),
    [
        ([1, 2, 3], "a b c", "c a", [8, 9], [9, 2, 8], "c a"),
        ([1, 2, 3], "", "alpha[1]", 7, [1, 7, 3], "alpha[1]"),
        ((1, [2, 3]), "", "alpha[1]", [8, 9], (1, [8, 9]), "alpha[1][0] alpha[1][1]"),
        (Pair([1, 2], 3), "", "alpha", 7, Pair([1, 2], 7), "alpha"),
        (Pair([1, 2], 3), "", "gain[1] gain[0]", (8, 9), Pair([9, 8], 3), "gain[1] gain[0]"),
        ({"k": 1, "in": {"k": 2}}, "", "k", 7, {"k": 7, "in": {"k": 2}}, "k"),
        ({"j": True, "in": {"k": 2}}, "", "k", 7, {"j": True, "in": {"k": 7}}, "in.k"),
        ({"z": 1 + 2j, "w": 3j}, "", "z.imag", 7, {"z": 1 + 7j, "w": 3j}, "z.imag"),
        ({"x": 1}, "", "x", 7, {"x": 7}, "alpha.x"),
    ],
)
def test_each_form_of_name(alpha, given, names, values, expected, labels):
    own = {"u": ["x"]} | ({"alpha": given.split()} if given else {})
    problem = pn.vary(pn.Problem(lambda u, a: a, names=own), alpha, *names.split())
    found, expected = (np.hstack(jax.tree.leaves(v)) for v in (problem.f(0.0, values), expected))
    assert found.tolist() == expected.tolist()
    assert dict(problem.names)["alpha"] == tuple(labels.split())


def test_the_bounds_of_a_network_are_no_functions():
    net = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    upper = jax.tree.map(jnp.ones_like, net)
    problem = pn.Problem(lambda u, a: (u(jnp.ones(1))[0] - a["y"]) ** 2, upper=upper)
    assert_allclose(pn.solve(pn.vary(problem, {"y": 0.0}, "y"), net, 3.0).u.weight, [[1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pn.vary(STORE, ALPHA, "prize"), "no entry 'prize'. Choose among: 'price'"),
        (lambda: pn.vary(STORE, ALPHA), "`names` must be one or more"),
        (lambda: pn.vary(STORE, ALPHA, 0), "`names` must be one or more"),
        (lambda: pn.vary(STORE, ALPHA, "price", "price[0]"), r"price\[0\] twice"),
        (lambda: pn.vary(STORE, {"on": True}, "on"), "on in `alpha` is a flag"),
        (lambda: pn.vary(cost, ALPHA, "cost"), "`problem`"),
        (lambda: pn.solve(pn.vary(STORE, ALPHA, "cost"), 0.0, ALPHA), "number for each of cost"),
        (lambda: pn.solve(pn.vary(STORE, ALPHA, "price"), 0.0, 1.0), r"price\[0\], price\[1\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: pn.trace(STORE, 0.0, ALPHA, (0, 1)),
        lambda: pn.trace(STORE, 0.0, 0.5, (0, 1)),
        lambda: pn.trace(STORE, 0.0, [0.5, 0.5], (0, 1)),
        lambda: pn.explore(STORE, 0.0, ALPHA, (0, 1)),
        lambda: pn.atlas(STORE, 0.0, ALPHA, (ALPHA, ALPHA)),
        lambda: pn.atlas(STORE, 0.0, (0.5, np.ones(2)), (0, 1)),
        lambda: pn.atlas(pn.Problem(lambda u, a: a.gain * u), 0.0, Pair(0.5, 0.5), (0, 1)),
        lambda: pn.trace_boundary(STORE, 0.0, ALPHA, [1, 0], (0, 1)),
        lambda: pn.adequacy(STORE, 0.0, ALPHA, (0, 1)),
        lambda: pn.pareto(STORE, 0.0, ALPHA, (0, 1)),
        lambda: pn.minimax(STORE, 0.0, ALPHA, (0, 1)),
        lambda: pn.sweep(STORE, 0.0, ALPHA | {"cost": np.ones(5)}),
        lambda: pn.load(VERSION_1 / "Atlas.npz").interpolate(ALPHA),
    ],
)
def test_a_pytree_that_does_not_suit_leads_to_vary(call):
    with pytest.raises(ValueError, match=r"pn\.vary"):
        call()
