"""The notebooks run. Each checks its own answer, and draws it."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
FEWER_SAMPLES = {
    "7_power_network": ("np.linspace(1, 0.02, 70)", "np.linspace(1, 0.02, 4)"),
    "9_design_under_uncertainty": ("SAMPLES = 10_000", "SAMPLES = 4"),
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_with_small_outputs(path):
    """`python notebooks/refresh.py` stores them."""
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])
    assert path.stat().st_size < 300_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    shutil.copytree(path.parent / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    namespace = {"__name__": "__main__"}
    text, (many, few) = path.read_text("utf-8"), FEWER_SAMPLES.get(path.stem, ("", ""))
    assert many in text
    for number, cell in enumerate(json.loads(text.replace(many, few))["cells"]):
        if cell["cell_type"] == "code":
            source = "".join(cell["source"])
            exec(compile(source, f"{path.name}, cell {number}", "exec"), namespace)
    assert plt.get_fignums()
    for number in plt.get_fignums():
        figure = plt.figure(number)
        assert all(ax.has_data() for ax in figure.axes)
        figure.savefig(tmp_path / f"{path.stem}_{number}.png", dpi=70)
    plt.close("all")
