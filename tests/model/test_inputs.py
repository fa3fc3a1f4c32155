"""Bad input gets an error that names the culprit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import pnlp_jax as pn


def bowl(u, a):
    return jnp.sum(u**2)


def solve(f=bowl, u0=(1.0, 2.0), alpha=None, **parts):
    guess = list(u0) if isinstance(u0, tuple) else u0
    return pn.solve(pn.Problem(f, **parts), guess, alpha)


def sweep(alphas, **options):
    return pn.sweep(pn.Problem(bowl), [1.0, 2.0], alphas, **options)


def atlas(alpha0=0.0, **options):
    return pn.atlas(pn.Problem(bowl), [1.0, 2.0], alpha0, (-1, 1), **options)


def in_casadi(source):
    """What the source calls `item`, as if that package had defined it."""
    exec(source, names := {"__name__": "casadi.casadi"})
    return names["item"]


def assigns(u, a):
    u[0] = 0.0


MASKED = np.ma.array([0.5, 0.5], mask=[False, True])
SYMBOL, REFUSAL = in_casadi("class item: pass")(), in_casadi("def item(*_): raise RuntimeError")
MISTAKES = {
    "`f` is a NumPy function": lambda: solve(np.linalg.norm),
    "`g` is a NumPy function": lambda: solve(g=np.subtract, alpha=1.0),
    "`f` is a SciPy function": lambda: solve(scipy.optimize.rosen),
    "`f` assigns to entries": lambda: solve(assigns),
    "`f` is a CasADi function": lambda: solve(REFUSAL),
    "`g` calls CasADi": lambda: solve(g=lambda u, a: REFUSAL(u)),
    "`h` is a CasADi item, but must be a function": lambda: solve(h=SYMBOL),
    "`h` returned a CasADi item": lambda: solve(h=lambda u, a: SYMBOL),
    "`upper` holds a masked": lambda: pn.Problem(bowl, upper=MASKED),
    "`lower` holds a masked": lambda: pn.Problem(bowl, lower=list(MASKED)),
    "`u0` holds a masked": lambda: solve(u0={"x": MASKED}),
    "`alpha` holds a masked": lambda: solve(alpha=MASKED),
    "`alphas` holds a masked": lambda: sweep(MASKED),
    "`alpha0` holds a masked": lambda: atlas(MASKED),
    "`t0` holds a masked": lambda: pn.trace(pn.Problem(bowl), 1.0, np.ma.masked, (-1, 1)),
    "`guesses` holds float64.3.": lambda: sweep([1.0], guesses=np.ones(3)),
    "`guesses` must be a list of pairs": lambda: atlas(guesses=np.ones((3, 2))),
    r"`guesses\[0\]` is not": lambda: atlas(guesses=(np.ones(2), 0.5)),
    r"`guesses\[0\]\[0\]` holds NaN": lambda: atlas(guesses=[([1, np.nan], 0.5)]),
    r"`guesses\[1\]\[0\]` is float64.3.": lambda: atlas(guesses=[([1, 2], 0), (np.ones(3), 0)]),
    r"`guesses\[0\]\[1\]` .* outside": lambda: atlas(guesses=[([1, 2], 5.0)]),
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
    "`u0` must hold real or complex": lambda: solve(u0="one"),
    "`u0` is empty": lambda: solve(u0=None),
    "`u0` holds a ragged list": lambda: solve(u0=[[1.0], [1.0, 2.0]]),
    "`alpha0` must be real": lambda: pn.atlas(pn.Problem(bowl), 1.0, np.ones(2) * 1j, (0, 1)),
    r"`upper` = complex128\[\] does not fit": lambda: solve(upper=1j),
    "`guesses` holds complex": lambda: sweep([1.0], guesses=np.ones((1, 2)) * 1j),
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


def test_a_problem_keeps_the_bounds_that_it_was_given():
    caps = {"x": np.array([-1.0, 5.0])}
    problem = pn.Problem(lambda u, _: u["x"] @ u["x"], upper=caps)
    caps["x"][:] = -3
    assert problem.upper["x"].tolist() == [-1, 5]
    assert np.allclose(pn.solve(problem, {"x": np.zeros(2)}).u["x"], [-1, 0])
    with pytest.raises(ValueError, match="read-only"):
        problem.upper["x"][0] = 0
