"""Correct batches of guesses onto the solution set, and examine the points found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.trees import Record
from ..linalg.matrices import block, entrywise
from . import folds, fritz_john, tolerances
from .algebra import algebra
from .batches import batched
from .corrector import Corrected, closure, correct
from .fritz_john import Sheet, System
from .watching import watch_slopes, watch_units, watched


class Query(Record):
    """A guess, and the equations that single out a point of its sheet: see `closure`."""

    w: Any
    sheet: Sheet
    walls: Any
    labels: Any
    normals: Any
    steps: Any  # 0 examines the guess as it is
    thorough: Any  # see `correct`

    @classmethod
    def of(cls, w: Any, sheet: Sheet, walls: Any, labels: Any, normals: Any, steps: int) -> "Query":
        """One that is not thorough, with so many steps for each guess."""
        batch = w.shape[:-1]
        return cls(w, sheet, walls, labels, normals, np.full(batch, steps), np.full(batch, False))

    @classmethod
    def at_fixed_alpha(
        cls, system: System, w: np.ndarray, sheet: Sheet, steps: Any, thorough: bool = False
    ) -> "Query":
        d, alpha = system.sizes.d, system.split(w).alpha
        labels = np.tile(system.wall_label(np.arange(d), 0), (len(w), 1))
        normals = np.zeros((len(w), d, w.shape[1]))
        walls = np.stack([alpha, alpha], axis=1)
        steps = np.broadcast_to(steps, len(w))
        return cls(w, sheet, walls, labels, normals, steps, np.full(len(w), thorough))


class Examined(Record):
    """All that the host needs to know of a point."""

    w: Any
    sheet: Sheet
    converged: Any
    f: Any
    residual: Any
    inertia: Any
    values: Any  # of the watched functions
    units: Any  # their natural sizes

    @property
    def is_zero(self) -> Any:
        """Which watched functions vanish."""
        return np.abs(self.values) <= tolerances.ZERO * self.units


class Derivatives(Record):
    """First derivatives at a point, for the analysis of ranks and tangents on the host."""

    matrix: Any  # of the Fritz John system
    # Scaled gradients in (x, alpha) of f and of each row of c, whatever the working set.
    f_gradient: Any
    c_gradients: Any
    # Only for a query of no steps: the derivatives of w (in the metric) and of the watched
    # functions in the last equation's right side, and the size of the response to a unit load.
    tangent: Any
    slopes: Any
    amplification: Any


class WithDerivatives(NamedTuple):
    points: Examined
    derivatives: Derivatives


def examine(system: System, query: Query, corrected: Corrected) -> Examined:
    local, sheet = corrected.local, query.sheet
    residual = fritz_john.relative_error(system, sheet, local)
    return Examined(
        w=local.w,
        sheet=sheet,
        converged=corrected.converged,
        f=local.lin.value.f,
        residual=residual,
        inertia=algebra(system, sheet, local).inertia(),
        values=watched(system, sheet, local.w, local.lin.value.c, query.walls),
        units=watch_units(system, sheet, local),
    )


def _corrected(
    system: System, query: Query, with_tangents: bool = False
) -> tuple[Examined, Corrected]:
    close = closure(system, query.sheet, query.walls, query.labels, query.normals, query.w)
    corrected = correct(
        system,
        query.sheet,
        query.w,
        close,
        query.steps,
        growth=1e6,
        final=True,
        thorough=query.thorough,
        with_tangents=with_tangents and query.steps == 0,
        with_load=with_tangents,
    )
    return examine(system, query, corrected), corrected


@batched
def correct_points(system: System, query: Query) -> Examined:
    """Correct to full accuracy, and examine."""
    return _corrected(system, query)[0]


@batched
def correct_with_derivatives(system: System, query: Query) -> WithDerivatives:
    examined, corrected = _corrected(system, query, True)
    (n, _, d), local = system.sizes, corrected.local
    lin, size = local.lin, system.metric(local.w)[:n]
    by_alpha = lin.c_by_alpha[:d].T * system.alpha_scale
    by_both = block([[entrywise(jnp.multiply, lin.jacobian, columns=size), by_alpha]])
    derivatives = Derivatives(
        local.matrix,
        lin.gradient_by_alpha[d] * size / system.f_scale,
        entrywise(jnp.divide, by_both, rows=system.c_scale),
        system.tangent(query.sheet, local.w, corrected.tangents[-1]),
        watch_slopes(system, query.sheet, local, corrected.tangents[-1]),
        corrected.amplification,
    )
    return WithDerivatives(examined, derivatives)


@batched
def correct_onto_fold(system: System, query: Query) -> tuple[Any, Any]:
    """The last of the query's equations gives way to that of a fold. Returns w and success."""
    others = closure(system, query.sheet, query.walls, query.labels, query.normals, query.w)
    corrected = folds.locate(system, query.sheet, query.w, others)
    return corrected.w, folds.is_located(system, query.sheet, corrected)
