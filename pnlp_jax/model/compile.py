"""From a `Problem` and a guess to a `Model`, with errors that name the argument at fault."""

import weakref
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.trees import Packing, is_numeric, is_traced, lists_to_arrays, replace
from .calls import call_labelled, call_objective, describe
from .checks import checked_guess
from .differentiability import require_second_derivatives
from .model import Layout, Model
from .problem import Problem
from .program import Program
from .structure import find_structure, may_be_sparse

# Tracing costs more than a small solve, so models are kept for as long as their problem lives.
_models: dict[int, dict[Any, Model]] = {}


def prepare(
    problem: Problem, u0: PyTree, alpha: PyTree, *, batched: bool = False, dtype: Any = None
) -> tuple[Model, Array, Array]:
    """The model, the flat guess and the flat parameters (one row for each, if `batched`)."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem, not a {type(problem).__name__}. "
            "Wrap your functions: pn.Problem(f, g=g, h=h)."
        )
    u0 = checked_guess(u0, "u0")
    alpha = lists_to_arrays(alpha, "alphas" if batched else "alpha")
    if any(map(_is_random_key, jax.tree.leaves(alpha))):
        raise TypeError("`alpha` holds a random key. Let the functions close over it instead.")
    batch = (_count_rows(alpha),) if batched else ()
    dtype = dtype or working_dtype(u0, alpha)
    u_packing = Packing.of(u0)
    as_floats = Packing.of(alpha, batch_axes=len(batch))
    try:
        model = _cached_model(problem, u_packing, as_floats, dtype, batched)
    except (TypeError, ValueError) as error:
        # Integers in alpha mostly stand for floats, but they may be indices.
        as_given = Packing.of(alpha, batch_axes=len(batch), keep_integers=True)
        if as_given == as_floats:
            raise
        try:
            model = _cached_model(problem, u_packing, as_given, dtype, batched)
        except (TypeError, ValueError):
            raise error from error.__cause__
    return model, u_packing.pack(u0, dtype), as_floats.pack(alpha, dtype, batch)


def working_dtype(*trees: PyTree) -> Any:
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_numeric(leaf)]
    dtype = jnp.result_type(*leaves, 1.0)
    if dtype.kind == "c":
        raise TypeError("`alpha` must be real. Give real and imaginary parts separately.")
    return jnp.promote_types(dtype, jnp.float32)


def _is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _count_rows(alphas: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(alphas) if is_numeric(leaf)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            "Each array in `alphas` needs one row for each point, but the shapes are "
            f"{shapes}. Stack the parameters along a first axis, or use `solve` for one point."
        )
    return shapes[0][0]


def _cached_model(problem: Problem, u: Packing, alpha: Packing, dtype: Any, batched: bool) -> Model:
    seeks_sparsity = may_be_sparse(u.size, batched)
    key = (u, alpha, dtype, seeks_sparsity, jnp.result_type(float))
    if model := _models.get(id(problem), {}).get(key):
        return model
    model = _build_model(problem, u, alpha, dtype, seeks_sparsity)
    if not is_traced(model):
        if id(problem) not in _models:
            weakref.finalize(problem, _models.pop, id(problem), None)
        _models.setdefault(id(problem), {})[key] = model
    return model


def _build_model(
    problem: Problem, u: Packing, alpha: Packing, dtype: Any, seeks_sparsity: bool
) -> Model:
    rows: dict[str, list[str]] = {}

    def value_of(name: str, x: Array, parameters: Array) -> Array:
        arguments = {"u": u.unpack(x), "alpha": alpha.unpack(parameters)}
        if name == "f":
            return call_objective(name, problem.f, arguments, dtype)
        value, rows[name] = call_labelled(name, getattr(problem, name), arguments, dtype)
        return value

    def flat(x: Array, parameters: Array) -> tuple[Array, Array]:
        f, g, h = (value_of(name, x, parameters) for name in "fgh")
        return f, jnp.concatenate([g, h])

    shapes = [jax.ShapeDtypeStruct((part.size,), dtype) for part in (u, alpha)]
    program, constants = Program.trace(flat, *shapes)
    require_second_derivatives(program, {name: partial(value_of, name) for name in "fgh"})
    lower = _flat_bound("lower", problem.lower, u, -np.inf, dtype)
    upper = _flat_bound("upper", problem.upper, u, np.inf, dtype)
    if not is_traced((lower, upper)):
        for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise ValueError(
                f"No value of {u.labels('u')[i]} lies between `lower` ({lower[i]}) and `upper` "
                f"({upper[i]}). Swap them, or widen the bounds."
            )
    has_bounds = problem.lower is not None or problem.upper is not None
    names = dict(problem.names)
    sizes = {"u": u.size, "alpha": alpha.size} | {key: len(rows[key]) for key in "gh"}
    for key, given in names.items():
        if len(given) != sizes[key]:
            raise ValueError(
                f'`names["{key}"]` has {len(given)} names, but `{key}` has {sizes[key]} entries.'
            )
    u, alpha = replace(u, names=names.get("u")), replace(alpha, names=names.get("alpha"))
    labels = (*names.get("g", rows["g"]), *names.get("h", rows["h"]))
    layout = Layout(u, alpha, sizes["g"], sizes["h"], has_bounds, labels)
    if seeks_sparsity:
        structure = find_structure(program, constants, u.size, layout.constraints)
        program = program.with_structure(structure)
    return Model(program, layout, constants, lower, upper)


def _flat_bound(name: str, bound: PyTree, u: Packing, default: float, dtype: Any) -> Array:
    """Broadcast a bound, which may be a prefix of the pytree of `u`, to one flat vector."""
    template = u.unpack(np.zeros(u.size))  # type: ignore[arg-type]
    xp: Any = jnp if is_traced(bound) else np

    def fill(value: Any, part: PyTree) -> PyTree:
        value = xp.asarray(default if value is None else value, dtype)
        return jax.tree.map(lambda leaf: xp.broadcast_to(value, leaf.shape), part)

    if is_numeric(template) and isinstance(bound, tuple | list):
        bound = [default if entry is None else entry for entry in bound]
        bound = lists_to_arrays(bound, name)
    try:
        filled = jax.tree.map(fill, bound, template, is_leaf=lambda node: node is None)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` = {describe(bound)} does not fit `u0` = {describe(template)}. Give one "
            "number, or the same structure as `u0` (with None where there is no bound)."
        ) from error
    flat = u.pack(filled, dtype)
    if not is_traced(flat) and np.isnan(flat).any():
        raise ValueError(f"`{name}` holds NaN. Use {default} or None where there is no bound.")
    return flat
