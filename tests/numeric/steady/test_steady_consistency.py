"""The gain, the predicted covariance, the NIS and the NEES in the long run."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import symslds as ss
from tests.strategies import make_case

READ_OUTS = ("nis", "nees", "gain", "predicted_covariance")


def limit(model, spec=None):
    return ss.steady_state(model, {"f": spec or ss.Kalman()})["f"]


@pytest.mark.parametrize("spec", [ss.Switching(0.8), ss.Average(), ss.Kalman(1, lag=1)])
def test_they_are_where_the_series_ends(spec):
    model = make_case(2, m=2, scale=0.7).floats().system()
    found, series = limit(model, spec), ss.error_moments(model, spec, 80, consistency=True)
    assert found.nis != pytest.approx(2, 0.01)
    for name in READ_OUTS:
        if (values := getattr(series, name)) is None:
            assert getattr(found, name) is None
        else:
            assert_allclose(getattr(found, name), values[-1], 1e-6)


def test_a_vague_prior_mixed_units_and_a_spare_sensor():
    A, Q, H, R = (
        np.array([[1, 1], [0, 1]]),
        np.diag([0, 0.1]),
        np.array([[1, 0]] * 2),
        np.diag([1, 4]),
    )
    P = scipy.linalg.solve_discrete_are(A.T, H.T, Q, R)
    x, y = np.array([[1e-9], [1e6]]), np.array([[1e4], [1e-7]])
    model = ss.SLDS(A=x * A / x.T, Q=x * Q * x.T, H=y * H / x.T, R=y * R * y.T, x0=[0, 0], P0=1e14)
    found = limit(model)
    assert_allclose(found.predicted_covariance, x * P * x.T, 1e-6)
    assert_allclose(found.gain, x * (P @ H.T @ np.linalg.inv(H @ P @ H.T + R)) / y.T, 1e-6)
    assert_allclose([found.nis, found.nees], 2, 1e-6)


def test_a_gain_that_dies_away_and_a_claim_that_does_too():
    constant = {"A": 1, "H": 1, "R": 1, "x0": 0, "P0": 1}
    found = limit(ss.SLDS(Q=0, **constant), ss.Kalman(R=4))
    assert (found.gain, found.predicted_covariance) == (0, 0)
    assert_allclose([found.nis, found.nees], 0.25, 1e-6)
    assert limit(ss.SLDS(Q=1, **constant), ss.Kalman(Q=0)).nees == np.inf


def test_only_what_has_one_value_is_given():
    walk = {"A": 1, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1}
    found = limit(ss.SLDS(**walk, every=3))
    assert (found.gain, found.nis, found.nees) == (None, None, pytest.approx(1))
    found = limit(ss.SLDS(**walk, b={"cycle": [1, 0, 0]}), ss.Kalman(b=0))
    assert (found.gain, found.nis) == (pytest.approx((5**0.5 - 1) / 2), None)


def test_an_unstable_state_with_no_process_noise():
    assert limit(ss.SLDS(A=-1.25, Q=0, H=1, R=1, x0=0, P0=1e9)).gain == pytest.approx(0.36)


def test_a_state_that_nothing_sees_and_that_explodes_leaves_the_gain():
    found = limit(ss.SLDS(A=[[1, 0], [0, 1.5]], Q=1, H=[1, 0], R=1, x0=[0, 0], P0=1))
    assert_allclose(found.gain, [[(5**0.5 - 1) / 2], [0]], 1e-6)
    assert_allclose([found.nis, found.nees], [1, 2], 1e-6)
