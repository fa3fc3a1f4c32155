"""JAX's strict settings hold for the user's code, and are lifted for ours.

Our methods broadcast, mix flags with numbers, and mark what is missing by NaN or infinity.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

_SETTINGS: Any = jax.numpy_rank_promotion, jax.numpy_dtype_promotion, jax.debug_nans, jax.debug_infs
_LENIENT = ("allow", "standard", False, False)


class _Lifted(threading.local):
    values: tuple = _LENIENT


_lifted = _Lifted()


def _in_force() -> tuple:
    return tuple(setting.value for setting in _SETTINGS)


@contextlib.contextmanager
def _changed(values: tuple, lifted: tuple) -> Iterator[None]:
    before, _lifted.values = _lifted.values, lifted
    try:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            yield
    finally:
        _lifted.values = before


def lenient(function: F) -> F:
    """For each way into our code: a public call, or a rule that JAX may run after it returns."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (users := _in_force()) == _LENIENT:
            return function(*args, **kwargs)
        with _changed(_LENIENT, users):
            return function(*args, **kwargs)

    return cast(F, call)


def as_the_user_chose() -> AbstractContextManager[None]:
    """The user's rules of promotion, for their functions. These may be NaN at our trial points."""
    if _lifted.values == _LENIENT:
        return contextlib.nullcontext()
    return _changed((*_lifted.values[:2], *_LENIENT[2:]), _LENIENT)
