"""Bilevel programs. Most are padded to one of a few shapes, whose kernels they share."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from nonconvex_bilevel import AGREEMENT, GAMES, Game, random_game
from quadratic_bilevel import NX, NY, padded
from staging import compiled_at_once, staged

import pnlp_jax as pn
from pnlp_jax.backend.kernel import kernel
from pnlp_jax.backend.trees import take
from pnlp_jax.bilevel.penalty import RELAXED
from pnlp_jax.bilevel.problem import lift
from pnlp_jax.bilevel.run import run
from pnlp_jax.core.scaling import Scale

COLLECTION = pn.problems.bilevel_collection()


def solve_quadratic(bilevel, nx=1, ny=1, **options):
    return pn.solve_bilevel(padded(bilevel, nx, ny), np.zeros(NX), np.zeros(NY), **options)


def generated(rho, seed=None):
    case = pn.problems.generated_bilevel(len(rho), len(rho), rho, seed)
    own = case.bilevel
    flat = pn.Bilevel(own.F, own.f, g=lambda x, y: np.concatenate(own.g(x, y)))
    return solve_quadratic(flat, len(rho), len(rho)), case.best


@pytest.mark.parametrize("name", [name for name in COLLECTION if name != "Cg1"])
@compiled_at_once("_take_turn", "_respond")
def test_collection(name):
    case = COLLECTION[name]
    solution = solve_quadratic(case.bilevel, len(case.x0), len(case.y0))
    assert solution.success
    assert solution.exhaustive
    assert solution.finished
    np.testing.assert_allclose(solution.F, case.best, atol=1e-5)


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("rho", [(1, 2), (1.5, 3)])
def test_generated(rho, seed):
    solution, best = generated(rho, seed)
    assert solution.success
    np.testing.assert_allclose(solution.F, best, atol=1e-8)


def test_others_are_the_remaining_local_solutions():
    # Each component has minima of 1/4 and (rho - 1)^2 / 4.
    solution, best = generated((1.5, 1.8))
    np.testing.assert_allclose(solution.F, best)
    np.testing.assert_allclose(solution.others.F, np.array([1.25, 1.64, 2]) / 4)
    assert len(solution.starts) == 32
    assert "success, F = 0.2225" in repr(solution)
    assert "3 other solutions" in repr(solution)


def test_the_first_start_is_the_guess():
    wells = pn.Bilevel(
        lambda x, y: -(x[0] ** 2),
        lambda x, y: (y[0] - x[0]) ** 2,
        G=lambda x, y: [x[0] - 2, -1 - x[0]],
    )
    solution = pn.solve_bilevel(padded(wells, 1, 1), [-0.9, 0.0], np.zeros(NY))
    np.testing.assert_allclose([solution.starts.x[0, 0], solution.x[0]], [-1, 2])


def follows(x, y):
    return (y[0] - x[0]) ** 2


def bowl(x, y):
    return (x[0] - 1) ** 2 + y[0] ** 2


FAILURES = {
    "leader unbounded": (pn.Bilevel(lambda x, y: y[0], follows), "UNBOUNDED"),
    "leader infeasible": (
        pn.Bilevel(bowl, follows, G=lambda x, y: [1 + x[0] - y[0]]),
        "INFEASIBLE",
    ),
    "follower infeasible": (
        pn.Bilevel(bowl, follows, g=lambda x, y: [1 - y[0], y[0]]),
        "INFEASIBLE",
    ),
    "follower unbounded": (pn.Bilevel(bowl, lambda x, y: -follows(x, y)), "REFUTED"),
    "follower unbounded beyond a local minimum": (
        pn.Bilevel(bowl, lambda x, y: -(y[0] ** 2), g=lambda x, y: [y[0] - 1]),
        "REFUTED",
    ),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failure_is_a_status(name):
    bilevel, status = FAILURES[name]
    solution = solve_quadratic(bilevel)
    assert pn.Status(int(solution.status)).name == status
    assert not solution.success
    assert pn.Status[status].advice in repr(solution)


def test_unbounded_penalty_of_a_bounded_program():
    saddle = pn.Bilevel(lambda x, y: 2 * (x[0] - 1) ** 2 - 50 * follows(x, y) - y[0] ** 2, follows)
    solution = solve_quadratic(saddle)
    assert solution.success
    np.testing.assert_allclose([solution.x[0], solution.F], [2, -2])


def test_step_limit():
    case = COLLECTION["B5"]
    assert solve_quadratic(case.bilevel, 2, 2, max_steps=1).status == pn.Status.MAX_STEPS


def test_the_leader_picks_among_equal_responses():
    indifferent = pn.Bilevel(
        lambda x, y: (x[0] - 1) ** 2 + (y[0] - 0.3) ** 2,
        lambda x, y: y[1],
        g=lambda x, y: [-y[0], y[0] - 1, x[0] - y[1]],
    )
    solution = solve_quadratic(indifferent, 1, 2)
    assert solution.success
    np.testing.assert_allclose(solution.y[:2], [0.3, 1])
    np.testing.assert_allclose(solution.mu[:3], [0, 0, 1], atol=1e-9)


@pytest.mark.parametrize("name", GAMES)
@compiled_at_once("_take_turn", "_respond")
def test_nonconvex_follower(name):
    game = GAMES[name]
    solution, best = game.solve(), game.brute_force()
    assert solution.starts.F[solution.starts.status == pn.Status.REFUTED].min() < solution.F
    assert solution.success
    assert game.is_feasible(solution.x, solution.y)
    np.testing.assert_allclose(solution.F / game.units[2], best, atol=AGREEMENT)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_at_a_change_of_branch_does_not_depend_on_the_seed(seed):
    # From Mitsos and Barton's test set, stretched: y = 0 ties with the ends at x = 1.
    game = Game(lambda x, y: (x**2 + y**2) / 4, lambda x, y: x * y**2 / 8 - y**4 / 32)
    solution = pn.solve_bilevel(game.bilevel(), 0.0, 0.0, seed=seed)
    assert solution.success
    np.testing.assert_allclose([solution.x, solution.y, solution.F], [1, 0, 0.25], atol=1e-6)


def test_a_repair_traces_no_solver_again(routines):
    wells = pn.Bilevel(lambda x, y: (x - 1) ** 2 - y, lambda x, y: (y**2 - 1) ** 2 + x * y)
    solution = pn.solve_bilevel(wells, 0.5, 1.0)
    assert "_with_repairs" in routines
    assert solution.success
    np.testing.assert_allclose([solution.x, solution.y], [0, 1], atol=1e-6)
    assert routines.count("_respond") == routines.count("_take_turn") == 1


def test_progress_is_shown_on_request(capsys):
    solution = GAMES["two_wells"].solve(progress=True)
    assert "turns" in capsys.readouterr().err
    assert not solution.is_global


@pytest.mark.parametrize("seed", range(8))
def test_every_reported_solution_is_a_best_response(seed):
    game = random_game(seed)
    solution = game.solve()
    assert solution.success
    points = [(solution.x, solution.y), *zip(solution.others.x, solution.others.y, strict=True)]
    assert all(game.is_feasible(x, y) for x, y in points)


def test_plot_shows_each_start_by_its_outcome():
    solution = GAMES["washboard"].solve()
    ax = pn.plot(solution)
    assert "refuted" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(solution.starts)
    plt.close(ax.figure)


@kernel
def unscaled_runs(leader, w0, weight):
    """The same run, stopped after 1 to 30 steps."""
    bilevel = pn.Bilevel(
        lambda x, y: leader @ jnp.array([x, y, x**2]),
        lambda x, y: x * y - y**2 / 2 - y,
        G=lambda x, y: -x - 2 * y,
        g=lambda x, y: (2 * x + y - 1, -x - y - 1),
    )
    model = lift(bilevel, 0.0, 0.0)[0]
    scale = Scale.plain(jnp.ones(4), jnp.ones(model.layout.constraints), jnp.ones(()))
    return jax.lax.map(
        lambda k: run(model, w0, weight, max_steps=k, scale=scale), jnp.arange(1, 31)
    )


@pytest.mark.parametrize("point", [(0, 0, 1, 0), (2 / 3, -1 / 3, 0, 0)])
def test_degenerate_minimum_is_accepted(point):
    runs = unscaled_runs(np.array([2.0, 1, 0]), np.array(point, float), 1.0)
    # At an infeasible minimum, accepting means raising the weight.
    accepted = np.flatnonzero((runs.raises > 0) | (runs.status == pn.Status.SUCCESS))[0]
    # The minima are not isolated, so a polishing step may slide a little among them.
    x, y, a, b = np.asarray(runs.w[accepted])
    kinks = [min(0, x + 2 * y), x - y + a - b - 1, min(1 - 2 * x - y, a), min(x + y + 1, b)]
    np.testing.assert_allclose(2 * x + y + np.abs(kinks).sum(), 1, atol=1e-9)
    np.testing.assert_allclose(runs.w[accepted], point, atol=1e-2)
    assert runs.exhaustive[accepted]


def test_degenerate_point_that_is_no_minimum_is_left():
    runs = unscaled_runs(np.array([0.0, 0, 1]), np.array([2 / 3, -1 / 3, 0, 0]), 10.0)
    assert runs.status[-1] == pn.Status.SUCCESS
    np.testing.assert_allclose(runs.w[-1], [0, 1, 2, 0], atol=1e-8)


def dive_of_three_blocks(cutoff):
    case = pn.problems.generated_bilevel(3, 3, [1.25, 1.75, 3])
    model = lift(case.bilevel, case.x0, case.y0)[0]
    return kernel(run)(model, jnp.zeros(model.lower.size), 10.0, RELAXED, cutoff=cutoff)


LEAST_OF_THREE_BLOCKS = (0.25**2 + 0.75**2 + 1) / 4


@pytest.mark.parametrize("cutoff", [np.inf, LEAST_OF_THREE_BLOCKS + 1e-6])
def test_one_dive_chooses_the_better_side_of_every_pair(cutoff):
    ended = dive_of_three_blocks(cutoff)
    assert ended.status == pn.Status.SUCCESS
    np.testing.assert_allclose(ended.F, LEAST_OF_THREE_BLOCKS, atol=1e-9)
    assert ended.steps <= 2 * 9 + 5  # a step for each side of the nine pairs, and a few at the ends


def test_a_dive_that_rises_above_its_cutoff_is_given_up():
    ended = dive_of_three_blocks(LEAST_OF_THREE_BLOCKS / 2)
    assert ended.status == pn.Status.NOT_FOUND
    assert ended.steps < dive_of_three_blocks(np.inf).steps


def market(a, seed):
    """The follower splits x["total"] evenly but for a bias; the leader ties its two variables."""
    bilevel = pn.Bilevel(
        lambda x, y: (x["total"] - a) ** 2 + y[0] ** 2,
        lambda x, y: (y[0] - x["bias"][0]) ** 2 + y[1] ** 2,
        H=lambda x, y: x["bias"] - a * x["total"],
        h=lambda x, y: {"sum": y[0] + y[1] - x["total"]},
    )
    x0 = {"total": 0.0, "bias": [0.0], "idle": 0.0}  # "idle" stays where a random start puts it
    solution = pn.solve_bilevel(bilevel, x0, (0.0, 0.0), starts=4, seed=seed)
    return jnp.array([solution.x["total"], solution.y[0], solution.F, solution.lam[0]]), solution


def market_by_hand(a):
    share = (1 + a) / 2
    total = a / (1 + share**2)
    return jnp.array(
        [total, share * total, (total - a) ** 2 + (share * total) ** 2, (a - 1) * total]
    )


@staged
@jax.vmap
@functools.partial(jax.jacrev, has_aux=True)
def markets(a, seed):
    values, solution = market(a, seed)
    return values, (values, solution)


def test_under_vmap_each_row_has_the_starts_of_its_own_seed():
    _, (_, solutions) = markets(np.full(3, 0.5), np.array([7, 8, 7]))
    first, other, again = solutions.starts.x["idle"]
    np.testing.assert_allclose(again, first)
    assert not np.allclose(other, first)


def test_pytrees_equalities_and_derivatives_under_jit_and_vmap():
    a = np.array([0.5, 2.0, np.nan])
    slopes, (values, solutions) = markets(a, np.zeros(3, int))
    assert solutions.status.tolist() == [pn.Status.SUCCESS] * 2 + [pn.Status.NONFINITE]
    np.testing.assert_allclose(values[:2], jax.vmap(market_by_hand)(a[:2]), atol=1e-9)
    np.testing.assert_allclose(slopes[:2], jax.vmap(jax.jacfwd(market_by_hand))(a[:2]), atol=1e-8)
    assert "shape (3,)" in repr(solutions)
    assert "total = 0.32" in repr(take(solutions, 0))
    with pytest.raises(ValueError, match="one solution"):
        _ = solutions.others


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"bilevel": bowl}, TypeError, "must be a Bilevel"),
        ({"bilevel": pn.Bilevel(lambda x, y: jnp.ones(2) * x, follows)}, ValueError, "`F`"),
        ({"bilevel": pn.Bilevel(bowl, lambda x, y: None)}, (TypeError, ValueError), "`f`"),
        ({"bilevel": pn.Bilevel(bowl, follows, g=lambda x, y: y[0] <= 1)}, TypeError, "`g`"),
        ({"bilevel": pn.Bilevel(bowl, lambda x, y: y[3] ** 2)}, (IndexError, ValueError), "ndex"),
        ({"x0": []}, ValueError, "`x0`"),
        ({"y0": [np.nan]}, ValueError, "`y0`"),
        ({"starts": 0}, ValueError, "`starts`"),
        ({"starts": 2.5}, ValueError, "`starts`"),
        ({"rounds": -1}, ValueError, "`rounds`"),
        ({"max_steps": 0}, ValueError, "`max_steps`"),
        ({"seed": 0.5}, ValueError, "`seed`"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"bilevel": pn.Bilevel(bowl, follows), "x0": [0.0], "y0": [0.0]}
    with pytest.raises(error, match=message):
        pn.solve_bilevel(**arguments | changes)


def test_functions_must_be_callable():
    with pytest.raises(TypeError, match="`G`"):
        pn.Bilevel(bowl, follows, G=1.0)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        pn.solve_bilevel(pn.Bilevel(bowl, follows), [0.0], [0.0])


def test_a_limit_that_is_steep_at_a_distant_start_still_holds():
    game = pn.Bilevel(
        lambda x, y: (x - 1e6 - 5) ** 2 + (y - 5) ** 2,
        lambda x, y: (y - (x - 1e6)) ** 2,
        G=lambda x, y: (x - 1e6) ** 2 - 4,
    )
    solution = pn.solve_bilevel(game, 1e6, 0.0)
    assert solution.success
    assert solution.x == pytest.approx(1e6 + 2, rel=2e-8)


@pytest.mark.parametrize(("limit", "status"), [(1.0, "SUCCESS"), (-1.0, "INFEASIBLE")])
def test_a_limit_is_weighed_anew_far_from_where_it_was_steep(limit, status):
    game = pn.Bilevel(
        lambda x, y: (x - 3) ** 2 + (y - 3) ** 2,
        lambda x, y: (y - x) ** 2,
        G=lambda x, y: x**6 - limit,
    )
    solution = pn.solve_bilevel(game, 1e4, 1e4, starts=2, rounds=0)
    assert solution.status == pn.Status[status]
    assert solution.x == pytest.approx(max(limit, 0), abs=0.2 if limit < 0 else 1e-8)


@compiled_at_once("_take_turn", "_respond")
def test_a_runaway_does_not_excuse_a_response_that_the_follower_could_better():
    """Below x = 1 the follower's best is y = 0 or y = 1, never the maximum between them."""

    def payoff(x, y):
        return -y + x * (2 * y - y**2 - 0.3)

    game = pn.Bilevel(
        lambda x, y: -payoff(x, y), payoff, G=lambda x, y: -x, g=lambda x, y: jnp.array([-y, y - 1])
    )
    solution = pn.solve_bilevel(game, 0.5, 0.5)
    assert solution.success
    np.testing.assert_allclose([solution.x, solution.f], [1, -0.3], atol=1e-6)


