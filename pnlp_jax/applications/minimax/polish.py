"""From a good decision to a local minimiser of the worst case, in a trust region.

The minimum mostly lies where sheets of maximisers cross, so each step needs them all at once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.trees import replace, take
from ...continuation import fritz_john
from ...continuation.batches import concatenate
from ...continuation.queries import Examined
from ...core.trust_region import next_radius
from ...model.problem import Problem
from ...sweeps.solve import solve
from .adversary import pull
from .decisions import Decision, DecisionConstraints, WorstCaseGrid

_STEPS = 24
_SETTLED = 1e-7  # a step, as a share of the spacing of the samples


def _points(system: fritz_john.System, sheets: Examined, changes: Array, u: Array) -> Array:
    def moved(change: Array, w: Array, sheet: fritz_john.Sheet) -> Array:
        step = system.expand(sheet, jnp.append(change, 0 * u)) * system.metric(w)
        return system.onto(sheet, (w + step).at[-u.size :].set(u))

    return jax.vmap(moved)(changes, sheets.w, sheets.sheet)


class _Model(NamedTuple):
    """What changes from step to step. It is the parameter, so that the problem is traced once."""

    sheets: list[Examined]
    lower: Any  # of the trust region
    upper: Any


class _Envelope(eqx.Module):
    """Minimise a level that lies above a few sheets of the objective's maximisers, while those of
    the robust constraints stay below zero. Each sheet is given by its equations."""

    systems: list[fritz_john.System]
    anchors: list
    limits: DecisionConstraints
    scales: Any  # of the rows, as in `WorstCaseGrid`

    def g(self, v: dict, model: _Model) -> list[Array]:
        def inner_values(
            system: fritz_john.System, anchor: Any, sheets: Examined, changes: Any
        ) -> Array:
            x = system.split(_points(system, sheets, changes, v["u"])).x
            return pull(anchor, x) - jax.vmap(lambda x: system.model.values(x, v["u"])[0])(x)

        f, *robust = map(inner_values, self.systems, self.anchors, model.sheets, v["changes"])
        own, _ = self.limits(v["u"])
        rows = [*robust, *own]
        scaled = [row / self.scales[k] for k, row in enumerate(rows)]
        return [f / self.systems[0].f_scale - v["level"], *scaled]

    def h(self, v: dict, model: _Model) -> list[Array]:
        def defects(system: fritz_john.System, sheets: Examined, changes: Array) -> Array:
            equations = jax.vmap(lambda sheet, w: fritz_john.equations(system, sheet, w))
            values = equations(sheets.sheet, _points(system, sheets, changes, v["u"]))
            # Slopes are scaled by the lengths, of which a variable that may vanish has none.
            stretch = system.split(system.metric(sheets.w)).x / system.lengths
            stretch = jnp.where(sheets.sheet.side == 0, stretch, 1.0)
            return values * jnp.ones_like(values).at[:, : system.sizes.n].set(stretch)

        _, own = self.limits(v["u"])
        own = own / self.scales[len(self.scales) - len(own) :]
        return [*map(defects, self.systems, model.sheets, v["changes"]), own]


def polished(grid: WorstCaseGrid) -> list[Decision]:
    """A decision for each of the grid's starts, which ranks no worse than it."""
    atlases, anchors = zip(*grid.adversaries, strict=True)
    envelope = _Envelope([a._system for a in atlases], list(anchors), grid.limits, grid.scales)
    free = {"level": None, "changes": None}
    problem = Problem(
        lambda v, _: v["level"],
        envelope.g,
        envelope.h,
        lower=free | {"u": lambda model: model.lower},
        upper=free | {"u": lambda model: model.upper},
    )
    return [_descend(problem, grid, start) for start in grid.starts()]


def _descend(problem: Problem, grid: WorstCaseGrid, start: np.ndarray) -> Decision:
    best, reach = grid.assess(start), 2.0  # in spacings of the samples
    rejected: list[Decision] = []
    is_polished = False
    for _ in range(_STEPS if best.violation < np.inf else 0):
        u, solved = _step(problem, grid, best, rejected, reach)
        trial, is_polished = grid.assess(u), is_polished or solved
        moved = np.max(np.abs(trial.u - best.u) / grid.spacing)
        if trial.rank < best.rank:
            best, rejected, reach = trial, [], next_radius(reach, moved, 1.0)
        elif len(rejected) < len(start) and trial.violation < np.inf:
            rejected.append(trial)  # a sheet that is not over `best` may be what spoils it
        else:
            rejected, reach = [], next_radius(reach, moved, 0.0)
        if moved < _SETTLED:
            break
    return best._replace(is_polished=is_polished)


def _step(
    problem: Problem, grid: WorstCaseGrid, best: Decision, rejected: list[Decision], reach: float
) -> tuple[np.ndarray, bool]:
    """The trial decision, and whether it solves the model."""
    systems, slots = [a.atlas._system for a in grid.adversaries], len(best.u) + 2

    def bundle(k: int) -> Examined:
        """The worst sheets here, and the worst at each rejected trial. Repeats fill the slots."""
        own, others = best.sheets[k], [take(trial.sheets[k], slice(1)) for trial in rejected]
        kept = np.minimum(np.arange(slots - len(others)), len(own.f) - 1)
        return concatenate([replace(part, inertia=None) for part in (take(own, kept), *others)])

    lower, upper = np.clip(best.u + np.outer([-reach, reach], grid.spacing), *grid.box)
    guess = {
        "u": best.u,
        "level": best.worst[0] / systems[0].f_scale,
        "changes": [np.zeros((slots, sum(system.sizes[:2]) + 1)) for system in systems],
    }
    model = _Model(list(map(bundle, range(len(systems)))), lower, upper)
    solution = solve(problem, guess, model)
    u = np.asarray(solution.u["u"])
    return np.where(np.isfinite(u), u, best.u), bool(solution.success)
