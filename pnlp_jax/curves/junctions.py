"""What meets at a point of a curve: its type, and the half-branches that leave it."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from ..backend.trees import replace
from ..continuation import tolerances
from ..continuation.branch import Branch
from ..continuation.fritz_john import NULL, Sheet, System, held_labels, opposite_labels
from ..continuation.gradients import OBJECTIVE, Gradients, NullSpace, permanent_labels
from ..continuation.queries import Derivatives, Examined
from ..continuation.report import opens_gap, touching_labels
from ..core.classification import Singularity

_MAX_WORKING_SETS = 256
_UNBOUNDED = 3  # a status of linprog


@dataclasses.dataclass
class HalfBranch:
    """A way out of a junction."""

    w: np.ndarray
    sheet: Sheet
    direction: np.ndarray  # of w, in the metric
    signs: np.ndarray
    wrong_signs: int  # the linear index
    covered: bool = False  # an arc that is already recorded runs along it


@dataclasses.dataclass(eq=False)
class Junction:
    point: Examined
    gradients: Gradients | None  # a regular exchange needs none
    label: int  # the watched function that locates it, or -1 for a fold
    type: Singularity = Singularity.REGULAR
    degenerate: bool = False
    bifurcation: bool = False  # a sheet loses rank here, and its exits start a little way out
    loose: bool = False  # located only roughly
    complete: bool = True  # every way out was tried
    grazed: bool = False  # a branch meets its event tangentially, which blurs the location
    events: set[int] = dataclasses.field(default_factory=set)  # the labels that happen here
    delta: int = 0
    mfcq: bool = True
    is_limit: bool = False  # type 4 by one dependence, which holds at this t alone
    headings: list[int] = dataclasses.field(default_factory=list)  # of t, that must have an exit
    arriving_step: float = 0.0  # which its exits may resume
    optional: list[int] = dataclasses.field(default_factory=list)  # sheets may differ in these
    working_sets: list[tuple[np.ndarray, Sheet]] = dataclasses.field(default_factory=list)
    exits: list[HalfBranch] = dataclasses.field(default_factory=list)
    sides: tuple[Examined, ...] = ()  # of a regular exchange: the point on each of its sheets

    @property
    def is_singular(self) -> bool:
        return self.type != Singularity.REGULAR


def analyse(
    system: System, point: Examined, derivatives: Derivatives, label: int, fold: bool
) -> Junction:
    """Find the type of a point."""
    point = _without_asymptotes(system, point, derivatives)
    gradients = Gradients(system, point.w, derivatives)
    junction = Junction(point, gradients, label)
    held, (equalities, touching) = held_labels(point.sheet), _constraints_at(system, point)
    current = [k for k in touching if held[k]]
    essential = gradients.independent(equalities + current + [k for k in touching if not held[k]])
    dependencies = gradients.dependencies(essential).dimension
    weak = np.compress(point.is_zero[current], current).astype(int).tolist()
    weak += [k for k in essential if not held[k]]
    flat = fold or point.inertia[NULL] > 0

    if dependencies:
        spanned = gradients.spans_objective(essential)
        junction.type = Singularity.OVERDETERMINED if spanned else Singularity.DEPENDENCE
        generic = len(essential) == system.sizes.n + 1 and len(weak) <= 1 if spanned else not weak
        junction.degenerate = dependencies > 1 or not generic
        junction.is_limit = dependencies == 1 and not spanned
        junction.mfcq = _mfcq_holds(gradients, equalities, touching)
        junction.delta = 0 if spanned else _delta(point, gradients, equalities, current)
    elif weak:
        junction.type, junction.degenerate = Singularity.ZERO_MULTIPLIER, len(weak) > 1 or flat
    elif flat:
        junction.type, junction.degenerate = Singularity.FOLD, point.inertia[NULL] > 1
    walls = range(system.lam0_label + 1, system.label_count)
    junction.events = {label} if label >= 0 or fold else set()
    junction.events |= {k for k in walls if abs(point.values[k]) <= tolerances.ZERO}
    junction.events |= {system.lam0_label} if dependencies else set()
    if junction.type == Singularity.FOLD:
        junction.label = -1
    elif junction.is_singular and not 0 <= label <= system.lam0_label:  # met without looking for it
        by_lam0 = junction.type == Singularity.DEPENDENCE or not weak
        junction.label = system.lam0_label if by_lam0 else weak[-1]
    if not junction.is_singular:
        return junction

    redundant = gradients.dependencies(equalities + touching)
    redundancy = redundant.dimension
    junction.degenerate |= redundancy > dependencies and junction.type != Singularity.FOLD
    optional = sorted({*weak, *np.intersect1d(touching, redundant.involved).tolist()})
    junction.events |= {*optional}
    junction.optional = optional
    return junction


def _without_asymptotes(system: System, point: Examined, derivatives: Derivatives) -> Examined:
    """At an end of the interval, a gap that has only decayed, with its slope, is not closed."""
    count, length = system.lam0_label, np.linalg.norm(derivatives.tangent)
    if not (point.is_zero[count + 1 :].any() and 0 < length < np.inf):
        return point
    is_level = np.abs(derivatives.slopes) <= tolerances.GRAZING * length * np.minimum(
        point.units, 1
    )
    is_open = point.is_zero & is_level & system.watchable(point.sheet)
    is_open &= np.append(~held_labels(point.sheet), [False] * 3)
    return replace(point, values=np.where(is_open, tolerances.RANK * point.units, point.values))


def _constraints_at(system: System, point: Examined) -> tuple[list[int], list[int]]:
    """The equalities that are held, and the inequalities that hold with equality."""
    always = permanent_labels(system)
    touching = np.setdiff1d(np.flatnonzero(touching_labels(system, point)), always)
    return always[held_labels(point.sheet)[always]].tolist(), touching.tolist()


def find_working_sets(system: System, junction: Junction, keep: str) -> None:
    """Each one whose sheet passes through the junction."""
    point, gradients, optional = junction.point, junction.gradients, junction.optional
    junction.working_sets = [(point.w, point.sheet)]
    if not optional or gradients is None:
        return
    held, (equalities, touching) = held_labels(point.sheet), _constraints_at(system, point)
    multipliers = gradients.dependencies([OBJECTIVE, *equalities, *touching])
    dependent = gradients.dependencies(equalities + touching).involved
    limit = _MAX_WORKING_SETS + len(optional)
    deciding, faces = np.intersect1d(optional, dependent), [multipliers]
    if keep == "minima" and multipliers.dimension > 2:
        faces = _steepest_faces(multipliers, deciding, gradients.in_alpha[:, 0])
    found_drops = (
        (*np.setdiff1d(multipliers.labels, face.labels).tolist(), *drop)
        for face in faces
        for drop in _drops(face, np.intersect1d(optional, face.labels), dependent, keep)
    )
    drops = list(itertools.islice(found_drops, limit + 1))
    junction.complete = len(drops) <= limit
    # Whatever the limit cut off, this one leads straight on.
    zero = point.is_zero
    drops.append(tuple(k for k in optional if held[k] and zero[k]))
    for dropped in dict.fromkeys(tuple(sorted(drop)) for drop in drops):
        kept = np.setdiff1d(touching, dropped).astype(int).tolist()
        if kept != [k for k in touching if held[k]]:
            found = _sheet_through(system, gradients, multipliers, equalities + kept, kept, keep)
            junction.working_sets += [found] if found else []


def sheet_with(
    system: System, junction: Junction, held: np.ndarray
) -> tuple[np.ndarray, Sheet] | None:
    """The junction as a minimiser on the sheet that holds these labels, if that passes through."""
    assert junction.gradients is not None
    equalities, touching = _constraints_at(system, junction.point)
    kept = np.setdiff1d(np.flatnonzero(held), permanent_labels(system)).tolist()
    if not set(kept) <= set(touching):
        return None
    multipliers = junction.gradients.dependencies([OBJECTIVE, *equalities, *touching])
    labels = equalities + kept
    return _sheet_through(system, junction.gradients, multipliers, labels, kept, "minima")


def pass_limit(system: System, junction: Junction, arrival: Branch) -> None:
    """The exits of minimisers at a limit of feasibility: back, and straight on.

    In a large problem few constraints share in the dependence. All other multipliers vanish with
    lam0, and the variables that they held are free. That is a surface of Fritz John points at one
    t, which only the branch that arrived crosses.
    """
    point = junction.point
    junction.working_sets = [(point.w, point.sheet)]
    for sense in (1, -1):
        direction = sense * arrival.tangent / system.metric(arrival.w)
        if exit := half_branch(
            system, junction, point, direction, sense * arrival.slopes, "minima"
        ):
            exit.w = point.w + junction.bifurcation * sense * tolerances.BRACKET * arrival.tangent
            junction.exits.append(exit)


def _steepest_faces(
    multipliers: NullSpace, labels: np.ndarray, c_by_t: np.ndarray
) -> list[NullSpace]:
    """The faces of the multipliers' polyhedron on which the Lagrangian rises fastest, as t rises
    and as it falls. No minimiser leaves from any other (Gauvin and Tolle, 1977)."""
    rise, faces = c_by_t[multipliers.labels] @ multipliers.basis, []
    polyhedron = {
        "A_ub": -multipliers.weights(labels),
        "b_ub": np.zeros(len(labels)),
        "A_eq": multipliers.weights([OBJECTIVE]),
        "b_eq": [1.0],
    }
    if (size := np.linalg.norm(rise)) <= tolerances.ZERO:
        return [multipliers]
    for sense in (1, -1):
        support = scipy.optimize.linprog(sense * rise / size, **polyhedron, bounds=(None, None))
        if support.success:
            vanishing = labels[support.ineqlin.marginals < -tolerances.RANK]
            faces.append(multipliers.within(np.setdiff1d(multipliers.labels, vanishing)))
        elif support.status != _UNBOUNDED:  # which shows that nothing is feasible that way
            return [multipliers]
    return faces


def _drops(
    multipliers: NullSpace, optional: np.ndarray, dependent: np.ndarray, keep: str
) -> Iterator[tuple[int, ...]]:
    """Sets of labels to leave out: enough to make the multipliers unique, and then any of those
    whose multiplier is zero."""
    deciding = np.intersect1d(optional, dependent)
    if keep == "minima" and multipliers.dimension == 2:
        deciding = _first_to_vanish(multipliers, deciding)
    for first in _subsets(deciding.tolist(), multipliers.dimension - 1):
        own = multipliers.within(np.setdiff1d(multipliers.labels, first))
        idle = np.intersect1d(optional, np.setdiff1d(own.labels, own.involved)).tolist()
        for second in _subsets(idle, len(idle) * (own.dimension == 1)):
            yield first + second


def _first_to_vanish(multipliers: NullSpace, labels: np.ndarray) -> np.ndarray:
    """The ratio test, both ways along a line of multipliers."""
    objective = multipliers.weights([OBJECTIVE])[0]
    if np.linalg.norm(objective) <= tolerances.RANK:
        return labels
    at, rate = (multipliers.weights(labels) @ v for v in (objective, objective[::-1] * [1, -1]))
    ways = (np.flatnonzero(way * rate > 0) for way in (1, -1))
    return labels[[way[np.argmin(at[way] / np.abs(rate[way]))] for way in ways if way.size]]


def _sheet_through(
    system: System,
    gradients: Gradients,
    multipliers: NullSpace,
    labels: list[int],
    inequalities: list[int],
    keep: str,
) -> tuple[np.ndarray, Sheet] | None:
    """The point on the sheet of a working set, if its multipliers are unique and worth keeping."""
    own = multipliers.within([OBJECTIVE, *labels])
    if own.dimension != 1 or _has_both_bounds(system, labels):
        return None
    weights = own.basis[:, 0]
    forces = weights[np.isin(own.labels, inequalities)] * np.sign(weights[0])
    if keep == "minima" and abs(weights[0]) > tolerances.RANK < -forces.min(initial=0.0):
        return None
    if gradients.dependencies(labels, with_alpha=True).dimension:
        return None
    return gradients.with_multipliers(own.labels, weights)


def _has_both_bounds(system: System, labels: list[int]) -> bool:
    """Where they meet, the sheet of the two has no extent in (x, t)."""
    opposite = opposite_labels(system)[labels]
    return bool(np.isin(opposite[opposite != labels], labels).any())


def _subsets(labels: list[int], most: int) -> Iterator[tuple[int, ...]]:
    for size in range(min(most, len(labels)) + 1):
        yield from itertools.combinations(labels, size)


def _mfcq_holds(gradients: Gradients, equalities: list[int], touching: list[int]) -> bool:
    """It fails if some convex combination of active gradients lies in the equalities' span."""
    if gradients.dependencies(equalities).dimension:
        return False
    space = gradients.dependencies(equalities + touching)
    rows = space.complement(np.intersect1d(touching, space.involved))
    matrix = np.vstack([rows, np.ones(rows.shape[1])])
    return bool(scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1])[1] > tolerances.RANK)


