"""Operations on each entry. Where NumPy and XLA part, as on integer division, XLA is followed."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jax.extend.core import JaxprEqn

from ..trees import complex_of
from .graph import ARRAY_CALL, ENTRY, Code, Graph, Memory, Value, common

_COSTLY_ENTRY = 8 * ENTRY  # of a transcendental function, or of one that takes several calls

_OPERATORS: dict[str, Code] = {
    "add": "{0} + {1}", "add_any": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}",
    "neg": "-{0}", "square": "{0} * {0}", "abs": "abs({0})",
    "and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "not": "~{0}",
    "eq": "{0} == {1}", "ne": "{0} != {1}", "lt": "{0} < {1}", "le": "{0} <= {1}",
    "gt": "{0} > {1}", "ge": "{0} >= {1}",
    "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "sqrt": np.sqrt,
    "floor": np.floor, "ceil": np.ceil,
    "real": "{0}.real.copy()", "imag": "{0}.imag.copy()", "conj": lambda z: np.conj(z + 0j),
    "complex": lambda real, imaginary: complex_of(*np.broadcast_arrays(real, imaginary))[()],
}  # fmt: skip
# A call of a ufunc on scalars takes ten times as long.
_ON_SCALARS = {
    "max": "({0} if {0} > {1} or {0} != {0} else {1})",
    "min": "({0} if {0} < {1} or {0} != {0} else {1})",
}


def _special(name: str) -> Callable[[Any], Any]:
    return lambda x: getattr(scipy.special, name)(x)


_FUNCTIONS: dict[str, Code] = {
    "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "cbrt": np.cbrt,
    "nextafter": np.nextafter, "rsqrt": "1 / np.sqrt({0})", "logistic": "1 / (1 + np.exp(-{0}))",
    "clamp": "np.minimum(np.maximum({1}, {0}), {2})",
    "erf": _special("erf"), "erfc": _special("erfc"), "erf_inv": _special("erfinv"),
}  # fmt: skip


def _quotient(a: Any, b: Any) -> Any:
    """Rounded towards zero. All its bits are set if b is zero."""
    return np.where(b == 0, ~(a & 0), (a - np.fmod(a, b)) // b)[()]


def _remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))[()]


def _sign(x: Any) -> Any:
    return np.where(x == 0, x, np.sign(x))[()]


def _rounded_away(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)[()]


def _shift(direction: np.ufunc, kind: str) -> Any:
    """The rule that reads its operands as integers of that `kind`, signed or not."""

    def shifted(a: Any, count: Any) -> Any:
        dtype = f"{kind}{a.dtype.itemsize}"
        return direction(a.astype(dtype), count.astype(dtype)).astype(a.dtype)

    return _by(lambda *_: shifted, 4 * ENTRY)


@functools.cache
def _saturating(source: np.dtype, target: np.dtype) -> Callable[[Any], Any]:
    """From floats to integers: NaN becomes zero, and what does not fit becomes the nearest."""
    limits = np.iinfo(target)
    least, beyond = source.type(limits.min), source.type(limits.max + 1)
    largest = target.type(limits.max)

    def convert(x: Any) -> Any:
        if (abs(x + 0) < beyond).all() and least:
            return x.astype(target)
        inside = np.where(x == x, np.maximum(x, least), 0).astype(target)
        return np.where(x >= beyond, largest, inside)[()]

    return convert


def _power(exponent: int) -> str:
    if exponent < 0:
        return f"1 / ({_power(-exponent)})"
    return " * ".join(["{0}"] * exponent) if 2 <= exponent <= 4 else f"{{0}} ** {exponent}"


def _applied(graph: Graph, code: Code, values: list[Value], result: Any, entry: float) -> list:
    held = common([value.held for value in values])
    is_quick = isinstance(code, str) and entry == ENTRY and not held
    cost = None if is_quick else ARRAY_CALL + entry * math.prod(held)
    values = list(map(graph.beside_arrays, values)) if held else values
    return [graph.call(code, values, result.shape, result.dtype, held=held, cost=cost)]


def _operator(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    name, result = equation.primitive.name, equation.outvars[0].aval
    if equation.params.get("out_dtype") is not None:
        return None
    code = _OPERATORS[name]
    if name in _ON_SCALARS and not (values[0].held or values[1].held):
        code = _ON_SCALARS[name]
    return _applied(graph, code, values, result, ENTRY)


def _by(choose: Callable[[JaxprEqn, list[Value]], Code], entry: float = ENTRY) -> Any:
    """The rule for an operation whose code depends on its dtypes or its parameters."""

    def rule(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
        code = choose(equation, values)
        return _applied(graph, code, values, equation.outvars[0].aval, entry)

    return rule


def _by_kind(of_floats: Code, of_integers: Code) -> Any:
    return _by(lambda _, values: of_floats if values[0].dtype.kind in "fc" else of_integers)


def _pow(_: JaxprEqn, values: list[Value]) -> Code:
    # NumPy takes a scalar exponent of one half for a square root, which differs at minus infinity.
    return f"np.float_power({{0}}, {{1}}).astype('{values[0].dtype}')"


def _convert(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    (value,), result = values, equation.outvars[0].aval
    target = result.dtype  # type: ignore[attr-defined]
    if value.dtype.kind == "c" and target.kind not in "bc":
        real = np.finfo(value.dtype).dtype
        value = graph.call(_OPERATORS["real"], values, value.shape, real, held=value.held)
        values = [value]
    if value.dtype == target:
        return values
    if value.dtype.kind == "f" and target.kind in "iu":
        return _applied(graph, _saturating(value.dtype, target), values, result, _COSTLY_ENTRY)
    code = f"{{0}}.astype(np.{target.type.__name__})" if value.held else target.type
    return _applied(graph, code, values, result, ENTRY)


def _select(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list:
    which, *cases = values
    shape, dtype = cases[0].shape, cases[0].dtype
    if which.constant is not None and not which.held:
        return [cases[int(np.clip(which.constant, 0, len(cases) - 1))]]
    if all(case.source is cases[0].source for case in cases):
        return cases[:1]
    if which.dtype.kind != "b":
        chosen = cases[-1]
        for k in reversed(range(len(cases) - 1)):
            flag = graph.call(
                f"{{0}} <= {k}", [which], which.shape, np.dtype(bool), held=which.held
            )
            (chosen,) = _select(graph, equation, [flag, chosen, cases[k]])
        return [chosen]
    held = common([value.held for value in values])
    if which.held:
        cost = 2 * (ARRAY_CALL + ENTRY * math.prod(held))
        given = [which, *map(graph.beside_arrays, cases[::-1])]
        return [graph.call(np.where, given, shape, dtype, held=held, cost=cost)]
    given = [which, *(graph.full(case, held) for case in cases)]
    code = "({2} if {0} else {1})"
    return [graph.call(code, given, shape, dtype, held=held, memory=Memory.SHARED, cost=50)]


ON_COMPLEX = {
    "abs", "add", "add_any", "complex", "conj", "convert_element_type", "cos", "div", "eq", "exp",
    "imag", "integer_pow", "mul", "ne", "neg", "real", "select_n", "sin", "square", "sub",
}  # fmt: skip
RULES = {
    **dict.fromkeys(_OPERATORS, _operator),
    **dict.fromkeys(_FUNCTIONS, _by(lambda e, _: _FUNCTIONS[e.primitive.name], _COSTLY_ENTRY)),
    "div": _by_kind("{0} / {1}", _quotient),
    "rem": _by_kind(np.fmod, _remainder),
    "sign": _by_kind(_sign, np.sign),
    "pow": _by(_pow, 2 * _COSTLY_ENTRY),
    "integer_pow": _by(lambda e, _: _power(e.params["y"])),
    "round": _by(lambda e, _: np.rint if e.params["rounding_method"] else _rounded_away),
    "shift_left": _shift(np.left_shift, "u"),
    "shift_right_logical": _shift(np.right_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
    "convert_element_type": _convert,
    "select_n": _select,
}
