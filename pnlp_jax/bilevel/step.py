"""One step of the trust-region method: model the penalty function, and try to lower it.

The classical method has four kinds of step, for four kinds of point. Here one convex model
yields the first two, a Cauchy step across the breakpoints and the dropping of activities.
`trials` adds negative curvature and Newton's step, and the penalty function picks among them.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.scaling import Scale
from ..core.trust_region import NO_VERDICT, next_radius
from ..linalg.matrices import largest
from ..model.linearisation import Linearisation
from .model_step import model_step
from .penalty import Penalty
from .trials import Quadratic, best_trial

_STATIONARY = 1e-10  # predicted decrease, for each unit of radius and of the penalty's weight
_SUFFICIENT = 1e-4  # share of the predicted decrease that a step must bring
_ROUNDING = 1e-15
_POLISH_LENGTH = 1e-3
_MAX_RADIUS = 8.0
_EXACT = 1e-8  # relative error of a prediction
_FLAT = 1e-13  # of the Hessian's largest entry


class Step(eqx.Module):
    """The best trial, and what the model promised. Everything is scaled."""

    d: Array
    merit: Array
    rows: Array
    multipliers: Array
    gain: Array
    predicted: Array  # the gain that the model expects of its own step
    bound: Array  # the same if the pairs keep to their choices, some of which may be relaxed
    model_length: Array
    rows_ahead: Array  # linearised, after the model's step
    leaves_feasibility: Array  # the step is long, and away from feasibility
    noise: Array  # in the penalty function
    negligible: Array  # a gain
    is_inside: Array  # the trust region did not bound the model's step

    @property
    def length(self) -> Array:
        return largest(self.d)

    @property
    def descends(self) -> Array:
        return self.gain > jnp.maximum(_SUFFICIENT * self.predicted, self.negligible)

    @property
    def arrives(self) -> Array:
        """The model was exact, as for a quadratic program, so its minimum is the penalty's."""
        is_exact = jnp.abs(self.gain - self.bound) <= _EXACT * self.bound
        return self.descends & self.is_inside & is_exact

    @property
    def polishes(self) -> Array:
        """Newton's last steps gain too little to count, but they bring the last digits. After a
        distant start, which sets the scale of F, they need not even be short."""
        is_short = self.length <= _POLISH_LENGTH
        return (self.gain > self.noise) | (self.gain >= -self.noise) & is_short


def scaled_model(lin: Linearisation, multipliers: Array, scale: Scale) -> Quadratic:
    return Quadratic(
        lin.value.f / scale.f,
        lin.objective_gradient(multipliers) * scale.x / scale.f,
        scale.x[:, None] * lin.hessian * scale.x / scale.f,
        lin.value.c / scale.c,
        lin.jacobian * scale.x / scale.c[:, None],
    )


def try_step(penalty: Penalty, w: Array, local: Quadratic, choice: Array, radius: Array) -> Step:
    """Find a step from w on the convex model that `choice` selects."""
    terms, weight = penalty.terms, penalty.weight
    convex = _convex_part(local.hessian)
    pieces = terms.pieces(choice)
    cauchy = model_step(
        local.slope / weight,
        convex * radius / weight,
        pieces,
        terms.gather(local.rows) / radius,
        terms.gather(local.jacobian),
    )
    d = cauchy.d * radius
    ahead = local.rows + local.jacobian @ d
    smooth_gain = -local.slope @ d - d @ convex @ d / 2
    violation, chosen_ahead = penalty.violation(local.rows), jnp.sum(terms.values(ahead, choice))

    merit = local.value + weight * violation
    magnitude = jnp.abs(local.jacobian) @ (jnp.abs(w) / penalty.scale.x) + jnp.abs(local.rows)
    noise = _ROUNDING * (jnp.abs(merit) + weight * jnp.sum(magnitude) + largest(local.slope))
    trial = best_trial(penalty, w, local, pieces, cauchy, radius, noise)
    return Step(
        d=trial.d,
        merit=trial.merit,
        rows=trial.rows,
        multipliers=trial.multipliers,
        gain=merit - trial.merit,
        predicted=smooth_gain + weight * (violation - penalty.violation(ahead)),
        bound=smooth_gain + weight * (violation - chosen_ahead),
        model_length=largest(d),
        rows_ahead=ahead,
        leaves_feasibility=(largest(trial.d) > radius / 2)
        & (chosen_ahead > jnp.maximum(violation, 1e-6)),
        noise=noise,
        negligible=_STATIONARY * weight * radius + 10 * noise,
        is_inside=largest(cauchy.d) < 0.99,
    )


def radius_after(step: Step, radius: Array) -> Array:
    counts = step.predicted > step.negligible
    share = jnp.where(counts, step.gain / step.predicted, jnp.where(step.descends, 1.0, NO_VERDICT))
    # It is the model's own step that has failed, whichever trial was best.
    length = jnp.where(share < NO_VERDICT, step.model_length, step.length)
    return next_radius(radius, length, share, _MAX_RADIUS)


def _convex_part(hessian: Array) -> Array:
    hessian = jnp.nan_to_num(hessian, posinf=0, neginf=0)
    shift = _FLAT * largest(hessian.ravel()) + jnp.finfo(hessian.dtype).tiny
    shifted = hessian + shift * jnp.eye(len(hessian))

    def clipped() -> Array:
        eigenvalues, vectors = jnp.linalg.eigh(hessian)
        return vectors * jnp.maximum(eigenvalues, 0.0) @ vectors.T

    return jax.lax.cond(jnp.isfinite(jnp.linalg.cholesky(shifted)).all(), lambda: shifted, clipped)
