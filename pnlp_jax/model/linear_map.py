"""A linear map whose transpose is given, as an operation that JAX can batch and differentiate.

Neither direction is traced until it is used. Each may hold further maps, without end.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..backend import jaxprs
from ..backend.strictness import lenient

NAME = "pnlp_linear_map"
Direction = Callable[[Sequence[Array], Sequence[Array]], list]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """Both directions take the point on which the map depends, and the vectors that it maps."""

    forward: Direction
    backward: Direction
    results: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, point: Sequence[Array], vectors: Sequence[Array]) -> list:
        return _primitive.bind(*point, *vectors, linear_map=self, split=len(point))


@lenient
def _evaluate(*values: Array, linear_map: LinearMap, split: int) -> list:
    return linear_map.forward(values[:split], values[split:])


def trace_lazy_parts(closed: Any) -> None:
    """Raise now what compiling would."""
    for equation in jaxprs.opened(closed)[0].eqns:
        if equation.primitive is _primitive:
            trace_lazy_parts(jaxprs.implementation(equation))
        for body in jaxprs_in_params(equation.params):
            trace_lazy_parts(body)


def _shapes(*_: Any, linear_map: LinearMap, split: int) -> list:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in linear_map.results]


def _jvp(values: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> tuple[list, list]:
    varied = [type(tangent) is not ad.Zero for tangent in tangents]
    call = jaxprs.of_some(lambda given: _evaluate(*given, **parameters), values, varied)
    return jax.jvp(call, jaxprs.chosen(values, varied), jaxprs.chosen(tangents, varied))


@lenient
def _transpose(cotangents: list, *values: Any, linear_map: LinearMap, split: int) -> list:
    found = linear_map.backward(values[:split], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(values[split:], found, strict=True)
    return [None] * split + [own if ad.is_undefined_primal(v) else None for v, own in pairs]


def _batched(
    values: Sequence[Array], axes: Sequence[int | None], *, linear_map: LinearMap, split: int
) -> tuple[list, list]:
    pairs = list(zip(values, axes, strict=True))
    size = next(value.shape[axis] for value, axis in pairs if axis is not None)
    vectors = [
        jnp.broadcast_to(v, (size, *jnp.shape(v))) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in pairs[split:]
    ]

    def in_batch(direction: Direction) -> Direction:
        mapped = jax.vmap(direction, (list(axes[:split]), 0))
        return lambda point, vectors: mapped(list(point), list(vectors))

    results = tuple(jax.ShapeDtypeStruct((size, *r.shape), r.dtype) for r in linear_map.results)
    wider = LinearMap(in_batch(linear_map.forward), in_batch(linear_map.backward), results)
    return wider(values[:split], vectors), [0] * len(results)


_primitive = Primitive(NAME)
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
