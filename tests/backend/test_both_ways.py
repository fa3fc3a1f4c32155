"""Every kernel gives the same answers on NumPy as compiled.

With an empty ``XLA_FLAGS``, as in .ci/run, they are compiled with the options that users have.
"""

import every_kernel
import jax
import numpy as np
import pytest
from staging import assert_lowers_for_cuda

import pnlp_jax as pn
from pnlp_jax.backend import kernel, tracing


@pytest.fixture(scope="module")
def compiled():
    return every_kernel.CompiledOnce()


@pytest.fixture(scope="module")
def lowered():
    return set()


@pytest.mark.parametrize("call", every_kernel.CALLS, ids=lambda call: call.__name__)
def test_both_ways_agree_and_lower_for_cuda(call, compiled, lowered, monkeypatch):
    expected, run = compiled.result(call), kernel.run

    def lowering(function, signature, /, *args, **kwargs):
        if tracing.is_outermost() and function not in lowered:
            lowered.add(function)
            assert_lowers_for_cuda(
                lambda: jax.tree.leaves(run(function, signature, *args, **kwargs))
            )
        return run(function, signature, *args, **kwargs)

    monkeypatch.setattr(kernel, "run", lowering)
    with pn.execution("interpreted"):
        found = call()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8, equal_nan=False)


def test_the_calls_reach_every_kernel(compiled):
    """But for two that only wrap others, inside `jit` and over several devices."""
    wrappers = {f"pnlp_jax.sweeps.sweep.{name}" for name in ("_scan_slabs", "_on_devices")}
    assert compiled.missed() == wrappers
