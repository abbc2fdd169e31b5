"""The promise: a number shown as exact is right to 1e-6, whatever the prior and the units."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from symslds.support import limits
from tests import many_digits, reference
from tests.hard_models import changes_of_units, hard_cases, in_units

# For the properties whose examples are slow.
fewer = settings(max_examples=settings().max_examples // 3)

CV = [[1, 1], [0, 1]]
VAGUE_VELOCITY = {"A": CV, "Q": 0, "H": [1, 0], "R": 0.01, "x0": [0, 0], "P0": [1, 1e16]}


@given(hard_cases())
def test_the_recursion_equals_the_many_digit_reference(case):
    result, expected = (
        ss.error_moments(case.system(), case.filter(), 30),
        many_digits.errors(case, 30),
    )
    expected.check(result.bias, result.variance)
    assert_allclose(result.claimed_variance, expected.claimed, 1e-6, 1e-20 * expected.scale.min())
    assert result.roundoff <= 1e-7


@fewer
@given(hard_cases(most_parts=1))
def test_so_does_the_sum_over_paths(case):
    result = ss.error_moments(case.system(), case.filter(), 4, method="enumerated")
    many_digits.errors(case, 4).check(result.bias, result.variance)


@given(hard_cases(most_parts=1))
@pytest.mark.slow
def test_so_does_a_steady_gain(case):
    case = replace(case, bank=case.bank[:1], detection=case.detection[:, :1] ** 0)
    if (gain := many_digits.steady_gain(case, steps=500)) is not None:
        result = ss.error_moments(case.system(), replace(case, gain="steady").filter(), 10)
        many_digits.errors(replace(case, gain=gain), 10).check(result.bias, result.variance)


@fewer
@given(hard_cases(most_parts=1))
def test_the_floor_and_the_best_linear_filter_keep_their_digits(case):
    exact = replace(case.known_mode(), T=case.T, detection=np.eye(len(case.modes), dtype=int))
    told = reference.brute_force(exact, 4)[1].diagonal().astype(float)
    result = ss.compare(case.system(), [ss.KnownMode(), ss.BestLinear()], 4)
    zero = 1e-20 * many_digits.errors(case, 0).scale
    assert (np.abs(result["known-mode"].variance[4] - told) <= 1e-6 * told + zero).all()
    assert result.floor.lower[4] <= (1 + 1e-6) * told.sum() + zero.sum()
    assert (1 - 1e-6) * told.sum() - zero.sum() <= result.floor.upper[4] < np.inf
    linear = np.array(reference.best_linear_variances(case, 4), dtype=float)
    assert (np.abs(result["best-linear"].variance[4] - linear) <= 1e-6 * linear + zero).all()


@pytest.mark.slow
@fewer
@given(hard_cases(units=0, vaguest=12, most_parts=1), st.data())
def test_a_change_of_units_changes_no_error_verdict_or_flag(case, data):
    states, sensors = data.draw(changes_of_units(case, factors=(1, 0.3048, 2.99792458)))
    other = in_units(case, states, sensors)
    results = []
    for each, weights in ((case, 1), (other, 1 / states**2)):
        spec = replace(each.filter(), weights=weights)
        results.append(
            (
                ss.error_moments(each.system(), spec, 12),
                ss.steady_state(each.system(), {"f": spec})["f"],
            )
        )
    scale = states.astype(float)
    for first, second in zip(*results, strict=True):
        assert_allclose(second.mse, first.mse, rtol=2e-6, atol=1e-20)
        assert_allclose(second.variance / scale**2, first.variance, rtol=2e-6, atol=1e-20)
        for flag in ("understates", "diverging", "bounded"):
            assert getattr(first, flag, None) == getattr(second, flag, None)


@pytest.mark.parametrize("p0", [1e6, 1e8, 1e16, 1e40])
def test_two_sensors_and_a_vague_prior(p0):
    model = ss.SLDS(A=1, Q=0, H=[[1], [1]], R=[1e-5, 4e-5], x0=0, P0=p0)
    result = ss.compare(model, {"both": ss.Kalman(), "first": ss.Kalman(H=[[1], [0]])}, 20)
    assert_allclose(result["both"].mse, 1 / (1 / p0 + 125_000 * np.arange(21)), rtol=1e-6)
    assert_allclose(result.floor.lower, result["both"].mse, rtol=1e-6)
    assert result.recommendation.best == "both"


def test_a_vague_velocity_takes_only_its_first_steps_in_decimals(monkeypatch):
    monkeypatch.setattr(limits, "DECIMAL_SECONDS", 0.05)
    result = ss.error_moments(ss.SLDS(**VAGUE_VELOCITY), ss.Kalman(), 3000)
    assert result.mse[50] == pytest.approx(0.0007772705049426236, rel=1e-6)
    assert (result.notes, np.isfinite(result.mse).all()) == ((), True)


def test_what_cannot_be_redone_in_time_is_withheld_with_the_reason(monkeypatch):
    monkeypatch.setattr(limits, "DECIMAL_SECONDS", 0)
    result = ss.compare(ss.SLDS(**VAGUE_VELOCITY), steps=50)
    assert np.isnan(result["kalman"].mse[1:]).all()
    assert not result["kalman"].diverging
    assert "withheld: round-off" in str(result)
    assert (result.floor.lower[-1], result.floor.upper[-1]) == (0, np.inf)
    assert result.recommendation.filter is None


@pytest.mark.parametrize(
    ("true", "own", "last"),
    [
        ([[1.75, -0.625], [1, 0]], [[1.5, -0.3125], [1, 0]], 1.1662224839371924),
        # In binary these two share no pole. As written they do, and that is what is meant.
        ([[1.7, -0.6], [1, 0]], [[1.4, -0.24], [1, 0]], None),
    ],
)
@pytest.mark.slow
def test_an_unstable_pole_that_the_filter_shares(true, own, last):
    model = ss.SLDS(A=true, Q=[1, 0], H=[1, 0], R=1, x0=[0, 0], P0=1)
    result = ss.error_moments(model, ss.Kalman(A=own), 400)
    assert result.mse[400] == pytest.approx(last or result.mse[40], rel=1e-6)
    assert not result.diverging
    assert ss.steady_state(model, ss.Kalman(A=own))["kalman"].mse == pytest.approx(result.mse[400])


def test_an_unstable_filter_pole_that_nothing_excites():
    model = ss.SLDS(A=0.5, Q=1, H=1, R=1, x0=0, P0=1)
    result = ss.error_moments(model, ss.Kalman(A=1.5, Q=0, P0=0), 200)
    assert result.mse[200] == pytest.approx(4 / 3)  # the estimate stays 0


def test_the_best_linear_filter_on_a_state_that_explodes():
    model = ss.SLDS(A=[1.5, 1.2], Q=1, H=1, R=1, x0=0, P0=1, transition=[[0.9, 0.1], [0.2, 0.8]])
    assert ss.error_moments(model, ss.BestLinear(), 200).mse[200] == pytest.approx(1)


def test_a_formula_that_cancels_is_worked_out_again():
    model = ss.SLDS(A=0, Q="(1 - cos(w))/w^2", H=0, R=1, x0=0, P0=1, parameters={"w": 1e-9})
    assert ss.error_moments(model, ss.Kalman(), 1).mse[1] == pytest.approx(0.5)


def test_an_average_that_rounds_to_one_mode_still_differs_from_it():
    # The filter's A is 2 - 2 (0.8)^(n - 1), and x grows faster than that gap shrinks.
    model = ss.SLDS(
        A=[0, 2], Q=1, H=1, R=1, x0=0, P0=1, transition=[[0.8, 0.2], [0, 1]], prior=[1, 0]
    )
    mse = ss.error_moments(model, ss.Average(), 250).mse
    assert mse[250] / mse[249] == pytest.approx(4 * Fraction(16, 25))


def test_a_vague_prior_hides_no_understatement():
    model = ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=1e22)
    assert ss.error_moments(model, ss.Kalman(R=0.1), 20).understates


def test_an_unscored_state_may_overflow():
    model = ss.SLDS(A=[[0.5, 0], [1, 3]], Q=1, H=[1, 0], R=1, x0=[0, 0], P0=1, weights=[1, 0])
    result = ss.error_moments(model, ss.Kalman(), 500)
    assert (result.mse[500], result.diverging) == (pytest.approx(result.mse[50]), False)
