"""Correct the guesses of a lookup. Ties and vanishing variables need the atlas's working set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.control import map_in_lanes
from ...backend.trees import replace, select
from ...continuation.fritz_john import System
from ...continuation.ties import Tied, as_given
from ...continuation.tolerances import NO_LENGTH
from ...core import kkt, scaling
from ...core.classification import classify_minimiser
from ...core.status import Status
from ...core.tolerances import Tolerances
from ...local import active_set, smoothing
from ...local.active_set import Iterate, Outcome
from ...local.certificate import Evidence, error_in_x, is_solution, kkt_residual
from ...local.inertia import Equations, NewtonStep, newton_step
from ...model.instance import Instance
from ...model.linearisation import Linearisation
from ...model.width import lanes_for
from ...sweeps.correct import correct_guesses
from ..growth.vanishing import WithRelativeLengths

_LOGARITHMIC_STEPS, _LONGEST_STEP = 16, 20.0  # together they span the range from 1 to `NO_LENGTH`


def correct_lookups(
    system: System, guesses: Iterate, alphas: Array, reach: Array, wanted: Array, insist: Array
) -> Outcome:
    """As `correct_guesses`, which would let go of the constraints that only decide a tie."""
    model, lengths = system.model, system.lengths

    def in_lanes(function: Callable[[System, Iterate, Array], Any]) -> Any:
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (guesses, alphas))
        width = lanes_for(model, wanted.size)
        results = map_in_lanes(lambda lanes: function(system, *lanes), rows, width)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)

    if isinstance(system, WithRelativeLengths):
        guesses = in_lanes(_by_factors)
    if not isinstance(model, Tied):
        return correct_guesses(model, guesses, alphas, lengths, reach, wanted, insist)
    chosen = in_lanes(_on_working_set)
    found = wanted & (chosen.status == Status.SUCCESS)
    others = correct_guesses(
        as_given(model), guesses, alphas, lengths, reach, wanted & ~found, insist
    )
    return select(found, chosen, others)


def _newton_step(system: System, nlp: Instance, point: Iterate) -> tuple[NewtonStep, Linearisation]:
    """That of the full solver on the point's working set, in the atlas's scales."""
    lin = nlp.linearise(point.x, point.y)
    scale = scaling.measure_scale(
        scaling.extent_at(nlp, point.x, point.y, lin),
        point.y,
        lin,
        nlp.broadcast(system.lengths),
        system.f_scale,
    )
    no, zero, noise = nlp.full(False), nlp.full(0.0), nlp.full(Tolerances.of(nlp.dtype).noise)
    right = -lin.value.gradient, -lin.value.c
    unshifted = Equations(smoothing.weights(nlp, point), *right, zero, no, no, noise)
    return newton_step(nlp, lin, scale, unshifted, zero, kkt.blank_factor(nlp), ~no), lin


def _by_factors(system: System, guess: Iterate, alphas: Array) -> Iterate:
    """Newton's method in the logarithms of the vanishing variables, whose interpolated values may
    be out by many powers of ten. It only improves the guess: nothing is verified here."""
    nlp = Instance.of(system.model, alphas)
    is_relative = nlp.broadcast(system.lengths <= NO_LENGTH)

    def step(_: int, point: Iterate) -> Iterate:
        dx, dy = _newton_step(system, nlp, point)[0].solution[:2]
        shares = jnp.where(is_relative, dx / point.x, 0.0)
        damping = _LONGEST_STEP / jnp.maximum(jnp.max(jnp.abs(shares), axis=0), _LONGEST_STEP)
        x = jnp.where(is_relative, point.x * jnp.exp(damping * shares), point.x + damping * dx)
        moved = replace(point, x=active_set.within_bounds(nlp, x), y=point.y + damping * dy)
        return select(jnp.isfinite(x.sum(axis=0) + dy.sum(axis=0)), moved, point)

    start = guess.on_bounds(nlp)
    end = jax.lax.fori_loop(0, _LOGARITHMIC_STEPS, step, start)
    # Within a factor of 2 the guess is good, and the usual corrector guards its sheet better.
    return select(
        jnp.any(is_relative & (jnp.abs(jnp.log2(end.x / start.x)) > 1), axis=0), end, guess
    )


def _on_working_set(system: System, guess: Iterate, alphas: Array) -> Outcome:
    """The equations are linear, and for a convex program the KKT conditions suffice."""
    model: Any = system.model
    nlp, tolerances = Instance.of(model, alphas), Tolerances.of(alphas.dtype)
    point, lengths = guess.on_bounds(nlp), nlp.broadcast(system.lengths)
    newton, lin = _newton_step(system, nlp, point)
    step = newton.solution
    x, y = active_set.within_bounds(nlp, point.x + step.x), point.y + step.y
    y = jnp.where(nlp.is_equality, y, jnp.maximum(y, 0.0)) * point.active
    value = nlp.evaluate(x, y)
    point = active_set.with_bound_multipliers(replace(point, x=x, y=y), value.gradient)
    point = active_set.with_right_signs(nlp, point)
    unit = scaling.measure_residual_scale(
        x,
        scaling.extent_at(nlp, x, y, lin),
        y,
        replace(lin, value=value),
        lengths,
        system.f_scale,
    )
    residual = kkt_residual(nlp, point, value, unit)
    evidence = Evidence(point, value, residual, 0 * x, step.error * error_in_x(step.x, unit))
    solved = is_solution(nlp, evidence, unit, tolerances.residual, newton.was_convex)
    status = jnp.where(solved, Status.SUCCESS, Status.STALLED).astype(jnp.int32)
    is_unique = active_set.strictly_complementary(nlp, point, unit) & ~jnp.any(model.anchors > 0)
    binding = active_set.binding(nlp, point, value, unit)
    kind = classify_minimiser(is_unique)
    return Outcome(point, value.f, residual, *binding, kind, status, nlp.full(1))
