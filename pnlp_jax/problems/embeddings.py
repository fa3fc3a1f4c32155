"""Nonconvex problems without a parameter, for homotopy methods.

Each docstring gives q, the squared radius of the ball that the homotopy should search.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.problem import Problem
from .case import Case


def embedding_example_1() -> Case:
    """Minimise x + y^4 subject to a quartic equation in x, -3 <= x <= 0 and x + y >= 5.

    The equation is x^4/4 + 2 x^3/3 - 3 x^2/2 + 4 = 0. The standard embedding loses feasibility
    on the way to the solution (-1.435233, 6.435233). Use q = 1000.
    """

    def f(u: Array, alpha: None) -> Array:
        return u[0] + u[1] ** 4

    def g(u: Array, alpha: None) -> Array:
        return jnp.stack([(u[0] + 1.5) ** 2 - 2.25, 5 - u[0] - u[1]])

    def h(u: Array, alpha: None) -> Array:
        return u[0] ** 4 / 4 + 2 * u[0] ** 3 / 3 - 3 * u[0] ** 2 / 2 + 4

    return Case(Problem(f, g=g, h=h), u0=np.array([2.40858, 0.0]))


def embedding_example_2() -> Case:
    """Minimise x + y subject to x^4 + y^2/2 = 16 and sin(5 x) <= 0.

    Of the eight local minima the lowest is f = -6.454007 at (-1.256637, -5.197370). Use q = 100.
    """

    def f(u: Array, alpha: None) -> Array:
        return u[0] + u[1]

    def g(u: Array, alpha: None) -> Array:
        return jnp.sin(5 * u[0])

    def h(u: Array, alpha: None) -> Array:
        return u[0] ** 4 + u[1] ** 2 / 2 - 16

    return Case(Problem(f, g=g, h=h), u0=np.ones(2))


# Highest power first.
_OCTIC_COEFFICIENTS = (
    0.02650735,
    -0.211505207,
    0.25753848,
    1.34579642,
    -2.34222067,
    -2.65029635,
    3.45664738,
    0.91447716,
    2.0,
)


def embedding_example_3() -> Case:
    """Minimise x y + z^3 over a feasible set in many pieces.

    The constraints are x y z - z^5 - y z^2 - x^2 z + 88 = 0, y^2 - 10 cos(2 pi y) + 5 <= 0 and
    p(x) <= 0 for a polynomial p of degree 8. The lowest known minimum is f = 6.67208 at
    (3.71191, -1.14147, 2.21784). Use q = 20.
    """

    def f(u: Array, alpha: None) -> Array:
        x, y, z = u
        return x * y + z**3

    def g(u: Array, alpha: None) -> Array:
        x, y, _ = u
        octic = jnp.polyval(jnp.asarray(_OCTIC_COEFFICIENTS, u.dtype), x)
        return jnp.stack([y**2 - 10 * jnp.cos(2 * jnp.pi * y) + 5, octic])

    def h(u: Array, alpha: None) -> Array:
        x, y, z = u
        return x * y * z - z**5 - y * z**2 - x**2 * z + 88

    return Case(Problem(f, g=g, h=h), u0=np.ones(3))
