"""The places of cusps, bifurcations, switches and boundaries, as functions of the constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")


def with_slope(function, at):
    """In reverse mode, unless the function has several results."""
    value, pull_back = jax.vjp(function, at)
    return jax.jvp(function, (at,), (1.0,)) if value.ndim else (value, *pull_back(1.0))


def catastrophe(k):
    """Its cusp lies at u = k and alpha = (k^2, -k)."""

    def f(u, a):
        return (u - k) ** 4 / 4 + (a[0] - k**2) * (u - k) ** 2 / 2 + (a[1] + k) * u

    return pn.Problem(f)


def test_a_cusp_moves_with_the_constants():
    mapped = pn.atlas(catastrophe(0.3), 1.3, [-0.5, -0.3], (-1, 1), cells=6, tol=1.0)
    place, slope = with_slope(
        lambda k: pn.locate_singular(catastrophe(k), mapped.cusps[0]).alpha, 0.4
    )
    assert_allclose([place, slope], [[0.16, -0.4], [0.8, -1.0]], atol=1e-10)


def test_a_crossing_is_found_sharply_and_a_broken_one_leaves_its_fold():
    def crossing(k, tilt=0.0):
        return pn.Problem(lambda u, t: (u - t) ** 3 / 3 - (t - k**2) * (u - t) ** 2 / 2 + tilt * u)

    point = pn.trace(crossing(0.5), -1.0, -1.0, (-1, 1)).singular[0]
    place, slope = with_slope(lambda k: pn.locate_singular(crossing(k), point).alpha, 0.6)
    assert_allclose([place, slope], [0.36, 1.2], atol=1e-12)
    bend = jax.jacfwd(jax.jacfwd(lambda k: pn.locate_singular(crossing(k), point).alpha))(0.6)
    assert_allclose(bend, 2.0, atol=1e-9)
    broken = pn.locate_singular(crossing(0.6, 1e-4), point)
    assert broken.success
    assert_allclose(abs(broken.alpha - 0.36), 0.02, atol=1e-10)


def test_the_buckling_load_of_a_sparse_column():
    n = 61

    def column(stiffness):
        def energy(u, t):
            bending = jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * (n + 1) / 2
            return stiffness**2 * bending + t * jnp.sum(jnp.cos(u)) / (n + 1)

        return pn.Problem(energy)

    point = pn.trace(column(1.0), np.zeros(n), 5.0, (5.0, 11.0)).singular[0]
    load, slope = with_slope(lambda k: pn.locate_singular(column(k), point).alpha, 1.1)
    first = (2 * (n + 1) * np.sin(np.pi / (2 * (n + 1)))) ** 2
    assert_allclose([load, slope], [1.21 * first, 2.2 * first], rtol=1e-9)


def test_a_switch_moves_with_the_constants():
    def well(k):
        return pn.Problem(lambda u, t: (u**2 - 1) ** 2 + (t - k**2) * u)

    diagram = pn.explore(well(0.5), 1.0, 0.0, (-1.0, 1.0))
    assert_allclose(
        with_slope(lambda k: diagram.locate_switch(well(k)), 0.6), [0.36, 1.2], atol=1e-10
    )
    with pytest.raises(IndexError, match="1 switches"):
        diagram.locate_switch(well(0.5), 1)


def test_the_margin_to_a_curved_boundary_has_a_sign():
    def disc(k):
        """The bound is reached on the circle of radius 2 about (k, 1)."""
        return pn.Problem(lambda u, a: (u - (a[0] - k) ** 2 - (a[1] - 1) ** 2) ** 2, upper=4.0)

    result = pn.adequacy(disc(1.0), 0.0, [0.0, 0.0], (-4, 4), atlas=False)

    def margin(k):
        return result.margin(disc(k))

    assert_allclose(margin(1.0), result.distance, atol=1e-9)
    assert_allclose(margin(2.0), 2 - 5**0.5, atol=1e-10)
    assert_allclose(with_slope(margin, 0.75), [0.75, -0.6], atol=1e-9)


def test_the_margin_to_a_fold():
    def folded(k):
        return pn.Problem(lambda u, a: u**3 / 3 - (k - a[0] - 2 * a[1]) * u)

    result = pn.adequacy(folded(1.0), 1.0, [0.0, 0.0], (-2, 2), scale=[2.0, 1.0], atlas=False)
    found = with_slope(lambda k: result.margin(folded(k)), 1.5)
    assert_allclose(found, np.array([1.5, 1.0]) / 8**0.5, atol=1e-10)


def test_the_margin_to_a_switch():
    def wells(k):
        return pn.Problem(lambda u, a: (u**2 - 1) ** 2 + (a[0] + a[1] - k**2) * u)

    options = {"switches": True, "cells": 4, "tol": 1.0, "guesses": [(-1.0, [0.0, 0.0])]}
    result = pn.adequacy(wells(0.5), 1.0, [0.0, 0.0], (-0.5, 0.5), **options)
    assert result.cause == pn.Meaning.SWITCH
    found = with_slope(lambda k: result.margin(wells(k)), 0.6)
    assert_allclose(found, np.array([0.36, 1.2]) / 2**0.5, atol=1e-10)


@pytest.mark.parametrize("lower", [None, 0.0])
def test_the_steady_states_of_two_species_cross_three_times(lower):
    """The second invades at t = 1, and drives the first out at t = 2. The third is that of none."""

    def growth(x, t):
        return x * jnp.stack([1 - x[0] - x[1] / 2, t - x[0] - x[1]])

    curve = pn.trace(
        pn.Problem(lambda x, t: 0.0, h=growth, lower=lower), [1.0, 0.0], 0.5, (-0.5, 3)
    )
    assert curve.success
    assert_allclose(curve.singular.alpha, [0, 1, 2], atol=1e-9)
    states = curve.at(1.5)
    assert_allclose(sorted(states.u.round(9).tolist()), [[0, 0], [0, 1.5], [0.5, 1], [1, 0]])
    assert not np.any(np.append(states.f, states.lam))
