"""The size of the programs, and the plan for a GPU, which runs here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnlp_jax as pn
from experiments.shared.minibatches import QP, nonconvex_layer, random_programs
from experiments.shared.stand_in import GPU, counted_loops, planned_for_a_gpu
from pnlp_jax import check_device
from pnlp_jax.backend import devices, jaxprs
from pnlp_jax.sweeps.plan import Plan


@pytest.mark.parametrize(
    ("layer", "budget"),
    [((QP, np.zeros(10), random_programs(10, 128)), 11_500), (nonconvex_layer(10, 128), 11_000)],
    ids=["quadratic", "nonconvex"],
)
def test_a_training_step_keeps_to_its_budget_of_operations(layer, budget):
    """XLA takes about 3 ms for each."""
    problem, u0, data = layer
    step = jax.grad(lambda a: jnp.sum(pn.sweep(problem, u0, a, neighbours=False).u ** 2))
    operations = len(list(jaxprs.all_equations(jax.make_jaxpr(step)(data))))
    assert budget / 2 < operations < budget


def test_a_sweep_is_planned_for_the_devices_that_it_is_given(monkeypatch):
    """The default device is a stand-in for a GPU, and the sweep is sent to the CPU."""
    plans, plan_of = [], Plan.of
    monkeypatch.setattr(Plan, "of", lambda *given: plans.append(plan_of(*given)) or plans[-1])
    problem, rows = pn.Problem(lambda u, a: jnp.cosh(u - a)), np.linspace(0, 1, 1024)
    with devices.planned_for(GPU):
        assert not devices.is_cpu()
        found = pn.sweep(problem, 0.0, rows, devices=jax.devices("cpu")[:1])
        assert not devices.is_cpu()
    assert_allclose(found.u, rows, atol=1e-9)
    assert 0 < max(plan.lanes for plan in plans) < len(rows)


def test_maps_planned_for_a_gpu_find_the_same_folds():
    """The constraint takes no part, but it puts a heavy row into each factorisation."""
    cusp = pn.Problem(
        lambda u, a: u[0] ** 4 / 4 + a[0] * u[1] ** 2 / 2 + a[1] * u[0], h=lambda u, a: u[0] - u[1]
    )
    with planned_for_a_gpu(), counted_loops() as steps:
        mapped = pn.atlas(cusp, np.ones(2), [-0.5, 0.0], (-1, 1), cells=4, tol=1.0, keep="all")
    assert mapped.success
    assert steps["scan", "add_column"] > 0
    assert_allclose(mapped.cusps.alpha, [[0.0, 0.0]], atol=1e-6)
    (u, _), (a, _) = np.asarray(mapped.points.u).T, np.asarray(mapped.points.alpha).T
    curvature, kind = 3 * u**2 + a, np.asarray(mapped.points.kind)
    assert {*kind[curvature > 1e-6]} == {pn.Kind.MINIMUM}
    assert {*kind[curvature < -1e-6]} == {pn.Kind.MAXIMUM}


SMALL_CHECK = ["--platform", "cpu", "--rows", "16", "--execution", "interpreted"]


def test_the_check_of_a_device_passes_on_the_cpu(capsys):
    assert check_device.main(SMALL_CHECK) == 0
    assert capsys.readouterr().out.count("agrees") == 4


def test_the_check_of_a_device_reports_a_difference(capsys, monkeypatch):
    answers = iter(range(1, 10))
    monkeypatch.setattr(check_device, "_KINDS", {"Drift": lambda _: lambda: (True, next(answers))})
    assert check_device.main(SMALL_CHECK) == 1
    assert "DIFFERS" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cure"), [([], "pip install"), (["--platform", "abacus"], "--platform")]
)
def test_the_check_says_that_there_is_no_such_device(arguments, cure, capsys):
    if not arguments and jax.default_backend() != "cpu":
        pytest.skip("there is one")
    with pytest.raises(SystemExit):
        check_device.main(arguments)
    assert cure in capsys.readouterr().err.splitlines()[-1]
