"""Derivatives of solutions, by the implicit function theorem. Every solver shares this file."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import map_in_lanes
from ..backend.kernel import kernel
from ..backend.routine import full_precision
from ..backend.strictness import lenient
from ..backend.trees import is_complex, is_floating, is_traced, joined, replace, select, take
from ..core.points import Solution, point_fields
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..model.kinks.measures import with_exact_zeros
from ..model.model import Model
from ..model.width import lanes_for
from . import smoothing
from .active_set import Iterate, Outcome
from .tangent_system import factorised, least_solution


def without_derivatives(search: Callable[..., Any], *arguments: Any) -> Any:
    """Run a compiled search on the plain values of its arguments.

    Outside `jit` the values are concrete, so every kind of derivative reuses the compiled search.
    """
    if not is_traced(arguments):
        return search(*arguments)

    @eqx.filter_custom_jvp
    def run(arguments: tuple) -> Any:
        if is_traced(arguments):
            return search(*arguments)
        with jax.core.eval_context():
            return search(*arguments)

    @run.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        found = run(*primals)
        return found, jax.tree.map(lambda _: None, found)

    return jax.lax.stop_gradient(run(arguments))


def present(model: Model, alpha: Array, outcome: Outcome) -> Solution:
    """`to_solution`, compiled, for one point or for a batch that may end in padding."""
    return with_whole_alpha(model, with_arrays_only(model, alpha, outcome))


def with_whole_alpha(model: Model, solution: Solution) -> Solution:
    """Give the result of `with_arrays_only` the user's structure of alpha again."""
    return replace(solution, alpha=model.layout.alpha.assemble(solution.alpha))


@kernel
def with_arrays_only(model: Model, alpha: Array, outcome: Outcome) -> Solution:
    """Leaves of alpha such as functions cannot come out of `jit`, so it is a list of its arrays."""
    if alpha.ndim == 1:
        solution = take(to_solution(model, alpha[None], take(outcome, None)), 0)
    else:
        solution = to_solution(model, alpha, take(outcome, slice(len(alpha))))
    return replace(solution, alpha=list(filter(eqx.is_array, jax.tree.leaves(solution.alpha))))


def _has_slopes(array: Any) -> bool:
    return is_floating(array) or is_complex(array)


def to_solution(model: Model, alphas: Array, outcome: Outcome) -> Solution:
    """Present a batch of outcomes, found with gradients stopped, as differentiable solutions."""
    success = outcome.status == Status.SUCCESS
    point = outcome.point
    if model.layout.hidden:
        exact = functools.partial(with_exact_zeros, eps=Tolerances.of(model.dtype).eps)
        fixed = jax.lax.stop_gradient((model, point.x, alphas))
        point = replace(point, x=jax.vmap(exact, (None, 0, 0))(*fixed))
    # A select passes no derivative, not even a NaN, from a run that failed.
    live = jax.tree.map(
        lambda a: jnp.where(success.any(), a, jax.lax.stop_gradient(a)) if _has_slopes(a) else a,
        model,
    )
    live_alphas = jnp.where(success[:, None], alphas, jax.lax.stop_gradient(alphas))
    x, y, z, f = _implicit((live, live_alphas), point, outcome.f, success)
    if (
        live.smoothing is not None and live.layout.slacks + live.layout.hidden
    ):  # the barrier keeps them too large
        good = jnp.where(success, jnp.arange(len(f)), jnp.argmax(success))
        least = jax.vmap(lambda x, alpha: live.values(live.with_least_slacks(x, alpha), alpha)[0])
        f = jnp.where(success, least(x[good], live_alphas[good]), f)
    lower, upper = jax.vmap(live.bounds)(live_alphas)
    fixed = lower == upper
    at_lower, at_upper = (s * jnp.where(fixed, z, point.side) > 0 for s in (-1, 1))
    bound_multipliers = joined([jnp.where(at_lower, -z, 0.0), jnp.where(at_upper, z, 0.0)], axis=-1)
    if live.smoothing is not None:
        is_free = (point.side == 0) & (live.smoothing > 0) & success[:, None]
        bound_multipliers += live.smoothing * joined(
            smoothing.inverse_gaps(x, lower, upper, is_free), axis=-1
        )
    fields = point_fields(
        model.layout,
        x,
        alphas,
        y,
        bound_multipliers,
        outcome.binding,
        joined([fixed | (s * outcome.binding_side > 0) for s in (-1, 1)], axis=-1),
        jnp.ones_like(f),
    )
    none = jnp.zeros_like(outcome.kind)
    return Solution(
        **fields,
        f=f,
        kind=outcome.kind,
        residual=outcome.residual,
        linear_index=none,
        quadratic_index=none,
        status=outcome.status,
        steps=outcome.steps,
    )


