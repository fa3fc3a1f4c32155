"""The functions that are watched along the solutions of the Fritz John system, one for each label.

For a constraint it is the multiplier if the constraint is active and the gap if not, so all are
positive at a minimiser.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.trees import joined
from ..core.scaling import measure_residual_scale
from ..linalg.matrices import entrywise, largest
from . import tolerances
from .fritz_john import Local, Sheet, System, drift_of, pull_of


def watched(system: System, sheet: Sheet, w: Array, c: Array, walls: Array) -> Array:
    x, y, z, lam0, alpha = system.split(w)
    lower, upper = system.model.bounds(alpha)
    values = joined(
        [
            jnp.where(sheet.active, y, (system.c_offset - c) / system.c_scale),
            jnp.where(sheet.side < 0, -z, (x - lower) / system.gap_lengths[0]),
            jnp.where(sheet.side > 0, z, (upper - x) / system.gap_lengths[1]),
            lam0[None] - system.lam0_floor,
            (alpha - walls[0]) / system.alpha_scale,
            (walls[1] - alpha) / system.alpha_scale,
        ]
    )
    return jnp.where(jnp.isinf(values), 1.0, values)


def watch_slopes(system: System, sheet: Sheet, local: Local, change: Array) -> Array:
    """How the watched functions respond to a change of the unknowns. Linear in `change`."""
    n, m, _ = system.sizes
    own, by_alpha = change[:n], change[n + m + 1 :]
    stretch = system.metric(local.w)[:n] / system.lengths
    below, above = own * stretch, -own * stretch
    if system.model.moving is not None:
        lower, upper = (
            slopes @ by_alpha / system.lengths for slopes in system.bound_slopes(local.w)
        )
        x = jnp.where(sheet.side < 0, lower, jnp.where(sheet.side > 0, upper, below))
        below, above = x - lower, upper - x
    if system.floors is not None:
        below, above = (
            v * system.lengths / unit
            for v, unit in zip((below, above), system.gap_lengths, strict=True)
        )
    return joined(
        [
            jnp.where(sheet.active, change[n : n + m], -(local.c_rows @ change)),
            jnp.where(sheet.side < 0, -own, below),
            jnp.where(sheet.side > 0, own, above),
            change[n + m : n + m + 1],
            by_alpha,
            -by_alpha,
        ]
    )


def watch_gradients(system: System, sheet: Sheet, local: Local, labels: Array) -> Array:
    transpose = jax.linear_transpose(
        lambda change: watch_slopes(system, sheet, local, change), jnp.zeros(local.matrix.shape[1])
    )
    return jax.vmap(transpose)(jax.nn.one_hot(labels, system.label_count, dtype=local.w.dtype))[0]


def watch_units(system: System, sheet: Sheet, local: Local) -> Array:
    """The size of the terms in each watched function, to which its noise is proportional."""
    x, y, _, _, alpha = system.unscaled(local.w)
    extent, drift = system.from_origin(x), drift_of(system, local)
    unit = measure_residual_scale(x, extent, y, local.lin, system.least_sizes, drift, jnp.inf)
    offset = 1 + jnp.abs(alpha) / system.alpha_scale
    by_alpha = abs(local.c_rows) @ jnp.pad(offset, (local.errors.size, 0))
    gaps = (unit.c + unit.c_rounding / tolerances.WATCH_NOISE) / system.c_scale + by_alpha
    # Where the parameters take a slope through zero, only their part in it has any size.
    pull = pull_of(system, local)
    influence = entrywise(jnp.divide, local.lin.jacobian, columns=unit.z + pull)
    y_unit = jnp.maximum(unit.y, 1 / largest(influence, axis=1))
    rows = jnp.where(sheet.active, jnp.minimum(y_unit * system.c_scale, 1.0), gaps)
    forces = jnp.minimum((unit.gradient + pull) * system.lengths, 1.0)
    room = unit.x + unit.x_rounding / tolerances.WATCH_NOISE
    bounds = [jnp.where(sheet.side != 0, forces, room / length) for length in system.gap_lengths]
    return joined([rows, *bounds, jnp.ones(1) / 10, offset / 100, offset / 100])
