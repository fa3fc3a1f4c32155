"""The semi-batch reactor of the POPAK dissertation (section 6.1), with a feed rate that may vary.

The reactions and constants are the dissertation's. The reactor starts with a tenth of its volume,
and a limit on the rate of the main reaction, as the cooling would set it, is added.
"""

import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

FEED = np.array([2.5, 3.0, 0.0, 1e-4])  # mol/L of A, B, C and P
START = np.array([*10 * FEED[:3], 1.0, 10.0, 0.0])  # the moles, the volume and the time
NOMINAL, BOX = np.array([1.0, 1.0]), (np.array([0.1, 0.0]), np.array([2.0, 2.0]))
COOLING = 0.33  # mol/s
NAMES = ["A", "B", "C", "P", "volume", "time", "decay", "recovery"]


def main_rate(state):
    return 8e-4 * state[0] * state[1] / state[4]


def rate(state, feed, factors):
    _, b, c, p, volume, _ = state
    main, decay = main_rate(state), factors[0] * 1.6e-3 * jnp.sqrt(b * volume)
    recovery = factors[1] * 1e-2 * volume * c / p
    formed = jnp.stack([-main - recovery, -main - decay, decay - recovery, main + recovery])
    return jnp.concatenate([formed + feed * FEED, feed, jnp.ones(1)])


def reactor(intervals: int) -> tuple[pn.Problem, dict]:
    """Over the factors of the two side reactions."""
    problem, guess = pn.control_problem(
        rate,
        lambda *_: 0.0,
        START,
        0.15,
        duration=500.0,
        duration_bounds=(100.0, 2000.0),
        intervals=intervals,
        parameters=NOMINAL,
        terminal_cost=lambda state, _: -state[3] / (state[5] + 220.0),
        constraints=lambda state, *_: {"cooling": main_rate(state) - COOLING},
        terminal_constraints=lambda state, _: {"full": state[4] - 100.0},
        lower=0.0,
        upper=0.5,
        substeps=2,
        names={"alpha": NAMES},
    )
    return pn.vary(problem, np.append(START, NOMINAL), "decay", "recovery"), guess
