"""Follow a value that is not finite back to the operation that made it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..backend import jaxprs
from .model import Model
from .sparsity import known_constants
from .sparsity.dependence import Dependence
from .sparsity.propagate import propagate


class Culprit(NamedTuple):
    operation: str
    variables: np.ndarray  # on which its bad entries depend


def find_culprit(model: Model, x: Any, alpha: Any, of_objective: bool) -> Culprit | None:
    """That of f or of the rows. None if it is no operation but a constant."""
    jaxpr = model.program.jaxpr
    made = {var: e for e in jaxpr.eqns for var in e.outvars if jaxprs.is_inexact(var)}
    every = jaxprs.part(jaxpr, jaxpr.invars, [*made, *jaxpr.invars])
    found = jax.core.eval_jaxpr(every, (), *model.constants, x, alpha)
    values = dict(zip(every.outvars, found, strict=True))

    def bad_inputs(equation: JaxprEqn) -> list:
        """NaN first: an infinity may be harmless."""
        given = [v for v in equation.invars if type(v) is not Literal and jaxprs.is_inexact(v)]
        return [v for test in (np.isnan, np.isinf) for v in given if test(values[v]).any()]

    var: Any = jaxpr.outvars[0 if of_objective else 1]
    while type(var) is not Literal and var in made:  # each turn leads to an earlier equation
        if not (causes := bad_inputs(made[var])):
            whole = jaxpr.replace(eqns=jaxprs.needed(jaxpr, [var]), outvars=[var])
            inputs = Dependence.inputs(np.shape(x), 0, np.size(x))
            (rows,) = propagate(whole, [*known_constants(model.constants), inputs, None])
            bad = np.flatnonzero(~np.isfinite(values[var]))
            variables = rows.matrix()[bad].indices if isinstance(rows, Dependence) else bad[:0]
            return Culprit(
                made[var].params.get("name") or made[var].primitive.name, np.unique(variables)
            )
        var = causes[0]
    return None
