"""The functions of the finite problem that stands for a continuous one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...backend.strictness import lenient
from ...backend.trees import Packing
from ...core.points import Points
from ...model.calls import call, call_constraints, call_objective
from ...model.checks import require_problem
from ...model.problem import Problem
from ...model.soft import as_written
from ...model.vary import unvaried
from .limits import Limit
from .schemes import Radau, runge_kutta

LAST_CONTROL = "last_control"  # the name of the entries at the end of alpha
AT_THE_END = ("terminal", "target")  # the keys of g and h that have no row for each interval


def arguments(parameters: PyTree, **leading: Array) -> dict[str, PyTree]:
    """Those of a user's function, by name."""
    return leading if parameters is None else leading | {"parameters": parameters}


def rate_of(dynamics: Callable, state: Array, control: Array, parameters: PyTree) -> Array:
    given = arguments(parameters, state=state, control=control)
    rate = call_constraints("dynamics", dynamics, given, state.dtype)
    if rate.shape != state.shape:
        raise ValueError(f"`dynamics` returned {rate.size} rates for {state.size} states.")
    return rate


class Given(NamedTuple):
    """The parts of alpha."""

    state: Array  # the initial one
    parameters: PyTree
    last_control: Array  # empty unless moves count


class Interval(NamedTuple):
    """With a leading axis, all the intervals of a trajectory."""

    start: Array
    end: Array
    control: Array
    length: Array
    cost: Array
    defects: Array | None
    varying: list[Array]  # its row of each parameter that varies over the horizon


