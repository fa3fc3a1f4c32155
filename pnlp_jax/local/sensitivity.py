"""Derivatives of solutions, by the implicit function theorem. Every solver shares this file."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import map_in_lanes, while_any
from ..backend.kernel import full_precision, kernel
from ..backend.trees import is_traced, joined, replace, select, take
from ..core.kkt import NewtonSystem
from ..core.points import Solution, point_fields
from ..core.scaling import measure_scale, natural_lengths, shortened_at_poles
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..linalg.system import Factor
from ..model.instance import Instance
from ..model.model import Model
from ..model.width import lanes_for
from . import smoothing
from .active_set import Iterate, Outcome

_REFINEMENTS = 200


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
    leaves, packing = list(solution.alpha), model.layout.alpha
    for position, leaf in packing.others:
        leaves.insert(position, leaf)
    return replace(solution, alpha=jax.tree.unflatten(packing.treedef, leaves))


@kernel
def with_arrays_only(model: Model, alpha: Array, outcome: Outcome) -> Solution:
    """Leaves of alpha such as functions cannot come out of `jit`, so it is a list of its arrays."""
    if alpha.ndim == 1:
        solution = take(to_solution(model, alpha[None], take(outcome, None)), 0)
    else:
        solution = to_solution(model, alpha, take(outcome, slice(len(alpha))))
    return replace(solution, alpha=list(filter(eqx.is_array, jax.tree.leaves(solution.alpha))))


def to_solution(model: Model, alphas: Array, outcome: Outcome) -> Solution:
    """Present a batch of outcomes, found with gradients stopped, as differentiable solutions."""
    success = outcome.status == Status.SUCCESS
    point = outcome.point
    # A select passes no derivative, not even a NaN, from a run that failed.
    live = jax.tree.map(
        lambda a: jnp.where(success.any(), a, jax.lax.stop_gradient(a)) if _is_real(a) else a, model
    )
    live_alphas = jnp.where(success[:, None], alphas, jax.lax.stop_gradient(alphas))
    x, y, z, f = _implicit((live, live_alphas), point, outcome.f, success)
    if live.smoothing is not None and live.layout.slacks:  # the barrier keeps them too large
        good = jnp.where(success, jnp.arange(len(f)), jnp.argmax(success))
        least = jax.vmap(lambda x, alpha: live.values(live.with_least_slacks(x, alpha), alpha)[0])
        f = jnp.where(success, least(x[good], live_alphas[good]), f)
    lower, upper = jax.vmap(live.bounds)(live_alphas)
    fixed = lower == upper
    at_lower, at_upper = (s * jnp.where(fixed, z, point.side) > 0 for s in (-1, 1))
    forces = joined([jnp.where(at_lower, -z, 0.0), jnp.where(at_upper, z, 0.0)], axis=-1)
    if live.smoothing is not None:
        is_free = (point.side == 0) & (live.smoothing > 0) & success[:, None]
        forces += live.smoothing * joined(smoothing.inverse_gaps(x, lower, upper, is_free), axis=-1)
    fields = point_fields(
        model.layout,
        x,
        alphas,
        y,
        forces,
        outcome.touching,
        joined([fixed | (s * outcome.touching_side > 0) for s in (-1, 1)], axis=-1),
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


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


@eqx.filter_custom_jvp
def _implicit(data: tuple[Model, Array], point: Iterate, f: Array, success: Array) -> tuple:
    return point.x, point.y, point.z, f


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (model, alphas), point, _, success = primals
    # Calling the function again makes the rule itself differentiable, to any order.
    x, y, z, f = _implicit(*primals)
    point = replace(point, x=x, y=y, z=z)
    model_tangent, alpha_tangents = tangents[0]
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


def _tangent(
    model: Model, model_tangent: Model, point: Iterate, alpha: Array, alpha_tangent: Array
) -> tuple[Array, Array, Array, Array]:
    """Solve the linearised KKT conditions of the constraints that carry a force, in each lane."""
    pinned, eps = point.side != 0, jnp.finfo(point.x.dtype).eps
    # Pinned variables are taken a rounding error inside, as slopes on a bound may be infinite.
    inset = jax.lax.stop_gradient(-point.side * eps * jnp.maximum(jnp.abs(point.x), eps))

    def split(vector: Array) -> tuple[Array, Array]:
        return vector[: len(pinned)], vector[len(pinned) :]

    def in_each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
        """The lanes of an `Instance` cannot be differentiated."""
        return jax.vmap(function, -1, -1) if pinned.ndim > 1 else function

    is_equality = model.layout.is_equality.reshape(-1, *[1] * (pinned.ndim - 1))

    def conditions(model: Model, alpha: Array, x: Array, y: Array) -> tuple[tuple, tuple]:
        lower, upper = in_each_lane(model.bounds)(alpha)
        x = jnp.where(point.side < 0, lower, jnp.where(pinned, upper, x))
        y = jnp.where(point.active, y, 0.0)
        gradient, f, c = in_each_lane(model.lagrangian_gradient)(x + inset, y, alpha)
        if (s := model.smoothing) is not None:
            below, above = smoothing.inverse_gaps(x, lower, upper, ~pinned & (s > 0))
            gradient, c = gradient + s * (above - below), c + smoothing.row_gaps(is_equality, y, s)
        errors = jnp.where(pinned, 0.0, gradient), jnp.where(point.active, c, 0.0)
        return errors, (x, jnp.where(pinned, -gradient, 0.0), f)

    def by_unknowns(change: tuple[Array, Array]) -> tuple[tuple, tuple]:
        return jax.jvp(lambda x, y: conditions(model, alpha, x, y), (point.x, point.y), change)[1]

    values, tangents = eqx.filter_jvp(
        lambda model, alpha: conditions(model, alpha, point.x, point.y),
        (model, alpha),
        (model_tangent, alpha_tangent),
    )
    drift, direct = jax.tree.map(
        lambda value, tangent: jnp.zeros_like(value) if tangent is None else tangent,
        values,
        tangents,
    )

    frozen, x, y, frozen_alpha = jax.lax.stop_gradient((model, point.x, point.y, alpha))
    # Pinned variables take no part in the solve, so they must not set its scales.
    nlp = Instance.of(frozen, frozen_alpha)
    lin = nlp.linearise(x + inset, y).without(pinned)
    lengths = shortened_at_poles(natural_lengths(nlp.upper - nlp.lower, x, y, lin), x, y, lin)
    scale = measure_scale(x, y, lin, lengths, nlp.smoothing, typical=True)
    system = NewtonSystem.assemble(lin, scale, smoothing.weights(nlp, jax.lax.stop_gradient(point)))
    factor = system.factorise(nlp)
    # One vector, because JAX cannot transpose a solve whose right side is constant in part.
    change = jax.lax.custom_linear_solve(
        lambda change: joined(by_unknowns(split(change))[0]),
        -joined(drift),
        lambda _, right: _least_solution(system, factor, right),
        symmetric=True,
    )
    dx, dy = split(change)
    dx, dz, df = jax.tree.map(jnp.add, direct, by_unknowns((dx, dy))[1])
    return dx, dy, dz, df


def _least_solution(system: NewtonSystem, factor: Factor, right: Array) -> Array:
    """Where the system is singular, a solution that does not move along its flat directions.

    What cannot be balanced gives a first solution a huge part along them. The second leaves it out.
    """
    tolerances, n = Tolerances.of(right.dtype), len(system.metric)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, _, count = last
        reached = joined(system.exact.times(solution[:n], solution[n:]))
        goal = jnp.where(count == 0, right, reached)
        found = system.solve(factor, goal[:n], goal[n:], tolerances.noise, _REFINEMENTS)
        return joined([found.x, found.y]), found.error > tolerances.last_step, count + 1

    count = jnp.zeros(right.shape[1:], jnp.int32)
    start = jnp.zeros_like(right), count == 0, count
    return while_any(lambda last: last[1] & (last[2] < 2), attempt, start)[0]
