"""Map the solution set over a box of parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..backend.progress import progress_bar
from ..backend.trees import is_numeric, replace, take
from ..continuation.batches import Examined, concatenate
from ..continuation.fritz_john import System
from ..continuation.report import no_points, to_points
from ..continuation.start import check_keep, require_concrete
from ..core.status import Status
from ..curves.jump import Situation
from ..curves.restarts import random_leaps
from ..fileformat.archive import PathLike
from ..fileformat.checkpoint import Checkpoint
from ..model.checks import require_float64, require_positive
from ..model.compile import prepare
from ..model.problem import Problem
from . import complex as meshing
from . import regions, seeding
from .front import Front
from .grid import TIE_BREAK, Grid
from .inputs import checked_box, checked_cells
from .landings import first_seed, landings, leaps_from
from .lookup import build_index
from .passes import refine
from .regions import Meaning
from .result import Atlas
from .skeleton import Role

_LAM0_FLOOR = 1e-6  # the front stops here, as at lam0 = 0 linear constraints leave u undetermined
_JUMPS = 64
_CROSSINGS = 4  # bifurcations at which to look for the sheets that branch off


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

    The result is one simplicial complex, with nodes exactly on every change of active set, fold
    and edge of feasibility. Ctrl-C returns what was found.

    Args:
        problem: A problem whose parameter is a vector.
        u0: A guess at `alpha0`, as for `trace`.
        alpha0: Where to start.
        box: ``(low, high)``.
        keep: ``"minima"``, or ``"critical"`` for every feasible critical point, or ``"all"``.
        tol: How far an edge may stray from the solution set, as a share of the box and of the
            variables' sizes. By default the grid is refined towards 2e-4, 4e-3, 1e-2, 2.5e-2
            and 0.1 for d = 1 to 5, while it stays under 30,000 nodes. See `Atlas.error`.
        cells: The cells of the first grid on each axis. A region or a pair of folds that lies
            within one cell and touches nothing else can be missed.
        guesses: More pairs ``(u0, alpha0)``, for parts that are not connected to the first.
        jumps: Look for such parts by jumps and random starts. A number says how many.
        seed: For the jumps.
        max_nodes: The budget.
        progress: Show a progress bar. By default, only in a terminal or notebook.
        checkpoint: A file in which to keep the state of the run. If it exists, the run goes on
            from it; `max_nodes` may differ from that of the call that wrote it.
        checkpoint_every: The least number of seconds between two saves.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> mapped = pn.atlas(problem, [0.0, 0.0], [0.0, 0.0], ([-1, -1], [1, 2]))
        >>> sorted(round(region.volume, 9) for region in mapped.regions)
        [1.0, 1.0, 2.0, 2.0]
        >>> print(mapped([-0.5, 1.0]).u)
        [-0.5  0. ]
    """
    require_float64("atlas")
    require_concrete("atlas", u0, alpha0, box, guesses)
    check_keep(keep)
    require_positive(tol=tol, max_nodes=max_nodes, jumps=int(jumps) or None)
    bounds = checked_box(alpha0, box)
    grid = Grid.regular(bounds, checked_cells(cells, bounds.shape[1], max_nodes))
    exact, x0, status, points, refused = _first_points(
        problem, [(u0, alpha0), *guesses], bounds, keep
    )
    front = Front(_without_ties(exact), grid, keep)
    seeds, unplaced = seeding.into_general_position(front, points)
    lost = [refused, unplaced]  # the parameters of minimisers from which nothing could start
    count = _JUMPS if jumps is True else int(jumps)

    def more_seeds(front: Front) -> Examined:
        """Where sheets cross, and if asked everywhere, descend to the sheets around."""
        nodes, random = front.skeleton.nodes, np.random.default_rng(seed)
        vertices = random.permutation(np.flatnonzero(nodes.role == Role.VERTEX))
        climbs = [(nodes.w[k], nodes.held[k]) for k in vertices[: count // 4]]
        crossings = front.past_bifurcations[:: -(-len(front.past_bifurcations) // _CROSSINGS) or 1]
        leaps = leaps_from(front, climbs, Situation.CLIMB)
        leaps += leaps_from(front, crossings, Situation.NEGATIVE_CURVATURE)
        leaps += random_leaps(exact, x0, bounds, count, seed)
        if not leaps:
            return no_points(exact)
        landed, unplaced = landings(front, exact, leaps)
        lost.append(unplaced)
        return landed

    call = "atlas", bounds, keep, tol or 0.0, grid.cells, count, seed, len(guesses)
    start, others = (x0, np.ravel(alpha0) * 1.0), list(map(_numbers, guesses))
    saved = Checkpoint(
        checkpoint, checkpoint_every, exact.model, *start, bounds, call, guesses=others
    )
    with progress_bar(progress, "nodes") as bar:
        front, ending = refine(front, seeds, more_seeds, tol, max_nodes, bar, saved)
    found = front.skeleton.nodes.count > 0
    status = ending or (Status.SUCCESS if found and not guesses else status)
    try:
        return _assemble(front, exact, status, np.vstack(lost))
    except KeyboardInterrupt:  # the mapping is done, so only a second Ctrl-C throws it away
        return _assemble(front, exact, status, np.vstack(lost))


def _numbers(guess: PyTree) -> np.ndarray:
    """The same vector, whether a guess is written with lists or with arrays."""
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(guess) if is_numeric(leaf)])


def _assemble(front: Front, exact: System, status: Status, lost: np.ndarray) -> Atlas:
    error = float(front.skeleton.edges.error.max(initial=0.0))
    mesh = meshing.build(front, exact)
    has = regions.point_meanings(front, mesh)
    singular = has[:, [Meaning.FOLD, Meaning.BIFURCATION]].any(axis=1)
    unresolved = regions.unresolved_of(front, mesh, lost)
    if status == Status.SUCCESS and (len(unresolved) or not len(mesh.simplices)):
        only = {(Meaning.INFINITY,): Status.UNBOUNDED, (Meaning.DOMAIN,): Status.NONFINITE}
        status = only.get(tuple(np.unique(unresolved.meaning)), Status.DEGENERATE)
    return Atlas(
        to_points(exact, take(mesh.points, mesh.leaders), singular),
        mesh.simplices,
        mesh.region,
        regions.regions_of(front, mesh),
        regions.boundaries_of(mesh, has),
        unresolved,
        error,
        status,
        exact,
        jax.device_put(build_index(front, exact, mesh)),
        front.keep,
        front.width,
    )


def _without_ties(system: System) -> System:
    model, random = system.model, np.random.default_rng(0)
    lower, upper = np.asarray(model.lower), np.asarray(model.upper)
    room = np.minimum(
        np.maximum(system.lengths, np.nan_to_num(np.abs([lower, upper]), posinf=0)), upper - lower
    )
    inset = TIE_BREAK * random.uniform(1, 3, room.shape) * room
    offset = TIE_BREAK * random.uniform(1, 3, system.c_scale.shape) * system.c_scale
    moving = model.moving and replace(model.moving, inset=inset[:, : model.layout.u.size])
    return replace(
        system,
        model=replace(model, lower=lower + inset[0], upper=upper - inset[1], moving=moving),
        c_offset=np.where(model.layout.is_equality, 0.0, offset),
        lam0_floor=_LAM0_FLOOR,
    )


def _first_points(
    problem: Problem, guesses: list[tuple], box: np.ndarray, keep: str
) -> tuple[System, Any, Status, Examined, np.ndarray]:
    """A critical point for each guess that leads to one, all in the first one's scales. Also the
    parameters of the guesses whose minimisers are too degenerate."""
    first, points, status, lost = None, [], Status.SUCCESS, []
    for guess in guesses:
        if not isinstance(guess, tuple | list) or len(guess) != 2:
            raise ValueError("Each of `guesses` must be a pair (u0, alpha0).")
        checked_box(guess[1], box)
        model, x0, alpha = prepare(
            problem, guess[0], np.asarray(guess[1], float), dtype=np.dtype(float)
        )
        require_concrete("atlas", model)
        if first is not None and model.layout.u != first[0].model.layout.u:
            raise ValueError("Each u0 in `guesses` must have the structure and shape of the first.")
        system, outcome, point = first_seed(model, x0, alpha, box, keep)
        if first is None or (point is not None and not points):
            first = system, x0
        if point is None:
            status = outcome
            lost += [alpha] * (outcome == Status.DEGENERATE)
            continue
        x, y, z, lam0, alpha = system.unscaled(point.w)
        forces = np.concatenate(
            [y * first[0].c_scale, z * first[0].lengths, [lam0 * first[0].f_scale]]
        )
        forces /= np.linalg.norm(forces) * (np.sign(lam0) or 1)
        points.append(take(replace(point, w=np.concatenate([x, forces, alpha])), None))
    assert first is not None
    found = concatenate([no_points(first[0]), *points])
    return *first, status, found, np.reshape(lost, (-1, box.shape[1]))
