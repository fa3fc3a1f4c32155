"""The text of the C file."""

import string

import jax
import numpy as np

from ...applications.control.controller import OVERSHOOT, Controller
from ...core.status import Status
from ...fileformat.atomic import PathLike, replacing
from ...manifold.reading.lookup import INSIDE, WALL_SLACK, Index
from ...manifold.result import Atlas
from .pieces import FLAT, Pieces, find_pieces
from .syntax import in_comment, require_identifier, table
from .tree import Tree, build_tree

# In the code, @ stands for the prefix of the file's own names.
_HEAD = """\
/* A piecewise linear law, written by pnlp_jax from an atlas with the status $status.
 *
 * $name returns 0 and writes u. It returns 1 if alpha is NaN or outside the box, and 2 if the map
 * has no minimiser there; u is then left as it was. It keeps no state and calls nothing.
 * Do not compile it with -ffast-math, which may remove the test for NaN.
 *
$legend
 *
 * $polytopes polytopes, $simplices simplices, $laws affine laws.
 */

int $name(const double *alpha, double *u);
"""
_AFFINE = """\
/* A row holds slopes and then a constant, and t is the place in the box, from 0 to 1. */
static double @affine(const double *row, const double *t)
{
    double sum = row[$d];
    for (int k = 0; k < $d; ++k) sum += row[k] * t[k];
    return sum;
}

static int @apply(long which, const double *t, double *u)
{
    for (long i = 0; i < $n; ++i) u[i] = @affine(@laws + (which * $n + i) * ($d + 1), t);
    return 0;
}
"""
_IN_POLYTOPE = """\
static int @in_polytope(long polytope, const double *t)
{
    for (long j = @first_plane[polytope]; j < (long)@first_plane[polytope + 1]; ++j)
        if (@affine(@planes + j * ($d + 1), t) > $margin) return 0;
    return 1;
}
"""
_IN_SIMPLEX = """\
/* If so, it has also written the barycentric coordinates. */
static int @in_simplex(long simplex, const double *a, double *weights)
{
    const double *origin = @nodes + (long)@corners[simplex * ($d + 1)] * $d;
    const double *row = @inverses + simplex * $d * $d;
    double rest = 0;
    for (int j = 1; j <= $d; ++j, row += $d) {
        double weight = 0;
        for (int k = 0; k < $d; ++k) weight += row[k] * (a[k] - origin[k]);
        if (weight < $inside) return 0;
        rest += weights[j] = weight;
    }
    weights[0] = 1 - rest;
    return weights[0] >= $inside;
}

static double @mix(const double *values, long stride, long simplex, const double *weights)
{
    double sum = 0;
    for (int j = 0; j <= $d; ++j)
        sum += weights[j] * values[(long)@corners[simplex * ($d + 1) + j] * stride];
    return sum;
}
"""
# Each line comes with the parts of the law that need it.
_FUNCTION = (
    ("", "int $name(const double *alpha, double *u)\n{"),
    ("", "    double a[$d];\n    long node = 0;"),
    ("laws", "    double t[$d];"),
    ("simplices", "    double weights[$d + 1], lowest = 0;\n    long best = -1;"),
    ("values", "    double chosen[$d + 1] = {0};"),
    ("", "    for (int k = 0; k < $d; ++k) {"),
    ("", "        const double low = @box[k], high = @box[$d + k];"),
    ("", "        const double slack = $slack * (high - low);"),
    ("", "        if (!(alpha[k] >= low - slack && alpha[k] <= high + slack)) return 1;"),
    ("", "        a[k] = alpha[k] < low ? low : alpha[k] > high ? high : alpha[k];"),
    ("laws", "        t[k] = (a[k] - low) / (high - low);"),
    ("", "    }"),
    ("forks", "    while (node < $forks)"),
    ("forks", "        node = @children[2 * node + (a[@axes[node]] > @cuts[node])];"),
    ("forks", "    node -= $forks;"),
    ("", "    for (long i = @first_piece[node]; i < (long)@first_piece[node + 1]; ++i) {"),
    ("", "        const long piece = @pieces[i], simplex = piece - $polytopes;"),
    ("polytopes", "        if (simplex < 0 && @in_polytope(piece, t)) return @apply(piece, t, u);"),
    ("simplices", "        if (simplex >= 0 && @in_simplex(simplex, a, weights)) {"),
    ("simplices", "            const double f = @mix(@objective, 1, simplex, weights);"),
    ("simplices", "            if (best >= 0 && f >= lowest) continue;"),
    ("simplices", "            best = simplex;\n            lowest = f;"),
    ("values", "            for (int j = 0; j <= $d; ++j) chosen[j] = weights[j];"),
    ("simplices", "        }"),
    ("", "    }"),
    ("shared", "    if (best >= 0 && (long)@law_of[best] < $laws)"),
    ("shared", "        return @apply(@law_of[best], t, u);"),
    ("values", "    if (best >= 0) {\n        for (long i = 0; i < $n; ++i)"),
    ("values", "            u[i] = @mix(@values + i, $n, best, chosen);\n        return 0;\n    }"),
    ("", "    return 2;\n}\n"),
)


