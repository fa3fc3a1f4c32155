"""Atlases against closed forms and enumeration. Most cases share one polynomial shape."""

import functools
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from polynomials import polynomial
from scipy.spatial import ConvexHull
from staging import staged

import pnlp_jax as pn
from pnlp_jax.manifold.growth import front, shared_steps
from pnlp_jax.manifold.growth.front import Front

SAMPLES = np.random.default_rng(0).uniform(-1, 1, (200, 2))


def mapped(problem, u0=(0, 0), alpha0=(0, 0), box=(-1, 1), **options):
    return pn.atlas(problem, np.array(u0, float), np.array(alpha0, float), box, **options)


def planar(f, *g, **bounds):
    return polynomial(f, *g, d=2, **bounds)


def face_uses(atlas, size):
    """In how many simplices each face with `size` nodes lies."""
    rows = np.sort(atlas.simplices, axis=1)
    subsets = itertools.combinations(range(rows.shape[1]), size)
    faces = np.vstack([rows[:, subset] for subset in subsets])
    keys = np.ravel_multi_index(tuple(faces.T), (len(atlas.points),) * size)
    return np.unique(keys, return_counts=True)[1]


def euler_characteristic(atlas):
    sizes = range(1, atlas.simplices.shape[1] + 1)
    return sum((-1) ** (size - 1) * len(face_uses(atlas, size)) for size in sizes)


def is_closed(atlas):
    return np.all(face_uses(atlas, atlas.simplices.shape[1] - 1) == 2)


def area(atlas):
    """Of the complex in (u[0], alpha)."""
    corners = np.column_stack([atlas.points.u[:, 0], atlas.points.alpha])[atlas.simplices]
    spans = corners[:, 1:] - corners[:, :1]
    gram = np.abs(np.linalg.det(spans @ spans.transpose(0, 2, 1)))
    return np.sqrt(gram).sum() / math.factorial(spans.shape[1])


def volumes(atlas):
    return sorted(region.volume for region in atlas.regions)


def nodes_on(atlas, meaning):
    facets = [boundary.facets for boundary in atlas.boundaries if boundary.meaning == meaning]
    return atlas.points[np.unique(np.vstack(facets))]


class Cost(eqx.Module):
    """A quadratic, plus a multiple of the potential whose critical set is the sphere."""

    H: np.ndarray
    F: np.ndarray
    cubic: np.ndarray

    def __call__(self, u, alpha):
        potential = u[0] ** 3 / 3 - u[0] * (1 - alpha @ alpha)
        return u @ (self.H @ u / 2 + self.F @ alpha) + self.cubic * potential


class Rows(eqx.Module):
    G: np.ndarray
    S: np.ndarray
    w: np.ndarray

    def __call__(self, u, alpha):
        return self.G @ u - self.S @ alpha - self.w


def quadratic(H, F, G, S, w, cubic=0.0):
    """With three parameters a full polynomial is slow, so there this is the shared shape."""
    cost, rows = Cost(H, F, np.array(cubic)), Rows(G, S, w)
    if F.shape[1] != 2:
        return pn.Problem(cost, g=rows)
    f, g = (lambda *z, fn=fn: fn(*np.reshape(z, (2, 2))) for fn in (cost, rows))
    return planar(f, *(lambda *z, k=k: g(*z)[k] for k in range(len(w))))


def sphere(d):
    if d not in (2, 3):
        return pn.problems.sphere(d).problem, (1,)
    idle = np.zeros((4, 2)), np.zeros((4, d)), np.ones(4)
    return quadratic(np.diag([0.0, 1.0]), np.zeros((2, d)), *idle, cubic=1.0), (1, 0)


def disc():
    return planar(
        lambda x, y, a, b: (x - 2 * a) ** 2 + (y - 2 * b) ** 2, lambda x, y, a, b: x * x + y * y - 1
    )


def wells():
    return planar(lambda x, y, a, b: (x * x - 1) ** 2 + a * x / 2 + (y - b) ** 2)


@functools.cache
def disc_atlas():
    return mapped(disc())


def onto_disc(alpha):
    return 2 * alpha / jnp.maximum(1, jnp.linalg.norm(2 * alpha, axis=-1, keepdims=True))


