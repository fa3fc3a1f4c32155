"""One minimiser along given values of a parameter, as a pure JAX function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend import devices
from ..backend.kernel import kernel
from ..backend.strictness import lenient
from ..backend.tracing import batched_by
from ..backend.trees import (
    is_numeric,
    is_traced,
    lists_to_arrays,
    refuse_masked,
    replace,
)
from ..continuation import tolerances
from ..continuation.definitions import Definition, on_curve
from ..continuation.implicit import with_derivatives
from ..continuation.kinks import with_polyhedral_kinks
from ..core.classification import Kind
from ..core.points import Solution
from ..core.status import Status, is_success
from ..local.active_set import Iterate, Outcome
from ..local.minimise import MAX_STEPS, Limits
from ..local.sensitivity import present, without_derivatives
from ..model.checks import require_float64, require_positive
from ..model.compile import prepare
from ..model.instance import Data
from ..model.kinks.models import is_term_of_f
from ..model.model import Model
from ..model.problem import Problem
from ..model.rows import Rows
from ..sweeps.chunk import solve_chunk
from ..sweeps.kinks import settled
from .course import Course, run_course
from .path import Events, Path
from .route import Guesses
from .sensitivity import fields_at
from .trace import MAX_STEP

_FIRST_RADIUS = 0.03  # of the full solver on a row, which must not leave the guess's basin


class _Task(NamedTuple):
    followed: Model  # with every kink lifted that can be
    solved: Model | None  # that of the rows, if it is another
    x0: Array
    ts: Array
    max_step: Any
    max_points: Any


@lenient
def follow(
    problem: Problem,
    u0: PyTree,
    ts: ArrayLike,
    max_events: int = 16,
    *,
    max_step: float = MAX_STEP,
    max_points: int = 20_000,
) -> Path:
    """Carry one minimiser along the values `ts`, through changes of active set, kinks and folds.

    It starts at the minimiser that `u0` leads to, and follows it by the predictor and corrector of
    `trace`. Where that minimiser ends, it jumps by the descent of `explore`, and goes on from the
    one that it reaches. So a path there and back shows its hysteresis. Where no minimiser is left,
    as at the end of feasibility, the rows beyond get the status that says why.

    The function has a fixed shape, and works under `jit`, `vmap` and `grad`. The solutions have the
    derivatives of `solve`, and the places of the events those of `locate_singular`. Under `vmap`
    the paths are split over this host's devices. It needs float64.

    Args:
        problem: A problem whose parameter is a scalar.
        u0: A guess at ``ts[0]``.
        ts: The values of the parameter, in the order of their visits. They may turn back, and need
            not be close together.
        max_events: The room for events. If the path meets more, its later rows are ``BUDGET``.
        max_step: The longest step, as a share of the range of `ts` and of the variables' sizes.
        max_points: The budget of steps. If it runs out, the later rows are ``BUDGET`` too.

    Returns:
        A `Path`.

    Raises:
        ValueError: If `ts` is no vector of finite numbers, or an option has no valid value.

    Example:
        The minimiser jumps at one fold on the way out, and at another on the way back:

        >>> well = lambda k: pn.Problem(lambda u, t: u**4 / 4 - k * u**2 / 2 + t * u)
        >>> path = pn.follow(well(1.0), 1.0, [0.0, 1.0, 0.0, -1.0])
        >>> print(path.solutions.u.round(4), path.events.alpha[: path.count].round(4))
        [ 1.     -1.3247 -1.      1.3247] [ 0.3849 -0.3849]
        >>> snap = lambda k: pn.follow(well(k), 1.0, [0.0, 1.0, 0.0, -1.0]).events.alpha[0]
        >>> round(float(jax.grad(snap)(1.0)), 4)
        0.5774
    """
    require_float64("follow")
    require_positive(max_events=max_events, max_step=max_step, max_points=max_points)
    if is_traced(max_events) or max_events != int(max_events):
        raise ValueError(f"`max_events` must be a whole number, but it is {max_events!r}.")
    ts = _checked_values(ts)
    model, x0, _ = prepare(problem, u0, ts[0], dtype=np.dtype(float), lifts=is_term_of_f)
    followed = with_polyhedral_kinks(model, problem, u0, ts[0])
    task = _Task(
        followed, None if followed is model else model, x0, ts, float(max_step), int(max_points)
    )
    course, outcome = without_derivatives(_search_of(int(max_events)), task)
    alphas, limits = ts[:, None], Limits.of(model.dtype, None, MAX_STEPS)
    solutions = settled(model, outcome.point.x, alphas, present(model, alphas, outcome), limits)
    return _path(followed, course, solutions)


def _checked_values(ts: Any) -> Any:
    refuse_masked(ts, "ts")
    ts = lists_to_arrays(ts, "ts")
    if not is_numeric(ts) or np.ndim(ts) != 1 or not len(ts) or jnp.iscomplexobj(ts):
        raise ValueError(
            "`ts` must be a vector of real numbers, with at least one. To follow one entry of a "
            "larger parameter, use pn.vary."
        )
    if is_traced(ts):
        return ts.astype(float)
    if not np.all(np.isfinite(ts)):
        raise ValueError("`ts` holds NaN or infinity. Give finite values.")
    return np.asarray(ts, float)


@functools.cache
def _search_of(max_events: int) -> Callable[[_Task], tuple[Course, Outcome]]:
    """The course, and its guesses corrected. Under `vmap` all paths' rows make one chunk."""

    def alone(task: _Task) -> tuple[Course, Outcome]:
        course, guesses = _course(task, max_events=max_events)
        return course, _corrected(Rows.of(task.solved or task.followed, task.ts[:, None]), guesses)

    def together(count: int, batched: list, task: _Task) -> tuple[Any, Any]:
        own, shared = eqx.partition(task, batched[0])
        course, guesses = _courses(shared, own, max_events=max_events)
        rows, guesses = _as_rows(shared, own, guesses)
        found = course, _as_paths(_corrected(rows, guesses), count=count)
        return found, jax.tree.map(lambda _: True, found)

    return batched_by(together)(alone)


