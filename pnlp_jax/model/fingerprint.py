"""Compare jaxprs by what they compute. Whatever is not understood equals only itself."""

import enum
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..backend import jaxprs
from ..backend.jaxprs import is_inexact

_PLAIN = (type(None), bool, int, str, bytes, enum.Enum, np.dtype, type)
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_DEEPEST_RULE = 6  # custom rules within rules, beyond which they count as not understood


class _ByIdentity:
    """Holds on to its item, so that no other can take its id."""

    def __init__(self, item: Any):
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other._item is self._item


def fingerprint(item: Any, rules: tuple | None = ()) -> Hashable:
    """Equal only for items that compute the same, and have the same derivatives.

    `rules` are the custom rules within which the item lies. With None, no rule is looked into.
    """
    if jaxprs.is_jaxpr(item):
        jaxpr, consts = jaxprs.opened(item)
        return _of_jaxpr(jaxpr, rules), fingerprint(consts)
    if isinstance(item, Literal):
        return fingerprint(np.asarray(item.val)), item.aval
    if isinstance(item, tuple | list):
        return type(item), tuple(fingerprint(entry, rules) for entry in item)
    if isinstance(item, jax.core.Tracer):
        return _ByIdentity(item)
    if isinstance(item, np.ndarray | np.generic | jax.Array | float | complex):
        if not isinstance(getattr(item, "dtype", np.dtype(float)), np.dtype):  # a random key
            return _ByIdentity(item)
        array = np.asarray(item)
        return array.dtype, array.shape, array.tobytes()
    if isinstance(item, _PLAIN) or _is_a_setting_of_jax(item):
        return type(item), item  # type: ignore[return-value]
    return _ByIdentity(item)


def _is_a_setting_of_jax(item: Any) -> bool:
    """Such as a sharding, or the axes of a gather. JAX's own caches rely on their equality."""
    if callable(item) or type(item).__module__.partition(".")[0] not in ("jax", "jaxlib"):
        return item == frozenset() if isinstance(item, frozenset) else False
    try:
        hash(item)
    except TypeError:
        return False
    return True


def of_parameters(within: Jaxpr, equation: JaxprEqn, rules: tuple | None = ()) -> Hashable:
    """What an equation does, apart from its primitive and its inputs."""
    parameters = equation.params
    if equation.primitive.name in _CUSTOM_CALLS:
        rule = None if rules is None else _of_rule(within, equation, rules)
        return fingerprint(parameters["call_jaxpr"], rules), parameters["num_consts"], rule
    return tuple((key, fingerprint(parameters[key], rules)) for key in sorted(parameters))


def _of_jaxpr(jaxpr: Jaxpr, rules: tuple | None) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return fingerprint(atom)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    operations = tuple(
        (
            equation.primitive,
            tuple(map(name, (*equation.invars, *equation.outvars))),
            of_parameters(jaxpr, equation, rules),
            equation.ctx,
        )
        for equation in jaxpr.eqns
    )
    return inputs, operations, tuple(map(name, jaxpr.outvars))


def _of_rule(within: Jaxpr, equation: JaxprEqn, rules: tuple) -> Hashable:
    """A custom rule is Python code, so it is told by the derivative that it traces to.

    Most rules call their own function. That recursion ends at a call with the same value and the
    same rule as one further out.
    """
    unknown = tuple(_ByIdentity(equation.params[key]) for key in sorted(equation.params))
    # With symbolic zeros, a rule may do something else for each set of perturbed inputs.
    if equation.params["symbolic_zeros"] or len(rules) >= _DEEPEST_RULE:
        return unknown
    try:
        derivative = _traced_rule(within, equation)
    except Exception:  # if the solver needs this derivative, it will raise the error in its place
        return unknown
    outline = fingerprint((equation.params["call_jaxpr"], derivative), None)
    if outline in rules:
        return rules.index(outline)
    return fingerprint(derivative, (*rules, outline))


def _traced_rule(within: Jaxpr, equation: JaxprEqn) -> Any:
    varied = [k for k, atom in enumerate(equation.invars) if is_inexact(atom)]
    varied = [k for k in varied if k >= equation.params["num_consts"]]
    forward = equation.primitive.name == "custom_jvp_call"
    seeded = (
        [equation.invars[k] for k in varied] if forward else filter(is_inexact, equation.outvars)
    )

    def derivative(values: list, seeds: list) -> Any:
        def call(moved: list) -> list:
            inputs = dict(enumerate(values)) | dict(zip(varied, moved, strict=True))
            outputs = jaxprs.apply(within, equation, list(inputs.values()))
            return [x for x, var in zip(outputs, equation.outvars, strict=True) if is_inexact(var)]

        point = [values[k] for k in varied]
        if forward:
            return jax.jvp(call, (point,), (seeds,))
        value, pull_back = jax.vjp(call, point)
        return value, pull_back(seeds)

    shapes = ([*map(jaxprs.shape_of, atoms)] for atoms in (equation.invars, seeded))
    return jaxprs.trace(derivative, *shapes)
