"""The scaled Fritz John system of a working set.

A point is one vector ``w = (x, y, z, lam0, alpha)``. Its x and alpha are in the user's units;
its multipliers belong to the scaled functions and have unit length. The equations are

    grad L = 0,    c_j = 0 (j active) or y_j = 0 (j inactive),    |(y, z, lam0)| = 1.

Bounds take no rows: of x_i and z_i, the one that is not held is the unknown. Matrices act on
these unknowns, each divided by its `metric`.

Labels name what can end a solution (see `watching`): first the rows of c, then the lower bounds,
the upper bounds, lam0, and the lower and upper walls of the parameters.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import Record, joined, replace
from ..core.kkt import Weights
from ..core.scaling import Scale, measure_scale
from ..core.tolerances import Tolerances
from ..linalg.matrices import (
    Matrix,
    block,
    diagonal,
    diagonal_like,
    entrywise,
    largest,
    with_diagonal,
    without,
)
from ..model.instance import Instance
from ..model.layout import LATER
from ..model.linearisation import Linearisation
from ..model.model import Model
from . import tolerances

# The entries of an inertia: how many eigenvalues of the reduced Hessian have each sign.
NEGATIVE, NULL, POSITIVE = range(3)


class Sizes(NamedTuple):
    n: int  # variables
    m: int  # rows of c
    d: int  # parameters


class Parts(NamedTuple):
    x: Any
    y: Any
    z: Any
    lam0: Any
    alpha: Any


class Sheet(Record):
    """A working set. Its solutions form a smooth manifold, of the dimension of alpha."""

    active: Any  # the rows that are held at zero
    side: Any  # -1 or 1 for a variable pinned to its lower or upper bound, else 0


class System(Record):
    model: Model
    lengths: Any
    f_scale: Any
    c_scale: Any
    alpha_scale: Any
    c_offset: Any  # subtracted from c, to break ties
    lam0_floor: Any = 0.0  # the value at which lam0 counts as vanished
    # From where x is measured, if not from zero: see `offsets`.
    origin: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    # The gradient of an objective that stands in where there is none: see `roots`.
    stand_in: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    # The least sizes of the variables and the rows, if some vanish: see `vanishing`.
    floors: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    c_floors: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @property
    def least_sizes(self) -> Any:
        return self.lengths if self.floors is None else self.floors

    @property
    def is_relative(self) -> Any:
        return (self.least_sizes < self.lengths) | (self.lengths <= tolerances.NO_LENGTH)

    @property
    def gap_lengths(self) -> tuple[Any, Any]:
        """The units of the distances from the lower and the upper bounds."""
        if self.floors is None:
            return self.lengths, self.lengths
        xp, is_reachable = _module_of(self.lengths), self.floors > tolerances.NO_LENGTH
        return tuple(
            xp.where(is_reachable & (abs(bound) <= self.floors), self.floors, self.lengths)
            for bound in (self.model.lower, self.model.upper)
        )

    @property
    def sizes(self) -> Sizes:
        layout = self.model.layout
        return Sizes(layout.variables, layout.constraints, layout.alpha.size)

    @property
    def primal_entries(self) -> np.ndarray:
        """Those of x and alpha in w."""
        return np.r_[: self.sizes.n, -self.sizes.d : 0]

    @property
    def lam0_label(self) -> int:
        n, m, _ = self.sizes
        return m + 2 * n

    @property
    def label_count(self) -> int:
        return self.lam0_label + 1 + 2 * self.sizes.d

    @property
    def kink_labels(self) -> np.ndarray:
        """Which rows and bounds belong to kinks. Where their multipliers are negative, a point is
        not critical for the functions as they are written."""
        (n, m, _), hidden = self.sizes, self.model.layout.hidden
        return np.concatenate([np.zeros(m, bool), np.tile(np.arange(n) >= n - hidden, 2)])

    def wall_label(self, axis: Any, upper: Any) -> Any:
        return self.lam0_label + 1 + axis + upper * self.sizes.d

    def split(self, w: Any) -> Parts:
        n, m, _ = self.sizes
        k = 2 * n + m
        return Parts(w[..., :n], w[..., n : n + m], w[..., n + m : k], w[..., k], w[..., k + 1 :])

    def join(self, x: Any, y: Any, z: Any, lam0: Any, alpha: Any) -> Any:
        xp = _module_of(x, y, z, lam0, alpha)
        parts = [x, y, z, xp.asarray(lam0)[..., None], alpha]
        return np.concatenate(parts, axis=-1) if xp is np else joined(parts, axis=-1)

    def from_origin(self, x: Any) -> Any:
        return x if self.origin is None else x - self.origin

    def size_of(self, x: Any) -> Any:
        """Large variables are measured relative to themselves."""
        return _module_of(x, self.lengths).maximum(abs(self.from_origin(x)), self.least_sizes)

    def metric(self, w: Any) -> Any:
        """The unit of each entry of w."""
        x, y, z, lam0, alpha = self.split(w)
        xp = _module_of(w, self.lengths)
        y, z, lam0 = map(xp.ones_like, (y, z, lam0))
        alpha_scale = xp.broadcast_to(self.alpha_scale, alpha.shape)
        return self.join(self.size_of(x), y, z, lam0, alpha_scale)

    @property
    def for_mesh(self) -> "System":
        """The scales of a mesh's errors. One over all the decades of a trace would be vast, and a
        lookup needs that only where the rows depend on it, as marked by `NO_LENGTH`."""
        if self.floors is None:
            return self
        in_rows = self.floors <= tolerances.NO_LENGTH
        return replace(
            self, floors=_module_of(self.floors).where(in_rows, self.floors, self.lengths)
        )

    def unscaled(self, w: Any) -> Parts:
        """With multipliers that belong to the user's functions."""
        x, y, z, lam0, alpha = self.split(w)
        return Parts(x, y / self.c_scale, z / self.lengths, lam0 / self.f_scale, alpha)

    def expand(self, sheet: Sheet, change: Any) -> Any:
        """From the unknowns to the entries of w."""
        n, m, _ = self.sizes
        xp, pinned, own = _module_of(change, sheet.side), sheet.side != 0, change[..., :n]
        x, z = xp.where(pinned, 0.0, own), xp.where(pinned, own, 0.0)
        return self.join(x, change[..., n : n + m], z, change[..., n + m], change[..., n + m + 1 :])

    def reduce(self, sheet: Sheet, change: Any) -> Any:
        x, y, z, lam0, alpha = self.split(change)
        own = _module_of(change, sheet.side).where(sheet.side != 0, z, x)
        return self.join(own, y, z[..., :0], lam0, alpha)

    def onto(self, sheet: Sheet, w: Array) -> Array:
        """Put the entries that the working set prescribes at their values."""
        x, y, z, lam0, alpha = self.split(w)
        y, z = jnp.where(sheet.active, y, 0.0), jnp.where(sheet.side != 0, z, 0.0)
        return self.join(self.pinned(sheet, x, alpha), y, z, lam0, alpha)

    def pinned(self, sheet: Sheet, x: Array, alpha: Array) -> Array:
        lower, upper = self.model.bounds(alpha)
        return jnp.where(sheet.side < 0, lower, jnp.where(sheet.side > 0, upper, x))

    def bound_slopes(self, w: Any) -> tuple[Any, Any]:
        """Those of the lower and the upper bounds, in the user's units, by the scaled alpha."""
        lower, upper = self.model.bound_slopes(self.split(w).alpha)
        return lower * self.alpha_scale, upper * self.alpha_scale

    def pinned_slopes(self, sheet: Sheet, w: Any) -> Any:
        """The `bound_slopes` of the bounds that pin variables, and zero for free variables."""
        lower, upper = self.bound_slopes(w)
        xp, side = _module_of(lower, sheet.side), sheet.side[..., None]
        return xp.where(side < 0, lower, xp.where(side > 0, upper, 0.0))

    def tangent(self, sheet: Sheet, w: Any, change: Any) -> Any:
        """As `expand`, but pinned variables follow their bounds."""
        expanded = self.expand(sheet, change)
        if self.model.moving is None:
            return expanded
        x, *rest = self.split(expanded)
        moved = (self.pinned_slopes(sheet, w) * rest[-1][..., None, :]).sum(axis=-1)
        return self.join(x + moved / self.split(self.metric(w)).x, *rest)

    def watchable(self, sheet: Sheet) -> Any:
        model, xp = self.model, _module_of(sheet.side, self.model.lower)
        loose = model.lower != model.upper
        may_meet = model.moving is not None  # then a pinned variable watches its other bound too
        parts = [
            ~model.layout.is_equality,
            loose & xp.isfinite(model.lower) & ((sheet.side <= 0) | may_meet),
            loose & xp.isfinite(model.upper) & ((sheet.side >= 0) | may_meet),
            np.ones(1 + 2 * self.sizes.d, bool),
        ]
        batch = sheet.side.shape[:-1]
        return xp.concatenate([xp.broadcast_to(p, batch + p.shape[-1:]) for p in parts], axis=-1)


