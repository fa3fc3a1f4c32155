"""Recognise the operations that have kinks, and write each in terms of the `kinds`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from ...backend import jaxprs
from ...backend.trees import joined

# From the name of a kind and its arguments, its value. Both have a last axis of their own,
# except the one argument of a split.
Kink = Callable[[str, Array], Array]
# Calls that `normalise` leaves whole, as their insides do not show what they compute.
NAMED_CALLS = {"_interp", "hypot"}

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Form(NamedTuple):
    name: str  # as the user knows it
    operands: list  # of the jaxpr, which need not be those of the operation itself
    build: Callable[..., Array]  # the result, from a `Kink` and the operands' values
    bend: int  # 1 if it is convex, -1 if concave, 0 if that is not known
    rises: bool = False  # with each operand
    is_polyhedral: bool = True


class Reader:
    """Reads the equations of one jaxpr. `moves` says whether a variable of it depends on x."""

    def __init__(self, jaxpr: Jaxpr, moves: Callable[[Any], bool]):
        self._jaxpr, self._moves = jaxpr, moves
        self._made = {var: equation for equation in jaxpr.eqns for var in equation.outvars}

    def form_of(self, equation: JaxprEqn) -> Form | None:
        name, operands = equation.primitive.name, list(equation.invars)
        if not equation.outvars or not jaxprs.is_floating(equation.outvars[0]):
            return None
        if not jaxprs.shape_of(equation.outvars[0]).size:
            return None
        if name == "select_n":
            return self._two_slopes(equation)
        if name == "abs" and not jaxprs.is_floating(operands[0]):  # of a complex number
            return Form("abs", operands, lambda k, z: _hypot(k, z.real, z.imag), 1, False, False)
        if not all(map(jaxprs.is_floating, operands)) and name not in jaxprs.CALLS:
            return None
        if name == "abs" and not self._is_positive(operands[0]):
            return Form("abs", operands, lambda kink, z: jnp.add(*_parts(kink, z)), 1)
        if name in ("max", "min"):
            return self._of_pair(name, *operands)
        if name == "clamp":
            return Form("clamp", operands, _clamped, 0, True)
        if name in ("reduce_max", "reduce_min"):
            return self._of_axes(equation)
        if _exponent(equation) == 0.5 and (squared := self._squares(operands[0])):
            atoms, stack = squared
            return Form("norm", atoms, lambda k, *z: k("cone", stack(*z))[..., 0], 1, False, False)
        called = equation.params.get("name") if name == "jit" else None
        if called == "hypot" and len(operands) == 2:
            return Form("hypot", operands, _hypot, 1, False, False)
        return self._table(equation) if called == "_interp" else None

    def smooth_operands(self, equation: JaxprEqn) -> list:
        """Those on which it depends, past an `abs` whose kink an even power takes away."""
        if (base := _base_of_even_power(equation)) is None:
            return list(equation.invars)
        return [self._past("abs", base)]

    def _maker(self, atom: Any) -> tuple[str, Any]:
        equation = None if type(atom) is Literal else self._made.get(atom)
        return equation.primitive.name if equation else "", equation

    def _past(self, name: str, atom: Any) -> Any:
        made_by, equation = self._maker(atom)
        is_passed = made_by == name and jaxprs.is_floating(equation.invars[0])
        return equation.invars[0] if is_passed else atom

    def _is_positive(self, atom: Any) -> bool:
        """Or zero. JAX guards its own norms and sums of exponentials with kinks that never act."""
        name, equation = self._maker(atom)
        if name in _RESHAPES or name in ("reduce_sum", "reduce_max"):
            return self._is_positive(equation.invars[0])
        return name in ("exp", "abs")

    def _is_zero(self, atom: Any) -> bool:
        name, equation = self._maker(atom)
        if name in _RESHAPES or name == "convert_element_type":
            return self._is_zero(equation.invars[0])
        return type(atom) is Literal and not np.any(atom.val)

    def _of_pair(self, name: str, a: Any, b: Any) -> Form:
        """The part is added to an operand that moves, as the other may be infinite."""
        a, b = (a, b) if self._moves(a) else (b, a)
        bend, name = (1, "maximum") if name == "max" else (-1, "minimum")
        if self._is_zero(b) and bend > 0 and self._is_positive(a):
            return Form("", [a], lambda _, z: z, 0, True)
        if self._is_zero(b):
            return Form(name, [a], lambda kink, z: bend * _parts(kink, z)[bend < 0], bend, True)
        larger = functools.partial(_larger, is_finite=self._moves(b))
        return Form(name, [a, b], lambda k, a, b: bend * larger(k, bend * a, bend * b), bend, True)

    def _of_axes(self, equation: JaxprEqn) -> Form | None:
        (operand,), axes = equation.invars, equation.params["axes"]
        bend, name = (1, "max") if equation.primitive.name == "reduce_max" else (-1, "min")
        inner = self._past("abs", operand) if bend > 0 else operand

        def build(kink: Kink, z: Array) -> Array:
            z = bend * _axes_last(z, axes)
            return bend * kink("top", z if inner is operand else joined([z, -z], axis=-1))[..., 0]

        is_trivial = jaxprs.shape_of(operand).size == jaxprs.shape_of(equation.outvars[0]).size
        return None if is_trivial else Form(name, [inner], build, bend, inner is operand)

    def _two_slopes(self, equation: JaxprEqn) -> Form | None:
        """A `where` on the sign of z between two multiples of z, as in a leaky ReLU."""
        test, *cases = equation.invars
        name, comparison = self._maker(self._past_reshapes(test))
        if name not in _COMPARISONS or len(cases) != 2:
            return None
        (z, zero), sign = comparison.invars, _COMPARISONS[name]
        z, zero, sign = (zero, z, -sign) if self._is_zero(z) else (z, zero, sign)
        slopes = [self._slope(case, z) for case in cases[::sign]]
        if not self._is_zero(zero) or None in slopes or not jaxprs.is_floating(z):
            return None
        atoms = [slope for slope in slopes if type(slope) is not int]

        def build(kink: Kink, z: Array, *factors: Array) -> Array:
            given, (p, m) = iter(factors), _parts(kink, z)
            left, right = (slope if type(slope) is int else next(given) for slope in slopes)
            return right * p - left * m

        bend = 0 if atoms else int(np.sign(slopes[1] - slopes[0]))
        return Form("where", [z, *atoms], build, bend)

    def _past_reshapes(self, atom: Any) -> Any:
        name, equation = self._maker(atom)
        is_same = name in _RESHAPES - {"transpose"} and equation.invars[0].aval == atom.aval
        return equation.invars[0] if is_same else atom

    def _slope(self, case: Any, z: Any) -> Any:
        """The whole number or the variable by which z is multiplied to give the case, or None."""
        name, equation = self._maker(case)
        if case is z or self._is_zero(case):
            return int(case is z)
        if name == "neg" and equation.invars[0] is z:
            return -1
        others = [atom for atom in equation.invars if atom is not z] if name == "mul" else []
        return others[0] if len(others) == 1 and not self._moves(others[0]) else None

    def _table(self, equation: JaxprEqn) -> Form | None:
        """A line, and a hinge at each knot. The slopes are read off the call itself, which may
        extrapolate or stand under `vmap`."""
        shape = jaxprs.shape_of(equation.outvars[0]).shape
        if len(equation.invars) != 3 or not self._moves(equation.invars[0]):
            return None
        own, of_knots, _ = (jaxprs.shape_of(atom).shape for atom in equation.invars)
        has_rows = len(of_knots) == 2 and of_knots[:1] == own[:1]
        body, _ = jaxprs.opened(equation.params["jaxpr"])
        ends = [
            e for e in body.eqns if e.primitive.name == "slice" and e.invars[0] is body.invars[1]
        ]
        has_rows &= all(jaxprs.shape_of(end.outvars[0]).shape[-1] == 1 for end in ends)
        if own != shape or not (len(of_knots) == 1 or has_rows):
            return None

        def build(kink: Kink, x: Array, xp: Array, fp: Array) -> Array:
            knots = jnp.expand_dims(xp, range(xp.ndim - 1, x.ndim)).astype(x.dtype)
            knots = jnp.broadcast_to(knots, (*shape, of_knots[-1]))
            span = knots[..., -1:] - knots[..., :1]
            places = joined([knots[..., :1] - span, knots, knots[..., -1:] + span], axis=-1)
            heights = jax.vmap(
                lambda at: jaxprs.apply(self._jaxpr, equation, [at, xp, fp])[0], -1, -1
            )(places)
            slopes, (p, m) = (
                jnp.diff(heights) / jnp.diff(places),
                _parts(kink, x[..., None] - knots),
            )
            hinges = jnp.sum(jnp.diff(slopes) * p, axis=-1)
            return heights[..., 1] + slopes[..., 0] * (p - m)[..., 0] + hinges

        return Form("interp", list(equation.invars), build, 0)

    def _squares(self, atom: Any) -> tuple[list, Callable[..., Array]] | None:
        """If it is a sum of squares: some variables, and a function that stacks the bases from
        them on a last axis."""
        name, equation = self._maker(atom)
        if not equation:
            return None
        first, *others = equation.invars or [None]
        if _exponent(equation) == 2 and jaxprs.is_floating(first):
            return [self._past("abs", first)], lambda z: z[..., None]
        if name == "dot_general" and others[0] is first and jaxprs.is_floating(first):
            (axes, same), (batch, same_batch) = equation.params["dimension_numbers"]
            is_plain = (axes, batch) == (same, same_batch) and list(batch) == sorted(batch)
            if is_plain and len(axes) + len(batch) == len(jaxprs.shape_of(first).shape):
                return [first], functools.partial(_axes_last, axes=axes)
        if name not in {"add", "reduce_sum", *_RESHAPES} or not (inner := self._squares(first)):
            return None
        atoms, stack = inner
        if name == "reduce_sum":
            return atoms, lambda *z: _axes_last(stack(*z), (*equation.params["axes"], -1))
        if name in _RESHAPES:
            moved = jax.vmap(lambda z: jaxprs.apply(self._jaxpr, equation, [z])[0], -1, -1)
            return atoms, lambda *z: moved(stack(*z))
        if not (second := self._squares(others[0])):
            return None

        def both(*z: Array) -> Array:
            parts, shape = (stack(*z[: len(atoms)]), second[1](*z[len(atoms) :])), atom.aval.shape
            return joined([jnp.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)

        return atoms + second[0], both


def as_tree(kink: Kink, z: Array) -> Array:
    """The largest along the last axis, from the larger of pairs."""
    while (half := z.shape[-1] // 2) > 0:
        larger = _larger(kink, z[..., :half], z[..., half : 2 * half], is_finite=True)
        z = joined([larger, z[..., 2 * half :]], axis=-1)
    return z


def _exponent(equation: JaxprEqn) -> float | None:
    name, atoms = equation.primitive.name, equation.invars
    if name == "pow" and type(atoms[1]) is Literal and not np.ndim(atoms[1].val):
        return float(atoms[1].val)
    if name == "mul" and atoms[0] is atoms[1]:
        return 2
    return {"sqrt": 0.5, "square": 2, "integer_pow": equation.params.get("y")}.get(name)


def _base_of_even_power(equation: JaxprEqn) -> Any:
    exponent = _exponent(equation)
    return equation.invars[0] if exponent and exponent % 2 == 0 else None


def _parts(kink: Kink, z: Array) -> tuple[Array, Array]:
    pair = kink("split", z)
    return pair[..., 0], pair[..., 1]


def _larger(kink: Kink, a: Array, b: Array, *, is_finite: bool) -> Array:
    """Unless b `is_finite`, it may be minus infinity, which stands for no limit."""
    return a + _parts(kink, b - a if is_finite else jnp.where(b == -jnp.inf, -1.0, b - a))[0]


def _clamped(kink: Kink, low: Array, z: Array, high: Array) -> Array:
    return -_larger(kink, -_larger(kink, z, low, is_finite=False), -high, is_finite=False)


def _hypot(kink: Kink, a: Array, b: Array) -> Array:
    return kink("cone", jnp.stack(jnp.broadcast_arrays(a, b), axis=-1))[..., 0]


def _axes_last(z: Array, axes: Any) -> Array:
    """With those axes as one last axis."""
    moved = jnp.moveaxis(z, tuple(axes), tuple(range(-len(axes), 0)))
    return moved.reshape(*moved.shape[: z.ndim - len(axes)], -1)
