"""Problems of 30 to 20,000 variables, on which `pn.solve` races IPOPT.

Usage: python -m experiments.shared.sparse_cases [name ...]

Run as a script, it checks that each twin states the same problem, and that IPOPT solves it.
"""

import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pnlp_jax as pn
from experiments.shared import peers
from experiments.shared.peers import Twin
from experiments.shared.power_networks import power_flow
from experiments.shared.report import print_header, print_row, timed
from experiments.shared.twinned import Case, disagreement, flat

_NO_ROWS = ca.SX(0, 1)


def _cart_pole_slope(state: Any, force: Any, xp: ModuleType) -> list[Any]:
    """The state is (position, tilt from upright, their rates). `xp` is jax.numpy or casadi."""
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    sin, cos, spin = xp.sin(state[1]), xp.cos(state[1]), state[3]
    push = (force + bob * sin * (length * spin**2 - gravity * cos)) / (cart + bob * sin**2)
    return [state[2], spin, push, (gravity * sin - push * cos) / length]


def _runge_kutta(slope: Callable[[Any], Any], state: Any, dt: float) -> Any:
    k1 = slope(state)
    k2 = slope(state + dt / 2 * k1)
    k3 = slope(state + dt / 2 * k2)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + dt * k3))


def cart_pole(stages: int) -> Case:
    """Catch a falling pole by multiple shooting. Both the force and the rail reach their limits.

    There are five variables a stage, and `alpha` is the initial state.
    """
    dt, weights, effort = 2.5 / stages, np.array([1.0, 10.0, 0.1, 0.1]), 0.01
    upper = {
        "force": np.full(stages, 10.0),
        "state": np.tile([0.5, np.inf, np.inf, np.inf], (stages, 1)),
    }
    lower = jax.tree.map(np.negative, upper)

    def cost(u: dict[str, Array], start: Array) -> Array:
        running = jnp.sum(u["state"] ** 2 * weights) + effort * jnp.sum(u["force"] ** 2)
        return dt * running + u["state"][-1] ** 2 @ weights

    def advance(state: Array, force: Array) -> Array:
        return _runge_kutta(lambda x: jnp.stack(_cart_pole_slope(x, force, jnp)), state, dt)

    def defects(u: dict[str, Array], start: Array) -> Array:
        return u["state"] - jax.vmap(advance)(jnp.vstack([start, u["state"][:-1]]), u["force"])

    def twin() -> Twin:
        force, state = ca.SX.sym("force", 1, stages), ca.SX.sym("state", 4, stages)
        start, push = ca.SX.sym("start", 4), ca.SX.sym("push")
        end = _runge_kutta(lambda x: ca.vcat(_cart_pole_slope(x, push, ca)), start, dt)
        step = ca.Function("step", [start, push], [end]).map(stages)
        h = ca.vec(state - step(ca.horzcat(start, state[:, :-1]), force))
        errors = (state**2).T @ weights
        f = dt * (ca.sum1(errors) + effort * ca.sumsqr(force)) + errors[-1]
        return Twin(ca.veccat(force, state), start, f, _NO_ROWS, h, flat(lower), flat(upper))

    u0 = {"force": np.zeros(stages), "state": np.zeros((stages, 4))}
    problem = pn.Problem(cost, h=defects, lower=lower, upper=upper)
    return Case(problem, u0, np.array([0.0, 0.35, 0.0, 0.0]), twin)


def _car_slope(state: Any, control: Any, xp: ModuleType) -> list[Any]:
    """The state is (x, y, heading, speed), and the control (acceleration, steering angle)."""
    heading, speed = state[2], state[3]
    turn = speed * xp.tan(control[1]) / 1.5
    return [speed * xp.cos(heading), speed * xp.sin(heading), turn, control[0]]


