"""What differs between the machines on which the package is installed."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import pnlp_jax as pn
from pnlp_jax.backend import cgroups, devices

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
BARE_NOTEBOOK = """
import sys, types, warnings
shell = types.SimpleNamespace(config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell, version_info=(9, 0))
sys.modules["ipykernel.zmqshell"] = types.ModuleType("zmqshell")
sys.modules["ipywidgets"] = sys.modules["pymetis"] = None
with warnings.catch_warnings(record=True) as caught:
    import pnlp_jax
assert "tqdm.notebook" in sys.modules
print([str(w.message) for w in caught if not issubclass(w.category, DeprecationWarning)])
"""


def test_the_version_is_that_of_the_distribution():
    assert pn.__version__ == PROJECT["version"]


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(system, machine, has_wheel):
    (pymetis,) = (r for r in map(Requirement, PROJECT["dependencies"]) if r.name == "pymetis")
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": "3.13"}
    assert pymetis.marker.evaluate(platform) == has_wheel


def test_importing_is_silent_without_ipywidgets_and_pymetis():
    run = subprocess.run([sys.executable, "-c", BARE_NOTEBOOK], capture_output=True, timeout=300)
    assert run.stdout.strip() == b"[]", run.stderr


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 1000}),
        ("0::/a", {"a/memory.max": 1000, "memory.max": 2000, "b/memory.max": 10}),
        ("3:cpu:/b\n2:memory:/a/b", {"memory/a/memory.limit_in_bytes": 1000, "b/memory.max": 10}),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 1000}),
        ("nonsense", {"memory.max": 1000}),
    ],
)
def test_the_memory_limit_is_the_least_of_the_enclosing_groups(
    membership, files, tmp_path, monkeypatch
):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    assert devices.memory_limit() == 1000
