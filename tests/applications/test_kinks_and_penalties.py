"""Problems with kinks or soft rows, in the methods that build other problems from them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")


def test_an_adversary_pays_for_a_soft_row_and_stays_on_a_kink(tmp_path):
    """Near the answer theta is (u - 1/2, 1), so the worst case has the slope 2 u - 5/2."""
    game = pn.Problem(
        lambda t, u: (u - 3) ** 2 / 2 + u * t.sum() - t @ t / 2 - 3 * jnp.abs(t[1] - 1),
        g=lambda t, u: {"limit": t[0] - 0.5, "wall": t[0] - 9},
    )
    soft = pn.soften(game, 0.5, only="limit")
    result = pn.minimax(soft, [0.0, 0.0], 1.5, (0.5, 2.0), cells=3, jumps=False)
    assert result.success
    assert_allclose([result.u, *result.theta[0], result.value], [1.25, 0.75, 1, 2.8125], atol=1e-7)
    pn.save(tmp_path / "game.npz", result)
    assert pn.load(tmp_path / "game.npz", soft).worst_case(1.25) == pytest.approx(2.8125)


def test_a_front_with_a_kink_and_a_penalty():
    bare = pn.Problem(lambda u, _: {"size": jnp.abs(u), "fit": (u - 3) ** 2}, g=lambda u, _: u - 1)
    front = pn.pareto(pn.soften(bare, 2.0), 0.5, resolution=7, jumps=False, cells=4, tol=1.0)
    u = front.u
    assert front.success
    assert front.labels == ("fit", "size")
    assert_allclose([len(u), u[0], u[-1]], [7, 2, 0], atol=1e-3)
    expected = np.column_stack([(u - 3) ** 2, u]) + 2 * np.maximum(u - 1, 0)[:, None]
    assert_allclose(front.objectives, expected, atol=1e-8)


def test_a_homotopy_ends_on_kinks_and_beyond_soft_rows(tmp_path):
    bare = pn.Problem(
        lambda u, _: jnp.abs(u**2 - 1) - u / 2, g=lambda u, _: {"cap": u - 0.5, "floor": -2 - u}
    )
    soft = pn.soften(bare, 0.25, only="cap")
    result = pn.homotopy(soft, 1.5, radius_squared=9.0)
    minima = result.points[result.points.kind == pn.Kind.MINIMUM]
    assert result.success
    assert_allclose([minima.u, minima.f], [[1, -1], [-0.375, 0.5]], atol=1e-9)
    assert_allclose(minima.multipliers.g["cap"], [0.25, 0], atol=1e-9)
    assert minima.kinks.all()
    pn.save(tmp_path / "ends.npz", result)
    assert_allclose(pn.load(tmp_path / "ends.npz", soft).points.u, result.points.u)


def test_an_embedding_starts_where_its_kinks_have_no_weight():
    """The minimiser of t (u**2 + 10 (3 - u)) + (1 - t) u**2 is 5 t, until the row holds."""
    soft = pn.soften(pn.Problem(lambda u, _: u**2, g=lambda u, _: 3 - u), 10.0)
    curve = pn.trace(pn.standard_embedding(soft, 0.0), 0.0, 0.0, (0.0, 1.0))
    assert curve.success
    assert_allclose(curve.points.u, np.minimum(5 * curve.points.alpha, 3), atol=1e-9)


def test_a_perturbation_moves_no_kink():
    lasso = pn.Problem(lambda u, t: (u - t) ** 2 + 2 * jnp.abs(u))
    assert pn.solve(pn.perturb(lasso, 1e-2), 1.0, 0.5).u == 0
