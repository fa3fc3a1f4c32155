"""Bounds on flat vectors, which may be functions of alpha."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.strictness import lenient
from ..backend.trees import Packing, complex_of, is_complex, is_numeric, is_traced, lists_to_arrays
from .calls import call, describe
from .problem import Problem
from .program import Program

_DEFAULTS = {"lower": -np.inf, "upper": np.inf}


class MovingBounds(eqx.Module):
    program: Program = eqx.field(static=True)
    constants: tuple[Any, ...]
    inset: Any = 0.0  # by which both are moved inwards, to break ties

    def __call__(self, alpha: Array) -> tuple[Array, Array]:
        bounds = jnp.stack(self.program(self.constants, alpha))
        lower, upper = bounds + jnp.asarray(np.array([[1], [-1]]) * self.inset, bounds.dtype)
        return lower, upper


class Redirected(eqx.Module):
    """A bound whose functions take other parameters, which `own_alpha` gives.

    Only `u` can tell whether it has functions, or is a network: see `_is_function`.
    """

    bound: PyTree
    own_alpha: Callable[[Any], Any]

    @lenient
    def __call__(self, parameters: Any) -> PyTree:
        alpha = self.own_alpha(parameters)
        return jax.tree.map(lambda v: v(alpha) if callable(v) else v, self.bound, is_leaf=callable)


def redirected(bound: PyTree, own_alpha: Callable[[Any], Any]) -> PyTree:
    may_move = any(map(callable, jax.tree.leaves(bound, is_leaf=callable)))
    return Redirected(bound, own_alpha) if may_move else bound


def _as_given(bound: PyTree) -> PyTree:
    return _as_given(bound.bound) if isinstance(bound, Redirected) else bound


def flat_bounds(
    problem: Problem, u: Packing, alpha: Packing, dtype: Any
) -> tuple[Array, Array, MovingBounds | None]:
    """The constant bounds, which are infinite for one that moves, and those that move."""
    given = {name: getattr(problem, name) for name in _DEFAULTS}
    lower, upper = (
        _flat(k, None if _moves(v, u) else _as_given(v), u, dtype) for k, v in given.items()
    )
    if not is_traced((lower, upper)):
        for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise ValueError(
                f"No value of {u.labels('u')[i]} lies between `lower` ({lower[i]}) and `upper` "
                f"({upper[i]}). Swap them, or widen the bounds."
            )
    if not any(_moves(bound, u) for bound in given.values()):
        return lower, upper, None

    def at(parameters: Array) -> list[Array]:
        unpacked = alpha.unpack(parameters)
        return [
            jnp.asarray(_flat(k, _evaluated(k, v, u, unpacked), u, dtype)) for k, v in given.items()
        ]

    shape = jax.ShapeDtypeStruct((alpha.size,), dtype)
    return lower, upper, MovingBounds(*Program.trace(at, shape))


def _is_function(u: Packing) -> Callable[[Any], bool]:
    """If `u` is a network, so are its bounds, and those are no functions of alpha."""
    kinds, pending = set(), [u.treedef]
    for treedef in pending:
        pending += treedef.children()
        kinds.add(treedef.node_data() and treedef.node_data()[0])
    return lambda node: callable(node) and type(node) not in kinds


def _moves(bound: PyTree, u: Packing) -> bool:
    is_function = _is_function(u)
    return any(map(is_function, jax.tree.leaves(_as_given(bound), is_leaf=is_function)))


def _evaluated(name: str, bound: PyTree, u: Packing, alpha: PyTree) -> PyTree:
    """With each function in it replaced by its value."""
    if isinstance(bound, Redirected):
        return _evaluated(name, bound.bound, u, bound.own_alpha(alpha))
    is_function = _is_function(u)
    called = jax.tree.map(
        lambda part: call(name, part, {"alpha": alpha}) if is_function(part) else part,
        bound,
        is_leaf=is_function,
    )
    return lists_to_arrays(called, name)


def reparametrised(problem: Problem, u: Packing, own_alpha: Callable[[Any], Any]) -> list[PyTree]:
    """The bounds for a problem with other parameters, from which `own_alpha` gives this one's."""

    def adapted(name: str, bound: PyTree) -> PyTree:
        if not _moves(bound, u):
            return _as_given(bound)
        return lambda parameters: _evaluated(name, bound, u, own_alpha(parameters))

    return [adapted(name, getattr(problem, name)) for name in _DEFAULTS]


def without_parameter(problem: Problem, u: Packing) -> list[PyTree]:
    return [_evaluated(name, getattr(problem, name), u, None) for name in _DEFAULTS]


def _flat(name: str, bound: PyTree, u: Packing, dtype: Any) -> Array:
    """Broadcast a bound, which may be a prefix of the pytree of `u`, to one flat vector."""
    template, default = u.zeros(), _DEFAULTS[name]
    xp: Any = jnp if is_traced(bound) else np

    def fill(value: Any, part: PyTree) -> PyTree:
        value = default if value is None else value
        return jax.tree.map(lambda leaf: xp.broadcast_to(like(value, leaf), leaf.shape), part)

    def like(value: Any, leaf: Any) -> Any:
        """A real bound of a complex variable holds for both its parts."""
        if np.iscomplexobj(value) and not is_complex(leaf):
            raise TypeError("A real variable has a complex bound.")
        value = xp.asarray(value, None if np.iscomplexobj(value) else dtype)
        return complex_of(value, value) if is_complex(leaf) and not is_complex(value) else value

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
    if not is_traced(flat) and np.isnan(np.asarray(flat)).any():
        raise ValueError(f"`{name}` holds NaN. Use {default} or None where there is no bound.")
    return flat
