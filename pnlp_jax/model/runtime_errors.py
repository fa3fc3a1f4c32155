"""Turn the checks of `equinox.error_if` into NaN.

Diffrax and Optimistix raise through it when they run out of steps. For a solver that only marks a
trial point as too far, and it must not end the run, or those of the other rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from ..backend import jaxprs


def _is_check(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "branched_error_if_impl"


def all_as_nan(closed: Any) -> Any:
    """The same jaxpr, if it has no such check."""
    if not any(map(_is_check, jaxprs.all_equations(closed))):
        return closed

    def apply(within: Jaxpr, equation: JaxprEqn, values: list) -> list:
        if flagged := as_nan(equation):
            return flagged(*values)
        if equation.primitive.name in jaxprs.CONTROL:
            equation = jaxprs.with_bodies(equation, all_as_nan)
        return jaxprs.apply(within, equation, values)

    return jaxprs.rebuilt(closed, apply)


def as_nan(call: JaxprEqn) -> Callable[..., list] | None:
    """What stands in for a call of `jit`, or None unless that is such a check in a known form."""
    if not _is_check(call):
        return None
    jaxpr, consts = jaxprs.opened(call.params["jaxpr"])
    tests = [e for e in jaxpr.eqns if e.primitive.name == "unvmap_any"]
    guards = [e for e in jaxpr.eqns if e.primitive.name == "custom_jvp_call"]
    if len(tests) != 1 or len(guards) != 1:
        return None
    (test,), (guard,) = tests, guards
    # The guard passes on its first inputs. The last say whether to raise, and which message.
    passed = guard.invars[guard.params["num_consts"] :][: len(guard.outvars)]
    if list(map(jaxprs.shape_of, passed)) != list(map(jaxprs.shape_of, guard.outvars)):
        return None
    inputs = [*jaxpr.constvars, *jaxpr.invars]

    def run(*arguments: jax.Array) -> list:
        values = dict(zip(inputs, [*consts, *arguments], strict=True))

        def computed(results: list) -> list:
            part = jaxprs.part(jaxpr, list(values), results)
            return jax.core.eval_jaxpr(part, (), *map(values.get, part.invars))

        failed, *kept = computed([*test.invars, *passed])
        values.update(
            zip(guard.outvars, map(functools.partial(error_if, failed), kept), strict=True)
        )
        return computed(jaxpr.outvars)

    return run


@jax.jit  # so that `explain` can name it
def error_if(failed: jax.Array, value: jax.Array) -> jax.Array:
    """Under the user's `vmap` the rows are not told apart. All are of one point anyway."""
    is_inexact = jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)
    return jnp.where(jnp.any(failed), jnp.nan, value) if is_inexact else value
