"""`sweep` against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from staging import staged
from tqdm.auto import tqdm

import pnlp_jax as pn

DISC = [0, 0, 1, -1]


def onto_disc(targets):
    return targets / np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1)


@pytest.fixture(scope="module")
def disc():
    return pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), g=lambda u, a: u @ u - 1)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 16])
def test_few_points(disc, count):
    targets = np.random.default_rng(count).normal(size=(count, 2))
    solution = pn.sweep(disc, np.zeros(2), targets)
    assert len(solution) == count
    assert solution.success.all()
    assert_allclose(solution.u, onto_disc(targets), atol=1e-9)
    assert_allclose(solution.alpha, targets)


def test_duplicates_and_new_values_compile_nothing(disc, compilations):
    pn.sweep(disc, np.zeros(2), np.zeros((7, 2)))
    with compilations() as compiled:
        solution = pn.sweep(disc, np.ones(2), np.tile([3.0, 4.0], (7, 1)))
    assert compiled == []
    assert_allclose(solution.u, np.tile([0.6, 0.8], (7, 1)))


def test_a_printed_sweep_points_to_its_first_failure(disc):
    targets = np.ones((7, 2))
    targets[[2, 5]] = np.nan
    text = repr(pn.sweep(disc, np.zeros(2), targets))
    assert "5 success, 2 nonfinite" in text
    assert "pn.explain(problem, u0, solutions[2].alpha)" in text


def test_ctrl_c_keeps_the_finished_chunks(disc, monkeypatch, capsys):
    targets, updates = np.random.default_rng(0).normal(size=(64, 2)), iter([None])

    def update(bar, count):
        if next(updates, KeyboardInterrupt):
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", update)
    solution = pn.sweep(disc, np.zeros(2), targets, chunk_size=16, progress=True)
    done = np.asarray(solution.success)
    assert done.sum() == 32
    assert np.all(solution.status[~done] == pn.Status.INTERRUPTED)
    assert_allclose(solution.u, np.where(done[:, None], onto_disc(targets), np.nan), atol=1e-9)
    assert_allclose(solution.alpha, targets)
    assert "/64" in capsys.readouterr().err


def test_bad_rows_spoil_neither_values_nor_gradients(disc):
    targets = 2 * np.random.default_rng(0).normal(size=(16, 2))
    good = np.arange(16) % 5 > 0
    targets[~good, 0] = np.nan, np.inf, -np.inf, np.nan

    def total(alphas):
        solution = pn.sweep(disc, np.zeros(2), alphas)
        return jnp.sum(jnp.where(solution.success, solution.f, 0.0)), solution

    gradient, solution = jax.grad(total, has_aux=True)(targets)
    assert_allclose(solution.status, np.where(good, pn.Status.SUCCESS, pn.Status.NONFINITE))
    assert_allclose(gradient[good], 2 * (targets[good] - onto_disc(targets[good])), atol=1e-9)
    assert_allclose(gradient[~good], 0)


def test_scattered_chunks_in_float32_under_jit(disc):
    targets = np.random.default_rng(0).normal(size=(1000, 2)).astype(np.float32)
    with jax.enable_x64(False):
        solution = staged(lambda a: pn.sweep(disc, [0.0, 0.0], a, chunk_size=300))(targets)
    assert solution.u.dtype == jnp.float32
    assert np.all(solution.success)
    assert_allclose(solution.u, onto_disc(targets), atol=1e-4)
    assert np.mean(solution.steps) < 3


def test_many_parameters(polynomials):
    rng = np.random.default_rng(0)
    Q, c = rng.uniform(1, 2, (200, 2)), rng.normal(size=(200, 2))
    rows = [{"Q": diagonal, "c": linear} for diagonal, linear in zip(Q, c, strict=True)]
    solution = polynomials.sweep([0, 0], rows, lower=-0.5, upper=0.5)
    assert solution.success.all()
    assert_allclose(solution.u, np.clip(-c / Q, -0.5, 0.5), atol=1e-9)


def test_folds_yield_no_maxima(polynomials):
    tilts = np.linspace(-1, 1, 201)
    rows = [{"Q": (-1, 1), "quartic": (0.25, 0), "c": (t, 0)} for t in tilts]
    solution = polynomials.sweep([0, 0], rows)
    u = np.asarray(solution.u)[:, 0]
    assert solution.success.all()
    assert_allclose(u**3 - u + tilts, 0, atol=1e-8)
    assert np.all(3 * u**2 > 1)


def test_pitchfork_leaves_the_branch_that_turns_into_a_saddle(polynomials):
    bends = np.linspace(1, -1, 201)
    solution = polynomials.sweep([0, 0], [{"Q": (t, 1), "quartic": (0.25, 0)} for t in bends])
    assert solution.success.all()
    assert_allclose(solution.f, -(np.minimum(bends, 0) ** 2) / 4, atol=1e-9)


def test_linear_program_jumps_between_vertices(polynomials):
    angles = np.linspace(0, 2 * np.pi, 201)
    costs = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    solution = polynomials.sweep([0, 0], [{"c": c, "g": [[1, 1, 0, -1]]} for c in costs], lower=0)
    assert solution.success.all()
    assert_allclose(solution.f, np.minimum(costs.min(axis=1), 0), atol=1e-9)


def test_flat_direction(polynomials):
    levels = np.linspace(-1, 1, 201)
    rows = [{"Q": np.ones((2, 2)), "c": (-t, -t)} for t in levels]
    solution = polynomials.sweep([0, 0], rows)
    assert solution.success.all()
    assert_allclose(solution.u.sum(axis=1), levels, atol=1e-8)
    assert np.all(solution.kind == pn.Kind.SINGULAR)


def test_infeasible_and_unbounded_regions(polynomials):
    levels = np.linspace(-1, 1, 200)
    solution = polynomials.sweep([0, 0], [{"c": (1, 0), "g": [[0, 0, 1, t]]} for t in levels])
    assert_allclose(solution.status, np.where(levels < 0, 0, pn.Status.INFEASIBLE))
    assert_allclose(solution.f[:100], -np.sqrt(-levels[:100]), atol=1e-9)
    solution = polynomials.sweep([0, 0], [{"Q": (1, -t), "c": (0, 1)} for t in levels])
    assert_allclose(solution.status, np.where(levels < 0, 0, pn.Status.UNBOUNDED))


def test_stirred_tank_in_its_own_units():
    case = pn.problems.stirred_tank()
    known = {
        (0.9998, 1): -6.957283e-4,
        (0.99986, 1): -0.01311721,
        (0.9999, 1): -0.1102785,
        (0.99995, 2): -0.2567232,
        (0.99995, 0.5): -0.8663865,
        (1, 1): -1.367079,
    }
    solution = pn.sweep(case.problem, case.u0, np.array(list(known)))
    assert solution.success.all()
    assert_allclose(solution.f, list(known.values()), rtol=1e-6)


def test_semi_batch_reactor():
    case = pn.problems.semi_batch()
    solution = pn.sweep(case.problem, case.u0, [[1, 0], [1, 1], [1.9, 1.9], [2, 0]])
    assert solution.success.all()
    assert_allclose(solution.f, [-0.1591144, -0.2296225, -0.2852399, -0.1411881], rtol=1e-6)
    assert_allclose(solution.u["V0"], [0.443406, 0.214976, 0.230565, 1.118869], rtol=1e-4)


def test_a_first_point_that_fails_from_the_guess_is_solved_from_its_neighbours():
    # The guess lies outside the logarithm's domain for a >= 1.
    problem = pn.Problem(lambda u, a: u - jnp.log(u - a))
    alphas = np.linspace(0, 2, 64)
    assert not pn.solve(problem, 1.0, alphas[32]).success
    np.testing.assert_allclose(pn.sweep(problem, 1.0, alphas).u, alphas + 1, atol=1e-8)


def test_a_sweep_longer_than_a_chunk_keeps_the_order_of_its_rows(disc):
    targets = np.random.default_rng(0).normal(size=(701, 2))
    solution = pn.sweep(disc, [0.0, 0.0], targets, chunk_size=256)
    lengths = np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(solution.u, targets / lengths, atol=1e-9)
    np.testing.assert_array_equal(solution.alpha, targets)


def twin_plants(u, a):
    """Each of 20 sites has two plants at one price, so only their sum is determined."""
    return jnp.sum(u["plants"]) + jnp.sum(jnp.cosh(u["served"] - a))


TWINS = pn.Problem(
    twin_plants,
    h=lambda u, a: u["plants"].sum(axis=0) - u["served"],
    lower={"plants": 0.0, "served": None},
)
IDLE = {"plants": np.ones((2, 20)), "served": np.zeros(20)}


def test_minimisers_that_are_flat_in_linear_variables_need_no_full_solve():
    demands = np.random.default_rng(0).uniform(2, 3, (16, 20))
    found = pn.sweep(TWINS, IDLE, demands)
    assert found.success.all()
    assert (found.kind == pn.Kind.SINGULAR).all()
    np.testing.assert_allclose(found.u["served"], demands - np.arcsinh(1), atol=1e-9)
    assert np.median(found.steps) <= 4


def test_a_flat_direction_with_terms_of_higher_order_is_still_searched():
    """The warm start is an inflection in `tilt`, beside directions that are truly flat."""

    def cost(u, a):
        return twin_plants(u, a["demand"]) + a["cubic"] * u["tilt"] ** 3 + u["tilt"] ** 4

    problem = pn.Problem(cost, h=TWINS.h, lower=TWINS.lower | {"tilt": None})
    alpha = {"demand": np.full(20, 2.5), "cubic": 0.0}
    level = pn.solve(problem, IDLE | {"tilt": 0.0}, alpha)
    found = pn.solve(problem, level, alpha | {"cubic": 1.0})
    assert level.success & found.success
    np.testing.assert_allclose(found.u["tilt"], -0.75, atol=1e-8)
