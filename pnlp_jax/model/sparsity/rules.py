"""How dependence passes through each of JAX's operations.

A rule takes an equation and, for each input, its `Dependence` or what is known of it. It returns
those of the results, or None if it cannot tell.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from . import movement
from .dependence import MOST_WORK, Dependence, moved, union

Rule = Callable[[JaxprEqn, list[Any]], list[Dependence] | None]
_MOST_TAPS = 256  # of a convolution that is followed tap by tap
_ID_ROUNDING = 1e-2  # the error that an id may get when it passes through one as a float


def dependent(inputs: Sequence[Any]) -> list[Dependence]:
    return [x for x in inputs if isinstance(x, Dependence)]


def _only_dependence(inputs: Sequence[Any]) -> list[Dependence | None]:
    return [x if isinstance(x, Dependence) else None for x in inputs]


def _shapes(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in atoms]


def unknown(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    """Each entry of each result depends on all that any input depends on."""
    whole = union([x.everywhere(()) for x in dependent(inputs)], ())
    return [whole.spread(shape) for shape in _shapes(equation.outvars)]


def _move(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    move = movement.moving(equation.primitive.name, equation.params)
    return moved(move, _only_dependence(inputs), _shapes(equation.invars))


def _entrywise(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    return [union(dependent(inputs), *_shapes(equation.outvars))]


def _multiply(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    (product,) = _entrywise(equation, inputs)
    for factor in inputs:
        if isinstance(factor, np.ndarray):
            product = product.with_ids(product.ids * (factor != 0))
    return [product]


def _select(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    which, *cases = inputs
    if not isinstance(which, np.ndarray):
        return _entrywise(equation, inputs)

    def choose(*ids: np.ndarray) -> list[np.ndarray]:
        return [movement.choose(which, *ids)]

    return moved(choose, _only_dependence(cases), _shapes(equation.invars[1:]))


def _reduce(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    mixed = inputs[0].mixed_along(equation.params["axes"])
    return [mixed.with_ids(mixed.ids.reshape(*_shapes(equation.outvars)))]


def _mixing(axes: Callable[[dict, int], Sequence[int]]) -> Rule:
    """The rule of an operation that mixes some axes, and treats the others as a batch."""

    def rule(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
        parts = [x.mixed_along(axes(equation.params, x.ids.ndim)) for x in dependent(inputs)]
        return [union(parts, shape) for shape in _shapes(equation.outvars)]

    return rule


def _dot(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence]:
    contracted, batch = equation.params["dimension_numbers"]

    def as_three_axes(array: np.ndarray, side: int) -> np.ndarray:
        free = [k for k in range(array.ndim) if k not in (*batch[side], *contracted[side])]
        groups = batch[side], contracted[side], free
        sizes = [math.prod(array.shape[k] for k in group) for group in groups]
        return array.transpose([k for group in groups for k in group]).reshape(sizes)

    def through(side: int) -> Dependence:
        own, other = inputs[side].with_ids(as_three_axes(inputs[side].ids, side)), inputs[1 - side]
        blank = np.broadcast_to(False, _shapes(equation.invars)[1 - side])
        count, _, free = own.ids.shape
        shape = count, as_three_axes(blank, 1 - side).shape[2], free
        if isinstance(other, np.ndarray) and np.count_nonzero(other) * free <= MOST_WORK:
            item, inner, outer = np.nonzero(as_three_axes(other, 1 - side))
            targets = (item * shape[1] + outer)[:, None] * free + np.arange(free)
            result = own.with_ids(own.ids[item, inner]).summed_into(targets, shape)
        else:
            result = own.mixed_along([1]).spread(shape)
        ids = result.ids if side else result.ids.swapaxes(1, 2)
        return result.with_ids(ids.reshape(*_shapes(equation.outvars)))

    sides = [side for side in (0, 1) if isinstance(inputs[side], Dependence)]
    return [union(list(map(through, sides)), *_shapes(equation.outvars))]


def _indices(equation: JaxprEqn, inputs: list[Any], places: slice) -> tuple[np.ndarray, np.ndarray]:
    """The start indices, with zeros for those that are unknown, and which of them are."""
    given = inputs[places]
    if equation.primitive.name.startswith("dynamic"):
        missing = np.array([x is None for x in given], bool)
        return np.array([0 if x is None else x for x in given], int), missing
    shape = _shapes(equation.invars)[1]
    (indices,) = given
    return np.zeros(shape, int) if indices is None else indices, np.full(shape[-1], indices is None)


def _gather(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence] | None:
    if dependent(inputs[1:]):
        return None
    operand, parameters, shape = inputs[0], equation.params, inputs[0].ids.shape
    numbers = parameters.get("dimension_numbers") or movement.whole_window(len(shape))
    indices, missing = _indices(equation, inputs, slice(1, None))
    sizes, mode = parameters["slice_sizes"], parameters.get("mode")
    unknown_axes = [
        a for a in np.array(numbers.start_index_map, int)[missing] if sizes[a] < shape[a]
    ]
    positions = movement.window_positions(shape, indices, numbers, sizes, mode)
    operand = operand.mixed_along(unknown_axes).spread(shape)
    return [operand.with_ids(movement.read(operand.ids, positions))]


def _scatter(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence] | None:
    name, shape = equation.primitive.name, _shapes(equation.invars)[0]
    is_slice = name == "dynamic_update_slice"
    source, places = (1, slice(2, None)) if is_slice else (2, slice(1, 2))
    if dependent(inputs[places]):
        return None
    operand, updates, sizes = inputs[0], inputs[source], _shapes(equation.invars)[source]
    numbers = movement.whole_window(len(shape))
    if not is_slice:
        given = equation.params["dimension_numbers"]
        numbers, window = movement.scatter_as_gather(shape, sizes, given)
        sizes = tuple(window)
    indices, missing = _indices(equation, inputs, places)
    targets = movement.window_positions(shape, indices, numbers, sizes, equation.params.get("mode"))
    parts = []
    if isinstance(operand, Dependence):
        if (is_slice or name == "scatter") and not missing.any() and _overwrites(equation):
            kept = np.pad(operand.ids.ravel(), (0, 1))
            kept[targets] = 0
            operand = operand.with_ids(kept[:-1].reshape(shape))
        parts.append(operand)
    if isinstance(updates, Dependence):
        axes = np.array(numbers.start_index_map, int)[missing]
        unknown_axes = [axis for axis in axes if sizes[axis] < shape[axis]]
        parts.append(updates.summed_into(targets, shape).mixed_along(unknown_axes))
    return [union(parts, shape)]


def _overwrites(equation: JaxprEqn) -> bool:
    """A scatter may apply a function to the old entries, or drop what lies out of bounds."""
    mode, modes = equation.params.get("mode"), jax.lax.GatherScatterMode
    plain = equation.params.get("update_jaxpr") is None
    return plain and mode in (None, modes.CLIP, modes.FILL_OR_DROP)


def _convolve(equation: JaxprEqn, inputs: list[Any]) -> list[Dependence] | None:
    """A filter with a single 1 copies entries, so each tap in turn is run on the ids."""
    (image, weights), filter_shape = inputs, _shapes(equation.invars)[1]
    if isinstance(weights, Dependence):
        return None
    by_output = equation.params["dimension_numbers"].rhs_spec[0]
    taps = np.broadcast_to(True, filter_shape) if weights is None else weights != 0
    taps, (shape,) = taps.any(axis=by_output, keepdims=True), _shapes(equation.outvars)
    dtype = jax.dtypes.canonicalize_dtype(float)
    ids_are_exact = image.sets.shape[0] * np.finfo(dtype).eps <= _ID_ROUNDING
    if not (0 < taps.sum() <= _MOST_TAPS and ids_are_exact):
        return None
    exact = equation.params | {"precision": (jax.lax.Precision.HIGHEST,) * 2}
    exact["preferred_element_type"] = None
    parts = []
    for tap in np.flatnonzero(taps):
        single = np.broadcast_to(np.arange(taps.size).reshape(taps.shape) == tap, filter_shape)
        with jax.core.eval_context():
            ids = equation.primitive.bind(image.ids.astype(dtype), single.astype(dtype), **exact)
        parts.append(image.with_ids(np.rint(np.asarray(ids)).astype(int)))
    return [union(parts, shape)]


_ENTRYWISE = """add add_any sub div neg convert_element_type reduce_precision real imag conj complex
    max min clamp abs sign square sqrt rsqrt cbrt pow integer_pow exp exp2 expm1 log log1p logistic
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma
    digamma
    floor ceil round rem is_finite lt le gt ge eq ne and or not select_if_vmap"""
_REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin"
_SCATTERS = "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max"

RULES: dict[str, Rule] = {
    **dict.fromkeys(movement.MOVES, _move),
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(_REDUCTIONS.split(), _reduce),
    **dict.fromkeys([*_SCATTERS.split(), "dynamic_update_slice"], _scatter),
    **dict.fromkeys(["gather", "dynamic_slice"], _gather),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], _mixing(lambda p, _: [p["axis"]])),
    "mul": _multiply,
    "select_n": _select,
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "sort": _mixing(lambda p, _: [p["dimension"]]),
    "triangular_solve": _mixing(lambda _, rank: [rank - 2, rank - 1]),
    "fft": _mixing(lambda p, rank: range(rank - len(p["fft_lengths"]), rank)),
}
