"""The equations that single out a point of a sheet, in a form that JAX can differentiate.

At a bifurcation those of a fold are singular. So the system gets one more parameter, which tilts f
and shifts the rows, and one more equation: at a bifurcation, the left null vector must annul the
column of alpha too (Moore, 1980), and elsewhere the tilt must be zero. The branches cross only if
it comes out as zero.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import joined, replace
from ..linalg.matrices import Matrix, largest
from ..model.layout import LATER
from ..model.model import Model
from . import fritz_john
from .algebra import Algebra
from .algebra.interface import SMALL_ROW, Border
from .fritz_john import Sheet, Sizes, System
from .watching import watched

FOLD, BIFURCATION = -1, -2  # the labels of the events that are no watched function


class Definition(eqx.Module):
    """The equations of a singular point, from which `locate_singular` finds it again.

    Attributes:
        w: The variables, the scaled Fritz John multipliers and the parameters, in one vector.
        sheet: The working set: the constraints that are imposed as equations.
        label: The index of the gap or multiplier that is zero at the point, or -1 at a fold, or -2
            at a bifurcation.
        lengths: The scale of each variable.
        f_scale: The scale of f.
        c_scale: The scale of each row of g and h.
        alpha_scale: The scale of each parameter.
        origin: From where the variables are measured, if not from zero.
        stand_in: The gradient of a linear objective, for equations that have none.
    """

    w: Array
    sheet: Sheet
    label: Array
    lengths: Array
    f_scale: Array
    c_scale: Array
    alpha_scale: Array
    origin: Array | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    stand_in: Array | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @classmethod
    def of(cls, system: System, w: Any, sheet: Sheet, label: Any) -> "Definition":
        """With the batch axes of w."""
        xp: Any = jnp if isinstance(w, jax.Array) else np
        scales = system.lengths, system.f_scale, system.c_scale, system.alpha_scale
        *spread, origin, stand_in = jax.tree.map(
            lambda scale: xp.broadcast_to(scale, w.shape[:-1] + np.shape(scale)),
            (*scales, system.origin, system.stand_in),
        )
        return cls(w, sheet, label, *spread, origin=origin, stand_in=stand_in)

    def system(self, model: Model) -> System:
        scales = self.lengths, self.f_scale, self.c_scale, self.alpha_scale
        return System(model, *scales, 0 * self.c_scale, origin=self.origin, stand_in=self.stand_in)


class _Tilted(Model):
    """With a last parameter that tilts f and shifts the rows."""

    slope: Array
    shift: Array

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        f, c = super().values(x, alpha[:-1])
        return f + alpha[-1] * (self.slope @ x), c + alpha[-1] * self.shift

    def bounds(self, alpha: Array) -> tuple[Array, Array]:
        return super().bounds(alpha[:-1])


class _Unfolded(System):
    @property
    def sizes(self) -> Sizes:
        n, m, d = super().sizes
        return Sizes(n, m, d + 1)


def unfolded(system: System) -> System:
    """With the tilt as the last parameter. Its direction only needs a share in every mode."""
    n, m, _ = system.sizes
    along_x, along_c = np.split(np.random.default_rng(0).uniform(0.5, 1.5, n + m), [n])
    tilt = {"slope": along_x * system.f_scale / system.lengths, "shift": along_c * system.c_scale}
    wider = replace(
        system,
        model=_Tilted(**vars(system.model), **tilt),
        alpha_scale=jnp.append(system.alpha_scale, 1.0),
    )
    return _Unfolded(**vars(wider))


class NullVectors(NamedTuple):
    """Those of the nearest singular matrix, as changes of all unknowns and weights of the rows."""

    left: Array
    right: Array


class Site:
    """An unfolded system at w. `matrices` are those at this very point, without derivatives, and
    only serve to solve: what is differentiated is the equations that the solutions meet."""

    def __init__(self, system: System, w: Array, matrices: Algebra, border: Border):
        self.system, self.sheet, self.w = system, matrices.sheet, w
        self.matrices, self._border = matrices, border
        self.metric = matrices.system.metric(matrices.local.w)
        self.zero = jnp.zeros(matrices.local.matrix.shape[1])

    def moved(self, change: Array) -> "Site":
        w = self.w + self.system.expand(self.sheet, change) * self.metric
        return Site(self.system, self.system.onto(self.sheet, w), self.matrices, self._border)

    def errors(self) -> Array:
        return fritz_john.equations(self.system, self.sheet, self.w)

    def watched(self, walls: Array | None = None) -> Array:
        """`walls` are those of the parameters other than the tilt."""
        x, *_, alpha = self.system.split(self.w)
        walls = jnp.zeros((2, len(alpha))) if walls is None else jnp.pad(walls, [(0, 0), (0, 1)])
        c = self.system.model.values(x, alpha)[1]
        return watched(self.system, self.sheet, self.w, c, walls)

    def rate(self, change: Array) -> Array:
        """Of the errors."""
        return jax.jvp(lambda move: self.moved(move).errors(), (self.zero,), (change,))[1]

    def gradients(self, function: "Conditions") -> Array:
        return jax.jacrev(lambda move: function(self.moved(move)))(self.zero)

    def solve(
        self, times: Callable, matrix: Matrix, right: Array, transposed: bool = False, **how: Any
    ) -> Array:
        """For a square `matrix` that begins with the system's. `times` multiplies by it."""
        matrix = jax.lax.stop_gradient(matrix)
        rows = jnp.maximum(largest(matrix, axis=1), SMALL_ROW)

        def solver(flipped: bool) -> Callable[[Any, Array], Array]:
            return lambda _, right: self.matrices.solve_square(matrix, rows, right, flipped, **how)

        if transposed:
            pull_back = jax.vjp(times, jnp.zeros_like(right))[1]
            times = lambda weights: pull_back(weights)[0]  # noqa: E731
        return jax.lax.custom_linear_solve(times, right, solver(transposed), solver(not transposed))

    def _bordered(self, right: Array, transposed: bool = False) -> Array:
        """The leading part of a solution of the bordered system of `folds`."""
        (column, row), d = self._border, self.system.sizes.d

        def times(vector: Array) -> Array:
            change = self.rate(jnp.pad(vector[:-1], (0, d))) + column * vector[-1]
            return jnp.append(change, row @ vector[:-1])

        return self.solve(times, self.matrices.bordered(self._border), right, transposed)[:-1]

    @functools.cached_property
    def null_vectors(self) -> NullVectors:
        last = jnp.zeros(len(self._border.row) + 1).at[-1].set(1.0)
        right = jnp.pad(self._bordered(last), (0, self.system.sizes.d))
        return NullVectors(self._bordered(last, transposed=True), right)

    def following(self, across: Array) -> Array:
        """A change of the unknowns with this change of alpha, which is a null vector too where
        branches cross."""
        by_alpha = self.zero.at[-len(across) - 1 : -1].set(across)
        own = self._bordered(jnp.append(-self.rate(by_alpha), 0.0))
        return by_alpha.at[: len(own)].set(own)

    def still(self) -> "Site":
        """Without derivatives in w."""
        return Site(self.system, jax.lax.stop_gradient(self.w), self.matrices, self._border)