class Transcription(eqx.Module):
    dynamics: Callable
    cost: Callable
    terminal_cost: Callable | None
    constraints: Callable | None
    terminal_constraints: Callable | None
    terminal_equalities: Callable | None
    duration: Any  # unless it is a variable
    shares: Any  # of the duration, for each interval
    state_limits: tuple[Limit, ...]
    move_limit: Limit | None
    move_cost: Any
    method: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    controls: int = eqx.field(static=True)
    parameters: Packing | None = eqx.field(static=True)
    varying: tuple[int, ...] = eqx.field(static=True)  # places among the parameters' leaves
    has_moves: bool = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of the parts of alpha."""
        constants = 0 if self.parameters is None else self.parameters.size
        return self.states, constants, self.controls * self.has_moves

    def split(self, alpha: Array) -> Given:
        alpha, (states, constants, last) = jnp.ravel(jnp.asarray(alpha)), self.sizes
        if alpha.size != sum(self.sizes):
            parts = [f"the {states} states", f"the {constants} parameters"][: 1 + bool(constants)]
            parts += [f"the {last} entries of the control that was last applied"] * bool(last)
            raise ValueError(
                f"`alpha` must hold {' and then '.join(parts)}, but it has {alpha.size} entries."
            )
        flat = alpha[states : states + constants]
        parameters = None if self.parameters is None else self.parameters.unpack(flat)
        return Given(alpha[:states], parameters, alpha[states + constants :])

    def parameters_of(self, varying: list[Array], alpha: Array) -> PyTree:
        """As the user's functions get them on one interval."""
        leaves, structure = jax.tree.flatten(self.split(alpha).parameters)
        own = dict(enumerate(leaves)) | dict(zip(self.varying, varying, strict=True))
        return jax.tree.unflatten(structure, own.values())

    def integrands(self, control: Array, parameters: PyTree) -> tuple[Callable, Callable]:
        """The rate and the running cost, as functions of the state."""

        def cost(state: Array) -> Array:
            given = arguments(parameters, state=state, control=control)
            return call_objective("cost", self.cost, given, state.dtype)

        return lambda state: rate_of(self.dynamics, state, control, parameters), cost

    def intervals(self, u: dict, alpha: Array) -> Interval:
        (start, parameters, _), controls = self.split(alpha), u["controls"]
        start = start.astype(jnp.result_type(start, controls))
        lengths = jnp.asarray(u.get("duration", self.duration) * self.shares, start.dtype)
        given = controls, lengths, [jax.tree.leaves(parameters)[k] for k in self.varying]

        def shoot(start: Array, given: tuple) -> tuple[Array, Interval]:
            control, length, varying = given
            rate, cost = self.integrands(control, self.parameters_of(varying, alpha))
            end = runge_kutta(
                lambda z: jnp.append(rate(z[:-1]), cost(z[:-1])),
                jnp.append(start, 0.0),
                length,
                self.substeps,
            )
            return end[:-1], Interval(start, end[:-1], control, length, end[-1], None, varying)

        def collocate(start: Array, stages: Array, given: tuple) -> Interval:
            (control, length, varying), end = given, stages[-1]
            rate, cost = self.integrands(control, self.parameters_of(varying, alpha))
            if self.method == "trapezoidal":
                defects = end - start - length * (rate(start) + rate(end)) / 2
                integral = length * (cost(start) + cost(end)) / 2
            else:
                radau = Radau.of(len(stages), start.dtype)
                defects = radau.defects(rate, start, stages, length)
                integral = radau.integral(cost, stages, length)
            return Interval(start, end, control, length, integral, defects, varying)

        if self.method == "shooting":
            _, path = jax.lax.scan(shoot, start, given)
            return path
        stages = u["states"][:, None]
        if "stages" in u:
            stages = jnp.concatenate([u["stages"], stages], axis=1)
        return jax.vmap(collocate)(jnp.vstack([start, u["states"][:-1]]), stages, given)

    def limits(self, path: Interval, alpha: Array) -> dict[str, PyTree]:
        """The rows that are meant to hold at all times, at the ends of these intervals."""
        rows: dict[str, PyTree] = {own.name: own.rows(path.end, alpha) for own in self.state_limits}
        if (constraints := self.constraints) is not None:

            def at(state: Array, control: Array, varying: list[Array]) -> PyTree:
                given = arguments(self.parameters_of(varying, alpha), state=state, control=control)
                return call("constraints", constraints, given)

            rows["path"] = jax.vmap(at)(path.end, path.control, path.varying)
        return rows

    def _at_end(self, path: Interval, alpha: Array) -> dict[str, PyTree]:
        parameters = self.parameters_of([rows[-1] for rows in path.varying], alpha)
        return arguments(parameters, state=path.end[-1])

    def _moves(self, path: Interval, alpha: Array) -> Array:
        return path.control - jnp.vstack([self.split(alpha).last_control, path.control[:-1]])

    def _cost_of_moves(self, path: Interval, alpha: Array) -> Array:
        def of_one(move: Array, varying: list[Array]) -> Array:
            if callable(self.move_cost):
                given = arguments(self.parameters_of(varying, alpha), move=move)
                return call_objective("move_cost", self.move_cost, given, move.dtype)
            weight = jnp.asarray(self.move_cost, move.dtype)
            return move @ (weight @ move if weight.ndim == 2 else weight * move)

        return jax.vmap(of_one)(self._moves(path, alpha), path.varying).sum()

    @lenient
    def f(self, u: dict, alpha: Array) -> Array:
        path = self.intervals(u, alpha)
        total = path.cost.sum()
        if self.move_cost is not None:
            total += self._cost_of_moves(path, alpha)
        if self.terminal_cost is None:
            return total
        last = self._at_end(path, alpha)
        return total + call_objective("terminal_cost", self.terminal_cost, last, total.dtype)

    @lenient
    def g(self, u: dict, alpha: Array) -> dict[str, PyTree]:
        path = self.intervals(u, alpha)
        rows = self.limits(path, alpha)
        if (limit := self.move_limit) is not None:
            moves = self._moves(path, alpha)
            rows[limit.name] = {"up": limit.rows(moves, alpha), "down": limit.rows(-moves, alpha)}
        if self.terminal_constraints is not None:
            last = self._at_end(path, alpha)
            rows["terminal"] = call("terminal_constraints", self.terminal_constraints, last)
        return rows

    @lenient
    def h(self, u: dict, alpha: Array) -> dict[str, PyTree]:
        path = self.intervals(u, alpha)
        rows = {} if path.defects is None else {"dynamics": path.defects}
        if self.terminal_equalities is not None:
            last = self._at_end(path, alpha)
            rows["target"] = call("terminal_equalities", self.terminal_equalities, last)
        return rows


def transcription_of(
    problem: Problem, subject: str = "`problem`"
) -> tuple[Transcription, Callable[[Any], PyTree]]:
    """What a problem was made of, and the way from its parameters to all of alpha."""
    require_problem(problem)
    objective, all_of = unvaried(as_written(problem)[0].f)
    parts = getattr(objective, "__self__", None)
    if not isinstance(parts, Transcription):
        raise TypeError(
            f"{subject} must come from `control_problem`. It may be softened or varied."
        )
    return parts, all_of


def require_solution(solution: Any, parts: Transcription | None = None) -> None:
    u = solution.u if isinstance(solution, Points) else None
    if not isinstance(u, dict) or "controls" not in u:
        raise TypeError("`solution` must be a result of `solve` or `sweep` on a `control_problem`.")
    mesh = np.shape(u["controls"])[-2], "states" in u
    if parts is not None and mesh != (len(parts.shares), parts.method != "shooting"):
        raise ValueError("`solution` has other intervals or another method than `problem`.")