@pytest.mark.parametrize(("d", "grids"), [(1, (8, 32)), (2, (6, 16)), (3, (4, 8)), (4, (3, 5))])
@pytest.mark.usefixtures("interpreted")
def test_sphere_is_closed_and_its_area_converges(d, grids):
    exact, errors = 2 * math.pi ** ((d + 1) / 2) / math.gamma((d + 1) / 2), []
    for cells in grids:
        atlas = mapped(*sphere(d), np.zeros(d), (-1.2, 1.2), keep="critical", cells=cells, tol=1)
        assert is_closed(atlas)
        assert euler_characteristic(atlas) == 1 + (-1) ** d
        assert len(atlas.regions) == 2
        radii = atlas.points.u[:, 0] ** 2 + np.sum(atlas.points.alpha**2, axis=1)
        np.testing.assert_allclose(radii, 1, atol=1e-9)
        np.testing.assert_allclose(nodes_on(atlas, pn.Meaning.FOLD).u, 0, atol=1e-8)
        errors.append(abs(area(atlas) / exact - 1))
    assert atlas.success
    assert errors[1] < errors[0] * grids[0] / grids[1]


def test_refinement_meets_the_tolerance():
    atlas = mapped(*sphere(2), box=(-1.5, 1.5), tol=0.01)
    assert atlas.success
    corners = np.column_stack([atlas.points.u[:, 0], atlas.points.alpha])[atlas.simplices]
    # The tolerance is of edges and a share of the box, which is 3 wide.
    assert np.max(1 - np.linalg.norm(corners.mean(axis=1), axis=1)) < 2 * 3 * 0.01


def assert_tiles_the_box(atlas):
    """With no gap, no overlap, no hanging node and no flat simplex."""
    alpha = np.asarray(atlas.points.alpha)
    d, corners = alpha.shape[1], alpha[atlas.simplices]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(d)
    assert atlas.success
    assert np.all(sizes > 1e-9 * np.ptp(corners, axis=1).prod(axis=1))
    assert sizes.sum() == pytest.approx(2**d, rel=1e-10)
    sides = np.sort(atlas.simplices, axis=1)[:, list(itertools.combinations(range(d + 1), d))]
    sides, uses = np.unique(sides.reshape(-1, d), axis=0, return_counts=True)
    on_box = np.abs(alpha[sides].mean(axis=1)).max(axis=1) > 1 - 1e-12
    np.testing.assert_array_equal(uses, np.where(on_box, 1, 2))


@pytest.mark.parametrize(
    ("d", "width", "tol"),
    [(2, 0.02, 3e-3), (3, 0.05, 2e-2)],
)
def test_a_thin_diagonal_layer_is_refined_where_it_lies(d, width, tol):
    def across(alpha):
        return (alpha.sum(axis=-1) - 0.8 * (d - 2) - 0.1) / width

    problem = pn.Problem(lambda u, alpha: (u - jnp.tanh(across(alpha))) ** 2, upper=0.9)
    atlas = mapped(problem, 0.0, np.zeros(d), tol=tol, cells=12 if d == 2 else 3)
    assert_tiles_the_box(atlas)
    alpha = np.asarray(atlas.points.alpha)
    assert np.mean(np.abs(across(alpha)) < 8) > 0.75  # in a quarter of the box
    samples = np.random.default_rng(0).uniform(-1, 1, (5000, d))
    # Within the tolerance, as a share of the box, lies a point where the solution has that value.
    low, high = (np.minimum(np.tanh(across(samples + k * tol)), 0.9) for k in (-4, 4))
    values = atlas.interpolate(samples)
    assert np.all((low - 2 * tol <= values) & (values <= high + 2 * tol))


def test_refinement_sees_what_only_diagonals_show(tmp_path):
    atlas = mapped(planar(lambda x, y, a, b: (x - a * b) ** 2 + y * y), tol=2e-4)
    assert_tiles_the_box(atlas)
    pn.save(tmp_path / "atlas.npz", atlas)
    values = pn.load(tmp_path / "atlas.npz").interpolate(SAMPLES)[:, 0]
    slopes = 2 * np.abs(SAMPLES).sum(axis=1)
    assert np.all(np.abs(values - SAMPLES.prod(axis=1)) < 2.5 * 2e-4 * (1 + slopes))


def test_hanging_nodes_leave_curved_regions_and_folds_whole():
    atlas = mapped(disc(), tol=6e-4)
    assert_tiles_the_box(atlas)
    np.testing.assert_allclose(volumes(atlas), [math.pi / 4, 4 - math.pi / 4], atol=2e-3)
    ball = mapped(*sphere(3), np.zeros(3), (-1.1, 1.17), keep="critical", tol=0.03)
    assert ball.success
    assert is_closed(ball)
    assert euler_characteristic(ball) == 0


