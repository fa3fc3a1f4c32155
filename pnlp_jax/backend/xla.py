"""What a kernel asks of XLA: the options that suit it, and about how long it takes to compile."""

import functools
from typing import Any, NamedTuple

import jax

from . import devices, jaxprs

# Of the kernels' work only matrix products gain from YNNPACK, and their loops are too plain to
# gain from LLVM's slowest passes.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
}
# XLA's older emitter compiles small fusions in half the time, but runs long scatters half as fast.
_OLDER_EMITTER = {"xla_cpu_use_fusion_emitters": False}
_LONG_SCATTER = 64
# The work of compiling, in the interpreter's units: for a kernel, and for each of its operations.
_KERNEL_WORK = 5e7
_OPERATION_WORK = 2e6 if jax.__version_info__ < (0, 11) else 4e6
_ON_DEVICES = {"shard_map", "sharding_constraint"}


class Survey(NamedTuple):
    operations: int
    has_long_scatter: bool
    spans_devices: bool

    @classmethod
    def of(cls, closed: Any) -> "Survey":
        equations = list(jaxprs.all_equations(closed))
        names = [equation.primitive.name for equation in equations]
        scatters = jaxprs.chosen(equations, [name == "scatter-add" for name in names])
        is_long = any(jaxprs.shape_of(e.invars[1]).size > _LONG_SCATTER for e in scatters)
        return cls(len(names), is_long, not _ON_DEVICES.isdisjoint(names))

    @property
    def compile_work(self) -> float:
        return _KERNEL_WORK + _OPERATION_WORK * self.operations


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(scatters: bool = False) -> dict[str, Any]:
    """Those of our options that this XLA knows, for a kernel that has long `scatters` or not."""
    if not devices.is_cpu():
        return {}
    options = _CPU_OPTIONS if scatters else _CPU_OPTIONS | _OLDER_EMITTER
    return {name: value for name, value in options.items() if _is_accepted(name, value)}
