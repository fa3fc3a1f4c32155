"""The types in which every result reports its points."""

import collections
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.strictness import lenient
from ..backend.trees import Packing, is_traced, take
from ..model.layout import LATER, Layout
from .classification import Kind
from .status import Status, is_success


class FritzJohn(eqx.Module):
    """The multipliers of ``lam0 f + mu.g + lam.h`` and of the bounds, scaled to unit length.

    They stay finite where the active gradients become dependent and the KKT multipliers do not.

    Attributes:
        lam0: The multiplier of the objective, which is not negative. The others, divided by it,
            are the KKT multipliers.
        mu: Those of the rows of g.
        lam: Those of the rows of h.
        mu_bounds: Those of the lower bounds, then of the upper bounds.
    """

    lam0: Array
    mu: Array
    lam: Array
    mu_bounds: Array


class Multipliers(NamedTuple):
    """The KKT multipliers in the user's own shapes: see `Points.multipliers`."""

    g: PyTree
    h: PyTree
    lower: PyTree
    upper: PyTree


class Points(eqx.Module):
    """Critical points of a problem: the form in which every result holds its points.

    All fields have the same leading batch axes, or none for a single point. ``points[k]`` indexes
    them together, with an integer, a slice or a mask. ``len(points)`` and loops go over the first
    axis, and ``bool(points)`` says whether there is any point.

    Attributes:
        u: The variables, in the structure of the guess.
        alpha: The parameters, in the structure in which they were given.
        f: The objective.
        mu: The KKT multipliers of the rows of g, for the Lagrangian ``f + mu.g + lam.h``.
        lam: The KKT multipliers of the rows of h.
        mu_bounds: The multipliers of the lower bounds, then of the upper bounds, of the flattened
            `u`. Empty if the problem has no bounds.
        active: Which rows of g, and then which bounds (as in `mu_bounds`), hold with equality.
        kind: A `Kind`, as an integer.
        residual: The largest error in the optimality conditions, each relative to its terms.
        linear_index: How many active inequalities have a negative multiplier.
        quadratic_index: How many eigenvalues of the reduced Hessian are negative.
        fritz_john: The multipliers of ``lam0 f + mu.g + lam.h``, scaled to unit length, with the
            fields `lam0`, `mu`, `lam` and `mu_bounds`. They stay finite where the KKT multipliers
            do not.
        layout: The problem's sizes and names, which summaries, tables and plots use.
        kinks: Which kinks of `abs`, `maximum` and the like the point lies on, in the order of
            ``layout.kink_labels``. It is `None` if the functions have none.

    Example:
        A `Solution` is a `Points`:

        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> solution = pn.solve(problem, [0.0, 0.0], [3.0, 4.0])
        >>> solution.mu.round(6).tolist(), solution.active.tolist()
        ([2.5], [True])
    """

    u: PyTree
    alpha: PyTree
    f: Array
    mu: Array
    lam: Array
    mu_bounds: Array
    active: Array
    kind: Array
    residual: Array
    linear_index: Array
    quadratic_index: Array
    fritz_john: FritzJohn
    layout: Layout = eqx.field(static=True)
    kinks: Array | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @property
    @lenient
    def multipliers(self) -> Multipliers:
        """The entries of `mu`, `lam` and `mu_bounds`, in the shapes of your own functions.

        ``.g`` and ``.h`` are pytrees like the results of those functions, or `None` where the
        problem has none. ``.lower`` and ``.upper`` are like `u`, and zero where there is no bound.
        The batch axes of the points come first. All can be differentiated. A file that lacks
        the shapes, as those of release 0.1 do, gives ``.g`` and ``.h`` as flat vectors.

        Example:
            >>> problem = pn.Problem(
            ...     lambda u, a: (u - a) ** 2, g=lambda u, a: {"cap": u - 1, "floor": -u})
            >>> round(float(pn.solve(problem, 0.0, 3.0).multipliers.g["cap"]), 9)
            4.0
        """
        layout, n = self.layout, self.layout.u.size
        xp: Any = jnp if isinstance(self.mu_bounds, jnp.ndarray) else np
        bounds = self.mu_bounds
        if not layout.has_bounds:
            bounds = xp.zeros((*bounds.shape[:-1], 2 * n), bounds.dtype)
        lower, upper = layout.u.unpack(bounds[..., :n]), layout.u.unpack(bounds[..., n:])
        return Multipliers(_shaped(layout.g, self.mu), _shaped(layout.h, self.lam), lower, upper)

    def __len__(self) -> int:
        if np.ndim(self.f) == 0:
            raise TypeError("This is a single point; it has no length.")
        return self.f.shape[0]

    def __bool__(self) -> bool:
        return np.size(self.f) > 0

    @lenient
    def __getitem__(self, index: Any) -> Self:
        return take(self, index)

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self):
            return f"{name}(traced, shape {np.shape(self.f)})"
        return "\n  ".join([f"{name}: {self._headline()}", *self._details()])

    def _headline(self) -> str:
        if np.ndim(self.f) == 0:
            return Kind(int(self.kind)).name.lower()
        return _counted(np.size(self.f), "point") + (f" ({tally(self.kind, Kind)})" if self else "")

    def _details(self) -> list[str]:
        if np.ndim(self.f) > 0:
            return _describe_batch(self, np.ones(np.shape(self.f), bool))
        values = self.layout.u.pack(self.u, float)
        entries = [f"{n} = {v:.6g}" for n, v in zip(variable_labels(self), values, strict=True)]
        return [
            f"f = {float(self.f):.8g}, residual {float(self.residual):.1e}",
            shorten(entries),
            f"active: {describe_active(self.layout, working_set(self))}",
        ]