def test_a_second_variable_that_moves_alike_adds_no_error():
    def error(share):
        problem = planar(lambda x, y, a, b: (x - a * a) ** 2 + (y - share * x) ** 2)
        return mapped(problem, cells=40, tol=1).error

    assert error(1.0) == pytest.approx(error(0.0), rel=1e-6)


def test_edges_that_meet_share_a_step_but_miss_no_thin_region(monkeypatch):
    problem = planar(
        lambda x, y, a, b: (x - 1e-4 + (a + b / 3) ** 2) ** 2 + (y - a * b) ** 2,
        lambda x, y, a, b: x,
    )
    steps, step = [], front.step
    monkeypatch.setattr(front, "step", lambda *a: steps.append(len(a[2].tries)) or step(*a))
    shared, cost = mapped(problem, alpha0=(0.9, 0.9), cells=60, tol=1), sum(steps)
    assert_tiles_the_box(shared)
    assert min(volumes(shared)) == pytest.approx(0.04)
    monkeypatch.setattr(shared_steps, "pair_up", lambda *_: np.zeros((3, 0), int))
    alone = mapped(problem, alpha0=(0.9, 0.9), cells=60, tol=1)
    assert repr(shared) == repr(alone)
    assert cost < 0.8 * (sum(steps) - cost)


@pytest.mark.usefixtures("interpreted")
def test_torus():
    case = pn.problems.torus()
    atlas = pn.atlas(case.problem, case.u0, case.alpha0, case.box, keep="critical", tol=0.01)
    assert atlas.success
    assert is_closed(atlas)
    assert euler_characteristic(atlas) == 0
    assert area(atlas) == pytest.approx(4 * math.pi**2 * 0.4, rel=0.02)
    assert len(atlas.at([0.0, 0.0])) == 0
    np.testing.assert_allclose(atlas.at([0.6, 0.8]).u[:, 0], [0.4, -0.4], atol=1e-10)


def test_small_qp_has_both_sheets_and_their_singular_line():
    problem = planar(lambda x, y, a, b: x * x + y * y, lambda x, y, a, b: x + b * y - a)
    atlas = mapped(problem, alpha0=(0.5, 0), keep="critical")
    assert atlas.success
    found = sorted((bool(region.active[0]), region.kind) for region in atlas.regions)
    assert found == [(False, pn.Kind.MINIMUM), (True, pn.Kind.MINIMUM), (True, pn.Kind.SADDLE)]
    np.testing.assert_allclose(volumes(atlas), 2, atol=1e-9)
    (line,) = (b for b in atlas.boundaries if b.meaning == pn.Meaning.ACTIVE_SET)
    assert len(line.regions) == 3
    np.testing.assert_allclose(nodes_on(atlas, pn.Meaning.ACTIVE_SET).alpha[:, 0], 0, atol=1e-12)
    np.testing.assert_allclose(atlas.at([0.5, 0.5]).u, [[0, 0], [0.4, 0.2]], atol=1e-12)


def test_linear_mpc_has_its_thirteen_regions():
    case = pn.problems.linear_mpc()
    f, g = (lambda *z, fn=fn: fn(*np.reshape(z, (2, 2))) for fn in (case.problem.f, case.problem.g))
    # The first four rows are bounds, and as such they fit the shared shape.
    rows = [lambda *z, k=k: g(*z)[k] for k in range(4, 8)]
    atlas = mapped(planar(f, *rows, lower=-1, upper=1), box=case.box)
    row_of = np.array([4, 5, 6, 7, 2, 3, 0, 1])
    pairs = {
        ((0,), (2,)): 0.066249,
        ((4,), (6,)): 0.025398,
        ((5,), (7,)): 0.236528,
        ((0, 1), (2, 3)): 2.850555,
        ((0, 5), (2, 7)): 0.021063,
        ((4, 5), (6, 7)): 0.187158,
    }
    known = {(): 2.026098} | {rows: size for pair, size in pairs.items() for rows in pair}
    assert atlas.success
    assert len(atlas.regions) == 13
    found = {tuple(sorted(row_of[region.active])): region.volume for region in atlas.regions}
    assert found == pytest.approx(known, abs=1e-5)
    assert euler_characteristic(atlas) == 1
    edge = nodes_on(atlas, pn.Meaning.FEASIBILITY).alpha[:, 1]
    np.testing.assert_allclose(np.abs(edge), 0.55, atol=1e-9)


