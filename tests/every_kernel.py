"""Small calls that together reach every kernel."""

import gc
import tempfile
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn
from pnlp_jax.applications import pareto
from pnlp_jax.applications.control import controller
from pnlp_jax.backend import kernel, modes, tracing
from pnlp_jax.continuation.fritz_john import System
from pnlp_jax.continuation.scales import scaled_relatively
from pnlp_jax.continuation.vanishing import find_floors, with_companions
from pnlp_jax.curves import ends
from pnlp_jax.model.compile import prepare
from pnlp_jax.model.kinks.models import is_term_of_f

ROWS = np.random.default_rng(0).uniform(-1, 1, (40, 2))
CUSP = pn.Problem(lambda u, a: u**4 / 4 + a[0] * u**2 / 2 + a[1] * u, upper=1.2)
LINEAR = pn.Problem(lambda u, a: u[0] + u[1], g=lambda u, a: a - u.sum(), lower=0.0)
TOLL = pn.Bilevel(
    lambda x, y: x - 4 * y, lambda x, y: y, G=lambda x, y: -x, g=lambda x, y: [x - y, y - 2]
)


def solves():
    """The first start is a maximiser, from which only the probe leads away."""
    first = pn.solve(CUSP, 0.0, np.array([-1.0, 0.0]))
    warm = pn.solve(CUSP, first, np.array([-1.1, 0.0]))
    slopes = jax.jacrev(lambda a: pn.solve(CUSP, 0.0, a).u)(np.ones(2))
    return abs(first.u), abs(warm.u), slopes, pn.explain(CUSP, 0.0, np.ones(2)).solution.f


def sweeps():
    found = pn.sweep(CUSP, 0.0, np.abs(np.tile(ROWS, (8, 1))) * [1, -9], chunk_size=160)
    return found.u, found.success


def corners():
    """Newton's method does not find these active sets, so Mehrotra's has to."""
    polygon = pn.Problem(lambda u, a: a @ u, g=lambda u, a: ROWS[:12] @ u - 1)
    return (pn.sweep(polygon, np.zeros(2), ROWS, neighbours=False).u,)


def linear_programs():
    curve = pn.trace(LINEAR, np.ones(2), 0.5, (-1, 1), keep="minima")
    return pn.sweep(LINEAR, np.ones(2), ROWS[:, 0]).f, curve.singular.alpha, curve.at(0.7).u


def sparse():
    chain = pn.Problem(lambda u, a: jnp.sum(jnp.diff(u) ** 2) + jnp.sum(jnp.cosh(u - a)), upper=0.5)
    return (pn.solve(chain, np.zeros(80), np.linspace(0, 1, 80)).u,)


def maps():
    mapped = pn.atlas(CUSP, 1.0, [-0.5, 0.0], (-1, 1), cells=4, tol=1.0, jumps=2)
    with tempfile.TemporaryDirectory() as folder:
        pn.save(f"{folder}/atlas.npz", mapped)
        mapped = pn.load(f"{folder}/atlas.npz", CUSP)
    return mapped(ROWS).f, mapped.interpolate(ROWS), mapped.cusps.alpha, mapped.status


def curves():
    pitchfork = pn.Problem(lambda u, t: u**4 / 4 - t * u**2 / 2, upper=0.8)
    curve = pn.trace(pitchfork, 0.0, -0.5, (-1, 1))
    located = pn.locate_singular(pitchfork, curve.singular[-1])
    return np.sort(curve.singular.alpha), located.alpha, curve.status


def traces():
    """Only the kernels that are their own, as the curve would add nothing."""
    problem = pn.Problem(lambda n, t: n[0] * (jnp.log(n[0]) + t), h=lambda n, t: n.sum() - 2e-9)
    model, x, alpha = prepare(problem, np.full(2, 1e-9), 1.0)
    system = System(model, np.ones(2), 1.0, np.ones(1), np.ones(1), np.zeros(1))
    points = np.asarray(x)[None], np.asarray(alpha)[None]
    floors = with_companions(system, *points, find_floors(system, *points))
    return np.log(floors), scaled_relatively(system, x, alpha, floors).f_scale


def paths():
    ts = np.array([0.0, 1.0])

    def well(k):
        return pn.Problem(lambda u, t: u**4 / 4 - k * u**2 / 2 + t * u)

    found = jax.vmap(lambda k: pn.follow(well(k), 1.0, ts, 2))(np.array([0.5, 1.0]))
    return found.solutions.u, found.events.alpha, found.status


def margins():
    wells = pn.Problem(lambda u, t: (u**2 - 1) ** 2 + (t - 0.25) * u, upper=1.05)
    with pn.execution("interpreted"):
        diagram = pn.explore(wells, 1.0, 0.0, (-1.0, 1.0), restarts=0)
        result = pn.adequacy(wells, 1.0, 0.0, (-1.0, 0.2), atlas=False)
    return diagram.locate_switch(wells), result.margin(wells)


