"""Solve a method's Newton equations, with the Hessian shifted until they are convex.

That is algorithm IC of Waechter and Biegler.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..core.kkt import NewtonSystem, Weights
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..linalg.krylov import Refined
from ..linalg.matrices import diagonal
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.linearisation import Linearisation

_FIRST_SHIFT = 1e-4  # delta_w^0
_DECREASE, _INCREASE, _FIRST_INCREASE = 3.0, 8.0, 100.0  # the kappa_w
_FINE_INCREASE = 2.0
_FADING = 10.0  # of a shift that sufficed at once. Along a valley, thirds take too many steps
_MAX_TRIES = 64
_REFINEMENTS = 30  # Krylov steps


class Equations(NamedTuple):
    """What a method asks of the Newton system. For the shift, see `convexify`."""

    weights: Weights
    top: Array
    bottom: Array
    least_shift: Array
    may_raise: Array
    finely: Array
    accuracy: Array


class NewtonStep(NamedTuple):
    solution: Refined
    factor: Factor
    metric: Array  # see `NewtonSystem`
    shift: Array
    last_shift: Array  # for the next step
    was_convex: Array  # with the least shift
    softness: Array  # of the rows, for the next step


def newton_step(
    nlp: Instance,
    lin: Linearisation,
    scale: Scale,
    equations: Equations,
    last_shift: Array,
    old: Factor,
    live: Array,
    softness: ArrayLike = 1.0,
) -> NewtonStep:
    weights, top, bottom, least, may_raise, finely, accuracy = equations
    system = NewtonSystem.assemble(lin, scale, weights, softness)
    found = convexify(nlp, system, least, last_shift, live & may_raise, finely, old)
    accuracy = jnp.where(live, accuracy, jnp.inf)
    solution = system.solve(found.factor, top, bottom, accuracy, _REFINEMENTS, found.shifts)
    was_convex = (found.tries == 1) & found.factor.is_convex
    softness = system.balanced(softness, solution.x, solution.y)
    last = jnp.where(was_convex, last_shift, found.shift / jnp.where(found.tries > 2, 1, _FADING))
    return NewtonStep(
        solution, found.factor, system.metric, found.shift, last, was_convex, softness
    )


class Convexified(NamedTuple):
    factor: Factor
    shift: Array
    shifts: Array  # of each variable
    tries: Array


def convexify(
    nlp: Instance,
    system: NewtonSystem,
    least: Array,
    last: Array,
    may_raise: Array,
    finely: Array,
    old: Factor,
) -> Convexified:
    """Try the `least` shift and, where it `may_raise` that, larger ones from the `last` needed on.

    A shift that is raised `finely` leaves the least eigenvalue far below the others, which suits
    inverse iteration. Otherwise negative diagonal entries change sign too, so that a few concave
    variables need not freeze all the others. The `old` factor only starts the loop, which then
    reuses its memory.
    """
    tolerances = Tolerances.of(least.dtype)
    second = jnp.where(last > 0, jnp.maximum(last / _DECREASE, tolerances.rounding), _FIRST_SHIFT)
    second = jnp.where(finely, _FINE_INCREASE * least, jnp.maximum(second, _INCREASE * least))
    growth = jnp.where(finely, _FINE_INCREASE, jnp.where(last > 0, _INCREASE, _FIRST_INCREASE))
    flips = 2 * jnp.maximum(-diagonal(system.exact.hessian), 0.0) / system.metric

    def attempt(failed: Convexified) -> Convexified:
        shift = jnp.where(failed.tries == 1, second, growth * failed.shift)
        shift = jnp.where(failed.tries == 0, least, shift)
        # A lane that is done gets the same factor again.
        again = goes_on(failed)
        shift = jnp.where(again, shift, failed.shift)
        tries = failed.tries + again
        shifts = shift + jnp.where((tries > 1) & ~finely, flips, 0.0)
        return Convexified(system.factorise(nlp, shifts), shift, shifts, tries)

    def goes_on(tried: Convexified) -> Array:
        has_room = (tried.tries < _MAX_TRIES) & (tried.shift < tolerances.divergence)
        return (tried.tries == 0) | may_raise & ~tried.factor.is_convex & has_room

    start = Convexified(old, least, jnp.zeros_like(flips), nlp.full(0))
    return jax.lax.while_loop(lambda tried: goes_on(tried).any(), attempt, start)
