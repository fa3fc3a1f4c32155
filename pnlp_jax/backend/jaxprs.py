"""The parts of a jaxpr, read in the same way on every supported JAX."""

import functools
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# From an equation of a jaxpr and its inputs, its results.
Rule = Callable[[Jaxpr, JaxprEqn, list], list]

_JAXPRS = Jaxpr, ClosedJaxpr
# Operations whose values are those of a jaxpr, with the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# Those whose derivatives are those of their bodies.
CONTROL = {"cond", "closed_call", "jit", "remat2", "scan", "while"}
CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}
# Those that have an `implementation`: ours, and those of Equinox and Lineax, which Diffrax uses.
WRITTEN_IN_JAX = {"pnlp_linear_map", "vprim", "maybe_set", "linear_solve"}


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, _JAXPRS)


def opened(item: Any) -> tuple[Jaxpr, list]:
    """The equations, and the arrays that they close over. Since JAX 0.11 one class holds both."""
    return getattr(item, "jaxpr", item), list(getattr(item, "consts", ()))


def lifted(closed: Any) -> tuple[Jaxpr, list]:
    """The same, with those arrays as the first arguments."""
    jaxpr, consts = opened(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), consts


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


def implementation(equation: JaxprEqn) -> Any:
    """The jaxpr of an operation that its library has written in JAX."""
    written = functools.partial(equation.primitive.impl, **equation.params)
    return trace(written, *map(shape_of, equation.invars))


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


def fixed_point(
    body: Callable[[list], list], parts: ScanParts, facts: list, join: Callable
) -> list:
    """What holds of a scan's results, given what holds of its inputs and what its body makes of
    that. `join` merges a list of facts, and can raise each only a few times, so this ends."""
    facts = list(facts)
    while True:
        results = body(facts)
        carry = [join(pair) for pair in zip(facts[parts.carry], results, strict=False)]
        if carry == facts[parts.carry]:
            return [*carry, *results[parts.carry_count :]]
        facts[parts.carry] = carry


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def is_floating(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def is_exact(atom: Any) -> bool:
    return isinstance(atom.aval.dtype, np.dtype) and atom.aval.dtype.kind in "biu"


def applies_function(equation: JaxprEqn) -> bool:
    """Whether it is the scatter of ``.at[].apply``, which changes the old entries."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def outermost_scope(equation: JaxprEqn) -> str:
    """Its `jax.named_scope`. For a model that is the name of the user's function."""
    return str(equation.source_info.name_stack).partition("/")[0]


def contains(closed: Any, names: Container[str]) -> bool:
    """Whether one of these operations occurs, at any depth."""
    return any(equation.primitive.name in names for equation in all_equations(closed))


def all_equations(closed: Any) -> Iterator[JaxprEqn]:
    """At any depth."""
    pending = [closed]
    while pending:
        for equation in opened(pending.pop())[0].eqns:
            yield equation
            for item in equation.params.values():
                if isinstance(item, _JAXPRS):
                    pending.append(item)
                elif isinstance(item, tuple):
                    pending += [part for part in item if isinstance(part, _JAXPRS)]


def needed(jaxpr: Jaxpr, results: Iterable[Any], given: Container[Any] = ()) -> list[JaxprEqn]:
    """The equations that compute the results, where those variables are `given`."""

    def unknown(atoms: Iterable[Any]) -> set:
        return {atom for atom in atoms if type(atom) is not Literal and atom not in given}

    live, equations = unknown(results), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(equation.outvars):
            live |= unknown(equation.invars)
            equations.append(equation)
    return equations[::-1]


def part(jaxpr: Jaxpr, given: Sequence[Any], results: Sequence[Any]) -> Jaxpr:
    """A jaxpr of the results, whose inputs are those of the `given` variables that it reads."""
    equations = needed(jaxpr, results, set(given))
    atoms = [*results, *(atom for equation in equations for atom in equation.invars)]
    read = {atom for atom in atoms if type(atom) is not Literal}
    inputs = [var for var in given if var in read]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=list(results))


def interpret(closed: Any, arguments: Sequence[Any], rule: Rule, *, constant: Any = None) -> list:
    """Run a jaxpr with the `rule` in the place of `apply`.

    The arguments may be facts about arrays. Then `constant` is that of all literals and constants.
    """
    jaxpr, consts = opened(closed)
    consts = consts if constant is None else [constant] * len(jaxpr.constvars)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        if type(atom) is not Literal:
            return values[atom]
        return atom.val if constant is None else constant

    for equation in jaxpr.eqns:
        results = rule(jaxpr, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def rebuilt(closed: Any, rule: Rule) -> Any:
    """The jaxpr of what `interpret` does with that rule."""
    jaxpr, _ = opened(closed)
    return trace(lambda *given: interpret(closed, given, rule), *(var.aval for var in jaxpr.invars))


def with_equations(closed: Any, equations: list[JaxprEqn]) -> Any:
    """With others that compute the same variables."""
    jaxpr, _ = opened(closed)
    changed = jaxpr.replace(eqns=equations)
    return changed if type(closed) is type(changed) else closed.replace(jaxpr=changed)


def with_bodies(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """With each jaxpr among its parameters changed. The new ones must close over no more."""

    def changed(item: Any) -> Any:
        if type(item) is tuple:
            return tuple(map(changed, item))
        if not is_jaxpr(item):
            return item
        new = change(item)
        return new if type(new) is type(item) else opened(new)[0]

    return equation.replace(params={key: changed(item) for key, item in equation.params.items()})


def chosen(items: Sequence[Any], flags: Sequence[bool]) -> list:
    return list(itertools.compress(items, flags))


def of_some(
    function: Callable[[list], list],
    values: Sequence[Any],
    varied: Sequence[bool],
    *,
    every: bool = False,
) -> Callable[..., list]:
    """A function of the `varied` values alone. It gives the inexact results, or `every` one."""

    def call(*moved: Any) -> list:
        rest = iter(moved)
        results = function(
            [next(rest) if flag else v for v, flag in zip(values, varied, strict=True)]
        )
        return [x for x in results if every or jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)]

    return call


def all_tangents(results: Sequence[Any], of_inexact: Iterator[Any]) -> list:
    """What a custom rule must return, which includes tangents for integers."""
    return [
        next(of_inexact) if is_inexact(atom) else np.zeros(atom.aval.shape, jax.dtypes.float0)
        for atom in results
    ]
