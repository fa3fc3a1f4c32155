"""A traced function, compared by what it computes, so that equal models share compiled code."""

import copy
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array

from ..backend import jaxprs
from ..backend.routine import full_precision
from . import degrees, runtime_errors
from .degrees import Degree
from .fingerprint import fingerprint
from .modes import in_both_modes
from .normalise import normalised
from .rewrite import rewritten

CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}


def read(function: Callable[..., Any], *shapes: Any) -> Any:
    """The source of a program: the closed jaxpr of the function, as JAX traces it."""
    with full_precision():
        closed = jax.make_jaxpr(function)(*shapes)
    for name, index, size in _reads_out_of_range(jaxprs.opened(closed)[0]):
        raise ValueError(
            f"`{name}` reads index {index} along an axis of size {size}. Check that the guess "
            "and the parameters have the shapes that it expects."
        )
    return closed


class Program:
    """A jaxpr whose arrays and numbers have become its first arguments."""

    def __init__(self, jaxpr: Jaxpr, is_plain: bool = False):
        self.jaxpr = jaxpr
        self.is_plain = is_plain  # none of the library's rules is applied to it: see `guard`
        self._fast: dict[Any, Any] = {}
        self._degrees: dict[tuple[bool, ...], list[Degree]] = {}
        self.structure: Any = None  # a `Structure`, if the problem is sparse

    @classmethod
    def trace(cls, function: Callable[..., Any], *shapes: Any) -> tuple["Program", tuple]:
        """The program, and the constants with which it computes `function`."""
        return cls.of(read(function, *shapes))

    @classmethod
    def of(cls, source: Any) -> tuple["Program", tuple]:
        jaxpr, constants = normalised(source)
        return cls(jaxpr), constants

    @classmethod
    def plain(cls, source: Any) -> tuple["Program", tuple]:
        """The source as it is. Its numbers stay in it, so their vector is empty."""
        numbers = np.zeros(0, np.float32)
        jaxpr, constants = jaxprs.lifted(source)
        jaxpr, more = jaxprs.lifted(runtime_errors.all_as_nan(jaxpr))
        inputs, count = list(jaxpr.invars), len(more) + len(constants)
        inputs.insert(count, Var(jax.typeof(numbers)))
        return cls(jaxpr.replace(invars=inputs), is_plain=True), (*more, *constants, numbers)

    @functools.cached_property
    def _fingerprint(self) -> Hashable:
        return fingerprint(self.jaxpr), self.is_plain

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._fingerprint)

    def with_structure(self, structure: Any) -> "Program":
        hash(self)  # so that the two share one fingerprint
        structured = copy.copy(self)
        structured.structure = structure
        return structured

    @property
    def dtype(self) -> np.dtype:
        return jaxprs.shape_of(self.jaxpr.outvars[0]).dtype

    @functools.cached_property
    def is_reverse_only(self) -> bool:
        """Forward mode then costs several times as much to compile."""
        return jaxprs.contains(self.jaxpr, {"custom_vjp_call"})

    @functools.cached_property
    def has_loop(self) -> bool:
        """Of unknown length. Far from the solution it may never end."""
        return jaxprs.contains(self.jaxpr, {"while"})

    def degrees(self, differs: tuple[bool, ...]) -> "list[Degree]":
        """In x, of the results of a program of (x, alpha). `differs` marks the constants that
        count as parameters."""
        if self.is_plain:
            return [degrees.UNKNOWN] * len(self.jaxpr.outvars)
        if differs not in self._degrees:
            inputs = [*(Degree(0, flag) for flag in differs), degrees.VARIABLE, degrees.PARAMETER]
            self._degrees[differs] = degrees.degrees_of(self.jaxpr, inputs)
        return self._degrees[differs]

    def __call__(self, constants: Sequence[Any], *arguments: Array) -> list[Array]:
        mesh = jax.sharding.get_abstract_mesh()  # a jaxpr remembers the devices it was traced for
        if mesh not in self._fast:
            jaxpr = self.jaxpr if self.is_plain else rewritten(self.jaxpr)
            self._fast[mesh] = in_both_modes(jaxpr, coloured=not self.is_plain)
        return jax.core.eval_jaxpr(*jaxprs.opened(self._fast[mesh]), *constants, *arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        same = isinstance(other, Program) and self.structure == other.structure
        return same and self._fingerprint == other._fingerprint  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} operations)"


# The steps by which JAX turns a negative index into a positive one.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: cases[int(which)],
}


def _reads_out_of_range(jaxpr: Jaxpr, scope: str = "") -> Iterator[tuple[str, int, int]]:
    """The outermost named scope, the index and the axis size of each constant scalar index that
    lies outside its array. JAX would silently read the nearest entry."""
    known: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        place = scope or str(equation.source_info.name_stack).partition("/")[0]
        values = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in inputs]
        if name in _INDEX_ARITHMETIC and all(v is not None and np.ndim(v) == 0 for v in values):
            known[equation.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
        elif name == "dynamic_slice":
            sizes = inputs[0].aval.shape  # type: ignore[attr-defined]
            for atom, index, size in zip(inputs[1:], values[1:], sizes, strict=True):
                if index is not None and not isinstance(atom, Literal) and not 0 <= index < size:
                    yield place, int(index if index >= 0 else index - size), size
        for body in jaxprs_in_params(equation.params):
            yield from _reads_out_of_range(body, place)
