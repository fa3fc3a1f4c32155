"""From the end of a branch to the solver's start, and from its minimiser to a point of a sheet."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import control
from ..backend.trees import joined, replace, select
from ..continuation import tolerances
from ..continuation.definitions import FOLD, Definition
from ..continuation.fritz_john import Sheet, System
from ..continuation.roots import root_multipliers
from ..continuation.scales import system_at
from ..linalg.matrices import as_dense, largest
from ..local.active_set import Iterate
from ..model.instance import Instance
from ..model.model import Model
from ..search.jump import departure
from ..search.situations import JumpOrigin, Situation

_GENTLE_RADIUS = 0.01  # of the solver, which then stays with a minimiser that has gone on
_LARGEST_DENSE = 2**20  # entries of a Jacobian whose rows are tested for dependence


def take_off(model: Model, here: Definition, situation: Array) -> tuple[Array, Array]:
    """The solver's start and its first radius.

    ``NEGATIVE_CURVATURE`` stands for a bifurcation. A minimiser that goes on past it lies on the
    side opposite to the jump from a fold.
    """
    system, branches = here.system(model), situation == Situation.NEGATIVE_CURVATURE
    x = system.split(here.w).x

    def leave(_: object) -> tuple[Array, Array]:
        way = jnp.where(branches, Situation.FOLD, situation)
        start, radius = departure(system, JumpOrigin(here.w, here.sheet, way, 1.0, here.label, 1.0))
        aside = jnp.nan_to_num((x - start) / largest((x - start) / system.size_of(x)))
        start = jnp.where(branches, x + tolerances.PICK_UP * aside, start)
        return start, jnp.where(branches, _GENTLE_RADIUS, radius)

    return control.once_if(situation != Situation.RESTART, leave, (x, jnp.array(_GENTLE_RADIUS)))


def landed(
    model: Model,
    last: Definition,
    point: Iterate,
    alpha: Array,
    x0: Array,
    is_first: Array,
    is_retry: Array,
) -> Definition:
    """In the scales of the `last` point. If a branch has just failed at its start, the scales or
    the working set may be to blame, so a retry renews the one and thins the other."""

    def rescaled(known: Definition) -> Definition:
        system = system_at(model, point.x, alpha, known.alpha_scale, jnp.minimum(abs(x0), 1.0))
        return Definition.of(system, known.w, known.sheet, known.label)

    system = control.once_if(is_first | is_retry, rescaled, last).system(model)
    sheet = Sheet(point.active, point.side)
    sheet = control.once_if(is_retry, lambda _: _independent(system, point, alpha), sheet)
    y, z = point.y * sheet.active, point.z
    if system.stand_in is not None:
        of_root = *root_multipliers(system, point.x, alpha), 0 * z
        sheet, y, z = select(system.stand_in.any(), of_root, (sheet, y, z))
    forces = joined([y * system.c_scale, z * system.lengths, system.f_scale[None]])
    w = joined([point.x, forces / jnp.linalg.norm(forces), alpha])
    return Definition.of(system, w, sheet, jnp.int32(FOLD))


def _independent(system: System, point: Iterate, alpha: Array) -> Sheet:
    """The point's working set, without the rows that others imply. Equalities stay first."""
    (n, m, _), sheet = system.sizes, Sheet(point.active, point.side)
    if not 0 < n * m <= _LARGEST_DENSE:
        return sheet
    nlp = Instance.of(system.model, alpha)
    rows = as_dense(nlp.linearise(point.x, point.y).jacobian) * system.size_of(point.x)
    sizes, rows = jnp.linalg.norm(rows, axis=1), rows * (point.side == 0)
    order = jnp.argsort(jnp.where(nlp.is_equality, -jnp.inf, -point.y * sizes))

    def add(basis: Array, k: Array) -> tuple[Array, Array]:
        rest = rows[k]
        for _ in range(2):
            rest -= (basis @ rest) @ basis
        is_kept = point.active[k] & (jnp.linalg.norm(rest) > tolerances.ZERO * sizes[k])
        return basis.at[k].set(jnp.where(is_kept, rest / jnp.linalg.norm(rest), 0.0)), is_kept

    is_kept = jax.lax.scan(add, jnp.zeros((m, n)), order)[1]
    return replace(sheet, active=is_kept[jnp.argsort(order)])
