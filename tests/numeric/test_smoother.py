"""The fixed-interval smoother, `lag = "all"`."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests import linear_sums
from tests.hard_models import hard_cases
from tests.many_digits import Errors
from tests.strategies import cases, fewer

WALK = {"A": 1, "Q": "q", "H": 1, "R": 1, "x0": 0, "P0": 1, "parameters": {"q": 0.3, "qf": 2}}


def smoothed(case, modes, **options):
    model = ss.SLDS(
        modes={f"m{i}": vars(mode) for i, mode in enumerate(case.modes)},
        schedule=[(mode, 1) for mode in modes],
        x0=case.x0,
        P0=case.P0,
    )
    own = {"x0": case.own_x0, "P0": case.own_P0, "tracks": case.T, **vars(case.bank[0])}
    return ss.error_moments(model, ss.Kalman(lag="all", **own), len(modes), **options)


@fewer(2)
@given(cases(modes=2, gains=("recursive",), J=1), st.data())
def test_it_is_the_regression_on_all_the_readings(case, data):
    modes = data.draw(st.lists(st.integers(0, len(case.modes) - 1), min_size=1, max_size=5))
    found = smoothed(case, modes, consistency=True)
    bias, cov, claimed = linear_sums.smoothed(case, modes)
    for pair in ((found.bias, bias), (found.cov, cov), (found.claimed_cov, claimed)):
        assert_allclose(*pair, 1e-8, 1e-10)
    squares = cov + bias[..., None] * bias[:, None]
    assert_allclose(found.nees, np.linalg.solve(claimed, squares).trace(0, 1, 2), 1e-8)


@fewer(2)
@given(hard_cases(modes=1))
def test_with_vague_priors_mixed_units_and_spare_sensors(case):
    found = smoothed(case, [0] * 9)
    bias, *covariances = linear_sums.smoothed(replace(case, bank=case.bank[:1]), [0] * 9)
    variance, claimed = (C.diagonal(0, 1, 2) for C in covariances)
    Errors(bias, variance, claimed, claimed.max(axis=0)).check(found.bias, found.variance)
    assert_allclose(found.claimed_variance, claimed, 1e-6, 1e-100)


def seasonal(P0):
    A = np.eye(13, k=-1)
    A[:3] = [[1, 1] + [0] * 11, [0, 1] + [0] * 11, [0, 0] + [-1] * 11]
    given = {"Q": [0.1, 0.01, 0.05] + [0] * 10, "H": [1, 0, 1] + [0] * 10, "R": 1}
    return ss.SLDS(A=A, x0=[0] * 13, P0=P0, **given)


@pytest.mark.slow
def test_a_seasonal_model_whose_vague_prior_lasts_for_a_year():
    found = ss.error_moments(seasonal(1e12), ss.Kalman(lag="all"), 60)
    assert_allclose(found.variance, found.claimed_variance, 1e-6)
    # With no prior to speak of, the model reads the same backwards.
    assert_allclose(found.variance[1:, 0], found.variance[:0:-1, 0], 1e-6)


def test_with_correlated_noise_it_equals_a_lag_that_reaches_the_end():
    model = ss.SLDS(A=[[1, 1], [0, 0.8]], Q=1, H=[1, 0], R=2, M=[0.3, 0.9], x0=[1, 2], P0=3)
    own = {"M": [0.1, -0.4], "A": [[1, 1], [0, 0.5]]}
    whole = ss.error_moments(model, ss.Kalman(lag="all", **own), 5, budget=True)
    by_lag = [ss.error_moments(model, ss.Kalman(lag=5 - n, **own), 5).mse[5] for n in range(6)]
    assert_allclose(whole.mse, by_lag)
    assert_allclose(sum(whole.budget.values()), whole.mse)


def test_a_late_overflow_leaves_the_early_steps():
    model = ss.SLDS(A=30, Q=1, H=1, R=1, x0=1, P0=1)
    short, long = (ss.error_moments(model, ss.Kalman(lag="all", A=40), n) for n in (90, 120))
    assert_allclose(long.mse[:9], short.mse[:9], 1e-6)
    assert long.diverging


def test_it_is_saved_swept_and_tuned(tmp_path):
    study = ss.Study(ss.SLDS(**WALK), {"s": ss.Kalman(lag="all", Q="qf")}, 12)
    ss.save(study, tmp_path / "model.toml")
    study = ss.load(tmp_path / "model.toml")
    mean = ss.error_moments(study).mean_mse
    assert ss.sweep(study, {"qf": [1, 2]}).mse["s"][1] == pytest.approx(mean)
    assert ss.tune(study, "qf").parameters["qf"] == pytest.approx(0.3, 1e-2)


@pytest.mark.parametrize(
    ("command", "more", "own"),
    [
        (ss.derive, {}, {}),
        (ss.closed_form, {}, {}),
        (ss.generate, {}, {}),
        (ss.steady_state, {}, {}),
        (ss.error_moments, {"R": [1, 2], "transition": 0.9}, {"mode": 0}),
        (ss.error_moments, {}, {"gain": "steady"}),
        (ss.error_moments, {}, {"ahead": 1}),
    ],
)
def test_it_is_refused_by_name(command, more, own):
    with pytest.raises(ss.SymsldsError, match=re.escape('filters.s.lag: "all"')):
        command(ss.Study(ss.SLDS(**WALK | more), {"s": ss.Kalman(lag="all", **own)}, 3))
