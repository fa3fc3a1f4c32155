"""The state of a long run on disk, so that the same call can go on from it."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..backend.trees import is_numeric, replace
from ..model.checks import require_positive
from ..model.layout import Layout
from ..model.model import Model
from . import archive
from .archive import LoadError, PathLike
from .atomic import HeldOpen
from .codec import DAMAGE, Decoder, Encoder

# A problem is known by its values at fixed points, so these are part of the file format.
_NEAR_POINTS, _FAR_POINTS = 3, 8
_SAME = 1e-9  # relative: another machine or release may round the values otherwise
# What cancels to about zero may differ by this share of its terms, which a nudge of x shows.
_ROUNDING, _NUDGE = 1e-12, 1e-2


@dataclasses.dataclass
class _Rounded:
    """A value that identifies the run. The file holds only the value."""

    value: Any
    error: Any


class Checkpoint:
    """Saves the state of a run now and then, and restores it. Without a path it does neither.

    Args:
        path: The file.
        every: The least number of seconds between two saves.
        model: The problem.
        x: The guess.
        alpha: Its parameter.
        box: The lowest and the highest parameters of the run.
        call: Arguments that identify the run. Their order is part of the file format.
        **details: More of them. Each is compared if the file has it, so new ones can be added.

    Attributes:
        unchecked: After `restore`, the details that the file was too old to hold.
    """

    def __init__(
        self,
        path: PathLike | None,
        every: float,
        model: Model,
        x: Any,
        alpha: Any,
        box: np.ndarray,
        call: Any,
        **details: Any,
    ):
        require_positive(checkpoint_every=every)
        self._path, self._every, self._model, self._last = path, every, model, time.monotonic()
        self.unchecked: set[str] = set()
        if path is not None:
            guess = _Rounded(x, _ROUNDING * np.abs(x).max())
            near = _values_near(model, x, alpha)
            self._call = jax.tree.leaves([call, guess, alpha, model.lower, model.upper, near])
            details |= {
                "inequalities": model.layout.inequalities,
                "values": _values_across(model, x, box),
            }
            if model.moving is not None:
                details["bounds"] = model.bounds_of_rows(_spread_over(box, 0)[0])
            self._details = {
                name: [x for x in leaves if is_numeric(x) or isinstance(x, str | _Rounded)]
                for name, value in details.items()
                if (leaves := jax.tree.leaves(value))
            }

    def restore(self) -> Any:
        """The saved state, or None."""
        if self._path is None or not Path(self._path).expanduser().exists():
            return None
        manifest, arrays = archive.read(self._path)
        if not isinstance(manifest, dict) or "checkpoint" not in manifest:
            raise LoadError(self._path, "it is no checkpoint. Give `checkpoint` another path.")
        try:
            decode = Decoder(arrays, archive.MAX_BYTES)
            call, state = decode(manifest["checkpoint"])
            details = decode(manifest["details"]) if "details" in manifest else {}
            shared = self._details.keys() & details.keys()
            pairs = [(call, self._call), *((details[k], self._details[k]) for k in shared)]
            matches = all(len(a) == len(b) and all(map(_same, a, b)) for a, b in pairs)
        except DAMAGE as error:
            raise LoadError.damaged(self._path, error) from error
        if not matches:
            raise LoadError(
                self._path,
                "it is the checkpoint of another problem or other arguments. Delete it, or give "
                "`checkpoint` another path.",
            )
        self.unchecked = self._details.keys() - shared
        return jax.tree.map(self._renewed, state, is_leaf=lambda node: hasattr(node, "layout"))

    def _renewed(self, node: Any) -> Any:
        """Saved points must join new ones, although an older file lacks the shapes of the rows."""
        if isinstance(node, Model):
            return self._model
        own, saved = self._model.layout, getattr(node, "layout", None)
        return replace(node, layout=own) if isinstance(saved, Layout) and own.fits(saved) else node

    def offer(self, state: Callable[[], Any], *, force: bool = False) -> None:
        """Save the state, if the last save is long enough ago."""
        if self._path is not None and (force or time.monotonic() - self._last >= self._every):
            encode = Encoder()
            manifest = {
                "checkpoint": encode((_plain(self._call), state())),
                "details": encode(_plain(self._details)),
            }
            try:
                archive.write(self._path, manifest, encode.arrays)
            except HeldOpen as error:
                message = f"The run goes on, but `checkpoint` keeps an older state. {error}"
                warnings.warn(message, stacklevel=1)
            self._last = time.monotonic()


def _plain(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, _Rounded) else leaf, tree)


def _values_near(model: Model, x: Any, alpha: Any) -> list:
    """Values around the start tell most problems apart."""
    factors = 1 + 1e-2 * np.arange(_NEAR_POINTS)[:, None]
    return [_values(model, k * x + (k - 1) / 7, k * alpha + (k - 1) / 9) for k in factors]


def _values(model: Model, x: Any, alpha: Any) -> list[_Rounded]:
    """f and c, each with the error that another order of its operations may bring."""
    x = x if model.moving is None else np.clip(x, *model.bounds(alpha))
    point, random = np.append(x, alpha), np.random.default_rng(0)
    # Steps of one sign show a long sum, and steps of both signs show a difference.
    shares = np.stack([np.ones(point.size), random.uniform(-1, 1, point.size)])
    nudged = point + _NUDGE * shares * np.where(point == 0, 1.0, np.abs(point))
    arguments: list[Any] = [np.split(row, [np.size(x)]) for row in (point, *nudged)]
    own, *others = (model.values(*pair) for pair in arguments)
    with np.errstate(invalid="ignore"):
        changes = [
            np.abs(np.array(beside) - np.array(v)) for v, *beside in zip(own, *others, strict=True)
        ]
    terms = [np.nan_to_num(change, posinf=0).max(axis=0) / _NUDGE for change in changes]
    return [_Rounded(value, _ROUNDING * size) for value, size in zip(own, terms, strict=True)]


def _values_across(model: Model, x: Any, box: np.ndarray) -> list:
    """These tell apart problems that differ only in a part of the box, or away from the guess."""
    x, reach = np.asarray(x), 1 + np.abs(x)
    lower, upper = np.clip([x - reach, x + reach], model.lower, model.upper)
    alphas, shares = _spread_over(box, x.size)
    points = lower + shares * (upper - lower)
    return [_values(model, *pair) for pair in zip(points, alphas, strict=True)]


def _spread_over(box: np.ndarray, more: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters, and shares in so many `more` dimensions."""
    low, high = np.reshape(box, (2, -1))
    # Multiples of irrational numbers spread evenly, and unlike a generator they never change.
    steps = np.sqrt(np.arange(low.size + more) + 0.5)
    shares = np.outer(np.arange(1, _FAR_POINTS + 1), steps) % 1
    return low + shares[:, : low.size] * (high - low), shares[:, low.size :]


def _same(a: Any, b: Any) -> bool:
    """`a` is from the file."""
    b, error = (b.value, b.error) if isinstance(b, _Rounded) else (b, 0.0)
    if all(isinstance(item, int | np.integer) for item in (a, b)):
        return int(a) == int(b)  # large seeds may differ in their last digit only
    if isinstance(a, str) or isinstance(b, str):
        return isinstance(a, str) and isinstance(b, str) and a == b
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=_SAME, atol=error, equal_nan=True)
