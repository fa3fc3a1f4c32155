"""Choose the flow and heating of the stirred tank against an uncertain reaction and heater, and
check the answer by brute force.

Usage: python -m experiments.benchmarks.robust_reactor
"""

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from experiments.shared.report import print_header, print_row, timed

TANK = pn.problems.stirred_tank().problem
WEIGHT = 0.99993  # of the output against the heating
HOTTEST = 490.0  # K
MOST_REACTANT = 1.2  # mol/L in the outflow
BOX = np.array([[0.1, 5e5], [1.0, 8e5]])  # the flow in L/s, and the heating in kJ for each litre


def disturbed(d):
    """The order of the reaction and the heater's efficiency, for d in the unit disc."""
    return 1.25 + 0.25 * d[0], 1 + 0.05 * d[1]


def cost(theta, u):
    flow, heat = u
    return TANK.f(jnp.array([flow, *theta["state"], flow * heat]), [WEIGHT])


def balances(theta, u):
    (flow, heat), (order, efficiency) = u, disturbed(theta["d"])
    return TANK.h(jnp.array([flow, *theta["state"], efficiency * flow * heat]), [WEIGHT, order])


def specifications(theta, u):
    return [theta["state"][0] - HOTTEST, theta["state"][1] - MOST_REACTANT]


def worst_cases(flow, heat, disturbances):
    """The largest cost, temperature and reactant, from the balances written anew in NumPy."""
    (order, efficiency), flow, heat = disturbed(disturbances), flow[:, None], heat[:, None]
    low, high = 0.0, 2.0
    for _ in range(45):  # more product cools the tank and dilutes it, so the root is unique
        product = (low + high) / 2
        temperature = 295 + (efficiency * heat - 60 * product) / 3800
        made = 2e8 * np.exp(-75 / 8.31451e-3 / temperature) * (1 - product / 2) ** order
        more = made > flow * product
        low, high = np.where(more, product, low), np.where(more, high, product)
    costs = flow * ((1 - WEIGHT) * heat / 60 - WEIGHT * product)
    return costs.max(axis=1), temperature.max(axis=1), 2 - product.min(axis=1)


def disc(angles):
    rim = np.exp(2j * np.pi * np.arange(angles) / angles)
    points = np.concatenate([rim, 0.7 * rim[:: angles // 12], 0.3 * rim[:: angles // 6], [0]])
    return np.array([points.real, points.imag])


def brute_force(power, disturbances):
    """The best of a grid of decisions, which then shrinks around it."""
    low, high = BOX
    for _ in range(16):
        flow, heat = (axis.ravel() for axis in np.meshgrid(*np.linspace(low, high, 25).T))
        costs, temperature, reactant = worst_cases(flow, heat, disturbances)
        allowed = (temperature <= HOTTEST) & (reactant <= MOST_REACTANT) & (flow * heat <= power)
        k = np.argmin(np.where(allowed, costs, np.inf))
        best = np.array([flow[k], heat[k]])
        low, high = np.clip([best - (high - low) / 4, best + (high - low) / 4], *BOX)
    return best


def report(power, method, u, seconds):
    worst = (f"{v[0]:.6f}" for v in worst_cases(*np.reshape(u, (2, 1)), disc(12_000)))
    print_row([f"{power:g}", method, f"{u[0]:.6f}", f"{u[1]:.1f}", *worst, f"{seconds:.1f}"])


ADVERSARY = pn.Problem(cost, g=lambda theta, u: theta["d"] @ theta["d"] - 1, h=balances)
GUESS = {"d": np.zeros(2), "state": np.array([450.0, 1.0, 1.0])}


def decide(power):
    limit = np.array(power)
    return pn.minimax(
        *(ADVERSARY, GUESS, [0.3, 6e5], BOX),
        constraints=lambda u: u[0] * u[1] - limit,
        robust_constraints=specifications,
    )


def compare(power):
    result, seconds = timed(lambda: decide(power))
    status = pn.Status(result.status).name.lower()
    report(power, f"minimax: {status}, value {result.value:.6f}", result.u, seconds)
    report(power, "brute force", *timed(lambda: brute_force(power, disc(240))))
    report(power, "as if d = 0", *timed(lambda: brute_force(power, np.zeros((2, 1)))))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    worst = "Worst cost", f"Worst T (limit {HOTTEST})", f"Worst cA (limit {MOST_REACTANT})"
    print_header("Heater, kJ/s", "Method", "Flow, L/s", "Heat, kJ/L", *worst, "s")
    for power in (4e5, 1.5e5):
        compare(power)


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
