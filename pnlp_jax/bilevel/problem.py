"""What the user writes down, and its single-level form."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.kernel import kernel
from ..backend.trees import Packing, joined, replace
from ..core.scaling import reach
from ..core.tolerances import Tolerances
from ..model.calls import call_constraints, call_objective
from ..model.checks import checked_guess
from ..model.degrees import CONSTANT, PARAMETER, VARIABLE
from ..model.guard import guarded
from ..model.layout import Layout
from ..model.model import Model
from ..model.problem import Function, require_functions
from ..model.program import Program, read

CUTS = 3  # better responses that one run is held to


class Bilevel(eqx.Module):
    """A program in which a leader chooses x, and a follower responds with y.

    It stands for::

        minimise    F(x, y)   subject to  G(x, y) <= 0,  H(x, y) = 0,
        where y minimises  f(x, y)   subject to  g(x, y) <= 0,  h(x, y) = 0.

    All are JAX functions of ``(x, y)``, in the forms that `Problem` takes. The leader's need two
    derivatives, and the follower's three. The formulation is the optimistic one: among the
    follower's best responses, the leader chooses.

    Attributes:
        F: The leader's objective, a scalar.
        f: The follower's objective, a scalar.
        G: The leader's inequalities, or None. The follower does not heed them.
        H: The leader's equalities, or None.
        g: The follower's inequalities, or None.
        h: The follower's equalities, or None.

    Example:
        The leader wants x near 3 and y near 0, but the follower copies x. `solve_bilevel` finds
        the compromise.

        >>> game = pn.Bilevel(lambda x, y: (x - 3) ** 2 + y**2, lambda x, y: (y - x) ** 2)
        >>> game.F(1.5, 1.5), game.f(1.5, 1.5)
        (4.5, 0.0)
    """

    F: Function
    f: Function
    G: Function | None = None
    H: Function | None = None
    g: Function | None = None
    h: Function | None = None

    def __check_init__(self) -> None:
        optional = {"G": self.G, "H": self.H, "g": self.g, "h": self.h}
        require_functions("(x, y)", {"F": self.F, "f": self.f}, optional)


class Cuts(eqx.Module):
    """Responses that beat the points which a run resumes. Its y may not do worse than they do.

    Each is valued by its Lagrangian, which follows the value of its branch to first order in x
    even where the follower's constraints move with x. That is no bound far from where it was
    made, so runs do not share their cuts.
    """

    y: Array
    multipliers: Array
    used: Array


class Unknowns(NamedTuple):
    """The parts of w."""

    x: Array
    y: Array
    multipliers: Array  # the follower's: mu, then lam


class LeaderValues(NamedTuple):
    F: Array
    G: Array
    H: Array


class FollowerValues(NamedTuple):
    f: Array
    rows: Array  # g, then h


class PairRows(NamedTuple):
    """Where the two rows of each complementary pair stand."""

    g: np.ndarray
    mu: np.ndarray


class Lifted(Model):
    """The leader's problem in ``w = (x, y, multipliers)``, without complementarity.

    Its rows are G, the cuts, g and -mu (inequalities), then H, h and the gradient of the
    follower's Lagrangian (equalities). Row k of g and row k of -mu form a pair.
    """

    follower: Model
    cuts: Cuts
    leader_inequalities: int = eqx.field(static=True)
    origin: Array  # of w, from which sizes are measured: see `with_origin`

    @property
    def pair_count(self) -> int:
        return self.follower.layout.inequalities

    @property
    def pairs(self) -> PairRows:
        rows = self.leader_inequalities + CUTS + np.arange(self.pair_count)
        return PairRows(rows, rows + self.pair_count)

    def split(self, w: Array) -> Unknowns:
        nx, ny = self.follower.layout.alpha.size, self.follower.layout.variables
        return Unknowns(w[..., :nx], w[..., nx : nx + ny], w[..., nx + ny :])

    def leader(self, x: Array, y: Array) -> LeaderValues:
        F, rows = map(jnp.asarray, self.program(self.constants, y, x))
        return LeaderValues(F, rows[: self.leader_inequalities], rows[self.leader_inequalities :])

    def follower_at(self, x: Array, y: Array) -> FollowerValues:
        return FollowerValues(*self.follower.values(y, x))

    def rival_values(self, x: Array, y: Array) -> Array:
        def value(rival: Array, multipliers: Array) -> Array:
            f, c = self.follower.values(rival, x)
            return f + multipliers @ c

        return jax.vmap(value)(
            jnp.where(self.cuts.used[:, None], self.cuts.y, y), self.cuts.multipliers
        )

    def values(self, x: Array, alpha: Array) -> tuple[Array, Array]:
        x, y, multipliers = self.split(x)
        count = self.pair_count
        objective, upper_g, upper_h = self.leader(x, y)
        gradient, f, c = self.follower.lagrangian_gradient(y, multipliers, x)
        cuts = jnp.where(self.cuts.used, f - self.rival_values(x, y), -1.0)
        rows = [upper_g, cuts, c[:count], -multipliers[:count], upper_h, c[count:], gradient]
        return objective, joined(rows)

    def with_cuts(self, cuts: Cuts) -> "Lifted":
        return replace(self, cuts=cuts)


def lift(bilevel: Bilevel, x0: PyTree, y0: PyTree) -> tuple[Lifted, Array, Array]:
    """The single-level model and the flat guesses."""
    if not isinstance(bilevel, Bilevel):
        raise TypeError(
            f"`bilevel` must be a Bilevel, not a {type(bilevel).__name__}. "
            "Wrap your functions: pn.Bilevel(F, f, G=G, g=g)."
        )
    x0, y0, dtype = checked_guess(x0, "x0"), checked_guess(y0, "y0"), np.dtype(float)
    x, y = Packing.of(x0), Packing.of(y0)
    flat_x, flat_y = x.pack(x0, dtype), y.pack(y0, dtype)
    leader, follower = (
        guarded(*_level(bilevel, names, x, y), flat_y, flat_x) for names in ("FGH", "fgh")
    )
    upper, lower = leader.layout, follower.layout
    size = x.size + y.size + lower.constraints
    layout = Layout(
        Packing.of(np.zeros(size)),
        Packing.of(None),
        inequalities=upper.inequalities + CUTS + 2 * lower.inequalities,
        equalities=upper.equalities + lower.equalities + y.size,
        has_bounds=False,
    )
    zeros: Any = np.zeros
    cuts = Cuts(zeros((CUTS, y.size)), zeros((CUTS, lower.constraints)), zeros(CUTS, bool))
    free: Any = np.full(size, np.inf)
    lifted = Lifted(
        leader.program,
        layout,
        leader.constants,
        -free,
        free,
        follower,
        cuts,
        upper.inequalities,
        zeros(size),
    )
    return lifted, flat_x, flat_y


@kernel
def with_origin(model: Lifted, w: Array) -> Lifted:
    """With an origin just beside the guess w, for each variable that is far from zero: many times
    further than it must move to change either objective by its own value or, if neither is curved,
    most of the functions that it enters."""
    x, y, multipliers = model.split(w)
    both = joined([x, y])

    def functions(v: Array) -> Array:
        x, y, _ = model.split(v)
        (F, G, H), (f, rows) = model.leader(x, y), model.follower_at(x, y)
        return joined([jnp.stack([F, f]), G, H, rows])

    def reach_along(axis: Array) -> Array:
        def slopes(v: Array) -> tuple[Array, Array]:
            return jax.jvp(functions, (v,), (jax.nn.one_hot(axis, v.size, dtype=v.dtype),))

        along = jax.nn.one_hot(axis, both.size, dtype=both.dtype)
        (values, slope), (_, curvature) = jax.jvp(slopes, (both,), (along,))
        curved = jnp.nanmax(jnp.where(curvature != 0, reach(values, slope, curvature), jnp.nan)[:2])
        straight = jnp.where(values * slope != 0, jnp.abs(values / slope), jnp.nan)
        return jnp.where(jnp.isnan(curved), jnp.nanquantile(straight, 0.5, method="lower"), curved)

    reaches, tolerances = jax.lax.map(reach_along, jnp.arange(both.size)), Tolerances.of(w.dtype)
    is_far = (abs(both) > tolerances.far_origin * reaches) & (
        reaches > tolerances.noise_length * abs(both)
    )
    return replace(model, origin=joined([jnp.where(is_far, both - reaches, 0.0), 0 * multipliers]))


def powers(level: Model, *, in_x: bool = True) -> list[int]:
    """Bounds on the degrees of one level's objective and constraints: in (x, y), or in y alone."""
    inputs = [*(CONSTANT for _ in level.constants), VARIABLE, VARIABLE if in_x else PARAMETER]
    return [degree.power for degree in level.program.degrees_given(inputs)]


def _level(bilevel: Bilevel, names: str, x: Packing, y: Packing) -> tuple[Model, Any]:
    """One level's functions, as a problem in y with the parameter x, and its program's source."""
    sizes: list[int] = []
    dtype: Any = np.dtype(float)

    def flat(flat_y: Array, flat_x: Array) -> tuple[Array, Array]:
        arguments = {"x": x.unpack(flat_x), "y": y.unpack(flat_y)}
        objective = call_objective(names[0], getattr(bilevel, names[0]), arguments, dtype)
        rows = [call_constraints(n, getattr(bilevel, n), arguments, dtype) for n in names[1:]]
        sizes.extend(row.size for row in rows)
        return objective, joined(rows)

    shapes = (jax.ShapeDtypeStruct((part.size,), dtype) for part in (y, x))
    source = read(flat, *shapes)
    program, constants = Program.of(source)
    free: Any = np.full(y.size, np.inf)
    return Model(program, Layout(y, x, sizes[0], sizes[1], False), constants, -free, free), source
