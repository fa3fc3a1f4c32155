"""A model at many parameters, from which lanes take their instances.

Derivatives that do not depend on x are computed here: once for each row, or once for all if they
do not depend on the row either.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control import map_in_lanes
from ..backend.trees import take
from ..linalg.matrices import Matrix, diagonal, gather
from ..linalg.system import SaddlePointSystem
from . import degrees
from .degrees import Degree
from .instance import Data, Instance
from .model import Model

_CONVEXITY_POWER = 0.75  # a Hessian counts as convex up to this power of eps, times its diagonal


class Rows(eqx.Module):
    """As in an `Instance`, but the arrays of `own` have a first axis for the rows."""

    shared: Data
    own: Data
    is_convex: Array | None = None  # for each row of a quadratic program

    @classmethod
    def of(cls, model: Model, alphas: Array, differs: Model | bool = False) -> "Rows":
        """`differs` marks those arrays of the model that have rows too."""
        own, shared = eqx.partition(model, differs)
        return cls(Data(shared, None), Data(own, alphas))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.own.alpha)

    def at(self, index: Array) -> Instance:
        """One lane for each index, or none for a scalar."""
        return Instance(self.shared, self._own_at(index), index.shape).with_bounds()

    def _own_at(self, index: Array) -> Data:
        return jax.tree.map(lambda rows: in_lanes_at(rows, index), self.own)

    def between(self, start: Array, end: Array, share: Array) -> Instance:
        """The data of two rows, blended. It is an instance of the model only where `share` is 1."""

        def blend(first: Array, last: Array) -> Array:
            return jnp.where((share >= 1) | (first == last), last, first + share * (last - first))

        own = jax.tree.map(blend, self._own_at(start), self._own_at(end))
        return Instance(self.shared, own, end.shape).with_bounds()

    def degrees(self) -> list[Degree]:
        """Those of the objective and of the constraints."""
        model = self.shared.model
        if type(model) is not Model:  # it may compute more than its program does
            return [degrees.UNKNOWN] * 2
        return model.program.degrees(tuple(own is not None for own in self.own.model.constants))

    @property
    def is_quadratic(self) -> bool:
        f, c = self.degrees()
        return f.power <= 2 and c.power <= 1

    @property
    def own_matrices(self) -> bool:
        """Whether `with_constant_derivatives` keeps a matrix for each row."""
        f, c = self.degrees()
        return c.varies_at(1) or (self.is_quadratic and f.varies_at(2))

    def with_constant_derivatives(self, width: int) -> "Rows":
        """Keep those of affine constraints and of a quadratic objective. `width` is the lanes'."""
        f, c = self.degrees()
        if c.power > 1:
            return self
        varies = {"offset": True, "jacobian": c.varies_at(1)}
        if f.power <= 2:
            varies |= {"slope": True, "hessian": f.varies_at(2), "is_convex": f.varies_at(2)}
        raw_shared, raw_own = (
            part._replace(model=_Raw(**vars(part.model))) for part in (self.shared, self.own)
        )

        def parts(own: Data, differing: bool) -> dict:
            found = _at_origin(Instance(raw_shared, own, own.alpha.shape[1:]).with_bounds())
            return {name: found[name] for name in varies if varies[name] == differing}

        count, own = len(self), map_in_lanes(lambda own: parts(own, True), raw_own, width)
        shared = {} if all(varies.values()) else parts(take(raw_own, 0), False)
        is_convex = own.pop("is_convex", shared.pop("is_convex", None))
        is_convex = None if is_convex is None else jnp.broadcast_to(is_convex, count)
        return Rows(self.shared._replace(**shared), self.own._replace(**own), is_convex)


def in_lanes_at(rows: Array, index: Array) -> Array:
    """The rows at these indices, as lanes."""
    if not index.ndim:
        return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)
    return jnp.moveaxis(gather(rows, index), 0, -1)


class _Raw(Model):
    """Rows at minus infinity stay there, and keep their slopes."""

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        f, c = self.program(self.constants, x, alpha)
        return jnp.asarray(f), jnp.asarray(c)


def _at_origin(nlp: Instance) -> dict[str, Matrix]:
    x, y = nlp.full(0.0, nlp.layout.variables), nlp.full(0.0, nlp.layout.constraints)
    lin, value = nlp.linearise(x, y), nlp.evaluate(x, y)
    info = jnp.finfo(x.dtype)
    margin = info.eps**_CONVEXITY_POWER * jnp.abs(diagonal(lin.hessian)) + info.tiny**0.5
    rows, absent = (lin.jacobian, y + jnp.inf) if nlp.structure else (lin.jacobian[:0], y[:0])
    factor = nlp.factorise(SaddlePointSystem(lin.hessian, rows, margin, absent, nlp.fixed))
    matrices = {"hessian": lin.hessian, "jacobian": lin.jacobian}
    return matrices | {"slope": value.gradient, "offset": value.c, "is_convex": factor.is_convex}
