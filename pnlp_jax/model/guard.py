"""Check all that the library has inferred of a model against plain JAX, at a generic point.

A wrong rewrite, sparsity pattern or degree would give a wrong answer that every later test
accepts, since those use the same derivatives. One product with a random vector shows it, as in
Freivalds' test of a matrix product.
"""

import collections
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import jaxprs
from ..backend.interpreter import Interpreted, Meter, OverBudget
from ..backend.routine import full_precision
from ..backend.trees import is_traced, replace
from ..backend.xla import Survey
from ..linalg.matrices import on_host
from .generic import Concrete, near
from .instance import Instance
from .layout import without_minus_infinity
from .model import Model
from .modes import in_both_modes
from .modes.forward_only import with_reverse_mode
from .program import Program
from .structure import require_room_for_dense

_SPREADS = 0.3, 1e-3  # about the guess. The second serves where the first leaves the domain
_AGREEMENT = 0.4  # the power of eps up to which an entry must agree, beside its terms
_ROUNDINGS = 1e3  # of the largest entry, which any other may be off by
_NOISES = 100  # times the noise that plain JAX shows itself
_KEPT = 256  # verdicts that are remembered
_NAMES = "objective", "constraints", "Jacobian", "gradient", "Hessian"

_verdicts: collections.OrderedDict[int, str | None] = collections.OrderedDict()


class _Point(NamedTuple):
    alpha: np.ndarray
    x: np.ndarray
    y: np.ndarray
    v: np.ndarray  # multiplies the Jacobian and the Hessian
    w: np.ndarray  # multiplies the gradient and that product, where JAX has only forward mode


def guarded(model: Model, source: Any, x: Any, alpha: Any) -> Model:
    """The model, or one that runs its `source` as it is if the two differ near x and alpha."""
    key = hash((model.program, model.program.structure))  # a program may hold on to large arrays
    if key not in _verdicts:
        # The solver will raise, in its place, whatever keeps a model from being evaluated.
        with jax.core.eval_context(), full_precision(), contextlib.suppress(Exception):
            _verdicts[key] = difference(model, source, x, alpha)
    _verdicts[key] = verdict = _verdicts.pop(key, None)
    if len(_verdicts) > _KEPT:
        _verdicts.popitem(last=False)
    if verdict is None:
        return model
    warnings.warn(
        f"pnlp_jax has misread `problem`: its {verdict} differs from that of plain JAX. The "
        "functions will run as they are written, with dense derivatives, which is right but "
        "slower. Please report this model.",
        RuntimeWarning,
        stacklevel=2,
    )
    require_room_for_dense(model.layout.variables, model.layout.constraints, model.dtype)
    program, constants = Program.plain(source)
    return replace(model, program=program, constants=constants)


@np.errstate(all="ignore")
def difference(model: Model, source: Any, x: Any, alpha: Any) -> str | None:
    """The name of the first quantity in which the model differs from its source, if any does."""
    program, constants = Program.plain(source)
    calls_host = jaxprs.contains(program.jaxpr, jaxprs.CALLBACKS)
    if calls_host and is_traced((model, x, alpha)):
        return None  # the user's own code must not meet invented numbers
    concrete = Concrete()
    model = replace(
        model, lower=concrete(model.lower, -np.inf), upper=concrete(model.upper, np.inf)
    )
    model, constants, x, alpha = jax.tree.map(concrete, (model, constants, x, alpha))
    alpha = alpha[0] if alpha.ndim > 1 else alpha
    is_forward = program.has_loop and not program.is_reverse_only
    reference = _OnHost(functools.partial(_by_jax, model, program, is_forward))
    plain, ours = functools.partial(reference, constants), _OnHost(_linearised)
    for spread in _SPREADS:
        point, other_alpha = _generic_point(model, x, alpha, spread, 0.0 if calls_host else spread)
        expected = plain(point)
        is_defined = all(np.isfinite(part).all() for part in expected)
        found, terms = _as_solved(model, functools.partial(ours, model), point, other_alpha)
        if is_forward:
            found[-2:] = [point.w @ part for part in found[-2:]]
            terms[-2:] = [abs(point.w) @ part for part in terms[-2:]]
        # Reverse mode has NaN where forward mode has none, as behind `where`.
        is_strict = is_defined and not is_forward
        eps = _coarsest_eps(program)
        excess = [
            _excess(*each, eps, is_strict) for each in zip(found, expected, terms, strict=True)
        ]
        if max(excess) > 0:
            noises = _noises(plain, point, expected, eps)
            for name, error, noise in zip(_NAMES, excess, noises, strict=True):
                if error > _NOISES * noise:
                    return name
        if is_defined:
            break
    return None


