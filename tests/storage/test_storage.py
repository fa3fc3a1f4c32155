"""Saved results, checkpoints, tables and meshes."""

import dataclasses
import io
import json
import os
import pickle
import re
import signal
import stat
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import ClassVar, NamedTuple

import equinox as eqx
import examples
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnlp_jax as pn
from pnlp_jax.fileformat import archive
from pnlp_jax.fileformat.atomic import replacing
from pnlp_jax.fileformat.checkpoint import Checkpoint
from pnlp_jax.fileformat.codec import Decoder, record_classes
from pnlp_jax.manifold.growth import seeding
from pnlp_jax.model.compile import prepare
from pnlp_jax.storage.attach import RESULTS

TESTS = Path(__file__).parents[1]
VERSION_1 = TESTS / "data" / "version_1"
USES = {  # something that each type is used for, and the answer
    "Solution": (lambda r: r[-1].u, [0, 0, 1]),
    "Explanation": (lambda r: r.solution.u, np.roots([1, 0, -1, 0.1]).max()),
    "Points": (lambda r: r[0].u, [0.6, 0.8]),
    "Curve": (lambda r: np.sort(r.at(0.0).u), [-1, 0, 1]),
    "Path": (lambda r: r.events.alpha[: r.count], np.array([2, -2]) / 27**0.5),
    "Diagram": (lambda r: np.sort(r.at(0.0).u), [-1, 0, 1]),
    "Homotopy": (lambda r: r.points[0].u, np.roots([4, 0, -4, 0.5]).min()),
    "Atlas": (lambda r: r.at([0.6, 0.8]).u, [[0.6, 0.8]]),
    "BoundaryCurve": (lambda r: r.cusps.alpha, [[0, 0]]),
    "Adequacy": (lambda r: r.atlas.at(r.nominal.alpha).u, [[0.24, 0.32]]),
    "BilevelSolution": (lambda r: [r.x, r.y], [1, 1 / 3]),
    "Controller": (lambda r: r([0.9, 0.5]), [-0.8]),
    "ParetoFront": (lambda r: np.abs(np.diff(r.at(0.1).u)).max(), 0),
    "Minimax": (lambda r: r.worst_case([0.5, 2.0]), 16.25),
    "WarmStart": (lambda r: np.round(r(examples.RETURNS[-1]), 1), [0, 0, 1]),
}


@pytest.fixture
def path(tmp_path):
    yield tmp_path / "result.npz"
    plt.close("all")


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    assert repr(loaded) == repr(original)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        assert_array_equal(ours, theirs)


def test_every_result_type_has_an_example():
    assert {kind.__name__ for kind in RESULTS} <= set(examples.TYPES) == set(USES)


# A homotopy is slow to compile, so it makes its round trip from the stored file.
@pytest.mark.parametrize("name", [name for name in examples.TYPES if name != "Homotopy"])
def test_round_trip(name, path):
    original = examples.result(name)
    pn.save(path, original)
    bare = pn.load(path)
    assert_same(bare, original)
    assert len(repr(bare).splitlines()) <= (20 if name == "Explanation" else 8)
    assert pn.plot(bare).has_data()
    use = USES[name][0]
    assert_array_equal(use(pn.load(path, examples.problem(name))), use(original))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", examples.TYPES)
def test_version_1_files_load(name, path):
    stored, problem = VERSION_1 / f"{name}.npz", examples.problem(name)
    assert stored.stat().st_size < 100_000
    loaded, (use, answer) = pn.load(stored, problem), USES[name]
    assert type(loaded).__name__ == name
    assert_allclose(use(loaded), answer, atol=1e-7)
    assert pn.plot(pn.load(stored)).has_data()
    pn.save(path, loaded)
    assert_same(pn.load(path, problem), loaded)


