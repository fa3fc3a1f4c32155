"""A model at given parameters: what the local solvers minimise, one at a time or one in each lane.

The lanes are the last axis of every array that differs among them. Without lanes there is no such
axis, and the same code serves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..backend.trees import joined, replace
from ..linalg.dense import Dense
from ..linalg.matrices import Matrix, Sparse, gather, largest, times, transpose_times, without
from ..linalg.system import Factor, SaddlePointSystem
from . import lanewise
from .kinks.measures import Crossed, between
from .layout import Layout, without_minus_infinity
from .linearisation import Evaluation, Linearisation
from .model import Direction, Model


class Data(NamedTuple):
    """The model and its parameters, with the parts that do not depend on x, if there are any."""

    model: Model
    alpha: Array
    jacobian: Matrix | None = None  # of constraints that are all affine
    offset: Array | None = None  # their values at zero
    hessian: Matrix | None = None  # of a quadratic objective under such constraints
    slope: Array | None = None  # its gradient at zero
    bounds: tuple[Array, Array] | None = None  # at this alpha, if they move


class Instance(eqx.Module):
    """Each array of the data is either `shared` by the lanes or their `own`, and else None."""

    shared: Data
    own: Data
    lanes: tuple[int, ...] = eqx.field(static=True)
    # A quadratic's gradient comes sooner from its matrices, but with a penalty it loses digits.
    expands: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, model: Model, alpha: Array) -> "Instance":
        """The lanes are those of `alpha`."""
        own = Data(jax.tree.map(lambda _: None, model), alpha)
        return cls(Data(model, None), own, alpha.shape[1:]).with_bounds()  # type: ignore[arg-type]

    def with_bounds(self) -> "Instance":
        if self.shared.model.moving is None:
            return self
        return replace(self, own=self.own._replace(bounds=self._call(Model.bounds)))

    @property
    def layout(self) -> Layout:
        return self.shared.model.layout

    @property
    def structure(self) -> Any:
        return self.shared.model.program.structure

    @property
    def has_curved_rows(self) -> bool:
        """Whether its program's constraints may be other than affine."""
        model = self.shared.model
        _, c = model.program.degrees((False,) * len(model.constants))
        return self.layout.constraints > 0 and c.power > 1

    @property
    def is_curved(self) -> Array | None:
        """The variables that enter some function other than linearly; None if all may."""
        if self.is_quadratic:
            return largest(self._hessian) > 0
        if self.structure is None or type(self.shared.model) is not Model:
            return None
        return None if self.structure.is_curved.all() else self.broadcast(self.structure.is_curved)

    @property
    def dtype(self) -> Any:
        return self.own.alpha.dtype

    @property
    def lower(self) -> Array:
        return self.own.bounds[0] if self.own.bounds else self._spread(lambda d: d.model.lower)

    @property
    def upper(self) -> Array:
        return self.own.bounds[1] if self.own.bounds else self._spread(lambda d: d.model.upper)

    @property
    def is_smoothed(self) -> bool:
        """Whether it may be: a traced `smoothing` may still be zero."""
        return any(part.model.smoothing is not None for part in (self.shared, self.own))

    @property
    def smoothing(self) -> Any:
        return self._spread(lambda data: data.model.smoothing) if self.is_smoothed else 0.0

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    @property
    def has_crossed_bounds(self) -> Array:
        return jnp.any(self.lower > self.upper, axis=0)

    @property
    def is_equality(self) -> Array:
        return self.broadcast(self.layout.is_equality)

    @property
    def holds_ties(self) -> bool:
        return self.shared.model.holds_ties

    @property
    def is_quadratic(self) -> bool:
        return self.own.slope is not None

    def broadcast(self, shared: Any) -> Array:
        """Give the axis of the lanes to an array that they all share."""
        array = jnp.asarray(shared)
        if not self.lanes:
            return array
        return jax.lax.broadcast_in_dim(array, array.shape + self.lanes, range(array.ndim))

    def full(self, value: Any, *shape: int) -> Array:
        """This value in every lane. Numbers that are not whole get the working precision."""
        kinds = {float: self.dtype, int: jnp.int32}
        return jnp.full((*shape, *self.lanes), value, kinds.get(type(value)))

    def _spread(self, part: Callable[[Data], Any]) -> Any:
        if jax.tree.leaves(part(self.own)):
            return part(self.own)
        return jax.tree.map(self.broadcast, part(self.shared))

    def factorise(self, system: SaddlePointSystem) -> Factor:
        return _factorised(system, method=self.structure.elimination if self.structure else Dense)

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._call(_values, x)

    @property
    def has_pieces(self) -> bool:
        """Whether the model has kinks or jumps that are not lifted."""
        lifting = self.shared.model.program.lifting
        return lifting is not None and bool(lifting.others)

    def between(self, start: Array, end: Array) -> Crossed:
        return self._call(between, start, end)

    def evaluate(self, x: Array, y: Array) -> Evaluation:
        slope, offset = self.own.slope, self.own.offset
        if slope is None or offset is None or not self.expands:
            return Evaluation(*self._call(_gradient, x, y))
        gradient = slope + times(self._hessian, x) + transpose_times(self._jacobian, y)
        c = without_minus_infinity(self.layout, offset + times(self._jacobian, x))
        # The expansion of f would lose digits where the user's own formula need not.
        return Evaluation(gradient, self.values(x)[0], c)

    def linearise(
        self, x: Array, y: Array, *, in_alpha: bool = False, lam0: Array | None = None
    ) -> Linearisation:
        """One second-order pass for each colour gives the Hessian and the Jacobian.

        A weight `lam0` of f counts as one more parameter, the last, whose row is the gradient of f.
        """
        weight = self.full(1.0, 0) if lam0 is None else lam0[None]
        n, d = len(x), len(self.own.alpha) * in_alpha + len(weight)
        colour = np.arange(n) if self.structure is None else self.structure.colouring.colour
        passes = 0 if self.is_quadratic else colour.max() + 1
        # The changes of the gradient, and of the constraints, in each pass.
        second, first = jnp.zeros((n, 0, *self.lanes), x.dtype), self.full(0.0, len(y), 0)
        if passes + d:
            index = jnp.arange(passes + d)
            in_x = (colour[:, None] == index) & (index < passes)
            in_parameters = index == np.arange(d)[:, None] + passes
            seeds = [seed.astype(x.dtype) for seed in (in_x, in_parameters)]
            (gradient, f, c), (second, first) = self._call(_derivatives, x, y, weight, seeds=seeds)
        by_alpha = (jnp.swapaxes(part[:, passes:], 0, 1) for part in (second, first))
        if self.is_quadratic:
            return Linearisation(self.evaluate(x, y), self._hessian, self._jacobian, *by_alpha)
        value = Evaluation(gradient[:, 0], f[0], c[:, 0])
        hessian, jacobian = self._unpacked(x, second[:, :passes], first[:, :passes])
        jacobian = jacobian if self.own.offset is None else self._jacobian
        return Linearisation(value, hessian, jacobian, *by_alpha)

    @property
    def _hessian(self) -> Matrix:
        return self._spread(lambda data: data.hessian)

    @property
    def _jacobian(self) -> Matrix:
        jacobian = self._spread(lambda data: data.jacobian)
        return without(jacobian, rows=jnp.asarray(self.own.offset) == -jnp.inf)

    def _unpacked(self, x: Array, second: Array, first: Array) -> tuple[Matrix, Matrix]:
        if self.structure is None:
            return second, first
        colouring = self.structure.colouring
        parts = [first]
        if len(rows := colouring.reversed_rows):
            seeds = (jnp.arange(len(first))[:, None] == rows).astype(x.dtype)
            parts.append(jnp.swapaxes(self._call(_weighted_rows, x, seeds=[seeds]), 0, 1))
        second, first = (
            joined([part.reshape(-1, *self.lanes) for part in group]) for group in ([second], parts)
        )
        return (
            Sparse(gather(second, colouring.hessian_sources), self.structure.hessian),
            Sparse(gather(first, colouring.jacobian_sources), self.structure.jacobian),
        )

    def _call(self, function: Callable[..., Any], *vectors: Array, seeds: Any = ()) -> Any:
        """``function(model, alpha, *vectors, *seeds)`` in each lane, and for each column of the
        seeds. The results have an axis for those columns before that of the lanes."""
        own = self.own.model, self.own.alpha, *vectors
        return _in_lanes(self.shared.model, own, list(seeds), function=function, lanes=self.lanes)


