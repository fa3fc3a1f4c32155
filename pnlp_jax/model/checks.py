"""Checks of arguments that every entry point shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.trees import is_numeric, is_traced, lists_to_arrays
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
