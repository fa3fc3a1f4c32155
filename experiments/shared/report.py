"""Timing and table printing shared by the experiments."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from typing import TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def timed(run: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """Return the result of `run` and its shortest time in seconds, the one least disturbed."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


@contextmanager
def recorded_compilations() -> Iterator[list[float]]:
    """Collect the duration of every XLA compilation inside the block."""
    durations: list[float] = []

    def listener(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def details() -> AbstractContextManager:
    """What is printed in this block goes to the terminal, but not into the manual."""
    return redirect_stdout(sys.stderr)


def figures(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, without an exponent."""
    rounded = float(f"{value:.{digits}g}")
    decimals = digits - 1 - int(np.floor(np.log10(abs(rounded)))) if 0 < abs(value) < np.inf else 0
    return f"{rounded:,.{max(decimals, 0)}f}"


def print_header(*titles: str) -> None:
    """Start a Markdown table."""
    print()
    print_row(titles)
    print("|---" * len(titles) + "|")


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