@pytest.mark.parametrize("name", examples.UNFINISHED)
def test_version_1_checkpoints_resume(name, path):
    """The release that wrote "small_atlas" scaled it otherwise."""
    run, _ = examples.UNFINISHED[name]
    path.write_bytes((VERSION_1 / f"checkpoint_{name}.npz").read_bytes())
    resumed, whole = run(checkpoint=path), run()
    assert resumed.success
    assert repr(resumed) == repr(whole)
    alpha = 0.1 if name == "explore" else [0.6, 0.7]
    assert_allclose(resumed.at(alpha).u, whole.at(alpha).u, atol=1e-12)


def test_without_its_problem_an_atlas_only_interpolates(path):
    pn.save(path, examples.result("Atlas"))
    bare = pn.load(path)
    assert_allclose(bare.interpolate([0.1, 0.2]), [0.2, 0.4], atol=1e-6)
    for correct in (bare, bare.at):
        with pytest.raises(RuntimeError, match=r"pn.load\(path, problem\)"):
            correct([0.1, 0.2])
    pn.save(path, bare)
    assert_allclose(pn.load(path, examples.disc()).at([0.6, 0.8]).u, [[0.6, 0.8]])


@pytest.mark.parametrize(
    ("name", "wrong", "cause"),
    [
        ("Atlas", lambda: examples.disc(pull=2.001), "f has other values"),
        ("Atlas", lambda: examples.disc(radius=1.001), "constraints have other values"),
        ("Atlas", lambda: examples.disc(upper=5.0), "bounds differ"),
        ("Atlas", examples.portfolio, "shapes differ"),
        ("Atlas", examples.toll, "needs a Problem"),
        ("Solution", lambda: examples.portfolio(examples.RISKS + 0.01), "f has other values"),
        ("Solution", lambda: examples.portfolio(lower=-1.0), "bounds differ"),
        ("Curve", lambda: pn.Problem(examples.well().f, lambda u, t: u - 9), "rows of g"),
        ("BilevelSolution", lambda: examples.toll(2.1), "another value"),
        ("BilevelSolution", examples.well, "needs a Bilevel"),
        ("WarmStart", examples.well, "shapes differ"),
    ],
)
def test_wrong_problem(name, wrong, cause):
    with pytest.raises(pn.LoadError, match=f"{name}.npz.*another problem.*{cause}"):
        pn.load(VERSION_1 / f"{name}.npz", wrong())


class Pair(NamedTuple):
    left: jax.Array
    right: jax.Array


class Layer(eqx.Module):
    weight: jax.Array
    power: int = eqx.field(static=True)


def test_containers_come_back_as_themselves_or_as_stand_ins(path, monkeypatch):
    def f(u, alpha):
        gaps = jnp.array([*u["pair"], *u["layer"].weight]) - alpha["goal"]
        return jnp.sum(gaps ** u["layer"].power)

    guess = {"pair": Pair(0.0, 0.0), "layer": Layer(np.zeros(2), 2)}
    solution = pn.solve(pn.Problem(f), guess, {"goal": np.arange(4.0)})
    pn.save(path, solution)
    loaded = pn.load(path, pn.Problem(f))
    assert_same(loaded, solution)
    assert jax.tree.structure(loaded.u) == jax.tree.structure(guess)

    for name in ("Pair", "Layer"):
        monkeypatch.delattr(sys.modules[__name__], name)
    strange = pn.load(path, pn.Problem(f))
    assert_same(strange, solution)
    assert strange.u["layer"].power == 2
    assert_allclose(pn.table(strange)["pair.right"], 1)
    pn.save(path, strange)
    monkeypatch.undo()
    assert jax.tree.structure(pn.load(path).u) == jax.tree.structure(guess)


@dataclasses.dataclass
class Handle:
    """No pytree. It notes whether an instance has ever been filled in."""

    name: str
    filled: ClassVar[list] = []

    def __del__(self):
        self.filled.append(vars(self))


