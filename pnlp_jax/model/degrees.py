"""Prove that a function is a polynomial of low degree in x, so that derivatives are constant."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn

from ..backend import jaxprs

_HIGH = 3  # stands for any higher degree, and for what is no polynomial
LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "tile",
    "transpose", "unstack",
}  # fmt: skip
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}


class Degree(NamedTuple):
    """An upper bound for all entries of an array."""

    power: int
    varies: bool  # the coefficients of that power may differ from row to row

    def varies_at(self, power: int) -> bool:
        return self.power == power and self.varies


CONSTANT, PARAMETER, VARIABLE = Degree(0, False), Degree(0, True), Degree(1, False)
UNKNOWN = Degree(_HIGH, True)


def degrees_of(closed: Any, inputs: Sequence[Degree]) -> list[Degree]:
    """Those of a jaxpr's results, given those of its inputs."""
    jaxpr, _ = jaxprs.opened(closed)
    if jaxpr.effects:
        return [UNKNOWN] * len(jaxpr.outvars)
    return jaxprs.interpret(closed, inputs, _of_results, constant=CONSTANT)


def _of_results(_: Jaxpr, equation: JaxprEqn, given: list[Degree]) -> list[Degree]:
    name = equation.primitive.name
    if name == "scan" and (parts := jaxprs.scan_parts(equation)):
        body = functools.partial(degrees_of, equation.params["jaxpr"])
        return jaxprs.fixed_point(body, parts, given, max)
    if name == "jit":
        return degrees_of(equation.params["jaxpr"], given)
    return [_after(equation, given)] * len(equation.outvars)


def _product(factors: Sequence[Degree]) -> Degree:
    power = sum(factor.power for factor in factors)
    return Degree(power, any(factor.varies for factor in factors)) if power < _HIGH else UNKNOWN


def _after(equation: JaxprEqn, given: list[Degree]) -> Degree:
    name, atoms = equation.primitive.name, equation.invars
    if not any(degree.power for degree in given):
        return _product(given)
    if not all(map(jaxprs.is_floating, equation.outvars)):
        return UNKNOWN
    if name in LINEAR and not jaxprs.applies_function(equation):
        # Indices and conditions choose among the coefficients, as a factor would.
        pairs = list(zip(given, map(jaxprs.is_floating, atoms), strict=True))
        terms = max((degree for degree, is_real in pairs if is_real), default=UNKNOWN)
        return _product([terms, *(degree for degree, is_real in pairs if not is_real)])
    if name in PRODUCTS or (name == "div" and not given[1].power):
        return _product(given)
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    return _product(given[:1] * exponent) if exponent in (1, 2) else UNKNOWN
