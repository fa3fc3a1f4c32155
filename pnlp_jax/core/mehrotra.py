"""A step of Mehrotra's predictor-corrector method (SIAM J. Optim. 2, 1992), for any gaps.

The caller solves its own Newton system. Batch axes trail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.trees import select
from ..linalg.matrices import inner

# Gondzio's corrector (Comput. Optim. Appl. 6, 1996) tries for a longer step, whose products lie
# within a factor of the target.
_LONGER_BY_FACTOR, _LONGER_BY, _SPREAD = 1.5, 0.3, 10.0
_TRUSTED_LENGTH = 0.2  # of the affine step of a nonlinear system


class Step(NamedTuple):
    others: Any  # the changes of the caller's own unknowns
    gaps: Array
    duals: Array
    primal: Array  # the longest share of it, up to 2, that keeps the gaps positive
    dual: Array

    @property
    def lengths(self) -> tuple[Array, Array]:
        return jnp.minimum(self.primal, 1.0), jnp.minimum(self.dual, 1.0)


def longest_step(values: Array, changes: Array, share: ArrayLike, most: float = 1.0) -> Array:
    """The fraction-to-the-boundary rule."""
    lengths = jnp.where(changes < 0, share * -values / changes, jnp.inf)
    return jnp.min(lengths, axis=0, initial=most)


def predict_and_correct(
    gaps: Array,
    duals: Array,
    count: ArrayLike,
    solve: Callable[[Array], tuple[Any, Array, Array]],
    *,
    final: ArrayLike = 0.0,
    blank: Any = None,
    is_linear: bool = True,
) -> tuple[Step, Step]:
    """The affine step, which aims at the `final` barrier, and the step to take.

    ``solve(products)`` gives Newton's step towards these products of the gaps and their duals, of
    which `count` are in use. With a `blank` of its first result, the solves stand in one loop,
    which compiles sooner, and the last is one of Gondzio's correctors. Unless the system
    `is_linear`, an affine step that is blocked early counts for less in the second-order term.
    """
    mu = inner(gaps, duals) / count

    def towards(products: Array) -> Step:
        others, *changes = solve(products)
        longest = (
            longest_step(v, dv, 1.0, 2.0) for v, dv in zip((gaps, duals), changes, strict=True)
        )
        return Step(others, *changes, *longest)

    def products_after(step: Step, primal: Array, dual: Array) -> Array:
        return (gaps + primal * step.gaps) * (duals + dual * step.duals)

    def target_after(affine: Step) -> Array:
        reached = jnp.sum(products_after(affine, *affine.lengths), axis=0) / count
        excess, left = (jnp.maximum(mean - final, 0.0) for mean in (mu, reached))
        return jnp.add(final, excess * jnp.minimum(jnp.nan_to_num(left / excess), 1.0) ** 3)

    def corrected(affine: Step, target: Array) -> Array:
        trust = jnp.minimum(jnp.minimum(*affine.lengths) / _TRUSTED_LENGTH, 1.0) ** 2
        return target - (1.0 if is_linear else trust) * affine.gaps * affine.duals

    def improve(k: Array, carry: tuple) -> tuple:
        affine, best, target, products = carry
        new = towards(products)
        is_better = (k < 2) | (jnp.multiply(*new.lengths) > jnp.multiply(*best.lengths))
        target = jnp.where(k == 0, target_after(new), target)
        longer = (jnp.minimum(_LONGER_BY_FACTOR * v + _LONGER_BY, 1.0) for v in new.lengths)
        trial = products_after(new, *longer)
        centring = jnp.clip(trial, target / _SPREAD, target * _SPREAD) - trial
        centred = products + jnp.maximum(centring, -_SPREAD * target)
        products = jnp.where(k == 0, corrected(new, target), centred)
        return select(k == 0, new, affine), select(is_better, new, best), target, products

    if blank is None:
        affine = towards(0 * gaps + final)
        return affine, towards(corrected(affine, target_after(affine)))
    none = Step(blank, gaps, duals, mu, mu)
    return jax.lax.fori_loop(0, 3, improve, (none, none, mu, 0 * gaps + final))[:2]
