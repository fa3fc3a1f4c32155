"""Guesses on flat vectors: the variables alone, or all of an earlier `Solution`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.trees import Packing, is_complex, is_numeric, is_traced, lists_to_arrays, replace
from ..core.points import Points
from ..core.tolerances import Tolerances
from ..local.active_set import Iterate
from ..local.sensitivity import without_derivatives
from ..model.calls import describe
from ..model.checks import checked_guess
from ..model.compile import prepare
from ..model.kinks.models import is_term_of_f, only_hurts
from ..model.model import Model
from ..model.problem import Problem


def prepare_with_guess(
    problem: Problem, u0: PyTree, alpha: PyTree, smoothing: Any, *, batched: bool = False
) -> tuple[Model, Array | Iterate, Array]:
    """`prepare`, for a `u0` that may be a solution, and with the smoothing in the model."""
    # A barrier smooths the kinks that are lifted, so with one, all are that can be.
    is_smoothed = is_traced(smoothing) or (is_numeric(smoothing) and bool(np.any(smoothing)))
    prepared = partial(prepare, batched=batched, lifts=only_hurts if is_smoothed else is_term_of_f)
    if not isinstance(u0, Points):
        model, x0, flat_alpha = prepared(problem, u0, alpha)
        return _with_smoothing(model, smoothing), _with_kinks(model, x0, flat_alpha), flat_alpha
    if np.ndim(u0.f):
        raise ValueError(
            f"`u0` holds {np.size(u0.f)} solutions. Pick one, as in solutions[0], or give them "
            "to `sweep` as `guesses`."
        )
    shape = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), jnp.result_type(leaf)), u0.u)
    model, _, flat_alpha = prepared(problem, shape, alpha)
    model = _with_smoothing(model, smoothing)
    return model, _with_kinks(model, _from_solution(model, u0, (), "u0"), flat_alpha), flat_alpha


def _with_kinks(model: Model, guess: Any, alphas: Array) -> Any:
    """With the hidden variables of the kinks. A guess that rows share takes those of the first."""
    if not model.layout.hidden:
        return guess
    return without_derivatives(_with_true_kinks, model, guess, alphas)


@kernel
def _with_true_kinks(model: Model, guess: Any, alphas: Array) -> Any:
    x = guess.x if isinstance(guess, Iterate) else guess
    if x.ndim > 1:
        return jax.vmap(partial(_with_true_kinks, model))(guess, alphas)
    x = model.with_true_kinks(x, alphas[0] if alphas.ndim > 1 else alphas)
    if not isinstance(guess, Iterate):
        return x
    is_hidden = np.arange(len(x)) >= len(x) - model.layout.hidden
    is_held = (model.lower == 0) & (x <= Tolerances.of(x.dtype).noise * jnp.abs(x).max())
    z = jnp.where(is_hidden, -is_held.astype(x.dtype), guess.z)
    return replace(guess, x=x, z=z, side=jnp.sign(z))


def _with_smoothing(model: Model, smoothing: Any) -> Model:
    is_scalar = is_numeric(smoothing) and np.ndim(smoothing) == 0
    if not is_scalar or not (is_traced(smoothing) or 0 <= smoothing < np.inf):
        raise ValueError(f"`smoothing` must be one number, zero or more, but it is {smoothing!r}.")
    if is_traced(smoothing):  # a schedule may overshoot zero
        return replace(model, smoothing=jnp.maximum(smoothing, 0).astype(model.dtype))
    return replace(model, smoothing=np.asarray(smoothing, model.dtype)) if smoothing else model


def flat_guesses(model: Model, guesses: PyTree, alphas: Array) -> Array | Iterate:
    """With a first axis for the rows."""
    if isinstance(guesses, Points):
        flat: Any = _from_solution(model, guesses, (len(alphas),), "guesses")
    else:
        flat = _flat(model, checked_guess(guesses, "guesses"), (len(alphas),), "guesses")
    return _with_kinks(model, flat, alphas)


def _flat(model: Model, u: PyTree, batch: tuple[int, ...], name: str) -> Array:
    packing, u = model.layout.u, lists_to_arrays(u, name)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(u)]
    fits = Packing.of(u).treedef == packing.treedef and shapes == [
        batch + s for s in packing.shapes
    ]
    pairs = zip(jax.tree.leaves(u), packing.dtypes, strict=False)
    if not fits or any(is_complex(leaf) and kind is None for leaf, kind in pairs):
        expected = describe(packing.unpack(np.zeros((*batch, packing.size), model.dtype)))
        raise ValueError(
            f"`{name}` holds {describe(u)}, but {expected} is needed. Give the structure of `u0`, "
            "with one row for each row of `alphas`."
        )
    return model.layout.with_slacks(packing.pack(u, model.dtype, batch))


def _from_solution(model: Model, solution: Points, batch: tuple[int, ...], name: str) -> Iterate:
    layout, n = model.layout, model.layout.u.size
    x = _flat(model, solution.u, batch, name)
    sizes = solution.mu.shape[-1], solution.lam.shape[-1]
    if sizes != (layout.inequalities, layout.equalities):
        raise ValueError(
            f"`{name}` solves a problem with {sizes[0]} rows of g and {sizes[1]} of h, but this "
            f"one has {layout.inequalities} and {layout.equalities}. Give its `.u` instead."
        )
    xp: Any = jnp if is_traced(solution) else np
    mu, lam, mu_bounds = (
        xp.asarray(v, x.dtype) for v in (solution.mu, solution.lam, solution.mu_bounds)
    )
    lam = xp.pad(lam, [(0, 0)] * len(batch) + [(0, layout.links)])
    # The multipliers of a smoothed solution are all positive, and do not show its active set.
    active_rows, active_bounds = xp.split(xp.asarray(solution.active), [layout.inequalities], -1)
    mu_bounds = xp.where(active_bounds, mu_bounds, 0)
    z = (
        mu_bounds[..., n:] - mu_bounds[..., :n]
        if mu_bounds.shape[-1]
        else xp.zeros_like(x[..., :n])
    )
    z = layout.with_slacks(z, -1.0)  # the first step releases those of violated rows
    active_rows = (mu > 0) & (active_rows | (model.smoothing is not None and model.smoothing > 0))
    active = xp.concatenate([active_rows, xp.ones(lam.shape, bool)], -1)
    # A run that failed may have left NaN, and should not pass it on to every later one.
    x, z = (xp.where(xp.isfinite(v), v, 0) for v in (x, z))
    return Iterate(x, xp.concatenate([mu, lam], -1), z, active, xp.sign(z))
