"""Limits on the states and on the moves of the control, as rows of g, and the cost of moves."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.trees import is_numeric, is_traced, lists_to_arrays, refuse_complex
from ...model.calls import call, describe
from ...model.problem import frozen


class Limit(eqx.Module):
    """One side of a box. Only the columns in which it may be finite get rows."""

    bound: Any  # an array, or a function of alpha
    name: str = eqx.field(static=True)
    sign: int = eqx.field(static=True)  # 1 for an upper limit
    columns: tuple[tuple[Any, int], ...] = eqx.field(static=True)  # the key and the place of each

    @classmethod
    def of(cls, name: str, bound: Any, sign: int, keys: Sequence, intervals: int) -> "Limit | None":
        is_finite = np.ones(len(keys), bool)
        if not callable(bound):
            bound = _checked(name, bound, sign * np.inf, (intervals, len(keys)))
            if not is_traced(bound):
                is_finite &= np.isfinite(np.atleast_2d(bound)).any(axis=0)
        columns = tuple((keys[j], j) for j in np.flatnonzero(is_finite).tolist())
        return cls(bound, name, sign, columns) if columns else None

    def rows(self, values: Array, alpha: Array) -> dict[Any, Array]:
        """`values` has a row for each interval."""
        bound = self.bound
        if callable(bound):
            bound = call(self.name, bound, {"alpha": alpha})
            bound = _checked(self.name, bound, self.sign * np.inf, values.shape)
        bound = jnp.broadcast_to(jnp.asarray(bound, values.dtype), values.shape)
        return {key: self.sign * (values[:, j] - bound[:, j]) for key, j in self.columns}


def _checked(name: str, bound: Any, absent: float, shape: tuple[int, ...]) -> Any:
    if bound is None:
        return np.asarray(absent)
    if isinstance(bound, tuple | list):
        bound = jax.tree.map(
            lambda v: absent if v is None else v, bound, is_leaf=lambda v: v is None
        )
        bound = lists_to_arrays(list(bound), name)
    refuse_complex(**{name: bound})
    if not is_numeric(bound) or np.shape(bound) not in ((), (1,), shape[1:], shape):
        raise ValueError(
            f"`{name}` must be one number, or have the shape {shape[1:]}, or {shape} with a row "
            f"for each interval, but it is {describe(bound)}."
        )
    if not is_traced(bound) and np.any(np.isnan(bound) | (np.asarray(bound) == -absent)):
        raise ValueError(f"`{name}` holds NaN or {-absent}. Use None where there is no limit.")
    return frozen(bound)


def refuse_crossed(lower: Limit | None, upper: Limit | None) -> None:
    if lower and upper and _is_known(lower) and _is_known(upper):
        for place in np.argwhere(np.atleast_1d(lower.bound > upper.bound))[:1]:
            raise ValueError(
                f"`state_lower` exceeds `state_upper` for state {place[-1]}. Swap them."
            )


def refuse_negative(limit: Limit | None) -> None:
    if limit and _is_known(limit) and np.any(np.asarray(limit.bound) < 0):
        raise ValueError(f"`{limit.name}` holds for both directions, so it cannot be negative.")


def _is_known(limit: Limit) -> bool:
    return not callable(limit.bound) and not is_traced(limit.bound)


def checked_move_cost(cost: Any, controls: int) -> Callable | Array | None:
    """A function, or weights: one for each control, or a matrix."""
    if cost is None or callable(cost):
        return cost
    cost = lists_to_arrays(list(cost) if isinstance(cost, tuple) else cost, "move_cost")
    refuse_complex(move_cost=cost)
    if not is_numeric(cost) or np.shape(cost) not in ((), (controls,), (controls, controls)):
        raise ValueError(
            f"`move_cost` must be a weight, one for each of the {controls} controls, a matrix, or "
            f"a function of the move, but it is {describe(cost)}."
        )
    if not is_traced(cost):
        is_finite, matrix = np.isfinite(cost).all(), np.ndim(cost) == 2
        own = np.linalg.eigvalsh(cost + cost.T) if matrix and is_finite else np.asarray(cost)
        if not is_finite or np.any(own < -1e-6 * matrix * np.abs(own).max()):
            raise ValueError(
                f"`move_cost` must be finite and nowhere negative, but it is {cost!r}."
            )
    return frozen(cost)
