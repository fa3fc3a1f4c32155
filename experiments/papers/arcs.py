"""The distance that `adequacy` finds as the mesh is refined, by arcs and by single intervals.

Usage: python -m experiments.papers.arcs [--intervals 10 20 40 80]

It also draws the reactor's region on the last mesh, for the control guide.
"""

import argparse

import jax
import numpy as np
import scipy

import pnlp_jax as pn
from experiments.shared import fed_batch, page
from experiments.shared.report import details, print_header, print_row


def regulator(intervals: int) -> tuple[pn.Problem, dict]:
    """x' = u with |u| <= 1. The free control starts at -x tanh(3), so the arc ends at coth(3)."""
    return pn.control_problem(
        lambda x, u: u,
        lambda x, u: x @ x + u @ u,
        *(0.0, 0.0),
        duration=3.0,
        intervals=intervals,
        lower=-1.0,
        upper=1.0,
    )


def reactor_limit() -> float:
    """The arc vanishes where a full feed until the reactor is full just reaches the limit."""
    rate = jax.jit(fed_batch.rate)

    def excess(factors: np.ndarray) -> float:
        times = np.linspace(0, 180, 181)
        path = scipy.integrate.odeint(
            lambda x, _: rate(x, np.array([0.5]), factors), fed_batch.START, times, rtol=1e-10
        )
        return fed_batch.main_rate(path.T).max() - fed_batch.COOLING

    def distance(angle: float) -> float:
        way = np.array([np.cos(angle), np.sin(angle)])
        return scipy.optimize.brentq(lambda r: excess(fed_batch.NOMINAL + r * way), 0, 1.5)

    return scipy.optimize.minimize_scalar(distance, bounds=(0.0, 0.8)).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--intervals", type=int, nargs="+", default=[10, 20, 40, 80])
    meshes = parser.parse_args().intervals
    jax.config.update("jax_enable_x64", True)
    cases = {
        "Regulator": (regulator, [2.05], (-4, 4), 2.05 - 1 / np.tanh(3)),
        "Semi-batch reactor": (
            fed_batch.reactor,
            fed_batch.NOMINAL,
            fed_batch.BOX,
            reactor_limit(),
        ),
    }
    print_header("Case", "Boundaries", *(f"{n} intervals" for n in meshes), "Continuous")
    for name, (make, nominal, box, limit) in cases.items():
        for arcs in (True, False):
            cells = []
            for intervals in meshes:
                found = pn.adequacy(*make(intervals), nominal, box, arcs=arcs, atlas=False)
                cells.append(
                    f"{found.distance:.3f}" if found.success else found.status.name.lower()
                )
                with details():
                    print(found)
                if arcs and np.size(nominal) == 2:
                    figure = pn.plot(found).figure
                    figure.savefig(page.PAGE.parent / "pictures" / "arcs.png", dpi=90)
            print_row([name, "Arcs" if arcs else "Intervals", *cells, f"{limit:.3f}" * arcs])


if __name__ == "__main__":
    main()
