"""The nearest point of a boundary, found again on a changed model and differentiated.

It meets Lagrange's conditions. They are written with d - 1 fixed planes across the boundary, or
walls of the box: the point is nearest where the multiplier of each plane is zero.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import control
from ..backend.kernel import kernel
from ..backend.trees import joined, replace
from ..linalg.matrices import block, largest
from ..model.model import Model
from . import tolerances
from .definitions import Definition, Site, at_parameters, on_event
from .implicit import find, with_derivatives

_NEWTON_STEPS = 30


class NearestPoint(eqx.Module):
    definition: Definition  # at a switch, of both minimisers
    planes: Any  # their normals, in units of the metric: for w, or at a switch for alpha
    walls: Any  # for each plane the wall that it is, lower ones first, or -1
    centre: Any
    units: Any
    box: Any

    def offset(self, alpha: Array) -> Array:
        return (alpha - self.centre) / self.units

    @property
    def alpha(self) -> Array:
        return self.definition.w.reshape(-1)[-len(self.centre) :]

    @property
    def alpha_scale(self) -> Array:
        return self.definition.alpha_scale.reshape(-1)[-len(self.centre) :]

    def pull(self, alpha: Array) -> Array:
        """The gradient of the squared distance in the scaled alpha, up to a factor."""
        slopes = self.alpha_scale / self.units
        return self.offset(alpha) * slopes / (slopes @ slopes)

    def conditions(self, alpha: Array, multipliers: Array) -> Array:
        """A wall either holds the point or has no multiplier."""
        gaps = jnp.ravel(jnp.stack([alpha - self.box[0], self.box[1] - alpha]) / self.alpha_scale)
        return jnp.minimum(multipliers, jnp.where(self.walls < 0, jnp.inf, gaps[self.walls]))

    def is_least(self, moves: Array) -> Array:
        """Whether the distance has a minimum there. `moves` are the changes that raise each of the
        `conditions` by one, so the planes' rates along them are the inverse Hessian."""
        is_free = self.walls < 0
        inverse = jnp.where(is_free & is_free[:, None], moves, jnp.eye(len(moves)))
        return jnp.all(jnp.linalg.eigvalsh(inverse) > 0) if len(moves) else jnp.array(True)


@kernel
def margin(model: Model, near: NearestPoint) -> Array:
    """The distance, negative once the boundary has passed the centre. NaN if it is not found."""
    locate = switch if near.definition.w.ndim > 1 else _on_event
    offset = near.offset(locate(model, near))
    return jnp.where(offset @ near.offset(near.alpha) < 0, -1, 1) * jnp.linalg.norm(offset)


def _on_event(model: Model, near: NearestPoint) -> Array:
    known, d = near.definition, len(near.centre)
    found = find(model, known, _nearest_on_event, near, _NEWTON_STEPS, rough=False)
    planes = _for_unknowns(known.system(model), known, near.planes)
    is_found = found.is_located & near.is_least(planes @ found.corrected.tangents[2:].T)
    w = with_derivatives(model, replace(known, w=found.w), _nearest_on_event, near, rough=False)
    return w[-d:] * jnp.where(is_found, 1.0, jnp.nan)


def _for_unknowns(system: Any, known: Definition, planes: Array) -> Array:
    """With a zero for the tilt."""
    sheet = jax.tree.map(jnp.asarray, known.sheet)
    return jnp.pad(system.reduce(sheet, jnp.asarray(planes)), [(0, 0), (0, 1)])


def _nearest_on_event(site: Site, near: NearestPoint) -> Array:
    known, d, across = near.definition, len(near.centre), near.pull(near.alpha)
    event = functools.partial(
        on_event, label=known.label, across=across / largest(across).clip(1e-300)
    )
    if d == 1:
        return event(site)
    alpha = site.w[-d - 1 : -1]
    planes = _for_unknowns(known.system(site.system.model), known, near.planes)
    added = jnp.vstack([site.gradients(event), planes])
    multipliers = site.solve(
        lambda change: joined([site.rate(change), added @ change]),
        block([[site.matrices.local.matrix], [added]]),
        site.zero.at[-d - 1 : -1].set(near.pull(alpha)),
        transposed=True,
    )
    return joined([event(site), near.conditions(alpha, multipliers[1 - d :])])


class _Search(NamedTuple):
    pair: Definition
    alpha: Array
    inverse: Array  # of the equations' Jacobian
    change: Any
    is_sound: Any
    steps: Any


@kernel
def switch(model: Model, near: NearestPoint) -> Array:
    """The nearest alpha at which both minimisers have the same f, or NaN. By Newton's method in
    alpha, with the two corrected at each step."""
    fixed = jax.lax.stop_gradient(model)

    def step(last: _Search) -> _Search:
        def corrected(known: Definition) -> tuple[Definition, Array]:
            found = find(fixed, known, at_parameters, last.alpha, _NEWTON_STEPS, rough=False)
            return replace(known, w=found.w), found.is_located & found.is_feasible & found.has_signs

        pair, are_sound = jax.lax.map(corrected, last.pair)
        value, times = jax.linearize(functools.partial(_at_switch, fixed, pair, near), last.alpha)
        moves = jnp.linalg.inv(jax.lax.map(times, jnp.diag(near.alpha_scale)).T)
        change = -moves @ value
        is_sound = are_sound.all() & near.is_least(near.planes @ moves[:, 1:])
        alpha, inverse = last.alpha + change * near.alpha_scale, near.alpha_scale[:, None] * moves
        return _Search(pair, alpha, inverse, largest(change), is_sound, last.steps + 1)

    def goes_on(last: _Search) -> Array:
        return (last.change > tolerances.WATCH_NOISE) & (last.steps < _NEWTON_STEPS)

    start = _Search(near.definition, near.alpha, jnp.eye(len(near.centre)), jnp.inf, False, 0)
    pair, alpha, inverse, change, is_sound, _ = control.while_loop(goes_on, step, start)

    def solve(times: Any, right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            times, right, lambda _, v: inverse @ v, lambda _, v: v @ inverse
        )

    errors = functools.partial(_at_switch, model, pair, near)
    alpha = jax.lax.custom_root(errors, alpha, lambda _, root: root, solve)
    x = pair.w[:, : len(model.lower)]
    are_two = largest((x[0] - x[1]) / pair.system(model).size_of(x)[0]) > tolerances.GRAZING
    return alpha * jnp.where(is_sound & are_two & (change <= tolerances.ZERO), 1.0, jnp.nan)


def _at_switch(model: Model, pair: Definition, near: NearestPoint, alpha: Array) -> Array:
    """The equations of a switch, for minimisers that have been corrected at this alpha."""

    def value_and_slope(found: Definition) -> tuple[Array, Array]:
        system = found.system(model)
        x, y, _, lam0, _ = system.unscaled(
            with_derivatives(model, found, at_parameters, alpha, False)
        )

        def lagrangian(alpha: Array) -> tuple[Array, Array]:
            f, c = model.values(system.pinned(found.sheet, x, alpha), alpha)
            return f + y @ c / lam0, f

        slope, f = jax.grad(lagrangian, has_aux=True)(alpha)
        return f / found.f_scale, slope / found.f_scale

    f, slopes = jax.lax.map(value_and_slope, pair)
    normals = jnp.vstack([(slopes[1] - slopes[0]) * near.alpha_scale, near.planes])
    multipliers = jnp.linalg.solve(normals.T, near.pull(alpha))[1:]
    return joined([f[1:] - f[:1], near.conditions(alpha, multipliers)])
