"""Compare jaxprs by what they compute."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def fingerprint(item: Any) -> Hashable:
    """Equal only for items that compute the same. Whatever is opaque counts by its identity."""
    if isinstance(item, Jaxpr):
        return _of_jaxpr(item)
    if isinstance(item, ClosedJaxpr):
        return fingerprint(item.jaxpr), fingerprint(item.consts)
    if isinstance(item, Literal):
        return fingerprint(np.asarray(item.val)), item.aval
    if isinstance(item, tuple | list):
        return tuple(map(fingerprint, item))
    if isinstance(item, jax.core.Tracer):
        return id(item)
    if isinstance(item, np.ndarray | np.generic | jax.Array | float):
        try:
            array = np.asarray(item)
        except TypeError:  # random keys
            return id(item)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(item)
    except TypeError:
        return id(item)  # safe, because the program keeps the item alive
    return item


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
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
            tuple((key, fingerprint(value)) for key, value in sorted(equation.params.items())),
        )
        for equation in jaxpr.eqns
    )
    return inputs, operations, tuple(map(name, jaxpr.outvars))
