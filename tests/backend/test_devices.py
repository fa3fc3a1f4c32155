"""Several devices and hosts give what one gives, and every kernel lowers for a GPU."""

import os
import re
import socket
import subprocess
import sys

import device_worker
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn
from pnlp_jax.backend import kernel
from pnlp_jax.backend.trees import is_traced


@pytest.fixture(scope="module")
def on_one_device():
    found, devices = device_worker.sweep()
    assert devices == 1
    assert not found["status"].any()
    return found


def run_workers(commands, **environment):
    workers = [
        subprocess.Popen(
            [sys.executable, device_worker.__file__, *map(str, command)],
            env=os.environ | environment,
        )
        for command in commands
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


def assert_agrees(path, expected, devices):
    with np.load(path) as found:
        assert found["devices"] == devices
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, atol=1e-8, err_msg=name)


def test_four_devices(on_one_device, tmp_path):
    run_workers([["devices", tmp_path / "out.npz"]], JAX_NUM_CPU_DEVICES="4")
    assert_agrees(tmp_path / "out.npz", on_one_device | device_worker.atlas(), 4)


def test_two_processes(on_one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers([["hosts", tmp_path / f"{k}.npz", port, k] for k in range(2)])
    for k in range(2):
        assert_agrees(tmp_path / f"{k}.npz", on_one_device, 2)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    return targets


def test_the_check_for_callbacks_can_fail():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(2))


def test_every_kernel_lowers_for_cuda(monkeypatch):
    """The kernels that the host drives are recorded as they run; the others are traced whole."""
    seen, run = {}, kernel.run

    def record(function, signature, *args, **kwargs):
        if not is_traced(args):
            seen.setdefault(function, (args, kwargs))
        return run(function, signature, *args, **kwargs)

    monkeypatch.setattr(kernel, "run", record)
    well, mpc = pn.problems.double_well(), pn.problems.linear_mpc()
    diagram = pn.explore(well.problem, well.u0, well.alpha0, well.box, restarts=2)
    pn.locate_singular(well.problem, diagram.curves[0].singular[0])
    mapped = pn.atlas(mpc.problem, mpc.u0, mpc.alpha0, mpc.box)
    mapped.interpolate(mpc.alpha0)
    monkeypatch.undo()
    for function, (args, kwargs) in seen.items():
        assert_lowers_for_cuda(lambda *a, f=function, k=kwargs: jax.tree.leaves(f(*a, **k)), *args)
    assert len(seen) >= 8

    reactor = pn.problems.semi_batch()
    game = pn.problems.bilevel_collection()["B5"]
    targets = set()
    for function, argument in (
        (jax.grad(lambda a: pn.solve(mpc.problem, mpc.u0, a).f), mpc.alpha0),
        (lambda a: pn.sweep(mpc.problem, mpc.u0, a).f, mpc.grid(4)),
        (lambda a: pn.sweep(reactor.problem, reactor.u0, a).f, reactor.grid(4)),
        (lambda a: mapped(a).f, mpc.grid(4)),
        (lambda x: pn.solve_bilevel(game.bilevel, x, game.y0).F, game.x0),
    ):
        targets |= assert_lowers_for_cuda(function, argument)
    assert any("cusolver" in target for target in targets)