@functools.partial(kernel, static=("method",))
def _factorised(system: SaddlePointSystem, *, method: Any) -> Factor:
    return method.factorise(system)


@functools.partial(kernel, static=("function", "lanes"))
def _in_lanes(
    shared: Model, own: tuple, seeds: list, *, function: Callable[..., Any], lanes: tuple[int, ...]
) -> Any:
    depth = len(lanes)
    if not depth and not seeds:
        return _at_one_point(shared, own, [], function=function)

    def single(leaf: Array, axes: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[: leaf.ndim - axes], leaf.dtype)

    shapes = jax.tree.map(functools.partial(single, axes=depth), own)
    one = functools.partial(_at_one_point, function=function)
    closed, results = jax.make_jaxpr(one, return_shape=True)(
        shared, shapes, [single(seed, 1) for seed in seeds]
    )
    if seeds and depth:
        own = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, -2), own)
        seeds = [seed[..., None] for seed in seeds]
    run = lanewise.by_vmap if shared.program.is_plain else lanewise.run
    found = run(closed, jax.tree.leaves((shared, own, seeds)))
    tail = (*(seed.shape[1] for seed in seeds[:1]), *lanes)

    def filled(value: Any, result: Any) -> Array:
        value = jnp.reshape(
            value, jnp.shape(value) + (1,) * (result.ndim + len(tail) - jnp.ndim(value))
        )
        return jnp.broadcast_to(value, result.shape + tail)

    return jax.tree.map(filled, jax.tree.unflatten(jax.tree.structure(results), found), results)


@functools.partial(kernel, static=("function",))
def _at_one_point(shared: Model, own: tuple, seeds: list, *, function: Callable[..., Any]) -> Any:
    """A kernel, so that each derivative of a model is traced once, for any number of lanes."""
    own_model, *arguments = own
    return function(eqx.combine(shared, own_model), *arguments, *seeds)


def _values(model: Model, alpha: Array, x: Array) -> tuple[Array, Array]:
    return model.values(x, alpha)


def _gradient(model: Model, alpha: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    return model.lagrangian_gradient(x, y, alpha)


def _derivatives(
    model: Model, alpha: Array, x: Array, y: Array, lam0: Array, dx: Array, shift: Array
) -> tuple:
    d = len(shift) - len(lam0)
    direction = Direction(dx, shift[:d], shift[d:])
    return model.second_derivatives(x, y, alpha, lam0[0] if len(lam0) else 1.0, direction)


def _weighted_rows(model: Model, alpha: Array, x: Array, weights: Array) -> Array:
    return jax.vjp(lambda x: model.values(x, alpha)[1], x)[1](weights)[0]