@eqx.filter_custom_jvp
def _implicit(data: tuple[Model, Array], point: Iterate, f: Array, success: Array) -> tuple:
    """The values (x, y, z, f) as they are, with the derivatives that they have in `data`."""
    return point.x, point.y, point.z, f


@_implicit.def_jvp
@lenient
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (model, alphas), point, _, success = primals
    # Calling the function again makes the rule itself differentiable, to any order.
    x, y, z, f = _implicit(*primals)
    point = replace(point, x=x, y=y, z=z)
    (model_tangent, alpha_tangents), *_ = tangents
    if alpha_tangents is None:
        alpha_tangents = jnp.zeros_like(alphas)

    # A failed point borrows the numbers of a good one, so that it cannot spread NaNs.
    good = take((point, alphas), jnp.argmax(success))

    # Reverse mode would otherwise keep every group's matrices and factors.
    @jax.checkpoint
    def of_group(group: tuple) -> tuple:
        given, alpha_tangent, success = group
        spare = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, range(-success.ndim, 0)), good)
        point, alpha = select(success, given, spare)
        changes = _tangent(model, model_tangent, point, alpha, alpha_tangent)
        return jax.tree.map(lambda change: jnp.where(success, change, 0.0), changes)

    rows = (point, alphas), alpha_tangents, success
    with full_precision():  # JAX traces this rule after the kernel
        return (x, y, z, f), map_in_lanes(of_group, rows, lanes_for(model, success.size))


class _Conditions(NamedTuple):
    errors: tuple[Array, Array]  # of the gradient and of the rows, which must stay zero
    results: tuple[Array, Array, Array]  # x with its pinned entries on their bounds, z and f


def _tangent(
    model: Model, model_tangent: Model, point: Iterate, alpha: Array, alpha_tangent: Array
) -> tuple[Array, Array, Array, Array]:
    """Solve the linearised KKT conditions of the working set, in each lane."""
    pinned, eps = point.side != 0, jnp.finfo(point.x.dtype).eps
    # Pinned variables are taken a rounding error inside, as slopes on a bound may be infinite.
    inset = jax.lax.stop_gradient(-point.side * eps * jnp.maximum(jnp.abs(point.x), eps))

    def split(vector: Array) -> tuple[Array, Array]:
        return vector[: len(pinned)], vector[len(pinned) :]

    def in_each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
        """The lanes of an `Instance` cannot be differentiated."""
        return jax.vmap(function, -1, -1) if pinned.ndim > 1 else function

    is_equality = model.layout.is_equality.reshape(-1, *[1] * (pinned.ndim - 1))

    def conditions(model: Model, alpha: Array, x: Array, y: Array) -> _Conditions:
        lower, upper = in_each_lane(model.bounds)(alpha)
        x = jnp.where(point.side < 0, lower, jnp.where(pinned, upper, x))
        y = jnp.where(point.active, y, 0.0)
        gradient, f, c = in_each_lane(model.lagrangian_gradient)(x + inset, y, alpha)
        if (s := model.smoothing) is not None:
            below, above = smoothing.inverse_gaps(x, lower, upper, ~pinned & (s > 0))
            gradient, c = gradient + s * (above - below), c + smoothing.row_gaps(is_equality, y, s)
        errors = jnp.where(pinned, 0.0, gradient), jnp.where(point.active, c, 0.0)
        return _Conditions(errors, (x, jnp.where(pinned, -gradient, 0.0), f))

    def by_unknowns(change: tuple[Array, Array]) -> _Conditions:
        at_data = functools.partial(conditions, model, alpha)
        _, changes = jax.jvp(at_data, (point.x, point.y), change)
        return changes

    values, tangents = eqx.filter_jvp(
        lambda model, alpha: conditions(model, alpha, point.x, point.y),
        (model, alpha),
        (model_tangent, alpha_tangent),
    )
    by_data = jax.tree.map(
        lambda value, tangent: jnp.zeros_like(value) if tangent is None else tangent,
        values,
        tangents,
    )
    system, factor = factorised(*jax.lax.stop_gradient((model, point, alpha)), inset, pinned)
    # One vector, because JAX cannot transpose a solve whose right side is constant in part.
    change = jax.lax.custom_linear_solve(
        lambda change: joined(by_unknowns(split(change)).errors),
        -joined(by_data.errors),
        lambda _, right: least_solution(system, factor, right),
        symmetric=True,
    )
    dx, dy = split(change)
    dx, dz, df = jax.tree.map(jnp.add, by_data.results, by_unknowns((dx, dy)).results)
    return dx, dy, dz, df