def car(stages: int) -> Case:
    """Drive round a disc and back to the middle of the road, by multiple shooting.

    There are six variables a stage. `alpha` holds the initial state and the disc's centre, which
    lies to the right of the road.
    """
    dt, radius, weights, cruise = 8 / stages, 1.5, np.array([0, 1, 0.1, 1]), np.array([0, 0, 0, 2])
    upper = {"control": np.tile([1.0, 0.4], (stages, 1)), "state": np.full((stages, 4), np.inf)}
    lower = jax.tree.map(np.negative, upper)

    def cost(u: dict[str, Array], alpha: Array) -> Array:
        return dt * (jnp.sum((u["state"] - cruise) ** 2 * weights) + jnp.sum(u["control"] ** 2))

    def clearance(x: Any, y: Any, alpha: Any) -> Any:
        return radius**2 - (x - alpha[4]) ** 2 - (y - alpha[5]) ** 2

    def advance(state: Array, control: Array) -> Array:
        return _runge_kutta(lambda x: jnp.stack(_car_slope(x, control, jnp)), state, dt)

    def defects(u: dict[str, Array], alpha: Array) -> Array:
        before = jnp.vstack([alpha[:4], u["state"][:-1]])
        return u["state"] - jax.vmap(advance)(before, u["control"])

    def twin() -> Twin:
        control, state = ca.SX.sym("control", 2, stages), ca.SX.sym("state", 4, stages)
        alpha, start, held = ca.SX.sym("alpha", 6), ca.SX.sym("start", 4), ca.SX.sym("held", 2)
        end = _runge_kutta(lambda x: ca.vcat(_car_slope(x, held, ca)), start, dt)
        step = ca.Function("step", [start, held], [end]).map(stages)
        h = ca.vec(state - step(ca.horzcat(alpha[:4], state[:, :-1]), control))
        f = dt * (ca.sum1(((state - cruise) ** 2).T @ weights) + ca.sumsqr(control))
        g = clearance(state[0, :], state[1, :], alpha).T
        return Twin(ca.veccat(control, state), alpha, f, g, h, flat(lower), flat(upper))

    ahead = np.outer(np.arange(1, stages + 1), [2 * dt, 0, 0, 0])
    u0 = {"control": np.zeros((stages, 2)), "state": ahead + cruise}
    problem = pn.Problem(cost, lambda u, a: clearance(*u["state"].T[:2], a), defects, lower, upper)
    return Case(problem, u0, np.array([0.0, 0.0, 0.0, 2.0, 7.0, -0.7]), twin)


def semi_batch(intervals: int) -> Case:
    """The library's reactor, in which three variables enter every stage."""
    case = pn.problems.semi_batch(intervals)
    return Case(case.problem, case.u0, case.alpha0, partial(peers.semi_batch, intervals))


def heated_plate(side: int) -> Case:
    """Steer -laplace(y) + y^3 = source on the unit square towards the target `alpha`.

    There are 2 side^2 variables. The source meets both its bounds over whole regions.
    """
    effort, strongest = 1e-4, 30.0

    def cost(u: dict[str, Array], target: Array) -> Array:
        return jnp.sum((u["y"] - target) ** 2 + effort * u["source"] ** 2)

    def heat_balance(y: Any, padded: Any, source: Any) -> Any:
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return (4 * y - around) * (side + 1) ** 2 + y**3 - source

    def twin() -> Twin:
        # CasADi flattens by columns, so these are the transposes. The stencil is symmetric.
        source, y, target = (ca.SX.sym(name, side, side) for name in ("source", "y", "target"))
        padded = ca.SX.zeros(side + 2, side + 2)
        padded[1:-1, 1:-1] = y
        f = ca.sumsqr(y - target) + effort * ca.sumsqr(source)
        h = ca.vec(heat_balance(y, padded, source))
        lower, upper = np.repeat([[0.0, -np.inf], [strongest, np.inf]], side**2, axis=1)
        return Twin(ca.veccat(source, y), ca.vec(target), f, _NO_ROWS, h, lower, upper)

    problem = pn.Problem(
        cost,
        h=lambda u, target: heat_balance(u["y"], jnp.pad(u["y"], 1), u["source"]),
        lower={"source": 0.0, "y": None},
        upper={"source": strongest, "y": None},
    )
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    u0 = {"source": np.ones((side, side)), "y": np.zeros((side, side))}
    return Case(problem, u0, np.outer(wave**4, wave**2), twin)


