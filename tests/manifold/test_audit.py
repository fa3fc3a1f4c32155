"""An atlas admits what it missed."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.manifold.sheets.search import Search

pytestmark = pytest.mark.usefixtures("interpreted")

WELLS = pn.Problem(
    lambda u, a: (u**2 - 1) ** 2 + (0.3 + a[0] / 10) * u + a[1], lower=-2.0, upper=2.0
)
COARSE = {"cells": 4, "tol": 1.0}


def test_a_lower_sheet_is_reported_saved_drawn_and_warned_of(tmp_path):
    mapped = pn.atlas(WELLS, 1.0, [0, 0], (-1, 1), **COARSE)
    lower = mapped.lower_elsewhere
    assert mapped.success
    assert len(lower) > 0
    assert np.all(lower.f < mapped(lower.alpha).f - 0.3)
    assert_allclose(lower.u, pn.sweep(WELLS, -1.0, lower.alpha).u, atol=1e-9)
    assert "jumps=True" in repr(mapped)
    assert any("jumps=True" in text.get_text() for text in pn.plot(mapped).get_legend().get_texts())
    pn.save(tmp_path / "wells.npz", mapped)
    assert_allclose(pn.load(tmp_path / "wells.npz", WELLS).lower_elsewhere.f, lower.f)
    with pytest.warns(UserWarning, match="lower_elsewhere"):
        pn.save_c(tmp_path / "wells.c", mapped)


def test_the_lowest_sheet_has_nothing_to_admit():
    mapped = pn.atlas(WELLS, -1.0, [0, 0], (-1, 1), **COARSE)
    assert len(mapped.lower_elsewhere) == 0
    assert "jumps" not in repr(mapped)


def test_with_jumps_what_the_samples_find_is_mapped(monkeypatch):
    """The first search is made to find nothing."""
    more_seeds, calls = Search.more_seeds, []

    def at_first_blind(search, front):
        search._restarts = search._restarts if calls else []
        calls.append(search)
        return more_seeds(search, front)

    monkeypatch.setattr(Search, "more_seeds", at_first_blind)
    mapped = pn.atlas(WELLS, 1.0, [0, 0], (-1, 1), jumps=1, **COARSE)
    assert len(calls) == 2
    assert len(mapped.lower_elsewhere) == 0
    assert mapped([0.5, 0.5]).u < 0


@pytest.mark.parametrize("cells", [4, 16])
def test_the_error_covers_interpolation_beside_a_fold(cells):
    problem = pn.Problem(lambda u, a: u**3 / 3 - (a[0] + jnp.sin(2 * a[1]) / 3) * u, lower=-2.0)
    mapped = pn.atlas(problem, 1.0, [0.8, 0], (-1, 1), cells=cells, tol=1.0)
    samples = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    exact = np.sqrt(np.maximum(samples[:, 0] + np.sin(2 * samples[:, 1]) / 3, 0))
    worst = np.nanmax(np.abs(mapped.interpolate(samples) - exact) / np.maximum(exact, 1))
    assert worst / 1.5 < mapped.error < 3 * worst
