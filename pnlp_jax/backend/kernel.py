"""`jax.jit` for the library's own kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import find_top_trace

F = TypeVar("F", bound=Callable[..., Any])

# The kernels are hundreds of small fusions, which XLA's older CPU emitter compiles in two
# thirds of the time. Their reductions are too small to gain from YNNPACK's threads, and their loops
# too plain to gain from LLVM's slowest passes.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # an XLA that no longer knows the option
        return None
    return _CPU_OPTIONS


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], outermost: bool) -> Any:
    options = _compiler_options() if outermost else None
    return jax.jit(function, static_argnames=static, compiler_options=options)


def is_outermost() -> bool:
    """Whether this runs outside all of JAX's transformations."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def run(function: Callable[..., Any], static: tuple[str, ...], *args: Any, **kwargs: Any) -> Any:
    # JAX allows compiler options only at the outermost level.
    return _jitted(function, static, is_outermost())(*args, **kwargs)


def kernel(function: F, static: tuple[str, ...] = ()) -> F:
    """Compile `function` when it is first called."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return run(function, static, *args, **kwargs)

    return cast(F, call)
