"""Find the point that a definition singles out, and differentiate it by the implicit function
theorem. Any order of derivatives is exact."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.routine import full_precision
from ..backend.strictness import lenient
from ..backend.trees import joined
from ..core.points import Points
from ..linalg.matrices import block
from ..model.compile import prepare
from ..model.kinks.models import as_in
from ..model.model import Model
from ..model.problem import Problem
from . import folds, fritz_john, tolerances
from .algebra import algebra
from .corrector import Corrected, correct
from .definitions import Definition, Site, unfolded
from .fritz_john import Local, System
from .watching import watched

# The equations of `definitions`, of a site and of their own data.
Equations = Callable[[Site, Any], Array]


def model_like(problem: Problem, point: Points) -> Model:
    """That of a problem which differs only in its constants from the one that has this point."""
    model = as_in(prepare(problem, point.u, point.alpha, dtype=np.dtype(float))[0], point.layout)
    if not model.layout.fits(point.layout):
        raise ValueError(
            "`problem` has other constraints or bounds than the one on which `point` was found."
        )
    return model


class Found(NamedTuple):
    w: Array
    is_located: Array
    is_feasible: Array  # in the constraints that are not held
    has_signs: Array  # the multipliers of the others are those of a minimiser
    residual: Array
    corrected: Corrected  # of the unfolded system


def find(
    model: Model, known: Definition, equations: Equations, data: Any, steps: int, rough: bool
) -> Found:
    """Newton's method from the known point. If they are `rough`, the equations may be singular."""
    model, known, data = jax.lax.stop_gradient((model, known, data))
    system, sheet, start = unfolded(known.system(model)), known.sheet, jnp.append(known.w, 0.0)

    def close(local: Local) -> tuple[Array, Array]:
        site = _site(system, known, local)
        values, pull_back = jax.vjp(lambda move: equations(site.moved(move), data), site.zero)
        return values, jax.vmap(pull_back)(jnp.eye(len(values)))[0]

    rough = rough and not model.is_sparse
    corrected = correct(system, sheet, start, close, steps, growth=10.0, least_squares=rough)
    local, count = corrected.local, system.lam0_label
    walls = jnp.zeros((2, system.sizes.d))
    gaps = watched(system, sheet, corrected.w, local.lin.value.c, walls)[:count]
    is_held, is_watched = fritz_john.held_labels(sheet), system.watchable(sheet)[:count]
    gaps *= jnp.where(is_held, jnp.sign(system.split(corrected.w).lam0), 1)
    is_broken = is_watched & ~(gaps > -tolerances.RANK)
    is_level = jnp.abs(corrected.w[-1]) <= tolerances.LEAST_STEP
    return Found(
        corrected.w[:-1],
        folds.is_located(system, sheet, corrected) & is_level,
        ~jnp.any(is_broken & ~is_held),
        ~jnp.any(is_broken & is_held),
        fritz_john.relative_error(system, sheet, local),
        corrected,
    )


def _site(system: System, known: Definition, local: Local) -> Site:
    matrices = algebra(jax.lax.stop_gradient(system), known.sheet, local)
    return Site(system, local.w, matrices, matrices.border())


def with_derivatives(
    model: Model, found: Definition, equations: Equations, data: Any, rough: bool
) -> Array:
    """The w of a point that has been found, as a function of the model and the data."""
    return _root((model, data), jax.lax.stop_gradient(found), equations=equations, rough=rough)


@eqx.filter_custom_jvp
def _root(given: tuple[Model, Any], found: Definition, **_: Any) -> Array:
    return found.w


@_root.def_jvp
@lenient
def _(primals: tuple, tangents: tuple, **options: Any) -> tuple[Array, Array]:
    """So that the equations are traced only where derivatives are wanted."""
    given, found = primals
    with full_precision():
        return eqx.filter_jvp(functools.partial(_by_root, found, **options), (given,), tangents[:1])


def _by_root(
    found: Definition, given: tuple[Model, Any], equations: Equations, rough: bool
) -> Array:
    model, data = given
    system = unfolded(found.system(model))
    frozen = jax.lax.stop_gradient(system)
    local = fritz_john.linearise_system(frozen, found.sheet, jnp.append(found.w, 0.0))
    site, still = _site(system, found, local), _site(frozen, found, local)
    added = still.gradients(lambda there: equations(there, jax.lax.stop_gradient(data)))
    matrix = block([[local.matrix], [added]])

    def errors(change: Array) -> Array:
        there = site.moved(change)
        return joined([there.errors(), equations(there, data)])

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        return still.solve(times, matrix, right, may_be_singular=rough)

    return site.moved(jax.lax.custom_root(errors, site.zero, lambda _, root: root, solve)).w[:-1]
