"""Functions from N entries to N, which together use each operation that has a rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse

N = 12
RANDOM = np.random.default_rng(0)
INDEX = RANDOM.integers(N, size=N)
MATRIX = RANDOM.normal(size=(N, N)) * (RANDOM.uniform(size=(N, N)) < 0.15)
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX, nse=40), sparse.BCSR.fromdense(MATRIX)


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvps(lambda dx, _, x: jnp.roll(dx, 1) * x)


def rollout(u, reverse=False):
    def step(last, x):
        return x, jnp.sin(last * x)

    return jax.lax.scan(step, u[3], u, reverse=reverse)[1]


def by_counter(u):
    return jax.lax.fori_loop(1, N, lambda k, v: v.at[k].set(u[k] * u[k - 1]), u)


def solved_in_pairs(u):
    def one(v):
        return jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(2), v)

    return jax.vmap(one)(u.reshape(-1, 2)).ravel()


def stencil(u):
    return jax.scipy.signal.convolve2d(u.reshape(3, 4), np.ones((2, 1)), mode="same").ravel()


# Each maps N entries to N. The analysis must find their Jacobians' patterns exactly.
EXACT = {
    "gather": lambda u: u[INDEX] * u,
    "gather out of range": lambda u: u.at[INDEX + 5].get(mode="fill", fill_value=0.0),
    "rows of a gather": lambda u: u.reshape(4, 3)[np.array([3, 3, 0, 1])].T.ravel(),
    "scatter-add": lambda u: jax.ops.segment_sum(u**2, INDEX, N),
    "scatter": lambda u: u.at[jnp.arange(0, N, 3) + 1].set(u[:4] ** 2),
    "computed indices": lambda u: u[(5 * jnp.arange(N) + 1) % N],
    "stored zeros": lambda u: MATRIX @ u + u @ (2.0 * MATRIX),
    "built matrix": lambda u: jnp.zeros((N, N)).at[np.arange(N), INDEX].set(2.0) @ u,
    "diagonal": lambda u: jnp.diag(1.0 + np.arange(N)) @ u,
    "BCOO": lambda u: BCOO @ u + BCOO.T @ u,
    "BCOO of variables": lambda u: sparse.BCOO((u, np.c_[INDEX, INDEX[::-1]]), shape=(N, N)) @ u,
    "BCSR": lambda u: BCSR @ u,
    "pad": lambda u: jax.lax.pad(u[:6], u[7], [(-1, 2, 1)]),
    "mask": lambda u: jnp.where(np.arange(N) % 2 == 0, u[::-1], jnp.tile(u[:3], 4)),
    "scan": rollout,
    "reverse scan": lambda u: rollout(u, True),
    "running product": lambda u: jax.lax.scan(lambda c, x: (c * x, c), 1.0, u)[1],
    "counter": by_counter,
    "map": lambda u: jax.lax.map(lambda k: u[k] * u[(k + 2) % N], jnp.arange(N)),
    "vmap": lambda u: jax.vmap(lambda v: v * (v @ v))(u.reshape(4, 3)).ravel(),
    "batched solve": solved_in_pairs,
    "convolution": stencil,
    "jit": jax.jit(lambda u: jax.checkpoint(jnp.sin)(u[INDEX])),
    "custom rule": rounded,
}
# Of these the pattern depends on the point, or an operation is not understood.
LOOSE = {
    "cond": lambda u: jax.lax.cond(u[0] > 0, lambda: u[INDEX], lambda: u * u[::-1]),
    "sort": lambda u: jnp.sort(u.reshape(4, 3)).ravel(),
    "argmax": lambda u: u.at[jnp.argmax(u)].add(u[jnp.argmin(u)] * u[2]),
    "moving window": lambda u: jnp.tile(jax.lax.dynamic_slice(u, [jnp.argmax(u)], [3]), 4),
    "cumsum": jnp.cumsum,
    "fft": lambda u: jnp.fft.fft(u.reshape(3, 4)).real.ravel(),
    "window": lambda u: u.at[:3].set(
        jax.lax.reduce_window(u[:4], 0.0, jax.lax.add, [2], [1], "VALID")
    ),
}


def each_on_a_part(names):
    """Entrywise functions, on arguments between 0 and 1."""

    def layer(u):
        parts = jnp.array_split(lax.logistic(u), len(names.split()))
        return jnp.concatenate(
            [getattr(lax, n)(x) for n, x in zip(names.split(), parts, strict=True)]
        )

    return layer


def compared(u):
    v, (a, b) = u[::-1], u.reshape(2, -1)
    flags = ((u < v) & ~(u >= 0.5)) | (u == v) | ((u <= 0) != (v > 0))
    whole = jnp.isfinite(u).all() & flags.any()
    return jnp.where(flags & whole, lax.clamp(-0.3, u, 0.9), jnp.r_[lax.max(a, b), lax.min(a, b)])


def in_pairs(u):
    a, b, c = jnp.unstack(u.reshape(3, 4))
    return jnp.stack([lax.atan2(a, 2 + b**2), (1 + b**2) ** c, lax.rem(7 * c, 2 + a**2)]).ravel()


def reduced(u):
    a, b, c, d = jnp.split(u.reshape(4, 3), 4)
    return u * jnp.tile(jnp.concatenate([a.prod(1), b.max(1), c.min(1), d.sum(1)]), 3)


def running(u):
    pairs = zip((lax.cumprod, lax.cummax, lax.cummin), u.reshape(3, 4), strict=True)
    return jnp.concatenate([function(part) for function, part in pairs])


def combined(u):
    scaled = u.at[np.array([1, 5])].multiply(u[2:4], unique_indices=True)
    return scaled.at[INDEX[:3]].min(u[6:9]).at[INDEX[3:6]].max(u[9:]).at[INDEX[6:8]].subtract(u[:2])


def passed_on(u):
    copy = checkpoint_name(lax.optimization_barrier(jnp.copy(jax.device_put(u))), "copy")
    return lax.reduce_precision(copy, 11, 52) + lax.stop_gradient(INDEX * 0.1)


def in_sparse_formats(u):
    matrix = sparse.BCOO((u, np.c_[np.arange(N), INDEX]), shape=(N, N))
    sampled = sparse.bcoo_extract(matrix, jnp.outer(u, u), assume_unique=True).data
    return matrix.T.todense().sum(1) + sampled


def through_complex(u):
    z = lax.complex(u[:6], u[6:] + 0.3)
    w = jnp.exp(1j * u[:6]) * z.conj()
    return jnp.r_[w.imag + abs(z) ** 2, abs(w + 1) * w.real]


def through_reference(u):
    ref = jax.new_ref(u)
    ref[INDEX[:1]] = u[3:4] * ref[5]
    return ref[...]


def halved_until_small(u):
    return jax.vmap(lambda v: lax.while_loop(lambda v: v @ v > 0.1, lambda v: jnp.sin(v) / 2, v))(
        u.reshape(4, 3)
    ).ravel()


@jax.custom_vjp
def shifted_product(u):
    return u * jnp.roll(u, 1)


shifted_product.defvjp(
    lambda u: (shifted_product(u), u), lambda u, c: (c * jnp.roll(u, 1) + jnp.roll(c * u, -1),)
)

OTHERS = {
    "powers": each_on_a_part("sqrt rsqrt cbrt square exp exp2 expm1 log log1p neg abs lgamma"),
    "angles": each_on_a_part("cos tan asin acos atan sinh cosh tanh asinh atanh"),
    "special": lambda u: each_on_a_part("erf erfc erf_inv digamma")(u) * lax.acosh(2 + u**2),
    "steps": lambda u: u * (lax.floor(u) + lax.ceil(u) + lax.round(u) + lax.sign(u) + 0.5),
    "whole powers": lambda u: u**1.0 + jnp.sqrt(1 + u[::-1] ** 2.0) ** 2,
    "compared": compared,
    "in pairs": in_pairs,
    "reduced": reduced,
    "running": running,
    "combined": combined,
    "passed on": passed_on,
    "applied": lambda u: jnp.zeros(N).at[INDEX].apply(jnp.cos) * u[::-1] + u,
    "chosen": lambda u: lax.select_n(INDEX % 3, u, u[::-1], jnp.roll(u, 2)),
    "updated": lambda u: lax.dynamic_update_slice(u, 2 * u[:2], [jnp.argmax(INDEX)]),
    "along an axis": lambda u: jnp.take_along_axis(
        u.reshape(4, 3), INDEX.reshape(4, 3) % 3, 1
    ).ravel(),
    "quotient": lambda u: u / (1.0 + INDEX) - u[::-1],
    "sparse formats": in_sparse_formats,
    "complex": through_complex,
    "reference": through_reference,
    "open loop": halved_until_small,
    "reverse rule": shifted_product,
}
