"""Every rule of the interpreter gives what XLA gives, on awkward input too."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pnlp_jax.backend import fusion, jaxprs
from pnlp_jax.backend.control import while_loop
from pnlp_jax.backend.devices import IN_LOCKSTEP
from pnlp_jax.backend.interpreter import Interpreted, Meter, OverBudget, control, translate

FLOATS, SIGNED, UNSIGNED = ("float64", "float32"), ("int32", "int64", "int8"), ("uint32", "uint8")
INTEGERS = SIGNED + UNSIGNED
NUMBERS = FLOATS + INTEGERS
ALL = (*NUMBERS, "bool")
SPECIAL = 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, 2.0, np.nan, np.inf, -np.inf, 3e9, -3e9, 1e19


class Draw:
    """Seeded arrays and shapes, of which many are special, empty or out of range."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def flag(self):
        return bool(self.whole(0, 1))

    def shape(self, least_rank=0, least=0):
        lengths = (least, 1, 2, 2, 3, 3, 4, 5, 5, 6)
        return tuple(self.pick(lengths) for _ in range(self.whole(least_rank, 3)))

    def axes(self, rank):
        return tuple(k for k in range(rank) if self.flag())

    def order(self, rank):
        return tuple(self.random.permutation(rank).tolist())

    def array(self, shape, dtype="float64", special=0.25):
        if dtype == "bool":
            return np.asarray(self.random.random(shape) < 0.5)
        if dtype in FLOATS:
            plain, odd = self.random.normal(0, 1.5, shape), np.array(SPECIAL)
        else:
            limits = np.iinfo(dtype)
            plain = self.random.integers(-9 * (limits.min < 0), 10, shape)
            odd = np.array([0, 1, limits.bits, limits.min, limits.max, -1 * (limits.min < 0)])
        is_odd = self.random.random(shape) < special
        return np.where(is_odd, self.random.choice(odd, shape), plain).astype(dtype)

    def exact(self, shape, dtype):
        """Sums and products of these have no rounding, so their order cannot matter."""
        array = self.array(shape, dtype, special=0.05)
        if dtype not in FLOATS:
            return array
        return np.asarray(np.where(np.isfinite(array), np.round(array.clip(-2, 2)), array))


def entrywise(function, dtypes, count=1):
    def case(draw):
        shape, dtype = draw.shape(), draw.pick(dtypes)
        return function, [draw.array(shape, dtype) for _ in range(count)]

    return case


def on_all_pairs(function, dtypes):
    def case(draw):
        values = draw.array(40, draw.pick(dtypes), special=0.8)
        return function, [*np.meshgrid(values, values)]

    return case


def unary(shaped, dtypes=ALL, least_rank=1, least=0, make=Draw.array):
    """`shaped(draw, shape)` gives the function."""

    def case(draw):
        shape = draw.shape(least_rank, least)
        return shaped(draw, shape), [make(draw, shape, draw.pick(dtypes))]

    return case


def reduction(function, dtypes):
    def case(draw):
        shape = draw.pick([draw.shape(), (40, 2, 3)])
        axes = draw.pick([draw.axes(len(shape)), tuple(range(len(shape)))[-1:]])
        return lambda x: function(x, axes), [draw.exact(shape, draw.pick(dtypes))]

    return case


def along_an_axis(function, dtypes, least=0):
    def shaped(draw, shape):
        axis, flag = draw.whole(0, len(shape) - 1), draw.flag()
        return lambda x: function(x, axis, flag)

    return unary(shaped, dtypes, least=least, make=Draw.exact)


def broadcast(draw, shape):
    places = sorted(draw.order(len(shape) + 2)[: len(shape)])
    wider = [draw.whole(0, 3) or 1 for _ in range(len(shape) + 2)]
    for place, length in zip(places, shape, strict=True):
        wider[place] = wider[place] if length == 1 else length
    return lambda x: lax.broadcast_in_dim(x, wider, places)


