"""The result of `follow`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.strictness import lenient
from ..backend.trees import is_traced, take
from ..core.points import Solution, shorten, tally
from ..core.status import Status, is_success
from .sensitivity import Located


class Events(Located):
    """The places at which a path changes its active set, or its minimiser ends.

    They have the fields of a `Solution`, and `locate_singular` takes each of them. Each holds the
    point as it was before any jump. Its `alpha`, `u` and `f` can be differentiated.

    The rows after the first `count` are finite, their derivatives are zero, and their status is
    ``NOT_FOUND``. An event that could only be bracketed is ``DEGENERATE``, and has no derivatives.

    Attributes:
        type: A `Singularity` for each event, as an integer.
        jumped: Whether the minimiser went on from another place.
    """

    jumped: Array

    __repr__ = Solution.__repr__

    @property
    @lenient
    def count(self) -> Array:
        """How many are real."""
        return jnp.sum(jnp.atleast_1d(self.status) != Status.NOT_FOUND, axis=-1)

    def _details(self) -> list[str]:
        if np.ndim(self.f) != 1:
            return super()._details() if np.ndim(self.f) == 0 else []
        columns = (np.asarray(v)[: int(self.count)] for v in (self.type, self.alpha, self.jumped))
        entries = [
            f"type {kind} at t = {t:.9g}" + " (jump)" * bool(jumped)
            for kind, t, jumped in zip(*columns, strict=True)
        ]
        return [f"events: {shorten(entries) or 'none'}"]


class Path(eqx.Module):
    """One minimiser, carried along given values of t. It is the result of `follow`.

    Under `vmap` every array gets a first axis for the paths, and ``path[k]`` picks one.

    Attributes:
        solutions: A `Solution` with a row for each value of t.
        events: The `Events`, in the order in which they were met.
        status: A `Status`, as an integer: that of the first row that failed, or ``DEGENERATE`` if
            the rows are solved but events may be missing or inexact.

    Example:
        >>> well = pn.Problem(lambda u, t: u**4 / 4 - u**2 / 2 + t * u)
        >>> path = pn.follow(well, 1.0, [0.0, 1.0])
        >>> print(path)
        Path: success, 2 values of t (2 success)
          events: type 3 at t = 0.384900179 (jump)
    """

    solutions: Solution
    events: Events
    status: Array

    @property
    def success(self) -> Array:
        """Whether every row is a verified minimiser, and every event was located."""
        return is_success(self.status)

    @property
    def count(self) -> Array:
        """How many of the events are real."""
        return self.events.count

    @lenient
    def __getitem__(self, index: int | slice | Array) -> "Path":
        if np.ndim(self.status) == 0:
            raise TypeError("This is a single path. Index its `solutions` or its `events`.")
        return take(self, index)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Path(traced, shape {np.shape(self.status)})"
        rows = f"{np.shape(self.solutions.f)[-1]} values of t"
        if np.ndim(self.status):
            return (
                f"Path: {np.size(self.status)} paths ({tally(self.status, Status)}), each of {rows}"
            )
        status = Status(int(self.status))
        first = f"Path: {status.name.lower()}, {rows} ({tally(self.solutions.status, Status)})"
        return "\n  ".join([first, *self.events._details(), *[status.advice] * bool(status)])