class _OnHost:
    """A function, traced at its first call. It runs on NumPy unless compiling would be quicker."""

    def __init__(self, function: Callable[..., Any]):
        self._function = function
        self._run: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._run is None:
            self._closed, self._results = jax.make_jaxpr(self._function, return_shape=True)(
                *arguments
            )
            work, interpreted = Survey.of(self._closed).compile_work, Interpreted(self._closed)
            self._run = lambda *leaves: interpreted(Meter(work), leaves)
        leaves = jax.tree.leaves(arguments)
        try:
            found = self._run(*leaves)
        except OverBudget:
            if jaxprs.contains(self._closed, {"while"}):  # it may never end at this point
                raise
            self._run = jax.jit(
                functools.partial(jax.core.eval_jaxpr, *jaxprs.opened(self._closed))
            )
            found = self._run(*leaves)
        return jax.tree.unflatten(jax.tree.structure(self._results), map(np.asarray, found))


def _by_jax(model: Model, program: Program, is_forward: bool, constants: tuple, at: _Point) -> list:
    """The quantities of `_NAMES`, in the mode of differentiation that JAX has for the program."""

    jaxpr = program.jaxpr
    if program.is_reverse_only:  # with a loop besides, JAX has no mode at all
        jaxpr = with_reverse_mode(jaxpr, functools.partial(in_both_modes, coloured=False), False)

    def values(x: Any) -> tuple[Any, Any]:
        f, c = jax.core.eval_jaxpr(*jaxprs.opened(jaxpr), *constants, x, at.alpha)
        return jnp.asarray(f), without_minus_infinity(model.layout, jnp.asarray(c))

    def first(x: Any, y: Any = at.y) -> tuple[tuple[Any, Any], Any]:
        if is_forward:
            (f, c), (df, dc) = jax.jvp(values, (x,), (at.w,))
            return (c, df + y @ dc), f
        (f, c), pull_back = jax.vjp(values, x)
        return (c, pull_back((jnp.ones_like(f), y))[0]), f

    if program.is_reverse_only:
        (c, gradient), pull_back, f = jax.vjp(first, at.x, at.y, has_aux=True)
        curvature, slope = pull_back((jnp.zeros_like(c), at.v))
    else:
        (c, gradient), (slope, curvature), f = jax.jvp(first, (at.x,), (at.v,), has_aux=True)
    return [f, c, slope, gradient, curvature]


def _linearised(model: Model, alpha: Any, x: Any, y: Any) -> tuple:
    """The solvers make the same call, so they find it traced."""
    lin = Instance.of(model, alpha).linearise(x, y)
    return lin.value.f, lin.value.c, lin.jacobian, lin.value.gradient, lin.hessian


