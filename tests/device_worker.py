"""Run by test_devices.py as a subprocess: ``OUTPUT PORT ID``."""

import gc
import sys

import jax
import numpy as np

import pnlp_jax as pn

CLIPPED = pn.Problem(lambda u, a: (u - a.sum()) ** 2 + u**4, upper=0.5)
ROWS = np.random.default_rng(0).uniform(-1, 1, (1089, 2))


def sweep(**options):
    solution = pn.sweep(CLIPPED, 0.0, ROWS, **options)
    found = {name: np.asarray(getattr(solution, name)) for name in ("u", "f", "active", "status")}
    return found, len(solution.f.sharding.device_set)


def atlas():
    mapped = pn.atlas(CLIPPED, 0.0, np.zeros(2), (-1, 1), cells=4, tol=1.0)
    return {"nodes": np.asarray(mapped.points.u), "simplices": mapped.simplices}


def paths():
    """Three, which two devices cannot share evenly."""

    def place(cap):
        capped = pn.Problem(lambda u, t: (u - t) ** 2, upper=cap)
        return pn.follow(capped, 0.0, [0.0, 1.0], 1).events.alpha[0]

    return np.asarray(jax.vmap(place)(np.array([0.2, 0.4, 0.6])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(200_000, 20, 100)  # these two as in conftest.py
    jax.config.update("jax_traceback_in_locations_limit", 0)
    output, port, process = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(process), coordinator_bind_address=address, initialization_timeout=120
    )
    found, devices = sweep(devices=jax.devices())
    if process == "0":
        found |= atlas()
    else:
        np.testing.assert_allclose(paths(), [0.2, 0.4, 0.6], atol=1e-9)
        last = jax.local_devices()[-1]
        bowl = pn.Problem(lambda u, a: (u - a) ** 2)
        assert pn.sweep(bowl, 0.0, ROWS[:2, 0], neighbours=False, devices=[last]).f.devices() == {
            last
        }
    np.savez(output, devices=devices, **found)