def test_no_other_class_has_the_name_of_a_saved_one():
    manifests = json.dumps([archive.read(path)[0] for path in VERSION_1.glob("*.npz")])
    saved = set(re.findall(r'"(?:record|enum)": "(\w+)"', manifests))
    names = [kind.__name__ for kind in record_classes()]
    assert "System" in saved
    assert [name for name in saved if names.count(name) > 1] == []


def test_only_pytrees_are_ever_made():
    entry = {"foreign": [__name__, "Handle", []], "fields": {"name": "log"}}
    stand_in = Decoder({}, 0)(entry)
    assert stand_in.name == "log"
    assert not isinstance(stand_in, Handle)
    assert not Handle.filled


def rewritten(path, **members):
    with zipfile.ZipFile(VERSION_1 / "Curve.npz") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, members.get(name.removesuffix(".npy")) or old.read(name))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def header(count):
    fields = {"descr": "<f8", "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), fields)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda p: p.write_bytes(b""), "not an .npz"),
        (lambda p: p.write_text("u,f\n1,2\n"), "not an .npz"),
        (lambda p: np.savez(p, u=np.ones(3)), "not written by pnlp_jax"),
        (lambda p: rewritten(p, format_version=npy(archive.FORMAT_VERSION + 1)), "newer"),
        (lambda p: rewritten(p, a0=header(10**13)), "beyond the limit"),
        (lambda p: rewritten(p, a0=header(10**6)), "shorter than it declares"),
        (lambda p: rewritten(p, a0=npy(np.array([{}]))), "pickled"),
        (lambda p: rewritten(p, pnlp_jax_manifest=npy(np.frombuffer(b"[]", "u1"))), "damaged"),
    ],
)
def test_bad_files_are_refused_by_name_and_cause(write, cause, path):
    write(path)
    with pytest.raises(pn.LoadError, match=f"result.npz: .*{cause}"):
        pn.load(path)


def test_truncated_anywhere(path):
    whole = (VERSION_1 / "Curve.npz").read_bytes()
    for size in np.linspace(2, len(whole) - 1, 20).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(pn.LoadError, match="truncated"):
            pn.load(path)


