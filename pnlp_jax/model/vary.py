"""A problem over some of its parameters, with the others held."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.strictness import lenient
from ..backend.trees import Packing, is_numeric, lists_to_arrays, replace
from .bounds import redirected
from .calls import describe, settings_for
from .checks import checked_parameters, require_problem
from .problem import Function, Problem, frozen
from .selection import Directory, checked_names
from .soft import beneath_penalty


class _Filling(eqx.Module):
    """Puts values into their places among the held parameters."""

    alpha: PyTree
    places: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, values: Any, *, keep_integers: bool = False) -> PyTree:
        values = lists_to_arrays(list(values) if type(values) is tuple else values, "alpha")
        if not is_numeric(values) or np.size(values) != len(self.places):
            raise ValueError(
                f"After `pn.vary`, `alpha` is one number for each of {', '.join(self.labels)}, "
                f"but it is {describe(values)}."
            )
        values, places, start = jnp.ravel(1.0 * values), np.array(self.places), 0
        leaves, structure = jax.tree.flatten(self.alpha)
        # Leaf by leaf, so that those which are held stay constants.
        for k, leaf in enumerate(leaves):
            if is_numeric(leaf):
                size = Packing.of(leaf).size
                own = np.flatnonzero((start <= places) & (places < start + size))
                leaves[k] = _filled(leaf, places[own] - start, values, own, keep_integers)
                start += size
        return jax.tree.unflatten(structure, leaves)


def _filled(leaf: Any, places: np.ndarray, values: Array, own: np.ndarray, as_given: bool) -> Array:
    """The leaf with ``values[own]`` at those places, and of the type that `solve` gives it."""
    packing = Packing.of(leaf, keep_integers=as_given and not len(own))
    if not len(own) and packing.dtypes[0] is not None and not np.iscomplexobj(leaf):
        return jnp.asarray(leaf)
    flat = jnp.asarray(packing.pack(leaf, values.dtype))
    if len(own) == packing.size:
        flat = values[own[np.argsort(places)]]
    elif len(own):
        flat = flat.at[places].set(values[own])
    return packing.unpack(flat)


class _Varied(eqx.Module):
    function: Function
    filling: _Filling

    @lenient
    def __call__(self, u: PyTree, values: Any) -> PyTree:
        def value(alpha: PyTree) -> PyTree:
            with settings_for(self.function):
                return self.function(u, alpha)

        as_floats = self.filling(values)
        try:
            return value(as_floats)
        except (TypeError, ValueError, IndexError):
            # As in `solve`: integers mostly stand for floats, but they may be indices.
            return value(self.filling(values, keep_integers=True))


def unvaried(function: Function) -> tuple[Function, Callable[[Any], PyTree]]:
    """The function that `vary` was given, and the way to its parameters."""
    if not isinstance(function, _Varied):
        return function, lambda alpha: alpha
    own, filled = unvaried(function.function)
    return own, lambda values: filled(function.filling(values))


@lenient
def vary(problem: Problem, alpha: PyTree, *names: str) -> Problem:
    """Let only some named parameters vary, and hold the others.

    Curves take one number as their parameter, and atlases a vector. This makes such a problem of
    one that takes a dict or another pytree, or a longer vector.

    Args:
        problem: The problem. Its bounds may move, and it may be softened.
        alpha: All its parameters, as `solve` takes them. Those that are held keep these values,
            which may be traced.
        *names: Those that vary: keys or fields such as ``"price"`` and ``"tank.size"``, which
            stand for all that is under them, single entries such as ``"demand[2]"``, or the
            problem's own ``names["alpha"]``.

    Returns:
        A `Problem` whose parameter is those entries alone: a scalar for one, else a flat vector in
        the order of `names`. Summaries, tables and plots call them by their names.

    Raises:
        ValueError: If a name is unknown, or an entry is named twice or is a flag.

    Example:
        >>> problem = pn.Problem(lambda u, a: a["cost"] * u**2 - a["price"] * u)
        >>> over_price = pn.vary(problem, {"cost": 2.0, "price": 1.0}, "price")
        >>> print(pn.sweep(over_price, 0.0, [4.0, 8.0]).u)
        [1. 2.]
    """
    require_problem(problem)
    alpha = jax.tree.map(frozen, checked_parameters(alpha, "alpha"))
    given = dict(problem.names)
    places, labels = _chosen(alpha, given.pop("alpha", None), names)
    taken = {name for others in given.values() for name in others}
    given["alpha"] = tuple(f"alpha.{label}" if label in taken else label for label in labels)
    filling = _Filling(alpha, places, labels)

    def varied(written: Problem) -> Problem:
        g, h = (None if rows is None else _Varied(rows, filling) for rows in (written.g, written.h))
        bounds = (redirected(bound, filling) for bound in (written.lower, written.upper))
        return Problem(_Varied(written.f, filling), g, h, *bounds, names=given)

    return beneath_penalty(problem, varied)


def _chosen(
    alpha: PyTree, own_names: tuple[str, ...] | None, names: tuple
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The places of the named entries in the flat parameters, and their labels."""
    packing = Packing.of(alpha)
    labels = replace(packing, names=own_names).labels("alpha")
    if len(labels) != packing.size:
        raise ValueError(
            f'`names["alpha"]` has {len(labels)} names, but `alpha` has {packing.size} entries.'
        )
    directory = Directory({"alpha": packing}, labels)
    names = checked_names(names[0] if len(names) == 1 else names, "names")
    places = np.concatenate([directory.find(name, "`alpha` has no entry") for name in names])
    for place in np.flatnonzero(np.bincount(places) > 1)[:1]:
        raise ValueError(f"`names` holds {labels[place]} twice. Name each entry once.")
    is_flag = np.concatenate(
        [
            np.full(Packing.of(leaf).size, jnp.result_type(leaf).kind == "b")
            for leaf in filter(is_numeric, jax.tree.leaves(alpha))
        ]
    )
    for place in places[is_flag[places]][:1]:
        raise ValueError(f"{labels[place]} in `alpha` is a flag and cannot vary. Make it a float.")
    return tuple(places.tolist()), tuple(labels[place] for place in places)
