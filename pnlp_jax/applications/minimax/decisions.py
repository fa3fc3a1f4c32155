"""What the mapped worst cases say about a decision, and where the good ones lie."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.kernel import kernel
from ...continuation.queries import Examined
from ...model.calls import call_constraints
from .adversary import Adversary

_SAMPLES = 4096
_CANDIDATES = 4  # separate low places of the worst case that are polished
_FEASIBLE = 1e-9  # the violation that is let pass, as a share of a row's typical size


class DecisionConstraints(eqx.Module):
    """The constraints on the decision alone, as functions of a flat vector."""

    constraints: Callable | None
    equalities: Callable | None
    shape: tuple = eqx.field(static=True)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        given = {"u": jnp.reshape(u, self.shape)}
        g = call_constraints("constraints", self.constraints, given, u.dtype)
        return g, call_constraints("equalities", self.equalities, given, u.dtype)


class Decision(NamedTuple):
    u: np.ndarray
    sheets: list[Examined]  # the maximisers in each map, the worst first
    worst: np.ndarray  # in each map; infinite if it has no maximiser here
    violation: float  # the largest, scaled; 0 if the decision is feasible
    is_polished: bool = False  # else no step towards a local minimiser could be computed

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.worst[0]


class WorstCaseGrid:
    """The worst cases on a grid of decisions. The first map is the objective's, and the others
    are those of the robust constraints. Rows are these, the inequalities, and the equalities."""

    def __init__(self, adversaries: Sequence[Adversary], limits: DecisionConstraints):
        self.adversaries, self.limits, self.box = adversaries, limits, adversaries[0].atlas.box
        (low, high), d = self.box, self.box.shape[1]
        count = max(int(_SAMPLES ** (1 / d)), 3)
        axes = np.meshgrid(*np.linspace(low, high, count).T, indexing="ij")
        self.samples, self.spacing = np.stack(axes, -1).reshape(-1, d), (high - low) / (count - 1)
        self._shape = (count,) * d
        self._limits_at = cast(Callable[[Any], Any], kernel(jax.vmap(limits.__call__)))

        decisions = self.samples.reshape(-1, *limits.shape)
        worst = np.column_stack([adversary.worst_case(decisions) for adversary in adversaries])
        g, h = self._limits_at(self.samples)
        self._value, rows = worst[:, 0], np.hstack([worst[:, 1:], g, h])
        self._is_equality = np.arange(rows.shape[1]) >= rows.shape[1] - h.shape[1]
        self.scales = np.array([_typical(row) for row in rows.T])
        self._rows = rows / self.scales
        # Whether every map has a maximiser wherever the decision's own inequalities hold.
        self.covered = bool(np.isfinite(worst[np.all(np.asarray(g) <= 0, axis=1)]).all())

    def _violation(self, rows: np.ndarray, allowance: np.ndarray | float = 0.0) -> np.ndarray:
        excess = np.where(self._is_equality, np.abs(rows), rows) - allowance
        largest = np.where(np.isnan(excess), np.inf, excess).max(axis=-1, initial=0.0)
        return np.where(largest > _FEASIBLE, largest, 0.0)

    def assess(self, u: np.ndarray) -> Decision:
        sheets = [adversary.atlas._examined_at(u) for adversary in self.adversaries]
        inner_values = (
            a.inner_values(s.f, s.w) for a, s in zip(self.adversaries, sheets, strict=True)
        )
        worst = np.array([max(values, default=np.inf) for values in inner_values])
        rows = np.hstack([worst[1:], *(part[0] for part in self._limits_at(u[None]))])
        violation = self._violation(rows / self.scales) if worst[0] < np.inf else np.inf
        return Decision(u, sheets, worst, float(violation))

    def starts(self) -> np.ndarray:
        """The best of the samples, and the lowest separate places that may be near a feasible one.
        A feasible set can be thinner than the grid, as that of an equality always is."""
        known = np.isfinite(self._value)
        violation = np.where(known, self._violation(self._rows), np.inf)
        best = np.lexsort((self._value, violation))[0]
        chosen = [best] if violation[best] < np.inf else []
        value = np.where(
            known & (self._violation(self._rows, self._steps) == 0), self._value, np.inf
        )
        for _ in range(_CANDIDATES):
            if np.isfinite(value.min()):
                chosen.append(np.argmin(value))
                apart = np.abs(self.samples - self.samples[chosen[-1]]) / (
                    self.box[1] - self.box[0]
                )
                value[np.all(apart <= 1 / 8, axis=1)] = np.inf
        return self.samples[list(dict.fromkeys(chosen))]

    @property
    def _steps(self) -> np.ndarray:
        """How much each row changes from each sample to a neighbour, at most."""
        rows = self._rows.reshape(*self._shape, self._rows.shape[1])
        changes = (
            np.abs(rows - np.take(rows, np.clip(np.arange(count) + shift, 0, count - 1), axis))
            for axis, count in enumerate(self._shape)
            for shift in (-1, 1)
        )
        return functools.reduce(np.fmax, changes, np.zeros_like(rows)).reshape(self._rows.shape)


def _typical(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0
