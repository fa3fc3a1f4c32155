"""Run a function of one point on many, with the batch axes last throughout.

`jax.vmap` moves its axis to the front at most operations. A CPU then vectorises along the user's
own axes, which may be short or indexed, and spends most of its time transposing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from ..backend import jaxprs
from ..backend.fusion import computed_once
from ..backend.references import functional

Tail = tuple[int, ...]  # the batch axes. One of size 1 is shared, and a value may have none

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "atan", "atan2", "clamp", "copy", "cos", "div", "eq", "erf",
    "exp", "expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt",
    "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin",
    "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
}  # fmt: skip
# Their parameters name axes from the front, so further axes behind do not disturb them.
_BY_AXIS = {"concatenate", "cumsum", "reduce_max", "reduce_sum", "rev", "split", "squeeze"}
_BY_AXIS |= {"stack", "unstack"}
_TRIGONOMETRIC = {
    "sin",
    "cos",
    "tan",
}  # which XLA takes for cheap, and would repeat along a batch axis
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# Products of up to this many terms for each point are written out, as a library call costs more.
_SMALL_PRODUCT = 4096
_SHORT_SUM = 4  # the same for each entry, if the factors have no batch axis in common


def run(closed: Any, arguments: Sequence[Any]) -> list:
    """The results of a jaxpr, on arguments of which some have the same number of further axes.

    Custom derivative rules are dropped, so the results are not to be differentiated.
    """

    def apply(within: Jaxpr, equation: JaxprEqn, values: list) -> list:
        results = _apply(within, equation, values)
        is_sine = equation.primitive.name in _TRIGONOMETRIC
        return [computed_once(results[0], values[0])] if is_sine else results

    return jaxprs.interpret(functional(closed), arguments, apply)


def by_vmap(closed: Any, arguments: Sequence[Any]) -> list:
    """The same, without any rule of ours."""
    jaxpr, consts = jaxprs.opened(closed)
    depths = [len(own) for own in map(_tail, arguments, jaxpr.invars)]

    def plain(values: list) -> list:
        return jax.core.eval_jaxpr(jaxpr, consts, *values)

    return _by_vmap(plain, list(arguments), depths, max(depths, default=0), front=True)


def _tail(value: Any, atom: Any) -> Tail:
    return np.shape(value)[len(atom.aval.shape) :]


def _common(tails: Sequence[Tail]) -> Tail:
    return np.broadcast_shapes(*tails)


def _spread(value: Any, own: int, shape: Sequence[int], tail: Tail) -> Any:
    """Broadcast a value, of whose axes the first `own` are not batch axes."""
    if np.shape(value) == (*shape, *tail):
        return value
    batch = range(len(shape), len(shape) + np.ndim(value) - own)
    return lax.broadcast_in_dim(value, (*shape, *tail), (*range(own), *batch))


def _with_tail(value: Any, atom: Any, tail: Tail) -> Any:
    return _spread(value, len(atom.aval.shape), atom.aval.shape, tail)


def _apply(within: Jaxpr, equation: JaxprEqn, values: list) -> list:
    name, atoms = equation.primitive.name, equation.invars
    if name in _CALLS:
        return run(equation.params[_CALLS[name]], values)
    tails = list(map(_tail, values, atoms))
    tail = _common(tails)
    if not tail:
        return jaxprs.apply(within, equation, values)
    if name in _ELEMENTWISE:
        shape = jaxprs.shape_of(equation.outvars[0]).shape
        values = [
            value if not np.ndim(value) and name not in ("select_n", "add_any", "clamp")
            else _spread(value, np.ndim(value) - len(own), shape, tail)
            for value, own in zip(values, tails, strict=True)
        ]  # fmt: skip
    elif name in _BY_AXIS:
        values = [_with_tail(value, atom, tail) for value, atom in zip(values, atoms, strict=True)]
    else:
        rule = _RULES.get(name)
        results = rule(equation, values, tails, tail) if rule else None
        plain = functools.partial(jaxprs.apply, within, equation)
        if name == "bcoo_extract":  # JAX's rule fails unless both operands have the axis
            values, tails = (
                [_with_tail(v, a, tail) for v, a in zip(values, atoms, strict=True)],
                [tail] * 2,
            )
        front = name.startswith(("bcoo_", "bcsr_"))  # they have no rule for other axes
        return results or _by_vmap(plain, values, [len(own) for own in tails], len(tail), front)
    results = equation.primitive.bind(*values, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def _by_vmap(
    function: Callable[[list], list], values: list, depths: list[int], depth: int, front: bool
) -> list:
    """With `front`, the function sees each batch axis as the first."""
    if not depth:
        return function(values)
    axes = [-1 if own and v.shape[-1] != 1 else None for v, own in zip(values, depths, strict=True)]
    values = [
        value[..., 0] if own and axis is None else value
        for value, own, axis in zip(values, depths, axes, strict=True)
    ]
    inner = functools.partial(
        _by_vmap, function, depths=[max(own - 1, 0) for own in depths], depth=depth - 1, front=front
    )
    if -1 not in axes:
        return [jnp.expand_dims(result, -1) for result in inner(values)]
    if front:
        values = [
            jnp.moveaxis(v, -1, 0) if axis else v for v, axis in zip(values, axes, strict=True)
        ]
        axes = [axis and 0 for axis in axes]
    return jax.vmap(inner, (axes,), -1)(values)


def _behind(first: int, tail: Tail) -> tuple[int, ...]:
    return tuple(range(first, first + len(tail)))


# Each rule gives the results, or None to leave the equation to `jax.vmap`.


def _broadcast(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(values[0], (*shape, *tail), (*axes, *_behind(len(shape), tail)))]


def _convert(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    value, dtype = values[0], equation.params["new_dtype"]
    drops_imaginary = jnp.iscomplexobj(value) and dtype.kind not in "bc"  # JAX would warn of it
    return [lax.convert_element_type(lax.real(value) if drops_imaginary else value, dtype)]


def _reshape(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    if equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(values[0], (*equation.params["new_sizes"], *tail))]


def _transpose(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    order = equation.params["permutation"]
    return [lax.transpose(values[0], (*order, *_behind(len(order), tail)))]


def _slice(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    start, stop, step = (equation.params[k] for k in ("start_indices", "limit_indices", "strides"))
    step = step and (*step, *[1] * len(tail))
    return [lax.slice(values[0], (*start, *[0] * len(tail)), (*stop, *tail), step)]


def _pad(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    widths = *equation.params["padding_config"], *[(0, 0, 0)] * len(tail)
    return None if tails[1] else [lax.pad(values[0], values[1], widths)]


def _gather(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    if tails[1]:
        return None
    given, rank = equation.params, len(jaxprs.shape_of(equation.outvars[0]).shape)
    axes = given["dimension_numbers"]
    axes = axes._replace(offset_dims=(*axes.offset_dims, *_behind(rank, tail)))
    options = {key: given[key] for key in ("mode", "fill_value")}
    return [lax.gather(values[0], values[1], axes, (*given["slice_sizes"], *tail), **options)]


def _scatter(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    if tails[1] or jaxprs.applies_function(equation):
        return None
    target, terms = (_with_tail(values[k], equation.invars[k], tail) for k in (0, 2))
    axes, first = equation.params["dimension_numbers"], terms.ndim - len(tail)
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, *_behind(first, tail)))
    scatter = lax.scatter if equation.primitive.name == "scatter" else lax.scatter_add
    return [scatter(target, values[1], terms, axes, mode=equation.params["mode"])]


def _dot(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    contracted, paired = equation.params["dimension_numbers"]
    shapes = [jaxprs.shape_of(atom).shape for atom in equation.invars]
    result, length = jaxprs.shape_of(equation.outvars[0]), [shapes[0][k] for k in contracted[0]]
    terms = math.prod(length) * result.size
    in_both = [k for k in range(len(tail)) if all(own and own[k] > 1 for own in tails)]
    is_small = terms * math.prod(tail[:-1]) <= _SMALL_PRODUCT
    if not (is_small if in_both else math.prod(length) <= _SHORT_SUM):
        return None
    # Both factors get the axes: contracted, paired, the left's own, the right's own, batch.
    factors, first = [], len(length) + len(paired[0])
    for value, shape, summed, kept in zip(values, shapes, contracted, paired, strict=True):
        free = [k for k in range(len(shape)) if k not in (*summed, *kept)]
        batch = range(len(shape), np.ndim(value))
        value = jnp.transpose(value, (*summed, *kept, *free, *batch)).astype(result.dtype)
        whole = (*length, *result.shape, *tail)
        places = [*range(len(summed) + len(kept)), *range(first, first + len(free))]
        places += range(len(whole) - len(tail), len(whole) - len(tail) + len(batch))
        factors.append(lax.broadcast_in_dim(value, whole, places))
        first += len(free)
    return [jnp.sum(factors[0] * factors[1], axis=tuple(range(len(length))), dtype=result.dtype)]


def _scan(equation: JaxprEqn, values: list, tails: list, tail: Tail) -> list | None:
    parts, body = jaxprs.scan_parts(equation), equation.params["jaxpr"]
    if parts is None:
        return None
    atoms = equation.invars[parts.carry]
    carried = _scan_tails(equation, parts, tails)[: parts.carry_count]

    def widened(carry: list) -> list:
        return [jnp.asarray(value) for value in map(_with_tail, carry, atoms, carried)]

    def step(carry: list, stacked: list) -> tuple[list, list]:
        results = run(body, [*values[parts.constants], *carry, *stacked])
        return widened(results[: parts.carry_count]), results[parts.carry_count :]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    end, stacked = lax.scan(step, widened(values[parts.carry]), values[parts.stacked], **options)
    return [*end, *stacked]


def _scan_tails(equation: JaxprEqn, parts: jaxprs.ScanParts, tails: list[Tail]) -> list[Tail]:
    return jaxprs.fixed_point(
        lambda given: _result_tails(equation.params["jaxpr"], given), parts, tails, _common
    )


def _result_tails(closed: Any, tails: list[Tail]) -> list[Tail]:
    """Those that `run` would give, without running anything."""

    def rule(_: Jaxpr, equation: JaxprEqn, given: list[Tail]) -> list[Tail]:
        name = equation.primitive.name
        if name in _CALLS:
            return _result_tails(equation.params[_CALLS[name]], given)
        if name == "scan" and (parts := jaxprs.scan_parts(equation)):
            return _scan_tails(equation, parts, given)
        return [_common(given)] * len(equation.outvars)

    return jaxprs.interpret(closed, tails, rule, constant=())


_RULES = {
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _convert,
    "dot_general": _dot,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "scan": _scan,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "transpose": _transpose,
}
