"""Where a point lies with respect to the kinks and the jumps of its model."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.trees import joined
from ..model import Model
from .kinds import KINDS, Kind
from .lifting import as_written, flat
from .sites import Site
from .walk import Key, Walk

_DIRECTIONS = 2  # random ones, along which the size of an argument's terms is estimated
_FURTHER = 100  # steps, to which the change of a slope over one is compared
_SAMPLES = 5  # points at which two functions are compared
_LOOSENING = 1e-2  # of a kink's value, as a share of its argument's terms: see `matters`


def with_terms(model: Model, walk: Walk, x: Array, size: Array, alpha: Array) -> tuple[dict, dict]:
    """The arguments of each use, and by how much each kink's change when x moves by `size`."""
    lifting, random = model.program.lifting, np.random.default_rng(0)
    shape = _DIRECTIONS, lifting.own_variables
    shares = (random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape)).astype(x.dtype)

    def arguments(x: Array) -> dict:
        return lifting.run(walk, model.constants, x, alpha)[1]

    x, moves = x[: shape[1]], shares * size[: shape[1]]
    z, changes = jax.vmap(lambda move: jax.jvp(arguments, (x,), (move,)), out_axes=(None, 0))(moves)
    return z, jax.tree.map(lambda dz: jnp.abs(jnp.nan_to_num(dz, posinf=0)).max((0, -1)), changes)


def terms_of(model: Model, alpha: Array, x: Array, size: Array) -> Array:
    """The scale of each kink's argument, in a model with all of them lifted."""
    walk = Walk(model.program.lifting.lifted, as_written, with_trees=True)
    z, changes = with_terms(model, walk, x, size, alpha)
    return flat(jax.tree.map(lambda z, change: jnp.abs(z).max(axis=-1) + change, z, changes))


def implied_sides(model: Model, alpha: Array, x: Array, size: Array) -> Array:
    """For each lifted kink, the sign that its argument has at all feasible points, or else 0.

    That is known where the argument is a multiple of a constraint, as at the end of a table. Two
    functions whose values at a few random points are in proportion are so everywhere.
    """
    lifting = model.program.lifting
    points = (
        x + np.random.default_rng(0).uniform(-0.1, 0.1, (_SAMPLES, len(x))).astype(x.dtype) * size
    )
    (_, c), uses = jax.vmap(lambda x: lifting.arguments(model.constants, x, alpha))(points)
    z = jax.vmap(lambda uses: lifting.each_kink(lambda _, z: z[..., 0], uses))(uses).astype(x.dtype)
    lower, upper = (bound[: len(x)] for bound in model.bounds(alpha))
    limits = joined([c, lower - points, points - upper], axis=1)

    def shape(values: Array) -> Array:
        return jnp.nan_to_num(values * jnp.sign(values[0]) / jnp.abs(values).sum(axis=0), nan=2.0)

    own, known = shape(z), shape(limits)
    order = jnp.argsort(known[0])
    spread = jnp.finfo(x.dtype).eps ** 0.5 * jnp.ptp(own, axis=0)
    nearest = order[jnp.minimum(jnp.searchsorted(known[0, order], own[0] - spread), len(order) - 1)]
    matches = jnp.all(jnp.abs(own - known[:, nearest]) < spread, axis=0) & lifting.is_split
    return jnp.where(matches, -jnp.sign(z[0] * limits[0, nearest]), 0).astype(jnp.int32)


def touching(
    model: Model, sites: Sequence[Site], x: Array, size: Array, alpha: Array, tolerance: float
) -> dict[Key, Array]:
    """For each kink that the point is on, the terms of its argument. For the others, zero."""
    walk = Walk([site for site in sites if site.form], as_written)
    z, terms = with_terms(model, walk, x, size, alpha)
    return {
        key: jnp.where(KINDS[key[2]].distance(z[key]) <= tolerance * own, own, 0.0)
        for key, own in terms.items()
    }


