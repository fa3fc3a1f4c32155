"""The command line, and pictures of sweeps."""

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.__main__ import main
from pnlp_jax.plotting.sweeps import plot_sweep


def test_prints_a_summary_and_writes_a_picture(tmp_path, capsys):
    picture = tmp_path / "law.png"
    assert main(["--points", "12", "--output", str(picture)]) == 0
    summary = dict(line.split("  ", 1) for line in capsys.readouterr().out.splitlines()[1:])
    assert summary["points solved"].strip() == "144 of 144"
    assert int(summary["active sets"]) == 5  # none, or one or two pushes at either limit
    assert summary["atlas"].endswith(" 1 cusp")
    assert float(summary["worst residual"]) < 1e-8
    assert "run time" in summary
    assert matplotlib.image.imread(picture).std() > 0


def test_oscillator_matches_ipopt():
    case = pn.problems.oscillator()
    states = np.vstack([[[0.1, 0], [0.7, 0.4], [-0.8, -0.2], [0.6, -0.1]], case.grid(12)[4:]])
    solution = pn.sweep(case.problem, case.u0, states)
    assert_allclose(solution.f[:4], [0.03365869, 2.16855687, 2.11906764, 1.09510801], atol=1e-7)


@pytest.mark.parametrize(
    "arguments", [["--points", "1"], ["--output", "missing/law.png"], ["--output", "law.txt"]]
)
def test_bad_options_are_named(arguments, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(arguments)
    assert f"error: {arguments[0]}" in capsys.readouterr().err


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_map_shows_values_regions_and_failures():
    case = pn.problems.oscillator()
    states = case.grid(12)
    states[0], states[1] = np.nan, (0, -3)  # the second is too fast to meet the velocity limit
    solution = pn.sweep(case.problem, case.u0, states)
    ax = Figure().subplots()
    assert plot_sweep(solution, ax, show=0) is ax
    assert legend(ax) == ["infeasible"]
    assert ax.images[0].get_array().min() == solution.u[2:, 0].min()
    assert ax.get_xlim() == pytest.approx((-0.8, 0.7))
    assert legend(plot_sweep(solution, Figure().subplots(), show="regions"))[0] == "none"
    assert legend(plot_sweep(solution[1:2], Figure().subplots())) == ["infeasible"]
    with pytest.raises(ValueError, match=r"`show` must be .* f, u\[0\]"):
        plot_sweep(solution, show="speed")
    with pytest.raises(ValueError, match="one batch axis"):
        plot_sweep(solution[2])


def test_lines_are_sorted_and_break_at_failures():
    problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
    solution = pn.sweep(problem, 0.0, [2.0, -1e200, 0.5])  # f overflows at the second
    ax = plot_sweep(solution, Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata(), [[-1e200, np.nan], [0.5, 0.5], [2, 1]], atol=1e-9)
    assert legend(ax) == ["nonfinite"]
