"""Run by test_devices.py as a subprocess: ``devices OUTPUT`` or ``hosts OUTPUT PORT ID``."""

import sys

import jax
import numpy as np

import pnlp_jax as pn

CASE = pn.problems.projection()


def sweep(**options):
    solution = pn.sweep(CASE.problem, CASE.u0, CASE.grid(33), **options)
    found = {name: np.asarray(getattr(solution, name)) for name in ("u", "f", "active", "status")}
    return found, len(solution.f.sharding.device_set)


def atlas():
    """The front and, through the jumps, the multistart."""
    case = pn.problems.linear_mpc()
    mapped = pn.atlas(case.problem, case.u0, case.alpha0, case.box, jumps=8)
    return {"nodes": np.asarray(mapped.points.u), "simplices": mapped.simplices}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    mode, output, *place = sys.argv[1:]
    if mode == "hosts":
        address = f"127.0.0.1:{place[0]}"
        jax.distributed.initialize(
            address, 2, int(place[1]), coordinator_bind_address=address, initialization_timeout=120
        )
        found, devices = sweep(devices=jax.devices())
    else:
        found, devices = sweep()
        found |= atlas()
        last = jax.devices()[-1]
        assert pn.sweep(CASE.problem, CASE.u0, CASE.grid(33), devices=[last]).f.devices() == {last}
    np.savez(output, devices=devices, **found)