def _module_of(*arrays: Any) -> Any:
    """These methods serve the kernels and the host, where NumPy is much the faster."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def held_labels(sheet: Sheet) -> Any:
    """Which rows and bounds are in the working set, in the order of the labels."""
    xp = _module_of(sheet.side)
    return xp.concatenate([sheet.active, sheet.side < 0, sheet.side > 0], axis=-1)


def opposite_labels(system: System) -> np.ndarray:
    """For each bound the label of its variable's other one. Rows are their own."""
    n, m, _ = system.sizes
    return np.concatenate([np.arange(m), m + n + np.arange(n), m + np.arange(n)])


def sheet_of(held: Any, rows: int) -> Sheet:
    xp = _module_of(held)
    lower, upper = xp.split(held[..., rows:], 2, axis=-1)
    return Sheet(held[..., :rows], xp.where(lower, -1.0, xp.where(upper, 1.0, 0.0)))


def _inside(system: System, sheet: Sheet, x: Array, alpha: Array) -> Array:
    """Where the functions are called. They may round a moving bound otherwise than we do, so
    pinned variables are taken a few roundings inside it."""
    if system.model.moving is None:
        return x
    x = system.pinned(sheet, x, alpha)
    inset = sheet.side * Tolerances.of(x.dtype).noise * jnp.abs(x)
    return x - jax.lax.stop_gradient(inset)