class Solution(Points):
    """What `solve` and `sweep` return: `Points`, each with a `Status` that says how its run ended.

    It has all the fields of `Points`, and can be the guess of a later call. A point whose run
    failed is no solution, and its `f` may be NaN, so mask with `success`.

    Attributes:
        status: A `Status`, as an integer.
        steps: How many Hessians were evaluated for the point.

    Example:
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> solution = pn.solve(problem, [0.0, 0.0], [3.0, 4.0])
        >>> bool(solution.success), round(float(solution.f), 9)
        (True, -5.0)
        >>> solution.message
        'SUCCESS: The run finished and its result was verified.'
    """

    status: Array
    steps: Array

    @property
    def success(self) -> Array:
        """Whether each point is a verified local minimiser."""
        return is_success(self.status)

    @property
    def message(self) -> str:
        """A line for each status that occurs, with what happened and what to try."""
        return "\n".join(
            f"{Status(code).name}: {self._advice(code)}" for code in np.unique(self.status)
        )

    def _advice(self, code: int) -> str:
        names = self.layout.switches or [group.name for group in self.layout.kinks]
        if code != Status.NONSMOOTH or not names:
            return Status(code).advice
        return f"{Status(code).advice} Look at: {shorten(list(names))}."

    __repr__ = Points.__repr__

    def _headline(self) -> str:
        if np.ndim(self.f) > 0:
            return f"{_counted(np.size(self.f), 'point')} ({tally(self.status, Status)})"
        status = Status(int(self.status))
        outcome = f"success, {super()._headline()}" if self.success else status.name.lower()
        return f"{outcome}, after {_counted(int(self.steps), 'step')}"

    def _details(self) -> list[str]:
        success = np.asarray(self.success)
        lines = _describe_batch(self, success) if success.ndim else super()._details()
        lines += [self._advice(code) for code in np.unique(self.status) if code]
        failed = ~success & (np.asarray(self.status) != Status.INTERRUPTED)
        if success.ndim and failed.any():
            row = ", ".join(map(str, np.argwhere(failed)[0]))
            call = f"pn.explain(problem, u0, solutions[{row}].alpha)"
            lines.append(f"Row {row} is the first that failed. To see why: {call}")
        return lines


