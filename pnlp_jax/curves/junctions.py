"""What meets at a point of a curve: its type, and the half-branches that leave it."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from ..continuation import tolerances
from ..continuation.batches import Derivatives, Examined
from ..continuation.fritz_john import Sheet, System, held_labels, opposite_labels
from ..continuation.gradients import Gradients, permanent_labels, rank
from ..continuation.report import touching_labels

_MAX_WORKING_SETS = 256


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
    gradients: Gradients
    label: int  # the watched function that locates it, or -1 for a fold
    type: int = 1
    degenerate: bool = False
    bifurcation: bool = False  # a sheet loses rank here, and its exits start a little way out
    loose: bool = False  # located only roughly
    complete: bool = True  # every way out was tried
    grazed: bool = False  # a branch meets its event tangentially, which blurs the location
    events: set[int] = dataclasses.field(default_factory=set)  # the labels that happen here
    delta: int = 0
    mfcq: bool = True
    working_sets: list[tuple[np.ndarray, Sheet]] = dataclasses.field(default_factory=list)
    exits: list[HalfBranch] = dataclasses.field(default_factory=list)


def analyse(
    system: System, point: Examined, derivatives: Derivatives, label: int, fold: bool
) -> Junction:
    """Find the type of a point, and each working set whose sheet passes through it."""
    gradients = Gradients(system, point.w, derivatives)
    junction = Junction(point, gradients, label)
    held, always = held_labels(point.sheet), permanent_labels(system)
    equalities = [k for k in always if held[k]]
    touching = [int(k) for k in np.flatnonzero(touching_labels(system, point)) if k not in always]
    current = [k for k in touching if held[k]]
    essential = gradients.independent(equalities + current + [k for k in touching if not held[k]])
    dependencies = len(essential) - rank(gradients.in_x[essential])
    weak = [k for k in current if abs(point.values[k]) <= tolerances.ZERO * point.units[k]]
    weak += [k for k in essential if not held[k]]
    flat = fold or point.inertia[1] > 0

    if dependencies:
        spanned = rank(gradients.in_x[essential]) == rank(
            np.vstack([gradients.in_x[essential], gradients.f / (np.linalg.norm(gradients.f) or 1)])
        )
        junction.type = 5 if spanned else 4
        generic = len(essential) == system.sizes[0] + 1 and len(weak) <= 1 if spanned else not weak
        junction.degenerate = dependencies > 1 or not generic
        junction.mfcq = _mfcq_holds(gradients, equalities, touching)
        junction.delta = 0 if spanned else _delta(system, point, gradients, equalities, current)
    elif weak:
        junction.type, junction.degenerate = 2, len(weak) > 1 or flat
    elif flat:
        junction.type, junction.degenerate = 3, point.inertia[1] > 1
    walls = range(system.lam0_label + 1, system.label_count)
    junction.events = {label} if label >= 0 or fold else set()
    junction.events |= {k for k in walls if abs(point.values[k]) <= tolerances.ZERO}
    junction.events |= {system.lam0_label} if dependencies else set()
    if junction.type == 3:
        junction.label = -1
    elif junction.type > 1 and not 0 <= label <= system.lam0_label:  # met without looking for it
        junction.label = system.lam0_label if junction.type == 4 or not weak else weak[-1]
    if junction.type == 1:
        junction.working_sets = [(point.w, point.sheet)]
        return junction

    redundancy = len(equalities) + len(touching) - rank(gradients.in_x[equalities + touching])
    junction.degenerate |= redundancy > dependencies and junction.type != 3
    optional = sorted({*weak, *_in_dependence(gradients, equalities, touching)})
    junction.events |= {*optional}
    drops = list(
        itertools.islice(_subsets(optional, len(weak) + redundancy), _MAX_WORKING_SETS + 1)
    )
    junction.complete = len(drops) <= _MAX_WORKING_SETS
    # Whatever the limit cut off, these two lead back and straight on.
    drops += [tuple(k for k in optional if not held[k]), tuple(k for k in weak if held[k])]
    for dropped in dict.fromkeys(tuple(sorted(drop)) for drop in drops):
        labels = equalities + [k for k in touching if k not in dropped]
        if labels == equalities + current:
            junction.working_sets.append((point.w, point.sheet))
        elif not _has_both_bounds(system, labels) and rank(gradients.with_alpha[labels]) == len(
            labels
        ):
            w, sheet, singular = gradients.point(labels)
            if singular[0] <= tolerances.RANK < singular[1]:
                junction.working_sets.append((w, sheet))
    return junction


def _has_both_bounds(system: System, labels: list[int]) -> bool:
    """Where they meet, the sheet of the two has no extent in (x, t)."""
    opposite = opposite_labels(system)
    return any(opposite[k] != k and opposite[k] in labels for k in labels)


def _subsets(labels: list[int], most: int) -> Iterator[tuple[int, ...]]:
    for size in range(min(most, len(labels)) + 1):
        yield from itertools.combinations(labels, size)


def _in_dependence(gradients: Gradients, equalities: list[int], touching: list[int]) -> list[int]:
    if not touching:
        return []
    left, singular, _ = np.linalg.svd(gradients.in_x[equalities + touching])
    weights = np.abs(left[len(equalities) :, np.sum(singular > tolerances.RANK) :]).sum(axis=1)
    return [k for k, weight in zip(touching, weights, strict=True) if weight > tolerances.RANK]


def _mfcq_holds(gradients: Gradients, equalities: list[int], touching: list[int]) -> bool:
    """It fails if some convex combination of active gradients lies in the equalities' span."""
    if rank(gradients.in_x[equalities]) < len(equalities):
        return False
    rows = gradients.in_x[touching]
    if equalities:
        rows = rows @ scipy.linalg.null_space(gradients.in_x[equalities])
    matrix = np.vstack([rows.T, np.ones(len(rows))])
    return bool(scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1])[1] > tolerances.RANK)


