"""Several devices and hosts give what one gives, and every kernel lowers for a GPU."""

import os
import socket
import subprocess
import sys

import device_worker
import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from staging import assert_lowers_for_cuda

import pnlp_jax as pn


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


def test_two_processes_of_two_devices(on_one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers([[tmp_path / f"{k}.npz", port, k] for k in range(2)], JAX_NUM_CPU_DEVICES="2")
    assert_agrees(tmp_path / "0.npz", on_one_device | device_worker.atlas(), 4)
    assert_agrees(tmp_path / "1.npz", on_one_device, 4)


def test_the_check_for_callbacks_can_fail():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(2))


def test_whole_calls_lower_for_cuda():
    """As they stand inside `jit`. test_both_ways.py lowers the kernels that the host drives."""
    mpc, reactor = pn.problems.linear_mpc(), pn.problems.semi_batch()
    game, mapped = pn.problems.bilevel_collection()["B5"], examples.result("Atlas")
    targets = set()
    for function, argument in (
        (jax.grad(lambda a: pn.solve(mpc.problem, mpc.u0, a).f), mpc.alpha0),
        (lambda a: pn.sweep(mpc.problem, mpc.u0, a).f, mpc.grid(4)),
        (lambda a: pn.sweep(reactor.problem, reactor.u0, a).f, reactor.grid(4)),
        (lambda a: mapped(a).f, np.zeros((16, 2))),
        (lambda x: pn.solve_bilevel(game.bilevel, x, game.y0).F, game.x0),
    ):
        targets |= assert_lowers_for_cuda(function, argument)
    assert any("cusolver" in target for target in targets)
