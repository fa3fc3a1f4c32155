"""Results are pickled, copied and sent between processes."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_storage import USES, VERSION_1, assert_same

import pnlp_jax as pn

pytestmark = pytest.mark.usefixtures("interpreted")
TILT = 1.0


def well(u, t):
    return u**4 / 4 - u**2 / 2 + TILT * t * u


def floor(t):
    return t - 5


def bumpy(u, _):
    return (u**2 - 1) ** 2 + u / 2


def travelled(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("name", examples.TYPES)
def test_every_result_is_pickled_and_copied(name):
    original = pn.load(VERSION_1 / f"{name}.npz", examples.problem(name))
    for move in (travelled, copy.copy, copy.deepcopy):
        assert_same(move(original), original)
    use, answer = USES[name]
    assert_allclose(use(copy.deepcopy(original)), answer, atol=1e-7)


def test_lambdas_stay_behind(tmp_path):
    bare = travelled(pn.load(VERSION_1 / "Curve.npz", examples.well()))
    with pytest.raises(RuntimeError, match=r"pn.load\(path, problem\)"):
        bare.at(0.0)
    pn.save(path := tmp_path / "curve.npz", bare)
    assert len(pn.load(path, examples.well()).at(0.0)) == 3


def test_functions_travel_unless_they_have_changed(monkeypatch):
    sent = pickle.dumps(pn.trace(pn.Problem(well, lower=floor), 1.0, 0.0, (-1.0, 1.0)))
    assert_allclose(np.sort(travelled(pickle.loads(sent)).at(0.0).u), [-1, 0, 1], atol=1e-9)
    for change in ({"TILT": 2.0}, {"floor": jnp.sin}, {"well": None}):
        with monkeypatch.context() as patch:
            patch.setattr(sys.modules[__name__], *change.popitem())
            with pytest.raises(RuntimeError, match="without them"):
                pickle.loads(sent).at(0.0)


def test_an_embedding_travels_with_its_problem():
    homotopy = travelled(pn.load(VERSION_1 / "Homotopy.npz", pn.Problem(bumpy)))
    assert_allclose(homotopy.diagram.at(0.0).u[0], -1)
    with pytest.raises(pickle.PicklingError, match="cannot be pickled"):
        pickle.dumps(pn.standard_embedding(examples.problem("Homotopy"), 1.0))


def test_local_containers_arrive_as_stand_ins():
    class Local(NamedTuple):
        x: float

    solution = pn.solve(pn.Problem(lambda u, t: well(u.x, t)), Local(1.0), 0.0)
    assert type(copy.deepcopy(solution).u) is Local
    assert_same(travelled(travelled(solution)), solution)
    assert_allclose(travelled(solution).u.x, 1)


def test_an_atlas_that_was_put_off():
    def put_off(problem):
        return pn.adequacy(problem, np.zeros(5), np.full(5, -0.5), (-1, 1))

    original = put_off(pn.Problem(lambda u, a: jnp.sum((u - a) ** 2), upper=0.0))
    arrived = travelled(original)
    assert arrived.distance == original.distance == pytest.approx(0.5)
    with pytest.raises(RuntimeError, match="without them"):
        _ = arrived.atlas


def in_worker():
    jax.config.update("jax_enable_x64", True)
    return pn.load(VERSION_1 / "Curve.npz", pn.Problem(well))


def test_a_process_pool_returns_a_result_that_works():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        curve = pool.submit(in_worker).result(timeout=600)
    assert_allclose(np.sort(curve.at(0.0).u), [-1, 0, 1], atol=1e-9)


def test_a_process_without_float64_rounds_nothing():
    solution = pn.load(VERSION_1 / "Solution.npz")
    sent = pickle.dumps(solution)
    assert isinstance(pickle.loads(sent).u, jax.Array)
    with jax.enable_x64(False):
        assert pickle.loads(sent).u.tobytes() == solution.u.tobytes()
