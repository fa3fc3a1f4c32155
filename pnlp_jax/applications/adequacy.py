"""How wrong may the parameters be before the solution changes in kind?"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.strictness import lenient
from ..backend.trees import refuse_complex, refuse_masked, replace, take
from ..continuation.implicit import model_like
from ..continuation.margins import NearestPoint, margin
from ..continuation.start import require_concrete
from ..core.classification import Kind
from ..core.points import Points, describe_active, working_set
from ..core.status import Status
from ..fileformat.codec import Detached
from ..manifold.atlas import atlas as build_atlas
from ..manifold.boundaries import remember
from ..manifold.boundaries.nearest import Frame
from ..manifold.boundaries.nearest_switch import nearest_switch
from ..manifold.boundaries.passing import PassingSearch
from ..manifold.boundaries.pivots import describe
from ..manifold.boundaries.search import BoundarySearch
from ..manifold.boundaries.trace import FAILURES, as_points, name_event, start_of_arcs
from ..manifold.inputs import checked_box
from ..manifold.regions import Meaning, Region
from ..manifold.result import Atlas
from ..model.checks import checked_guess, refuse_pytrees, require_float64
from ..model.layout import LATER
from ..model.problem import Problem
from .control.horizon import trajectory
from .control.nature import Nature
from .control.transcription import transcription_of

_MOST_MAPPED = 4  # parameters; an atlas of more is built only when it is asked for or read
_MOST_MAPPABLE = 8  # with more, no grid fits the default budget of `atlas`
_HINTS = 4  # the nearest nodes of each of the atlas's boundaries, at which arcs are aimed


class _AtlasCall(eqx.Module):
    """A call of `atlas` that is put off until its result is read."""

    u0: PyTree
    nominal: np.ndarray
    box: np.ndarray
    options: dict[str, Any]
    # A file keeps no function, so `load` must supply this again.
    on_problem: Callable[..., Atlas] | str = eqx.field(static=True)

    def result(self) -> Atlas:
        build = self.on_problem if callable(self.on_problem) else Detached()
        return build(self.u0, self.nominal, tuple(self.box), **self.options)


class _UnmappedRegion:
    """Stands for the `Region` of an atlas that is not built yet. Only its volume needs that."""

    def __init__(self, known: Region, mapped: Callable[[], Region]):
        self.active, self.kind, self.feasible = known.active, known.kind, known.feasible
        self.layout, self.kinks, self._mapped = known.layout, known.kinks, mapped

    @property
    def volume(self) -> float:
        return self._mapped().volume

    def __repr__(self) -> str:
        return f"Region({_in_words(self)})"


def _in_words(region: Region | _UnmappedRegion) -> str:
    active = describe_active(region.layout, working_set(region))
    return f"{Kind(region.kind).name.lower()}, active: {active}"


class Adequacy(eqx.Module):
    """The region around a nominal parameter, and its nearest boundary.

    That it is the nearest is a local finding: the distance is least along that boundary, and no
    line from the nominal point met a nearer one.

    Attributes:
        nominal: The solution at the nominal parameter, as `Points`; None if there is none.
        distance: To the nearest boundary, in units of `scale`. Infinite if none was met but
            the box.
        alpha: The nearest point of that boundary.
        cause: What happens there, as a `Meaning`; ``BOX`` if there is no boundary.
        constraints: The names of those that become active or inactive there. With
            ``arcs=True``, a colon stands for the intervals, as in ``controls[:,0] at upper``.
        status: A `Status`: that of the atlas, or why `distance` is only an upper bound.
        arc: With ``arcs=True``, which arc appears, vanishes, splits or merges there, and when.
        outline: With ``arcs=True`` and one or two parameters, points in order around the part of
            the region that straight lines from the nominal parameter reach. Else None.

    Example:
        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> result = pn.adequacy(problem, [0.0, 0.0], [-0.25, -0.5], ([-1, -1], [1, 2]))
        >>> print(result.alpha.round(6) + 0, pn.Meaning(result.cause).name)
        [ 0.  -0.5] ACTIVE_SET
        >>> round(result.region.volume, 6)
        1.0
    """

    nominal: Points | None
    _region: Region | None
    distance: float
    alpha: np.ndarray
    cause: Meaning
    constraints: tuple[str, ...] = eqx.field(static=True)
    status: Status
    _atlas: Atlas | None
    arc: str = dataclasses.field(default="", kw_only=True, metadata=LATER | {"static": True})
    outline: np.ndarray | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    _scale: Any = dataclasses.field(default=1.0, kw_only=True, metadata=LATER)
    _put_off: _AtlasCall | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    _nearest: NearestPoint | None = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    @lenient
    def margin(self, problem: Problem) -> Array:
        """The distance to the same boundary, as a differentiable function of a changed problem.

        Newton's method runs from the nearest point that was found. The call works under `jit`,
        `vmap` and `grad`, to any order. It does not look for other boundaries, so call `adequacy`
        again to check a design that has moved far.

        Args:
            problem: The model, with the same shapes but perhaps other constants.

        Returns:
            The distance, in units of `scale`. It is negative once the boundary has passed the
            nominal parameter, infinite if there was none, and NaN if Newton's method finds no
            nearest point.

        Raises:
            ValueError: If no point of the boundary was located, or `problem` has other shapes.

        Example:
            >>> capped = lambda k: pn.Problem(lambda u, a: (u - a.sum()) ** 2, upper=k)
            >>> result = pn.adequacy(capped(1.0), 0.0, [0.0, 0.0], (-2, 2), atlas=False)
            >>> round(float(jax.grad(lambda k: result.margin(capped(k)))(1.5)), 4)
            0.7071
        """
        require_float64("margin")
        if self._nearest is not None and self.nominal is not None:
            return margin(model_like(problem, self.nominal), self._nearest)
        if self.distance == np.inf:
            return jnp.array(np.inf)
        raise ValueError(
            "This result has no boundary that is located sharply: see its `status` and `cause`. If "
            "it was saved by release 0.1, call `adequacy` again."
        )

    @property
    def atlas(self) -> Atlas | None:
        """The map of the whole box.

        With five to eight parameters it is built when first read, which can take minutes. It is
        None with more, unless the call asked for it, and after ``atlas=False``.
        """
        if self._put_off is not None:
            mapped, region = self._put_off.result(), self._region
            if self.nominal is not None and len(mapped.simplices):
                region = mapped.regions[_region_of(mapped, self.nominal)]
            # In place, so that the map is built once, and `save` keeps it from now on.
            vars(self).update(_atlas=mapped, _region=region, _put_off=None)
        return self._atlas

    @property
    def region(self) -> Region | None:
        """Where the active set and the kind of the nominal solution persist.

        It has `active`, `kind` and `volume`, and is None if there is no solution. The volume is
        measured on `atlas`, so reading it may build that, and it is NaN without one. With
        ``arcs=True`` it is that within the `outline`, and `active` holds at the nominal parameter.
        """
        if self._put_off is None or self._region is None:
            return self._region
        return cast(Region, _UnmappedRegion(self._region, self._mapped_region))

    def _mapped_region(self) -> Region:
        _ = self.atlas
        return cast(Region, self._region)

    @property
    def success(self) -> bool:
        """Whether the search ended at a nearest boundary, or met none."""
        return self.status == Status.SUCCESS

    @property
    def _event(self) -> str:
        return self.arc or name_event(self.cause, self.constraints)

    def __repr__(self) -> str:
        lines, region = [f"Adequacy: {Status(self.status).name.lower()}"], self._region
        if region is not None:
            lines.append(_in_words(region) if self._atlas is None else repr(region))
        if np.isfinite(self.distance):
            place = np.array2string(self.alpha.round(6), 1000, threshold=6)
            lines += [
                f"nearest boundary ({self._event}) at {place}, distance {self.distance:.7g}",
                "This is a local finding: a nearer boundary that no line met is not ruled out.",
            ]
        elif region is not None:
            lines.append("no boundary was met within the box; this is a local finding")
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


@lenient
def adequacy(
    problem: Problem,
    u0: PyTree,
    nominal: ArrayLike,
    box: tuple[ArrayLike, ArrayLike],
    *,
    scale: ArrayLike = 1.0,
    arcs: bool = False,
    switches: bool = False,
    atlas: bool | None = None,
    **options: Any,
) -> Adequacy:
    """Find how far the parameters can move before the active set or the kind of solution changes.

    The solution is followed along lines from the nominal parameter, and the distance is then
    minimised along each boundary that they meet. So the nearest boundary is a local finding.

    Args:
        problem: The model.
        u0: A guess at the nominal parameter.
        nominal: The nominal parameter.
        box: ``(low, high)``: the parameters that are thought possible.
        scale: The unit of distance on each axis, such as each parameter's uncertainty.
        arcs: For a `control_problem`: an arc of a path constraint or a bound that only lengthens
            or shortens is no boundary, so the distance converges as the mesh is refined. What
            counts is that an arc appears, vanishes, splits or merges, that a terminal constraint
            changes, or that the kind of point does. No atlas is built by default.
        switches: Also count it as a boundary where another mapped minimiser becomes the lowest.
        atlas: Whether to map the box too, which shows the region and guides the lines. By default
            that is done for up to four parameters, and if `switches` or `options` need it. With
            five to eight, the map is put off until `Adequacy.atlas` or the region's volume is read.
        **options: Passed to `atlas`. Its `seed` also chooses the random lines.

    Returns:
        An `Adequacy`.

    Example:
        The minimiser is ``u = a`` until an entry of `a` reaches the bound at 0.

        >>> problem = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0)
        >>> result = pn.adequacy(problem, [0.0, 0.0], [-0.25, -0.5], ([-1, -1], [1, 2]))
        >>> round(float(result.distance), 6)
        0.25

    References:
        Hale's POPAK dissertation (Texas at Austin, 2005), section 2.4.1.2.
    """
    require_float64("adequacy")
    require_concrete("adequacy", u0, nominal, box, scale)
    refuse_masked(nominal, "nominal")
    refuse_masked(scale, "scale")
    refuse_complex(nominal=nominal, scale=scale)
    refuse_pytrees(nominal=nominal, scale=scale)
    centre, units = np.ravel(np.asarray(nominal, float)), np.ravel(np.asarray(scale, float))
    if units.size not in (1, centre.size) or not np.all((units > 0) & np.isfinite(units)):
        raise ValueError("`scale` must be one positive number, or one for each parameter.")
    frame = Frame(centre, units + 0 * centre, checked_box(nominal, box))
    needs = ["switches"] * bool(switches) + sorted(options.keys() - {"seed", "progress"})
    if needs and atlas is not None and not atlas:
        raise ValueError(f"`{needs[0]}` needs an atlas. Leave it out, or leave out `atlas=False`.")

    if arcs:
        transcription_of(problem, "`arcs=True` needs the intervals of a horizon, so `problem`")
        atlas = bool(atlas or needs)  # it would have a region for each length of each arc

    mapped, put_off = None, None
    if atlas or (atlas is None and (needs or centre.size <= _MOST_MAPPED)):
        mapped = build_atlas(problem, u0, nominal, box, **options)
        system, status, over = mapped._system, mapped.status, mapped._examined_at(centre)
        start = take(over, 0) if len(over.w) else None
    else:
        system, status, start = start_of_arcs("adequacy", problem, u0, nominal, frame.box)
        if atlas is None and centre.size <= _MOST_MAPPABLE:
            put_off = _AtlasCall(checked_guess(u0, "u0"), centre, frame.box, options, _on(problem))
    result = functools.partial(Adequacy, _atlas=mapped, _put_off=put_off)
    if start is None:
        status = Status.NOT_FOUND if status == Status.SUCCESS else status
        return result(None, None, np.nan, np.nan * centre, Meaning.GAP, (), status)

    point = as_points(system, [start])[0]
    hints = np.zeros((0, centre.size)), np.zeros((0, len(start.w)))
    active, kinks = jax.device_get((point.active, point.kinks))
    region = Region(active, Kind(int(point.kind)), np.nan, True, point.layout, kinks=kinks)
    if mapped is not None:
        home = _region_of(mapped, point)
        region, hints = mapped.regions[home], hints if arcs else _hints(mapped, home, frame)
    given = system, start, frame, options.get("seed", 0)
    search = PassingSearch(*given, Nature(system, start)) if arcs else BoundarySearch(*given)
    candidates = [search.nearest(*hints)]
    if isinstance(search, PassingSearch):
        result = functools.partial(result, outline=search.outline)
        region = replace(region, volume=_enclosed(search.outline))
    if mapped is not None and switches:
        alphas = np.asarray(mapped.switches.alpha).reshape(-1, centre.size)
        candidates.append(nearest_switch(mapped._layers(), alphas, frame))
    nearest = min(
        filter(None, candidates), key=lambda candidate: candidate.rank(frame), default=None
    )
    if nearest is None:
        return result(point, region, np.inf, np.nan * centre, Meaning.BOX, (), status)
    cause, names = describe(system, nearest.arrival)
    if arcs and cause == Meaning.ACTIVE_SET:
        end = nearest.arrival
        times = np.asarray(
            trajectory(problem, as_points(system, [replace(start, w=end.w)])[0]).times
        )
        of_arcs, words = Nature(system, start).change(end, times)
        names, result = of_arcs or names, functools.partial(result, arc=words)
    if status == Status.SUCCESS and not nearest.converged:
        status = FAILURES.get(cause, Status.STALLED)
    alpha = np.clip(nearest.arrival.w[-centre.size :], *frame.box)
    distance = frame.distance(alpha)
    if mapped is not None and cause == Meaning.SWITCH:
        near = remember.on_switch(mapped._layers(), alpha, frame)
    else:
        near = remember.on_event(system, nearest.arrival, frame)
    return result(point, region, distance, alpha, cause, names, status, _scale=units, _nearest=near)


def with_problem(result: Adequacy, problem: Problem) -> Adequacy:
    """Let a loaded result build the atlas that it had put off."""
    if result._put_off is None:
        return result
    return replace(result, _put_off=replace(result._put_off, on_problem=_on(problem)))


def _on(problem: Problem) -> Callable[..., Atlas]:
    return functools.partial(build_atlas, problem)


def _enclosed(outline: np.ndarray | None) -> float:
    if outline is None or outline.shape[1] == 1:
        return np.nan if outline is None else float(np.ptp(outline))
    x, y = (outline - outline[0]).T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)


def _hints(mapped: Atlas, home: int, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of the nearest nodes on each boundary of a region, and its nearest folds."""

    def nearest(rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(np.linalg.norm(frame.offset(rows), axis=1))[:_HINTS]]

    alphas = np.asarray(mapped.points.alpha).reshape(len(mapped.points), -1)
    own = [b for b in mapped.boundaries if home in b.regions and b.meaning != Meaning.BOX]
    aims = np.vstack([alphas[:0], *(nearest(alphas[np.unique(b.facets)]) for b in own)])
    index = mapped._layers().index
    nodes = np.unique(index.corners[index.region == home])
    return aims, nearest(index.w[nodes[index.turning[nodes]]])


def _region_of(mapped: Atlas, point: Points) -> int:
    """Of the regions whose active set fits the point, that with the nearest node."""
    system, packing, nodes = mapped._system, point.layout.u, mapped.points
    alpha = np.ravel(point.alpha)
    x, others = packing.pack(point.u, float), packing.pack(nodes.u, float, (len(nodes),))
    gaps = np.max(np.abs(others - x) / np.maximum(np.abs(x), system.lengths[: x.size]), axis=1)
    gaps += np.max(
        np.abs(np.reshape(nodes.alpha, (len(nodes), -1)) - alpha) / system.alpha_scale, axis=1
    )
    held = working_set(point)
    misfit = np.array([np.sum(working_set(r) != held) + (r.volume == 0) for r in mapped.regions])
    order = np.lexsort((gaps[mapped.simplices].mean(axis=1), misfit[mapped.simplex_regions]))
    return int(mapped.simplex_regions[order[0]])
