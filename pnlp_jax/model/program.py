"""A traced function, compared by what it computes, so that equal models share compiled code."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array

from ..backend import jaxprs
from ..backend.references import without_references
from ..backend.routine import full_precision
from . import degrees, runtime_errors
from .degrees import Degree
from .fingerprint import fingerprint
from .indices import with_safe_reads
from .modes import in_both_modes
from .normalise import normalised
from .rewrite import rewritten


def read(function: Callable[..., Any], *shapes: Any) -> Any:
    """The source of a program: the closed jaxpr of the function, with only its reads made safe."""
    with full_precision():
        closed = jax.make_jaxpr(function)(*shapes)
    if any(isinstance(var.aval, jax.ref.AbstractRef) for var in jaxprs.opened(closed)[0].constvars):
        raise TypeError(
            "A function of `problem` uses a mutable reference that was made outside it, so it may "
            "change between two calls. Read it beforehand, with `ref[...]`, and put that array "
            "into `alpha`."
        )
    return with_safe_reads(without_references(closed))


class Program:
    """A jaxpr whose arrays and numbers have become its first arguments."""

    def __init__(self, jaxpr: Jaxpr, is_plain: bool = False):
        self.jaxpr = jaxpr
        self.is_plain = is_plain  # none of the library's rules is applied to it: see `guard`
        self._fast: dict[Any, Any] = {}
        self._degrees: dict[tuple[bool, ...], list[Degree]] = {}
        self.structure: Any = None  # a `Structure`, if the problem is sparse
        self.lifting: Any = None  # a `Lifting`, if its kinks have been sought and it has any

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

    def with_lifting(self, lifting: Any) -> "Program":
        lifted = self.with_structure(self.structure)
        lifted.lifting = lifting
        return lifted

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
        if differs not in self._degrees:
            inputs = [*(Degree(0, flag) for flag in differs), degrees.VARIABLE, degrees.PARAMETER]
            self._degrees[differs] = self.degrees_given(inputs)
        return self._degrees[differs]

    def degrees_given(self, inputs: "Sequence[Degree]") -> "list[Degree]":
        """Those of the results, from those of the constants and the arguments."""
        if self.is_plain:
            return [degrees.UNKNOWN] * len(self.jaxpr.outvars)
        return degrees.degrees_of(self.jaxpr, inputs)

    def as_source(self, constants: Sequence[Any]) -> Any:
        """A source that computes what the program does with these constants."""
        run = functools.partial(jax.core.eval_jaxpr, self.jaxpr, (), *constants)
        return jax.make_jaxpr(run)(*map(jaxprs.shape_of, self.jaxpr.invars[len(constants) :]))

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
        same = same and (self.lifting and self.lifting.key) == (other.lifting and other.lifting.key)  # type: ignore[attr-defined]
        return same and self._fingerprint == other._fingerprint  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} operations)"
