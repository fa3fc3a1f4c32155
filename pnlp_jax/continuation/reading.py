"""From a user's guess to the model that a curve or a map follows, and what a first run adds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..core.status import Status
from ..model.compile import prepare
from ..model.kinks.models import is_term_of_f, with_kinks
from ..model.model import Model
from ..model.origin import remember
from ..model.problem import Problem
from .fritz_john import System
from .start import require_concrete
from .vanishing import find_floors, with_companions

T = TypeVar("T")
_MOST_REPEATS = 3  # each may get further, and find more variables that vanish


class Reading(NamedTuple):
    """A way from a guess to a model."""

    caller: str
    problem: Problem
    priced: Model | None = None
    floors: np.ndarray | float = np.inf  # of variables that an earlier run has lost sight of

    @property
    def is_first(self) -> bool:
        return self.priced is None and np.ndim(self.floors) == 0

    def __call__(self, u0: PyTree, alpha0: Any) -> tuple[Model, Array, Array]:
        model, x0, alpha = prepare(self.problem, u0, alpha0, dtype=np.dtype(float))
        require_concrete(self.caller, model)
        lifted = self.priced or with_kinks(model, False, is_term_of_f)
        if lifted.layout.hidden:
            model, x0 = lifted, jax.device_get(_with_true_kinks(lifted, x0, alpha))
        remember(model, self.problem)
        return model, x0, alpha


_with_true_kinks = kernel(Model.with_true_kinks)


def with_vanishing(
    reading: Reading, run: Callable[[Reading], T], nodes: Callable[[T], tuple[System, np.ndarray]]
) -> T:
    """The result of `run`, repeated if it has lost sight of variables: see `vanishing`."""
    result: Any = run(reading)
    for _ in range(_MOST_REPEATS):
        system, w = nodes(result)
        x, *_, alpha = system.split(w)
        known = np.where(system.is_relative, system.least_sizes, np.inf)
        floors = np.minimum(known, find_floors(system, x, alpha))
        if np.isfinite(floors).any():
            floors = with_companions(system, x, alpha, floors)
        if result.status == Status.INTERRUPTED or np.array_equal(floors, known):
            break
        result = run(reading._replace(floors=floors))
    return result