def _shaped(rows: Packing | None, flat: Array) -> PyTree:
    if rows is None:
        return flat if flat.shape[-1] else None
    return rows.unpack(flat)


def point_fields(
    layout: Layout,
    x: Array,
    alpha: Array,
    y: Array,
    bound_multipliers: Array,
    active_rows: Array,
    active_bounds: Array,
    lam0: Array,
) -> dict[str, Any]:
    """Those fields of `Points` that need sorting out, from flat arrays with leading batch axes.

    The multipliers are Fritz John's, at any scale. Bounds come as lower ones, then upper ones.
    """
    xp: Any = jnp if isinstance(x, jnp.ndarray) else np
    kinks = layout.held_kinks(active_bounds[..., : layout.variables])
    y = y[..., : layout.inequalities + layout.equalities]
    bound_multipliers, active_bounds = map(layout.shown_bounds, (bound_multipliers, active_bounds))
    parts = (y[..., : layout.inequalities], y[..., layout.inequalities :], bound_multipliers)
    norm = xp.sqrt(lam0**2 + sum(xp.sum(part**2, axis=-1) for part in parts))
    norm = xp.where(lam0 < 0, -norm, norm)
    divisor = lam0[..., None]
    with np.errstate(all="ignore"):
        mu, lam, mu_bounds = (p / xp.where((divisor == 0) & (p == 0), 1, divisor) for p in parts)
    return {
        "u": layout.u.unpack(x),
        "alpha": layout.alpha.unpack(alpha),
        "mu": mu,
        "lam": lam,
        "mu_bounds": mu_bounds,
        "active": xp.concatenate([active_rows[..., : layout.inequalities], active_bounds], -1),
        "fritz_john": FritzJohn(lam0 / norm, *(part / norm[..., None] for part in parts)),
        "layout": layout,
        "kinks": kinks,
    }


def variable_labels(points: Points) -> list[str]:
    return points.layout.u.labels("u")


def inequality_labels(layout: Layout) -> list[str]:
    """A name for each entry of `Points.active`."""
    labels = layout.row_labels[: layout.inequalities]
    return labels + bound_labels(layout.u.labels("u")) if layout.has_bounds else labels


def bound_labels(variables: list[str]) -> list[str]:
    return [f"{name} at {side}" for side in ("lower", "upper") for name in variables]


def working_set(holder: Any) -> np.ndarray:
    """The `active` of some points or of a region, and then their `kinks`."""
    parts = (holder.active,) if holder.kinks is None else (holder.active, holder.kinks)
    return np.concatenate(parts, axis=-1)


def working_set_labels(layout: Layout) -> list[str]:
    return inequality_labels(layout) + [f"kink of {label}" for label in layout.kink_labels]


def describe_active(layout: Layout, held: Any) -> str:
    """`held` is a `working_set`."""
    labels = working_set_labels(layout)
    return shorten([labels[j] for j in np.flatnonzero(held)]) or "none"


def shorten(entries: list[str], most: int = 6) -> str:
    rest = len(entries) - most
    return ", ".join(entries[:most]) + (f", and {rest} more" if rest > 0 else "")


def tally(codes: Any, names: Any) -> str:
    """How often each member of the enum `names` occurs, as in "3 success, 1 stalled"."""
    counts = collections.Counter(np.ravel(codes).tolist())
    return ", ".join(f"{n} {names(code).name.lower()}" for code, n in sorted(counts.items()))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _describe_batch(points: Points, shown: np.ndarray) -> list[str]:
    if not shown.any():
        return []
    f, residual = np.asarray(points.f)[shown], np.asarray(points.residual)[shown]
    active_sets = len({row.tobytes() for row in working_set(points)[shown]})
    return [
        f"f from {f.min():.6g} to {f.max():.6g}",
        f"{_counted(active_sets, 'active set')}, worst residual {residual.max():.1e}",
    ]
