"""Map the unit d-sphere, beside table 5.1 of the POPAK dissertation.

POPAK's times are the printed ones, from a far older machine. Each grid is sized to give about as
many nodes as POPAK placed.

Usage: python -m experiments.papers.atlas_sphere [--only D,N ...]
"""

import argparse
import itertools
import math

import jax
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed
from pnlp_jax.manifold.mesh.facets import row_groups

# (d, n): nodes and seconds. A star marks the runs that POPAK did not complete.
POPAK = {
    (1, 1): (72, "0.661"),
    (1, 5): (69, "0.621"),
    (1, 10): (63, "0.681"),
    (1, 50): (79, "1.98"),
    (1, 100): (101, "6.47"),
    (1, 150): (117, "15.1"),
    (1, 248): (140, "64.0"),
    (2, 1): (1660, "65.8"),
    (2, 5): (1689, "93.6"),
    (2, 10): (1586, "101"),
    (2, 50): (2044, "510"),
    (2, 100): (3042, "1160*"),
    (3, 1): (3934, "21500*"),
    (3, 5): (1051, "2880*"),
}
COARSE_CELLS = {(4, 1): 6, (5, 1): 4}


def cells_for(nodes: int, d: int, width: float) -> int:
    """Each tick inside the unit ball gives two nodes, and each grid line through it two folds."""

    def expected(cells: int) -> float:
        def ticks_in_ball(k: int) -> float:
            return math.pi ** (k / 2) / math.gamma(k / 2 + 1) * (cells / width) ** k

        return 2 * ticks_in_ball(d) + 2 * d * ticks_in_ball(d - 1)

    return min(range(2, 300), key=lambda cells: abs(expected(cells) - nodes))


def topology(simplices: np.ndarray) -> tuple[bool, int]:
    """Whether each facet lies in exactly two simplices, and the Euler characteristic."""
    rows, size = np.sort(simplices, axis=1), simplices.shape[1]
    uses = []
    for k in range(1, size + 1):
        faces = np.vstack([rows[:, subset] for subset in itertools.combinations(range(size), k)])
        uses.append(np.bincount(row_groups(faces)))
    return bool(np.all(uses[-2] == 2)), sum((-1) ** k * len(faces) for k, faces in enumerate(uses))


def area_error(atlas: pn.Atlas, d: int) -> float:
    corners = np.column_stack([atlas.points.u[:, 0], atlas.points.alpha])[atlas.simplices]
    spans = corners[:, 1:] - corners[:, :1]
    area = np.sqrt(np.abs(np.linalg.det(spans @ spans.transpose(0, 2, 1)))).sum()
    return area / math.factorial(d) / (2 * math.pi ** ((d + 1) / 2) / math.gamma((d + 1) / 2)) - 1


def measure(d: int, n: int) -> None:
    case = pn.problems.sphere(d, n)
    nodes, seconds = POPAK.get((d, n), (0, "-"))
    cells = cells_for(nodes, d, np.ptp(case.box)) if nodes else COARSE_CELLS.get((d, n), 4)

    def build() -> pn.Atlas:
        start = case.problem, case.u0, case.alpha0, case.box
        return pn.atlas(*start, keep="critical", cells=cells, tol=1.0)

    _, first = timed(build)
    atlas, warm = timed(build)
    mesh = len(atlas.points), *topology(atlas.simplices)
    figures = f"{area_error(atlas, d):.1e}", f"{first:.1f}", f"{warm:.2f}"
    print_row([d, n, atlas.status.name.lower(), *mesh, *figures, nodes or "-", seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", metavar="D,N", help="the rows to run")
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    mesh = "Nodes", "Closed", "Euler", "Area error"
    print_header("d", "n", "Status", *mesh, "First, s", "Warm, s", "POPAK nodes", "POPAK, s")
    for d, n in [map(int, row.split(",")) for row in only] if only else POPAK | COARSE_CELLS:
        measure(d, n)


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
