"""Write a `Graph` as a Python function, without dead calls and needless copies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Graph, Memory, Node, OverBudget, Value


class Written(NamedTuple):
    function: Callable[..., tuple]  # of a `Meter` and the inputs
    cost: float  # without that of its inner loops and branches
    overwritten: list[int]  # the carried values that it changes in place


def write(
    graph: Graph, inputs: Sequence[Value], outputs: Sequence[Value], carried: Sequence[Value] = ()
) -> Written:
    """A loop gives its first outputs back as the inputs that are `carried`."""
    outputs = [value.source for value in outputs]
    nodes, last_use = _needed(graph.nodes, outputs)
    in_place, overwritten = _in_place(nodes, last_use, outputs, carried)

    scope: dict[str, Any] = {"np": np, "OverBudget": OverBudget}
    names = {value: f"v{k}" for k, value in enumerate(inputs)}
    cost = sum(node.cost for node in nodes)
    lines = [
        f"def run(meter, {', '.join(names.values())}):",
        f"meter.left -= {cost}",
        "if meter.left < 0: raise OverBudget",
    ]
    # A name is used again as soon as its value is dead, which frees that array.
    spare: list[str] = []

    def in_scope(item: Any) -> str:
        name = f"c{len(scope)}"
        scope[name] = item
        return name

    def read(value: Value) -> str:
        if value is graph.meter:
            return "meter"
        return names.get(value) or names.setdefault(value, in_scope(value.constant))

    for node in nodes:
        given = list(map(read, node.arguments))
        for value, name in dict(zip(node.arguments, given, strict=True)).items():
            if last_use[value] is node and name[0] == "v":
                spare.append(name)
        if node.memory is Memory.FIRST and node not in in_place:
            given[0] += ".copy()"
        if isinstance(node.code, str):
            expression = node.code.format(*given)
        else:
            expression = f"{in_scope(node.code)}({', '.join(given)})"
        for value in node.results:
            names[value] = spare.pop() if spare else f"v{len(names)}"
        targets = ", ".join(names[value] for value in node.results)
        lines.append(f"{targets}{',' * node.is_many} = {expression}")
    lines.append(f"return ({''.join(f'{read(value)}, ' for value in outputs)})")
    exec("\n ".join(lines), scope)
    return Written(scope.pop("run"), cost, overwritten)


def _needed(nodes: list[Node], outputs: list[Value]) -> tuple[list[Node], dict[Value, Any]]:
    """The calls on which the outputs depend, and the last of them to read each value."""
    last_use: dict[Value, Any] = dict.fromkeys(outputs)
    needed = []
    for node in reversed(nodes):
        if any(value in last_use for value in node.results):
            needed.append(node)
            for value in node.arguments:
                last_use.setdefault(value, node)
    return needed[::-1], last_use


def _in_place(
    nodes: list[Node], last_use: dict[Value, Any], outputs: list[Value], carried: Sequence[Value]
) -> tuple[set[Node], list[int]]:
    """The calls that may overwrite their argument, and the carried values among those arguments.

    Such an argument dies there, and no other value shares its memory. A loop copies a carried one
    before it starts, and gets one of that kind back from each round.
    """
    writers = [node for node in nodes if node.memory is Memory.FIRST]
    if not writers:
        return set(), []
    private = {node.results[0] for node in nodes if node.memory is not Memory.SHARED}
    shared = {value for node in nodes if node.memory is Memory.SHARED for value in node.arguments}
    private -= shared
    lent = {
        value: k
        for k, (value, result) in enumerate(zip(carried, outputs, strict=False))
        if value not in shared and result in private and outputs.count(result) == 1
    }
    in_place = {
        node
        for node in writers
        if ((target := node.arguments[0]) in private or target in lent)
        and last_use[target] is node
        and target not in node.arguments[1:]
    }
    return in_place, sorted(lent[n.arguments[0]] for n in in_place if n.arguments[0] in lent)
