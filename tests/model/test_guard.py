"""The analysis as a whole: on random programs, and with rules that are broken on purpose."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layers import EXACT, LOOSE, OTHERS, N
from numpy.testing import assert_allclose
from staging import staged

import pnlp_jax as pn
from pnlp_jax.backend import jaxprs
from pnlp_jax.linalg.matrices import as_dense
from pnlp_jax.model import degrees, guard, lanewise, powers, structure
from pnlp_jax.model.compile import prepare
from pnlp_jax.model.instance import Instance
from pnlp_jax.model.sparsity import rules
from pnlp_jax.model.sparsity.stand_ins import STAND_INS

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("error")]

LAYERS = EXACT | LOOSE | OTHERS
# The custom rule is no derivative of anything, so the modes would differ in its second derivatives.
del LAYERS["custom rule"]


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    monkeypatch.setattr(guard, "_verdicts", collections.OrderedDict())
    monkeypatch.setattr(structure, "_found", collections.OrderedDict())


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr(structure, "_FEWEST_VARIABLES", 1)
    monkeypatch.setattr(structure, "_DENSE_ENTRY", 1e9)


def chains(seed, length=4):
    """All layers in a random order, cut into programs for which JAX has a mode."""
    names = np.random.default_rng(seed).permutation(sorted(set(LAYERS) - {"reverse rule"})).tolist()
    cut = [names[k : k + length] for k in range(0, len(names), length)]
    next(chain for chain in cut[::-1] if "open loop" not in chain).insert(1, "reverse rule")
    return cut


def by_columns(function):
    """`jax.jacfwd` without `vmap`, under which older versions of JAX fail on references."""

    def jacobian(x):
        columns = jax.lax.map(lambda v: jax.jvp(function, (x,), (v,))[1], jnp.eye(N))
        return jnp.moveaxis(columns, 0, -1)

    return jacobian


@pytest.mark.parametrize("chain", chains(0), ids=" > ".join)
def test_random_programs_are_read_as_jax_reads_them(chain, always_sparse):
    def stages(u, a):
        """Those of the early layers keep patterns in which a missing entry shows."""
        found = [a * u]
        for name in chain:
            found.append(LAYERS[name](found[-1]))
        return jnp.concatenate(found[1:])

    random = np.random.default_rng(1)
    x, alpha = random.uniform(-1, 1, (2, N, 2))
    y = random.normal(size=(N * len(chain), 2))
    model, *_ = prepare(pn.Problem(lambda u, _: 0.0, h=stages), x[:, 0], alpha[:, 0])
    assert model.is_sparse

    def ours(model, x, y, alpha):
        lin = Instance.of(model, alpha).linearise(x, y)
        return lin.value.c, *(jax.vmap(as_dense, -1, -1)(m) for m in (lin.jacobian, lin.hessian))

    def plain(x, y, alpha):
        slopes = jax.jacrev if "reverse rule" in chain else by_columns
        rows = functools.partial(stages, a=alpha)
        return rows(x), slopes(rows)(x), slopes(slopes(lambda x: y @ rows(x)))(x)

    expected = staged(lambda *lanes: jax.lax.map(lambda lane: plain(*lane), lanes))(
        x.T, y.T, alpha.T
    )
    for found, wanted in zip(staged(ours)(model, x, y, alpha), expected, strict=True):
        tolerance = 1e-9 * abs(wanted).max()
        assert_allclose(np.moveaxis(found, -1, 0), wanted, atol=tolerance, equal_nan=False)


def test_the_layers_use_every_operation_that_has_a_rule():
    def with_slopes(u):
        plain = [layer(u) for layer in LAYERS.values()]
        return plain, jax.grad(
            lambda u: (LAYERS["BCOO of variables"](u) * LAYERS["sparse formats"](u)).sum()
        )(u)

    used = {e.primitive.name for e in jaxprs.all_equations(jax.make_jaxpr(with_slopes)(np.ones(N)))}
    ruled = {*rules.RULES, *STAND_INS, *degrees.LINEAR, *degrees.PRODUCTS, *powers._MOVES}
    ruled |= {*lanewise._RULES, *lanewise._ELEMENTWISE, *lanewise._BY_AXIS}
    # The first needs several devices, and the second comes only from Equinox's loops.
    assert ruled - used <= {"sharding_constraint", "select_if_vmap"}


def smoothing_problem(weight):
    def f(u, a):
        return jnp.sum((u - a) ** 2) + jnp.sum(weight * (u - u[::-1]) ** 2)

    return pn.Problem(f)


def smoothed(a, weight=10.0):
    steps = np.eye(len(a)) - np.eye(len(a))[::-1]
    return jnp.linalg.solve(np.eye(len(a)) + weight * steps.T @ steps, a)


@pytest.fixture
def wrong_pattern(monkeypatch, always_sparse):
    monkeypatch.setitem(rules.RULES, "rev", lambda _, inputs: inputs)


def test_a_wrong_pattern_is_found_and_the_answer_is_right(wrong_pattern):
    a = np.sin(np.arange(N))
    with pytest.warns(RuntimeWarning, match="has misread `problem`"):
        solution = pn.solve(smoothing_problem(10.0), np.zeros(N), a)
    assert solution.success
    assert_allclose(solution.u, smoothed(a))


def test_it_is_found_where_the_arrays_are_traced(wrong_pattern):
    a = np.sin(np.arange(N))

    def first(weight, a):
        return pn.solve(smoothing_problem(weight), 0 * a, a).u[0]

    with pytest.warns(RuntimeWarning, match="has misread `problem`"):
        slope = staged(jax.grad(first))(10.0, a)
    assert_allclose(slope, jax.grad(lambda weight: smoothed(a, weight)[0])(10.0))


def cube(u, a):
    return jnp.sum(a * u**3)


WRONG_RULES = {
    "objective": (
        powers.Powers,
        "_restated",
        lambda _, e, values: values[0] if "y" in e.params else None,
    ),
    "gradient": (degrees, "_after", lambda _, given: min(max(given), degrees.VARIABLE)),
}


@pytest.mark.parametrize("quantity", WRONG_RULES)
def test_a_wrong_rewrite_or_degree_is_found(quantity, monkeypatch):
    monkeypatch.setattr(*WRONG_RULES[quantity])
    with pytest.warns(RuntimeWarning, match=f"its {quantity} differs"):
        model, *_ = prepare(pn.Problem(cube, lower=0.0), np.zeros(2), np.zeros(2))
    assert_allclose(staged(model.values)(np.array([2.0, 3.0]), np.ones(2))[0], 35)


def test_a_wrong_pattern_of_a_loop_is_found(wrong_pattern):
    def f(u, _):
        return jnp.sum(jax.lax.while_loop(lambda v: v @ v > 1, lambda v: (v[::-1] - v) / 3, u) ** 2)

    with pytest.warns(RuntimeWarning, match="differs"):
        model, x, alpha = prepare(pn.Problem(f), np.arange(N) / 3, None)
    found = staged(jax.grad(lambda x: model.values(x, alpha)[0]))(x)
    assert_allclose(found, staged(jax.jacfwd(lambda x: f(x, None)))(x))


@jax.custom_vjp
def roughly_solved(b):
    return b / np.arange(1.0, N + 1)


def _by_few_steps(_, c):
    return jax.scipy.sparse.linalg.cg(lambda v: np.arange(1.0, N + 1) * v, c, tol=1e-2)[:1]


roughly_solved.defvjp(lambda b: (roughly_solved(b), None), _by_few_steps)

NOISY = {
    "single precision inside": lambda u, _: jnp.sum(
        jnp.sin(u.astype(np.float32) * 3).cumsum() ** 2
    ),
    "cancellation": lambda u, _: 1e9 * jnp.sum(jnp.sin(u) ** 2 + jnp.cos(u) ** 2 - 1),
    "chaos": lambda u, _: jax.lax.fori_loop(
        0, 80, lambda _, v: 4 * v * (1 - v), jnp.sin(u) ** 2
    ).sum(),
    "inexact rule": lambda u, _: jnp.sum(roughly_solved(u**2) ** 2),
    "never defined": lambda u, _: jnp.sum(jnp.log(-(u**2))),
    "never ends": lambda u, _: jax.lax.while_loop(lambda v: v[0] != 1, jnp.square, u).sum(),
}


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_no_difference(name):
    assert not prepare(pn.Problem(NOISY[name]), np.ones(N), None)[0].program.is_plain


def test_a_model_is_checked_once_whatever_its_numbers(monkeypatch):
    calls = []
    monkeypatch.setattr(guard, "difference", lambda *given: calls.append(given))
    for weight in (1.0, 2.0):
        prepare(smoothing_problem(weight), np.zeros(N), np.zeros(N))
    assert len(calls) == 1
