"""A sparse problem jumps in the direction that the eigenvectors of its dense twin give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn
from pnlp_jax.backend.trees import replace
from pnlp_jax.continuation.fritz_john import Sheet, System
from pnlp_jax.model.compile import prepare
from pnlp_jax.search.directions import descent_direction
from pnlp_jax.search.situations import JumpOrigin, Situation

N = 40


def test_sparse_directions_match_dense_ones():
    curvatures = np.append([-3.0, 0.01], np.linspace(2.0, 5.0, N - 2))
    problem = pn.Problem(
        lambda u, t: curvatures @ u**2 / 2 + u[1] ** 3 + jnp.sum(u[1:] * u[:-1]) / 10,
        g=lambda u, t: u[1] + u[2] + u[3] + u[1] ** 2 - t,
    )
    model = prepare(problem, np.zeros(N), 0.0)[0]
    assert model.is_sparse
    twin = replace(model, program=model.program.with_structure(None))
    systems = [
        System(m, np.ones(N), 1.0, np.ones(1), np.ones(1), np.zeros(1)) for m in (model, twin)
    ]
    w = systems[0].join(np.zeros(N), np.array([0.01]), np.zeros(N), 1.0, np.zeros(1))
    sheet, direction = Sheet(np.array([True]), np.zeros(N)), jax.jit(descent_direction)
    for name in ("NEGATIVE_CURVATURE", "CLIMB", "FOLD", "CORNER"):
        origin = JumpOrigin(w, sheet, int(Situation[name]), 1.0, 0, 1.0)
        sparse, dense = (direction(system, origin) for system in systems)
        sign = np.sign(sparse @ dense) if name in ("NEGATIVE_CURVATURE", "CLIMB") else 1
        assert np.abs(dense).max() == pytest.approx(1)
        np.testing.assert_allclose(sign * sparse, dense, atol=1e-3, err_msg=name)
    through = direction(systems[0], JumpOrigin(w, sheet, int(Situation.TUNNEL), 1.0, 0, 1.0))
    np.testing.assert_allclose(through, np.isin(np.arange(N), [1, 2, 3]), atol=1e-6)
