"""A program in which hidden variables and rows stand for some of the kinks.

Hidden variables can make a kink's value too large, but never too small. So a local minimiser of
the lifted program at which all values are true is one of the original. Where a larger value only
hurts, every minimiser is such. Elsewhere a price on the gaps brings that about, as in the penalty
method for complementarity (Leyffer, Lopez-Calva and Nocedal, SIAM J. Optim. 17, 2006).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from ...backend import jaxprs
from ...backend.routine import full_precision
from ...backend.trees import joined
from .kinds import KINDS, Kind
from .sites import Site
from .walk import Key, Walk


def as_written(kind: Kind, z: Array, _: Any = None) -> tuple[Array, Array]:
    """The true value. The arguments are recorded."""
    return kind.value(kind.tight(z)), z


class Lifting:
    """The hidden variables follow those of the `plain` jaxpr, and their rows its rows.

    The lifted program's constants end with a price for each kink, and then those of the plain one.
    """

    def __init__(self, plain: Jaxpr, sites: Sequence[Site], lifted: Sequence[Site], priced: bool):
        self.plain, self.sites, self.lifted, self.is_priced = plain, sites, lifted, priced
        paths = {site.path for site in lifted}
        self.others = [site for site in sites if site.name and site.path not in paths]
        self.own_variables = jaxprs.shape_of(plain.invars[-2]).size
        self.uses = self._shapes_of(lifted, with_trees=priced)
        self.other_uses = self._shapes_of(self.others)
        self.lower = {
            key: np.tile(KINDS[key[2]].lower(shape[-1]), (*shape[:-1], 1))
            for key, shape in self.uses.items()
        }
        self.count = sum(math.prod(shape[:-1]) for shape in self.uses.values())

    @functools.cached_property
    def key(self) -> tuple:
        """What tells two liftings of one program apart."""
        sites = tuple((site.path, site.hurts, site.is_direct) for site in self.sites)
        return sites, tuple(site.path for site in self.lifted), self.is_priced

    @functools.cached_property
    def is_split(self) -> np.ndarray:
        return self._for_each_kink([key[2] == "split" for key in self.uses])

    def _for_each_kink(self, of_uses: list) -> np.ndarray:
        return np.repeat(of_uses, [math.prod(shape[:-1]) for shape in self.uses.values()])

    @functools.cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variable: 1 or -1 if it is the positive or negative part of a split, else 0.
        And to which kink it belongs."""
        widths = self._for_each_kink([shape[-1] + 1 for shape in self.uses.values()])
        kink = np.repeat(np.arange(self.count), widths)
        part = np.where(np.diff(kink, prepend=-1), 1, -1) * self.is_split[kink]
        return np.pad(part, (self.own_variables, 0)), np.pad(kink, (self.own_variables, 0))

    def _shapes_of(self, sites: Sequence[Site], with_trees: bool = False) -> dict[Key, tuple]:
        """Those of the arguments in each use."""
        walk = Walk([site for site in sites if site.form], as_written, with_trees=with_trees)
        if not any(site.form for site in sites):
            return {}
        with jax.core.eval_context():
            shapes = list(map(jaxprs.shape_of, self.plain.invars))
            found = jax.eval_shape(lambda given: walk(self.plain, given, {})[1], shapes)
        return {key: found[key].shape for key in sorted(found)}

    def hidden(self, x: Any) -> dict[Key, Any]:
        """The hidden variables of each use."""
        shapes = {key: bounds.shape for key, bounds in self.lower.items()}
        return _unpacked(x[self.own_variables :], shapes)

    def plain_constants(self, constants: Sequence) -> Sequence:
        return constants[2 - len(self.plain.invars) :]

    def each_kink(self, measure: Callable[[Kind, Array], Array], of_uses: dict) -> Array:
        return flat({key: measure(KINDS[key[2]], value) for key, value in of_uses.items()})

    def run(
        self, walk: Walk, constants: Sequence, x: Array, alpha: Array, given: Any = None
    ) -> Any:
        """The plain program's results and the walk's records, from the lifted one's arguments."""
        own = self.plain_constants(constants)
        with full_precision():
            return walk(self.plain, [*own, x[: self.own_variables], alpha], given or {})

    def true_values(self, constants: Sequence, x: Array, alpha: Array) -> list:
        return self.run(Walk([], as_written), constants, x, alpha)[0]

    def arguments(self, constants: Sequence, x: Array, alpha: Array) -> tuple[list, dict]:
        """The true f and c, and the true arguments of each use."""
        walk = Walk(self.lifted, as_written, with_trees=self.is_priced)
        return self.run(walk, constants, x, alpha)

    def tight(self, constants: Sequence, x: Array, alpha: Array) -> Array:
        """The point whose hidden variables give each kink its true value."""
        if not self.uses:
            return x
        hidden = self.each_kink(
            lambda kind, z: kind.tight(z), self.arguments(constants, x, alpha)[1]
        )
        hidden = jnp.where(jnp.isfinite(hidden), hidden, 1.0).astype(x.dtype)
        return joined([x[: self.own_variables], hidden])

    def traced(self) -> tuple[Jaxpr, list]:
        """The lifted jaxpr, and the constants that go before the prices."""

        def with_rows(kind: Kind, z: Array, hidden: Array) -> tuple[Array, Array]:
            return kind.value(hidden), kind.rows(z.astype(hidden.dtype), hidden)

        def lifted(prices: Array, *arguments: Array) -> tuple[Array, Array]:
            *constants, x, alpha = arguments
            walk, hidden = Walk(self.lifted, with_rows, with_trees=self.is_priced), self.hidden(x)
            (f, c), rows = self.run(walk, constants, x, alpha, hidden)
            if self.is_priced:
                f += prices @ self.each_kink(lambda kind, own: kind.gap(own), hidden)
            return f, joined([c, flat(rows)])

        *constants, x, alpha = map(jaxprs.shape_of, self.plain.invars)
        sizes = self.count * self.is_priced, x.size + sum(b.size for b in self.lower.values())
        prices, x = (jax.ShapeDtypeStruct((size,), x.dtype) for size in sizes)
        jaxpr, own = jaxprs.lifted(jaxprs.trace(lifted, prices, *constants, x, alpha))
        return jaxpr.replace(eqns=jaxprs.needed(jaxpr, jaxpr.outvars)), own


def flat(of_uses: dict[Key, Any]) -> Array:
    """In the order of the hidden variables."""
    return joined([jnp.ravel(of_uses[key]) for key in sorted(of_uses)] or [jnp.zeros(0)])


def _unpacked(vector: Any, shapes: dict[Key, tuple]) -> dict[Key, Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    parts = jnp.split(vector, ends[:-1]) if len(shapes) else []
    return {key: part.reshape(shapes[key]) for key, part in zip(shapes, parts, strict=True)}
