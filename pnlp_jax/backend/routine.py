"""A function at fixed shapes, traced once. It runs on NumPy until compiling it repays the wait.

The work on NumPy is counted. A run that would pass a fixed share of the work of compiling is
dropped, and the compiled code starts it again. So no job takes much longer than it would have
with XLA alone, and each result comes wholly from one of the two.
"""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from . import devices, jaxprs, progress, xla
from .interpreter import Interpreted, Meter, OverBudget
from .modes import settings
from .strictness import lenient
from .trees import strongly_typed

_SHARE_OF_COMPILING = 0.3
_ARRAY_WORK = 3e4  # of handing one argument or result over
_LARGEST_ON_HOST = 2**18  # entries of the arguments and results, if there is an accelerator
_NOTICED_WORK = 5e8  # a shorter compilation is not announced


def full_precision() -> AbstractContextManager:
    """For tracing. A GPU would otherwise multiply float32 matrices with ten bits."""
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, and Python would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Routine:
    """`function` takes flat arguments, and may take over the memory of those that are `donated`."""

    def __init__(
        self, function: Callable[..., Any], name: str, leaves: Sequence, donated: Sequence[int] = ()
    ):
        # JAX keeps compiled code for as long as its function lives, so each routine has its own.
        def own(*leaves: Any) -> Any:
            # NumPy has no weak types, and the next kernel must see the same types either way.
            return jax.tree.map(strongly_typed, function(*leaves))

        own.__name__ = own.__qualname__ = name
        self._function, self._jitted, self._donated = own, jax.jit(own), tuple(donated)
        with full_precision(), _without_collection():
            traced = self._jitted.trace(*leaves)
        self.jaxpr, self.results = traced.jaxpr, traced.out_tree
        self.survey = xla.Survey.of(self.jaxpr)
        jaxpr, consts = jaxprs.opened(self.jaxpr)
        self.closes_over_tracers = len(jaxpr.invars) != len(leaves) or any(
            isinstance(const, jax.core.Tracer) for const in consts
        )
        self._allowance = _SHARE_OF_COMPILING * self.survey.compile_work
        self._compiled: Callable[..., Any] | None = None

    @lenient
    def staged(self, *leaves: Any) -> Any:
        """As part of a larger program."""
        with full_precision():
            return self._jitted(*leaves)

    @lenient
    def __call__(self, leaves: Sequence, on_host: bool = False) -> Any:
        """On concrete arguments. Results that are wanted `on_host` may be NumPy's."""
        allowed = self._allowed_work()
        if allowed > 0 and self._can_run_on_host(leaves):
            with contextlib.suppress(OverBudget):
                return self._on_numpy(allowed, leaves, on_host)
        return self._on_xla(leaves)

    def _allowed_work(self) -> float:
        """On NumPy, for one run."""
        if settings.mode == "interpreted":
            return math.inf
        if settings.mode == "compiled" or self._compiled is not None:
            return 0.0
        if self._entries > _LARGEST_ON_HOST and not devices.is_cpu():
            return 0.0
        return min(self._allowance, self.survey.compile_work / settings.repeats)

    @functools.cached_property
    def _entries(self) -> int:
        return sum(math.prod(kind.shape) for kind in (*self.jaxpr.in_avals, *self.jaxpr.out_avals))

    def _can_run_on_host(self, leaves: Sequence) -> bool:
        """Effects must happen once and in order, and arrays stay where they were put."""
        here = {devices.default_device()}
        is_away = any(getattr(x, "committed", False) and x.devices() != here for x in leaves)
        return not (is_away or self.survey.spans_devices or self.jaxpr.effects)

    @functools.cached_property
    def _interpreted(self) -> Interpreted:
        return Interpreted(self.jaxpr)

    def _on_numpy(self, allowed: float, leaves: Sequence, on_host: bool) -> Any:
        handed = len(leaves) / 4 + self.results.num_leaves
        meter = Meter(allowed - _ARRAY_WORK * handed - self._entries)
        with _without_collection():
            found = self._interpreted(meter, leaves)
        if allowed < math.inf:
            self._allowance -= allowed - meter.left
        # Copies, as a result may be a view of the user's array, and JAX would not copy it.
        found = [x if isinstance(x, jax.Array) else np.array(x, order="C") for x in found]
        return jax.tree.unflatten(self.results, found if on_host else jax.device_put(found))

    def _on_xla(self, leaves: Sequence) -> Any:
        with full_precision():
            if self._compiled is not None:
                return self._compiled(*leaves)
            # JAX allows compiler options only at the outermost level.
            options = xla.compiler_options(self.survey.has_long_scatter)
            jitted = jax.jit(self._function, compiler_options=options, donate_argnums=self._donated)
            is_long = self.survey.compile_work > _NOTICED_WORK
            with progress.compiling() if is_long else contextlib.nullcontext():
                results = jitted(*leaves)
            self._compiled = jitted
            self.__dict__.pop("_interpreted", None)
            return results