def _delta(point: Examined, gradients: Gradients, equalities: list[int], current: list[int]) -> int:
    """The sign of q.D_t(g, h), for the vanishing combination q whose inequality weights are
    positive; 0 if there is no such orientation."""
    signs = set(np.sign(point.values[current]))
    labels, basis = gradients.dependencies(equalities + current)
    if len(signs) != 1 or not basis.size:
        return 0
    null = basis[:, 0]
    return int(np.sign(null[-1] * null @ gradients.in_alpha[labels, 0]))


def slopes_along(
    system: System, junction: Junction, sheet: Sheet, direction: np.ndarray
) -> np.ndarray:
    """Those of the watched functions."""
    assert junction.gradients is not None
    x, y, z, lam0, alpha = system.split(direction)
    gradients = junction.gradients
    gaps = -(gradients.with_alpha @ np.append(x / gradients.stretch, alpha))[:OBJECTIVE]
    gaps[system.sizes.m :] *= np.ravel(system.lengths / np.array(system.gap_lengths))
    own = np.where(held_labels(sheet), np.concatenate([y, -z, z]), gaps)
    return np.concatenate([own, [lam0], alpha, -alpha])


def half_branch(
    system: System,
    junction: Junction,
    point: Examined,
    direction: np.ndarray,
    slopes: np.ndarray,
    keep: str,
) -> HalfBranch | None:
    """The way out along `direction`, unless it leaves what is to be kept at once."""
    count, held = system.lam0_label, held_labels(point.sheet)
    zero = point.is_zero
    level = tolerances.GRAZING * (10 if junction.grazed else 1) * np.minimum(point.units, 1.0)
    signs = np.sign(np.where(zero, slopes * (np.abs(slopes) > level), point.values))
    watchable = system.watchable(point.sheet)
    required = np.concatenate([np.zeros(count + 1), [1, 1]])
    required[:count] = ~held & ((keep != "all") | system.kink_labels)
    required[:count] += (held & ((keep == "minima") | system.kink_labels)) * (signs[count] or 1)
    if opens_gap(system, point.sheet):
        return None
    if np.any(watchable & (required * signs < 0)):
        return None
    signs = np.where(required != 0, required, signs)
    wrong = np.sum((signs[:count] * (signs[count] or 1) < 0) & held & watchable[:count])
    return HalfBranch(point.w, point.sheet, direction, signs, int(wrong))


def ignores_objective(system: System, exit: HalfBranch) -> bool:
    """Whether lam0 stays zero along the exit, at one t.

    A constraint that leaves out some variables loses its gradient on a whole surface at once. All
    of that surface is Fritz John points, whatever the objective, and the lines in it have no end.
    """
    stays = abs(system.split(exit.direction).alpha[0]) <= tolerances.GRAZING
    return bool(stays and exit.signs[system.lam0_label] == 0)


def same_way(system: System, junction: Junction, exit: HalfBranch, sheet: Sheet) -> bool:
    """Whether two working sets describe one sheet here, as repeated constraints do."""
    own, other = held_labels(exit.sheet), held_labels(sheet)
    if np.array_equal(own, other):
        return True
    if own.sum() != other.sum() or junction.gradients is None:
        return False
    return bool(junction.gradients.rank(np.flatnonzero(own | other), with_alpha=True) == own.sum())


def heading(system: System, direction: np.ndarray) -> np.ndarray:
    """The unit direction in (x, t)."""
    parts = system.split(direction)
    vector = np.append(parts.x, parts.alpha)
    return vector / (np.linalg.norm(vector) or 1.0)
