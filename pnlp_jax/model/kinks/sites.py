"""Find the operations of a program that depend on x and are not smooth, and how each one acts.

The signs of parameters and of traced arrays are not known, and are taken to be positive, as those
of weights and prices are. So these facts only choose what is tried first.
"""

import collections
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ...backend import jaxprs
from ...backend.trees import is_traced
from ..degrees import LINEAR, PRODUCTS
from .forms import Form, Reader

Path = tuple[int, ...]  # the positions of an equation and of those around it, outermost first

# Operations that jump, or whose kinks have no `Form`, under the names that users know.
SWITCHES = dict.fromkeys(["lt", "le", "gt", "ge"], "where") | {
    name: name
    for name in ("floor", "ceil", "round", "sign", "rem", "sort", "top_k", "argmax", "argmin")
}
_CANDIDATES = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sqrt", "pow", "jit"}
_NOT_NEGATIVE = {"abs", "exp", "square", "sqrt", "logistic", "cosh"}
_RISING = {"exp", "expm1", "log", "log1p", "sqrt", "logistic", "tanh"}


class Site(NamedTuple):
    path: Path
    name: str  # a second `abs` is "abs 2". Empty for an operation that only looks like a kink
    form: Form | None  # None for a switch
    hurts: bool  # a larger value can only raise f and g, and it is absent from h
    is_direct: bool  # it hurts, and is only a term of f

    @property
    def is_polyhedral(self) -> bool:
        return self.form is not None and self.form.is_polyhedral


class _Fact(NamedTuple):
    """Of an array. The last three are sets of sites, as bits."""

    moves: bool = False
    is_guessed: bool = False  # its sign
    sign: Any = 1  # of what does not move: 0 if mixed. The numbers of a program have one each
    rises: int = 0  # it may rise as their hidden values loosen
    falls: int = 0
    bends: int = 0  # other than in proportion

    @property
    def sites(self) -> int:
        return self.rises | self.falls | self.bends

    def times(self, sign: int) -> "_Fact":
        if sign == 0:
            both = self.rises | self.falls
            return self._replace(sign=0, rises=both, falls=both)
        flipped = self._replace(sign=-self.sign, rises=self.falls, falls=self.rises)
        return self if sign > 0 else flipped


def _merged(facts: Iterable[_Fact]) -> _Fact:
    moves, guessed, signs, *sets = zip(*facts, strict=True)
    unions = (functools.reduce(operator.or_, bits) for bits in sets)
    return _Fact(any(moves), any(guessed), signs[0] if len(set(signs)) == 1 else 0, *unions)


def _sign_of(value: Any) -> int:
    if isinstance(value, jax.core.Tracer) or not isinstance(jax.typeof(value).dtype, np.dtype):
        return 1
    values = np.real(np.asarray(value))
    return 1 if np.all(values >= 0) else -1 if np.all(values <= 0) else 0


def body_of(equation: JaxprEqn) -> Any:
    """That of a loop or call whose kinks count as its own, or None. A custom rule counts only if it
    is that of a ReLU: others are smooth, whatever their bodies do."""
    name = equation.primitive.name
    if name == "scan":
        return equation.params["jaxpr"] if jaxprs.scan_parts(equation) else None
    body = equation.params.get(jaxprs.CALLS.get(name))  # type: ignore[arg-type]
    if name == "custom_jvp_call":
        names = {inner.primitive.name for inner in jaxprs.all_equations(body)}
        return body if names <= {"jit", "max", "min"} else None
    return body if name in ("jit", "remat2") else None


def find_sites(jaxpr: Jaxpr, constants: Sequence[Any], equalities: int) -> list[Site]:
    """For a jaxpr of (constants, x, alpha) -> (f, c), in which c ends with so many equalities."""
    if not jaxprs.contains(jaxpr, _CANDIDATES | set(SWITCHES)):
        return []
    *arrays, numbers = constants
    inputs = [_Fact(False, is_traced(array), _sign_of(array)) for array in arrays]
    inputs += [_Fact(sign=tuple(map(_sign_of, numbers))), _Fact(moves=True), _Fact(is_guessed=True)]
    analysis = _Analysis()
    read = analysis.facts(jaxpr, inputs, ())
    f, c = map(read, jaxpr.outvars)
    h = read(_holder_of_last(jaxpr, jaxpr.outvars[1], equalities)) if equalities else _Fact()
    sites: list[Site] = []
    in_f: list[Site] = []
    seen: collections.Counter = collections.Counter()
    for k, (path, (name, form)) in enumerate(analysis.found.items()):
        if (bit := 1 << k) & (f.sites | c.sites):
            seen[name] += 1
            name += f" {seen[name]}" * (seen[name] > 1 and form is not None and bool(name))
            hurts = form is not None and not bit & (f.falls | c.falls | h.sites)
            sites.append(Site(path, name, form, hurts, hurts and not bit & (f.bends | c.sites)))
            in_f += sites[-1:] * bool(bit & f.sites)
    # A kink that helps may cancel one that hurts, as in the stable form of the logistic loss.
    is_mixed = any(site.is_polyhedral and site.name and not site.hurts for site in in_f)
    return [site._replace(is_direct=False) for site in sites] if is_mixed else sites


