"""`jax.jit` for the library's own kernels, with a bound on the compiled code that is kept."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state, subjaxprs

F = TypeVar("F", bound=Callable[..., Any])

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
# Compiled code holds up to one memory mapping for every four operations that were traced, and
# Linux allows a process 65,530. This leaves half of them to the user.
_OPERATIONS_KEPT = 120_000
_LEAST_OPERATIONS = 500  # what even the smallest kernel counts for
_FEWEST_KEPT = 12  # however large: one atlas or diagram takes turns among nearly so many


class _Kept(NamedTuple):
    jitted: Callable[..., Any]
    operations: int


_kept: collections.OrderedDict[Hashable, _Kept] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(scatters: bool = False) -> dict[str, Any]:
    """Those of our options that this XLA knows, for a kernel that has long `scatters` or not."""
    if jax.default_backend() != "cpu":
        return {}
    options = _CPU_OPTIONS if scatters else _CPU_OPTIONS | _OLDER_EMITTER
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


def is_outermost() -> bool:
    """Whether this runs outside all of JAX's transformations."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here == get_opaque_trace_state())


def full_precision() -> AbstractContextManager:
    """For tracing. A GPU would otherwise multiply float32 matrices with ten bits."""
    return jax.default_matmul_precision("highest")


def _equations(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _is_long_scatter(equation: Any) -> bool:
    return equation.primitive.name == "scatter-add" and equation.invars[1].aval.size > _LONG_SCATTER


def _keep(key: Hashable, entry: _Kept) -> None:
    """Mark the entry as the latest, and drop those that have gone unused the longest."""
    with _lock:
        is_new = _kept.pop(key, None) is None
        _kept[key] = entry
        excess = sum(kept.operations for kept in _kept.values()) - _OPERATIONS_KEPT if is_new else 0
        while excess > 0 and len(_kept) > _FEWEST_KEPT:
            excess -= _kept.popitem(last=False)[1].operations


class Signature(NamedTuple):
    static: tuple[str, ...]  # arguments that are no arrays, which must be given by keyword
    donated: int | None  # the position of one whose memory the result may take over


def run(function: Callable[..., Any], signature: Signature, *args: Any, **kwargs: Any) -> Any:
    """Call `function` compiled."""
    fixed = {name: kwargs.pop(name) for name in signature.static if name in kwargs}
    leaves, structure = jax.tree.flatten((args, kwargs))
    shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    outermost = is_outermost()
    key = function, tuple(fixed.items()), structure, shapes, outermost
    entry = _kept.get(key)
    if entry is None:
        # JAX keeps compiled code for as long as its function lives, so each entry has its own.
        # That takes flat arguments, as JAX holds on to the structures that it has seen.
        def own(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            with full_precision():
                return function(*args, **kwargs, **fixed)

        own.__name__ = own.__qualname__ = function.__name__
        equations = list(_equations(jax.jit(own).trace(*leaves).jaxpr.jaxpr))
        # JAX allows compiler options only at the outermost level.
        options = compiler_options(any(map(_is_long_scatter, equations))) if outermost else None
        donated: Any = ()
        if outermost and (k := signature.donated) is not None:
            donated = range(*(len(jax.tree.leaves(args[:stop])) for stop in (k, k + 1)))
        jitted = jax.jit(own, compiler_options=options, donate_argnums=tuple(donated))
        entry = _Kept(jitted, max(len(equations), _LEAST_OPERATIONS))
    _keep(key, entry)
    return entry.jitted(*leaves)


def kernel(function: F, static: tuple[str, ...] = (), donated: int | None = None) -> F:
    """Compile `function` when it is first called."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return run(function, Signature(static, donated), *args, **kwargs)

    return cast(F, call)
