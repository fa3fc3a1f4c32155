"""Solve a problem without parameters by exploring its modified standard embedding."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..backend.strictness import lenient
from ..core.points import Points
from ..core.status import Status
from ..model.checks import require_float64
from ..model.compile import prepare
from ..model.kinks.models import is_term_of_f, with_kinks
from ..model.problem import Problem
from .diagram import Diagram
from .embeddings import modified_embedding
from .ends import polished_ends
from .explore import explore

# With equalities the embedding has no interior at t = 1, so the curves stop this far short.
_SHORT_OF_ONE = 1e-5
# At t = 0 a kink has no weight, so each random start there would seem to find a new curve.
_PAST_ZERO = 0.01


class Homotopy(eqx.Module):
    """The critical points that `homotopy` found, and the curves that led to them.

    Attributes:
        points: Distinct critical `Points` of the original problem, of all kinds, lowest f first.
        on_ball: For each, whether it is critical only because the ball holds it back. Its
            kind and residual are then those of the problem with the ball.
        diagram: The `Diagram` of the embedding.
        status: A `Status`: ``NOT_FOUND`` if no curve reached a feasible point, and otherwise
            ``SUCCESS`` unless the search was cut short. The diagram's own status tells of
            degenerate places.

    Example:
        >>> problem = pn.Problem(lambda u, _: u**4 - 2 * u**2 + u / 2)
        >>> found = pn.homotopy(problem, 1.0, radius_squared=9.0)
        >>> print(found.points.u[found.points.kind == pn.Kind.MINIMUM].round(4))
        [-1.0575  0.9304]
    """

    points: Points
    on_ball: np.ndarray
    diagram: Diagram
    status: Status
    _start: PyTree
    _radius_squared: float
    _perturbation: float
    _seed: int

    @property
    def success(self) -> bool:
        """Whether a critical point was found, by a search that was not cut short."""
        return self.status == Status.SUCCESS

    def inner_problem(self, problem: Problem) -> Problem:
        """Build again the embedding that `diagram` explores.

        Args:
            problem: The problem that `homotopy` was given.

        Returns:
            Its `modified_embedding`, with the start, ball and perturbation of that call.
        """
        return modified_embedding(
            problem,
            self._start,
            self._radius_squared,
            perturbation=self._perturbation,
            seed=self._seed,
        )

    def __repr__(self) -> str:
        lines = [f"Homotopy: {Status(self.status).name.lower()}, {len(self.diagram.curves)} curves"]
        lines += repr(self.points).replace("\n  ", "\n").splitlines()
        lines += [f"{self.on_ball.sum()} held by the ball"] * bool(self.on_ball.any())
        return "\n  ".join(lines + [Status(self.status).advice] * (not self.success))


@lenient
def homotopy(
    problem: Problem,
    u0: PyTree,
    *,
    radius_squared: float,
    perturbation: float = 0.0,
    seed: int = 0,
    t_min: float = -4.0,
    **options: Any,
) -> Homotopy:
    """Find many critical points of a problem that has no parameter, from any start.

    It explores `modified_embedding` up to just short of t = 1, and polishes and classifies the
    ends of the curves on the original problem. Like `explore`, it proves no global optimality.

    Args:
        problem: A problem that does not use its parameter.
        u0: A start with ``u0 . u0 < radius_squared``. It need not be feasible.
        radius_squared: The squared radius of the ball around zero in which to search.
        perturbation: The size of random terms that make the embedding generic for t < 1.
        seed: For the perturbation and the random starts.
        t_min: Curves are followed back to this t, as components often join at negative t.
        **options: Passed to `explore`.

    Returns:
        A `Homotopy`, whose `points` are sorted by f.

    Raises:
        ValueError: If `u0` lies outside the ball, or `t_min` is positive.

    Example:
        >>> problem = pn.Problem(lambda u, _: u**4 - 2 * u**2 + u / 2)
        >>> pn.homotopy(problem, 1.0, radius_squared=9.0).points.u[0].round(4).item()
        -1.0575

    References:
        Guddat, Guerra Vazquez and Jongen, Parametric Optimization: Singularities, Pathfollowing
        and Jumps (1990).

        The paper on the modified standard embedding and ``JUMP II*``, section 3.
    """
    require_float64("homotopy")
    if not t_min <= 0:
        raise ValueError(f"`t_min` must be at most 0, where the curves start, but it is {t_min}.")
    model, x0, none = prepare(problem, u0, None, dtype=np.dtype(float))
    inside: Any = np.clip(x0, *model.bounds(none))
    start = model.layout.u.unpack(inside)
    family = modified_embedding(
        problem, start, radius_squared, perturbation=perturbation, seed=seed
    )
    end = 1 - _SHORT_OF_ONE
    # Below t = 0 the family turns the problem upside down, so random starts are wasted there.
    has_kinks = model.layout.slacks or with_kinks(model, False, is_term_of_f).layout.kinks
    options.setdefault("restart_interval", (_PAST_ZERO if has_kinks else 0.0, end))
    options.setdefault("max_curves", 256)
    diagram = explore(family, start, 0.0, (t_min, end), seed=seed, **options)

    ends = diagram.slices(np.array([end])).points
    points, on_ball = polished_ends(model, x0, ends, float(radius_squared))
    status = diagram.status
    if status in (Status.SUCCESS, Status.DEGENERATE, Status.NONFINITE):
        # Each point was verified on its own.
        status = Status.SUCCESS if len(points) else Status.NOT_FOUND
    embedding = start, float(radius_squared), float(perturbation), int(seed)
    return Homotopy(points, on_ball, diagram, status, *embedding)
