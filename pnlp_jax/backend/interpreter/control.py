"""Loops and branches. The body of each is translated when it first runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .. import jaxprs
from ..devices import IN_LOCKSTEP
from .graph import ARRAY_CALL, Graph, Meter, OverBudget, Value
from .source import Written, write

# Adds a jaxpr's calls to a graph, and gives its results.
Inline = Callable[[Graph, Any, list[Value]], list[Value]]

_FORESIGHT = 16  # the work of a scan is foretold from its first steps, one in so many


class Body:
    """A function of a meter and of those `fixed` values that are no constants, then of the
    `changing` ones, of which the first `carried` come back as results."""

    def __init__(
        self,
        inline: Inline,
        closed: Any,
        fixed: Sequence[Value],
        changing: Sequence[tuple] = (),
        carried: int = 0,
    ):
        self._parts = inline, closed, fixed, changing, carried

    @functools.cached_property
    def written(self) -> Written:
        inline, closed, fixed, changing, carried = self._parts
        outer = [v if v.constant is not None else Value(v.shape, v.dtype, v.held) for v in fixed]
        inner, graph = [Value(shape, dtype, shape) for shape, dtype in changing], Graph()
        with np.errstate(all="ignore"):
            results = list(map(graph.full, inline(graph, closed, [*outer, *inner])))
        return write(graph, [*_unknown(outer), *inner], results, inner[:carried])

    def own_copies(self, carry: Sequence[Any]) -> Sequence[Any]:
        carry = list(carry)
        for k in self.written.overwritten:
            carry[k] = carry[k].copy()
        return carry


def _unknown(values: Sequence[Value]) -> list[Value]:
    return [value for value in values if value.constant is None]


def _kinds(values: Sequence[Value], first_axis: int = 0) -> list[tuple]:
    return [(value.shape[first_axis:], value.dtype) for value in values]


def branch(inline: Inline, graph: Graph, equation: JaxprEqn, values: list, kinds: list) -> list:
    (index, *operands), branches = values, equation.params["branches"]
    last = len(branches) - 1
    if index.constant is not None:
        return inline(graph, branches[min(max(int(index.constant), 0), last)], operands)
    bodies = [Body(inline, closed, operands) for closed in branches]

    def chosen(index: Any, *given: Any) -> tuple:
        return bodies[min(max(int(index), 0), last)].written.function(*given)

    return graph.call_for_many(chosen, [index, graph.meter, *_unknown(operands)], kinds, ARRAY_CALL)


def loop(inline: Inline, graph: Graph, equation: JaxprEqn, values: list, kinds: list) -> list:
    given = equation.params
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    fixed = values[:first], values[first:second]
    test = Body(inline, given["cond_jaxpr"], fixed[0], kinds)
    # Under `vmap` the flag has batch axes, and each entry's part of the carry stops by itself.
    depth = len(jaxprs.shape_of(jaxprs.opened(given["cond_jaxpr"])[0].outvars[0]).shape)
    body = Body(inline, given["body_jaxpr"], fixed[1], kinds, 0 if depth else len(kinds))
    spread = [(..., *[None] * (len(shape) - depth)) for shape, _ in kinds]
    a, b = len(_unknown(fixed[0])), len(_unknown(values[:second]))

    def run(meter: Meter, *arrays: Any) -> Sequence[Any]:
        goes_on, carry = functools.partial(test.written.function, meter, *arrays[:a]), arrays[b:]
        (flag,) = goes_on(*carry)
        if not flag.any():
            return carry
        step = functools.partial(body.written.function, meter, *arrays[a:b])
        now = body.own_copies(carry)
        while flag.any() if depth else flag:
            before, now = now, step(*now)
            if depth and not flag.all():
                triples = zip(spread, now, before, strict=True)
                now = [
                    new if new is old else np.where(flag[k], new, old) for k, new, old in triples
                ]
            (flag,) = goes_on(*now)
        return now

    arguments = [graph.meter, *_unknown(values[:second]), *map(graph.full, values[second:])]
    return graph.call_for_many(run, arguments, kinds, 4 * ARRAY_CALL)


def scan(
    inline: Inline, graph: Graph, equation: JaxprEqn, values: list, kinds: list
) -> list | None:
    parts, length = jaxprs.scan_parts(equation), equation.params["length"]
    if parts is None:
        return None
    fixed, count = values[parts.constants], parts.carry_count
    if not count and IN_LOCKSTEP in str(equation.source_info.name_stack):
        return inline(graph, _in_lockstep(equation, len(fixed)), values)
    changing = kinds[:count] + _kinds(values[parts.stacked], 1)
    body = Body(inline, equation.params["jaxpr"], fixed, changing, count)
    steps = range(length)[:: -1 if equation.params["reverse"] else 1]
    first, checked = len(_unknown(fixed)), steps[length // _FORESIGHT] if length else None

    def run(meter: Meter, *arrays: Any) -> list:
        before = meter.left
        if length * body.written.cost > before:
            raise OverBudget
        step = functools.partial(body.written.function, meter, *arrays[:first])
        carry, stacked = body.own_copies(arrays[first : first + count]), arrays[first + count :]
        gathered = [np.empty(*kind) for kind in kinds[count:]]
        for k in steps:
            if k == checked and (before - meter.left) * _FORESIGHT > before:
                raise OverBudget
            results = step(*carry, *[array[k] for array in stacked])
            carry = results[:count]
            for place, whole in enumerate(gathered, count):
                whole[k] = results[place]
        return [*carry, *gathered]

    arguments = [graph.meter, *_unknown(fixed), *map(graph.full, values[len(fixed) :])]
    cost = ARRAY_CALL * (4 + length * (4 + len(changing) + len(kinds)) / 5)
    return graph.call_for_many(run, arguments, kinds, cost)


def _in_lockstep(equation: JaxprEqn, fixed: int) -> Any:
    """The jaxpr of a scan that carries nothing, with all its steps at once."""
    step = functools.partial(jax.core.eval_jaxpr, *jaxprs.opened(equation.params["jaxpr"]))
    axes = [None if k < fixed else 0 for k in range(len(equation.invars))]
    return jaxprs.trace(jax.vmap(step, axes), *map(jaxprs.shape_of, equation.invars))


RULES = {"cond": branch, "while": loop, "scan": scan}