def sliced(draw, shape):
    start, stop = zip(*(sorted([draw.whole(0, n), draw.whole(0, n)]) for n in shape), strict=True)
    strides = draw.pick([None, [draw.whole(1, 3) for _ in shape]])
    return lambda x: (lax.slice(x, start, stop, strides), lax.slice(x, start, shape, strides))


def padded(draw, shape):
    widths = []
    for length in shape:
        gap = draw.whole(0, 2)
        inner = max(length + (length - 1) * gap, 0)
        low = draw.whole(-min(inner, 3), 2)
        widths.append((low, draw.whole(-min(inner + low, 3), 2), gap))
    return lambda x: lax.pad(x, jnp.ones((), x.dtype), widths)


def rearranged(draw, shape):
    order, axes, axis = draw.order(len(shape)), draw.axes(len(shape)), draw.whole(0, len(shape) - 1)
    cut, repeats = draw.whole(0, shape[axis]), [draw.whole(1, 2) for _ in shape]

    def function(x):
        turned = lax.transpose(x, order)
        return (
            turned.reshape(shape).ravel(),
            lax.reshape(x, (x.size,), order),
            lax.rev(x, axes),
            jnp.squeeze(x),
            lax.split(x, (cut, shape[axis] - cut), axis),
            jnp.unstack(x, axis=axis),
            jnp.stack([x, lax.rev(x, axes)], axis=axis + 1),
            lax.concatenate([x, lax.slice_in_dim(x, 0, cut, axis=axis), x], axis),
            jnp.tile(x, repeats),
            lax.broadcasted_iota("int32", shape, axis) + x,
            jnp.empty(shape).shape,
            jnp.where(True, x, jnp.empty(shape, x.dtype)),
        )

    return function


def selection(draw):
    shape, dtype, count = draw.shape(), draw.pick(ALL), draw.whole(1, 4)
    which = draw.random.integers(0, count, draw.pick([(), shape]))
    which = np.asarray(which, bool if count == 2 and draw.flag() else np.int32)
    return lax.select_n, [which, *(draw.array(shape, dtype) for _ in range(count))]


def sorting(draw):
    shape, count = draw.shape(1), draw.whole(1, 3)
    axis, keys = draw.whole(0, len(shape) - 1), draw.whole(1, count)
    operands = [draw.array(shape, draw.pick(ALL), special=0.6) for _ in range(count)]
    return lambda *x: lax.sort(x, axis, num_keys=keys), operands


def top(draw, shape):
    count = draw.whole(0, shape[-1])
    return lambda x: lax.top_k(x, count)


def searching(draw):
    dtype = draw.pick(FLOATS + SIGNED)

    def function(table, x):
        table = jnp.sort(table)
        return [
            jnp.searchsorted(table, x, side, method="compare_all") for side in ("left", "right")
        ]

    return function, [draw.array(7, dtype), draw.array(draw.shape(), dtype)]


def windows(draw):
    """An operand's shape, indices, the sizes of a window, and the five groups of axes."""
    shape, batch = draw.shape(1, 1), list(draw.shape()[:2])
    roles = [draw.pick(["point", "point", "window", "plain", "plain", "paired"]) for _ in shape]
    sizes = [
        1 if role in ("point", "paired") else draw.pick([n, n, draw.whole(0, n)])
        for role, n in zip(roles, shape, strict=True)
    ]

    def having(*wanted):
        return tuple(k for k, role in enumerate(roles) if role in wanted)

    partners = tuple(range(len(batch), len(batch) + len(having("paired"))))
    batch += [shape[k] for k in having("paired")]
    started = tuple(draw.random.permutation(having("point", "window")).astype(int).tolist())
    kept = len(having("window", "plain"))
    places = tuple(sorted(draw.order(len(batch) + kept)[:kept]))
    places = draw.pick([places, tuple(range(len(batch), len(batch) + kept))])
    indices = draw.random.integers(-2, 7, (*batch, len(started)))
    indices = np.where(draw.random.random(indices.shape) < 0.5, 0, indices)
    dtype = draw.pick(["int32", "int64", "uint32", "int8"])
    axes = places, having("point"), started, having("paired"), partners
    return shape, indices.astype(dtype), sizes, axes