def _equations(system: System, sheet: Sheet, w: Array, gradient: Array, c: Array) -> Array:
    _, y, z, lam0, _ = system.split(w)
    stationarity = gradient * system.lengths + z
    rows = jnp.where(sheet.active, (c - system.c_offset) / system.c_scale, y)
    return joined([stationarity, rows, (y @ y + z @ z + lam0**2 - 1)[None] / 2])


def equations(system: System, sheet: Sheet, w: Array) -> Array:
    x, y, _, lam0, alpha = system.unscaled(w)
    x = _inside(system, sheet, x, alpha)
    gradient, _, c = system.model.lagrangian_gradient(x, y, alpha, lam0)
    gradient = gradient if system.stand_in is None else gradient + lam0 * system.stand_in
    return _equations(system, sheet, w, gradient, c)


class Local(eqx.Module):
    """The system linearised at a point."""

    w: Array
    lin: Linearisation
    errors: Array
    matrix: Matrix
    c_rows: Matrix  # the derivative of the scaled c in the unknowns


def linearise_system(system: System, sheet: Sheet, w: Array) -> Local:
    n, m, d = system.sizes
    x, y, _, lam0, alpha = system.unscaled(w)
    lin = linearise_model(system.model, _inside(system, sheet, x, alpha), y, alpha, lam0)
    if system.stand_in is not None:
        value = replace(lin.value, gradient=lin.value.gradient + lam0 * system.stand_in)
        by_parameters = lin.gradient_by_alpha.at[-1].add(system.stand_in)
        lin = replace(lin, value=value, gradient_by_alpha=by_parameters)
    pinned, size, scaled = sheet.side != 0, system.metric(w)[:n], system.split(w)
    drift, by_alpha = (
        v[:d].T * system.alpha_scale for v in (lin.gradient_by_alpha, lin.c_by_alpha)
    )
    if system.model.moving is not None:
        pinned_slopes = system.pinned_slopes(sheet, w)
        rests = jnp.all(pinned_slopes == 0, axis=1)  # at the other bounds, slopes may be infinite
        drift += without(lin.hessian, columns=rests) @ pinned_slopes
        by_alpha += without(lin.jacobian, columns=rests) @ pinned_slopes
    by_x = _scaled(without(lin.hessian, columns=pinned), system.lengths, size)
    by_rest = jnp.hstack([lin.gradient_by_alpha[d:].T / system.f_scale, drift])
    stationarity = [
        with_diagonal(by_x, pinned.astype(w.dtype)),
        _scaled(lin.jacobian.T, system.lengths, 1 / system.c_scale),
        system.lengths[:, None] * by_rest,
    ]
    c_rows = [
        _scaled(without(lin.jacobian, columns=pinned), 1 / system.c_scale, size),
        diagonal_like(lin.hessian, jnp.zeros(m)),
        jnp.hstack([jnp.zeros((m, 1)), by_alpha / system.c_scale[:, None]]),
    ]
    rows = [without(part, rows=~sheet.active) for part in c_rows]
    rows[1] = diagonal_like(lin.hessian, jnp.where(sheet.active, 0.0, 1.0))
    norm = joined([scaled.z, scaled.y, scaled.lam0[None], jnp.zeros(d)])
    errors = _equations(system, sheet, w, lin.value.gradient, lin.value.c)
    return Local(w, lin, errors, block([stationarity, rows, [norm[None]]]), block([c_rows]))