def bilevel_programs():
    small = pn.solve_bilevel(TOLL, 0.5, 1.0, starts=2)
    with mock.patch("pnlp_jax.bilevel.solve._LARGEST_DENSE", 0):
        large = pn.solve_bilevel(TOLL, 0.5, 1.0, starts=1)
    return small.F, small.is_global, large.F, large.status


def repairs():
    wells = pn.Bilevel(lambda x, y: (x - 1) ** 2 - y, lambda x, y: (y**2 - 1) ** 2 + x * y)
    return (pn.solve_bilevel(wells, 0.5, 1.0, starts=2).F,)


def boundaries():
    def distance(u, a):
        return jnp.sum((u - jnp.append(a, 1.0)) ** 2)

    box = pn.Problem(distance, lambda u, a: u[0] + u[1] - 1, upper=0.7)
    curve = pn.trace_boundary(box, np.zeros(3), np.zeros(2), [1, 1], (-1, 2))
    return (np.sort(np.asarray(curve.points.alpha)[[0, -1]], axis=0),)


def oddities():
    winding = pn.Problem(lambda u, t: -jnp.cos(u) - t * u)
    curve = pn.trace(winding, 0.0, 0.0, (-2, 2))
    unfinished = pn.explain(CUSP, -5.0, np.ones(2), max_steps=1)
    moving = pn.Problem(lambda u, a: u**2, lower=lambda a: a)
    return curve.status, unfinished.solution.status, pn.trace(moving, 1.0, 0.5, (-1, 1)).at(0.7).u


def applications():
    """The first two stand alone, as the atlases around them would add nothing."""
    state = controller._onto_near_walls(np.array([1 + 1e-9]), np.array([[-1.0], [1.0]]))
    rows = pareto._constraints(prepare(LINEAR, np.ones(2), 0.0)[0], ROWS, ROWS[:, :1])
    return state, rows, pn.fit_warm_start(CUSP, 0.0, np.abs(ROWS), steps=3)(np.ones(2))


def kinks():
    """The second row ends on the tip of a ball. The curve passes a kink of g."""
    ball = pn.Problem(lambda u, t: (u[0] - t) ** 2 + abs(u[1]), g=lambda u, t: abs(u).sum() - 1)
    jump = pn.explain(pn.Problem(lambda u, a: (u - a) ** 2 + 3 * jnp.floor(u)), 0.5, 1.5)
    found = pn.sweep(ball, np.zeros(2), np.array([0.5, 2.0]))
    band = pn.Problem(lambda u, t: (u - t) ** 2, g=lambda u, t: abs(u) - 1)
    curve = pn.trace(band, 0.5, 0.5, (-0.5, 1.5), keep="minima")
    cost = pn.Problem(lambda u, _: abs(u).sum())
    lifted = prepare(cost, np.zeros(2), None, lifts=is_term_of_f)[0]
    return found.u, jump.solution.status, curve.singular.alpha, *ends._completed(lifted, ROWS)


CALLS = [solves, sparse, sweeps, curves, linear_programs, maps, boundaries, oddities]
CALLS += [bilevel_programs, repairs, applications, kinks, paths, margins, corners, traces]


def kernels():
    """The functions of all that the package has made."""
    code = kernel.kernel(print).__code__
    made = (x for x in gc.get_objects() if type(x) is types.FunctionType and x.__code__ is code)
    named = (x for x in made if "<locals>" not in x.__qualname__)
    return {x.__wrapped__ for x in named if x.__module__.startswith("pnlp_jax.")}


KERNELS = kernels()  # before any test has made one of its own


class CompiledOnce:
    """Makes the calls, and compiles each kernel in the first of them that reaches it."""

    def __init__(self):
        self._first_in, self._results = {}, {}

    def result(self, call):
        run = kernel.run

        def in_its_mode(function, signature, /, *args, **kwargs):
            mode = modes.settings.mode
            if not tracing.is_staged():
                is_first = self._first_in.get(function, call) is call or call is sparse
                mode = "compiled" if is_first else "interpreted"
            if mode == "compiled":
                self._first_in.setdefault(function, call)
            with pn.execution(mode):
                return run(function, signature, *args, **kwargs)

        if call not in self._results:
            with mock.patch.object(kernel, "run", in_its_mode):
                self._results[call] = jax.device_get(call())
        return self._results[call]

    def missed(self):
        """The names of the kernels that XLA sees in none of the calls."""
        for call in CALLS:
            self.result(call)
        return {f"{f.__module__}.{f.__name__}" for f in KERNELS - set(self._first_in)}
