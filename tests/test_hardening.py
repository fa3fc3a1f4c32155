"""A few seeds of each family in experiments/benchmarks/hardening.py."""

import numpy as np
import pytest

import pnlp_jax as pn
from experiments.benchmarks import hardening
from experiments.shared.degenerate_programs import PROGRAM, VARIABLES, judge_program, random_program


def test_random_solves():
    assert {hardening.check_solve(seed) for seed in range(105)} == {"right"}


def test_random_warm_starts():
    assert {hardening.check_warm(seed) for seed in range(105)} == {"right"}


@pytest.mark.parametrize("name", ["smooth", "soft"])
def test_random_relaxations(name):
    assert {hardening.CHECKS[name](seed) for seed in range(42)} == {"right"}


def test_random_degenerate_programs():
    assert {hardening.check_program(seed) for seed in range(60)} == {"right"}


def test_degenerate_programs_with_rounded_data():
    assert {hardening.CHECKS["rounded"](seed) for seed in range(48)} == {"right"}


@pytest.mark.parametrize("name", ["batch", "curve", "symmetric", "atlas", "bilevel"])
def test_random_problems(name):
    assert [hardening.CHECKS[name](seed) for seed in range(2)] == ["right"] * 2


@pytest.mark.parametrize(
    ("name", "seed"), [("curve", 1), ("curve", 18), ("curve", 29), ("atlas", 5), ("bilevel", 3)]
)
def test_variables_far_from_zero(name, seed):
    assert hardening.CHECKS[f"far_{name}"](seed) == "right"


@pytest.mark.parametrize("seed", [12, 37, 85, 86, 88, 124, 158, 167, 178, 185, 292, 383, 959])
def test_a_shallow_pair_of_folds_is_not_stepped_over(seed):
    assert hardening.check_curve(seed) == "right"


@pytest.mark.parametrize("seed", [7, 23, 34, 35])
def test_a_start_on_a_bifurcation_away_from_zero_is_not_taken_for_a_tiny_feature(seed):
    assert hardening.check_symmetric(seed) == "right"


def test_an_atlas_in_vast_units_that_starts_within_rounding_of_zero_is_whole():
    assert hardening.check_atlas(16) == "right"


def test_a_multiplier_whose_unit_is_below_rounding_is_not_taken_for_zero():
    assert hardening.check_bilevel(25) == "right"


@pytest.mark.parametrize("seed", [143, 1075, 1577, 1697, 2255, 2563, 3911])
def test_a_face_is_not_followed_for_the_rounding_of_redundant_multipliers(seed):
    solution = pn.solve(PROGRAM, np.zeros(VARIABLES), random_program(seed)[0])
    assert judge_program(seed, solution) == "right"
    assert solution.steps < 100
