"""Pareto fronts, concave parts included."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.trees import Packing, refuse_complex, refuse_masked, replace, take
from ..core.status import Status
from ..manifold.atlas import atlas as build_atlas
from ..manifold.result import Atlas
from ..model.bounds import reparametrised
from ..model.calls import call_packed, row_labels
from ..model.checks import checked_guess, refuse_pytrees, require_float64, require_positive
from ..model.compile import prepare
from ..model.model import Model
from ..model.problem import Problem
from ..search.starts import random_starts
from ..sweeps.solve import solve
from .multistart import lower_minimiser

# A trace of every objective's sum keeps the front off points that are only weakly efficient.
_AUGMENTATION = 1e-5
_TIE = 1e-9
_STARTS = 24  # random ones, for each objective's own minimum
_CLEARLY_LOWER = 1e-6
_MOST_GAPS = 64
_EXCUSABLE = (Status.INFEASIBLE, Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE)


class _Scalarised(eqx.Module):
    """Minimise s subject to ``scaled objective[i] <= reference[i] + s``. Unlike a weighted sum,
    this has every Pareto point as a minimiser. The last reference is 0."""

    problem: Problem
    ideal: Array
    span: Array
    alpha_shape: tuple[int, ...] | None = eqx.field(static=True)

    def alpha(self, parameters: Array) -> Array | None:
        rest = parameters[self.ideal.size - 1 :]
        return None if self.alpha_shape is None else rest.reshape(self.alpha_shape)

    def scaled(self, u: PyTree, parameters: Array) -> Array:
        return (
            _objectives(self.problem, u, self.alpha(parameters)).values - self.ideal
        ) / self.span

    def f(self, v: tuple, parameters: Array) -> Array:
        u, s = v
        return s + _AUGMENTATION * jnp.sum(self.scaled(u, parameters))

    def g(self, v: tuple, parameters: Array) -> tuple:
        u, s = v
        reference = jnp.append(parameters[: self.ideal.size - 1], 0.0)
        own = self.problem.g(u, self.alpha(parameters)) if self.problem.g else ()
        return self.scaled(u, parameters) - reference - s, own

    def h(self, v: tuple, parameters: Array) -> PyTree:
        u, _ = v
        return self.problem.h(u, self.alpha(parameters)) if self.problem.h else ()

    def as_problem(self, u: Packing) -> Problem:
        lower, upper = reparametrised(self.problem, u, self.alpha)
        return Problem(self.f, self.g, self.h, (lower, None), (upper, None))


class _Objectives(NamedTuple):
    values: Array
    labels: list[str]


def _objectives(problem: Problem, u: PyTree, alpha: Any) -> _Objectives:
    values, packing = call_packed("f", problem.f, {"u": u, "alpha": alpha}, float)
    return _Objectives(values, row_labels("f", packing))


@kernel
def _constraints(model: Model, x: Array, parameters: Any) -> Array:
    return jax.vmap(model.values)(jax.vmap(model.with_least_slacks)(x, parameters), parameters)[1]


class ParetoFront(eqx.Module):
    """Points that no other point found dominates, by rising first objective.

    Attributes:
        u: The variables, with a leading axis.
        objectives: One row for each point.
        weights: The local trade-off: the weighted sum that each point is a critical point of.
        alpha: The uncertain parameters at which the front was taken, or None.
        status: A `Status`.
        atlas: The map behind the front, or None if an objective could not be minimised.
        labels: The name of each objective.
        packing: How the entries of `u` are laid out in a flat vector, and their names.

    Example:
        >>> problem = pn.Problem(lambda u, _: jnp.array([u**2, (u - 1) ** 2]))
        >>> front = pn.pareto(problem, 0.5, resolution=5, jumps=False)
        >>> len(front), front.weights[2].round(4).tolist()
        (5, [0.5, 0.5])
    """

    u: PyTree
    objectives: np.ndarray
    weights: np.ndarray
    alpha: np.ndarray | None
    status: Status
    atlas: Atlas | None
    _ideal: np.ndarray
    _span: np.ndarray
    _resolution: int = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)

    @property
    def success(self) -> bool:
        """Whether the front has points, and the map behind it is complete."""
        return self.status == Status.SUCCESS

    def __len__(self) -> int:
        return len(self.objectives)

    def inner_problem(self, problem: Problem) -> Problem:
        """The problem with one objective that `atlas` maps.

        Args:
            problem: The one that was given to `pareto`.

        Returns:
            A `Problem` in ``(u, s)``. Its parameters are the reference point without its last
            entry, and then any uncertain ones.
        """
        shape = None if self.alpha is None else np.shape(self.alpha)
        return _Scalarised(problem, self._ideal, self._span, shape).as_problem(self.packing)  # type: ignore[arg-type]

    @lenient
    def at(self, alpha: ArrayLike | None) -> "ParetoFront":
        """The front at another value of the uncertain parameters.

        Args:
            alpha: Shaped like the `alpha0` of the call.

        Returns:
            A `ParetoFront`. Outside the box it is empty, with the status ``NOT_FOUND``.
        """
        refuse_pytrees(alpha=alpha)
        given, own = (None if a is None else np.asarray(a).shape for a in (alpha, self.alpha))
        if given != own:
            raise ValueError(
                f"`alpha` must be like the `alpha0` of the call, which was {self.alpha}."
            )
        if self.atlas is None:
            return self
        count, rest = len(self.labels), np.ravel([] if alpha is None else alpha)
        low, high = self.atlas.box[:, : count - 1]
        axes = np.linspace(low, high, self._resolution).T
        references = np.array(list(itertools.product(*axes)))
        rows = np.hstack([references, np.tile(rest, (len(references), 1))])
        found = jax.device_get(self.atlas(rows))
        (u, s), model = found.u, self.atlas._system.model
        x = model.layout.u.pack(found.u, float, (len(rows),))
        gaps = np.asarray(_constraints(model, x, rows))[:, :count]
        scaled = gaps + np.column_stack([references, np.zeros(len(rows))]) + s[:, None]
        kept = np.flatnonzero(found.success)
        kept = kept[nondominated(scaled[kept])]
        weights = (found.mu[kept, :count] + _AUGMENTATION) / self._span
        return replace(
            self,
            u=take(u, kept),
            objectives=scaled[kept] * self._span + self._ideal,
            weights=weights / weights.sum(axis=1, keepdims=True),
            alpha=None if alpha is None else np.asarray(alpha, float),
            status=self.atlas.status if len(kept) else Status.NOT_FOUND,
        )

    def __repr__(self) -> str:
        lines = [f"ParetoFront: {Status(self.status).name.lower()}, {len(self)} points"]
        for label, values in zip(self.labels, self.objectives.T, strict=True):
            lines += [f"{label} from {values.min():.6g} to {values.max():.6g}"] if len(self) else []
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


def nondominated(values: np.ndarray) -> np.ndarray:
    """The rows that no other matches or beats in every column; of equal rows, one."""
    kept = np.zeros(0, int)
    for row in np.argsort(values.sum(axis=1)):  # whatever dominates a row comes before it
        if not np.any(np.all(values[kept] <= values[row] + _TIE, axis=1)):
            kept = np.append(kept, row)
    return kept[np.lexsort(values[kept].T[::-1])]


@lenient
def pareto(
    problem: Problem,
    u0: PyTree,
    alpha0: ArrayLike | None = None,
    box: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    resolution: int | None = None,
    **options: Any,
) -> ParetoFront:
    """The Pareto front of a problem whose f returns two or more objectives.

    Each objective is minimised alone, which gives its range. Then `atlas` maps, over reference
    points r, the solution of::

        minimise s   subject to   scaled objective[i] <= r[i] + s

    Unlike a weighted sum, this reaches the concave parts of a front. Dominated points are removed
    last. With jumps it finds separate pieces of a front, but like any local method it can miss one.

    Args:
        problem: Its f returns an array or a dict of objectives. If it is softened, the penalty
            is added to each.
        u0: A guess.
        alpha0: Nominal values of uncertain parameters, if there are any.
        box: Their range ``(low, high)``, within which ``front.at(alpha)`` then works.
        resolution: Points along each axis of the front: 201 for two objectives, 41 for three,
            and 11 for more.
        **options: Passed to `atlas`. `jumps` is on.

    Returns:
        A `ParetoFront`.

    Example:
        >>> problem = pn.Problem(lambda u, _: jnp.array([u**2, (u - 1) ** 2]))
        >>> front = pn.pareto(problem, 0.5, resolution=5, jumps=False)
        >>> front.objectives[2].round(4).tolist()
        [0.25, 0.25]

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), section 2.4.2.
    """
    require_float64("pareto")
    require_positive(resolution=resolution)
    if not isinstance(problem, Problem):
        raise TypeError("`problem` must be a Problem whose f returns the objectives.")
    if (alpha0 is None) != (box is None):
        raise ValueError("Give both `alpha0` and `box` for uncertain parameters, or neither.")
    refuse_complex(alpha0=alpha0)
    refuse_pytrees(alpha0=alpha0, box=box)
    u0 = jax.tree.map(
        lambda leaf: np.asarray(leaf, complex if np.iscomplexobj(leaf) else float),
        checked_guess(u0, "u0"),
    )
    refuse_masked(alpha0, "alpha0")
    alpha = None if alpha0 is None else np.asarray(alpha0, float)
    values, labels = _objectives(problem, *jax.tree.map(jnp.asarray, (u0, alpha)))
    if (count := values.size) < 2:
        raise ValueError("`f` returns one objective. Return two or more, or use `solve`.")
    nominal, low, high = (
        np.zeros(0) if alpha is None else np.broadcast_to(np.asarray(v, float), alpha.shape).ravel()
        for v in (alpha, *((0, 0) if box is None else box))
    )
    places = [nominal, *map(np.array, itertools.product(*zip(low, high, strict=True)))]
    shape = None if alpha is None else alpha.shape
    places = places if nominal.size else places[:1]
    starts = _STARTS if options.get("jumps", True) else 0
    status, ends, extremes = _extremes(problem, u0, count, places, shape, starts)
    ideal, span = extremes[:count].min(axis=0), np.ptp(extremes[:count], axis=0)
    span = np.where(span > 1e-8 * np.abs(ideal), span, np.abs(ideal) + 1)  # objectives may agree
    packing, none = (
        replace(Packing.of(u0), names=dict(problem.names).get("u")),
        np.zeros((0, count)),
    )
    resolution = resolution or {2: 201, 3: 41}.get(count, 11)
    front = ParetoFront(
        packing.unpack(np.zeros((0, packing.size))),  # type: ignore[arg-type]
        *(none, none, alpha, status, None, ideal, span, resolution, tuple(labels), packing),
    )
    if status != Status.SUCCESS:
        return front
    scaled = (extremes - ideal) / span
    references = scaled[:, :-1] - scaled[:, -1:]
    margin = 0.01 if count == 2 else 0.2  # with more objectives, the front bulges past its ends
    lowest, highest = references.min(axis=0) - margin, references.max(axis=0) + margin
    guesses = [((u, scaled[k, -1]), np.append(references[k], nominal)) for k, u in enumerate(ends)]
    middle = np.append(references[:count].mean(axis=0), nominal)
    if "guesses" in options:
        raise TypeError("`pareto` chooses its own `guesses`. Raise `jumps` to search more widely.")
    options = {"jumps": True, "guesses": guesses, **options}
    bounds = np.append(lowest, low), np.append(highest, high)
    mapped = build_atlas(front.inner_problem(problem), (u0, 1.0), middle, bounds, **options)
    # The ends are often degenerate. A start that fails there is no loss if the map reaches it.
    if mapped.status in _EXCUSABLE and _gaps_are_harmless(mapped, _MOST_GAPS * bool(starts)):
        levels = scaled[:count, -1] + _AUGMENTATION * scaled[:count].sum(axis=1) + _TIE
        reached = [np.min(mapped.at(place).f, initial=np.inf) for _, place in guesses]
        mapped = replace(mapped, status=Status.SUCCESS) if np.all(reached <= levels) else mapped
    return replace(front, atlas=mapped).at(alpha)


def _gaps_are_harmless(mapped: Atlas, most: int) -> bool:
    """Whether each unresolved place has a mapped point that random starts cannot beat, as when
    a jump has only landed on a plateau above the front."""
    places = mapped.unresolved.alpha
    return len(places) <= most and all(
        len(mapped.at(place)) and lower_minimiser(mapped, place) is None for place in places
    )


class _WeightedSum(NamedTuple):
    weights: Any
    alpha: Any


def _extremes(
    problem: Problem, u0: PyTree, count: int, places: list[np.ndarray], shape: Any, starts: int
) -> tuple[Status, list[PyTree], np.ndarray]:
    """Each objective's lowest minimiser at the first place, and the objectives at all of them."""

    def with_alpha(function: Any) -> Any:
        return function and (lambda u, given: function(u, given.alpha))

    weighted = Problem(
        lambda u, given: given.weights @ _objectives(problem, u, given.alpha).values,
        with_alpha(problem.g),
        with_alpha(problem.h),
        *reparametrised(problem, Packing.of(u0), lambda given: given.alpha),
    )
    ends, values = [], []
    for place, weights in itertools.product(places, np.eye(count)):
        alpha = None if shape is None else jnp.reshape(place, shape)
        given = _WeightedSum(weights, alpha)
        solution = solve(weighted, u0, given)
        model, x0, flat = prepare(weighted, u0, given)
        # Only bounds that move need to know the parameters.
        here = np.tile(flat if model.moving else flat[:0], (2, 1))
        for x in random_starts(model, x0, 1.0, here, starts, 0)[0]:
            other = solve(weighted, model.layout.u.unpack(x), given)
            lower = other.f + _CLEARLY_LOWER * abs(other.f) < solution.f
            mends = not solution.success and solution.status != Status.UNBOUNDED
            solution = other if other.success and (mends or lower & solution.success) else solution
        if solution.success:
            ends.append(jax.device_get(solution.u))
            values.append(_objectives(problem, solution.u, alpha).values)
        elif len(ends) < count:
            return Status(int(solution.status)), [], np.zeros((count, count))
    return Status.SUCCESS, ends[:count], np.array(values)
