"""The direction in which a jump leaves its point."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..continuation import fritz_john
from ..continuation.fritz_john import System
from ..continuation.watching import watched
from ..linalg.matrices import largest
from ..model.instance import Instance
from .modes import MoveRequest, dense_move, sparse_move
from .situations import JumpOrigin, Situation


def descent_direction(system: System, origin: JumpOrigin) -> Array:
    """A feasible direction of unit scaled length, of the order that the situation calls for."""
    n, m, _ = system.sizes
    sheet, count, situation = origin.sheet, system.lam0_label, origin.situation
    local = fritz_john.linearise_system(system, sheet, origin.w)
    values = watched(system, sheet, origin.w, local.lin.value.c, jnp.zeros((2, 1)))
    held = fritz_john.held_labels(sheet) & system.watchable(sheet)[:count]
    forces = jnp.where(held, origin.sense * jnp.sign(values[count]) * values[:count], jnp.inf)
    corner, tunnel = situation == Situation.CORNER, situation == Situation.TUNNEL
    leaves = corner | (jnp.min(forces) < 0) & (situation != Situation.FOLD)
    leaves |= (situation == Situation.CLIMB) & (jnp.sum(sheet.side == 0) <= jnp.sum(sheet.active))
    label = jnp.where(corner | tunnel, origin.label, jnp.argmin(forces))
    unit = jax.nn.one_hot(label, count, dtype=origin.w.dtype)
    off_bound = (unit[m : m + n] - unit[m + n :]) * system.metric(origin.w)[:n]
    # At a corner the other variables follow so as to stay stationary, which is the limit of the
    # chord between its two branches. Elsewhere the shortest way off the constraint will do.
    top = -jnp.sign(values[count]) * (local.lin.hessian @ off_bound)
    bottom = -unit[:m] * system.c_scale - local.lin.jacobian @ off_bound
    softest = (situation == Situation.CLIMB) | (situation == Situation.FOLD)
    wanted = MoveRequest(leaves | tunnel, corner, softest, origin.sense, top, bottom)
    parts = *fritz_john.kkt_parts(system, sheet, local), wanted
    if system.model.is_sparse:
        move, reaction = sparse_move(
            Instance.of(system.model, system.split(origin.w).alpha), *parts
        )
    else:
        move, reaction = dense_move(*parts)

    null = _third_order_direction(system, origin, move, reaction)
    direction = jnp.where(situation == Situation.FOLD, null, origin.turn * move)
    release = jnp.where(tunnel, -1, 1) * (off_bound + move)
    direction = jnp.where(wanted.releases, release, direction)
    direction /= largest(direction / system.metric(origin.w)[:n])
    return jnp.where(jnp.isfinite(direction), direction, 0.0)


def _third_order_direction(
    system: System, origin: JumpOrigin, null: Array, reaction: Array
) -> Array:
    """The null vector of a fold, turned the way in which the cubic term falls."""
    x, y, _, lam0, alpha = system.unscaled(origin.w)
    reaction, y = reaction / jnp.abs(lam0), y / lam0

    def slope(s: Array) -> Array:
        # The factor 3 / 2 accounts for the bend of the constraints along the path.
        return (
            system.model.lagrangian_gradient(x + s * null, y + 1.5 * s * reaction, alpha)[0] @ null
        )

    cubic = jax.jacfwd(jax.jacfwd(slope))(jnp.zeros(()))
    return jnp.where(origin.sense * cubic > 0, -null, null)
