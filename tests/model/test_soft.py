"""Some rows softened, each at its own price."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.model.compile import prepare

pytestmark = pytest.mark.usefixtures("interpreted")

# Each row holds its own variable at zero against a pull of 10, or gives way at its price.
HELD = pn.Problem(
    lambda u, a: jnp.sum((u - a) ** 2) / 2,
    g=lambda u, a: {"cap": u[0], "path": {"speed": u[1:3]}},
    h=lambda u, a: {"level": -u[3], "target": u[4]},
)
U0, HARD = np.ones(5), 10.0


@pytest.mark.parametrize(
    ("weight", "only", "prices"),
    [
        ([1, 2, 3, 4, 5], None, [1, 2, 3, 4, 5]),
        (2, "g", [2, 2, 2, HARD, HARD]),
        (2, "h", [HARD, HARD, HARD, 2, 2]),
        (2, "speed", [HARD, 2, 2, HARD, HARD]),
        (2, {"path.speed[1]", "h.level"}, [HARD, HARD, 2, 2, HARD]),
        ((1, 2, 3), ["target", "path"], [HARD, 2, 3, HARD, 1]),
        (np.arange(1, 6), "path", [HARD, 2, 3, HARD, HARD]),
        ({"path": {"speed": [2, 3]}, "g": 1}, None, [1, 2, 3, HARD, HARD]),
        ({"g": 1, "h": 2}, ["cap", "level"], [1, HARD, HARD, 2, HARD]),
    ],
)
def test_each_way_to_choose_rows_and_prices(weight, only, prices):
    soft, is_soft = pn.soften(HELD, weight, only=only), np.array(prices) < HARD
    u = np.array([1.0, 10, 100, 1000, 10000])
    assert soft.f(u, u) == pytest.approx(u @ np.where(is_soft, prices, 0))
    kept = [abs(row) for rows in (soft.g, soft.h) if rows for row in rows(u, u)]
    assert kept == u[~is_soft].tolist()


def test_a_solution_and_its_gradient_in_each_price(tmp_path):
    def solved(prices):
        return pn.solve(pn.soften(HELD, prices, only=("path", "level")), U0, HARD)

    prices = np.array([2.0, 20.0, 3.0])
    found = solved(prices)
    assert_allclose(found.u, [0, 8, 0, 7, 0], atol=1e-9)
    assert_allclose(jax.tree.leaves(found.multipliers.h), [-3, 10])
    assert_allclose(jax.grad(lambda prices: solved(prices).f)(prices), [8, 0, 7], atol=1e-9)
    pn.save(tmp_path / "soft.npz", found)
    same, other = (pn.soften(HELD, prices, only=("path", key)) for key in ("level", "target"))
    assert pn.load(tmp_path / "soft.npz", same).f == found.f
    with pytest.raises(pn.LoadError, match="softened rows"):
        pn.load(tmp_path / "soft.npz", other)


def test_soft_rows_keep_their_price_when_perturbed_and_softened_again():
    first = pn.perturb(pn.soften(HELD, 1.0, only="cap"), 1e-9)
    found = pn.solve(pn.soften(first, 4.0, only="g"), U0, HARD)
    assert_allclose(found.u, [9, 6, 6, 0, 0], atol=1e-6)
    assert_allclose(found.multipliers.g["path"]["speed"], [4, 4])


def test_a_softened_problem_passes_through_jit():
    soft = pn.soften(HELD, np.array([1.0, 2]), only="path")
    shapes = eqx.filter_eval_shape(eqx.filter_jit(lambda p: prepare(p, U0, HARD)[1]), soft)
    assert shapes.shape == (5 + 2,)


def test_a_softened_objective_with_other_rows():
    mixed = pn.Problem(pn.soften(HELD, 4.0, only="g").f, h=lambda u, a: u[0] - 1)
    assert_allclose(pn.solve(mixed, U0, HARD).u, [1, 6, 6, 10, 10])


def test_all_of_a_kind_may_be_no_row():
    level = pn.Problem(lambda u, a: u**2, h=lambda u, a: u - a)
    assert pn.solve(pn.soften(level, 1.0, only="g"), 0.0, 3.0).u == pytest.approx(3)


def test_a_conflict_is_between_hard_rows():
    torn = pn.Problem(lambda u, a: u**2, g=lambda u, a: {"lo": 2 - u, "hi": u - 1, "wish": 9 - u})
    assert "cannot hold together: hi, lo." in str(
        pn.explain(pn.soften(torn, 1.0, only="wish"), 0.0)
    )


def test_a_controller_keeps_its_dynamics():
    problem, guess = pn.control_problem(
        lambda x, v: v,
        lambda x, v: 0.1 * v @ v,
        *([0.0], [0.0]),
        duration=3.0,
        intervals=3,
        constraints=lambda x, v: {"ceiling": x[0] - 1},
        lower=-1.0,
        method="trapezoidal",
        names={"alpha": ["height"]},
    )
    soft = pn.vary(pn.soften(problem, 5.0, only="ceiling"), [0.0], "height")
    found = pn.solve(soft, guess, 3.5)
    assert_allclose(found.u["states"][:, 0], [2.5, 1.5, 1])
    assert_allclose(found.multipliers.g["path"]["ceiling"], [5, 5, 0.1])
    assert_allclose(pn.discretisation_error(soft, found).states, 0, atol=1e-12)


def test_some_soft_rows_keep_sparsity():
    chain = pn.Problem(
        lambda u, a: jnp.cosh(u).sum(), g=lambda u, a: {"high": u - 1, "steep": jnp.diff(u) - 1}
    )
    model = prepare(pn.soften(chain, 9.0, only="steep"), np.zeros(500), None)[0]
    assert model.program.structure.jacobian.size == 500 + 3 * 499


@pytest.mark.parametrize(
    ("weight", "only", "message"),
    [
        (1.0, "pth", "`only` names no row of `g` or `h`: 'pth'. Choose among: 'path'"),
        ({"pth": 1.0}, None, "`weight` names no row"),
        (1.0, [], "`only` must be one or more names"),
        (1.0, 0, "`only` must be one or more names"),
        ([1.0, 2, 3], "path", "`weight` has 3 entries for 2 rows"),
        ({"cap": 1.0}, "g", r"`only` takes path.speed\[0\], but `weight` has no price"),
        ([1.0, -1], "path", "`weight` must hold positive"),
        ({"cap": np.inf}, None, "name the others in `only`"),
        ("high", None, "`weight` must hold positive"),
    ],
)
def test_bad_input_is_named(weight, only, message):
    with pytest.raises(ValueError, match=message):
        pn.solve(pn.soften(HELD, weight, only=only), U0, HARD)
