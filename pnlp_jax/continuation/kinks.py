"""Choose which kinks a curve or a map lifts. A lifted kink is two bounds, and needs nothing more.

The terms of f are lifted at once. The others are lifted in a second run, if the first met one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.trees import replace
from ..core.status import Status
from ..core.tolerances import Tolerances
from ..model.compile import prepare
from ..model.kinks.kinds import KINDS
from ..model.kinks.lifting import as_written
from ..model.kinks.measures import matters
from ..model.kinks.models import (
    is_term_of_f,
    prices_of,
    with_kinks,
    with_polyhedral_lifted,
    with_prices,
)
from ..model.kinks.walk import Walk
from ..model.model import Model
from ..model.problem import Problem
from ..sweeps.pricing import bounds_for, measured
from . import tolerances
from .fritz_john import System
from .reading import Reading, with_vanishing

T = TypeVar("T")
_LEAST_FORCE = 1e-3  # on a part that is zero, as a share of what the price alone exerts


def across_kinks(
    reading: Reading,
    u0: PyTree,
    alpha0: Any,
    run: Callable[[Reading], T],
    nodes: Callable[[T], tuple[System, np.ndarray]],
) -> T:
    """The result of `run`, which has a status. `nodes` gives its system and its points."""
    first: Any = with_vanishing(reading, run, nodes)
    plain, x0, alpha = prepare(reading.problem, u0, alpha0, dtype=np.dtype(float))
    known = with_kinks(plain, False, is_term_of_f)
    others = known.program.lifting.others if known.layout.kinks else []
    if first.status == Status.INTERRUPTED or not any(site.is_polyhedral for site in others):
        return first
    system, w = nodes(first)
    if first.status == Status.SUCCESS and not _meets_kink(known, system, w):
        return first
    try:
        priced = _priced(with_polyhedral_lifted(plain), x0, alpha)
    except MemoryError:
        return first
    second: Any = with_vanishing(reading._replace(priced=jax.device_get(priced)), run, nodes)
    system, w = nodes(second)
    is_wrong, is_cut_short = _effects_of_prices(system, w)
    if is_cut_short and second.status == Status.SUCCESS:
        second = replace(second, status=Status.DEGENERATE)
    is_better = second.status == Status.SUCCESS or (first.status != Status.SUCCESS and len(w))
    return second if is_better and not is_wrong else first


def with_every_kink(plain: Model, x: Any, alpha: Any) -> Model:
    """With all that are polyhedral lifted, and with prices that suit x if any needs them."""
    known = with_kinks(plain, False, is_term_of_f)
    if known.layout.kinks and any(site.is_polyhedral for site in known.program.lifting.others):
        return jax.device_get(_priced(with_polyhedral_lifted(plain), x, alpha))
    return known if known.layout.hidden else plain


def with_polyhedral_kinks(known: Model, problem: Problem, u0: PyTree, alpha0: Any) -> Model:
    """The same under any transformation, from the model that has its terms of f lifted."""
    if not (
        known.layout.kinks and any(site.is_polyhedral for site in known.program.lifting.others)
    ):
        return known
    plain, x, alpha = prepare(problem, u0, alpha0, dtype=np.dtype(float))
    lifted = with_polyhedral_lifted(plain)
    priced = _priced(*jax.lax.stop_gradient((lifted, x, alpha)))
    own = lifted.program.lifting.own_variables
    lower, upper = (
        jnp.concatenate([getattr(lifted, side)[:own], getattr(priced, side)[own:]])
        for side in ("lower", "upper")
    )
    return replace(with_prices(lifted, prices_of(priced)), lower=lower, upper=upper)


@kernel
def _priced(model: Model, x: Array, alpha: Array) -> Model:
    kinks = measured(model, alpha, x, jnp.maximum(jnp.abs(x), 1.0))
    lower, upper = bounds_for(model, kinks.side, kinks.side)
    return replace(with_prices(model, kinks.price), lower=lower, upper=upper)


def _meets_kink(known: Model, system: System, w: np.ndarray) -> bool:
    """Whether the points lie on both sides of a kink that is not lifted, and that acts at some."""
    (x, y, *_, alpha), layout = system.split(w), known.layout
    holds = ((y != 0) | system.model.layout.is_equality)[:, : layout.constraints - layout.links]
    return bool(len(w) and _crosses_one_that_acts(known, x, alpha, holds))


@kernel
def _crosses_one_that_acts(model: Model, x: Array, alpha: Array, holds: Array) -> Array:
    lifting = model.program.lifting
    walk = Walk([site for site in lifting.others if site.form], as_written)
    z = jax.vmap(lambda x, alpha: lifting.run(walk, model.constants, x, alpha)[1])(x, alpha)

    def size_if_crossed(name: str, own: Array) -> Array:
        is_crossed = KINDS[name].separates(own, own[:1]).any(axis=0) & (name != "cone")
        return is_crossed * jnp.abs(own).max(axis=(0, -1))

    crossed = {key: size_if_crossed(key[2], own) for key, own in z.items()}
    acts = partial(matters, model, crossed, noise=Tolerances.of(x.dtype).amplified_noise)
    return jax.vmap(acts)(x, alpha, holds).any()


def _pairs(system: System, of_variables: Any) -> np.ndarray:
    """With a last axis for the two parts of each kink, in a model with prices."""
    hidden = np.asarray(of_variables)[..., -system.model.layout.hidden :]
    return hidden.reshape(*hidden.shape[:-1], hidden.shape[-1] // 2, 2)


def _effects_of_prices(system: System, w: np.ndarray) -> tuple[bool, bool]:
    """Whether they have moved any minimiser or its end, and whether they have cut short any other
    branch. A gap opens a little before a kink that is concave, or has a negative multiplier."""
    x, y, z, lam0, _ = system.unscaled(w)
    parts, forces = _pairs(system, x), _pairs(system, np.abs(z)).max(axis=-1)
    is_positive = parts > tolerances.ZERO * _pairs(system, system.lengths)
    exerted = np.abs(lam0)[:, None] * prices_of(system.model) * parts.max(axis=-1)
    is_free = _pairs(system, system.model.upper).min(axis=-1) > 0
    opens = is_free & is_positive.any(axis=-1) & (forces < _LEAST_FORCE * exerted)
    weights = (y * np.sign(lam0)[:, None])[:, : system.model.layout.inequalities]
    is_wrong = is_positive.all(axis=-1).any() or opens[np.all(weights >= 0, axis=1)].any()
    return bool(is_wrong), bool(opens.any())
