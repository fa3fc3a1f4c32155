"""Atlases as mesh files."""

import re
import shutil
import tempfile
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
# meshio writes most names as they come. By format: the characters that would end a name, and the
# names that the format uses itself.
_DELIMITERS = {"avsucd": ",", "tecplot": '",=', "h5m": "/", "hmf": "/", "med": "/"}
_RESERVED = {"ply": tuple("xyz"), "tecplot": (*"xyzXYZ", "region", "region_kind")}


@lenient
def save_mesh(path: PathLike, atlas: Atlas, *, height: str = "f") -> None:
    """Write an atlas of one to three parameters to a mesh file, such as .vtu for ParaView.

    Every numeric column of `table` becomes point data, and each cell gets its ``region`` and
    ``region_kind``. It needs meshio: install the extra ``mesh``.

    Args:
        path: The file. Its suffix chooses the format.
        atlas: The `Atlas`.
        height: The column that serves as the next coordinate after one or two parameters.

    Raises:
        ImportError: If meshio is not installed.
        ValueError: If the atlas has more than three parameters, or `height` names no column.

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
    formats = meshio.extension_to_filetypes.get(target.suffix.lower(), [""])
    names = _field_names(list(columns), formats[0])
    data = {n: np.nan_to_num(v.astype(float)) for n, v in zip(names, columns.values(), strict=True)}
    cell_data: Any = {"region": [atlas.simplex_regions], "region_kind": [kinds]}
    _write(target, meshio.Mesh(coordinates, [(_CELL_TYPES[d], atlas.simplices)], data, cell_data))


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


def _write(target: Path, mesh: Any) -> None:
    """Some formats are several files that name each other, so all are drafted under their names."""
    with tempfile.TemporaryDirectory() as folder:
        mesh.write(Path(folder, target.name))
        for draft in sorted(Path(folder).iterdir(), key=lambda file: file.name == target.name):
            with draft.open("rb") as source, replacing(target.with_name(draft.name)) as file:
                shutil.copyfileobj(source, file)
