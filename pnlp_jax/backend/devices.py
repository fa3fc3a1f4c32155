"""Which device the work is planned for, and batches that are split over several."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import cgroups
from .trees import take

Devices = tuple[Any, ...]

# A `jax.lax.map` in this named scope runs on NumPy as a `vmap`, which takes far fewer calls.
IN_LOCKSTEP = "pnlp_lockstep"

_planned: contextvars.ContextVar[Any] = contextvars.ContextVar("planned", default=None)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@contextlib.contextmanager
def planned_for(device: Any) -> Iterator[None]:
    """Choose lanes, layouts and compiler options for this device, and not for the default one."""
    token = _planned.set(device)
    try:
        yield
    finally:
        _planned.reset(token)


def _target() -> Any:
    return _planned.get() or default_device()


def is_cpu() -> bool:
    return _target().platform == "cpu"


def local_devices() -> Devices:
    """Those of this host and of the default kind, with the default one first."""
    first = default_device()
    return first, *(d for d in jax.local_devices(backend=first.platform) if d != first)


def memory_limit() -> float:
    """The bytes that the device can ever hold, as far as it or the system tells."""
    limits = [(_target().memory_stats() or {}).get("bytes_limit", np.inf)]
    if is_cpu():
        with contextlib.suppress(AttributeError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += cgroups.memory_limits()
    return min(limits)


def checked_devices(devices: Sequence[Any] | None) -> Devices:
    chosen = tuple(local_devices() if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError("`devices` must be a list of JAX devices, such as jax.devices().")
    return chosen


def split_over(
    devices: Devices, function: Callable[[Any, Any], Any], shared: Any, batch: Any
) -> Any:
    """``function(shared, batch)``, with a slice of the batch's leading axis on each device.

    Every device, on every host, gets the whole result.
    """
    if devices == (default_device(),):
        return function(shared, batch)
    mesh = Mesh(np.array(devices), ("batch",))
    whole, sliced = PartitionSpec(), PartitionSpec("batch")
    result = jax.shard_map(
        function, mesh=mesh, in_specs=(whole, sliced), out_specs=sliced, check_vma=False
    )(shared, batch)
    return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, whole))


def map_lanes(
    function: Callable[[Any, Any], Any], shared: Any, lanes: Any, *, together: bool = True
) -> Any:
    """``function(shared, lane)`` for each lane, on as many local devices as divide them evenly.

    A device runs its lanes `together` under `vmap`, or else one after another.
    """

    def in_turn(shared: Any, lanes: Any) -> Any:
        return jax.lax.map(lambda lane: function(shared, lane), lanes)

    count, devices = len(jax.tree.leaves(lanes)[0]), local_devices()
    used = max(k for k in range(1, len(devices) + 1) if count % k == 0 and k <= max(count, 1))
    on_one = jax.vmap(function, (None, 0)) if together else in_turn
    return split_over(devices[:used], on_one, shared, lanes)


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, *, together: bool) -> Any:
    """`map_lanes` on all local devices, for any number of rows."""
    count = len(jax.tree.leaves(rows)[0])
    padded = np.minimum(np.arange(count + -count % len(local_devices()[: count or 1])), count - 1)
    found = map_lanes(function, shared, take(rows, padded), together=together)
    return take(found, slice(count))