def dense(size: int) -> Case:
    """Stay near the target `alpha`. Every row and every second derivative has all variables."""
    random = np.random.default_rng(0)
    A, B, C = (random.normal(size=(size // k, size)) / np.sqrt(size) for k in (2, 4, 10))

    def terms(u: Any, target: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
        mixed = C @ u
        costs = xp.sum((u - target) ** 2) / 2 + xp.sum(xp.log(1 + xp.exp(3 * (A @ u))))
        return costs, (B @ u) ** 2 + B @ xp.sin(u) - 0.1, mixed + 0.1 * mixed**3 - 0.2

    def twin() -> Twin:
        u, target = ca.SX.sym("u", size), ca.SX.sym("target", size)
        return Twin(u, target, *terms(u, target, ca), -np.ones(size), np.ones(size))

    problem = pn.Problem(
        lambda u, target: terms(u, target, jnp)[0],
        g=lambda u, target: terms(u, target, jnp)[1],
        h=lambda u, target: terms(u, target, jnp)[2],
        lower=-1.0,
        upper=1.0,
    )
    return Case(problem, np.zeros(size), random.normal(size=size), twin)


def budget(size: int) -> Case:
    """Share a budget along a chain of sites, where neighbours also share a capacity.

    All is banded but the budget's row. `alpha` holds the budget and the value of each site.
    """
    random = np.random.default_rng(0)
    prices = random.uniform(0.5, 1.5, size)

    def cost(u: Any, alpha: dict[str, Any], xp: ModuleType = jnp) -> Any:
        return xp.sum((u[1:] - u[:-1]) ** 2) / 20 - xp.sum(xp.log(1 + u) * alpha["value"])

    def limits(u: Any, alpha: dict[str, Any], xp: ModuleType = jnp) -> list[Any]:
        return [xp.sum(u * prices) - alpha["budget"], u[1:] ** 2 + u[:-1] ** 2 - 2]

    def twin() -> Twin:
        u = ca.SX.sym("u", size)
        alpha = {"budget": ca.SX.sym("budget"), "value": ca.SX.sym("value", size)}
        f, g = cost(u, alpha, ca), ca.vcat(limits(u, alpha, ca))
        bounds = np.zeros(size), np.full(size, np.inf)
        return Twin(u, ca.vertcat(*alpha.values()), f, g, _NO_ROWS, *bounds)

    alpha = {"budget": np.array(0.4 * size), "value": random.uniform(0.2, 2.0, size)}
    return Case(pn.Problem(cost, g=limits, lower=0.0), np.full(size, 0.1), alpha, twin)


class Family(NamedTuple):
    title: str
    build: Callable[[Any], Case]
    sizes: tuple[Any, ...]


NETWORKS = "case14_ieee", "case118_ieee", "case300_ieee", "case1354_pegase", "case2869_pegase"
FAMILIES = {
    "power": Family("AC power flow", power_flow, NETWORKS),
    "cart_pole": Family("Cart and pole", cart_pole, (10, 50, 500, 2000)),
    "car": Family("Car and obstacle", car, (20, 100, 1000)),
    "semi_batch": Family("Semi-batch reactor", semi_batch, (10, 40, 400, 1200)),
    "plate": Family("Heated plate", heated_plate, (8, 25, 50, 100)),
    "dense": Family("Dense", dense, (30, 100, 200)),
    "budget": Family("Sparse, with a budget row", budget, (100, 1000, 10_000)),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    titles = "Disagreement", "IPOPT's f", "Iterations", "Seconds", "Active g", "Active bounds"
    print_header("Case", "Variables", "Rows", *titles)
    chosen = [FAMILIES[name] for name in sys.argv[1:] or FAMILIES]
    for name, case in ((each.title, each.build(size)) for each in chosen for size in each.sizes):
        twin = case.twin()
        difference, ipopt = disagreement(case, twin), peers.ipopt(twin)
        found, seconds = timed(partial(peers.solve, twin, ipopt, flat(case.u0), flat(case.alpha)))
        g = twin.evaluate(found.u, flat(case.alpha))[1]
        slack = np.minimum(found.u - twin.lower, twin.upper - found.u)
        # Where an interior method ends, the larger of a slack and its multiplier tells which is 0.
        active_rows = np.sum(found.row_multipliers[: len(g)] > -g)
        active_bounds = np.sum(np.abs(found.bound_multipliers) > slack)
        sizes = len(found.u), len(found.row_multipliers)
        outcome = f"{found.f:.8g}", ipopt.stats()["iter_count"], f"{seconds:.3f}"
        print_row([name, *sizes, f"{difference:.0e}", *outcome, active_rows, active_bounds])
        if difference > 1e-10 or not found.success:
            sys.exit(f"The twin of {name} differs from it, or IPOPT failed.")


if __name__ == "__main__":
    main()