def _delta(
    system: System, point: Examined, gradients: Gradients, equalities: list[int], current: list[int]
) -> int:
    """The sign of q.D_t(g, h), for the vanishing combination q whose inequality weights are
    positive; 0 if there is no such orientation."""
    signs = set(np.sign(point.values[current]))
    if len(signs) != 1:
        return 0
    labels = equalities + current
    null = np.linalg.svd(gradients.in_x[labels])[0][:, -1]
    return int(np.sign(null[-1] * null @ gradients.in_alpha[labels, 0]))


def half_branch(
    system: System, junction: Junction, point: Examined, direction: np.ndarray, keep: str
) -> HalfBranch | None:
    """The way out along `direction`, unless it leaves what is to be kept at once."""
    x, y, z, lam0, alpha = system.split(direction)
    count, held = system.lam0_label, held_labels(point.sheet)
    gaps = -junction.gradients.with_alpha @ np.append(x, alpha)
    slopes = np.concatenate(
        [np.where(held, np.concatenate([y, -z, z]), gaps), [lam0], alpha, -alpha]
    )
    zero = np.abs(point.values) <= tolerances.ZERO * point.units
    level = tolerances.GRAZING * (10 if junction.grazed else 1)
    signs = np.sign(np.where(zero, slopes * (np.abs(slopes) > level), point.values))
    watchable = system.watchable(point.sheet)
    required = np.concatenate([np.zeros(count + 1), [1, 1]])
    if keep != "all":
        required[:count] = ~held
    if keep == "minima":
        required[:count] += held * (signs[count] or 1)
    if np.any(watchable & (required * signs < 0)):
        return None
    signs = np.where(required != 0, required, signs)
    wrong = np.sum((signs[:count] * (signs[count] or 1) < 0) & held & watchable[:count])
    return HalfBranch(point.w, point.sheet, direction, signs, int(wrong))


def same_way(system: System, junction: Junction, exit: HalfBranch, sheet: Sheet) -> bool:
    """Whether two working sets describe one sheet here, as repeated constraints do."""
    own, other = held_labels(exit.sheet), held_labels(sheet)
    if np.array_equal(own, other):
        return True
    both = rank(junction.gradients.with_alpha[own | other])
    return bool(both == own.sum() == other.sum())


def heading(system: System, direction: np.ndarray) -> np.ndarray:
    """The unit direction in (x, t)."""
    parts = system.split(direction)
    vector = np.append(parts.x, parts.alpha)
    return vector / (np.linalg.norm(vector) or 1.0)
