"""Whatever the user calls things, tables, meshes and pictures keep both the names and the data."""

import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

import pnlp_jax as pn
from pnlp_jax.backend.trees import Packing, replace
from pnlp_jax.model.layout import Layout

VERSION_1 = Path(__file__).parents[1] / "data" / "version_1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def parts(item):
    yield item
    if dataclasses.is_dataclass(item):
        item = [getattr(item, field.name) for field in dataclasses.fields(item)]
    for part in item if isinstance(item, list | tuple) else ():
        yield from parts(part)


def stored(kind, u=(), alpha=(), rows=()):
    """A stored result with its first names replaced, which spares compiling a problem for each."""

    def rename(record, field, new, old):
        object.__setattr__(record, field, (*new, *old[len(new) :])[: len(old)])

    result = pn.load(VERSION_1 / f"{kind}.npz")
    for layout in [part for part in parts(result) if isinstance(part, Layout)]:
        rename(layout.u, "names", u, layout.u.labels("u"))
        rename(layout.alpha, "names", alpha, layout.alpha.labels("alpha"))
        rename(layout, "row_names", rows, layout.row_labels)
    return result


def assert_same_columns(table, plain):
    for ours, theirs in zip(table.values(), plain.values(), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("kind", ["Solution", "Curve", "Diagram", "Homotopy", "Atlas"])
def test_a_variable_may_be_called_like_any_column_of_ours(kind):
    result = stored(kind, u=["first"])
    plain, layout = pn.table(result), next(p for p in parts(result) if isinstance(p, Layout))
    for name in list(plain)[layout.alpha.size + layout.variables :]:
        if "first" not in name:
            table = pn.table(stored(kind, u=[name]))
            assert_same_columns(table, plain)
            assert_array_equal(table[f"u.{name}"], plain["first"])


def test_a_renamed_column_displaces_no_other():
    table = pn.table(stored("Atlas", u=["f", "u.f"], rows=["limit", "limit"]))
    assert_same_columns(table, plain := pn.table(stored("Atlas")))
    assert_array_equal(table["u.f"], plain["y"])


def test_objectives_leaders_and_followers_keep_their_columns():
    front = stored("ParetoFront")
    alike = replace(front, packing=replace(Packing.of(np.zeros(2)), names=front.labels))
    assert_same_columns(pn.table(alike), pn.table(front))

    game = stored("BilevelSolution")
    x, y = game.starts.x, game.starts.y
    table = pn.table(replace(game, starts=replace(game.starts, x={"F": x}, y={"F": y})))
    assert list(table) == ["x.F", "y.F", "F", "status"]
    assert_same_columns(table, pn.table(game))


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "ply", "avs", "dat", "msh"])
@pytest.mark.parametrize(
    "names",
    [["T<Tmax", 'a&"b"', "θ,=1", "c\td"], ["x", "kind", "a b", "a_b"], ["region", "Z", "a", "b"]],
)
@pytest.mark.filterwarnings("ignore:.*will lack the regions")
def test_meshes_keep_every_column(suffix, names, tmp_path):
    atlas = stored("Atlas", alpha=names[:2], u=names[2:])
    pn.save_mesh(path := tmp_path / f"mesh.{suffix}", atlas)
    mesh, table = meshio.read(path), pn.table(atlas)
    assert_allclose(mesh.points[:, :2], atlas.points.alpha, atol=1e-12)
    mesh.point_data.pop("gmsh:dim_tags", None)
    assert len(mesh.point_data) == len(table)
    for ours, theirs in zip(list(mesh.point_data.values())[:5], table.values(), strict=False):
        assert_allclose(ours, theirs, atol=1e-12)
    if suffix == "vtu":
        for name in set(names) - {"kind", "a b"}:
            assert_array_equal(mesh.point_data[name.replace("\t", "_")], table[name])


def sweep_over(parameters, **names):
    """The stored sweep has three parameters, of which the last varies."""
    sweep = stored("Solution", **names)
    packing = replace(Packing.of(np.zeros(parameters)), names=names.get("alpha", "ab")[:parameters])
    layout = replace(sweep.layout, alpha=packing)
    return replace(sweep, alpha=sweep.alpha[:, -parameters:], layout=layout)


MARKUP = {  # as mathematics, none of these can be drawn
    "u": ("_u$_$", "_v$_$", "_w$_$"),
    "alpha": ("_a$_$", "_b$_$", "_c$_$"),
    "rows": ("_g$_$",),
}


@pytest.mark.parametrize(
    ("make", "options", "shown"),
    [
        (lambda: sweep_over(1, **MARKUP), {}, "auvw"),
        (lambda: sweep_over(2, **MARKUP), {"show": 0}, "abu"),
        (lambda: sweep_over(2, **MARKUP), {"show": "regions"}, "abu"),
        (lambda: stored("Solution", **MARKUP), {"show": "_u$_$"}, "cu"),
        (lambda: stored("Solution", **MARKUP)[0], {}, "uvw"),
        (lambda: stored("Curve", **MARKUP), {}, "au"),
        (lambda: stored("Atlas", **MARKUP), {"show": 0}, "abug"),
        (lambda: stored("Atlas", **MARKUP), {"fixed": {1: 0.0}}, "abug"),
        (lambda: stored("Minimax", **MARKUP), {}, "ab"),
        (lambda: stored("Controller", **MARKUP), {}, "ab"),
        (lambda: replace(stored("ParetoFront"), labels=MARKUP["u"][:2]), {}, "uv"),
    ],
)
def test_pictures_show_names_as_they_are(make, options, shown):
    figure = pn.plot(make(), **options).figure
    figure.draw_without_rendering()
    written = " ".join(text.get_text() for text in figure.findobj(Text))
    assert all(f"_{letter}$_$" in written for letter in shown)


@pytest.mark.parametrize("name", ["t", "f"])
def test_a_curve_draws_the_variable_whatever_its_name(name):
    ours, plain = (pn.plot(stored("Curve", u=[label]), show=(0, name)) for label in (name, "v"))
    assert_array_equal(ours.lines[0].get_xydata(), plain.lines[0].get_xydata())


def test_a_variable_called_f_is_not_taken_for_the_objective():
    ours, plain = (pn.plot(sweep_over(1, u=[label]), show="f") for label in "fv")
    assert_array_equal(ours.lines[0].get_xydata(), plain.lines[0].get_xydata())
    ours, plain = (pn.plot(stored("Atlas", u=[label]), fixed={1: 0.0}) for label in "fv")
    assert ours.get_ylim() == plain.get_ylim()


def legend_of(result, **options):
    legend = pn.plot(result, **options).get_legend()
    return legend and [text.get_text() for text in legend.get_texts()]


def test_points_are_drawn_by_place_and_named_by_their_outcome():
    sweep = stored("Solution")
    ax = pn.plot(sweep, show=-1)
    assert ax.get_ylabel() == "shares"
    assert_array_equal(ax.collections[0].get_offsets()[:, 1], sweep.u[:, 2])
    failed = replace(sweep, status=sweep.status.at[0].set(pn.Status.INFEASIBLE))
    assert legend_of(failed) == ["infeasible", "minimum"]
    assert legend_of(failed, legend=False) is None
    assert legend_of(sweep_over(1), legend=False) is None
    assert_array_equal([bar.get_width() for bar in pn.plot(sweep[3]).patches], sweep.u[3])


def test_the_legend_counts_the_starts_that_are_off_the_scale():
    assert legend_of(stored("BilevelSolution")) == [
        "success",
        "stalled (9 off the scale)",
        "solution",
    ]
