"""Families of programs that are built around their answer, and hard for a solver's scales.

Each has the variables ``u = origin + unit * z``, and its answer ``alpha["z"]`` is a parameter. So
the error in each variable, and in its derivative, is known without solving anything. Ranges are
given for float64, and their logarithms shrink with the digits of another precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import pnlp_jax as pn

N = 6
SWEPT = 8  # rows


class Planted(NamedTuple):
    problem: pn.Problem
    alpha: dict
    guess: np.ndarray  # of z
    reach: np.ndarray  # how far each entry of the answer can move, with the same active set
    allowed: np.ndarray  # the error in z, apart from the rounding of u
    condition: float = 1.0  # of the Hessian, which multiplies the rounding of derivatives
    is_signed: bool = True  # else the mirror image of each entry is an answer too


class Draws:
    def __init__(self, seed: int, dtype):
        self.random, self.seed, self.eps = np.random.default_rng(seed), seed, np.finfo(dtype).eps
        self.digits = np.log(self.eps) / np.log(np.finfo(float).eps)
        self.accuracy = 1e-6 if self.digits == 1 else 2e-3

    def powers(self, low, high, *shape):
        return 10 ** (self.digits * self.random.uniform(low, high, shape or None))

    def some(self, share, *shape):
        return self.random.uniform(size=shape or None) < share

    def frame(self, offsets=0.0):
        """Two seeds in three have other units. Origins lie up to 10**offsets units away."""
        spread = 4 * (self.seed % 3 > 0)
        unit, f_unit = self.powers(-spread, spread, N), self.powers(-spread, spread)
        is_offset = self.some(0.5 if self.seed % 5 else 1.0, N) * (offsets > 0)
        origin = unit * is_offset * self.powers(offsets / 2, offsets, N)
        return {"origin": origin * self.random.choice([-1, 1], N), "unit": unit, "f_unit": f_unit}


def _z(u, a):
    return (u - a["origin"]) / a["unit"]


def _u(z, a):
    return a["origin"] + a["unit"] * z


def _pole_terms(d, kind):
    """Those of a logarithm, a delay, a root and an entropy, as each variable has chosen."""
    terms = jnp.stack([-jnp.log(d), 1 / d, -jnp.sqrt(d), d * jnp.log(d)])
    return jnp.sum(jnp.where(kind == np.arange(4)[:, None], terms, 0.0), axis=0)


def _poles_cost(u, a):
    def convex(z):
        return a["weight"] @ _pole_terms(jnp.where(a["is_upper"], 1 - z, z), a["kind"])

    z = _z(u, a)
    slope = jax.grad(convex)(a["z"]) + a["y"] * a["row"]
    return a["f_unit"] * (convex(z) - slope @ z + jnp.sum((a["root"] @ (z - a["z"])) ** 2))


def _poles_balance(u, a):
    return a["row"] @ (_z(u, a) - a["z"])


def _poles_limits(u, a):
    return jnp.concatenate([-_z(u, a), _z(u, a) - 1])


def poles(draws: Draws, as_rows: bool = False) -> Planted:
    """Each variable has a pole at an end of [0, 1], and its answer may be very near that."""
    random, a = draws.random, draws.frame()
    gap = np.where(draws.some(0.4, N), draws.powers(-9, -1, N), random.uniform(0.05, 0.9, N))
    gap[0] = random.uniform(0.2, 0.8)
    kind, is_upper = random.integers(4, size=N), draws.some(0.5, N)
    weight = np.choose(kind, [gap, gap**2, np.sqrt(gap), 1.0]) * 10 ** random.uniform(-1, 1, N)
    a |= {"z": np.where(is_upper, 1 - gap, gap), "is_upper": is_upper, "kind": kind}
    a |= {"weight": weight, "row": random.uniform(0.5, 2, N) * random.choice([-1, 1], N)}
    a |= {"y": random.normal(), "root": 0.3 * random.normal(size=(2, N)) * (draws.seed % 2)}
    limits = {"g": _poles_limits} if as_rows else {"lower": 0.0, "upper": a["unit"]}
    problem = pn.Problem(_poles_cost, h=_poles_balance, **limits)
    near = np.minimum(gap, 1 - gap)
    return Planted(problem, a, random.uniform(0.02, 0.98, N), near / 2, draws.accuracy * gap)


def poles_on_rows(draws: Draws) -> Planted:
    return poles(draws, as_rows=True)


def _bowl_quadratic(u, a):
    e = _z(u, a) - a["z"]
    coupling = jnp.sum((a["root"] @ e) ** 2)
    return a["f_unit"] * (a["weight"] @ e**2 + coupling - a["force"] @ e)


def _bowl(u, a):
    e = _z(u, a) - a["z"]
    return _bowl_quadratic(u, a) + a["f_unit"] * a["weight"] @ (e**4 / 8 + jnp.sqrt(1 + e**2) - 1)


def _planes(u, a):
    return a["A"] @ (_z(u, a) - a["z"]) - a["slack"]


def _balls(u, a):
    return _planes(u, a) + a["round"] * jnp.sum((_z(u, a) - a["z"]) ** 2)


def _level(u, a):
    return a["E"] @ (_z(u, a) - a["z"])


def _convex(draws: Draws, a: dict, weight: np.ndarray, is_quadratic: bool) -> Planted:
    """An equality, an active and two slack inequalities, and bounds of which some are active. Each
    coupling and each multiplier is as light as the lightest variable that it touches."""
    random, z = draws.random, draws.random.uniform(-2, 2, N)
    rows = random.uniform(0.5, 2, (6, N)) * random.choice([-1, 1], (6, N)) * draws.some(0.5, 6, N)
    rows[:2, :2] = np.diag(random.uniform(1, 2, 2))  # so the active rows are independent
    lightest = np.min(np.where(rows != 0, weight, weight.max()), axis=1)
    side = random.choice([-1, 0, 1], N) * draws.some(0.6, N) * (np.arange(N) > 2)
    y = lightest[:2] * [random.normal(), random.uniform(0.2, 2)]
    force = y @ rows[:2] + side * weight * random.uniform(0.2, 2, N)
    a = a | {"z": z, "weight": weight, "force": force, "E": rows[0], "A": rows[1:4]}
    a |= {"root": np.sqrt(lightest[4:, None]) * rows[4:], "round": random.uniform(0, 0.3, 3)}
    a["slack"] = np.append(0.0, random.uniform(0.2, 2, 2))
    below, above = np.where(draws.some(0.5, 2, N), random.uniform(0.5, 3, (2, N)), np.inf)
    lower, upper = _u(z - np.where(side < 0, 0, below), a), _u(z + np.where(side > 0, 0, above), a)
    f, g = (_bowl_quadratic, _planes) if is_quadratic else (_bowl, _balls)
    guess = z + 2 * random.normal(size=N)
    if draws.seed % 4 == 0:  # that of a user who knows nothing of the origin
        guess = _z(0.0, a)
    # A bound is rounded as u is, and the rows pass that on to the others.
    rounding = 20 * draws.eps * np.max(np.abs(a["origin"] / a["unit"]))
    allowed = np.full(N, draws.accuracy + rounding)
    return Planted(pn.Problem(f, g, _level, lower, upper), a, guess, 0.3 * (side == 0), allowed)


def offsets(draws: Draws, is_quadratic: bool = False) -> Planted:
    return _convex(draws, draws.frame(8), np.ones(N), is_quadratic)


def weights(draws: Draws, is_quadratic: bool = False) -> Planted:
    return _convex(draws, draws.frame(), draws.powers(0, 14, N), is_quadratic)


def _penalised(u, a):
    e = _z(u, a) - a["z"]
    return a["f_unit"] * (a["weight"] @ e**2 - a["force"] @ e + a["penalty"] * (a["row"] @ e) ** 2)


def penalties(draws: Draws) -> Planted:
    """A heavy penalty couples all variables in a box. Every other seed has linear costs."""
    random, a, is_linear = draws.random, draws.frame(), draws.seed % 2
    z = random.uniform(-2, 2, N)
    side = random.choice([-1, 1], N) * (draws.some(0.4, N) | is_linear) * (np.arange(N) > 0)
    a |= {"z": z, "weight": random.uniform(0.5, 2, N) * (1 - is_linear)}
    a |= {"force": side * random.uniform(0.2, 2, N), "penalty": draws.powers(4, 14)}
    a["row"] = random.uniform(0.2, 0.5, N)
    lower, upper = (_u(z + s * (side != s) * random.uniform(0.5, 3, N), a) for s in (-1, 1))
    problem = pn.Problem(_penalised, lower=lower, upper=upper)
    guess, allowed = z + 2 * random.normal(size=N), np.full(N, draws.accuracy)
    return Planted(problem, a, guess, 0.3 * (side == 0), allowed, a["penalty"])


def _costs(u, a):
    return a["f_unit"] * a["force"] @ _z(u, a)


def prices(draws: Draws) -> Planted:
    """A linear program. Two rows hold each pair of variables, whose prices are far from those of
    the other pairs. Slack rows join them all."""
    random, a = draws.random, draws.frame()
    angles = np.cumsum(random.uniform([[0], [0.6]], [[6.3], [2.4]], (2, N // 2)), axis=0)
    pairs = (np.column_stack([np.cos(pair), np.sin(pair)]) for pair in angles.T)
    rows = np.vstack([scipy.linalg.block_diag(*pairs), random.normal(size=(3, N))])
    y = np.repeat(draws.powers(-9, 9, N // 2), 2) * random.uniform(0.5, 2, N)
    a |= {"z": random.uniform(-2, 2, N), "A": rows, "force": -y @ rows[:N]}
    a["slack"] = np.append(np.zeros(N), random.uniform(0.3, 2, 3))
    guess, allowed = 2 * random.normal(size=N), np.full(N, draws.accuracy)
    return Planted(pn.Problem(_costs, _planes), a, guess, np.full(N, 0.3), allowed)


def _misfit(u, a):
    def response(z):
        return a["design"] @ (z + a["bend"] * jnp.sin(z))

    return a["f_unit"] * jnp.sum((response(_z(u, a)) - response(a["z"]) - a["noise"]) ** 2)


def valleys(draws: Draws) -> Planted:
    """A fit whose Hessian has a condition number of up to 1e14, with or without noise. Its valley
    is bent by a monotone function of each variable, unless it is so narrow
    that no descent method could follow a bend."""
    random, a = draws.random, draws.frame()
    left, right = (np.linalg.qr(random.normal(size=(k, k)))[0] for k in (2 * N, N))
    least = draws.powers(-7, -2)
    values = least ** np.array([0, *random.uniform(0, 1, N - 2), 1])
    a |= {"design": left[:, :N] * values @ right, "bend": 0.3 * (least > draws.eps**0.25)}
    a |= {"z": random.uniform(-2, 2, N), "noise": left[:, -1] * least * draws.some(0.5)}
    allowed = np.full(N, draws.accuracy + 30 * draws.eps / least)
    guess = a["z"] + 0.3 * random.normal(size=N)
    return Planted(pn.Problem(_misfit), a, guess, np.full(N, 0.3), allowed, least**-2)


def _quadratic_form(u, a):
    z = _z(u, a)
    return a["f_unit"] * (z @ a["Q"] @ z / 2 - (a["Q"] @ a["z"] + a["force"]) @ z)


def valleys_qp(draws: Draws) -> Planted:
    """The same Hessian written out, which squares the effect of rounding, within a box."""
    fit, random = valleys(draws), draws.random
    a, Q = fit.alpha, fit.alpha["design"].T @ fit.alpha["design"]
    side = random.choice([-1, 0, 1], N) * draws.some(0.3, N)
    a = a | {"Q": Q, "force": side * draws.powers(-4, 0, N)}
    lower, upper = (_u(a["z"] + s * (side != s) * random.uniform(1, 3, N), a) for s in (-1, 1))
    allowed = fit.allowed + 30 * draws.eps * np.linalg.cond(Q[side == 0][:, side == 0])
    problem = pn.Problem(_quadratic_form, lower=lower, upper=upper)
    return Planted(problem, a, fit.guess, 0.3 * (side == 0), allowed)


def _gibbs(u, a):
    n, best = _z(u, a), a["z"]
    energies = a["potentials"] @ a["atoms"] - jnp.log(best / best.sum())
    return a["f_unit"] * n @ (energies + jnp.log(n / n.sum()))


def _elements(u, a):
    return a["atoms"] @ (_z(u, a) - a["z"])


def species(draws: Draws) -> Planted:
    """An ideal mixture of two elements. Two species hold most of them, and the rest are traces."""
    random, a = draws.random, draws.frame()
    atoms = random.integers(0, 4, (2, N)).astype(float)
    atoms[:, :2] = [[2, 1], [0, 2]]
    atoms[0] += atoms.sum(axis=0) == 0
    z = np.append(random.uniform(0.2, 2, 2), draws.powers(-30, 0, N - 2))
    a |= {"z": z, "atoms": atoms, "potentials": 3 * random.normal(size=2)}
    problem = pn.Problem(_gibbs, h=_elements, lower=0.0)
    return Planted(problem, a, random.uniform(0.1, 1, N), 0.9 * z, draws.accuracy * z)


def _wells(u, a):
    z = _z(u, a)
    own = (z**2 - a["z"] ** 2) ** 2
    return a["f_unit"] * (a["weight"][:-2] @ own[:-2] + a["weight"][-1] * z[-1] + a["level"])


def _ridge(u, a):
    z = _z(u, a)
    return (z[-2] ** 2 - a["z"][-2] ** 2) ** 2 + a["z"][-1] - z[-1]


def saddles(draws: Draws) -> Planted:
    """The guess is a critical point, from which some variables must fall into one of two wells.
    One of them feels its wells only through a constraint."""
    random, a = draws.random, draws.frame(6)
    z = random.uniform(0.5, 2, N)
    on_top = draws.some(0.4, N) | (np.arange(N) == random.integers(N - 1))
    guess = np.where(on_top, 0.0, z)
    guess[-1] = z[-1] + on_top[-2] * z[-2] ** 4
    a |= {"z": z, "weight": random.uniform(0.2, 5, N), "level": 10.0 * draws.some(0.5)}
    width = np.where(draws.some(0.5, N) & (np.arange(N) < N - 1), 4.0, np.inf)
    problem = pn.Problem(_wells, _ridge, lower=_u(-width, a), upper=_u(width, a))
    return Planted(problem, a, guess, np.zeros(N), np.full(N, draws.accuracy), is_signed=False)


FAMILIES: dict[str, Callable[[Draws], Planted]] = {
    "poles": poles,
    "poles_on_rows": poles_on_rows,
    "offsets": offsets,
    "offsets_qp": lambda draws: offsets(draws, True),
    "weights": weights,
    "weights_qp": lambda draws: weights(draws, True),
    "penalties": penalties,
    "prices": prices,
    "valleys": valleys,
    "valleys_qp": valleys_qp,
    "species": species,
    "saddles": saddles,
}


class Trial:
    """One problem of a family, and the ways to solve it. Each way returns "right", "reported" (no
    answer, and the status says so) or "WRONG"."""

    def __init__(self, family: str, seed: int, dtype=np.float64):
        self.draws, self.dtype = Draws(seed, dtype), dtype
        self.planted = FAMILIES[family](self.draws)
        self.problem, self.alpha = self.planted.problem, self._rounded(self.planted.alpha)
        self.u0 = self._rounded(_u(self.planted.guess, self.planted.alpha))

    def solve(self) -> str:
        return self.judge(pn.solve(self.problem, self.u0, self.alpha), self.alpha)

    def warm(self) -> str:
        earlier = pn.solve(self.problem, self.u0, self._nearby())
        return self.judge(pn.solve(self.problem, earlier, self.alpha), self.alpha)

    def sweep(self) -> str:
        rows = [self._nearby() for _ in range(SWEPT)]
        alphas = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        found = jax.device_get(pn.sweep(self.problem, self.u0, alphas))
        verdicts = {self.judge(found[k], row) for k, row in enumerate(rows)}
        return next(verdict for verdict in ("WRONG", "reported", "right") if verdict in verdicts)

    def grad(self) -> str:
        """The answer moves exactly as its parameter does."""
        a, reach = self.alpha, self.planted.reach + (not self.planted.is_signed)
        change = self._rounded(reach * self.draws.random.uniform(-1, 1, N))

        def solved(z):
            solution = pn.solve(self.problem, self.u0, a | {"z": z})
            return solution.u, solution

        _, slope, solution = jax.jvp(solved, (a["z"],), (change,), has_aux=True)
        if (verdict := self.judge(solution, a)) != "right":
            return verdict
        slope = np.asarray(slope, float) / a["unit"]
        if not self.planted.is_signed:
            slope *= np.sign(_z(np.asarray(solution.u), a))
        allowed = 10 * (self._allowed(a) + self.draws.eps * self.planted.condition)
        return "right" if np.all(np.abs(slope - change) <= allowed) else "WRONG"

    def errors(self, solution, alpha) -> np.ndarray:
        """Of each variable, as multiples of what is allowed."""
        z = _z(np.asarray(solution.u, float), alpha)
        return np.abs((z if self.planted.is_signed else np.abs(z)) - alpha["z"]) / self._allowed(
            alpha
        )

    def judge(self, solution, alpha) -> str:
        if not solution.success:
            return "reported"
        return "right" if np.all(self.errors(solution, alpha) <= 1) else "WRONG"

    def _allowed(self, a) -> np.ndarray:
        return self.planted.allowed + 8 * self.draws.eps * np.abs(_u(a["z"], a) / a["unit"])

    def _nearby(self) -> dict:
        shift = self.planted.reach * self.draws.random.uniform(-1, 1, N)
        return self.alpha | self._rounded({"z": self.alpha["z"] + shift})

    def _rounded(self, tree):
        def rounded(leaf):
            leaf = np.asarray(leaf)
            return leaf.astype(self.dtype) if leaf.dtype.kind == "f" else leaf

        return jax.tree.map(rounded, tree)


WAYS = ("solve", "warm", "sweep", "grad")
