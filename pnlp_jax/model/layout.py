"""What a flat vector's entries stand for."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.trees import Packing
from .kinks.kinds import KINDS

# Marks a field that a file leaves out where it has its default, as do all files from before it.
LATER = {"later": True}
DISPENSABLE = LATER | {"dispensable": True}  # and also where it holds what cannot be saved


@dataclasses.dataclass(frozen=True)
class KinkGroup:
    """The kinks of one operation."""

    name: str
    kind: str  # a key of `KINDS`
    count: int
    width: int  # the arguments of each
    is_lifted: bool  # then each has one hidden variable more than that, and so many rows


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes of a problem, and the way back from flat vectors to the user's pytrees."""

    u: Packing
    alpha: Packing
    inequalities: int
    equalities: int
    has_bounds: bool
    row_names: tuple[str, ...] | None = None  # of g, then h, if any has one
    # Variables after those of u, which no result shows.
    slacks: int = dataclasses.field(default=0, kw_only=True, metadata=LATER)
    soft_rows: tuple[int, ...] | None = dataclasses.field(  # those with slacks, unless all have
        default=None, kw_only=True, metadata=LATER
    )
    # What these functions return, unless that is one vector.
    g: Packing | None = dataclasses.field(default=None, kw_only=True, metadata=DISPENSABLE)
    h: Packing | None = dataclasses.field(default=None, kw_only=True, metadata=DISPENSABLE)
    # The variables of lifted kinks come after the slacks, and their rows after those of h.
    kinks: tuple[KinkGroup, ...] = dataclasses.field(default=(), kw_only=True, metadata=LATER)
    is_priced: bool = dataclasses.field(default=False, kw_only=True, metadata=LATER)  # their gaps
    # The names of the operations that are not smooth, and cannot be lifted.
    switches: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, metadata=LATER)

    def fits(self, other: "Layout") -> bool:
        """Equal but for the names and shapes of the rows, which older files lack."""
        return dataclasses.replace(self, row_names=other.row_names, g=other.g, h=other.h) == other

    @property
    def slack_rows(self) -> np.ndarray:
        """The row of each slack. An equality comes again, for a violation below zero."""
        every = range((self.inequalities + self.equalities) * bool(self.slacks))
        rows = np.array(self.soft_rows or every, int)
        return np.append(rows, rows[rows >= self.inequalities])

    @property
    def hidden(self) -> int:
        return sum(group.count * (group.width + 1) for group in self.kinks if group.is_lifted)

    @property
    def links(self) -> int:
        return sum(group.count * group.width for group in self.kinks if group.is_lifted)

    @property
    def kink_labels(self) -> list[str]:
        return [g.name + f"[{k}]" * (g.count > 1) for g in self.kinks for k in range(g.count)]

    def held_kinks(self, is_zero: Any) -> Any:
        """From a last axis that says which variables are at zero, one for all kinks."""
        xp: Any = jnp if isinstance(is_zero, jax.Array) else np
        parts, start, batch = [], self.variables - self.hidden, is_zero.shape[:-1]
        for group in self.kinks:
            parts.append(xp.zeros((*batch, group.count), bool))
            if group.is_lifted:
                own = is_zero[..., start : (start := start + group.count * (group.width + 1))]
                parts[-1] = KINDS[group.kind].holds(
                    own.reshape(*batch, group.count, group.width + 1)
                )
        return xp.concatenate(parts, axis=-1) if parts else None

    @property
    def row_labels(self) -> list[str]:
        plain = [f"g[{j}]" for j in range(self.inequalities)]
        return list(self.row_names or plain + [f"h[{j}]" for j in range(self.equalities)])

    @property
    def variables(self) -> int:
        return self.u.size + self.slacks + self.hidden

    @property
    def has_any_bounds(self) -> bool:
        """The user's, or those of the slacks."""
        return self.has_bounds or self.variables > self.u.size

    def with_slacks(self, of_u: Any, value: float = 0.0) -> Any:
        """A vector for all variables. Leading batch axes pass through."""
        widths = [(0, 0)] * (of_u.ndim - 1) + [(0, self.variables - self.u.size)]
        xp: Any = jnp if isinstance(of_u, jax.Array) else np
        return xp.pad(of_u, widths, constant_values=value) if widths[-1][1] else of_u

    def shown_bounds(self, of_bounds: Any) -> Any:
        """Of a last axis for all lower bounds and then all upper ones, the part that is shown."""
        if not self.has_bounds:
            return of_bounds[..., :0]
        own = np.arange(self.u.size)
        if self.variables == self.u.size:
            return of_bounds
        return of_bounds[..., np.append(own, self.variables + own)]

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities + self.links

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.constraints) >= self.inequalities


def without_minus_infinity(layout: Layout, c: Array) -> Array:
    """With -1 for an inequality at minus infinity. Both hold everywhere, but -1 makes no NaN."""
    if not layout.inequalities:
        return c
    is_equality = layout.is_equality.reshape(-1, *[1] * (c.ndim - 1))
    return jnp.where((c == -jnp.inf) & ~is_equality, -1.0, c)
