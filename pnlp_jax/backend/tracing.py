"""Which of JAX's transformations a call runs under, and a rule for `vmap` that traces nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import batching

from .strictness import lenient


def is_outermost() -> bool:
    """Whether this runs outside all of JAX's transformations."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here == get_opaque_trace_state())


_probe = Primitive("pnlp_probe")
_probe.multiple_results = True


class _Staged(Exception):
    pass


def _refuse(*_: Any, **__: Any) -> Any:
    raise _Staged


_probe.def_impl(list)
_probe.def_abstract_eval(_refuse)


def is_staged() -> bool:
    """Whether operations are recorded here, as under `jit`. Under `grad` or `vmap` they are run."""
    try:
        _probe.bind()
    except _Staged:
        return True
    return False


def batched_by(rule: Callable[..., tuple[Any, Any]]) -> Callable[[Callable[..., Any]], Any]:
    """As `jax.custom_batching.custom_vmap`, which traces the function even where only the rule
    will run. Outside `jit` the arguments must have no derivatives, and all results get the axis."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        staged = jax.custom_batching.custom_vmap(function)
        staged.def_vmap(lenient(rule))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if is_outermost():
                return function(*arguments)
            if is_staged():
                return staged(*arguments)
            leaves, structure = jax.tree.flatten(arguments)
            eager = _Eager(function, rule, structure)
            found = _eager.bind(*leaves, call=eager)
            return jax.tree.unflatten(eager.results, found)

        return call

    return decorate


class _Eager:
    """One call. The structure of its results is known once it has run."""

    def __init__(self, function: Callable[..., Any], rule: Callable[..., Any], arguments: Any):
        self._function, self._rule, self._arguments = function, rule, arguments
        self.results: Any = None

    def alone(self, leaves: Sequence) -> list:
        found, self.results = jax.tree.flatten(self._function(*self._arguments.unflatten(leaves)))
        return found

    def batched(self, leaves: Sequence, axes: Sequence) -> tuple[list, list]:
        pairs = list(zip(leaves, axes, strict=True))
        count = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
        leaves = [jax.numpy.moveaxis(leaf, axis, 0) if axis else leaf for leaf, axis in pairs]
        flags = list(self._arguments.unflatten([axis is not None for axis in axes]))
        results, _ = self._rule(count, flags, *self._arguments.unflatten(leaves))
        found, self.results = jax.tree.flatten(results)
        return found, [0] * len(found)


_eager = Primitive("pnlp_batched_by")
_eager.multiple_results = True
_eager.def_impl(lambda *leaves, call: call.alone(leaves))
batching.primitive_batchers[_eager] = lambda leaves, axes, call: call.batched(leaves, axes)
