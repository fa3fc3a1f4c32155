"""From a model as it is written to one whose kinks are lifted."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...backend.trees import is_traced, replace
from ..layout import KinkGroup, Layout
from ..model import Model
from ..program import Program
from ..structure import find_structure, may_be_sparse
from .lifting import Lifting
from .sites import Site, find_sites

Choice = Callable[[Site], bool]
_KEPT = 16  # lifted programs that are remembered


def is_term_of_f(site: Site) -> bool:
    """Such a kink is lifted at once: that keeps a convex problem convex, and needs no test."""
    return site.is_direct and site.is_polyhedral


def only_hurts(site: Site) -> bool:
    return site.hurts and site.is_polyhedral


def with_kinks(model: Model, batched: bool, choose: Choice, priced: bool = False) -> Model:
    """The model that knows its sites, and has the chosen ones lifted."""
    program = model.program
    sites = find_sites(program.jaxpr, model.constants, model.layout.equalities)
    if program.is_plain or not any(site.name for site in sites):
        return model
    lifted = [site for site in sites if site.name and choose(site)]
    lifted += [site for site in sites if lifted and not site.name]
    return _lifted(model, Lifting(program.jaxpr, sites, lifted, priced), batched)


def with_polyhedral_lifted(model: Model) -> Model:
    return with_kinks(model, False, lambda site: site.is_polyhedral, priced=True)


def as_in(model: Model, layout: Layout, saved: Model | None = None) -> Model:
    """With the kinks lifted that are so in a result. Prices are those of its model, or zero."""
    if not layout.kinks:
        return model
    names = {group.name for group in layout.kinks if group.is_lifted}
    model = with_kinks(model, False, lambda site: site.name in names, layout.is_priced)
    if not (layout.is_priced and model.layout.kinks == layout.kinks):
        return model
    if saved is None:
        return with_prices(model, 0 * prices_of(model))
    own = model.program.lifting.own_variables
    lower, upper = (
        np.append(getattr(model, side)[:own], getattr(saved, side)[own:])
        for side in ("lower", "upper")
    )
    prices = prices_of(replace(model, constants=saved.constants))
    return replace(with_prices(model, prices), lower=lower, upper=upper)


def with_all_lifted(model: Model, batched: bool) -> Model:
    """From the result of `with_kinks`. The prices of the gaps are left at one."""
    known = model.program.lifting
    return _lifted(model, _all_lifted(known), batched)


@functools.lru_cache(_KEPT)
def _all_lifted(known: Lifting) -> Lifting:
    lifted = [site for site in known.sites if site.form]
    return Lifting(known.plain, known.sites, lifted, priced=True)


def prices_of(model: Model) -> Any:
    return model.constants[1 - len(model.program.lifting.plain.invars)]


def with_prices(model: Model, prices: Any) -> Model:
    constants = list(model.constants)
    constants[1 - len(model.program.lifting.plain.invars)] = prices
    return replace(model, constants=tuple(constants))


def _lifted(model: Model, lifting: Lifting, batched: bool) -> Model:
    switches = tuple(dict.fromkeys(site.name for site in lifting.sites if not site.form))
    layout = replace(
        model.layout, kinks=_groups(lifting), switches=switches, is_priced=lifting.is_priced
    )
    if not lifting.uses:
        return replace(model, program=model.program.with_lifting(lifting), layout=layout)
    program, own = _program_of(lifting)
    prices = np.ones(lifting.count * lifting.is_priced, model.dtype)
    constants = (*own, prices, *lifting.plain_constants(model.constants))
    if may_be_sparse(layout.variables, batched):
        structure = find_structure(program, constants, layout.variables, layout.constraints)
        program = program.with_structure(structure)
    xp: Any = jnp if is_traced((model.lower, model.upper)) else np
    least = np.concatenate([bounds.ravel() for bounds in lifting.lower.values()]).astype(
        model.dtype
    )
    lower, upper = (
        xp.concatenate([given[: lifting.own_variables], more])
        for given, more in ((model.lower, least), (model.upper, np.full_like(least, np.inf)))
    )
    return replace(
        model, program=program, layout=layout, constants=constants, lower=lower, upper=upper
    )


@functools.lru_cache(_KEPT)
def _program_of(lifting: Lifting) -> tuple[Program, list]:
    jaxpr, own = lifting.traced()
    return Program(jaxpr).with_lifting(lifting), own


def _groups(lifting: Lifting) -> tuple[KinkGroup, ...]:
    names = {site.path: site.name for site in lifting.sites}
    uses = lifting.uses | lifting.other_uses
    return tuple(
        KinkGroup(names[key[0]], key[2], math.prod(shape[:-1]), shape[-1], key in lifting.uses)
        for key, shape in sorted(uses.items())
    )
