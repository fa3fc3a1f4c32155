"""Run a program with something else in the place of its kinks, also inside its loops."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from ...backend import jaxprs
from .forms import as_tree
from .kinds import KINDS, Kind
from .sites import Path, Site, body_of

# A use of a kind: the path of its site, its turn there, and its name. A switch has no name.
Key = tuple[Path, int, str]
# From a kind, its arguments and what was given for this use: its value, and something to record.
Handler = Callable[[Kind, Array, Any], tuple[Array, Any]]


class Walk:
    """What is given and recorded has leading axes for the steps of the loops around a use."""

    def __init__(self, sites: Sequence[Site], handle: Handler, *, with_trees: bool = False):
        self._sites = {site.path: site for site in sites}
        self._around = {path[:k] for path in self._sites for k in range(len(path))}
        self._handle, self._with_trees = handle, with_trees

    def __call__(
        self,
        closed: Any,
        arguments: Sequence[Any],
        given: dict[Key, Any],
        path: Path = (),
        splits: "_Splits | None" = None,
    ) -> tuple[list, dict[Key, Any]]:
        """The results, and the records. That of a switch holds its choices, as whole numbers."""
        jaxpr, consts = jaxprs.opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))
        records: dict[Key, Any] = {}
        splits = splits or _Splits()

        def read(atom: Any) -> Any:
            return atom.val if type(atom) is Literal else values[atom]

        for k, equation in enumerate(jaxpr.eqns):
            here, inputs = (*path, k), list(map(read, equation.invars))
            site = self._sites.get(here)
            if site and site.form:
                results = [self._kink(site, equation, read, given, records, splits)]
            elif here in self._around:
                results, inner = self._inside(equation, inputs, given, here, splits)
                records |= inner
            else:
                results = jaxprs.apply(jaxpr, equation, inputs)
            if equation.primitive.name == "neg":
                splits.note_negation(inputs[0], results[0])
            if site and not site.form:
                records[here, 0, ""] = _choices(equation, inputs, results)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars)), records

    def _kink(
        self,
        site: Any,
        equation: JaxprEqn,
        read: Any,
        given: dict,
        records: dict,
        splits: "_Splits",
    ) -> Array:
        turns, result = itertools.count(), jaxprs.shape_of(equation.outvars[0])

        def kink(name: str, z: Array) -> Array:
            if name == "top" and self._with_trees:
                return as_tree(kink, z)
            if name == "split":
                return splits.of(z, lambda z: used(name, z[..., None]))
            return used(name, z)

        def used(name: str, z: Array) -> Array:
            key = site.path, next(turns), name
            value, records[key] = self._handle(KINDS[name], z, given.get(key))
            return value.astype(z.dtype)

        value = site.form.build(kink, *(jnp.asarray(read(atom)) for atom in site.form.operands))
        return jnp.broadcast_to(value, result.shape).astype(result.dtype)

    def _inside(
        self, equation: JaxprEqn, inputs: list, given: dict, path: Path, splits: "_Splits"
    ) -> tuple:
        body = body_of(equation)
        if equation.primitive.name != "scan":
            return self(body, inputs, given, path, splits)
        parts: Any = jaxprs.scan_parts(equation)

        def step(carry: list, stacked: tuple[list, dict]) -> Any:
            arguments = [*inputs[parts.constants], *carry, *stacked[0]]
            results, records = self(body, arguments, stacked[1], path)
            return results[: parts.carry_count], (results[parts.carry_count :], records)

        own = {key: value for key, value in given.items() if key[0][: len(path)] == path}
        options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        start = list(inputs[parts.carry])
        found: Any = jax.lax.scan(step, start, (inputs[parts.stacked], own), **options)
        end, (stacked, records) = found
        return [*end, *stacked], records


class _Splits:
    """Kinks of one array or of its negative share their parts, so that they can cancel."""

    def __init__(self) -> None:
        # By the identity of an array, which each entry keeps alive.
        self._parts: dict[int, tuple[Array, Array]] = {}
        self._negated: dict[int, tuple[Array, Array]] = {}

    def note_negation(self, z: Array, negative: Array) -> None:
        self._negated[id(negative)] = negative, z

    def of(self, z: Array, split: Callable[[Array], Array]) -> Array:
        if id(z) in self._negated:
            return self.of(self._negated[id(z)][1], split)[..., ::-1]
        if id(z) not in self._parts:
            self._parts[id(z)] = z, split(z)
        return self._parts[id(z)][1]


def _choices(equation: JaxprEqn, inputs: list, results: list) -> Array:
    name = equation.primitive.name
    if name == "sort":
        return jnp.argsort(inputs[0], equation.params["dimension"])
    if name == "rem":
        return jnp.trunc(inputs[0] / inputs[1])
    if name == "jit":  # a table
        return jnp.sum(jnp.asarray(inputs[0])[..., None] > jnp.ravel(inputs[1]), axis=-1)
    return jnp.asarray(results[-1])
