"""The parts of a jaxpr, read in the same way on every supported JAX."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, Jaxpr | ClosedJaxpr)


def opened(item: Any) -> tuple[Jaxpr, list]:
    """The equations, and the arrays that they close over. Since JAX 0.11 one class holds both."""
    return getattr(item, "jaxpr", item), list(getattr(item, "consts", ()))


def apply(within: Jaxpr, equation: JaxprEqn, values: Sequence[Any]) -> list:
    """Run one equation of a jaxpr on other values."""
    given = {v: x for v, x in zip(equation.invars, values, strict=True) if type(v) is not Literal}
    if all(x is v.val for v, x in zip(equation.invars, values, strict=True) if type(v) is Literal):
        alone = within.replace(
            constvars=[], invars=list(given), eqns=[equation], outvars=equation.outvars
        )
        return jax.core.eval_jaxpr(alone, (), *given.values())
    names: list = [Var(atom.aval) for atom in equation.invars]
    return apply(within, equation.replace(invars=names), values)


def trace(function: Callable[..., Any], *shapes: Any) -> Any:
    """The closed jaxpr of a function that closes over no tracer, wherever this is called."""
    with jax.core.eval_context():
        return jax.make_jaxpr(function)(*shapes)


def shape_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


class ScanParts(NamedTuple):
    """Where the constants, the carry and the stacked arrays lie among a scan's inputs."""

    constants: slice
    carry: slice
    stacked: slice
    carry_count: int


def scan_parts(equation: JaxprEqn) -> ScanParts | None:
    """Told by which arrays gain an axis, as the parameters that say so differ between versions."""
    body, _ = opened(equation.params["jaxpr"])
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None

    def unstacked(outer: list, inner: list) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    carried, whole = (
        unstacked(equation.outvars, body.outvars),
        unstacked(equation.invars, body.invars),
    )
    first = whole - carried
    return ScanParts(slice(first), slice(first, whole), slice(whole, None), carried)


def settled(body: Callable[[list], list], parts: ScanParts, facts: list, join: Callable) -> list:
    """What holds of a scan's results, given what holds of its inputs and what its body makes of
    that. `join` merges a list of facts, and can raise each only a few times, so this ends."""
    facts = list(facts)
    while True:
        results = body(facts)
        carry = [join(pair) for pair in zip(facts[parts.carry], results, strict=False)]
        if carry == facts[parts.carry]:
            return [*carry, *results[parts.carry_count :]]
        facts[parts.carry] = carry