def test_the_size_limit_is_the_users():
    with pytest.raises(pn.LoadError, match="limit of 100"):
        pn.load(VERSION_1 / "Curve.npz", max_bytes=100)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    path.write_text("old")
    monkeypatch.setattr(archive.os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        pn.save(path, pn.load(VERSION_1 / "Curve.npz"))
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


WRITERS = {
    "result.npz": lambda path: pn.save(path, pn.load(VERSION_1 / "Curve.npz")),
    "mesh.vtu": lambda path: pn.save_mesh(path, pn.load(VERSION_1 / "Atlas.npz")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_saving_again_keeps_links_and_permissions(name, tmp_path):
    write, link, real = WRITERS[name], tmp_path / name, tmp_path / "elsewhere" / ("x" * 250)
    real.parent.mkdir()
    link.symlink_to(real)
    write(link)
    (usual := tmp_path / "usual").touch()
    assert real.stat().st_mode == usual.stat().st_mode

    real.write_text("old")
    real.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(real, 12, 34)
    before = real.stat()
    write(link)
    assert link.is_symlink()
    assert real.stat().st_size > before.st_size
    for field in ("st_mode", "st_uid", "st_gid"):
        assert getattr(real.stat(), field) == getattr(before, field)
    assert list(real.parent.iterdir()) == [real]


def test_the_draft_of_a_private_file_is_private(path):
    path.touch(0o600)
    with replacing(path) as draft:
        assert stat.S_IMODE(os.fstat(draft.fileno()).st_mode) == 0o600


def test_pipes_and_read_only_files_are_not_replaced(path, monkeypatch):
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(OSError, match="pipe or socket"):
        WRITERS[path.name](pipe)
    assert pipe.is_fifo()
    path.touch(0o400)
    if os.geteuid() == 0:  # root may write to anything
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        WRITERS[path.name](path)
    assert not path.read_bytes()


def test_a_failed_mesh_keeps_the_old_file(tmp_path, monkeypatch):
    def half(_, path, file_format):
        path.write_text("half")
        raise OSError("no space")

    (path := tmp_path / "mesh.vtu").write_text("old")
    monkeypatch.setattr(meshio.Mesh, "write", half)
    with pytest.raises(OSError, match="no space"):
        WRITERS[path.name](path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_mesh_of_several_files_is_written_whole(tmp_path):
    with pytest.warns(UserWarning, match="will lack the table's columns,"):
        WRITERS["mesh.vtu"](tmp_path / "mesh.xml")
    written = {file.name for file in tmp_path.iterdir()}
    assert written == {"mesh.xml", "mesh_region.xml", "mesh_region_kind.xml"}


@pytest.mark.parametrize("suffix", ["msh", "vtk", "dat", "ply", "stl", "obj", "inp", "vol.gz"])
def test_a_mesh_keeps_its_fields_or_says_which_it_lacks(suffix, tmp_path, recwarn):
    WRITERS["mesh.vtu"](path := tmp_path / f"mesh.{suffix}")
    said = " ".join(str(w.message) for w in recwarn if "will lack" in str(w.message))
    mesh = meshio.read(path, "gmsh" if suffix == "msh" else None)
    assert ("f" in mesh.point_data) != ("columns" in said)
    assert ("region" in mesh.cell_data) != ("regions" in said)


@pytest.mark.parametrize(
    ("name", "error", "cause"),
    [
        ("mesh.xdmf", ImportError, "pip install h5py"),
        ("mesh.exo", ImportError, "pip install netCDF4"),
        ("mesh.node", ValueError, "has no triangle cells"),
        ("mesh.svg", ValueError, "meshio cannot write mesh.svg"),
        ("mesh.csv", ValueError, "no mesh format"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*will lack")
def test_formats_that_cannot_be_written(name, error, cause, tmp_path, monkeypatch):
    for package in ("h5py", "netCDF4"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(error, match=cause):
        WRITERS["mesh.vtu"](tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_every_error_can_cross_to_another_process():
    kinds = {
        item
        for name, module in list(sys.modules.items())
        if name.startswith("pnlp_jax")
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, BaseException) and item.__module__ == name
    }
    assert pn.LoadError in kinds
    for kind in kinds:
        error = kind(Path("a.npz"), "a cause") if kind is pn.LoadError else kind("a cause")
        error.add_note("in a worker")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), copy.__notes__) == (kind, str(error), ["in a worker"])


def test_names_reach_summaries_tables_and_plots(path):
    atlas = examples.result("Atlas")
    assert "x = 0.6, y = 0.8" in repr(atlas.at([0.6, 0.8])[0])
    assert "active: rim" in repr(atlas.regions)
    frame = pd.DataFrame(pn.table(atlas))
    rim = frame[frame["active: rim"]]
    assert len(rim)
    assert_allclose(np.hypot(rim.x, rim.y), 1, atol=1e-6)
    assert_allclose(rim["multiplier: rim"], 2 * np.hypot(rim.a, rim.b) - 1, atol=1e-6)
    ax = pn.plot(atlas)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert "minimum, active: rim" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", [name for name in examples.TYPES if name != "WarmStart"])
def test_pandas_takes_every_table(name):
    frame = pd.DataFrame(pn.table(pn.load(VERSION_1 / f"{name}.npz")))
    assert len(frame)
    assert len(frame.select_dtypes(float).columns) >= 2


def test_meshio_reads_the_mesh(tmp_path):
    atlas = examples.result("Atlas")
    pn.save_mesh(tmp_path / "disc.vtu", atlas, height="x")
    mesh = meshio.read(tmp_path / "disc.vtu")
    assert_allclose(mesh.points, np.column_stack([atlas.points.alpha, atlas.points.u[:, 0]]))
    assert_array_equal(mesh.cells_dict["triangle"], atlas.simplices)
    assert_array_equal(mesh.cell_data["region"][0], atlas.simplex_regions)
    assert_array_equal(mesh.point_data["active:_rim"], atlas.points.active[:, 0])


RUNS = {
    "explore": "pn.explore(examples.well(), 1.0, 0.1, (-0.2, 0.2), **options)",
    "atlas": "pn.atlas(examples.disc(), [0.0, 0.0], [0.0, 0.0], (-1, 1), tol=0.01, **options)",
}
# The process dies at the worst moment: with a checkpoint written, but not yet in its place.
DOOMED = """
import itertools, os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
import examples, pnlp_jax as pn
saves = itertools.count()
os.fsync = lambda _: next(saves) == int(sys.argv[2]) and os.kill(os.getpid(), signal.SIGKILL)
options = {"checkpoint": sys.argv[1], "checkpoint_every": 1e-9}
"""


@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_goes_on_from_its_checkpoint(name, path, monkeypatch):
    saves = []
    monkeypatch.setattr(archive.os, "fsync", saves.append)

    def run(checkpoint, **options):
        """The result, and the number of saves as a measure of the work done."""
        saves.clear()
        options |= {"checkpoint": checkpoint, "checkpoint_every": 1e-9}
        return eval(RUNS[name], globals(), {"options": options}), len(saves)

    whole, total = run(path.with_name("whole.npz"))
    kept = (total + 1) // 2
    assert kept >= 2
    command = [sys.executable, "-c", DOOMED + RUNS[name], path, str(kept)]
    assert subprocess.run(command, cwd=TESTS, timeout=900).returncode == -signal.SIGKILL
    resumed, rest = run(path)
    assert rest <= total - kept + 1
    assert resumed.success
    assert repr(resumed) == repr(whole)
    pd.testing.assert_frame_equal(*(pd.DataFrame(pn.table(r)) for r in (resumed, whole)))

    with pytest.raises(pn.LoadError, match="other arguments"):
        run(path, keep="all")
    with pytest.raises(pn.LoadError, match="it is a checkpoint"):
        pn.load(path)


def map_disc(path, problem=None, **options):
    options |= examples.COARSE | {"checkpoint": path}
    return pn.atlas(problem or examples.disc(), np.zeros(2), np.zeros(2), (-1, 1), **options)


def test_a_checkpoint_knows_its_guesses_and_seed(path):
    call = {"guesses": [([0.1, 0.2], [0.1, 0.1])], "seed": 2**40}
    map_disc(path, **call)
    assert map_disc(path, **call | {"guesses": [(np.array([0.1, 0.2]), (0.1, 0.1))]}).success
    for change in (
        {"guesses": [([0.1, -0.2], [0.1, 0.1])]},
        {"guesses": [([0.1, 0.2], [0.1, 0.3])]},
        {"seed": 2**40 + 1},
    ):
        with pytest.raises(pn.LoadError, match="other arguments"):
            map_disc(path, **call | change)


def test_a_checkpoint_without_its_guesses_goes_on_only_if_their_seeds_agree(path, monkeypatch):
    fresh_starts, plant = [], seeding.seeded_front
    monkeypatch.setattr(seeding, "seeded_front", lambda *a: fresh_starts.append(1) or plant(*a))
    for alpha, starts_afresh in (([0.1, 0.1], True), ([0.1, 0.1], False), ([0.9, 0.3], True)):
        fresh_starts.clear()
        assert map_disc(path, guesses=[(np.zeros(2), alpha)]).success
        assert bool(fresh_starts) == starts_afresh
        manifest, arrays = archive.read(path)
        del manifest["details"], arrays["format_version"]  # as the first release wrote it
        archive.write(path, manifest, arrays)


def line(u, t):
    return u - t


@pytest.mark.parametrize(
    "other",
    [
        pn.Problem(line, h=line),
        pn.Problem(lambda u, t: line(u, t) + jnp.maximum(t - 0.5, 0) ** 3, g=line),
        pn.Problem(lambda u, t: line(u, t) + jnp.maximum(u - 0.5, 0) ** 3, g=line),
    ],
    ids=["an equality", "elsewhere in the box", "away from the guess"],
)
def test_a_checkpoint_tells_apart_problems_that_agree_at_the_start(other, path):
    def checkpoint(problem):
        return Checkpoint(path, 1.0, *prepare(problem, 0.0, 0.0), np.array([-1.0, 1.0]), "call")

    checkpoint(pn.Problem(line, g=line)).offer(lambda: "state", force=True)
    assert checkpoint(pn.Problem(line, g=line)).restore() == "state"
    with pytest.raises(pn.LoadError, match="another problem"):
        checkpoint(other).restore()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("row", "reordered"),
    [
        (lambda u: u[0] + u[1] + u[2] - 0.6, lambda u: u[2] + u[1] + u[0] - 0.6),
        (lambda u: (u[0] + u[2]) - 2 * u[1], lambda u: (u[0] - u[1]) + (u[2] - u[1])),
    ],
)
def test_a_checkpoint_survives_rounding_and_no_more(row, reordered, unit, path):
    def checkpoint(h, guess=(0.1, 0.2, 0.3, 0.0)):
        problem = pn.Problem(lambda u, t: u @ u, h=lambda u, t: unit * h(u))
        return Checkpoint(path, 1.0, *prepare(problem, list(guess), 0.0), np.array([-1, 1]), "call")

    assert row([0.1, 0.2, 0.3]) != reordered([0.1, 0.2, 0.3])
    checkpoint(row).offer(lambda: "state", force=True)
    assert checkpoint(reordered, (0.1, 0.2, 0.3, 1e-17)).restore() == "state"
    with pytest.raises(pn.LoadError, match="another problem"):
        checkpoint(lambda u: row(u) + 1e-10).restore()


def test_a_file_that_is_held_open_ends_no_run(path, monkeypatch):
    refusals, rename = [], Path.replace

    def as_on_windows(draft, target):
        if refusals:
            raise refusals.pop()
        rename(draft, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("time.sleep", lambda _: None)
    saved = Checkpoint(path, 1.0, *prepare(pn.Problem(line), 0.0, 0.0), np.array([-1, 1]), "call")
    refusals += [PermissionError()] * 2
    saved.offer(lambda: "first", force=True)
    refusals += [PermissionError()] * 100
    with pytest.warns(UserWarning, match="The run goes on"):
        saved.offer(lambda: "second", force=True)
    with pytest.raises(PermissionError, match="Close it"):
        WRITERS[path.name](path)
    assert saved.restore() == "first"
    assert list(path.parent.iterdir()) == [path]


def test_explore_takes_no_curves_with_other_names(path):
    pn.explore(examples.well(), 1.0, 0.1, (-0.2, 0.2), checkpoint=path, max_curves=1)
    named = pn.Problem(examples.well().f, names={"u": ["tilt"]})
    with pytest.raises(pn.LoadError, match="another problem"):
        pn.explore(named, 1.0, 0.1, (-0.2, 0.2), checkpoint=path)


def test_a_damaged_checkpoint_is_refused(path):
    archive.write(path, {"checkpoint": {"array": "missing", "jax": False}}, {})
    with pytest.raises(pn.LoadError, match="damaged"):
        map_disc(path)


def test_a_checkpoint_overwrites_no_result(path):
    pn.save(path, examples.result("Curve"))
    with pytest.raises(pn.LoadError, match="no checkpoint"):
        pn.explore(examples.well(), 1.0, 0.1, (-0.2, 0.2), checkpoint=path)
    assert_same(pn.load(path), examples.result("Curve"))
