"""Map the solution set over a box of parameters."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..backend.progress import heeding_progress, progress_bar
from ..backend.strictness import lenient
from ..backend.trees import is_numeric
from ..continuation.kinks import across_kinks
from ..continuation.reading import Reading
from ..continuation.start import check_keep, require_concrete
from ..core.status import Status
from ..fileformat.archive import PathLike
from ..fileformat.checkpoint import Checkpoint
from ..model.checks import require_float64, require_positive
from ..model.problem import Problem
from ..search.situations import JumpOrigin
from ..search.starts import random_origins
from .assemble import assemble, audited
from .growth.front import Front
from .growth.grid import Grid
from .growth.passes import refine
from .inputs import checked_box, checked_cells, checked_guesses
from .result import Atlas
from .sheets.search import Search
from .sheets.starts import first_points, seeds_beside, without_ties

_JUMPS = 64


@lenient
@heeding_progress
def atlas(
    problem: Problem,
    u0: PyTree,
    alpha0: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    *,
    keep: str = "minima",
    tol: float | None = None,
    cells: int | Sequence[int] | None = None,
    guesses: Sequence[tuple[PyTree, ArrayLike]] = (),
    jumps: bool | int = False,
    seed: int = 0,
    max_nodes: int = 300_000,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 30.0,
) -> Atlas:
    """Map the solution set connected to ``(u0, alpha0)`` over a box of d parameters.

    For each active set, the solutions of the Fritz John equations (see `trace`) form a manifold of
    dimension d. Continuation follows it along the lines of a grid, which is refined where the
    solution bends. The result is one simplicial complex, with nodes exactly on every change of
    active set, fold and edge of feasibility. Where the minimisers of a linear or convex quadratic
    program tie, it holds one choice of them.

    The call needs float64 and cannot run under ``jit``. Ctrl-C returns what was found.

    Args:
        problem: A problem whose parameter is a vector.
        u0: A guess at `alpha0`, as for `trace`.
        alpha0: The parameters at which to start.
        box: The range of the parameters, ``(low, high)``. Each is a vector or one number.
        keep: ``"minima"`` maps local minimisers, ``"critical"`` every feasible critical point,
            and ``"all"`` infeasible ones too.
        tol: How far an edge may stray from the solution set, as a share of the box and of the
            variables' sizes. By default the grid is refined towards 1e-4, 2e-3, 5e-3, 2.5e-2
            and 0.1 for d = 1 to 5, while it stays under 30,000 nodes. See `Atlas.error`.
        cells: The cells of the first grid on each axis. A region or a pair of folds that lies
            within one cell and touches nothing else can be missed.
        guesses: More pairs ``(u0, alpha0)``, for parts that are not connected to the first.
        jumps: Look for such parts: first by the jumps of JUMP II* from folds and dependent
            constraints, then by climbs and random starts. A number says how many starts. What
            `Atlas.lower_elsewhere` would hold after that is mapped too.
        seed: For the jumps, and for the samples of `Atlas.lower_elsewhere`.
        max_nodes: The budget of nodes. If it runs out, the status is ``BUDGET``.
        progress: Show a progress bar. By default, only in a terminal or notebook.
        checkpoint: A file in which to keep the state of the run. If it exists, the run goes on
            from it; `max_nodes` may differ from that of the call that wrote it.
        checkpoint_every: The least number of seconds between two saves.

    Returns:
        An `Atlas`. If no guess leads to a critical point, it is empty and its status says why.

    Raises:
        ValueError: If `alpha0` lies outside the box, the first grid exceeds `max_nodes`, or an
            option has no valid value.
        LoadError: If `checkpoint` is damaged, or belongs to another problem or other arguments.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> sorted(round(region.volume, 9) for region in mapped.regions)
        [1.0, 1.0, 2.0, 2.0]
        >>> print(mapped([-0.5, 1.0]).u)
        [-0.5  0. ]

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), sections 3.1 and 4.2, for the equations
        and the events. The mesh is built otherwise than there.
    """
    require_float64("atlas")
    require_concrete("atlas", u0, alpha0, box, guesses)
    check_keep(keep)
    require_positive(tol=tol, max_nodes=max_nodes, jumps=int(jumps) or None)
    bounds = checked_box(alpha0, box)
    guesses = checked_guesses(guesses, u0, bounds)
    grid = Grid.regular(bounds, checked_cells(cells, bounds.shape[1], max_nodes))

    def run(reading: Reading) -> Atlas:
        path = checkpoint if reading.is_first else None
        exact, x0, status, points, refused = first_points(
            reading, [(u0, alpha0), *guesses], bounds, keep
        )
        count = _JUMPS if jumps is True else int(jumps)
        restarts = random_origins(exact, x0, bounds, count, seed)
        call = "atlas", bounds, keep, tol or 0.0, grid.cells, count, seed, len(guesses)
        start, others = (x0, np.ravel(alpha0) * 1.0), list(map(_numbers, guesses))
        saved = Checkpoint(
            path, checkpoint_every, exact.model, *start, bounds, call, guesses=others
        )

        unsaved = Checkpoint(None, checkpoint_every, exact.model, *start, bounds, call)

        def assembled(restarts: list[JumpOrigin], saved: Checkpoint = unsaved) -> Atlas:
            front = Front(without_ties(exact), grid, keep)
            seeds, unplaced = seeds_beside(front, exact, points)
            with progress_bar(progress, "nodes") as bar:
                search = Search(exact, restarts, seed, max_nodes, bar)
                front, ending = refine(front, seeds, search.more_seeds, tol, max_nodes, bar, saved)
            lost, found = (
                np.vstack([refused, unplaced, *search.lost]),
                front.skeleton.nodes.count > 0,
            )
            ending = ending or (Status.SUCCESS if found and not guesses else status)
            try:
                return assemble(front, exact, ending, lost)
            except KeyboardInterrupt:  # the mapping is done, so only a second one throws it away
                return assemble(front, exact, ending, lost)

        def with_more(more: list[JumpOrigin]) -> Atlas:
            return assembled(restarts + more)

        return audited(assembled(restarts, saved), exact, x0, seed, with_more if count else None)

    first = np.asarray(alpha0, float)
    return across_kinks(
        Reading("atlas", problem), u0, first, run, lambda a: (a._system, a._index.w)
    )


def _numbers(guess: PyTree) -> np.ndarray:
    """The same vector, whether a guess is written with lists or with arrays."""
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(guess) if is_numeric(leaf)])
