"""Follow dependence through a jaxpr, with its calls, branches and loops."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ...backend import jaxprs
from ...backend.references import functional
from . import known
from .dependence import MOST_WORK, Dependence, union
from .rules import RULES, dependent, unknown
from .stand_ins import STAND_INS

_MOST_ROUNDS = 24  # of a loop whose dependence keeps spreading, before it counts as full


def propagate(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """For each result its `Dependence`, or what is known of it, given the same of the inputs."""
    jaxpr, consts = jaxprs.opened(functional(closed))
    given = [*map(known.of_constant, consts), *inputs]
    return _run(jaxpr, jaxprs.needed(jaxpr, jaxpr.outvars), given, jaxpr.outvars)


def _run(jaxpr: Jaxpr, equations: list[JaxprEqn], given: Sequence[Any], results: Sequence) -> list:
    states = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    last_use = {v: e for e in equations for v in e.invars if type(v) is not Literal}
    last_use |= {atom: None for atom in results if type(atom) is not Literal}  # type: ignore[misc]

    def read(atom: Any) -> Any:
        return known.of_constant(atom.val) if type(atom) is Literal else states[atom]

    for equation in equations:
        outputs = _through(jaxpr, equation, list(map(read, equation.invars)))
        states.update(zip(equation.outvars, outputs, strict=True))
        for atom in equation.invars:
            if type(atom) is not Literal and last_use[atom] is equation:
                states.pop(atom, None)
    return list(map(read, results))


def _through(within: Jaxpr, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, parameters = equation.primitive.name, equation.params
    if name in jaxprs.CALLS:
        return propagate(parameters[jaxprs.CALLS[name]], inputs)
    if name in STAND_INS:
        stand_in = functools.partial(STAND_INS[name], **parameters)
        return propagate(jaxprs.trace(stand_in, *map(jaxprs.shape_of, equation.invars)), inputs)
    if name in jaxprs.WRITTEN_IN_JAX and dependent(inputs):
        return propagate(jaxprs.implementation(equation), inputs)
    if dependent(inputs) and all(atom.aval.dtype == bool for atom in equation.outvars):  # type: ignore[attr-defined]
        return [None] * len(equation.outvars)  # a test on a tangent, as for NaN, carries none of it
    if not dependent(inputs):
        if name == "scan" and not all(map(jaxprs.is_exact, equation.invars)):
            return _scan_counters(equation, inputs)
        return known.evaluate(within, equation, inputs)
    rules = {"cond": _cond, "scan": _scan, "while": _while, "custom_linear_solve": _linear_solve}
    rule = rules.get(name) or RULES.get(name, unknown)
    return rule(equation, inputs) or unknown(equation, inputs)  # type: ignore[operator]


def _cond(equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    which, branches = inputs[0], equation.params["branches"]
    if isinstance(which, Dependence):
        return None
    if which is not None:
        return propagate(branches[int(np.clip(which, 0, len(branches) - 1))], inputs[1:])
    cases = zip(*(propagate(branch, inputs[1:]) for branch in branches), strict=True)
    return [union(parts, parts[0].ids.shape) if parts else None for parts in map(dependent, cases)]


def _while(equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    """What any number of steps can bring, found by taking steps until nothing is added."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    carry = [x if isinstance(x, Dependence) else None for x in inputs[second:]]

    def size(states: list[Any]) -> int:
        return sum(1 + x.counts.sum() for x in dependent(states))

    for _ in range(_MOST_ROUNDS):
        after = propagate(equation.params["body_jaxpr"], [*inputs[first:second], *carry])
        pairs = map(dependent, zip(carry, after, strict=True))
        before, carry = carry, [union(p, p[0].ids.shape) if p else None for p in pairs]
        if size(carry) == size(before):
            return carry
    return None


