"""What a function does inside the user's `jax.jit`, without the wait for XLA."""

import re

import jax

from pnlp_jax.backend.interpreter import Interpreted, Meter


def staged(function):
    """Traced whole, as `jax.jit` would trace it, and then run on NumPy."""

    def call(*arguments):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = Interpreted(closed)(Meter(), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    return targets