def gathering(draw):
    shape, indices, sizes, axes = windows(draw)
    mode = draw.pick(["clip", "fill", "promise_in_bounds"])
    numbers = lax.GatherDimensionNumbers(*axes)
    operand = draw.array(shape, draw.pick(ALL))
    return lambda x, i: lax.gather(x, i, numbers, sizes, mode=mode), [operand, indices]


def scattering(function):
    def case(draw):
        shape, indices, sizes, axes = windows(draw)
        mode, dtype = draw.pick(["clip", "drop", "promise_in_bounds"]), draw.pick(NUMBERS)
        gather = functools.partial(lax.gather, dimension_numbers=lax.GatherDimensionNumbers(*axes))
        operand = draw.exact(shape, dtype)
        layout = jax.eval_shape(
            functools.partial(gather, slice_sizes=sizes), operand, indices
        ).shape
        # Which of two updates of one entry stands is left open.
        updates = (
            np.full(layout, 7, dtype) if function is lax.scatter else draw.exact(layout, dtype)
        )
        numbers = lax.ScatterDimensionNumbers(*axes)
        return lambda *x: function(*x, numbers, mode=mode), [operand, indices, updates]

    return case


def dynamic(draw):
    shape, dtype = draw.shape(), draw.pick(ALL)
    sizes, index = [draw.whole(0, n) for n in shape], draw.pick(["int32", "int64", "uint8"])

    def function(x, update, *starts):
        return lax.dynamic_slice(x, starts, sizes), lax.dynamic_update_slice(x, update, starts)

    starts = [draw.array((), index) for _ in shape]
    return function, [draw.array(shape, dtype), draw.array(sizes, dtype), *starts]


def product(draw):
    batch, summed, *own = (draw.shape()[: draw.whole(0, 2)] for _ in range(4))
    dtype, operands, places = draw.pick(FLOATS + SIGNED), [], []
    for free in own:
        lengths = (*batch, *summed, *free)
        order = draw.order(len(lengths))
        operands.append(draw.exact([lengths[k] for k in order], dtype))
        places.append([order.index(k) for k in range(len(batch) + len(summed))])
    numbers = [p[len(batch) :] for p in places], [p[: len(batch)] for p in places]
    wider = draw.pick([None, "float64" if dtype in FLOATS else "int64"])
    return lambda a, b: lax.dot_general(a, b, numbers, preferred_element_type=wider), operands


def on_matrices(function, square=True):
    """Some matrices of a batch are zero, and some hold a NaN."""

    def case(draw):
        rows = draw.pick([0, 1, 2, 3, 5, 5, 6])
        shape = *draw.pick([(), (3,), (2, 2), (0,)]), rows, rows if square else draw.whole(1, 5)
        matrix = draw.array(shape, special=0) + 6 * np.eye(*shape[-2:])
        matrix *= draw.random.choice([1, 1, 1, 1, -1, 0, np.nan], (*shape[:-2], 1, 1))
        flags = [draw.flag() for _ in range(4)]
        return lambda x: function(x, *flags), [matrix.astype(draw.pick(FLOATS))]

    return case


def triangular(matrix, left_side, lower, transpose_a, unit_diagonal):
    right = jnp.ones((*matrix.shape[:-2], 2, matrix.shape[-1]), matrix.dtype).cumsum(-2)
    flags = {"lower": lower, "transpose_a": transpose_a, "unit_diagonal": unit_diagonal}
    right = right.mT if left_side else right
    found = lax.linalg.triangular_solve(matrix, right, left_side=left_side, **flags)
    return jnp.where(jnp.isfinite(found), found, jnp.nan)


def drawing(draw):
    shape, dtype = draw.shape(), draw.pick(["uint8", "uint32", "uint64"])

    def function(seed, given, number):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), (2, 2))
        again = jax.random.wrap_key_data(jax.random.key_data(keys))[::-1].ravel()
        each = jax.vmap(lambda key: jax.random.bits(jax.random.fold_in(key, number), shape, dtype))
        return each(again), jax.random.normal(given, shape), jax.random.key_data(keys[1, 0])

    seed = draw.array((), draw.pick(["int32", "int64", "uint32"]))
    return function, [seed, jax.random.key(draw.whole(0, 99)), draw.array((), "uint32")]


