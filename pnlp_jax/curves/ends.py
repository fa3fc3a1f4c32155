"""From the ends of the modified embedding's curves to critical points of the problem itself."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import replace, take
from ..continuation import tolerances
from ..continuation.fritz_john import System, held_labels
from ..continuation.kinks import with_every_kink
from ..continuation.queries import Examined
from ..continuation.report import distinct, fields_of, is_kept, no_points
from ..continuation.scales import scaled_system
from ..continuation.seeds import seed_points
from ..core.points import Points
from ..model.compile import prepare
from ..model.layout import Layout
from ..model.model import Model
from ..model.problem import Problem

_LANES = 8
_SAME_END = 1e-5


class _WithBall(eqx.Module):
    """A model with the ball as its first row, and an idle parameter."""

    model: Model
    radius_squared: Array

    def f(self, x: Array, _: Any) -> Array:
        return self.model.values(x, jnp.zeros(0))[0]

    def g(self, x: Array, _: Any) -> Array:
        u = x[: self.model.layout.u.size]
        rows = self.model.values(x, jnp.zeros(0))[1][: self.model.layout.inequalities]
        return jnp.append(u @ u - self.radius_squared, rows)

    def h(self, x: Array, _: Any) -> Array:
        return self.model.values(x, jnp.zeros(0))[1][self.model.layout.inequalities :]

    def as_model(self) -> Model:
        layout = self.model.layout
        bounds = self.model.bounds(jnp.zeros(0)) if layout.has_any_bounds else ()
        within = prepare(Problem(self.f, self.g, self.h, *bounds), np.zeros(layout.variables), 0.0)
        rows: dict[str, Any] = {
            "inequalities": layout.inequalities + 1,
            "row_names": None,
            "g": None,
        }
        return replace(within[0], layout=replace(layout, alpha=within[0].layout.alpha, **rows))


def polished_ends(
    model: Model, x0: Any, ends: Examined, radius_squared: float
) -> tuple[Points, np.ndarray]:
    """The distinct ones by rising f, and whether the ball holds each."""
    x, alpha = ends.w[:, : model.layout.u.size], np.zeros(1)
    x, lowest = (x, np.argmin(ends.f)) if len(x) else (x0[None, : x.shape[1]], 0)
    model = with_every_kink(model, model.layout.with_slacks(x[lowest]), alpha[:0])
    if model.layout.variables > model.layout.u.size:
        x, c = jax.device_get(_completed(model, x))
    else:
        c = np.zeros((len(x), model.layout.constraints))  # only soft rows need their values
    within = _WithBall(model, jnp.asarray(radius_squared)).as_model()
    system = scaled_system(within, x[lowest], alpha, np.ones(1))
    polished = no_points(system)
    if len(ends.f):
        held = _held(system, model.layout, ends, x, c)
        polished, moved = seed_points(system, x, 0 * x[:, :1], held, _LANES)
        polished = take(polished, np.isfinite(moved) & is_kept(system, polished, "critical"))
    polished = take(polished, distinct(system, polished, _SAME_END))

    fields = fields_of(system, polished)
    on_ball = polished.sheet.active[:, 0] & (np.abs(fields["fritz_john"].mu[:, 0]) > 1e-12)
    fields |= {
        "alpha": None,
        "mu": fields["mu"][:, 1:],
        "active": fields["active"][:, 1:],
        "fritz_john": replace(fields["fritz_john"], mu=fields["fritz_john"].mu[:, 1:]),
        "layout": model.layout,
    }
    return jax.device_put(Points(**fields)), on_ball


@kernel
def _completed(model: Model, us: Array) -> tuple[Array, Array]:
    """Each u with its slacks and hidden variables, and the rows there."""

    def one(u: Array) -> tuple[Array, Array]:
        x = model.with_least_slacks(u, u[:0])
        return x, model.values(x, u[:0])[1]

    return jax.vmap(one)(us)


def _held(system: System, layout: Layout, ends: Examined, x: Any, c: Any) -> np.ndarray:
    """What is active in the problem with the ball. The embedding says so for the hard rows and the
    user's bounds. It moves no kink, so for the rest the values do."""
    theirs, n = held_labels(ends.sheet), layout.u.size
    hard = np.delete(np.arange(layout.inequalities + layout.equalities), layout.slack_rows)
    g = hard[hard < layout.inequalities]
    rows = (np.abs(c) <= tolerances.ZERO * system.c_scale[1:]) & ~layout.is_equality
    rows[:, g] = theirs[:, len(hard) - len(g) : len(hard)]
    lower, upper = (side[:, :n] for side in np.hsplit(theirs[:, ends.sheet.active.shape[1] :], 2))
    is_zero = (x <= tolerances.ZERO * system.least_sizes) & (system.model.lower == 0)
    ball = theirs[:, len(hard), None]
    return np.hstack([ball, rows, lower, is_zero[:, n:], upper, np.zeros_like(is_zero[:, n:])])
