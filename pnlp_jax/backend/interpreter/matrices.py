"""Products, and the LAPACK routines that XLA calls too. A routine that fails gives NaN."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jax.extend.core import JaxprEqn

from ..jaxprs import shape_of
from .graph import ARRAY_CALL, ENTRY, Graph, Memory, Value

_FLOP = 0.1 * ENTRY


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
    cost = ARRAY_CALL * (2 + calls / 8) + _FLOP * result.size * terms + ENTRY * entries
    return [graph.call(code, factors, result.shape, result.dtype, cost=cost)]


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Any:
    library = scipy.linalg.get_blas_funcs if name == "trsm" else scipy.linalg.get_lapack_funcs
    return library(name, dtype=dtype)


def _unless(failed: Any, *results: np.ndarray) -> list:
    return [np.full_like(result, np.nan) if failed else result for result in results]


def _cholesky(matrix: np.ndarray) -> list:
    root, failed = _routine("potrf", matrix.dtype)(matrix, lower=True)
    return [np.tril(np.full_like(root, np.nan)) if failed else root]


def _triangular_solve(matrix: np.ndarray, right: np.ndarray, **options: Any) -> list:
    solve, side = _routine("trsm", matrix.dtype), not options["left_side"]
    flags = options["lower"], options["transpose_a"], options["unit_diagonal"]
    return [solve(1.0, matrix, right, side, *flags)]


def _lu(matrix: np.ndarray) -> list:
    factors, pivots, _ = _routine("getrf", matrix.dtype)(matrix)
    order = list(range(len(matrix)))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot] = order[pivot], order[row]
    return [factors, pivots, order]


def _eigh(matrix: np.ndarray, *, lower: bool, **_: Any) -> list:
    values, vectors, failed = _routine("syevd", matrix.dtype)(matrix, lower=lower)
    return _unless(failed, vectors, values)


def _svd(matrix: np.ndarray, *, full_matrices: bool, compute_uv: bool, **_: Any) -> list:
    is_finite = np.isfinite(matrix).all()  # else the routine may never end
    given = matrix if is_finite else np.zeros_like(matrix)
    left, values, right, failed = _routine("gesdd", matrix.dtype)(given, compute_uv, full_matrices)
    return _unless(failed or not is_finite, values, *[left, right] * compute_uv)


def _qr(matrix: np.ndarray, *, full_matrices: bool, **_: Any) -> list:
    packed, scales, *_ = _routine("geqrf", matrix.dtype)(matrix)
    count = len(matrix) if full_matrices else len(scales)
    reflectors = np.zeros((len(matrix), count), matrix.dtype, order="F")
    reflectors[:, : len(scales)] = packed[:, : len(scales)]
    return [_routine("orgqr", matrix.dtype)(reflectors, scales)[0], np.triu(packed[:count])]


def _for_each_matrix(routine: Callable[..., list], flops: float) -> Any:
    """The rule that calls a routine on each matrix of a batch. `flops` is over n cubed."""

    def rule(graph: Graph, equation: JaxprEqn, values: list[Value]) -> list | None:
        special = (equation.params.get(key) for key in ("pivoting", "subset_by_index"))
        if any(special) or any(0 in value.shape for value in values):
            return None
        one, batch = functools.partial(routine, **equation.params), values[0].shape[:-2]
        kinds = [(kind.shape, kind.dtype) for kind in map(shape_of, equation.outvars)]
        places = list(np.ndindex(batch))

        def each(*arrays: np.ndarray) -> list:
            results = [np.empty(*kind) for kind in kinds]
            for place in places:
                for whole, part in zip(results, one(*[a[place] for a in arrays]), strict=True):
                    whole[place] = part
            return results

        rows, columns = values[-1].shape[-2:]
        work = flops * _FLOP * rows * columns * min(values[0].shape[-2:])
        cost = len(places) * (8 * ARRAY_CALL + work + 2 * flops * ENTRY * rows * columns)
        return graph.call_for_many(each, list(map(graph.full, values)), kinds, cost)

    return rule


RULES = {
    "dot_general": _product,
    "cholesky": _for_each_matrix(_cholesky, 1),
    "triangular_solve": _for_each_matrix(_triangular_solve, 1),
    "lu": _for_each_matrix(_lu, 2),
    "qr": _for_each_matrix(_qr, 6),
    "eigh": _for_each_matrix(_eigh, 20),
    "svd": _for_each_matrix(_svd, 40),
}
