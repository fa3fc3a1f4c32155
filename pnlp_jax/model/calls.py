"""Call the user's functions, with errors that name the function at fault."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.strictness import as_the_user_chose
from ..backend.trees import Packing, is_numeric
from .foreign import CURE, library_in, library_of, package_of

VARY = (
    'To run over some entries of a pytree of parameters, use pn.vary(problem, alpha, "name", ...), '
    "and give the values of those alone."
)


def call_objective(name: str, function: Callable, arguments: dict, dtype: Any) -> Array:
    value = call(name, function, arguments)
    if not is_numeric(value) or np.size(value) != 1:
        raise ValueError(
            f"`{name}` must return a scalar, but it returned {describe(value)}. "
            "Reduce it, for example with jnp.sum."
        )
    return jnp.asarray(value, dtype).reshape(())


def call_constraints(name: str, function: Callable | None, arguments: dict, dtype: Any) -> Array:
    """All rows in one vector, in the order of `jax.tree.leaves`."""
    return call_packed(name, function, arguments, dtype)[0]


def call_packed(
    name: str, function: Callable | None, arguments: dict, dtype: Any
) -> tuple[Array, Packing]:
    """Also the way back from that vector to what the function returned."""
    value = None if function is None else call(name, function, arguments)
    leaves = [jnp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(value)]
    return jnp.concatenate([jnp.zeros(0, dtype), *leaves]), Packing.of(value)


def row_labels(name: str, rows: Packing) -> list[str]:
    value = rows.zeros()
    if isinstance(value, dict) or hasattr(value, "_fields"):
        return rows.labels(name)
    return [f"{name}[{j}]" for j in range(rows.size)]


def call(name: str, function: Callable, arguments: dict[str, PyTree]) -> PyTree:
    try:
        with jax.named_scope(name), settings_for(function):
            value = function(*arguments.values())
    except Exception as error:
        raise _explain(name, function, arguments, error) from error
    if value is None:
        raise TypeError(f"`{name}` returned None. Does it lack a `return`?")
    for leaf in jax.tree.leaves(value):
        if library := library_of(leaf):
            raise TypeError(f"`{name}` returned a {library} {type(leaf).__name__}. {CURE}")
        if not is_numeric(leaf) or jnp.result_type(leaf).kind in "bc":
            raise TypeError(
                f"`{name}` must return real numbers, but it returned {describe(leaf)}. "
                "Write a constraint a <= b or a == b as a - b."
            )
    return value


def settings_for(function: Callable) -> AbstractContextManager[None]:
    """Our own functions, such as those of the example problems, stay lenient."""
    return nullcontext() if package_of(function) == "pnlp_jax" else as_the_user_chose()


def _explain(name: str, function: Callable, arguments: dict, error: Exception) -> Exception:
    if library := library_of(function):
        return TypeError(f"`{name}` is a {library} function. {CURE}")
    if library := library_in(error):
        return TypeError(f"`{name}` calls {library}. {CURE}")
    causes = (error, error.__cause__, error.__context__)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return TypeError(
            f"`{name}` branches on the value of an array, which JAX cannot trace. Replace "
            "if, max and min by jnp.where, jnp.maximum and jnp.minimum from jax.numpy."
        )
    untraceable = jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    if any(isinstance(cause, untraceable) for cause in causes):
        return TypeError(
            f"`{name}` passes its arguments to NumPy, math or float(), which JAX cannot "
            "differentiate. Write it with jax.numpy (jnp) in place of numpy."
        )
    if isinstance(error, TypeError) and "JAX arrays are immutable" in str(error):
        return TypeError(
            f"`{name}` assigns to entries of an array, as in NumPy. Write x[i] = v as "
            "x = x.at[i].set(v)."
        )
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return TypeError(f"`{name}` must take the arguments ({', '.join(arguments)}), used or not.")
    except ValueError:
        pass  # it has no signature to check
    given = " and ".join(f"{key} = {describe(value)}" for key, value in arguments.items())
    seeks_names = isinstance(error, AttributeError) or "string indexing" in str(error)
    cure = f" {VARY}" * (seeks_names and is_numeric(arguments.get("alpha")))
    return ValueError(
        f"`{name}` failed on {given}. Check that the guess and the parameters have the shapes "
        f"that it expects.{cure} {type(error).__name__}: {error}"
    )


def describe(tree: PyTree) -> str:
    def leaf_text(leaf: Any) -> Any:
        return f"{jnp.result_type(leaf)}{list(np.shape(leaf))}" if is_numeric(leaf) else leaf

    return str(jax.tree.map(leaf_text, tree)).replace("'", "")
