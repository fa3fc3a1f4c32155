"""Adequacy by arcs, against the boundaries of the continuous problems."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from staging import compiled_at_once

import pnlp_jax as pn
from experiments.papers.arcs import regulator


def cart(cost, intervals, **options):
    return pn.control_problem(
        *(lambda x, u: jnp.array([x[1], u[0]]), cost, [0, 0], 0),
        intervals=intervals,
        terminal_equalities=lambda x: x,
        **{"duration": 1.0} | options,
    )


def effort(x, u):
    return u @ u / 2


def test_the_distance_converges_as_the_mesh_is_refined():
    errors = []
    for intervals in (8, 16):
        found = pn.adequacy(*regulator(intervals), [2.0], (0, 3), arcs=True)
        assert found.success
        assert found.constraints == ("controls[:,0] at lower",)
        assert "vanishes" in found.arc
        assert found.region.volume == pytest.approx(1 + found.distance)
        errors.append(2 - 1 / np.tanh(3) - found.distance)
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.2)


@compiled_at_once("_run")
def test_the_nearest_point_in_two_parameters(tmp_path):
    """Without the limit the speeds are linear in the start, so the region is a polygon."""
    n, nominal = 6, np.array([-0.4, 0.1])
    problem, guess = cart(effort, n, state_upper=[None, 1.0], names={"alpha": ["place", "speed"]})
    found = pn.adequacy(problem, guess, nominal, ([-1, -0.5], [0, 0.6]), arcs=True)
    ends = np.array([(np.arange(n, 0, -1) - 0.5) / n**2, np.ones(n) / n])
    speeds = np.array([0, 1]) - np.tri(n) / n @ np.linalg.pinv(ends) @ np.array([[1, 1], [0, 1]])
    distances = (1 - speeds[:-1] @ nominal) / np.linalg.norm(speeds[:-1], axis=1)
    assert found.success
    assert found.distance == pytest.approx(distances.min(), rel=1e-7)
    assert found.arc.startswith("an arc of state_upper.speed[:] appears")
    assert np.max(found.outline @ speeds.T) == pytest.approx(1)
    assert found.region.volume == pytest.approx(scipy.spatial.ConvexHull(found.outline).volume)
    pn.save(tmp_path / "arcs.npz", found)
    loaded = pn.load(tmp_path / "arcs.npz")
    assert found.arc in pn.plot(loaded).get_title()
    assert np.array_equal(loaded.outline, found.outline)


@compiled_at_once("_run")
def test_a_switch_passes_from_one_interval_to_the_next():
    """In the least time, the push vanishes where braking alone arrives: at a speed of sqrt(2)."""
    problem, guess = cart(lambda x, u: 1.0, 6, duration_bounds=(0.1, 9), lower=-1, upper=1)
    speed = pn.vary(problem, np.array([-1.0, 0.0]), "alpha[1]")
    found = pn.adequacy(speed, guess, 0.0, (-0.5, 2), arcs=True)
    assert found.success
    assert found.constraints == ("controls[:,0] at upper",)
    # With steps h, one pushes and five brake: the speed is 4 h, and the distance 17 h^2.
    assert found.distance == pytest.approx(4 / np.sqrt(17))


@compiled_at_once("_first_run", "_run")
def test_dips_between_the_nodes_do_not_split_an_arc():
    """Bryson and Denham's arc shrinks to a point as the limit rises to 1/6, and ends at 1/4."""
    problem, guess = pn.control_problem(
        *(lambda x, u, p: jnp.array([x[1], u[0]]), lambda x, u, p: effort(x, u), [0, 0], 0),
        duration=1.0,
        intervals=12,
        parameters=0.1,
        terminal_equalities=lambda x, p: x - np.array([0, -1]),
        constraints=lambda x, u, limit: x[0] - limit,
    )
    limit = pn.vary(problem, np.array([0, 1, 0.11]), "alpha[2]")
    found = pn.adequacy(limit, guess, 0.11, (0.1, 0.4), arcs=True)
    assert found.success
    assert found.alpha == pytest.approx([0.25])


def test_a_terminal_constraint_counts():
    problem, guess = pn.control_problem(
        *(lambda x, u: u, lambda x, u: (u[0] - 1) ** 2, 0, 0),
        duration=1.0,
        intervals=3,
        terminal_constraints=lambda x: {"full": x[0] - 2},
    )
    found = pn.adequacy(problem, guess, [0.25], (-1, 3), arcs=True)
    assert (found.constraints, found.arc) == (("terminal.full",), "")
    assert found.distance == pytest.approx(0.75)
    assert found.margin(problem) == pytest.approx(found.distance)


def test_other_problems_are_refused():
    with pytest.raises(TypeError, match="`arcs=True` needs"):
        pn.adequacy(pn.Problem(lambda u, a: (u - a) ** 2), 0.0, 0.0, (-1, 1), arcs=True)
