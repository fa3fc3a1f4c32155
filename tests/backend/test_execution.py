"""When a kernel runs on NumPy and when on XLA, and that the user sees no other difference."""

import gc
import subprocess
import sys
import threading
import weakref

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from pnlp_jax.backend import devices, modes, progress, recent, routine, tracing, xla
from pnlp_jax.backend.kernel import kernel

DISC = pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), g=lambda u, a: u @ u - 1)
TARGETS = np.array([[3.0, 4.0], [0.3, 0.4], [0.0, -2.0]])
NEAREST = np.array([[0.6, 0.8], [0.3, 0.4], [0.0, -1.0]])


def nearest(target):
    return pn.solve(DISC, np.zeros(2), target).u


def counter():
    """A new kernel, whose work grows with its argument."""

    def count(goal):
        return jax.lax.while_loop(lambda x: x < goal, lambda x: x + 1, 0.0)

    return kernel(count)


def kernels_among(compiled):
    """JAX also compiles single operations, for the user's code and for its own."""
    names = {details["fun_name"].removeprefix("jit(").removesuffix(")") for details in compiled}
    return {name for name in names if not hasattr(jnp, name) and not hasattr(jax.lax, name)}


FIRST_CALLS = {
    "solve": (lambda: nearest(TARGETS[0]), NEAREST[0]),
    "sweep": (lambda: pn.sweep(DISC, np.zeros(2), TARGETS).u, NEAREST),
    "vmap": (lambda: jax.vmap(nearest)(TARGETS), NEAREST),
    "grad": (lambda: jax.grad(lambda a: pn.solve(DISC, np.zeros(2), a).f)(TARGETS[0]), [4.8, 6.4]),
    "jacfwd": (lambda: jax.jacfwd(nearest)(TARGETS[2]), [[0.5, 0], [0, 0]]),
    "jacrev": (lambda: jax.jacrev(nearest)(TARGETS[2]), [[0.5, 0], [0, 0]]),
    "hessian": (lambda: jax.hessian(nearest)(TARGETS[2])[1, 0, 0], 0.25),
    "explain": (lambda: pn.explain(DISC, np.zeros(2), TARGETS[0]).solution.u, NEAREST[0]),
    "lookup": (lambda: pn.atlas(DISC, [0.0, 0], [0, 0], (-4, 4), tol=1)(TARGETS).u, NEAREST),
    "trace": (lambda: abs(pn.trace(examples.well(), 1.0, 0, (-1, 1)).singular.u), [3**-0.5] * 2),
    "bilevel": (lambda: pn.solve_bilevel(examples.toll(), 0.0, 0.5, starts=2).x, 1),
}  # fmt: skip


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_first_call_compiles_no_kernel(name, routines, compilations):
    call, expected = FIRST_CALLS[name]
    with compilations() as compiled:
        found = call()
    assert routines
    assert kernels_among(compiled) == set()
    assert_allclose(found, expected, atol=1e-7)


def test_repeated_calls_are_compiled_once_and_always_at_the_same_call(compilations):
    def history():
        count, counts = counter(), []
        with compilations() as compiled:
            for _ in range(100):
                assert count(2000.0) == 2000
                counts.append(len([c for c in compiled if c["fun_name"] == "jit(count)"]))
        return counts

    counts = history()
    assert (counts[0], counts[-1]) == (0, 1)
    assert history() == counts


def test_one_long_call_goes_over_to_xla(compilations):
    with compilations() as compiled:
        assert counter()(1e8) == 1e8
    assert "count" in kernels_among(compiled)


def test_work_that_is_plainly_ahead_is_compiled_at_once(compilations):
    with compilations() as compiled, modes.repeated(1000):
        assert counter()(2000.0) == 2000
    assert "count" in kernels_among(compiled)


def test_a_mode_holds_in_its_block_and_thread_only(compilations):
    count = counter()
    with compilations() as compiled, pn.execution("compiled"):
        other = threading.Thread(target=count, args=(3.0,))
        other.start()
        other.join()
        with pn.execution("interpreted"):
            assert count(2e5) == 2e5
        assert "count" not in kernels_among(compiled)
        assert count(3.0) == 3
        assert "count" in kernels_among(compiled)
    with pytest.raises(ZeroDivisionError), pn.execution("compiled"):
        _ = 1 / 0
    assert modes.settings.mode == "auto"


def test_inside_jit_the_mode_has_no_effect():
    with pn.execution("interpreted"):
        assert "while" in jax.jit(counter()).lower(3.0).as_text()


@pytest.mark.parametrize("mode", ["numpy", None, ["auto"]])
def test_a_bad_mode_is_named(mode):
    with pytest.raises(ValueError, match=r'`mode` must be "auto"'):
        pn.execution(mode)


def test_results_are_jax_arrays_on_the_default_device_and_share_no_memory():
    target = TARGETS[0].copy()
    solution = pn.solve(DISC, np.zeros(2), target)
    target[:] = 0
    assert {leaf.device for leaf in jax.tree.leaves(solution)} == {devices.default_device()}
    assert_allclose(solution.alpha, TARGETS[0])


def test_with_an_accelerator_only_small_work_stays_on_the_host(monkeypatch, compilations):
    monkeypatch.setattr(devices, "is_cpu", lambda: False)
    for size, names in (100, set()), (1_000_000, {"<lambda>"}):
        with compilations() as compiled:
            kernel(lambda x: x + 1)(np.zeros(size))
        assert kernels_among(compiled) == names


def test_threads_share_the_kernels(routines):
    found = {}
    threads = [
        threading.Thread(target=lambda k=k: found.update({k: nearest(TARGETS[k])}))
        for k in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_allclose([found[k] for k in range(3)], NEAREST, atol=1e-9)


@pytest.mark.parametrize("shown", [True, False])
def test_a_wait_for_xla_shows_in_the_progress_display(shown, monkeypatch, capsys):
    monkeypatch.setattr(routine, "_NOTICED_WORK", 0)
    with pn.execution("compiled"):
        with progress.progress_bar(shown, "rows"):
            counter()(3.0)
        assert ("compiling" in capsys.readouterr().err) == shown
        progress.heeding_progress(lambda progress: counter()(3.0))(progress=shown)
        assert ("pnlp_jax: compiling" in capsys.readouterr().err) == shown


def test_importing_loads_no_library_that_few_calls_need():
    heavy = {"matplotlib", "optax", "scipy.linalg", "scipy.sparse", "scipy.optimize"}
    script = f"import sys, pnlp_jax; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_kernels_that_go_unused_are_freed(monkeypatch, routines):
    class Tag:
        pass

    monkeypatch.setattr(recent, "_OPERATIONS_KEPT", 0)
    doubled, tags = kernel(lambda x, tag: 2 * x, static=("tag",)), []
    for k in range(3 * recent._FEWEST_KEPT):
        tag = Tag()
        with pn.execution("compiled" if k % 2 else "auto"):
            assert doubled(1.0, tag=tag) == 2
        tags.append(weakref.ref(tag))
    gc.collect()
    assert sum(tag() is not None for tag in tags) == recent._FEWEST_KEPT


def test_an_unknown_compiler_option_drops_no_other(monkeypatch):
    known = xla.compiler_options()
    monkeypatch.setitem(xla._CPU_OPTIONS, "xla_no_such_option", True)
    assert known
    assert xla.compiler_options() == known


def test_transformations_are_noticed():
    seen = []

    def look(x):
        seen.append((tracing.is_outermost(), tracing.is_staged()))
        return x

    for transform in (lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(np.ones(1))):
        transform(look)(1.0)
    assert seen == [(True, False), (False, True), (False, False), (False, False)]
