"""Shared fixtures. Each new problem shape costs seconds to trace, so tests share shapes."""

import contextlib
import gc
import os
import shutil
import tempfile

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import pnlp_jax as pn
from pnlp_jax.backend import kernel
from pnlp_jax.backend.recent import RecentRoutines
from pnlp_jax.backend.routine import Routine

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# For the workers: with all cores busy, the threads of OpenBLAS spin instead of working.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nor do those of XLA gain anything, so each worker keeps to its own share of the cores.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores, worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(0, cores[worker :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])] or cores)
# LLVM's optimiser slows each compilation. An empty XLA_FLAGS keeps it, as in .ci/run.
FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):  # later ones have lost this quicker emitter
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes many objects that live on, and lowering records where each came from.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """Keep compiled code in one folder for the run. Workers and subprocesses inherit it."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="pnlp_jax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class Polynomials:
    """Problems in two variables whose coefficients are alpha, so that all share one model.

    f = c.v + v'Qv/2 + cubic.v^3 + quartic.v^4 + entropy.(v log v), with v = u / units. Each row
    of g (up to three) and of h (up to two) holds the coefficients of (v0, v1, |v|^2, 1).
    """

    @staticmethod
    def f(u, a):
        v = u / a["units"]
        logs = jnp.log(jnp.where(a["entropy"] != 0, v, 1.0))
        powers = a["cubic"] @ v**3 + a["quartic"] @ v**4
        return a["c"] @ v + v @ a["Q"] @ v / 2 + powers + a["entropy"] @ (v * logs)

    @staticmethod
    def monomials(u, a):
        v = u / a["units"]
        return jnp.array([v[0], v[1], v @ v, 1.0])

    def problem(self, lower=-np.inf, upper=np.inf):
        return pn.Problem(
            self.f,
            g=lambda u, a: a["g"] @ self.monomials(u, a),
            h=lambda u, a: a["h"] @ self.monomials(u, a),
            lower=lower,
            upper=upper,
        )

    @staticmethod
    def alpha(*, c=(0, 0), Q=0, cubic=(0, 0), quartic=(0, 0), entropy=(0, 0), units=(1, 1), **rows):
        """A number or a pair for Q is its diagonal. Missing rows always hold."""
        g, h = list(rows.pop("g", [])), list(rows.pop("h", []))
        assert not rows
        parts = {"c": c, "cubic": cubic, "quartic": quartic, "entropy": entropy, "units": units}
        parts["Q"] = Q if np.ndim(Q) == 2 else np.eye(2) * Q
        parts["g"] = g + [[0, 0, 0, -1]] * (3 - len(g))
        parts["h"] = h + [[0, 0, 0, 0]] * (2 - len(h))
        return {name: np.asarray(part, float) for name, part in parts.items()}

    def solve(self, u0, *, lower=-np.inf, upper=np.inf, max_steps=1000, **terms):
        problem, guess = self.problem(lower, upper), np.asarray(u0, float)
        return pn.solve(problem, guess, self.alpha(**terms), max_steps=max_steps)

    def sweep(self, u0, rows, *, lower=-np.inf, upper=np.inf, **options):
        alphas = jax.tree.map(lambda *leaves: np.stack(leaves), *(self.alpha(**r) for r in rows))
        return pn.sweep(self.problem(lower, upper), np.asarray(u0, float), alphas, **options)


@pytest.fixture(scope="session")
def polynomials():
    return Polynomials()


@pytest.fixture(scope="module", autouse=True)
def own_kernels():
    """So that the files before do not decide when a kernel is compiled, and so its rounding."""
    kernel._running, kernel._blocks = RecentRoutines(), RecentRoutines()


@pytest.fixture
def interpreted():
    """For tests with models of their own, which end soon after their kernels would be compiled."""
    with pn.execution("interpreted"):
        yield


@pytest.fixture
def routines(monkeypatch):
    """The names of the kernels that are traced. The test finds none of them made already."""
    names = []

    def recorded(function, name, *rest):
        names.append(name)
        return Routine(function, name, *rest)

    monkeypatch.setattr(kernel, "Routine", recorded)
    for pool in ("_running", "_blocks"):
        monkeypatch.setattr(kernel, pool, RecentRoutines())
    return names


@pytest.fixture
def compilations():
    """A context manager whose list gets an entry for each program that is compiled inside it.

    One that is fetched from the cache on disk counts too, so the cache hides no recompilation.
    """

    @contextlib.contextmanager
    def count():
        compiled = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                compiled.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield compiled
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return count
