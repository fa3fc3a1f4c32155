"""From a `Problem` and a guess to a `Model`, with errors that name the argument at fault."""

import weakref
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.trees import Packing, is_numeric, is_traced, replace
from .bounds import flat_bounds
from .calls import VARY, call_objective, call_packed, row_labels
from .checks import checked_guess, checked_parameters, require_problem
from .differentiability import require_second_derivatives
from .guard import guarded
from .kinks.models import Choice, with_kinks
from .layout import Layout
from .model import Model
from .problem import Problem
from .program import Program, read
from .soft import Penalised, SoftRows, as_written
from .structure import find_structure, may_be_sparse

# Tracing costs more than a small solve, so models are kept for as long as their problem lives.
_models: dict[int, dict[Any, Model]] = {}


def prepare(
    problem: Problem,
    u0: PyTree,
    alpha: PyTree,
    *,
    batched: bool = False,
    dtype: Any = None,
    lifts: Choice | None = None,
) -> tuple[Model, Array, Array]:
    """The model, the flat guess and the flat parameters (one row for each, if `batched`).

    With `lifts`, the model knows its kinks, and has those lifted. Their variables are left at zero.
    """
    require_problem(problem)
    u0 = checked_guess(u0, "u0")
    alpha = checked_parameters(alpha, "alphas" if batched else "alpha")
    batch = (_count_rows(alpha),) if batched else ()
    dtype = dtype or working_dtype(u0, alpha)
    u_packing = Packing.of(u0)
    as_floats = Packing.of(alpha, batch_axes=len(batch))
    flat = u_packing.pack(u0, dtype), as_floats.pack(alpha, dtype, batch)
    try:
        model = _cached_model(problem, u_packing, as_floats, flat, lifts)
    except (TypeError, ValueError) as error:
        # Integers in alpha mostly stand for floats, but they may be indices.
        as_given = Packing.of(alpha, batch_axes=len(batch), keep_integers=True)
        if as_given == as_floats:
            raise
        try:
            model = _cached_model(problem, u_packing, as_given, flat, lifts)
        except (TypeError, ValueError):
            raise error from error.__cause__
    return model, model.layout.with_slacks(flat[0]), flat[1]


def working_dtype(*trees: PyTree) -> Any:
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_numeric(leaf)]
    return jnp.promote_types(jnp.finfo(jnp.result_type(*leaves, 1.0)).dtype, jnp.float32)


def _count_rows(alphas: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(alphas) if is_numeric(leaf)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            "Each array in `alphas` needs one row for each point, but the shapes are "
            f"{shapes}. Stack the parameters along a first axis, or use `solve` for one point."
            + f" {VARY}"
            * (len(shapes) > 1)
        )
    return shapes[0][0]


def _cached_model(
    problem: Problem, u: Packing, alpha: Packing, flat: tuple[Array, Array], lifts: Choice | None
) -> Model:
    """`flat` holds the guess and the parameters, near which a new model is checked."""
    dtype, batched = flat[0].dtype, flat[1].ndim > 1
    # A softened problem's slacks may make it large enough, and their number is not known yet.
    seeks_sparsity = may_be_sparse(u.size, batched), batched and isinstance(problem.f, Penalised)
    key = (u, alpha, dtype, seeks_sparsity, jnp.result_type(float), lifts, lifts and batched)
    if model := _models.get(id(problem), {}).get(key):
        return model
    model, source = _build_model(problem, u, alpha, dtype, batched)
    model = guarded(model, source, model.layout.with_slacks(flat[0]), flat[1])
    model = with_kinks(model, batched, lifts) if lifts else model
    if not is_traced(model):
        if id(problem) not in _models:
            weakref.finalize(problem, _models.pop, id(problem), None)
        _models.setdefault(id(problem), {})[key] = model
    return model


def _build_model(
    problem: Problem, u: Packing, alpha: Packing, dtype: Any, batched: bool
) -> tuple[Model, Any]:
    """The model, and the source of its program."""
    written, penalty = as_written(problem)
    rows: dict[str, Packing] = {}

    def value_of(name: str, x: Array, parameters: Array) -> Array:
        arguments = {"u": u.unpack(x), "alpha": alpha.unpack(parameters)}
        if name == "f":
            return call_objective(name, written.f, arguments, dtype)
        value, rows[name] = call_packed(name, getattr(written, name), arguments, dtype)
        return value

    def flat(x: Array, parameters: Array) -> tuple[Array, Array]:
        f, g, h = (value_of(name, x, parameters) for name in "fgh")
        return soft.with_slacks(f, g, h, x[u.size :]) if soft else (f, jnp.concatenate([g, h]))

    def shapes(slacks: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((size,), dtype) for size in (u.size + slacks, alpha.size)]

    parts, soft = {name: partial(value_of, name) for name in "fgh"}, None
    if penalty:
        jax.eval_shape(lambda *at: [parts[name](*at) for name in "gh"], *shapes(0))
        soft = penalty.soft_rows(rows)
    source = read(flat, *shapes(soft.slacks if soft else 0))
    program, constants = Program.of(source)
    require_second_derivatives(program, parts)
    layout = _layout(problem, u, alpha, rows, soft)
    if may_be_sparse(layout.variables, batched):
        structure = find_structure(program, constants, layout.variables, layout.constraints)
        program = program.with_structure(structure)
    lower, upper, moving = flat_bounds(problem, u, alpha, dtype)
    bounds = layout.with_slacks(lower), layout.with_slacks(upper, np.inf)
    return Model(program, layout, constants, *bounds, moving=moving), source


def _layout(
    problem: Problem, u: Packing, alpha: Packing, rows: dict[str, Packing], soft: SoftRows | None
) -> Layout:
    names = dict(problem.names)
    sizes = {"u": u.size, "alpha": alpha.size} | {key: rows[key].size for key in "gh"}
    for key, given in names.items():
        if len(given) != sizes[key]:
            raise ValueError(
                f'`names["{key}"]` has {len(given)} names, but `{key}` has {sizes[key]} entries.'
            )
    u, alpha = replace(u, names=names.get("u")), replace(alpha, names=names.get("alpha"))
    labels = tuple(label for k in "gh" for label in names.get(k) or row_labels(k, rows[k]))
    has_bounds = problem.lower is not None or problem.upper is not None
    g, h = (None if _is_plain(rows[key]) else rows[key] for key in "gh")
    layout = Layout(u, alpha, sizes["g"], sizes["h"], has_bounds, labels, g=g, h=h)
    if not (soft and soft.slacks):
        return layout
    some = tuple(soft.places.tolist()) if len(soft.places) < len(labels) else None
    return replace(layout, slacks=soft.slacks, soft_rows=some)


def _is_plain(rows: Packing) -> bool:
    """Whether the number of rows says all about them."""
    return rows == Packing.of(np.zeros(rows.size) if rows.size else None)
