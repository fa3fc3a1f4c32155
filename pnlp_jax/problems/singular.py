"""Problems in one parameter t, each showing one type of singular point.

The types are those of Jongen, Jonker and Twilt. Every `u0` is a minimiser at `alpha0`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.problem import Problem
from .case import Case


def bound_switch() -> Case:
    """Minimise (u - t)^2 subject to u <= 0.3. Type 2 at t = 0.3: the constraint turns active."""
    problem = Problem(lambda u, t: (u[0] - t) ** 2, g=lambda u, t: u - 0.3)
    return Case(problem, u0=np.array([0.0]), alpha0=0.0, box=(-1.0, 1.0))


def cubic_fold() -> Case:
    """Minimise u^3/3 - (t - 0.2) u. Type 3 at t = 0.2, u = 0: a minimum meets a maximum."""
    problem = Problem(lambda u, t: u[0] ** 3 / 3 - (t - 0.2) * u[0])
    return Case(problem, u0=np.array([1.0]), alpha0=1.2, box=(-1.0, 2.0))


def shrinking_disc() -> Case:
    """Minimise u[0] subject to |u|^2 <= 1 - t. Type 4 at t = 1: the feasible set vanishes."""
    problem = Problem(_first_variable, g=lambda u, t: jnp.sum(u**2) - (1 - t))
    return Case(problem, u0=np.array([-1.0, 0.0]), alpha0=0.0, box=(-1.0, 2.0))


def opening_hyperbola() -> Case:
    """Minimise u[0] subject to u[0]^2 - u[1]^2 >= 1 - t and |u|^2 <= 4.

    Type 4 at t = 1: the two feasible pieces join, and descent leads on to (-2, 0).
    """

    def g(u: Array, t: Array) -> Array:
        return jnp.stack([1 - t - u[0] ** 2 + u[1] ** 2, jnp.sum(u**2) - 4])

    problem = Problem(_first_variable, g=g)
    return Case(problem, u0=np.array([1.0, 0.0]), alpha0=0.0, box=(-1.0, 2.0))


def kink() -> Case:
    """Minimise u subject to u >= t and u >= -t. Type 5 at t = 0, where MFCQ holds."""
    problem = Problem(_first_variable, g=lambda u, t: jnp.stack([t - u[0], -t - u[0]]))
    return Case(problem, u0=np.array([0.5]), alpha0=-0.5, box=(-1.0, 1.0))


def closing_interval() -> Case:
    """Minimise u subject to t <= u <= 1. Type 5 at t = 1, where MFCQ fails."""
    problem = Problem(_first_variable, g=lambda u, t: jnp.stack([t - u[0], u[0] - 1]))
    return Case(problem, u0=np.array([0.0]), alpha0=0.0, box=(-1.0, 2.0))


def double_well() -> Case:
    """Minimise u^4/4 - u^2/2 + t u. Type 3 at t = +-2/sqrt(27), with three points in between."""
    problem = Problem(lambda u, t: u[0] ** 4 / 4 - u[0] ** 2 / 2 + t * u[0])
    return Case(problem, u0=np.array([1.0]), alpha0=0.0, box=(-1.0, 1.0))


def _first_variable(u: Array, t: Array) -> Array:
    return u[0]
