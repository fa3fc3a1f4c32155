"""Reads beyond the end of an array.

JAX takes the nearest entry, but for an array of indices it drops that entry's gradient. So an index
that is constant is refused, and any other gets the gradient that belongs to its value.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ..backend import jaxprs
from ..backend.interpreter import Interpreted, Meter, OverBudget

_READS = {"gather", "dynamic_slice"}
_Mode = jax.lax.GatherScatterMode
_MOST_WORK = 2e8  # for the indices of one jaxpr, in the interpreter's units


def with_safe_reads(closed: Any, given: Sequence[Any] = (), scope: str = "") -> Any:
    """`given` has the values of the first inputs, or None for those that are not constant."""
    jaxpr, consts = jaxprs.opened(closed)
    readers = [equation for equation in jaxpr.eqns if _holds(equation, _READS)]
    if not readers:
        return closed
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *given], strict=False)
    inputs = {var: x for var, x in pairs if x is not None and not isinstance(x, jax.core.Tracer)}
    known, changed = _constant_integers(jaxpr, inputs, readers), {}
    for equation in readers:
        values = [a.val if type(a) is Literal else known.get(a) for a in equation.invars]
        changed[id(equation)] = _safe(equation, values, scope or jaxprs.outermost_scope(equation))
    return jaxprs.with_equations(closed, [changed.get(id(e), e) for e in jaxpr.eqns])


def _holds(equation: JaxprEqn, names: set[str]) -> bool:
    bodies = jaxprs_in_params(equation.params)
    return equation.primitive.name in names or any(jaxprs.contains(b, names) for b in bodies)


def _constant_integers(jaxpr: Jaxpr, inputs: dict, readers: list[JaxprEqn]) -> dict:
    """The values of those that the readers take, and that follow from the inputs alone."""
    constant = set(inputs)
    for equation in jaxpr.eqns:
        is_fixed = all(type(atom) is Literal or atom in constant for atom in equation.invars)
        if is_fixed and not equation.effects and not _holds(equation, jaxprs.CALLBACKS):
            constant.update(equation.outvars)
    taken = (
        atom
        for equation in readers
        if equation.params.get("mode", _Mode.PROMISE_IN_BOUNDS) == _Mode.PROMISE_IN_BOUNDS
        for atom in equation.invars[equation.primitive.name in _READS :]
    )
    wanted = [a for a in taken if type(a) is not Literal and a in constant and jaxprs.is_exact(a)]
    if wanted:
        part = jaxprs.part(jaxpr, list(inputs), wanted)
        with contextlib.suppress(OverBudget), jax.core.eval_context():
            found = Interpreted(part)(Meter(_MOST_WORK), [inputs[var] for var in part.invars])
            return dict(zip(wanted, found, strict=True))
    return {}


def _safe(equation: JaxprEqn, values: list, scope: str) -> JaxprEqn:
    name, parameters = equation.primitive.name, equation.params
    if name not in _READS:
        return _with_safe_bodies(equation, values, scope)
    if name == "gather" and parameters["mode"] != _Mode.PROMISE_IN_BOUNDS:
        return equation  # the user has said what such a read means
    fits, shape = values[1] is not None, jaxprs.shape_of(equation.invars[0]).shape
    for axis, starts in _starts(equation, values):
        size = shape[axis]
        for index in starts[(starts < 0) | (starts >= size)][:1]:
            raise ValueError(
                f"`{scope}` reads index {index if index >= 0 else index - size} along an axis of "
                f"size {size}. Indices count from 0. Check that the guess and the parameters have "
                'the shapes that it expects, or write `.at[index].get(mode="clip")` if you mean it.'
            )
        fits &= bool(np.all(starts <= size - parameters["slice_sizes"][axis]))
    if name == "gather" and not fits:
        return equation.replace(params=parameters | {"mode": _Mode.CLIP})
    return equation


def _starts(read: JaxprEqn, values: list) -> Iterator[tuple[int, np.ndarray]]:
    """For each axis, the constant starts of the windows. Negative ones have been wrapped."""
    if not jaxprs.shape_of(read.outvars[0]).size:
        return
    if read.primitive.name == "dynamic_slice":
        for axis, (atom, start) in enumerate(zip(read.invars[1:], values[1:], strict=True)):
            if start is not None and type(atom) is not Literal:
                yield axis, np.array([start], int)
    elif values[1] is not None:
        for column, axis in enumerate(read.params["dimension_numbers"].start_index_map):
            yield axis, np.asarray(values[1], int)[..., column].ravel()


def _with_safe_bodies(equation: JaxprEqn, values: list, scope: str) -> JaxprEqn:
    name, parameters = equation.primitive.name, equation.params
    given: list = values if name in jaxprs.CALLS else []
    if name == "scan" and (parts := jaxprs.scan_parts(equation)):
        given = values[parts.constants]
    elif name == "cond" and values[0] is None:  # else a branch may be there to avoid the read
        given = values[1:]
    elif name == "while":
        given = values[parameters["cond_nconsts"] :][: parameters["body_nconsts"]]

    def safe(body: Any) -> Any:
        is_other = body is parameters.get("cond_jaxpr") or name == "custom_vmap_call"
        return with_safe_reads(body, () if is_other else given, scope)

    changed = jaxprs.with_bodies(equation, safe)
    return changed if name in jaxprs.CONTROL else equation  # others have derivatives of their own
