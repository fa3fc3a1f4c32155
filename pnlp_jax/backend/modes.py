"""The user's choice between NumPy and XLA, and what a caller knows of the work to come."""

import contextlib
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Literal, get_args

Mode = Literal["auto", "compiled", "interpreted"]


class _Settings(threading.local):
    mode: Mode = "auto"
    repeats: int = 1


settings = _Settings()


@contextlib.contextmanager
def _changed(name: str, value: Any) -> Iterator[None]:
    before = getattr(settings, name)
    setattr(settings, name, value)
    try:
        yield
    finally:
        setattr(settings, name, before)


def execution(mode: Mode) -> AbstractContextManager[None]:
    """Fix how the library runs its methods, in this thread and inside a ``with`` block.

    The two ways run the same operations, and their results differ by rounding. Inside your own
    `jax.jit` everything is compiled, whatever the mode.

    Args:
        mode: ``"auto"``, the default, starts at once on NumPy, and compiles a method when its
            counted work repays that. ``"compiled"`` compiles each method when it is first needed,
            and later calls in ``"auto"`` use that code. ``"interpreted"`` stays on NumPy.

    Returns:
        A context manager.

    Raises:
        ValueError: If `mode` is none of the three.

    Example:
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> with pn.execution("interpreted"):
        ...     print(pn.solve(problem, 0.0, 2.0).u)
        1.0
    """
    if not isinstance(mode, str) or mode not in get_args(Mode):
        raise ValueError(f'`mode` must be "auto", "compiled" or "interpreted", but it is {mode!r}.')
    return _changed("mode", mode)


def repeated(count: int) -> AbstractContextManager[None]:
    """Say that the work of this block is one of so many like parts, which are yet to be done."""
    return _changed("repeats", count)
