"""The functions of the finite problem that stands for a continuous one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...backend.strictness import lenient
from ...backend.trees import Packing
from ...model.calls import call, call_constraints, call_objective
from .schemes import Radau, runge_kutta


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


class Interval(NamedTuple):
    """With a leading axis, all the intervals of a trajectory."""

    start: Array
    end: Array
    control: Array
    length: Array
    cost: Array
    defects: Array | None


class Transcription(eqx.Module):
    dynamics: Callable
    cost: Callable
    terminal_cost: Callable | None
    constraints: Callable | None
    terminal_constraints: Callable | None
    terminal_equalities: Callable | None
    duration: Any  # unless it is a variable
    shares: Any  # of the duration, for each interval
    method: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    parameters: Packing | None = eqx.field(static=True)

    def split(self, alpha: Array) -> Given:
        alpha = jnp.ravel(jnp.asarray(alpha))
        if self.parameters is None:
            return Given(alpha, None)
        if alpha.size != self.states + self.parameters.size:
            raise ValueError(
                f"`alpha` must hold the {self.states} states and then the {self.parameters.size} "
                f"parameters, but it has {alpha.size} entries."
            )
        return Given(alpha[: self.states], self.parameters.unpack(alpha[self.states :]))

    def integrands(self, control: Array, parameters: PyTree) -> tuple[Callable, Callable]:
        """The rate and the running cost, as functions of the state."""

        def cost(state: Array) -> Array:
            given = arguments(parameters, state=state, control=control)
            return call_objective("cost", self.cost, given, state.dtype)

        return lambda state: rate_of(self.dynamics, state, control, parameters), cost

    def intervals(self, u: dict, alpha: Array) -> Interval:
        (start, parameters), controls = self.split(alpha), u["controls"]
        start = start.astype(jnp.result_type(start, controls))
        lengths = jnp.asarray(u.get("duration", self.duration) * self.shares, start.dtype)

        def shoot(start: Array, given: tuple[Array, Array]) -> tuple[Array, Interval]:
            control, length = given
            rate, cost = self.integrands(control, parameters)
            end = runge_kutta(
                lambda z: jnp.append(rate(z[:-1]), cost(z[:-1])),
                jnp.append(start, 0.0),
                length,
                self.substeps,
            )
            return end[:-1], Interval(start, end[:-1], control, length, end[-1], None)

        def collocate(start: Array, stages: Array, control: Array, length: Array) -> Interval:
            (rate, cost), end = self.integrands(control, parameters), stages[-1]
            if self.method == "trapezoidal":
                defects = end - start - length * (rate(start) + rate(end)) / 2
                integral = length * (cost(start) + cost(end)) / 2
            else:
                radau = Radau.of(len(stages), start.dtype)
                defects = radau.defects(rate, start, stages, length)
                integral = radau.integral(cost, stages, length)
            return Interval(start, end, control, length, integral, defects)

        if self.method == "shooting":
            _, path = jax.lax.scan(shoot, start, (controls, lengths))
            return path
        stages = u["states"][:, None]
        if "stages" in u:
            stages = jnp.concatenate([u["stages"], stages], axis=1)
        return jax.vmap(collocate)(jnp.vstack([start, u["states"][:-1]]), stages, controls, lengths)

    def _at_end(self, path: Interval, alpha: Array) -> dict[str, PyTree]:
        return arguments(self.split(alpha).parameters, state=path.end[-1])

    @lenient
    def f(self, u: dict, alpha: Array) -> Array:
        path = self.intervals(u, alpha)
        total = path.cost.sum()
        if self.terminal_cost is None:
            return total
        last = self._at_end(path, alpha)
        return total + call_objective("terminal_cost", self.terminal_cost, last, total.dtype)

    @lenient
    def g(self, u: dict, alpha: Array) -> dict[str, PyTree]:
        path, rows = self.intervals(u, alpha), {}
        if (constraints := self.constraints) is not None:

            def at(state: Array, control: Array) -> PyTree:
                given = arguments(self.split(alpha).parameters, state=state, control=control)
                return call("constraints", constraints, given)

            rows["path"] = jax.vmap(at)(path.end, path.control)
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
