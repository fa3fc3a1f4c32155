"""Polynomial problems of one fixed shape, so that many tests share their kernels."""

import functools
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

DEGREE = 4
VARIABLES, INEQUALITIES = 2, 4


def exponents(count):
    powers = itertools.product(range(DEGREE + 1), repeat=count)
    return np.array([p for p in powers if sum(p) <= DEGREE])


@functools.cache
def quadratic_forms(count):
    """Every monomial is a product of two quadratic ones. Give the two factors of each quadratic
    one, among 1 and the unknowns, and for each monomial a matrix that picks its pair."""
    pairs = list(itertools.combinations_with_replacement(range(count + 1), 2))
    picks = np.zeros((len(exponents(count)), len(pairs), len(pairs)))
    for pick, powers in zip(picks, exponents(count), strict=True):
        a, b, c, d = np.repeat(np.arange(count + 1), [DEGREE - powers.sum(), *powers])
        pick[pairs.index((a, b)), pairs.index((c, d))] = 1
    return np.eye(count + 1)[np.transpose(pairs)], picks


class Polynomial(eqx.Module):
    forms: np.ndarray  # in the quadratic monomials, which takes far fewer operations than powers
    units: np.ndarray  # of u and alpha

    def __init__(self, coefficients, units):
        self.forms = np.tensordot(coefficients, quadratic_forms(len(units))[1], 1)
        self.units = units

    def __call__(self, u, alpha):
        z = jnp.hstack([1.0, jnp.append(u, alpha) / self.units])
        first, second = quadratic_forms(len(self.units))[0]
        squares = (first @ z) * (second @ z)
        return self.forms @ squares @ squares


def coefficients_of(function, count):
    """Recover the coefficients of a polynomial in `count` unknowns from its values."""
    powers = exponents(count)
    samples = np.random.default_rng(0).uniform(-1, 1, (4 * len(powers), count))
    table = np.prod(samples[:, None] ** powers, axis=-1)
    values = np.array([function(*z) for z in samples], float)
    fitted = np.linalg.lstsq(table, values)[0].T
    assert np.allclose(table @ fitted.T, values, atol=1e-11), "not a polynomial of this degree"
    return fitted.round(12)


def polynomial(f, *g, d=1, lower=-np.inf, upper=np.inf, units=1.0, f_unit=1.0, g_unit=1.0):
    """A problem from functions of (x, y, parameters...). Unused rows of g never bind."""
    count = VARIABLES + d
    rows = [*g] + [lambda *z: -1.0] * (INEQUALITIES - len(g))
    units = np.ones(count) * units
    return pn.Problem(
        Polynomial(f_unit * coefficients_of(f, count), units),
        g=Polynomial(g_unit * np.array([coefficients_of(row, count) for row in rows]), units),
        lower=units[:VARIABLES] * lower,
        upper=units[:VARIABLES] * upper,
    )
