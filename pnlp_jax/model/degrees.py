"""Prove that a function is a polynomial of low degree in x, so that derivatives are constant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from . import jaxprs

_HIGH = 3  # stands for any higher degree, and for what is no polynomial
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "tile",
    "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}


class Degree(NamedTuple):
    """An upper bound for all entries of an array."""

    power: int
    varies: bool  # the coefficients of that power may differ from row to row

    def varies_at(self, power: int) -> bool:
        return self.power == power and self.varies


CONSTANT, PARAMETER, VARIABLE = Degree(0, False), Degree(0, True), Degree(1, False)
UNKNOWN = Degree(_HIGH, True)


def degrees_of(closed: Any, inputs: Sequence[Degree]) -> list[Degree]:
    jaxpr, _ = jaxprs.opened(closed)
    if jaxpr.effects:
        return [UNKNOWN] * len(jaxpr.outvars)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Degree:
        return CONSTANT if isinstance(atom, Literal) else known.get(atom, CONSTANT)

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        if equation.primitive.name == "scan" and (parts := jaxprs.scan_parts(equation)):
            body = equation.params["jaxpr"]
            found = jaxprs.settled(lambda given, b=body: degrees_of(b, given), parts, given, max)  # type: ignore[misc]
        elif equation.primitive.name == "jit":
            found = degrees_of(equation.params["jaxpr"], given)
        else:
            found = [_after(equation, given)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _product(factors: Sequence[Degree]) -> Degree:
    power = sum(factor.power for factor in factors)
    return Degree(power, any(factor.varies for factor in factors)) if power < _HIGH else UNKNOWN


def _after(equation: JaxprEqn, given: list[Degree]) -> Degree:
    name, atoms = equation.primitive.name, equation.invars
    if not any(degree.power for degree in given):
        return _product(given)
    if not all(map(_is_real, equation.outvars)):
        return UNKNOWN
    if name in _LINEAR:
        # Indices and conditions choose among the coefficients, as a factor would.
        pairs = list(zip(given, map(_is_real, atoms), strict=True))
        terms = max((degree for degree, is_real in pairs if is_real), default=UNKNOWN)
        return _product([terms, *(degree for degree, is_real in pairs if not is_real)])
    if name in _PRODUCTS or (name == "div" and not given[1].power):
        return _product(given)
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(atoms[1], Literal) and not jnp.ndim(atoms[1].val):
        exponent = float(atoms[1].val)
    return _product(given[:1] * int(exponent)) if exponent in (1, 2) else UNKNOWN
