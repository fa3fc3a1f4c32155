"""The one interface to symmetric linear systems: factorise, solve, and read the inertia.

    [ hessian + diag(diagonal)   jacobian'        ] [top of the solution   ]   [top   ]
    [ jacobian                   -diag(softness)  ] [bottom of the solution] = [bottom]

Pinned columns, and rows of infinite softness, are left out: the solution is zero there. So one
compiled kernel serves every choice of them. Neither factorisation pivots, as a GPU could not.
Both need a softness above zero, and `krylov.solve` refines that away. Batch axes trail.
"""

from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .matrices import Matrix, times, transpose_times


class System(eqx.Module):
    hessian: Matrix
    jacobian: Matrix
    diagonal: Array
    softness: Array
    pinned: Array

    @property
    def absent(self) -> Array:
        return jnp.isinf(self.softness)

    def times(self, x: Array, y: Array) -> tuple[Array, Array]:
        """For vectors that are zero where the system is left out."""
        top = times(self.hessian, x) + self.diagonal * x + transpose_times(self.jacobian, y)
        bottom = times(self.jacobian, x) - self.softness * y
        return jnp.where(self.pinned, 0.0, top), jnp.where(self.absent, 0.0, bottom)


class Factor(Protocol):
    @property
    def is_convex(self) -> Array:
        """Whether the inertia is (columns, rows, 0). Then the matrix that is left when the rows
        are eliminated is positive definite."""

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]: ...


class Method(Protocol):
    """A way to factorise all systems with one pattern: `dense.Dense` or `sparse.Elimination`."""

    def factorise(self, system: System) -> Factor: ...