def matters(
    model: Model, touched: dict, x: Array, alpha: Array, holds: Array, noise: float
) -> Array:
    """Whether the values of the `touched` kinks have any effect on f, or on a row that `holds`."""
    lifting = model.program.lifting

    def loosened(kind: Kind, z: Array, more: Array) -> tuple[Array, None]:
        return as_written(kind, z)[0] + more[..., None], None

    def values(share: Array) -> Array:
        random = np.random.default_rng(0)
        given = {
            key: share * random.uniform(0.5, 1.5, own.shape).astype(own.dtype) * own
            for key, own in touched.items()
        }
        walk = Walk([site for site in lifting.others if site.form], loosened)
        (f, c), _ = lifting.run(walk, model.constants, x, alpha, given)
        return joined([f[None], jnp.where(holds, c, 0.0)])

    before, after = jax.vmap(values)(jnp.array([0.0, _LOOSENING], x.dtype))
    return ~jnp.all(jnp.abs(after - before) <= noise * jnp.abs(before))


def slopes_jump(
    model: Model, x: Array, step: Array, alpha: Array, holds: Array, noise: float
) -> Array:
    """Whether f, or a row that `holds`, has a true kink within that step of x. Those of its parts
    may cancel, as in Huber's loss. A smooth slope changes in proportion to the step."""
    lifting = model.program.lifting
    step *= np.random.default_rng(0).uniform(-1, 1, len(x)).astype(x.dtype)

    def slopes(share: Array) -> Array:
        _, (f, c) = jax.jvp(
            lambda x: lifting.true_values(model.constants, x, alpha), (x + share * step,), (step,)
        )
        return joined([f[None], jnp.where(holds, c, 0.0)])

    found = jax.vmap(slopes)(jnp.array([1, -1, _FURTHER, -_FURTHER], x.dtype))
    near, far = jnp.abs(found[::2] - found[1::2])
    return ~jnp.all(near <= far / _FURTHER**0.5 + noise * jnp.abs(found[0]))


class Crossed(NamedTuple):
    has_edge: Array  # at which an operation takes another formula
    has_apex: Array  # of a norm, whose argument turns sharply


def crossings(model: Model, alpha: Array, start: Array, end: Array) -> dict[Key, Array]:
    """For each use that is not lifted, whether the way between two points crosses it."""
    lifting = model.program.lifting

    def records(x: Array) -> dict:
        return lifting.run(Walk(lifting.others, as_written), model.constants, x, alpha)[1]

    return {
        key: jnp.any(KINDS[key[2]].separates(*pair) if key[2] else pair[0] != pair[1])
        for key, pair in jax.vmap(records)(jnp.stack([start, end])).items()
    }


def between(model: Model, alpha: Array, start: Array, end: Array) -> Crossed:
    found = crossings(model, alpha, start, end)
    cones = {key: flag for key, flag in found.items() if key[2] == "cone"}
    edges = {key: flag for key, flag in found.items() if key not in cones}
    return Crossed(jnp.any(flat(edges)), jnp.any(flat(cones)))


def with_exact_zeros(model: Model, x: Array, alpha: Array, eps: float) -> Array:
    """Without the rounding in variables that a held kink sets to zero."""
    lifting, noise = model.program.lifting, 16 * eps
    largest = jnp.maximum(jnp.abs(x[: lifting.own_variables]).max(), eps**0.25)
    is_zero = {
        key: KINDS[key[2]].is_zero(own, eps * largest) for key, own in lifting.hidden(x).items()
    }
    held = {key: KINDS[key[2]].holds(flags)[..., None] for key, flags in is_zero.items()}
    z, change = jax.linearize(lambda x: lifting.arguments(model.constants, x, alpha)[1], x)
    shares = np.random.default_rng(0).uniform(1, 2, x.shape).astype(x.dtype)
    # Where no terms cancel, each is as small as their sum.
    vanishes = jax.tree.map(
        lambda z, terms, held: (held & (z != 0) & (jnp.abs(terms) <= 4 * jnp.abs(z))).astype(
            z.dtype
        ),
        z,
        change(x * shares),
        held,
    )
    weights = jax.tree.map(
        lambda v: v * np.random.default_rng(1).uniform(1, 2, v.shape).astype(v.dtype), vanishes
    )
    (slopes,) = jax.linear_transpose(change, x)(weights)
    is_noise = (jnp.abs(slopes) > 0) & (jnp.abs(x) <= noise * jnp.maximum(largest, 1.0))
    is_noise = joined([is_noise[: lifting.own_variables], flat(is_zero)])
    lower, upper = model.bounds(alpha)
    return jnp.where(is_noise & (lower <= 0) & (upper >= 0), 0.0, x)
