"""A straight line of NumPy calls, simplified as it is built, with an estimate of its cost."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Shape = tuple[int, ...]
# A function, or a Python expression in which {0}, {1}, ... are the arguments and `np` is NumPy.
Code = Callable[..., Any] | str

# Work is counted in units of about a nanosecond on one core. No clock is ever read.
SCALAR_CALL, ARRAY_CALL, ENTRY = 100, 900, 1
_LARGEST_FILLED = 4096  # a larger broadcast is a view, which takes longer to make than a small copy


class OverBudget(Exception):
    """The work that a `Meter` allows is used up."""


class Meter:
    """Counts the work of one run, before that work is done."""

    __slots__ = ("left",)

    def __init__(self, allowed: float = math.inf):
        self.left = allowed


class Memory(enum.Enum):
    """Where the result of a call lives."""

    NEW = enum.auto()
    SHARED = enum.auto()  # perhaps in one of its arguments
    FIRST = enum.auto()  # in its first argument, which it overwrites


class Value:
    """An array that is `held` in a shape that broadcasts to its own: (), or one of equal rank."""

    __slots__ = ("constant", "dtype", "held", "shape", "source")

    def __init__(self, shape: Shape, dtype: Any, held: Shape, constant: Any = None):
        self.shape, self.dtype, self.held, self.constant = shape, dtype, held, constant
        self.source = self  # the value under whose name it is stored

    def seen_as(self, shape: Shape) -> "Value":
        """The same numbers, broadcast further at no cost."""
        if shape == self.shape:
            return self
        wider = Value(shape, self.dtype, self.held, self.constant)
        wider.source = self.source
        return wider


class Node:
    __slots__ = ("arguments", "code", "cost", "is_many", "memory", "results")

    def __init__(
        self, code: Code, arguments: list, results: list, is_many: bool, memory: Memory, cost: float
    ):
        self.code, self.arguments, self.results = code, arguments, results
        self.is_many, self.memory, self.cost = is_many, memory, cost


class Graph:
    """Calls on constants are made at once, and a call that was made before is not repeated."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.meter = Value((), object, ())
        self.reshaped: dict[Value, Value] = {}  # from what, so that a chain of them is one call
        self._made: dict[Any, Value] = {}
        self._scalars: dict[Any, Value] = {}

    def constant(self, array: Any, dtype: Any = None) -> Value:
        array = np.asarray(array, dtype)
        if array.ndim:
            return Value(array.shape, array.dtype, array.shape, array)
        key = array.dtype, array.tobytes()
        if (value := self._scalars.get(key)) is None:
            value = self._scalars[key] = Value((), array.dtype, (), array[()])
        return value

    def beside_arrays(self, value: Value) -> Value:
        """A constant scalar as an array without axes, which NumPy then need not make each time."""
        if value.held or value.constant is None:
            return value
        return self._scalars.setdefault(
            value.source, Value((), value.dtype, (), np.asarray(value.constant))
        )

    def call(
        self,
        code: Code,
        arguments: Sequence[Value],
        shape: Shape,
        dtype: Any,
        *,
        held: Shape | None = None,
        memory: Memory = Memory.NEW,
        cost: float | None = None,
    ) -> Value:
        """The arguments are passed as they are held."""
        held = shape if held is None else held
        if all(value.constant is not None for value in arguments):
            given = [value.constant for value in arguments]
            if memory is Memory.FIRST:
                given[0] = given[0].copy()
            return self.constant(_as_function(code, len(given))(*given), dtype).seen_as(shape)
        sources = [value.source for value in arguments]
        key = code, *sources
        if (result := self._made.get(key)) is None:
            result = self._made[key] = Value(held, dtype, held)
            if cost is None:
                cost = ARRAY_CALL + ENTRY * math.prod(held) if held else SCALAR_CALL
            self.nodes.append(Node(code, sources, [result], False, memory, cost))
        return result.seen_as(shape)

    def call_for_many(
        self, code: Code, arguments: Sequence[Value], kinds: Sequence[tuple], cost: float
    ) -> list[Value]:
        """For code that returns a sequence, with results of these shapes and dtypes."""
        results = [Value(shape, dtype, shape) for shape, dtype in kinds]
        sources = [value.source for value in arguments]
        self.nodes.append(Node(code, sources, results, True, Memory.SHARED, cost))
        return results

    def view(self, code: Code, value: Value, shape: Shape, held: Shape | None = None) -> Value:
        cost = SCALAR_CALL * 3
        return self.call(
            code, [value], shape, value.dtype, held=held, memory=Memory.SHARED, cost=cost
        )

    def full(self, value: Value, held: Shape | None = None) -> Value:
        """Held in its whole shape, or in that one."""
        held = value.shape if held is None else held
        if value.held == held:
            return value
        if math.prod(held) > _LARGEST_FILLED:
            return self.view(f"np.broadcast_to({{0}}, {held})", value, value.shape, held)
        return self.call(_filler(held, value.dtype), [value], value.shape, value.dtype, held=held)


def common(shapes: Sequence[Shape]) -> Shape:
    """The shape in which to hold an entrywise result."""
    widest: Shape = ()
    for shape in shapes:
        if shape and shape != widest:
            widest = tuple(b if a == 1 else a for a, b in zip(shape, widest or shape, strict=True))
    return widest


@functools.lru_cache(4096)
def _filler(shape: Shape, dtype: Any) -> Callable[[Any], np.ndarray]:
    def filled(value: Any) -> np.ndarray:
        whole = np.empty(shape, dtype)
        whole[...] = value
        return whole

    return filled


def _as_function(code: Code, count: int) -> Callable[..., Any]:
    return _compiled(code, count) if isinstance(code, str) else code


@functools.lru_cache(4096)
def _compiled(expression: str, count: int) -> Callable[..., Any]:
    names = [f"a{k}" for k in range(count)]
    return eval(f"lambda {', '.join(names)}: {expression.format(*names)}", {"np": np})
