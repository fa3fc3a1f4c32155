"""One jump: leave a point in a direction of descent, and descend to a minimiser of f or of -f."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..continuation import fritz_john
from ..continuation.fritz_john import Local, Sheet, System
from ..core.spectral import TANGENT_CURVATURE, SpectralFactor
from ..core.tolerances import Tolerances
from ..linalg.matrices import largest
from ..local.active_set import Outcome
from ..local.minimise import Limits, minimise
from ..model.instance import Instance
from ..model.model import Model

_MAX_STEPS = 150  # a jump is a gamble, and all the lanes of a batch wait for the slowest
_CLIMB = np.geomspace(0.02, 8.0, 40)  # scaled distances at which the way up is sampled
_PUSHES = np.geomspace(1e-3, 0.1, 7)


class Situation(enum.IntEnum):
    """Where a jump starts. 1 to 6 are the situations of JUMP II*, for f or for -f."""

    WRONG_SIGN = 1  # a multiplier is negative: first order
    NEGATIVE_CURVATURE = 2  # stationary, but no minimiser: second order
    CORNER = 3  # the stationary points turn back at type 2: second order
    FOLD = 4  # type 3: third order
    OPENING = 5  # minimisers end at type 4 while the feasible set goes on
    DEPENDENCE = 6  # type 4 away from the minimisers
    CLIMB = 7  # out of a minimiser, over the nearest ridge along its softest direction
    RESTART = 8  # from a random point
    TUNNEL = 9  # out of a minimiser, through an active row of g to another feasible piece


class Leap(eqx.Module):
    w: Any
    sheet: Sheet
    situation: Any
    sense: Any  # 1 to descend on f, -1 on -f
    label: Any  # the constraint that a CORNER leaves, or a TUNNEL goes through
    turn: Any  # 1 or -1: which way a jump goes where theory allows both


class _Signed(Model):
    sense: Array

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        f, c = super().values(x, alpha)
        return self.sense * f, c


def jump(system: System, leap: Leap) -> Outcome:
    """The point on which a leap lands. Its f is that of the signed objective."""
    model = _Signed(**vars(system.model), sense=leap.sense)
    x, _, _, _, alpha = system.split(leap.w)
    local = fritz_john.linearise_system(system, leap.sheet, leap.w)
    direction = descent_direction(system, leap, local)
    distance = _distance(system, model, leap, direction)
    restart = leap.situation == Situation.RESTART
    start = jnp.where(restart, x, x + distance * direction)
    # A timid start keeps the barrier from carrying the point back over its origin.
    reach = jnp.where(restart, 1.0, jnp.minimum(distance, 0.1))
    tolerance = Tolerances.of(x.dtype).residual
    return minimise(Instance.of(model, alpha), start, Limits(tolerance, _MAX_STEPS, 0, reach))


def descent_direction(system: System, leap: Leap, local: Local) -> Array:
    """A feasible direction of unit scaled length, of the order that the situation calls for."""
    n, m, _ = system.sizes
    sheet, count, situation = leap.sheet, system.lam0_label, leap.situation
    factor = fritz_john.reduced_hessian(system, sheet, local)
    tangent = factor.curvatures < TANGENT_CURVATURE
    curvatures = jnp.where(tangent, leap.sense * factor.curvatures, jnp.inf)
    softest = jnp.argmin(jnp.abs(curvatures))

    values = fritz_john.watched(system, sheet, leap.w, local.lin.value.c, jnp.zeros((2, 1)))
    held = fritz_john.held_labels(sheet) & system.watchable(sheet)[:count]
    forces = jnp.where(held, leap.sense * jnp.sign(values[count]) * values[:count], jnp.inf)
    corner, tunnel = situation == Situation.CORNER, situation == Situation.TUNNEL
    leaves = corner | (jnp.min(forces) < 0) & (situation != Situation.FOLD)
    leaves |= (situation == Situation.CLIMB) & ~tangent.any()
    label = jnp.where(corner | tunnel, leap.label, jnp.argmin(forces))
    unit = jax.nn.one_hot(label, count, dtype=leap.w.dtype)
    off_bound = (unit[m : m + n] - unit[m + n :]) * system.metric(leap.w)[:n]
    # At a corner the other variables follow so as to stay stationary, which is the limit of the
    # chord between its two branches. Elsewhere the shortest way off the constraint will do.
    compliance = jnp.where(tangent & ~corner, 0.0, factor.pseudo_inverse())
    top = -jnp.sign(values[count]) * local.lin.hessian @ off_bound
    bottom = -unit[:m] * system.c_scale - local.lin.jacobian @ off_bound
    release = off_bound + factor.solve(top, bottom, compliance)[0]

    mode = factor.modes[:, jnp.where(situation == Situation.CLIMB, softest, jnp.argmin(curvatures))]
    null = _third_order_direction(system, leap, factor, softest)
    direction = jnp.where(situation == Situation.FOLD, null, leap.turn * mode)
    direction = jnp.where(tunnel, -release, jnp.where(leaves, release, direction))
    direction /= largest(direction / system.metric(leap.w)[:n])
    return jnp.where(jnp.isfinite(direction), direction, 0.0)


def _third_order_direction(system: System, leap: Leap, factor: SpectralFactor, k: Array) -> Array:
    """The null vector of a fold, turned the way in which the cubic term falls."""
    x, y, _, lam0, alpha = system.unscaled(leap.w)
    null, reaction, y = factor.modes[:, k], factor.reactions[:, k] / jnp.abs(lam0), y / lam0

    def slope(s: Array) -> Array:
        # The factor 3 / 2 accounts for the bend of the constraints along the path.
        return (
            system.model.lagrangian_gradient(x + s * null, y + 1.5 * s * reaction, alpha)[0] @ null
        )

    cubic = jax.jacfwd(jax.jacfwd(slope))(jnp.zeros(()))
    return jnp.where(leap.sense * cubic > 0, -null, null)


def _distance(system: System, model: Model, leap: Leap, direction: Array) -> Array:
    """How far to go before descending: over the ridge of f for a climb and of its row for a
    tunnel, else while it goes down."""
    x, y, _, lam0, alpha = system.unscaled(leap.w)
    tunnel = leap.situation == Situation.TUNNEL
    climbs = tunnel | (leap.situation == Situation.CLIMB)
    pushes = np.pad(_PUSHES, (0, len(_CLIMB) - len(_PUSHES)), mode="edge")
    distances = jnp.where(climbs, _CLIMB, pushes)
    f, c = jax.vmap(lambda s: model.values(x + s * direction, alpha))(distances)
    kept = jnp.where(
        model.layout.is_equality | (leap.sense * y / lam0 > 0), leap.sense * y / lam0, 0
    )
    heights = jnp.where(tunnel, c @ jax.nn.one_hot(leap.label, y.size), f + c @ kept)
    falls = jnp.diff(jnp.where(jnp.isfinite(heights), heights, jnp.inf)) < 0
    ridge = jnp.where(falls.any(), jnp.argmax(falls) + 1, jnp.argmin(jnp.abs(distances - 2)))
    return distances[jnp.where(climbs, ridge, jnp.argmin(falls))]
