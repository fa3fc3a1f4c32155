"""Checks of arguments that every entry point shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.trees import is_numeric, is_traced, lists_to_arrays
from .calls import VARY, describe
from .problem import Problem


def checked_guess(guess: PyTree, name: str) -> PyTree:
    guess = lists_to_arrays(guess, name)
    leaves = jax.tree_util.tree_leaves_with_path(guess)
    for path, leaf in leaves:
        place = name + jax.tree_util.keystr(path)
        if not is_numeric(leaf) or jnp.result_type(leaf).kind == "b":
            raise TypeError(f"`{place}` must hold real or complex numbers, but it is {leaf!r}.")
        if not is_traced(leaf) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"`{place}` holds NaN or infinity. Give a finite guess.")
    if not sum(np.size(leaf) for _, leaf in leaves):
        raise ValueError(f"`{name}` is empty. Give a guess for at least one variable.")
    return guess


def checked_parameters(alpha: PyTree, name: str) -> PyTree:
    alpha = lists_to_arrays(alpha, name)
    if any(map(_is_random_key, jax.tree.leaves(alpha))):
        raise TypeError("`alpha` holds a random key. Let the functions close over it instead.")
    return alpha


def _is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def refuse_pytrees(**parameters: PyTree) -> None:
    """For parameters that must be arrays. Lists and tuples pass if their entries could stack."""
    for name, tree in parameters.items():
        parts = tree if name in ("box", "interval") and isinstance(tree, list | tuple) else [tree]
        if not all(map(_stacks, parts)):
            raise ValueError(f"`{name}` must hold plain arrays, but it is {describe(tree)}. {VARY}")


def _stacks(tree: PyTree) -> bool:
    if not isinstance(tree, list | tuple):
        return tree is None or jax.tree_util.all_leaves([tree])
    return all(map(_stacks, tree)) and len(set(map(_shape, tree))) < 2


def _shape(entry: Any) -> tuple[int, ...]:
    if isinstance(entry, list | tuple):
        return (len(entry), *(_shape(entry[0]) if entry else ()))
    return np.shape(entry)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem, not a {type(problem).__name__}. "
            "Wrap your functions: pn.Problem(f, g=g, h=h)."
        )


def require_float64(caller: str) -> None:
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError(
            f"`{caller}` needs float64. Put this line before any other use of JAX: "
            'jax.config.update("jax_enable_x64", True)'
        )


def require_positive(**options: Any) -> None:
    for name, value in options.items():
        if value is None or is_traced(value):
            continue
        if not (is_numeric(value) and np.ndim(value) == 0 and value > 0):
            raise ValueError(f"`{name}` must be a positive number, but it is {value!r}.")
