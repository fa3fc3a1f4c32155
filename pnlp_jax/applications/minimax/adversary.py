"""The map of the adversary's maximisers of one function.

A function that ignores some of theta, or all of it, has no isolated maximiser and so no atlas.
A slight pull on those entries towards their guess then singles one out, and is taken off the
values again. That is exact unless constraints couple them to the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...backend.kernel import run_once
from ...core.status import Status
from ...manifold.atlas import atlas as build_atlas
from ...manifold.result import Atlas
from ...model.problem import Function, Problem
from ...model.soft import beneath_penalty

_PULL = 1e-4  # scaled. It moves a regular maximiser by so much, and its value by the square
_PROBES = 64


def pull(anchor: Any, x: Any) -> Any:
    """An anchor has the rows stiffness and centre, or is None. Hidden variables are free."""
    if anchor is None:
        return 0.0
    stiffness, centre = anchor
    return (stiffness * (x[..., : len(centre)] - centre) ** 2).sum(axis=-1)


class _Anchored(eqx.Module):
    function: Function
    anchor: np.ndarray

    def __call__(self, theta: PyTree, u: Any) -> Array:
        x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(theta)])
        return self.function(theta, u) + pull(self.anchor, x)


def with_objective(problem: Problem, change: Callable[[Function], Function]) -> Problem:
    """It changes the user's f, and leaves a penalty as it is."""

    def changed(own: Problem) -> Problem:
        return Problem(change(own.f), own.g, own.h, own.lower, own.upper, names=dict(own.names))

    return beneath_penalty(problem, changed)


def anchored(problem: Problem, anchor: np.ndarray | None) -> Problem:
    if anchor is None:
        return problem
    return with_objective(
        problem, lambda f: _Anchored(f.function if isinstance(f, _Anchored) else f, anchor)
    )


class Adversary(NamedTuple):
    atlas: Atlas
    anchor: np.ndarray | None

    def worst_case(self, u: ArrayLike) -> Array:
        found = self.atlas(u)
        x = found.layout.u.pack(found.u, float, np.shape(found.f))
        return pull(self.anchor, x) - found.f

    def inner_values(self, f: Any, w: Any) -> Any:
        """The function's values at points of the atlas."""
        return pull(self.anchor, self.atlas._system.split(w).x) - f


def map_adversary(inner: Problem, theta0: PyTree, u0: Any, box: Any, **options: Any) -> Adversary:
    """`inner` minimises the negated function."""
    mapped = build_atlas(inner, theta0, u0, box, **options)
    if mapped.status in (Status.SUCCESS, Status.BUDGET, Status.INTERRUPTED):
        return Adversary(mapped, None)
    system, random = mapped._system, np.random.default_rng(0)
    low, high = mapped.box
    decisions = random.uniform(low, high, (_PROBES, len(low)))
    if len(mapped.points) and mapped(decisions.reshape(-1, *np.shape(u0))).success.all():
        return Adversary(mapped, None)
    model = system.model
    x0, lengths = model.layout.u.pack(theta0, float), system.lengths[: model.layout.u.size]
    places = x0 + lengths * random.normal(size=(_PROBES, len(x0)))

    def objective(theta: Array, u: Array) -> Array:
        """Without the penalty, which is flat wherever the soft rows hold."""
        return model.values(model.with_true_kinks(model.layout.with_slacks(theta), u), u)[0]

    slopes = run_once(jax.vmap(jax.grad(objective)), places, decisions)
    ignored = ~np.nan_to_num(slopes).any(axis=0)
    if not ignored.any():
        return Adversary(mapped, None)
    anchor = np.stack([ignored * _PULL * system.f_scale / lengths**2, x0])
    options.pop("checkpoint", None)
    return Adversary(build_atlas(anchored(inner, anchor), theta0, u0, box, **options), anchor)
