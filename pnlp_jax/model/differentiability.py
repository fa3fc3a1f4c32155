"""Say which function has no second derivative, before anything is compiled."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from ..backend import jaxprs
from .linear_map import trace_lazy_parts
from .program import Program

_DOUBTFUL = {*jaxprs.CALLBACKS, "custom_vjp_call", "while", "scatter-mul", "eig", "reduce_window"}
_CHECKPOINTED = {"nondifferentiable", "nondifferentiable_backward", "nonbatchable"}


def require_second_derivatives(whole: Program, parts: Mapping[str, Callable[..., Array]]) -> None:
    """The `parts` are the user's functions by name, on the flat (x, alpha) of the program."""
    if (error := _failure(whole)) is None:
        return
    shapes = list(map(jaxprs.shape_of, whole.jaxpr.invars[-2:]))
    for name, function in parts.items():
        program, _ = Program.trace(function, *shapes)
        if (own := _failure(program)) is not None:
            raise TypeError(f"`{name}` has no second derivative in JAX. {_cure(program)}") from own
    raise error


def _failure(program: Program) -> Exception | None:
    """Only a few operations lack a derivative, and the rest need not pay for the test."""
    if all(map(_has_derivatives, jaxprs.all_equations(program.jaxpr))):
        return None
    variables = program.jaxpr.invars[-2]
    for loop in filter(_is_checkpointed, program.jaxpr.eqns):
        if any(
            v is variables for e in jaxprs.needed(program.jaxpr, loop.outvars) for v in e.invars
        ):
            return NotImplementedError("Equinox's checkpointed loop has only a first derivative.")

    def curvature(constants: list, x: Array, alpha: Array) -> Array:
        def total(x: Array) -> Any:
            return sum(map(jnp.sum, program(constants, x, alpha)))

        if program.is_reverse_only:
            return jax.vjp(jax.grad(total), x)[1](x)[0]
        return jax.jvp(jax.grad(total), (x,), (x,))[1]

    *given, x, alpha = map(jaxprs.shape_of, program.jaxpr.invars)
    several = jax.ShapeDtypeStruct((2, *x.shape), x.dtype)  # as sweeps and the probe take them
    try:
        trace_lazy_parts(jaxprs.trace(jax.vmap(curvature, (None, 0, None)), given, several, alpha))
    except Exception as error:
        return error
    return None


def _has_derivatives(equation: JaxprEqn) -> bool:
    """Whether that is certain."""
    return equation.primitive.name not in _DOUBTFUL and not jaxprs.applies_function(equation)


def _is_checkpointed(equation: JaxprEqn) -> bool:
    """Whether it is or holds that loop of Equinox, whose reverse rule refuses to be batched."""
    if equation.primitive.name == "custom_jvp_call":
        return False
    inner = [e for body in jaxprs_in_params(equation.params) for e in body.eqns]
    if equation.primitive.name == "custom_vjp_call":
        return any("checkpointed-no-vjp" in str(e.source_info.name_stack) for e in inner)
    return any(map(_is_checkpointed, inner))


def _cure(program: Program) -> str:
    if program.is_reverse_only and jaxprs.contains(program.jaxpr, _CHECKPOINTED):
        return (
            "It has a checkpointed loop, as Diffrax uses by default. Write "
            "diffrax.diffeqsolve(..., adjoint=diffrax.ForwardMode()). In Optimistix, keep the "
            "default adjoint."
        )
    if jaxprs.contains(program.jaxpr, jaxprs.CALLBACKS):
        return (
            "It calls code outside JAX. Give that call a rule with @jax.custom_jvp, and do the "
            "same for each such call in the rule, or write it with jax.numpy."
        )
    return (
        "The error above names the operation. Give it a rule with @jax.custom_jvp, written "
        "with jax.numpy so that the rule has a derivative too."
    )