@functools.partial(kernel, static=("max_events",))
def _course(task: _Task, *, max_events: int) -> tuple[Course, Guesses]:
    """The guesses are those for the model of the rows."""
    followed, ts = task.followed, task.ts
    own = followed.layout.variables - followed.layout.hidden
    x0 = followed.with_true_kinks(jnp.pad(task.x0[:own], (0, followed.layout.hidden)), ts[:1])
    course, point = run_course(followed, x0, ts, task.max_step, task.max_points, max_events)
    if task.solved is not None:
        point = jax.vmap(functools.partial(_for_other_kinks, task.solved))(point, ts[:, None])
    return course, Guesses(point, course.status)


@functools.partial(kernel, static=("max_events",))
def _courses(shared: _Task, own: _Task, *, max_events: int) -> tuple[Course, Guesses]:
    def one(shared: _Task, own: _Task) -> tuple[Course, Guesses]:
        return _course(eqx.combine(shared, own), max_events=max_events)

    # On a CPU, lanes would take three times as long to compile, and wait for each other's jumps.
    return devices.map_rows(one, shared, own, together=not devices.is_cpu())


@kernel
def _as_rows(shared: _Task, own: _Task, guesses: Guesses) -> tuple[Rows, Guesses]:
    shape = guesses.status.shape
    alphas = jnp.broadcast_to(eqx.combine(shared.ts, own.ts), shape).reshape(-1, 1)
    repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, shape[1], 0), own.solved or own.followed)
    rows = Rows(Data(shared.solved or shared.followed, None), Data(repeated, alphas))  # type: ignore[arg-type]
    return rows, jax.tree.map(lambda leaf: leaf.reshape(len(alphas), *leaf.shape[2:]), guesses)