def save_c(path: PathLike, atlas: Atlas | Controller, name: str = "law") -> None:
    """Write the law in an atlas as one C99 file, which allocates nothing and needs no library.

    The file defines one function::

        int law(const double *alpha, double *u);

    It returns 0 and writes what `Atlas.interpolate` gives, flattened in the order of
    `jax.tree.leaves`. It returns 1 if `alpha` is NaN or outside the box, and 2 where the map has
    no minimiser; `u` is then left as it was.

    Args:
        path: The file.
        atlas: An `Atlas`, which may have been loaded without its problem. Or a `Controller`, for
            a smaller file that gives only the control to apply now, as
            ``Controller(atlas, exact=False)`` does.
        name: That of the function, and the prefix of all else in the file.

    Raises:
        ValueError: If `name` is no identifier that C leaves free, or the atlas has no minimisers.

    Example:
        >>> import pathlib, tempfile
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> atlas = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "clip.c")
        ...     pn.save_c(path, atlas, name="clip")
        ...     "int clip(const double *alpha, double *u)" in path.read_text()
        True
    """
    if not isinstance(atlas, Atlas | Controller):
        raise TypeError(f"`atlas` must be an Atlas or a Controller, not a {type(atlas).__name__}.")
    require_identifier(name)
    mapped = atlas.atlas if isinstance(atlas, Controller) else atlas
    mapped._warn_of_shortfall()
    layout, index = mapped.points.layout, jax.tree.map(np.asarray, mapped._index)
    columns, slack = np.arange(layout.u.size), WALL_SLACK
    if isinstance(atlas, Controller):
        columns, slack = layout.u.unpack(columns)["controls"][0], OVERSHOOT
    values = index.w[:, columns]
    pieces = find_pieces(index, values, np.asarray(mapped._system.lengths)[columns])
    if not np.any(pieces.piece_of >= 0):
        raise ValueError("`atlas` holds no minimisers, so there is no law. See its `status`.")
    tree = build_tree(index, pieces)

    inputs, outputs = layout.alpha.labels("alpha"), layout.u.labels("u")
    legend = [f"alpha[{k}]: {inputs[k]}, from {a} to {b}" for k, (a, b) in enumerate(index.box.T)]
    legend += [f"u[{i}]: {outputs[column]}" for i, column in enumerate(columns)]
    counts = {
        "forks": len(tree.cuts),
        "laws": len(pieces.laws),
        "polytopes": len(pieces.planes),
        "simplices": len(pieces.simplices),
        "shared": len(pieces.laws) - len(pieces.planes),
        "values": np.sum(pieces.simplex_laws == len(pieces.laws)),
    }
    helpers = {"laws": _AFFINE, "polytopes": _IN_POLYTOPE, "simplices": _IN_SIMPLEX}
    code = [text for part, text in helpers.items() if counts[part]]
    code.append("\n".join(line for part, line in _FUNCTION if not part or counts[part]))

    def filled(text: str) -> str:
        return string.Template(text.replace("@", f"{name}_")).substitute(
            counts,
            name=name,
            status=Status(mapped.status).name,
            legend="\n".join(f" *   {in_comment(line)}" for line in legend),
            d=len(inputs),
            n=len(columns),
            slack=slack,
            inside=INSIDE,
            margin=2 * FLAT,  # so that no gap opens between neighbours
        )

    tables = _tables(index, values, pieces, tree)
    used = [table(f"{name}_{key}", v) for key, v in tables.items() if f"@{key}" in "".join(code)]
    with replacing(path) as file:
        file.write("\n".join([filled(_HEAD), *used, "", *map(filled, code)]).encode("ascii"))


def _tables(index: Index, values: np.ndarray, pieces: Pieces, tree: Tree) -> dict:
    corners, d = index.corners[pieces.simplices], index.box.shape[1]
    # Only the nodes of simplices without a law need values, so these come first.
    valued = np.unique(corners[pieces.simplex_laws == len(pieces.laws)])
    nodes = np.append(valued, np.setdiff1d(corners, valued))
    number = np.zeros(len(values), int)
    number[nodes] = np.arange(len(nodes))
    return {
        "box": index.box,
        "axes": tree.axes,
        "cuts": tree.cuts,
        "children": tree.children,
        "first_piece": np.cumsum([0, *map(len, tree.leaves)]),
        "pieces": [piece for leaf in tree.leaves for piece in leaf],
        "laws": pieces.laws,
        "first_plane": np.cumsum([0, *map(len, pieces.planes)]),
        "planes": np.vstack([np.zeros((0, d + 1)), *pieces.planes]),
        "corners": number[corners],
        "inverses": index.inverse[pieces.simplices],
        "law_of": pieces.simplex_laws,
        "nodes": index.w[nodes, -d:],
        "objective": index.f[nodes],
        "values": values[valued],
    }