def looping(draw):
    """Carried arrays are overwritten, swapped and returned twice, which must spoil no other."""
    reverse, count = draw.flag(), draw.whole(0, 4)

    def step(carry, row):
        a, b, k = carry
        view, new = a[::-1], a.at[k].add(row[0])
        return (b.at[k % 3].set(view[0]), lax.dynamic_update_slice(new, row, [k]), k + 1), a

    def function(a, rows, limit):
        doubled = 2 * a
        grown = lax.fori_loop(0, limit, lambda k, x: x.at[k].mul(x[k - 1]), doubled)
        shared = lax.while_loop(lambda c: c[2] < limit, lambda c: step(c, a[:2])[0], (a, a, 0))
        twice = lax.fori_loop(0, count, lambda k, c: (c[0].at[k].add(c[1][0]),) * 2, (a, a))
        branches = [lambda x: x, lambda x: x.at[0].set(1), lambda x: -x]
        chosen = lax.switch(limit - 1, branches, doubled).at[1].set(5)
        with jax.named_scope(IN_LOCKSTEP):
            mapped = lax.map(lambda row: halved(row[0] * a[0]), rows)
        scanned = lax.scan(step, (a, doubled, limit), rows, reverse=reverse)
        lanes = jax.vmap(functools.partial(halved, loop=lax.while_loop))(a), jax.vmap(halved)(a)
        return grown, shared, twice, chosen, doubled, mapped, scanned, lanes

    def halved(x, loop=while_loop):
        return loop(lambda c: (c[0] > 0.1) & (c[1] < 9), lambda c: (c[0] / 2, c[1] + 1), (x, 0))

    return function, [draw.array(5), draw.array((count, 2)), np.int64(draw.whole(0, 6))]


def passing_through(x):
    hints = fusion.stored(x), fusion.computed_once(x, x)
    plain = lax.stop_gradient(x), lax.optimization_barrier(x), jnp.copy(x), jax.nn.relu(x)
    return hints, plain, jax.checkpoint(jnp.negative)(x), jnp.diagonal(jnp.outer(x, x))


def without_a_rule(x):
    """These go to JAX, as do complex roots, short floats and other random keys."""
    other = jax.random.bits(jax.random.split(jax.random.key(1, impl="rbg"))[0], (2,))
    short = lax.fori_loop(0, 2, lambda _, y: y + y, x.astype(jnp.bfloat16)).astype(x.dtype)
    return (
        lax.lgamma(x),
        jnp.sqrt(x * 0 + 2j).real,
        short,
        other,
        jnp.ravel(x).at[:1].apply(jnp.sin),
    )


def of_complex(draw):
    shape, dtype = draw.shape(least_rank=1, least=1), draw.pick(FLOATS)

    def function(x, y):
        z, ends = lax.complex(x, y), np.array([0, -1, 0])
        w = jnp.where(z == z[::-1], -z, z.conj()) + 1j
        moved = jnp.pad(z, 1), z[ends], z.at[ends].add(1j), z.at[0].set(2), jnp.cumsum(z, 0)
        halved = lax.fori_loop(0, 2, lambda _, z: z / 2, z)
        slope = jax.grad(lambda x: jnp.sum(x.astype(z.dtype) * z).real)(x)
        functions = jnp.exp(z), jnp.sin(z), jnp.cos(z), jnp.square(z), z**3, abs(z), z != w
        return (
            moved,
            halved,
            slope,
            functions,
            z * w - z / w,
            z.imag,
            z.astype(bool),
            jnp.vdot(z, w),
        )

    return function, [draw.array(shape, dtype, special=0) for _ in range(2)]


def conversions(x):
    same_size = f"int{8 * x.dtype.itemsize}"
    others = [lax.bitcast_convert_type(x, same_size)] if x.dtype != bool else []
    return [x.astype(dtype) for dtype in ALL] + others


