"""A problem on flat vectors: what the numerical kernels see.

Kernels write ``x`` for the variables, ``alpha`` for the parameters, ``c = (g, h)`` for the
constraints and ``y = (mu, lam)`` for their multipliers, all in the user's units.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import joined, replace
from .bounds import MovingBounds
from .layout import LATER, Layout, without_minus_infinity
from .program import Program

_NEARBY = 0.05  # as a share of the box: see `Model.near`
_GROWTH = 16  # from one compiled number of rows to the next


class Direction(NamedTuple):
    """A direction in which to differentiate. An argument whose part is empty is held constant."""

    x: Array
    alpha: Array
    lam0: Array


class Model(eqx.Module):
    program: Program = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    constants: tuple[Any, ...]
    # Where bounds move, these only show which are finite or equal, and how far apart: see `near`.
    lower: Array
    upper: Array
    moving: MovingBounds | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    smoothing: Array | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @property
    def holds_ties(self) -> bool:
        """Whether it is convex, and constraints with zero multipliers choose among minimisers."""
        return False

    def bounds(self, alpha: Array) -> tuple[Array, Array]:
        if self.moving is None:
            return self.lower, self.upper
        own = self.layout.u.size
        lower, upper = self.moving(alpha)
        return joined([lower, self.lower[own:]]), joined([upper, self.upper[own:]])

    def bound_slopes(self, alpha: Any) -> tuple[Any, Any]:
        """Their Jacobians in alpha. On the host it may have leading batch axes."""
        if isinstance(alpha, jax.core.Tracer):
            return jax.tree.map(
                lambda v: jnp.where(jnp.isfinite(v), v, 0.0), jax.jacfwd(self.bounds)(alpha)
            )
        found = _for_rows(Model.bound_slopes, self, np.reshape(alpha, (-1, alpha.shape[-1])))
        lower, upper = (part.reshape(*alpha.shape[:-1], *part.shape[1:]) for part in found)
        return lower, upper

    def with_least_slacks(self, x: Array, alpha: Array) -> Array:
        """The point whose slacks take up the violation of their rows, and whose kinks are true."""
        layout, own = self.layout, self.layout.u.size
        x = self.with_true_kinks(layout.with_slacks(x[:own]), alpha)
        if not layout.slacks:
            return x
        rows = layout.slack_rows
        c = self.values(x, alpha)[1][rows]
        slacks = jnp.maximum(jnp.where(np.arange(len(rows)) < len(set(rows)), c, -c), 0.0)
        return x.at[own : own + layout.slacks].set(slacks)

    def with_true_kinks(self, x: Array, alpha: Array) -> Array:
        return self.program.lifting.tight(self.constants, x, alpha) if self.layout.hidden else x

    def bounds_of_rows(self, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host. They broadcast against one x for each row."""
        if self.moving is None:
            return np.asarray(self.lower), np.asarray(self.upper)
        return _for_rows(Model.bounds, self, alphas)

    def near(self, alpha: np.ndarray, width: np.ndarray) -> "Model":
        """With the bounds at alpha as its typical ones. Those that meet there only by chance, or
        are infinite there, are taken a little way on."""
        if self.moving is None:
            return self
        step = _NEARBY * width * np.random.default_rng(0).uniform(0.5, 1.0, len(alpha))
        bounds = np.array(self.bounds_of_rows(alpha + np.outer([0, 1, -1], step)))
        typical = bounds[:, 0]
        for other in (bounds[:, 1], bounds[:, 2]):
            is_odd = (typical[0] >= typical[1]) & (other[0] < other[1])
            typical = np.where(is_odd | ~np.isfinite(typical) & np.isfinite(other), other, typical)
        return replace(self, lower=typical[0], upper=typical[1])

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        """The objective and the constraints."""
        f, c = self.program(self.constants, x, alpha)
        return jnp.asarray(f), without_minus_infinity(self.layout, jnp.asarray(c))

    def lagrangian_gradient(
        self, x: Array, y: Array, alpha: Array, lam0: Array | float = 1.0
    ) -> tuple[Array, Array, Array]:
        """The gradient in x of ``lam0 f + y.c``, then f and c."""
        (f, c), pull_back = jax.vjp(lambda x: self.values(x, alpha), x)
        return pull_back((jnp.asarray(lam0, f.dtype), y))[0], f, c

    def second_derivatives(
        self, x: Array, y: Array, alpha: Array, lam0: Array | float, direction: Direction
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        """The `lagrangian_gradient`, and how that gradient and c change in the direction."""
        d, weight = len(direction.alpha), jnp.full(len(direction.lam0), lam0, x.dtype)
        start = Direction(x, alpha[:d], weight)

        def arguments(at: Direction) -> tuple[Array, Array | float]:
            return at.alpha if d else alpha, at.lam0[0] if len(weight) else lam0

        if not self.program.is_reverse_only:
            value, (second, _, first) = jax.jvp(
                lambda at: self.lagrangian_gradient(at.x, y, *arguments(at)), (start,), (direction,)
            )
            return value, (second, first)

        def lagrangian(at: Direction, y: Array) -> tuple[Array, tuple[Array, Array]]:
            parameters, lam0 = arguments(at)
            f, c = self.values(at.x, parameters)
            return lam0 * f + y @ c, (f, c)

        def gradient(x: Array, y: Array) -> tuple:
            return jax.grad(lagrangian, has_aux=True)(start._replace(x=x), y)

        # Second derivatives are symmetric, so a reverse pass gives the same as a forward one.
        found: tuple = jax.vjp(gradient, x, y, has_aux=True)
        slopes, pull_back, values = found
        return (slopes.x, *values), pull_back(direction)

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def is_sparse(self) -> bool:
        return self.program.structure is not None

    @property
    def matrix_entries(self) -> int:
        """About how many numbers the derivatives and their factor hold, for one point."""
        structure, n, m = self.program.structure, self.layout.variables, self.layout.constraints
        if structure is None:
            return n * (n + m)
        return structure.colouring.passes * (n + m) + structure.elimination.entries


def _for_rows(method: Callable[..., Any], model: Model, alphas: np.ndarray) -> Any:
    """In NumPy, with few compiled sizes."""
    count = len(alphas)
    padded = np.resize(
        alphas, (_GROWTH ** math.ceil(math.log(count + 1, _GROWTH)), alphas.shape[1])
    )
    return jax.tree.map(lambda v: np.asarray(v)[:count], _mapped(model, padded, method=method))


@functools.partial(kernel, static=("method",))
def _mapped(model: Model, alphas: Any, *, method: Callable[..., Any]) -> Any:
    return jax.vmap(functools.partial(method, model))(alphas)
