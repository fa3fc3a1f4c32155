"""From the equations of a jaxpr to calls of NumPy. One that has no rule goes to JAX."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .. import fusion, jaxprs
from ..references import functional
from . import arrays, control, entrywise, indexing, keys, matrices
from .graph import ARRAY_CALL, ENTRY, Graph, Meter, Value

_NUMBERS = {np.dtype(code) for code in "?bhilqBHILQfdFD"}
_OPAQUE = np.dtype(object)  # stands for any other dtype. Such an array stays one of JAX's
_OF_EQUINOX = {"unvmap_all", "unvmap_any", "unvmap_max", "select_if_vmap", "nonbatchable"}
_CALL_OF_JAX = 40 * ARRAY_CALL


def _same(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    return values[: len(equation.outvars)]


_IDENTITIES = "copy", "stop_gradient", "optimization_barrier", fusion.HINT
_MOVES = arrays.MOVES | indexing.MOVES | dict.fromkeys(_IDENTITIES, _same)
_ON_KEYS = {*_MOVES, *keys.RULES, "select_n"}
_ON_COMPLEX = {
    *_MOVES,
    *entrywise.ON_COMPLEX,
    "cumsum",
    "dot_general",
    "gather",
    "pad",
    "reduce_sum",
}
_ON_COMPLEX |= {"scatter", "scatter-add"}
RULES: dict[str, Any] = {
    **_MOVES, **arrays.RULES, **entrywise.RULES, **indexing.RULES, **keys.RULES, **matrices.RULES
}  # fmt: skip


class Interpreted:
    """A closed jaxpr as a function of arrays, whose results are NumPy's where NumPy has them."""

    def __init__(self, closed: Any):
        jaxpr, _ = jaxprs.opened(closed)
        self._inputs = [_kind(var) for var in jaxpr.invars]
        self._outputs = [var.aval.dtype for var in jaxpr.outvars]  # type: ignore[attr-defined]
        self._body = control.Body(_inline, closed, (), self._inputs)

    def __call__(self, meter: Meter, arguments: Sequence[Any]) -> list:
        """The results may share memory with the arguments."""
        given = [_to_host(x, dtype) for x, (_, dtype) in zip(arguments, self._inputs, strict=True)]
        with np.errstate(all="ignore"):
            results = self._body.written.function(meter, *given)
        return list(map(_to_jax, results, self._outputs))


def _kind(atom: Any) -> tuple[tuple[int, ...], np.dtype]:
    dtype = getattr(atom.aval, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype in _NUMBERS):
        dtype = keys.WORD if _is_key(dtype) else _OPAQUE
    return getattr(atom.aval, "shape", ()), dtype


def _is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype == keys.key_dtype()


def _to_host(array: Any, dtype: np.dtype) -> Any:
    if dtype is _OPAQUE:
        return array
    if dtype is keys.WORD and _is_key(getattr(array, "dtype", dtype)):
        with jax.core.eval_context():
            return keys.from_data(np.asarray(jax.random.key_data(array)))
    return np.asarray(array, dtype)[()]


def _to_jax(array: Any, dtype: Any) -> Any:
    if _is_key(dtype):
        return jax.random.wrap_key_data(jax.device_put(keys.to_data(array)), impl="threefry2x32")
    return array


def _constant(graph: Graph, array: Any, atom: Any) -> Value:
    shape, dtype = _kind(atom)
    if dtype is _OPAQUE:
        return Value(shape, dtype, shape, array)
    return graph.constant(_to_host(array, dtype))


def _inline(graph: Graph, closed: Any, arguments: list[Value]) -> list[Value]:
    jaxpr, consts = jaxprs.opened(functional(closed))
    values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, array in zip(jaxpr.constvars, consts, strict=True):
        values[var] = _constant(graph, array, var)

    def read(atom: Any) -> Value:
        return _constant(graph, atom.val, atom) if type(atom) is Literal else values[atom]

    for equation in jaxpr.eqns:
        results = _translated(graph, jaxpr, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _translated(graph: Graph, within: Jaxpr, equation: JaxprEqn, values: list[Value]) -> list:
    name = equation.primitive.name
    if name in jaxprs.CALLS:
        return _inline(graph, equation.params[jaxprs.CALLS[name]], values)
    kinds, results = list(map(_kind, equation.outvars)), None
    dtypes = [*(dtype for _, dtype in kinds), *(value.dtype for value in values)]
    is_plain = not any(dtype is _OPAQUE for dtype in dtypes)
    if is_plain and all(0 in shape for shape, _ in kinds):
        return [graph.constant(np.empty(*kind)) for kind in kinds]
    if name in RULES and is_plain:
        has_keys = any(dtype is keys.WORD for dtype in dtypes) and any(
            _is_key(atom.aval.dtype)  # type: ignore[attr-defined]
            for atom in (*equation.invars, *equation.outvars)
        )
        is_real = not any(dtype.kind == "c" for dtype in dtypes)
        if (name in _ON_KEYS or not has_keys) and (name in _ON_COMPLEX or is_real):
            results = RULES[name](graph, equation, values)
    elif name in control.RULES and is_plain:
        results = control.RULES[name](_inline, graph, equation, values, kinds)
    elif name == "custom_linear_solve":
        lengths = equation.params["const_lengths"]
        own = values[lengths.matvec + lengths.vecmat :][: lengths.solve]
        results = _inline(graph, equation.params["jaxprs"].solve, own + values[sum(lengths) :])
    elif name in jaxprs.WRITTEN_IN_JAX or name in _OF_EQUINOX:
        results = _inline(graph, jaxprs.implementation(equation), values)
    elif name == "call_hi_primitive":  # JAX states these in simpler operations
        traced = _alone(within, equation).trace(*map(jaxprs.shape_of, equation.invars))
        results = _inline(graph, traced.lojax.jaxpr, values)
    return _by_jax(graph, within, equation, values, kinds) if results is None else results


def _alone(within: Jaxpr, equation: JaxprEqn) -> Any:
    return jax.jit(lambda *given: jaxprs.apply(within, equation, given))


def _by_jax(graph: Graph, within: Jaxpr, equation: JaxprEqn, values: list, kinds: list) -> list:
    has_bodies = any(map(jaxprs.is_jaxpr, jax.tree.leaves(list(equation.params.values()))))
    # JAX keeps the compiled code of a plain operation for all who use it.
    apply = _alone(within, equation) if has_bodies else None
    plain = functools.partial(jaxprs.apply, within, equation)
    dtypes = [getattr(atom.aval, "dtype", None) for atom in equation.invars]

    def call(*given: Any) -> list:
        given = tuple(map(_to_jax, given, dtypes))
        with jax.core.eval_context():
            results = apply(*given) if apply else plain(given)
        return [_to_host(result, dtype) for result, (_, dtype) in zip(results, kinds, strict=True)]

    cost = _CALL_OF_JAX + ENTRY * sum(math.prod(shape) for shape, _ in kinds)
    return graph.call_for_many(call, list(map(graph.full, values)), kinds, cost)
