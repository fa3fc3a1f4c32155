"""Newton's method on the Fritz John system, closed by one more equation for each parameter."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike

from ..backend.trees import zeros_like_result
from ..linalg.matrices import largest
from . import fritz_john, tolerances
from .fritz_john import Local, Sheet, System

Closure = Callable[[Local], tuple[Array, Array]]  # the added equations' errors and gradients

_SHRINKING = 0.9  # Newton's steps to a root of multiplicity k shrink by 1 - 1 / k


class Corrected(eqx.Module):
    w: Array
    local: Local  # taken before the last, negligible, step
    last_step: Array
    converged: Array
    contraction: Array  # the second step over the first
    tangents: Array  # rows: the change of the unknowns that raises one added equation by 1
    orientation: Array  # the sign of the determinant
    log_determinant: Array  # of its size


def closure(
    system: System, sheet: Sheet, walls: Array, labels: Array, normals: Array, anchor: Array
) -> Closure:
    """Equations that hold watched functions at zero. Where a label is negative, the equation
    holds the point on the plane through `anchor` with that row of `normals`."""

    def equations(local: Local) -> tuple[Array, Array]:
        values = fritz_john.watched(system, sheet, local.w, local.lin.value.c, walls)
        gradients = fritz_john.watch_gradients(system, sheet, local, labels)
        metric = system.metric(local.w)
        planes = normals / system.metric(anchor)
        errors = jnp.where(labels < 0, planes @ (local.w - anchor), values[labels])
        dragged = 0.0
        if system.model.moving is not None:
            dragged = system.split(planes).x @ system.drag(sheet, local.w)
        planes = system.reduce(sheet, planes * metric).at[:, -system.sizes[2] :].add(dragged)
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
) -> Corrected:
    """Iterate until converged, or until a step exceeds `growth` times the one before.

    With `least_squares` the matrix may be singular, as it is at a bifurcation. With `final`,
    iterate until the point of the last linearisation is itself accurate. With `thorough`, go on
    while the steps still shrink: beside a bifurcation a residual at rounding level proves little.
    """
    d = system.sizes[2]

    def newton(w: Array, longest: ArrayLike = 0.0) -> Corrected:
        local = fritz_john.linearise_system(system, sheet, w)
        errors, gradients = close(local)
        matrix = jnp.vstack([local.matrix, gradients])
        rows = largest(matrix, axis=1)
        rows = jnp.where(rows > 0, rows, 1.0)
        if least_squares:  # here a small row is news, and must not be scaled away
            rows = jnp.maximum(rows, 1e-4)
        right = jnp.column_stack([-jnp.append(local.errors, errors), jnp.eye(len(rows))[:, -d:]])
        solve = _solve_least_squares if least_squares else _solve_square
        solution, orientation, size = solve(matrix / rows[:, None], right / rows[:, None])
        error = jnp.maximum(
            fritz_john.relative_error(system, sheet, local), largest(errors / rows[-d:])
        )
        proposed = largest(solution[:, 0])
        gains = thorough & (proposed > jnp.finfo(w.dtype).eps) & (proposed < longest)
        exact = (error <= tolerances.CONVERGED_RESIDUAL) & ~gains
        step = jnp.where(exact, 0.0, solution[:, 0])
        short = largest(step) <= tolerances.CONVERGED_STEP
        if final or least_squares:
            short &= (largest(step) <= 1e-13) | (error <= tolerances.WATCH_NOISE) & final
        converged = short & ~gains & (error < 1e-6) & jnp.isfinite(jnp.sum(step))
        w = system.onto(sheet, w + system.expand(sheet, step) * system.metric(w))
        size += jnp.sum(jnp.log(rows))
        return Corrected(w, local, step, converged, 0 * error, solution[:, 1:].T, orientation, size)

    def iterate(carry: tuple[Corrected, Array, Array]) -> tuple[Corrected, Array, Array]:
        last, steps, _ = carry
        longest = jnp.where(steps == 0, tolerances.BRACKET, _SHRINKING * largest(last.last_step))
        new = newton(jnp.where(steps == 0, system.onto(sheet, w), last.w), longest)
        ratio = largest(new.last_step) / largest(last.last_step)
        contraction = jnp.where(steps == 1, ratio, last.contraction)
        hopeful = jnp.isfinite(jnp.sum(new.w)) & ((steps == 0) | (ratio <= growth))
        new = eqx.tree_at(lambda corrected: corrected.contraction, new, contraction)
        return new, steps + 1, hopeful & ~new.converged & (steps + 1 < max_steps)

    start = (zeros_like_result(newton, w), jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], iterate, start)[0]


def _solve_square(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    # Factoring the right sides along with the matrix does the forward substitution for free.
    lu, pivots, _ = jax.lax.linalg.lu(jnp.hstack([matrix, right]))
    upper, reduced = lu[:, : len(matrix)], lu[:, len(matrix) :]
    flips = jnp.sum(pivots != jnp.arange(pivots.size)) + jnp.sum(jnp.diag(lu) < 0)
    size = jnp.sum(jnp.log(jnp.abs(jnp.diag(lu))))
    return solve_triangular(upper, reduced), jnp.where(flips % 2 == 0, 1.0, -1.0), size


def _solve_least_squares(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    finite = jnp.isfinite(matrix).all()
    solution = jnp.linalg.lstsq(jnp.where(finite, matrix, 0.0), right, rcond=1e-13)[0]
    return jnp.where(finite, solution, jnp.nan), jnp.zeros(()), jnp.zeros(())


def watched_at(system: System, sheet: Sheet, corrected: Corrected, walls: Array) -> Array:
    local = corrected.local
    values = fritz_john.watched(system, sheet, local.w, local.lin.value.c, walls)
    return values + fritz_john.watch_slopes(system, sheet, local, corrected.last_step)