def polytope_volume(rows, limits):
    """Of rows @ alpha <= limits, from its vertices."""
    d = rows.shape[1]
    subsets = np.array(list(itertools.combinations(range(len(rows)), d)))
    subsets = subsets[np.abs(np.linalg.det(rows[subsets])) > 1e-12]
    corners = np.linalg.solve(rows[subsets], limits[subsets][..., None])[..., 0]
    corners = corners[np.all(corners @ rows.T <= limits + 1e-10, axis=1)]
    return ConvexHull(corners).volume if len(corners) > d else 0.0


def enumerated_regions(H, F, G, S, w):
    """Of min u'Hu/2 + u'F alpha subject to Gu <= w + S alpha, for |alpha| <= 1."""
    (n, d), regions = F.shape, {}
    for count in range(n + 1):
        for held in map(list, itertools.combinations(range(len(G)), count)):
            kkt = np.block([[H, G[held].T], [G[held], np.zeros((count, count))]])
            right = np.block([[-F, np.zeros((n, 1))], [S[held], w[held, None]]])
            u, mu = np.split(np.linalg.solve(kkt, right), [n])
            gaps = np.delete(G @ u - np.column_stack([S, w]), held, axis=0)
            box = np.column_stack([np.vstack([np.eye(d), -np.eye(d)]), -np.ones(2 * d)])
            rows = np.vstack([gaps, -mu, box])
            if size := polytope_volume(rows[:, :-1], -rows[:, -1]):
                regions[tuple(held)] = size
    return regions


@pytest.mark.parametrize(("d", "seed"), [*((2, s) for s in range(4)), *((3, s) for s in range(3))])
def test_random_mpqp_has_the_regions_of_enumeration(d, seed):
    random = np.random.default_rng(seed)
    root, F, G, S = (random.normal(size=s).round(3) for s in ((2, 2), (2, d), (4, 2), (4, d)))
    H, w = root @ root.T + np.eye(2) / 2, random.uniform(0.2, 1, 4).round(3)
    atlas = mapped(quadratic(H, F, G, S, w), alpha0=np.zeros(d), cells=3, tol=1)
    known = enumerated_regions(H, F, G, S, w)
    assert atlas.success
    assert len(atlas.regions) == len(known)
    found = {tuple(np.flatnonzero(region.active)): region.volume for region in atlas.regions}
    assert found == pytest.approx(known, abs=1e-7)
    assert face_uses(atlas, d).max() == 2
    assert euler_characteristic(atlas) == 1


def test_lookup_is_exact_and_says_where_it_has_nothing():
    atlas = disc_atlas()
    solution = atlas(SAMPLES)
    assert solution.success.all()
    np.testing.assert_allclose(solution.u, onto_disc(SAMPLES), atol=1e-9)
    assert 1e-6 < np.abs(atlas.interpolate(SAMPLES) - solution.u).max() < 0.05
    outside = atlas(SAMPLES + 3)
    assert np.all(outside.status == pn.Status.NOT_FOUND)
    assert np.isnan(outside.u).all()
    assert len(atlas.at([3.0, 0.0])) == 0
    with pytest.raises(ValueError, match="shape"):
        atlas(np.zeros(3))


def test_lookup_under_jit_vmap_and_grad():
    atlas = disc_atlas()
    slopes = staged(jax.vmap(jax.jacrev(lambda alpha: atlas(alpha).u)))(SAMPLES)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacfwd(onto_disc))(SAMPLES), atol=1e-7)


def test_curved_boundary_has_its_nodes_on_it():
    on_it = nodes_on(disc_atlas(), pn.Meaning.ACTIVE_SET)
    np.testing.assert_allclose(np.linalg.norm(on_it.alpha, axis=1), 0.5, atol=1e-10)


@pytest.mark.parametrize("alpha0", [(0.5, 0), (0, 0)])
def test_cusp_gives_every_sheet(alpha0):
    problem = planar(lambda x, y, a, b: x**4 / 4 + a * x * x / 2 + b * x + y * y)
    atlas = mapped(problem, (1, 0), alpha0, keep="critical", cells=6, tol=0.2)
    assert atlas.success
    assert sorted(region.kind for region in atlas.regions) == [pn.Kind.MINIMUM, pn.Kind.SADDLE]
    for a, b in SAMPLES[:40]:
        roots = np.roots([1, 0, a, b])
        real = np.sort(roots.real[np.abs(roots.imag) < 1e-9])
        np.testing.assert_allclose(np.sort(atlas.at([a, b]).u[:, 0]), real, atol=1e-9)


