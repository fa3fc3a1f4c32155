"""Decide, by estimated cost, whether a problem's matrices are dense or sparse."""

import collections
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy

from ..backend.devices import memory_limit
from ..linalg.dense import Dense
from ..linalg.matrices import Pattern
from ..linalg.sparse import Elimination
from .colouring import Colouring
from .modes import in_both_modes
from .program import Program
from .sparsity import find_dependence, known_constants

# Below these many variables, sparsity saves one point, or a batch, less than it costs to compile.
_FEWEST_VARIABLES, _FEWEST_IN_BATCH = 32, 16
# Nanoseconds that a step spends on each entry: of a pass of derivatives, and of a matrix.
_PASS_ENTRY, _DENSE_ENTRY, _SPARSE_ENTRY = 10.0, 10.0, 60.0
_DENSE_COPIES = 6  # of the matrices, that a dense step holds at once
_KEPT = 16  # structures that are remembered


class Structure:
    """The patterns of a sparse problem, and the ways to fill and to factorise its matrices."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, is_curved: np.ndarray):
        self.hessian, self.jacobian = hessian, jacobian
        self.is_curved = is_curved  # the variables that enter some function other than linearly
        self._key = hessian, jacobian, is_curved.tobytes()
        self.colouring = Colouring(hessian, jacobian)
        self.elimination = Elimination(hessian, jacobian)
        derivatives = self.colouring.passes * sum(jacobian.shape)
        entries = hessian.size + jacobian.size
        self.cost = self.elimination.cost + _PASS_ENTRY * derivatives + _SPARSE_ENTRY * entries
        # The compiler holds several copies of the tables.
        self.bytes = 4 * self.elimination.bytes + 8 * _DENSE_COPIES * (derivatives + entries)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key


_found: collections.OrderedDict[Hashable, Structure | None] = collections.OrderedDict()


def may_be_sparse(variables: int, batched: bool) -> bool:
    return variables >= (_FEWEST_IN_BATCH if batched else _FEWEST_VARIABLES)


def find_structure(program: Program, constants: Sequence[Any], n: int, m: int) -> Structure | None:
    """None for a dense problem. Raises MemoryError if neither way can fit."""
    known = known_constants(constants)
    key = program, *(None if k is None else hashlib.sha256(k.tobytes()).digest() for k in known)
    _found[key] = structure = _found.pop(key) if key in _found else _cheaper(program, known, n, m)
    if len(_found) > _KEPT:
        _found.popitem(last=False)
    return structure


def require_room_for_dense(n: int, m: int, dtype: Any) -> None:
    if (needed := _dense_bytes(n, m, dtype)) > memory_limit():
        raise _too_large(n, m, needed, "its matrices are dense. Use fewer variables")


def _dense_bytes(n: int, m: int, dtype: Any) -> int:
    return _DENSE_COPIES * dtype.itemsize * n * (n + m)


def _too_large(n: int, m: int, needed: float, reason: str) -> MemoryError:
    return MemoryError(
        f"`problem` has {n:,} variables and {m:,} constraints, and needs about "
        f"{needed / 1e9:,.1f} GB where there are {memory_limit() / 1e9:,.1f} GB: {reason}."
    )


def _cheaper(program: Program, known: list, n: int, m: int) -> Structure | None:
    dense_cost = Dense.cost(n, m) + (_PASS_ENTRY + _DENSE_ENTRY) * n * (n + m)
    dense_bytes = _dense_bytes(n, m, program.dtype)
    hessian, jacobian = find_dependence(in_both_modes(program.jaxpr), known)
    entries, limit = int(hessian.counts.sum() + jacobian.counts.sum()), memory_limit()
    needed, structure = float(dense_bytes), None
    reason = (
        f"its Hessian and Jacobian have {entries:,} entries. A nonlinear function of a sum over "
        "all variables fills them: give that sum a variable of its own, and a row in `h`"
    )
    if _SPARSE_ENTRY * entries < dense_cost and 8 * _DENSE_COPIES * entries < limit:
        square = hessian.matrix()
        square = square + square.T
        is_curved = square.sum(axis=1) > 0
        square = square + scipy.sparse.eye_array(n, dtype=bool, format="csr")
        structure = Structure(Pattern.of(square), Pattern.of(jacobian.matrix()), is_curved)
        needed = min(needed, structure.bytes)
        reason = (
            f"the factor of its Newton matrix has {structure.elimination.entries:,} entries. "
            "Couple fewer variables, or use a coarser mesh"
        )
    if needed > limit:
        raise _too_large(n, m, needed, reason)
    if structure is None or structure.bytes > limit:
        return None
    return structure if structure.cost < dense_cost or dense_bytes > limit else None