def powers(x):
    floats = x.dtype.kind == "f"
    return [lax.integer_pow(x, k) for k in (0, 1, 2, 3, 5, *(-1, -3) * floats)] + [lax.square(x)]


OF_FLOATS = """exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
cbrt sqrt rsqrt logistic erf erfc erf_inv floor ceil is_finite""".split()  # noqa: SIM905
BINARY = {
    NUMBERS: ["add", "sub", "mul", "div", "rem", "max", "min"],
    ALL: ["eq", "ne", "lt", "le", "gt", "ge"],
    FLOATS: ["atan2", "pow"],
    (*INTEGERS, "bool"): ["bitwise_and", "bitwise_or", "bitwise_xor"],
    INTEGERS: ["shift_left", "shift_right_logical", "shift_right_arithmetic"],
}


def together(names, each=lambda function, *x: function(*x)):
    return lambda *x: {name: each(getattr(lax, name), *x) for name in names}


CASES = {
    "functions": entrywise(together(OF_FLOATS), FLOATS),
    "functions of all values": on_all_pairs(lambda x, _: together(OF_FLOATS)(x[0]), FLOATS),
    **{f"{names[0]}, ...": entrywise(together(names), kinds, 2) for kinds, names in BINARY.items()},
    **{f"all pairs: {ns[0]}, ...": on_all_pairs(together(ns), ks) for ks, ns in BINARY.items()},
    "signs": entrywise(together(["neg", "abs", "sign"]), FLOATS + SIGNED),
    "not": entrywise(lax.bitwise_not, (*INTEGERS, "bool")),
    "round": entrywise(lambda x: [lax.round(x, way) for way in lax.RoundingMethod], FLOATS),
    "nextafter": entrywise(lambda x, y: lax.nextafter(x + 7, y), FLOATS, 2),
    "clamp": entrywise(lax.clamp, NUMBERS, 3),
    "powers": entrywise(powers, NUMBERS),
    "whole powers": entrywise(lambda x: lax.pow(x, jnp.sign(x).astype("int32") * 3), FLOATS),
    "add_any": entrywise(jax.grad(lambda x: jnp.sum(x * x)), FLOATS),
    "conversions": entrywise(conversions, ALL),
    "conversions of all values": on_all_pairs(lambda x, _: conversions(x[0]), NUMBERS),
    "select": selection,
    "broadcast": unary(broadcast, least_rank=0),
    "slice": unary(sliced),
    "pad": unary(padded),
    "rearranged": unary(rearranged, ("float64", "float32", "int32")),
    "sums": reduction(together(["reduce_sum", "reduce_prod"]), FLOATS[:1] + INTEGERS),
    "extremes": reduction(together(["reduce_max", "reduce_min"]), NUMBERS),
    "any and all": reduction(together(["reduce_or", "reduce_and"]), (*INTEGERS, "bool")),
    "running": along_an_axis(together(["cumsum", "cumprod", "cummax", "cummin"]), NUMBERS),
    "places": along_an_axis(
        together(["argmax", "argmin"], lambda f, x, axis, _: f(x, axis, "int32")), ALL, least=1
    ),
    "sort": sorting,
    "top_k": unary(top, NUMBERS),
    "searchsorted": searching,
    "gather": gathering,
    **{
        name: scattering(getattr(lax, name))
        for name in ["scatter"] + [f"scatter_{k}" for k in ("add", "sub", "mul", "min", "max")]
    },
    "dynamic slices": dynamic,
    "dot_general": product,
    "cholesky": on_matrices(lambda x, *_: lax.linalg.cholesky(x)),
    "triangular_solve": on_matrices(triangular),
    "lu": on_matrices(lambda x, *_: lax.linalg.lu(x), square=False),
    "solve": on_matrices(lambda x, *_: jnp.linalg.inv(x + jnp.eye(x.shape[-1], dtype=x.dtype))),
    "qr": on_matrices(lambda x, full, *_: lax.linalg.qr(x, full_matrices=full), square=False),
    "eigh": on_matrices(lambda x, low, *_: lax.linalg.eigh(x, lower=low, symmetrize_input=False)),
    "tridiagonal": on_matrices(lambda x, low, *_: x.size and lax.linalg.tridiagonal(x, lower=low)),
    "svd": on_matrices(
        lambda x, full, uv, *_: lax.linalg.svd(x, full_matrices=full, compute_uv=uv), square=False
    ),
    "random": drawing,
    "loops": looping,
    "identities": entrywise(passing_through, FLOATS),
    "complex": of_complex,
    "no rule": entrywise(without_a_rule, FLOATS),
}
# The cases that have many forms of their own get more draws.
DRAWS = dict.fromkeys(["gather", "scatter_add", "dot_general", "pad"], 40)
DRAWS |= dict.fromkeys(
    ["random", "complex", "no rule", "loops", "functions", "functions of all values"], 4
)


