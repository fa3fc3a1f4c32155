"""Bilevel programs in one x and one y whose followers are not convex, and their brute force.

Each lies in the square |x|, |y| <= 2. Their constants are arrays, so they share one compilation.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

SIDE, DEGREE = 2.0, 4
AGREEMENT = 3e-3  # in F, which is what the grid resolves
# Where the follower's feasible set closes to a point, an error of 1e-10 in g leaves y this free.
SAME_RESPONSE = 1e-5


def _slack(x, y):
    return 0 * x * y - 1


def _ripples(bumps, wave, x, y, xp):
    bells = sum((b[0] + b[1] * x) * xp.exp(-(((y - b[2]) / b[3]) ** 2)) for b in bumps)
    return bells + wave[0] * xp.sin(wave[1] * y + wave[2] * x)


def _fitted(function):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 80))
    table = np.polynomial.polynomial.polyvander2d(x, y, [DEGREE, DEGREE])
    coefficients = np.linalg.lstsq(table, function(x, y))[0]
    assert np.allclose(table @ coefficients, function(x, y)), "not a polynomial of this degree"
    return coefficients.reshape(DEGREE + 1, DEGREE + 1).round(10)


class _Family(eqx.Module):
    coefficients: np.ndarray  # of F, f, G and g
    bumps: np.ndarray
    wave: np.ndarray
    units: np.ndarray

    def polynomial(self, k, x, y):
        x, y = (jnp.stack([v**i for i in range(DEGREE + 1)]) for v in self.plain(x, y))
        return x @ self.coefficients[k] @ y

    def plain(self, x, y):
        return x / self.units[0], y / self.units[1]

    def F(self, x, y):
        return self.polynomial(0, x, y) * self.units[2]

    def f(self, x, y):
        ripples = _ripples(self.bumps, self.wave, *self.plain(x, y), jnp)
        return (self.polynomial(1, x, y) + ripples) * self.units[3]

    def G(self, x, y):
        return self.polynomial(2, x, y), self.plain(x, y)[0] - SIDE, -self.plain(x, y)[0] - SIDE

    def g(self, x, y):
        return self.polynomial(3, x, y), self.plain(x, y)[1] - SIDE, -self.plain(x, y)[1] - SIDE


@dataclasses.dataclass(frozen=True)
class Game:
    """F, `smooth`, G and g are polynomials. The follower minimises `smooth` plus ripples."""

    F: Callable
    smooth: Callable = _slack
    G: Callable = _slack
    g: Callable = _slack
    bumps: tuple = ((0, 0, 0, 1), (0, 0, 0, 1))  # (a + b x) exp(-((y - centre) / width)^2)
    wave: tuple = (0, 0, 0)  # a sin(b y + c x)
    units: tuple = (1, 1, 1, 1)  # in which the solver sees x, y, F and f

    def f(self, x, y):
        return self.smooth(x, y) + _ripples(self.bumps, self.wave, x, y, np)

    def bilevel(self):
        coefficients = [_fitted(part) for part in (self.F, self.smooth, self.G, self.g)]
        parts = (coefficients, self.bumps, self.wave, self.units)
        family = _Family(*(jnp.asarray(np.array(part, float)) for part in parts))
        return pn.Bilevel(family.F, family.f, G=family.G, g=family.g)

    def solve(self, **options):
        return pn.solve_bilevel(self.bilevel(), *(0.5 * np.array(self.units[:2])), **options)

    def _costs(self, x, y):
        return np.where(self.g(x, y) <= 0, self.f(x, y), np.inf)

    def is_feasible(self, x, y):
        """Whether the constraints hold, and no y of a fine grid is a better response."""
        x, y = float(x) / self.units[0], float(y) / self.units[1]
        excess = max(self.G(x, y), self.g(x, y), abs(x) - SIDE, abs(y) - SIDE)
        grid = np.linspace(-SIDE, SIDE, 100_001)
        regret = self.f(x, y) - self._costs(x, grid[np.abs(grid - y) > SAME_RESPONSE]).min()
        return max(excess, regret) <= 1e-6

    def _leader_values(self, xs, count, kkt):
        x, y = np.broadcast_arrays(xs[:, None], np.linspace(-SIDE, SIDE, count))
        f = self._costs(x, y)
        if kkt:
            around = np.pad(f, ((0, 0), (1, 1)), constant_values=np.inf)
            left, right = around[:, :-2], around[:, 2:]
            responds = (f <= np.minimum(left, right)) | (f >= np.maximum(left, right))
        else:
            responds = f <= f.min(axis=1, keepdims=True) + 1e-13
        allowed = responds & np.isfinite(f) & (self.G(x, y) <= 0)
        return np.where(allowed, self.F(x, y), np.inf).min(axis=1)

    def brute_force(self, kkt=False):
        """The least F on a grid, refined in its lowest pits. With `kkt`, a stationary y will do."""
        xs = np.linspace(-SIDE, SIDE, 401)
        values = self._leader_values(xs, 2001, kkt)
        around = np.pad(values, 1, constant_values=np.inf)
        pits = np.flatnonzero((values <= around[:-2]) & (values <= around[2:]))
        centres = xs[pits[np.argsort(values[pits])[:3]]]
        fine = np.clip(centres[:, None] + np.linspace(-0.015, 0.015, 76), -SIDE, SIDE)
        return min(self._leader_values(row, 16_001, kkt).min() for row in fine)


def _towards(a, b):
    return lambda x, y: (x - a) ** 2 + (y - b) ** 2


def _wells(x, y):
    return (y**2 - 1) ** 2 + x * y


GAMES = {
    "mirrlees": Game(_towards(2, 1), bumps=((0, -1, -1, 1), (-1, 0, 1, 1))),
    "two_wells": Game(_towards(0.5, 1), _wells),
    "hilltop": Game(_towards(0.3, 0.1), _wells),
    "concave": Game(_towards(0.5, 0.4), lambda x, y: x * y - y**2),
    "cubic": Game(_towards(0.25, 0), lambda x, y: y**3 / 3 - x * y),
    "pitchfork": Game(_towards(1, -0.2), lambda x, y: y**4 / 4 - x * y**2 / 2),
    "washboard": Game(_towards(-1, 1), lambda x, y: (y - x) ** 2 / 4, wave=(1, 6, 0)),
    "drifting_waves": Game(_towards(1, 1), lambda x, y: y**2 / 5, wave=(1, 5, 2)),
    "needle": Game(
        _towards(1.8, 0), lambda x, y: y**2 / 2, bumps=((0, -1, 1.5, 0.02), (0, 0, 0, 1))
    ),
    "leader_limit": Game(_towards(1, -1), _wells, G=lambda x, y: 0.5 - y),
    "rising_floor": Game(
        _towards(1.2, -0.6), lambda x, y: (y**2 - 1) ** 2 + y / 4, g=lambda x, y: x - 1.5 - y
    ),
    "moving_gap": Game(_towards(0.3, 0.7), lambda x, y: y**2, g=lambda x, y: 0.25 - (y - x) ** 2),
    "disc": Game(_towards(1, 1), lambda x, y: (x - 0.3) * y - y**2, g=lambda x, y: x**2 + y**2 - 3),
    "moving_walls": Game(
        _towards(0.8, -0.5), lambda x, y: -(y**2), g=lambda x, y: (y - x / 2 - 1) * (y - x + 1.2)
    ),
}
GAMES["mirrlees_scaled"] = dataclasses.replace(GAMES["mirrlees"], units=(1e3, 1e-3, 1e5, 1e-6))
GAMES["floor_scaled"] = dataclasses.replace(GAMES["rising_floor"], units=(1e-4, 1e3, 1e-6, 1e5))


def random_game(seed):
    """A rippled quartic follower, under a quadratic constraint that moves with x."""
    random = np.random.default_rng(seed)
    a, c = random.normal(size=4), random.normal(size=4)
    return Game(
        _towards(*random.uniform(-1.5, 1.5, 2)),
        lambda x, y: y**4 / 4 + (a[0] - 1) * y**2 / 2 + a[1] * x * y + a[2] * x * y**2 / 4,
        g=lambda x, y: c[0] * x + c[1] * y + c[2] * x * y / 2 + c[3] * y**2 / 2 - 1,
        wave=(random.uniform(0, 0.7), random.uniform(2, 6), a[3]),
    )
