"""Check an accelerator against the CPU on each kind of problem, and print its speed-ups."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import Problem, atlas, execution, solve, sweep

_AGREEMENT = 1e-7  # relative, in float64
_ROWS_PER_SPARSE_ROW = 16

# A job gives whether each of its parts succeeded, and the numbers to compare.
Job = Callable[[], tuple[Any, Any]]


def _quadratic(rows: int) -> Job:
    random = np.random.default_rng(0)
    root, planes, targets = (random.normal(size=(k, 10)) for k in (20, 15, rows))
    problem = Problem(lambda u, a: jnp.sum((root @ (u - a)) ** 2), lambda u, a: planes @ u - 1)

    def loss(targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = sweep(problem, np.zeros(10), targets, neighbours=False)
        return jnp.sum(found.u**2), found.success

    return lambda: jax.grad(loss, has_aux=True)(jnp.asarray(targets))[::-1]


def _nonlinear(rows: int) -> Job:
    targets = np.random.default_rng(0).normal(size=(rows, 8))
    problem = Problem(lambda u, a: jnp.sum(jnp.cosh(u - a)), lambda u, a: u @ u - 4, lower=-1.0)

    def job() -> tuple[Any, Any]:
        found = sweep(problem, np.zeros(8), targets, neighbours=False)
        return found.success, found.u

    return job


def _sparse(rows: int) -> Job:
    """A membrane over a floor, under a load."""

    def energy(u: jax.Array, load: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(jnp.diff(jnp.pad(u, 1)))) + load * jnp.sum(u)

    problem = Problem(energy, lower=-1.0)
    loads = np.linspace(1.0e-3, 1.1e-3, max(rows // _ROWS_PER_SPARSE_ROW, 2))
    with execution("interpreted"):
        near = solve(problem, np.zeros(200), loads[0])
    guesses = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(loads), 0), near)

    def job() -> tuple[Any, Any]:
        found = sweep(problem, np.zeros(200), loads, guesses=guesses)
        return found.success, found.u

    return job


def _mapped(rows: int) -> Job:
    problem = Problem(lambda u, a: jnp.sum(jnp.cosh(u - a)), lambda u, a: u @ u - 1)
    places, cells = np.random.default_rng(0).uniform(-2, 2, (100, 2)), max(math.isqrt(rows) // 2, 4)

    def job() -> tuple[Any, Any]:
        mapped = atlas(problem, np.zeros(2), np.zeros(2), (-2.0, 2.0), cells=cells, tol=1.0)
        with execution("interpreted"):
            return mapped.success, mapped(places).u

    return job


_KINDS: dict[str, Callable[[int], Job]] = {
    "Quadratic programs, with gradients": _quadratic,
    "Nonlinear programs, from one guess": _nonlinear,
    "Sparse programs, from warm starts": _sparse,
    "An atlas": _mapped,
}


class _Run(NamedTuple):
    is_solved: bool
    numbers: np.ndarray
    seconds: float


def _run(job: Job, device: Any, mode: Any) -> _Run:
    with jax.default_device(device), execution(mode):
        start = time.perf_counter()
        success, numbers = jax.device_get(job())
        return _Run(bool(np.all(success)), numbers, time.perf_counter() - start)


def _row(name: str, job: Job, devices: Sequence[Any], mode: str, first: float) -> bool:
    cpu, other = (_run(job, device, mode) for device in devices)
    difference = np.max(np.abs(other.numbers - cpu.numbers)) / np.max(np.abs(cpu.numbers))
    agrees = cpu.is_solved and other.is_solved and difference <= _AGREEMENT
    verdict = "agrees" if agrees else "DIFFERS" if other.is_solved else "FAILS"
    times = f"{first:8.0f} {cpu.seconds:8.3f} {other.seconds:9.3f}"
    print(f"{name:35} {verdict:8}{difference:10.0e} {times} {cpu.seconds / other.seconds:8.1f}")
    return agrees


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    jax.config.update("jax_enable_x64", True)
    devices = jax.local_devices(backend="cpu")[0], options.device
    print(f"{options.device.device_kind} beside the CPU: JAX {jax.__version__}, float64")
    print(f"{'':44}Difference First, s   CPU, s Device, s Speed-up", flush=True)
    verdicts = []
    for name, make in _KINDS.items():
        job = make(options.rows)
        with ThreadPoolExecutor() as pool:  # the two compile side by side
            firsts = {d: pool.submit(_run, job, d, options.execution) for d in devices}
        first = firsts[options.device].result().seconds
        verdicts.append(_row(name, job, devices, options.execution, first))
    return 0 if all(verdicts) else 1


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m pnlp_jax.check_device", description=__doc__)
    parser.add_argument("--platform", help="such as cuda (default: JAX's own choice)")
    parser.add_argument("--rows", type=int, default=16384, help="of a sweep (default: %(default)s)")
    parser.add_argument("--execution", choices=["compiled", "interpreted"], default="compiled")
    options = parser.parse_args(arguments)
    if options.rows < 1:
        parser.error("--rows must be at least 1")
    try:
        options.device = jax.local_devices(backend=options.platform)[0]
    except RuntimeError as error:
        parser.error(f"--platform: {error}")
    if options.platform is None and options.device.platform == "cpu":
        parser.error(
            'JAX sees no accelerator. For an NVIDIA GPU, run pip install "jax[cuda13]". '
            "To try the check on the CPU alone, add --platform cpu."
        )
    return options


if __name__ == "__main__":
    sys.exit(main())
