"""Products, and the LAPACK routines that XLA calls too. A routine that fails gives NaN."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from jax.extend.core import JaxprEqn

from ..jaxprs import shape_of
from .graph import ARRAY_CALL, ENTRY, Graph, Memory, Value

_FLOP = 0.1 * ENTRY
_BLOCK = 32  # columns of workspace, with which LAPACK can use its blocked algorithms


def _as_matrix(graph: Graph, value: Value, groups: list[list[int]], dtype: Any) -> Value:
    """With each group of axes joined into one."""
    order = tuple(axis for group in groups for axis in group)
    shape = tuple(math.prod(value.shape[axis] for axis in group) for group in groups)
    code = "{0}" if order == tuple(sorted(order)) else f"{{0}}.transpose({order})"
    code += f".reshape({shape})" * (shape != tuple(value.shape[axis] for axis in order))
    code += f".astype('{dtype}')" * (value.dtype != dtype)
    value = graph.full(value)
    return value if code == "{0}" else graph.call(code, [value], shape, dtype, memory=Memory.SHARED)


def _product(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
    result, (summed, batch) = shape_of(equation.outvars[0]), equation.params["dimension_numbers"]
    if any(np.promote_types(v.dtype, result.dtype) != result.dtype for v in values):
        return None
    factors = []
    for side, value in enumerate(values):
        own = [k for k in range(len(value.shape)) if k not in (*summed[side], *batch[side])]
        groups = [list(map(int, summed[side]))]
        if own or batch[side]:
            groups.insert(side, own)
        groups = [list(map(int, batch[side]))] * bool(batch[side]) + groups
        factors.append(_as_matrix(graph, value, groups, result.dtype))
    terms = math.prod(values[0].shape[k] for k in summed[0])
    calls = math.prod(values[0].shape[k] for k in batch[0])
    is_plain = all(len(value.shape) in (1, 2) for value in values) and not batch[0]
    code = "{0} @ {1}" if is_plain and len(summed[0]) == 1 else None
    code = code or f"({{0}} @ {{1}}).reshape({result.shape})[()]"
    entries = sum(math.prod(value.shape) for value in values)
    cost = ARRAY_CALL * (1.5 + calls / 20) + _FLOP * result.size * terms + ENTRY * entries
    return [graph.call(code, factors, result.shape, result.dtype, cost=cost)]


def _routine(name: str, dtype: np.dtype) -> Any:
    library = scipy.linalg.get_blas_funcs if name == "trsm" else scipy.linalg.get_lapack_funcs
    return library(name, dtype=dtype)


def _unless(failed: Any, *results: np.ndarray) -> list:
    return [np.full_like(result, np.nan) if failed else result for result in results]


# Each of these takes the dtype and the parameters, and gives the function for one matrix.


def _cholesky(dtype: np.dtype) -> Callable[..., Sequence]:
    potrf = _routine("potrf", dtype)

    def one(matrix: np.ndarray) -> Sequence:
        root, failed = potrf(matrix, True)
        return (np.tril(np.full_like(root, np.nan)) if failed else root,)

    return one


def _triangular_solve(dtype: np.dtype, **given: Any) -> Callable[..., Sequence]:
    trsm, side = _routine("trsm", dtype), not given["left_side"]
    flags = side, given["lower"], given["transpose_a"], given["unit_diagonal"]
    return lambda matrix, right: (trsm(1.0, matrix, right, *flags),)


def _lu(dtype: np.dtype) -> Callable[..., Sequence]:
    getrf = _routine("getrf", dtype)

    def one(matrix: np.ndarray) -> Sequence:
        factors, pivots, _ = getrf(matrix)
        order = list(range(len(matrix)))
        for row, pivot in enumerate(pivots.tolist()):
            order[row], order[pivot] = order[pivot], order[row]
        return factors, pivots, order

    return one


def _eigh(dtype: np.dtype, *, lower: bool, **_: Any) -> Callable[..., Sequence]:
    syevd = _routine("syevd", dtype)

    def one(matrix: np.ndarray) -> Sequence:
        values, vectors, failed = syevd(matrix, lower=lower)
        return _unless(failed, vectors, values)

    return one


def _tridiagonal(dtype: np.dtype, *, lower: bool) -> Callable[..., Sequence]:
    sytrd = _routine("sytrd", dtype)

    def one(matrix: np.ndarray) -> Sequence:
        *results, failed = sytrd(matrix, lower, _BLOCK * len(matrix))
        return _unless(failed, *results)

    return one


def _svd(dtype: np.dtype, *, full_matrices: bool, compute_uv: bool, **_: Any) -> Callable:
    gesdd = _routine("gesdd", dtype)

    def one(matrix: np.ndarray) -> Sequence:
        is_finite = np.isfinite(matrix).all()  # else the routine may never end
        given = matrix if is_finite else np.zeros_like(matrix)
        left, values, right, failed = gesdd(given, compute_uv, full_matrices)
        return _unless(failed or not is_finite, values, *[left, right] * compute_uv)

    return one


def _qr(dtype: np.dtype, *, full_matrices: bool, **_: Any) -> Callable[..., Sequence]:
    geqrf, orgqr = _routine("geqrf", dtype), _routine("orgqr", dtype)
    upper = functools.cache(lambda shape: np.triu(np.ones(shape, bool)))

    def one(matrix: np.ndarray) -> Sequence:
        work = _BLOCK * max(matrix.shape)
        packed, scales, *_ = geqrf(matrix, work)
        count = len(matrix) if full_matrices else len(scales)
        reflectors = np.zeros((len(matrix), count), dtype, order="F")
        reflectors[:, : len(scales)] = packed[:, : len(scales)]
        top = packed[:count]
        return orgqr(reflectors, scales, work)[0], np.where(upper(top.shape), top, 0)

    return one


def _count_unpadded(stack: np.ndarray) -> int:
    """Batches are padded with copies of their last row, which need no calls of their own."""
    bits = stack.view(f"u{stack.itemsize}")
    differing = (bits != bits[-1]).any((1, 2)).nonzero()[0]
    return differing[-1] + 2 if len(differing) else 1


def _for_each_matrix(prepare: Callable[..., Callable[..., Sequence]], flops: float) -> Any:
    """The rule that calls a routine on each matrix of a batch. `flops` is over n cubed."""

    def rule(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
        kinds = [(kind.shape, kind.dtype) for kind in map(shape_of, equation.outvars)]
        is_special = any(equation.params.get(key) for key in ("pivoting", "subset_by_index"))
        if is_special or any(0 in shape for shape in (values[0].shape, *(k[0] for k in kinds))):
            return None
        one, batch = prepare(values[0].dtype, **equation.params), values[0].shape[:-2]

        def single(*arrays: np.ndarray) -> list:
            return [np.asarray(x, dtype) for x, (_, dtype) in zip(one(*arrays), kinds, strict=True)]

        def each(*arrays: np.ndarray) -> list:
            stacks = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
            count = max(map(_count_unpadded, stacks))
            found = zip(*map(one, *[stack[:count] for stack in stacks]), strict=True)
            rows = np.minimum(np.arange(len(stacks[0])), count - 1)
            return [
                np.array(x, k[1])[rows].reshape(k[0]) for x, k in zip(found, kinds, strict=True)
            ]

        rows, columns = values[-1].shape[-2:]
        entry = flops * (_FLOP * min(values[0].shape[-2:]) + 2 * ENTRY)
        cost = 3 * ARRAY_CALL + math.prod(batch) * (3 * ARRAY_CALL + entry * rows * columns)
        return graph.call_for_many(
            each if batch else single, [*map(graph.full, values)], kinds, cost
        )

    return rule


RULES = {
    "dot_general": _product,
    "cholesky": _for_each_matrix(_cholesky, 2),
    "triangular_solve": _for_each_matrix(_triangular_solve, 1),
    "lu": _for_each_matrix(_lu, 4),
    "qr": _for_each_matrix(_qr, 8),
    "tridiagonal": _for_each_matrix(_tridiagonal, 8),
    "eigh": _for_each_matrix(_eigh, 30),
    "svd": _for_each_matrix(_svd, 50),
}
