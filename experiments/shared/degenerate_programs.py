"""Random degenerate linear and convex quadratic programs, built around a known optimum."""

import numpy as np

import pnlp_jax as pn

VARIABLES, INEQUALITIES, EQUALITIES = 24, 30, 10

PROGRAM = pn.Problem(
    lambda u, a: u @ a["P"] @ u / 2 + a["q"] @ u,
    g=lambda u, a: a["A"] @ u - a["b"],
    h=lambda u, a: a["E"] @ u - a["e"],
    lower=0.0,
)


def random_program(seed, n=VARIABLES, m=INEQUALITIES, p=EQUALITIES):
    """The data, and the optimum. Odd seeds are linear, and two in three are badly scaled.

    More is active than there are variables, and much of it without force. Rows repeat, a pair of
    inequalities leaves no interior, and so does an equality that forces variables onto bounds.
    """
    random = np.random.default_rng(seed)

    def some(share, *shape):
        return random.uniform(size=shape) < share

    def matrix(rows):
        return np.round(3 * random.normal(size=(rows, n))) * some(min(6 / n, 1), rows, n)

    x = random.uniform(0.1, 10, n) * some(0.6, n)
    A, E, root = matrix(m), matrix(p), matrix(n // 3) * (1 - seed % 2)
    slack = random.uniform(0.1, 10, m) * some(0.5, m)
    A[1], A[2], slack[:3] = -A[0], 2 * A[0], 0
    E[0], E[1] = (x == 0) * some(0.4, n), E[2] - E[3]
    mu = random.uniform(0.1, 10, m) * (slack == 0) * some(0.6, m)
    push = random.uniform(0.1, 10, n) * (x == 0) * some(0.6, n)
    P = root.T @ root
    q = push - P @ x - mu @ A - random.normal(size=p) @ E
    spread = (0, 2, 4)[seed % 3]
    u, g, h, f = (10 ** random.uniform(-spread, spread, k) for k in (n, m, p, 1))
    data = {"P": f * P / u / u[:, None], "q": f * q / u, "A": g[:, None] * A / u}
    data |= {"b": g * (A @ x + slack), "E": h[:, None] * E / u, "e": h * (E @ x)}
    return data, x * u, u, f[0] * (x @ P @ x / 2 + np.abs(q) @ x + 1)


def check_program(seed):
    return judge_program(seed, pn.solve(PROGRAM, np.zeros(VARIABLES), random_program(seed)[0]))


def check_rounded_program(seed):
    """The same with right sides of 12 to 15 digits, so that rows which should meet no longer do."""
    data, places = random_program(seed)[0], 11 + seed // 6 % 4
    data |= {key: np.array([float(f"{v:.{places}e}") for v in data[key]]) for key in "be"}
    return judge_program(seed, pn.solve(PROGRAM, np.zeros(VARIABLES), data))


def judge_program(seed, solution):
    """The value must be the optimum, and the point feasible."""
    data, best, unit, f_size = random_program(seed)
    if not solution.success:
        return "reported"
    u = np.asarray(solution.u)
    gap = abs(PROGRAM.f(u, data) - PROGRAM.f(best, data)) / f_size
    size = np.maximum(u, unit)
    g = PROGRAM.g(u, data) / (np.abs(data["A"]) @ size + 1e-300)
    h = np.abs(PROGRAM.h(u, data)) / (np.abs(data["E"]) @ size + 1e-300)
    signs = min(solution.mu.min(), solution.mu_bounds.min(), u.min())
    return "right" if max(gap, g.max(), h.max()) < 1e-7 and signs >= 0 else "WRONG"
