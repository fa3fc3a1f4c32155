"""Random perturbations that make a problem generic."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.strictness import lenient
from ..backend.trees import Packing
from ..model.checks import require_positive, require_problem
from ..model.problem import Function, Problem
from ..model.soft import beneath_penalty


def random_terms(x: Array, rows: int | None, seed: Any) -> Array:
    """``b.x + x'Ax`` if `rows` is None, else ``c + Dx``, with standard normal coefficients."""
    normal = np.random.default_rng(seed).normal
    if rows is None:
        linear, square = (normal(size=(x.size,) * k).astype(x.dtype) for k in (1, 2))
        return linear @ x + x @ square @ x
    return normal(size=rows).astype(x.dtype) + normal(size=(rows, x.size)).astype(x.dtype) @ x


def flat_rows(value: PyTree) -> Array:
    return jnp.concatenate([jnp.zeros(0)] + [jnp.ravel(leaf) for leaf in jax.tree.leaves(value)])


class _Perturbed(eqx.Module):
    function: Function
    size: ArrayLike
    seed: tuple[int, int] = eqx.field(static=True)
    is_objective: bool = eqx.field(static=True)

    @lenient
    def __call__(self, u: PyTree, alpha: PyTree) -> PyTree:
        value, x = self.function(u, alpha), ravel_pytree(u)[0]
        if self.is_objective:
            return value + self.size * random_terms(x, None, self.seed)
        rows = flat_rows(value)
        return Packing.of(value).unpack(rows + self.size * random_terms(x, rows.size, self.seed))


@lenient
def perturb(problem: Problem, size: float = 1e-6, *, seed: int = 0) -> Problem:
    """Make a nearby problem whose singular points are, almost surely, of the generic types.

    A random quadratic ``b.u + u'Au`` is added to f, and a random affine function to each row of
    g and h. Bounds are left as they are. That removes bifurcations, ties and repeated
    constraints, and leaves the types of `Singularity`.

    Args:
        problem: The problem.
        size: The standard deviation of the coefficients, in the problem's own units.
        seed: Chooses the coefficients.

    Returns:
        A `Problem` with the same variables, parameters and names. Kinks stay where they are,
        and the rows of a softened problem stay soft.

    Example:
        >>> pitchfork = pn.Problem(lambda u, t: u**4 / 4 - t * u**2 / 2)
        >>> generic = pn.perturb(pitchfork, 1e-3)
        >>> len(pn.trace(generic, 0.0, -1.0, (-1.0, 1.0)).singular)  # the bifurcation is gone
        0

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990).

        The paper on the modified standard embedding and ``JUMP II*``, section 3.
    """
    require_positive(size=size)
    require_problem(problem)
    return beneath_penalty(problem, lambda written: _perturbed(written, size, seed))


def _perturbed(problem: Problem, size: float, seed: int) -> Problem:
    f, g, h = (
        None if function is None else _Perturbed(function, size, (seed, k), k == 0)
        for k, function in enumerate((problem.f, problem.g, problem.h))
    )
    return Problem(f, g, h, problem.lower, problem.upper, names=dict(problem.names))  # type: ignore[arg-type]
