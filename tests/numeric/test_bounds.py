from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from symslds.filters.base import resolve
from symslds.numeric.floor import with_memory
from symslds.numeric.problem import reader
from symslds.numeric.roundoff import negligible_variances, with_enough_digits
from tests import reference
from tests.strategies import cases


def bounds_with_memory(model, memory, diagonal=False, steps=6):
    read = reader(model._truth, resolve(model, ss.KnownMode()), {}, steps, diagonal)
    bracket = with_enough_digits(
        read, lambda stages: with_memory(stages, memory, negligible_variances(read)), 1e3
    )
    return bracket.bounds(np.ones(model.states))


def at_most(low, high):
    assert (low <= high * (1 + 1e-8) + 1e-11).all()


@given(cases(own_bank=False, modes=3), st.integers(1, 3))
@pytest.mark.slow
def test_the_filters_and_the_bounds_are_in_order(case, memory):
    model = case.system()
    lower, upper, _ = bounds_with_memory(model, memory)
    known, linear = (
        ss.error_moments(model, spec, 6).mse for spec in (ss.KnownMode(), ss.BestLinear())
    )
    at_most(lower, known)
    at_most(known, upper)
    at_most(known, linear)
    for spec in (ss.Average(), *map(ss.Kalman, model.modes)):
        at_most(linear, ss.error_moments(model, spec, 6).mse)
    assert_allclose(
        [lower[: memory + 1], upper[: memory + 1]], [known[: memory + 1]] * 2, atol=1e-12
    )


@given(cases(own_bank=False, diagonal=True, modes=3))
def test_the_bounds_go_by_coordinate(case):
    thin, full = (bounds_with_memory(case.system(), 2, d) for d in (True, False))
    assert_allclose(thin[:2], full[:2], rtol=1e-8, atol=1e-12)


def test_the_bounds_are_tight_on_a_long_horizon():
    floor = ss.compare(ss.load("paper"), steps=500).floor
    assert (floor.upper - floor.lower <= 1e-3 * floor.upper).all()


@given(cases(own_bank=False, modes=3))
def test_best_linear_is_the_regression_on_all_measurements(case):
    case = case.floats()
    result = ss.error_moments(case.system(), ss.BestLinear(), 4)
    assert result.mse[-1] == pytest.approx(reference.best_linear(case, 4), rel=1e-8, abs=1e-11)
    assert_allclose(result.cov, result.claimed_cov)

    wrong = replace(case, x0=case.x0 + 2, P0=3 * np.eye(len(case.x0)))
    result = ss.error_moments(case.system(), ss.BestLinear(x0=wrong.x0, P0=3), 4)
    assert result.mse[-1] == pytest.approx(
        reference.best_linear(case, 4, wrong), rel=1e-8, abs=1e-11
    )


def test_the_floor_of_a_turning_target_needs_no_decimals(monkeypatch):
    monkeypatch.setattr("symslds.support.limits.DECIMAL_SECONDS", 1e-9)
    floor = ss.compare(ss.load("air-traffic"), "straight").floor
    assert (floor.upper < 1.02 * floor.lower).all()
