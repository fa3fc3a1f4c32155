"""What `save_c` writes, through a real compiler."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.backend.trees import replace
from pnlp_jax.storage.embedded import pieces
from pnlp_jax.storage.embedded.syntax import table

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = "-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Werror"
UNTOUCHED = -77.0


@pytest.fixture
def compiled(tmp_path):
    """From an atlas to a function of rows that gives the codes and the outputs; and the source."""
    if COMPILER is None:
        pytest.skip("there is no C compiler")

    def build(atlas, outputs, name="law"):
        source, library = tmp_path / f"{name}.c", tmp_path / f"{name}.so"
        pn.save_c(source, atlas, name=name)
        command = [COMPILER, *STRICT, "-shared", "-fPIC", source, "-o", library]
        run = subprocess.run(command, capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
        function = getattr(ctypes.CDLL(str(library)), name)
        function.argtypes = [np.ctypeslib.ndpointer(float, flags="C")] * 2

        def law(alphas):
            u = np.full((len(alphas), outputs), UNTOUCHED)
            rows = zip(np.ascontiguousarray(alphas, float), u, strict=True)
            return np.array([function(*row) for row in rows]), u

        return law, source.read_text("ascii")

    return build


def agrees(compiled, atlas):
    """At random points in and around the box, on its walls and at the nodes. Returns the numbers
    of polytopes, simplices and affine laws."""
    (low, high), random = atlas.box, np.random.default_rng(0)
    around = low + random.uniform(-0.05, 1.05, (4000, len(low))) * (high - low)
    alphas = np.vstack([around, np.clip(around, low, high)])
    alphas = np.vstack([alphas, np.reshape(atlas.points.alpha, (-1, len(low)))])
    u = atlas.interpolate(alphas.reshape(-1, *atlas.points.alpha.shape[1:]))
    expected = np.hstack([np.reshape(leaf, (len(alphas), -1)) for leaf in jax.tree.leaves(u)])
    law, source = compiled(atlas, expected.shape[1])
    codes, found = law(alphas)
    assert_allclose(found, np.nan_to_num(expected, nan=UNTOUCHED), rtol=1e-13, atol=1e-10)
    assert np.array_equal(codes == 0, np.isfinite(expected[:, 0]))
    return tuple(map(int, re.search(r"(\d+) polytopes, (\d+) simplices, (\d+)", source).groups()))


def planar_atlas(problem, start=(0.0, 0.0), **options):
    return pn.atlas(problem, np.array(start), np.zeros(2), (-1, 1), **examples.COARSE | options)


def test_a_curved_law_beside_an_affine_one(compiled):
    assert agrees(compiled, examples.result("Atlas"))[2] == 1


def test_an_affine_law_is_stored_once_whatever_the_mesh(compiled):
    """The nearest point of a quadrant, where the map ends at a = 0.6."""
    problem = examples.planar(
        lambda x, y, a, b: (x - a - b / 3) ** 2 + (y - b) ** 2,
        lambda x, y, a, b: x - 0.3,
        lambda x, y, a, b: y - 0.1,
        lambda x, y, a, b: 4 * a - 2.1 - x,
    )
    atlas = planar_atlas(problem)
    assert agrees(compiled, atlas) == (len(atlas.regions), 0, len(atlas.regions))
    codes, u = compiled(atlas, 2, "other")[0]([[0.9, 0], [np.nan, 0], [0, np.inf], [0, -1.001]])
    assert codes.tolist() == [2, 1, 1, 1]
    assert np.all(u == UNTOUCHED)


def test_the_lowest_of_two_sheets_on_a_refined_grid(compiled):
    atlas = planar_atlas(examples.cusp(), (1.0, 1.0), tol=0.01)
    assert atlas._index.splits is not None
    agrees(compiled, atlas)


def test_affine_sheets_that_overlap_are_still_compared(compiled):
    problem = examples.planar(
        lambda x, y, a, b: -x * x + (a + b * b) * x / 4 + (y - b) ** 2,
        lambda x, y, a, b: x - 1,
        lambda x, y, a, b: -1 - x,
    )
    atlas = planar_atlas(problem, (0.9, 0.0), guesses=[(np.array([-0.9, 0.0]), np.zeros(2))])
    assert agrees(compiled, atlas)[::2] == (0, 2)


def test_a_controller_from_a_file_gives_only_its_first_move(compiled):
    controller = pn.load(Path(__file__).parents[1] / "data/version_1/Controller.npz")
    states = np.vstack([np.random.default_rng(0).uniform(-1.1, 1.1, (999, 2)), [1.001, 0]])
    law, source = compiled(controller, 1)
    expected = pn.Controller(controller.atlas, exact=False)(states)
    assert_allclose(law(states)[1], np.nan_to_num(expected, nan=UNTOUCHED), rtol=0, atol=1e-10)
    assert "alpha[1]: speed, from -1.0 to 1.0" in source


def test_names_stay_in_their_comment(compiled):
    atlas = examples.result("Atlas")
    layout = atlas.points.layout
    u = replace(layout.u, names=("*/ #error /*", "ends in ??/"))
    alpha = replace(layout.alpha, names=("$d @box\\", "é\n*\\\n/\0\u202e"))
    points = replace(atlas.points, layout=replace(layout, u=u, alpha=alpha))
    law, source = compiled(replace(atlas, points=points), 2, "alpha")
    assert_allclose(law([[0.1, 0.2]])[1], [[0.2, 0.4]])
    assert source.index("#error") < source.index("*/")
    assert "#" not in source[source.index("*/") :]


@pytest.mark.parametrize("name", ["", "2nd", "a-b", "law\n", "é", "f(void);int g", "int", "sin", 3])
def test_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(ValueError, match=r"`name`.*identifier"):
        pn.save_c(tmp_path / "law.c", examples.result("Atlas"), name=name)
    assert not list(tmp_path.iterdir())


def test_there_must_be_a_law(tmp_path):
    with pytest.raises(TypeError, match="`atlas`"):
        pn.save_c(tmp_path / "law.c", None)
    empty = planar_atlas(examples.planar(lambda x, y, a, b: y * y, lambda x, y, a, b: x * x + 1))
    with pytest.raises(ValueError, match="no minimisers"):
        pn.save_c(tmp_path / "law.c", empty)


def test_skew_edges_are_told_from_an_overlap():
    """No face of either tetrahedron separates them."""
    lower = np.array([[-1.0, 0, 0], [1, 0, 0], [0, -1, -1], [0, 1, -1]])
    hull, upper = pieces._polytope(lower, lower[None]), lower[None][..., [1, 0, 2]] * [1, 1, -1]
    assert not pieces._overlaps(*hull, upper + np.array([0, 0, 0.1]))
    assert pieces._overlaps(*hull, upper - np.array([0, 0, 0.1]))


def test_linear_mpc_is_its_13_regions(compiled):
    case = pn.problems.linear_mpc()
    assert agrees(compiled, pn.atlas(case.problem, case.u0, case.alpha0, case.box)) == (13, 0, 13)


def test_one_parameter_far_from_the_origin_and_a_dict_of_variables(compiled):
    problem = pn.Problem(
        lambda u, t: (u["tiny"] * 1e9 - (t - 1e3)) ** 2 + jnp.sum((u["big"] / 1e5 - t + 1e3) ** 2),
        lambda u, t: jnp.sum((u["big"] / 1e5) ** 2) - 4 + (t - 1e3),
    )
    atlas = pn.atlas(problem, {"tiny": 1e-9, "big": np.ones(2)}, 1e3, (999, 1003))
    assert agrees(compiled, atlas)[::2] == (1, 1)


def test_three_parameters(compiled):
    random = np.random.default_rng(0)
    rows, mixing = random.normal(size=(8, 4)), random.normal(size=(4, 3))
    problem = pn.Problem(lambda u, a: jnp.sum((u - mixing @ a) ** 2), lambda u, a: rows @ u - 1)
    atlas = pn.atlas(problem, np.zeros(4), np.zeros(3), (-1, 1))
    assert agrees(compiled, atlas) == (len(atlas.regions), 0, len(atlas.regions))


@pytest.mark.parametrize(
    ("largest", "kind"),
    [(255, "unsigned char"), (65535, "unsigned short"), (65536, "long"), (2**31, "long long")],
)
def test_tables_have_types_that_c99_makes_wide_enough(largest, kind):
    assert table("t", [0, largest]).startswith(f"static const {kind} t[]")


def test_a_law_with_a_reference_and_a_limit_on_moves(compiled):
    problem, guess = pn.control_problem(
        *(lambda x, u, goal: u, lambda x, u, goal: (u[0] - goal) ** 2, 0.0, 0.0),
        **{"duration": 1.0, "intervals": 1, "parameters": [0.0], "varying": True},
        **{"state_upper": 1.0, "move_limit": 0.5, "move_cost": 1.0},
    )
    controller = pn.Controller(pn.atlas(problem, guess, [0, 0, 0], (-0.7, 0.7), cells=2))
    alphas = np.random.default_rng(0).uniform(-0.7, 0.7, (500, 3))
    (state, goal, last), (codes, u) = alphas.T, compiled(controller, 1)[0](alphas)
    expected = np.minimum(np.clip((goal + last) / 2, last - 0.5, last + 0.5), 1 - state)
    assert not codes.any()
    assert np.abs(u[:, 0] - expected).max() < 1e-9
