"""Give a loaded result its problem back, after checking that it is the right one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..applications.adequacy import Adequacy, with_problem
from ..applications.control.controller import Controller
from ..applications.learning import WarmStart
from ..applications.minimax.adversary import anchored
from ..applications.minimax.solve import Minimax
from ..applications.pareto import ParetoFront
from ..backend.kernel import kernel
from ..backend.trees import replace, take
from ..bilevel.problem import Bilevel, lift
from ..bilevel.solve import BilevelSolution
from ..continuation.fritz_john import System
from ..core.points import Points
from ..core.tolerances import Tolerances
from ..curves.curve import Curve
from ..curves.diagram import Diagram
from ..curves.homotopy import Homotopy
from ..curves.path import Path
from ..diagnosis.explain import Explanation
from ..fileformat.codec import Detached
from ..manifold.boundaries.trace import BoundaryCurve
from ..manifold.result import Atlas
from ..model.checks import require_float64
from ..model.compile import prepare
from ..model.kinks.models import as_in
from ..model.layout import Layout
from ..model.model import Model
from ..model.origin import remember
from ..model.problem import Problem

RESULTS = (
    *(Points, Curve, Diagram, Homotopy, Path, Atlas, BoundaryCurve, BilevelSolution),
    *(ParetoFront, Minimax, Adequacy, Controller, WarmStart, Explanation),
)
_SAMPLES = 16  # saved points at which the problem is checked
_RESIDUALS = 100  # a value may differ by so many times eps**0.6, the solvers' tolerance in float64
_LEAST_SCALE = 1e-6  # that a value whose terms all vanish is set against
# Of a bilevel solution, which is less accurate: the errors allowed in F and f, and in a constraint.
_OBJECTIVE_RTOL, _OBJECTIVE_ATOL, _CONSTRAINT_ERROR = 1e-7, 1e-12, 1e-6


class Mismatch(Exception):
    """The problem is not the one that the result came from."""


def _nodes(result: Any, kind: type) -> list[Any]:
    leaves = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


class _Sample(NamedTuple):
    """Some saved points that are accurate, flat."""

    x: np.ndarray
    alpha: np.ndarray
    active: np.ndarray
    f: np.ndarray


class _Values(NamedTuple):
    f: Any
    c: Any
    # How much they change when x changes by its own size.
    f_terms: Any
    c_terms: Any


@kernel
def _evaluate(model: Model, x: Any, alpha: Any) -> _Values:
    def one(x: Any, alpha: Any) -> _Values:
        x = model.with_least_slacks(x, alpha)
        slopes, size = jax.jacfwd(model.values)(x, alpha), abs(x) + abs(x).mean()
        f, c = model.values(x, alpha)
        return _Values(f, c, *(jnp.nan_to_num(abs(s), posinf=0) @ size for s in slopes))

    return jax.vmap(one)(x, alpha)


def _sample(points: Points, layout: Layout, dtype: Any) -> _Sample | None:
    shape = np.shape(points.f)
    good = np.flatnonzero(np.asarray(points.residual) < Tolerances.of(dtype).last_step)
    if not len(good):
        return None
    rows = good[np.linspace(0, len(good) - 1, _SAMPLES).astype(int)]
    x, alpha = layout.u.pack(points.u, dtype, shape), layout.alpha.pack(points.alpha, dtype, shape)
    index = np.unravel_index(rows, shape or 1)
    columns = map(np.asarray, (x, alpha, points.active, points.f))
    return _Sample(*((column if shape else column[None])[index] for column in columns))


def _evaluated(model: Model, sample: _Sample) -> _Values:
    return jax.device_get(_evaluate(model, sample.x, sample.alpha))


def _own_points(result: Any, layout: Layout) -> list[Points]:
    return [points for points in _nodes(result, Points) if points.layout == layout]


def evidence(result: Any) -> np.ndarray | None:
    """The constraints' values at some saved points, by which `attach` knows the problem again."""
    for system in _nodes(result, System)[:1]:
        model = system.model
        for points in _own_points(result, model.layout)[:1]:
            sample = _sample(points, model.layout, model.dtype)
            if sample is not None and not isinstance(model.program, Detached):
                return _evaluated(model, sample).c
    return None


def attach(result: Any, problem: Any, values: np.ndarray | None) -> Any:
    """The result with the problem's functions in its models. `values` is its saved `evidence`."""
    if isinstance(result, BilevelSolution):
        _check_bilevel(result, problem)
        return result
    if not isinstance(problem, Problem):
        raise Mismatch(f"it needs a Problem, but `problem` is a {type(problem).__name__}.")
    if isinstance(result, Explanation):
        return replace(result, solution=attach(result.solution, problem, values))
    if isinstance(result, Path):
        return replace(result, solutions=attach(result.solutions, problem, values))
    systems = _nodes(result, System)
    points = result if isinstance(result, Points) else None
    if isinstance(result, Homotopy | BoundaryCurve):
        points = result.points
    if isinstance(result, Adequacy) and result._atlas is None:
        result, points = with_problem(result, problem), result.nominal
    if points is not None:
        dtype = jax.dtypes.canonicalize_dtype(points.f.dtype)
        _check_points(_model_for(problem, points.layout, dtype), points, None)
    if isinstance(result, WarmStart):
        _model_for(problem, result._layout, result.losses.dtype)
    if not systems:
        return result
    saved = systems[0].model
    inner = result.inner_problem(problem) if hasattr(result, "inner_problem") else problem
    if isinstance(result, Minimax):
        inner = anchored(inner, result._anchor)
    require_float64("load")
    model = _model_for(inner, saved.layout, np.dtype(float), saved)
    remember(model, inner)
    if model.moving is not None and saved.moving is not None:  # the saved points check these
        model = replace(model, lower=saved.lower, upper=saved.upper)
    same = np.array_equal(model.lower, saved.lower) and np.array_equal(model.upper, saved.upper)
    if not same or (model.moving is None) != (saved.moving is None):
        raise Mismatch("the bounds differ.")
    for points in _own_points(result, saved.layout)[:1]:
        _check_points(model, points, values)
    return jax.tree.map(
        lambda node: replace(node, **vars(model)) if isinstance(node, Model) else node,
        result,
        is_leaf=lambda node: isinstance(node, Model),
    )