@pytest.mark.parametrize("help_", [{"guesses": [([-1.0, 0.0], [0.5, 0.5])]}, {"jumps": 8}])
def test_second_component_is_reached_and_the_lower_one_wins(help_):
    assert len(mapped(wells(), (1, 0)).regions) == 1
    atlas = mapped(wells(), (1, 0), **help_)
    np.testing.assert_allclose(volumes(atlas), [4, 4])
    np.testing.assert_array_equal(np.sign(atlas(SAMPLES).u[:, 0]), -np.sign(SAMPLES[:, 0]))


@pytest.mark.parametrize(("tiny", "unit"), [(1e-4, 1.0), (1e-6, 1e4)])
@pytest.mark.parametrize("slack", [0.0, 0.3], ids=["held by the rows", "free"])
def test_a_tiny_first_minimiser_does_not_set_the_scales(tiny, unit, slack):
    problem = planar(
        lambda x, y, a, b: (x - tiny) ** 2 + (y - tiny) ** 2,
        lambda x, y, a, b: a - x - slack,
        lambda x, y, a, b: b - y - slack,
        units=[unit, unit, 1, 1],
    )
    atlas = mapped(problem, u0=np.full(2, 2 * tiny * unit), alpha0=(2 * tiny, 3 * tiny))
    sides = np.array([1 - slack - tiny, 1 + slack + tiny])
    assert atlas.success
    np.testing.assert_allclose(volumes(atlas), np.sort(np.outer(sides, sides), None), rtol=1e-9)


def test_constraints_that_switch_together():
    atlas = mapped(planar(lambda x, y, a, b: (x - a - b) ** 2 + (y - a - b) ** 2, upper=0.0))
    assert atlas.success
    np.testing.assert_allclose(volumes(atlas), [2, 2], atol=1e-9)


def test_repeated_constraints():
    rows = (lambda x, y, a, b: x, lambda x, y, a, b: 2 * x, lambda x, y, a, b: x + y)
    atlas = mapped(planar(lambda x, y, a, b: (x - a) ** 2 + (y - b) ** 2, *rows, upper=0.0))
    assert atlas.success
    assert sum(volumes(atlas)) == pytest.approx(4)
    np.testing.assert_allclose(atlas(SAMPLES).u, np.minimum(SAMPLES, 0), atol=1e-9)


def test_linear_program_with_vertical_sheets():
    atlas = mapped(planar(lambda x, y, a, b: a * x + b * y, lower=-1, upper=1), alpha0=(0.3, 0.2))
    assert sum(volumes(atlas)) == pytest.approx(4)
    np.testing.assert_allclose(atlas(SAMPLES).u, -np.sign(SAMPLES), atol=1e-9)


def test_keep_all_goes_on_past_feasibility():
    atlas = mapped(
        planar(lambda x, y, a, b: (x - a) ** 2 + y * y, lambda x, y, a, b: x), keep="all"
    )
    np.testing.assert_allclose(volumes(atlas), [2, 2, 2, 2], atol=1e-9)
    assert sum(not region.feasible for region in atlas.regions) == 1
    np.testing.assert_allclose(atlas(SAMPLES).u[:, 0], np.minimum(SAMPLES[:, 0], 0), atol=1e-9)


@pytest.mark.parametrize("limit", [2, np.inf])
def test_exactly_flat_valley_is_listed(limit):
    atlas = mapped(planar(lambda x, y, a, b: (x - a) ** 2, lower=-limit, upper=limit))
    assert atlas.status == pn.Status.DEGENERATE
    np.testing.assert_allclose(atlas.unresolved.alpha, [[0, 0]], atol=0.01)


def test_component_smaller_than_a_cell():
    problem = planar(lambda x, y, a, b: x**3 / 3 - x * (1e-3 - (a - 0.1) ** 2 - b * b) + y * y)
    atlas = mapped(problem, (0.03, 0), (0.1, 0), keep="critical")
    assert is_closed(atlas)
    np.testing.assert_allclose(volumes(atlas), math.pi * 1e-3, rtol=0.2)


