"""`jax.jit` for the library's own kernels.

Inside a larger program a kernel is `jax.jit`. Elsewhere it is a `Routine`, which chooses between
NumPy and XLA. Under a plain `grad` or `vmap`, it is one operation whose rules are kernels too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from . import devices, jaxprs
from .recent import RecentRoutines
from .routine import Routine
from .strictness import lenient
from .tracing import is_outermost, is_staged

F = TypeVar("F", bound=Callable[..., Any])

_running, _blocks = RecentRoutines(), RecentRoutines()  # the second only serve larger programs


class Signature(NamedTuple):
    static: tuple[str, ...] = ()  # arguments that are no arrays, which must be given by keyword
    donated: int | None = None  # the position of one whose memory the result may take over
    on_host: bool = False  # the results may be NumPy's: the host or another kernel reads them


def _type_of(leaf: Any) -> tuple:
    shape, dtype = getattr(leaf, "shape", None), getattr(leaf, "dtype", None)
    return type(leaf) if shape is None else shape, dtype, getattr(leaf, "weak_type", False)


@lenient
def run(function: Callable[..., Any], signature: Signature, /, *args: Any, **kwargs: Any) -> Any:
    fixed = {name: kwargs.pop(name) for name in signature.static if name in kwargs}
    leaves, structure = jax.tree.flatten((args, kwargs))
    types, x64 = tuple(map(_type_of, leaves)), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    key = function, tuple(fixed.items()), structure, types, x64, devices.is_cpu()
    routine = _running.get(key) or _blocks.get(key)
    if routine is None:
        # Flat arguments, as JAX holds on to the structures that it has seen.
        def flat(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs, **fixed)

        donated: Any = ()
        if (k := signature.donated) is not None and is_outermost():
            donated = range(*(len(jax.tree.leaves(args[:stop])) for stop in (k, k + 1)))
        routine = Routine(flat, function.__name__, leaves, donated)
    if routine.closes_over_tracers:
        return routine.staged(*leaves)
    if is_outermost():
        return _running.keep(key, routine)(leaves, signature.on_host)
    if is_staged():
        return _blocks.keep(key, routine).staged(*leaves)
    return _transformed(_running.keep(key, routine), leaves)


def _transformed(routine: Routine, leaves: Sequence) -> Any:
    if routine.jaxpr.effects:
        return routine.staged(*leaves)
    return jax.tree.unflatten(routine.results, _operation.bind(*leaves, routine=routine))


def kernel(
    function: F, static: tuple[str, ...] = (), donated: int | None = None, on_host: bool = False
) -> F:
    """`function`, traced once for each set of shapes."""
    signature = Signature(static, donated, on_host)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return run(function, signature, *args, **kwargs)

    return cast(F, call)


@lenient
def run_once(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.jit` and call a closure, which no later call could recognise."""
    if is_staged():
        return function(*args)
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, consts = jaxprs.lifted(closed)
    leaves = [*consts, *jax.tree.leaves(args)]
    routine = Routine(functools.partial(jax.core.eval_jaxpr, jaxpr, ()), "closure", leaves)
    return jax.tree.unflatten(jax.tree.structure(results), _transformed(routine, leaves))


def _flat(*leaves: Any, routine: Routine) -> list:
    return jax.tree.leaves(routine.staged(*leaves))


def _of_some(routine: Routine, values: Sequence, varied: Sequence[bool]) -> Callable[..., list]:
    return jaxprs.of_some(lambda given: _flat(*given, routine=routine), values, varied, every=True)


def _is_inexact(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.inexact)


@functools.partial(kernel, static=("routine", "varied"))
def _linearised(values: list, *, routine: Routine, varied: tuple[bool, ...]) -> tuple[Any, list]:
    def inexact(*moved: Any) -> tuple[list, list]:
        results = _of_some(routine, values, varied)(*moved)
        return list(filter(_is_inexact, results)), results

    return jax.linearize(inexact, *jaxprs.chosen(values, varied), has_aux=True)[1:]


@kernel
def _applied(linear: Callable[..., list], tangents: list) -> list:
    return linear(*tangents)


@lenient
def _jvp(values: Sequence, tangents: Sequence, *, routine: Routine) -> tuple[list, list]:
    """In two kernels, so that reverse mode can transpose the second."""
    varied = tuple(
        type(t) is not ad.Zero and jax.typeof(t).dtype != jax.dtypes.float0 for t in tangents
    )
    linear, results = _linearised(list(values), routine=routine, varied=varied)
    changes = iter(_applied(linear, jaxprs.chosen(tangents, varied)))
    return results, [
        next(changes) if _is_inexact(kind) else ad.Zero(kind.to_tangent_aval())
        for kind in routine.jaxpr.out_avals
    ]


@functools.partial(kernel, static=("routine",))
def _transposed(values: list, cotangents: list, *, routine: Routine) -> tuple:
    """A None stands for a linear argument, or for a cotangent that is zero."""
    is_linear, counts = ([x is None for x in group] for group in (values, cotangents))
    counts = [not is_zero for is_zero in counts]
    linear = _of_some(routine, values, is_linear)
    kinds = jaxprs.chosen(routine.jaxpr.in_avals, is_linear)
    transposed = jax.linear_transpose(lambda *x: jaxprs.chosen(linear(*x), counts), *kinds)
    return transposed(jaxprs.chosen(cotangents, counts))


@lenient
def _transpose(cotangents: Sequence, *values: Any, routine: Routine) -> list:
    known = [None if ad.is_undefined_primal(value) else value for value in values]
    given = [None if type(cotangent) is ad.Zero else cotangent for cotangent in cotangents]
    found = iter(_transposed(known, given, routine=routine))
    return [next(found) if value is None else None for value in known]


@functools.partial(kernel, static=("routine", "axes"))
def _mapped(values: list, *, routine: Routine, axes: tuple[int | None, ...]) -> list:
    return jax.vmap(functools.partial(_flat, routine=routine), axes)(*values)


def _batched(values: Sequence, axes: Sequence, *, routine: Routine) -> tuple[list, list]:
    results = _mapped(list(values), routine=routine, axes=tuple(axes))
    return results, [0] * len(results)


_operation = Primitive("pnlp_kernel")
_operation.multiple_results = True
_operation.def_impl(lambda *leaves, routine: jax.tree.leaves(routine(leaves)))
_operation.def_abstract_eval(lambda *_, routine: routine.jaxpr.out_avals)
ad.primitive_jvps[_operation] = _jvp
ad.primitive_transposes[_operation] = _transpose
batching.primitive_batchers[_operation] = _batched
mlir.register_lowering(_operation, mlir.lower_fun(_flat, multiple_results=True))