def _linear_solve(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Its results are those of its `solve`; its other functions serve only derivatives."""
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own = [*inputs[first : first + counts.solve], *inputs[sum(counts) :]]
    return propagate(equation.params["jaxprs"].solve, own)


def _reached(equation: JaxprEqn, parts: jaxprs.ScanParts, marked: list[bool]) -> list[bool]:
    """Which parts of a scan's carry the marked inputs reach, in any number of steps."""
    body, _ = jaxprs.opened(equation.params["jaxpr"])
    reached = {var for var, is_marked in zip(body.invars, marked, strict=True) if is_marked}
    carry = body.invars[parts.carry]
    for _ in range(len(carry) + 1):
        before = len(reached)
        for inner in body.eqns:
            if any(type(atom) is not Literal and atom in reached for atom in inner.invars):
                reached.update(inner.outvars)
        ends = zip(carry, body.outvars, strict=False)
        reached.update([var for var, end in ends if type(end) is not Literal and end in reached])
        if len(reached) == before:
            break
    return [var in reached for var in carry]


def _counted(equation: JaxprEqn, parts: jaxprs.ScanParts, inputs: list[Any]) -> tuple[dict, dict]:
    """Those integers in the carry and among the results that follow from known integers alone.

    Returns their values at the start of each step, and the scan's results, both by position.
    """
    body, consts = jaxprs.opened(equation.params["jaxpr"])
    pairs = zip(inputs, equation.invars, strict=True)
    states = [x if isinstance(x, np.ndarray) and jaxprs.is_exact(v) else None for x, v in pairs]
    is_unknown = _reached(equation, parts, [x is None for x in states])
    wanted = [k for k, var in enumerate(body.outvars) if jaxprs.is_exact(var)]
    wanted = [k for k in wanted if k >= parts.carry_count or not is_unknown[k]]
    results = [body.outvars[k] for k in wanted]
    equations, steps = jaxprs.needed(body, results), range(equation.params["length"])
    fixed = [*map(known.of_constant, consts), *states[parts.constants]]
    carry = [
        None if hidden else x for x, hidden in zip(states[parts.carry], is_unknown, strict=True)
    ]
    history: dict[int, list] = {k: [None] * len(steps) for k in wanted}
    for step in (steps[::-1] if equation.params["reverse"] else steps) if wanted else ():
        row = [None if x is None else np.asarray(x[step]) for x in states[parts.stacked]]
        for k, value in zip(
            wanted, _run(body, equations, fixed + carry + row, results), strict=True
        ):
            history[k][step] = carry[k] if k < len(carry) else value
            if k < len(carry):
                carry[k] = value
    whole = {k: np.stack(v) for k, v in history.items() if v and all(x is not None for x in v)}
    starts = {k: values for k, values in whole.items() if k < len(carry)}
    return starts, whole | {k: carry[k] for k in starts}


def _scan_counters(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A forward pass hands its indices to the backward one."""
    parts = jaxprs.scan_parts(equation)
    results = _counted(equation, parts, inputs)[1] if parts else {}
    return [results.get(k) for k in range(len(equation.outvars))]


def _scan(equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    """All steps are analysed at once, each with its carry as new inputs, and then chained."""
    parts, length = jaxprs.scan_parts(equation), equation.params["length"]
    if parts is None or length == 0:
        return None
    starts, counted = _counted(equation, parts, inputs)
    reached = _reached(equation, parts, [isinstance(x, Dependence) for x in inputs])
    carried = [k for k in range(parts.carry_count) if reached[k]]
    shapes = [var.aval.shape for var in equation.outvars]  # type: ignore[attr-defined]
    ends = np.cumsum([0, *(math.prod(shapes[k]) for k in carried)])
    width = dependent(inputs)[0].sets.shape[1]
    wide = width + length * ends[-1]
    if wide > MOST_WORK / 10:
        return None

    given = [x.widened(wide) if isinstance(x, Dependence) else x for x in inputs]
    fresh = Dependence.inputs((length, ends[-1]), width, wide)
    for k, var in enumerate(shapes[: parts.carry_count]):
        given[parts.carry.start + k] = starts.get(k)
        if k in carried:
            ids = fresh.ids[:, ends[carried.index(k)] : ends[carried.index(k) + 1]]
            given[parts.carry.start + k] = fresh.with_ids(ids.reshape(length, *var))
    results = propagate(_all_steps(equation, parts), given)

    stacked = [k for k in range(parts.carry_count, len(results)) if dependent([results[k]])]
    sizes = [math.prod(shapes[k]) // (1 if k in carried else length) for k in carried + stacked]
    if not sum(sizes):
        return [counted.get(k) for k in range(len(results))]
    steps = _side_by_side([results[k] for k in carried + stacked], sizes, length, wide)
    first = [inputs[parts.carry.start + k] for k in carried]
    start = _side_by_side(first, sizes[: len(carried)], 1, width)
    chained = None if steps is None else _chain(steps, start, length, equation.params["reverse"])
    if chained is None:
        return None
    outputs, places = dict(counted), np.cumsum([0, *sizes])
    for k, low, high in zip(carried + stacked, places, places[1:], strict=False):
        ids = chained.ids[0 if equation.params["reverse"] else -1] if k in carried else chained.ids
        outputs[k] = chained.with_ids(ids[..., low:high].reshape(shapes[k]))
    return [outputs.get(k) for k in range(len(results))]


def _all_steps(equation: JaxprEqn, parts: jaxprs.ScanParts) -> Any:
    length, shapes = equation.params["length"], list(map(jaxprs.shape_of, equation.invars))
    shapes[parts.carry] = [
        jax.ShapeDtypeStruct((length, *shape.shape), shape.dtype) for shape in shapes[parts.carry]
    ]
    axes = [None if k < parts.carry.start else 0 for k in range(len(shapes))]
    step = functools.partial(jax.core.eval_jaxpr, *jaxprs.opened(equation.params["jaxpr"]))
    return jaxprs.trace(jax.vmap(step, axes, axis_size=length), *shapes)


def _side_by_side(states: list[Any], sizes: list[int], length: int, width: int) -> Any:
    """A row for each entry, in the order of the steps and then of the arrays."""
    if sum(x.counts.sum() for x in dependent(states)) > MOST_WORK and length > 1:
        return None
    blocks = [scipy.sparse.csr_array((0, width), dtype=bool)] + [
        x.matrix() if dependent([x]) else scipy.sparse.csr_array((length * n, width), dtype=bool)
        for x, n in zip(states, sizes, strict=True)
    ]
    firsts = np.cumsum([0, *sizes]) * length
    rows = [
        f + np.arange(length * n).reshape(length, n) for f, n in zip(firsts, sizes, strict=False)
    ]
    order = np.hstack([np.zeros((length, 0), int), *rows]).ravel()
    return scipy.sparse.vstack(blocks, format="csr")[order]


def _chain(steps: Any, carry: Any, length: int, reverse: bool) -> Dependence | None:
    """Put the dependence of each step's carry in the place of that step's new inputs."""
    (count, width), size = carry.shape, steps.shape[0] // length
    direct, links = steps[:, :width], steps[:, width:].tocoo()
    if not links.nnz:
        return Dependence.of_rows(direct, (length, size))
    # An unknown operation mixes the steps, but each truly reads only its own carry.
    by_carry = scipy.sparse.csr_array(
        (links.data, (links.row, links.col % count)), (steps.shape[0], count)
    )
    blocks, work = [], 0
    nothing = scipy.sparse.csr_array((count, width), dtype=bool)
    for turn, step in enumerate(range(length)[:: -1 if reverse else 1]):
        rows = slice(step * size, (step + 1) * size)
        block = by_carry[rows] @ carry + direct[rows]
        carry, work = block[:count], work + block.nnz
        if work > 10 * MOST_WORK:
            return None
        # Only the last carry is a result.
        blocks += [carry if turn == length - 1 else nothing, block[count:]]
    chained = Dependence.of_rows(scipy.sparse.vstack(blocks, format="csr"), (length, size))
    return chained.with_ids(chained.ids[:: -1 if reverse else 1])