def test_bifurcation_is_listed_and_the_minima_are_covered():
    problem = planar(lambda x, y, a, b: (x**3 + y**3) / 3 - (x + y) * (0.5 - a * a - b * b))
    atlas = mapped(problem, (1, 1), tol=1)
    assert atlas.status == pn.Status.DEGENERATE
    assert set(atlas.unresolved.meaning) == {pn.Meaning.BIFURCATION}
    np.testing.assert_allclose(np.sum(atlas.unresolved.alpha**2, axis=1), 0.5, atol=1e-3)
    np.testing.assert_array_equal(atlas(SAMPLES).success, np.sum(SAMPLES**2, axis=1) < 0.5)


def test_infeasible_problem_gives_an_empty_atlas():
    atlas = mapped(planar(lambda x, y, a, b: x, lambda x, y, a, b: x * x + 1))
    assert atlas.status == pn.Status.INFEASIBLE
    assert len(atlas.points) == len(atlas.simplices) == len(atlas.at([0.0, 0.0])) == 0
    assert not atlas(SAMPLES).success.any()
    assert np.isnan(atlas.interpolate(SAMPLES)).all()
    plt.close(pn.plot(atlas).figure)


def assert_partial(atlas, status):
    assert atlas.status == status
    assert 0 < sum(volumes(atlas)) < 4
    assert pn.Meaning.GAP in atlas.unresolved.meaning
    solution = atlas(SAMPLES)
    found = np.asarray(solution.success)
    assert found.any()
    np.testing.assert_allclose(solution.u[found], onto_disc(SAMPLES[found]), atol=1e-9)


def test_budget_keeps_what_was_found():
    assert_partial(mapped(disc(), max_nodes=60), pn.Status.BUDGET)
    coarse = mapped(disc(), max_nodes=500, tol=1e-7)
    assert coarse.status == pn.Status.BUDGET
    assert sum(volumes(coarse)) == pytest.approx(4)


def test_interrupt_keeps_what_was_found(monkeypatch):
    open_new_nodes = Front._open_new_nodes

    def impatient(front):
        if front.skeleton.nodes.count > 60:
            raise KeyboardInterrupt
        open_new_nodes(front)

    monkeypatch.setattr(Front, "_open_new_nodes", impatient)
    assert_partial(mapped(disc()), pn.Status.INTERRUPTED)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"box": ([0, 0], [1, 0])}, "empty"),
        ({"box": (-np.inf, 1)}, "infinite"),
        ({"alpha0": (0, 0, 0), "box": ([-1, -1], [1, 1])}, "one length"),
        ({"alpha0": (2, 0)}, "outside"),
        ({"alpha0": np.zeros(12)}, "max_nodes"),
        ({"cells": 2.5}, "whole number"),
        ({"tol": 0}, "tol"),
        ({"keep": "best"}, "keep"),
        ({"guesses": [([0.0, 0.0],)]}, "pair"),
        ({"guesses": [([0.0, 0.0, 0.0], [0.0, 0.0])]}, "shape"),
    ],
)
def test_bad_input_is_refused(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        mapped(disc(), **arguments)


def test_plots_show_the_regions():
    atlas = disc_atlas()
    ax = pn.plot(atlas)
    assert len(ax.collections[0].get_paths()) == len(atlas.simplices)
    assert len(ax.get_legend().get_texts()) == 3
    assert pn.plot(atlas, show="u[1]").get_zlabel() == "u[1]"
    ends = np.vstack(pn.plot(atlas, fixed={1: 0.0}).collections[0].get_segments())
    np.testing.assert_allclose(ends[:, 1], np.clip(2 * ends[:, 0], -1, 1), atol=0.02)
    for options in ({"show": "v"}, {"fixed": {2: 0.0}}, {"fixed": {0: 0.0, 1: 0.0}}):
        with pytest.raises(ValueError, match="must"):
            pn.plot(atlas, **options)
    plt.close("all")


def test_slice_of_a_ball_is_a_disc():
    atlas = mapped(*sphere(3), np.zeros(3), (-1.2, 1.2), cells=8, tol=1)
    paths = pn.plot(atlas, fixed={0: 0.6}).collections[0].get_paths()
    corners = np.array([path.vertices[:3] for path in paths])
    covered = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert covered == pytest.approx(math.pi * 0.64, rel=0.08)
    plt.close("all")
