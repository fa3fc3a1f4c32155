"""A problem on flat vectors: what the numerical kernels see.

Kernels write ``x`` for the variables, ``alpha`` for the parameters, ``c = (g, h)`` for the
constraints and ``y = (mu, lam)`` for their multipliers, all in the user's units.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import Packing
from .program import Program


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes of a problem, and the way back from flat vectors to the user's pytrees."""

    u: Packing
    alpha: Packing
    inequalities: int
    equalities: int
    has_bounds: bool
    row_names: tuple[str, ...] | None = None  # of g, then h, if any has one

    @property
    def row_labels(self) -> list[str]:
        plain = [f"g[{j}]" for j in range(self.inequalities)]
        return list(self.row_names or plain + [f"h[{j}]" for j in range(self.equalities)])

    @property
    def variables(self) -> int:
        return self.u.size

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.constraints) >= self.inequalities


def switched_on(layout: Layout, c: Array) -> Array:
    """An inequality at minus infinity holds everywhere, as does a negative constant."""
    if not layout.inequalities:
        return c
    is_equality = layout.is_equality.reshape(-1, *[1] * (c.ndim - 1))
    return jnp.where((c == -jnp.inf) & ~is_equality, -1.0, c)


class Direction(NamedTuple):
    """An empty part stays as it is."""

    x: Array
    alpha: Array
    lam0: Array


class Model(eqx.Module):
    program: Program = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    constants: tuple[Any, ...]
    lower: Array
    upper: Array

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        """The objective and the constraints."""
        f, c = self.program(self.constants, x, alpha)
        return jnp.asarray(f), switched_on(self.layout, jnp.asarray(c))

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
        slopes, pull_back, (f, c) = jax.vjp(gradient, x, y, has_aux=True)
        return (slopes.x, f, c), pull_back(direction)

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def matrix_entries(self) -> int:
        """About how many numbers the derivatives and their factor hold, for one point."""
        structure, n, m = self.program.structure, self.layout.variables, self.layout.constraints
        if structure is None:
            return n * (n + m)
        return structure.colouring.passes * (n + m) + structure.elimination.entries

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper
