"""How the working set changes at an event: the ratio test of the simplex method."""

from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Array

from ...backend.kernel import kernel
from ...continuation import tolerances
from ...continuation.fritz_john import Sheet, System, held_labels, sheet_of
from ...continuation.ties import Tied, perturbed
from ...core.points import working_set_labels
from ...model.model import Model
from ..regions import Meaning
from .arcs import ArcEnd


@kernel
def _jacobian(model: Model, x: Array, alpha: Array) -> Array:
    return jax.jacrev(lambda x: model.values(x, alpha)[1])(x)


def sheet_beyond(system: System, w: np.ndarray, sheet: Sheet, label: int) -> Sheet | None:
    """The working set once a constraint's watched function has passed zero at w. A constraint
    that depends on those held takes the place of one; None if none can give way."""
    (n, m, _), held = system.sizes, held_labels(sheet)
    beyond = held ^ (np.arange(len(held)) == label)
    if held[label] or not held.any():
        return sheet_of(beyond, m)
    x, y, z, lam0, alpha = system.split(w)
    jacobian = np.asarray(_jacobian(system.model, x, alpha))
    rows = np.vstack([jacobian / system.c_scale[:, None] * system.lengths, -np.eye(n), np.eye(n)])
    rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
    shares = scipy.linalg.lstsq(rows[held].T, rows[label], lapack_driver="gelsy")[0]
    size = np.linalg.norm(rows[label])
    if np.linalg.norm(shares @ rows[held] - rows[label]) > tolerances.RANK * size:
        return sheet_of(beyond, m)
    yields = shares * np.linalg.norm(rows[held], axis=1) > tolerances.RANK * size
    yields &= system.watchable(sheet)[: len(held)][held]
    if not yields.any():
        return None
    multipliers = np.concatenate([y, -z, z])[held]
    if isinstance(system.model, Tied):  # zero multipliers tie, and the prices of the slacks decide
        priced: Any = perturbed(system).model
        slope = (priced.slope - priced.prices @ jacobian) * system.lengths / system.f_scale
        multipliers -= lam0 * np.linalg.lstsq(rows[held].T, slope)[0]
    ratios = multipliers[yields] / shares[yields]
    beyond[np.flatnonzero(held)[yields][np.argmin(ratios)]] = False
    return sheet_of(beyond, m)


def describe(system: System, arrival: ArcEnd) -> tuple[Meaning, tuple[str, ...]]:
    """What happens where an arc ended, and the names of the constraints that change there."""
    if arrival.event is None or arrival.meaning != Meaning.ACTIVE_SET:
        return arrival.meaning, ()
    (sheet, label, _), layout = arrival.event, system.model.layout
    beyond = arrival.beyond or sheet_beyond(system, arrival.w, sheet, label)
    before, after = held_labels(sheet), held_labels(beyond or sheet)
    changes, rows = before != after, layout.constraints
    changes[label] = True
    shown = [changes[: layout.inequalities], layout.shown_bounds(changes[rows:])]
    if layout.kinks:
        there = layout.held_kinks((before | changes)[rows : rows + layout.variables])
        shown.append(
            there & ~layout.held_kinks((before & ~changes)[rows : rows + layout.variables])
        )
    names = tuple(working_set_labels(layout)[k] for k in np.flatnonzero(np.concatenate(shown)))
    return Meaning.FEASIBILITY if beyond is None else Meaning.ACTIVE_SET, names
