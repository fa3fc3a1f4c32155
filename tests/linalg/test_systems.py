"""Both factorisations, and their refinement, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from staging import staged

from pnlp_jax.backend import devices
from pnlp_jax.linalg import krylov, schedule, sparse
from pnlp_jax.linalg.dense import Dense
from pnlp_jax.linalg.matrices import Pattern, Sparse
from pnlp_jax.linalg.sparse import Elimination
from pnlp_jax.linalg.system import SaddlePointSystem

# Columns, rows, entries in a line, and whether the fronts are large enough for panels.
SHAPES = {"thin": (60, 25, 1.5, False), "filled": (400, 150, 5, True), "no rows": (40, 0, 1, False)}


def random_patterns(columns, rows, density):
    random = np.random.default_rng(columns)
    hessian = random.uniform(size=(columns, columns)) < density / columns / 2
    jacobian = random.uniform(size=(rows, columns)) < density / columns
    hessian[0], jacobian[:1] = True, True  # a dense column and a dense row
    return hessian | hessian.T | np.eye(columns, dtype=bool), jacobian | np.eye(
        rows, columns, 1, bool
    )


def random_system(masks, seed):
    """Convex for an even seed. With the whole matrix, less what is left out."""
    random, (rows, columns) = np.random.default_rng(seed), masks[1].shape
    hessian, jacobian = (random.normal(size=mask.shape) * mask for mask in masks)
    hessian += hessian.T
    diagonal = np.full(columns, (0.1 if seed % 2 else 1.1) * -np.linalg.eigvalsh(hessian)[0])
    dual_diagonal = np.where(
        random.uniform(size=rows) < 0.2, np.inf, 10 ** random.uniform(-4, 1, rows)
    )
    pinned = random.uniform(size=columns) < 0.2
    kept = np.append(~pinned, np.isfinite(dual_diagonal))
    whole = np.block(
        [[hessian + np.diag(diagonal), jacobian.T], [jacobian, -np.diag(dual_diagonal)]]
    )
    return (
        SaddlePointSystem(hessian, jacobian, diagonal, dual_diagonal, pinned),
        whole[kept][:, kept],
        kept,
    )


@pytest.mark.parametrize("way", ["dense", "sparse", "sparse, as on a GPU", "in narrow bands"])
@pytest.mark.parametrize("name", SHAPES)
def test_solutions_and_inertia(name, way, monkeypatch):
    is_sparse = way != "dense"
    monkeypatch.setattr(devices, "is_cpu", lambda: way in ("dense", "sparse"))
    if way == "in narrow bands":  # each then takes several steps
        monkeypatch.setattr(schedule, "_WIDEST", 2)
        monkeypatch.setattr(sparse, "_step_weight", lambda lanes: 8)
    columns, rows, density, has_panels = SHAPES[name]
    masks = random_patterns(columns, rows, density)
    patterns = [Pattern.of(scipy.sparse.csr_array(mask)) for mask in masks]
    method = Elimination(*patterns) if is_sparse else Dense
    assert not is_sparse or method.laid_out(4)[0].has_panels == has_panels

    def solve(system, right):
        if is_sparse:
            pairs = zip((system.hessian, system.jacobian), patterns, strict=True)
            matrices = [Sparse(matrix[p.indices], p) for matrix, p in pairs]
            system = SaddlePointSystem(
                *matrices, system.primal_diagonal, system.dual_diagonal, system.pinned
            )
        factor = method.factorise(system)
        return jnp.concatenate(factor.solve(right[:columns], right[columns:])), factor.is_convex

    systems, wholes, kept = zip(*(random_system(masks, seed) for seed in range(4)), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves, -1), *systems)
    right = np.random.default_rng(0).normal(size=(columns + rows, 4))
    for batched in (solve, jax.vmap(solve, -1, -1)):
        found, is_convex = staged(batched)(stacked, right)
        for k, (whole, own) in enumerate(zip(wholes, kept, strict=True)):
            convex = np.sum(np.linalg.eigvalsh(whole) > 0) == own[:columns].sum()
            assert is_convex[k] == convex == (k % 2 == 0)
            if convex or is_sparse:
                expected = np.linalg.solve(whole, right[own, k])
                np.testing.assert_allclose(found[own, k], expected, rtol=1e-6, atol=1e-6)
                assert not np.any(found[~own, k])


def test_refinement_recovers_modes_that_the_regularisation_drowns():
    curvatures, none = np.append(np.ones(20), [1e-9, 1e-10, 1e-11]), np.zeros(0)

    def system(shift):
        return SaddlePointSystem(
            np.diag(curvatures), np.zeros((0, 23)), np.full(23, shift), none, curvatures < 0
        )

    factor = Dense.factorise(system(1e-7))
    x, *_ = krylov.solve(system(0.0), factor, jnp.ones(23), jnp.ones(23), none, 1e-12, 10)
    np.testing.assert_allclose(x, 1 / curvatures, rtol=1e-9)
