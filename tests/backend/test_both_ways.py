"""Every kernel gives the same answers on NumPy as compiled, with the options that users have."""

import os
import pickle
import subprocess
import sys

import every_kernel
import jax
import numpy as np
import pytest
from staging import assert_lowers_for_cuda

import pnlp_jax as pn
from pnlp_jax.backend import kernel, tracing


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    output = tmp_path_factory.mktemp("both_ways") / "results.pickle"
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, every_kernel.__file__, output]
    subprocess.run(command, env=environment, check=True, timeout=1800)
    return pickle.loads(output.read_bytes())


@pytest.fixture(scope="module")
def lowered():
    return set()


def test_the_calls_reach_every_kernel(compiled):
    """But for two that only wrap others, inside `jit` and over several devices."""
    _, missed = compiled
    assert missed == {f"pnlp_jax.sweeps.sweep.{name}" for name in ("_scan_slabs", "_on_devices")}


@pytest.mark.parametrize("call", every_kernel.CALLS, ids=lambda call: call.__name__)
def test_both_ways_agree_and_lower_for_cuda(call, compiled, lowered, monkeypatch):
    run = kernel.run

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
    for ours, theirs in zip(found, compiled[0][call.__name__], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8, equal_nan=False)