def _model_for(problem: Problem, layout: Layout, dtype: Any, saved: Model | None = None) -> Model:
    u, example = (part.zeros() for part in (layout.u, layout.alpha))
    if layout.alpha.others:
        raise Mismatch("its alpha held functions, which files do not keep. Load it without one.")
    try:
        model = prepare(problem, u, example, dtype=dtype)[0]
    except (TypeError, ValueError) as error:
        raise Mismatch(f"the shapes differ. {error}") from error
    theirs, ours = (
        (own.inequalities, own.equalities, own.has_bounds) for own in (layout, model.layout)
    )
    if theirs != ours:
        raise Mismatch(f"(rows of g, rows of h, bounds) are {theirs} there and {ours} here.")
    if not np.array_equal(layout.slack_rows, model.layout.slack_rows):
        raise Mismatch("one of the two problems has softened rows that the other has not.")
    if saved is None:  # points alone are checked on the functions as they are written
        return model
    model = as_in(model, layout, saved)
    if model.layout.kinks != layout.kinks:
        raise Mismatch("the functions have other kinks.")
    return replace(model, layout=layout)


def _check_points(model: Model, points: Points, values: np.ndarray | None) -> None:
    sample, layout = _sample(points, points.layout, model.dtype), points.layout
    if sample is None:
        return
    f, c, f_terms, c_terms = _evaluated(model, sample)
    tolerance, x = _RESIDUALS * np.finfo(model.dtype).eps ** 0.6, sample.x

    def differs(a: np.ndarray, b: Any, scale: np.ndarray) -> bool:
        return not np.all(np.abs(a - b) <= tolerance * scale)

    if differs(f, sample.f, np.abs(f).max() + f_terms + _LEAST_SCALE):
        raise Mismatch("f has other values at the saved points.")
    scale, count = c_terms.max(axis=0) + np.abs(c).max(axis=0) + _LEAST_SCALE, layout.inequalities
    active = np.hstack([sample.active[:, :count], np.ones((len(x), c.shape[1] - count), bool)])
    if values is not None and np.shape(values) != c.shape:
        raise Mismatch("the saved values of its constraints have another shape.")
    if differs(c, np.where(active, 0, np.minimum(c, 0)) if values is None else values, scale):
        raise Mismatch("the constraints have other values at the saved points.")
    if layout.has_bounds:
        lower, upper = np.split(sample.active[:, count:], 2, axis=1)
        low, high = (part[..., : x.shape[1]] for part in model.bounds_of_rows(sample.alpha))
        nearest = x if values is not None else np.clip(x, low, high)
        expected = np.where(lower, low, np.where(upper, high, nearest))
        if differs(x, expected, np.abs(x).max(axis=0) + _LEAST_SCALE):
            raise Mismatch("the bounds differ.")


def _check_bilevel(result: BilevelSolution, bilevel: Any) -> None:
    if not isinstance(bilevel, Bilevel):
        raise Mismatch(f"it needs a Bilevel, but `problem` is a {type(bilevel).__name__}.")
    first = take(result, (0,) * np.ndim(result.F)) if np.ndim(result.F) else result
    if not np.isfinite(float(first.F)):
        return
    try:
        model, x, y = lift(bilevel, first.x, first.y)
    except (TypeError, ValueError) as error:
        raise Mismatch(f"the shapes differ. {error}") from error
    follower = model.follower.layout
    if (follower.inequalities, follower.equalities) != (first.mu.size, first.lam.size):
        raise Mismatch("the follower has another number of constraints.")
    upper, upper_g, upper_h = model.leader(x, y)
    lower, c = model.follower.values(y, x)
    if not np.allclose([upper, lower], [first.F, first.f], _OBJECTIVE_RTOL, _OBJECTIVE_ATOL):
        raise Mismatch("F or f has another value at the saved point.")
    binding = np.append(np.asarray(first.mu) > _CONSTRAINT_ERROR, np.ones(first.lam.size, bool))
    errors = np.concatenate([upper_g, np.abs(upper_h), np.where(binding, np.abs(c), c)])
    if first.success and np.any(errors > _CONSTRAINT_ERROR * (1 + np.abs(np.append(x, y)).max())):
        raise Mismatch("the constraints have other values at the saved point.")
