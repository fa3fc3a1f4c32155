"""Where the Hessian of the Lagrangian and the Jacobian of the constraints can be nonzero.

The analysis follows a tangent through the very derivative that the solver evaluates, so custom
rules count as JAX applies them. A pattern may be too large, but is never too small: an operation
that is not understood makes its own results depend on all of its inputs.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ...backend import jaxprs
from . import known
from .dependence import Dependence, as_dependence
from .propagate import propagate


def known_constants(constants: Sequence[Any]) -> list[known.Known]:
    """All that the patterns depend on. The last constant holds the numbers that may change."""
    return [*map(known.of_constant, constants[:-1]), None]


def find_dependence(closed: Any, constants: Sequence[known.Known]) -> list[Dependence]:
    """The rows of the Hessian and the Jacobian, for a jaxpr of (constants, x, alpha) -> (f, c)."""
    jaxpr, consts = jaxprs.opened(closed)

    def derivatives(given: list, x: Any, alpha: Any, y: Any, tangent: Any) -> tuple[Any, Any]:
        values = functools.partial(jax.core.eval_jaxpr, jaxpr, consts, *given)

        def conditions(x: Any) -> tuple[Any, Any]:
            (f, c), pull_back = jax.vjp(lambda x: tuple(map(jnp.asarray, values(x, alpha))), x)
            return pull_back((jnp.ones_like(f), y))[0], c

        return jax.jvp(conditions, (x,), (tangent,))[1]

    *given, x, alpha = map(jaxprs.shape_of, jaxpr.invars)
    y = jaxprs.shape_of(jaxpr.outvars[1])
    traced = jaxprs.trace(derivatives, given, x, alpha, y, x)
    found = propagate(traced, [*constants, None, None, None, Dependence.inputs(x.shape, 0, x.size)])
    pairs = zip(found, (x, y), strict=True)
    return [as_dependence(rows, like.shape, x.size) for rows, like in pairs]
