"""Progress bars for the work that the host drives, and word of the waits for XLA."""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

with warnings.catch_warnings():  # of a notebook without ipywidgets, where the bar is text
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

F = TypeVar("F", bound=Callable[..., Any])

_COMPILING = "compiling"


class _Shown(threading.local):
    bar: tqdm | None = None
    wish: bool | None = None  # the user's `progress`


_shown = _Shown()


def _is_shown(wish: bool | None) -> bool:
    """By default only to a person."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return watched if wish is None else wish


@contextlib.contextmanager
def _displayed(show: bool | None, bar: tqdm | None = None) -> Iterator[None]:
    """Say whether, and in which bar, a compilation in this block is announced."""
    before = _shown.wish, _shown.bar
    _shown.wish, _shown.bar = _shown.wish if show is None else show, bar
    try:
        yield
    finally:
        _shown.wish, _shown.bar = before


def heeding_progress(function: F) -> F:
    """For a public function, whose option `progress` then covers its compilations too."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with _displayed(kwargs.get("progress")):
            return function(*args, **kwargs)

    return cast(F, call)


@contextlib.contextmanager
def progress_bar(show: bool | None, unit: str, total: int | None = None) -> Iterator[tqdm]:
    """By default the bar shows only once a run has taken a while."""
    options = {"disable": not _is_shown(show), "leave": False, "delay": 0 if show else 2}
    with tqdm(total=total, unit=f" {unit}", **options) as bar, _displayed(show, bar):
        yield bar


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """In the running bar, or else in a line of its own, which vanishes afterwards."""
    bar = _shown.bar
    if bar is not None and not bar.disable:
        bar.delay = 0  # else it would not clear what it draws now
        bar.set_description(_COMPILING)
        try:
            yield
        finally:
            bar.set_description("")
    elif bar is None and _is_shown(_shown.wish):
        with tqdm(desc=f"pnlp_jax: {_COMPILING}", bar_format="{desc}", leave=False):
            yield
    else:
        yield