def drawn(name):
    seeds = itertools.count(1000 * list(CASES).index(name))
    return [CASES[name](Draw(seed)) for seed in itertools.islice(seeds, DRAWS.get(name, 10))]


def assert_same(found, expected, context):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), context
    if found.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, expected, err_msg=context)
    tolerance = 200 * np.finfo(found.dtype).eps
    np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=context)


def interpreted(function, arguments, allowed=np.inf):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = Interpreted(closed)(Meter(allowed), arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def uniform(array):
    """With one value along the last axis, which the interpreter then holds only once."""
    return array if not np.ndim(array) else jnp.broadcast_to(array[..., :1], array.shape)


@pytest.mark.parametrize("name", CASES)
def test_a_rule_gives_what_xla_gives(name):
    cases = drawn(name)
    if name not in list(CASES)[list(CASES).index("cholesky") :]:
        cases += [(lambda *x, f=f: f(*map(uniform, x)), given) for f, given in cases[:5]]
    # One program for all, as XLA takes longer to start than to compile these.
    everything = jax.jit(lambda given: [f(*x) for (f, _), x in zip(cases, given, strict=True)])
    expectations = everything([given for _, given in cases])
    for (function, given), expected in zip(cases, expectations, strict=True):
        before = [np.copy(x) if isinstance(x, np.ndarray) else x for x in given]
        as_constants = functools.partial(function, *map(jax.device_put, given))
        for found in (interpreted(function, given), interpreted(as_constants, [])):
            pairs = zip(jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True)
            for (path, wanted), result in pairs:
                assert_same(result, wanted, f"{path} of {given}")
        for old, new in zip(before, given, strict=True):
            assert old is new or np.array_equal(old, new, equal_nan=True)


def test_every_rule_has_a_case(monkeypatch):
    used, rules = set(), translate.RULES | control.RULES

    def recorded(rule, name):
        def apply(*arguments):
            results = rule(*arguments)
            used.update([name] * (results is not None))
            return results

        return apply

    for table in (translate.RULES, control.RULES):
        for name in table:
            monkeypatch.setitem(table, name, recorded(table[name], name))
    for name in CASES:
        for function, given in drawn(name)[:6]:
            interpreted(function, given)
    # These are in the jaxprs of only some versions of JAX.
    assert set(rules) - used <= {"empty", "stack", "unstack", "tile", "le_to", "lt_to"}


def test_work_is_counted_before_it_is_done():
    def for_ever(x):
        return lax.while_loop(lambda x: x > 0, lambda x: x + 1, x)

    for function in (for_ever, lambda x: jnp.sum(jnp.full(10**12, x) + jnp.arange(1))):
        with pytest.raises(OverBudget):
            interpreted(function, [np.float64(1)], allowed=1e6)
    assert interpreted(for_ever, [np.float64(-1)], allowed=1e6) == -1


def test_a_branch_is_translated_only_when_it_is_taken(compilations):
    def function(x):
        return lax.cond(x > 0, jnp.negative, lax.bessel_i0e, x)

    assert jaxprs.contains(jax.make_jaxpr(function)(1.0), {"bessel_i0e"})
    with compilations() as compiled:
        assert interpreted(function, [np.float64(2)]) == -2
    assert not compiled
