"""What the user writes down."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..backend.trees import is_numeric, is_traced, lists_to_arrays
from .foreign import CURE, library_of

Function = Callable[[Any, Any], Any]


class Problem(eqx.Module):
    """A nonlinear program in the variables `u`, which depends on the parameter `alpha`.

    It stands for::

        minimise    f(u, alpha)
        subject to  g(u, alpha) <= 0
                    h(u, alpha) == 0
                    lower <= u <= upper

    The functions are written with `jax.numpy`, have two derivatives apart from kinks such as those
    of `abs` and `maximum`, and take both arguments even if they use only one. They may be Equinox
    modules or close over traced arrays. They are traced once for each `Problem`, so make a new one
    after changing a global that they read.

    Args:
        f: The objective: a function of ``(u, alpha)`` that returns a scalar.
        g: The inequalities: a function of ``(u, alpha)`` that returns a scalar, an array or a
            pytree. Each entry is a row, in the order of `jax.tree.leaves`.
        h: The equalities, in the same form.
        lower: One number for all variables, or a pytree like `u` whose leaves broadcast to those
            of `u`, or a function of `alpha` that returns either. `None` and infinities mean no
            bound.
        upper: The same. Where ``lower == upper`` the variable is fixed.
        names: For summaries, tables and plots: a dict with any of the keys ``"u"``, ``"alpha"``,
            ``"g"`` and ``"h"``, each with a name for every entry. By default, the keys of dicts
            and the fields of named tuples serve as names.

    Attributes:
        f: The objective.
        g: The inequalities, or `None`.
        h: The equalities, or `None`.
        lower: The lower bounds, with lists of numbers and NumPy's arrays as read-only copies.
        upper: The upper bounds, likewise.
        names: The names that were given, as pairs of a key and a tuple of names.

    Raises:
        TypeError: If `f`, `g` or `h` is not a function, or a bound is a masked array.
        ValueError: If `lower` exceeds `upper`, or `names` has an unknown key or a name twice.

    Example:
        The lowest point of a disc, in a direction that the parameter gives:

        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> print(pn.solve(problem, [0.0, 0.0], [3.0, 4.0]).u)
        [-0.6 -0.8]
    """

    f: Function
    g: Function | None
    h: Function | None
    lower: PyTree
    upper: PyTree
    names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        g: Function | None = None,
        h: Function | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        names: Mapping[str, Sequence[str]] | None = None,
    ):
        require_functions("(u, alpha)", required={"f": f}, optional={"g": g, "h": h})
        self.f, self.g, self.h = f, g, h
        self.lower = jax.tree.map(frozen, lists_to_arrays(lower, "lower"))
        self.upper = jax.tree.map(frozen, lists_to_arrays(upper, "upper"))
        self.names = _checked_names(names or {})
        _reject_crossed_bounds(self.lower, self.upper)


def frozen(leaf: Any) -> Any:
    """A problem is traced once, so it would show a bound that changed later, but not obey it."""
    if isinstance(leaf, jax.Array | np.generic) or not hasattr(leaf, "__array__"):
        return leaf
    own = np.array(leaf)
    own.flags.writeable = False
    return own


def _checked_names(names: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if not isinstance(names, Mapping) or not set(names) <= {"u", "alpha", "g", "h"}:
        raise ValueError('`names` must be a dict with keys among "u", "alpha", "g" and "h".')
    lists = {key: (v,) if isinstance(v, str) else tuple(map(str, v)) for key, v in names.items()}
    every = [name for entries in lists.values() for name in entries]
    if len(set(every)) < len(every):
        raise ValueError("`names` holds a name twice. Make them all different.")
    return tuple(sorted(lists.items()))


def require_functions(arguments: str, required: dict[str, Any], optional: dict[str, Any]) -> None:
    given = required | {name: value for name, value in optional.items() if value is not None}
    for name, function in given.items():
        if not callable(function):
            if library := library_of(function):
                raise TypeError(
                    f"`{name}` is a {library} {type(function).__name__}, but must be a function of "
                    f"{arguments}. {CURE}"
                )
            raise TypeError(
                f"`{name}` must be a function of {arguments}, not a {type(function).__name__}. "
                "Give several constraints as one function that returns them in an array or tuple."
            )


def _reject_crossed_bounds(lower: PyTree, upper: PyTree) -> None:
    """Catch early what can be seen without `u`; the rest is checked once its shape is known."""
    may_move = any(map(callable, jax.tree.leaves((lower, upper), is_leaf=callable)))
    if may_move or is_traced((lower, upper)) or len({*map(jax.tree.structure, (lower, upper))}) > 1:
        return
    pairs = zip(jax.tree_util.tree_leaves_with_path(lower), jax.tree.leaves(upper), strict=True)
    for (path, low), high in pairs:
        if is_numeric(low) and is_numeric(high) and np.shape(low) == np.shape(high):
            for index in np.argwhere(np.asarray(low) > np.asarray(high))[:1]:
                place = jax.tree_util.keystr(path) + "".join(f"[{i}]" for i in index)
                raise ValueError(
                    f"`lower` exceeds `upper` at u{place}. Swap them, or widen the bounds."
                )