def _holder_of_last(jaxpr: Jaxpr, vector: Any, count: int) -> Any:
    """The part of a concatenation that holds its last entries, or else the whole."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "concatenate" and equation.outvars[0] is vector:
            last = equation.invars[-1]
            return last if jaxprs.shape_of(last).size >= count else vector
    return vector


class _Analysis:
    def __init__(self) -> None:
        self.found: dict[Path, tuple[str, Form | None]] = {}
        self._bits: dict[Path, int] = {}

    def facts(self, closed: Any, inputs: list[_Fact], path: Path) -> Callable[[Any], _Fact]:
        """Those of each variable of a jaxpr."""
        jaxpr, _ = jaxprs.opened(closed)
        known = dict.fromkeys(jaxpr.constvars, _Fact())
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Fact:
            return _Fact(sign=_sign_of(atom.val)) if type(atom) is Literal else known[atom]

        reader = Reader(jaxpr, lambda atom: read(atom).moves)
        for k, equation in enumerate(jaxpr.eqns):
            results = self._after(reader, equation, read, (*path, k))
            if isinstance(results, _Fact):
                results = [results] * len(equation.outvars)
            known.update(zip(equation.outvars, results, strict=True))
        return read

    def _after(self, reader: Reader, equation: JaxprEqn, read: Callable, path: Path) -> Any:
        name, given = equation.primitive.name, list(map(read, equation.invars))
        if not any(fact.moves for fact in given):
            return _Fact(
                False, any(fact.is_guessed for fact in given), _sign_after(equation, given)
            )
        if name == "stop_gradient":
            return _Fact(moves=True)
        if form := reader.form_of(equation):
            return self._after_kink(form, _merged(map(read, form.operands)), path)
        if equation.params.get("name") == "_interp":
            return (
                self._after_switch("interp", _merged(given), path) if given[0].moves else given[2]
            )
        if body := body_of(equation):

            def results(facts: list) -> list:
                return list(map(self.facts(body, facts, path), jaxprs.opened(body)[0].outvars))

            parts = jaxprs.scan_parts(equation) if name == "scan" else None
            return jaxprs.fixed_point(results, parts, given, _merged) if parts else results(given)
        if name in SWITCHES and jaxprs.is_floating(equation.invars[0]):
            return self._after_switch(SWITCHES[name], _merged(given), path)
        if (linear := _after_linear(equation, given)) is not None:
            return linear
        fact = _merged(map(read, reader.smooth_operands(equation)))
        return (fact if name in _RISING else fact.times(0))._replace(bends=fact.sites)

    def _bit(self, path: Path, name: str, form: Form | None) -> int:
        self.found[path] = name, form
        return self._bits.setdefault(path, 1 << len(self._bits))

    def _after_kink(self, form: Form, fact: _Fact, path: Path) -> _Fact:
        bit, fact = self._bit(path, form.name, form), fact.times(form.rises)
        if not form.name:
            return fact._replace(rises=fact.rises | bit)
        return _merged([fact._replace(bends=fact.sites), _Fact(True, rises=bit).times(form.bend)])

    def _after_switch(self, name: str, fact: _Fact, path: Path) -> _Fact:
        sites = fact.sites | self._bit(path, name, None)
        return _Fact(True, rises=sites, falls=sites, bends=sites)


def _after_linear(equation: JaxprEqn, given: list[_Fact]) -> _Fact | None:
    """None unless the operation is linear in what moves."""
    name, moving = equation.primitive.name, [fact for fact in given if fact.moves]
    if name in PRODUCTS or (name == "div" and not given[1].moves):
        is_layer = name not in ("mul", "div")  # the weights of a network have both signs
        factors = [
            fact.sign * (not (is_layer and fact.is_guessed)) for fact in given if not fact.moves
        ]
        return moving[0].times(int(np.prod(factors))) if len(moving) == 1 else None
    pairs = zip(given, equation.invars, strict=True)
    if name not in LINEAR or any(fact.moves and not jaxprs.is_floating(v) for fact, v in pairs):
        return None
    if name in ("neg", "sub"):
        given = [*given[:-1], given[-1].times(-1)]
    return _merged(fact for fact in given if fact.moves)


def _sign_after(equation: JaxprEqn, given: list[_Fact]) -> Any:
    name, signs = equation.primitive.name, [fact.sign for fact in given]
    if name == "slice" and isinstance(signs[0], tuple):
        return signs[0][equation.params["start_indices"][0]]
    is_even = name == "integer_pow" and equation.params["y"] % 2 == 0
    is_flag = all(var.aval.dtype == jnp.bool for var in equation.outvars)  # type: ignore[attr-defined]
    if name in _NOT_NEGATIVE or is_even or is_flag or any(type(s) is tuple for s in signs):
        return 1
    if name in PRODUCTS or name in ("div", "neg"):
        return int(np.prod(signs)) * (-1 if name == "neg" else 1)
    if name in ("gather", "dynamic_slice", "pad", "sub"):  # as in 1 - share
        return signs[0]
    return _merged(given).sign if given else 1
