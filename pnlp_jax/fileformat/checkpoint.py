"""The state of a long run on disk, so that the same call can go on from it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..model.checks import require_positive
from ..model.model import Model
from . import archive
from .archive import LoadError, PathLike
from .codec import Decoder, Encoder

_PROBES = 3


class Checkpoint:
    """`call` holds the values that identify the run. Without a path, nothing is saved."""

    def __init__(
        self, path: PathLike | None, every: float, model: Model, x: Any, alpha: Any, call: Any
    ):
        require_positive(checkpoint_every=every)
        self._path, self._every, self._model, self._last = path, every, model, time.monotonic()
        if path is not None:
            # Values around the start tell one problem from another.
            nudges = 1 + 1e-2 * np.arange(_PROBES)[:, None]
            probes = [model.values(k * x + (k - 1) / 7, k * alpha + (k - 1) / 9) for k in nudges]
            self._call = jax.tree.leaves([call, x, alpha, model.lower, model.upper, probes])

    def restore(self) -> Any:
        """The saved state, or None."""
        if self._path is None or not Path(self._path).expanduser().exists():
            return None
        manifest, arrays = archive.read(self._path)
        if not isinstance(manifest, dict) or "checkpoint" not in manifest:
            raise LoadError(self._path, "it is no checkpoint. Give `checkpoint` another path.")
        call, state = Decoder(arrays, archive.MAX_BYTES)(manifest["checkpoint"])
        if len(call) != len(self._call) or not all(map(_same, call, self._call)):
            raise LoadError(
                self._path,
                "it is the checkpoint of another problem or other arguments. Delete it, or give "
                "`checkpoint` another path.",
            )
        return jax.tree.map(
            lambda node: self._model if isinstance(node, Model) else node,
            state,
            is_leaf=lambda node: isinstance(node, Model),
        )

    def offer(self, state: Callable[[], Any], *, force: bool = False) -> None:
        """Save the state, if the last save is long enough ago."""
        if self._path is not None and (force or time.monotonic() - self._last >= self._every):
            encoder = Encoder()
            archive.write(
                self._path, {"checkpoint": encoder((self._call, state()))}, encoder.arrays
            )
            self._last = time.monotonic()


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return bool(a == b)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
