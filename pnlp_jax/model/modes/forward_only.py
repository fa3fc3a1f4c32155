"""A reverse mode for loops of unknown length, from their Jacobian.

Forward passes give the Jacobian of the loops' results in the function's own inputs, with one pass
for each colour of its pattern. What follows the loops is differentiated as usual.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from ...backend import jaxprs
from ...backend.trees import joined
from ..colouring import greedy_colours
from ..sparsity.dependence import Dependence, as_dependence
from ..sparsity.propagate import propagate
from .reverse_only import Convert, with_forward_mode

_FEW_COLUMNS = 8  # so few passes cost less than finding a pattern
_HAS_REVERSE_RULE = ("custom_vjp_call", "custom_linear_solve")


def with_reverse_mode(closed: Any, convert: Convert, coloured: bool) -> Any:
    jaxpr, consts = jaxprs.opened(closed)
    loops = [e for e in jaxprs.needed(jaxpr, jaxpr.outvars) if _is_forward_only(jaxpr, e)]
    if not loops:
        return closed
    inputs, made = [*jaxpr.constvars, *jaxpr.invars], [var for e in loops for var in e.outvars]
    tail = jaxprs.part(jaxpr, [*inputs, *made], jaxpr.outvars)
    head = jaxprs.part(jaxpr, inputs, [var for var in tail.invars if var in set(made)])
    run_head = _by_jacobian(head, convert, coloured)

    def run(*arguments: Array) -> list:
        values: dict = dict(zip(inputs, [*consts, *arguments], strict=True))
        values.update(zip(head.outvars, run_head(*map(values.get, head.invars)), strict=True))
        return jax.core.eval_jaxpr(tail, (), *map(values.get, tail.invars))

    return jaxprs.trace(run, *(var.aval for var in jaxpr.invars))


def _is_forward_only(within: Jaxpr, equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _HAS_REVERSE_RULE or not any(map(jaxprs.is_inexact, equation.outvars)):
        return False
    if name == "custom_jvp_call":
        has_loop = jaxprs.contains(equation.params["call_jaxpr"], {"while"})
        return has_loop and not _transposes(within, equation)
    bodies = jaxprs_in_params(equation.params)
    return name == "while" or any(_is_forward_only(b, e) for b in bodies for e in b.eqns)


def _transposes(within: Jaxpr, equation: JaxprEqn) -> bool:
    """Whether a custom rule, which may have a loop of its own, serves reverse mode."""
    varied = [jaxprs.is_inexact(atom) for atom in equation.invars]
    varied[: equation.params["num_consts"]] = [False] * equation.params["num_consts"]

    def pulled_back(*values: Array) -> list:
        call = jaxprs.of_some(functools.partial(jaxprs.apply, within, equation), values, varied)
        results, pull_back = jax.vjp(call, *jaxprs.chosen(values, varied))
        return pull_back(results)

    try:
        jaxprs.trace(pulled_back, *map(jaxprs.shape_of, equation.invars))
    except Exception:  # forward passes will raise it again if it is no matter of the mode
        return False
    return True


class _Passes(NamedTuple):
    closed: Any  # gives the results, then the passes of the inexact ones
    # For each of those, the entry of the varied inputs that each pass stands for: the same one in
    # all of the result's entries, or one for each. That beyond the last stands for none.
    sources: list[np.ndarray]


def _by_jacobian(head: Jaxpr, convert: Convert, coloured: bool) -> Callable[..., list]:
    if any(jaxprs.is_inexact(var) and not jaxprs.is_floating(var) for var in head.invars):
        return _by_real_parts(head, convert, coloured)

    @jax.custom_jvp
    def run(*values: Array) -> list:
        return jax.core.eval_jaxpr(head, (), *values)

    @functools.cache
    def passes_for(varied: tuple[bool, ...]) -> _Passes:
        return _passes(head, varied, convert, coloured)

    def rule(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[list, list]:
        varied = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        passes, count = passes_for(varied), len(head.outvars)
        found = jax.core.eval_jaxpr(*jaxprs.opened(passes.closed), *values)
        direction = joined([jnp.ravel(tangent) for tangent in jaxprs.chosen(tangents, varied)])

        def change(columns: Array, sources: np.ndarray) -> Array:
            weights = direction.at[sources].get(mode="fill", fill_value=0).astype(columns.dtype)
            if sources.ndim == 1:
                return jnp.tensordot(weights, columns, 1, precision="highest")
            return jnp.sum(weights * columns, axis=0)

        changes = map(change, found[count:], passes.sources)
        return found[:count], jaxprs.all_tangents(head.outvars, changes)

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _by_real_parts(head: Jaxpr, convert: Convert, coloured: bool) -> Callable[..., list]:
    """The results need not be holomorphic, so each part of a complex input takes its own passes."""
    shapes = list(map(jaxprs.shape_of, head.invars))

    def split(values: Sequence[Array]) -> list:
        return [(jnp.real(v), jnp.imag(v)) if jnp.iscomplexobj(v) else v for v in values]

    def on_parts(parts: list) -> list:
        values = [jax.lax.complex(*part) if type(part) is tuple else part for part in parts]
        return jax.core.eval_jaxpr(head, (), *values)

    real, consts = jaxprs.lifted(jaxprs.trace(on_parts, jax.eval_shape(split, shapes)))
    run = _by_jacobian(real, convert, coloured)
    return lambda *values: run(*consts, *jax.tree.leaves(split(values)))


def _passes(head: Jaxpr, varied: Sequence[bool], convert: Convert, coloured: bool) -> _Passes:
    shapes = list(map(jaxprs.shape_of, head.invars))
    moving, inexact = jaxprs.chosen(shapes, varied), list(map(jaxprs.is_inexact, head.outvars))
    ends = np.cumsum([0, *(shape.size for shape in moving)])

    body = jaxprs.opened(with_forward_mode(head, convert))

    def one_pass(values: Sequence[Array], direction: Any) -> tuple[list, list]:
        parts = zip(ends, ends[1:], moving, strict=False)
        seeds = [direction[a:b].reshape(like.shape).astype(like.dtype) for a, b, like in parts]
        call = jaxprs.of_some(
            lambda given: jax.core.eval_jaxpr(*body, *given), values, varied, every=True
        )
        results, changes = jax.jvp(call, jaxprs.chosen(values, varied), seeds)
        return results, jaxprs.chosen(changes, inexact)

    direction = jax.ShapeDtypeStruct((int(ends[-1]),), jnp.result_type(*moving))
    colours, sources = np.arange(direction.size), [np.arange(direction.size)] * sum(inexact)
    if coloured and direction.size > _FEW_COLUMNS:
        closed = jaxprs.trace(lambda *given: one_pass(*given)[1], shapes, direction)
        colours, sources = _coloured(closed, direction.size)
    seeds = (colours == np.arange(max(colours.max(), 0) + 1)[:, None]).astype(direction.dtype)

    def all_passes(*values: Array) -> list:
        results, columns = jax.vmap(one_pass, (None, 0), (None, 0))(values, seeds)
        return [*results, *columns]

    return _Passes(convert(jaxprs.trace(all_passes, *shapes)), sources)


def _coloured(closed: Any, size: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """For a jaxpr that is linear in its last input: the colours of that, which are negative where
    it has no effect, and the `sources`."""
    jaxpr, _ = jaxprs.opened(closed)
    found = propagate(
        closed, [None] * (len(jaxpr.invars) - 1) + [Dependence.inputs((size,), 0, size)]
    )
    pairs = zip(found, map(jaxprs.shape_of, jaxpr.outvars), strict=True)
    results = [as_dependence(rows, like.shape, size) for rows, like in pairs]
    distinct = scipy.sparse.vstack([rows.sets[np.unique(rows.ids)] for rows in results]).tocoo()
    used = np.unique(distinct.col)
    colours = np.full(size, -1)
    colours[used] = greedy_colours(distinct.row, distinct.col, distinct.shape)[used]
    if colours.max() + 1 == len(used):
        order = used[np.argsort(colours[used])] if len(used) else np.array([size])
        return colours, [order] * len(results)

    def sources(rows: Dependence) -> np.ndarray:
        table, entries = np.full((colours.max() + 1, rows.ids.size), size), rows.matrix().tocoo()
        table[colours[entries.col], entries.row] = entries.col
        return table.reshape(len(table), *rows.ids.shape)

    return colours, list(map(sources, results))
