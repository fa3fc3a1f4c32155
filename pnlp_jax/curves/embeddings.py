"""Embed a problem without parameters in a family that is trivial at t = 0 and is it at t = 1."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..backend.strictness import lenient
from ..model.bounds import without_parameter
from ..model.checks import require_positive, require_problem
from ..model.compile import prepare
from ..model.model import Model
from ..model.origin import remember
from ..model.problem import Problem
from ..model.soft import written_out
from .perturb import random_terms


class _Part(eqx.Module):
    """One function of an embedded problem."""

    model: Model
    x0: Array
    radius_squared: Any
    perturbation: Any
    seed: int | None = eqx.field(static=True)  # None for no perturbation
    formula: Callable[..., Array] = eqx.field(static=True)  # one of the methods below

    @lenient
    def __call__(self, u: PyTree, t: Array) -> Array:
        x = ravel_pytree(u)[0]
        return self.formula(self, x, t, *self._original(x))

    def _original(self, x: Array) -> tuple[Array, Array, Array]:
        f, c = self.model.values(x, jnp.zeros(0, x.dtype))
        return f, c[: self.model.layout.inequalities], c[self.model.layout.inequalities :]

    def _noise(self, x: Array, rows: int | None) -> Array | float:
        if self.seed is None:
            return 0.0
        return self.perturbation * random_terms(x, rows, (self.seed, rows or 0))

    def objective(self, x: Array, t: Array, f: Array, g: Array, h: Array) -> Array:
        return t * f + (1 - t) * (jnp.sum((x - self.x0) ** 2) + self._noise(x, None))

    def shifted_g(self, x: Array, t: Array, f: Array, g: Array, h: Array) -> Array:
        return g + (t - 1) * jnp.abs(self._original(self.x0)[1])

    def shifted_h(self, x: Array, t: Array, f: Array, g: Array, h: Array) -> Array:
        return h + (t - 1) * self._original(self.x0)[2]

    def relaxed(self, x: Array, t: Array, f: Array, g: Array, h: Array) -> Array:
        rows = jnp.concatenate([h, g, -jnp.sum(h, keepdims=True)[: h.size]])
        rows = t * rows + (t - 1) * (1 - self._noise(x, rows.size))
        before, after = jnp.split(rows, [h.size + g.size])
        return jnp.concatenate([before, (x @ x - self.radius_squared)[None], after])


def _model_of(problem: Problem, u0: PyTree) -> tuple[Model, Array]:
    require_problem(problem)
    problem = written_out(problem)
    model, x0, alpha = prepare(problem, u0, None)
    remember(model, problem)
    return model, jnp.clip(x0, *model.bounds(alpha))


def _names(problem: Problem) -> dict[str, tuple[str, ...]]:
    return {key: names for key, names in problem.names if key == "u"}


@lenient
def standard_embedding(problem: Problem, u0: PyTree) -> Problem:
    """Embed a problem in a family that `u0` solves at t = 0, and that is the problem at t = 1.

    Within the problem's bounds, the family is::

        minimise    t f(u) + (1 - t) |u - u0|^2
        subject to  g(u) + (t - 1) |g(u0)| <= 0
                    h(u) + (t - 1) h(u0)    = 0

    Its feasible set may be empty for some t before 1, which `modified_embedding` avoids.

    Args:
        problem: A problem that does not use its parameter.
        u0: The start. It need not be feasible, and is moved into the bounds.

    Returns:
        A `Problem` whose parameter is t, for `trace` or `explore`.

    Example:
        >>> line = pn.Problem(lambda u, _: u[0], h=lambda u, _: u[0] - u[1])
        >>> family, u0 = pn.standard_embedding(line, [1.0, 0.0]), jnp.array([1.0, 0.0])
        >>> family.h(u0, 0.0).tolist(), family.h(u0, 1.0).tolist()
        ([0.0], [1.0])

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990).

        The paper on the modified standard embedding and ``JUMP II*``, section 3.
    """
    model, x0 = _model_of(problem, u0)
    formulas = _Part.objective, _Part.shifted_g, _Part.shifted_h
    f, g, h = (_Part(model, x0, 0, 0, None, formula) for formula in formulas)
    layout = model.layout
    rows = g if layout.inequalities else None, h if layout.equalities else None
    return Problem(f, *rows, *without_parameter(problem, model.layout.u), names=_names(problem))


@lenient
def modified_embedding(
    problem: Problem, u0: PyTree, radius_squared: float, *, perturbation: float = 0.0, seed: int = 0
) -> Problem:
    """Embed a problem in a family that `u0` solves at t = 0, and that stays feasible up to t = 1.

    Within the problem's bounds, the family has inequalities alone::

        minimise    t f(u) + (1 - t) |u - u0|^2
        subject to  t h(u) + t - 1         <= 0
                    t g(u) + t - 1         <= 0
                    |u|^2 - radius_squared <= 0
                    -t sum(h(u)) + t - 1   <= 0    if there are equalities

    If the problem has a feasible point in the ball, so has the family for every t in [0, 1].

    Args:
        problem: A problem that does not use its parameter.
        u0: The start, inside the ball.
        radius_squared: The squared radius of the ball, which keeps the feasible set compact.
        perturbation: The size of random quadratic and affine terms, fading with 1 - t, that
            make the family generic for t < 1.
        seed: Chooses those terms.

    Returns:
        A `Problem` whose parameter is t, for `trace` or `explore`. Its rows of g are in the order
        above.

    Raises:
        ValueError: If `u0` lies outside the ball.

    Example:
        >>> line = pn.Problem(lambda u, _: u[0], h=lambda u, _: u[0] - u[1])
        >>> pn.modified_embedding(line, [1.0, 0.0], 4.0).g(jnp.array([1.0, 0.0]), 0.5).tolist()
        [0.0, -3.0, -1.0]

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990).

        The paper on the modified standard embedding and ``JUMP II*``, section 3.
    """
    require_positive(radius_squared=radius_squared, perturbation=perturbation or None)
    model, x0 = _model_of(problem, u0)
    size = x0 @ x0
    if not isinstance(size - radius_squared, jax.core.Tracer) and not size < radius_squared:
        raise ValueError(
            f"`u0` lies outside the ball: |u0|^2 = {float(size):.6g}, but `radius_squared` = "
            f"{radius_squared}. Raise `radius_squared`, or start nearer to zero."
        )
    numbers = jnp.asarray(radius_squared, x0.dtype), jnp.asarray(perturbation, x0.dtype)
    f, g = (
        _Part(model, x0, *numbers, seed if perturbation else None, formula)
        for formula in (_Part.objective, _Part.relaxed)
    )
    return Problem(f, g, None, *without_parameter(problem, model.layout.u), names=_names(problem))
