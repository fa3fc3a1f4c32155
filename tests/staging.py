"""What a function does inside the user's `jax.jit`, without the wait for XLA, and a way to
skip the wait on NumPy."""

import contextlib
import re
from unittest import mock

import jax

import pnlp_jax as pn
from pnlp_jax.backend import kernel
from pnlp_jax.backend.interpreter import Interpreted, Meter


def staged(function):
    """Traced whole, as `jax.jit` would trace it, and then run on NumPy."""

    def call(*arguments):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = Interpreted(closed)(Meter(), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


@contextlib.contextmanager
def compiled_at_once(*names):
    """For kernels that a long run would compile anyway, after as long a time on NumPy."""
    run = kernel.run

    def in_its_mode(function, /, *args, **kwargs):
        with pn.execution("compiled") if function.__name__ in names else contextlib.nullcontext():
            return run(function, *args, **kwargs)

    with mock.patch.object(kernel, "run", in_its_mode):
        yield


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    return targets
