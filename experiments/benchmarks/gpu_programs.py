"""Compile the kernels of each kind of call for an H100, on a machine that has no GPU.

Usage: JAX_PLATFORMS=cpu python -m experiments.benchmarks.gpu_programs [dense] [sparse]

It needs `pip install "jax[cuda13]"`, which takes 5 GB. Each call runs on NumPy, with the plan for a
GPU, which counts its steps and shows which kernels it needs. XLA's CUDA compiler then gets those.
Nothing runs on a GPU, so there are no times but those of compiling.
"""

import re
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import pnlp_jax as pn
from experiments.shared.report import details, print_header, print_row
from experiments.shared.stand_in import counted_loops, planned_for_a_gpu
from pnlp_jax.backend.routine import Routine

# The figures of NVIDIA's data sheet for the H100 SXM, under the names of XLA's description.
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
}
LOOPS_OVER_THE_BATCH = {"orgqr", "sytrd"}  # of jaxlib's calls of cuSOLVER


class Program(NamedTuple):
    kernels: int
    working_bytes: int
    seconds: float
    library_calls: set[str]


def compiled_for_an_h100(routine: Routine) -> Program:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        'platform_name: "CUDA" dnn_version_info { major: 9 } runtime_version { major: 13 } '
        f"gpu_device_info {{ {figures} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "gpu"), jax.P())
    arguments = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=there, weak_type=kind.weak_type)
        for kind in routine.jaxpr.in_avals
    ]
    start = time.process_time()
    program = jax.jit(routine.staged).lower(*arguments).compile()
    text, working = program.as_text(), program.memory_analysis().temp_size_in_bytes
    calls = set(re.findall(r'custom_call_target="([^"]+)"', text))
    return Program(text.count(" fusion("), working, time.process_time() - start, calls)


def calls_of(case: pn.problems.Case, rows: int, cells: int) -> dict[str, Callable[[], Any]]:
    problem, u0, alpha, box = case.problem, case.u0, jnp.asarray(case.alpha0), case.box
    near = tuple(alpha + (corner - alpha) / 4 for corner in box)
    alphas = jnp.asarray(np.random.default_rng(0).uniform(*near, (rows, len(alpha))))

    def slope(solver: Callable[..., pn.Solution], at: jax.Array) -> jax.Array:
        return jax.grad(lambda a: jnp.sum(jax.tree.leaves(solver(problem, u0, a).u)[0]))(at)

    calls = {
        "`solve`": lambda: pn.solve(problem, u0, alpha),
        "its gradient": lambda: slope(pn.solve, alpha),
        f"`sweep`, {rows:,} rows": lambda: pn.sweep(problem, u0, alphas),
        "their gradient": lambda: slope(pn.sweep, alphas),
    }
    if cells:
        grid = f"`atlas`, {cells} x {cells}"
        calls[grid] = lambda: pn.atlas(problem, u0, alpha, near, cells=cells, tol=1)
    return calls


CASES = {
    "dense": lambda: calls_of(pn.problems.oscillator(8), rows=16384, cells=16),
    # The lanes of a sparse atlas are too many to run on NumPy.
    "sparse": lambda: calls_of(pn.problems.semi_batch(10), rows=256, cells=0),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    titles = "Kernels", "Working memory, MB", "Compiling, s", "Loop steps", "Waits for the host"
    print_header("Model", "Call", *titles)
    programs: dict[Routine, Program] = {}
    spy = mock.patch.object(Routine, "__call__", autospec=True, side_effect=Routine.__call__)
    with planned_for_a_gpu(), counted_loops() as steps, spy as runs:
        for model in sys.argv[1:] or CASES:
            for name, call in CASES[model]().items():
                steps.clear(), runs.reset_mock()
                call()
                routines = [run.args[0] for run in runs.call_args_list]
                loops = sum(count for (kind, _), count in steps.items() if kind != "cond")
                waits = sum(count for (kind, _), count in steps.items() if kind != "scan")
                for routine in set(routines) - set(programs):
                    programs[routine] = compiled_for_an_h100(routine)
                kernels, sizes, seconds, calls = zip(*map(programs.get, set(routines)), strict=True)
                costs = f"{sum(kernels):,}", f"{max(sizes) / 1e6:,.0f}", f"{sum(seconds):.0f}"
                print_row([model, name, *costs, f"{loops:,}", f"{waits + len(routines):,}"])
                with details():
                    print(*sorted(used := set().union(*calls)))
                if slow := [each for each in used if set(each.split("_")) & LOOPS_OVER_THE_BATCH]:
                    sys.exit(f"{name} calls {slow}, which a GPU does not batch.")


if __name__ == "__main__":
    main()
