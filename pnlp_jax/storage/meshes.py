"""Atlases as mesh files."""

import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from ..backend.strictness import lenient
from ..fileformat.atomic import PathLike, replacing
from ..manifold.result import Atlas
from .export import table
from .names import distinct

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
_CURE = "Use .vtu, .vtk or .msh, which keep everything."
# What meshio writes, by format. It leaves out the rest, mostly in silence.
_WITH_ALL_DATA = {"avsucd", "gmsh", "hmf", "med", "tecplot", "vtk", "vtu", "xdmf"}
_WITH_POINT_DATA = {*_WITH_ALL_DATA, "exodus", "ply"}
_WITH_CELL_DATA = {*_WITH_ALL_DATA, "dolfin-xml"}
_DIMENSIONS = {
    **dict.fromkeys(["obj", "off", "stl", "wkt"], (2,)),
    **dict.fromkeys(["cgns", "flac3d", "su2", "tetgen"], (3,)),
    **dict.fromkeys(["dolfin-xml", "ugrid"], (2, 3)),
    "ply": (1, 2),
}
# meshio writes most names as they come. By format: the characters that would end a name, and the
# names that the format uses itself.
_DELIMITERS = {"avsucd": ",", "gmsh": '"', "tecplot": '",=', "h5m": "/", "hmf": "/", "med": "/"}
_RESERVED = {
    "gmsh": ("gmsh:dim_tags",),
    "ply": tuple("xyz"),
    "tecplot": (*"xyzXYZ", "region", "region_kind"),
}


@lenient
def save_mesh(path: PathLike, atlas: Atlas, *, height: str = "f") -> None:
    """Write an atlas of one to three parameters to a mesh file, such as .vtu for ParaView.

    Every numeric column of `table` becomes point data, and each cell gets its ``region`` and
    ``region_kind``. It needs meshio: install the extra ``mesh``.

    Args:
        path: The file. Its suffix chooses the format, and .msh is Gmsh's. A warning says what a
            format cannot hold.
        atlas: The `Atlas`.
        height: The column that serves as the next coordinate after one or two parameters.

    Raises:
        ImportError: If meshio is not installed, or a package that the format needs.
        ValueError: If the atlas has more than three parameters, the format is unknown or lacks its
            cells, or `height` names no column.

    Example:
        >>> import pathlib, tempfile
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> atlas = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "atlas.vtu")
        ...     pn.save_mesh(path, atlas)
        ...     "UnstructuredGrid" in path.read_text()
        True
    """
    try:
        import meshio
    except ImportError as error:
        raise ImportError('`save_mesh` needs meshio. Install it: pip install ".[mesh]"') from error
    if not isinstance(atlas, Atlas):
        raise TypeError(f"`atlas` must be an Atlas, not a {type(atlas).__name__}.")
    count, d = len(atlas.points), atlas.box.shape[1]
    if d not in _CELL_TYPES:
        raise ValueError(f"Mesh files hold up to 3 dimensions, but `atlas` has {d}. Use `table`.")
    columns = table(atlas) | {"kind": np.asarray(atlas.points.kind)}
    if height not in columns:
        raise ValueError(f"`height` must be one of {list(columns)[:12]}, but it is {height!r}.")
    target = Path(path)
    alpha = np.asarray(atlas.points.alpha).reshape(count, d)
    coordinates = np.column_stack([alpha, columns[height], np.zeros(count)])[:, :3]
    kinds = np.array([int(region.kind) for region in atlas.regions], int)[atlas.simplex_regions]
    file_format = _format_of(target, meshio.extension_to_filetypes, d)
    names = _field_names(list(columns), file_format)
    data = {n: np.nan_to_num(v.astype(float)) for n, v in zip(names, columns.values(), strict=True)}
    cell_data: Any = {"region": [atlas.simplex_regions], "region_kind": [kinds]}
    mesh = meshio.Mesh(coordinates, [(_CELL_TYPES[d], atlas.simplices)], data, cell_data)
    holders = {"the table's columns": _WITH_POINT_DATA, "the regions": _WITH_CELL_DATA}
    if lost := [part for part, formats in holders.items() if file_format not in formats]:
        message = f"{target.name} will lack {' and '.join(lost)}, which its format cannot hold."
        warnings.warn(f"{message} {_CURE}", stacklevel=3)
    try:
        _write(target, mesh, file_format)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"The format of {target.name} needs {error.name}. Install it: pip install {error.name}"
        ) from error
    except (meshio.WriteError, AttributeError) as error:
        raise ValueError(f"meshio cannot write {target.name}: {error!r}. {_CURE}") from error


def _format_of(target: Path, by_suffix: dict[str, list[str]], d: int) -> str:
    suffixes = [suffix for suffix in by_suffix if target.name.lower().endswith(suffix)]
    if not suffixes:
        raise ValueError(f"`path` = {target.name!r} has the suffix of no mesh format. {_CURE}")
    formats = by_suffix[max(suffixes, key=len)]
    file_format = "gmsh" if "gmsh" in formats else formats[0]  # meshio would choose ANSYS
    if d not in _DIMENSIONS.get(file_format, _CELL_TYPES):
        raise ValueError(
            f"The format of `path` = {target.name!r} has no {_CELL_TYPES[d]} cells, which an atlas "
            f"of {d} parameters needs. {_CURE}"
        )
    return file_format


def _field_names(names: list[str], file_format: str) -> list[str]:
    unwritable = re.compile(rf"[\s\x00-\x1f{_DELIMITERS.get(file_format, '')}]")
    spelt = {name: unwritable.sub("_", name) for name in names}
    # Of two names that are now spelt alike, the one that needed no change keeps its own.
    order = sorted(names, key=lambda name: spelt[name] != name)
    unique = distinct([("data", spelt[name]) for name in order], _RESERVED.get(file_format, ()))
    spelt |= zip(order, unique, strict=True)
    return [_escaped(name, file_format) for name in spelt.values()]


def _escaped(name: str, file_format: str) -> str:
    if file_format == "vtu":  # ASCII, as meshio writes in the locale's encoding and declares none
        return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
    return name


def _write(target: Path, mesh: Any, file_format: str) -> None:
    """Some formats are several files that name each other, so all are drafted under their names."""
    with tempfile.TemporaryDirectory() as folder:
        mesh.write(Path(folder, target.name), file_format)
        for draft in sorted(Path(folder).iterdir(), key=lambda file: file.name == target.name):
            with draft.open("rb") as source, replacing(target.with_name(draft.name)) as file:
                shutil.copyfileobj(source, file)
