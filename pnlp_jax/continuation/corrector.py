"""Newton's method on the Fritz John system, closed by one more equation for each parameter."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.control import while_loop
from ..backend.trees import zeros_like_result
from ..linalg.matrices import block, largest
from . import fritz_john, tolerances
from .algebra import algebra
from .fritz_john import Local, Sheet, System
from .watching import watch_gradients, watch_slopes, watched

Closure = Callable[[Local], tuple[Array, Array]]  # the added equations' errors and gradients

_SHRINKING = 0.9  # Newton's steps to a root of multiplicity k shrink by 1 - 1 / k


class Corrected(eqx.Module):
    w: Array
    local: Local  # taken before the last, negligible, step
    last_step: Array
    converged: Array
    contraction: Array  # the second step over the first
    tangents: Array  # rows: the change of the unknowns that raises one added equation by 1
    amplification: Array  # the size of the response to a unit load, if that was applied
    orientation: Array  # the sign of the determinant
    log_volume: Array  # see `Solved`


def closure(
    system: System, sheet: Sheet, walls: Array, labels: Array, normals: Array, anchor: Array
) -> Closure:
    """Equations that hold watched functions at zero. Where a label is negative, the equation
    holds the point on the plane through `anchor` with that row of `normals`."""

    def equations(local: Local) -> tuple[Array, Array]:
        values = watched(system, sheet, local.w, local.lin.value.c, walls)
        gradients = watch_gradients(system, sheet, local, labels)
        metric = system.metric(local.w)
        planes = normals / system.metric(anchor)
        errors = jnp.where(labels < 0, planes @ (local.w - anchor), values[labels])
        by_bounds = 0.0
        if system.model.moving is not None:
            by_bounds = system.split(planes).x @ system.pinned_slopes(sheet, local.w)
        planes = system.reduce(sheet, planes * metric).at[:, -system.sizes.d :].add(by_bounds)
        return errors, jnp.where(labels[:, None] < 0, planes, gradients)

    return equations


def correct(
    system: System,
    sheet: Sheet,
    w: Array,
    close: Closure,
    max_steps: ArrayLike,
    *,
    growth: ArrayLike = 0.5,
    least_squares: bool = False,
    final: bool = False,
    thorough: ArrayLike = False,
    with_tangents: ArrayLike = True,
    with_load: bool = False,
) -> Corrected:
    """Iterate until converged, or until a step exceeds `growth` times the one before.

    With `least_squares` the matrix may be singular, as it is at a bifurcation. With `final`,
    iterate until the point of the last linearisation is itself accurate. With `thorough`, go on
    while the steps still shrink: beside a bifurcation a residual at rounding level proves little.
    Tangents cost a sparse system further solves, and may be NaN unless they are asked for.
    """
    d = system.sizes.d
    # On a fine mesh a residual at rounding level can hide a long way along a smooth mode.
    # So can the rounding of a variable that is far from zero.
    is_offset = system.origin is not None
    distrusts_residual = (system.model.is_sparse or is_offset) and not final
    first_trusted = jnp.inf if is_offset else tolerances.BRACKET

    @jax.jit
    def newton(w: Array, longest: Array, is_out_of_steps: Array) -> Corrected:
        local = fritz_john.linearise_system(system, sheet, w)
        errors, gradients = close(local)
        matrix, matrices = block([[local.matrix], [gradients]]), algebra(system, sheet, local)
        rows = largest(matrix, axis=1)
        rows = jnp.where(rows > 0, rows, 1.0)
        if least_squares:  # a small row then shows a loss of rank, and must not be scaled away
            rows = jnp.maximum(rows, 1e-4)
        # An unknown that is large beside its unit carries its rounding into the added equations.
        terms = largest(gradients * fritz_john.position(system, sheet, w), axis=1)
        error = jnp.maximum(
            fritz_john.relative_error(system, sheet, local),
            largest(errors / jnp.maximum(terms, rows[-d:])),
        )
        at_rounding = error <= tolerances.CONVERGED_RESIDUAL

        def judged(proposed: Array) -> tuple[Array, Array]:
            size = largest(proposed)
            gains = thorough & (size > jnp.finfo(w.dtype).eps) & (size < longest)
            trusted = jnp.logical_or(thorough, distrusts_residual) & (size < longest)
            step = jnp.where(at_rounding & ~trusted, 0.0, proposed)
            short = largest(step) <= tolerances.CONVERGED_STEP
            if final or least_squares:
                short &= (largest(step) <= 1e-13) | (error <= tolerances.WATCH_NOISE) & final
            return step, short & ~gains & (error < 1e-6) & jnp.isfinite(jnp.sum(step))

        def is_last(proposed: Array) -> Array:
            return jnp.logical_and(with_tangents, judged(proposed)[1] | is_out_of_steps)

        wanted = ~at_rounding | thorough | distrusts_residual
        sides = [jnp.where(wanted, -jnp.append(local.errors, errors), 0.0)]
        sides += [jnp.pad(matrices.load, (0, d))] * with_load
        right = jnp.column_stack([*sides, jnp.eye(len(rows), d, d - len(rows))])
        solved = matrices.solve(matrix, rows, right, is_last, least_squares)
        step, converged = judged(solved.step)
        return Corrected(
            w=system.onto(sheet, w + system.expand(sheet, step) * system.metric(w)),
            local=local,
            last_step=step,
            converged=converged,
            contraction=0 * error,
            tangents=solved.responses[:, -d:].T,
            amplification=jnp.linalg.norm(solved.responses[:, :-d]),
            orientation=solved.orientation,
            log_volume=solved.log_volume,
        )

    def iterate(carry: tuple[Corrected, Array, Array]) -> tuple[Corrected, Array, Array]:
        last, steps, _ = carry
        longest = jnp.where(steps == 0, first_trusted, _SHRINKING * largest(last.last_step))
        new = newton(
            jnp.where(steps == 0, system.onto(sheet, w), last.w), longest, steps + 1 >= max_steps
        )
        ratio = largest(new.last_step) / largest(last.last_step)
        contraction = jnp.where(steps == 1, ratio, last.contraction)
        contracts = jnp.isfinite(jnp.sum(new.w)) & ((steps == 0) | (ratio <= growth))
        new = eqx.tree_at(lambda corrected: corrected.contraction, new, contraction)
        return new, steps + 1, contracts & ~new.converged & (steps + 1 < max_steps)

    yes = jnp.array(True)
    start = (zeros_like_result(newton, w, jnp.zeros((), w.dtype), yes), jnp.int32(0), yes)
    return while_loop(lambda carry: carry[2], iterate, start)[0]


def watched_at(system: System, sheet: Sheet, corrected: Corrected, walls: Array) -> Array:
    local = corrected.local
    values = watched(system, sheet, local.w, local.lin.value.c, walls)
    return values + watch_slopes(system, sheet, local, corrected.last_step)
