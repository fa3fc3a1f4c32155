"""One small result of each type, with its problem. The shapes are those of other tests and of the
notebooks, so that they compile once."""

import functools

import jax.numpy as jnp
import numpy as np
from polynomials import polynomial

import pnlp_jax as pn

RISKS = np.array([0.1, 0.2, 0.4])
RETURNS = np.column_stack([np.full(128, 0.03), np.full(128, 0.06), np.linspace(-0.1, 0.5, 128)])
CORNERS = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]])
NAMES = {"u": ["x", "y"], "alpha": ["a", "b"], "g": ["rim", "g1", "g2", "g3"]}


def portfolio(risks=RISKS, lower=0.0):
    return pn.Problem(
        lambda u, returns: risks @ u**2 / 2 - returns @ u,
        h=lambda u, returns: u.sum() - 1,
        lower=lower,
        names={"u": ["bonds", "property", "shares"]},
    )


def well():
    return pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)


def planar(f, *g, **bounds):
    plain = polynomial(f, *g, d=2, **bounds)
    return pn.Problem(plain.f, plain.g, None, plain.lower, plain.upper, names=NAMES)


def disc(radius=1.0, pull=2.0, **bounds):
    """The point of a disc that is nearest to `pull` times alpha."""
    return planar(
        lambda x, y, a, b: (x - pull * a) ** 2 + (y - pull * b) ** 2,
        lambda x, y, a, b: x * x + y * y - radius**2,
        **bounds,
    )


def cusp(**options):
    """Its folds lie on 4 a^3 + 27 b^2 = 0, and its switches on b = 0 for a < 0."""
    return planar(lambda x, y, a, b: x**4 / 4 + a * x * x / 2 + b * x + (y - x) ** 2, **options)


def toll(delay=2.0):
    return pn.Bilevel(
        lambda toll, share: -toll * share,
        lambda toll, share: (
            (1 + toll) * share + share**2 + delay * (1 - share) + (1 - share) ** 2 / 2
        ),
        g=lambda toll, share: jnp.array([-share, share - 1]),
    )


def pendulum_rate(state, torque):
    return jnp.array([state[1], jnp.sin(state[0]) + torque[0]])


def pendulum():
    return pn.control_problem(
        pendulum_rate,
        lambda state, torque: state @ state + 0.2 * torque @ torque,
        state0=[0.0, 0.0],
        control0=[0.0],
        duration=1.5,
        intervals=3,
        terminal_cost=lambda state: 2 * state @ state,
        lower=-0.8,
        upper=0.8,
        names={"alpha": ["angle", "speed"]},
    )


def bumpy_objectives(u, height):
    """A concave front, with a bump that makes a part of it dominated."""
    c = np.ones(2) / np.sqrt(2)
    bump = height * jnp.exp(-((u @ c / 0.2) ** 2))
    return {
        "left": 1 - jnp.exp(-jnp.sum((u + c) ** 2)),
        "right": 1 - jnp.exp(-jnp.sum((u - c) ** 2)) + bump,
    }


def triangle():
    """An adversary who picks the point of the triangle CORNERS that is farthest from u."""
    normals, offsets = np.array([[0.0, -1], [1, 1], [-3, 1]]), np.array([0.0, 4, 0])
    return pn.Problem(
        lambda theta, u: jnp.sum((theta - u) ** 2), g=lambda theta, u: normals @ theta - offsets
    )


COARSE = {"cells": 6, "tol": 1.0}
UNFINISHED = {  # calls that take a checkpoint, and a budget that cuts each short
    "atlas": (
        lambda **options: pn.atlas(disc(), np.zeros(2), np.zeros(2), (-1, 1), **COARSE, **options),
        {"max_nodes": 60},
    ),
    "small_atlas": (
        lambda **options: pn.atlas(
            disc(0.05, 0.1), np.zeros(2), np.zeros(2), (-1, 1), **COARSE, **options
        ),
        {"max_nodes": 60},
    ),
    "explore": (
        lambda **options: pn.explore(well(), 1.0, 0.1, (-0.2, 0.2), **options),
        {"max_curves": 1},
    ),
}
_RUNS = {
    "Solution": (portfolio, lambda p: pn.sweep(p, np.ones(3) / 3, RETURNS)),
    "Explanation": (well, lambda p: pn.explain(p, 1.0, 0.1)),
    "Points": (disc, lambda p: result("Atlas").at([0.6, 0.8])),
    "Curve": (well, lambda p: pn.trace(p, 1.0, 0.0, (-1.0, 1.0))),
    "Path": (well, lambda p: pn.follow(p, 1.0, [0.0, 1.0, 0.0, -1.0], 4)),
    "Diagram": (well, lambda p: pn.explore(p, 1.0, 0.1, (-0.2, 0.2))),
    "Homotopy": (
        lambda: pn.Problem(lambda u, _: (u**2 - 1) ** 2 + u / 2),
        lambda p: pn.homotopy(p, -1.0, radius_squared=9, t_min=-0.1, restarts=0, keep="minima"),
    ),
    "Atlas": (disc, lambda p: pn.atlas(p, np.zeros(2), np.zeros(2), (-1, 1), **COARSE)),
    "BoundaryCurve": (cusp, lambda p: pn.trace_boundary(p, np.ones(2), [-1, 0], [0, 1], (-2, 2))),
    "Adequacy": (disc, lambda p: pn.adequacy(p, np.zeros(2), [0.12, 0.16], (-1, 1), **COARSE)),
    "BilevelSolution": (toll, lambda p: pn.solve_bilevel(p, 0.0, 0.5)),
    "Controller": (
        lambda: pendulum()[0],
        lambda p: pn.Controller(pn.atlas(p, pendulum()[1], np.zeros(2), (-1, 1), **COARSE)),
    ),
    "ParetoFront": (
        lambda: pn.Problem(bumpy_objectives),
        lambda p: pn.pareto(p, np.zeros(2), 0.0, (0.0, 0.3), cells=(32, 8), tol=1.0, jumps=False),
    ),
    "Minimax": (
        triangle,
        lambda p: pn.minimax(p, [3.0, 0.5], [1.0, 1.0], (0, 3.3), jumps=8, **COARSE),
    ),
    "WarmStart": (portfolio, lambda p: pn.fit_warm_start(p, np.ones(3) / 3, RETURNS)),
}
TYPES = list(_RUNS)


@functools.cache
def problem(name):
    return _RUNS[name][0]()


@functools.cache
def result(name):
    return _RUNS[name][1](problem(name))
