"""Let a CPU stand in for a GPU: it takes the same plan, and counts the steps of its loops."""

import collections
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import pnlp_jax as pn
from pnlp_jax.backend import devices, kernel
from pnlp_jax.backend.interpreter import control
from pnlp_jax.backend.recent import RecentRoutines

GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16e9})


@contextmanager
def planned_for_a_gpu() -> Iterator[None]:
    """For problems that are first used inside it. It shares no kernel with other calls."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(devices, "_target", return_value=GPU))
        for pool in ("_running", "_blocks"):
            stack.enter_context(mock.patch.object(kernel, pool, RecentRoutines()))
        yield


@contextmanager
def counted_loops() -> Iterator[collections.Counter]:
    """Run on NumPy, and count the steps of each kind of loop, by the function that is its body.

    Branches count too, as "cond". Only kernels that are first used inside it count.
    """
    steps: collections.Counter = collections.Counter()
    bodies: dict[int, tuple[str, str]] = {}

    def noting(kind: str, part: str) -> Callable[..., Any]:
        rule = control.RULES[kind]

        def noted(inline: Any, graph: Any, equation: Any, *rest: Any) -> Any:
            given = equation.params[part]
            for body in given if kind == "cond" else [given]:
                bodies[id(body)] = kind, body.jaxpr.debug_info.func_name
            return rule(inline, graph, equation, *rest)

        return noted

    class Counted(control.Body):
        def __init__(self, inline: Any, closed: Any, *rest: Any):
            super().__init__(inline, closed, *rest)
            self.loop = bodies.pop(id(closed), None)

        @functools.cached_property
        def written(self) -> Any:
            plain = super().written

            def function(*arguments: Any) -> Any:
                steps[self.loop] += 1
                return plain.function(*arguments)

            return plain._replace(function=function) if self.loop else plain

    parts = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}
    rules = {kind: noting(kind, part) for kind, part in parts.items()}
    with (
        mock.patch.dict(control.RULES, rules),
        mock.patch.object(control, "Body", Counted),
        pn.execution("interpreted"),
    ):
        yield steps
