"""Watch one solve, and say in the user's names what went wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.strictness import lenient
from ..backend.trees import is_traced
from ..core.classification import Kind
from ..core.points import Solution, shorten
from ..core.status import Status
from ..local.active_set import Iterate, Outcome
from ..local.log import COLUMNS, Log, Method
from ..local.minimise import MAX_STEPS, Limits
from ..local.sensitivity import present
from ..model.checks import require_positive
from ..model.model import Model
from ..model.problem import Problem
from ..sweeps.guesses import prepare_with_guess
from ..sweeps.kinks import settled
from ..sweeps.solve import solve_alone
from . import constraints, nonfinite
from .kinks import of_kinks
from .point import PointData, constraint_names, point_data, row_names, variable_names

_MOST_ROWS = 100_000  # of a history
_SHOWN_AT_EACH_END = 15
_WIDE_SPREAD = 1e6  # a ratio of scales that is worth a remark
_PART_OF_RAY = 1e-3  # smaller entries of an unbounded direction are not named
_OFF_ZERO = 1e-2  # a variable below this share of its scale counts as zero


class Explanation(eqx.Module):
    """One solve, recorded: what `explain` returns. Printing it shows the steps and the diagnosis.

    Attributes:
        solution: The `Solution` that `solve` returns.
        history: A dict of columns with a row for each step. They are ``"step"``, ``"f"``, the
            largest ``"violation"`` of a constraint, the relative KKT ``"residual"``, the largest
            ``"move"`` of a variable, the ``"barrier"`` parameter, the ``"shift"`` that made the
            Hessian convex, and a code for the ``"method"``, which `table` puts in words.
        conflict: The names of the constraints and bounds that cannot hold together. It is empty
            unless the status is `Status.INFEASIBLE`.
        diagnosis: What was found, as a tuple of sentences.

    Example:
        >>> rows = lambda u, a: {"demand": 3 - u, "safety": u - 9}
        >>> explanation = pn.explain(pn.Problem(lambda u, a: u, g=rows, upper=2.0), 0.0)
        >>> explanation.diagnosis
        ('These cannot hold together: demand, u at upper.',)
        >>> list(explanation.history)
        ['step', 'method', 'f', 'violation', 'residual', 'move', 'barrier', 'shift']
    """

    solution: Solution
    history: dict[str, np.ndarray]
    conflict: tuple[str, ...] = eqx.field(static=True)
    diagnosis: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        count = len(self.history["step"])
        lines = [f"{'step':>5}  {'method':8}{'f':>16}" + "".join(f"{c:>11}" for c in COLUMNS[2:])]
        for k in range(count):
            if _SHOWN_AT_EACH_END <= k < count - _SHOWN_AT_EACH_END:
                lines += ["  ..."] * (k == _SHOWN_AT_EACH_END)
                continue
            method, f, *rest = (self.history[name][k] for name in COLUMNS)
            head = f"{k + 1:5}  {Method(method).name.lower():8}{f:16.8g}"
            lines.append(head + "".join(f"{value:11.1e}" for value in rest))
        return "\n".join([*lines, "", repr(self.solution), "", *self.diagnosis])


@lenient
def explain(
    problem: Problem,
    u0: PyTree,
    alpha: PyTree = None,
    *,
    smoothing: float = 0.0,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Explanation:
    """Run `solve`, record each step, and say in the problem's own names what went wrong.

    The diagnosis names the constraints that conflict, what first became NaN, the direction of an
    unbounded ray, a jump that stops the run, active constraints that depend on each other, and
    scales that lie far apart.

    Args:
        problem: What to minimise.
        u0: A guess or an earlier `Solution`, as for `solve`.
        alpha: The parameter: any pytree.
        smoothing: The weight of a barrier that stays, as for `solve`.
        tol: The largest relative error to accept, as for `solve`.
        max_steps: The most Hessians to evaluate.

    Returns:
        An `Explanation`. Print it, or draw it with `plot`.

    Raises:
        TypeError: Under `jit`, `vmap` or `grad`. Bad input raises what it does in `solve`.

    Example:
        >>> rows = lambda u, a: {"demand": 3 - u, "safety": u - 9}
        >>> explanation = pn.explain(pn.Problem(lambda u, a: u, g=rows, upper=2.0), 0.0)
        >>> explanation.conflict
        ('demand', 'u at upper')
    """
    require_positive(tol=tol, max_steps=max_steps)
    model, guess, flat_alpha = prepare_with_guess(problem, u0, alpha, smoothing)
    if is_traced((model, guess, flat_alpha, tol, max_steps)):
        raise TypeError("`explain` cannot run under jit, vmap or grad. Call it outside.")
    limits = Limits.of(model.dtype, tol, max_steps)
    x0 = guess.x if isinstance(guess, Iterate) else guess
    # The cheaper methods and the full solver have `max_steps` each.
    log = Log.empty(jnp.asarray(x0), min(2 * int(max_steps) + 1, _MOST_ROWS))
    outcome, log = jax.device_get(solve_alone(model, guess, flat_alpha, limits, log))
    rows = log.rows[: log.filled]
    history = {"step": np.arange(1, len(rows) + 1), **dict(zip(COLUMNS, rows.T, strict=True))}
    history["method"] = history["method"].astype(int)
    solution = settled(model, guess, flat_alpha, present(model, flat_alpha, outcome), limits)
    if Status.NONSMOOTH in (outcome.status, solution.status) or solution.status != outcome.status:
        return Explanation(solution, history, (), (of_kinks(model, flat_alpha, solution),))
    conflict, diagnosis = _diagnose(model, x0, flat_alpha, outcome, log, history["method"])
    return Explanation(solution, history, conflict, diagnosis)


def _diagnose(
    model: Model, x0: Any, alpha: Any, outcome: Outcome, log: Log, methods: np.ndarray
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    status, names = Status(int(outcome.status)), constraint_names(model)
    end = point_data(model, outcome.point.x, alpha)
    found, conflict = nonfinite.in_input(model, alpha, end), []
    if not found and (retreats := np.flatnonzero(methods == Method.RETREAT)).size:
        where = f"at step {retreats[0] + 1}" if retreats[0] else "at the guess"
        found += nonfinite.at_point(model, log.first_bad_x, alpha, where)
    if not found and status in (Status.STALLED, Status.MAX_STEPS, Status.INFEASIBLE):
        found += nonfinite.beside(model, end, alpha) if np.isfinite(float(outcome.f)) else []
    is_at_pole = bool(found)  # there the scales are extreme in any units
    if status == Status.INFEASIBLE:
        conflict = names[constraints.conflicting(model.layout, end, outcome.point.y)].tolist()
        conflict = list(dict.fromkeys(conflict))
        found.append(f"These cannot hold together: {shorten(conflict, 12)}.")
    elif status == Status.UNBOUNDED:
        found.append(_ray(model, x0, end))
    elif status != Status.NONFINITE and (
        dependent := [
            name for name in names[constraints.dependent(end, outcome)].tolist() if "`" not in name
        ]
    ):
        found.append(
            f"These active constraints have dependent gradients: {shorten(dependent, 12)}. Their "
            "multipliers are not unique, or do not exist. Drop any that is redundant."
        )
    if status == Status.SUCCESS and outcome.kind == Kind.SINGULAR:
        found.append("Second order does not prove this minimiser strict. Others may tie with it.")
    if status not in (Status.NONFINITE, Status.UNBOUNDED) and not is_at_pole:
        found += _extreme_scales(model, end)
    nothing_found = (
        "Nothing is amiss." if status == Status.SUCCESS else "No single cause stands out."
    )
    return tuple(conflict), tuple(found or [nothing_found])


def _ray(model: Model, x0: Any, end: PointData) -> str:
    change = (end.x - x0)[: model.layout.u.size].astype(float)
    direction = change / (np.abs(change).max() or 1.0)
    order = np.argsort(-np.abs(direction), kind="stable")
    leading = order[np.abs(direction[order]) >= _PART_OF_RAY]
    parts = shorten([f"{variable_names(model)[k]}: {direction[k]:+.3g}" for k in leading])
    return f"f keeps falling along the direction {parts}. It had reached {end.f:.3g}."


def _extreme_scales(model: Model, end: PointData) -> list[str]:
    own, scale = model.layout.u.size, end.scale
    # A function without slopes has no scale of its own.
    sloped = np.append(scale.terms > 0, abs(end.jacobian).sum(axis=1) > 0)
    functions = np.array(["f", *row_names(model)]), np.append(scale.f, scale.c)
    # Nor has a variable at zero, for which the scale is only an estimate.
    sized = np.flatnonzero(np.abs(end.x[:own]) > _OFF_ZERO * scale.x[:own])
    groups = {
        "The variables' sizes": (variable_names(model)[sized], np.abs(end.x[sized])),
        "The functions' terms": tuple(part[sloped] for part in functions),
    }
    found = []
    for subject, (names, sizes) in groups.items():
        if len(sizes) and sizes.max() / _WIDE_SPREAD > sizes.min():
            low, high = (f"{sizes[k]:.0e} in {names[k]}" for k in (sizes.argmin(), sizes.argmax()))
            found.append(
                f"{subject} range in scale from {low} to {high}. Closer units lose fewer digits."
            )
    return found
