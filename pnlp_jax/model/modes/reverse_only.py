"""A forward mode for functions with a `custom_vjp`, by reversing their rule once more.

The rule is linear in the cotangent, so its own reverse derivative there is the forward one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from ...backend import jaxprs
from ..linear_map import LinearMap

Convert = Callable[[Any], Any]


def with_forward_mode(closed: Any, convert: Convert) -> Any:
    if not jaxprs.contains(closed, {"custom_vjp_call"}):
        return closed

    def apply(within: Jaxpr, equation: JaxprEqn, values: list) -> list:
        if equation.primitive.name == "custom_vjp_call":
            return _two_way(within, equation, convert)(*values)
        if equation.primitive.name in jaxprs.CONTROL:
            equation = jaxprs.with_bodies(equation, lambda body: with_forward_mode(body, convert))
        return jaxprs.apply(within, equation, values)

    return jaxprs.rebuilt(closed, apply)


def _two_way(within: Jaxpr, equation: JaxprEqn, convert: Convert) -> Callable[..., list]:
    @jax.custom_jvp
    def run(*values: Array) -> list:
        return jax.core.eval_jaxpr(*jaxprs.opened(equation.params["call_jaxpr"]), *values)

    @functools.cache
    def derivative(varied: tuple[bool, ...]) -> LinearMap:
        return _derivative(within, equation, varied, convert)

    def rule(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[list, list]:
        varied = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        changes = derivative(varied)(values, jaxprs.chosen(tangents, varied))
        return run(*values), jaxprs.all_tangents(equation.outvars, iter(changes))

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _derivative(
    within: Jaxpr, equation: JaxprEqn, varied: Sequence[bool], convert: Convert
) -> LinearMap:
    shapes = list(map(jaxprs.shape_of, equation.invars))
    results = [jaxprs.shape_of(var) for var in equation.outvars if jaxprs.is_inexact(var)]

    @functools.cache
    def reverse_rule() -> Any:
        def pulled_back(values: list, cotangents: list) -> list:
            call = jaxprs.of_some(functools.partial(jaxprs.apply, within, equation), values, varied)
            return list(jax.vjp(call, *jaxprs.chosen(values, varied))[1](cotangents))

        return convert(jaxprs.trace(pulled_back, shapes, results))

    def backward(values: Sequence[Array], cotangents: Sequence[Array]) -> list:
        return jax.core.eval_jaxpr(*jaxprs.opened(reverse_rule()), *values, *cotangents)

    @functools.cache
    def forward_rule() -> Any:
        def pushed(values: list, tangents: list) -> list:
            # Not at zero, where an adaptive adjoint would have no error to choose its steps by.
            ones = [jnp.ones(result.shape, result.dtype) for result in results]
            return jax.vjp(functools.partial(backward, values), ones)[1](tangents)[0]

        return jaxprs.trace(pushed, shapes, jaxprs.chosen(shapes, varied))

    def forward(values: Sequence[Array], tangents: Sequence[Array]) -> list:
        return jax.core.eval_jaxpr(*jaxprs.opened(forward_rule()), *values, *tangents)

    return LinearMap(forward, backward, tuple(results))
