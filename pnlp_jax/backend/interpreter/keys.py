"""JAX's default random keys, each held as one 64-bit word, with the bits that JAX draws from them.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC11, 2011).
"""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .graph import ARRAY_CALL, ENTRY, Graph, Value

WORD = np.dtype(np.uint64)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_CALLS = 130  # of NumPy, for one encryption


@functools.cache
def key_dtype() -> Any:
    return jax.random.key_dtype("threefry2x32")


def _halves(word: Any) -> tuple[Any, Any]:
    return (word >> 32).astype(np.uint32), word.astype(np.uint32)


def _word(high: Any, low: Any) -> Any:
    return high.astype(WORD) << 32 | low.astype(WORD)


def from_data(data: np.ndarray) -> Any:
    return _word(data[..., 0], data[..., 1])


def to_data(key: Any) -> np.ndarray:
    return np.stack(_halves(key), axis=-1)


def _encrypted(key: Any, counter: Any) -> tuple[Any, Any]:
    first, second = _halves(key)
    schedule = first, second, first ^ second ^ _PARITY
    a, b = (half + part for half, part in zip(_halves(counter), schedule, strict=False))
    for group in range(1, 6):
        for count in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ (b << count | b >> 32 - count)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def _stream(key: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    counters = np.arange(math.prod(shape), dtype=WORD).reshape(shape)
    return _encrypted(np.reshape(key, np.shape(key) + (1,) * len(shape)), counters)


def _seed(seed: Any, **_: Any) -> Any:
    return seed.astype(WORD if seed.dtype.itemsize == WORD.itemsize else np.uint32).astype(WORD)


def _bits(key: Any, *, bit_width: int, shape: tuple[int, ...], **_: Any) -> Any:
    a, b = _stream(key, shape)
    return _word(a, b) if bit_width == 64 else (a ^ b).astype(f"uint{bit_width}")


_FUNCTIONS: dict[str, Any] = {
    "random_seed": _seed,
    "random_wrap": lambda data, **_: from_data(data),
    "random_unwrap": to_data,
    "random_fold_in": lambda key, data: _word(*_encrypted(key, data.astype(WORD))),
    "random_split": lambda key, *, shape, **_: _word(*_stream(key, shape)),
    "random_bits": _bits,
}


def _rule(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    is_default = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if not is_default or equation.params.get("num_streams", 1) != 1:
        return None
    result: Any = equation.outvars[0].aval
    dtype = WORD if result.dtype == key_dtype() else result.dtype
    code = functools.partial(_FUNCTIONS[equation.primitive.name], **equation.params)
    cost = _CALLS * (ARRAY_CALL + ENTRY * result.size)
    return [graph.call(code, list(map(graph.full, values)), result.shape, dtype, cost=cost)]


RULES = dict.fromkeys(_FUNCTIONS, _rule)
