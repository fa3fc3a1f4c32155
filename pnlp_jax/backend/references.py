"""State mutable references as plain arrays, so that all data flows through a jaxpr's variables."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from . import jaxprs

_MAKERS = {"new_ref", "empty_ref"}


class _Cell:
    """What a reference holds at this point of the program."""

    def __init__(self, value: Any):
        self.value = jnp.asarray(value, jax.typeof(value).dtype)


def without_references(closed: Any) -> Any:
    """The same jaxpr, if it makes none. It must not be given any."""
    if not jaxprs.contains(closed, _MAKERS):
        return closed
    kinds = [var.aval for var in jaxprs.opened(closed)[0].invars]
    return jax.make_jaxpr(lambda *given: jaxprs.interpret(closed, given, _apply))(*kinds)


def functional(closed: Any) -> Any:
    """The same, but quick, as it may leave those of inner calls. A custom rule can bring some."""
    jaxpr, _ = jaxprs.opened(closed)
    return without_references(closed) if jaxpr.effects else closed


def _apply(within: Jaxpr, equation: JaxprEqn, values: list) -> list:
    name = equation.primitive.name
    if name in _MAKERS:
        kind = jaxprs.shape_of(equation.outvars[0])
        return [_Cell(values[0] if values else jnp.zeros(kind.shape, kind.dtype))]
    if not any(isinstance(value, _Cell) for value in values):
        if name in jaxprs.CONTROL:
            equation = jaxprs.with_bodies(equation, without_references)
        return jaxprs.apply(within, equation, values)
    scope = jaxprs.outermost_scope(equation)
    with jax.named_scope(scope) if scope else contextlib.nullcontext():
        if name in ("freeze", "free_ref"):
            return [values[0].value] * len(equation.outvars)
        if name in ("get", "swap", "addupdate"):
            return _access(equation, *values)
        if name in jaxprs.CONTROL:
            return _through_bodies(equation, values)
    raise _unsupported(f"passes one to `{name}`")


def _unsupported(use: str) -> TypeError:
    return TypeError(
        f"A mutable reference may only be indexed, but a function of `problem` {use}. Use an "
        "array there, and change it with `.at[...].set`."
    )


def _access(equation: JaxprEqn, cell: _Cell, *rest: Any) -> list:
    name = equation.primitive.name
    views = jax.tree.unflatten(equation.params["tree"], rest[name != "get" :])
    if not all(hasattr(view, "indices") for view in views):
        raise _unsupported("reshapes or reinterprets one")
    indices: list = [tuple(map(_index, view.indices)) for view in views] or [...]
    parts = [cell.value]
    for index in indices:
        parts.append(parts[-1][index])
    old = parts.pop()
    if name != "get":
        place = parts.pop().at[indices.pop()]
        new = place.set(rest[0]) if name == "swap" else place.add(rest[0])
        for whole, index in zip(parts[::-1], indices[::-1], strict=True):
            new = whole.at[index].set(new)
        cell.value = new
    return [old] * len(equation.outvars)


def _index(item: Any) -> Any:
    """A window whose start is computed stays one of `jax.ds`."""
    if not hasattr(item, "stride") or isinstance(item.start, jax.Array):
        return item
    return slice(int(item.start), int(item.start) + item.size * item.stride, item.stride)


def _through_bodies(equation: JaxprEqn, values: list) -> list:
    """What the cells hold is carried through a loop or a branch, beside its own values."""
    name, given = equation.primitive.name, equation.params
    if name in jaxprs.CALLS:
        return jaxprs.interpret(given[jaxprs.CALLS[name]], values, _apply)
    cells = list(dict.fromkeys(value for value in values if isinstance(value, _Cell)))
    start = [cell.value for cell in cells]

    def hold(contents: Sequence[Array]) -> None:
        for cell, content in zip(cells, contents, strict=True):
            cell.value = content

    def body(closed: Any, fixed: list) -> Callable[..., tuple[list, list]]:
        def run(contents: list, changing: Sequence = ()) -> tuple[list, list]:
            hold(contents)
            results = jaxprs.interpret(closed, [*fixed, *changing], _apply)
            return [cell.value for cell in cells], results

        return run

    if name == "cond":
        branches = [body(branch, values[1:]) for branch in given["branches"]]
        end, results = jax.lax.switch(values[0], branches, start)
    elif name == "while":
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        test, step = (
            body(given["cond_jaxpr"], values[:first]),
            body(given["body_jaxpr"], values[first:second]),
        )

        def tested(contents: list, carry: list) -> tuple:
            return *test(contents, carry), carry  # the test may write too

        end, _, results = jax.lax.while_loop(
            lambda now: now[1][0],
            lambda now: tested(*step(now[0], now[2])),
            tested(start, values[second:]),
        )
    else:
        parts = jaxprs.scan_parts(equation)
        if parts is None or any(isinstance(value, _Cell) for value in values[parts.carry.start :]):
            raise _unsupported("scans over one")
        step, count = body(given["jaxpr"], values[parts.constants]), parts.carry_count

        def scanned(now: tuple, stacked: list) -> tuple[tuple, list]:
            contents, results = step(now[0], [*now[1], *stacked])
            return (contents, results[:count]), results[count:]

        options = {key: given[key] for key in ("length", "reverse", "unroll")}
        now = start, values[parts.carry]
        (end, carry), stacked = jax.lax.scan(scanned, now, values[parts.stacked], **options)
        results = [*carry, *stacked]
    hold(end)
    return results
