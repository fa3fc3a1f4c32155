"""`explain`. All cases but one share a model, and differ in alpha."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn


def rows(u, a):
    x, y, z = u["x"], u["y"], u["z"] / a["unit"]
    return {
        "cap": x - a["cap"],
        "demand": a["demand"] - x - y,
        "floor": a["floor"] - jnp.log(z),
        "root": jnp.sqrt(y**2 + a["tip"]) - 1e3,
    }


PROBLEM = pn.Problem(
    lambda u, a: a["cost"] * u["x"] - u["y"] + u["z"] / a["unit"],
    g=rows,
    upper={"x": None, "y": 2.0, "z": None},
)
GUESS = {"x": 0.0, "y": 0.0, "z": 1.5}
ALPHA = {"cap": 5.0, "demand": 3.0, "floor": 0.0, "tip": 1.0, "cost": 1.0, "unit": 1.0}


def explained(guess=None, **changes):
    return pn.explain(PROBLEM, GUESS | (guess or {}), ALPHA | changes)


def test_it_records_the_steps_of_solve():
    result, solution = explained(), pn.solve(PROBLEM, GUESS, ALPHA)
    assert result.solution.u == pytest.approx({"x": 1, "y": 2, "z": 1})
    assert {len(column) for column in result.history.values()} == {int(solution.steps)}
    assert result.history["f"][0] == 1.5
    assert result.history["residual"][-1] == result.solution.residual < 1e-10
    assert (result.conflict, result.diagnosis) == ((), ("Nothing is amiss.",))
    assert str(result).count("barrier") > 3
    assert set(pn.table(result)["method"]) == {"newton", "barrier"}


def test_it_records_the_methods_for_a_quadratic_program():
    simplex = pn.Problem(lambda u, a: a @ u, h=lambda u, a: u.sum() - 1, lower=0.0)
    result = pn.explain(simplex, np.zeros(3), [3.0, 1.0, 2.0], smoothing=1e-4)
    assert "path" in pn.table(result)["method"]
    assert len(result.history["f"]) == result.solution.steps
    assert result.history["f"][-1] == pytest.approx(1 + 2e-4, abs=1e-7)


def test_a_conflict_leaves_out_rows_that_are_merely_active():
    result = explained(cap=0.5)
    assert result.solution.status == pn.Status.INFEASIBLE
    assert result.conflict == ("cap", "demand", "y at upper")


@pytest.mark.parametrize(
    ("guess", "changes", "finding"),
    [
        ({"z": -1.0}, {}, "at the guess: floor = nan. It begins in `log`, at z = -1."),
        (None, {"cap": np.nan}, "among the parameters: cap."),
        (None, {"tip": 0.0}, "slope of root is not finite at the guess, in y = 0."),
        (None, {"cost": -1.0, "cap": np.inf}, "along the direction x: +1."),
        (None, {"cap": 1.0}, "dependent gradients: cap, demand, y at upper."),
        ({"z": 2e-8}, {"unit": 1e-8}, "from 1e-08 in z to 2e+00 in y."),
    ],
)
def test_the_cause_is_named(guess, changes, finding):
    assert finding in "\n".join(explained(guess, **changes).diagnosis)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda cap: explained(cap=cap).solution)(1.0)
