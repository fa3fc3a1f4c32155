"""Small calls that together reach every kernel. ``python every_kernel.py OUTPUT`` compiles them."""

import gc
import pickle
import sys
import tempfile
import types
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import pnlp_jax as pn
from pnlp_jax.backend import kernel

ROWS = np.random.default_rng(0).uniform(-1, 1, (40, 2))
# Few models, as each compiles anew. The minimisers of this one have a cusp, and meet a bound.
CUSP = pn.Problem(lambda u, a: u**4 / 4 + a[0] * u**2 / 2 + a[1] * u, upper=1.2)
LINEAR = pn.Problem(lambda u, a: u[0] + u[1], g=lambda u, a: a - u.sum(), lower=0.0)
TOLL = pn.Bilevel(
    lambda x, y: x - 4 * y, lambda x, y: y, G=lambda x, y: -x, g=lambda x, y: [x - y, y - 2]
)


def solves():
    """The first start is a maximiser, from which only the probe leads away."""
    first = pn.solve(CUSP, 0.0, np.array([-1.0, 0.0]))
    warm = pn.solve(CUSP, first, np.array([-1.1, 0.0]))
    slopes = jax.jacrev(lambda a: pn.solve(CUSP, 0.0, a).u)(np.ones(2))
    return abs(first.u), abs(warm.u), slopes, pn.explain(CUSP, 0.0, np.ones(2)).solution.f


def sweeps():
    found = pn.sweep(CUSP, 0.0, np.abs(np.tile(ROWS, (8, 1))) * [1, -9], chunk_size=160)
    return found.u, found.status, pn.sweep(LINEAR, np.ones(2), ROWS[:, 0]).f


def maps():
    mapped = pn.atlas(CUSP, 1.0, [-0.5, 0.0], (-1, 1), cells=4, tol=1.0, jumps=2)
    with tempfile.TemporaryDirectory() as folder:
        pn.save(f"{folder}/atlas.npz", mapped)
        mapped = pn.load(f"{folder}/atlas.npz", CUSP)
    return mapped(ROWS).f, mapped.interpolate(ROWS), mapped.cusps.alpha, mapped.status


def curves():
    pitchfork = pn.Problem(lambda u, t: u**4 / 4 - t * u**2 / 2, upper=0.8)
    curve = pn.trace(pitchfork, 0.0, -0.5, (-1, 1))
    located = pn.locate_singular(pitchfork, curve.singular[-1])
    return np.sort(curve.singular.alpha), located.alpha, curve.status


def bilevel_programs():
    small = pn.solve_bilevel(TOLL, 0.5, 1.0, starts=2)
    with mock.patch("pnlp_jax.bilevel.solve._LARGEST_DENSE", 0):
        large = pn.solve_bilevel(TOLL, 0.5, 1.0, starts=1)
    return small.F, small.is_global, large.F, large.status


def applications():
    return ()


CALLS = {
    call.__name__: call for call in (solves, sweeps, maps, curves, bilevel_programs, applications)
}


def kernels():
    """The functions of all that the package has made."""
    code = kernel.kernel(print).__code__
    made = (x for x in gc.get_objects() if type(x) is types.FunctionType and x.__code__ is code)
    return {x.__wrapped__ for x in made if x.__module__.startswith("pnlp_jax")}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with mock.patch.object(kernel, "run", wraps=kernel.run) as run, pn.execution(sys.argv[2]):
        results = {}
        for name,call in CALLS.items():
            import time;t=time.time();results[name]=jax.device_get(call());print(name,time.time()-t,results[name])
    missed = kernels() - {call.args[0] for call in run.call_args_list}
    names = sorted(f"{function.__module__}.{function.__name__}" for function in missed)
    print(names)
