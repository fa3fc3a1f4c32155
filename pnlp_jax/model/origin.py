"""The problem from which a model was traced, so that another process can trace it again."""

import contextlib
import hashlib
import pickle
import re
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.strictness import lenient
from .compile import prepare
from .kinks.models import as_in
from .model import Model
from .problem import Problem

# By the identity of the program. Bytes hold a problem as it was traced, and keep nothing alive.
_problems: dict[int, bytes] = {}


def remember(model: Model, problem: Problem) -> None:
    """For a model that a result will hold. Lambdas and closures cannot be remembered."""
    if (key := id(model.program)) not in _problems:
        with contextlib.suppress(Exception):  # the user's objects may refuse in any way
            _problems[key] = pickle.dumps(problem)
            weakref.finalize(model.program, _problems.pop, key, None)


def is_remembered(model: Model) -> bool:
    return id(model.program) in _problems


class Origin(NamedTuple):
    problem: bytes
    digest: bytes

    @classmethod
    def of(cls, model: Model) -> "Origin":
        return cls(_problems[id(model.program)], _digest(model))

    @lenient
    def retraced(self, bare: Model) -> Model | None:
        """None if the functions are missing here, or compute something else than they did."""
        with contextlib.suppress(Exception):
            problem, layout = pickle.loads(self.problem), bare.layout
            model = prepare(problem, layout.u.zeros(), layout.alpha.zeros(), dtype=bare.dtype)[0]
            model = as_in(model, layout, bare)
            if _digest(model) == self.digest:
                remember(model, problem)
                return model
        return None


def _digest(model: Model) -> bytes:
    """Of the operations and their numbers. A fingerprint would hold for one process only."""
    digest, parts = hashlib.sha256(), list[Any](filter(None, (model, model.moving)))
    for part in parts:
        digest.update(re.sub("0x[0-9a-fA-F]+", "", str(part.program.jaxpr)).encode())
        for leaf in jax.tree.leaves(part.constants):
            is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.digest()