def test_a_trace_share_of_the_follower_is_right_in_its_own_digits():
    """A seller sets a price, and buyers choose by a logit among three goods."""
    costs = np.array([0, -2.0, 40.0])
    game = pn.Bilevel(
        lambda x, y: -x * y[0],
        lambda x, y: y @ (costs + jnp.log(y)) + x * y[0],
        g=lambda x, y: -y,
        h=lambda x, y: y.sum() - 1,
    )
    solution = pn.solve_bilevel(game, 1.0, np.ones(3) / 3, starts=4)
    assert solution.success
    np.testing.assert_allclose(solution.x * (1 - solution.y[0]), 1, rtol=1e-6)
    np.testing.assert_allclose(solution.y, jax.nn.softmax(-costs - np.eye(3)[0] * solution.x), 1e-8)


def test_the_multipliers_of_a_follower_with_a_tiny_objective_are_not_taken_for_zero():
    game = pn.Bilevel(
        lambda x, y: (x - 3) ** 2 + (y - 2) ** 2,
        lambda x, y: 1e-7 * (y - x + 2) ** 2,
        g=lambda x, y: jnp.array([-y, y - 5]),
    )
    solution = pn.solve_bilevel(game, 0.0, 0.0)
    np.testing.assert_allclose([solution.x, solution.y], [3.5, 1.5], rtol=1e-9)