def _as_solved(
    model: Model, linearised: Callable[..., tuple], at: _Point, other_alpha: np.ndarray
) -> tuple[list, list]:
    """The quantities of `_NAMES` as the solvers would have them, and the sizes of their terms.

    Derivatives that count as constant are taken as `Rows` takes them: at zero, and for another row.
    """
    f, c, jacobian, gradient, hessian = linearised(at.alpha, at.x, at.y)
    of_f, of_c = model.program.degrees((False,) * len(model.constants))
    is_quadratic = of_f.power <= 2 and of_c.power <= 1
    if is_quadratic or (of_c.power <= 1 and len(c)):
        own, other = (linearised(a, 0 * at.x, 0 * at.y) for a in (at.alpha, other_alpha))
        other = other if np.isfinite(other[0] + other[1].sum()) else own
        # A row that is switched off has lost its slopes.
        jacobian = (own if of_c.varies_at(1) or -1 in (*own[1], *other[1]) else other)[2]
        c = own[1] + on_host(jacobian) @ at.x
        if is_quadratic:
            hessian = (own if of_f.varies_at(2) else other)[4]
            gradient = own[3] + on_host(hessian) @ at.x + on_host(jacobian).T @ at.y
    jacobian, hessian = on_host(jacobian), on_host(hessian)
    x, y, v = map(abs, (at.x, at.y, at.v))
    pulls = abs(hessian) @ x + abs(jacobian).T @ y
    terms = [pulls @ x, abs(jacobian) @ x, abs(jacobian) @ v, pulls, abs(hessian) @ v]
    return [f, c, jacobian @ at.v, gradient, hessian @ at.v], terms


def _generic_point(
    model: Model, x: np.ndarray, alpha: np.ndarray, spread: float, alpha_spread: float
) -> tuple[_Point, np.ndarray]:
    """Within the bounds, and one more value of alpha."""
    random = np.random.default_rng(0)
    alpha, other = (near(random, alpha, alpha_spread) for _ in range(2))
    bounds = _OnHost(Model.bounds)(model, alpha) if model.moving else (model.lower, model.upper)
    if not np.all(bounds[0] <= bounds[1]):
        raise ValueError("No point lies within the bounds.")
    x = near(random, x, spread, *bounds)
    v, w = np.where(x == 0, 1, x) * random.choice([-1, 1], (2, len(x)))
    weights = (
        random.uniform(0.5, 1.5, size) for size in (model.layout.constraints, len(x), len(x))
    )
    y, v, w = (each * sign for each, sign in zip(weights, (1, v, w), strict=True))
    return _Point(*(np.asarray(part, model.dtype) for part in (alpha, x, y, v, w))), other


def _coarsest_eps(program: Program) -> float:
    """Part of a model may be in single precision."""
    made = (var for equation in jaxprs.all_equations(program.jaxpr) for var in equation.outvars)
    kinds = {getattr(var.aval, "dtype", program.dtype) for var in made} | {program.dtype}
    return max(float(jnp.finfo(kind).eps) for kind in kinds if jnp.issubdtype(kind, jnp.inexact))


def _excess(found: Any, expected: Any, terms: Any, eps: float, is_strict: bool) -> float:
    """By how much the worst entry misses the expected one, beyond rounding."""
    if is_strict and not np.isfinite(found).all():
        return np.inf
    size = terms + abs(expected)
    allowed = eps**_AGREEMENT * size + _ROUNDINGS * eps * _largest(size)
    return _largest(abs(found - expected) - allowed)


def _largest(values: Any) -> float:
    return float(np.max(values, initial=0.0, where=np.isfinite(values)))


def _noises(plain: Callable[[_Point], list], at: _Point, expected: list, eps: float) -> list[float]:
    """How far plain JAX differs from itself: if its input is rounded otherwise, and where it should
    be linear in a vector but is not, as when a rule of the user's solves only to a tolerance."""
    random, changes = np.random.default_rng(1), []

    def moved(name: str, shares: np.ndarray) -> list:
        vector = getattr(at, name)
        return plain(at._replace(**{name: (vector * (1 + shares)).astype(vector.dtype)}))

    for name in ("y", "v", "w"):
        rounded = moved("x", 16 * eps * random.normal(size=len(at.x)))
        shares = random.normal(size=len(getattr(at, name)))
        results = zip(expected, rounded, moved(name, shares), moved(name, -shares), strict=True)
        changes.append([_largest(abs(r - e) + abs(a + b - 2 * e)) for e, r, a, b in results])
    return list(np.max(changes, axis=0))
