"""Bad input gets an error that names the culprit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn


def bowl(u, a):
    return jnp.sum(u**2)


def solve(f=bowl, u0=(1.0, 2.0), alpha=None, **parts):
    guess = list(u0) if isinstance(u0, tuple) else u0
    return pn.solve(pn.Problem(f, **parts), guess, alpha)


def sweep(alphas, **options):
    return pn.sweep(pn.Problem(bowl), [1.0, 2.0], alphas, **options)


MISTAKES = {
    "`f` must return a scalar": lambda: solve(lambda u, a: u),
    "`f` returned None": lambda: solve(lambda u, a: None),
    "`f` must take the arguments": lambda: solve(lambda u: u @ u),
    "`f` must be a function": lambda: solve(3.0),
    "`f` failed on u = float64.2. and alpha = float64.3.": lambda: solve(jnp.dot, alpha=[1, 2, 3]),
    "`f` failed on .* alpha = None": lambda: solve(lambda u, a: a @ u),
    "`f` passes its arguments to NumPy": lambda: solve(lambda u, a: np.exp(u).sum()),
    "`g` passes its arguments to NumPy": lambda: solve(g=lambda u, a: np.array([u[0], u[1]])),
    "`h` passes its arguments to NumPy, math": lambda: solve(h=lambda u, a: math.sin(u[0])),
    "`f` branches": lambda: solve(lambda u, a: max(u[0], u[1])),
    "`g` must return real numbers": lambda: solve(g=lambda u, a: u <= 1),
    "`g` must be a function": lambda: solve(g=[bowl, bowl]),
    "`f` reads index 2 .* size 2": lambda: solve(lambda u, a: u[1] + u[2] ** 2),
    "`g` reads index 3 .* size 1": lambda: solve(g=lambda u, a: u - a[3], alpha=[1.0]),
    "`h` reads index -3": lambda: solve(h=jax.jit(lambda u, a: u[-3])),
    r"`lower` exceeds `upper` at u\[1\]": lambda: solve(lower=[0, 2], upper=[1, 1]),
    r"No value of u\[0\] lies between": lambda: solve(lower=[3, 0], upper=1),
    "`lower` = .* does not fit `u0`": lambda: solve(lower=[0, 0, 0]),
    "`upper` = .* does not fit `u0`": lambda: solve(
        u0={"x": 1.0}, f=lambda u, a: 0, upper={"y": 1}
    ),
    "`upper` holds NaN": lambda: solve(upper=np.nan),
    "`u0` holds NaN": lambda: solve(u0=(1.0, np.nan)),
    r"`u0\['x'\]` holds NaN or infinity": lambda: solve(u0={"x": np.inf}),
    "`u0` must hold real numbers": lambda: solve(u0="one"),
    "`u0` is empty": lambda: solve(u0=None),
    "`u0` holds a ragged list": lambda: solve(u0=[[1.0], [1.0, 2.0]]),
    "`alpha` must be real": lambda: solve(alpha=1j),
    "`alpha` holds a random key": lambda: solve(alpha=jax.random.key(0)),
    "`problem` must be a Problem": lambda: pn.solve(bowl, [1.0]),
    "`tol` must be a positive": lambda: sweep([1.0], tol=-1),
    "`max_steps` must be a positive": lambda: sweep([1.0], max_steps=0),
    "`chunk_size` must be a whole": lambda: sweep([1.0], chunk_size=0.5),
    "`alphas` needs one row for each point": lambda: sweep(1.0),
    r"shapes are \[\(2,\), \(3,\)\]": lambda: sweep({"a": np.ones(2), "b": np.ones(3)}),
    "`alphas` has no rows": lambda: sweep(np.zeros((0, 2))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_error_names_the_culprit(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