# As many equations as the unfolded system has parameters.
Conditions = Callable[[Site], Array]


def on_event(site: Site, label: Array, across: Array, vectors_at: Site | None = None) -> Array:
    """The two equations of an event. `across` is a change of the scaled alpha that crosses it."""
    (left, right), onward = (
        (vectors_at or site).null_vectors,
        (vectors_at or site).following(across),
    )
    at_fold, at_crossing = jax.vmap(site.rate)(jnp.stack([right, onward])) @ left
    first = jnp.where(label >= 0, site.watched()[jnp.maximum(label, 0)], at_fold)
    return jnp.stack([first, jnp.where(label == BIFURCATION, at_crossing, site.w[-1])])


def on_curve(site: Site, label: Array) -> Array:
    return on_event(site, label, jnp.ones(1))


def towards_curve(site: Site, label: Array) -> Array:
    """The same for Newton's method. The null vectors have no part in the first derivatives."""
    return on_event(site, label, jnp.ones(1), site.still())


def on_cusp(site: Site, _: Any = None) -> Array:
    """A fold at which the quadratic term along the null vector vanishes too."""
    left, right = site.null_vectors
    rate, bend = jax.jvp(lambda move: site.moved(move).rate(right), (site.zero,), (right,))
    return joined([jnp.stack([left @ rate, left @ bend]), site.w[-1:]])


def at_parameters(site: Site, alpha: Array) -> Array:
    system = site.system
    return (system.split(site.w).alpha - jnp.append(alpha, 0.0)) / system.alpha_scale