def linearise_model(model: Model, x: Array, y: Array, alpha: Array, lam0: Array) -> Linearisation:
    return Instance.of(model, alpha).linearise(x, y, in_alpha=True, lam0=lam0)


def _scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    return entrywise(lambda a, row, column: row * a * column, matrix, rows=rows, columns=columns)


def pull_of(system: System, local: Local) -> Array:
    """How much the Lagrangian's slopes change across the parameters."""
    return system.alpha_scale @ jnp.abs(local.lin.gradient_by_alpha[: system.sizes.d])


def drift_of(system: System, local: Local) -> Array:
    """A scale for the Lagrangian even where its own gradient and Hessian vanish."""
    return largest(pull_of(system, local) * system.metric(local.w)[: system.sizes.n])


def kkt_parts(system: System, sheet: Sheet, local: Local) -> tuple[Linearisation, Scale, Weights]:
    """The block of the matrix that the local methods know, for the Hessian of L / lam0."""
    x, y, _, lam0, _ = system.unscaled(local.w)
    drift, sign = drift_of(system, local), jnp.where(lam0 < 0, -1, 1)
    x = system.from_origin(x)
    lengths = system.least_sizes
    if system.floors is not None:  # beside its own size, a trace would seem to have no curvature
        curved = jnp.sqrt(jnp.abs(lam0 * system.f_scale / diagonal(local.lin.hessian)))
        lengths = jnp.where(system.is_relative & (curved < jnp.inf), curved, lengths)
    scale = measure_scale(x, y, local.lin, lengths, drift, typical=system.model.is_sparse)
    lin = replace(local.lin, hessian=entrywise(lambda entry: sign * entry, local.lin.hessian))
    return lin, scale, Weights.of_active_set(sheet.active, sheet.side != 0, x.dtype)


def position(system: System, sheet: Sheet, w: Array) -> Array:
    """The size of each unknown in its unit, to which its rounding error is proportional."""
    n, m, _ = system.sizes
    sizes = jnp.abs(system.reduce(sheet, w / system.metric(w)))
    return sizes.at[:n].max(jnp.where(sheet.side == 0, 1.0, 0.0)).at[n + m + 1 :].max(1.0)


def relative_error(system: System, sheet: Sheet, local: Local) -> Array:
    """The largest error of an equation, beside the size of that equation's terms."""
    n = system.sizes.n
    terms = abs(local.matrix) @ position(system, sheet, local.w)
    # A kink that does not act has only multipliers that are zero, up to the rounding of the others.
    floor = tolerances.BRACKET if system.model.layout.hidden else tolerances.ZERO
    terms = terms.at[:n].add(floor * largest(terms[:n]))
    error = largest(local.errors / jnp.maximum(terms, jnp.finfo(terms.dtype).tiny))
    return jnp.where(jnp.isfinite(jnp.sum(local.errors) + local.lin.value.f), error, jnp.inf)
