"""Models that are easy to misread, against JAX on an equal function or against a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from staging import staged

import pnlp_jax as pn
from pnlp_jax.model import degrees
from pnlp_jax.model.program import Program
from pnlp_jax.model.sparsity import find_dependence, known_constants

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("error")]

N = 6
POINT, WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, (2, N))
BEYOND = np.arange(1, N + 1)


def derivatives(function, u):
    def all_(u):
        return function(u), jax.jacrev(function)(u), jax.hessian(lambda u: function(u).sum())(u)

    return staged(all_)(u)


def assert_read_as(function, equal, u=POINT):
    """In its values, its derivatives and their patterns."""
    program, constants = Program.trace(lambda u, _: (0.0, function(u)), u, np.zeros(0))
    found = derivatives(lambda u: program(constants, u, np.zeros(0))[1], u)
    for ours, expected in zip(found, derivatives(equal, u), strict=True):
        assert_allclose(ours, expected, atol=1e-12, equal_nan=False)
    patterns = find_dependence(program.jaxpr, known_constants(constants))
    hessian, jacobian = (rows.matrix().toarray() for rows in patterns)
    assert not found[1][~jacobian].any()
    assert not found[2][~hessian].any()
    return program, jacobian


def written(u):
    ref = jax.new_ref(jnp.zeros((2, 3)))
    ref[0] = u[:3] ** 2
    ref.at[1][::2] = u[3:5]
    before = ref[1, 0]
    jax.ref.addupdate(ref, (np.array([1, 1]), np.array([0, 0])), u[:2])
    return jax.freeze(ref).ravel() * before


def written_in_loops(u):
    ref = jax.new_ref(u)

    def step(k, _):
        ref[k] = jax.jit(lambda: ref[k - 1] * u[k])()

    def double():
        ref[jax.ds(jnp.argmax(jnp.arange(3)), 2)] *= 2

    jax.lax.fori_loop(1, N, step, None)
    jax.lax.cond(u[0] > 0, double, lambda: None)
    return ref[...]


def written_until_large(u):
    ref = jax.new_ref(u[0] + 1)
    jax.lax.while_loop(lambda _: ref[...] < 1e3, lambda _: ref.__setitem__(..., 2 * ref[...]), None)
    return ref[...] * u


@jax.custom_jvp
def cubed(u):
    return u**3


@cubed.defjvp
def _(values, tangents):
    slope = jax.new_ref(jnp.zeros(N))
    slope[...] = 3 * values[0] ** 2
    return cubed(*values), slope[...] * tangents[0]


def test_references_are_read_as_arrays():
    def equal(u):
        return jnp.array([*u[:3] ** 2, u[3] + u[0] + u[1], 0, u[4]]) * u[3]

    assert assert_read_as(written, equal)[1].sum() <= 13
    assert_read_as(written_in_loops, lambda u: jnp.cumprod(u) * np.array([1, 1, 2, 2, 1, 1]))


@pytest.mark.parametrize(
    ("function", "equal"),
    [(written_until_large, lambda u: 512 * (u[0] + 1) * u), (cubed, lambda u: u**3)],
)
def test_references_in_open_loops_and_in_rules(function, equal):
    problem = pn.Problem(lambda u, _: jnp.sum((function(u) - equal(POINT)) ** 2), lower=0.5)
    assert_allclose(pn.solve(problem, 1.01 * POINT).u, POINT)


def test_a_reference_from_outside_is_refused():
    target = jax.new_ref(jnp.ones(N))
    with pytest.raises(TypeError, match="mutable reference that was made outside"):
        pn.solve(pn.Problem(lambda u, _: jnp.sum((u - target[...]) ** 2)), POINT)


def test_a_callback_sees_the_solution():
    seen = []

    def f(u, a):
        jax.debug.callback(lambda u: seen.append(float(u)), u, ordered=True)
        return jnp.cosh(u - a)

    assert_allclose(pn.solve(pn.Problem(f), 0.0, 2.0).u, 2)
    jax.effects_barrier()
    assert np.isclose(seen, 2).any()


def test_a_function_applied_to_constants():
    def scaled(u):
        return jnp.zeros(N).at[np.array([0, 2, 2])].apply(jnp.exp) * u[::-1]

    assert_read_as(scaled, lambda u: np.array([1, 0, np.e, 0, 0, 0]) * u[::-1])


def test_a_function_applied_to_variables_has_no_derivative_in_jax():
    problem = pn.Problem(lambda u, _: u @ u, h=lambda u, _: u.at[BEYOND[:2]].apply(jnp.exp) - 2)
    with pytest.raises(TypeError, match="`h` has no second derivative"):
        pn.solve(problem, POINT)


def test_a_choice_among_many_cases():
    which = np.array([0, 99, 70, 3, 64, 31], np.int32)

    def chosen(u):
        factors = jax.lax.select_n(which, *(jnp.full(N, k) for k in range(100)))
        return factors * jax.lax.select_n(which, *(u if k % 2 else u[::-1] for k in range(100)))

    _, jacobian = assert_read_as(chosen, lambda u: which * jnp.where(which % 2, u, u[::-1]))
    assert jacobian.sum() == N - 1


@pytest.mark.parametrize(("exponent", "degree"), [(1.0, 1), (2.0, 2), (3.0, 3)])
def test_whole_powers_have_derivatives_at_zero(exponent, degree):
    program, _ = assert_read_as(lambda u: u**exponent, lambda u: u**degree, np.zeros(N))
    assert program.degrees((False,))[1] in (degrees.Degree(degree, False), degrees.UNKNOWN)


def as_complex(u):
    return (1 + 2j) * (u[:3] + 1j * u[3:])


def modulus_squared(u):
    return 5 * (u[:3] ** 2 + u[3:] ** 2)


SQUARES = {
    "power": (lambda r: r**2, lambda s: s),
    "real power": (lambda r: r**4.0 + jnp.square(r), lambda s: s**2 + s),
    "product": (lambda r: WEIGHTS[:3] * r * -r, lambda s: -WEIGHTS[:3] * s),
    "scaled": (lambda r: (2 * r / WEIGHTS[:3]) ** 2, lambda s: 4 * s / WEIGHTS[:3] ** 2),
    "moved": (lambda r: jnp.append(r[BEYOND[:2]], 3.0) ** 2, lambda s: jnp.append(s[1:], 9.0)),
    "inner": (lambda r: (r @ (2 * r))[None], lambda s: 2 * s.sum()[None]),
    "norm": (lambda r: jnp.linalg.norm(r)[None] ** 2, lambda s: s.sum()[None]),
}


@pytest.mark.parametrize("name", SQUARES)
def test_the_square_of_a_modulus_is_smooth_at_zero(name):
    of_root, of_square = SQUARES[name]
    for u in np.zeros(N), POINT * (np.arange(N) % 3 > 0):
        assert_read_as(
            lambda u: of_root(abs(as_complex(u))), lambda u: of_square(modulus_squared(u)), u
        )


def test_the_square_of_a_root_keeps_its_domain():
    program, constants = Program.trace(lambda u: jnp.sqrt(u) ** 2, np.zeros(2))
    assert_allclose(staged(program)(constants, np.array([-1.0, 2.0]))[0], [np.nan, 2])


READS = {
    "index 6 .* size 6": lambda u: u[BEYOND],
    "index -7": lambda u: u[-1 - BEYOND],
    "index 7": lambda u: u[2 * jnp.arange(4) % 7 + 1],
    "index 3 .* size 3": lambda u: u.reshape(2, 3)[np.array([0, 1]), np.array([2, 3])],
    "index 8": lambda u: jax.jit(lambda u, index: u[index + 7])(u, BEYOND),
    "index 9": lambda u: jax.lax.scan(lambda c, _: (c + u[BEYOND + 8], None), u, length=2)[0],
    "index 10": lambda u: jax.lax.cond(u[0] > 0, lambda: u[BEYOND + 9], lambda: u),
    "index 11": lambda u: jax.new_ref(u)[BEYOND + 10],
}


@pytest.mark.parametrize("message", READS)
def test_constant_indices_beyond_the_end_are_refused(message):
    with pytest.raises(ValueError, match=f"`g` reads {message}"):
        pn.solve(pn.Problem(lambda u, _: u @ u, g=lambda u, _: READS[message](u)), POINT)


def test_other_reads_beyond_the_end_have_the_slopes_of_their_values():
    def function(u):
        computed = u[BEYOND + (u[0] > 9)]
        in_loop = jax.lax.map(lambda index: u[index], BEYOND.reshape(2, 3)).ravel()
        return computed * in_loop * u.at[BEYOND].get(mode="clip")

    assert_read_as(function, lambda u: u[np.minimum(BEYOND, N - 1)] ** 3)


def test_a_rotation_is_found_from_zero():
    def rotated(w, v):
        angle = jnp.linalg.norm(w)
        turned = jnp.cross(w / angle, v)
        return v + jnp.sin(angle) * turned + (1 - jnp.cos(angle)) * jnp.cross(w / angle, turned)

    problem = pn.Problem(lambda w, seen: jnp.sum((rotated(w, np.eye(3)) - seen) ** 2))
    truths = np.array([[0.3, -0.2, 0.5], [-0.4, 0.1, 0.0]])
    seen = Rotation.from_rotvec(truths).as_matrix().swapaxes(1, 2)
    solution = pn.solve(problem, np.zeros(3), seen[0])
    assert solution.success
    assert_allclose(solution.u, truths[0])