@functools.partial(kernel, static=("count",))
def _as_paths(outcome: Outcome, *, count: int) -> Outcome:
    return jax.tree.map(lambda v: v.reshape(count, len(v) // max(count, 1), *v.shape[1:]), outcome)


def _corrected(rows: Rows, guesses: Guesses) -> Outcome:
    """As the rows of a sweep are."""
    limits = Limits.of(np.dtype(float), None, MAX_STEPS)._replace(first_radius=_FIRST_RADIUS)
    is_wanted = is_success(guesses.status)
    return _passed_over(
        solve_chunk(rows, guesses.point, is_wanted, limits, related=False), is_wanted
    )


@kernel
def _passed_over(outcome: Outcome, is_wanted: Array) -> Outcome:
    """Rows that count as interrupted get no second run for their kinks."""
    status = jnp.where(is_wanted, outcome.status, jnp.int32(Status.INTERRUPTED))
    kind = jnp.where(is_wanted, outcome.kind, jnp.int32(Kind.SINGULAR))
    return replace(outcome, status=status, kind=kind)


def _for_other_kinks(model: Model, guess: Iterate, alpha: Array) -> Iterate:
    """The same point of a model that has fewer kinks lifted."""
    layout, own = model.layout, model.layout.variables - model.layout.hidden
    x, z, side = (jnp.pad(v[:own], (0, layout.hidden)) for v in (guess.x, guess.z, guess.side))
    rows = layout.constraints - layout.links
    y, active = (jnp.pad(v[:rows], (0, layout.links)) for v in (guess.y, guess.active))
    return Iterate(model.with_true_kinks(x, alpha), y, z, active | layout.is_equality, side)


@kernel
def _path(model: Model, course: Course, solutions: Solution) -> Path:
    marks, missing = course.marks.rows, course.status
    rows = jnp.where(missing == Status.SUCCESS, solutions.status, missing)
    is_real = jnp.arange(len(marks.type)) < course.marks.filled
    is_sharp = is_real & marks.is_sharp
    found = jax.tree.map(lambda leaf: _rows_or_first(leaf, is_real), marks.definition)
    w = _with_derivatives(model, found, is_sharp)
    fields = fields_at(_live(model, is_sharp.any()), found, w)
    fields["f"] = jnp.where(is_sharp, fields["f"], jax.lax.stop_gradient(fields["f"]))
    status = jnp.where(is_sharp, Status.SUCCESS, Status.DEGENERATE)
    zero = jnp.zeros_like(marks.type)
    events = Events(
        **fields,
        residual=jnp.where(is_real, marks.residual, 0.0),
        linear_index=zero,
        quadratic_index=zero,
        status=jnp.where(is_real, status, Status.NOT_FOUND).astype(jnp.int32),
        steps=zero,
        type=marks.type,
        definition=found,
        jumped=marks.jumped,
    )
    is_exact = ~course.has_gaps & jnp.all(is_sharp == is_real)
    is_exact &= ~_lacks_event(solutions, jnp.where(is_real, w[:, -1], jnp.nan))
    first_failure = rows[jnp.argmax(rows != Status.SUCCESS)]
    whole = jnp.where(
        (first_failure == Status.SUCCESS) & ~is_exact, Status.DEGENERATE, first_failure
    )
    return Path(replace(solutions, status=rows), events, whole.astype(jnp.int32))


def _lacks_event(solutions: Solution, places: Array) -> Array:
    """Whether a constraint acts in one row and is slack in the next, with no event between them.
    The rows are right in their own digits, but a trace may meet its limit unseen by the course."""
    ts, forces = solutions.alpha.reshape(-1, 1), jnp.hstack([solutions.mu, solutions.mu_bounds])
    acts, is_slack = forces > 0, (forces == 0) & ~solutions.active
    changes = jnp.any(acts[1:] & is_slack[:-1] | acts[:-1] & is_slack[1:], axis=1)
    margin = tolerances.SAME_POINT * (ts.max(initial=-jnp.inf) - ts.min(initial=jnp.inf))
    low, high = jnp.minimum(ts[1:], ts[:-1]) - margin, jnp.maximum(ts[1:], ts[:-1]) + margin
    return jnp.any(changes & ~jnp.any((low <= places) & (places <= high), axis=1))


def _rows_or_first(leaf: Array, is_real: Array) -> Array:
    return jnp.where(is_real.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, leaf[0])


def _live(model: Model, is_live: Array) -> Model:
    """A select passes no derivative on, not even a NaN."""
    return jax.tree.map(
        lambda a: jnp.where(is_live, a, jax.lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a,
        model,
    )


def _with_derivatives(model: Model, found: Definition, is_sharp: Array) -> Array:
    def of_event(row: tuple[Definition, Array]) -> Array:
        known, is_live = row
        w = with_derivatives(_live(model, is_live), known, on_curve, known.label, rough=False)
        return jnp.where(is_live, w, known.w)

    return jax.lax.map(of_event, (found, is_sharp))
